// SPDX-License-Identifier: MPL-2.0

//! What a file says of its rate, its length and its samples is true.

use super::numbered::film;
use crate::support::command::{probed, run, shell, thin, thin_into};
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY, SMALL, make};
use hevcthin_testing::streams::fault;
use hevcthin_testing::{TempPath, concurrently, ffmpeg};
use std::path::Path;

/// A field of the video, as `ffprobe` prints it.
fn of_video(file: &Path, field: &str) -> String {
    probed(file, &format!("stream={field} -select_streams v")).trim().into()
}

#[test]
fn a_constant_frame_rate_stays_constant() {
    let input = clips::with_audio(&film(B_FRAMES));
    let cases = [
        ("", "30/1"),
        ("--start 1.5 --end 3.2", "30/1"),
        ("--start 1.5667", "30/1"),
        ("--keep keyframes --fill repeat", "30/1"),
        ("--keep keyframes", "1/1"),
    ];
    concurrently(cases, |&(flags, rate)| {
        for into in ["mp4", "mkv"] {
            let output = thin(&input.0, into, flags).0;
            assert_eq!(of_video(&output.0, "avg_frame_rate"), rate, "{into}");
        }
    });
    let fragmented = thin_into(&input.0, "pipe.mp4", "").0;
    assert_eq!(of_video(&fragmented.0, "avg_frame_rate"), "30/1");
}

#[test]
fn the_milliseconds_of_matroska_leave_a_frame_rate_constant_in_mp4() {
    concurrently(["30000/1001", "24000/1001", "12/1"], |&rate| {
        let source = format!("-f lavfi -i testsrc2=size={SMALL}:rate={rate} -f lavfi -i sine");
        let encoding =
            format!("-t 3 -c:v libx265 -x265-params log-level=error:{B_FRAMES} -c:a aac");
        let input = make(&source, &encoding, "mkv");
        for flags in ["", "--start 1"] {
            let output = thin(&input.0, "mp4", flags).0;
            assert_eq!(of_video(&output.0, "avg_frame_rate"), rate, "{flags}");
        }
    });
}

#[test]
fn keyframes_alone_last_until_the_source_ends() {
    let video = clips::encoded(SMALL, 30, 270, &format!("{B_FRAMES}:keyint=150"), "mp4");
    // The sound ends first, so that it cannot stand in for the length of the video.
    let input = make(&format!("-i {video} -f lavfi -i sine=duration=8"), "-c:v copy", "mp4");
    concurrently(["mp4", "mkv", "pipe.mp4"], |&into| {
        let output = thin_into(&input.0, into, "--keep keyframes").0;
        let length = match into {
            "mp4" => of_video(&output.0, "duration").parse().unwrap(),
            _ => ffmpeg::duration(&output.0),
        };
        assert!((length - 9.0).abs() < 0.05, "{length} s");
    });
}

#[test]
fn pictures_that_are_hours_apart_keep_their_times() {
    let chain = clips::remuxed(&film(P_ONLY), "mkv");
    for (delay, hours) in [("N*25200/TB", 7.0), ("floor(N/90)*2592000/TB", 720.0)] {
        let input =
            make(&format!("-i {chain}"), &format!("-c copy -bsf:v setts=ts=TS+{delay}"), "mkv");
        let output = thin(&input.0, "mp4", "").0;
        let times = |file: &Path| -> Vec<f64> {
            probed(file, "packet=pts_time").lines().map(|it| it.parse().unwrap()).collect()
        };
        let (before, after) = (times(&input.0), times(&output.0));
        assert!(before[90] - before[89] > hours * 3600.0 && before.len() == after.len());
        assert!(before.iter().zip(&after).all(|(a, b)| (a - b).abs() < 0.0011), "{after:?}");
    }
}

/// The tag, `array_completeness` of the VPS, and whether a sample has a VPS.
fn sample_entry(file: &Path) -> (String, bool, bool) {
    const FIRST_ARRAY_AT: usize = 4 + 23;
    const VPS_START: [u8; 3] = [0x40, 1, 0x0c];
    let bytes = std::fs::read(file).unwrap();
    let hvcc = bytes.windows(4).position(|name| name == b"hvcC").unwrap();
    let samples = ffmpeg::run("ffmpeg", "-i", file, "-map 0:v -c copy -f data -").stdout;
    let has_vps = samples.windows(3).any(|start| start == VPS_START);
    (of_video(file, "codec_tag_string"), bytes[hvcc + FIRST_ARRAY_AT] & 0x80 != 0, has_vps)
}

#[test]
fn the_sample_entry_agrees_with_the_samples() {
    let plain = clips::with_audio(&film(&format!("{B_FRAMES}:repeat-headers=1")));
    let [matroska, transport] = ["mkv", "ts"].map(|format| clips::remuxed(&plain, format));
    let changing = fault("changed-pps.mkv");
    let cases = [(&plain.0, true), (&matroska.0, true), (&transport.0, true), (&changing, false)];
    concurrently(cases, |&(input, has_one_set)| {
        let in_header = ("hvc1".into(), true, false);
        let in_band = ("hev1".into(), false, true);
        let mut outputs = vec![thin(input, "mp4", "").0];
        if *input != plain.0 {
            let piped = TempPath::new("mp4");
            assert_eq!(shell(&format!("cat {} | $0 - {piped}", input.display())).0, 0);
            outputs.push(piped);
        }
        for output in outputs {
            let entry = sample_entry(&output.0);
            assert_eq!(&entry, if has_one_set { &in_header } else { &in_band });
            assert!(ffmpeg::hashes(&output.0) == ffmpeg::hashes(input));
        }
        let entry = sample_entry(&thin_into(input, "pipe.mp4", "").0.0);
        assert!(entry == in_header || entry == in_band, "{entry:?}");
    });
}

#[test]
fn the_figures_of_a_cut_name_the_footage_from_outside_it() {
    let input = film("bframes=0:open-gop=0");
    let cases = [
        ("--start 1.5", 15, "0.50 s (15 pictures)"),
        ("--start 1.5 --output-framerate 5 --fill repeat", 15, "0.50 s (15 pictures)"),
        ("--start 1.5 --keep keyframes", 0, "nothing"),
        ("--start 1 --end 2.5", 0, "nothing"),
    ];
    concurrently(cases, |&(flags, pictures, words)| {
        let output = TempPath::new("mp4");
        let report = run(&input.0, &output.0, flags).1;
        let row = report.lines().find(|row| row.contains("outside the cut"));
        assert!(row.is_some_and(|row| row.contains(words)), "{report}");
        let report = run(&input.0, &output.0, &format!("{flags} --json --overwrite")).1;
        let report: serde_json::Value = serde_json::from_str(&report).unwrap();
        assert_eq!(report["pictures-outside-cut"], pictures);
        let seconds = report["duration-outside-cut"].as_f64().unwrap() / 1e9;
        assert!((seconds * 30.0 - f64::from(pictures)).abs() < 0.01, "{seconds} s");
    });
}

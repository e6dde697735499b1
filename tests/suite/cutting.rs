// SPDX-License-Identifier: MPL-2.0

//! `--start`, `--end` and `--speed` of `hevcthin IN OUT`.

use crate::support::command::{
    Played, SYNC, printed, probed, run, shell, shown, thin, thin_into, verdict, video, with_noise,
};
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY, SMALL, make};
use hevcthin_testing::ffmpeg::{self, Trace};
use hevcthin_testing::streams::{fault, stream};
use hevcthin_testing::{TempPath, concurrently, nals};

#[test]
fn a_cut_shows_the_pictures_from_its_start_to_before_its_end() {
    let open_gops = clips::encoded(SMALL, 30, 150, B_FRAMES, "h265");
    let inputs = ["mp4", "mkv", "ts"].map(|format| thin(&open_gops.0, format, "").0);
    // Only its first keyframe has parameter sets.
    let bytes =
        std::fs::read(&clips::encoded(SMALL, 30, 150, &format!("{P_ONLY}:aud=1"), "h265").0)
            .unwrap();
    let (all, is_set) = (nals::split(&bytes), |nal: &[u8]| (32..35).contains(&nals::nal_type(nal)));
    let first = all.iter().position(|nal| nals::nal_type(nal) < 32).unwrap();
    let once = TempPath::holding(&nals::join(
        all[..first].iter().chain(all[first..].iter().filter(|nal| !is_set(nal))),
    ));
    let chain = make(&format!("-i {once}"), "-c copy -bsf:v setts=ts=N*DURATION", "ts");
    let pyramid = stream("kvazaar-no-layers").path;
    // A leading picture, a keyframe, a time between two pictures, and a file that is cut already.
    let cases = [
        (&open_gops.0, "--start 1.9667 --end 3.1", 59..93, "mp4 h265"),
        (&inputs[0].0, "--start 2.9667 --end 00:00:04.1", 89..123, "mp4 mkv ts pipe.mp4"),
        (&inputs[1].0, "--start 3 --end 3033ms", 90..91, "mov ts"),
        (&inputs[2].0, "--start 3.51", 106..150, "mp4 mkv h265"),
        (&chain.0, "--start 4.5", 135..150, "mp4 mkv"),
        (&pyramid, "--end 0.7", 0..21, "mp4 ts"),
        (&fault("cut-by-ffmpeg.mp4"), "--start 0.2 --end 1", 6..30, "mp4 mkv"),
    ];
    for (input, flags, places, formats) in cases {
        let source = shown(input);
        concurrently(formats.split(' '), |into| {
            let (output, warnings) = thin_into(input, into, flags);
            let found = shown(&output.0);
            assert!(
                found == source[places.clone()] && warnings.is_empty(),
                "{flags}: {} pictures {warnings}",
                found.len()
            );
            let (packets, seconds) =
                (probed(&output.0, "packet=size").lines().count(), places.len() as f64 / 30.0);
            assert!(
                packets < places.len() + 32 && verdict(&output.0).0 == 0,
                "{flags}: {packets} packets"
            );
            if matches!(*into, "mp4" | "mov" | "mkv") {
                assert!((ffmpeg::duration(&output.0) - seconds).abs() < 0.005, "{flags}");
                // MP4 leaves it to its edit list.
                assert_eq!(
                    Trace::of(&output.0).values("pic_output_flag").is_empty(),
                    *into != "mkv"
                );
            }
        });
    }
}

#[test]
fn a_cut_of_avi_is_exact_though_its_pictures_have_no_times() {
    let cases = [(P_ONLY, ""), (B_FRAMES, ""), (P_ONLY, "-r 60")];
    concurrently(cases, |(structure, empty_frames)| {
        let raw = clips::encoded(SMALL, 30, 150, &format!("{structure}:repeat-headers=1"), "h265");
        let input = make(
            &format!("-r 30 -i {raw} -f lavfi -i sine=duration=5"),
            &format!("-c:v copy {empty_frames} -tag:v H265 -c:a pcm_alaw"),
            "avi",
        );
        let found = shown(&thin(&input.0, "mkv", "--start 3.47").0.0);
        assert!(found == shown(&raw.0)[105..], "{} pictures", found.len());
    });
}

#[test]
fn sound_subtitles_and_chapters_are_cut_with_the_pictures() {
    let cues = TempPath::holding(
        b"1\n00:00:00,100 --> 00:00:00,500\nearly\n\n2\n00:00:01,000 --> 00:00:02,000\nhalf\n\n",
    );
    let chapters = TempPath::holding(b";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1\nSTART=0\nEND=1\ntitle=a\n[CHAPTER]\nTIMEBASE=1/1\nSTART=1\nEND=3\ntitle=b\n");
    let film = with_noise(&video(), 3, "-c:a aac", "mp4");
    let input = make(
        &format!("-i {film} -f srt -i {cues} -f ffmetadata -i {chapters}"),
        "-c copy -c:s mov_text -map 0 -map 1 -map_chapters 2",
        "mp4",
    );
    let source = Played::of(&input.0, true);
    concurrently(["mp4", "mkv", "ts"], |into| {
        let (output, _) = thin(&input.0, into, "--start 1.5 --end 2.5");
        let mut played = Played::of(&output.0, true);
        let nearest =
            source.0[1].iter().filter(|(_, time)| (1.5..2.5).contains(&(time + 512.0 / 48_000.0)));
        let nearest = Played([source.0[0].clone(), nearest.cloned().collect()]);
        played.assert_in_sync_with(&nearest);
        if *into != "ts" {
            let first = played.0[0].remove(0).1;
            let text = printed("ffmpeg", "-i", &output.0, "-f srt -");
            assert!(
                first < SYNC
                    && text.contains("half")
                    && text.contains("--> 00:00:00,5")
                    && !text.contains("early"),
                "{text}"
            );
            assert!(
                probed(&output.0, "chapter=end_time:chapter_tags=title").starts_with("1.0")
                    && probed(&output.0, "chapter_tags=title") == "b\n"
            );
        }
    });
}

#[test]
fn a_cut_combines_with_thinning_and_stays_in_sync() {
    let input = with_noise(&video(), 3, "-c:a aac", "mp4");
    let source = Played::of(&input.0, true);
    let repeats = [vec![30; 22], vec![60; 15]].concat();
    let cases = [
        ("--output-framerate 5", vec![38, 44, 50, 56, 62, 68, 74]),
        ("--keep keyframes", vec![60]),
        ("--output-pictures 0,2", vec![38, 40]),
        ("--keep keyframes --fill repeat", repeats),
    ];
    for (flags, places) in cases {
        concurrently(["mp4", "mkv"], |into| {
            let played = Played::of(
                &thin(&input.0, into, &format!("--start 1.25 --end 2.5 {flags}")).0.0,
                true,
            );
            let found = Vec::from_iter(
                played.0[0]
                    .iter()
                    .map(|(hash, _)| source.0[0].iter().position(|(own, _)| own == hash).unwrap()),
            );
            assert_eq!(found, places, "{flags}");
            let sound = source.0[1].iter().find(|(hash, _)| *hash == played.0[1][0].0).unwrap();
            let lateness =
                played.0[0][0].1 - played.0[1][0].1 - (places[0].max(38) as f64 / 30.0 - sound.1);
            assert!(lateness.abs() < 0.002, "{flags}: {lateness}");
        });
    }
}

#[test]
fn repeats_of_a_picture_from_before_the_cut_get_a_warning() {
    let input = video();
    let warns = |start| {
        let flags = format!("--keep keyframes --fill repeat --start {start}");
        thin(&input.0, "mp4", &flags).1.contains("from before the cut")
    };
    assert_eq!(["0.5", "0.9667", "1"].map(warns), [true, true, false]);
}

#[test]
fn the_figures_of_a_cut_are_those_of_its_shown_pictures() {
    let (input, output) = (video(), TempPath::new("ts"));
    let closing = run(&input.0, &output.0, "--start 0.8 --end 2.1 --json").1;
    let closing: serde_json::Value = serde_json::from_str(&closing).unwrap();
    assert_eq!((closing["longest-freeze-in"].as_f64().unwrap() * 30e-9).round(), 1.0);
    let report = verdict(&output.0).1;
    let row = report.lines().find(|line| line.starts_with("  none ")).unwrap();
    let counts = Vec::from_iter(row.split_whitespace().filter_map(|cell| cell.parse::<u32>().ok()));
    assert_eq!(counts[0] - counts[1], 39, "{row}");
}

#[test]
fn a_single_picture_from_the_end_of_a_long_gop_conforms() {
    let input = clips::encoded(SMALL, 30, 300, &format!("{B_FRAMES}:keyint=400"), "mp4");
    concurrently(284..292, |&place| {
        let start = f64::from(place) / 30.0;
        let (output, _) =
            thin(&input.0, "ts", &format!("--start {start:.4} --end {:.4}", start + 0.03));
        let (status, report) = verdict(&output.0);
        assert!(status == 0 && shown(&output.0).len() == 1, "{report}");
    });
}

#[test]
fn a_cut_reads_only_its_part_of_the_file() {
    let clip = clips::encoded(SMALL, 30, 90, "open-gop=0", "mp4");
    let film = make(&format!("-stream_loop 299 -i {clip}"), "-c copy", "mp4");
    concurrently(["mp4", "mkv", "ts"], |from| {
        let (input, output) = (clips::remuxed(&film, from), TempPath::new("mp4"));
        // The shell's count includes what its children have read.
        let (_, said) = shell(&format!(
            "$0 {input} {output} --start 5:00.5 --end 5:02 && grep rchar /proc/$$/io >&2"
        ));
        let read: u64 = said.trim().trim_start_matches("rchar: ").parse().expect(&said);
        assert!(read < input.0.metadata().unwrap().len() / 4, "{read} bytes");
        assert_eq!(shown(&output.0).len(), 45);
    });
}

#[test]
fn a_time_lapse_has_no_sound_and_says_so() {
    let input = with_noise(&video(), 3, "-c:a aac", "mp4");
    let source = Played::of(&input.0, true).hashes(0);
    concurrently(["mp4", "mkv", "ts"], |into| {
        let (output, warnings) = thin(&input.0, into, "--output-framerate 2 --speed 15 --strict");
        let played = Played::of(&output.0, false);
        assert!(
            played.hashes(0).iter().eq(source.iter().step_by(15))
                && played.0[1].is_empty()
                && warnings.contains("sound")
        );
        assert!(
            played.0[0].windows(2).all(|pair| (pair[1].1 - pair[0].1 - 1.0 / 30.0).abs() < 0.0011)
        );
    });
}

#[test]
fn a_time_lapse_warns_if_it_is_harder_to_decode_than_its_source() {
    let warns =
        |flags| thin(&stream("x265-camera-p-only").path, "mp4", flags).1.contains("has to decode");
    assert_eq!(["--speed 8", "--speed 8 --keep keyframes"].map(warns), [true, false]);
}

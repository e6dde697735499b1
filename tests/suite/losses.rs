// SPDX-License-Identifier: MPL-2.0

//! `hevcthin IN OUT` keeps every track and what belongs to the pictures, or else writes nothing.

use crate::support::command::{
    Played, printed, probed, run, shell, shown, thin, thin_into, video, with_noise,
};
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY, SMALL, make};
use hevcthin_testing::ffmpeg::{self, assert_in_order};
use hevcthin_testing::streams::{extra_file, fault};
use hevcthin_testing::{TempPath, concurrently, nals};
use std::collections::BTreeSet;
use std::fs::{Permissions, read};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

/// The hash of each picture of a video track, from 0.
fn pictures_of(file: &Path, track: usize) -> Vec<String> {
    let after = format!("-map 0:v:{track} -fps_mode passthrough -f framemd5 -");
    let listing = printed("ffmpeg", "-nostdin -i", file, &after);
    let rows = listing.lines().filter(|line| !line.starts_with('#'));
    rows.map(|row| row.rsplit(' ').next().unwrap().into()).collect()
}

/// Returns what the command says.
fn assert_refused(input: &Path, into: &str, flags: &str) -> String {
    let output = TempPath::new(into);
    let (status, _, said) = run(input, &output.0, flags);
    assert!(status == 2 && !output.0.exists(), "{into} {flags}: {status} {said}");
    said
}

#[test]
fn every_track_is_thinned_and_cut_alike() {
    let input = fault("two-cameras.mp4");
    let sources = [0, 1].map(|track| pictures_of(&input, track));
    let sound = Played::of(&input, true);
    concurrently(["mp4", "mkv", "ts", "pipe.mp4"], |into| {
        let (thinned, warnings) = thin_into(&input, into, "--output-framerate 10");
        let (cut, _) = thin_into(&input, into, "--start 0.5 --end 1.5");
        assert_eq!(warnings, "");
        for (track, source) in sources.iter().enumerate() {
            assert_in_order(source, &pictures_of(&thinned.0, track), 20, into);
            assert!(pictures_of(&cut.0, track) == source[15..45], "{into}, track {track}");
        }
        Played::of(&thinned.0, true).assert_in_sync_with(&sound);
    });
    let report = run(&input, &TempPath::new("mkv").0, "--json --output-framerate 10").1;
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!(report["track-list"][1]["pictures-shown"], 20);
}

#[test]
fn tracks_with_different_clocks_keep_their_pictures_and_times() {
    let [fast, slow] = [30, 25].map(|rate| clips::encoded(SMALL, rate, 3 * rate, B_FRAMES, "mp4"));
    concurrently([[&fast.0, &slow.0], [&slow.0, &fast.0]], |[first, second]| {
        let inputs = format!("-i {} -itsoffset 1 -i {}", first.display(), second.display());
        let input = make(&inputs, "-map 0 -map 1 -c copy", "mp4");
        let output = thin(&input.0, "mp4", "").0;
        for track in [0, 1] {
            assert!(pictures_of(&output.0, track) == pictures_of(&input.0, track));
        }
        let times = "stream=start_time,duration:format=duration";
        let [due, found] = [&input, &output].map(|file| probed(&file.0, times));
        for (due, found) in due.lines().zip(found.lines()) {
            let error = due.parse::<f64>().unwrap() - found.parse::<f64>().unwrap();
            assert!(error.abs() < 0.002, "{found} for {due}");
        }
    });
}

#[test]
fn video_that_changes_to_another_codec_is_a_lost_track() {
    let own = clips::remuxed(&video(), "ts");
    let pictures = shown(&own.0);
    concurrently(["libx264", "mpeg2video"], |codec| {
        let other = make(&format!("-i {own}"), &format!("-c:v {codec}"), "ts");
        let joined = TempPath::holding(&[read(&own.0).unwrap(), read(&other.0).unwrap()].concat());
        for flags in ["", "--keep keyframes"] {
            let said = assert_refused(&joined.0, "mp4", flags);
            assert!(said.contains("another codec") && said.contains("--allow-loss"), "{said}");
        }
        let (output, warnings) = thin(&joined.0, "mp4", "--allow-loss");
        assert!(!warnings.contains("violation"), "{warnings}");
        // At the change, libavformat of FFmpeg 9 drops the picture that its parser holds.
        let kept = shown(&output.0);
        assert!(kept.len() + 1 >= pictures.len(), "{} pictures", kept.len());
        assert_in_order(&pictures, &kept, kept.len(), codec);
        assert_eq!(thin(&joined.0, "mp4", "--end 1").1, "");
    });
}

#[test]
fn sound_keeps_a_gap_that_ends_where_a_fragment_starts() {
    let gap = "-c copy -bsf:a noise=drop=between(pts*tb\\,0.9\\,1.99)";
    let whole = with_noise(&video(), 3, "-c:a aac", "mkv");
    let input = make(&format!("-i {whole}"), gap, "mkv");
    let output = thin_into(&input.0, "pipe.mp4", "").0;
    Played::of(&output.0, true).assert_in_sync_with(&Played::of(&input.0, true));
}

#[test]
fn subtitles_keep_their_times_into_fragments_and_out_of_them() {
    let cues = "1\n00:00:00,200 --> 00:00:01,500\nA\n\n2\n00:00:01,600 --> 00:00:01,900\nB\n\n\
                3\n00:00:02,300 --> 00:00:02,900\nC\n";
    let (cues, video) =
        (TempPath::holding(cues.as_bytes()), clips::encoded(SMALL, 30, 90, P_ONLY, "mp4"));
    let input = make(&format!("-i {video} -f srt -i {cues}"), "-c copy", "mkv");
    let fragmented = thin_into(&input.0, "pipe.mp4", "").0;
    let back = thin(&fragmented.0, "mkv", "").0;
    let times =
        |file: &TempPath| probed(&file.0, "packet=pts_time,duration_time -select_streams s");
    assert_eq!(times(&back), times(&input));
}

#[test]
fn a_track_that_out_cannot_hold_stops_the_command_unless_its_loss_is_allowed() {
    let input = with_noise(&video(), 3, "-c:a libvorbis", "mkv");
    let said = assert_refused(&input.0, "ts", "");
    for words in ["vorbis", "Matroska could", "--no-audio", "--allow-loss"] {
        assert!(said.contains(words), "{said}");
    }
    for (into, flags) in
        [("ts", "--allow-loss"), ("ts", "--no-audio"), ("ts", "--speed 2"), ("h265", "")]
    {
        assert_eq!(shown(&thin(&input.0, into, flags).0.0).len(), 90, "{flags}");
    }
}

#[test]
fn a_track_that_is_lost_on_the_way_stops_the_command_too() {
    let video = video();
    let cases = [["aac", "ac3"], ["ac3", "mp2"]].map(|codecs| [(codecs, "ts"), (codecs, "mkv")]);
    concurrently(cases.concat(), |&(codecs, into)| {
        let parts = codecs.map(|codec| with_noise(&video, 3, &format!("-c:a {codec}"), "ts"));
        let joined = TempPath::holding(&parts.map(|part| read(&part.0).unwrap()).concat());
        let said = assert_refused(&joined.0, into, "");
        assert!(said.contains("changes its codec") && said.contains("--allow-loss"), "{said}");
        assert!(thin(&joined.0, into, "--allow-loss").1.contains("changes its codec"));
    });
}

#[test]
fn a_lost_packet_of_sound_is_no_change_of_codec() {
    const PACKET_LEN: usize = 188;
    let whole = read(&with_noise(&video(), 3, "-c:a aac", "ts").0).unwrap();
    let is_sound = |at: &usize| whole[at + 1] & 0x1f == 1 && whole[at + 2] == 1;
    let places = Vec::from_iter((0..whole.len()).step_by(PACKET_LEN).filter(is_sound));
    assert!(places.len() > 100);
    concurrently(&places[20..100], |&&at| {
        let damaged = TempPath::holding(&[&whole[..at], &whole[at + PACKET_LEN..]].concat());
        for into in ["mkv", "ts"] {
            let warnings = thin(&damaged.0, into, "").1;
            assert!(!warnings.contains("changes"), "{warnings}");
        }
    });
}

#[test]
fn a_file_that_is_cut_short_fails_only_under_strict() {
    concurrently([("mp4", "-movflags faststart"), ("mkv", ""), ("ts", "")], |(from, options)| {
        let whole = read(&with_noise(&video(), 3, &format!("-c:a aac {options}"), from).0).unwrap();
        let short = TempPath::holding(&whole[..whole.len() / 2 + 7]);
        assert!(thin(&short.0, "mkv", "").1.contains("cut short"), "{from}");
        assert!(assert_refused(&short.0, "mkv", "--strict").contains("cut short"));
    });
}

/// The NAL units of the layers above the base, each once.
fn higher_layers(file: &Path) -> BTreeSet<Vec<u8>> {
    let bytes = read(&thin(file, "h265", "").0.0).unwrap();
    let is_higher = |nal: &&[u8]| nal[0] & 1 != 0 || nal[1] >> 3 != 0;
    nals::split(&bytes).into_iter().filter(is_higher).map(Vec::from).collect()
}

#[test]
fn alpha_and_second_views_survive_each_way_through_the_formats() {
    // An FFmpeg that knows alpha decodes it for this.
    let pixels = |file: &Path| {
        printed("ffmpeg", "-i", file, "-map 0:v -fps_mode passthrough -pix_fmt yuva420p -f md5 -")
    };
    let inputs = [fault("alpha.mp4")].into_iter().chain(extra_file("multiview.mov"));
    assert!(higher_layers(&fault("alpha.mp4")).len() > 45);
    concurrently(inputs, |input| {
        let layers = higher_layers(input);
        let transport = thin(input, "ts", "--allow-loss").0;
        assert!(layers.iter().any(|nal| nals::nal_type(nal) == 33));
        concurrently(["mp4", "mov", "mkv", "ts", "pipe.mp4"], |into| {
            for from in [input, &transport.0] {
                let (output, _) = thin_into(from, into, "--allow-loss");
                assert!(higher_layers(&output.0) == layers, "{} into {into}", from.display());
                assert_eq!(pixels(&output.0), pixels(input), "{} into {into}", from.display());
            }
        });
    });
}

/// The bytes that each entry of a dashcam's `gps ` index points to.
fn gps_fixes(file: &Path) -> Vec<Vec<u8>> {
    let bytes = read(file).unwrap();
    let number = |at: usize| u32::from_be_bytes(*bytes[at..].first_chunk().unwrap()) as usize;
    let name = bytes.windows(4).position(|name| name == b"gps ").expect("no index");
    let entries = (0..number(name + 8)).map(|entry| name + 12 + 8 * entry);
    entries.map(|entry| bytes[number(entry)..][..number(entry + 4)].to_vec()).collect()
}

#[test]
fn a_cameras_own_boxes_go_from_mp4_to_mp4_and_are_named_elsewhere() {
    let input = fault("telemetry.mp4");
    let fixes = gps_fixes(&input);
    assert_eq!(fixes.len(), 3);
    for flags in ["--strict", "--strict --keep keyframes"] {
        let (output, _) = thin(&input, "mp4", flags);
        assert!(gps_fixes(&output.0) == fixes, "{flags}");
        assert!(read(&output.0).unwrap().windows(8).any(|bytes| bytes == b"GPMFDEVC"));
        assert!(!shown(&output.0).is_empty());
    }
    let (_, warnings) = thin(&input, "mkv", "");
    assert!(warnings.contains("GPMF") && warnings.contains("MP4 could"), "{warnings}");
}

#[test]
fn klv_without_timestamps_stays_with_its_pictures() {
    let (output, _) = thin(&fault("untimed-klv.ts"), "ts", "--strict --start 2 --end 3");
    let data = ffmpeg::run("ffmpeg", "-i", &output.0, "-map 0:d -c copy -f data -").stdout;
    let data = String::from_utf8_lossy(&data);
    let numbers = data.split("PLACE ").skip(1).map(|rest| rest[..4].parse::<u32>().unwrap());
    assert_eq!(Vec::from_iter(numbers), Vec::from_iter(50..75));
}

/// The packets of `source` whose middle lies between these times after its first picture.
fn sound_between(source: &Played, start: f64, end: f64) -> Vec<String> {
    let zero = source.0[0][0].1;
    let inside =
        source.0[1].iter().filter(|(_, time)| (start..end).contains(&(time - zero + 0.01)));
    inside.map(|(hash, _)| hash.clone()).collect()
}

#[test]
fn a_cut_has_all_its_sound() {
    let sparse = clips::encoded(SMALL, 1, 8, "bframes=0:keyint=3", "mp4");
    let sparse = with_noise(&sparse, 8, "-c:a aac", "mkv");
    let cases = [(&*fault("sound-ahead.mkv"), 4.413, 6.0), (&*sparse.0, 3.4, 7.0)];
    concurrently(cases, |&(input, start, end)| {
        let source = Played::of(input, true);
        let expected = sound_between(&source, start + 0.05, end - 0.05);
        for into in ["mp4", "mkv"] {
            let (output, _) = thin(input, into, &format!("--start {start} --end {end}"));
            let sound = Played::of(&output.0, true).hashes(1);
            let has_all = sound.windows(expected.len()).any(|packets| packets == expected);
            assert!(has_all && sound.len() <= expected.len() + 8, "{into}: {}", sound.len());
        }
    });
}

#[test]
fn sound_from_a_pipe_has_its_times_from_the_first_packet_on() {
    let input = with_noise(&video(), 3, "-c:a aac -b:a 32k", "ts");
    let source = Played::of(&input.0, true);
    for out in ["", "- --format mkv >"] {
        let output = TempPath::new("mkv");
        assert_eq!(shell(&format!("cat {input} | $0 - {out}{output}")).0, 0);
        Played::of(&output.0, true).assert_in_sync_with(&source);
    }
}

#[test]
fn overwriting_keeps_the_mode_and_follows_a_link() {
    let (input, old, link) = (video(), TempPath::holding(b"old"), TempPath::new("mkv"));
    std::fs::set_permissions(&old.0, Permissions::from_mode(0o600)).unwrap();
    symlink(&old.0, &link.0).unwrap();
    assert_eq!(run(&input.0, &link.0, "--overwrite").0, 0);
    assert!(link.0.is_symlink());
    assert_eq!(old.0.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(probed(&old.0, "stream=codec_name"), "hevc\n");
}

#[test]
fn standard_output_that_is_the_input_is_refused() {
    let before = read(&video().0).unwrap();
    let input = TempPath::holding(&before);
    let (status, said) = shell(&format!("$0 {input} - --format ts >>{input}"));
    assert!(status == 2 && said.contains("input"), "{said}");
    assert!(read(&input.0).unwrap() == before);
}

#[test]
fn an_mp4_file_is_not_padded_by_the_size_of_its_input() {
    let video = video();
    let loud = format!("-i {video} -f lavfi -i anoisesrc=duration=200");
    let input = make(&loud, "-c:v copy -c:a pcm_s32le -ac 2", "mkv");
    let (output, _) = thin(&input.0, "mp4", "--no-audio --keep keyframes");
    let (raw, _) = thin(&input.0, "h265", "--keep keyframes");
    let [len, raw_len] = [output, raw].map(|file| file.0.metadata().unwrap().len());
    assert!(len < raw_len + 8192, "{len} bytes for {raw_len} of video");
}

// SPDX-License-Identifier: MPL-2.0

//! `hevcthin IN OUT`. FFmpeg makes the inputs and judges the outputs.

use crate::support::command::{
    Played, SYNC, printed, probed, program, run, shell, thin, verdict, video, with_noise,
};
use crate::support::pipeline::parse;
use gst::prelude::*;
use hevcthin_testing::clips::{self, B_FRAMES, SMALL, make};
use hevcthin_testing::ffmpeg::{assert_in_order, hashes, source_hashes};
use hevcthin_testing::programs::{Running, wait_until};
use hevcthin_testing::streams::{fault, stream};
use hevcthin_testing::{TempPath, concurrently};
use std::path::Path;
use std::process::Command;

#[test]
fn each_container_goes_into_each_format_with_its_sound() {
    let video = video();
    let fragmented = "-movflags frag_keyframe+empty_moov";
    let inputs = [("mp4", ""), ("mov", ""), ("mkv", ""), ("ts", ""), ("m2ts", "-c:a ac3")];
    concurrently(inputs.into_iter().chain([("mp4", fragmented)]), |&(from, options)| {
        let input = with_noise(&video, 3, &format!("-c:a aac {options}"), from);
        let source = Played::of(&input.0, from != "m2ts");
        concurrently(["mp4", "mov", "mkv", "ts", "h265"], |&into| {
            let (output, warnings) = thin(&input.0, into, "--output-framerate 10");
            let played = Played::of(&output.0, from != "m2ts");
            if into == "h265" {
                assert!(warnings.contains("cannot be carried"), "{warnings}");
            } else {
                assert_eq!(warnings, "");
                played.assert_in_sync_with(&source);
            }
            assert_in_order(&source.hashes(0), &played.hashes(0), 30, into);
        });
    });
}

#[test]
fn raw_video_goes_into_each_format_at_its_rate() {
    let input = stream("x265-2-layers").path;
    concurrently(["mp4", "mov", "mkv", "ts", "h265"], |&into| {
        let (output, warnings) = thin(&input, into, "--max-temporal-id 0");
        let played = Played::of(&output.0, false);
        assert_in_order(&source_hashes(&input), &played.hashes(0), 67, into);
        assert_eq!(
            warnings.contains("play fast") && warnings.contains("fill=repeat"),
            into == "h265"
        );
        let seconds = played.0[0][66].1 - played.0[0][0].1;
        assert!(into == "h265" || (seconds - 119.0 / 30.0).abs() < SYNC, "{seconds}");
    });
    let (output, warnings) = thin(&input, "h265", "--keep keyframes --fill repeat");
    assert_eq!((hashes(&output.0).len(), &*warnings), (120, ""));
    let warnings = thin(&input, "h265", "--keep keyframes --inspect nal-headers").1;
    assert!(warnings.contains("play fast") && !warnings.contains("repeat"), "{warnings}");
}

#[test]
fn the_window_that_a_warning_advises_uses_the_limit() {
    let input = clips::encoded(SMALL, 30, 600, "bframes=0:keyint=300", "mp4");
    let (_, warnings) = thin(&input.0, "mp4", "--max-framerate 5");
    assert!(warnings.lines().count() == 1 && warnings.contains("--rate-window 10s"), "{warnings}");
    let (output, warnings) = thin(&input.0, "mp4", "--max-framerate 5 --rate-window 10s");
    assert!(hashes(&output.0).len() >= 90 && warnings.is_empty(), "{warnings}");
}

#[test]
fn other_codecs_and_late_tracks_stay_in_sync() {
    let video = video();
    let late = "-c:a aac -af asetpts=PTS+0.5/TB";
    let early = "-c:a aac -bsf:v setts=pts=PTS+0.5/TB:dts=DTS+0.5/TB";
    let cases = [
        ("-c:a libopus", "mkv", "mp4"),
        ("-c:a libopus", "mp4", "mkv"),
        ("-c:a libmp3lame", "mp4", "ts"),
        ("-c:a flac", "mkv", "mkv"),
        (late, "mp4", "mp4"),
        (late, "ts", "mkv"),
        (early, "mp4", "mp4"),
        (early, "mkv", "ts"),
    ];
    concurrently(cases, |&(options, from, into)| {
        let input = with_noise(&video, 3, options, from);
        let (output, _) = thin(&input.0, into, "--keep keyframes");
        let [source, played] = [input, output].map(|f| Played::of(&f.0, options.contains("aac")));
        assert_in_order(&source.hashes(0), &played.hashes(0), 3, into);
        played.assert_in_sync_with(&source);
    });
}

#[test]
fn keyframes_ten_minutes_apart_do_not_stall_the_sound() {
    let video = clips::encoded("64x64", 1, 610, "bframes=0:keyint=600", "mp4");
    let inputs = format!("-i {video} -f lavfi -i anoisesrc=duration=610:sample_rate=8000:seed=1");
    let film = make(&inputs, "-c:v copy -c:a aac -aac_coder fast -b:a 8k", "mp4");
    concurrently([("mp4", "mp4"), ("mkv", "ts"), ("ts", "mkv")], |&(from, into)| {
        let input = clips::remuxed(&film, from);
        let (output, _) = thin(&input.0, into, "--keep keyframes");
        let [source, played] = [input, output].map(|file| Played::of(&file.0, true));
        assert_in_order(&source.hashes(0), &played.hashes(0), 2, into);
        played.assert_in_sync_with(&source);
    });
}

#[test]
fn edit_lists_combine_with_thinning() {
    concurrently(["cut-by-ffmpeg.mp4", "trimmed-end.mp4", "no-edit-list.mp4"], |name| {
        let source = Played::of(&fault(name), false).hashes(0);
        for into in ["mp4", "mkv"] {
            let (output, warnings) = thin(&fault(name), into, "--max-framerate 15");
            let shown = Played::of(&output.0, false).hashes(0);
            assert_in_order(
                &source,
                &shown,
                shown.len().clamp(source.len() / 3, source.len() - 1),
                into,
            );
            assert_eq!(warnings, "");
        }
    });
    let whole = with_noise(&video(), 3, "-c:a aac", "mp4");
    let cut = make(&format!("-ss 1.4 -i {whole}"), "-c copy", "mp4");
    let (output, _) = thin(&cut.0, "mp4", "--max-framerate 15");
    Played::of(&output.0, true).assert_in_sync_with(&Played::of(&cut.0, true));
}

/// FFmpeg puts the muxer's choice of font around each cue.
fn without_font(cue: &str) -> &str {
    cue.strip_suffix("</font>").map_or(cue, |cue| cue.split_once('>').unwrap().1)
}

#[test]
fn subtitles_and_languages_stay() {
    let cues = "1\n00:00:00,500 --> 00:00:01,000\nTom & <i>Jerry</i>\n\n\
                2\n00:00:02,000 --> 00:00:02,500\nit's \"très\" 1 < 2\n\n";
    let (text, film) =
        (TempPath::holding(cues.as_bytes()), with_noise(&video(), 3, "-c:a aac", "mp4"));
    concurrently(
        [("mp4", "mp4"), ("mp4", "mkv"), ("mkv", "mkv"), ("mkv", "mp4")],
        |&(from, into)| {
            let codec = if from == "mp4" { "mov_text" } else { "srt" };
            let options = format!(
                "-c copy -c:s {codec} -metadata:s:v language=ita -metadata:s:a language=swe \
             -metadata:s:s language=fin"
            );
            let input = make(&format!("-i {film} -f srt -i {text}"), &options, from);
            let (output, warnings) = thin(&input.0, into, "--keep keyframes");
            let languages = "-show_entries stream_tags=language -of default=nw=1:nk=1";
            assert_eq!(printed("ffprobe", languages, &output.0, ""), "ita\nswe\nfin\n");
            // The words of each cue, and its times from the first picture on.
            let [before, after] = [&input, &output].map(|file| {
                let first = Played::of(&file.0, true).0[0][0].1;
                let cues = printed("ffmpeg", "-nostdin -copyts -i", &file.0, "-f srt -");
                let cue = |cue: &str| {
                    let lines = Vec::from_iter(cue.lines());
                    let seconds =
                        |time: &str| time[6..].replace(',', ".").parse::<f64>().unwrap() - first;
                    (
                        without_font(lines[2]).to_owned(),
                        Vec::from_iter(lines[1].split(" --> ").map(seconds)),
                    )
                };
                Vec::from_iter(cues.split_terminator("\n\n").map(cue))
            });
            assert_eq!((before.len(), after.len()), (2, 2), "{after:?}");
            for ((words, times), (kept, moved)) in before.iter().zip(&after) {
                assert_eq!(kept, words, "{warnings}");
                assert!(
                    times.iter().zip(moved).all(|(a, b)| (a - b).abs() <= SYNC),
                    "{before:?} {after:?}"
                );
            }
            let has_markup =
                std::fs::read(&output.0).unwrap().windows(8).any(|found| found == b"<i>Jerry");
            assert!(into == "mkv" || !has_markup, "MP4 has no markup, so players would show it");
            assert!(run(&input.0, &TempPath::new("ts").0, "").2.contains("subtitles"));
        },
    );
}

#[test]
fn rotation_colour_hdr_and_creation_time_stay() {
    let hdr = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,1):max-cll=1000,400";
    let video = clips::encoded_as("yuv420p10le", SMALL, 30, 60, hdr, "mp4");
    // The colours are in the container alone.
    let options = "-c copy -metadata:s:v rotate=90 -metadata creation_time=2020-02-03T04:05:06Z \
                   -color_primaries bt2020 -color_trc smpte2084 -colorspace bt2020nc";
    let cases = [("mp4", "mp4"), ("mov", "mov"), ("mp4", "mkv"), ("mkv", "mkv"), ("mkv", "mp4")];
    concurrently(cases, |&(from, into)| {
        let input = make(&format!("-i {video}"), options, from);
        let (output, warnings) = thin(&input.0, into, "--keep keyframes");
        let [before, after] = [&input, &output]
            .map(|file| printed("ffprobe", "-show_format -show_streams -show_frames", &file.0, ""));
        for fact in ["creation_time=2020-02-03T04:05:06", "max_content=1000", "red_x=34000/50000"] {
            assert!(after.contains(fact), "{fact} is lost");
        }
        let is_turned = |facts: &str| facts.contains("rotation=90");
        assert_eq!(is_turned(&before), from != "mkv");
        assert_eq!(is_turned(&after) || warnings.contains("rotat"), from != "mkv", "{warnings}");
        assert!(into == "mkv" || warnings.is_empty(), "{warnings}");
        // Without a decoder, FFmpeg gives the container's word.
        let colours = "-nofind_stream_info -show_entries stream=color_space,color_transfer,color_primaries -of csv";
        let colours = printed("ffprobe", colours, &output.0, "");
        assert!(colours.contains("bt2020nc,smpte2084,bt2020"), "{colours}");
    });
}

#[test]
fn what_cannot_be_carried_is_named_with_a_format_that_could_and_fails_under_strict() {
    let video = video();
    let mut bytes = std::fs::read(&video.0).unwrap();
    let at = bytes.windows(4).rposition(|found| found == b"pasp").unwrap();
    assert_eq!(&bytes[at + 16..at + 20], b"btrt");
    let mut with_box = |name: &[u8]| {
        // One box in place of those two, since FFmpeg 7.1 and later refuse a shorter `lhvC`.
        let fields = [&[1, 0xf0, 0, 0xfc, 0x0f][..], &[0; 23]].concat();
        bytes[at - 4..at + 32].copy_from_slice(&[&36_u32.to_be_bytes(), name, &fields].concat());
        TempPath::holding(&bytes)
    };
    let cases = [
        (
            make(&format!("-i {video}"), "-c copy -timecode 01:00:00:00", "mov"),
            "mkv",
            ["tmcd", "MP4 could"],
        ),
        (with_box(b"dvvC"), "h265", ["Dolby Vision", "could"]),
        (with_box(b"lhvC"), "mkv", ["multiview", "MP4 could"]),
    ];
    concurrently(cases, |(input, into, words)| {
        let (output, warnings) = thin(&input.0, into, "");
        assert!(
            words.iter().all(|word| warnings.contains(word)) && hashes(&output.0).len() == 90,
            "{warnings}"
        );
        let refused = TempPath::new(into);
        assert!(run(&input.0, &refused.0, "--strict").0 == 2 && !refused.0.exists());
    });
}

#[test]
fn each_property_is_a_flag_and_the_last_setting_holds() {
    let input = stream("hm-hrd-4-layers").path;
    const FOR_PIPELINES: &str = "--request-keyframes --send-gaps=false --qos --post-aus --post-hrd";
    let (_, help, _) = run(&input, &input, "--help");
    let element = parse("hevcthin name=thin ! fakesink").by_name("thin").unwrap();
    for spec in element.list_properties().iter().filter(|spec| spec.owner_type() == element.type_())
    {
        let (name, flag) = (spec.name(), format!("--{}", spec.name()));
        let is_listed = help.split([' ', '[', '\n']).any(|word| word == flag);
        let is_for_pipelines = FOR_PIPELINES.split([' ', '=']).any(|word| word == flag);
        assert_eq!(
            is_listed != is_for_pipelines,
            spec.flags().contains(glib::ParamFlags::WRITABLE),
            "{name}"
        );
    }
    let cases = [
        ("--max-temporal-id=1", 25),
        ("--max-temporal-id 0 --set max-temporal-id=2", 49),
        ("--set max-temporal-id=2 --max-temporal-id 0", 13),
        ("--drop-undecodable --keep keyframes --drop-undecodable false", 4),
        ("--output-pictures 5,40-42", 4),
        ("--keep Keyframes --max-bitrate 2M --rate-window 2s", 4),
        ("--output-pictures 0-010", 11),
        (FOR_PIPELINES, 97),
    ];
    concurrently(cases, |&(flags, count)| {
        let (output, _) = thin(&input, "h265", flags);
        assert_in_order(&source_hashes(&input), &hashes(&output.0), count, flags);
    });
}

#[test]
fn the_track_is_chosen_and_the_other_is_named() {
    let videos = [video(), clips::encoded("64x64", 30, 40, B_FRAMES, "mp4")];
    concurrently(["mp4", "mkv", "ts"], |&from| {
        let inputs = format!("-i {} -i {}", videos[0], videos[1]);
        let input = make(&inputs, "-map 0 -map 1 -c copy", from);
        for (video, flags, other) in [(0, "--track 1", "--track 2"), (1, "--track 2", "--track 1")]
        {
            let (output, warnings) = thin(&input.0, "mp4", flags);
            assert!(hashes(&output.0) == source_hashes(&videos[video].0), "{flags}");
            assert!(warnings.contains(other), "{warnings}");
        }
    });
}

#[test]
fn it_ends_with_the_figures_before_and_after() {
    let (input, output) = (video(), TempPath::new("MP4"));
    let (status, report, errors) = run(&input.0, &output.0, "--keep keyframes");
    assert_eq!((status, &*errors), (0, ""));
    let figures = |name: &str| {
        let row = report.lines().find(|line| line.contains(name)).unwrap();
        Vec::from_iter(row.split_whitespace().filter_map(|word| word.parse::<f64>().ok()))
    };
    assert_eq!((figures("pictures"), figures("freeze")), (vec![90.0, 3.0], vec![0.03, 1.0]));
    assert_eq!(
        figures("bytes"),
        [input, output].map(|file| file.0.metadata().unwrap().len() as f64)
    );
}

fn count_files(folder: &TempPath) -> usize {
    folder.0.read_dir().unwrap().count()
}

#[test]
fn trouble_is_status_2_with_its_cause_and_leaves_nothing() {
    let (good, folder) = (stream("x265-2-layers").path, TempPath::folder());
    let playlist =
        TempPath::holding(format!("ffconcat version 1.0\nfile {}\n", good.display()).as_bytes());
    let no_sets = TempPath::holding(&stream("x265-2-layers").access_units()[1..20].concat());
    let (h264, empty) = (fault("h264.flv"), TempPath::holding(b""));
    let cases = [
        (Path::new("no-such-file"), "out.mp4", "", "No such file"),
        (&h264, "out.mp4", "", "H.264"),
        (&empty.0, "out.mp4", "", "not an H.265 stream"),
        (&good, "out.avi", "", "extension"),
        (&good, "no-such-folder/out.mp4", "", "no-such-folder"),
        (&good, "out.mp4", "--max-framerate fast", "max-framerate"),
        (&good, "out.mp4", "--max-bitrate -1", "max-bitrate"),
        (&good, "out.mp4", "--max-bitrate 4294967297", "max-bitrate"),
        (&good, "out.mp4", "--check 64", "check"),
        (&good, "out.mp4", "--start 2 --end 1", "--end"),
        (&good, "out.mp4", "--start 1h", "no picture between --start and --end"),
        (&good, "out.mp4", "--start -1", "--start"),
        (&good, "out.mp4", "--speed 0", "--speed"),
        (&playlist.0, "out.mp4", "", "seems to be"),
        (&no_sets.0, "out.ts", "", "parameter sets"),
        (&good, "out.mp4", "--set colour=red", "colour"),
        (&good, "out.mp4", "--frobnicate", "frobnicate"),
        (&good, "out.mp4", "--track 2", "--track 2"),
        (&good, "out.mkv", "--drop-aus 0-", "no picture"),
        (&stream("timing-overflow").path, "out.ts", "--fail-on-violation", "cpb-overflow"),
    ];
    concurrently(cases, |(input, name, flags, cause)| {
        let (status, _, errors) = run(input, &folder.0.join(name), flags);
        assert!(status == 2 && errors.contains(cause), "{status}: {errors}");
    });
    assert_eq!(count_files(&folder), 0);
}

#[test]
fn it_overwrites_only_when_told_and_never_its_input() {
    let bytes = stream("x265-2-layers").bytes;
    let (input, link, old) =
        (TempPath::holding(&bytes), TempPath::new("h265"), TempPath::holding(b"old"));
    std::fs::hard_link(&input.0, &link.0).unwrap();
    let cases = [
        (&input, "--overwrite --keep keyframes", "input"),
        (&link, "--overwrite --keep keyframes", "input"),
        (&old, "", "--overwrite"),
        (&old, "--overwrite --drop-aus 0-", "no picture"),
    ];
    for (output, flags, cause) in cases {
        let (status, _, errors) = run(&input.0, &output.0, flags);
        assert!(status == 2 && errors.contains(cause), "{flags}: {status} {errors}");
    }
    let read = |file: &TempPath| std::fs::read(&file.0).unwrap();
    assert!(read(&input) == bytes && read(&old) == b"old");
    assert_eq!(run(&input.0, &old.0, "--overwrite").0, 0);
    assert!(read(&old) == bytes);
}

#[test]
fn a_full_disk_leaves_nothing() {
    let input = with_noise(&video(), 3, "-c:a aac", "mp4");
    concurrently(["mp4", "mkv", "ts", "h265"], |into| {
        let folder = TempPath::folder();
        let mut shell = Command::new("sh");
        shell
            .args(["-c", "ulimit -f 16; exec \"$@\"", "sh", &program()])
            .env_remove("GST_PLUGIN_PATH");
        let mut run = Running::start(shell.arg(&input.0).arg(folder.0.join(format!("out.{into}"))));
        assert_eq!((run.finish().code(), count_files(&folder)), (Some(2), 0));
        let errors = run.stderr();
        assert!(errors.contains("cannot write") && errors.contains("too large"), "{errors}");
    });
}

#[test]
fn an_interruption_leaves_nothing() {
    let (film, folder) =
        (TempPath::holding(&stream("timing-underflow").bytes.repeat(1000)), TempPath::folder());
    let mut command = Command::new(program());
    let mut run = Running::start(command.arg(&film.0).arg(folder.0.join("out.mkv")));
    let is_writing = || {
        folder
            .0
            .read_dir()
            .unwrap()
            .flatten()
            .any(|file| file.metadata().is_ok_and(|data| data.len() > 0))
    };
    assert!(wait_until(20, is_writing) && !folder.0.join("out.mkv").exists());
    run.interrupt();
    assert_eq!((run.finish().code(), count_files(&folder)), (Some(130), 0), "{}", run.stderr());
}

#[test]
fn json_gives_the_figures_and_a_closed_standard_error_is_no_trouble() {
    let (input, output) = (with_noise(&video(), 3, "-c:a aac", "mp4"), TempPath::new("mkv"));
    let report = run(&input.0, &output.0, "--json --keep keyframes --no-audio --strict").1;
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    let figures = ["pictures-in", "pictures-shown", "file-bytes-out"]
        .map(|name| report[name].as_u64().unwrap());
    assert_eq!(
        (figures, &report["removed"]["keep"]),
        ([90, 3, output.0.metadata().unwrap().len()], &87.into())
    );
    assert_eq!(probed(&output.0, "stream=codec_type"), "video\n");
    for (name, status) in [("h265", 0), ("avi", 2)] {
        let output = TempPath::new(name);
        assert_eq!(shell(&format!("$0 {input} {output} 2>/dev/full")).0, status);
    }
}

#[test]
fn a_name_with_a_colon_is_a_file() {
    let (input, folder) = (video(), TempPath::folder());
    let line = format!(
        "cd {folder} && cp {input} concat:a && $0 concat:a pipe:1.mp4 && $0-check pipe:1.mp4"
    );
    assert_eq!(shell(&line), (0, String::new()));
    assert_eq!(hashes(&folder.0.join("pipe:1.mp4")).len(), 90);
}

#[test]
fn timing_is_rewritten_when_pictures_go_unless_the_user_chooses() {
    let input = stream("x265-hrd-vbr").path;
    for flags in ["--max-framerate 12", "--output-framerate 4", "--start 1.4"] {
        concurrently(["h265", "ts", "mp4", "mkv"], |into| {
            let (status, report) = verdict(&thin(&input, into, flags).0.0);
            assert!(status == 0 && report.contains("output-timing  pass"), "{flags}: {report}");
        });
    }
    assert_eq!(verdict(&thin(&input, "h265", "--max-framerate 12 --timing-info keep").0.0).0, 1);
    assert_eq!(verdict(&thin(&stream("timing-cbr-exact").path, "ts", "").0.0).0, 0);
}

#[test]
fn the_lookahead_reaches_the_next_keyframe_unless_it_is_given() {
    // Every picture of this stream is typed as referenced, so only a lookahead finds any to remove.
    let input = hevcthin_testing::streams::stream("kvazaar-no-layers").path;
    let shown = |flags: &str| {
        let (output, _) = thin(&input, "mkv", &format!("--keep referenced {flags}"));
        hevcthin_testing::ffmpeg::hashes(&output.0).len()
    };
    assert_eq!(shown(""), shown("--lookahead 10000"));
    assert!(shown("") < shown("--lookahead 0"));
}

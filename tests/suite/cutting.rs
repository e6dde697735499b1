// SPDX-License-Identifier: MPL-2.0

//! `--start`, `--end` and `--speed` of `hevcthin IN OUT`.

use crate::support::command::{
    Played, SYNC, printed, probed, run, shell, shown, thin, thin_into, verdict, video, with_noise,
};
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY, SMALL, make};
use hevcthin_testing::ffmpeg::{self, Trace};
use hevcthin_testing::judges::Judge;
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
                // Players show what only an edit list leaves out.
                assert!(!Trace::of(&output.0).values("pic_output_flag").is_empty(), "{flags}");
            }
        });
    }
}

#[test]
fn a_cut_does_not_part_the_fields_of_a_frame() {
    // The keyframe at 1 s is the second field of its frame.
    concurrently([P_ONLY, B_FRAMES], |structure| {
        let raw = clips::encoded(SMALL, 25, 60, &format!("{structure}:interlace=tff"), "h265");
        let source = shown(&raw.0);
        let inputs = ["mp4", "mkv"].map(|format| thin(&raw.0, format, "").0);
        let cases = [
            (&raw, "--start 0.2 --end 0.6", 6..16),
            (&inputs[0], "--start 1.08 --end 1.64", 28..42),
            (&inputs[1], "--start 1 --end 1.7", 26..44),
            (&inputs[1], "--start 1.04 --end 1.6", 26..40),
        ];
        for (input, flags, places) in cases {
            for into in ["h265", "mp4", "mkv"] {
                let found = shown(&thin(&input.0, into, flags).0.0);
                assert!(found == source[places.clone()], "{flags}, {into}: {} fields", found.len());
            }
        }
    });
}

/// Options of FFmpeg, and an extension, for each way in which a container holds parameter sets.
const CONTAINERS: [(&str, &str); 8] = [
    ("", "mkv"),
    ("-tag:v hev1", "mp4"),
    ("-tag:v hvc1", "mp4"),
    ("-movflags frag_keyframe+empty_moov", "mp4"),
    ("-movflags frag_keyframe+empty_moov+default_base_moof+global_sidx", "mp4"),
    ("", "ts"),
    ("-f vob", "mpg"),
    ("-r 25 -tag:v H265", "avi"),
];

/// The access units of a P chain at 25 fps. Each second starts with a keyframe and all sets.
fn access_units(pictures: u32, options: &str) -> Vec<Vec<Vec<u8>>> {
    let options = format!("{P_ONLY}:aud=1:open-gop=0:repeat-headers=1:{options}");
    let bytes = std::fs::read(&clips::encoded(SMALL, 25, pictures, &options, "h265").0).unwrap();
    let nals_of = |unit| Vec::from_iter(nals::split(unit).into_iter().map(<[u8]>::to_vec));
    Vec::from_iter(nals::access_units(&bytes).into_iter().map(nals_of))
}

/// In every container, a cut in the fifth and sixth second shows what the raw stream shows there.
fn assert_late_cut_is_exact(units: &[Vec<Vec<u8>>]) {
    let raw = TempPath::holding(&nals::join(units.iter().flatten()));
    let source = shown(&raw.0);
    assert_eq!(source.len(), units.len());
    concurrently(CONTAINERS, |(options, extension)| {
        // For hvc1, FFmpeg 9 takes the parameter sets out of the samples, and so loses the changed ones.
        let is_hvc1 = options.contains("hvc1");
        let options =
            format!("-c copy -bsf:v setts=ts=N*DURATION {}", options.replace("hvc1", "hev1"));
        let input = make(&format!("-r 25 -f hevc -i {raw}"), &options, extension);
        if is_hvc1 {
            let mut bytes = std::fs::read(&input.0).unwrap();
            let tag = bytes.windows(4).rposition(|name| name == b"hev1").unwrap();
            bytes[tag..tag + 4].copy_from_slice(b"hvc1");
            std::fs::write(&input.0, bytes).unwrap();
        }
        for into in ["mp4", "pipe.mkv", "h265"] {
            let found = shown(&thin_into(&input.0, into, "--start 4.49 --end 5.49").0.0);
            assert!(found == source[113..138], "{into}: {} pictures", found.len());
        }
    });
}

#[test]
fn a_cut_has_the_pps_that_was_sent_once_before_it() {
    let input = fault("changed-pps.mkv");
    let source = shown(&input);
    concurrently(["mp4", "mkv", "ts", "h265", "pipe.mp4"], |into| {
        let (output, warnings) = thin_into(&input, into, "--start 13.5 --end 15");
        assert!(shown(&output.0) == source[338..375] && warnings.is_empty(), "{warnings}");
    });
}

#[test]
fn a_cut_has_the_changed_sets_that_its_keyframes_do_not_repeat() {
    const VPS: u8 = 32;
    const SPS: u8 = 33;
    const PPS: u8 = 34;
    // The option that changes a set at 1 s, and the sets that later keyframes lack.
    let cases: [(&str, &[u8]); 4] = [
        ("cbqpoffs=6", &[VPS, SPS, PPS]),
        ("cbqpoffs=6", &[PPS]),
        ("sao=1", &[VPS, SPS, PPS]),
        ("sao=1", &[VPS, SPS]),
    ];
    for (change, lacking) in cases {
        let mut units = [access_units(25, "cbqpoffs=0"), access_units(125, change)].concat();
        for unit in &mut units[26..] {
            unit.retain(|nal| !lacking.contains(&nals::nal_type(nal)));
        }
        assert_late_cut_is_exact(&units);
    }
}

#[test]
fn a_cut_has_a_second_pps_that_was_sent_once_inside_a_gop() {
    // The code of id 15 is one byte longer than that of id 0, so all later bits keep their places.
    let mut units = access_units(150, "cbqpoffs=0");
    let mut pps = units[0].iter().find(|nal| nals::nal_type(nal) == 34).unwrap().clone();
    pps.splice(2..3, [0b0000_1000, pps[2] & 0x7f]);
    units[10].insert(1, pps);
    for unit in &mut units[130..135] {
        let slice = unit.last_mut().unwrap();
        slice.splice(2..3, [0b1000_0100, slice[2] & 0x3f]);
    }
    assert_late_cut_is_exact(&units);
}

#[test]
fn a_cut_has_the_sets_that_turn_up_in_band_after_a_start_without_any() {
    let first = clips::encoded(SMALL, 25, 25, P_ONLY, "mp4");
    let mut units = access_units(125, "cbqpoffs=6");
    for unit in &mut units[1..] {
        unit.retain(|nal| !(32..35).contains(&nals::nal_type(nal)));
    }
    let raw = TempPath::holding(&nals::join(units.iter().flatten()));
    let second =
        make(&format!("-r 25 -f hevc -i {raw}"), "-c copy -video_track_timescale 12800", "mp4");
    let list = TempPath::holding(format!("file {first}\nfile {second}\n").as_bytes());
    let source = shown(&raw.0);
    concurrently(&CONTAINERS[..5], |(options, extension)| {
        let input =
            make(&format!("-f concat -safe 0 -i {list}"), &format!("-c copy {options}"), extension);
        let found = shown(&thin(&input.0, "mp4", "--start 4.49 --end 5.49").0.0);
        assert!(found == source[88..113], "{} pictures", found.len());
    });
}

#[test]
fn a_cut_has_the_hdr_metadata_that_lasts_from_the_first_keyframe() {
    let film = thin(&fault("hdr-once.h265"), "mp4", "").0;
    concurrently(["mp4", "mkv", "ts"], |from| {
        let input = clips::remuxed(&film, from);
        let cut = thin(&input.0, "h265", "--start 9 --end 9.5").0;
        let trace = Trace::of(&cut.0);
        assert!(!trace.values("max_display_mastering_luminance").is_empty());
        assert!(shown(&cut.0) == shown(&film.0)[270..285]);
    });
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
        let (output, _) = thin(&input.0, into, "--start 1.5 --end 2.5 --allow-loss");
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
    let cases = [
        ("--output-framerate 5", 38, vec![38, 44, 50, 56, 62, 68, 74]),
        ("--keep keyframes", 60, vec![60]),
        ("--output-pictures 0,2", 38, vec![38, 40]),
        // The repeat of its leading picture shows the keyframe early.
        ("--keep keyframes --fill repeat", 59, vec![60; 16]),
    ];
    for (flags, first_slot, places) in cases {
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
                played.0[0][0].1 - played.0[1][0].1 - (f64::from(first_slot) / 30.0 - sound.1);
            assert!(lateness.abs() < 0.002, "{flags}: {lateness}");
        });
    }
}

#[test]
fn pictures_outside_a_cut_are_counted_under_their_own_reason() {
    let input = clips::encoded(SMALL, 30, 90, "bframes=0:keyint=30:scenecut=0", "h265");
    let output = TempPath::new("h265");
    let figures = run(&input.0, &output.0, "--start 1 --json").1;
    let figures: serde_json::Value = serde_json::from_str(&figures).unwrap();
    assert_eq!(figures["removed"], serde_json::json!({ "cut": 30 }));
}

#[test]
fn no_repeat_shows_a_picture_from_outside_the_cut() {
    let input = video();
    let source = shown(&input.0);
    let cuts = [("--start 0.5 --end 1.99", 15..60), ("--start 0.9667 --end 2.5", 29..75)];
    for thinning in ["--keep keyframes", "--max-framerate 10", "--output-framerate 3"] {
        concurrently(cuts.clone(), |(cut, places)| {
            let (output, warnings) =
                thin(&input.0, "mkv", &format!("{cut} {thinning} --fill repeat"));
            let found = shown(&output.0);
            let is_inside = found.iter().all(|hash| source[places.clone()].contains(hash));
            assert!(is_inside && found.len() >= 30, "{thinning}: {} pictures", found.len());
            assert_eq!((verdict(&output.0).0, &*warnings), (0, ""), "{thinning}");
        });
    }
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
fn a_cut_of_a_stream_that_repeats_its_sets_reads_only_its_part() {
    let clip = clips::encoded(SMALL, 30, 90, "repeat-headers=1", "mp4");
    let film = make(&format!("-stream_loop 299 -i {clip}"), "-c copy", "mp4");
    let source = shown(&clip.0);
    concurrently(["mp4", "mkv", "ts"], |from| {
        let input = clips::remuxed(&film, from);
        let output = TempPath::new("mp4");
        let (_, said) = shell(&format!(
            "$0 {input} {output} --start 14:01.5 --end 14:03 && grep rchar /proc/$$/io >&2"
        ));
        let read: u64 = said.trim().trim_start_matches("rchar: ").parse().expect(&said);
        assert!(read < input.0.metadata().unwrap().len() / 4, "{read} bytes");
        assert!(shown(&output.0) == source[45..]);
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

#[test]
fn the_joins_of_an_edit_list_give_no_duplicate_poc_beside_repeats() {
    let input = fault("three-edits.mp4");
    let plain = std::fs::read(&thin(&input, "h265", "").0.0).unwrap();
    let filled = std::fs::read(&thin(&input, "h265", "--fill repeat").0.0).unwrap();
    for judge in Judge::ALL {
        let [plain, filled] = [&plain, &filled].map(|bytes| judge.decode(bytes, None));
        assert_eq!((plain.pictures.len(), filled.warnings), (111, vec![]), "{judge:?}");
        assert!(filled.pictures == plain.pictures, "{judge:?}");
    }
}

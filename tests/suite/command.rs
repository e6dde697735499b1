// SPDX-License-Identifier: MPL-2.0

//! `hevcthin-check`.

use hevcthin_testing::clips::{self, B_FRAMES, SMALL, make};
use hevcthin_testing::programs::Running;
use hevcthin_testing::streams::{fault, stream};
use hevcthin_testing::{TempPath, concurrently, ffmpeg, nals};
use serde_json::{Value, json};
use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::process::Command;

/// The exit status, standard output and standard error.
pub fn check(file: &Path, arguments: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hevcthin-check"));
    command.arg(file).args(arguments.split_whitespace()).env_remove("GST_PLUGIN_PATH");
    let mut run = Running::start(&mut command);
    (run.finish().code().unwrap(), run.stdout(), run.stderr())
}

pub fn json(file: &Path, arguments: &str) -> Value {
    serde_json::from_str(&check(file, &format!("--json {arguments}")).1).unwrap()
}

#[test]
fn the_status_is_the_verdict() {
    let (status, report, errors) = check(&stream("x265-hrd-vbr").path, "");
    assert_eq!((status, report.contains("conforms"), &*errors), (0, true, ""));
    let (status, report, _) = check(&stream("timing-overflow").path, "");
    assert_eq!((status, report.contains("AU 25  cpb-overflow")), (1, true));
    assert_eq!(check(&stream("lost-picture").path, "--set drop-undecodable=true").0, 0);
}

#[test]
fn trouble_is_status_2_with_its_cause() {
    let (good, text) = (stream("x265-2-layers").path, TempPath::holding(b"hello"));
    let cases = [
        (Path::new("no-such-file"), "", "No such file"),
        (&text.0, "", "text"),
        (Path::new("/dev/null"), "", "regular file"),
        (&good, "--set colour=red", "colour"),
        (&good, "--set max-temporal-id=7", "max-temporal-id"),
        (&good, "--set drop-aus=x", "drop-aus"),
        (&good, "--set keep", "PROPERTY=VALUE"),
        (&good, "--html no-such-folder/page.html", "no-such-folder"),
        (&text.0, &format!("--html {text}"), "overwrite"),
        (&good, "--frobnicate", "frobnicate"),
    ];
    for (file, arguments, cause) in cases {
        let (status, _, errors) = check(file, arguments);
        assert!(status == 2 && errors.contains(cause), "{arguments}: {status} {errors}");
    }
}

#[test]
fn containers_with_audio_open_under_any_name() {
    for format in ["mp4", "mov", "matroska", "mpegts"] {
        let file = TempPath::new("h265");
        let encode = "-nostdin -f lavfi -i sine=duration=1 -f lavfi -i testsrc=size=128x96:duration=1 -map 0 -map 1 -pix_fmt yuv420p -c:v libx265";
        assert!(
            ffmpeg::run("ffmpeg", &format!("{encode} -c:a aac -f {format}"), &file.0, "")
                .status
                .success()
        );
        let report = json(&file.0, "");
        assert_eq!((&report["aus-in"], &report["violations"]), (&25.into(), &0.into()), "{format}");
    }
}

#[test]
fn the_table_says_what_each_thinning_leaves() {
    let report = json(&stream("hm-hrd-4-layers").path, "--set max-temporal-id=0");
    let rows = report["thinning"].as_array().unwrap();
    let column = |name: &'static str| rows.iter().map(move |row| row[name].as_u64().unwrap());
    assert_eq!(
        column("aus-out")
            .zip(column("aus-hidden"))
            .map(|(out, hidden)| out - hidden)
            .collect::<Vec<_>>(),
        [97, 49, 25, 13, 49, 4, 17, 4]
    );
    let freezes = column("longest-freeze").map(|nanoseconds| (nanoseconds + 1000) / 33_366_666);
    assert_eq!(freezes.collect::<Vec<_>>(), [1, 2, 4, 8, 2, 32, 6, 30]);
    assert_eq!((&rows[0]["framerate"], &report["aus-out"]), (&29.97.into(), &13.into()));
}

#[test]
fn the_figures_of_a_capture_count_from_its_first_keyframe() {
    let (capture, output) = (fault("late-video.ts"), TempPath::new("mp4"));
    let rows = json(&capture, "")["thinning"].take();
    let closing = crate::support::command::run(&capture, &output.0, "--json").1;
    let closing: Value = serde_json::from_str(&closing).unwrap();
    let in_pictures = |row: &Value| (row["longest-freeze"].as_f64().unwrap() * 30e-9).round();
    assert_eq!([&rows[0], &rows[1], &rows[3], &closing].map(in_pictures), [1.0, 2.0, 6.0, 1.0]);
    assert_eq!([0, 3].map(|at| rows[at]["framerate"].as_f64().unwrap().round()), [30.0, 5.0]);
}

#[test]
fn times_count_from_the_start_of_an_edit_list() {
    let whole = clips::encoded(SMALL, 30, 90, "bframes=0:keyint=90", "mp4");
    let lossy = make(&format!("-i {whole}"), "-c copy -bsf:v noise=drop=eq(n\\,74)", "mp4");
    let cut = make(&format!("-ss 2 -i {lossy}"), "-c copy", "mp4");
    let time = json(&cut.0, "")["violation-list"][0]["time"].as_f64().unwrap();
    assert_eq!((time * 30e-9).round(), 15.0);
}

#[test]
fn the_table_and_the_page_need_files_of_their_own() {
    let (input, file) = (stream("x265-2-layers").path, TempPath::new("csv"));
    for flags in ["--csv -".into(), format!("--csv {file} --html {file}")] {
        let (status, _, errors) = check(&input, &flags);
        assert!(status == 2 && errors.contains("of their own") && !file.0.exists(), "{errors}");
    }
}

#[test]
fn a_stored_report_of_version_1_still_has_all_its_fields() {
    fn assert_within(stored: &Value, now: &Value) {
        match stored {
            Value::Object(fields) => {
                fields.iter().for_each(|(name, value)| assert_within(value, &now[name]))
            }
            Value::Array(items) => {
                items.iter().enumerate().for_each(|(at, item)| assert_within(item, &now[at]))
            }
            Value::String(_) => assert!(now.is_string(), "{stored}"),
            _ => assert_eq!(stored, now),
        }
    }
    let stored = serde_json::from_str(include_str!("../report-version-1.json")).unwrap();
    assert_within(&stored, &json(&stream("tile-levels-too-low").path, ""));
}

#[test]
fn the_page_of_a_film_is_small_and_its_name_stays_text() {
    let (film, page) = (TempPath::new("<img src=x>&.h265"), TempPath::new("html"));
    // Two hours at 30 fps.
    std::fs::write(&film.0, stream("timing-underflow").bytes.repeat(2323)).unwrap();
    assert_eq!(check(&film.0, &format!("--html {page} --set drop-aus=200000-")).0, 1);
    let html = std::fs::read_to_string(&page.0).unwrap();
    assert!(
        html.len() < 1_000_000 && html.matches("<svg").count() == 5 && html.contains("removed")
    );
    assert!(html.contains("the first 200 violations"));
    assert!(
        html.contains("&lt;img src=x&gt;&amp;") && !html.contains("<img") && !html.contains("http")
    );
}

pub fn has_note(report: &Value, words: &str) -> bool {
    report["notes"].as_str().unwrap().contains(words)
}

#[test]
fn the_video_is_found_in_captures_and_fragments() {
    let video = clips::encoded(SMALL, 30, 60, B_FRAMES, "mp4");
    let fragments =
        make(&format!("-i {video}"), "-c copy -movflags frag_keyframe+empty_moov", "mp4");
    let m2ts = clips::remuxed(&video, "m2ts");
    let cases = [
        (fault("two-programmes.ts"), 50),
        (fault("starts-mid-packet.ts"), 60),
        (fault("idr-before-pmt.ts"), 60),
        (fragments.0.clone(), 60),
        (m2ts.0.clone(), 60),
    ];
    concurrently(cases, |(file, count)| {
        let report = json(file, "");
        assert_eq!((&report["aus-in"], &report["violations"]), (&json!(count), &0.into()));
    });
}

#[test]
fn a_broken_first_keyframe_is_a_violation_and_one_whose_sets_are_cut_off_is_not() {
    let bytes =
        std::fs::read(&clips::encoded(SMALL, 30, 60, "repeat-headers=1", "h265").0).unwrap();
    let all = nals::split(&bytes);
    let verdict_with = |opening: &[&[u8]]| {
        let file = TempPath::holding(&nals::join([opening, &all[3..]].concat()));
        let report = json(&file.0, "");
        (report["violation-list"][0]["au"].as_u64(), has_note(&report, "are skipped"))
    };
    assert_eq!(verdict_with(&[all[0], &all[1][..9], all[2]]), (Some(0), false));
    assert_eq!(verdict_with(&[all[0], all[1]]), (Some(0), false));
    assert_eq!(verdict_with(&[all[2]]), (None, true));
}

#[test]
fn a_missing_start_is_a_note() {
    let video = clips::encoded(SMALL, 30, 90, "repeat-headers=1", "mp4");
    concurrently(["ts", "h265"], |format| {
        let bytes = std::fs::read(&clips::remuxed(&video, format).0).unwrap();
        let report = json(&TempPath::holding(&bytes[bytes.len() / 5..]).0, "");
        assert!(
            report["violations"] == 0 && has_note(&report, "before the first keyframe"),
            "{report}"
        );
    });
}

#[test]
fn any_other_file_is_told_what_it_seems_to_be() {
    let key = "00112233445566778899aabbccddeeff";
    let encrypted = format!(
        "-c:v libx265 -encryption_scheme cenc-aes-ctr -encryption_key {key} -encryption_kid {key}"
    );
    let cases = [
        ("-c:v libx264", "mp4", "H.264"),
        ("-c:v libx264", "ts", "H.264"),
        ("-c:v libx264", "h264", "H.264"),
        ("-c:v mpeg4", "avi", "AVI"),
        ("-vn", "m4a", "audio"),
        ("-vn", "mp3", "audio"),
        ("-vn", "wav", "audio"),
        (&encrypted, "mp4", "encrypted"),
    ];
    let assert_named = |file: &Path, words: &str| {
        let (status, _, errors) = check(file, "");
        assert!(
            status == 2 && errors.contains(words) && !errors.contains("parsebin"),
            "{status}: {errors}"
        );
    };
    concurrently(cases, |(options, extension, words)| {
        let inputs = "-f lavfi -i testsrc2=size=64x64:duration=1 -f lavfi -i sine=duration=1";
        assert_named(&make(inputs, options, extension).0, words);
    });
    assert_named(&fault("program-stream.mpg"), "MPEG-PS");
    assert_named(
        &TempPath::holding(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic\0\0\0\x0cmeta\0\0\0\0").0,
        "HEIF",
    );
}

#[test]
fn the_report_opens_with_what_the_stream_is() {
    let file = clips::encoded_as("yuv420p10le", "150x90", 25, 50, B_FRAMES, "h265");
    let (report, page) = (json(&file.0, ""), TempPath::new("html"));
    let facts = json!({
        "width": 150, "height": 90, "profile": "Main 10", "bit-depth": 10, "chroma-format": "4:2:0",
        "framerate": 25.0, "bitrate": file.0.metadata().unwrap().len() * 8 / 2, "sub-layers": 1,
        "keyframe-distance": 25, "structure": "pyramid",
    });
    for (name, value) in facts.as_object().unwrap() {
        assert_eq!(&report[name], value, "{name}");
    }
    let text = check(&file.0, &format!("--html {page}")).1;
    for report in [text, std::fs::read_to_string(&page.0).unwrap()] {
        let (opening, _) = report.split_once("Checks").unwrap();
        for fact in ["150x90", "Main 10", "10 bits", "25.00 fps", "bit/s", "25 at most", "pyramid"]
        {
            assert!(opening.contains(fact), "{fact}: {opening}");
        }
    }
    for (name, structure) in [
        ("x265-camera-p-only", "P chain"),
        ("x265-intra-refresh", "intra refresh"),
        ("kvazaar-no-layers", "pyramid"),
    ] {
        assert_eq!(json(&stream(name).path, "")["structure"], structure);
    }
}

#[test]
fn each_sub_layer_has_a_verdict() {
    let column = |report: &Value, name: &str| -> Value {
        report["sub-layer-list"].as_array().unwrap().iter().map(|row| row[name].clone()).collect()
    };
    let report = json(&stream("hm-4-layers-open-gop").path, "");
    assert_eq!(
        (&report["sub-layers"], column(&report, "aus-out")),
        (&4.into(), json!([13, 25, 49, 97]))
    );
    assert_eq!(column(&report, "verdict"), json!(["pass", "pass", "pass", "pass"]));
    assert_eq!(
        column(&json(&stream("timing-overflow").path, ""), "verdict"),
        json!(["pass", "fail"])
    );
    // This stream claims no timing for its lower sub-layers, so none may be made up for them.
    assert_eq!(
        column(&json(&stream("hm-hrd-4-layers").path, ""), "output-timing"),
        json!(["unchecked", "unchecked", "unchecked", "fail"])
    );
    let broken = fault("reference-in-higher-layer.h265");
    assert_eq!(column(&json(&broken, ""), "verdict")[0], "fail");
    assert!(
        check(&broken, "").1.lines().any(|row| row.contains("sub-layer 0") && row.contains("fail"))
    );
}

#[test]
fn the_table_has_a_row_for_each_access_unit_that_agrees_with_an_independent_one() {
    let (source, file) = (stream("x265-hrd-cbr-drift"), TempPath::new("csv"));
    assert_eq!(check(&source.path, &format!("--csv {file}")).0, 1);
    let cells = |text: String, separator: char| {
        let lines = Vec::from_iter(
            text.lines().map(|line| Vec::from_iter(line.split(separator).map(String::from))),
        );
        Vec::from_iter(lines[1..].iter().map(|row| {
            HashMap::<String, String>::from_iter(lines[0].iter().cloned().zip(row.clone()))
        }))
    };
    let own = cells(std::fs::read_to_string(&file.0).unwrap(), ',');
    let known = cells(std::fs::read_to_string(source.path.with_extension("tsv")).unwrap(), '\t');
    assert_eq!(own.len(), known.len());
    for (own, row) in own.iter().zip(&known) {
        for (name, other) in [
            ("au", "au"),
            ("poc", "poc"),
            ("type", "type"),
            ("temporal-id", "tid"),
            ("bytes", "bytes"),
        ] {
            assert_eq!(own[name], row[other], "{name}");
        }
        let pocs = row["refs"]
            .split(',')
            .filter_map(|au| Some(&known[au.parse::<usize>().ok()?]["poc"][..]));
        assert_eq!(BTreeSet::from_iter(own["references"].split_whitespace()), pocs.collect());
        let [fullness, expected] =
            [&own["cpb-fullness"], &row["fullness"]].map(|bits| bits.parse::<f64>().unwrap());
        assert!((fullness - expected).abs() <= 1.0, "{own:?}");
        assert_eq!(
            own["violations"] == "initial-delay",
            ["29", "61", "93", "125"].contains(&&own["au"][..])
        );
    }
}

#[test]
fn a_run_of_violations_is_one_entry_and_can_be_allowed() {
    let film = TempPath::holding(
        &[stream("x265-hrd-cbr-drift").bytes, stream("level-too-low").bytes].concat(),
    );
    let (status, report, _) = check(&film.0, "--allow initial-delay");
    let rows = Vec::from_iter(report.lines().filter(|line| line.starts_with("  AU ")));
    assert!(status == 1 && report.matches("count every byte").count() == 1, "{report}");
    for words in ["AU 29 ", "initial-delay", "allowed", "At 00:00:01.067", "4 times", "AU 125"] {
        assert!(rows[0].contains(words), "{words}: {}", rows[0]);
    }
    assert!(
        rows[1].contains("AU 150")
            && rows[1].contains("picture-size")
            && !rows[1].contains("allowed")
    );

    let drift = stream("x265-hrd-cbr-drift").path;
    let report = json(&drift, "--allow tier --allow initial-delay");
    assert_eq!(
        (
            &report["violations"],
            &report["violation-list"][3]["allowed"],
            &report["violation-runs"][0]["count"]
        ),
        (&4.into(), &true.into(), &4.into())
    );
    assert_eq!(
        ["--allow initial-delay", "--allow tier"].map(|flags| check(&drift, flags).0),
        [0, 1]
    );
    let (status, _, errors) = check(&drift, "--allow lateness");
    assert!(
        status == 2 && errors.contains("cpb-underflow") && errors.contains("unknown-level"),
        "{errors}"
    );
}

#[test]
fn the_opening_has_tier_level_colour_hdr_and_schedules() {
    let options = "colorprim=bt2020:transfer=smpte2084:colormatrix=bt2020nc:max-cll=1000,400:hrd=1:vbv-maxrate=640:vbv-bufsize=800:level-idc=41:high-tier=0";
    let file = clips::encoded_as("yuv420p10le", SMALL, 30, 9, options, "mp4");
    let report = check(&file.0, "").1;
    let opening =
        Vec::from_iter(report.split_once("Checks").unwrap().0.split_whitespace()).join(" ");
    for fact in [
        "tier Main",
        "level 4.1",
        "BT.2020 primaries",
        "HDR PQ, MaxCLL 1000, MaxFALL 400",
        "HRD nal 0 640 kbit/s VBR, CPB of 800 kbit",
    ] {
        assert!(opening.contains(fact), "{fact}: {opening}");
    }
}

#[test]
fn the_page_draws_an_arrow_for_each_reference_and_says_what_can_go() {
    let page = TempPath::new("html");
    let drawings = |name: &str| {
        check(&stream(name).path, &format!("--html {page}"));
        let html = std::fs::read_to_string(&page.0).unwrap();
        (
            Vec::from_iter(
                html.split("class=\"gop\"")
                    .skip(1)
                    .map(|rest| rest.split("</svg>").next().unwrap().to_owned()),
            ),
            html,
        )
    };
    let (chain, html) = drawings("lost-picture");
    let references: usize =
        stream("lost-picture").rows[..31].iter().map(|row| row.refs.len()).sum();
    assert_eq!(
        (chain[0].matches("<title>").count(), chain[0].matches("<path").count()),
        (31, references)
    );
    assert!(html.contains("Each picture is needed") && chain[1].contains("AU 40,"));
    let (pyramid, html) = drawings("kvazaar-no-layers");
    assert!(pyramid.len() == 1 && pyramid[0].contains("level 3") && html.contains("hollow"));
}

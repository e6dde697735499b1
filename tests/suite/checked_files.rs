// SPDX-License-Identifier: MPL-2.0

//! `hevcthin-check` on whole files: all their tracks, their ends, and what a viewer gets of them.

use crate::command::{check, has_note, json};
use crate::support::command::{shell, shown, thin};
use crate::support::pipeline::{launch, source};
use hevcthin_testing::clips::{self, B_FRAMES, SMALL, make};
use hevcthin_testing::streams::{extra_files, fault, stream};
use hevcthin_testing::{TempPath, concurrently};
use serde_json::{Value, json};
use std::path::Path;

fn column(list: &Value, name: &str) -> Value {
    list.as_array().unwrap().iter().map(|row| row[name].clone()).collect()
}

/// The text report, with one space between its words.
fn words(file: &Path) -> String {
    Vec::from_iter(check(file, "").1.split_whitespace()).join(" ")
}

#[test]
fn every_track_is_checked_unless_one_is_picked() {
    let file = fault("second-track-broken.mp4");
    let flags =
        ["", "--track 1", "--track 2", "--track 3", "--track 0", "--allow missing-reference"];
    assert_eq!(flags.map(|flags| check(&file, flags).0), [1, 0, 1, 2, 2, 0]);
    assert!(has_note(&json(&file, "--track 1"), "--track 2"));

    let report = json(&file, "");
    assert_eq!((&report["passes"], &report["violations"]), (&json!(false), &json!(0)));
    assert_eq!(column(&report["track-list"], "track"), json!([1, 2]));
    assert_eq!(column(&report["track-list"], "passes"), json!([true, false]));
    for (entry, flags) in report["track-list"].as_array().unwrap().iter().zip(&flags[1..]) {
        let alone = json(&file, flags);
        for name in ["aus-in", "bitrate", "violation-list", "sub-layer-list", "thinning"] {
            assert_eq!(entry[name], alone[name], "{flags}: {name}");
        }
    }

    let (page, table) = (TempPath::new("html"), TempPath::new("csv"));
    let text = check(&file, &format!("--html {page} --csv {table}")).1;
    assert!(text.lines().next().unwrap().ends_with(": 1 violation"), "{text}");
    for line in ["Track 1: conforms", "Track 2: 1 violation", "only with --track 2"] {
        assert!(text.contains(line), "{line}: {text}");
    }
    let html = std::fs::read_to_string(&page.0).unwrap();
    assert!(html.split_once("Track 2").unwrap().1.contains("missing-reference"));
    assert_eq!(std::fs::read_to_string(&table.0).unwrap().lines().count(), 1 + 60);
}

#[test]
fn a_second_programme_may_start_long_before_its_first_keyframe() {
    let first = clips::encoded(SMALL, 30, 180, "bframes=0:keyint=30:repeat-headers=1", "mp4");
    let second = clips::encoded(SMALL, 30, 180, "bframes=0:keyint=120:scenecut=0", "mp4");
    let options = "-map 0 -map 1 -c copy -copyinkf -bsf:v:1 hevc_mp4toannexb,noise=drop=lt(n\\,5) -program st=0 -program st=1";
    let capture = make(&format!("-i {first} -i {second}"), options, "ts");
    let report = json(&capture.0, "--set check=output-order");
    assert_eq!(column(&report["track-list"], "violations"), json!([0, 0]), "{report}");
    assert_eq!(column(&report["track-list"], "pictures-shown"), json!([180, 60]));
}

#[test]
fn a_file_that_is_cut_short_breaks_a_rule_that_can_be_allowed() {
    let video = clips::encoded(SMALL, 30, 90, "repeat-headers=1", "mp4");
    let remuxed = |options: &str, format: &str| make(&format!("-i {video}"), options, format);
    let made = [
        remuxed("-c copy -movflags faststart", "mp4"),
        remuxed("-c copy -movflags frag_keyframe+empty_moov", "mp4"),
        remuxed("-c copy", "mkv"),
        remuxed("-c copy", "ts"),
    ];
    let files = made.iter().map(|file| file.0.clone()).chain([fault("camera.avi")]);
    concurrently(files, |file| {
        let bytes = &std::fs::read(file).unwrap();
        let piped = |file: &TempPath| shell(&format!("cat {file} | $0-check - >/dev/null")).0;
        let whole = TempPath::holding(bytes);
        assert_eq!((check(&whole.0, "").0, piped(&whole)), (0, 0));
        let pictures = json(&whole.0, "")["aus-in"].as_u64().unwrap();
        for percent in [40, 67] {
            let cut = TempPath::holding(&bytes[..(bytes.len() * percent / 100) | 1]);
            let report = json(&cut.0, "");
            assert_eq!(column(&report["violation-list"], "rule"), json!(["truncated"]), "{report}");
            assert!(report["output-order"] == "fail" && has_note(&report, "cut short"));
            let count = report["aus-in"].as_u64().unwrap();
            assert!((pictures * (percent as u64 - 25) / 100..pictures).contains(&count), "{count}");
            let flags = ["", "--allow tier", "--allow truncated", "--set check=level"];
            assert_eq!(flags.map(|flags| check(&cut.0, flags).0), [1, 1, 0, 0]);
            assert_eq!(piped(&cut), 1);
        }
    });
}

#[test]
fn a_file_without_a_length_shows_by_its_last_packet_that_it_is_cut_short() {
    let video = clips::encoded(SMALL, 30, 90, "repeat-headers=1", "mp4");
    let by_ffmpeg = [("-c copy -live 1", "mkv"), ("-c copy -bsf:v hevc_mp4toannexb -f vob", "mpg")]
        .map(|(options, format)| make(&format!("-i {video}"), options, format));
    // Its clusters have no length either.
    let by_gstreamer = TempPath::new("mkv");
    launch(&format!(
        "{} ! matroskamux streamable=true ! filesink location={by_gstreamer}",
        source(&video.0)
    ));
    concurrently(by_ffmpeg.iter().chain([&by_gstreamer]).map(|file| &file.0), |file| {
        assert_eq!(check(file, "").0, 0);
        let bytes = std::fs::read(file).unwrap();
        for percent in [40, 67] {
            let cut = TempPath::holding(&bytes[..(bytes.len() * percent / 100) | 1]);
            let rules = column(&json(&cut.0, "")["violation-list"], "rule");
            assert!(rules.as_array().unwrap().contains(&json!("truncated")), "{percent}: {rules}");
        }
    });
}

#[test]
fn forbidden_bytes_and_two_clocks_are_syntax_in_band_and_in_a_header() {
    concurrently(["unescaped-sps.h265", "two-clocks.h265"], |name| {
        let report = json(&fault(name), "");
        assert_eq!(column(&report["violation-list"], "rule"), json!(["syntax"]));
    });
    let mp4 =
        make(&format!("-i {}", fault("two-clocks.h265").display()), "-c copy -tag:v hvc1", "mp4");
    let report = json(&mp4.0, "--set check=output-order");
    assert_eq!(column(&report["violation-list"], "rule"), json!(["syntax"]));
}

#[test]
fn no_extra_stream_breaks_syntax_or_is_cut_short() {
    for file in extra_files(&["h265", "mp4", "mov", "ts"]) {
        let rules = column(&json(&file, "")["violation-list"], "rule").to_string();
        assert!(!rules.contains("syntax") && !rules.contains("truncated"), "{file:?}: {rules}");
    }
}

#[test]
fn the_rate_and_the_count_are_those_of_the_pictures_that_a_player_shows() {
    let video = clips::encoded(SMALL, 25, 200, &format!("{B_FRAMES}:keyint=60"), "mp4");
    let cases = ["mp4", "mkv", "ts", "h265"].into_iter().flat_map(|format| {
        [(format, "--output-framerate 1", 1.0), (format, "--start 3.3 --end 5.1", 25.0)]
    });
    concurrently(Vec::from_iter(cases), |&(format, flags, rate)| {
        let (file, _) = thin(&video.0, format, flags);
        let report = json(&file.0, "");
        let count = shown(&file.0).len() as u64;
        let hidden = report["aus-in"].as_u64().unwrap() - count;
        assert!(hidden > 0);
        assert_eq!(
            [&report["pictures-shown"], &report["pictures-hidden"], &report["framerate"]],
            [&json!(count), &json!(hidden), &json!(rate)]
        );
        assert_eq!(report["thinning"][0]["framerate"], rate);
        let rows = format!("frame rate {rate:.2} fps pictures {count} shown, {hidden} hidden");
        assert!(words(&file.0).contains(&rows), "{}", words(&file.0));
    });
}

#[test]
fn an_edit_list_hides_pictures_and_those_that_cannot_be_decoded_count_as_neither() {
    let figures = |file: &Path, flags: &str| {
        let report = json(file, flags);
        json!([report["pictures-shown"], report["pictures-hidden"], report["framerate"]])
    };
    for flags in ["", "--set keep=keyframes"] {
        assert_eq!(figures(&fault("cut-by-ffmpeg.mp4"), flags), json!([51, 9, 30.0]));
    }
    assert_eq!(figures(&fault("trimmed-end.mp4"), ""), json!([28, 1, 30.0]));
    assert_eq!(figures(&fault("three-edits.mp4"), ""), json!([111, 69, 30.0]));
    assert_eq!(figures(&stream("starts-at-cra").path, ""), json!([65, 0, null]));
}

#[test]
fn the_report_says_whether_there_are_fields_and_captions() {
    let fields = clips::encoded(SMALL, 50, 20, "interlace=tff", "h265");
    let cases = [
        (fields.0.clone(), [true, false], "field-coded yes captions no"),
        (fault("captions.h265"), [false, true], "field-coded no captions yes"),
        (fault("open-gop.mp4"), [false, false], "field-coded no captions no"),
    ];
    for (file, facts, rows) in cases {
        let report = json(&file, "");
        assert_eq!(json!([report["field-coded"], report["captions"]]), json!(facts));
        assert!(words(&file).contains(rows), "{rows}");
    }
    assert!(words(&fields.0).contains("25.00 fps, as 50.00 fields a second"));
}

#[test]
fn the_help_of_both_commands_gives_each_default_and_speaks_of_files() {
    for command in ["$0", "$0-check"] {
        let help = shell(&format!("{command} --help >&2")).1;
        // clap's own flags, `-h` and `-V`, are indented less.
        let flags = Vec::from_iter(help.split("\n      --").skip(1));
        assert!(flags.len() >= 6, "{help}");
        for flag in flags {
            assert_eq!(flag.matches("[default: ").count(), 1, "{flag}");
        }
        let for_pipelines =
            ["caps", "bus", "element", "pipeline", "upstream", "downstream", "post", "nanoseconds"];
        for word in help.to_lowercase().split(|c: char| !c.is_alphabetic()) {
            assert!(!for_pipelines.contains(&word), "{word}");
        }
    }
}

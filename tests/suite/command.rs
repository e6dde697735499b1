//! `hevcthin-check`.

use crate::support::streams::stream;
use crate::support::{TempPath, ffmpeg};
use serde_json::Value;
use std::path::Path;
use std::process::Command;

/// The exit status, standard output and standard error.
fn check(file: &Path, arguments: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hevcthin-check"));
    let output = command
        .arg(file)
        .args(arguments.split_whitespace())
        .env_remove("GST_PLUGIN_PATH")
        .output()
        .unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), out, err)
}

fn json(file: &Path, arguments: &str) -> Value {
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
        html.len() < 1_000_000 && html.matches("<svg").count() == 3 && html.contains("removed")
    );
    assert!(
        html.contains("&lt;img src=x&gt;&amp;") && !html.contains("<img") && !html.contains("http")
    );
}

// SPDX-License-Identifier: MPL-2.0

//! The verdicts on whole streams, against their tables.

use crate::support::pipeline::{source, thin, try_launch};
use hevcthin_core::*;
use hevcthin_testing::SECOND;
use hevcthin_testing::core::Feed;
use hevcthin_testing::streams::{bundled, extra, extra_file, stream};

#[test]
fn only_the_stated_faults_are_found() {
    use Rule::*;
    for stream in
        bundled().into_iter().chain(extra()).filter(|stream| !stream.name.starts_with("hm-hrd"))
    {
        let expected: &[(Rule, u64)] = match &*stream.name {
            "x265-hrd-cbr-drift" => {
                &[(InitialDelay, 29), (InitialDelay, 61), (InitialDelay, 93), (InitialDelay, 125)]
            }
            "timing-overflow" => &[(CpbOverflow, 25)],
            "timing-underflow" => &[(AuExceedsCpb, 50), (CpbUnderflow, 50)],
            "level-too-low" => &[(PictureSize, 0), (SampleRate, 33)],
            "tile-levels-too-low" => &[(TileColumns, 0), (TileRows, 0), (SampleRate, 16)],
            "lost-picture" => &[(MissingReference, 40)],
            _ => &[],
        };
        let run = Feed::of(&stream).run();
        let found: Vec<_> =
            run.violations().iter().map(|violation| (violation.rule, violation.au)).collect();
        assert_eq!(found, expected, "{stream:?}");
        let is_timed = !stream.rows[0].hrd.is_empty();
        assert_eq!(
            run.summary.verdict(Check::OutputTiming) != Verdict::Unchecked,
            is_timed,
            "{stream:?}"
        );
    }
    if let Some(path) = extra_file("broadcast-cbr.mp4") {
        assert_eq!(thin(&path, "").0.text("output-timing"), "pass");
    }
}

#[test]
fn stale_timing_is_unchecked_and_names_its_remedy() {
    let path = stream("timing-cbr-exact").path;
    assert_eq!(thin(&path, "keep=keyframes").0.text("output-timing"), "pass");
    let (said, _) = thin(&path, "keep=keyframes timing-info=keep");
    assert_eq!((said.text("output-timing"), said.count("violations")), ("unchecked", 0));
    assert!(said.text("notes").contains("timing-info=rewrite"));
}

#[test]
fn a_schedule_from_outside_is_tested_against_the_timestamps() {
    let verdict = |name: &str, properties: &str| {
        thin(&stream(name).path, properties).0.text("output-timing").to_owned()
    };
    assert_eq!(verdict("x265-camera-p-only", "hrd-bitrate=300000 hrd-cpb-size=300000"), "pass");
    assert_eq!(verdict("x265-camera-p-only", "hrd-bitrate=100000 hrd-cpb-size=100000"), "fail");
    assert_eq!(
        verdict(
            "x265-camera-p-only",
            "hrd-bitrate=100000 max-bitrate=100000 rate-window=200000000"
        ),
        "pass"
    );
    assert_eq!(
        verdict(
            "x265-camera-p-only",
            &format!("hrd-bitrate=300000 hrd-initial-delay={}", SECOND / 100)
        ),
        "fail"
    );
    assert_eq!(verdict("hm-4-layers-open-gop", "hrd-bitrate=1000"), "unchecked");
}

#[test]
fn checks_can_be_chosen_and_made_fatal() {
    let path = stream("timing-overflow").path;
    let (said, _) = thin(&path, "check=level+output-order");
    assert_eq!(
        ["output-order", "output-timing", "level"].map(|check| said.text(check)),
        ["pass", "unchecked", "pass"]
    );

    let (said, _) =
        try_launch(&format!("{} ! hevcthin fail-on-violation=true ! fakesink", source(&path)));
    let violation = said.named("violation")[0];
    assert_eq!((violation.get("rule"), violation.get("point")), (Ok("cpb-overflow"), Ok("nal")));
    assert_eq!(
        ["au", "value", "limit", "schedule"].map(|name| violation.get::<u64>(name).unwrap()),
        [25, 195_544, 192_000, 0]
    );
    assert!(said.error.unwrap().contains("cpb-overflow"));
}

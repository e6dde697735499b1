// SPDX-License-Identifier: MPL-2.0

//! The verdicts on whole streams, against their tables.

use crate::support::core::{Feed, check};
use crate::support::pipeline::{source, thin, try_launch};
use crate::support::streams::{bundled, extra, extra_file, stream};
use crate::support::{SECOND, nals};
use gsthevcthin::*;

fn first_schedule(states: Vec<HrdState>) -> Vec<HrdState> {
    states.into_iter().filter(|state| (state.point, state.schedule) == (Point::Nal, 0)).collect()
}

#[test]
fn times_and_fullness_match_the_tables() {
    for stream in
        bundled().into_iter().chain(extra()).filter(|stream| !stream.rows[0].hrd.is_empty())
    {
        let run = check(&stream.bytes);
        let states = first_schedule(run.hrd_states());
        assert_eq!(states.len(), stream.rows.len(), "{stream:?}");
        for (state, row) in states.iter().zip(&stream.rows) {
            let times = [state.arrival_start, state.arrival_end, state.removal]
                .map(|time| time as f64 / 1e9);
            assert!(
                times.iter().zip(&row.hrd).all(|(time, known)| (time - known).abs() < 6e-7),
                "{stream:?} {state:?} {row:?}"
            );
            assert_eq!(
                (state.cpb_fullness as f64, state.bits),
                (row.hrd[3], row.bytes as u64 * 8),
                "{stream:?} {state:?}"
            );
        }
        let found: Vec<_> =
            run.violations().into_iter().filter(|v| v.schedule == Some((Point::Nal, 0))).collect();
        for violation in &found {
            assert!(
                stream.rows[violation.au as usize].faults.contains(violation.rule.name()),
                "{stream:?} {violation:?}"
            );
        }
        let first_fault = stream.indices(|row| row.faults != "-").first().copied();
        assert_eq!(found.iter().map(|violation| violation.au).min(), first_fault, "{stream:?}");
    }
}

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
fn the_example_of_n0094_depends_on_the_model() {
    let run = |name, model| {
        Feed::raw(&stream(name).bytes, 4096)
            .config(|c| c.hrd_model = model)
            .with(|c| c.post_hrd = true)
            .run()
    };
    let corrected = run("n0094-example", HrdModel::H265);
    let states = corrected.hrd_states();
    assert_eq!(states[33].removal.div_ceil(1_000_000), 1867);
    assert_eq!(states.iter().map(|state| state.cpb_fullness).max(), Some(states[0].cpb_size));
    assert_eq!(corrected.summary.verdict(Check::OutputTiming), Verdict::Pass);

    let first_edition = run("n0094-example", HrdModel::H265Of2013);
    assert_eq!(first_edition.hrd_states()[33].removal / 1_000_000, 74_684);
    assert!(
        first_edition
            .broken(Check::OutputTiming)
            .iter()
            .any(|&(rule, _)| rule == Rule::CpbOverflow)
    );
    assert_eq!(run("n0094-proposed-syntax", HrdModel::N0094).hrd_states(), states);
}

#[test]
fn the_model_starts_at_any_buffering_period() {
    for stream in ["timing-cbr-exact", "x265-hrd-vbr"].map(stream) {
        let units = stream.access_units();
        let sets = nals::join(
            nals::split(units[0]).into_iter().filter(|nal| (32..35).contains(&nals::nal_type(nal))),
        );
        let key = stream.indices(|row| row.is_irap())[1] as usize;
        let run = check(&[sets, units[key - 3..].concat()].concat());
        assert_eq!(run.summary.verdict(Check::OutputTiming), Verdict::Pass, "{stream:?}");
        assert_eq!((run.hrd_states()[0].au, run.hrd_states()[0].arrival_start), (3, 0));
    }
}

#[test]
fn stale_timing_is_unchecked_and_names_its_remedy() {
    let (said, _) = thin(&stream("timing-cbr-exact").path, "keep=keyframes");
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

#[test]
fn only_the_first_ten_violations_of_a_rule_are_reported() {
    let run = check(&stream("lost-picture").bytes.repeat(14));
    assert_eq!((run.violations().len(), run.summary.violations), (10, 14));
}

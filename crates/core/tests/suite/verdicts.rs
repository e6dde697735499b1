// SPDX-License-Identifier: MPL-2.0

//! The verdicts on whole streams, against their tables.

use hevcthin_core::*;
use hevcthin_testing::core::{Feed, check};
use hevcthin_testing::nals;
use hevcthin_testing::streams::{bundled, extra, stream};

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
fn only_the_first_ten_violations_of_a_rule_are_reported() {
    let run = check(&stream("lost-picture").bytes.repeat(14));
    assert_eq!((run.violations().len(), run.summary.violations), (10, 14));
}

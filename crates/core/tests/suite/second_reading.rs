// SPDX-License-Identifier: MPL-2.0

//! The checks judge the bytes that leave, so a second reading of those finds the same.

use crate::removal::{any_controls, any_timing_info};
use hevcthin_core::*;
use hevcthin_testing::core::{Feed, Thinned, controls};
use hevcthin_testing::seeded;
use hevcthin_testing::streams::{bundled, extra, raw_faults};
use proptest::prelude::*;
use std::collections::BTreeSet;

type Findings = (Verdict, BTreeSet<&'static str>);

/// The output, with its timestamps.
fn output_of(first: &Thinned) -> Feed<'_> {
    let mut feed = Feed::aligned(first.units.iter().map(|unit| &unit.bytes));
    for ((_, info), unit) in feed.blocks.iter_mut().zip(&first.units) {
        (info.pts, info.dts) = (Some(unit.pts), Some(unit.dts));
    }
    feed.keeping_timing()
}

/// Also with `max-temporal-id`, which picks the sub-layer whose limits apply. No byte tells it.
fn limited_output_of<'a>(feed: &Feed, first: &'a Thinned) -> Feed<'a> {
    first.units.iter().enumerate().fold(output_of(first), |again, (at, unit)| {
        // With a lookahead, a change holds from the next access unit that is output.
        let newest = if feed.config.lookahead > 0 { unit.pushed as u64 - 1 } else { unit.au };
        let earlier = feed.changes.iter().filter(|(from, _)| *from as u64 <= newest);
        match earlier.max_by_key(|(from, _)| *from) {
            Some((_, latest)) => {
                again.from(at, controls(|c| c.max_temporal_id = latest.max_temporal_id))
            }
            None => again,
        }
    })
}

fn findings(run: &Thinned, check: Check) -> Findings {
    let rules = run.broken(check).into_iter().map(|(rule, _)| rule.name());
    (run.summary.verdict(check), rules.collect())
}

/// To a second reading, the gaps in thinned timestamps look like jitter. Where timestamps set the
/// pace, it may therefore pardon a sample rate that the first knows to be too high.
fn with_rate_pardoned((verdict, mut rules): Findings, first: &Thinned) -> Findings {
    let is_pardoned = first.summary.aus_out < first.summary.aus_in
        && first.summary.verdict(Check::OutputTiming) == Verdict::Unchecked
        && rules.remove(Rule::SampleRate.name());
    (if is_pardoned && rules.is_empty() { Verdict::Pass } else { verdict }, rules)
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn inline_verdicts_are_those_of_a_second_reading(
        stream in prop::sample::select([bundled(), raw_faults(), extra()].concat()),
        changes in prop::collection::vec((prop_oneof![Just(0.0), 0.0..1.0], any_controls()), 1..6),
        lookahead in prop_oneof![Just(0), 1..20_u32],
        timing_info in any_timing_info(),
    ) {
        let feed = Feed::of(&stream).config(|c| (c.lookahead, c.timing_info) = (lookahead, timing_info)).changing(changes);
        let first = feed.run();
        prop_assume!(!first.units.is_empty());
        let (plain, limited) = (output_of(&first).run(), limited_output_of(&feed, &first).run());
        prop_assert!(plain.bytes == first.bytes && limited.bytes == first.bytes);

        // Only the first knows that the timing counts on pictures that are gone.
        let is_stale = first.summary.notes.iter().any(|note| note.contains("thinning has removed"));
        prop_assert!(!is_stale || timing_info == TimingInfo::Keep);
        for &check in Check::ALL.iter().filter(|&&check| !(is_stale && check == Check::OutputTiming)) {
            let inline = findings(&first, check);
            let mut again = vec![findings(&plain, check)];
            // Rewritten timing is that of all that leaves, whatever the limit was.
            if (check, timing_info) != (Check::OutputTiming, TimingInfo::Rewrite) {
                again.push(findings(&limited, check));
            }
            prop_assert!(
                again.contains(&inline) || again.contains(&with_rate_pardoned(inline.clone(), &first)),
                "{}: {:?} inline, but {:?} in a second reading", check.name(), inline, again
            );
        }
    }
}

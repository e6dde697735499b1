// SPDX-License-Identifier: MPL-2.0

//! Thinning by temporal sub-layer.

use hevcthin_core::{Check, Reason, Verdict};
use hevcthin_testing::core::{Feed, controls};
use hevcthin_testing::streams::{intact, stream};
use hevcthin_testing::synthetic::{Picture, Sequence, nal, sei};
use hevcthin_testing::{nals, seeded};
use proptest::prelude::*;

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn changing_limits_keep_all_that_is_allowed_and_whole(
        stream in prop::sample::select(intact().into_iter().filter(|stream| stream.top() > 0).collect::<Vec<_>>()),
        changes in prop::collection::btree_map(0..100_usize, 0..5_u8, 1..12),
    ) {
        let limit = |au: u64| changes.range(..=au as usize).next_back().map_or(6, |(_, &limit)| limit);
        let all = 0..stream.rows.len() as u64;
        let removed = stream.with_dependents(all.clone().filter(|&au| stream.rows[au as usize].temporal_id > limit(au)));
        let feed = changes.iter().fold(Feed::of(&stream), |feed, (&au, &limit)| feed.from(au, controls(|c| c.max_temporal_id = limit)));
        let run = feed.run();
        prop_assert_eq!(run.kept(), all.filter(|au| !removed.contains(au)).collect::<Vec<_>>());
        run.assert_decodes(&stream, "changing limits");
    }
}

#[test]
fn switches_are_told_when_they_take_effect() {
    let stream = stream("hm-low-delay-3-layers");
    let limit = |limit| controls(|c| c.max_temporal_id = limit);
    let run = Feed::of(&stream).from(10, limit(0)).from(43, limit(1)).run();
    let first_resumed = *run
        .kept()
        .iter()
        .find(|&&au| au >= 43 && stream.rows[au as usize].temporal_id == 1)
        .unwrap();
    let switches: Vec<_> = run.switches().iter().map(|s| (s.au, s.temporal_id, s.reason)).collect();
    assert_eq!(
        switches,
        [(10, 0, Reason::MaxTemporalId), (first_resumed, 1, Reason::MaxTemporalId)]
    );
}

#[test]
fn what_later_pictures_need_of_a_removed_access_unit_is_carried() {
    let sequence = Sequence { levels: vec![93; 2], ..Sequence::default() };
    let other_pps = Sequence { tiles: (2, 1), ..sequence.clone() };
    let pps = nals::join(&nals::split(&other_pps.parameter_sets())[2..]);
    let upper =
        |poc, prefix| Picture { temporal_id: 1, prefix, ..Picture::new(0, poc, &[poc - 1]) };
    let input = [
        sequence.access_unit(&Picture::new(19, 0, &[])),
        other_pps.access_unit(&upper(1, [pps.clone(), sei(144, &[1, 2, 3, 4])].concat())),
        other_pps.access_unit(&Picture::new(1, 2, &[0])),
        other_pps.access_unit(&upper(3, Vec::new())),
        nal(36, 0, &[]),
        other_pps.access_unit(&Picture::new(21, 0, &[])),
    ]
    .concat();
    let run = Feed::raw(&input, 50).with(|c| c.max_temporal_id = 0).run();
    assert_eq!(nals::types(&run.bytes), [32, 33, 34, 19, 34, 39, 1, 32, 33, 34, 19]);
    assert!(run.units[1].bytes.starts_with(&pps));
    assert_eq!(Feed::raw(&run.bytes, 50).run().summary.verdict(Check::OutputOrder), Verdict::Pass);
}

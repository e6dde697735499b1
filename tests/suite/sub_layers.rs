// SPDX-License-Identifier: MPL-2.0

//! Thinning by temporal sub-layer.

use crate::support::core::{Feed, controls};
use crate::support::judges::{Panel, assert_promise};
use crate::support::pipeline::{BYTE_STREAM, launch, source, thin};
use crate::support::streams::{bundled, extra, extra_files, intact, stream};
use crate::support::synthetic::{Picture, Sequence, nal, sei};
use crate::support::{nals, seeded};
use gsthevcthin::{Check, Reason, Verdict};
use proptest::prelude::*;

#[test]
fn default_properties_change_no_byte_at_any_block_size() {
    for stream in bundled().into_iter().chain(extra()).chain([stream("n0094-proposed-syntax")]) {
        for block_size in [1, 2, 3, 187, 4096, 1 << 20]
            .into_iter()
            .filter(|size| size * 70_000 > stream.bytes.len())
        {
            let run = Feed::raw(&stream.bytes, block_size).run();
            assert!(run.bytes == stream.bytes, "{stream:?} in blocks of {block_size}");
            let sizes = run.units.iter().map(|unit| unit.bytes.len());
            assert!(
                stream.rows.is_empty() || sizes.eq(stream.rows.iter().map(|row| row.bytes)),
                "{stream:?}"
            );
        }
        assert!(thin(&stream.path, "").1.bytes() == stream.bytes, "{stream:?}");
    }
}

#[test]
fn pocs_match_the_tables() {
    for stream in bundled().into_iter().chain(extra()) {
        let (said, _) = thin(&stream.path, "post-aus=true");
        let pocs = said.named("au").into_iter().map(|au| au.get::<i64>("poc").unwrap());
        assert!(pocs.eq(stream.rows.iter().map(|row| row.poc)), "{stream:?}");
    }
}

#[test]
fn each_sub_layer_leaves_exactly_its_access_units() {
    for stream in intact().into_iter().chain(extra()) {
        for limit in 0..stream.top() {
            let wanted = stream.indices(|row| row.temporal_id <= limit);
            let units = stream.access_units();
            let (said, passed) = thin(&stream.path, &format!("max-temporal-id={limit}"));
            let bytes = passed.bytes();
            assert_eq!(passed.buffers.len(), wanted.len(), "{stream:?} up to {limit}");
            // Only the header of a slice segment may change, where it names a removed picture.
            for (&au, buffer) in wanted.iter().zip(&passed.buffers) {
                let (before, after) = (units[au as usize], buffer.map_readable().unwrap());
                let what = format!("{stream:?} up to {limit}, access unit {au}");
                assert_eq!(nals::types(before), nals::types(&after), "{what}");
                assert!(nals::without_slices(before) == nals::without_slices(&after), "{what}");
            }
            assert_promise(
                &stream.path,
                &bytes,
                wanted.len(),
                &format!("{stream:?} up to {limit}"),
            );
            assert_eq!(
                (said.count("aus-out"), said.count("bytes-out")),
                (wanted.len(), bytes.len())
            );
            assert_eq!(said.text("output-order"), thin(&stream.path, "").0.text("output-order"));
        }
    }
}

#[test]
fn container_files_pass_and_thin() {
    for path in extra_files(&["mp4", "mov", "ts"]) {
        for properties in [
            "",
            "max-temporal-id=0",
            "keep=referenced lookahead=16",
            "keep=keyframes",
            "drop-aus=2",
        ] {
            let (said, passed) = launch(&format!(
                "{} ! hevcthin {properties} ! {BYTE_STREAM} ! identity name=thin ! fakesink",
                source(&path)
            ));
            // `h265parse` puts SEI before the first parameter sets, where FFmpeg cannot read it.
            let bytes = passed.bytes();
            let bytes = nals::join(
                nals::split(&bytes).into_iter().skip_while(|nal| nals::nal_type(nal) == 39),
            );
            let panel =
                if path.ends_with("multiview.mov") { Panel::SystemOnly } else { Panel::All };
            panel.assert_promise(
                &path,
                &[&bytes],
                said.count("aus-out"),
                &format!("{path:?} {properties}"),
            );
            assert_eq!(said.text("output-order"), "pass");
            assert!(!properties.is_empty() || said.count("bytes-in") == said.count("bytes-out"));
        }
    }
}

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

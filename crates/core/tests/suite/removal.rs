// SPDX-License-Identifier: MPL-2.0

//! Removing single access units, kinds of picture, and what cannot be decoded.

use hevcthin_core::*;
use hevcthin_testing::core::{Feed, Thinned, controls, dropping, frame_time};
use hevcthin_testing::judges::assert_promise;
use hevcthin_testing::nals::IDR;
use hevcthin_testing::streams::{Stream, extra, intact, raw_faults, stream};
use hevcthin_testing::synthetic::{Picture, Sequence};
use hevcthin_testing::{SECOND, nals, seeded};
use proptest::prelude::*;
use std::collections::BTreeSet;
use std::ops::Range;

fn removed(stream: &Stream, run: &Thinned) -> BTreeSet<u64> {
    let kept: BTreeSet<u64> = run.kept().into_iter().collect();
    (0..stream.rows.len() as u64).filter(|au| !kept.contains(au)).collect()
}

#[test]
fn each_access_unit_takes_its_dependents_and_little_else() {
    for stream in
        intact().into_iter().chain(extra()).filter(|stream| stream.name != "paired-fields")
    {
        let units = stream.access_units();
        for au in 0..units.len() as u64 {
            let run = Feed::of(&stream).keeping_timing().from(0, dropping(au)).run();
            let (gone, implied) = (removed(&stream, &run), stream.with_dependents([au]));
            assert!(gone.is_superset(&implied), "{stream:?} without {au}");
            for &extra in gone.difference(&implied) {
                let irap = (0..extra).rfind(|&at| stream.rows[at as usize].is_irap()).unwrap();
                let irap_starts =
                    run.units.iter().find(|unit| unit.au == irap).is_none_or(|unit| {
                        nals::count(&unit.bytes, IDR) > 0 || unit.au == run.units[0].au
                    });
                // Only there does a picture that predicts from nothing removed lose its POC.
                let is_poc_casualty = gone.contains(&irap) || gone.range(irap..extra).count() > 7;
                let row = &stream.rows[extra as usize];
                assert!(
                    row.is("RASL") && irap_starts || is_poc_casualty && !row.is_irap(),
                    "{stream:?} without {au} loses {extra}"
                );
            }
            for unit in run.units.iter().filter(|unit| unit.bytes != units[unit.au as usize]) {
                // Slice headers follow a removal. All else changes only right behind it, or where
                // a sequence now starts.
                let before = units[unit.au as usize];
                let may_gain = unit.au > au && gone.contains(&(unit.au - 1))
                    || nals::count(&unit.bytes, IDR) > nals::count(before, IDR);
                let is_rest_alike =
                    nals::without_slices(&unit.bytes) == nals::without_slices(before);
                assert!(
                    unit.au > au && (may_gain || is_rest_alike),
                    "{stream:?} without {au} edits {}",
                    unit.au
                );
            }
            assert_eq!(
                run.broken(Check::OutputOrder).iter().find(|(rule, _)| *rule != Rule::AuExceedsCpb),
                None
            );
        }
    }
}

#[test]
fn a_sample_of_removals_decodes() {
    for mut stream in intact().into_iter().chain(extra()) {
        // Four decoders would take most of a minute over all of a large stream.
        let _file = (stream.bytes.len() > 1_000_000).then(|| stream.cut_to(40));
        let count = stream.rows.len();
        for au in [0, 1, count / 3, count * 5 / 7] {
            Feed::of(&stream)
                .from(0, dropping(au))
                .run()
                .assert_decodes(&stream, &format!("without {au}"));
        }
    }
}

#[test]
fn without_its_start_a_stream_begins_at_the_next_keyframe() {
    let stream = stream("x265-default-open-gop");
    let run = Feed::of(&stream).from(0, dropping("0-3")).run();
    assert_eq!(run.units[0].au, stream.indices(|row| row.is_irap())[1]);
    assert_eq!(nals::types(&run.bytes)[..3], [32, 33, 34]);
    assert!(!stream.rows[run.units[1].au as usize].is("RASL"));
}

#[test]
fn referenced_is_exact_with_lookahead_and_cautious_without() {
    for stream in intact() {
        let used: BTreeSet<u64> = stream.rows.iter().flat_map(|row| row.refs.clone()).collect();
        let keep = |lookahead| {
            Feed::of(&stream)
                .config(|c| c.lookahead = lookahead)
                .with(|c| c.keep = Keep::Referenced)
                .run()
        };
        let (cautious, exact) = (keep(0), keep(64));
        let needed: Vec<u64> = (0..)
            .zip(&stream.rows)
            .filter(|(au, row)| used.contains(au) || row.is_irap())
            .map(|(au, _)| au)
            .collect();
        assert!(
            needed.iter().all(|au| cautious.kept().contains(au) && exact.kept().contains(au)),
            "{stream:?}"
        );
        let spare: Vec<u64> = exact.kept().into_iter().filter(|au| !needed.contains(au)).collect();
        assert_eq!(spare, [0; 0], "{stream:?}");
        exact.assert_decodes(&stream, "referenced");
    }
}

#[track_caller]
fn assert_whole_after_loss(stream: &Stream, run: &Thinned, lost: &Range<usize>, more_than: usize) {
    let what = format!("{stream:?} without {lost:?}");
    assert_promise(&stream.path, &run.bytes, run.units.len(), &what);
    assert!(run.units.len() > more_than, "{what}");
}

#[test]
fn undecodable_pictures_stay_behind() {
    let only_whole = controls(|c| c.drop_undecodable = true);
    let run = Feed::of(&stream("lost-picture")).from(0, only_whole.clone()).run();
    assert_promise(&stream("x265-camera-p-only").path, &run.bytes, 130, "after a loss");
    assert_eq!(run.summary.verdict(Check::OutputOrder), Verdict::Pass);

    let cut = stream("starts-at-cra");
    let run = Feed::of(&cut).from(0, only_whole.clone()).run();
    assert_eq!(Vec::from_iter(removed(&cut, &run)), cut.skipped());

    for name in
        ["x265-camera-p-only", "hm-4-layers-open-gop", "x265-default-open-gop", "kvazaar-no-layers"]
    {
        let stream = stream(name);
        let units = stream.access_units();
        let sets =
            nals::join(nals::split(units[0]).into_iter().filter(|nal| nals::nal_type(nal) >= 32));
        for lost in [0..3, 0..12, 5..6, 9..28, 20..60] {
            let mut feed = Feed::aligned([&sets[..]].into_iter().chain(units.iter().copied()))
                .from(0, only_whole.clone());
            feed.blocks.drain(lost.start + 1..lost.end + 1);
            feed.blocks[lost.start + 1].1.discont = true;
            let run = feed.run();
            assert_whole_after_loss(&stream, &run, &lost, 10);
        }
    }
}

#[test]
fn a_loss_that_leaves_references_of_the_same_name_is_seen() {
    let cases = [
        ("x265-camera-p-only", 32..61, true),
        ("x265-camera-p-only", 1..31, true),
        ("hm-5-layers-closed-gop", 17..18, false),
    ];
    for (name, lost, is_flagged) in cases {
        let stream = stream(name);
        let mut feed = Feed::of(&stream).with(|c| c.drop_undecodable = true);
        if is_flagged {
            feed = feed.stamped(|au| Some(frame_time(au)));
            feed.blocks[lost.end].1.discont = true;
        }
        feed.blocks.drain(lost.clone());
        let run = feed.run();
        assert_whole_after_loss(&stream, &run, &lost, 60);
    }
}

#[test]
fn a_picture_that_lacks_a_slice_takes_its_dependents() {
    let stream = stream("hm-tiles-each-a-set");
    let mut units: Vec<Vec<u8>> = stream.access_units().into_iter().map(<[u8]>::to_vec).collect();
    let mut rest = nals::split(&units[10]);
    rest.remove(rest.iter().rposition(|nal| nals::nal_type(nal) < 32).unwrap());
    units[10] = nals::join(rest);
    let run = Feed::aligned(&units).with(|c| c.drop_undecodable = true).run();
    run.assert_decodes(&stream, "without a slice");
    assert_eq!(removed(&stream, &run), stream.with_dependents([10]));
}

#[test]
fn a_picture_whose_poc_would_go_wrong_goes_too() {
    // The POC has 8 bits, so it can step 127 past the last picture that a decoder saw.
    let kept_with_last_at = |poc| {
        let pictures = [
            Picture::new(19, 0, &[]),
            Picture::new(1, 100, &[0]),
            Picture::predicted(1, poc, &[0]),
        ];
        Feed::raw(&Sequence::default().stream(&pictures), 4096).from(0, dropping(1)).run().kept()
    };
    assert_eq!(kept_with_last_at(127), [0, 2]);
    assert_eq!(kept_with_last_at(128), [0]);
}

#[test]
fn rasl_pictures_go_when_their_cra_picture_comes_to_start_the_output() {
    // Decoders pass over this RASL picture, although all that it predicts from is there.
    let pictures = [
        Picture::new(19, 0, &[]),
        Picture::new(21, 2, &[]),
        Picture::new(8, 1, &[2]),
        Picture::new(1, 3, &[2]),
    ];
    let input = Sequence { reorder: 1, ..Sequence::default() }.stream(&pictures);
    assert_eq!(Feed::raw(&input, 4096).from(0, dropping(0)).run().kept(), [1, 3]);
}

#[test]
fn a_whole_rasl_picture_becomes_radl_when_its_cra_picture_becomes_idr() {
    let pictures = [
        Picture::new(19, 0, &[]),
        Picture::new(1, 100, &[0]),
        Picture::new(21, 200, &[100]),
        Picture::predicted(8, 198, &[100, 200]),
        Picture::new(8, 199, &[200]),
        Picture::new(1, 201, &[200]),
    ];
    let input = Sequence { reorder: 1, ..Sequence::default() }.stream(&pictures);
    let run = Feed::raw(&input, 4096).from(0, dropping(1)).run();
    assert_eq!(run.kept(), [0, 2, 4, 5]);
    let slices = nals::types(&run.bytes).into_iter().filter(|&nal_type| nal_type < 32);
    assert_eq!(Vec::from_iter(slices), [IDR, IDR, 6, 1]);
}

pub fn any_controls() -> impl Strategy<Value = Controls> {
    let keep =
        prop_oneof![5 => Just(Keep::All), 2 => Just(Keep::Referenced), 1 => Just(Keep::Keyframes)];
    let named = prop::collection::vec(0..120_u64, 0..3);
    let bit_rate = prop_oneof![2 => Just(0), 1 => 20_000..200_000_u32];
    let frame_rate = prop_oneof![2 => Just(0), 1 => 1..30_u32];
    (0..7_u8, keep, named, bit_rate, frame_rate, any::<[bool; 2]>(), 0..2 * SECOND).prop_map(
        |(limit, keep, named, bit_rate, frame_rate, [only_whole, protects], window)| {
            let mut c = dropping(named.iter().map(u64::to_string).collect::<Vec<_>>().join(","));
            (c.max_temporal_id, c.keep, c.max_bitrate, c.rate_window) =
                (limit, keep, bit_rate, window);
            (c.max_framerate, c.drop_undecodable, c.protect_base_layer) =
                (FrameRate::new(frame_rate, 1), only_whole, protects);
            c
        },
    )
}

pub fn any_timing_info() -> impl Strategy<Value = TimingInfo> {
    prop::sample::select(vec![TimingInfo::Keep, TimingInfo::Strip, TimingInfo::Rewrite])
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn the_promise_holds_under_any_live_changes(
        stream in prop::sample::select(intact().into_iter().chain(raw_faults()).chain(extra()).filter(|s| s.bytes.len() < 500_000).collect::<Vec<_>>()),
        changes in prop::collection::vec((0.0..1.0, any_controls()), 1..8),
        lookahead in prop_oneof![Just(0), 1..20_u32],
        inspect in prop_oneof![3 => Just(Inspect::SliceHeaders), 1 => Just(Inspect::NalHeaders)],
        timing_info in any_timing_info(),
    ) {
        let feed = Feed::of(&stream).config(|c| (c.lookahead, c.inspect, c.timing_info) = (lookahead, inspect, timing_info));
        feed.changing(changes).run().assert_decodes(&stream, "live changes");
    }
}

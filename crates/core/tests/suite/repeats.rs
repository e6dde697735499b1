// SPDX-License-Identifier: MPL-2.0

//! `fill=repeat`: a copy of a kept picture takes the place of each one that is removed.

use crate::rates::{assert_limit, bits, mean_rate};
use crate::removal::{any_controls, any_timing_info};
use hevcthin_core::*;
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY};
use hevcthin_testing::core::{Feed, Kept, Thinned, check, controls, dropping};
use hevcthin_testing::ffmpeg::{self, Trace};
use hevcthin_testing::judges::{assert_shows, viewings};
use hevcthin_testing::showing::at_rate;
use hevcthin_testing::streams::{Stream, extra, fault, intact, raw_faults, stream, without_table};
use hevcthin_testing::synthetic::{Picture, Sequence};
use hevcthin_testing::{SECOND, TempPath, nals, seeded};
use proptest::prelude::*;
use std::collections::{BTreeMap, BTreeSet};

fn filled(stream: &Stream) -> Feed<'_> {
    Feed::of(stream).config(|c| c.fill = Fill::Repeat)
}

fn originals(run: &Thinned) -> Vec<Kept> {
    run.units.iter().filter(|unit| !unit.is_repeat).cloned().collect()
}

pub fn small_streams() -> Vec<Stream> {
    let long_term = without_table(&fault("long-term.h265"));
    let all = intact().into_iter().chain(raw_faults()).chain([long_term]);
    all.filter(|stream| stream.bytes.len() < 500_000).collect()
}

/// The access units that a decoder of the source drops at an end of sequence, in output order,
/// and the keyframe that follows it.
fn discarded(source: &Stream, order: &[Kept]) -> (Vec<u64>, u64) {
    let ends = |unit: &&[u8]| nals::split(unit).into_iter().any(nals::is_end);
    let Some(last) = source.access_units().iter().position(ends) else { return (vec![], 0) };
    let count = order.len() - ffmpeg::hashes(&source.path).len();
    let before = Vec::from_iter(order.iter().map(|unit| unit.au).filter(|&au| au <= last as u64));
    (before[before.len() - count..].to_vec(), last as u64 + 1)
}

/// All that a decoder shows of the source, from the first kept keyframe on, while its SPS holds.
#[track_caller]
fn assert_complete(source: &Stream, left: &BTreeMap<u64, &Kept>, omitted: &[u64], what: &str) {
    let (skipped, mut keyframes) = (source.skipped(), 0);
    let (mut sps, mut kept_sps) = (None, None);
    for ((au, row), bytes) in (0..).zip(&source.rows).zip(source.access_units()) {
        sps = nals::split(bytes).into_iter().rfind(|nal| nals::nal_type(nal) == 33).or(sps);
        if row.is_irap() && left.get(&au).is_some_and(|unit| !unit.is_repeat) {
            kept_sps = sps;
        }
        keyframes += usize::from(row.is_irap() && kept_sps.is_some());
        if kept_sps.is_none() || skipped.contains(&au) || omitted.contains(&au) {
            assert!(!left.contains_key(&au), "{what}: {au} leaves");
        } else if sps == kept_sps && !(keyframes == 1 && row.is("RASL")) {
            assert!(left.contains_key(&au), "{what}: {au} is missing");
        }
    }
}

/// Every judge shows kept pictures at their own times, and the right copy in between.
#[track_caller]
fn assert_filled(source: &Stream, run: &Thinned, what: &str) {
    let what = format!("{source:?}, {what}");
    let left: BTreeMap<u64, &Kept> = run.units.iter().map(|unit| (unit.au, unit)).collect();
    let repeats = run.units.len() - originals(run).len();
    assert_eq!(
        (run.summary.aus_out, run.summary.aus_repeated),
        (left.len() as u64, repeats as u64)
    );

    let (mut order, skipped) = (Feed::of(source).run().units, source.skipped());
    order.retain(|unit| !skipped.contains(&unit.au));
    order.sort_by_key(|unit| unit.pts);
    let is_original = |&place: &usize| left.get(&order[place].au).is_some_and(|u| !u.is_repeat);
    // A kept keyframe discards what the source's does. A repeat cannot, so as many are left out.
    let (mut unshown, keyframe) = discarded(source, &order);
    unshown.retain(|au| left.contains_key(au));
    let mut omitted = Vec::new();
    if left.get(&keyframe).is_none_or(|unit| unit.is_repeat) {
        omitted
            .extend((keyframe..).filter(|au| !skipped.contains(au)).take(unshown.drain(..).len()));
    }
    assert_complete(source, &left, &omitted, &what);
    let is_shown = |au: u64| left.contains_key(&au) && !unshown.contains(&au);
    let mut choices = Vec::new();
    for (place, unit) in order.iter().enumerate().filter(|(_, unit)| is_shown(unit.au)) {
        assert_eq!(left[&unit.au].pts, unit.pts, "{what}: the time of {}", unit.au);
        let is_radl = nals::types(&left[&unit.au].bytes).iter().any(|t| matches!(t, 6 | 7));
        let next = (place..order.len()).find(is_original).filter(|_| is_radl);
        choices.push([(0..=place).rfind(is_original), next]);
    }
    for viewing in viewings(&source.path, None, &run.bytes) {
        let what = format!("{what}, in {:?}", viewing.judge);
        assert_eq!(viewing.new_warnings, BTreeSet::new(), "{what}");
        assert_eq!(
            (viewing.source.len(), viewing.shown.len()),
            (order.len(), left.len() - unshown.len()),
            "{what}"
        );
        let mut latest = 0;
        for (at, (hash, choices)) in viewing.shown.iter().zip(&choices).enumerate() {
            let fits = |&place: &usize| place >= latest && viewing.source[place] == *hash;
            latest = choices.iter().flatten().copied().find(fits).unwrap_or_else(|| {
                let found = viewing.source.iter().position(|known| known == hash);
                panic!("{what}: picture {at} shows {found:?}, not {choices:?} after {latest}")
            });
        }
    }
    run.assert_in_order(source, &what);
}

#[test]
fn every_way_of_removing_leaves_repeats() {
    let mut repeats = [0; 6];
    // Each stream takes two of the ways in turn, and all of them in a longer run.
    let step = if std::env::var_os("PROPTEST_CASES").is_some() { 1 } else { 3 };
    for (turn, mut stream) in small_streams().into_iter().enumerate() {
        let _file = (stream.rows.len() > 320).then(|| stream.cut_to(320));
        let ways = [
            controls(|c| c.max_temporal_id = 0),
            controls(|c| c.keep = Keep::Keyframes),
            controls(|c| c.keep = Keep::Referenced),
            dropping(format!("3,{}", stream.indices(|row| row.is_irap()).get(1).unwrap_or(&9))),
            controls(|c| c.max_bitrate = (mean_rate(&stream) * 0.6) as u32),
            controls(|c| c.max_framerate = FrameRate::new(10, 1)),
        ];
        for (way, controls) in ways.into_iter().enumerate().skip(turn % step).step_by(step) {
            let run = filled(&stream).from(0, controls).run();
            assert_filled(&stream, &run, &format!("way {way}"));
            repeats[way] += run.summary.aus_repeated;
        }
    }
    assert!(repeats.iter().all(|&count| count > 100), "{repeats:?}");
}

#[test]
fn as_many_pictures_are_shown_as_of_a_source_that_discards_some() {
    let stream = without_table(&fault("eos-cra.h265"));
    for controls in [Controls::default(), controls(|c| c.keep = Keep::Keyframes), dropping(90)] {
        let run = filled(&stream).from(0, controls).run();
        assert_eq!(ffmpeg::hashes_of(&run.bytes).len(), 148);
        assert_filled(&stream, &run, "an end of sequence");
    }
}

#[test]
fn hidden_pictures_in_the_input_leave_no_holes() {
    for stream in ["x265-camera-p-only", "x265-2-layers", "hm-4-layers-open-gop"].map(stream) {
        for (rate, keep) in [(20, Keep::Keyframes), (7, Keep::Keyframes), (11, Keep::Referenced)] {
            let first = at_rate(Feed::of(&stream), rate, 0);
            let feed = Feed::aligned(first.units.iter().map(|unit| &unit.bytes));
            let run = feed.config(|c| c.fill = Fill::Repeat).with(|c| c.keep = keep).run();
            for viewing in viewings(&stream.path, None, &run.bytes) {
                let what = format!("{stream:?} at {rate} in {:?}", viewing.judge);
                let places = viewing
                    .shown
                    .iter()
                    .map(|hash| viewing.source.iter().position(|h| h == hash).unwrap());
                assert!(places.is_sorted() && viewing.new_warnings.is_empty(), "{what}");
                assert_eq!(
                    viewing.shown.len(),
                    first.units.iter().filter(|unit| unit.is_shown).count(),
                    "{what}"
                );
            }
        }
    }
}

#[test]
fn the_same_pictures_are_kept_as_without_repeats() {
    for stream in intact() {
        let thinnings =
            [controls(|c| c.max_temporal_id = 0), controls(|c| c.keep = Keep::Keyframes)];
        for controls in thinnings.into_iter().chain([Controls::default(), dropping(0), dropping(5)])
        {
            let run = filled(&stream).from(0, controls.clone()).run();
            let kept = Vec::from_iter(originals(&run).iter().map(|unit| unit.au));
            assert_eq!(kept, Feed::of(&stream).from(0, controls).run().kept(), "{stream:?}");
        }
    }
}

#[test]
fn undecodable_pictures_are_repeated_but_for_those_that_decoders_skip() {
    let only_whole = |stream| filled(stream).with(|c| c.drop_undecodable = true).run();
    let (lost, cut) = (stream("lost-picture"), stream("starts-at-cra"));
    let places = (0..150).filter(|&at| at != 40).map(|at| if at / 20 == 2 { 39 } else { at });
    let whole = stream("x265-camera-p-only");
    assert_shows(&whole.path, &only_whole(&lost).bytes, &Vec::from_iter(places), "after a loss");
    assert_filled(&cut, &only_whole(&cut), "from a CRA picture");
}

#[test]
fn fields_are_repeated() {
    for options in ["interlace=tff:bframes=0", "interlace=bff:bframes=3:b-adapt=0"] {
        let file = clips::encoded("128x64", 30, 60, options, "h265");
        let stream = without_table(&file.0);
        let run = filled(&stream).with(|c| c.max_framerate = FrameRate::new(10, 1)).run();
        assert_filled(&stream, &run, options);
        assert!(run.summary.aus_repeated >= 30);
        let structures = |path| Trace::of(path).values("pic_struct").to_vec();
        let output = TempPath::holding(&run.bytes);
        assert_eq!((structures(&output.0), run.units.len()), (structures(&file.0), 60));
    }
}

#[test]
fn rewritten_timing_conforms_and_keeps_its_fixed_rate() {
    let mut fixed = 0;
    for stream in ["timing-cbr-exact", "timing-delay-wraps", "x265-hrd-vbr"].map(stream) {
        let is_fixed =
            |path: &_| Trace::of(path).values("fixed_pic_rate_general_flag").last() == Some(&1);
        let was_fixed = is_fixed(&stream.path);
        fixed += usize::from(was_fixed);
        let limit = controls(|c| c.max_bitrate = 90_000);
        for controls in [controls(|c| c.keep = Keep::Keyframes), dropping("7,40-65"), limit] {
            let feed = Feed::of(&stream)
                .config(|c| (c.fill, c.timing_info) = (Fill::Repeat, TimingInfo::Rewrite));
            let run = feed.from(0, controls).run();
            let again = check(&run.bytes);
            for run in [&run, &again] {
                let verdict = run.summary.verdict(Check::OutputTiming);
                assert_eq!((verdict, run.violations()), (Verdict::Pass, vec![]), "{stream:?}");
            }
            assert_eq!(again.hrd_states().len(), stream.rows.len(), "{stream:?}");
            assert_eq!(is_fixed(&TempPath::holding(&run.bytes).0), was_fixed, "{stream:?}");
            assert_filled(&stream, &run, "rewritten");
        }
    }
    assert!(fixed > 0);
}

#[test]
fn the_bit_rate_limit_counts_repeats_and_the_frame_rate_limit_does_not() {
    for stream in
        ["x265-camera-p-only", "x265-default-open-gop", "hm-4-layers-open-gop"].map(stream)
    {
        for (share, lookahead) in [(0.8, 0), (0.5, 0), (0.5, 32)] {
            let feed =
                || Feed::of(&stream).config(|c| (c.fill, c.lookahead) = (Fill::Repeat, lookahead));
            let (limit, count) = ((mean_rate(&stream) * share).floor(), stream.rows.len());
            let run = feed().with(|c| c.max_bitrate = limit as u32).run();
            assert_limit(&run.units, bits, limit, SECOND);
            assert_eq!(run.units.len(), count, "{stream:?}");
            assert!(!run.warnings().contains(&Warning::RepeatsExceedLimit), "{stream:?}");
            assert!(run.bytes.len() as f64 > stream.bytes.len() as f64 * share / 2.0, "{stream:?}");

            let run =
                feed().with(|c| c.max_framerate = FrameRate::new((share * 30.0) as u32, 1)).run();
            assert_limit(&originals(&run), |_| 1.0, share * 30.0, SECOND);
            assert_eq!(run.units.len(), count);
            assert!(originals(&run).len() as f64 > count as f64 * share * 0.7, "{stream:?}");
        }
    }
}

#[test]
fn a_limit_below_the_repeats_is_warned_of() {
    let stream = stream("x265-camera-p-only");
    let run = filled(&stream).with(|c| c.max_bitrate = 1000).run();
    assert_eq!(run.warnings().iter().filter(|w| **w == Warning::RepeatsExceedLimit).count(), 1);
    assert_eq!((run.units.len(), originals(&run).len()), (150, 1));
}

#[test]
fn without_room_for_repeats_pictures_are_removed_with_one_warning() {
    let keyframe = |profile_idc, constraints| {
        Sequence { profile_idc, constraints, ..Sequence::default() }.access_unit(&Picture::new(
            19,
            0,
            &[],
        ))
    };
    let mut layered = keyframe(1, 0);
    layered[7] |= 0x10; // vps_max_layers_minus1
    for (unit, word) in [
        (keyframe(4, 0b1_1111_0101), "intra"),
        (keyframe(9, 0b1_1111_0001), "screen content"),
        (layered, "layers"),
    ] {
        let feed = Feed::aligned([&unit; 6]).config(|c| c.fill = Fill::Repeat);
        let run = feed.from(0, dropping("2,4")).run();
        assert_eq!(run.kept(), [0, 1, 3, 5], "{word}");
        assert!(matches!(run.warnings()[..], [Warning::CannotRepeat(why)] if why.contains(word)));
    }
}

#[test]
fn nal_headers_overrule_fill() {
    let stream = stream("x265-2-layers");
    let feed = Feed::of(&stream).config(|c| c.inspect = Inspect::NalHeaders);
    let mut feed = feed.with(|c| c.max_temporal_id = 0);
    let plain = feed.run();
    feed.config.fill = Fill::Repeat;
    let run = feed.run();
    assert!(run.bytes == plain.bytes && run.units.len() < 120);
    assert!(matches!(run.warnings()[..], [Warning::Conflict { ignored: "fill", .. }]));
}

proptest! {
    #![proptest_config(seeded(25))]

    #[test]
    fn repeats_are_exact_under_any_live_changes(
        stream in prop::sample::select([small_streams(), extra()].concat()).prop_filter("small", |s| s.bytes.len() < 500_000),
        changes in prop::collection::vec((0.0..1.0, any_controls()), 1..8),
        lookahead in prop_oneof![Just(0), 1..20_u32],
        timing_info in any_timing_info(),
    ) {
        let feed = Feed::of(&stream).config(|c| (c.fill, c.lookahead, c.timing_info) = (Fill::Repeat, lookahead, timing_info));
        assert_filled(&stream, &feed.changing(changes).run(), "live changes");
    }
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn repeats_are_exact_for_any_layout(
        (width, height) in (32..200_u32, 32..120_u32),
        (ctb, least) in prop::sample::select(vec![(16, 8), (16, 16), (32, 8), (32, 32), (64, 8), (64, 16)]),
        chroma in prop::sample::select(vec!["gray", "yuv420p", "yuv422p", "yuv444p"]),
        depth in prop::sample::select(vec!["", "10le", "12le"]),
        tools in prop::sample::subsequence(vec!["wpp", "weightp", "weightb", "sao", "cu-lossless", "temporal-layers"], 0..=6),
        gop in prop::sample::select(vec![P_ONLY, B_FRAMES]),
        qp in 4..50,
    ) {
        let tools: String = tools.iter().map(|tool| format!(":{tool}=1")).collect();
        let options = format!("{gop}:qp={qp}:ctu={ctb}:min-cu-size={least}:pools=2:wpp=0{tools}");
        let size = format!("{}x{}", 2 * width, 2 * height);
        let file = clips::encoded_as(&format!("{chroma}{depth}"), &size, 8, 14, &options, "h265");
        let stream = without_table(&file.0);
        let run = filled(&stream).from(0, dropping("3,11")).run();
        assert_filled(&stream, &run, &options);
        assert!(run.units.len() == 14 && run.summary.aus_repeated >= 2);
    }
}

#[test]
fn repeats_are_exact_over_many_long_wavefronts() {
    // Small pictures decode alike even if a row starts with the wrong odds.
    for ctu in [16, 64] {
        let options = format!("{P_ONLY}:ctu={ctu}:pools=2:wpp=1");
        let file = clips::encoded("1920x1080", 8, 3, &options, "h265");
        let stream = without_table(&file.0);
        assert!(Trace::of(&file.0).all("entropy_coding_sync_enabled_flag", 1));
        let run = filled(&stream).from(0, dropping(1)).run();
        assert_filled(&stream, &run, &options);
        assert_eq!(run.summary.aus_repeated, 2);
    }
}

#[test]
fn no_picture_is_kept_between_two_showings_of_an_earlier_one() {
    // POC 2 needs only POC 0, but the repeat at POC 4 would show POC 0 again after it.
    let pictures = [Picture::new(19, 0, &[]), Picture::new(1, 4, &[0]), Picture::new(1, 2, &[0])];
    let bytes = Sequence { reorder: 1, ..Sequence::default() }.stream(&pictures);
    let kept = |fill| {
        let run = Feed::raw(&bytes, 4096).config(|c| c.fill = fill).from(0, dropping(1)).run();
        (Vec::from_iter(originals(&run).iter().map(|unit| unit.au)), run.summary.aus_repeated)
    };
    assert_eq!(kept(Fill::None), (vec![0, 2], 0));
    assert_eq!(kept(Fill::Repeat), (vec![0], 2));
}

// SPDX-License-Identifier: MPL-2.0

//! `backlog`, `output-tolerance`, `keep=none` and snapshots: only what is shown gets decoded.

use crate::rates::{assert_limit, bits, mean_rate};
use crate::removal::{any_controls, any_timing_info};
use hevcthin_core::*;
use hevcthin_testing::core::{Feed, Thinned, controls, frame_time};
use hevcthin_testing::judges::assert_shows;
use hevcthin_testing::streams::{Stream, fault, intact, raw_faults, stream, without_table};
use hevcthin_testing::{SECOND, clips, nals, seeded};
use proptest::prelude::*;
use std::ops::Range;

/// With the times that a container would give it, and a backlog of `size`.
fn held(stream: &Stream, size: u32) -> Feed<'_> {
    let mut feed = Feed::of(stream);
    for (unit, (_, info)) in feed.run().units.into_iter().zip(&mut feed.blocks) {
        (info.pts, info.dts, info.duration) = (Some(unit.pts), Some(unit.dts), Some(frame_time(1)));
    }
    feed.config.backlog = size;
    feed
}

fn at_rate(mut feed: Feed, rate: u32, tolerance: u64) -> Feed {
    (feed.config.output_framerate, feed.config.output_tolerance) =
        (FrameRate::new(rate, 1), tolerance);
    feed
}

fn keep(keep: Keep) -> Controls {
    controls(|c| c.keep = keep)
}

/// The places, in output order, of the pictures that a decoder has to discard.
///
/// A CRA picture after an end of sequence discards the pictures that still wait for output (H.265
/// C.5.2.2). The output keeps that only where it shows the whole sequence and has that CRA picture.
fn discarded(stream: &Stream, run: &Thinned) -> Range<usize> {
    /// The pictures that wait at the end in `eos-cra` and `eob-cra`: `sps_max_num_reorder_pics`.
    const WAITING: usize = 2;
    // No stream here has more than one end.
    let next = nals::access_units(nals::sequences(&stream.bytes)[0]).len();
    let is_cra_next = stream.rows.get(next).is_some_and(|row| row.is("CRA"));
    let shown = run.shown();
    let is_whole = (0..next as u64).all(|au| shown.contains(&au));
    if is_cra_next && is_whole && run.kept().contains(&(next as u64)) {
        next - WAITING..next
    } else {
        0..0
    }
}

/// Every judge shows the pictures that the thinner calls shown, but for the `discarded` ones, and
/// they have their own times.
#[track_caller]
fn assert_exact(stream: &Stream, run: &Thinned, what: &str) {
    let (mut order, skipped) = (Feed::of(stream).run().units, stream.skipped());
    order.retain(|unit| !skipped.contains(&unit.au));
    order.sort_by_key(|unit| unit.pts);
    let is_shown = |place: &usize| {
        run.units
            .iter()
            .any(|u| u.is_shown && (u.au, u.pts) == (order[*place].au, order[*place].pts))
    };
    let mut places = Vec::from_iter((0..order.len()).filter(is_shown));
    assert_eq!(places.len(), run.shown().len(), "{stream:?}, {what}");
    let discarded = discarded(stream, run);
    places.retain(|place| !discarded.contains(place));
    assert_shows(&stream.path, &run.bytes, &places, &format!("{stream:?}, {what}"));
    run.assert_in_order(stream, what);
    assert!(run.units.is_sorted_by(|a, b| a.dts < b.dts), "{stream:?}, {what}");
    assert!(run.units.iter().all(|unit| unit.pts >= unit.dts), "{stream:?}, {what}");
}

#[test]
fn wanted_pictures_do_not_wait_and_take_along_only_what_they_need() {
    for name in [
        "x265-camera-p-only",
        "hm-4-layers-open-gop",
        "hm-5-layers-closed-gop",
        "kvazaar-no-layers",
        "x265-2-layers",
    ] {
        let stream = stream(name);
        for rate in [1, 4] {
            let [plain, run] = [0, 300].map(|size| at_rate(held(&stream, size), rate, 0).run());
            let turns = |run: &Thinned| {
                Vec::from_iter(run.units.iter().filter(|u| u.is_shown).map(|u| (u.au, u.pushed)))
            };
            assert_eq!(turns(&run), turns(&plain), "{name} at {rate}");
            assert!(run.units.len() < plain.units.len(), "{name} at {rate}");
            assert_exact(&stream, &run, "a grid");
            for catch_up in run.units.split_inclusive(|unit| unit.is_shown) {
                let (first, last) = (&catch_up[0], &catch_up[catch_up.len() - 1]);
                assert!(last.is_shown && first.pushed == last.pushed, "{name} at {rate}");
                assert!(last.dts - first.dts <= SECOND / 10 && last.pts - first.pts <= SECOND / 10);
            }
        }
    }
}

#[test]
fn a_p_chain_costs_what_it_does_with_a_full_lookahead() {
    // By default x265 makes CRA pictures, whose reference sets name the GOP before.
    let open_gop = clips::encoded("64x64", 30, 150, "bframes=0:ref=3:keyint=45", "h265");
    let streams = [stream("x265-camera-p-only"), without_table(&open_gop.0)];
    let choices: [fn(&mut Config); 2] = [
        |c| c.output_framerate = FrameRate::new(4, 3),
        |c| c.output_pictures = "7,40-42,119".parse().unwrap(),
    ];
    for (stream, choose) in streams.iter().flat_map(|stream| choices.map(|choose| (stream, choose)))
    {
        let [mut ahead, mut behind] = [0, 45].map(|size| held(stream, size));
        [&mut ahead, &mut behind].into_iter().for_each(|feed| choose(&mut feed.config));
        ahead.config.lookahead = 300;
        assert_eq!(behind.run().kept(), ahead.run().kept());
    }
}

#[test]
fn a_gop_that_outgrows_the_backlog_loses_no_wanted_picture() {
    for stream in ["x265-camera-p-only", "hm-4-layers-open-gop"].map(stream) {
        let [plain, run] = [0, 5].map(|size| at_rate(held(&stream, size), 2, 0).run());
        assert_eq!((run.shown(), run.most_held), (plain.shown(), 5));
        assert_exact(&stream, &run, "a short backlog");
    }
}

#[test]
fn a_tolerance_finds_the_cheapest_picture_for_each_point() {
    // The pictures decoded of 750 at 1 of 30 fps: the least that are possible with a tolerance of
    // 0.25 s and 0.5 s, by the reference sets.
    let structures = [
        ("keyint=25:bframes=0", [80, 25]),
        ("keyint=50:bframes=0", [360, 115]),
        ("keyint=60:bframes=0", [289, 193]),
        ("keyint=60:bframes=7:b-adapt=0:rc-lookahead=10", [75, 50]),
    ];
    for (options, least) in structures {
        let file = clips::encoded("64x64", 30, 750, options, "h265");
        let stream = without_table(&file.0);
        for (tolerance, least) in [SECOND / 4, 9 * SECOND].into_iter().zip(least) {
            for (size, lookahead) in [(300, 0), (0, 300)] {
                let mut feed = at_rate(held(&stream, size), 1, tolerance);
                feed.config.lookahead = lookahead;
                let (run, cut) = (feed.run(), tolerance.min(SECOND / 2));
                let what = format!(
                    "{options}, {tolerance} ns, lookahead {lookahead}: {}",
                    run.units.len()
                );
                assert!(run.units.len() * 100 <= least * 115, "{what}");
                let mut shown = Vec::from_iter(run.units.iter().filter(|unit| unit.is_shown));
                shown.sort_by_key(|unit| unit.pts);
                assert_eq!(shown.len(), 25, "{what}");
                for (point, unit) in (0..).zip(&shown) {
                    assert!(
                        (unit.pts - shown[0].pts).abs_diff(point * SECOND) <= cut + 1,
                        "{what}"
                    );
                    let waited = frame_time(unit.pushed as u64 - 1 - unit.au);
                    assert!(lookahead > 0 || waited <= 2 * cut, "{what}");
                }
                if cut == SECOND / 4 {
                    assert_exact(&stream, &run, &what);
                }
            }
        }
    }
}

#[test]
fn an_idle_branch_wakes_at_the_very_next_picture() {
    for stream in ["x265-camera-p-only", "hm-4-layers-open-gop", "x265-2-layers"].map(stream) {
        for (sleep, wake) in [(0, 45), (10, 20), (10, 27), (3, 70)] {
            let run =
                held(&stream, 100).from(sleep, keep(Keep::None)).from(wake, keep(Keep::All)).run();
            let all = (0..sleep).chain(wake..stream.rows.len());
            assert_eq!(run.shown(), Vec::from_iter(all.map(|au| au as u64)), "{stream:?}");
            assert!(run.units.iter().all(|unit| !(sleep + 1..=wake).contains(&unit.pushed)));
            assert_exact(&stream, &run, "a wake");
            let directions = Vec::from_iter(
                run.switches().iter().map(|switch| (switch.au as usize, switch.direction)),
            );
            assert_eq!(
                directions,
                [(sleep, Direction::Down), (wake, Direction::Up)][usize::from(sleep == 0)..]
            );
        }
    }
}

#[test]
fn a_sleep_around_an_end_of_sequence_costs_no_other_picture() {
    // `next` is the first access unit after the end.
    for (name, next) in [("eos-cra.h265", 90), ("eob-cra.h265", 90), ("hrd-eos.h265", 30)] {
        let stream = without_table(&fault(name));
        let skipped = stream.skipped();
        for sleep in next - 2..=next + 1 {
            for wake in [sleep, sleep + 1, next + 3, next + 35] {
                let feed = held(&stream, 100).from(sleep, keep(Keep::None));
                let run = feed.from(wake, keep(Keep::All)).run();
                let what = format!("asleep for {sleep}..{wake}");
                let awake = (0..sleep).chain(wake..stream.rows.len()).map(|au| au as u64);
                let expected = Vec::from_iter(awake.filter(|au| !skipped.contains(au)));
                assert_eq!(run.shown(), expected, "{name}, {what}");
                assert_exact(&stream, &run, &what);
            }
        }
    }
}

#[test]
fn without_room_it_wakes_at_the_next_keyframe_and_asks_for_that() {
    let stream = stream("x265-camera-p-only");
    for size in [0, 10] {
        // Half a second before a keyframe, a request would bring it no sooner.
        for (wakes_at, asks) in [(42, true), (48, false)] {
            let run =
                held(&stream, size).from(0, keep(Keep::None)).from(wakes_at, keep(Keep::All)).run();
            assert_eq!(run.kept(), Vec::from_iter(60..stream.rows.len() as u64));
            assert_eq!(run.reports.contains(&Report::KeyframeWanted), asks);
            assert!(run.most_held <= size.into());
        }
    }
}

#[test]
fn each_snapshot_shows_the_next_picture() {
    for stream in
        ["x265-camera-p-only", "hm-4-layers-open-gop", "x265-default-open-gop"].map(stream)
    {
        for idle in [Keep::None, Keep::Keyframes] {
            let mut feed =
                held(&stream, 300).from(0, controls(|c| (c.keep, c.max_temporal_id) = (idle, 0)));
            // A later picture in decoding order may come earlier on screen, so these are far apart.
            feed.snapshots = vec![5, 21, 40, 53, 75];
            let run = feed.run();
            let mut expected = stream.indices(|row| row.is_irap() && idle == Keep::Keyframes);
            expected.extend(feed.snapshots.iter().map(|&au| au as u64));
            expected.sort();
            assert_eq!(run.shown(), expected, "{stream:?} {idle:?}");
            assert_exact(&stream, &run, "snapshots");
        }
    }
    // The second would be shown before the first, so the picture after it stands in.
    let pyramid = stream("hm-4-layers-open-gop");
    let mut close = held(&pyramid, 300).from(0, keep(Keep::None));
    close.snapshots = vec![9, 12];
    assert_eq!(close.run().shown(), [9, 17]);
    let stream = stream("x265-camera-p-only");
    let mut without = held(&stream, 0).from(0, keep(Keep::None));
    without.snapshots = vec![5];
    assert_eq!(without.run().kept(), [30]);
}

#[test]
fn a_loss_empties_the_backlog() {
    let stream = stream("x265-camera-p-only");
    let mut feed = held(&stream, 100).with(|c| (c.keep, c.drop_undecodable) = (Keep::None, true));
    feed.blocks.remove(10);
    feed.snapshots = vec![20];
    let run = feed.run();
    // The indices after the loss are lower by one.
    assert_eq!(run.kept(), [29]);
    feed.blocks.truncate(25);
    assert!(feed.run().most_held <= 13);
}

#[test]
fn the_limits_count_pictures_when_they_are_output() {
    let stream = stream("x265-camera-p-only");
    let limit = mean_rate(&stream) as u32 * 6 / 10;
    for wake in [33, 55] {
        let limited = |keep| controls(|c| (c.keep, c.max_bitrate) = (keep, limit));
        let run =
            held(&stream, 100).from(0, limited(Keep::None)).from(wake, limited(Keep::All)).run();
        assert_limit(&run.units, bits, limit.into(), SECOND);
        assert_eq!(run.shown()[0], if wake == 33 { 33 } else { 60 });
    }
    let run =
        at_rate(held(&stream, 100), 2, 0).with(|c| c.max_framerate = FrameRate::new(20, 1)).run();
    assert_limit(&run.units, |_| 1.0, 20.0, SECOND);
    assert_eq!(run.shown(), at_rate(held(&stream, 0), 2, 0).run().shown());
}

fn small_streams() -> Vec<Stream> {
    let others =
        ["long-term.h265", "smart-codec-long-term.h265"].map(|name| without_table(&fault(name)));
    let all = intact().into_iter().chain(raw_faults()).chain(others);
    all.filter(|stream| stream.rows.len() <= 300 && stream.name != "timing-underflow").collect()
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn the_promise_holds_under_any_changes(
        stream in prop::sample::select(small_streams()),
        changes in prop::collection::vec((0.0..1.0, prop_oneof![any_controls(), Just(keep(Keep::None)), Just(keep(Keep::None)), Just(keep(Keep::All))]), 1..7),
        snapshots in prop::collection::vec(0..150_usize, 0..6),
        size in prop_oneof![1..40_u32, Just(300)],
        (rate, tolerance) in (prop_oneof![Just(0), 1..12_u32], prop_oneof![Just(0), 0..SECOND]),
        lookahead in prop_oneof![Just(0), Just(0), 1..30_u32],
        timing_info in any_timing_info(),
    ) {
        let mut feed = at_rate(held(&stream, size), rate, tolerance).changing(changes);
        (feed.snapshots, feed.config.lookahead, feed.config.timing_info) = (snapshots, lookahead, timing_info);
        let run = feed.run();
        prop_assert!(run.most_held <= size.into());
        assert_exact(&stream, &run, "random changes");
    }
}

#[test]
fn a_gop_that_is_output_again_breaks_no_rule() {
    let stream = stream("x265-camera-p-only");
    let mut feed = held(&stream, 100).from(0, keep(Keep::None));
    feed.snapshots = vec![5, 12, 13];
    let run = feed.run();
    assert_eq!((run.units.len(), run.summary.violations), (6 + 13 + 14, 0));
}

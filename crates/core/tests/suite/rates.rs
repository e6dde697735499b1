// SPDX-License-Identifier: MPL-2.0

//! Limits on bit rate and frame rate.

use crate::removal::any_controls;
use hevcthin_core::*;
use hevcthin_testing::core::{Feed, Kept, Thinned, controls, frame_time};
use hevcthin_testing::streams::{Stream, intact, stream};
use hevcthin_testing::{SECOND, nals, seeded};
use proptest::prelude::*;

pub fn bits(unit: &Kept) -> f64 {
    unit.bytes.len() as f64 * 8.0
}

pub fn mean_rate(stream: &Stream) -> f64 {
    stream.bytes.len() as f64 * 8.0 * 30.0 / stream.rows.len() as f64
}

/// In every interval: at most limit × (its length + the window), and one access unit.
#[track_caller]
pub fn assert_limit(units: &[Kept], size: impl Fn(&Kept) -> f64, limit: f64, window: u64) {
    for first in 0..units.len() {
        let (mut sum, mut largest) = (0.0, 0.0_f64);
        for unit in &units[first..] {
            (sum, largest) = (sum + size(unit), largest.max(size(unit)));
            let allowed = limit * (unit.dts - units[first].dts + window + 10) as f64 / 1e9;
            assert!(sum - largest <= allowed, "{sum} from {} to {}", units[first].au, unit.au);
        }
    }
}

/// What a bucket would let through if it could cut the source anywhere. It starts empty.
fn budget(stream: &Stream, limit: f64) -> f64 {
    let (mut tokens, mut passed) = (0.0_f64, 0.0);
    for row in &stream.rows {
        tokens = (tokens + limit / 30.0).min(limit);
        let taken = tokens.min(row.bytes as f64 * 8.0);
        (tokens, passed) = (tokens - taken, passed + taken);
    }
    passed
}

#[test]
fn bit_rate_limits_hold_and_are_used() {
    for stream in
        intact().into_iter().filter(|stream| stream.indices(|row| row.is_irap()).len() > 1)
    {
        for (share, lookahead) in [(0.8, 0), (0.8, 32), (0.5, 0), (0.5, 32)] {
            let limit = (mean_rate(&stream) * share).floor();
            let run = Feed::of(&stream)
                .config(|c| c.lookahead = lookahead)
                .with(|c| c.max_bitrate = limit as u32)
                .run();
            assert_limit(&run.units, bits, limit, SECOND);
            run.assert_decodes(&stream, "a bit rate limit");
            let used = run.bytes.len() as f64 * 8.0 / budget(&stream, limit);
            // Here the chain alone is too dear, and keyframes are 8 s apart: keeping each GOP's
            // chain for as long as the limit lets it uses 75%.
            let least =
                if (&*stream.name, share) == ("x265-default-open-gop", 0.5) { 0.72 } else { 0.85 };
            assert!(used >= least, "{stream:?} at {share} with lookahead {lookahead} uses {used}");
        }
    }
}

#[test]
fn there_are_savings_for_each_keyframe() {
    for stream in intact() {
        let bit_rate =
            |share: f64| controls(|c| c.max_bitrate = (mean_rate(&stream) * share) as u32);
        let frame_rate = |rate| controls(|c| c.max_framerate = FrameRate::new(rate, 1));
        for limits in
            [0.8, 0.65, 0.5].map(bit_rate).into_iter().chain([20, 15, 10, 7, 5].map(frame_rate))
        {
            let kept = Feed::of(&stream).from(0, limits.clone()).run().kept();
            let keys = stream.indices(|row| row.is_irap());
            assert!(keys.iter().all(|key| kept.contains(key)), "{stream:?} {limits:?}");
        }
    }
}

#[test]
fn a_short_window_keeps_room_for_the_chain() {
    let stream = stream("x265-default-open-gop");
    for share in [0.9, 0.75] {
        let limit = (mean_rate(&stream) * share) as u32;
        let run =
            Feed::of(&stream).with(|c| (c.max_bitrate, c.rate_window) = (limit, SECOND / 4)).run();
        run.assert_decodes(&stream, "a short window");
        // One lost picture of the chain would freeze the output until the keyframe, for seconds.
        let longest = gaps(&run).into_iter().max().unwrap();
        assert!(longest < 500, "{longest} ms at {share}");
    }
}

#[test]
fn a_limit_above_the_source_removes_nothing() {
    for stream in intact().into_iter().filter(|stream| stream.rows.len() > 60) {
        let run = Feed::of(&stream)
            .keeping_timing()
            .with(|c| {
                (c.max_bitrate, c.max_framerate) =
                    (2 * mean_rate(&stream) as u32, FrameRate::new(30, 1))
            })
            .run();
        assert!(run.bytes == stream.bytes, "{stream:?} keeps {}", run.units.len());
    }
}

#[test]
fn a_source_within_the_limit_needs_no_window() {
    for stream in ["hm-5-layers-closed-gop", "hm-low-delay-3-layers"].map(stream) {
        for window in [0, SECOND / 100] {
            let limits = |c: &mut Controls| {
                (c.max_framerate, c.max_bitrate, c.rate_window) =
                    (FrameRate::new(30, 1), 9_000_000, window)
            };
            assert_eq!(Feed::of(&stream).with(limits).run().units.len(), stream.rows.len());
        }
    }
}

fn gaps(run: &Thinned) -> Vec<u64> {
    let mut times: Vec<u64> = run.units.iter().map(|unit| unit.pts).collect();
    times.sort();
    times.windows(2).map(|pair| (pair[1] - pair[0] + 500_000) / 1_000_000).collect()
}

#[test]
fn a_frame_rate_that_matches_a_level_gives_exactly_that_level() {
    for lookahead in [0, 16] {
        for (name, levels) in [
            ("hm-5-layers-closed-gop", 4),
            ("hm-4-layers-open-gop", 3),
            ("hm-low-delay-3-layers", 2),
        ] {
            let stream = stream(name);
            for halvings in 1..=levels {
                let feed = Feed::of(&stream).fps(60, 1).config(|c| c.lookahead = lookahead);
                let run = feed.with(|c| c.max_framerate = FrameRate::new(60, 1 << halvings)).run();
                assert_eq!(
                    run.kept(),
                    stream.indices(|row| row.temporal_id <= levels - halvings),
                    "{name} {halvings} {lookahead}"
                );
            }
        }
        for (rate, gap) in [(30, 67), (15, 133)] {
            let stream = stream("kvazaar-no-layers");
            let run = Feed::of(&stream)
                .config(|c| c.lookahead = lookahead)
                .with(|c| c.max_framerate = FrameRate::new(rate, 2))
                .run();
            assert!(
                gaps(&run).iter().all(|&found| found == gap),
                "{rate} {lookahead}: {:?}",
                gaps(&run)
            );
        }
    }
}

#[test]
fn a_p_chain_loses_gop_tails_and_then_whole_gops() {
    let stream = stream("x265-camera-p-only");
    let run = Feed::of(&stream).with(|c| c.max_framerate = FrameRate::new(5, 1)).run();
    assert!(
        (25..=31).contains(&run.units.len()) && run.kept().iter().all(|au| au % 30 < 11),
        "{:?}",
        run.kept()
    );

    let long: Vec<&[u8]> = stream.access_units().repeat(12);
    let lapse = Feed::aligned(long).with(|c| c.max_framerate = FrameRate::new(1, 10)).run();
    assert_eq!(lapse.units.len(), 6, "{:?}", lapse.kept());
    assert!(
        lapse.kept().iter().all(|au| au % 30 == 0)
            && gaps(&lapse).iter().all(|gap| (9000..=11_000).contains(gap))
    );
}

#[test]
fn filler_goes_first() {
    let stream = stream("timing-cbr-exact");
    let run = Feed::of(&stream).with(|c| c.max_bitrate = (mean_rate(&stream) * 0.9) as u32).run();
    assert_eq!(run.units.len(), 200);
    assert!(nals::count(&run.bytes, 38) < nals::count(&stream.bytes, 38));
}

#[test]
fn a_protected_base_layer_is_never_cut() {
    for stream in ["x265-intra-refresh", "hm-low-delay-3-layers"].map(stream) {
        let run = Feed::of(&stream)
            .with(|c| (c.max_bitrate, c.protect_base_layer) = (20_000, true))
            .run();
        assert!(
            stream.indices(|row| row.temporal_id == 0).iter().all(|au| run.kept().contains(au))
        );
        let warnings: Vec<_> =
            run.reports.iter().filter(|report| matches!(report, Report::Warning(_))).collect();
        assert_eq!(warnings, [&Report::Warning(Warning::LimitOutOfReach(Reason::MaxBitrate))]);
    }
}

#[test]
fn the_output_recovers_when_the_limit_rises() {
    let stream = stream("hm-low-delay-3-layers");
    let limit = |rate| controls(|c| c.max_bitrate = rate);
    let run = Feed::of(&stream).from(0, limit(110_000)).from(70, limit(1_000_000)).run();
    assert!(run.kept().iter().filter(|&&au| au < 70).count() < 60);
    assert!((76..120).all(|au| run.kept().contains(&au)), "{:?}", run.kept());
}

#[test]
fn odd_timestamps_neither_stall_nor_release_a_burst() {
    let stream = stream("x265-camera-p-only");
    let long: Vec<&[u8]> = stream.access_units().repeat(4);
    type Clock = fn(u64) -> Option<u64>;
    let clocks: [(&str, Clock); 5] = [
        ("jitter", |au| Some(frame_time(au) + au * 7919 % 60 * 1_000_000)),
        ("a jump ahead", |au| Some(frame_time(au) + au / 200 * 3600 * SECOND)),
        ("a jump back", |au| Some(frame_time(au % 200))),
        ("missing", |au| (au % 7 == 0).then(|| frame_time(au))),
        ("stuck", |_| Some(SECOND)),
    ];
    for (name, clock) in clocks {
        let mut run =
            Feed::aligned(long.clone()).stamped(clock).with(|c| c.max_bitrate = 80_000).run();
        run.units.iter_mut().for_each(|unit| unit.dts = frame_time(unit.au));
        assert_limit(&run.units, bits, 80_000.0, SECOND * 11 / 10);
        assert!(run.bytes.len() * 8 > 80_000 * 18, "{name}");
    }
}

#[test]
fn a_pause_of_the_source_does_not_change_what_a_frame_rate_keeps() {
    let stream = stream("hm-low-delay-3-layers");
    let long: Vec<&[u8]> = stream.access_units().repeat(3);
    for rate in [5, 8, 10, 15, 20] {
        let thinned = |units: &[&[u8]], pause_at: u64| {
            Feed::aligned(units.iter().copied())
                .stamped(|au| Some(frame_time(au) + u64::from(au >= pause_at) * 60 * SECOND))
                .with(|c| c.max_framerate = FrameRate::new(rate, 1))
                .run()
        };
        thinned(&stream.access_units(), 41).assert_decodes(&stream, "a pause");
        let kept = |pause_at| thinned(&long, pause_at).kept();
        let steady = kept(u64::MAX);
        for pause_at in (40..44).chain(140..144) {
            assert_eq!(kept(pause_at), steady, "{rate} fps, with a pause before {pause_at}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn limits_are_hard_whatever_else_is_set(
        stream in prop::sample::select(intact().into_iter().filter(|stream| stream.rows.len() <= 200).collect::<Vec<_>>()),
        mut controls in any_controls(),
        lookahead in 0..10_u32,
        edits in any::<bool>(),
    ) {
        controls.protect_base_layer = false;
        let feed = Feed::of(&stream).from(0, controls.clone()).config(|c| {
            c.lookahead = lookahead;
            if edits {
                (c.timing_info, c.delimiter_poc) = (TimingInfo::Rewrite, DelimiterPoc::Insert);
            }
        });
        let units = feed.run().units;
        if controls.max_bitrate > 0 {
            assert_limit(&units, bits, controls.max_bitrate.into(), controls.rate_window);
        }
        if let Some(rate) = controls.max_framerate {
            assert_limit(&units, |_| 1.0, rate.parts().0.into(), controls.rate_window);
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! What an operator is told: freezes, the causes of removals, switches, and options without effect.

use crate::removal::any_controls;
use hevcthin_core::*;
use hevcthin_testing::clips::{B_FRAMES, P_ONLY, encoded};
use hevcthin_testing::core::{Feed, Thinned, controls, dropping, frame_time};
use hevcthin_testing::showing::at_rate;
use hevcthin_testing::streams::{intact, stream};
use hevcthin_testing::{SECOND, nals, seeded};
use proptest::prelude::*;

fn removed(run: &Thinned) -> Vec<(Reason, u64)> {
    let counts = Reason::ALL.iter().map(|&reason| (reason, run.summary.removed(reason)));
    counts.filter(|&(_, count)| count > 0).collect()
}

#[test]
fn dependents_count_for_the_option_that_removed_what_they_need() {
    let stream = stream("hm-low-delay-3-layers");
    let mut both = dropping(8);
    both.max_temporal_id = 1;
    let lost = stream
        .with_dependents([8])
        .into_iter()
        .filter(|&au| stream.rows[au as usize].temporal_id <= 1);
    let expected = [(Reason::MaxTemporalId, 60), (Reason::DropAus, lost.count() as u64)];
    for inspect in [Inspect::SliceHeaders, Inspect::NalHeaders] {
        assert_eq!(
            removed(&Feed::of(&stream).config(|c| c.inspect = inspect).from(0, both.clone()).run()),
            expected
        );
    }
}

#[test]
fn a_freeze_counts_while_it_lasts() {
    let stream = stream("x265-camera-p-only");
    let (mut thinner, mut run) = (Thinner::new(&Config::default()), Thinned::default());
    thinner.set_controls(dropping("10-"));
    for (au, (bytes, info)) in
        (0..).zip(Feed::of(&stream).stamped(|au| Some(frame_time(au))).blocks)
    {
        thinner.push(bytes, info);
        run.collect(&mut thinner).unwrap();
        if au > 10 {
            assert_eq!(thinner.summary().longest_freeze, frame_time(au) - frame_time(9));
        }
    }
}

#[test]
fn a_switch_says_which_way_it_goes() {
    let stream = stream("hm-low-delay-3-layers");
    let up_to = |id| controls(|c| c.max_temporal_id = id);
    let run = Feed::of(&stream).from(20, up_to(0)).from(60, up_to(1)).run();
    let switches = run.switches().into_iter().map(|switch| (switch.temporal_id, switch.direction));
    assert_eq!(Vec::from_iter(switches), [(0, Direction::Down), (1, Direction::Up)]);
}

#[test]
fn an_option_that_can_remove_nothing_is_named_once() {
    type Setup = fn(&mut Config, &mut Controls);
    let setups: [(&str, Setup); 3] = [
        ("max-temporal-id", |_, controls| controls.max_temporal_id = 0),
        ("keep=referenced", |_, controls| controls.keep = Keep::Referenced),
        ("max-layer-id", |config, _| config.max_layer_id = 0),
    ];
    for (name, setup) in setups {
        let warnings = |stream_name: &str| {
            let (stream, mut controls) = (stream(stream_name), Controls::default());
            let mut feed = Feed::of(&stream);
            setup(&mut feed.config, &mut controls);
            feed.from(0, controls).run().warnings()
        };
        assert!(
            matches!(warnings("x265-camera-p-only")[..], [Warning::NoEffect { option, .. }] if option == name)
        );
        assert_eq!(warnings("x265-2-layers").is_empty(), name != "max-layer-id");
    }
}

#[test]
fn with_a_lookahead_every_change_holds_from_the_next_picture_that_is_output() {
    let stream = stream("x265-camera-p-only");
    let shown_after = |change: Controls| {
        let run = at_rate(Feed::of(&stream).from(50, change), 30, 20);
        Vec::from_iter(
            run.units.iter().filter(|unit| unit.is_shown).map(|unit| unit.au).skip(28).take(4),
        )
    };
    // Picture 29 has been output by then.
    assert_eq!(shown_after(controls(|c| c.keep = Keep::Keyframes)), [28, 29, 30, 60]);
    assert_eq!(
        shown_after(controls(|c| c.output_framerate = FrameRate::new(10, 1))),
        [28, 29, 32, 35]
    );
}

fn advised_windows(run: &Thinned) -> Vec<(Reason, u64)> {
    let advice = |warning| match warning {
        Warning::LimitUnderused { limit, rate_window } => Some((limit, rate_window)),
        _ => None,
    };
    run.warnings().into_iter().filter_map(advice).collect()
}

#[test]
fn a_limit_that_is_mostly_unused_is_named_once_with_a_window_that_uses_it() {
    for structure in [P_ONLY, B_FRAMES] {
        let options = format!("{structure}:keyint=300:open-gop=0:aud=1");
        let gop = std::fs::read(&encoded("128x64", 30, 300, &options, "h265").0).unwrap();
        let bit_rate = gop.len() as f64 * 8.0 / 10.0 / 5.0;
        for gops in [1, 4] {
            let units = nals::access_units(&gop).repeat(gops);
            let seconds = 10.0 * gops as f64;
            for limit in [Reason::MaxBitrate, Reason::MaxFramerate] {
                let thinned = |window| {
                    let run = Feed::aligned(units.iter().copied())
                        .with(|c| {
                            c.rate_window = window;
                            if limit == Reason::MaxBitrate {
                                c.max_bitrate = bit_rate as u32;
                            } else {
                                c.max_framerate = FrameRate::new(3, 1);
                            }
                        })
                        .run();
                    let used = if limit == Reason::MaxBitrate {
                        run.bytes.len() as f64 * 8.0 / bit_rate / seconds
                    } else {
                        run.units.len() as f64 / 3.0 / seconds
                    };
                    (used, advised_windows(&run))
                };
                let what = format!("{structure}, {gops} GOPs, {limit:?}");
                let (used, advice) = thinned(SECOND);
                assert!(
                    used < 0.5 && advice == [(limit, 10 * SECOND)],
                    "{what}: {used} {advice:?}"
                );
                let (used, advice) = thinned(10 * SECOND);
                assert!(used > 0.85 && advice.is_empty(), "{what}: {used} {advice:?}");
            }
        }
    }
}

#[test]
fn a_limit_that_is_well_used_or_removes_nothing_gets_no_advice() {
    type Limit = fn(&mut Controls);
    let cases: [(&str, Limit); 5] = [
        ("x265-default-open-gop", |c| c.max_bitrate = 100_000_000),
        ("x265-default-open-gop", |c| c.max_framerate = FrameRate::new(15, 1)),
        ("x265-camera-p-only", |c| c.max_framerate = FrameRate::new(5, 1)),
        ("x265-camera-p-only", |c| c.max_bitrate = 80_000),
        ("x265-default-open-gop", |c| {
            c.max_bitrate = 100_000_000;
            c.keep = Keep::Keyframes;
        }),
    ];
    for (name, limit) in cases {
        assert_eq!(advised_windows(&Feed::of(&stream(name)).with(limit).run()), [], "{name}");
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn the_summary_accounts_for_every_removal_and_the_longest_freeze(
        stream in prop::sample::select(intact()),
        controls in any_controls(),
        rate in prop_oneof![Just(0), 1..30_u32],
        fill in prop::sample::select(&[Fill::None, Fill::Repeat][..]),
    ) {
        let run = Feed::of(&stream).from(0, controls).config(|c| (c.output_framerate, c.fill) = (FrameRate::new(rate, 1), fill)).run();
        let total: u64 = removed(&run).iter().map(|(_, count)| count).sum();
        // Among repeats, every hidden picture is output for the second time.
        let sent_again = if fill == Fill::Repeat { run.summary.aus_hidden } else { 0 };
        prop_assert_eq!(total, run.summary.aus_in + sent_again - run.summary.aus_out);

        let all = Vec::from_iter(Feed::of(&stream).run().units.iter().map(|unit| unit.pts));
        let new = run.units.iter().filter(|unit| unit.is_shown && !unit.is_repeat).map(|unit| unit.pts);
        let mut times = Vec::from_iter(new.chain([all[0], *all.iter().max().unwrap()]));
        times.sort();
        let longest = times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
        prop_assert!(run.summary.longest_freeze.abs_diff(longest) < 5, "{} for {longest}", run.summary.longest_freeze);
    }
}

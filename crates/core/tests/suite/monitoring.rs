// SPDX-License-Identifier: MPL-2.0

//! What an operator is told: freezes, the causes of removals, switches, and options without effect.

use crate::removal::any_controls;
use hevcthin_core::*;
use hevcthin_testing::core::{Feed, Thinned, controls, dropping, frame_time};
use hevcthin_testing::seeded;
use hevcthin_testing::showing::at_rate;
use hevcthin_testing::streams::{intact, stream};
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

// SPDX-License-Identifier: MPL-2.0

//! Where shown pictures are far apart, the SPS announces no reordering.

use crate::holes::streams_without_ends;
use hevcthin_core::*;
use hevcthin_testing::core::{Feed, Thinned, controls, frame_time};
use hevcthin_testing::ffmpeg::Trace;
use hevcthin_testing::screen::{assert_screen, new_pictures, places};
use hevcthin_testing::streams::stream;
use hevcthin_testing::{TempPath, seeded};
use proptest::prelude::*;

const B_FRAMES: [&str; 4] =
    ["x265-2-layers", "hm-4-layers-open-gop", "hm-5-layers-closed-gop", "kvazaar-no-layers"];

/// Whether each SPS announces reordering, without repetitions.
fn reorders(run: &Thinned) -> Vec<bool> {
    let trace = Trace::of(&TempPath::holding(&run.bytes).0);
    let mut announced = Vec::new();
    for (name, value) in trace.fields() {
        if name == "sps_video_parameter_set_id" {
            announced.push(false);
        } else if name.starts_with("sps_max_num_reorder_pics") && value > 0 {
            *announced.last_mut().unwrap() = true;
        }
    }
    announced.dedup();
    announced
}

fn at_rate(feed: Feed, rate: u32) -> Feed {
    feed.config(|c| c.output_framerate = FrameRate::new(rate, 1))
}

#[test]
fn a_decoder_gets_the_same_pictures_at_a_low_rate_and_holds_none_back() {
    for stream in B_FRAMES.map(stream) {
        let listed = Feed::of(&stream).config(|c| c.output_pictures = "0,21,59".parse().unwrap());
        for feed in [at_rate(Feed::of(&stream), 1), listed] {
            let plain = feed.run();
            let run = feed.watched().run();
            assert_eq!((reorders(&plain), reorders(&run)), (vec![true], vec![false]), "{stream:?}");
            assert_eq!(run.shown(), plain.shown(), "{stream:?}");
            assert_screen(&stream, 0, &run, "watched");
        }
    }
}

#[test]
fn the_sps_stays_for_a_recording_and_for_pictures_that_may_be_reordered() {
    let stream = stream("x265-2-layers");
    assert_eq!(reorders(&at_rate(Feed::of(&stream), 1).recorded().run()), [true]);
    assert_eq!(reorders(&at_rate(Feed::of(&stream), 10).watched().run()), [true]);
}

#[test]
fn a_higher_rate_takes_effect_at_once_and_a_lower_one_at_a_keyframe() {
    for stream in B_FRAMES.map(stream) {
        let rate = |rate| controls(|c| c.output_framerate = FrameRate::new(rate, 1));
        let raised = at_rate(Feed::of(&stream), 1).from(41, rate(30)).watched().run();
        let places = places(&stream);
        let latest = (0..41).map(|au| places[&au]).max().unwrap();
        let shown = new_pictures(&raised);
        assert!(places.iter().all(|(au, &place)| place <= latest || shown.contains(au)));
        assert_eq!(reorders(&raised), [false, true], "{stream:?}");
        assert_screen(&stream, 0, &raised, "raised");

        let lowered = at_rate(Feed::of(&stream), 30).from(9, rate(1)).watched().run();
        assert_eq!(reorders(&lowered), [true, false], "{stream:?}");
        assert_screen(&stream, 0, &lowered, "lowered");
    }
}

#[test]
fn a_run_of_listed_pictures_takes_the_announcement_back_while_it_lasts() {
    for stream in B_FRAMES.map(stream) {
        let feed = Feed::of(&stream).config(|c| c.output_pictures = "0,41-49,80".parse().unwrap());
        let plain = feed.run();
        let run = feed.watched().run();
        let expected = (vec![false, true, false], plain.shown());
        assert_eq!((reorders(&run), run.shown()), expected, "{stream:?}");
        assert_screen(&stream, 0, &run, "a run");
    }
}

#[test]
fn slow_stretches_of_a_variable_rate_lose_no_picture() {
    let stream = stream("x265-2-layers");
    let places = places(&stream);
    // From the 40th picture on, the source has 2 fps, though it is said to have 30.
    let time = |place: usize| frame_time((place + 14 * place.saturating_sub(40)) as u64);
    let mut feed = at_rate(Feed::of(&stream), 1);
    for (au, (_, info)) in feed.blocks.iter_mut().enumerate() {
        info.dts = Some(time(au));
        info.pts = Some(time(places[&(au as u64)] + 2));
    }
    let plain = feed.run();
    let run = feed.watched().run();
    assert_eq!((reorders(&run), run.shown()), (vec![false, true], plain.shown()));
    assert_screen(&stream, 0, &run, "a variable rate");
}

#[test]
fn fixed_controls_let_the_parameter_sets_describe_what_is_left() {
    let rates = |run: &Thinned| {
        let trace = Trace::of(&TempPath::holding(&run.bytes).0);
        let rate = |at: usize| {
            trace.values("vui_time_scale")[at] / trace.values("vui_num_units_in_tick")[at]
        };
        let mut rates = Vec::from_iter((0..trace.values("vui_time_scale").len()).map(rate));
        rates.dedup();
        rates
    };
    let stream = stream("x265-2-layers");
    let keyframes = || Feed::of(&stream).with(|c| c.keep = Keep::Keyframes);
    assert_eq!(reorders(&keyframes().watched().run()), [true]);
    for (mut feed, does_reorder, rate) in [
        (keyframes(), false, 30),
        (at_rate(Feed::of(&stream), 3), false, 3),
        (at_rate(Feed::of(&stream), 10), true, 10),
        (Feed::of(&stream).with(|c| c.max_framerate = FrameRate::new(3, 1)), true, 30),
    ] {
        let plain = feed.run();
        feed.is_fixed = true;
        let run = feed.run();
        assert_eq!((reorders(&run), rates(&run)), (vec![does_reorder], vec![rate]));
        assert_eq!(run.shown(), plain.shown());
        assert_screen(&stream, 0, &run, "fixed");
    }
}

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn any_listed_pictures_are_all_shown_to_a_viewer(
        stream in prop::sample::select(B_FRAMES.map(stream).to_vec()),
        runs in prop::collection::vec((0..90_u64, 0..5_u64), 1..5),
        lookahead in prop_oneof![Just(0), 1..40_u32],
        backlog in prop_oneof![Just(0), Just(100)],
    ) {
        let list = Vec::from_iter(runs.iter().map(|(first, more)| format!("{first}-{}", first + more))).join(",");
        let feed = Feed::of(&stream).config(|config| {
            config.output_pictures = list.parse().unwrap();
            config.lookahead = lookahead;
            config.backlog = backlog;
        });
        let plain = feed.run();
        let run = feed.watched().run();
        prop_assert_eq!(run.shown(), plain.shown());
        assert_screen(&stream, 0, &run, &list);
    }

    #[test]
    fn the_promise_holds_under_any_changes_of_the_rate(
        stream in prop::sample::select(streams_without_ends()),
        rates in prop::collection::vec((0.0..1.0, prop::sample::select(vec![1, 2, 9, 30])), 1..6),
        (lookahead, backlog) in prop::sample::select(vec![(0, 0), (0, 0), (40, 0), (0, 300)]),
        sender: bool,
    ) {
        let to_controls = |&(at, rate)| (at, controls(|c| c.output_framerate = FrameRate::new(rate, 1)));
        let mut feed = at_rate(Feed::of(&stream), 1).watched();
        feed.config.lookahead = lookahead;
        feed.config.backlog = backlog;
        feed.consumers.sender = sender;
        let run = feed.changing(rates.iter().map(to_controls).collect()).run();
        assert_screen(&stream, 0, &run, "live rates");
    }
}

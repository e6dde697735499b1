// SPDX-License-Identifier: MPL-2.0

//! Where shown pictures are far apart, the SPS announces no reordering.

use crate::holes::streams_without_ends;
use hevcthin_core::*;
use hevcthin_testing::core::{Feed, Thinned, controls};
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

proptest! {
    #![proptest_config(seeded(20))]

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

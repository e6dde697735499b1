// SPDX-License-Identifier: MPL-2.0

//! A GOP is sent again, hidden, where repeats or a rate limit have left a decoder without it.

use crate::rates::{assert_limit, bits, mean_rate};
use hevcthin_core::*;
use hevcthin_testing::SECOND;
use hevcthin_testing::core::{Feed, controls};
use hevcthin_testing::screen::{assert_screen, new_pictures, places};
use hevcthin_testing::streams::stream;

#[test]
fn waking_among_repeats_shows_the_very_next_picture() {
    let stream = stream("x265-camera-p-only");
    for fill in [Fill::Repeat, Fill::Auto] {
        for idle in [Keep::Keyframes, Keep::None] {
            let feed = Feed::of(&stream).config(|c| (c.fill, c.backlog) = (fill, 300));
            let run = feed.with(|c| c.keep = idle).from(50, Controls::default()).recorded().run();
            let keyframes = if idle == Keep::None { vec![] } else { vec![0, 30] };
            assert_eq!(new_pictures(&run), Vec::from_iter(keyframes.into_iter().chain(50..150)));
            if fill == Fill::Repeat && idle == Keep::Keyframes {
                assert_eq!(run.shown(), Vec::from_iter(0..150));
            }
            assert!(run.units.is_sorted_by(|first, second| first.dts < second.dts));
            assert_eq!(run.warnings(), []);
            assert_screen(&stream, 0, &run, &format!("{fill:?}, {idle:?}"));
        }
    }
}

#[test]
fn waking_among_repeats_of_b_frames_goes_on_with_the_next_picture_that_is_later_than_all() {
    for stream in ["x265-2-layers", "hm-4-layers-open-gop", "kvazaar-no-layers"].map(stream) {
        let places = places(&stream);
        let latest = (0..45).map(|au| places[&au]).max().unwrap();
        let feed = Feed::of(&stream).config(|c| (c.fill, c.backlog) = (Fill::Repeat, 300));
        let run = feed.with(|c| c.keep = Keep::Keyframes).from(45, Controls::default()).run();
        assert_eq!(run.shown().len(), places.len(), "{stream:?}");
        let shown = new_pictures(&run);
        assert!(places.iter().all(|(au, &place)| place <= latest || shown.contains(au)));
        assert_screen(&stream, 0, &run, "woken");
    }
}

#[test]
fn an_even_rate_with_repeats_has_the_sources_rate_and_a_new_picture_at_each_point() {
    for name in
        ["x265-camera-p-only", "hm-low-delay-3-layers", "x265-2-layers", "kvazaar-no-layers"]
    {
        let stream = stream(name);
        for rate in [1, 3, 30] {
            let mut feed =
                Feed::of(&stream).config(|c| c.output_framerate = FrameRate::new(rate, 1));
            let chosen = new_pictures(&feed.run());
            feed.config.fill = Fill::Repeat;
            let run = feed.run();
            assert_eq!(run.shown().len(), stream.rows.len(), "{name} at {rate}");
            if run.units.iter().all(|unit| unit.pts == unit.dts) {
                assert_eq!(new_pictures(&run), chosen, "{name} at {rate}");
            }
            // Among B frames, a point takes the picture that ends their run.
            assert_eq!(new_pictures(&run).len(), chosen.len(), "{name} at {rate}");
            assert_eq!(run.warnings(), []);
            assert_screen(&stream, 0, &run, &format!("at {rate}"));
        }
    }
}

#[test]
fn listed_pictures_are_all_shown_among_repeats() {
    for stream in ["x265-camera-p-only", "x265-2-layers", "hm-4-layers-open-gop"].map(stream) {
        let mut feed =
            Feed::of(&stream).config(|c| c.output_pictures = "0,13,14,43,70".parse().unwrap());
        let listed = new_pictures(&feed.run());
        feed.config.fill = Fill::Repeat;
        let run = feed.run();
        assert_eq!(new_pictures(&run), listed, "{stream:?}");
        assert!(run.shown().len() > 55, "{stream:?}");
        assert_screen(&stream, 0, &run, "listed");
    }
}

#[test]
fn lifting_or_raising_a_limit_ends_a_freeze_as_soon_as_the_catch_up_fits() {
    let stream = stream("x265-intra-refresh");
    let low = (mean_rate(&stream) * 0.2) as u32;
    let high = (mean_rate(&stream) * 6.0) as u32;
    let run = |later: u32| {
        let feed = Feed::of(&stream).config(|c| c.backlog = 300).with(|c| c.max_bitrate = low);
        let run = feed.from(60, controls(|c| c.max_bitrate = later)).run();
        assert_screen(&stream, 0, &run, &format!("then {later}"));
        run
    };
    let resumed = |run: &hevcthin_testing::core::Thinned| {
        Vec::from_iter(new_pictures(run).into_iter().filter(|&au| au >= 50))
    };
    let count = stream.rows.len() as u64;
    assert!(resumed(&run(low)).is_empty());
    assert_eq!(resumed(&run(0)), Vec::from_iter(60..count));

    // The savings grow by five pictures in the time of one, and have to cover all since the start.
    let raised = run(high);
    let first = resumed(&raised)[0];
    assert!((65..80).contains(&first), "{first}");
    assert_eq!(resumed(&raised), Vec::from_iter(first..count));
    assert_limit(&raised.units, bits, high.into(), SECOND);
}

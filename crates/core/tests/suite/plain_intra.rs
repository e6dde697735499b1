// SPDX-License-Identifier: MPL-2.0

//! An I picture that is no keyframe needs nothing before it.

use crate::rates::mean_rate;
use crate::removal::any_controls;
use hevcthin_core::*;
use hevcthin_testing::core::{Feed, Thinned, controls, dropping};
use hevcthin_testing::screen::{assert_screen, new_pictures};
use hevcthin_testing::streams::{Stream, fault, without_table};
use hevcthin_testing::{TempPath, clips, seeded};
use proptest::prelude::*;
use std::sync::LazyLock;

const I_PICTURES: [u64; 6] = [0, 30, 60, 90, 120, 150];

/// The P picture behind an I picture names the one before in each, and uses it only in the last two.
static FILES: LazyLock<[TempPath; 3]> = LazyLock::new(|| {
    let input = format!("-i {}", fault("plain-intra.mp4").display());
    // Within `min-keyint`, x265 makes a plain I picture of a keyframe that is forced.
    let encoded = |options: &str| {
        let options = format!(
            "-frames:v 180 -force_key_frames expr:eq(mod(n,30),0) -c:v libx265 -x265-params \
             keyint=999:min-keyint=999:open-gop=0:info=0:log-level=error:{options}"
        );
        clips::make("-f lavfi -i testsrc2=size=128x64:rate=30", &options, "h265")
    };
    [clips::make(&input, "-c copy", "h265"), encoded("bframes=0:ref=3"), encoded("bframes=3")]
});

fn reaching() -> Stream {
    without_table(&FILES[1].0)
}

fn closed() -> Stream {
    without_table(&FILES[0].0)
}

fn at_rate(stream: &Stream, rate: (u32, u32), lookahead: u32, backlog: u32) -> Feed<'_> {
    Feed::of(stream).config(|c| {
        c.output_framerate = FrameRate::new(rate.0, rate.1);
        c.lookahead = lookahead;
        c.backlog = backlog;
    })
}

#[track_caller]
fn judged(stream: &Stream, feed: Feed) -> Thinned {
    let run = feed.run();
    assert_screen(stream, 0, &run, "plain I pictures");
    run
}

#[test]
fn a_grid_that_falls_on_them_costs_nothing_else() {
    for stream in [reaching(), closed()] {
        for (lookahead, backlog) in [(300, 0), (0, 300)] {
            let run = judged(&stream, at_rate(&stream, (1, 1), lookahead, backlog));
            assert_eq!(run.kept(), I_PICTURES, "{lookahead}, {backlog}");
        }
    }
}

#[test]
fn a_tolerance_finds_them() {
    let stream = closed();
    let mut feed = at_rate(&stream, (5, 6), 0, 300);
    feed.config.output_tolerance = 600_000_000;
    assert!(judged(&stream, feed).kept().iter().all(|au| I_PICTURES.contains(au)));
}

#[test]
fn a_later_picture_that_reaches_past_them_is_still_shown() {
    let stream = reaching();
    for backlog in [300, 70, 20] {
        let rate = controls(|c| c.output_framerate = FrameRate::new(3, 1));
        let run = judged(&stream, at_rate(&stream, (1, 1), 0, backlog).from(125, rate));
        assert_eq!(run.shown(), [0, 30, 60, 90, 120, 130, 140, 150, 160, 170], "{backlog}");
    }
}

#[test]
fn a_short_backlog_serves_a_long_gop() {
    let stream = closed();
    let feed = Feed::of(&stream).config(|c| c.backlog = 40).with(|c| c.keep = Keep::None);
    let run = judged(&stream, feed.from(100, Controls::default()));
    assert_eq!((run.kept(), run.shown()), ((90..180).collect(), (100..180).collect()));
}

#[test]
fn a_freeze_ends_at_the_next() {
    let stream = closed();
    for fill in [Fill::None, Fill::Auto, Fill::Repeat] {
        let feed = Feed::of(&stream).config(|c| c.fill = fill).from(0, dropping(10)).recorded();
        assert_eq!(new_pictures(&judged(&stream, feed)), Vec::from_iter((0..10).chain(30..180)));
    }
    let limit = mean_rate(&stream) * 0.6;
    let run = judged(&stream, Feed::of(&stream).with(|c| c.max_bitrate = limit as u32));
    assert!(I_PICTURES.iter().all(|au| run.shown().contains(au)), "{:?}", run.shown());
    assert!(run.bytes.len() > stream.bytes.len() * 4 / 10);
}

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn the_promise_holds_under_any_live_changes(
        file in 0..3_usize,
        changes in prop::collection::vec((0.0..1.0, any_controls()), 1..8),
        (lookahead, backlog) in prop::sample::select(vec![(0, 0), (50, 0), (0, 40), (0, 300)]),
        rate in prop::sample::select(vec![0, 0, 1, 7]),
        fill in prop::sample::select(vec![Fill::None, Fill::Auto, Fill::Repeat]),
    ) {
        let stream = without_table(&FILES[file].0);
        let mut feed = at_rate(&stream, (rate, 1), lookahead, backlog).recorded();
        feed.config.fill = fill;
        judged(&stream, feed.changing(changes));
    }
}

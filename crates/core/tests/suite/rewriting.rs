// SPDX-License-Identifier: MPL-2.0

//! `timing-info=auto`, `strip` and `rewrite`.

use crate::removal::any_controls;
use crate::timing_rules::{nested_stream, sequence, steady};
use hevcthin_core::*;
use hevcthin_testing::clips::{SMALL, encoded};
use hevcthin_testing::core::{Feed, Thinned, check, controls};
use hevcthin_testing::rewriting::{CONFORMING, assert_conforms};
use hevcthin_testing::streams::{Stream, bundled, raw_faults, stream, without_table};
use hevcthin_testing::synthetic::{Hrd, Picture, Sequence, timed};
use hevcthin_testing::{TempPath, nals, seeded};
use proptest::prelude::*;

/// Removal and output times stay, but for the start of the clock when the first picture goes.
#[track_caller]
fn assert_same_times(source: &[u8], run: &Thinned) {
    let (before, again) = (check(source).hrd_states(), check(&run.bytes));
    assert_eq!(
        (again.summary.verdict(Check::OutputTiming), again.violations()),
        (Verdict::Pass, vec![])
    );
    let after = again.hrd_states();
    assert_eq!(after.len(), run.units.len());
    let shift = before[run.units[0].au as usize].removal as i64 - after[0].removal as i64;
    assert!(shift == 0 || run.units[0].au > 0);
    for (state, unit) in after.iter().zip(&run.units) {
        let old = before[unit.au as usize];
        assert_eq!(state.output.is_some(), unit.is_shown);
        let outputs = old.output.zip(state.output);
        for (old, new) in outputs.into_iter().chain([(old.removal, state.removal)]) {
            assert!((old as i64 - new as i64 - shift).abs() <= 2, "{state:?}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn kept_pictures_keep_their_times_under_any_live_changes(
        stream in prop::sample::select(CONFORMING.map(stream).to_vec()),
        changes in prop::collection::vec((0..150_usize, any_controls()), 1..6),
    ) {
        let feed = Feed::of(&stream).config(|c| c.timing_info = TimingInfo::Rewrite);
        let run = changes.into_iter().fold(feed, |feed, (au, controls)| feed.from(au, controls)).run();
        prop_assume!(!run.units.is_empty());
        assert_same_times(&stream.bytes, &run);
    }
}

#[test]
fn by_default_the_output_is_the_input_until_something_thins_and_then_conforms() {
    for stream in CONFORMING.map(stream) {
        let feed = || Feed::of(&stream);
        assert!(feed().recorded().run().bytes == stream.bytes, "{stream:?}");
        for thinned in [
            feed().with(|c| c.keep = Keep::Keyframes),
            feed().with(|c| c.keep = Keep::Keyframes).recorded(),
            feed().with(|c| c.max_bitrate = 60_000).recorded(),
            feed().config(|c| c.fill = Fill::Repeat).with(|c| c.drop_aus = "7".parse().unwrap()),
            feed().config(|c| c.output_framerate = FrameRate::new(1, 1)).watched(),
        ] {
            assert_same_times(&stream.bytes, &thinned.run());
        }
    }
}

#[test]
fn thinning_that_starts_while_playing_is_timed_anew_from_the_next_sequence() {
    let options = "hrd=1:vbv-maxrate=200:vbv-bufsize=200:keyint=20:min-keyint=20:open-gop=0";
    let stream = without_table(&encoded(SMALL, 30, 100, options, "h265").0);
    let run = Feed::of(&stream).from(30, controls(|c| c.keep = Keep::Referenced)).run();
    assert!(run.bytes.starts_with(&stream.access_units()[..30].concat()));
    assert!(run.units.len() < 90);
    let later = run.units.iter().filter(|unit| unit.au >= 40);
    let tail = check(&Vec::from_iter(later.flat_map(|unit| unit.bytes.clone())));
    assert_eq!(
        (tail.summary.verdict(Check::OutputTiming), tail.violations()),
        (Verdict::Pass, vec![])
    );
    // A decoder that has had the start goes on with the same clock.
    let removals =
        |bytes: &[u8]| Vec::from_iter(check(bytes).hrd_states().iter().map(|state| state.removal));
    let before = removals(&stream.bytes);
    assert_eq!(
        removals(&run.bytes),
        Vec::from_iter(run.kept().iter().map(|&au| before[au as usize]))
    );
}

#[test]
fn nested_timing_is_promoted() {
    let input = nested_stream(18_000);
    let run = Feed::raw(&input, 4096)
        .config(|c| c.timing_info = TimingInfo::Rewrite)
        .with(|c| c.max_temporal_id = 0)
        .run();
    let again = check(&run.bytes);
    assert_eq!(
        again.hrd_states().iter().map(|state| state.removal / 1_000_000).collect::<Vec<_>>(),
        [200, 400, 600, 800, 1000, 1200]
    );
    assert_eq!((again.summary.violations, nals::count(&run.bytes, 39)), (0, 6));
}

fn rewriting(feed: Feed) -> Feed {
    feed.config(|c| c.timing_info = TimingInfo::Rewrite)
}

#[test]
fn each_sub_layer_gets_a_schedule_that_its_level_allows() {
    // Level 2 ends at 1.65 Mbit/s and 1.65 Mbit.
    let hrd =
        Hrd { schedules: vec![(6_400_000, 6_400_000, false)], time_scale: 30, ..Hrd::default() };
    let mut pictures = timed(Picture::chain(12), 45_000);
    for picture in &mut pictures[1..] {
        (picture.temporal_id, picture.refs) = (picture.poc as u8 % 2, vec![(picture.poc - 1) & !1]);
    }
    for hrd in [Some(hrd), None] {
        let hrd_bitrate = if hrd.is_some() { 0 } else { 6_400_000 };
        let input = Sequence { levels: vec![60, 93], hrd, ..Sequence::default() }.stream(&pictures);
        let limited = |bytes, limit| {
            let mut feed = rewriting(Feed::raw(bytes, 4096).fps(30, 1));
            feed.config.hrd_bitrate = hrd_bitrate;
            feed.with(|c| c.max_temporal_id = limit).run()
        };
        let (whole, lower) = (limited(&input, 1), limited(&input, 0));
        assert_conforms(&whole);
        assert_conforms(&lower);
        assert_eq!(lower.summary.signalled_level.unwrap().to_string(), "2");
        for run in [whole, lower] {
            let again = Feed::raw(&run.bytes, 4096).with(|c| c.max_temporal_id = 0).run();
            assert_eq!(again.broken(Check::Level), []);
        }
    }
}

/// From access unit 6 on, each one arrives just as it is due.
fn runs_empty() -> Vec<u8> {
    let mut pictures = steady(40);
    pictures[6].size = Some(4000);
    sequence(32_000, true).stream(&pictures)
}

#[test]
fn a_constant_rate_that_runs_empty_to_the_byte_still_conforms() {
    let input = runs_empty();
    assert_conforms(&check(&input));
    for delimiter_poc in [DelimiterPoc::Keep, DelimiterPoc::Insert] {
        let mut feed = rewriting(Feed::raw(&input, 4096));
        feed.config.delimiter_poc = delimiter_poc;
        assert_conforms(&feed.run());
    }
}

#[test]
fn messages_that_share_a_nal_unit_keep_their_initial_delay() {
    let options = "single-sei=1:hrd=1:vbv-maxrate=200:vbv-bufsize=200:keyint=10";
    let stream = without_table(&encoded(SMALL, 30, 60, options, "h265").0);
    // x265 3.5 leaves bytes of the last slice in these units, which breaks `syntax` in the source.
    for keep in [Keep::All, Keep::Keyframes] {
        let run = rewriting(Feed::of(&stream)).with(|c| c.keep = keep).run();
        for run in [&run, &check(&run.bytes)] {
            assert_eq!(
                (run.summary.verdict(Check::OutputTiming), run.broken(Check::OutputTiming)),
                (Verdict::Pass, vec![]),
                "{keep:?}"
            );
        }
    }
}

/// Each with the rate of a schedule from outside, or 0, under which it conforms.
fn conforming_inputs() -> Vec<(Stream, u64)> {
    let synthetic = [runs_empty(), nested_stream(18_000)]
        .map(|bytes| without_table(&TempPath::holding(&bytes).0));
    let streams = [bundled(), raw_faults(), synthetic.into()].concat().into_iter();
    let cases = streams.flat_map(|stream| {
        // A schedule that the level does not allow is the user's fault.
        let level = check(&stream.bytes).summary.signalled_level.unwrap();
        let rate = if level.to_string() == "1" { 128_000 } else { 1_000_000 };
        [(stream.clone(), 0), (stream, rate)]
    });
    let conforming: Vec<_> = cases
        .filter(|(stream, rate)| {
            !stream.rows.is_empty() && {
                let run = Feed::of(stream).config(|c| c.hrd_bitrate = *rate).run();
                run.violations().is_empty()
                    && run.summary.verdict(Check::OutputTiming) == Verdict::Pass
            }
        })
        .collect();
    assert!(conforming.len() >= 10, "{conforming:?}");
    conforming
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn if_the_input_conforms_the_rewritten_output_does(
        (stream, hrd_bitrate) in prop::sample::select(conforming_inputs()),
        changes in prop::collection::vec((prop_oneof![Just(0.0), 0.0..1.0], any_controls()), 0..4),
        lookahead in prop_oneof![Just(0), 1..20_u32],
        fill in prop::sample::select(vec![Fill::default(), Fill::Repeat]),
        output_framerate in prop_oneof![2 => Just(0), 1 => 1..30_u32],
        delimiter_poc in prop::sample::select(vec![DelimiterPoc::Keep, DelimiterPoc::Insert, DelimiterPoc::Strip]),
    ) {
        let feed = Feed::of(&stream).changing(changes).config(|c| {
            (c.timing_info, c.hrd_bitrate, c.lookahead) = (TimingInfo::Rewrite, hrd_bitrate, lookahead);
            (c.fill, c.delimiter_poc) = (fill, delimiter_poc);
            c.output_framerate = FrameRate::new(output_framerate, 1);
        });
        let run = feed.run();
        prop_assume!(!run.units.is_empty());
        assert_conforms(&run);
    }
}

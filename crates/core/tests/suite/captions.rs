// SPDX-License-Identifier: MPL-2.0

//! Closed captions move from pictures that are not shown on to pictures that are.

use crate::removal::any_controls;
use hevcthin_core::*;
use hevcthin_testing::captions::{Triplet, messages};
use hevcthin_testing::core::{Feed, Kept, Thinned, controls, dropping};
use hevcthin_testing::screen::{assert_screen, places};
use hevcthin_testing::streams::{Stream, fault, stream, without_table};
use hevcthin_testing::synthetic::sei;
use hevcthin_testing::{TempPath, nals, seeded};
use proptest::prelude::*;

/// Each picture gets `count` triplets that hold its place in output order, and one of padding.
fn captioned(name: &str, count: u8) -> Stream {
    let stream = stream(name);
    let places = places(&stream);
    let with_captions = |(au, unit): (u64, &[u8])| {
        let mut payload = [&b"\xb5\x00\x31GA94\x03"[..], &[0x41 + count, 0xff]].concat();
        for triplet in 0..count {
            payload.extend([0xfe, 1 + places[&au] as u8, 1 + triplet]);
        }
        payload.extend([0xfc, 0x80, 0x80, 0xff]);
        let message = sei(4, &payload);
        let mut nals = nals::split(unit);
        nals.insert(nals.iter().position(|nal| nals::nal_type(nal) < 32).unwrap(), &message[4..]);
        nals::join(nals)
    };
    let bytes = Vec::from_iter((0..).zip(stream.access_units()).flat_map(with_captions));
    Stream { path: stream.path, ..without_table(&TempPath::holding(&bytes).0) }
}

fn sources() -> Vec<Stream> {
    let names = [
        "x265-camera-p-only",
        "hm-low-delay-3-layers",
        "hm-4-layers-open-gop",
        "hm-5-layers-closed-gop",
    ];
    let mut sources = Vec::from(names.map(|name| captioned(name, 2)));
    sources.push(without_table(&fault("captions.h265")));
    sources
}

/// The captions of the output are the start of the source's, and none is early. A shown picture that
/// is the latest so far leaves none behind from before the previous such picture of the source.
#[track_caller]
fn assert_captions(source: &Stream, run: &Thinned, what: &str) {
    let what = format!("{source:?}, {what}");
    let places = places(source);
    let mut expected: Vec<(usize, Triplet)> = Vec::new();
    for (au, unit) in (0..).zip(source.access_units()) {
        expected.extend(messages(unit).concat().into_iter().map(|triplet| (places[&au], triplet)));
    }
    expected.sort_by_key(|&(place, _)| place);
    let reorders = !places.values().is_sorted();

    let (mut shown, hidden): (Vec<&Kept>, Vec<&Kept>) =
        run.units.iter().partition(|unit| unit.is_shown);
    assert!(hidden.iter().all(|unit| messages(&unit.bytes).is_empty()), "{what}");
    shown.sort_by_key(|unit| places[&unit.au]);
    let mut rest = &expected[..];
    for unit in shown {
        let place = places[&unit.au];
        let messages = messages(&unit.bytes);
        let triplets = messages.concat();
        assert!(messages.len() <= triplets.len().div_ceil(31).max(1), "{what}: AU {}", unit.au);
        let taken = rest.split_off(..triplets.len()).unwrap();
        assert!(taken.iter().map(|(_, triplet)| triplet).eq(&triplets), "{what}: AU {}", unit.au);
        assert!(taken.iter().all(|&(own, _)| own <= place), "{what}: AU {} is early", unit.au);

        let latest_before = (0..unit.au).map(|au| places[&au]).max();
        let due = if reorders { latest_before } else { Some(place) };
        if Some(place) > latest_before
            && let Some(&(oldest, _)) = rest.first()
        {
            assert!(Some(oldest) > due, "{what}: AU {} leaves {oldest} behind", unit.au);
        }
    }
}

#[test]
fn captions_survive_each_way_of_thinning() {
    for source in sources() {
        let feed = || Feed::of(&source);
        let grid = |rate| move |c: &mut Config| c.output_framerate = FrameRate::new(rate, 1);
        let mut snapshots = feed().config(|c| c.backlog = 300).with(|c| c.keep = Keep::None);
        snapshots.snapshots = vec![10, 21, 50];
        let ways = [
            feed().with(|c| c.max_temporal_id = 0),
            feed().with(|c| c.keep = Keep::Keyframes),
            feed().with(|c| c.keep = Keep::Keyframes).recorded(),
            feed().with(|c| c.max_framerate = FrameRate::new(8, 1)),
            feed().with(|c| c.max_bitrate = 60_000).recorded(),
            feed().from(0, dropping("3,20")),
            feed().config(grid(10)),
            feed().config(|c| (grid(2)(c), c.backlog = 300).0),
            feed().config(|c| (grid(2)(c), c.fill = Fill::Repeat).0),
            feed().from(19, controls(|c| c.max_temporal_id = 0)).from(44, Controls::default()),
            snapshots,
        ];
        for (way, feed) in ways.into_iter().enumerate() {
            let run = feed.run();
            assert_captions(&source, &run, &format!("way {way}"));
            if way % 3 == 0 {
                assert_screen(&source, 0, &run, &format!("way {way}"));
            }
        }
    }
}

#[test]
fn captions_stay_in_place_while_nothing_is_left_out() {
    for source in sources() {
        assert!(Feed::of(&source).recorded().run().bytes == source.bytes);
        let in_place = |run: &Thinned, first: u64| {
            let mut units = run.units.iter().filter(|unit| unit.au >= first);
            let original = source.access_units();
            units.all(|unit| messages(&unit.bytes) == messages(original[unit.au as usize]))
        };
        let repeats = Feed::of(&source).config(|c| c.fill = Fill::Repeat);
        assert!(in_place(&repeats.with(|c| c.keep = Keep::Keyframes).run(), 0), "{source:?}");
        let woken =
            Feed::of(&source).with(|c| c.keep = Keep::Referenced).from(20, Controls::default());
        assert!(in_place(&woken.run(), 60), "{source:?}");
    }
}

#[test]
fn only_captions_that_never_leave_are_warned_of() {
    let source = captioned("x265-camera-p-only", 2);
    let warnings = |dropped| Feed::of(&source).from(0, dropping(dropped)).run().warnings();
    assert_eq!(warnings("10,145"), []);
    assert_eq!(warnings("121"), [Warning::CaptionsLost]);
}

#[test]
fn a_long_rest_keeps_only_the_latest_captions() {
    let source = captioned("x265-camera-p-only", 30);
    let units = source.access_units().repeat(6);
    let run =
        Feed::aligned(units).with(|c| c.keep = Keep::None).from(750, Controls::default()).run();
    assert_eq!(messages(&run.units[0].bytes).concat().len(), 18_000);
    assert_eq!(run.warnings(), [Warning::CaptionsLost]);
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn captions_survive_any_live_changes(
        source in prop::sample::select(sources()),
        changes in prop::collection::vec((0.0..1.0, any_controls()), 1..6),
        lookahead in prop_oneof![Just(0), 1..20_u32],
        backlog in prop::sample::select(vec![0, 0, 300]),
        is_recorded: bool,
    ) {
        let mut feed = Feed::of(&source).config(|c| (c.lookahead, c.backlog) = (lookahead, backlog));
        feed.consumers.recorder = is_recorded;
        assert_captions(&source, &feed.changing(changes).run(), "live changes");
    }
}

// SPDX-License-Identifier: MPL-2.0

//! `output-framerate` and `output-pictures`: exactly the chosen pictures are shown.

use crate::removal::any_controls;
use hevcthin_core::*;
use hevcthin_testing::clips::{self};
use hevcthin_testing::core::{Feed, Thinned, dropping};
use hevcthin_testing::judges::assert_shows;
use hevcthin_testing::showing::{at_rate, grid};
use hevcthin_testing::streams::{Stream, extra, intact, stream};
use hevcthin_testing::synthetic::{Picture, Sequence};
use hevcthin_testing::{SECOND, TempPath, seeded};
use proptest::prelude::*;
use std::collections::BTreeSet;

fn shown(run: &Thinned) -> Vec<u64> {
    run.units.iter().filter(|unit| unit.is_shown).map(|unit| unit.au).collect()
}

fn progressive() -> impl Iterator<Item = Stream> {
    intact().into_iter().chain(extra()).filter(|stream| stream.name != "paired-fields")
}

#[test]
fn any_stream_is_shown_on_the_grid() {
    for stream in progressive().filter(|stream| stream.bytes.len() < 500_000) {
        for (rate, lookahead) in [(25, 0), (7, 300)] {
            let run = at_rate(Feed::of(&stream).fps(60, 1), rate, lookahead);
            let places = grid(60.0 / f64::from(rate), stream.rows.len());
            assert_shows(&stream.path, &run.bytes, &places, &format!("{stream:?} at {rate}"));
            run.assert_in_order(&stream, "hidden");
        }
    }
}

const LISTED: [usize; 8] = [0, 3, 16, 17, 24, 31, 32, 45];

fn listing(config: &mut Config) {
    config.output_pictures = LISTED.map(|place| place.to_string()).join(",").parse().unwrap();
}

#[test]
fn a_listed_picture_does_not_wait_for_a_long_run_of_b_frames() {
    let streams =
        [("hm-5-layers-closed-gop", 4), ("hm-4-layers-open-gop", 3), ("x265-2-layers", 2)];
    for (name, reorder_depth) in streams {
        let stream = stream(name);
        for backlog in [0, 100] {
            let slow = || {
                let feed = Feed::of(&stream).fps(5, 1).demuxed();
                feed.config(|c| (listing(c), c.backlog = backlog).0)
            };
            for run in [slow().recorded().run(), slow().watched().run()] {
                assert_shows(&stream.path, &run.bytes, &LISTED, name);
                // The first pictures wait until two have been counted, and no later one waits.
                for unit in run.units.iter().filter(|unit| unit.is_shown) {
                    let due = (unit.au as usize + 1).max(reorder_depth + 2);
                    assert!(unit.pushed <= due, "{name}: AU {} after {}", unit.au, unit.pushed);
                }
            }
        }
    }
}

#[test]
fn any_list_is_shown_whole_whatever_takes_the_output() {
    let names = ["hm-5-layers-closed-gop", "hm-4-layers-open-gop", "x265-default-open-gop"];
    let streams = names.map(|name| {
        let mut stream = stream(name);
        (stream.cut_to(if name.starts_with("hm") { 97 } else { 300 }), stream)
    });
    // Runs of near places, each from a start of its own.
    let near = prop::collection::vec(0..12_usize, 1..4);
    let lists = prop::collection::vec((0..1000_usize, near), 1..4);
    let ways = (0..3_usize, prop::sample::select(vec![5, 30]), any::<bool>(), 0..3);
    proptest!(seeded(3000), |(list in lists, (at, fps, is_recorded, second_property) in ways)| {
        let stream = &streams[at].1;
        let count = stream.rows.len() - 8;
        let near = list.iter().flat_map(|(start, near)| near.iter().map(move |it| (start + it) % count));
        let places = BTreeSet::from_iter(near);
        let feed = Feed::of(stream).fps(fps, 1).demuxed();
        let mut in_output_order = Vec::from_iter(0..stream.rows.len());
        in_output_order.sort_by_key(|&au| feed.blocks[au].1.pts);
        let feed = feed.config(|c| {
            c.output_pictures = Vec::from_iter(places.iter().map(usize::to_string)).join(",").parse().unwrap();
            c.backlog = if second_property == 1 { 300 } else { 0 };
            c.fill = if second_property == 2 { Fill::Repeat } else { Fill::Auto };
        });
        let run = if is_recorded { feed.recorded() } else { feed.watched() }.run();
        let new = run.units.iter().filter(|unit| unit.is_shown && !unit.is_repeat);
        let shown = BTreeSet::from_iter(new.map(|unit| unit.au as usize));
        let due = BTreeSet::from_iter(places.iter().map(|&place| in_output_order[place]));
        prop_assert_eq!(shown, due, "{:?} {:?}", stream, places);
    });
}

#[test]
fn listed_pictures_are_counted_in_a_stream_that_lacks_some() {
    let stream = stream("hm-5-layers-closed-gop");
    let top = stream.indices(|row| row.temporal_id == stream.top());
    let irregular = Vec::from_iter(top.iter().step_by(3).map(u64::to_string)).join(",");
    let ways = [
        Feed::of(&stream).with(|c| c.max_temporal_id = 3),
        Feed::of(&stream).from(0, dropping(irregular)),
        // The first hole comes after pictures that are evenly spaced.
        Feed::of(&stream).from(0, dropping(17)),
    ];
    for way in ways {
        let thinned = way.run();
        let file = TempPath::holding(&thinned.bytes);
        let feed = || Feed::aligned(thinned.units.iter().map(|unit| &unit.bytes));
        let mut with_holes = feed();
        for ((_, info), unit) in with_holes.blocks.iter_mut().zip(&thinned.units) {
            info.pts = Some(unit.pts);
            info.dts = Some(unit.dts);
        }
        let in_matroska = with_holes.blocks.iter().map(|&(bytes, mut info)| {
            info.dts = None;
            (bytes, info)
        });
        let in_matroska = Feed { blocks: in_matroska.collect(), frame_rate: None, ..feed() };
        for feed in [feed().demuxed(), with_holes, in_matroska] {
            let run = feed.config(listing).recorded().run();
            assert_shows(&file.0, &run.bytes, &LISTED, "thinned");
        }
    }
}

#[test]
fn nothing_leaves_that_is_known_to_be_unneeded() {
    for stream in progressive() {
        for rate in [1, 5, 11] {
            let run = at_rate(Feed::of(&stream), rate, 300);
            let mut needed = BTreeSet::from_iter(shown(&run));
            for (au, row) in stream.rows.iter().enumerate().rev() {
                if needed.contains(&(au as u64)) {
                    needed.extend(&row.refs);
                }
            }
            let is_spare =
                |au: &&u64| !needed.contains(au) && !stream.rows[**au as usize].is_irap();
            assert_eq!(run.kept().iter().find(is_spare), None, "{stream:?} at {rate}");

            let without = at_rate(Feed::of(&stream), rate, 0);
            let short = at_rate(Feed::of(&stream), rate, 8);
            assert!(shown(&without) == shown(&run) && shown(&short) == shown(&run));
            assert!((run.units.len()..=without.units.len()).contains(&short.units.len()));
            for unit in without.units.iter().filter(|unit| !unit.is_shown) {
                let row = &stream.rows[unit.au as usize];
                assert!(!row.nal_type.ends_with("_N") || row.temporal_id < stream.top(), "{row:?}");
            }
        }
    }
}

fn shown_of_chain(count: i32, rate: u32, declared: u32, time: impl Fn(u64) -> u64) -> Vec<u64> {
    let sequence = Sequence::default();
    let gop: Vec<Vec<u8>> = Picture::chain(50).iter().map(|p| sequence.access_unit(p)).collect();
    let units = gop.iter().cycle().take(count as usize);
    shown(&at_rate(Feed::aligned(units).fps(declared, 1).stamped(|au| Some(time(au))), rate, 0))
}

fn steps(shown: &[u64]) -> BTreeSet<u64> {
    shown.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

#[test]
fn jitter_changes_no_step_and_hours_bring_no_drift() {
    let exact = |au: u64| au * SECOND / 60;
    let jitters: [fn(u64) -> u64; 2] =
        [|au| au * 7919 % 15, |au| (au * au * 7919 + 11) % 1009 % 15];
    for jitter in jitters {
        let time = |au: u64| exact(au) + jitter(au) * 1_000_000;
        assert_eq!(steps(&shown_of_chain(3000, 10, 60, time)), [6].into());
        assert_eq!(steps(&shown_of_chain(3000, 25, 60, time)), [2, 3].into());
        assert_eq!(steps(&shown_of_chain(3000, 60, 60, time)), [1].into());
        // With no rate, or a wrong one, the first pictures have to show the pace.
        for declared in [0, 25] {
            assert_eq!(steps(&shown_of_chain(3000, 10, declared, time)[20..]), [6].into());
        }
    }
    assert_eq!(shown_of_chain(60 * 3600, 25, 60, exact).len(), 25 * 3600);
    // A clock that is slower than declared, by one picture in a thousand.
    let slow = shown_of_chain(60_000, 10, 60, |au| exact(au) * 1001 / 1000);
    assert_eq!((steps(&slow), slow.len()), ([5, 6].into(), 10_010));
}

#[test]
fn a_variable_frame_rate_is_followed() {
    // Two seconds each at 30, 10, 3 and 60 pictures a second.
    let rates = [30, 10, 3, 60];
    let lengths =
        rates.iter().flat_map(|&rate| std::iter::repeat_n(SECOND / rate, 2 * rate as usize));
    let times: Vec<u64> =
        lengths.scan(0, |time, length| Some(std::mem::replace(time, *time + length))).collect();
    let shown = shown_of_chain(times.len() as i32, 5, 30, |au| times[au as usize]);
    for (part, expected) in (0..).zip([10, 10, 6, 10]) {
        let count =
            shown.iter().filter(|&&au| (times[au as usize] + 1000) / (2 * SECOND) == part).count();
        assert!(count.abs_diff(expected) <= 1, "{part}: {shown:?}");
    }
    assert_eq!(
        steps(&shown_of_chain(times.len() as i32, 100, 30, |au| times[au as usize])),
        [1].into()
    );
}

#[test]
fn fields_are_shown_in_pairs() {
    let file = clips::encoded("128x64", 30, 120, "interlace=tff", "h265");
    let bytes = std::fs::read(&file.0).unwrap();
    for lookahead in [0, 60] {
        let run = at_rate(Feed::raw(&bytes, 4096).fps(60, 1), 10, lookahead);
        let places: Vec<usize> = (0..120).filter(|field| field % 6 < 2).collect();
        assert_shows(&file.0, &run.bytes, &places, "fields");
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn hiding_combines_with_any_live_changes(
        stream in prop::sample::select(progressive().filter(|s| s.bytes.len() < 500_000).collect::<Vec<_>>()),
        changes in prop::collection::vec((0.0..1.0, any_controls(), 1..40_u32), 0..4),
        lookahead in prop_oneof![Just(0), 1..40_u32],
        rate in 1..30_u32,
    ) {
        let mut feed = Feed::of(&stream);
        for (place, mut controls, rate) in changes {
            controls.output_framerate = FrameRate::new(rate, 1);
            feed = feed.from((place * stream.rows.len() as f64) as usize, controls);
        }
        let run = at_rate(feed, rate, lookahead);
        let mut times: Vec<u64> = Feed::of(&stream).run().units.iter().map(|unit| unit.pts).collect();
        times.sort();
        let places = run.units.iter().filter(|unit| unit.is_shown).map(|unit| times.binary_search(&unit.pts).unwrap());
        assert_shows(&stream.path, &run.bytes, &Vec::from_iter(BTreeSet::from_iter(places)), "live changes");
        run.assert_in_order(&stream, "live changes");
    }
}

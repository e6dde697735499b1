// SPDX-License-Identifier: MPL-2.0

//! `output-framerate` and `output-pictures`: exactly the chosen pictures are shown.

use crate::removal::any_controls;
use crate::support::clips::{self, B_FRAMES};
use crate::support::core::{Feed, Thinned, controls};
use crate::support::decoder::decoded;
use crate::support::ffmpeg::{duration, hashes, source_hashes};
use crate::support::judges::assert_shows;
use crate::support::pipeline::{Passed, Rig, launch, parse, source, stamped, thin};
use crate::support::streams::{Stream, extra, extra_file, intact, stream};
use crate::support::synthetic::{Picture, Sequence};
use crate::support::{SECOND, TempPath, seeded};
use gst::prelude::*;
use gsthevcthin::*;
use proptest::prelude::*;
use std::collections::BTreeSet;

/// The places of the pictures nearest to a grid with `step` pictures between its points.
fn grid(step: f64, count: usize) -> Vec<usize> {
    let places = (0..).map(|point| (f64::from(point) * step.max(1.0) - 0.5001).ceil() as usize);
    places.take_while(|&place| place < count).collect()
}

fn at_rate(feed: Feed, rate: u32, lookahead: u32) -> Thinned {
    feed.config(|c| (c.output_framerate, c.lookahead) = (FrameRate::new(rate, 1), lookahead)).run()
}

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
fn the_rate_is_live_and_a_discontinuity_starts_the_grid_anew() {
    let mut rig = Rig::new("output-framerate=5/1");
    for (au, bytes) in (0..60).zip(stream("x265-camera-p-only").access_units()) {
        if au == 20 {
            rig.element.set_property("output-framerate", gst::Fraction::new(3, 1));
        }
        let flags = if au == 41 { gst::BufferFlags::DISCONT } else { gst::BufferFlags::empty() };
        rig.harness.push(stamped(au, bytes, flags)).unwrap();
        assert_eq!(rig.kept().len() as u64, au + 1);
    }
    let is_shown = |au: &u64| {
        !rig.passed().buffers[*au as usize].flags().contains(gst::BufferFlags::DECODE_ONLY)
    };
    assert_eq!((0..60).filter(is_shown).collect::<Vec<_>>(), [0, 6, 12, 18, 28, 38, 41, 51]);
    assert_eq!(rig.harness.query_latency(), Some(gst::ClockTime::ZERO));
    rig.element.set_property("output-framerate", gst::Fraction::new(0, 1));
    assert!(rig.said().warnings[0].contains("before the first buffer"));
}

#[test]
fn after_a_seek_the_grid_starts_at_the_target_and_the_list_finds_its_place() {
    let file = clips::encoded("160x96", 30, 120, B_FRAMES, "mp4");
    let whole = decoded(&source(&file.0));
    for (properties, places) in
        [("output-framerate=1/1", &[50, 80, 110][..]), ("output-pictures=0,3,70,100", &[70, 100])]
    {
        let pipeline = parse(&format!(
            "{} ! hevcthin {properties} ! avdec_h265 ! fakesink name=sink",
            source(&file.0)
        ));
        pipeline.set_state(gst::State::Paused).unwrap();
        pipeline.settle();
        let passed = Passed::watch(&pipeline.by_name("sink").unwrap().static_pad("sink").unwrap());
        pipeline
            .seek_simple(gst::SeekFlags::FLUSH | gst::SeekFlags::ACCURATE, 1670.mseconds())
            .unwrap();
        pipeline.set_state(gst::State::Playing).unwrap();
        crate::support::pipeline::Said::until_end(&pipeline);
        pipeline.set_state(gst::State::Null).unwrap();
        assert_eq!(
            passed.lock().unwrap().sums(),
            Vec::from_iter(places.iter().map(|&at| whole[at].clone()))
        );
    }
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

#[test]
fn listed_pictures_are_shown_and_then_the_stream_ends() {
    for name in ["hm-5-layers-closed-gop", "x265-default-open-gop", "x265-camera-p-only"] {
        for lookahead in [0, 300] {
            let stream = stream(name);
            let (said, passed) =
                thin(&stream.path, &format!("output-pictures=0,17-19,45 lookahead={lookahead}"));
            assert_shows(&stream.path, &passed.bytes(), &[0, 17, 18, 19, 45], name);
            assert_eq!(
                (said.count("aus-out") - said.count("aus-hidden"), said.named("summary").len()),
                (5, 1)
            );
            assert!(said.count("aus-in") < 60 && said.count("violations") == 0, "{said:?}");
        }
        let stream = stream(name);
        let (_, passed) =
            thin(&stream.path, "output-pictures=1,95 output-framerate=1/1 fallback-framerate=30/1");
        let mut places = [grid(30.0, stream.rows.len()), vec![1, 95]].concat();
        places.sort();
        assert_shows(&stream.path, &passed.bytes(), &places, name);
    }
    let mut rig = Rig::new("output-pictures=2");
    let stream = stream("x265-camera-p-only");
    let flows = (0..4)
        .zip(stream.access_units())
        .map(|(au, bytes)| rig.harness.push(stamped(au, bytes, gst::BufferFlags::empty())).err());
    assert_eq!(
        flows.collect::<Vec<_>>(),
        [None, None, Some(gst::FlowError::Eos), Some(gst::FlowError::Eos)]
    );
}

#[test]
fn a_source_with_hidden_pictures_can_lose_more() {
    let stream = stream("x265-2-layers");
    let once = at_rate(Feed::of(&stream), 10, 0).bytes;
    let twice =
        Feed::raw(&once, 4096).config(|c| c.output_pictures = "1,5-6".parse().unwrap()).run();
    assert_shows(&stream.path, &twice.bytes, &[3, 15, 18], "twice");
    let (_, passed) = launch(&format!(
        "{} ! hevcthin output-framerate=10/1 ! hevcthin name=thin output-framerate=2/1 ! fakesink",
        source(&stream.path)
    ));
    assert_shows(&stream.path, &passed.bytes(), &grid(15.0, 120), "twice");
}

#[test]
fn muxed_files_have_the_pictures_and_the_length() {
    let hvc1 = clips::encoded("160x96", 30, 120, B_FRAMES, "mp4");
    let hev1 = clips::remuxed(&clips::remuxed(&hvc1, "ts"), "mp4");
    let whole = source_hashes(&hvc1.0);
    for (input, properties) in
        [(&hvc1, "5/1"), (&hev1, "5/1 lookahead=60"), (&hvc1, "1/2 lookahead=60")]
    {
        let step = if properties.starts_with('5') { 6 } else { 60 };
        for (extension, muxer) in
            [("mp4", "mp4mux"), ("mkv", "matroskamux"), ("ts", "h265parse ! mpegtsmux")]
        {
            let file = TempPath::new(extension);
            let description = format!(
                "{} ! hevcthin output-framerate={properties} ! {muxer} ! filesink location={file}",
                source(&input.0)
            );
            launch(&description);
            assert_eq!(
                hashes(&file.0),
                Vec::from_iter(whole.iter().step_by(step).cloned()),
                "{description}"
            );
            // A transport stream has no durations, so it ends with its last picture.
            let (length, slack) =
                (duration(&file.0), if extension == "ts" { step as f64 / 30.0 } else { 0.15 });
            assert!((length - 4.0).abs() <= slack + 0.01, "{description}: {length}");
        }
    }
}

#[test]
fn what_cannot_be_hidden_or_is_lost_is_warned_of() {
    let (said, _) = thin(&stream("x265-2-layers").path, "output-framerate=5/1 inspect=nal-headers");
    assert!(
        said.warnings[0].contains("output-framerate") && said.warnings[0].contains("nal-headers")
    );
    assert_eq!(said.count("aus-out"), 120);
    for (name, word) in [("captions.mp4", "captions"), ("multiview.mov", "several layers")] {
        if let Some(path) = extra_file(name) {
            let warnings = thin(&path, "output-framerate=5/1").0.warnings;
            assert!(matches!(&warnings[..], [only] if only.contains(word)), "{warnings:?}");
        }
    }
    let stream = stream("x265-2-layers");
    let feed = Feed::of(&stream).from(0, controls(|c| c.max_framerate = FrameRate::new(10, 1)));
    assert!(at_rate(feed, 5, 0).units.len() <= 51);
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

// SPDX-License-Identifier: MPL-2.0

//! Seeks at other rates than 1.

use crate::support::decoder::decoded;
use crate::support::pipeline::{Passed, Rig, Said, parse, source};
use gst::SeekFlags;
use gst::prelude::*;
use hevcthin_testing::clips::encoded;
use hevcthin_testing::streams::{fault, stream};
use std::path::Path;

/// What the element says, how many pictures the decoder gets after the seek, and those it shows.
fn played(
    path: &Path,
    properties: &str,
    rate: f64,
    flags: SeekFlags,
) -> (Said, usize, Vec<String>) {
    let pipeline = parse(&format!(
        "{} ! hevcthin name=thin {properties} ! avdec_h265 name=decoder ! fakesink",
        source(path)
    ));
    pipeline.set_state(gst::State::Paused).unwrap();
    pipeline.settle();
    let [fed, shown] = ["thin", "decoder"]
        .map(|name| Passed::watch(&pipeline.by_name(name).unwrap().static_pad("src").unwrap()));
    let (set, end) = (gst::SeekType::Set, pipeline.query_duration::<gst::ClockTime>());
    pipeline.seek(rate, flags | SeekFlags::FLUSH, set, Some(0.seconds()), set, end).unwrap();
    pipeline.set_state(gst::State::Playing).unwrap();
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(said.error, None);
    let count = fed.lock().unwrap().buffers.len();
    (said, count, shown.lock().unwrap().sums())
}

#[test]
fn fast_forward_costs_the_decoder_no_more_than_the_limit() {
    let file = encoded("128x64", 30, 480, "keyint=30", "mp4");
    let whole = decoded(&source(&file.0));
    for (rate, least, most) in [(1.0, 180, 256), (4.0, 50, 76)] {
        let (_, fed, shown) = played(&file.0, "max-framerate=15/1", rate, SeekFlags::empty());
        assert!((least..=most).contains(&fed), "{fed} at {rate}");
        hevcthin_testing::ffmpeg::assert_in_order(&whole, &shown, fed, "fast-forward");
    }
}

#[test]
fn an_instant_rate_change_counts_too() {
    let mut rig = Rig::new("max-framerate=30/1");
    let stream = stream("hm-low-delay-3-layers");
    for (au, bytes) in (0..).zip(stream.access_units().repeat(6)) {
        if au == 120 {
            rig.harness
                .push_event(gst::event::InstantRateChange::new(4.0, gst::SegmentFlags::empty()));
        }
        rig.push(au, bytes);
    }
    let later = rig.kept().iter().filter(|&&au| au >= 120).count();
    assert!(rig.kept()[119] == 119 && (140..=181).contains(&later), "{later}");
}

#[test]
fn in_reverse_nothing_is_a_violation_and_sparse_keyframes_all_pass() {
    let path = fault("open-gop.mp4");
    let key_units = SeekFlags::TRICKMODE | SeekFlags::TRICKMODE_KEY_UNITS;
    let backwards: Vec<String> = decoded(&source(&path)).into_iter().rev().collect();
    for properties in ["", "max-framerate=15/1", "max-framerate=15/1 lookahead=8", "keep=keyframes"]
    {
        for (rate, flags) in [(-1.0, SeekFlags::empty()), (-2.0, key_units), (2.0, key_units)] {
            let what = format!("{properties} at {rate}");
            let (said, fed, mut shown) = played(&path, properties, rate, flags);
            assert_eq!(said.count("violations"), 0, "{what}: {said:?}");
            assert!(shown.len() >= 4 && (flags != key_units || fed == 4), "{what}: {fed}");
            if rate > 0.0 {
                shown.reverse();
            }
            hevcthin_testing::ffmpeg::assert_in_order(&backwards, &shown, shown.len(), &what);
        }
    }
}

#[test]
fn a_seek_between_keyframes_prerolls_with_the_one_before() {
    let file = encoded("128x64", 30, 120, "keyint=60", "mp4");
    let pipeline = parse(&format!(
        "{} ! hevcthin keep=keyframes ! avdec_h265 ! fakesink name=sink",
        source(&file.0)
    ));
    pipeline.set_state(gst::State::Paused).unwrap();
    pipeline.settle();
    let passed = Passed::watch(&pipeline.by_name("sink").unwrap().static_pad("sink").unwrap());
    pipeline.seek_simple(SeekFlags::FLUSH | SeekFlags::ACCURATE, 2500.mseconds()).unwrap();
    pipeline.settle();
    let shown = passed.lock().unwrap().sums();
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(shown, decoded(&source(&file.0))[60..61]);
}

// SPDX-License-Identifier: MPL-2.0

//! Removing single access units, kinds of picture, and what cannot be decoded.

use crate::support::decoder::decoded;
use crate::support::pipeline::{Rig, source, stamped, thin};
use hevcthin_core::*;
use hevcthin_testing::core::{Feed, frame_time};
use hevcthin_testing::ffmpeg::{assert_in_order, hashes_of, source_hashes};
use hevcthin_testing::judges::assert_promise;
use hevcthin_testing::nals::IDR;
use hevcthin_testing::streams::{Stream, extra_file, stream};
use hevcthin_testing::synthetic::sei;
use hevcthin_testing::{SECOND, nals};

const BLA: u8 = 16;

#[test]
fn keyframes_decode_in_order_in_two_decoders() {
    for name in ["x265-default-open-gop", "kvazaar-no-layers"] {
        let stream = stream(name);
        let count = stream.indices(|row| row.is_irap()).len();
        let (_, passed) = thin(&stream.path, "keep=keyframes");
        assert_promise(&stream.path, &passed.bytes(), count, name);
        assert!(nals::count(&passed.bytes(), IDR) > nals::count(&stream.bytes, IDR));
        assert_eq!(nals::count(&passed.bytes(), BLA), 0);

        let pixels = |properties: &str| {
            decoded(&format!("{} ! hevcthin {properties}", source(&stream.path)))
        };
        assert_in_order(&pixels(""), &pixels("keep=keyframes"), count, name);
    }
}

#[test]
fn a_buffer_of_messages_shares_the_fate_of_its_picture() {
    let stream = stream("hm-4-layers-open-gop");
    let mut rig = Rig::new("max-temporal-id=0");
    let message = |au: u64| sei(5, &[au as u8 + 4; 17]);
    for (au, bytes) in (0..).zip(stream.access_units()) {
        rig.push(au.max(1) - 1, &message(au));
        rig.push(au, bytes);
    }
    assert_eq!(rig.kept(), stream.indices(|row| row.temporal_id == 0));
    for (au, buffer) in rig.kept().into_iter().zip(&rig.passed().buffers) {
        assert!(buffer.map_readable().unwrap().starts_with(&message(au)));
    }
}

#[test]
fn a_corrupted_buffer_takes_its_dependents() {
    let stream = stream("hm-4-layers-open-gop");
    let mut rig = Rig::new("drop-undecodable=true");
    for (au, bytes) in (0..).zip(stream.access_units()) {
        let flags = if au == 10 { gst::BufferFlags::CORRUPTED } else { gst::BufferFlags::empty() };
        rig.harness.push(stamped(au, bytes, flags)).unwrap();
    }
    let gone = stream.with_dependents([10]);
    assert_eq!(rig.kept(), (0..97).filter(|au| !gone.contains(au)).collect::<Vec<_>>());
}

#[test]
fn a_stalled_output_asks_for_keyframes_once_a_second_and_warns() {
    let mut rig = Rig::new("drop-aus=5 request-keyframes=true");
    (0..)
        .zip(stream("x265-intra-refresh").access_units())
        .for_each(|(au, bytes)| rig.push(au, bytes));
    let events = std::iter::from_fn(|| rig.harness.try_pull_upstream_event());
    let requests = events
        .filter(|event| {
            gst_video::UpstreamForceKeyUnitEvent::parse(event).is_ok_and(|e| e.all_headers)
        })
        .count();
    assert_eq!(requests as u64, frame_time(114).div_ceil(SECOND));
    let warnings = rig.end().warnings;
    assert!(matches!(&warnings[..], [only] if only.contains("keyframe")), "{warnings:?}");
}

#[test]
fn fields_and_dolby_vision_are_minded() {
    if let Some(path) = extra_file("paired-fields.h265") {
        let stream = Stream::at(&path);
        let run = Feed::of(&stream).with(|c| c.keep = Keep::Keyframes).run();
        assert_eq!(run.kept(), [0, 7]);
        assert_eq!(hashes_of(&run.bytes), source_hashes(&path)[..2]);
    }
    if let Some(path) = extra_file("dolby-vision.h265") {
        let run = Feed::of(&Stream::at(&path)).with(|c| c.keep = Keep::Referenced).run();
        assert!(
            run.units.len() < 200 && run.units.iter().all(|unit| nals::count(&unit.bytes, 62) == 1)
        );
    }
}

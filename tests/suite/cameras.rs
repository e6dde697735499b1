// SPDX-License-Identifier: MPL-2.0

//! The element behind a live camera, and in the hands of an operator.

use crate::support::decoder::decoded;
use crate::support::pipeline::{Passed, Rig, Said, init, parse, source, thin};
use gst::prelude::*;
use gst_controller::prelude::*;
use hevcthin_testing::core::frame_time;
use hevcthin_testing::streams::{extra_file, fault, stream};
use hevcthin_testing::{SECOND, ffmpeg};

#[test]
fn a_sender_that_marks_every_slice_loses_nothing() {
    let file = source(&fault("three-slices.h265"));
    for format in ["hvc1", "byte-stream"] {
        for properties in ["output-framerate=5/1", "max-framerate=10/1", "drop-undecodable=true"] {
            let pipeline = parse(&format!(
                "{file} ! hevcthin ! rtph265pay name=pay ! rtph265depay ! video/x-h265,stream-format={format} ! hevcthin {properties} ! avdec_h265 name=out ! fakesink"
            ));
            let pad = |name: &str| pipeline.by_name(name).unwrap().static_pad("src").unwrap();
            let marks = |buffer: &mut gst::BufferRef| {
                let mut packet = buffer.map_writable().unwrap();
                let (nal_type, ends_fragment) = (packet[12] >> 1, packet[14] & 0x40 != 0);
                let is_slice =
                    nal_type < 32 || nal_type == 49 && ends_fragment && packet[14] & 0x3f < 32;
                packet[1] |= u8::from(is_slice) << 7;
            };
            pad("pay").add_probe(
                gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
                move |_, info| {
                    info.buffer_mut().into_iter().for_each(|buffer| marks(buffer.make_mut()));
                    if let Some(list) = info.buffer_list_mut() {
                        (0..list.len()).for_each(|at| marks(list.make_mut().get_mut(at).unwrap()));
                    }
                    gst::PadProbeReturn::Ok
                },
            );
            let shown = Passed::watch(&pad("out"));
            pipeline.set_state(gst::State::Playing).unwrap();
            assert_eq!(Said::until_end(&pipeline).error, None);
            pipeline.set_state(gst::State::Null).unwrap();
            let expected = decoded(&format!("{file} ! hevcthin {properties}"));
            assert!(expected.len() >= 5);
            assert_eq!(shown.lock().unwrap().sums(), expected, "{format} {properties}");
        }
    }
}

#[test]
fn a_join_in_mid_gop_sends_a_request_upstream() {
    let mut rig = Rig::new("request-keyframes=true");
    rig.push(5, stream("x265-camera-p-only").access_units()[5]);
    let mut events = std::iter::from_fn(|| rig.harness.try_pull_upstream_event());
    assert!(events.any(|event| gst_video::ForceKeyUnitEvent::is(&event)));
}

#[test]
fn keyframes_alone_are_all_shown_on_a_finer_grid() {
    let file = source(&fault("open-gop-27.mp4"));
    let keyframes = decoded(&format!("{file} ! hevcthin keep=keyframes"));
    assert_eq!(keyframes.len(), 6);
    for rate in ["2/1", "5/1", "7/1"] {
        assert_eq!(
            decoded(&format!(
                "{file} ! hevcthin keep=keyframes ! hevcthin output-framerate={rate}"
            )),
            keyframes
        );

        let pipeline = parse(&format!(
            "{file} ! hevcthin output-framerate={rate} ! avdec_h265 name=out ! fakesink"
        ));
        pipeline.set_state(gst::State::Paused).unwrap();
        pipeline.settle();
        let shown = Passed::watch(&pipeline.by_name("out").unwrap().static_pad("src").unwrap());
        let flags =
            gst::SeekFlags::FLUSH | gst::SeekFlags::TRICKMODE | gst::SeekFlags::TRICKMODE_KEY_UNITS;
        pipeline.seek_simple(flags, gst::ClockTime::ZERO).unwrap();
        pipeline.set_state(gst::State::Playing).unwrap();
        assert_eq!(Said::until_end(&pipeline).error, None);
        pipeline.set_state(gst::State::Null).unwrap();
        assert_eq!(shown.lock().unwrap().sums(), keyframes, "a key-unit seek at {rate}");
    }
}

#[test]
fn pictures_that_cannot_be_hidden_count_as_shown() {
    let Some(file) = extra_file("multiview.mov") else { return };
    let (said, passed) = thin(&file, "output-framerate=5/1 post-aus=true");
    let shown = said.named("au").iter().filter(|au| au.get("shown") == Ok(true)).count();
    assert_eq!([said.count("aus-hidden"), shown], [0, passed.buffers.len()]);
    assert_eq!(decoded(&format!("{} ! hevcthin output-framerate=5/1", source(&file))).len(), shown);
    assert!(said.warnings[0].contains("cannot be hidden"));
}

#[test]
fn the_bus_and_the_stats_say_what_is_going_on() {
    let mut rig = Rig::new("");
    for (au, bytes) in (0..60).zip(stream("x265-camera-p-only").access_units()) {
        rig.element.set_property_from_str("keep", if au < 10 { "all" } else { "keyframes" });
        rig.push(au, bytes);
    }
    let stats = rig.element.property::<gst::Structure>("stats");
    let said = rig.end();
    for fields in [&stats, said.summary()] {
        assert_eq!(fields.get("longest-freeze"), Ok(frame_time(59) - SECOND));
        assert_eq!(
            fields.get::<gst::Structure>("removed").unwrap().to_string(),
            "removed, keep=(guint64)49;"
        );
    }
    assert_eq!(said.named("switch")[0].get("direction"), Ok("down"));
}

#[test]
fn a_change_that_comes_too_late_is_named_and_holds_for_the_next_stream() {
    let stream = stream("x265-camera-p-only");
    let mut rig = Rig::new("");
    rig.element.set_property("lookahead", 0_u32);
    rig.push(0, stream.access_units()[0]);
    for (name, value) in [
        ("lookahead", "0"),
        ("max-bitrate", "900000"),
        ("lookahead", "3"),
        ("output-framerate", "5/1"),
    ] {
        rig.element.set_property_from_str(name, value);
    }
    let warnings = rig.end().warnings;
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    for (warning, name) in warnings.iter().zip(["lookahead", "output-framerate"]) {
        assert!(warning.starts_with(name) && warning.contains("next stream"), "{warning}");
    }
    rig.harness.push_event(gst::event::StreamStart::new("next"));
    let mut query = gst::query::Latency::new();
    assert!(rig.element.static_pad("src").unwrap().query(&mut query));
    assert_eq!(query.result().1, frame_time(3).nseconds());
}

#[test]
fn a_control_source_moves_a_property_at_its_time() {
    let stream = stream("x265-camera-p-only");
    let all = ffmpeg::hashes(&stream.path);
    let raw = format!("{} ! video/x-h265,framerate=30/1", source(&stream.path));
    for (before, properties) in [("", ""), ("! hevcthin", ""), ("! hevcthin", "lookahead=20")] {
        let pipeline =
            parse(&format!("{raw} {before} ! hevcthin name=thin {properties} ! fakesink"));
        let (element, values) =
            (pipeline.by_name("thin").unwrap(), gst_controller::InterpolationControlSource::new());
        for (ms, keep) in [(0, 0.0), (1500, 2.0), (3000, 0.0)] {
            // A direct binding spreads the four values of `keep` from 0 to 1.
            values.set(gst::ClockTime::from_mseconds(ms), keep / 3.0);
        }
        element
            .add_control_binding(&gst_controller::DirectControlBinding::new(
                &element, "keep", &values,
            ))
            .unwrap();
        let passed = Passed::watch(&element.static_pad("src").unwrap());
        pipeline.set_state(gst::State::Playing).unwrap();
        assert_eq!(Said::until_end(&pipeline).error, None);
        pipeline.set_state(gst::State::Null).unwrap();
        let expected = [&all[..45], &all[60..61], &all[90..]].concat();
        assert_eq!(
            ffmpeg::hashes_of(&passed.lock().unwrap().bytes()),
            expected,
            "{before} {properties}"
        );
    }
}

#[test]
fn the_element_describes_itself_in_its_own_words() {
    init();
    let element = gst::ElementFactory::make("hevcthin").build().unwrap();
    assert!(element.find_property("qos").unwrap().blurb().unwrap().starts_with("Thin"));
    assert_eq!(element.factory().unwrap().plugin().unwrap().origin(), "The hevcthin project");
}

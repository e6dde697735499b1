// SPDX-License-Identifier: MPL-2.0

//! What GStreamer expects of any element: caps, flows, queries, QoS and logging.

use crate::support::pipeline::*;
use gst::BufferFlags;
use gst::prelude::*;
use hevcthin_testing::SECOND;
use hevcthin_testing::core::frame_time;
use hevcthin_testing::streams::stream;
use std::sync::{Arc, Mutex};

#[test]
fn caps_keep_their_features() {
    let caps: gst::Caps = ALIGNED.replacen(',', "(memory:Other),", 1).parse().unwrap();
    let mut rig = Rig::with_caps("", &caps.to_string());
    rig.push(0, stream("x265-2-layers").access_units()[0]);
    assert_eq!(rig.harness.sinkpad().unwrap().current_caps(), Some(caps));
}

#[test]
fn a_refusal_of_caps_is_returned_as_one_and_names_the_remedy() {
    let path = stream("x265-2-layers").path;
    let (said, _) = try_launch(&format!("{} ! hevcthin ! mp4mux ! fakesink", source(&path)));
    assert!(said.error.unwrap().contains("h265parse"));

    let mut rig = Rig::new("");
    rig.harness.set_sink_caps_str(ALIGNED);
    let other: gst::Caps = ALIGNED.replace("30/1", "25/1").parse().unwrap();
    let sink = rig.element.static_pad("sink").unwrap();
    assert!(!sink.send_event(gst::event::Caps::new(&other)));
    let buffer = stamped(0, stream("x265-2-layers").access_units()[0], BufferFlags::empty());
    assert_eq!(sink.chain(buffer), Err(gst::FlowError::NotNegotiated));
    assert!(rig.said().error.unwrap().contains("h265parse"));
}

#[test]
fn what_downstream_has_returned_holds_for_removed_pictures() {
    for error in [gst::FlowError::Eos, gst::FlowError::Error] {
        let mut rig = Rig::new("keep=keyframes");
        rig.harness.sinkpad().unwrap().add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            info.take_buffer();
            info.flow_res = Err(error);
            gst::PadProbeReturn::Handled
        });
        for (au, bytes) in (0..9).zip(stream("x265-camera-p-only").access_units()) {
            assert_eq!(rig.harness.push(stamped(au, bytes, BufferFlags::empty())), Err(error));
        }
    }
}

#[test]
fn a_drain_query_lets_out_what_is_held_and_the_pool_has_room_for_it() {
    let mut rig = Rig::new("lookahead=6");
    let mut allocation = gst::query::Allocation::new(Some(&ALIGNED.parse().unwrap()), true);
    assert!(rig.harness.srcpad().unwrap().peer_query(&mut allocation));
    assert_eq!(allocation.allocation_pools().map(|pool| pool.2).collect::<Vec<_>>(), [6]);

    for (au, bytes) in (0..20).zip(stream("x265-camera-p-only").access_units()) {
        rig.push(au, bytes);
        if au == 9 {
            assert_eq!(rig.kept().len(), 4);
            assert!(rig.harness.srcpad().unwrap().peer_query(&mut gst::query::Drain::new()));
            assert_eq!(rig.kept().len(), 10);
        }
    }
    assert_eq!((rig.end().count("violations"), rig.kept().len()), (0, 20));
}

#[test]
fn qos_goes_upstream_and_each_picture_that_it_costs_is_posted() {
    let mut rig = Rig::new("qos=true");
    let bus = rig.element.bus().unwrap();
    for (au, bytes) in (0..).zip(stream("x265-camera-p-only").access_units()) {
        rig.push(au, bytes);
        let now = frame_time(au).nseconds();
        rig.harness.push_upstream_event(gst::event::Qos::new(gst::QOSType::Underflow, 2.0, 9, now));
    }
    let events = std::iter::from_fn(|| rig.harness.try_pull_upstream_event());
    assert_eq!(events.filter(|event| event.type_() == gst::EventType::Qos).count(), 150);
    let posted = bus.iter().filter_map(|message| match message.view() {
        gst::MessageView::Qos(qos) => Some((qos.get().1?.nseconds() * 30).div_ceil(SECOND)),
        _ => None,
    });
    let removed: Vec<u64> = (0..150).filter(|au| !rig.kept().contains(au)).collect();
    assert!(removed.len() > 30 && posted.eq(removed));
}

#[test]
fn the_first_pictures_join_up_with_timestamps_that_begin_late() {
    for name in ["x265-camera-p-only", "hm-4-layers-open-gop", "x265-2-layers"] {
        for (untimed, has_dts) in [(1, true), (3, true), (3, false), (12, false)] {
            let (stream, mut rig) = (stream(name), Rig::new(""));
            let time = |place: u64| (10 * SECOND + frame_time(place)).nseconds();
            for (au, bytes) in (0..30).zip(stream.access_units()) {
                let mut buffer = gst::Buffer::from_slice(bytes.to_vec());
                if au >= untimed {
                    buffer.make_mut().set_pts(time(stream.rows[au as usize].poc as u64 + 4));
                    buffer.make_mut().set_dts(has_dts.then(|| time(au)));
                }
                rig.harness.push(buffer).unwrap();
            }
            let buffers = &rig.passed().buffers;
            assert!(buffers.len() == 30 && buffers.is_sorted_by_key(|buffer| buffer.dts()));
            for (buffer, row) in buffers.iter().zip(&stream.rows) {
                let error = buffer.pts().unwrap().absdiff(time(row.poc as u64 + 4));
                assert!(error < 3.nseconds(), "{name} {untimed} {row:?}: {error}");
            }
        }
    }
}

#[test]
fn a_keyframe_leaves_flagged_as_one() {
    let (stream, mut rig) = (stream("hm-4-layers-open-gop"), Rig::new(""));
    for (au, bytes) in (0..).zip(stream.access_units()) {
        rig.harness.push(stamped(au, bytes, BufferFlags::DELTA_UNIT)).unwrap();
    }
    for (buffer, row) in rig.passed().buffers.iter().zip(&stream.rows) {
        assert_eq!(buffer.flags().contains(BufferFlags::DELTA_UNIT), !row.is_irap());
    }
}

#[test]
fn the_log_has_each_decision_and_event() {
    init();
    let lines = Arc::new(Mutex::new(Vec::new()));
    let record = lines.clone();
    let logger = gst::log::add_log_function(move |_, _, _, _, _, object, message| {
        if object.is_some_and(|object| object.to_string() == "logged") {
            record.lock().unwrap().extend(message.get().map(|line| line.to_string()));
        }
    });
    gst::log::remove_default_log_function();
    gst::log::set_active(true);
    gst::log::set_threshold_for_name("hevcthin", gst::DebugLevel::Log);
    let path = stream("x265-2-layers").path;
    launch(&format!("{} ! hevcthin name=logged max-temporal-id=0 ! fakesink", source(&path)));
    gst::log::unset_threshold_for_name("hevcthin");
    gst::log::remove_log_function(logger);
    let count =
        |text: &str| lines.lock().unwrap().iter().filter(|line| line.contains(text)).count();
    assert_eq!(["): kept", "removed for max-temporal-id"].map(count), [67, 53]);
    // The end of the stream is received, and then sent.
    assert_eq!(["type: \"caps\"", "type: \"eos\""].map(count), [1, 2]);
}

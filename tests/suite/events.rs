// SPDX-License-Identifier: MPL-2.0

//! GStreamer's rules for events and timestamps, where the element makes its own.

use crate::support::pipeline::{Passed, Rig, Said, parse, source, stamped, thin};
use gst::prelude::*;
use hevcthin_testing::clips::{B_FRAMES, P_ONLY, SMALL, encoded, make};
use hevcthin_testing::streams::{fault, stream};

#[test]
fn caps_and_tags_that_a_flush_has_overtaken_are_sent_after_it() {
    let files = [SMALL, "320x192"].map(|size| encoded(size, 30, 3, P_ONLY, "h265"));
    let [small, large] = files.map(|file| std::fs::read(&file.0).unwrap());
    let mut rig = Rig::with_caps("lookahead=100", "video/x-h265,stream-format=byte-stream");
    rig.push(0, &small);
    let mut tags = gst::TagList::new();
    tags.get_mut().unwrap().add::<gst::tags::Title>(&"large", gst::TagMergeMode::Append);
    rig.harness.push_event(gst::event::Tag::new(tags));
    rig.push(3, &large);

    // The flush begins while the first buffer is on its way, with all the rest queued behind it.
    let pad = rig.element.static_pad("src").unwrap();
    let sink = rig.element.static_pad("sink").unwrap();
    pad.add_probe(gst::PadProbeType::BUFFER, move |_, _| {
        sink.send_event(gst::event::FlushStart::new());
        gst::PadProbeReturn::Remove
    });
    rig.harness.push_event(gst::event::Gap::new(gst::ClockTime::SECOND, None));
    rig.flush();
    rig.push(3, &large);
    rig.end();

    let caps = pad.current_caps().unwrap();
    assert_eq!(caps.structure(0).unwrap().get("width"), Ok(320));
    assert!(pad.sticky_event::<gst::event::Tag>(0).is_some());
}

#[test]
fn caps_that_were_queued_behind_a_refused_buffer_go_with_the_next_one() {
    let files = [SMALL, "320x192"].map(|size| encoded(size, 30, 3, P_ONLY, "h265"));
    let [small, large] = files.map(|file| std::fs::read(&file.0).unwrap());
    let mut rig = Rig::with_caps("", "video/x-h265,stream-format=byte-stream");
    let pad = rig.element.static_pad("src").unwrap();
    let refusal = pad.add_probe(gst::PadProbeType::BUFFER, |_, info| {
        info.flow_res = Err(gst::FlowError::Eos);
        gst::PadProbeReturn::Handled
    });
    let both = stamped(0, &[&small[..], &large].concat(), gst::BufferFlags::empty());
    assert_eq!(rig.harness.push(both), Err(gst::FlowError::Eos));
    pad.remove_probe(refusal.unwrap());
    rig.flush();
    rig.push(3, &large);
    assert_eq!(pad.current_caps().unwrap().structure(0).unwrap().get("width"), Ok(320));
}

#[track_caller]
fn assert_rising_dts(passed: &Passed, what: &str) {
    let times = Vec::from_iter(passed.buffers.iter().map(|buffer| buffer.dts().unwrap()));
    assert!(times.len() > 20 && times.is_sorted(), "{what}: {times:?}");
    assert!(passed.buffers.iter().all(|buffer| buffer.dts() <= buffer.pts()), "{what}");
}

#[test]
fn a_derived_dts_never_steps_back_before_leading_pictures() {
    let open_gop = encoded(SMALL, 30, 120, "bframes=7:b-adapt=0:rc-lookahead=10:keyint=32", "mkv");
    let from_cra = make(&format!("-i {open_gop}"), "-ss 0.9 -c copy -output_ts_offset 5", "mkv");
    let (_, passed) = thin(&from_cra.0, "");
    assert!(passed.buffers[1].pts() < passed.buffers[0].pts());
    assert_rising_dts(&passed, "from a CRA picture");

    let radl =
        encoded(SMALL, 30, 120, &format!("{B_FRAMES}:open-gop=0:radl=3:min-keyint=30"), "mkv");
    let pipeline = parse(&format!("{} ! hevcthin name=thin ! fakesink", source(&radl.0)));
    pipeline.set_state(gst::State::Paused).unwrap();
    pipeline.settle();
    let passed = Passed::watch(&pipeline.by_name("thin").unwrap().static_pad("src").unwrap());
    pipeline.seek_simple(gst::SeekFlags::FLUSH, 2100.mseconds()).unwrap();
    pipeline.set_state(gst::State::Playing).unwrap();
    assert_eq!(Said::until_end(&pipeline).error, None);
    pipeline.set_state(gst::State::Null).unwrap();
    let passed = passed.lock().unwrap();
    assert!(passed.buffers[1].pts() < passed.buffers[0].pts());
    assert_rising_dts(&passed, "after a seek to RADL pictures");
}

#[test]
fn the_eos_of_output_pictures_belongs_to_its_segment() {
    let (_, passed) = thin(&fault("open-gop.mp4"), "output-pictures=3");
    let seqnum = |type_| {
        let mut events = passed.events.iter().map(|(_, event)| event);
        events.find(|event| event.type_() == type_).unwrap().seqnum()
    };
    assert_eq!(seqnum(gst::EventType::Eos), seqnum(gst::EventType::Segment));
}

/// The GAP events under `keep=none`, as start and duration, where the tenth access unit is stamped
/// as if it were number `tenth`.
fn gaps_with_tenth_at(tenth: u64) -> Vec<(gst::ClockTime, Option<gst::ClockTime>)> {
    let mut rig = Rig::new("keep=none");
    for (au, bytes) in (100_000..).zip(stream("x265-camera-p-only").access_units()).take(90) {
        rig.push(if au == 100_010 { tenth } else { au }, bytes);
    }
    let gap = |(_, event): &(usize, gst::Event)| match event.view() {
        gst::EventView::Gap(gap) => Some(gap.get()),
        _ => None,
    };
    rig.passed().events.iter().filter_map(gap).collect()
}

#[test]
fn one_wild_timestamp_brings_no_more_and_no_fewer_gaps() {
    let sane = gaps_with_tenth_at(100_010);
    assert!(sane.len() > 15, "{sane:?}");
    for wild in [0, 900_000] {
        let gaps = gaps_with_tenth_at(wild);
        assert_eq!(gaps.len(), sane.len(), "{gaps:?}");
        assert!(gaps.iter().all(|(_, duration)| duration.unwrap() < 400.mseconds()), "{gaps:?}");
    }
}

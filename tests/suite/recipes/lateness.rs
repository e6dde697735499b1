// SPDX-License-Identifier: MPL-2.0

//! A printed pipeline shows its pictures on time, by clocks that the machine's load cannot move.

use super::Trial;
use crate::support::clock::{IdleClock, StreamClock};
use crate::support::pipeline::{Said, parse};
use crate::support::screen::Screen;
use gst::prelude::*;
use std::sync::mpsc;

/// The default of `rtspsrc`.
const CAMERA_LATENCY: gst::ClockTime = gst::ClockTime::from_seconds(2);

fn play_file(description: &str) -> Vec<i64> {
    let pipeline = parse(description);
    let screen = Screen::of(&pipeline);
    let clock = IdleClock::of(&pipeline);
    pipeline.set_state(gst::State::Paused).unwrap();
    pipeline.settle();
    pipeline.set_state(gst::State::Playing).unwrap();
    clock.run_to_end();
    assert_eq!(Said::until_end(&pipeline).error, None);
    pipeline.set_state(gst::State::Null).unwrap();
    screen.lateness_ms()
}

/// The clock starts at the decoder, since `decodebin3` has a thread of its own in front of that.
fn play_camera(description: &str) -> Vec<i64> {
    let pipeline = parse(description);
    let screen = pipeline.by_name("screen").unwrap().static_pad("sink").unwrap();
    let (sender, clocks) = mpsc::channel();
    let watch = move |element: &gst::Element| {
        if element.is::<gst_video::VideoDecoder>() {
            let input = element.static_pad("sink").unwrap();
            sender.send(StreamClock::between(&input, &screen, CAMERA_LATENCY)).unwrap();
        }
    };
    for element in pipeline.children() {
        watch(&element);
    }
    pipeline.connect_deep_element_added(move |_, _, element| watch(element));
    pipeline.set_state(gst::State::Playing).unwrap();
    assert_eq!(Said::until_end(&pipeline).error, None);
    pipeline.set_state(gst::State::Null).unwrap();
    let clock = clocks.try_recv().expect("no decoder");
    clock.lock().unwrap().lateness_ms.clone()
}

impl Trial<'_> {
    /// `command` is a line for `gst-launch-1.0` that shows `count` pictures.
    pub fn assert_on_time(&self, command: &str, count: usize) {
        let command = command
            .replace("=in.", &format!("={}/in.", self.folder.0.display()))
            .replace("autovideosink", "fakevideosink name=screen qos=false max-lateness=-1");
        let description = self.localised(&command).replace("gst-launch-1.0 ", "");
        let play = if command.contains("rtspsrc") { play_camera } else { play_file };
        assert_eq!(play(&description), vec![0; count], "lateness in ms");
    }
}

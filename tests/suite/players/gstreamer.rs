// SPDX-License-Identifier: MPL-2.0

//! `playbin` plays fragmented MP4.

use super::numbered::number_on;
use super::outputs::{Output, Seen, assert_no_faults};
use crate::support::pipeline::parse;
use gst::prelude::*;
use gst_app::AppSink;
use hevcthin_testing::watchdog::PATIENCE;

fn number_of(sample: gst::Sample) -> u32 {
    number_on(&sample.buffer().unwrap().map_readable().unwrap())
}

fn watch(output: &Output) -> Seen {
    let player = parse(&format!(
        "playbin uri=file://{} video-sink=\"appsink sync=false\" audio-sink=fakesink",
        output.file
    ));
    let sink: AppSink = player.property::<gst::Element>("video-sink").downcast().unwrap();
    let patience = gst::ClockTime::try_from(PATIENCE).unwrap();
    player.set_state(gst::State::Playing).unwrap();
    let played = std::iter::from_fn(|| sink.try_pull_sample(patience)).map(number_of).collect();
    let length = player.query_duration::<gst::ClockTime>().unwrap_or_default().seconds_f64();

    player.set_state(gst::State::Paused).unwrap();
    // Without an edit list, the hidden pictures and the sound just before a cut delay it a little.
    let preroll = if output.numbers()[0] > 0 { 0.007 } else { 0.0 };
    let mut sought = Vec::new();
    for (_, stay) in output.seeks() {
        // GStreamer takes a picture to last no longer than the mean of all samples.
        let time = gst::ClockTime::from_seconds_f64(stay.start + preroll + 0.001);
        player.seek_simple(gst::SeekFlags::FLUSH | gst::SeekFlags::ACCURATE, time).unwrap();
        player.settle();
        sought.extend(sink.try_pull_preroll(patience).map(number_of));
    }
    player.set_state(gst::State::Null).unwrap();
    Seen { length, played, sought }
}

#[test]
fn each_kind_of_fragmented_output_plays_in_gstreamer() {
    // In any MP4 file, `qtdemux` answers a seek to a leading picture with its keyframe.
    let outputs = Output::all(&["pipe.mp4"], &["pipe.mp4"]);
    assert_no_faults(
        outputs.iter().map(|output| (output, output.fault_in_every_picture(&watch(output)))),
    );
}

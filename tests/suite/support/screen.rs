// SPDX-License-Identifier: MPL-2.0

//! What a viewer would see at a `fakevideosink`, and when.

use gst::prelude::*;
use gst_video::prelude::*;
use std::sync::{Arc, Mutex};

/// Shows pictures as they come.
pub const UNTIMED_SCREEN: &str = "videoconvert ! fakevideosink name=screen sync=false qos=false";

struct Shown {
    hash: String,
    late_ms: i64,
}

pub struct Screen {
    sink: gst_base::BaseSink,
    shown: Arc<Mutex<Vec<Shown>>>,
}

/// The same as FFmpeg's `framemd5`, which leaves out the padding of rows.
pub fn hash(buffer: &gst::BufferRef, caps: &gst::CapsRef) -> String {
    let info = gst_video::VideoInfo::from_caps(caps).unwrap();
    assert_eq!(info.format(), gst_video::VideoFormat::I420);
    let frame = gst_video::VideoFrameRef::from_buffer_ref_readable(buffer, &info).unwrap();
    let mut sum = glib::Checksum::new(glib::ChecksumType::Md5).unwrap();
    for plane in 0..frame.n_planes() {
        let rows = frame.plane_data(plane).unwrap().chunks(frame.comp_stride(plane) as usize);
        for row in rows.take(frame.comp_height(plane) as usize) {
            sum.update(&row[..frame.comp_width(plane) as usize]);
        }
    }
    sum.string().unwrap()
}

fn late_ms(sink: &gst_base::BaseSink, pad: &gst::Pad, buffer: &gst::Buffer) -> Option<i64> {
    let event = pad.sticky_event::<gst::event::Segment>(0)?;
    let segment = event.segment().downcast_ref::<gst::ClockTime>()?;
    let due =
        segment.to_running_time(buffer.pts()?)? + gst_base::prelude::BaseSinkExt::latency(sink);
    Some(sink.current_running_time()?.mseconds() as i64 - due.mseconds() as i64)
}

impl Screen {
    /// Watches the `fakevideosink` named `screen`.
    pub fn of(pipeline: &gst::Pipeline) -> Self {
        let bin: gst::Bin = pipeline.by_name("screen").unwrap().downcast().unwrap();
        let sink: gst_base::BaseSink = bin.children().remove(0).downcast().unwrap();
        let shown = Arc::new(Mutex::new(Vec::new()));
        let record = shown.clone();
        // Unlike a pad probe, this signal leaves out what the sink drops.
        sink.set_property("signal-handoffs", true);
        sink.connect("handoff", false, move |values| {
            let (sink, buffer, pad): (gst_base::BaseSink, gst::Buffer, gst::Pad) =
                (values[0].get().unwrap(), values[1].get().unwrap(), values[2].get().unwrap());
            let late_ms = late_ms(&sink, &pad, &buffer).unwrap_or(i64::MAX);
            let hash = hash(&buffer, &pad.current_caps().unwrap());
            record.lock().unwrap().push(Shown { hash, late_ms });
            None
        });
        Self { sink, shown }
    }

    pub fn hashes(&self) -> Vec<String> {
        self.shown.lock().unwrap().iter().map(|shown| shown.hash.clone()).collect()
    }

    pub fn lateness_ms(&self) -> Vec<i64> {
        self.shown.lock().unwrap().iter().map(|shown| shown.late_ms).collect()
    }

    /// The picture that is up now, which may be from the preroll.
    pub fn still(&self) -> Option<String> {
        let sample = self.sink.property::<Option<gst::Sample>>("last-sample")?;
        Some(hash(sample.buffer()?, sample.caps()?))
    }
}

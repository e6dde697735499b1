// SPDX-License-Identifier: MPL-2.0

//! Tells which removals are for QoS, and keeps the figures of their messages.

use super::action::QosDrop;
use super::block::Block;
use super::buffers::clock_time;
use hevcthin_core::{Reason, Unit};

#[derive(Default)]
pub struct Qos {
    figures: QosDrop,
}

impl Qos {
    pub fn report(&mut self, proportion: f64, lateness: i64) {
        (self.figures.proportion, self.figures.lateness) = (proportion, lateness);
    }

    pub fn observe(&mut self, unit: &Unit<Block>) -> Option<QosDrop> {
        unit.index()?;
        self.figures.processed += u64::from(unit.fate().cause().is_none());
        (unit.reason() == Some(Reason::Qos)).then(|| {
            self.figures.dropped += 1;
            QosDrop {
                pts: clock_time(unit.pts()),
                duration: clock_time(unit.duration()),
                ..self.figures
            }
        })
    }
}

/// `segment` is the one on the source pad.
pub fn message(
    element: &gst::Element,
    segment: Option<&gst::Segment>,
    drop: QosDrop,
) -> gst::Message {
    const FULL_QUALITY: i32 = 1_000_000;
    let segment = segment.and_then(gst::Segment::downcast_ref::<gst::ClockTime>);
    let running_time = segment.and_then(|segment| segment.to_running_time(drop.pts));
    let stream_time = segment.and_then(|segment| segment.to_stream_time(drop.pts));
    let [processed, dropped] = [drop.processed, drop.dropped].map(gst::format::Buffers::from_u64);
    gst::message::Qos::builder(false)
        .running_time(running_time)
        .stream_time(stream_time)
        .timestamp(drop.pts)
        .duration(drop.duration)
        .values(drop.lateness, drop.proportion, FULL_QUALITY)
        .stats(processed, dropped)
        .src(element)
        .build()
}

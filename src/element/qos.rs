// SPDX-License-Identifier: MPL-2.0

//! Tells which removals are for QoS, and keeps the figures of their messages.

use super::action::{QosDrop, QosStats};
use super::block::Block;
use super::time::clock_time;
use gst::format::Buffers;
use hevcthin_core::{Reason, Unit};

#[derive(Default)]
pub struct Qos {
    stats: QosStats,
}

impl Qos {
    /// Takes the figures of a QoS event.
    pub fn note_event(&mut self, proportion: f64, jitter: gst::ClockTimeDiff) {
        self.stats.proportion = proportion;
        self.stats.jitter = jitter;
    }

    /// Counts a picture. Returns what to post, if the picture is removed for QoS. `shift` is that of
    /// the output's timestamps.
    pub fn observe(&mut self, unit: &Unit<Block>, shift: gst::ClockTime) -> Option<QosDrop> {
        let has_picture = unit.index().is_some();
        if !has_picture {
            return None;
        }
        if unit.fate().cause().is_none() {
            self.stats.processed += 1;
        }
        if unit.reason() != Some(Reason::Qos) {
            return None;
        }
        self.stats.dropped += 1;
        Some(QosDrop {
            pts: clock_time(unit.pts()).map(|pts| pts.saturating_add(shift)),
            duration: clock_time(unit.duration()),
            stats: self.stats,
        })
    }
}

/// `segment` is the source pad's segment.
pub fn message(
    element: &gst::Element,
    segment: Option<&gst::Segment>,
    dropped: QosDrop,
) -> gst::Message {
    const FULL_QUALITY: i32 = 1_000_000;
    let segment = segment.and_then(gst::Segment::downcast_ref::<gst::ClockTime>);
    let running_time = segment.and_then(|segment| segment.to_running_time(dropped.pts));
    let stream_time = segment.and_then(|segment| segment.to_stream_time(dropped.pts));
    let stats = dropped.stats;
    gst::message::Qos::builder(false)
        .running_time(running_time)
        .stream_time(stream_time)
        .timestamp(dropped.pts)
        .duration(dropped.duration)
        .values(stats.jitter, stats.proportion, FULL_QUALITY)
        .stats(Buffers::from_u64(stats.processed), Buffers::from_u64(stats.dropped))
        .src(element)
        .build()
}

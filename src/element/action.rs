// SPDX-License-Identifier: MPL-2.0

//! What the element has to do once it has let go of its lock.

use hevcthin_core::Warning;
use std::collections::VecDeque;

/// It stays small, since every buffer travels in one.
pub enum Action {
    Buffer(gst::Buffer),
    Caps(gst::Caps),
    Event(gst::Event),
    /// A GAP event before the first buffer, which not every muxer survives.
    EarlyGap(gst::Event),
    Post(gst::Structure),
    PostQos(Box<QosDrop>),
    Warn(Box<Warning>),
    RequestKeyframe,
    AnnounceLatency,
    /// Has controlled properties take their values at this timestamp of the output.
    SyncValues(gst::ClockTime),
    /// Ends the stream.
    Fail(Box<(gst::StreamError, String)>),
}

pub type Actions = VecDeque<Action>;

/// A picture that is removed because downstream is late.
#[derive(Clone, Copy, Default)]
pub struct QosDrop {
    pub pts: Option<gst::ClockTime>,
    pub duration: Option<gst::ClockTime>,
    /// From the latest QoS event.
    pub proportion: f64,
    pub lateness: i64,
    /// Pictures so far: those that have been output, and those that were dropped.
    pub processed: u64,
    pub dropped: u64,
}

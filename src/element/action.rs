// SPDX-License-Identifier: MPL-2.0

//! What the element has to do once it has let go of its lock.

use std::collections::VecDeque;

/// Large payloads are boxed, since every buffer travels in an `Action`.
pub enum Action {
    Buffer(gst::Buffer),
    Caps(gst::Caps),
    Event(gst::Event),
    Post(gst::Structure),
    PostQos(Box<QosDrop>),
    Warn(Box<str>),
    RequestKeyframe,
    AnnounceLatency,
    /// Has controlled properties take their values at this timestamp of the output.
    SyncValues(gst::ClockTime),
    /// Posts an error, which ends the stream.
    Fail(Box<Failure>),
}

pub type Actions = VecDeque<Action>;

/// The contents of an error message.
pub struct Failure {
    pub code: gst::StreamError,
    pub text: String,
}

/// A picture that is removed because downstream is late.
#[derive(Clone, Copy)]
pub struct QosDrop {
    pub pts: Option<gst::ClockTime>,
    pub duration: Option<gst::ClockTime>,
    pub stats: QosStats,
}

/// The figures of a QoS message that do not belong to one picture.
#[derive(Clone, Copy, Default)]
pub struct QosStats {
    /// From the latest QoS event.
    pub proportion: f64,
    /// From the latest QoS event.
    pub jitter: gst::ClockTimeDiff,
    /// How many pictures of the source have been output.
    pub processed: u64,
    /// How many pictures have been removed for QoS.
    pub dropped: u64,
}

// SPDX-License-Identifier: MPL-2.0

//! What a run of a cell gives. Times are in seconds.

use std::fmt;

/// The last bytes of a packet, in hexadecimal. They tell the source's packets apart, and stay
/// whatever becomes of headers.
pub type Tail = String;

pub fn tail(buffer: &gst::BufferRef) -> Tail {
    let bytes = buffer.map_readable().unwrap();
    bytes[bytes.len().saturating_sub(12)..].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The running time of a buffer on `pad`.
pub fn running_time(pad: &gst::Pad, buffer: &gst::BufferRef) -> Option<f64> {
    use gst::prelude::*;
    let event = pad.sticky_event::<gst::event::Segment>(0)?;
    let segment = event.segment().downcast_ref::<gst::ClockTime>()?;
    let time = segment.to_running_time_full(buffer.pts()?)?;
    let sign = if time.is_negative() { -1.0 } else { 1.0 };
    Some(sign * time.abs().seconds_f64())
}

/// A buffer that has left the element.
#[derive(Debug, Clone)]
pub struct Sent {
    pub dts: f64,
    /// The DTS of the newest input. A live source would be that far.
    pub input_dts: f64,
    pub size: usize,
    pub is_hidden: bool,
    pub tail: Tail,
}

/// A picture that the viewer sees.
#[derive(Debug, Clone)]
pub struct Shown {
    pub hash: String,
    pub time: f64,
    /// When a receiver's decoder gave it out, by the sender's DTS.
    pub decoded_at: Option<f64>,
}

/// A packet of sound that the listener hears.
#[derive(Debug, Clone)]
pub struct Heard {
    pub tail: Tail,
    pub time: f64,
}

#[derive(Debug)]
pub struct Outcome {
    pub sent: Vec<Sent>,
    pub shown: Vec<Shown>,
    pub heard: Vec<Heard>,
}

#[derive(Debug, Clone)]
pub enum Fault {
    Hang,
    /// Which pictures are shown, or when.
    Showing(String),
    Other(String),
}

impl From<String> for Fault {
    fn from(text: String) -> Self {
        Self::Other(text)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Hang => f.write_str("the pipeline hangs"),
            Self::Showing(text) | Self::Other(text) => f.write_str(text),
        }
    }
}

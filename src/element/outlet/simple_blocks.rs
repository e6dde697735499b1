// SPDX-License-Identifier: MPL-2.0

//! Keeps `matroskamux` from writing every picture as a keyframe.
//!
//! If a buffer's duration is not the frame of the caps, that muxer writes a `BlockGroup`. It gives the
//! group no `ReferenceBlock`, so every reader takes it for a keyframe, and a seek shows garbage. A
//! buffer without a duration becomes a `SimpleBlock`, which has a flag. GStreamer 1.22 and 1.28 are alike.

use gst::ClockTime;
use gst::prelude::*;

/// Takes the duration off a picture that is no keyframe, where that is needed. The muxer then lets it
/// last the `frame` of the caps. Where that would reach past `stream_end`, the duration stays.
pub fn drop_odd_duration(
    buffer: &mut gst::Buffer,
    frame: Option<ClockTime>,
    stream_end: Option<ClockTime>,
) {
    let Some(duration) = buffer.duration() else { return };
    let is_usual = frame.is_some_and(|frame| frame.absdiff(duration) <= ClockTime::MSECOND);
    let end = buffer.pts().opt_saturating_add(frame);
    let would_lengthen_file = end.opt_gt(stream_end).unwrap_or(false);
    if buffer.flags().contains(gst::BufferFlags::DELTA_UNIT) && !is_usual && !would_lengthen_file {
        buffer.make_mut().set_duration(None);
    }
}

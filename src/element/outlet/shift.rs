// SPDX-License-Identifier: MPL-2.0

//! Moves a segment and its timestamps later, where a muxer needs decoding times below zero.
//!
//! Matroska and RTP have no DTS, and their first PTS is often 0. With B frames, the derived DTS then
//! starts below zero, which a buffer cannot hold. If the first buffers got 0 in its place, `mp4mux`
//! would end its edit list that much too soon, and hide the last picture. `h265parse` would take the
//! second 0 for a missing DTS, and make one up that can lie past the PTS. Encoders have the same
//! remedy. Running time and stream time stay as they are.

use super::pending_events::is_byte_segment;
use crate::element::time::clock_time;
use gst::ClockTime;
use gst::prelude::*;
use hevcthin_core::host::Time;

#[derive(Default)]
pub struct Shift {
    /// The segment event, until the segment has had a buffer.
    unused_segment: Option<gst::Event>,
    amount: ClockTime,
}

impl Shift {
    /// A byte segment needs no shift, since the time segment in its place starts late enough.
    pub fn for_segment(event: &gst::Event) -> Self {
        let unused_segment = (!is_byte_segment(event)).then(|| event.clone());
        Self { unused_segment, amount: ClockTime::ZERO }
    }

    pub fn awaits_first_buffer(&self) -> bool {
        self.unused_segment.is_some()
    }

    /// To be called before each buffer. If the first of the segment needs a shift, this returns the
    /// segment event that has to precede it.
    pub fn start(&mut self, dts: Option<Time>, is_muxed: bool) -> Option<gst::Event> {
        let segment = self.unused_segment.take()?;
        let dts = dts?;
        if !is_muxed || dts >= Time::ZERO {
            return None;
        }
        self.amount = clock_time(Some(dts.abs().unsigned()))?;
        Some(self.apply_to_event(segment))
    }

    pub fn amount(&self) -> ClockTime {
        self.amount
    }

    /// The timestamp that a time of the input has in the output.
    pub fn apply(&self, time: ClockTime) -> ClockTime {
        time.saturating_add(self.amount)
    }

    /// The same for a time of the core, which may be below zero.
    pub fn apply_signed(&self, time: Option<Time>) -> Option<ClockTime> {
        let shifted = time? + Time::from_unsigned(self.amount.nseconds());
        clock_time(Some(shifted.unsigned()))
    }

    /// Shifts a time segment or a GAP event.
    pub fn apply_to_event(&self, event: gst::Event) -> gst::Event {
        match event.view() {
            _ if self.amount.is_zero() => event,
            gst::EventView::Segment(view) => {
                let Some(segment) = view.segment().downcast_ref::<ClockTime>() else {
                    return event;
                };
                let mut segment = segment.clone();
                segment.set_start(segment.start().opt_saturating_add(self.amount));
                segment.set_stop(segment.stop().opt_saturating_add(self.amount));
                segment.set_position(segment.position().opt_saturating_add(self.amount));
                gst::event::Segment::builder(&segment).seqnum(event.seqnum()).build()
            }
            gst::EventView::Gap(gap) => {
                let (start, duration) = gap.get();
                let builder = gst::event::Gap::builder(self.apply(start)).duration(duration);
                builder.gap_flags(gap.gap_flags()).seqnum(event.seqnum()).build()
            }
            _ => event,
        }
    }
}

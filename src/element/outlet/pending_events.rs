// SPDX-License-Identifier: MPL-2.0

//! Events that wait for the caps, or for a segment that only the first access unit can give.

use crate::element::action::{Action, Actions};
use crate::element::log::{Logger, debug};
use gst::ClockTime;

/// Once this many events wait, they go on without the data before them.
pub const MAX_HELD_EVENTS: usize = 1024;

/// Whether a pad would keep the event through a flush.
pub fn outlasts_flush(event: &gst::Event) -> bool {
    use gst::EventType::{Eos, Segment, StreamGroupDone};
    event.is_sticky() && !matches!(event.type_(), Segment | Eos | StreamGroupDone)
}

pub fn is_byte_segment(event: &gst::Event) -> bool {
    let gst::EventView::Segment(segment) = event.view() else { return false };
    segment.segment().format() != gst::Format::Time
}

/// The event to send in place of a byte segment.
fn time_segment_event(start: ClockTime, seqnum: gst::Seqnum) -> gst::Event {
    let mut segment = gst::FormattedSegment::<ClockTime>::new();
    segment.set_start(start);
    segment.set_position(start);
    gst::event::Segment::builder(&segment).seqnum(seqnum).build()
}

#[derive(Default)]
pub struct PendingEvents {
    logger: Logger,
    events: Vec<gst::Event>,
}

impl PendingEvents {
    pub fn new(logger: Logger) -> Self {
        Self { logger, events: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    /// Takes an event. Returns whether it has to wait. If not, `release` is due.
    pub fn push(&mut self, event: gst::Event, has_sent_caps: bool) -> bool {
        let has_reason = !has_sent_caps || !self.is_empty() || is_byte_segment(&event);
        let must_wait = has_reason && self.events.len() < MAX_HELD_EVENTS;
        if must_wait {
            debug!(
                self.logger,
                "Holding a {:?} event back until the caps and a time segment are known",
                event.type_()
            );
        }
        self.events.push(event);
        must_wait
    }

    /// A byte segment becomes a time segment from `start`.
    pub fn release(&mut self, start: ClockTime, actions: &mut Actions) {
        for event in self.events.drain(..) {
            if is_byte_segment(&event) {
                debug!(self.logger, "Replacing a byte segment by a time segment from {start}");
                actions.push_back(Action::Event(time_segment_event(start, event.seqnum())));
            } else {
                actions.push_back(Action::Event(event));
            }
        }
    }

    pub fn flush(&mut self) {
        self.events.retain(outlasts_flush);
    }
}

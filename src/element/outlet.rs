//! What the source pad says around its buffers: caps, segments and gaps.

use super::buffers::{Block, assemble, clock_time};
use super::caps::{Input, Learnt, Video};
use super::stream::{Action, Actions};
use crate::h265::MAX_TEMPORAL_ID;
use crate::options::{Controls, SECOND};
use crate::thinner::Unit;
use gst::ClockTime;

/// Shorter stretches without output are ordinary gaps between pictures.
const LONG_STRETCH: u64 = SECOND / 2;
/// Past this many, events go on without waiting for the data before them.
pub const MAX_HELD_EVENTS: usize = 1024;

#[derive(Default)]
pub struct Outlet {
    pub input: Input,
    /// As it leaves.
    codec_data: Option<Vec<u8>>,
    learnt: Learnt,
    /// The caps that were sent, unless they may be out of date.
    sent_caps: Option<gst::Caps>,
    caps_are_current: bool,
    /// Events that must follow the caps, or a segment that only the first access unit can give.
    waiting: Vec<gst::Event>,
    /// The time up to which buffers and gaps have covered the output.
    covered: Option<u64>,
    is_discont: bool,
}

fn is_byte_segment(event: &gst::Event) -> bool {
    matches!(event.view(), gst::EventView::Segment(segment) if segment.segment().format() != gst::Format::Time)
}

impl Outlet {
    pub fn set_input(&mut self, input: Input, codec_data: Option<Vec<u8>>) {
        (self.input, self.codec_data, self.caps_are_current) = (input, codec_data, false);
    }

    /// Sends caps before any data, for input that leaves nothing to learn.
    pub fn announce(&mut self, controls: &Controls, actions: &mut Actions) {
        self.learnt.is_thinned |= controls.can_thin(MAX_TEMPORAL_ID);
        self.send_caps(actions);
    }

    /// A pad forgets its caps when a stream starts after the end of another.
    pub fn forget_caps(&mut self) {
        (self.sent_caps, self.caps_are_current) = (None, false);
    }

    pub fn flush(&mut self) {
        self.waiting.retain(|event| event.is_sticky() && event.type_() != gst::EventType::Segment);
        self.covered = None;
    }

    fn send_caps(&mut self, actions: &mut Actions) {
        let caps = self.input.output_caps(self.codec_data.as_deref(), &self.learnt);
        if self.sent_caps.as_ref() != Some(&caps) {
            actions.push_back(Action::Event(gst::event::Caps::new(&caps)));
        }
        (self.sent_caps, self.caps_are_current) = (Some(caps), true);
    }

    /// Sends a serialized event as soon as it may go.
    pub fn forward(&mut self, event: gst::Event, actions: &mut Actions) {
        if event.type_() == gst::EventType::Segment {
            self.covered = None;
        }
        let must_wait =
            self.sent_caps.is_none() || !self.waiting.is_empty() || is_byte_segment(&event);
        self.waiting.push(event);
        if !must_wait || self.waiting.len() > MAX_HELD_EVENTS {
            self.open(0, actions);
        }
    }

    /// Sends what has been waiting. A byte segment becomes a time segment from `start`.
    pub fn open(&mut self, start: u64, actions: &mut Actions) {
        if self.sent_caps.is_none() && !self.waiting.is_empty() {
            self.send_caps(actions);
        }
        for event in self.waiting.drain(..) {
            actions.push_back(Action::Event(if is_byte_segment(&event) {
                let mut segment = gst::FormattedSegment::<ClockTime>::new();
                segment.set_start(clock_time(Some(start)).unwrap_or_default());
                segment.set_position(segment.start());
                gst::event::Segment::builder(&segment).seqnum(event.seqnum()).build()
            } else {
                event
            }));
        }
    }

    #[inline]
    pub fn send(
        &mut self,
        unit: &Unit<Block>,
        actions: &mut Actions,
    ) -> Result<(), glib::BoolError> {
        let parsed = unit.parsed();
        let derived = parsed.stamps.derived.filter(|_| !unit.was_stamped());
        let sps = parsed.picture.as_ref().map(|picture| picture.sps());
        let highest = sps.map_or(unit.temporal_id(), |sps| sps.max_sub_layers_minus1);
        let learnt = Learnt {
            is_thinned: self.learnt.is_thinned
                || unit.controls().can_thin(highest)
                || !unit.is_kept() && parsed.counts(),
            derived_rate: derived
                .map(|(rate, _)| rate)
                .filter(|_| self.covered.is_none() || self.learnt.derived_rate.is_some())
                .or(self.learnt.derived_rate),
            video: sps.map(Video::of).or(self.learnt.video),
        };
        if learnt != self.learnt || !self.caps_are_current {
            self.learnt = learnt;
            self.send_caps(actions);
        }
        if !self.waiting.is_empty() {
            // Reordered pictures are decoded before the first is shown, which is at running time 0.
            self.open(derived.map_or(0, |(_, lag)| lag), actions);
        }
        self.is_discont |= parsed.discont;
        let duration = unit.duration().unwrap_or(0);
        if unit.is_kept() {
            let buffer =
                assemble(unit, self.input.alignment, std::mem::take(&mut self.is_discont))?;
            actions.push_back(Action::Buffer(buffer));
            self.covered = self.covered.max(unit.pts().map(|pts| pts.saturating_add(duration)));
        } else if let Some(decoded) = unit.dts().or(unit.pts()) {
            self.cover(unit.pts().unwrap_or(decoded), decoded.saturating_add(duration), actions);
        }
        Ok(())
    }

    /// No later picture is shown before `until`.
    #[inline]
    fn cover(&mut self, shown: u64, until: u64, actions: &mut Actions) {
        let from = *self.covered.get_or_insert(shown);
        if until.saturating_sub(from) >= LONG_STRETCH
            && let Some(start) = clock_time(Some(from))
        {
            let gap =
                gst::event::Gap::builder(start).duration(clock_time(Some(until - from))).build();
            actions.push_back(Action::Event(gap));
            self.covered = Some(until);
        }
    }
}

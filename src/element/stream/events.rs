// SPDX-License-Identifier: MPL-2.0

//! What each event does to the stream.

use super::{Phase, Stream};
use crate::element::action::Action;
use crate::element::caps::{Alignment, Input};
use crate::element::log::debug;
use crate::element::messages;
use crate::element::outlet::{MAX_HELD_EVENTS, Outlet, outlasts_flush};
use hevcthin_core::host::{Cadence, HostThinner, LoadReport, Time};

impl Stream {
    /// Has the core let out what must be output before `event` takes effect.
    pub fn prepare_for(&mut self, event: &gst::Event) {
        match event.view() {
            gst::EventView::Eos(_) if !self.has_failed && self.phase != Phase::Ended => {
                self.thinner.finish()
            }
            gst::EventView::Caps(caps) if Input::of(caps.caps()) != *self.input() => {
                self.drain_thinner(event)
            }
            // Unlike a drain, a release keeps a partial access unit, whose rest can follow a lost
            // packet. It also keeps the backlog, which a picture after the pause may need.
            gst::EventView::Gap(gap)
                if gap.gap_flags().contains(gst::GapFlags::DATA) || self.plan.backlog > 0 =>
            {
                debug!(self.logger, "Letting out the complete AUs, for a GAP event");
                self.thinner.release()
            }
            gst::EventView::Segment(segment)
                if self.segment.is_moved_back_by(segment.segment()) =>
            {
                debug!(self.logger, "The timeline goes on: the segment only moves its start back");
            }
            gst::EventView::StreamStart(_)
            | gst::EventView::Segment(_)
            | gst::EventView::SegmentDone(_)
            | gst::EventView::Gap(_)
            | gst::EventView::StreamGroupDone(_) => self.drain_thinner(event),
            _ => {}
        }
    }

    fn drain_thinner(&mut self, cause: &gst::Event) {
        debug!(self.logger, "Letting out all input so far, for a {:?} event", cause.type_());
        self.thinner.drain();
    }

    /// Takes a serialized event, once what `prepare_for` let out has gone.
    pub fn handle(&mut self, event: gst::Event) {
        match event.view() {
            gst::EventView::StreamStart(_) => {
                self.release_buffers("a new stream starts");
                self.start_stream();
                self.actions.push_back(Action::Event(event));
            }
            gst::EventView::Caps(caps) => self.handle_caps(caps.caps()),
            gst::EventView::Segment(segment)
                if self.segment.is_moved_back_by(segment.segment()) =>
            {
                self.segment.move_back(segment.segment());
                self.forward_after_data(event);
            }
            gst::EventView::Segment(segment) => {
                self.start_segment(segment.segment());
                self.segment_seqnum = Some(event.seqnum());
                self.outlet.forward_new_segment(event, &mut self.actions);
            }
            gst::EventView::Eos(_) => self.end(event),
            gst::EventView::Gap(_) => {
                self.outlet.forward_gap(event, self.downstream, &mut self.actions)
            }
            gst::EventView::SegmentDone(_) | gst::EventView::StreamGroupDone(_) => {
                // A decoder drains at the end of a segment, as it does between two streams.
                if event.type_() == gst::EventType::SegmentDone {
                    self.thinner.start_stream();
                }
                self.outlet.release_all(&mut self.actions);
                self.actions.push_back(Action::Event(event));
            }
            _ => self.forward_after_data(event),
        }
    }

    fn handle_caps(&mut self, caps: &gst::CapsRef) {
        self.has_input_caps = true;
        self.set_input(Input::of(caps));
        if self.has_failed {
            return;
        }
        if self.input().alignment == Alignment::Au {
            let cadence = Cadence::expected(&self.plan, &self.controls);
            self.outlet.announce_caps(cadence, &mut self.actions);
        } else {
            debug!(self.logger, "Holding the caps back until an AU of the unparsed input is read");
        }
    }

    fn start_segment(&mut self, segment: &gst::Segment) {
        self.segment.set(segment);
        self.control_clock.start_segment();
        self.flow = Ok(gst::FlowSuccess::Ok);
        self.start_thinner_segment();
    }

    /// Has an event wait until the core has let out the data before it.
    fn forward_after_data(&mut self, event: gst::Event) {
        if self.held_events.len() >= MAX_HELD_EVENTS || self.has_failed {
            self.forward(event);
        } else {
            self.held_events.push_back(event);
            self.thinner.mark();
        }
    }

    /// Sends an event whose place among the buffers has come.
    pub(super) fn forward(&mut self, event: gst::Event) {
        if event.type_() == gst::EventType::Segment {
            self.segment_seqnum = Some(event.seqnum());
        }
        if gst_video::StillFrameEvent::parse(&event).is_ok_and(|still_frame| still_frame.in_still) {
            self.thinner.note_decoder_drain();
        }
        self.outlet.forward(event, &mut self.actions);
    }

    /// Takes back an event that the source pad has refused because it is flushing.
    pub fn take_back(&mut self, event: gst::Event) {
        if event.type_() == gst::EventType::Caps {
            self.outlet.caps.forget();
        } else if outlasts_flush(&event) {
            self.unsent_events.push(event);
        }
    }

    /// After EOS, the summary has been posted, so a new thinner counts from zero. In mid-stream the
    /// counts go on, and the thinner is only told that a decoder drains, as that does at every
    /// stream-start event.
    fn start_stream(&mut self) {
        self.segment.close();
        if self.phase == Phase::Ended {
            self.phase = Phase::Running;
            self.has_failed = false;
            self.has_data = false;
            self.outlet = Outlet::new(self.logger.clone(), self.input().clone());
            self.renew_thinner();
        } else if self.has_data {
            self.thinner.start_stream();
        }
    }

    pub(super) fn end(&mut self, eos: gst::Event) {
        if self.phase == Phase::Ended {
            return;
        }
        self.phase = Phase::Ended;
        self.outlet.finish(&mut self.actions);
        self.actions.push_back(Action::Post(messages::summary(&self.thinner.summary())));
        self.actions.push_back(Action::Event(eos));
    }

    pub fn flush(&mut self) {
        self.thinner.reset();
        self.fate_log.reset();
        self.actions.clear();
        self.outlet.flush(&mut self.actions);
        // Events that a pad would keep through a flush are not lost with the data.
        for event in self.unsent_events.drain(..).chain(self.held_events.drain(..)) {
            if event.type_() == gst::EventType::StreamStart {
                self.actions.push_back(Action::Event(event));
            } else if outlasts_flush(&event) {
                self.outlet.forward(event, &mut self.actions);
            }
        }
        self.phase = Phase::Running;
        self.has_failed = false;
        self.segment.flush();
        self.flow = Ok(gst::FlowSuccess::Ok);
    }

    pub fn handle_instant_rate_change(&mut self, event: &gst::event::InstantRateChange) {
        self.segment.change_rate(event);
        self.thinner.set_playback(self.segment.playback());
    }

    pub fn handle_qos(&mut self, event: &gst::event::Qos) {
        if !self.host.qos {
            return;
        }
        let (qos_type, proportion, jitter, running_time) = event.get();
        // The jitter of a throttling sink is the interval that it wants.
        let is_throttled = qos_type == gst::QOSType::Throttle;
        let lateness = if is_throttled { Time::ZERO } else { Time::from_nanos(jitter) };
        let pts = running_time.and_then(|time| self.segment.pts_at(time));
        self.qos.note_event(proportion, jitter);
        self.thinner.report_load(LoadReport { pts, lateness, proportion });
    }
}

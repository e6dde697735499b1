// SPDX-License-Identifier: MPL-2.0

//! Carries out the stream's actions, without its lock.

use super::HevcThin;
use crate::element::action::Action;
use crate::element::log::CAT;
use crate::element::qos;
use crate::element::stream::{Flow, Stream};
use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::prelude::*;
use hevcthin_core::host::HostThinner;

/// What `pump` has to do next.
enum Step {
    Perform(Action),
    Return(Flow),
}

/// Whether downstream takes no more data. A pad that is not linked may be linked at any time.
fn is_refusal(flow: Flow) -> bool {
    !matches!(flow, Ok(_) | Err(gst::FlowError::NotLinked))
}

impl HevcThin {
    /// Runs `work`, and then carries out all that the stream has to do.
    pub(super) fn pump(&self, work: impl FnOnce(&mut Stream)) -> Flow {
        let element = self.obj();
        let mut work = Some(work);
        // What downstream has last returned during this call.
        let mut flow: Option<Flow> = None;
        loop {
            let step = self.with_stream(|stream| {
                if let Some(work) = work.take() {
                    work(stream);
                }
                if let Some(flow) = flow {
                    stream.flow = flow;
                }
                match stream.next_action() {
                    Some(action) => Step::Perform(action),
                    None => Step::Return(stream.final_flow()),
                }
            });
            let action = match step {
                Some(Step::Perform(action)) => action,
                Some(Step::Return(final_flow)) => return final_flow,
                None => return Err(gst::FlowError::Flushing),
            };
            // The input is worked off even when downstream refuses it, so that none piles up.
            let is_refused = flow.is_some_and(is_refusal);
            match action {
                Action::Buffer(_) if is_refused => {
                    gst::log!(CAT, imp = self, "Dropping a buffer, since the flow is {flow:?}");
                }
                Action::Caps(_) if is_refused => {
                    self.with_stream(|stream| stream.outlet.caps.forget());
                }
                Action::Buffer(buffer) => flow = Some(element.src_pad().push(buffer)),
                Action::Caps(caps) => flow = Some(self.send_caps(&caps)),
                action => self.perform(action),
            }
        }
    }

    /// A pad stores a caps event and reports success even if its peer refuses it, so ask first.
    fn send_caps(&self, caps: &gst::Caps) -> Flow {
        let element = self.obj();
        if element.src_pad().peer_query_accept_caps(caps) {
            self.send_event_downstream(gst::event::Caps::new(caps));
            return Ok(gst::FlowSuccess::Ok);
        }
        self.with_stream(|stream| stream.outlet.caps.forget());
        if self.is_flushing() {
            return Err(gst::FlowError::Flushing);
        }
        gst::element_imp_error!(
            self,
            gst::CoreError::Negotiation,
            ("Downstream refuses these caps; put h265parse behind hevcthin to convert the stream format and complete them"),
            ["{caps} is no part of {}", element.src_pad().peer_query_caps(None)]
        );
        Err(gst::FlowError::NotNegotiated)
    }

    fn is_flushing(&self) -> bool {
        self.obj().src_pad().pad_flags().contains(gst::PadFlags::FLUSHING)
    }

    fn perform(&self, action: Action) {
        let element = self.obj();
        match action {
            Action::Buffer(_) | Action::Caps(_) => unreachable!("`pump` sends buffers and caps"),
            Action::PostQos(dropped) => {
                let event = element.src_pad().sticky_event::<gst::event::Segment>(0);
                let segment = event.as_ref().map(|event| event.segment());
                self.post(qos::message(element.upcast_ref(), segment, *dropped));
            }
            Action::Event(event) => self.send_event_downstream(event),
            Action::Post(structure) => {
                gst::debug!(CAT, imp = self, "{structure}");
                self.post(gst::message::Element::builder(structure).src(&*element).build());
            }
            Action::Warn(warning) => {
                gst::element_imp_warning!(self, gst::StreamError::Failed, ("{warning}"))
            }
            Action::RequestKeyframe => {
                gst::debug!(CAT, imp = self, "Asking upstream for a keyframe");
                let request =
                    gst_video::UpstreamForceKeyUnitEvent::builder().all_headers(true).build();
                self.with_stream(|stream| stream.thinner.expect_keyframe());
                element.sink_pad().push_event(request);
            }
            Action::AnnounceLatency => {
                gst::debug!(CAT, imp = self, "The latency has changed");
                self.post(gst::message::Latency::builder().src(&*element).build())
            }
            Action::SyncValues(time) => self.sync_values(element.src_pad(), time),
            Action::Fail(failure) => {
                gst::element_imp_error!(self, failure.code, ("{}", failure.text))
            }
        }
    }

    fn send_event_downstream(&self, event: gst::Event) {
        gst::debug!(CAT, imp = self, "Sending {event:?}");
        let is_accepted = self.obj().src_pad().push_event(event.clone());
        // A sticky event that the peer refuses stays on the pad, and fails the next buffer. A
        // flushing pad stores no event.
        if !is_accepted && self.is_flushing() {
            self.with_stream(|stream| stream.take_back(event));
        }
    }

    /// Has controlled properties take their values at `time`, a timestamp in the segment of `pad`.
    pub(super) fn sync_values(&self, pad: &gst::Pad, time: gst::ClockTime) {
        let event = pad.sticky_event::<gst::event::Segment>(0);
        let segment =
            event.as_ref().and_then(|event| event.segment().downcast_ref::<gst::ClockTime>());
        // A segment of bytes starts at zero, and so does what is decoded before a segment's start.
        let stream_time =
            segment.and_then(|segment| segment.to_stream_time(time).or(segment.time()));
        // Syncing fails only where a control source has no value yet.
        let _ = self.obj().sync_values(stream_time.unwrap_or_default());
    }

    /// An element without a bus has nobody to tell.
    fn post(&self, message: gst::Message) {
        let _ = self.obj().post_message(message);
    }
}

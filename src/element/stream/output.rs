// SPDX-License-Identifier: MPL-2.0

//! Turns what the core gives into actions.

use super::Stream;
use crate::element::action::Action;
use crate::element::log::debug;
use crate::element::messages;
use crate::element::outlet::Context;
use hevcthin_core::host::Adviser;
use hevcthin_core::{Error, Output, Report, Violation};

impl Stream {
    /// `None` once the core needs more input.
    pub fn next_action(&mut self) -> Option<Action> {
        while self.actions.is_empty() && !self.has_failed {
            let had_output = self.poll_thinner();
            if !had_output {
                break;
            }
        }
        self.actions.pop_front()
    }

    /// Turns one output of the core into actions. Returns whether the core had any output.
    fn poll_thinner(&mut self) -> bool {
        let context = Context {
            plan: &self.plan,
            downstream: self.downstream,
            send_gaps: self.host.send_gaps,
            rate: self.segment.playback().rate,
        };
        let output = match self.thinner.poll() {
            Ok(Some(output)) => output,
            Ok(None) => return false,
            Err(error) => {
                let code = match error {
                    Error::NotH265 { .. } => gst::StreamError::WrongType,
                    _ => gst::StreamError::Format,
                };
                self.fail(code, error.to_string());
                return true;
            }
        };
        match output {
            Output::Unit(unit) => {
                self.fate_log.decided(&unit);
                if let Some(dropped) = self.qos.observe(&unit, self.outlet.shift()) {
                    self.actions.push_back(Action::PostQos(Box::new(dropped)));
                }
                if self.host.post_aus
                    && let Some(message) = messages::access_unit(&unit)
                {
                    self.actions.push_back(Action::Post(message));
                }
                let outlet_wait = self.outlet.last_buffer_wait();
                if self.latency.observe(&unit, outlet_wait, &self.plan, self.outlet.caps.input()) {
                    self.actions.push_back(Action::AnnounceLatency);
                }
                let sent = self.outlet.send(&unit, context, &mut self.actions);
                self.control_clock.advance(
                    &unit,
                    &self.plan,
                    self.outlet.shift(),
                    &mut self.actions,
                );
                if let Err(error) = sent {
                    self.fail(gst::StreamError::Failed, error.to_string());
                }
            }
            Output::Held(unit) => {
                self.fate_log.held(&unit);
                self.outlet.note_held(&unit, context, &mut self.actions);
                self.control_clock.advance(
                    &unit,
                    &self.plan,
                    self.outlet.shift(),
                    &mut self.actions,
                );
            }
            Output::Report(report) => self.handle_report(report),
            Output::End => {
                debug!(self.logger, "Ending the stream, since the last wanted picture is out");
                self.end(gst::event::Eos::builder().seqnum_if_some(self.segment_seqnum).build());
            }
            Output::Mark => {
                if let Some(event) = self.held_events.pop_front() {
                    self.forward(event);
                }
            }
            _ => {}
        }
        true
    }

    fn handle_report(&mut self, report: Report) {
        match report {
            Report::Violation(violation) => self.handle_violation(&violation),
            Report::Hrd(state) => self.actions.push_back(Action::Post(messages::hrd(&state))),
            Report::Switch(switch) => {
                self.actions.push_back(Action::Post(messages::switch(&switch)));
            }
            Report::TileSet(usage) => {
                self.actions.push_back(Action::Post(messages::tile_set(&usage)));
            }
            Report::Warning(warning) => {
                let adviser = Adviser {
                    plan: &self.plan,
                    controls: &self.controls,
                    could_request_keyframes: !self.host.request_keyframes,
                };
                self.actions.push_back(Action::Warn(adviser.word(warning).into()));
            }
            Report::KeyframeWanted => {
                let is_on = self.host.request_keyframes;
                debug!(
                    self.logger,
                    "Only a keyframe can restart the output, and request-keyframes is {is_on}"
                );
                if is_on {
                    self.actions.push_back(Action::RequestKeyframe);
                }
            }
            _ => {}
        }
    }

    fn handle_violation(&mut self, violation: &Violation) {
        self.actions.push_back(Action::Post(messages::violation(violation)));
        if self.host.fail_on_violation {
            let text = format!(
                "Access unit {} breaks the rule {} of {}: {}",
                violation.au,
                violation.rule.name(),
                violation.check.name(),
                violation.text
            );
            self.fail(gst::StreamError::Format, text);
        }
    }
}

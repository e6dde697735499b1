// SPDX-License-Identifier: MPL-2.0

//! The state of the running element. It only queues actions, so that no lock is held for them.
//!
//! Properties and buffers come in here, and events in `events`. `output` takes what the core gives.

mod events;
mod output;
mod segment;

use super::action::{Action, Actions, Failure};
use super::block::Block;
use super::caps::{Alignment, Input};
use super::control_clock::ControlClock;
use super::downstream::Downstream;
use super::fate_log::FateLog;
use super::latency::Latency;
use super::log::{Logger, debug};
use super::outlet::Outlet;
use super::qos::Qos;
use super::time::{clock_time, core_time};
use gst::ClockTime;
use gst::prelude::*;
use hevcthin_core::host::{BlockDetails, HostThinner, Plan};
use hevcthin_core::{Config, Controls, FrameRate, HostOptions, Options, Thinner};
use segment::InputSegment;
use std::collections::VecDeque;

/// The grid of an `output-framerate` that has been set to 0/1 while playing. It takes every picture.
const FULL_RATE: Option<FrameRate> = FrameRate::new(1_000_000, 1);

pub type Flow = Result<gst::FlowSuccess, gst::FlowError>;

/// What becomes of a change of a property.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Accepted,
    /// The property is not live and the stream is running, so the value waits for the next stream.
    Deferred,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Running,
    /// EOS has been sent. A flush or a stream-start event leads back to `Running`.
    Ended,
    /// The element has gone to READY. The stream is only kept for `stats`, and the next start makes
    /// a new one.
    Stopped,
}

pub struct Stream {
    logger: Logger,
    fate_log: FateLog,

    /// The non-live properties as they were at the first buffer.
    config: Config,
    /// What the core makes of that.
    plan: Plan,
    /// The non-live properties as they are set now. They apply after EOS or READY.
    next_config: Config,
    controls: Controls,
    host: HostOptions,
    downstream: Downstream,

    pub thinner: Thinner<Block>,
    pub outlet: Outlet,
    pub control_clock: ControlClock,
    qos: Qos,
    latency: Latency,
    actions: Actions,
    /// What downstream returned for the last buffer. It is returned for removed pictures too.
    pub flow: Flow,

    /// Serialized events that wait for the data before them. Each has a mark in `thinner`.
    held_events: VecDeque<gst::Event>,
    /// Sticky events that the source pad has refused because it was flushing.
    unsent_events: Vec<gst::Event>,

    segment: InputSegment,
    /// The seqnum of the last segment event. An EOS that the element makes belongs to that segment.
    segment_seqnum: Option<gst::Seqnum>,

    has_input_caps: bool,
    /// Whether this stream has had an input buffer, which fixes `config`.
    has_data: bool,
    phase: Phase,
    /// Whether an error has been posted. Input is then refused until a flush, or until a new stream
    /// starts after EOS. A stream that has failed can still end, and the other way round.
    has_failed: bool,
}

/// Whether going from one config to the other needs no new stream. Once `output-framerate` is on,
/// any value is live.
fn differs_only_in_live_values(old: &Config, new: &Config) -> bool {
    let mut old = old.clone();
    if old.output_framerate.is_some() {
        old.output_framerate = new.output_framerate;
    }
    old == *new
}

impl Stream {
    pub fn new(options: &Options, logger: Logger) -> Self {
        let config = options.config_at_start();
        let mut thinner = Thinner::new(&config);
        thinner.set_controls(options.controls.clone());
        Self {
            fate_log: FateLog::new(logger.clone()),
            plan: thinner.plan().clone(),
            next_config: config.clone(),
            downstream: Downstream::default(),
            config,
            controls: options.controls.clone(),
            host: options.host.clone(),
            thinner,
            outlet: Outlet::new(logger.clone(), Input::default()),
            control_clock: ControlClock::default(),
            qos: Qos::default(),
            latency: Latency::new(logger.clone()),
            actions: Actions::new(),
            flow: Ok(gst::FlowSuccess::Ok),
            held_events: VecDeque::new(),
            unsent_events: Vec::new(),
            segment: InputSegment::default(),
            segment_seqnum: None,
            has_input_caps: false,
            has_data: false,
            phase: Phase::Running,
            has_failed: false,
            logger,
        }
    }

    /// Takes the properties after one has been set. `before` is their config before that. Until the
    /// first buffer, even the properties that are not live can change.
    pub fn apply_options(&mut self, options: &Options, before: &Config) -> Change {
        let old_latency = self.latency();
        self.controls = options.controls.clone();
        self.host = options.host.clone();
        self.next_config = options.config_at_start();
        self.follow_config();
        self.pass_controls();
        if self.has_data && self.latency() != old_latency {
            debug!(
                self.logger,
                "The latency goes from {} to {}: a property has changed",
                old_latency.display(),
                self.latency().display()
            );
            self.actions.push_back(Action::AnnounceLatency);
        }
        if !options.host.qos {
            self.thinner.forget_load();
        }

        let is_live_change = differs_only_in_live_values(before, &self.next_config);
        let is_in_force = differs_only_in_live_values(&self.config, &self.next_config);
        let is_over = self.phase != Phase::Running;
        if is_live_change || is_in_force || is_over { Change::Accepted } else { Change::Deferred }
    }

    pub fn configure_for_downstream(&mut self, downstream: Downstream) {
        if downstream == self.downstream {
            return;
        }
        debug!(self.logger, "Found {downstream:?}");
        self.downstream = downstream;
        self.thinner.set_consumers(downstream.consumers);
    }

    /// What the chain function returns once nothing is left to do.
    pub fn final_flow(&self) -> Flow {
        if self.has_failed {
            Err(gst::FlowError::Error)
        } else if self.phase == Phase::Ended {
            Err(gst::FlowError::Eos)
        } else {
            self.flow
        }
    }

    fn fail(&mut self, code: gst::StreamError, text: String) {
        self.actions.push_back(Action::Fail(Box::new(Failure { code, text })));
        self.has_failed = true;
    }

    pub fn stop(&mut self) {
        self.flush();
        self.phase = Phase::Stopped;
    }

    fn input(&self) -> &Input {
        self.outlet.caps.input()
    }

    pub fn is_stopped(&self) -> bool {
        self.phase == Phase::Stopped
    }

    /// Until the first buffer, the core starts afresh with every change of its config.
    fn follow_config(&mut self) {
        if !self.has_data && self.config != self.next_config {
            self.renew_thinner();
        }
    }

    fn pass_controls(&mut self) {
        let mut controls = self.controls.clone();
        controls.output_framerate = controls.output_framerate.or(FULL_RATE);
        self.thinner.set_controls(controls);
    }

    /// Starts the core afresh, with `next_config`.
    fn renew_thinner(&mut self) {
        self.config = self.next_config.clone();
        let wants_snapshot = self.thinner.wants_snapshot();
        self.thinner = Thinner::new(&self.config);
        self.thinner.set_consumers(self.downstream.consumers);
        self.plan = self.thinner.plan().clone();
        self.fate_log.reset();
        if wants_snapshot {
            self.thinner.snapshot();
        }
        self.pass_controls();
        self.start_thinner_segment();
        if self.has_input_caps {
            self.set_input(self.input().clone());
        }
    }

    fn start_thinner_segment(&mut self) {
        let expects_times =
            self.segment.start.is_some() || self.input().alignment != Alignment::None;
        let start = self.segment.start.unwrap_or(ClockTime::ZERO);
        self.thinner.start_segment(core_time(start), expects_times);
        self.thinner.set_playback(self.segment.playback());
    }

    fn set_input(&mut self, input: Input) {
        match self.thinner.set_format(&input.format) {
            Ok(codec_data) => self.outlet.caps.set_input(input, codec_data, &self.plan),
            Err(error) => self.fail(gst::StreamError::Format, error.to_string()),
        }
    }

    /// The element's own latency. `None` if that is too long for a `ClockTime`.
    pub fn latency(&self) -> Option<ClockTime> {
        // A picture may be early for its point by `output-tolerance`, and waits for rivals that are
        // as late.
        let for_tolerance = clock_time(Some((self.thinner.tolerance() * 2).unsigned()))?;
        self.latency.total(&self.plan, self.input())?.checked_add(for_tolerance)
    }

    /// How many input buffers the element holds on to, where each is an access unit or less.
    pub fn held_buffers(&self) -> u32 {
        self.latency.access_units(&self.plan, self.input()) as u32
    }

    /// The time at which controlled properties are read before a buffer with this `pts` goes in. With
    /// a lookahead, the next access unit to be decided is an earlier one. There is then no such time,
    /// and `ControlClock` has them read by the times of the output.
    pub fn control_time(&self, pts: Option<ClockTime>) -> Option<ClockTime> {
        if !self.segment.has_data {
            Some(pts.unwrap_or(ClockTime::ZERO))
        } else if self.plan.lookahead == 0 {
            pts
        } else {
            None
        }
    }

    /// Whether input buffers may wait for longer than a pool has reckoned with.
    pub fn holds_input_long(&self) -> bool {
        // The GOP is sent again if its SPS no longer suits the chosen pictures.
        let keeps_gop = self.plan.chooser().is_some() && self.downstream.consumers.watch_live();
        self.plan.backlog > 0 || self.plan.has_tolerance() || keeps_gop
    }

    /// Whether the next buffer may be the first of a branch that has joined in mid-GOP.
    pub fn may_join_late(&self) -> bool {
        !self.has_data && self.plan.backlog > 0 && self.input().alignment == Alignment::Au
    }

    /// Gives an input buffer to the core. `gop_start` has the buffers from before a late join.
    pub fn push(&mut self, block: Block, gop_start: Option<gst::BufferList>) {
        if self.has_failed {
            return;
        }
        let alignment = self.input().alignment;
        let mut details = block.details(alignment);
        if let Some(buffers) = gop_start {
            for earlier in buffers.iter_owned().filter_map(Block::map) {
                // The discontinuity moves to the first block that the core gets.
                let preroll = BlockDetails {
                    preroll: true,
                    discont: details.discont,
                    ..earlier.details(alignment)
                };
                details.discont = false;
                self.thinner.push_detailed(earlier, preroll);
            }
        }

        // A source of bytes gives its first buffer a time that says nothing of the pictures.
        let starts_byte_segment = !self.segment.has_data && self.segment.start.is_none();
        let lacks_picture_times = details.pts == details.dts && details.duration.is_none();
        if starts_byte_segment && (alignment != Alignment::Au || lacks_picture_times) {
            details.pts = None;
            details.dts = None;
            details.duration = None;
        }
        if std::mem::take(&mut self.segment.has_just_moved) {
            details.discont = false;
        }
        self.segment.has_data = true;
        self.has_data = true;
        self.thinner.push_detailed(block, details);
    }

    /// Sends the buffers that the outlet holds back. `reason` is for the log.
    pub fn release_buffers(&mut self, reason: &str) {
        self.outlet.release_buffers(reason, &mut self.actions);
    }
}

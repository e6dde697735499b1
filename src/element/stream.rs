// SPDX-License-Identifier: MPL-2.0

//! The state of the running element. It only queues actions, so that no lock is held for them.

use super::action::{Action, Actions, Failure};
use super::block::Block;
use super::caps::{Alignment, Input};
use super::control_clock::ControlClock;
use super::downstream::Downstream;
use super::fate_log::FateLog;
use super::latency::Latency;
use super::log::{Logger, debug};
use super::messages;
use super::outlet::{MAX_HELD_EVENTS, Outlet, outlasts_flush};
use super::qos::Qos;
use super::time::{clock_time, core_time};
use gst::ClockTime;
use gst::prelude::*;
use hevcthin_core::host::{BlockDetails, Cadence, HostThinner, Plan, Playback};
use hevcthin_core::{
    Config, Controls, Error, FrameRate, HostOptions, Options, Output, Report, Thinner, Violation,
};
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

    /// The rate and the trick mode of the segment.
    segment_playback: Playback,
    /// The latest instant rate change, which multiplies the segment's rate.
    instant_change: Option<Playback>,
    /// The seqnum of the last segment event. An EOS that the element makes belongs to that segment.
    segment_seqnum: Option<gst::Seqnum>,
    /// Where input without timestamps starts. `None` in a byte segment.
    segment_start: Option<ClockTime>,
    /// Whether the next input buffer is the first of its segment.
    is_first_in_segment: bool,

    has_input_caps: bool,
    /// Whether this stream has had an input buffer, which fixes `config`.
    has_data: bool,
    /// Whether EOS has been sent. A stream that has failed can still end, and the other way round.
    has_ended: bool,
    /// Whether an error has been posted. Input is then refused until a flush, or until a new stream
    /// starts after EOS.
    has_failed: bool,
    /// Whether the element has gone to READY. The stream is then only kept for `stats`, and the
    /// next start makes a new one.
    is_stopped: bool,
}

fn playback_of(rate: f64, flags: gst::SegmentFlags) -> Playback {
    Playback { rate, key_units: flags.contains(gst::SegmentFlags::TRICKMODE_KEY_UNITS) }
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
            outlet: Outlet::new(logger.clone()),
            control_clock: ControlClock::default(),
            qos: Qos::default(),
            latency: Latency::new(logger.clone()),
            actions: Actions::new(),
            flow: Ok(gst::FlowSuccess::Ok),
            held_events: VecDeque::new(),
            unsent_events: Vec::new(),
            segment_playback: Playback::default(),
            instant_change: None,
            segment_seqnum: None,
            segment_start: Some(ClockTime::ZERO),
            is_first_in_segment: true,
            has_input_caps: false,
            has_data: false,
            has_ended: false,
            has_failed: false,
            is_stopped: false,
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
        let is_over = self.is_stopped || self.has_ended;
        if is_live_change || is_in_force || is_over { Change::Accepted } else { Change::Deferred }
    }

    pub fn configure_for_downstream(&mut self, downstream: Downstream) {
        if downstream == self.downstream {
            return;
        }
        debug!(self.logger, "Found {downstream:?}");
        self.downstream = downstream;
        self.outlet.configure_for_downstream(downstream);
        self.thinner.set_consumers(downstream.consumers);
    }

    pub fn handle_qos(&mut self, event: &gst::event::Qos) {
        if !self.host.qos {
            return;
        }
        let (qos_type, proportion, jitter, _) = event.get();
        let is_late = jitter > 0 && qos_type != gst::QOSType::Throttle;
        self.qos.note_event(proportion, jitter);
        self.thinner.report_load(proportion, is_late);
    }

    /// What the chain function returns once nothing is left to do.
    pub fn final_flow(&self) -> Flow {
        if self.has_failed {
            Err(gst::FlowError::Error)
        } else if self.has_ended {
            Err(gst::FlowError::Eos)
        } else {
            self.flow
        }
    }

    fn end(&mut self, eos: gst::Event) {
        if self.has_ended {
            return;
        }
        self.has_ended = true;
        self.outlet.finish(&mut self.actions);
        self.actions.push_back(Action::Post(messages::summary(&self.thinner.summary())));
        self.actions.push_back(Action::Event(eos));
    }

    fn fail(&mut self, code: gst::StreamError, text: String) {
        self.actions.push_back(Action::Fail(Box::new(Failure { code, text })));
        self.has_failed = true;
    }

    pub fn stop(&mut self) {
        self.flush();
        self.is_stopped = true;
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped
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
            self.set_input(self.outlet.input.clone());
        }
    }

    fn start_thinner_segment(&mut self) {
        let expects_times =
            self.segment_start.is_some() || self.outlet.input.alignment != Alignment::None;
        let start = self.segment_start.unwrap_or(ClockTime::ZERO);
        self.thinner.start_segment(core_time(start), expects_times);
        self.thinner.set_playback(self.playback());
    }

    /// The playback of the segment, with any instant rate change.
    fn playback(&self) -> Playback {
        match self.instant_change {
            Some(change) => Playback { rate: change.rate * self.segment_playback.rate, ..change },
            None => self.segment_playback,
        }
    }

    pub fn handle_instant_rate_change(&mut self, event: &gst::event::InstantRateChange) {
        let (rate, flags) = event.get();
        self.instant_change = Some(playback_of(rate, flags));
        self.thinner.set_playback(self.playback());
    }

    fn set_input(&mut self, input: Input) {
        match self.thinner.set_format(&input.format) {
            Ok(codec_data) => self.outlet.set_input(input, codec_data, &self.plan),
            Err(error) => self.fail(gst::StreamError::Format, error.to_string()),
        }
    }

    /// The element's own latency. `None` if that is too long for a `ClockTime`.
    pub fn latency(&self) -> Option<ClockTime> {
        // A picture may be early for its point by `output-tolerance`, and waits for rivals that are
        // as late.
        let for_tolerance = clock_time(Some((self.thinner.tolerance() * 2).unsigned()))?;
        self.latency.total(&self.plan, &self.outlet.input)?.checked_add(for_tolerance)
    }

    /// How many input buffers the element holds on to, where each is an access unit or less.
    pub fn held_buffers(&self) -> u32 {
        self.latency.access_units(&self.plan, &self.outlet.input) as u32
    }

    /// The time at which controlled properties are read before a buffer with this `pts` goes in. With
    /// a lookahead, the next access unit to be decided is an earlier one. There is then no such time,
    /// and `ControlClock` has them read by the times of the output.
    pub fn control_time(&self, pts: Option<ClockTime>) -> Option<ClockTime> {
        if self.is_first_in_segment {
            Some(pts.unwrap_or(ClockTime::ZERO))
        } else if self.plan.lookahead == 0 {
            pts
        } else {
            None
        }
    }

    /// Whether input buffers may wait for longer than a pool has reckoned with.
    pub fn holds_input_long(&self) -> bool {
        self.plan.backlog > 0 || self.plan.has_tolerance()
    }

    /// Whether the next buffer may be the first of a branch that has joined in mid-GOP.
    pub fn may_join_late(&self) -> bool {
        !self.has_data && self.plan.backlog > 0 && self.outlet.input.alignment == Alignment::Au
    }

    /// Gives an input buffer to the core. `gop_start` has the buffers from before a late join.
    pub fn push(&mut self, block: Block, gop_start: Option<gst::BufferList>) {
        if self.has_failed {
            return;
        }
        let alignment = self.outlet.input.alignment;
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
        let starts_byte_segment = self.is_first_in_segment && self.segment_start.is_none();
        let lacks_picture_times = details.pts == details.dts && details.duration.is_none();
        if starts_byte_segment && (alignment != Alignment::Au || lacks_picture_times) {
            details.pts = None;
            details.dts = None;
            details.duration = None;
        }
        self.is_first_in_segment = false;
        self.has_data = true;
        self.thinner.push_detailed(block, details);
    }

    /// Has the core let out what must be output before `event` takes effect.
    pub fn prepare_for(&mut self, event: &gst::Event) {
        match event.view() {
            gst::EventView::Eos(_) if !self.has_failed && !self.has_ended => self.thinner.finish(),
            gst::EventView::Caps(caps) if Input::of(caps.caps()) != self.outlet.input => {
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
            gst::EventView::Segment(segment) if self.only_moves_start_back(segment) => {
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

    /// `matroskademux` sends a new segment for each leading picture that is earlier than the start
    /// of its file (seen in GStreamer 1.22; no later version is known to differ). The timeline goes
    /// on, and the keyframe's DTS waits for just those pictures.
    fn only_moves_start_back(&self, event: &gst::event::Segment) -> bool {
        let Some(segment) = event.segment().downcast_ref::<ClockTime>() else { return false };
        let Some(new_start) = segment.start() else { return false };
        let is_earlier = self.segment_start.is_some_and(|start| new_start < start);
        self.thinner.awaits_first_dts() && is_earlier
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
            gst::EventView::Segment(segment) if !self.only_moves_start_back(segment) => {
                self.start_segment(segment.segment());
                self.forward(event);
            }
            gst::EventView::Eos(_) => self.end(event),
            gst::EventView::Gap(_) => self.outlet.forward_gap(event, &mut self.actions),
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
        if self.outlet.input.alignment == Alignment::Au {
            let cadence = Cadence::expected(&self.plan, &self.controls);
            self.outlet.announce_caps(cadence, &mut self.actions);
        } else {
            debug!(self.logger, "Holding the caps back until an AU of the unparsed input is read");
        }
    }

    fn start_segment(&mut self, segment: &gst::Segment) {
        let time_segment = segment.downcast_ref::<ClockTime>();
        self.segment_start = time_segment.map(|segment| segment.start().unwrap_or_default());
        self.is_first_in_segment = true;
        self.control_clock.start_segment();
        self.segment_playback = playback_of(segment.rate(), segment.flags());
        self.flow = Ok(gst::FlowSuccess::Ok);
        self.start_thinner_segment();
    }

    /// Sends the buffers that the outlet holds back. `reason` is for the log.
    pub fn release_buffers(&mut self, reason: &str) {
        self.outlet.release_buffers(reason, &mut self.actions);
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
    fn forward(&mut self, event: gst::Event) {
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
            self.outlet.forget_caps();
        } else if outlasts_flush(&event) {
            self.unsent_events.push(event);
        }
    }

    /// After EOS, the summary has been posted, so a new thinner counts from zero. In mid-stream the
    /// counts go on, and the thinner is only told that a decoder drains, as that does at every
    /// stream-start event.
    fn start_stream(&mut self) {
        if self.has_ended {
            self.has_ended = false;
            self.has_failed = false;
            self.has_data = false;
            self.outlet.renew();
            self.outlet.configure_for_downstream(self.downstream);
            self.renew_thinner();
        } else if self.has_data {
            self.thinner.start_stream();
        }
    }

    pub fn flush(&mut self) {
        self.thinner.reset();
        self.fate_log.reset();
        self.actions.clear();
        self.outlet.flush();
        // Events that a pad would keep through a flush are not lost with the data.
        for event in self.unsent_events.drain(..).chain(self.held_events.drain(..)) {
            if event.type_() == gst::EventType::StreamStart {
                self.actions.push_back(Action::Event(event));
            } else if outlasts_flush(&event) {
                self.outlet.forward(event, &mut self.actions);
            }
        }
        self.has_ended = false;
        self.has_failed = false;
        self.instant_change = None;
        self.flow = Ok(gst::FlowSuccess::Ok);
    }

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
        let rate = self.playback().rate;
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
                if let Some(dropped) = self.qos.observe(&unit) {
                    self.actions.push_back(Action::PostQos(Box::new(dropped)));
                }
                if self.host.post_aus
                    && let Some(message) = messages::access_unit(&unit)
                {
                    self.actions.push_back(Action::Post(message));
                }
                let outlet_wait = self.outlet.last_buffer_wait;
                if self.latency.observe(&unit, outlet_wait, &self.plan, &self.outlet.input) {
                    self.actions.push_back(Action::AnnounceLatency);
                }
                let sent = self.outlet.send(&unit, &self.plan, &self.host, rate, &mut self.actions);
                self.control_clock.advance(&unit, &self.plan, &mut self.actions);
                if let Err(error) = sent {
                    self.fail(gst::StreamError::Failed, error.to_string());
                }
            }
            Output::Held(unit) => {
                self.fate_log.held(&unit);
                self.outlet.note_held(&unit, &self.plan, &self.host, rate, &mut self.actions);
                self.control_clock.advance(&unit, &self.plan, &mut self.actions);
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
            Report::Warning(warning) => self.actions.push_back(Action::Warn(Box::new(warning))),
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

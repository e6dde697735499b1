// SPDX-License-Identifier: MPL-2.0

//! Puts in order what leaves the source pad: caps, events and buffers.

mod buffers;
mod durations;
mod gaps;
mod holdback;
mod memory_limit;
mod pending_events;
mod shift;
mod simple_blocks;
mod split_wait;
mod src_caps;
mod ticks;

pub use pending_events::{MAX_HELD_EVENTS, outlasts_flush};

use super::action::{Action, Actions};
use super::block::Block;
use super::caps::Input;
use super::downstream::Downstream;
use super::gop_cache::GopCache;
use super::log::{Logger, debug, log};
use super::time::{clock_time, saturating_clock_time};
use buffers::assemble;
use durations::Durations;
use gaps::{Conditions, Gaps, Picture, Signal, Span, Step, Thinning};
use gst::ClockTime;
use hevcthin_core::host::{Cadence, HostUnit, Plan};
use hevcthin_core::{Cause, Fate, Keep, Unit};
use holdback::Holdback;
use memory_limit::MemoryLimit;
use pending_events::PendingEvents;
use shift::Shift;
use simple_blocks::drop_odd_duration;
use split_wait::SplitWait;
use src_caps::SrcCaps;
use ticks::fit_delay_to_ticks;

/// What the outlet needs to know of the element, beside an access unit.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub plan: &'a Plan,
    pub downstream: Downstream,
    pub send_gaps: bool,
    /// The playback rate.
    pub rate: f64,
}

#[derive(Default)]
pub struct Outlet {
    logger: Logger,
    pub caps: SrcCaps,
    pending_events: PendingEvents,
    holdback: Holdback,
    gaps: Gaps,
    durations: Durations,
    shift: Shift,
    split_wait: SplitWait,
    gop_cache: GopCache,
    memory_limit: MemoryLimit,

    /// Where the input ends, if its segment tells.
    stream_end: Option<ClockTime>,
    /// Whether a picture has been removed in a way that lowers the frame rate.
    has_removed: bool,
    /// Whether any access unit has come with a timestamp.
    has_given_times: bool,
    /// Whether the next buffer gets the DISCONT flag.
    is_discont: bool,
    /// Whether there has been a flush, and no shown picture since. Hidden pictures then wait for a
    /// shown one, because a decoder fails at the end of a stream of which it has shown nothing
    /// (seen in GStreamer 1.22; no later version is known to differ).
    awaits_shown_picture: bool,
}

/// The start of a time segment that plays forwards.
fn forward_start(segment: &gst::Segment) -> Option<ClockTime> {
    let segment = segment.downcast_ref::<ClockTime>()?;
    if segment.rate() > 0.0 { segment.start() } else { None }
}

fn signal_event(signal: Signal, shift: &Shift) -> Action {
    Action::Event(match signal {
        Signal::Gap { start, duration } => gst::event::Gap::new(shift.apply(start), duration),
        Signal::StillFrame { in_still } => gst_video::StillFrameEvent::builder(in_still).build(),
    })
}

fn kept_span(unit: &Unit<Block>) -> Option<Span> {
    let start = clock_time(unit.dts())?;
    Some(Span { start, end: start.saturating_add(saturating_clock_time(unit.pace())) })
}

fn withheld_span(unit: &Unit<Block>) -> Option<Span> {
    let end = saturating_clock_time(unit.gap_until()?);
    Some(Span { start: clock_time(unit.dts()).unwrap_or(end).min(end), end })
}

/// `duration` is that of the buffer.
fn kept_step(unit: &Unit<Block>, duration: Option<u64>) -> Step {
    if unit.is_hidden() || unit.index().is_none() {
        return Step::Hidden;
    }
    let duration = saturating_clock_time(duration.unwrap_or(unit.pace()));
    let picture =
        clock_time(unit.pts()).map(|pts| Picture { pts, end: pts.saturating_add(duration) });
    Step::Shown { picture, reorder_depth: unit.reorder_depth() }
}

impl Outlet {
    pub fn new(logger: Logger, input: Input) -> Self {
        Self {
            caps: SrcCaps::new(logger.clone(), input),
            pending_events: PendingEvents::new(logger.clone()),
            holdback: Holdback::new(logger.clone()),
            gaps: Gaps::new(logger.clone()),
            logger,
            ..Self::default()
        }
    }

    /// For how many access units the last buffer that was held back has waited.
    pub fn last_buffer_wait(&self) -> usize {
        self.holdback.last_wait()
    }

    /// By how much the output's timestamps are later than the input's.
    pub fn shift(&self) -> ClockTime {
        self.shift.amount()
    }

    /// Sends caps before any data, for input whose caps say all that downstream needs.
    pub fn announce_caps(&mut self, cadence: Cadence, actions: &mut Actions) {
        self.caps.expect_cadence(cadence);
        if self.caps.info().is_tile_set {
            debug!(self.logger, "Holding the caps back until a picture tells the tile set's size");
        } else {
            self.send_caps("the input has new caps", actions);
        }
    }

    /// Sends the caps, unless downstream has the same ones. `reason` is for the log.
    fn send_caps(&mut self, reason: &str, actions: &mut Actions) {
        if let Some(caps) = self.caps.take_due(reason) {
            self.release_buffers("new caps follow", actions);
            actions.push_back(Action::Caps(caps));
        }
    }

    pub fn flush(&mut self, actions: &mut Actions) {
        self.pending_events.flush();
        self.start_segment(None);
        self.awaits_shown_picture = true;
        self.discard_buffers(actions);
    }

    fn discard_buffers(&mut self, actions: &mut Actions) {
        for event in self.holdback.discard() {
            if outlasts_flush(&event) {
                self.forward(event, actions);
            }
        }
    }

    /// `start` is `None` unless the segment is one of time and plays forwards.
    fn start_segment(&mut self, start: Option<ClockTime>) {
        self.gaps.start_segment(start.unwrap_or_default());
        self.durations = Durations::for_segment(start);
        self.split_wait = SplitWait::default();
        // The pictures of the last segment may have the same POCs and times as the next ones.
        self.gop_cache = GopCache::default();
    }

    /// Sends a segment event that starts a new timeline.
    pub fn forward_new_segment(&mut self, event: gst::Event, actions: &mut Actions) {
        self.release_buffers("a new segment follows", actions);
        if let gst::EventView::Segment(segment) = event.view() {
            self.start_segment(forward_start(segment.segment()));
            let in_time = segment.segment().downcast_ref::<ClockTime>();
            self.stream_end = in_time.and_then(|segment| segment.stop().or(segment.duration()));
        }
        self.shift = Shift::for_segment(&event);
        self.push_event(event, actions);
    }

    /// Sends a serialized event as soon as it may go. A segment event continues the timeline.
    pub fn forward(&mut self, event: gst::Event, actions: &mut Actions) {
        let is_segment = event.type_() == gst::EventType::Segment;
        if is_segment && self.shift.awaits_first_buffer() {
            self.forward_new_segment(event, actions);
            return;
        }
        let mut event = self.shift.apply_to_event(event);
        // Nothing waits for a segment or a tag, so they need not push the buffers out that wait.
        if is_segment || event.type_() == gst::EventType::Tag {
            let Some(unqueued) = self.holdback.queue_event(event) else {
                self.release_batch_if_due(actions);
                return;
            };
            event = unqueued;
        }
        self.release_buffers("an event follows", actions);
        self.push_event(event, actions);
    }

    fn push_event(&mut self, event: gst::Event, actions: &mut Actions) {
        let must_wait = self.pending_events.push(event, self.caps.sent().is_some());
        if !must_wait {
            self.release_all(actions);
        }
    }

    /// Sends a GAP event from upstream.
    pub fn forward_gap(&mut self, gap: gst::Event, downstream: Downstream, actions: &mut Actions) {
        self.release_all(actions);
        if self.may_send_gap(downstream) {
            actions.push_back(Action::Event(self.shift.apply_to_event(gap)));
        } else {
            debug!(self.logger, "Dropping {gap:?}, since downstream needs a buffer first");
        }
    }

    fn may_send_gap(&self, downstream: Downstream) -> bool {
        self.holdback.has_sent_buffer() || !downstream.needs_buffer_first
    }

    /// Sends all buffers and events that wait. A byte segment becomes a time segment from zero.
    pub fn release_all(&mut self, actions: &mut Actions) {
        self.release_all_from(ClockTime::ZERO, actions);
    }

    /// Sends all buffers and events that wait. A byte segment becomes a time segment from `start`.
    fn release_all_from(&mut self, start: ClockTime, actions: &mut Actions) {
        self.release_buffers("an event follows", actions);
        if self.caps.sent().is_none() && !self.pending_events.is_empty() {
            self.send_caps("the events behind them can wait no longer", actions);
        }
        self.pending_events.release(start, actions);
    }

    /// Sends all buffers that were held back. `reason` is for the log.
    pub fn release_buffers(&mut self, reason: &str, actions: &mut Actions) {
        self.holdback.release_last(reason, actions);
        self.release_batch(reason, actions);
    }

    fn release_batch(&mut self, reason: &str, actions: &mut Actions) {
        if self.holdback.has_batch() {
            self.gaps.stop_prerolling();
        }
        self.holdback.release_batch(reason, actions);
    }

    /// For an access unit whose fate is final.
    pub fn send(
        &mut self,
        unit: &Unit<Block>,
        context: Context,
        actions: &mut Actions,
    ) -> Result<(), glib::BoolError> {
        self.observe(unit);
        if unit.fate() == Fate::Removed(Cause::Empty) && !self.caps.is_current() {
            log!(self.logger, "Holding the caps back until an AU has something left to describe");
            return Ok(());
        }

        self.follow_split_wait(unit, actions);
        self.holdback.note_access_unit();
        if unit.is_kept() {
            let consumers = context.downstream.consumers;
            if unit.is_keyframe() && consumers.splits && consumers.has_parser_before_mp4 {
                let just_before = unit.dts().map(|dts| dts.saturating_sub(unit.pace() / 2));
                self.delay_last_dts_up_to(clock_time(just_before).unwrap_or_default());
            }
            self.holdback.release_last("another buffer follows", actions);
        } else if self.durations.has_passed_all(unit) {
            // It may still be the last, and no later buffer can have so early a DTS. Hidden pictures
            // keep their given times, since a later DTS would lengthen the pause before them.
            if !self.has_given_times || context.plan.chooser().is_none() {
                self.delay_last_dts();
            }
            self.holdback.release_last("decoding has passed every picture so far", actions);
        }
        self.push_pending_sticky_events(unit, context, actions);

        if unit.is_kept() {
            self.send_buffer(unit, context, actions)?;
            self.drain_decoder_if_due(unit, actions);
        } else {
            self.drain_decoder_if_due(unit, actions);
            self.step_gaps(Step::Withheld, withheld_span(unit), unit, context, actions);
        }
        self.release_batch_if_due(actions);
        Ok(())
    }

    /// For an access unit that goes into the backlog.
    pub fn note_held(&mut self, unit: &Unit<Block>, context: Context, actions: &mut Actions) {
        let needs_new_codec_data =
            self.caps.info().is_tile_set && self.caps.input().format.length_prefixed;
        if needs_new_codec_data && !self.caps.is_current() {
            log!(
                self.logger,
                "Holding the caps back until a decided picture brings the tile set's codec_data"
            );
            return;
        }
        self.has_given_times |= unit.has_given_time();
        self.follow_split_wait(unit, actions);
        self.holdback.release_last("the next AU goes into the backlog", actions);
        self.push_pending_sticky_events(unit, context, actions);
        self.drain_decoder_if_due(unit, actions);
        self.step_gaps(Step::Withheld, withheld_span(unit), unit, context, actions);
        self.release_batch_if_due(actions);
    }

    /// Comes before any event for `unit`, which must not overtake the buffers that have waited.
    fn follow_split_wait(&mut self, unit: &Unit<Block>, actions: &mut Actions) {
        if self.split_wait.is_waiting() {
            self.split_wait.note_input(unit);
            self.release_batch_if_due(actions);
        }
    }

    /// Notes what an access unit says of the stream, whether it is kept or not.
    fn observe(&mut self, unit: &Unit<Block>) {
        // Beside repeats, only what no decoder would show is removed.
        let is_filled = unit.treatment().repeats() && self.caps.info().cadence == Cadence::Source;
        let is_removed_picture = !unit.is_kept() && unit.index().is_some();
        if is_removed_picture && !is_filled {
            self.has_removed = true;
        }
        self.has_given_times |= unit.has_given_time();
        self.is_discont |= unit.is_discont();
        if let Some(codec_data) = unit.codec_data() {
            self.caps.set_codec_data(codec_data);
        }
    }

    /// Sends the caps, the segment and the events behind them, if they are due before `unit`.
    fn push_pending_sticky_events(
        &mut self,
        unit: &Unit<Block>,
        context: Context,
        actions: &mut Actions,
    ) {
        self.caps.update(unit, context, self.has_given_times);
        if !self.caps.is_current() {
            self.send_caps("an AU is here and the caps were unsent or stale", actions);
        }
        if !self.pending_events.is_empty() {
            // Reordered pictures are decoded before the first is shown, which is at running time 0.
            let start = clock_time(unit.derived_start()).unwrap_or(ClockTime::ZERO);
            self.release_all_from(start, actions);
        }
    }

    fn step_gaps(
        &mut self,
        step: Step,
        span: Option<Span>,
        unit: &Unit<Block>,
        context: Context,
        actions: &mut Actions,
    ) {
        let sends_gaps =
            context.send_gaps && context.rate > 0.0 && self.may_send_gap(context.downstream);
        let conditions = Conditions {
            consumers: context.downstream.consumers,
            thinning: self.thinning_at(unit),
            gap_rate: sends_gaps.then_some(context.rate),
        };
        let signals = self.gaps.step(step, span, conditions);
        for signal in signals {
            self.holdback.release_last("an event follows", actions);
            let event = signal_event(signal, &self.shift);
            if self.split_wait.is_waiting() {
                self.holdback.send(event, actions);
            } else {
                // It overtakes the buffers that wait for the video sink to preroll.
                actions.push_back(event);
            }
        }
    }

    fn thinning_at(&self, unit: &Unit<Block>) -> Thinning {
        let thins = self.has_removed || unit.cadence() != Cadence::Source;
        if unit.controls().keep == Keep::None {
            Thinning::Stopped
        } else if thins && unit.has_given_time() {
            Thinning::Sparse
        } else {
            Thinning::Harmless
        }
    }

    /// Has a decoder output the pictures that it holds, if no later one needs them as references.
    fn drain_decoder_if_due(&mut self, unit: &Unit<Block>, actions: &mut Actions) {
        if !unit.ends_prediction() {
            return;
        }
        let Some(signal) = self.gaps.drain() else { return };
        if unit.is_kept() || !self.awaits_shown_picture {
            self.release_buffers("the decoder is to be drained", actions);
        }
        actions.push_back(signal_event(signal, &self.shift));
    }

    fn send_buffer(
        &mut self,
        unit: &Unit<Block>,
        context: Context,
        actions: &mut Actions,
    ) -> Result<(), glib::BoolError> {
        let consumers = context.downstream.consumers;
        if let Some(segment) = self.shift.start(unit.signed_dts(), consumers.need_flow()) {
            debug!(self.logger, "Shifting the segment by {}, for a DTS below zero", self.shift());
            self.durations.keep_negative_dts();
            actions.push_back(Action::Event(segment));
        }
        let plan = context.plan;
        let is_thinned = self.has_removed || self.caps.info().cadence != Cadence::Source;
        // An edit list needs long durations, and Matroska needs none that is odd.
        let suits_matroska =
            context.downstream.has_matroska_muxer && !context.downstream.has_mp4_muxer;
        let may_end_early = is_thinned && context.rate > 0.0 && !suits_matroska;
        let duration = self.durations.longer(unit, plan, may_end_early).or(unit.duration());
        self.step_gaps(kept_step(unit, duration), kept_span(unit), unit, context, actions);

        // Each branch of a `tee` would map several memories into a copy of its own, and hold that in
        // its backlog.
        let is_shared = plan.backlog > 0 && context.downstream.can_branch;
        let max_memories = if is_shared { 1 } else { self.memory_limit.max_memories() };
        let is_discont = std::mem::take(&mut self.is_discont);
        let alignment = self.caps.input().alignment;
        let duration = clock_time(duration);
        let mut buffer =
            assemble(unit, alignment, &self.shift, duration, is_discont, max_memories)?;
        if consumers.recorder && unit.is_keyframe() && self.caps.info().cadence != Cadence::Source {
            fit_delay_to_ticks(&mut buffer, self.caps.frame());
        }
        if suits_matroska && (is_thinned || plan.backlog > 0) {
            let stream_end = self.stream_end.map(|end| self.shift.apply(end));
            drop_odd_duration(&mut buffer, self.caps.frame(), stream_end);
        }
        if plan.backlog > 0 {
            if unit.is_keyframe() {
                self.gop_cache.start_gop(unit.preamble());
            }
            self.gop_cache.add(&buffer, plan.backlog);
        }
        self.memory_limit.add(buffer.n_memory(), unit.size());
        // Hidden pictures that fill a hole must not wait.
        if !unit.is_hidden() || context.downstream.consumers.need_flow() {
            self.awaits_shown_picture = false;
        }
        self.push_or_hold_back(buffer, unit, context, actions);
        Ok(())
    }

    fn push_or_hold_back(
        &mut self,
        buffer: gst::Buffer,
        unit: &Unit<Block>,
        context: Context,
        actions: &mut Actions,
    ) {
        self.release_batch_if_due(actions);
        if context.downstream.consumers.splits {
            self.split_wait.note_buffer(unit);
        }
        if let Some(reason) = self.reason_for_batch() {
            self.holdback.start_batch(reason);
        }
        if self.may_need_later_dts(unit, context) {
            self.holdback.hold_last(buffer, saturating_clock_time(unit.pace()), unit.waited_for());
        } else {
            self.holdback.send(Action::Buffer(buffer), actions);
        }
    }

    /// Whether an MP4 edit list could hide pictures, if the stream ended with this access unit.
    fn may_need_later_dts(&self, unit: &Unit<Block>, context: Context) -> bool {
        let consumers = context.downstream.consumers;
        // Given times change only where a longer duration does not do. Hidden pictures may get none.
        let may_change_dts = !self.has_given_times
            || consumers.has_parser_before_mp4
            || (context.downstream.has_mp4_muxer && context.plan.chooser().is_some());
        self.has_removed && may_change_dts && unit.pts() != unit.dts()
    }

    fn reason_for_batch(&self) -> Option<&'static str> {
        if self.awaits_shown_picture {
            Some("no picture has been shown since the flush")
        } else if self.gaps.state() == gaps::State::Prerolling {
            Some("the video sink may need a GAP event first")
        } else if self.split_wait.is_waiting() {
            Some("a sink that splits files would block until the sound has come")
        } else {
            None
        }
    }

    fn release_batch_if_due(&mut self, actions: &mut Actions) {
        if self.holdback.is_batch_full() {
            self.release_batch("no more may wait", actions);
        } else if self.holdback.has_batch() && self.reason_for_batch().is_none() {
            self.release_batch("downstream is ready for them", actions);
        }
    }

    /// Sends what still waits at the end of the stream.
    pub fn finish(&mut self, actions: &mut Actions) {
        if self.awaits_shown_picture && self.holdback.has_batch() {
            debug!(self.logger, "Dropping the hidden pictures, since no shown one follows");
            self.discard_buffers(actions);
        }
        self.delay_last_dts();
        self.release_all(actions);
    }

    fn delay_last_dts(&mut self) {
        self.delay_last_dts_up_to(ClockTime::MAX);
    }

    fn delay_last_dts_up_to(&mut self, latest: ClockTime) {
        if let Some(end) = self.durations.end_of_track() {
            self.holdback.delay_last_dts(self.shift.apply(end.min(latest)));
        }
    }

    /// Answers the query of a branch that joins in mid-GOP. Returns whether it could.
    pub fn answer_late_join(&self, query: &mut gst::StructureRef) -> bool {
        let structure = self.caps.sent().and_then(|caps| caps.structure(0));
        let stream_format = structure.and_then(|structure| structure.get("stream-format").ok());
        match self.gop_cache.answer(query, stream_format) {
            Ok(()) => {
                debug!(self.logger, "A branch that joins late gets the start of its GOP");
                true
            }
            Err(reason) => {
                debug!(self.logger, "A branch that joins late gets nothing, since {reason}");
                false
            }
        }
    }
}

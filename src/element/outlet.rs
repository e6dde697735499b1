// SPDX-License-Identifier: MPL-2.0

//! What the source pad says around its buffers: caps, segments and gaps.

use super::action::{Action, Actions};
use super::block::Block;
use super::buffers::assemble;
use super::caps::{Input, StreamInfo};
use super::downstream::Downstream;
use super::gaps::Gaps;
use super::gop_cache::GopCache;
use super::log::{Logger, debug, log};
use super::memory_limit::MemoryLimit;
use super::time::{clock_time, saturating_clock_time};
use gst::ClockTime;
use gst::prelude::*;
use hevcthin_core::host::{Cadence, HostUnit, Plan, Track};
use hevcthin_core::{Cause, Fate, HostOptions, Keep, Unit};

/// Once this many events wait, they go on without the data before them.
pub const MAX_HELD_EVENTS: usize = 1024;
/// Once this many buffers wait at the start of a segment, they wait no longer.
const MAX_FIRST_BUFFERS: usize = 300;

/// What downstream has been told of the caps.
#[derive(Default)]
enum SrcCaps {
    #[default]
    Unsent,
    Current(gst::Caps),
    /// The input or the `codec_data` has been set since, so other caps may be due.
    Stale(gst::Caps),
}

impl SrcCaps {
    fn sent(&self) -> Option<&gst::Caps> {
        match self {
            Self::Unsent => None,
            Self::Current(caps) | Self::Stale(caps) => Some(caps),
        }
    }

    fn mark_stale(&mut self) {
        if let Self::Current(caps) = self {
            *self = Self::Stale(caps.clone());
        }
    }
}

/// A buffer with derived times, which waits in case it is the last of the stream.
///
/// `h265parse` discards durations (seen in GStreamer 1.22; no later version is known to differ). So
/// only a later DTS can tell a muxer how far the last buffer reaches.
struct LastBuffer {
    buffer: gst::Buffer,
    picture_duration: ClockTime,
}

#[derive(Default)]
pub struct Outlet {
    logger: Logger,
    pub input: Input,

    /// The `codec_data` of the output.
    codec_data: Option<Vec<u8>>,
    info: StreamInfo,
    src_caps: SrcCaps,
    /// Events that wait for the caps, or for a segment that only the first access unit can give.
    pending_events: Vec<gst::Event>,

    /// Whether a picture has had its say on the cadence in the caps.
    has_seen_picture: bool,
    /// Whether a picture has been removed in a way that lowers the frame rate.
    has_removed: bool,
    /// Whether any access unit has come with a timestamp.
    has_given_times: bool,
    /// Whether the next buffer gets the DISCONT flag.
    is_discont: bool,
    /// The start of the segment, until a picture has been output in it. `None` in reverse playback.
    seek_target: Option<ClockTime>,

    gaps: Gaps,
    track: Track,
    gop_cache: GopCache,
    memory_limit: MemoryLimit,
    downstream: Downstream,

    last_buffer: Option<LastBuffer>,
    /// For how many access units the latest `last_buffer` has waited, here and in the core.
    pub last_buffer_wait: usize,
    /// The first buffers of a segment, while `holds_first_buffers` is true.
    first_buffers: Vec<gst::Buffer>,
    /// Whether there has been a flush, and no shown picture since. Hidden pictures then wait for a
    /// shown one, because a decoder fails at the end of a stream of which it has shown nothing
    /// (seen in GStreamer 1.22; no later version is known to differ).
    awaits_shown_picture: bool,
}

/// Whether a pad would keep the event through a flush.
pub fn outlasts_flush(event: &gst::Event) -> bool {
    use gst::EventType::{Eos, Segment, StreamGroupDone};
    event.is_sticky() && !matches!(event.type_(), Segment | Eos | StreamGroupDone)
}

fn is_byte_segment(event: &gst::Event) -> bool {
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

/// The start of a time segment that plays forwards.
fn forward_start(segment: &gst::Segment) -> Option<ClockTime> {
    let segment = segment.downcast_ref::<ClockTime>()?;
    if segment.rate() > 0.0 { segment.start() } else { None }
}

/// The playback rate, or `None` if no GAP events are to be sent.
fn gap_rate(options: &HostOptions, rate: f64) -> Option<f64> {
    if options.send_gaps && rate > 0.0 { Some(rate) } else { None }
}

impl Outlet {
    pub fn new(logger: Logger) -> Self {
        let mut outlet = Self { gaps: Gaps::new(logger.clone()), logger, ..Self::default() };
        outlet.configure_for_downstream(Downstream::default());
        outlet
    }

    pub fn set_input(&mut self, input: Input, codec_data: Option<Vec<u8>>, plan: &Plan) {
        self.info.follow_plan(plan);
        self.input = input;
        self.codec_data = codec_data;
        self.src_caps.mark_stale();
    }

    /// Sends caps before any data, for input whose caps say all that downstream needs.
    pub fn announce_caps(&mut self, cadence: Cadence, actions: &mut Actions) {
        if !self.has_seen_picture {
            self.info.cadence = cadence;
        }
        if self.info.is_tile_set {
            debug!(self.logger, "Holding the caps back until a picture tells the tile set's size");
        } else {
            self.send_caps("the input has new caps", actions);
        }
    }

    pub fn has_current_caps(&self) -> bool {
        matches!(self.src_caps, SrcCaps::Current(_))
    }

    /// For caps that have not reached downstream. They go again before the next buffer.
    pub fn forget_caps(&mut self) {
        debug!(self.logger, "The caps have not reached downstream, and will be sent again");
        self.src_caps = SrcCaps::Unsent;
    }

    /// For a stream that starts after the end of another.
    pub fn renew(&mut self) {
        let input = std::mem::take(&mut self.input);
        *self = Self { input, ..Self::new(self.logger.clone()) };
    }

    pub fn flush(&mut self) {
        self.pending_events.retain(outlasts_flush);
        self.track = Track::default();
        self.last_buffer = None;
        self.first_buffers = Vec::new();
        self.awaits_shown_picture = true;
        self.gop_cache = GopCache::default();
        self.gaps.start_segment(ClockTime::ZERO);
    }

    /// Sends the caps, unless downstream has the same ones. `reason` is for the log.
    fn send_caps(&mut self, reason: &str, actions: &mut Actions) {
        let caps = self.input.output_caps(self.codec_data.as_deref(), &self.info);
        if self.src_caps.sent() == Some(&caps) {
            debug!(self.logger, "The output caps stay the same, though {reason}");
        } else {
            self.release_buffers("new caps follow", actions);
            debug!(self.logger, "Caps are due, since {reason}: {caps}");
            actions.push_back(Action::Caps(caps.clone()));
        }
        self.src_caps = SrcCaps::Current(caps);
    }

    /// Sends a serialized event as soon as it may go.
    pub fn forward(&mut self, event: gst::Event, actions: &mut Actions) {
        self.release_buffers("an event follows", actions);
        if let gst::EventView::Segment(segment) = event.view() {
            self.start_segment(segment.segment());
        }
        let must_wait = self.src_caps.sent().is_none()
            || !self.pending_events.is_empty()
            || is_byte_segment(&event);
        let event_type = event.type_();
        self.pending_events.push(event);
        if must_wait && self.pending_events.len() <= MAX_HELD_EVENTS {
            debug!(
                self.logger,
                "Holding a {event_type:?} event back until the caps and a time segment are known"
            );
        } else {
            self.release_all(actions);
        }
    }

    fn start_segment(&mut self, segment: &gst::Segment) {
        self.seek_target = forward_start(segment);
        self.gaps.start_segment(self.seek_target.unwrap_or(ClockTime::ZERO));
        self.track = Track::default();
        // The pictures of the last segment may have the same POCs and times as the next ones.
        self.gop_cache = GopCache::default();
    }

    /// Sends a GAP event from upstream.
    pub fn forward_gap(&mut self, gap: gst::Event, actions: &mut Actions) {
        self.release_all(actions);
        self.gaps.push_gap(gap, actions);
    }

    /// Sends all buffers and events that wait. A byte segment becomes a time segment from zero.
    pub fn release_all(&mut self, actions: &mut Actions) {
        self.release_all_from(ClockTime::ZERO, actions);
    }

    /// Sends all buffers and events that wait. A byte segment becomes a time segment from `start`.
    fn release_all_from(&mut self, start: ClockTime, actions: &mut Actions) {
        self.release_buffers("an event follows", actions);
        if self.src_caps.sent().is_none() && !self.pending_events.is_empty() {
            self.send_caps("the events behind them can wait no longer", actions);
        }
        for event in self.pending_events.drain(..) {
            if is_byte_segment(&event) {
                debug!(self.logger, "Replacing a byte segment by a time segment from {start}");
                actions.push_back(Action::Event(time_segment_event(start, event.seqnum())));
            } else {
                actions.push_back(Action::Event(event));
            }
        }
    }

    /// For an access unit whose fate is final. `rate` is the playback rate.
    pub fn send(
        &mut self,
        unit: &Unit<Block>,
        plan: &Plan,
        options: &HostOptions,
        rate: f64,
        actions: &mut Actions,
    ) -> Result<(), glib::BoolError> {
        self.observe(unit);
        if unit.fate() == Fate::Removed(Cause::Empty) && !self.has_current_caps() {
            log!(self.logger, "Holding the caps back until an AU has something left to describe");
            return Ok(());
        }

        if self.last_buffer.is_some() {
            self.last_buffer_wait += 1;
        }
        if self.gaps.drains_decoder_at(unit) && !self.awaits_shown_picture {
            self.release_buffers("the decoder is to be drained", actions);
        } else if unit.is_kept() {
            self.release_last_buffer("another buffer follows", actions);
        } else if unit.dts() > self.track.latest_pts() {
            self.release_last_buffer("decoding has passed every picture so far", actions);
        }
        self.push_pending_sticky_events(unit, plan, actions);

        let gap_rate = gap_rate(options, rate);
        if unit.is_kept() {
            self.send_buffer(unit, plan, rate, gap_rate, actions)?;
            if unit.ends_prediction() {
                self.release_buffers("the decoder is to be drained", actions);
                self.gaps.drain_decoder(actions);
            }
        } else {
            self.gaps.note_removed(unit, gap_rate, actions);
        }
        if !self.first_buffers.is_empty() {
            self.release_buffers_if_due(actions);
        }
        Ok(())
    }

    /// Notes what an access unit says of the stream, whether it is kept or not.
    fn observe(&mut self, unit: &Unit<Block>) {
        // Beside repeats, only what no decoder would show is removed.
        let is_filled = unit.treatment().repeats() && self.info.cadence == Cadence::Source;
        let is_removed_picture = !unit.is_kept() && unit.index().is_some();
        if is_removed_picture && !is_filled {
            self.has_removed = true;
        }
        self.has_given_times |= unit.has_given_time();
        self.is_discont |= unit.is_discont();
        if let Some(codec_data) = unit.codec_data() {
            self.codec_data = Some(codec_data.into());
            self.src_caps.mark_stale();
        }
    }

    /// For an access unit that goes into the backlog. `rate` is the playback rate.
    pub fn note_held(
        &mut self,
        unit: &Unit<Block>,
        plan: &Plan,
        options: &HostOptions,
        rate: f64,
        actions: &mut Actions,
    ) {
        let needs_new_codec_data = self.info.is_tile_set && self.input.format.length_prefixed;
        if needs_new_codec_data && !self.has_current_caps() {
            log!(
                self.logger,
                "Holding the caps back until a decided picture brings the tile set's codec_data"
            );
            return;
        }
        self.has_given_times |= unit.has_given_time();
        self.release_last_buffer("the next AU goes into the backlog", actions);
        self.push_pending_sticky_events(unit, plan, actions);
        self.gaps.note_removed(unit, gap_rate(options, rate), actions);
        self.release_buffers_if_due(actions);
    }

    pub fn configure_for_downstream(&mut self, downstream: Downstream) {
        self.downstream = downstream;
        self.gaps.feeds_muxer = downstream.consumers.need_flow() && !downstream.consumers.decoder;
        self.gaps.takes_early_gap = !downstream.has_payloader && !downstream.consumers.recorder;
    }

    /// Answers the query of a branch that joins in mid-GOP. Returns whether it could.
    pub fn answer_late_join(&self, query: &mut gst::StructureRef) -> bool {
        let structure = self.src_caps.sent().and_then(|caps| caps.structure(0));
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

    /// Sends the caps, the segment and the events behind them, if they are due before `unit`.
    fn push_pending_sticky_events(
        &mut self,
        unit: &Unit<Block>,
        plan: &Plan,
        actions: &mut Actions,
    ) {
        if unit.is_keyframe() || self.info.video.is_none() || !self.has_current_caps() {
            self.update_src_caps(unit, plan, actions);
        }
        if !self.pending_events.is_empty() {
            // Reordered pictures are decoded before the first is shown, which is at running time 0.
            let start = clock_time(unit.derived_start()).unwrap_or(ClockTime::ZERO);
            self.release_all_from(start, actions);
        }
    }

    /// Takes from `unit` what belongs in the caps, and sends them if they have changed.
    fn update_src_caps(&mut self, unit: &Unit<Block>, plan: &Plan, actions: &mut Actions) {
        let before = self.info;
        if unit.index().is_some() && !self.has_seen_picture {
            self.has_seen_picture = true;
            // Caps that were announced before the sub-layers were known need not be sent again.
            let cadence = unit.cadence();
            if cadence != Cadence::Source {
                self.info.cadence = cadence;
            }
        }
        // One timestamp that is filled in among given ones does not make a frame rate.
        let has_derived_times = unit.derived_start().is_some() && !self.has_given_times;
        if has_derived_times && let Some(rate) = unit.frame_rate() {
            self.info.derived_rate = Some(rate);
        }
        self.info.frame_rate = unit.frame_rate();
        if let Some(video) = unit.video() {
            self.info.video = Some(video);
        }
        self.info.follow_plan(plan);

        if self.info != before {
            self.send_caps("an AU tells more of the size, the profile or the frame rate", actions);
        } else if !self.has_current_caps() {
            self.send_caps("an AU is here and the caps were unsent or stale", actions);
        }
    }

    fn send_buffer(
        &mut self,
        unit: &Unit<Block>,
        plan: &Plan,
        rate: f64,
        gap_rate: Option<f64>,
        actions: &mut Actions,
    ) -> Result<(), glib::BoolError> {
        let duration = self.longer_duration(unit, plan, rate).or(unit.duration());
        let shown_until =
            unit.pts().map(|pts| saturating_clock_time(pts.saturating_add(duration.unwrap_or(0))));
        self.gaps.note_kept(
            unit,
            shown_until,
            gap_rate,
            plan.chooser().is_some() && !self.gaps.feeds_muxer,
            actions,
        );

        let is_discont = std::mem::take(&mut self.is_discont);
        let alignment = self.input.alignment;
        let buffer =
            assemble(unit, alignment, clock_time(duration), is_discont, self.max_memories(plan))?;
        if plan.backlog > 0 {
            if unit.is_keyframe() {
                self.gop_cache.start_gop(unit.preamble());
            }
            self.gop_cache.add(&buffer, plan.backlog);
        }
        self.memory_limit.add(buffer.n_memory(), unit.size());
        self.push_or_hold_back(buffer, unit, actions);
        Ok(())
    }

    /// The duration that the buffer of a kept access unit needs in place of its own, if any. It is
    /// in the nanoseconds of `Track`, since it can be too long for a `ClockTime`.
    fn longer_duration(&mut self, unit: &Unit<Block>, plan: &Plan, rate: f64) -> Option<u64> {
        let picture_duration = unit.pace();
        // A picture on the grid stays up until the next.
        let on_grid = unit.grid_period().filter(|&period| period > picture_duration);
        let Some(pts) = unit.pts() else { return on_grid };
        if unit.dts().is_none() || unit.index().is_none() {
            return on_grid;
        }
        let to_end_of_track = self.track.add(unit, on_grid.unwrap_or(picture_duration));

        // After a seek to a picture that is removed, its keyframe is what there is to see.
        let seek_target = self.seek_target.take().map(ClockTime::nseconds);
        if let Some(target) = seek_target
            && pts < target
            && unit.controls().keep == Keep::Keyframes
            && !unit.treatment().repeats()
        {
            return Some((target - pts).saturating_add(picture_duration));
        }

        let is_thinned = self.has_removed || self.info.cadence != Cadence::Source;
        let is_hidden_with_backlog = unit.is_hidden() && plan.backlog > 0;
        // A picture from before a seek's target would be shown if it lasted until then.
        let reaches_segment =
            pts.saturating_add(picture_duration) > self.gaps.segment_start.nseconds();
        if is_thinned && !is_hidden_with_backlog && reaches_segment && rate > 0.0 {
            to_end_of_track.or(on_grid)
        } else {
            on_grid
        }
    }

    fn max_memories(&self, plan: &Plan) -> usize {
        // Each branch of a `tee` would map several memories into a copy of its own, and hold that.
        let feeds_tee = plan.backlog > 0 && self.downstream.can_branch;
        if feeds_tee { 1 } else { self.memory_limit.max_memories() }
    }

    fn push_or_hold_back(
        &mut self,
        buffer: gst::Buffer,
        unit: &Unit<Block>,
        actions: &mut Actions,
    ) {
        if !unit.is_hidden() {
            self.awaits_shown_picture = false;
        }
        let may_need_later_dts =
            self.has_removed && !self.has_given_times && unit.pts() != unit.dts();
        if !self.first_buffers.is_empty() || self.holds_first_buffers() {
            if self.first_buffers.is_empty() {
                let reason = if self.awaits_shown_picture {
                    "no picture has been shown since the flush"
                } else {
                    "the video sink may need a GAP event first"
                };
                debug!(self.logger, "Holding the segment's first buffers back, since {reason}");
            }
            self.first_buffers.push(buffer);
        } else if may_need_later_dts {
            log!(
                self.logger,
                "Holding the buffer at {} back, since it needs a later DTS if it is the last",
                buffer.pts().display()
            );
            let picture_duration = saturating_clock_time(unit.pace());
            self.last_buffer = Some(LastBuffer { buffer, picture_duration });
            self.last_buffer_wait = unit.waited_for();
        } else {
            self.gaps.push_buffer(buffer, actions);
        }
    }

    fn holds_first_buffers(&self) -> bool {
        let has_reason = self.awaits_shown_picture || self.gaps.may_need_gap_first();
        has_reason && self.first_buffers.len() < MAX_FIRST_BUFFERS
    }

    fn release_buffers_if_due(&mut self, actions: &mut Actions) {
        if self.first_buffers.len() >= MAX_FIRST_BUFFERS {
            self.release_buffers("no more may wait", actions);
        } else if !self.holds_first_buffers() {
            self.release_buffers("the video sink can preroll", actions);
        }
    }

    /// Sends all buffers that were held back. `reason` is for the log.
    pub fn release_buffers(&mut self, reason: &str, actions: &mut Actions) {
        self.release_last_buffer(reason, actions);
        if self.first_buffers.is_empty() {
            return;
        }
        let count = self.first_buffers.len();
        debug!(self.logger, "Releasing the segment's first {count} buffers, since {reason}");
        for buffer in self.first_buffers.drain(..) {
            self.gaps.push_buffer(buffer, actions);
        }
    }

    fn release_last_buffer(&mut self, reason: &str, actions: &mut Actions) {
        let Some(LastBuffer { buffer, .. }) = self.last_buffer.take() else { return };
        log!(self.logger, "Releasing the buffer at {}, since {reason}", buffer.pts().display());
        self.gaps.push_buffer(buffer, actions);
    }

    /// Sends what still waits at the end of the stream.
    pub fn finish(&mut self, actions: &mut Actions) {
        if self.awaits_shown_picture && !self.first_buffers.is_empty() {
            let count = self.first_buffers.len();
            debug!(self.logger, "Dropping {count} hidden pictures, since no shown one follows");
            self.first_buffers.clear();
        }
        self.delay_last_dts();
        self.release_all(actions);
    }

    /// Gives the last buffer of the stream the latest DTS that is of any use.
    fn delay_last_dts(&mut self) {
        let Some(last) = &mut self.last_buffer else { return };
        let Some(pts) = last.buffer.pts() else { return };
        let Some(dts) = last.buffer.dts() else { return };
        let later_dts = match self.track.end() {
            Some(end) => saturating_clock_time(end).min(pts),
            None => dts,
        };
        let Some(delay) = later_dts.checked_sub(dts) else { return };
        debug!(self.logger, "Delaying the last DTS by {delay}, so that a muxer cuts nothing off");
        let buffer = last.buffer.make_mut();
        buffer.set_dts(later_dts);
        if let Some(duration) = buffer.duration() {
            buffer.set_duration(duration.saturating_sub(delay).max(last.picture_duration));
        }
    }
}

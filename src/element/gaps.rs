// SPDX-License-Identifier: MPL-2.0

//! Tells downstream about stretches without pictures.
//!
//! A muxer, or a player with audio, waits for video unless a GAP event says that none is coming.
//! But before GStreamer 1.26.11, and in 1.28.0, a decoder passes that event on ahead of the pictures
//! that it still holds, and the sink then drops them as late. A still-frame event drains the
//! decoder first. Draining also makes the decoder forget its references, so that event is sent only
//! when no later picture needs them. Until then, a GAP event is put off for as long as a muxer can
//! wait.
//!
//! Hidden pictures feed a muxer, but not a player's video sink, which cannot preroll until it gets
//! a frame or a GAP event. So GAP events go among hidden pictures too, with times that make no
//! picture in the decoder late.

use super::action::{Action, Actions};
use super::block::Block;
use super::log::{Logger, debug};
use super::time::{clock_time, saturating_clock_time};
use gst::ClockTime;
use hevcthin_core::Unit;
use hevcthin_core::host::HostUnit;

/// The silence before the first GAP event, while a decoder holds no picture.
const TIMEOUT_WHILE_DRAINED: ClockTime = ClockTime::from_mseconds(300);
/// The silence before the first GAP event, while a decoder may hold pictures. This outlasts a
/// pyramid of 16 pictures at 25 fps.
const TIMEOUT_WHILE_DECODING: ClockTime = ClockTime::from_mseconds(650);
/// The length of each further GAP event. A muxer moves on only to the start of a gap, so its other
/// streams wait for a timeout and this interval together. That must fit the second that a `queue`
/// holds.
const GAP_INTERVAL: ClockTime = ClockTime::from_mseconds(150);

#[derive(Default)]
pub struct Gaps {
    logger: Logger,
    /// Nothing before this time is shown.
    pub segment_start: ClockTime,
    /// Whether only muxers and payloaders follow, where a GAP event can make no picture late.
    pub feeds_muxer: bool,
    /// Whether a GAP event may precede the first buffer.
    pub takes_early_gap: bool,
    /// PTS up to which shown pictures and GAP events have covered the output.
    covered_until: Option<ClockTime>,
    /// DTS at which the last buffer or GAP event ended.
    silent_since: Option<ClockTime>,
    /// DTS at which the video sink last got a frame or a GAP event.
    last_sink_activity: Option<ClockTime>,
    /// Whether the video sink gets a frame or a GAP event in this segment without further help.
    sink_can_preroll: bool,
    /// The PTS of the shown pictures that a decoder may still hold. The latest comes first.
    pictures_in_decoder: Vec<ClockTime>,
    /// Whether a GAP event has followed the last buffer.
    is_in_gap: bool,
    /// Whether an access unit has been kept in this segment.
    segment_has_picture: bool,
    /// Whether a still frame has been started and not yet ended. This outlasts the segment.
    is_in_still_frame: bool,
    /// Whether any buffer has left. This outlasts the segment.
    has_sent_buffer: bool,
}

fn still_frame_event(in_still: bool) -> Action {
    Action::Event(gst_video::StillFrameEvent::builder(in_still).build())
}

/// Whether `timeout` of running time lies between two timestamps, at this playback rate.
fn has_timed_out(since: ClockTime, now: ClockTime, timeout: ClockTime, rate: f64) -> bool {
    now.saturating_sub(since).nseconds() as f64 >= timeout.nseconds() as f64 * rate
}

impl Gaps {
    pub fn new(logger: Logger) -> Self {
        Self { logger, ..Self::default() }
    }

    pub fn start_segment(&mut self, segment_start: ClockTime) {
        *self = Self {
            segment_start,
            feeds_muxer: self.feeds_muxer,
            takes_early_gap: self.takes_early_gap,
            is_in_still_frame: self.is_in_still_frame,
            has_sent_buffer: self.has_sent_buffer,
            ..Self::new(self.logger.clone())
        };
    }

    /// Every buffer leaves through here, so that a GAP event before the first one is known as such.
    pub fn push_buffer(&mut self, buffer: gst::Buffer, actions: &mut Actions) {
        self.has_sent_buffer = true;
        actions.push_back(Action::Buffer(buffer));
    }

    pub fn push_gap(&self, gap: gst::Event, actions: &mut Actions) {
        if self.has_sent_buffer || self.takes_early_gap {
            actions.push_back(Action::Event(gap));
        } else {
            debug!(self.logger, "Dropping {gap:?}, since downstream needs a buffer first");
        }
    }

    /// To be called before the buffer of `unit` is sent.
    ///
    /// `gap_rate` is the playback rate, or `None` if no GAP events are to be sent. `has_chooser`
    /// says whether the element chooses the pictures to show. If it does not, hidden pictures only
    /// come just before a shown one.
    pub fn note_kept(
        &mut self,
        unit: &Unit<Block>,
        shown_until: Option<ClockTime>,
        gap_rate: Option<f64>,
        has_chooser: bool,
        actions: &mut Actions,
    ) {
        if self.is_in_still_frame {
            debug!(self.logger, "Ending the still frame, since a picture follows");
            self.is_in_still_frame = false;
            actions.push_back(still_frame_event(false));
        }

        let pts = clock_time(unit.pts());
        let dts = clock_time(unit.dts());
        let decoded_at = dts.map(|dts| dts.saturating_add(saturating_clock_time(unit.pace())));
        let can_hide = unit.treatment().hides();
        if !unit.is_hidden() {
            if can_hide
                && gap_rate.is_some()
                && let Some(pts) = pts
            {
                self.follow_decoder(unit, pts, decoded_at, actions);
            }
            self.covered_until = self.covered_until.max(shown_until);
        } else if let Some(dts) = dts
            && let Some(rate) = gap_rate
        {
            self.covered_until = self.covered_until.or(pts);
            if has_chooser {
                self.feed_starved_sink(dts, rate, actions);
            }
        }

        // Input without timestamps has no audio beside it.
        let may_starve_sink = has_chooser && can_hide && unit.has_given_time();
        if !may_starve_sink || gap_rate.is_none() {
            self.sink_can_preroll = true;
        }
        self.silent_since = decoded_at;
        self.segment_has_picture = true;
        self.is_in_gap = false;
    }

    /// Models a decoder that gets a shown picture. A decoder outputs its earliest picture once it
    /// holds more than it may reorder.
    fn follow_decoder(
        &mut self,
        unit: &Unit<Block>,
        pts: ClockTime,
        decoded_at: Option<ClockTime>,
        actions: &mut Actions,
    ) {
        let depth = unit.reorder_depth();
        let position = self.pictures_in_decoder.partition_point(|&later| later > pts);
        self.pictures_in_decoder.insert(position, pts);

        // A grid tells in advance whether the picture comes out before the audio's queue is full.
        let grid_period = unit.grid_period().map(saturating_clock_time);
        let comes_out_in_time =
            grid_period.is_some_and(|period| period <= ClockTime::SECOND / (depth as u64 + 1));
        if self.pictures_in_decoder.len() > depth || comes_out_in_time {
            self.pictures_in_decoder.truncate(depth);
            self.last_sink_activity = decoded_at;
            self.sink_can_preroll = true;
        } else if grid_period.is_some() && !self.sink_can_preroll {
            let reason = "a decoder would hold the first picture too long for the sink to preroll";
            self.send_gap(pts, pts, reason, actions);
        }
    }

    /// Whether buffers should wait, since the sink may need a GAP event to preroll. Behind a picture
    /// that a decoder still holds, the event would be stuck. Before GStreamer 1.26.11, and in
    /// 1.28.0, it would overtake the segment instead.
    pub fn may_need_gap_first(&self) -> bool {
        !self.sink_can_preroll
    }

    /// Sends a GAP event if the video sink has had nothing for too long.
    fn feed_starved_sink(&mut self, now: ClockTime, rate: f64, actions: &mut Actions) {
        let last_activity = *self.last_sink_activity.get_or_insert(now);
        let timeout =
            if self.sink_can_preroll { TIMEOUT_WHILE_DECODING } else { TIMEOUT_WHILE_DRAINED };
        if !has_timed_out(last_activity.max(self.segment_start), now, timeout, rate) {
            return;
        }
        if let Some(&earliest) = self.pictures_in_decoder.last() {
            // The sink waits for the start of a gap, so any later start would make this picture late.
            let reason = "the video sink is starved while a decoder holds a picture";
            self.send_gap(earliest, earliest, reason, actions);
        } else {
            // A muxer would wait for a gap that starts after the buffers that follow it.
            let start = self.covered_until.unwrap_or(now).min(now);
            self.send_gap(start, now, "the video sink is starved of shown pictures", actions);
        }
        self.last_sink_activity = Some(now);
    }

    /// Whether `note_removed` drains the decoder at this access unit.
    pub fn drains_decoder_at(&self, unit: &Unit<Block>) -> bool {
        unit.ends_prediction() && self.segment_has_picture && !self.is_in_still_frame
    }

    /// Has a decoder output the pictures that it holds, and forget its references.
    pub fn drain_decoder(&mut self, actions: &mut Actions) {
        debug!(
            self.logger,
            "Draining the decoder with a still frame, since no later picture predicts from those sent"
        );
        self.is_in_still_frame = true;
        self.pictures_in_decoder.clear();
        actions.push_back(still_frame_event(true));
    }

    /// For an access unit that is removed, or held in the backlog. `gap_rate` is as for `note_kept`.
    pub fn note_removed(
        &mut self,
        unit: &Unit<Block>,
        gap_rate: Option<f64>,
        actions: &mut Actions,
    ) {
        if self.drains_decoder_at(unit) {
            self.drain_decoder(actions);
        }
        let Some(rate) = gap_rate else { return };
        let Some(end) = unit.gap_until().map(saturating_clock_time) else { return };
        let now = clock_time(unit.dts()).unwrap_or(end).min(end);
        let start = *self.covered_until.get_or_insert(clock_time(unit.pts()).unwrap_or(now));
        let silent_since = (*self.silent_since.get_or_insert(end)).max(self.segment_start);
        let is_uncovered = end > start;

        if !has_timed_out(silent_since, end, self.silence_timeout(), rate) {
            if unit.treatment().hides() && (is_uncovered || !self.sink_can_preroll) {
                self.feed_starved_sink(now, rate, actions);
            }
            return;
        }

        if is_uncovered {
            self.send_gap(start, end, "no buffer has left for too long", actions);
        } else if self.has_sent_buffer && self.feeds_muxer {
            let reason = "a muxer waits, though the last shown picture still lasts";
            self.push_gap(self.gap_event(silent_since, end, reason), actions);
        } else {
            return;
        }
        self.silent_since = Some(end);
        self.last_sink_activity = Some(end);
        self.is_in_gap = true;
    }

    /// How long the output may be silent before the next GAP event.
    fn silence_timeout(&self) -> ClockTime {
        let is_drained = self.is_in_still_frame && self.segment_has_picture;
        if self.is_in_gap {
            GAP_INTERVAL
        } else if is_drained || self.feeds_muxer {
            TIMEOUT_WHILE_DRAINED
        } else {
            TIMEOUT_WHILE_DECODING
        }
    }

    /// Covers the output up to `end`.
    fn send_gap(&mut self, start: ClockTime, end: ClockTime, reason: &str, actions: &mut Actions) {
        let gap = self.gap_event(start.max(self.segment_start), end, reason);
        self.push_gap(gap, actions);
        self.covered_until = self.covered_until.max(Some(end));
        self.sink_can_preroll = true;
    }

    fn gap_event(&self, start: ClockTime, end: ClockTime, reason: &str) -> gst::Event {
        let duration = end.saturating_sub(start);
        debug!(self.logger, "A GAP event of {duration} is due at {start}, since {reason}");
        gst::event::Gap::builder(start).duration(duration).build()
    }
}

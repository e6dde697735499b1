// SPDX-License-Identifier: MPL-2.0

//! What the source pad says around its buffers: caps, segments and gaps.

use super::action::{Action, Actions};
use super::block::Block;
use super::buffers::{assemble, clock_time};
use super::caps::{Cadence, Input, Learnt, Video};
use super::crowding::Crowding;
use super::gaps::Gaps;
use super::span::Span;
use crate::options::{Config, Keep};
use crate::thinner::Unit;
use gst::ClockTime;

/// Past this many, events go on without waiting for the data before them.
pub const MAX_HELD_EVENTS: usize = 1024;

/// What shapes the output, beside the access unit.
#[derive(Clone, Copy)]
pub struct Manner<'a> {
    pub config: &'a Config,
    /// That of the playback.
    pub rate: f64,
    pub sends_gaps: bool,
}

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
    gaps: Gaps,
    /// Where the segment starts, until a picture has left in it. `None` in reverse.
    seek_target: Option<u64>,
    has_begun: bool,
    is_discont: bool,
    has_removed: bool,
    has_given_times: bool,
    span: Span,
    crowding: Crowding,
    /// A buffer with derived times, and its picture's duration. `h265parse` discards durations,
    /// so only a later decoding time can tell a muxer how far the last buffer reaches.
    possibly_last: Option<(gst::Buffer, u64)>,
    /// How many access units the last such buffer has waited for in all.
    pub held_for: usize,
}

fn is_byte_segment(event: &gst::Event) -> bool {
    matches!(event.view(), gst::EventView::Segment(segment) if segment.segment().format() != gst::Format::Time)
}

impl Outlet {
    pub fn set_input(&mut self, input: Input, codec_data: Option<Vec<u8>>, config: &Config) {
        self.learnt.follow(config);
        (self.input, self.codec_data, self.caps_are_current) = (input, codec_data, false);
    }

    /// Sends caps before any data, for input that leaves nothing to learn.
    pub fn announce(&mut self, cadence: Cadence, actions: &mut Actions) {
        if !self.has_begun {
            self.learnt.cadence = cadence;
        }
        if !self.learnt.is_tile_set {
            self.send_caps(actions);
        }
    }

    pub fn has_caps(&self) -> bool {
        self.sent_caps.is_some() && self.caps_are_current
    }

    /// For caps that downstream has refused, and may take later.
    pub fn forget_caps(&mut self) {
        (self.sent_caps, self.caps_are_current) = (None, false);
    }

    /// For a stream that starts after the end of another.
    pub fn renew(&mut self) {
        *self = Self { input: std::mem::take(&mut self.input), ..Self::default() };
    }

    pub fn flush(&mut self) {
        self.waiting.retain(|event| event.is_sticky() && event.type_() != gst::EventType::Segment);
        (self.span, self.possibly_last) = Default::default();
        self.gaps.start_segment(0);
    }

    fn send_caps(&mut self, actions: &mut Actions) {
        let caps = self.input.output_caps(self.codec_data.as_deref(), &self.learnt);
        if self.sent_caps.as_ref() != Some(&caps) {
            self.release(actions);
            actions.push_back(Action::Caps(caps.clone()));
        }
        (self.sent_caps, self.caps_are_current) = (Some(caps), true);
    }

    /// Sends a serialized event as soon as it may go.
    pub fn forward(&mut self, event: gst::Event, actions: &mut Actions) {
        self.release(actions);
        if let gst::EventView::Segment(segment) = event.view() {
            let forwards = segment.segment().downcast_ref::<ClockTime>().filter(|s| s.rate() > 0.0);
            self.seek_target =
                forwards.and_then(|segment| segment.start()).map(ClockTime::nseconds);
            self.gaps.start_segment(self.seek_target.unwrap_or(0));
            self.span = Span::default();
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
        self.release(actions);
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
        manner: Manner,
        actions: &mut Actions,
    ) -> Result<(), glib::BoolError> {
        let parsed = unit.parsed();
        // Beside repeats, only what no decoder would show is removed.
        let is_filled = manner.config.fills() && self.learnt.cadence == Cadence::Source;
        self.has_removed |= !unit.is_kept() && parsed.counts() && !is_filled;
        self.has_given_times |= unit.was_stamped();
        self.is_discont |= parsed.discont;
        if let Some(codec_data) = unit.codec_data() {
            (self.codec_data, self.caps_are_current) = (Some(codec_data.into()), false);
        }
        // Only a picture of the tile set tells its size, so caps wait for one.
        if parsed.is_void && !self.has_caps() {
            return Ok(());
        }
        self.held_for += usize::from(self.possibly_last.is_some());
        if unit.is_kept() || unit.dts() > self.span.latest_pts() || self.gaps.freezes_at(unit) {
            self.release(actions);
        }
        if unit.is_keyframe() || self.learnt.video.is_none() || !self.caps_are_current {
            self.learn(unit, manner.config, actions);
        }
        if !self.waiting.is_empty() {
            // Reordered pictures are decoded before the first is shown, which is at running time 0.
            let derived = parsed.stamps.derived.filter(|_| !unit.was_stamped());
            self.open(derived.map_or(0, |(rate, lag)| rate.duration_of(lag)), actions);
        }
        if unit.is_kept() {
            return self.send_buffer(unit, manner, actions);
        }
        self.gaps.note_removed(unit, manner.sends_gaps.then_some(manner.rate), actions);
        Ok(())
    }

    #[inline(never)]
    fn learn(&mut self, unit: &Unit<Block>, config: &Config, actions: &mut Actions) {
        let (parsed, known) = (unit.parsed(), self.learnt);
        let sps = parsed.picture.as_ref().map(|picture| picture.sps());
        let highest = sps.map_or(unit.temporal_id(), |sps| sps.max_sub_layers_minus1);
        // One timestamp that is filled in among given ones does not make a frame rate.
        let derived = parsed.stamps.derived.filter(|_| !self.has_given_times);
        let is_first = parsed.counts() && !std::mem::replace(&mut self.has_begun, true);
        let can_repeat =
            parsed.picture.as_ref().is_none_or(|p| p.sets.obstacle_to_repeats().is_none());
        let cadence = is_first.then(|| Cadence::of(config, unit.controls(), highest, can_repeat));
        let video = parsed.picture.as_ref().map(|picture| Video::of(&picture.sets));
        // Caps that were announced before the sub-layers were known need not be sent again.
        self.learnt.cadence =
            cadence.filter(|&cadence| cadence != Cadence::Source).unwrap_or(known.cadence);
        self.learnt.derived_rate = derived.map(|(rate, _)| rate).or(known.derived_rate);
        self.learnt.video = video.or(known.video);
        self.learnt.follow(config);
        if self.learnt != known || !self.caps_are_current {
            self.send_caps(actions);
        }
    }

    #[inline]
    fn send_buffer(
        &mut self,
        unit: &Unit<Block>,
        manner: Manner,
        actions: &mut Actions,
    ) -> Result<(), glib::BoolError> {
        let own = unit.duration().unwrap_or(unit.parsed().time.step);
        // A picture on the grid stays up until the next.
        let grid =
            manner.config.output_framerate.filter(|_| manner.config.hides() && unit.is_shown());
        let mut longer = grid.map(|rate| rate.duration_of(1)).filter(|&period| period > own);
        if let (Some(pts), Some(dts), Some(_)) = (unit.pts(), unit.dts(), unit.index()) {
            self.span.add(pts, dts, unit.parsed().stamps.dts_shortfall, longer.unwrap_or(own));
            let is_thinned = self.has_removed || self.learnt.cadence != Cadence::Source;
            if is_thinned && manner.rate > 0.0 {
                let is_regular = unit.controls().is_regular() && !manner.config.hides();
                longer = self.span.duration(pts, dts, longer.unwrap_or(own), is_regular).or(longer);
            }
            // After a seek to a picture that is removed, its keyframe is what there is to see.
            if let Some(target) = self.seek_target.take().filter(|&target| pts < target)
                && unit.controls().keep == Keep::Keyframes
                && !unit.decision.recoding.is_flattened
            {
                longer = Some((target - pts).saturating_add(own));
            }
        }
        let duration = longer.or(unit.duration());
        let shown_until = unit.pts().map(|pts| pts.saturating_add(duration.unwrap_or(0)));
        self.gaps.note_kept(shown_until, unit.dts().map(|dts| dts.saturating_add(own)), actions);
        let (is_discont, most) =
            (std::mem::take(&mut self.is_discont), self.crowding.max_memories());
        let buffer = assemble(unit, self.input.alignment, duration, is_discont, most)?;
        self.crowding.add(unit.max_pieces().min(most), unit.size());
        if self.has_removed && !self.has_given_times && unit.pts() != unit.dts() {
            (self.possibly_last, self.held_for) = (Some((buffer, own)), unit.waited_for());
        } else {
            actions.push_back(Action::Buffer(buffer));
        }
        Ok(())
    }

    #[inline]
    pub fn release(&mut self, actions: &mut Actions) {
        if let Some((buffer, _)) = self.possibly_last.take() {
            actions.push_back(Action::Buffer(buffer));
        }
    }

    /// To be called when the stream is over.
    pub fn close(&mut self) {
        if let Some((buffer, picture_duration)) = &mut self.possibly_last {
            self.span.delay_last(buffer, *picture_duration);
        }
    }
}

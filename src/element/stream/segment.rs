// SPDX-License-Identifier: MPL-2.0

//! What the segment of the sink pad says of the input.

use crate::element::time::core_time;
use gst::ClockTime;
use gst::prelude::*;
use hevcthin_core::host::{Playback, Time};

/// The tracks of a file start closer together than this.
const LONGEST_MOVE: ClockTime = ClockTime::from_seconds(2);

pub struct InputSegment {
    /// Where input without timestamps starts. `None` in a byte segment.
    pub start: Option<ClockTime>,
    /// Whether an input buffer has come in this segment.
    pub has_data: bool,
    /// Whether the segment has been moved back since the last input buffer. `h265parse` marks the next
    /// one as a discontinuity, though nothing is missing.
    pub has_just_moved: bool,
    /// `None` in a byte segment, whose output has its PTS for its running time.
    times: Option<gst::FormattedSegment<ClockTime>>,
    /// The rate and the trick mode of the segment.
    playback: Playback,
    /// The latest instant rate change, which multiplies the segment's rate. It lasts until a flush.
    instant_change: Option<Playback>,
}

fn playback_of(rate: f64, flags: gst::SegmentFlags) -> Playback {
    Playback { rate, key_units: flags.contains(gst::SegmentFlags::TRICKMODE_KEY_UNITS) }
}

impl Default for InputSegment {
    fn default() -> Self {
        Self {
            start: Some(ClockTime::ZERO),
            has_data: false,
            has_just_moved: false,
            times: None,
            playback: Playback::default(),
            instant_change: None,
        }
    }
}

impl InputSegment {
    pub fn set(&mut self, segment: &gst::Segment) {
        let time_segment = segment.downcast_ref::<ClockTime>();
        self.start = time_segment.map(|segment| segment.start().unwrap_or_default());
        self.has_data = false;
        self.has_just_moved = false;
        self.times = time_segment.cloned();
        self.playback = playback_of(segment.rate(), segment.flags());
    }

    /// Whether `new` is this segment with a slightly earlier start, so that the timeline goes on.
    ///
    /// `matroskademux` starts its segment at the first block. It sends such a segment for each block
    /// that turns out to be earlier: a leading picture, or sound. GStreamer 1.22 and 1.28 both do.
    pub fn is_moved_back_by(&self, new: &gst::Segment) -> bool {
        let Some(old) = &self.times else { return false };
        let Some(new) = new.downcast_ref::<ClockTime>() else { return false };
        let distance = old.start().opt_saturating_sub(new.start()).unwrap_or_default();
        let is_alike = old.base() == new.base() && old.rate() == new.rate() && new.rate() > 0.0;
        self.has_data && is_alike && distance > ClockTime::ZERO && distance <= LONGEST_MOVE
    }

    pub fn move_back(&mut self, segment: &gst::Segment) {
        self.set(segment);
        self.has_data = true;
        self.has_just_moved = true;
    }

    /// For a flush or a new stream, after which no segment continues this one.
    pub fn close(&mut self) {
        self.has_data = false;
    }

    pub fn change_rate(&mut self, event: &gst::event::InstantRateChange) {
        let (rate, flags) = event.get();
        self.instant_change = Some(playback_of(rate, flags));
    }

    /// The PTS that has this running time. `None` in reverse, and after an instant rate change.
    pub fn pts_at(&self, running_time: ClockTime) -> Option<Time> {
        if self.playback.rate < 0.0 || self.instant_change.is_some() {
            return None;
        }
        let Some(times) = &self.times else { return Some(core_time(running_time)) };
        times.position_from_running_time(running_time).map(core_time)
    }

    pub fn flush(&mut self) {
        self.instant_change = None;
        self.close();
    }

    /// The playback of the segment, with any instant rate change.
    pub fn playback(&self) -> Playback {
        match self.instant_change {
            Some(change) => Playback { rate: change.rate * self.playback.rate, ..change },
            None => self.playback,
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Lengthens the durations of buffers, where a player or a muxer would otherwise lose a picture.

use crate::element::block::Block;
use crate::element::time::saturating_clock_time;
use gst::ClockTime;
use hevcthin_core::host::{HostUnit, Plan, Track};
use hevcthin_core::{Keep, Unit};

/// Follows the kept access units of one segment.
#[derive(Default)]
pub struct Durations {
    track: Track,
    /// Nothing before this time is shown.
    segment_start: ClockTime,
    /// The start of the segment, until a picture has been output in it. `None` in reverse playback.
    seek_target: Option<ClockTime>,
}

impl Durations {
    /// `start` is `None` unless the segment is one of time and plays forwards.
    pub fn for_segment(start: Option<ClockTime>) -> Self {
        Self {
            track: Track::default(),
            segment_start: start.unwrap_or_default(),
            seek_target: start,
        }
    }

    /// Whether `unit` is decoded after every kept picture so far is shown.
    pub fn has_passed_all(&self, unit: &Unit<Block>) -> bool {
        unit.dts() > self.track.latest_pts()
    }

    pub fn keep_negative_dts(&mut self) {
        self.track.keep_negative_dts();
    }

    /// The DTS at which a track has room for all pictures so far.
    pub fn end_of_track(&self) -> Option<ClockTime> {
        self.track.end().map(saturating_clock_time)
    }

    /// The duration that the buffer of a kept access unit needs in place of its own, if any. It is
    /// in the nanoseconds of `Track`, since it can be too long for a `ClockTime`. `may_end_early`
    /// says whether thinning can take the last pictures in decoding order away.
    pub fn longer(&mut self, unit: &Unit<Block>, plan: &Plan, may_end_early: bool) -> Option<u64> {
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

        let is_hidden_with_backlog = unit.is_hidden() && plan.backlog > 0;
        // A picture from before a seek's target would be shown if it lasted until then.
        let reaches_segment = pts.saturating_add(picture_duration) > self.segment_start.nseconds();
        if may_end_early && !is_hidden_with_backlog && reaches_segment {
            to_end_of_track.or(on_grid)
        } else {
            on_grid
        }
    }
}

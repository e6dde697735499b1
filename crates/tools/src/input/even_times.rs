// SPDX-License-Identifier: MPL-2.0

//! Takes the rounding out of Matroska's times, which are whole milliseconds. In MP4 the rounding
//! would make a constant frame rate a variable one.

use crate::time::{from_ticks, to_ticks};
use ffmpeg_next::Rational;
use hevcthin_core::host::{BlockDetails, Time};

/// A time and that of the first picture are each off by up to half a millisecond.
const MAX_ERROR: Time = Time::from_millis(1);

pub struct EvenTimes {
    /// The PTS of the first picture.
    pub origin: Time,
    /// The inverse of the frame rate that the track states.
    pub frame: Rational,
}

impl EvenTimes {
    /// The nearest whole number of frames, unless `time` is too far from that.
    fn in_whole_frames(&self, time: Time) -> Time {
        let whole = from_ticks(to_ticks(time, self.frame), self.frame);
        if (whole - time).abs() <= MAX_ERROR { whole } else { time }
    }

    pub fn apply(&self, details: &mut BlockDetails) {
        details.pts = details.pts.map(|pts| self.origin + self.in_whole_frames(pts - self.origin));
        details.duration = details.duration.map(|duration| self.in_whole_frames(duration));
    }
}

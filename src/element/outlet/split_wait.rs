// SPDX-License-Identifier: MPL-2.0

//! Keeps `splitmuxsink` from waiting for sound that is stuck behind video.
//!
//! That sink closes a GOP at the first buffer whose DTS has reached the next keyframe's PTS. It then
//! blocks the video until the sound has reached the latest PTS so far, which is a run of B frames on.
//! Matroska has no DTS, so a `queue` before the element measures that video by its PTS, and counts two
//! runs. If that fills it, the demuxer stops short of the sound. With `identity` the sink gets no DTS,
//! and closes the GOP at the keyframe. GStreamer 1.22 and 1.28 are alike in this.
//!
//! So that buffer waits in the element, until the input's run has passed and the queue has room.

use crate::element::block::Block;
use crate::element::time::saturating_clock_time;
use gst::ClockTime;
use hevcthin_core::Unit;
use std::ops::RangeInclusive;

/// Two shorter runs fit the second that a default `queue` holds. A longer one is a wild timestamp.
const LONG_RUNS: RangeInclusive<ClockTime> =
    ClockTime::from_mseconds(450)..=ClockTime::from_seconds(2);

/// Times are in the nanoseconds of the core.
#[derive(Clone, Copy, Default)]
pub enum SplitWait {
    /// The segment has had no buffer, so its first keyframe closes no GOP.
    #[default]
    AtStart,
    InGop,
    /// A keyframe has left, and decoding has not reached its PTS.
    Closing {
        keyframe_pts: u64,
        latest_pts: u64,
    },
    /// Buffers wait for an access unit that is shown after this time.
    Waiting {
        latest_pts: u64,
    },
}

impl SplitWait {
    pub fn is_waiting(self) -> bool {
        matches!(self, Self::Waiting { .. })
    }

    /// For each access unit, whatever becomes of it.
    pub fn note_input(&mut self, unit: &Unit<Block>) {
        if let Self::Waiting { latest_pts } = *self
            && unit.pts() > Some(latest_pts)
        {
            *self = Self::InGop;
        }
    }

    /// For each buffer on its way to a sink that splits.
    pub fn note_buffer(&mut self, unit: &Unit<Block>) {
        let Some(pts) = unit.pts() else { return };
        *self = match *self {
            Self::AtStart => Self::InGop,
            _ if unit.is_keyframe() => Self::Closing { keyframe_pts: pts, latest_pts: pts },
            Self::Closing { keyframe_pts, latest_pts } => {
                Self::Closing { keyframe_pts, latest_pts: latest_pts.max(pts) }
            }
            unchanged => unchanged,
        };
        if let Self::Closing { keyframe_pts, latest_pts } = *self
            && unit.dts() >= Some(keyframe_pts)
        {
            let lacks_dts = unit.block().is_some_and(|block| block.buffer().dts().is_none());
            let is_long = LONG_RUNS.contains(&saturating_clock_time(latest_pts - keyframe_pts));
            *self = if lacks_dts && is_long { Self::Waiting { latest_pts } } else { Self::InGop };
        }
    }
}

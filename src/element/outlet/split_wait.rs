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
use gst::ClockTime;
use hevcthin_core::Unit;

/// Two shorter runs fit the second that a default `queue` holds.
const LONG_RUN: ClockTime = ClockTime::from_mseconds(450);

/// Times are in the nanoseconds of the core.
#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    InGop,
    /// A keyframe has left, and decoding has not reached its PTS.
    Closing { keyframe_pts: u64 },
    /// Buffers wait for an access unit that is shown after this time.
    Waiting { latest_pts: u64 },
}

/// Follows one segment.
#[derive(Default)]
pub struct SplitWait {
    state: State,
    /// Of the buffers so far.
    latest_pts: Option<u64>,
}

impl SplitWait {
    pub fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting { .. })
    }

    /// For each access unit, kept or not.
    pub fn note_input(&mut self, unit: &Unit<Block>) {
        if let State::Waiting { latest_pts } = self.state
            && unit.pts() > Some(latest_pts)
        {
            self.state = State::InGop;
        }
    }

    /// For each buffer on its way to a sink that splits.
    pub fn note_buffer(&mut self, unit: &Unit<Block>) {
        let Some(pts) = unit.pts() else { return };
        if unit.is_keyframe() && self.latest_pts.is_some() {
            self.state = State::Closing { keyframe_pts: pts };
        }
        let latest_pts = pts.max(self.latest_pts.unwrap_or(pts));
        self.latest_pts = Some(latest_pts);
        if let State::Closing { keyframe_pts } = self.state
            && unit.dts() >= Some(keyframe_pts)
        {
            let lacks_dts = unit.block().is_some_and(|block| block.buffer().dts().is_none());
            let is_long = latest_pts - keyframe_pts >= LONG_RUN.nseconds();
            self.state =
                if lacks_dts && is_long { State::Waiting { latest_pts } } else { State::InGop };
        }
    }
}

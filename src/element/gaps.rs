// SPDX-License-Identifier: MPL-2.0

//! Tells downstream about stretches without pictures.
//!
//! A muxer, or a player with sound, waits for video unless a GAP event says that none is coming.
//! But a decoder passes that event on ahead of the pictures that it still holds, and the sink then
//! drops them as late. A still-frame event makes the decoder put them out first. It also makes it
//! forget its references, so it is sent only when no later picture needs those. Until then, a GAP
//! event waits for as long as a muxer can.

use super::action::{Action, Actions};
use super::block::Block;
use super::buffers::clock_time;
use hevcthin_core::Unit;

const SECOND: u64 = gst::ClockTime::SECOND.nseconds();
/// The silence before the first GAP event, once a decoder has put its pictures out.
const AFTER_STILL_FRAME: u64 = SECOND * 3 / 10;
/// The silence before it otherwise. It outlasts a pyramid of 16 pictures at 25 fps.
const WHILE_DECODING: u64 = SECOND * 65 / 100;
/// The length of each further one. A muxer moves on only to the start of a gap, so its other
/// streams wait for this and the first together, which must fit the second that a `queue` holds.
const STEP: u64 = SECOND * 15 / 100;

#[derive(Default)]
pub struct Gaps {
    /// The time up to which buffers and gaps have covered the output.
    covered: Option<u64>,
    /// The decoding time at which the last of those ended.
    silent_since: Option<u64>,
    /// Whether the last of those was a gap.
    is_in_gap: bool,
    has_picture: bool,
    is_still: bool,
    /// Nothing before this is shown.
    segment_start: u64,
}

fn still_frame(is_still: bool) -> Action {
    Action::Event(gst_video::StillFrameEvent::builder(is_still).build())
}

impl Gaps {
    pub fn start_segment(&mut self, segment_start: u64) {
        *self = Self { segment_start, is_still: self.is_still, ..Self::default() };
    }

    /// To be called before the buffer is sent. `end` is when it is no longer shown.
    pub fn note_kept(&mut self, end: Option<u64>, decoded: Option<u64>, actions: &mut Actions) {
        if std::mem::take(&mut self.is_still) {
            actions.push_back(still_frame(false));
        }
        (self.covered, self.silent_since) = (self.covered.max(end), decoded);
        (self.has_picture, self.is_in_gap) = (true, false);
    }

    /// Whether `note_removed` has a decoder put out what it holds.
    pub fn freezes_at(&self, unit: &Unit<Block>) -> bool {
        unit.ends_prediction() && self.has_picture && !self.is_still
    }

    /// `rate` is that of the playback, or `None` for no GAP events.
    pub fn note_removed(&mut self, unit: &Unit<Block>, rate: Option<f64>, actions: &mut Actions) {
        if self.freezes_at(unit) {
            self.is_still = true;
            actions.push_back(still_frame(true));
        }
        let (Some(decoded), Some(rate @ 0.0..)) = (unit.dts().or(unit.pts()), rate) else { return };
        // No later picture is shown before this.
        let until = decoded.saturating_add(unit.duration().unwrap_or(0));
        let from = *self.covered.get_or_insert(unit.pts().unwrap_or(decoded));
        let from = from.max(self.segment_start);
        let silent_since = (*self.silent_since.get_or_insert(until)).max(self.segment_start);
        let patience = match (self.is_in_gap, self.is_still && self.has_picture) {
            (true, _) => STEP,
            (false, true) => AFTER_STILL_FRAME,
            (false, false) => WHILE_DECODING,
        };
        if until > from
            && until.saturating_sub(silent_since) as f64 >= patience as f64 * rate
            && let Some(start) = clock_time(Some(from))
        {
            let gap = gst::event::Gap::builder(start).duration(clock_time(Some(until - from)));
            actions.push_back(Action::Event(gap.build()));
            (self.covered, self.silent_since, self.is_in_gap) = (Some(until), Some(until), true);
        }
    }
}

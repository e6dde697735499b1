// SPDX-License-Identifier: MPL-2.0

//! Tells a lone wild timestamp from a true jump.

use gst::ClockTime;

/// A longer step between two decoding times is a jump.
const LONGEST_STEP: ClockTime = ClockTime::SECOND;

/// What a decoding time is worth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Trusted,
    /// It is far from the one before, and may be wild.
    Doubted,
    /// The time has truly gone back, so earlier times say nothing any more.
    Restarted,
}

#[derive(Default)]
pub struct Timeline {
    last_trusted: Option<ClockTime>,
    /// Whether the last time was a jump.
    has_jumped: bool,
}

impl Timeline {
    /// `end`, unless the duration that leads there is as long as a jump.
    pub fn plausible_end(dts: ClockTime, end: ClockTime) -> ClockTime {
        if end.saturating_sub(dts) > LONGEST_STEP { dts } else { end }
    }

    /// A jump is trusted once the next time does not return from it.
    pub fn judge(&mut self, dts: ClockTime) -> Verdict {
        let last = *self.last_trusted.get_or_insert(dts);
        let is_jump = dts.absdiff(last) > LONGEST_STEP;
        let follows_jump = std::mem::replace(&mut self.has_jumped, is_jump);
        if is_jump && !follows_jump {
            return Verdict::Doubted;
        }
        self.last_trusted = Some(dts);
        if is_jump && dts < last { Verdict::Restarted } else { Verdict::Trusted }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Joins the parts of a recording whose clock starts anew, as in files that were concatenated.

use crate::SECOND;
use std::collections::HashMap;

/// Steps outside this range are a new clock. Within it they are jitter, or a true pause.
const PLAUSIBLE: std::ops::Range<i64> = -SECOND / 2..3600 * SECOND;
/// No sum of such a time and a packet's overflows.
const MAX_OFFSET: i64 = 1 << 60;

#[derive(Clone, Copy)]
struct Place {
    part: u64,
    offset: i64,
    last_dts: i64,
}

#[derive(Default)]
pub struct Timeline {
    /// The newest part, and what is added to its times. The first track to reach a part sets that
    /// for all, so they stay in sync.
    part: u64,
    pub offset: i64,
    /// Of all tracks, with the offset.
    end: i64,
    tracks: HashMap<usize, Place>,
}

impl Timeline {
    /// Takes the DTS of a packet of video or sound, and when it ends. Returns what to add to them.
    pub fn place(&mut self, track: usize, dts: i64, end: i64) -> i64 {
        let fresh = Place { part: self.part, offset: self.offset, last_dts: dts };
        let place = self.tracks.entry(track).or_insert(fresh);
        if !PLAUSIBLE.contains(&(dts - std::mem::replace(&mut place.last_dts, dts))) {
            if place.part == self.part {
                (self.part, self.offset) =
                    (self.part + 1, (self.end - dts).clamp(-MAX_OFFSET, MAX_OFFSET));
            }
            (place.part, place.offset) = (self.part, self.offset);
        }
        self.end = self.end.max(end + place.offset);
        place.offset
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tracks_move_together_when_the_clock_steps_back_and_not_at_a_pause() {
        let mut timeline = Timeline::default();
        let packets = [(0, 5), (1, 4), (0, 600), (1, 599), (0, 2), (1, 600), (1, 3), (0, 3)];
        let times = packets
            .map(|(track, at)| at + timeline.place(track, at * SECOND, (at + 1) * SECOND) / SECOND);
        assert_eq!(times, [5, 4, 600, 599, 601, 600, 602, 602]);
    }
}

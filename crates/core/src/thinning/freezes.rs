// SPDX-License-Identifier: MPL-2.0

//! Measures the longest time without a new picture on screen.

use crate::h265::MAX_DPB_SIZE;
use crate::picture::AccessUnit;
use crate::sorted::insert_falling;

/// Times are on the stream's steady clock, so a seek or a jump back is no freeze.
#[derive(Default)]
pub struct Freezes {
    longest: u64,
    /// When the picture came up that is on screen at `now`, or else the first one would have.
    since: Option<u64>,
    /// The last decoding time. Every picture that is shown before it has been decided.
    now: u64,
    /// When the new pictures come up that are due later, the last first.
    due: Vec<u64>,
    /// When the input's last picture is due.
    end: u64,
}

impl Freezes {
    #[inline]
    pub fn add(&mut self, unit: &AccessUnit, is_new_picture: bool) {
        let time = unit.time.now.saturating_add(unit.stamps.output_delay().unwrap_or(0));
        (self.now, self.end) = (unit.time.now, self.end.max(time));
        self.since.get_or_insert(time);
        if is_new_picture {
            insert_falling(&mut self.due, time, |&time| time);
        }
        while self.due.last().is_some_and(|&next| next <= self.now)
            || self.due.len() > 2 * MAX_DPB_SIZE
        {
            self.show_next();
        }
    }

    pub fn has_begun(&self) -> bool {
        self.since.is_some()
    }

    fn show_next(&mut self) {
        if let (Some(since), Some(next)) = (self.since, self.due.pop()) {
            (self.longest, self.since) = (self.longest.max(next.saturating_sub(since)), Some(next));
        }
    }

    /// For the end of the stream.
    pub fn finish(&mut self) {
        (0..self.due.len()).for_each(|_| self.show_next());
        self.now = self.end;
        self.restart();
    }

    /// For a seek, which discards the pictures that are still due.
    pub fn restart(&mut self) {
        *self = Self { longest: self.longest(), ..Self::default() };
    }

    pub fn longest(&self) -> u64 {
        self.longest.max(self.since.map_or(0, |since| self.now.saturating_sub(since)))
    }
}

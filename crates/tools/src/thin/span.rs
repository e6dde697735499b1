// SPDX-License-Identifier: MPL-2.0

//! The stretch of the input that is written, and the times that it gets in the output.

use super::arguments::Arguments;
use crate::input::{Block, Input, LONGEST_CUE};
use hevcthin_core::Unit;
use std::ops::Range;

/// Matroska rounds times to milliseconds, and so do people.
const ROUNDING: i64 = 600_000;

/// Times are on the input's clock, unless they are said to be the output's.
pub struct Span {
    /// What `--start` and `--end` ask for.
    pub cut: Range<i64>,
    has_start: bool,
    speed: f64,
    /// What becomes 0 in the output.
    zero: i64,
    /// When the first picture of the output is shown, and how long a source picture lasts there.
    pub first_shown: Option<(i64, i64)>,
    /// Whether that picture is a repeat, which can only be of one before the cut.
    pub opens_with_repeat: bool,
    /// When the last source picture inside the cut starts and ends, whether it is kept or not.
    last: [i64; 2],
    /// The first picture after that.
    next_trimmed: i64,
    /// How far decoding has got inside the cut.
    pub progress: i64,
}

impl Span {
    pub fn new(input: &Input, arguments: &Arguments) -> Self {
        let first = input.opening.first_shown.unwrap_or(input.opening.start);
        let cut = first + arguments.start.unwrap_or(0) - ROUNDING
            ..arguments.end.map_or(i64::MAX, |end| first + end - ROUNDING);
        let zero = arguments.start.map_or(input.opening.start, |start| first + start);
        Self {
            cut,
            has_start: arguments.start.is_some(),
            speed: arguments.speed,
            zero,
            first_shown: None,
            opens_with_repeat: false,
            last: [0; 2],
            next_trimmed: i64::MAX,
            progress: 0,
        }
    }

    /// To be called for each access unit with a picture, kept or not.
    pub fn add(&mut self, unit: &Unit<Block>, [pts, dts, duration]: [i64; 3]) {
        if !unit.is_trimmed() {
            self.last = self.last.max([pts, pts + duration]);
            self.progress = self.progress.max(dts);
            if self.next_trimmed <= pts {
                self.next_trimmed = i64::MAX;
            }
        } else if pts > self.last[0] {
            self.next_trimmed = self.next_trimmed.min(pts);
        }
        if unit.is_shown() && self.first_shown.is_none_or(|(first, _)| pts < first) {
            (self.first_shown, self.opens_with_repeat) = (Some((pts, duration)), unit.is_repeat());
        }
    }

    /// To be called once the first picture is known. A cut between two pictures starts with the later.
    pub fn settle(&mut self) {
        if let Some((first, duration)) = self.first_shown
            && (first < self.zero || self.has_start && first - self.zero <= duration)
        {
            self.zero = first;
        }
    }

    pub fn zero(&self) -> i64 {
        self.zero
    }

    /// Of the last source picture so far.
    pub fn last_start(&self) -> i64 {
        self.last[0]
    }

    /// So far.
    pub fn end(&self) -> i64 {
        self.last[1].min(self.next_trimmed)
    }

    /// The time that `time` has in the output.
    pub fn place(&self, time: i64) -> i64 {
        self.scale(time.saturating_sub(self.zero))
    }

    pub fn scale(&self, duration: i64) -> i64 {
        (duration as f64 / self.speed).clamp(-1e18, 1e18) as i64
    }

    /// What other tracks are cut to.
    pub fn bounds(&self) -> Range<i64> {
        (if self.has_start { self.zero } else { i64::MIN })..self.cut.end.saturating_add(ROUNDING)
    }

    /// The part of a chapter or a subtitle that lies inside, in the output's times.
    pub fn clip(&self, [start, end]: [i64; 2]) -> Option<[i64; 2]> {
        let bounds = self.bounds();
        // A bitmap subtitle has no end, but stays up until the next.
        let is_inside = start < bounds.end
            && (if end > start { end } else { start.saturating_add(LONGEST_CUE) }) > bounds.start;
        is_inside.then(|| {
            [start.max(bounds.start), end.min(bounds.end)].map(|time| self.place(time).max(0))
        })
    }
}

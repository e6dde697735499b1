// SPDX-License-Identifier: MPL-2.0

//! The stretch of the input that is written, and the times that it gets in the output.

use super::arguments::Arguments;
use super::times::Times;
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
    /// The first picture that the output shows.
    pub first_shown: Option<Times>,
    /// Whether that picture is a repeat, which can only be of one before the cut.
    pub opens_with_repeat: bool,
    /// The last source picture inside the cut, whether it is kept or not.
    last: Times,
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
            last: Times::default(),
            next_trimmed: i64::MAX,
            progress: 0,
        }
    }

    /// To be called for each access unit with a picture, kept or not.
    pub fn add(&mut self, unit: &Unit<Block>, times: Times) {
        if !unit.is_trimmed() {
            self.last = std::cmp::max_by_key(self.last, times, |times| (times.pts, times.end()));
            self.progress = self.progress.max(times.dts);
            if self.next_trimmed <= times.pts {
                self.next_trimmed = i64::MAX;
            }
        } else if times.pts > self.last.pts {
            self.next_trimmed = self.next_trimmed.min(times.pts);
        }
        if unit.is_shown() && self.first_shown.is_none_or(|first| times.pts < first.pts) {
            self.first_shown = Some(times);
            self.opens_with_repeat = unit.is_repeat();
        }
    }

    /// To be called once the first picture is known. A cut between two pictures starts with the
    /// later.
    pub fn settle(&mut self) {
        if let Some(Times { pts, duration, .. }) = self.first_shown
            && (pts < self.zero || self.has_start && pts - self.zero <= duration)
        {
            self.zero = pts;
        }
    }

    pub fn zero(&self) -> i64 {
        self.zero
    }

    /// Of the last source picture so far.
    pub fn last_start(&self) -> i64 {
        self.last.pts
    }

    /// When the source ends, as far as it has been read.
    pub fn end(&self) -> i64 {
        self.last.end().min(self.next_trimmed)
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
    pub fn clip(&self, Range { start, end }: Range<i64>) -> Option<Range<i64>> {
        let bounds = self.bounds();
        // A bitmap subtitle has no end, but stays up until the next.
        let shown_until = if end > start { end } else { start.saturating_add(LONGEST_CUE) };
        let place = |time: i64| self.place(time).max(0);
        (start < bounds.end && shown_until > bounds.start)
            .then(|| place(start.max(bounds.start))..place(end.min(bounds.end)))
    }
}

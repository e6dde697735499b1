// SPDX-License-Identifier: MPL-2.0

//! The stretch of the input that is written, and the times that it gets in the output.

use super::arguments::Arguments;
use super::times::Times;
use crate::contents::Track;
use crate::input::{Block, Input, LONGEST_CUE};
use crate::time::EARLIEST;
use ffmpeg_next::media::Type;
use hevcthin_core::Unit;
use hevcthin_core::host::Time;
use std::ops::Range;

/// A cut begins and ends this much early, since Matroska and people round times to milliseconds.
const CUT_MARGIN: Time = Time::from_nanos(600_000);
/// The time between two pictures at 24 fps.
const MAX_LOST_SOUND: Time = Time::from_millis(42);
/// No time in the output is further from zero, in nanoseconds.
const MAX_OUTPUT_TIME: f64 = 1e18;

/// There is one for each video. Times are on the input's clock, unless they are said to be the output's.
pub struct Span {
    /// What `--start` and `--end` ask for.
    pub cut: Range<Time>,
    has_start: bool,
    has_sound: bool,
    /// Whether nothing is written but video.
    is_alone: bool,
    speed: f64,
    /// What becomes 0 in the output.
    zero: Time,
    /// The first picture that the output shows.
    pub first_shown: Option<Times>,
    /// The last source picture inside the cut, whether it is kept or not.
    last: Times,
    /// The PTS of the first picture after `last` that is outside the cut.
    next_trimmed: Time,
    /// How far decoding has got inside the cut.
    pub progress: Time,
}

impl Span {
    pub fn new(input: &Input, arguments: &Arguments) -> Self {
        let first = input.opening().first_shown.unwrap_or(input.opening().start);
        let start = first + arguments.start.unwrap_or(Time::ZERO);
        let end = arguments.end.map_or(Time::MAX, |end| first + end - CUT_MARGIN);
        let zero = if arguments.start.is_some() { start } else { input.opening().start };
        let is_dropped =
            |track: &Track| track.codec.medium() == Type::Audio && arguments.drops_sound();
        Self {
            cut: start - CUT_MARGIN..end,
            has_start: arguments.start.is_some(),
            has_sound: input.contents.has_sound() && !arguments.drops_sound(),
            is_alone: input.contents.tracks.iter().all(is_dropped),
            speed: arguments.speed,
            zero,
            first_shown: None,
            last: Times::at(EARLIEST, Time::ZERO),
            next_trimmed: Time::MAX,
            progress: EARLIEST,
        }
    }

    /// To be called for each access unit with a picture, kept or not.
    pub fn add(&mut self, unit: &Unit<Block>, times: Times) {
        if !unit.is_trimmed() {
            self.last = std::cmp::max_by_key(self.last, times, |times| (times.pts, times.end()));
            self.progress = self.progress.max(times.dts);
            if self.next_trimmed <= times.pts {
                self.next_trimmed = Time::MAX;
            }
        } else if times.pts > self.last.pts {
            self.next_trimmed = self.next_trimmed.min(times.pts);
        }
        if unit.is_shown() && self.first_shown.is_none_or(|first| times.pts < first.pts) {
            self.first_shown = Some(times);
        }
    }

    /// To be called for each access unit that goes into the backlog.
    pub fn note_held(&mut self, unit: &Unit<Block>, times: Times) {
        if !unit.is_trimmed() {
            self.progress = self.progress.max(times.dts);
        }
    }

    /// To be called once the first pictures are known, with the span of each video. They all get
    /// the earliest zero.
    pub fn settle(spans: &mut [Self]) {
        let Some(zero) = spans.iter().filter_map(Self::own_zero).min() else { return };
        for span in spans {
            span.zero = zero;
        }
    }

    /// A cut between two pictures starts with the later, unless that would cost audible sound.
    /// Video alone never opens with an empty stretch, at which Firefox stalls.
    fn own_zero(&self) -> Option<Time> {
        let first = self.first_shown?;
        let longest_lead = if self.has_sound { MAX_LOST_SOUND } else { Time::MAX };
        let is_next = first.pts - self.zero <= first.duration.min(longest_lead);
        let opens_cut = self.has_start && (is_next || self.is_alone);
        Some(if first.pts < self.zero || opens_cut { first.pts } else { self.zero })
    }

    pub fn zero(&self) -> Time {
        self.zero
    }

    /// The PTS of the last source picture so far.
    pub fn last_start(&self) -> Time {
        self.last.pts
    }

    /// When the source ends, as far as it has been read.
    pub fn end(&self) -> Time {
        self.last.end().min(self.next_trimmed)
    }

    /// The time that `time` has in the output.
    pub fn place(&self, time: Time) -> Time {
        self.scale(time - self.zero)
    }

    pub fn place_all(&self, Times { pts, dts, duration }: Times) -> Times {
        Times { pts: self.place(pts), dts: self.place(dts), duration: self.scale(duration) }
    }

    /// How long `duration` of the input lasts in the output.
    pub fn scale(&self, duration: Time) -> Time {
        let scaled = duration.nanos() as f64 / self.speed;
        Time::from_nanos(scaled.clamp(-MAX_OUTPUT_TIME, MAX_OUTPUT_TIME) as i64)
    }

    /// What other tracks are cut to.
    pub fn bounds(&self) -> Range<Time> {
        let start = if self.has_start { self.zero } else { Time::from_nanos(i64::MIN) };
        start..self.cut.end + CUT_MARGIN
    }

    /// The part of a chapter or a subtitle that lies inside, in the output's times.
    pub fn clip(&self, Range { start, end }: Range<Time>) -> Option<Range<Time>> {
        let bounds = self.bounds();
        // A bitmap subtitle has no end, but stays up until the next.
        let shown_until = if end > start { end } else { start + LONGEST_CUE };
        if start >= bounds.end || shown_until <= bounds.start {
            return None;
        }
        let place = |time: Time| self.place(time).max(Time::ZERO);
        Some(place(start.max(bounds.start))..place(end.min(bounds.end)))
    }
}

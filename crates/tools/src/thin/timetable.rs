// SPDX-License-Identifier: MPL-2.0

//! Gives the pictures of one video the times and durations that players need.
//!
//! A player takes a picture to end where the next sample starts, be that hidden or not. So hidden
//! pictures move up to the next one that is shown, and the last that is shown lasts until the source
//! ends.

use super::format::FileFormat;
use super::muxer::Style;
use super::pace::Pace;
use super::span::Span;
use super::times::Times;
use crate::time::EARLIEST;
use hevcthin_core::host::Time;
use std::collections::{BTreeMap, VecDeque};

/// Without an edit list, the pictures that only prepare the first one are decoded this far apart.
const PREROLL_STEP: Time = Time::from_nanos(100_000);
/// How long a sample of thinned video lasts in fragmented MP4, if it is written before the next is
/// known. That outlasts the pauses that `fill=auto` leaves. Media Source Extensions stall at a hole
/// between two samples, but not where they overlap.
const OPEN_SAMPLE: Time = Time::from_millis(400);

/// A picture's place in output order, on the input's clock.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    pts: Time,
    /// The picture's number in decoding order.
    number: u64,
}

/// A picture that has not been written. Its times are on the input's clock.
#[derive(Clone, Copy)]
pub struct Picture {
    pub times: Times,
    pub is_shown: bool,
    /// Whether it is to be decoded only at its PTS, as a stream without reordering allows.
    pub is_decoded_at_pts: bool,
}

pub struct Timetable {
    style: Style,
    /// Whether a picture waits for the next that is shown. If not, hidden ones stay where they are.
    waits: bool,
    /// The least duration of a sample that is written before the next is known.
    least_open_duration: Time,
    /// The pictures that have not been written, in decoding order.
    waiting: VecDeque<Picture>,
    written: u64,
    /// Whether each picture is shown, for all that a waiting or later one may precede.
    output_order: BTreeMap<Place, bool>,
    latest_shown: Option<Time>,
    /// The highest DTS so far.
    latest_dts: Time,
}

impl Timetable {
    pub fn new(style: Style, pace: Pace) -> Self {
        // Nobody can play an MP4 file before its end, and MPEG-TS has no durations.
        let is_file = matches!(pace, Pace::File) || style.has_edit_list();
        let has_open_samples =
            style.is_fragmented() && matches!(pace, Pace::Relay { thins: true, .. });
        Self {
            style,
            least_open_duration: if has_open_samples { OPEN_SAMPLE } else { Time::ZERO },
            waits: is_file && !style.format.is_transport(),
            waiting: VecDeque::new(),
            written: 0,
            output_order: BTreeMap::new(),
            latest_shown: None,
            latest_dts: EARLIEST,
        }
    }

    /// To be called in decoding order.
    pub fn push(&mut self, mut picture: Picture) {
        let times = &mut picture.times;
        if picture.is_decoded_at_pts {
            let time = if picture.is_shown { times.pts } else { times.dts.max(self.latest_dts) };
            *times = Times::at(time, times.duration);
        }
        self.latest_dts = self.latest_dts.max(times.dts);
        if picture.is_shown {
            self.latest_shown = self.latest_shown.max(Some(times.pts));
        }
        let number = self.written + self.waiting.len() as u64;
        self.output_order.insert(Place { pts: times.pts, number }, picture.is_shown);
        self.waiting.push_back(picture);
    }

    /// The pictures that follow `waiting[index]` in output order.
    fn later_than(&self, index: usize) -> impl Iterator<Item = (&Place, &bool)> {
        let number = self.written + index as u64 + 1;
        self.output_order.range(Place { pts: self.waiting[index].times.pts, number }..)
    }

    /// The PTS of the picture that is shown after `waiting[index]`, as far as is known.
    fn next_shown(&self, index: usize) -> Option<Time> {
        self.later_than(index).find(|&(_, &is_shown)| is_shown).map(|(place, _)| place.pts)
    }

    /// Whether no picture to come can change the times of the first waiting one.
    pub fn is_settled(&self, span: &Span) -> bool {
        if !self.waits {
            return true;
        }
        let Some(next) = self.waiting.get(1) else { return self.waiting.is_empty() };
        let decoded = self.latest_dts.max(span.progress);
        let has_place = |index: usize| {
            // This spares a search through each run of hidden pictures, while that still grows.
            self.latest_shown >= Some(self.waiting[index].times.pts)
                && self.next_shown(index).is_some_and(|pts| pts <= decoded)
        };
        // The DTS of a hidden picture may move too, and ends the sample before it.
        has_place(0) && (next.is_shown || !next.is_decoded_at_pts || has_place(1))
    }

    /// The time between the first two pictures that are shown, before any is written.
    pub fn first_interval(&self, span: &Span) -> Option<Time> {
        let mut shown = self.output_order.iter().filter(|&(_, &is_shown)| is_shown);
        let first = span.place(shown.next()?.0.pts);
        let second = span.place(shown.next()?.0.pts);
        (second > first).then(|| second - first)
    }

    /// Moves the pictures that only prepare the first one close to it, before any is written.
    pub fn close_up_preroll(&mut self, span: &Span) {
        // Behind an edit list no player waits for them, and the frame rate is to stay constant.
        let has_edit_list = self.style.has_edit_list();
        let is_inside = |picture: &Picture| {
            picture.times.dts >= span.zero() || (picture.is_shown && !has_edit_list)
        };
        let count = self.waiting.iter().position(is_inside).unwrap_or(self.waiting.len());
        let Some(next) = self.waiting.get(count).or(self.waiting.back()) else { return };
        let step = if has_edit_list { next.times.duration } else { PREROLL_STEP };
        let mut dts = next.times.dts.min(span.zero());
        for picture in self.waiting.range_mut(..count).rev() {
            dts = picture.times.dts.max(dts - step);
            picture.times.dts = dts;
        }
    }

    /// Where a hidden picture belongs in the output. It is to make the file no longer.
    fn hidden_pts(&self, index: usize, span: &Span, tick: Time) -> Time {
        let picture = self.waiting[index];
        let own = picture.times.pts;
        if !self.waits {
            return span.place(own.min(span.last_start()));
        }
        // Each gets a tick of its own, since players drop a picture that shares its time.
        let hidden_after = self.later_than(index).take_while(|&(_, &is_shown)| !is_shown).count();
        let steps = tick * (hidden_after as i64 + 1);
        match self.next_shown(index) {
            Some(next) => span.place(next) - steps,
            None if picture.is_decoded_at_pts => span.place(own),
            // Where the stream cannot hide a picture, the edit list still does.
            None if self.style.has_edit_list() && own >= span.end() => span.place(own),
            None => span.place(span.last_start()) + steps,
        }
    }

    /// The PTS and the DTS of `waiting[index]` in the output. `tick` is the step of the track's clock.
    fn placed(&self, index: usize, span: &Span, tick: Time) -> Times {
        let picture = self.waiting[index];
        let own = span.place_all(picture.times);
        if picture.is_shown {
            return own;
        }
        // In MPEG-TS a DTS that equals the PTS is left out. Among B frames, FFmpeg then guesses
        // another, and a seek to the start misses the keyframe.
        let earliest = if self.style.format.is_transport() { own.dts + tick } else { own.dts };
        let mut pts = self.hidden_pts(index, span, tick).max(earliest);
        if self.style.format == FileFormat::Matroska {
            pts = pts.max(Time::ZERO);
        }
        let dts = if picture.is_decoded_at_pts { pts } else { own.dts };
        Times { pts, dts, duration: tick }
    }

    /// The times in the output of all waiting pictures, as far as they are known.
    pub fn waiting_times(&self, span: &Span, tick: Time) -> impl Iterator<Item = Times> {
        (0..self.waiting.len()).map(move |index| self.times(index, span, tick))
    }

    fn times(&self, index: usize, span: &Span, tick: Time) -> Times {
        let mut times = self.placed(index, span, tick);
        let picture = self.waiting[index];
        let until_end = |pts: Time| span.place(span.end()) - pts;
        if self.style.format.is_mp4() {
            // A sample lasts from its DTS to the next. The last gets the time that is left over.
            times.duration = if index + 1 < self.waiting.len() {
                self.placed(index + 1, span, tick).dts - times.dts
            } else {
                let latest_shown = self.latest_shown.map_or(times.pts, |pts| span.place(pts));
                until_end(latest_shown.max(times.dts)).max(tick)
            };
            times.duration = times.duration.max(span.scale(self.least_open_duration));
        } else if picture.is_shown && self.latest_shown == Some(picture.times.pts) {
            times.duration = times.duration.max(until_end(times.pts));
        }
        times
    }

    /// Whether the first waiting picture is hidden, and serves only pictures that are shown earlier.
    pub fn is_trailing(&self) -> bool {
        let is_hidden = self.waiting.front().is_some_and(|picture| !picture.is_shown);
        self.waits && is_hidden && self.next_shown(0).is_none()
    }

    /// The times in the output of the first waiting picture, which is now written.
    pub fn pop(&mut self, span: &Span, tick: Time) -> Option<Times> {
        let dts = self.waiting.front()?.times.dts;
        let times = self.times(0, span, tick);
        self.waiting.pop_front();
        self.written += 1;
        while let Some(first) = self.output_order.first_entry()
            && first.key().pts < dts
            && first.key().number < self.written
        {
            first.remove();
        }
        Some(times)
    }
}

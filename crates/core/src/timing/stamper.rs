// SPDX-License-Identifier: MPL-2.0

//! Chooses the frame rate, and derives missing timestamps from it and from output order.

use super::clock::Clock;
use super::derived_dts::DerivedDts;
use super::order::{OutputOrder, reorder_depth};
use super::skips::SkipDetector;
use crate::h265::MAX_PICTURE_RATE;
use crate::picture::{AccessUnit, Rate};
use crate::time::{FrameRate, Time};

/// A picture whose turn in output order has come, which may be several pictures after it arrived.
#[derive(Debug, Clone, Copy)]
pub struct Placed {
    pub index: u64,
    /// Its PTS, if it came without one.
    pub derived_pts: Option<Time>,
}

/// Evenly spaced times, without the drift of adding up rounded durations.
#[derive(Clone, Copy)]
struct Ticker {
    /// The time of the picture at `position`.
    time: Time,
    position: u64,
    rate: FrameRate,
}

impl Ticker {
    fn at(&self, position: u64) -> Time {
        match position.checked_sub(self.position) {
            Some(ahead) => self.time + self.rate.time_of(ahead),
            None => self.time - self.rate.time_of(self.position - position),
        }
    }
}

/// What is kept of a picture until its turn in output order.
#[derive(Clone, Copy)]
struct Pending {
    index: u64,
    pts: Option<Time>,
    decoding: Ticker,
}

/// The state since the last break in the timestamps.
#[derive(Default)]
struct StampTimeline {
    /// Where input without timestamps starts.
    origin: Time,
    /// Counts in decoding order, from the last picture that had a timestamp.
    decoding: Option<Ticker>,
    /// Counts in output order, from the last picture that came with a PTS.
    showing: Option<Ticker>,
    /// The most pictures that any sequence has reordered.
    reorder_depth: u64,
    derived_dts: DerivedDts,
    last_dts: Option<Time>,
}

#[derive(Default)]
pub struct Stamper {
    /// The frame rate from the caps or the container.
    format_rate: Option<FrameRate>,
    /// The frame rate from the parameter sets of the last picture.
    stream_rate: Option<FrameRate>,
    fallback: Rate,
    skips: SkipDetector,
    clock: Clock,
    order: OutputOrder<Pending>,
    timeline: StampTimeline,
}

impl Stamper {
    pub fn new(fallback: FrameRate) -> Self {
        Self { fallback: Rate::Fallback(fallback), ..Self::default() }
    }

    pub fn set_format_rate(&mut self, rate: Option<FrameRate>) {
        self.format_rate = rate;
    }

    /// Starts a new timeline. Input without timestamps starts at `origin`.
    pub fn restart(&mut self, origin: Time) {
        self.order = OutputOrder::default();
        self.timeline = StampTimeline { origin, ..StampTimeline::default() };
        self.clock.restart();
    }

    /// For input that a decoder takes up afresh, so that a jump in it is no loss.
    pub fn restart_decoder(&mut self) {
        self.skips = SkipDetector::default();
    }

    pub fn set_direction(&mut self, runs_backwards: bool) {
        self.clock.set_direction(runs_backwards);
    }

    /// The first step for each access unit: all that goes by its timestamps as they arrived.
    pub fn inspect(&mut self, unit: &mut AccessUnit) {
        if let Some(picture) = &unit.picture {
            self.stream_rate = picture.parameter_sets.frame_rate;
        }
        let declared = self.format_rate.map(Rate::Format).or(self.stream_rate.map(Rate::Stream));
        unit.rate = declared.unwrap_or(self.fallback);
        unit.stamps.is_given = unit.stamps.pts.or(unit.stamps.dts).is_some();
        unit.follows_hidden_loss |= self.skips.time_outruns_poc(unit);
    }

    fn starts_gop_in_reverse(&self, unit: &AccessUnit) -> bool {
        unit.discont && self.clock.runs_backwards()
    }

    /// Whether the DTS of the next access unit is the first of a series that is derived from the
    /// PTS values. `expect_pts` should then come before `stamp`.
    pub fn starts_deriving_dts(&self, unit: &AccessUnit) -> bool {
        let (Some(pts), None, Some(_)) = (unit.stamps.pts, unit.stamps.dts, &unit.picture) else {
            return false;
        };
        DerivedDts::starts_anew(pts, self.timeline.last_dts) || self.starts_gop_in_reverse(unit)
    }

    /// `earliest` is the lowest PTS of the next access unit and all that follow.
    pub fn expect_pts(&mut self, earliest: Time) {
        self.timeline.derived_dts.expect_pts(earliest);
    }

    /// The second step: completes its timestamps, or marks it as waiting for its PTS. Adds to
    /// `placed` the pictures whose turn in output order comes with it.
    pub fn stamp(&mut self, unit: &mut AccessUnit, placed: &mut Vec<Placed>) {
        let has_time = unit.stamps.dts.or(unit.stamps.pts).is_some();
        if !unit.counts() {
            if !has_time {
                unit.stamps.dts = Some(self.timeline.last_dts.unwrap_or(self.timeline.origin));
                unit.stamps.pts = unit.stamps.dts;
            }
            return;
        }
        if self.starts_gop_in_reverse(unit) {
            self.timeline.derived_dts.clear();
            self.timeline.last_dts = None;
        }
        let position = self.order.decoded();
        let decoding = self.timeline.complete_dts(unit, position, has_time);

        // A higher rate is that of a clock, not of the pictures.
        let has_real_rate =
            unit.rate.declared().is_some_and(|rate| rate.per_second() <= MAX_PICTURE_RATE);
        let duration = unit.stamps.duration.filter(|&duration| duration > Time::ZERO);
        let frame = decoding.rate.time_of(1);
        unit.time =
            self.clock.advance(decoding.at(position), duration, frame, has_time || has_real_rate);

        let is_reordered = self.enter_order(unit, decoding, placed);
        unit.stamps.awaits_pts = is_reordered && unit.stamps.pts.is_none();
    }

    /// In place of both steps, for an access unit that another stamper has completed.
    pub fn follow(&mut self, unit: &AccessUnit, placed: &mut Vec<Placed>) {
        if unit.counts() {
            let decoding = Ticker { time: Time::ZERO, position: 0, rate: unit.rate.value() };
            self.enter_order(unit, decoding, placed);
        }
    }

    /// Returns false for a picture without any POC, which never comes to `placed`.
    fn enter_order(
        &mut self,
        unit: &AccessUnit,
        decoding: Ticker,
        placed: &mut Vec<Placed>,
    ) -> bool {
        let pending = Pending { index: unit.index, pts: unit.stamps.pts, decoding };
        let output = |next: Pending, place: u64| placed.push(self.timeline.place(next, place));
        self.order.push(unit, pending, output).is_none()
    }

    /// Gives every waiting picture its turn.
    pub fn flush(&mut self, placed: &mut Vec<Placed>) {
        self.order.flush(|next, place| placed.push(self.timeline.place(next, place)));
    }
}

impl StampTimeline {
    /// Fills in the DTS of the picture at `position` in decoding order, and the duration of one
    /// without a PTS. Returns the ticker of the decoding times.
    fn complete_dts(&mut self, unit: &mut AccessUnit, position: u64, has_time: bool) -> Ticker {
        let rate = unit.rate.value();
        let own_depth = reorder_depth(unit);
        self.reorder_depth = self.reorder_depth.max(own_depth.unwrap_or(0));

        let stamps = &mut unit.stamps;
        if let (Some(pts), None, Some(_)) = (stamps.pts, stamps.dts, own_depth) {
            stamps.dts = Some(self.derived_dts.next(pts, self.last_dts, self.reorder_depth, rate));
            stamps.is_dts_derived = true;
        }
        let decoding = self.decoding_ticker(stamps.dts.or(stamps.pts), position, rate);
        if stamps.pts.is_none() {
            let decoded_at = decoding.at(position);
            let mut dts = decoded_at;
            // A lone given timestamp may leave no time for reordering.
            if !has_time && let Some(showing) = self.showing {
                let latest = showing.at(position) - rate.time_of(self.reorder_depth);
                dts = dts.min(latest.max(self.last_dts.unwrap_or(latest)));
            }
            stamps.dts = Some(dts);
            stamps.duration.get_or_insert_with(|| decoding.at(position + 1) - decoded_at);
            stamps.derived_lag = Some(self.reorder_depth);
        }
        self.last_dts = stamps.dts;
        decoding
    }

    fn decoding_ticker(&mut self, given: Option<Time>, position: u64, rate: FrameRate) -> Ticker {
        let ticker = match (given, self.decoding) {
            (None, Some(ticker)) if ticker.rate == rate => ticker,
            (None, Some(ticker)) => Ticker { time: ticker.at(position), position, rate },
            (given, _) => Ticker { time: given.unwrap_or(self.origin), position, rate },
        };
        self.decoding = Some(ticker);
        ticker
    }

    /// Gives a picture its `place` in output order.
    fn place(&mut self, Pending { index, pts, decoding }: Pending, place: u64) -> Placed {
        let derived_pts = match (pts, self.showing) {
            (Some(time), _) => {
                self.showing = Some(Ticker { time, position: place, rate: decoding.rate });
                None
            }
            (None, Some(showing)) => Some(showing.at(place)),
            (None, None) => Some(decoding.at(place + self.reorder_depth)),
        };
        Placed { index, derived_pts }
    }
}

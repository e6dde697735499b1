// SPDX-License-Identifier: MPL-2.0

//! Derives missing timestamps from output order and the frame rate.

use super::AccessUnit;
use super::clock::{Clock, JUMP};
use super::levels::MAX_PICTURE_RATE;
use super::opening;
use crate::h265::MAX_DPB_SIZE;
use crate::options::FrameRate;
use crate::sorted::insert_falling;

/// A picture that is still not due after this many more is put out anyway.
const MAX_WAIT: u64 = 256;
/// The largest timestamp that GStreamer can hold.
const MAX_TIME: u64 = u64::MAX - 1;
/// Lets the clock see decoding times below zero.
const CLOCK_BIAS: u64 = 1 << 40;

#[derive(Debug, Clone, Copy, Default)]
pub struct Stamps {
    pub pts: Option<u64>,
    pub dts: Option<u64>,
    pub duration: Option<u64>,
    /// Whether `pts` waits for the pictures that may be shown before this one.
    pub awaits_pts: bool,
    /// The rate from which `pts` is derived, and the pictures by which it lags `dts` at the start.
    pub derived: Option<(FrameRate, u64)>,
    /// How far below zero a derived `dts` would be, if it could.
    pub dts_shortfall: u64,
}

impl Stamps {
    /// The time from decoding to display.
    pub fn output_delay(&self) -> Option<u64> {
        Some(self.pts?.saturating_add(self.dts_shortfall).saturating_sub(self.dts?))
    }
}

/// Evenly spaced times, without the drift of adding up rounded durations.
#[derive(Clone, Copy)]
struct Grid {
    time: u64,
    position: u64,
    rate: FrameRate,
}

impl Grid {
    #[inline]
    fn at(&self, position: u64) -> u64 {
        let time = match position.checked_sub(self.position) {
            Some(ahead) => self.time.saturating_add(self.rate.duration_of(ahead)),
            None => self.time.saturating_sub(self.rate.duration_of(self.position - position)),
        };
        time.min(MAX_TIME)
    }
}

/// A picture whose place in output order is not known yet.
#[derive(Clone, Copy)]
struct Waiting {
    index: u64,
    position: u64,
    poc: i64,
    pts: Option<u64>,
    decoding: Grid,
}

pub struct Stamper {
    fallback: FrameRate,
    pub caps_rate: Option<FrameRate>,
    stream_rate: Option<FrameRate>,
    clock: Clock,
    run: Run,
    /// Access unit indices with their derived PTS, for the caller to take.
    pub resolved: Vec<(u64, u64)>,
}

/// The state since the last break in the timestamps.
#[derive(Default)]
struct Run {
    origin: u64,
    decoded: u64,
    shown: u64,
    decoding: Option<Grid>,
    /// Through the last picture in output order that came with a PTS.
    showing: Option<Grid>,
    /// The most pictures that any sequence has reordered.
    delay: u64,
    /// Latest in output order first.
    waiting: Vec<Waiting>,
    /// Given PTS values that have not served as a DTS yet, latest first.
    unused_pts: Vec<u64>,
    last_dts: Option<u64>,
}

impl Stamper {
    pub fn new(fallback: FrameRate) -> Self {
        let (clock, run) = (Clock::default(), Run::default());
        Self { fallback, caps_rate: None, stream_rate: None, clock, run, resolved: Vec::new() }
    }

    /// Starts a new timeline. Input without timestamps starts at `origin`.
    pub fn restart(&mut self, origin: u64) {
        self.run = Run { origin, ..Run::default() };
        self.resolved.clear();
        self.clock.restart();
    }

    pub fn set_direction(&mut self, runs_backwards: bool) {
        self.clock.runs_backwards = runs_backwards;
    }

    /// See `opening::join_up`.
    pub fn join_up(&self, units: &mut [&mut AccessUnit], must_decide: bool) -> bool {
        opening::join_up(units, self.caps_rate, self.fallback, must_decide)
    }

    /// Completes the unit's timestamps, or marks it as waiting for its PTS.
    #[inline]
    pub fn stamp(&mut self, unit: &mut AccessUnit) {
        if !unit.counts() {
            if unit.stamps.pts.is_none() && unit.stamps.dts.is_none() {
                let time = self.run.last_dts.or(Some(self.run.origin));
                (unit.stamps.pts, unit.stamps.dts) = (time, time);
            }
            unit.time = Default::default();
            return;
        }
        let mut reorder = None;
        if let Some(picture) = &unit.picture {
            self.stream_rate = picture.sets.frame_rate;
            reorder = Some(picture.sps().max_num_reorder_pics().into());
        } else if unit.stamps.pts.is_none() && unit.poc().is_some() {
            reorder = Some(MAX_DPB_SIZE as u64 - 1);
        }
        let known_rate = self.caps_rate.or(self.stream_rate);
        let rate = known_rate.unwrap_or(self.fallback);
        let run = &mut self.run;
        run.delay = run.delay.max(reorder.unwrap_or(0));
        let position = run.decoded;
        run.decoded += 1;

        if unit.discont && self.clock.runs_backwards {
            (run.unused_pts, run.last_dts) = Default::default();
        }
        let stamps = &mut unit.stamps;
        let is_given = stamps.dts.or(stamps.pts).is_some();
        if let Some(pts) = stamps.pts.filter(|_| stamps.dts.is_none() && reorder.is_some()) {
            let (earliest, lead) = run.dts_from_sorted(pts, rate);
            stamps.dts = Some(earliest.saturating_sub(lead));
            stamps.dts_shortfall = lead.saturating_sub(earliest);
        }
        let decoding = run.decoding_grid(stamps.dts.or(stamps.pts), position, rate);
        let decoded_at = decoding.at(position);
        if stamps.pts.is_none() {
            // A lone given timestamp may leave no time for reordering.
            let due = run.showing.filter(|_| !is_given).map(|showing| showing.at(position));
            let latest =
                due.map_or(MAX_TIME, |due| due.saturating_sub(rate.duration_of(run.delay)));
            stamps.dts = Some(decoded_at.min(latest.max(run.last_dts.unwrap_or(0))));
            stamps.duration =
                stamps.duration.or_else(|| Some(decoding.at(position + 1) - decoded_at));
            stamps.derived = Some((rate, run.delay));
        }
        run.last_dts = stamps.dts;
        // A higher rate is that of a clock, not of the pictures.
        let trusted =
            is_given || known_rate.is_some_and(|rate| rate.per_second() <= MAX_PICTURE_RATE);
        let nominal =
            stamps.duration.filter(|&duration| duration > 0).unwrap_or_else(|| rate.duration_of(1));
        let timestamp = decoded_at.saturating_add(CLOCK_BIAS).saturating_sub(stamps.dts_shortfall);
        unit.time = self.clock.advance(timestamp, nominal, trusted);
        self.order(unit, position, decoding, reorder);
    }

    /// The bumping process (C.5.2), by the number of reordered pictures alone.
    #[inline]
    fn order(
        &mut self,
        unit: &mut AccessUnit,
        position: u64,
        decoding: Grid,
        reorder: Option<u64>,
    ) {
        let starts_sequence = match (&unit.picture, unit.header) {
            (Some(picture), _) => picture.starts_sequence,
            (None, header) => {
                unit.follows_end_of_sequence
                    || header.is_some_and(|h| h.nal_type.is_idr() || h.nal_type.is_bla())
            }
        };
        if starts_sequence {
            self.flush();
        }
        // An unreadable picture takes the next place, so that muxers get a PTS for it.
        let Some(poc) = unit.poc().or(unit.damaged.then_some(i64::MIN)) else {
            return self.run.shown += 1;
        };
        unit.stamps.awaits_pts = unit.stamps.pts.is_none();
        let new = Waiting { index: unit.index, position, poc, pts: unit.stamps.pts, decoding };
        insert_falling(&mut self.run.waiting, new, |waiting| waiting.poc);

        let room = reorder.unwrap_or(self.run.waiting.len() as u64 - 1);
        let is_overdue = |waiting: &Waiting| position - waiting.position > MAX_WAIT;
        while self.run.waiting.len() as u64 > room || self.run.waiting.iter().any(is_overdue) {
            self.show_next();
        }
    }

    /// Gives every waiting picture its PTS.
    pub fn flush(&mut self) {
        while !self.run.waiting.is_empty() {
            self.show_next();
        }
    }

    #[inline]
    fn show_next(&mut self) {
        let run = &mut self.run;
        let Some(next) = run.waiting.pop() else { return };
        match (next.pts, run.showing) {
            (Some(time), _) => {
                run.showing = Some(Grid { time, position: run.shown, rate: next.decoding.rate })
            }
            (None, Some(showing)) => self.resolved.push((next.index, showing.at(run.shown))),
            (None, None) => {
                self.resolved.push((next.index, next.decoding.at(run.shown + run.delay)))
            }
        }
        run.shown += 1;
    }
}

impl Run {
    #[inline]
    fn decoding_grid(&mut self, given: Option<u64>, position: u64, rate: FrameRate) -> Grid {
        let grid = match (given, self.decoding) {
            (None, Some(grid)) if grid.rate == rate => grid,
            (None, Some(grid)) => Grid { time: grid.at(position), position, rate },
            (given, _) => Grid { time: given.unwrap_or(self.origin), position, rate },
        };
        *self.decoding.insert(grid)
    }

    /// The PTS values in rising order, late by the reordering, are decoding times.
    ///
    /// Returns one of them, and how much earlier the picture is decoded while too few have come.
    #[inline(never)]
    fn dts_from_sorted(&mut self, pts: u64, rate: FrameRate) -> (u64, u64) {
        // After a jump back, the values of the old timeline would never be the smallest.
        if self.last_dts.is_some_and(|last| pts.saturating_add(JUMP) < last) {
            self.unused_pts.clear();
        }
        insert_falling(&mut self.unused_pts, pts, |&pts| pts);
        let earliest = self.unused_pts[self.unused_pts.len() - 1];
        let lacking = (self.delay + 1).saturating_sub(self.unused_pts.len() as u64);
        if lacking == 0 {
            self.unused_pts.pop();
            return (earliest, 0);
        }
        let since_last =
            self.last_dts.filter(|&last| last > 0).and_then(|last| earliest.checked_sub(last));
        (earliest, rate.duration_of(lacking).min(since_last.unwrap_or(u64::MAX)))
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Lays the grid of `output-framerate` over the pictures since the last break in the timestamps.
//!
//! Each picture owns a cell of time around its own, and is shown if a point of the grid lies in
//! that cell. A cell ends where the cells of the known neighbours begin, so each point is used
//! once.
//!
//! Times are in seconds from the stretch's first picture, and `period` is the time between two
//! points. A picture's place is its POC, counted on through all sequences of the stretch.

use crate::h265::{MAX_DPB_SIZE, NalType};
use crate::picture::{AccessUnit, Field, Picture};
use crate::select::candidate::Bid;
use crate::time::Time;
use crate::timing::Pace;
use std::collections::VecDeque;

/// Enough to hold both neighbours of any picture that can still come.
const MAX_CELLS: usize = 2 * MAX_DPB_SIZE + 2;
/// In seconds. Timestamps that contradict the order of the pictures by more have started over.
const CONTRADICTION: f64 = 0.5;
/// In seconds. This bias settles a point on the border of two cells, whatever the rounding.
const BORDER_BIAS: f64 = 1e-6;

#[derive(Clone, Copy)]
pub struct Cell {
    place: i64,
    /// The picture's time without jitter.
    time: f64,
    start: f64,
    end: f64,
    /// Whether a point of the grid falls to the picture.
    is_shown: bool,
}

/// The times that say where the first point of a stretch lies.
#[derive(Clone, Copy, Default)]
pub struct StretchStart {
    /// The start of the segment. Decoders show nothing before it.
    pub segment: Option<Time>,
    /// The start of a cut. The first picture from there on is a point, though others come before
    /// it.
    pub cut: Option<Time>,
}

impl StretchStart {
    /// The seconds from a picture with `pts` to the first point. Pictures are `spacing` apart,
    /// which is 0 if that is not known. The small fractions of a picture allow for rounded
    /// timestamps.
    fn first_point(self, pts: Time, spacing: f64) -> f64 {
        let skipped = self.segment.map_or(0.0, |start| start.since(pts).seconds());
        if spacing > 0.0
            && let Some(cut) = self.cut
        {
            let lead = pts.since(cut).seconds();
            -(lead / spacing + 0.02).floor() * spacing
        } else if spacing > 0.0 {
            // After a seek, the first point is the picture that is up when the segment starts.
            (skipped / spacing + 0.1).floor() * spacing
        } else {
            skipped
        }
    }
}

#[derive(Clone)]
pub struct Stretch {
    first_pts: Time,
    /// The time of one point of the grid.
    origin: f64,
    /// No picture is shown up to this time.
    not_before: f64,
    pace: Pace,
    /// In output order.
    cells: VecDeque<Cell>,
    /// The `Picture::sequence` of the last picture.
    sequence: u64,
    /// The place that POC 0 of that sequence has.
    place_of_poc_0: i64,
    /// The least distance between two places so far.
    least_stride: Option<i64>,
    /// The time of a picture that had a point but could not be shown. The next that can takes it.
    owed: Option<f64>,
    last_was_keyframe: bool,
}

/// A pair of fields has the place of the field that is shown first. This is how many places later
/// `picture` is.
fn field_lag(picture: &Picture) -> i64 {
    if picture.field == Some(Field::Opens { is_shown_first: false }) { 1 } else { 0 }
}

impl Stretch {
    /// Begins a stretch with this picture, which still has to be entered.
    pub fn new(unit: &AccessUnit, picture: &Picture, pts: Time, start: StretchStart) -> Self {
        let declared_spacing = match unit.frame_rate() {
            Some(rate) => Some(rate.per_second().recip()),
            None => unit.stamps.duration.map(Time::seconds),
        };
        let spacing = declared_spacing.unwrap_or(0.0);
        let lag = field_lag(picture);
        let time = -spacing * lag as f64;
        let first_point = start.first_point(pts, spacing);
        Self {
            first_pts: pts,
            origin: time + first_point,
            not_before: if first_point > 0.0 { first_point - spacing / 2.0 } else { f64::MIN },
            pace: Pace::new(0, time, declared_spacing),
            cells: VecDeque::new(),
            sequence: picture.sequence,
            place_of_poc_0: lag - picture.poc,
            least_stride: None,
            owed: None,
            last_was_keyframe: false,
        }
    }

    /// For a new rate, whose grid runs from the last picture that is shown.
    pub fn move_origin_to_last_shown(&mut self) {
        let last_shown = self.cells.iter().rfind(|cell| cell.is_shown);
        if let Some(cell) = last_shown.or(self.cells.back()) {
            self.origin = cell.time;
        }
    }

    /// What the picture of `cell` offers for its nearest point.
    pub fn bid(&self, cell: Cell, cost: u32, period: f64) -> Option<Bid> {
        let may_bid = cell.time > self.not_before || cell.is_shown;
        if !may_bid {
            return None;
        }
        let periods = ((cell.time - self.origin - BORDER_BIAS) / period).round();
        let point = self.origin + periods * period;
        Some(Bid {
            point: self.first_pts.nanos().div_euclid(1000) + (point * 1e6).round() as i64,
            offset: Time::from_nanos(((cell.time - point) * 1e9) as i64),
            cost,
            is_nearest: cell.is_shown,
        })
    }

    /// Gives the picture its cell. `None` if it does not fit in with the pictures before it, which
    /// ends the stretch.
    pub fn enter(
        &mut self,
        unit: &AccessUnit,
        picture: &Picture,
        pts: Time,
        can_be_shown: bool,
        period: f64,
        is_among_repeats: bool,
    ) -> Option<Cell> {
        let max_reorder = usize::from(picture.sps().max_num_reorder_pics());
        let stride = self.stride(picture, max_reorder);
        let lag = field_lag(picture) as f64;
        let stamped_time = (pts - self.first_pts).seconds() - self.pace.per_place() * lag;
        // Input that skips from keyframe to keyframe has no pictures in between to wait for.
        let skips = self.last_was_keyframe && unit.role.irap;
        self.last_was_keyframe = unit.role.irap;

        let place = self.place_of(unit, picture, stamped_time, stride)?;
        let index = self.cells.iter().rposition(|cell| cell.place < place).map_or(0, |at| at + 1);
        let before = index.checked_sub(1).map(|at| self.cells[at]);
        let after = self.cells.get(index).copied();
        let is_too_early = before.is_some_and(|cell| stamped_time < cell.time - CONTRADICTION);
        let is_too_late = after.is_some_and(|cell| stamped_time > cell.time + CONTRADICTION);
        let is_taken = after.is_some_and(|cell| cell.place == place);
        if is_too_early || is_too_late || is_taken {
            return None;
        }
        let distances = before.iter().chain(&after).map(|cell| (cell.place - place).abs());
        self.least_stride = distances.chain(self.least_stride).min();

        // The cell reaches up to a direct neighbour, and otherwise half way to the next picture.
        let time = self.pace.smooth(place, stamped_time, stride, period);
        let spacing = self.pace.per_place() * stride as f64;
        let reach = spacing.min(period).max(4.0 * BORDER_BIAS) / 2.0;
        // With this many pictures waiting, no more can be shown before this one.
        let reordering_is_spent = self.cells.len() - index >= max_reorder;
        // Among repeats, the B frames in front of this picture could not be shown, so it takes their
        // point.
        let stands_for = |cell: Cell| {
            is_among_repeats && after.is_none() && time - cell.time <= period + BORDER_BIAS
        };
        let start = match before {
            Some(cell) if stands_for(cell) => cell.end,
            Some(cell) if skips || place - cell.place <= stride || reordering_is_spent => cell.end,
            _ => before.map_or(f64::MIN, |cell| cell.end).max(time - reach),
        };
        let end = match after {
            Some(cell) if cell.place - place <= stride => cell.start,
            _ => after.map_or(f64::MAX, |cell| cell.start).min(time + reach).max(start),
        };

        // No picture that is decoded later is shown before this one is decoded. So the points of a
        // hole up to there fall to this one.
        let decoded = time - unit.stamps.output_delay().unwrap_or(Time::MAX).seconds() - reach;
        let fills_hole = self.close_hole(index, decoded.min(start), period);
        let source_is_slower = spacing > period + BORDER_BIAS;
        let has_point =
            fills_hole || self.has_point_between(start, end, period) || source_is_slower;
        let is_due = has_point && time > self.not_before;
        let is_shown = self.settle(index, time, is_due, can_be_shown);

        let cell = Cell { place, time, start, end, is_shown };
        self.cells.insert(index, cell);
        if self.cells.len() > MAX_CELLS {
            self.cells.pop_front();
        }
        Some(cell)
    }

    /// The distance in places from one frame to the next.
    fn stride(&self, picture: &Picture, max_reorder: usize) -> i64 {
        // The nearest neighbours come last in a pyramid, so the first distances say nothing.
        if self.cells.len() > max_reorder + 1
            && let Some(stride) = self.least_stride
        {
            return stride;
        }
        if picture.field.is_some() { 2 } else { 1 }
    }

    /// The picture's place. The first picture of a sequence sets the places of that sequence.
    fn place_of(
        &mut self,
        unit: &AccessUnit,
        picture: &Picture,
        time: f64,
        stride: i64,
    ) -> Option<i64> {
        let frame_poc = picture.poc - field_lag(picture);
        if picture.sequence != self.sequence {
            let reorders = picture.sps().max_num_reorder_pics() > 0;
            let has_leading = reorders && unit.header?.nal_type != NalType::IDR_N_LP;
            self.place_of_poc_0 = self.next_place(time, stride, has_leading)? - frame_poc;
            self.sequence = picture.sequence;
        }
        Some(self.place_of_poc_0 + frame_poc)
    }

    /// For the first picture of a sequence. Only its time tells how many leading pictures it has.
    fn next_place(&self, time: f64, stride: i64, has_leading: bool) -> Option<i64> {
        let last = self.cells.back()?;
        let steps = ((time - last.time) / (self.pace.per_place() * stride as f64)).round();
        let steps = if has_leading && steps.is_finite() { steps.clamp(1.0, 1e6) as i64 } else { 1 };
        Some(last.place + steps * stride)
    }

    fn has_point_between(&self, start: f64, end: f64, period: f64) -> bool {
        let points_until = |time: f64| ((time - self.origin + BORDER_BIAS) / period).floor();
        points_until(end) > points_until(start)
    }

    /// Returns whether a point lies between the cell before `index` and `hole_end`. If so, that
    /// cell grows over the hole, so that no later picture takes the point again.
    fn close_hole(&mut self, index: usize, hole_end: f64, period: f64) -> bool {
        let Some(before) = index.checked_sub(1) else { return false };
        let has_point = self.has_point_between(self.cells[before].end, hole_end, period);
        if has_point {
            self.cells[before].end = hole_end;
        }
        has_point
    }

    /// Returns whether the picture is shown. One that `is_due` and cannot be shown leaves its point
    /// to a later picture.
    fn settle(&mut self, index: usize, time: f64, is_due: bool, can_be_shown: bool) -> bool {
        if !can_be_shown {
            let later_is_shown = self.cells.range(index..).any(|later| later.is_shown);
            if is_due && !later_is_shown && self.owed.is_none() {
                self.owed = Some(time);
            }
            return false;
        }
        if self.owed.is_some_and(|owed| owed < time) {
            self.owed = None;
            return true;
        }
        is_due
    }
}

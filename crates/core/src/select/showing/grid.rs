// SPDX-License-Identifier: MPL-2.0

//! Picks the pictures for `output-framerate`, in decoding order and without waiting.
//!
//! The grid is a row of evenly spaced points in time. It is laid anew over each `stretch` of
//! pictures between two breaks in the timestamps.

use super::stretch::{Stretch, StretchStart};
use crate::decoder::Position;
use crate::picture::references::{SLOT_COUNT, Slots, each_slot};
use crate::picture::{AccessUnit, Field, OpenPairs, Picture};
use crate::select::candidate::Bid;
use crate::time::{FrameRate, Time};

#[derive(Clone, Default)]
pub struct Grid {
    /// The rate under which the last picture has made its bid.
    rate: Option<FrameRate>,
    stretch: Option<Stretch>,
    /// The bids of the first fields whose second field has not come.
    first_fields: OpenPairs<Option<Bid>>,
    /// By slot: the longest chain of references from a keyframe to that picture.
    costs: [u32; SLOT_COUNT],
    start: StretchStart,
    /// `None` unless repeats take the places of the pictures that are not picked.
    among_repeats: Option<AmongRepeats>,
}

/// A repeat is output in its own turn, and a picture that is shown before it must not be newer than
/// the picture that it copies. So a B picture can be picked only if those around it were.
#[derive(Clone, Default)]
struct AmongRepeats {
    latest: Option<Position>,
    /// The slots of the references that were picked.
    picked: Slots,
}

impl AmongRepeats {
    fn allows(&self, picture: &Picture) -> bool {
        Some(Position::of(picture)) > self.latest || picture.references.used & !self.picked == 0
    }

    fn enter(&mut self, picture: &Picture, is_picked: bool) {
        self.latest = self.latest.max(Some(Position::of(picture)));
        self.picked &= picture.references.surviving;
        if is_picked {
            self.picked |= picture.references.own;
        }
    }
}

impl Grid {
    pub fn new(cut_start: Option<Time>, has_repeats: bool) -> Self {
        Self {
            start: StretchStart { segment: None, cut: cut_start },
            among_repeats: has_repeats.then(AmongRepeats::default),
            ..Self::default()
        }
    }

    pub fn start_segment(&mut self, start: Option<Time>) {
        self.stretch = None;
        self.start.segment = start;
    }

    fn follow_rate(&mut self, rate: FrameRate) {
        if self.rate != Some(rate)
            && let Some(stretch) = &mut self.stretch
        {
            stretch.move_origin_to_last_shown();
        }
        self.rate = Some(rate);
    }

    /// Enters and returns the length of the picture's longest chain of references.
    fn note_cost(&mut self, picture: &Picture) -> u32 {
        let references = &picture.references;
        let cost = each_slot(references.used)
            .map(|slot| self.costs[slot].saturating_add(1))
            .max()
            .unwrap_or(0);
        self.costs[references.own_slot()] = cost;
        cost
    }

    /// What the picture offers, which is nothing unless it `can_be_shown`.
    pub fn bid(
        &mut self,
        unit: &AccessUnit,
        picture: &Picture,
        rate: FrameRate,
        can_be_shown: bool,
    ) -> Option<Bid> {
        let is_allowed = self.among_repeats.as_ref().is_none_or(|among| among.allows(picture));
        let bid = self.bid_by_time(unit, picture, rate, can_be_shown && is_allowed);
        if let Some(among_repeats) = &mut self.among_repeats {
            among_repeats.enter(picture, bid.is_some_and(|bid| bid.is_nearest));
        }
        bid
    }

    fn bid_by_time(
        &mut self,
        unit: &AccessUnit,
        picture: &Picture,
        rate: FrameRate,
        can_be_shown: bool,
    ) -> Option<Bid> {
        self.follow_rate(rate);
        let cost = self.note_cost(picture);
        if unit.discont {
            self.stretch = None;
        }
        let partner_bid = self.first_fields.close(unit.index, picture.field).flatten();
        // A field whose partner is outside the cut, or came before a join, is no picture by itself.
        if matches!(picture.field, Some(Field::Closes(_))) {
            return if can_be_shown { partner_bid } else { None };
        }
        let pts = unit.stamps.pts?;
        let period = rate.per_second().recip();
        let is_among_repeats = self.among_repeats.is_some();
        let enter = |stretch: &mut Stretch| {
            stretch.enter(unit, picture, pts, can_be_shown, period, is_among_repeats)
        };
        let mut cell = self.stretch.as_mut().and_then(enter);
        if cell.is_none() {
            // The next stretch begins with the first picture that can be shown.
            self.stretch = None;
            if can_be_shown {
                cell = enter(self.stretch.insert(Stretch::new(unit, picture, pts, self.start)));
            }
        }
        let bid = match (&self.stretch, cell) {
            (Some(stretch), Some(cell)) if can_be_shown => stretch.bid(cell, cost, period),
            _ => None,
        };
        self.first_fields.open(unit.index, picture.field, bid);
        bid
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parser::parse_bundled;

    /// The first POCs that a grid of `rate` picks from 30 fps, where `barred` cannot be shown.
    fn picked(stream: &str, rate: u32, barred: i64) -> Vec<i64> {
        let mut grid = Grid::new(None, false);
        let rate = FrameRate::new(rate, 1).unwrap();
        let units = parse_bundled(stream).into_iter().take(25);
        let pick = |unit: AccessUnit| {
            let picture = unit.picture.as_ref()?;
            grid.bid(&unit, picture, rate, picture.poc != barred)?.is_nearest.then_some(picture.poc)
        };
        std::collections::BTreeSet::from_iter(units.filter_map(pick)).into_iter().collect()
    }

    #[test]
    fn each_point_takes_the_nearest_picture_whatever_the_decoding_order() {
        for stream in ["x265-camera-p-only", "hm-4-layers-open-gop"] {
            assert_eq!(picked(stream, 7, -1), [0, 4, 9, 13, 17, 21], "{stream}");
        }
    }

    #[test]
    fn a_point_whose_picture_cannot_be_shown_takes_the_next() {
        assert_eq!(picked("x265-camera-p-only", 5, 12), [0, 6, 13, 18, 24]);
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Which pictures are to be shown, under `output-framerate` and `output-pictures`.
//!
//! Each picture gets its answer soon after it arrives, so that the lookahead can tell which of the
//! others are needed. Those stay, hidden, and the rest are removed.

mod grid;
mod list;
mod tolerance;

use super::{Bid, Candidate, Wanted};
use crate::options::{Config, Controls, Keep};
use crate::picture::AccessUnit;
use grid::Grid;
use list::List;
pub use tolerance::Winners;

/// In nanoseconds: by how much rounding may put a picture past the tolerance.
const ROUNDING: u64 = 1000;

fn bid(grid: &mut Grid, unit: &AccessUnit, controls: &Controls) -> Option<Bid> {
    let picture = unit.picture.as_ref().filter(|_| !unit.is_preroll)?;
    controls.output_framerate.into_iter().for_each(|rate| grid.set_rate(rate));
    let is_removed_anyway = unit.role.temporal_id > controls.max_temporal_id
        || controls.keep == Keep::Keyframes && !unit.role.irap && picture.field.is_none()
        || controls.drop_undecodable && picture.precedes_first_keyframe;
    grid.bid(unit, picture, picture.is_output() && !is_removed_anyway)
}

pub struct Chooser {
    grid: Option<Grid>,
    /// With `lookahead`, the same as it stood at the oldest picture that is not decided.
    settled: Option<Grid>,
    list: Option<List>,
}

impl Chooser {
    /// `None` if every picture is to be shown.
    pub fn new(config: &Config) -> Option<Self> {
        let list =
            (!config.output_pictures.is_empty()).then(|| List::new(config.output_pictures.clone()));
        config.chooses().then(|| Self {
            grid: config.output_framerate.map(Grid::new),
            settled: config.output_framerate.filter(|_| config.lookahead > 0).map(Grid::new),
            list,
        })
    }

    /// For a seek.
    pub fn restart(&mut self) {
        self.list.iter_mut().for_each(List::restart);
    }

    pub fn set_trick_play(&mut self, runs_backwards: bool, skips_pictures: bool) {
        if let Some(list) = &mut self.list {
            (list.runs_backwards, list.skips_pictures) = (runs_backwards, skips_pictures);
        }
    }

    pub fn start_segment(&mut self, start: u64) {
        for grid in self.grid.iter_mut().chain(&mut self.settled) {
            grid.restart();
            grid.segment_start = start;
        }
    }

    /// What a picture waits for when it arrives.
    pub fn enter(&self, unit: &AccessUnit) -> Wanted {
        let has_place = self.list.is_some() && unit.picture.is_some() && unit.is_output();
        if has_place { Wanted::AwaitsPlace } else { Wanted::AwaitsTime }
    }

    /// To be called in output order, for those that wait for their place in it.
    pub fn place(&mut self, unit: &AccessUnit) -> Wanted {
        if self.list.as_mut().is_some_and(|list| list.picks(unit)) {
            Wanted::Listed
        } else {
            Wanted::AwaitsTime
        }
    }

    /// To be called in decoding order, until it gives `None` for one that has to wait.
    pub fn choose(
        &mut self,
        candidate: Candidate,
        controls: &Controls,
        tolerance: u64,
    ) -> Option<Wanted> {
        let Candidate { unit, wanted, .. } = candidate;
        if wanted == Wanted::AwaitsPlace
            || self.grid.is_some() && unit.picture.is_some() && unit.stamps.awaits_pts
        {
            return None;
        }
        let bid = self.grid.as_mut().and_then(|grid| bid(grid, unit, controls));
        Some(match (wanted, bid) {
            (Wanted::Listed, _) => Wanted::Listed,
            // What cannot be read cannot be hidden either.
            _ if unit.picture.is_none() => Wanted::Yes,
            (_, Some(bid))
                if tolerance > 0
                    && (bid.is_nearest || bid.offset.unsigned_abs() <= tolerance + ROUNDING) =>
            {
                Wanted::Contends(bid)
            }
            (_, Some(bid)) if bid.is_nearest => Wanted::Yes,
            _ => Wanted::No,
        })
    }

    /// To be called as each access unit is decided.
    pub fn settle(&mut self, unit: &AccessUnit, controls: &Controls) {
        self.settled.iter_mut().for_each(|grid| _ = bid(grid, unit, controls));
    }

    /// Goes back to the oldest picture that is not decided, to choose anew. Returns whether it can.
    pub fn rewind(&mut self) -> bool {
        self.settled.as_ref().map(|settled| self.grid = Some(settled.clone())).is_some()
    }

    /// Once nothing more is to be shown: the index of the first access unit that is not needed.
    pub fn end(&self) -> Option<u64> {
        self.list.as_ref().filter(|_| self.grid.is_none())?.end()
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Which pictures are to be shown, under `output-framerate` and `output-pictures`.
//!
//! Each picture gets its answer soon after it arrives, so that the lookahead can tell which of the
//! others are needed. Those stay, hidden, and the rest are removed.

mod grid;
mod list;

use super::{Candidate, Wanted};
use crate::options::{Config, Controls, Keep, Treatment};
use crate::picture::AccessUnit;
use grid::Grid;
use list::List;

pub struct Chooser {
    grid: Option<Grid>,
    list: Option<List>,
}

impl Chooser {
    /// `None` if every picture is to be shown.
    pub fn new(config: &Config) -> Option<Self> {
        let list =
            (!config.output_pictures.is_empty()).then(|| List::new(config.output_pictures.clone()));
        (config.treatment() == Treatment::Hide)
            .then(|| Self { grid: config.output_framerate.map(Grid::new), list })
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
        if let Some(grid) = &mut self.grid {
            grid.restart();
            grid.segment_start = start;
        }
    }

    /// What a picture waits for when it arrives.
    pub fn enter(&self, unit: &AccessUnit) -> Wanted {
        let has_place = self.list.is_some() && unit.picture.as_ref().is_some_and(|p| p.is_output());
        if has_place { Wanted::AwaitsPlace } else { Wanted::AwaitsTime { is_listed: false } }
    }

    /// To be called in output order, for those that wait for their place in it.
    pub fn place(&mut self, unit: &AccessUnit) -> Wanted {
        Wanted::AwaitsTime { is_listed: self.list.as_mut().is_some_and(|list| list.picks(unit)) }
    }

    /// To be called in decoding order, until it gives `None` for one that has to wait.
    pub fn choose(&mut self, candidate: Candidate, controls: &Controls) -> Option<Wanted> {
        let unit = candidate.unit;
        let Wanted::AwaitsTime { is_listed } = candidate.wanted else { return None };
        // What cannot be read cannot be hidden either.
        let Some(picture) = &unit.picture else { return Some(Wanted::Yes) };
        let Some(grid) = &mut self.grid else {
            return Some(if is_listed { Wanted::Yes } else { Wanted::No });
        };
        if unit.stamps.awaits_pts {
            return None;
        }
        controls.output_framerate.into_iter().for_each(|rate| grid.set_rate(rate));
        let is_removed_anyway = unit.role.temporal_id > controls.max_temporal_id
            || controls.keep == Keep::Keyframes && !unit.role.irap && picture.field.is_none()
            || controls.drop_undecodable && picture.precedes_first_keyframe;
        let is_picked = grid.picks(unit, picture, picture.is_output() && !is_removed_anyway);
        Some(if is_listed || is_picked { Wanted::Yes } else { Wanted::No })
    }

    /// Once nothing more is to be shown: the index of the first access unit that is not needed.
    pub fn end(&self) -> Option<u64> {
        self.list.as_ref().filter(|_| self.grid.is_none())?.end()
    }
}

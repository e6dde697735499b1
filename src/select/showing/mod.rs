// SPDX-License-Identifier: MPL-2.0

//! Which pictures are to be shown, under `output-framerate` and `output-pictures`.
//!
//! Each picture gets its answer soon after it arrives, so that the lookahead can tell which of the
//! others are needed. Those stay, hidden, and the rest are removed.

mod grid;
mod list;
mod pace;

use super::Candidate;
use crate::options::{Config, Controls, FrameRate, Keep};
use grid::Grid;
use list::List;

/// Whether a picture is to be shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Wish {
    #[default]
    Shown,
    Unshown,
    /// It waits for its place in output order.
    Unplaced,
    /// It waits for its time, or for a picture before it.
    Untimed {
        is_listed: bool,
    },
}

impl Wish {
    pub fn is_known(self) -> bool {
        matches!(self, Self::Shown | Self::Unshown)
    }
}

pub struct Chooser {
    grid: Option<Grid>,
    list: Option<List>,
    pub caps_rate: Option<FrameRate>,
}

impl Chooser {
    /// `None` if every picture is to be shown.
    pub fn new(config: &Config) -> Option<Self> {
        let list =
            (!config.output_pictures.is_empty()).then(|| List::new(config.output_pictures.clone()));
        config.hides().then(|| Self {
            grid: config.output_framerate.map(Grid::new),
            list,
            caps_rate: None,
        })
    }

    /// For a seek.
    pub fn restart(&mut self) {
        self.list.iter_mut().for_each(List::restart);
    }

    pub fn start_segment(&mut self, start: u64) {
        if let Some(grid) = &mut self.grid {
            grid.restart();
            grid.segment_start = start;
        }
    }

    /// To be called as each access unit arrives.
    pub fn enter(&mut self, candidate: &Candidate) -> Wish {
        let unit = &candidate.unit;
        let has_place = (self.list.as_mut().zip(unit.picture.as_ref()))
            .is_some_and(|(list, picture)| list.enter(unit, picture, self.caps_rate));
        if has_place { Wish::Unplaced } else { Wish::Untimed { is_listed: false } }
    }

    /// The access units that have got their place since, each with whether it is listed.
    pub fn placed(&mut self) -> impl Iterator<Item = (u64, bool)> {
        self.list.iter_mut().flat_map(|list| list.resolved.drain(..))
    }

    /// Gives every picture its place.
    pub fn flush(&mut self) {
        self.list.iter_mut().for_each(List::flush);
    }

    /// To be called in decoding order, until it gives `None` for one that has to wait.
    pub fn choose(&mut self, candidate: &Candidate, controls: &Controls) -> Option<Wish> {
        let unit = &candidate.unit;
        let Wish::Untimed { is_listed } = candidate.wish else { return None };
        // What cannot be read cannot be hidden either.
        let Some(picture) = &unit.picture else { return Some(Wish::Shown) };
        let Some(grid) = &mut self.grid else {
            return Some(if is_listed { Wish::Shown } else { Wish::Unshown });
        };
        if unit.stamps.awaits_pts {
            return None;
        }
        controls.output_framerate.into_iter().for_each(|rate| grid.set_rate(rate));
        let is_removed_anyway = unit.role.temporal_id > controls.max_temporal_id
            || controls.keep == Keep::Keyframes && !unit.role.irap && picture.field.is_none()
            || controls.drop_undecodable && picture.precedes_first_keyframe;
        let is_picked =
            grid.picks(unit, picture, picture.is_output() && !is_removed_anyway, self.caps_rate);
        Some(if is_listed || is_picked { Wish::Shown } else { Wish::Unshown })
    }

    /// Once nothing more is to be shown: the index of the first access unit that is not needed.
    pub fn end(&self) -> Option<u64> {
        self.list.as_ref().filter(|_| self.grid.is_none())?.end()
    }
}

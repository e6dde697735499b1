// SPDX-License-Identifier: MPL-2.0

//! Which pictures are to be shown, under `output-framerate`, `output-pictures` and a trim.
//!
//! Each picture gets its answer soon after it arrives, so that the lookahead can tell which of the
//! others are needed. The needed ones stay, hidden, and the rest are removed.

mod cut;
mod foresight;
mod grid;
mod list;
mod stretch;
mod tolerance;

use super::candidate::{Bid, Candidate, Wanted};
use crate::options::{Consumers, Keep, Plan};
use crate::parser::Playback;
use crate::picture::AccessUnit;
use crate::report::Reason;
use crate::time::Time;
use cut::Cut;
use grid::Grid;
pub use list::Listing;
use list::PictureList;
pub use tolerance::Winners;

/// Enters the picture in the grid, and returns what it offers for the nearest point.
fn bid(grid: &mut Grid, candidate: Candidate) -> Option<Bid> {
    let Candidate { unit, controls, .. } = candidate;
    if unit.is_preroll || unit.is_trimmed {
        return None;
    }
    let picture = unit.picture.as_ref()?;
    let is_too_high = unit.role.temporal_id > controls.max_temporal_id;
    let is_not_kept =
        controls.keep == Keep::Keyframes && !unit.role.irap && picture.field.is_none();
    let is_undecodable = controls.drop_undecodable && picture.precedes_first_keyframe;
    let is_removed_anyway =
        unit.precedes_entry_point || is_too_high || is_not_kept || is_undecodable;
    let can_be_shown = picture.is_output() && !is_removed_anyway;
    grid.bid(unit, picture, controls.output_framerate?, can_be_shown)
}

/// The point from which nothing more is to be shown.
pub struct End {
    /// The index of the first access unit that is not needed.
    pub index: u64,
    pub reason: Reason,
}

/// Without a grid and a list, all is wanted that the cut leaves.
pub struct Chooser {
    grid: Option<Grid>,
    /// With `lookahead`: the grid as it stood at the oldest picture that has not had its turn.
    settled: Option<Grid>,
    list: Option<PictureList>,
    cut: Option<Cut>,
    /// The index of the first access unit that is decoded after the end of the cut.
    past_cut: Option<u64>,
}

impl Chooser {
    /// `None` if every picture is to be shown.
    pub fn new(plan: &Plan) -> Option<Self> {
        if plan.chooser().is_none() && plan.trim.is_none() {
            return None;
        }
        let cut = plan.trim.as_ref().map(Cut::new);
        let cut_start = cut.as_ref().map(Cut::start);
        let grid = plan.has_grid.then(|| Grid::new(cut_start, plan.treatment.repeats()));
        Some(Self {
            settled: if plan.lookahead > 0 { grid.clone() } else { None },
            grid,
            list: plan.listed_pictures.clone().map(PictureList::new),
            cut,
            past_cut: None,
        })
    }

    /// For a seek.
    pub fn restart(&mut self) {
        if let Some(list) = &mut self.list {
            list.restart();
        }
        self.past_cut = None;
    }

    pub fn set_playback(&mut self, playback: Playback) {
        if let Some(list) = &mut self.list {
            list.set_playback(playback);
        }
    }

    pub fn set_consumers(&mut self, consumers: Consumers) {
        if let Some(list) = &mut self.list {
            list.set_consumers(consumers);
        }
    }

    pub fn start_segment(&mut self, start: Option<Time>) {
        for grid in self.grid.iter_mut().chain(&mut self.settled) {
            grid.start_segment(start);
        }
        if let Some(list) = &mut self.list {
            list.start_segment();
        }
    }

    /// What a picture waits for when it arrives.
    pub fn enter(&mut self, unit: &mut AccessUnit) -> Wanted {
        let is_past_cut = self.cut.as_ref().is_some_and(|cut| cut.ends_before(unit));
        if is_past_cut && !unit.is_trimmed {
            self.past_cut.get_or_insert(unit.index);
        }
        self.note_pts(unit);
        let has_place = self.list.is_some() && unit.picture.is_some() && unit.is_output();
        if has_place { Wanted::AwaitsPlace } else { Wanted::AwaitsTime }
    }

    /// To be called again for an access unit whose PTS was not known when it arrived.
    pub fn note_pts(&mut self, unit: &mut AccessUnit) {
        if let Some(cut) = &mut self.cut
            && let Some(pts) = unit.stamps.pts
        {
            unit.is_trimmed |= !cut.contains(unit, pts);
        }
    }

    /// To be called in output order, for the pictures that wait for their place in it.
    pub fn place(&mut self, unit: &AccessUnit) -> Listing {
        match &mut self.list {
            Some(list) if !unit.is_trimmed => list.count(unit),
            _ => Listing::default(),
        }
    }

    /// Ends the wait of the oldest such picture, where that would take too long.
    pub fn foresee_place(&mut self, unit: &AccessUnit) -> Option<Listing> {
        self.list.as_mut()?.foresee(unit)
    }

    /// To be called in output order, for every picture.
    pub fn note_placed(&mut self, index: u64) {
        if let Some(list) = &mut self.list {
            list.count_if_foreseen(index);
        }
    }

    /// To be called in decoding order, until it gives `None` for a picture that has to wait.
    pub fn choose(&mut self, candidate: Candidate, tolerance: Time) -> Option<Wanted> {
        let Candidate { unit, wanted, .. } = candidate;
        let needs_pts = self.grid.is_some() || self.cut.is_some();
        let lacks_pts = needs_pts && unit.picture.is_some() && unit.stamps.awaits_pts;
        if wanted == Wanted::AwaitsPlace || lacks_pts {
            return None;
        }
        // The grid has to learn of every picture, even one whose answer is known without it.
        let bid = self.grid.as_mut().and_then(|grid| bid(grid, candidate));
        if wanted == Wanted::Listed {
            return Some(Wanted::Listed);
        }
        if unit.is_trimmed {
            return Some(Wanted::No);
        }
        let chooses = self.grid.is_some() || self.list.is_some();
        // What cannot be read cannot be hidden either.
        if unit.picture.is_none() || !chooses {
            return Some(Wanted::Yes);
        }
        Some(match bid {
            Some(bid) if tolerance > Time::ZERO && bid.is_within(tolerance) => {
                Wanted::Contends(bid)
            }
            Some(bid) if bid.is_nearest => Wanted::Yes,
            _ => Wanted::No,
        })
    }

    /// To be called as each access unit has its turn.
    pub fn settle(&mut self, candidate: Candidate) {
        if let Some(grid) = &mut self.settled {
            bid(grid, candidate);
        }
    }

    /// Goes back to the oldest picture that is not decided, to choose anew. Returns whether it can.
    pub fn rewind(&mut self) -> bool {
        let Some(settled) = &self.settled else { return false };
        self.grid = Some(settled.clone());
        true
    }

    /// Whether `end` can ever give anything.
    pub fn may_end(&self) -> bool {
        self.list.is_some() || self.cut.is_some()
    }

    pub fn end(&self) -> Option<End> {
        if self.grid.is_none()
            && let Some(index) = self.list.as_ref().and_then(PictureList::end)
        {
            return Some(End { index, reason: Reason::OutputPictures });
        }
        self.past_cut.map(|index| End { index, reason: Reason::Cut })
    }
}

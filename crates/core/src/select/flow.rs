// SPDX-License-Identifier: MPL-2.0

//! Keeps the output flowing for a muxer or payloader: `holes` says when, and `sparse` with what.

use super::candidate::{Candidate, Route};
use super::decision::{Announcement, Decision, Edit, Fate, SpareReferences};
use super::holes::{Holes, Urgency};
use super::sparse::{Sparse, Vacancy};
use crate::decoder::Decoder;
use crate::h265::{NalHeader, NalType, Obstacle};
use crate::options::{Plan, Treatment};
use crate::picture::AccessUnit;
use crate::report::{Reports, Warning};
use crate::time::Time;

/// When holes are to be filled.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub enum Need {
    #[default]
    Never,
    /// While the output's SPS lets pictures be reordered.
    IfReordered,
    Always,
}

#[derive(Default)]
pub struct Flow {
    need: Need,
    /// Whether holes are to be filled now.
    is_needed: bool,
    /// Whether only chosen pictures may be shown, so that all repeats are hidden.
    hides_repeats: bool,
    holes: Holes,
    sparse: Sparse,
    /// Whether the last decision was a repeat or a blank picture from `sparse`.
    has_just_filled: bool,
}

impl Flow {
    pub fn new(plan: &Plan) -> Self {
        let hides_repeats = plan.chooser().is_some();
        Self { hides_repeats, holes: Holes::new(plan), ..Self::default() }
    }

    /// For a seek.
    pub fn restart(&mut self) {
        self.holes.restart();
        self.sparse = Sparse::default();
        self.has_just_filled = false;
    }

    pub fn set_need(&mut self, need: Need) {
        self.need = need;
        self.set_needed(need == Need::Always);
    }

    fn set_needed(&mut self, is_needed: bool) {
        // Pictures are entered only while they may have to be copied.
        if !is_needed {
            self.sparse.end_sequence();
        }
        self.is_needed = is_needed;
    }

    /// Whether holes are filled, and this picture's stream allows that.
    pub fn fills(&self, unit: &AccessUnit) -> bool {
        self.is_needed && unit.can_be_rewritten() && obstacle_of(unit).is_none()
    }

    /// Whether the output would pause for too long if nothing went out in this picture's turn.
    pub fn is_due(&self, unit: &AccessUnit) -> bool {
        self.holes.urgency(unit, Time::ZERO) > Urgency::None
    }

    /// The time since the last picture or repeat.
    pub fn pause_before(&self, candidate: Candidate) -> Time {
        self.holes.pause_before(candidate.unit, candidate.delay)
    }

    /// The reference picture set of the last decision, if that was made here.
    pub fn spare_references(&self) -> Option<&SpareReferences> {
        self.has_just_filled.then(|| self.sparse.spare_references())
    }

    /// To be called for each picture, before it is decided.
    pub fn advance(&mut self, candidate: Candidate, announced: Announcement) {
        if self.need == Need::IfReordered
            && let Some(picture) = &candidate.unit.picture
        {
            self.set_needed(picture.sps().max_num_reorder_pics() > 0 && !announced.is_in_order);
        }
        self.has_just_filled = false;
        if self.is_needed && candidate.route != Route::Replay {
            self.holes.note_input(candidate.unit);
        }
        // Each GOP gets a blank picture of its own, so that a receiver can still join.
        if candidate.unit.role.irap && self.sparse.is_blank() {
            self.sparse.end_sequence();
        }
    }

    /// Puts a picture in the place of a removed one, if the output needs that and there can be one.
    /// `nal_type` is as in `Vacancy`.
    pub fn fill(
        &mut self,
        candidate: Candidate,
        nal_type: Option<NalType>,
        decoder: &mut Decoder,
        reports: &mut Reports,
    ) -> Option<Edit> {
        let unit = candidate.unit;
        let has_place = !unit.is_preroll && !unit.is_trimmed && candidate.route != Route::Replay;
        if !self.is_needed || !has_place {
            return None;
        }
        let urgency = self.holes.urgency(unit, candidate.delay);
        if !self.fills(unit) {
            if urgency == Urgency::Overdue
                && let Some(warning) = why_not_filled(candidate)
            {
                reports.warn_once(warning);
            }
            return None;
        }
        let hides = self.hides_repeats || !unit.is_output();
        if urgency == Urgency::None && !self.has_other_reason(candidate, hides, decoder) {
            return None;
        }
        let vacancy = Vacancy {
            picture: unit.picture.as_ref()?,
            temporal_id: unit.role.temporal_id,
            nal_type,
            hides,
            is_overdue: urgency == Urgency::Overdue,
        };
        let edit = self.sparse.fill(&vacancy, decoder)?;
        self.has_just_filled = true;
        Some(edit)
    }

    /// Whether a repeat is wanted though no muxer would wait too long for the next picture.
    fn has_other_reason(&self, candidate: Candidate, hides: bool, decoder: &Decoder) -> bool {
        let unit = candidate.unit;
        if candidate.treatment.repeats() || candidate.route != Route::InTurn {
            return false;
        }
        // With no reference left, no kept picture will push the last one out of a decoder. Nor does
        // a leading picture, which is shown before it.
        let frees_last_picture = self.holes.is_picture_held_back() && decoder.held() == 0;
        (frees_last_picture && !hides && !unit.role.leading)
            || self.holes.is_last_chance_in_output_order(unit)
    }

    /// For each access unit that is output, once the `decoder` has had it.
    pub fn note_output(&mut self, candidate: Candidate, decision: &Decision, decoder: &Decoder) {
        let unit = candidate.unit;
        if unit.counts() {
            self.holes.note_output(unit, candidate.delay);
        }
        if !self.is_needed {
            return;
        }
        if decision.fate.is_repeated() && self.has_just_filled {
            if decision.edit.starts_sequence() {
                self.holes.note_blank();
            } else if !decision.hides() {
                self.holes.note_shown_repeat();
            }
            return;
        }
        if let Some(picture) = &unit.picture
            && let Some(header) = unit.header
        {
            let is_shown = decision.fate == Fate::Shown && picture.is_output();
            if is_shown {
                self.holes.note_shown_picture(picture.sps().max_num_reorder_pics());
            }
            let nal_type = decision.edit.nal_type.unwrap_or(header.nal_type);
            let header = NalHeader { nal_type, ..header };
            self.sparse.keep(header, picture, &decision.edit, is_shown, decoder);
        }
        let ends = unit.sequence_ends;
        let ends_sequence = ends.after_picture || (ends.before_picture && unit.header.is_none());
        // `fill=repeat` has its own account of what can be copied.
        if ends_sequence || candidate.treatment.repeats() {
            self.sparse.end_sequence();
        }
    }
}

/// What rules out even blank pictures.
fn obstacle_of(unit: &AccessUnit) -> Option<Obstacle> {
    if unit.role.layered {
        return Some(Obstacle::Layers);
    }
    unit.picture.as_ref()?.parameter_sets.obstacle.filter(|obstacle| obstacle.bars_filling())
}

/// `None` for a picture that cannot be read, which says nothing of its stream.
fn why_not_filled(candidate: Candidate) -> Option<Warning> {
    if candidate.treatment == Treatment::RemoveByNalHeaders {
        let why = "inspect=nal-headers";
        return Some(Warning::CannotFill { why, remedy: "use inspect=slice-headers" });
    }
    let obstacle = obstacle_of(candidate.unit)?;
    let remedy = if obstacle == Obstacle::Layers {
        "set max-layer-id=0, or take the limits off the queues of the muxer's other streams"
    } else {
        "take the limits off the queues of the muxer's other streams"
    };
    Some(Warning::CannotFill { why: obstacle.name(), remedy })
}

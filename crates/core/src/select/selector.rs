// SPDX-License-Identifier: MPL-2.0

//! Decides each access unit: what the user asks for, as far as it is safe.

use super::gates::Gates;
use super::hierarchy::Hierarchy;
use super::needed::is_needed;
use super::rate::{Admission, Load, RateControl, Request};
use super::referenced::is_unreferenced;
use super::stall::StallWatch;
use super::switches::Switches;
use super::{Ahead, Candidate, Cause, Class, Decision, Edit, Fate, Spares, Wanted};
use crate::h265::{MAX_TEMPORAL_ID, Obstacle};
use crate::options::{Config, Controls, Keep, Treatment};
use crate::picture::references::each_slot;
use crate::picture::{AccessUnit, OpenPairs, Picture};
use crate::report::{Reason, Report, Reports, Warning};

#[derive(Default)]
pub struct Selector {
    hierarchy: Hierarchy,
    gates: Gates,
    rate: RateControl,
    switches: Switches,
    stall: StallWatch,
    /// Stands in for the SPS where that is not read.
    highest_seen: u8,
    /// With the causes of those that were removed.
    open_fields: OpenPairs<Option<Cause>>,
    last_removal: Option<Cause>,
    has_cut_chain: bool,
    /// What the options ask for, whether or not the sequence allows it.
    asked: Treatment,
    /// Seconds of the stream in a second of running time, unless that is one.
    speed: Option<f64>,
    /// The property that leaves pictures unshown.
    chooser: Option<Reason>,
}

impl Selector {
    pub fn new(config: &Config) -> Self {
        Self { chooser: config.chooser(), asked: config.treatment(), ..Self::default() }
    }

    /// For a seek.
    pub fn restart(&mut self) {
        let Self { speed, chooser, asked, .. } = std::mem::take(self);
        *self = Self { speed, chooser, asked, ..Self::default() };
    }

    /// For a decoder that starts afresh, while the limits count on.
    pub fn restart_decoder(&mut self) {
        (self.gates, self.open_fields, self.last_removal) = Default::default();
    }

    /// Those of the picture that was decided last.
    pub fn spares(&self) -> &Spares {
        self.gates.spares()
    }

    pub fn set_speed(&mut self, speed: f64) {
        self.speed = Some(speed).filter(|speed| speed.is_normal());
    }

    /// To be called as each access unit arrives.
    pub fn classify(&mut self, unit: &AccessUnit) -> Class {
        if unit.header.is_some() { self.hierarchy.classify(unit) } else { Class::BASE }
    }

    pub fn expect_keyframe(&mut self) {
        self.rate.expect_key();
    }

    pub fn load(&mut self) -> &mut Load {
        &mut self.rate.load
    }

    /// To be called with the size of each access unit that is output.
    pub fn charge(&mut self, unit: &AccessUnit, fate: Fate, bytes: u64, reports: &mut Reports) {
        if !fate.is_repeated() {
            self.rate.charge(bytes, unit.counts());
        } else if self.rate.charge_repeat(bytes, unit.time.step) {
            reports.warn_once(Warning::RepeatsExceedLimit);
        }
    }

    /// Whether the last access unit was removed, and left a decoder nothing to predict from.
    pub fn has_cut_chain(&self) -> bool {
        self.has_cut_chain
    }

    /// `measure` gives the size that the access unit would have once it is rewritten.
    pub fn decide<'a>(
        &mut self,
        candidate: Candidate,
        controls: &Controls,
        ahead: &Ahead<impl Iterator<Item = Candidate<'a>> + Clone>,
        measure: impl FnOnce(&Decision, &Spares) -> u64,
        reports: &mut Reports,
    ) -> Decision {
        let unit = candidate.unit;
        if self.rate.advance(candidate, controls, self.speed.unwrap_or(1.0)) {
            self.switches.forget_rate_cuts();
        }
        self.has_cut_chain = false;
        let Some(header) = unit.header else {
            let fate =
                self.removal_without_picture(unit, controls).map_or(Fate::Shown, Fate::Removed);
            self.warn_of_side_effects(candidate, fate, reports);
            return Decision { fate, edit: Edit::default() };
        };
        let highest = self.highest_sub_layer(unit, controls);
        let class = self.hierarchy.resolve(candidate.class);
        let clearance = self.gates.judge(candidate, header, controls.drop_undecodable);

        // What the options want, and what is safe.
        let anchor = self.gates.anchor();
        let is_unreferenced = |highest: u8| is_unreferenced(unit, highest, anchor, ahead);
        let partner = self.open_fields.close(unit.index, unit.field());
        let awaits_field = self.open_fields.iter().any(Option::is_none);
        let unwanted = self.chooser.filter(|_| candidate.wanted == Wanted::No);
        let chosen = chosen_removal(unit, controls, partner, || is_unreferenced(highest));
        let mut decision = match (chosen, unwanted, clearance) {
            (Some(cause), ..) => Decision::removed(cause),
            (_, Some(reason), _)
                if clearance == Err(Cause::Dependency) || !is_needed(unit, highest, ahead) =>
            {
                self.rate.history.withdraw_last();
                Decision::removed(Cause::Chosen(reason))
            }
            (.., Err(cause)) => Decision::removed(cause),
            (_, Some(_), Ok(edit)) => Decision { fate: Fate::Hidden, edit },
            (_, None, Ok(edit)) => Decision { fate: Fate::Shown, edit },
        };

        // What is affordable.
        if decision.fate.is_output() && self.rate.is_limited() {
            let completes_pair = partner.is_some() || awaits_field && is_inner_reference(unit);
            let bytes = match controls.max_bitrate {
                0 => unit.size.total,
                _ => measure(&decision, &self.gates.spares_if_kept(candidate, &decision.edit)),
            };
            let request = Request { candidate, class, bytes, completes_pair };
            let is_protected =
                || controls.protect_base_layer && unit.role.temporal_id == 0 && !is_unreferenced(0);
            match self.rate.admit(&request, ahead.pictures.clone(), &self.hierarchy) {
                Admission::Whole => {}
                Admission::WithoutFiller => decision.edit.strips_filler = true,
                Admission::Refused { reason, over_limit } if is_protected() => {
                    decision.edit.strips_filler = controls.max_bitrate > 0 && unit.size.filler > 0;
                    if over_limit && reason != Reason::Qos {
                        reports.warn_once(Warning::LimitOutOfReach(reason));
                    }
                }
                Admission::Refused { reason, .. } => {
                    decision = Decision::removed(Cause::Chosen(reason))
                }
            }
        }

        let cause = decision.fate.cause();
        let may_resume = self.rate.resume_points.are_possible();
        let ends_gop = cause
            .is_some_and(|cause| ends_gop(candidate, cause, controls, awaits_field, may_resume));
        self.has_cut_chain = self.gates.record(candidate, header, ends_gop, &mut decision);
        self.warn_of_side_effects(candidate, decision.fate, reports);
        self.last_removal = cause.filter(|_| !decision.fate.is_output());
        // A field that is not shown says nothing of whether its partner is needed.
        if unwanted.is_none() {
            self.open_fields.open(unit.index, unit.field(), cause);
        }
        reports.queue.extend(
            self.switches.observe(unit, class, cause, controls, highest).map(Report::Switch),
        );
        self.watch_stall(unit, class, cause, reports);
        decision
    }

    fn warn_of_side_effects(&self, candidate: Candidate, fate: Fate, reports: &mut Reports) {
        let unit = candidate.unit;
        if unit.sei.has_captions && matches!(fate, Fate::Hidden | Fate::Removed(_)) {
            reports.warn_once(Warning::CaptionsLost);
        }
        let obstacle = unit.picture.as_ref().and_then(|picture| picture.sets.obstacle);
        match obstacle.filter(|_| candidate.treatment != self.asked).map(Obstacle::name) {
            Some(name) if self.asked == Treatment::Repeat => {
                reports.warn_once(Warning::CannotRepeat(name))
            }
            Some(name) if fate == Fate::Hidden => reports.warn_once(Warning::CannotHide(name)),
            _ => {}
        }
    }

    fn highest_sub_layer(&mut self, unit: &AccessUnit, controls: &Controls) -> u8 {
        self.highest_seen = self.highest_seen.max(unit.role.temporal_id);
        let picture = unit.picture.as_ref().filter(|_| !unit.role.layered);
        let announced = picture.map_or(0, |picture| picture.sps().max_sub_layers_minus1);
        announced.max(self.highest_seen).min(controls.max_temporal_id).min(MAX_TEMPORAL_ID)
    }

    /// Garbage goes on unless it is asked to go. Other buffers follow the picture before them.
    fn removal_without_picture(&mut self, unit: &AccessUnit, controls: &Controls) -> Option<Cause> {
        let chosen = match unit.counts() {
            _ if unit.is_void => return Some(Cause::Empty),
            true if controls.drop_aus.contains(unit.index) => Some(Reason::DropAus),
            true if controls.drop_undecodable => Some(Reason::DropUndecodable),
            true if controls.keep == Keep::Keyframes => Some(Reason::Keep),
            false if self.last_removal.is_some() => return self.last_removal,
            _ => None,
        };
        chosen.or_else(|| self.rate.refusal(unit.size.total, unit.counts())).map(Cause::Chosen)
    }

    fn watch_stall(
        &mut self,
        unit: &AccessUnit,
        class: Class,
        removal: Option<Cause>,
        reports: &mut Reports,
    ) {
        match removal {
            _ if class > Class::BASE || unit.role.leading => {}
            Some(Cause::Dependency | Cause::Chosen(Reason::DropUndecodable)) => {
                self.stall.stall(
                    unit.time.now,
                    self.rate.can_afford_key(),
                    self.rate.key_is_overdue(),
                    reports,
                );
            }
            None => self.stall.resume(),
            Some(_) => {}
        }
    }
}

/// Whether pictures that are shown before one that is decoded already may predict from it.
fn is_inner_reference(unit: &AccessUnit) -> bool {
    let looks_ahead = |Picture { references, poc, .. }: &Picture| {
        each_slot(references.used).any(|slot| references.pocs[slot] > *poc)
    };
    !unit.role.sub_layer_non_reference && unit.picture.as_ref().is_some_and(looks_ahead)
}

/// Whether this removal as good as ends the output until the next keyframe. Making that certain at
/// once lets a decoder put out the pictures that it holds back.
fn ends_gop(
    candidate: Candidate,
    cause: Cause,
    controls: &Controls,
    awaits_field: bool,
    may_resume: bool,
) -> bool {
    let unit = candidate.unit;
    // A reference that is kept in reserve can restart the chain.
    let has_no_reserve = |picture: &Picture| {
        picture.references.surviving & !picture.references.used == 0
            && picture.sps().long_term_ref_pics.is_none()
    };
    match cause {
        _ if unit.role.irap => true,
        Cause::Chosen(Reason::Keep) => controls.keep == Keep::Keyframes && !awaits_field,
        Cause::Chosen(Reason::MaxBitrate | Reason::MaxFramerate | Reason::Qos) => {
            candidate.class == Class::BASE
                && !may_resume
                && !unit.role.sub_layer_non_reference
                && !unit.role.leading
                && unit.picture.as_ref().is_some_and(has_no_reserve)
        }
        _ => false,
    }
}

/// What the controls remove, rate limits aside. `partner` is the fate of a field's other half.
fn chosen_removal(
    unit: &AccessUnit,
    controls: &Controls,
    partner: Option<Option<Cause>>,
    is_unreferenced: impl FnOnce() -> bool,
) -> Option<Cause> {
    if unit.role.temporal_id > controls.max_temporal_id {
        return Some(Cause::Chosen(Reason::MaxTemporalId));
    }
    if controls.drop_aus.contains(unit.index) {
        return Some(Cause::Chosen(Reason::DropAus));
    }
    let by_keep = Some(Cause::Chosen(Reason::Keep));
    match (partner, controls.keep) {
        (Some(None), _) => None,
        // A field that others predict from outweighs its pair.
        (Some(fate), Keep::Referenced) if fate == by_keep => by_keep.filter(|_| is_unreferenced()),
        (Some(fate), _) => fate,
        (None, Keep::All) => None,
        (None, Keep::Referenced) => by_keep.filter(|_| is_unreferenced()),
        (None, Keep::Keyframes) => by_keep.filter(|_| !unit.role.irap),
    }
}

//! Decides each access unit: what the user asks for, as far as it is safe.

use super::exact_gate::ExactGate;
use super::header_gate::HeaderGate;
use super::hierarchy::Hierarchy;
use super::rate::{Admission, RateControl, Request};
use super::referenced::is_unreferenced;
use super::stall::StallWatch;
use super::switches::Switches;
use super::{Ahead, Candidate, Cause, Class, Decision, Passage};
use crate::h265::{MAX_DPB_SIZE, MAX_TEMPORAL_ID};
use crate::options::{Controls, Keep};
use crate::picture::{AccessUnit, Field};
use crate::report::{Reason, Report, Warning};
use std::collections::VecDeque;

#[derive(Default)]
pub struct Selector {
    hierarchy: Hierarchy,
    exact_gate: ExactGate,
    header_gate: HeaderGate,
    rate: RateControl,
    switches: Switches,
    stall: StallWatch,
    /// Stands in for the SPS where that is not read.
    highest_seen: u8,
    /// The latest first fields, with their fates.
    first_fields: VecDeque<(u64, Option<Cause>)>,
    last_removal: Option<Cause>,
    warned_of_limit: bool,
}

impl Selector {
    /// For a decoder that starts afresh.
    pub fn restart(&mut self) {
        *self = Self { warned_of_limit: self.warned_of_limit, ..Self::default() };
    }

    /// To be called as each access unit arrives.
    #[inline]
    pub fn classify(&mut self, unit: &AccessUnit) -> Class {
        if unit.header.is_some() { self.hierarchy.classify(unit) } else { Class::BASE }
    }

    pub fn report_load(&mut self, proportion: f64, is_late: bool) {
        self.rate.load.report(proportion, is_late);
    }

    pub fn stop_shedding_load(&mut self) {
        self.rate.load = Default::default();
    }

    /// To be called with the size of each access unit that leaves.
    #[inline]
    pub fn charge(&mut self, unit: &AccessUnit, bytes: u64) {
        self.rate.charge(bytes, unit.counts());
    }

    /// `growth` is the most bytes that repairs can add to the access unit.
    #[inline]
    pub fn decide<'a>(
        &mut self,
        candidate: &Candidate,
        controls: &Controls,
        ahead: &Ahead<impl Iterator<Item = &'a Candidate> + Clone>,
        growth: u64,
        reports: &mut VecDeque<Report>,
    ) -> Decision {
        let unit = &candidate.unit;
        if self.rate.advance(candidate, controls) {
            self.switches.forget_rate_cuts();
        }
        let Some(header) = unit.header else {
            return Decision {
                removal: self.removal_without_picture(unit, controls),
                ..Decision::default()
            };
        };
        self.highest_seen = self.highest_seen.max(unit.role.temporal_id);
        let top = unit
            .picture
            .as_ref()
            .filter(|_| !unit.role.layered)
            .map(|p| p.sps().max_sub_layers_minus1);
        let highest = top
            .unwrap_or(0)
            .max(self.highest_seen)
            .min(controls.max_temporal_id)
            .min(MAX_TEMPORAL_ID);
        let class = self.hierarchy.resolve(candidate.class);

        let by_headers = self.header_gate.judge(unit, header, controls.drop_undecodable);
        let passage = match &unit.picture {
            Some(picture) => {
                match self.exact_gate.judge(unit, header, picture, controls.drop_undecodable) {
                    Passage::Open if unit.role.layered => by_headers,
                    Passage::AsBla if unit.role.layered && !unit.role.irap => {
                        Passage::Blocked(Cause::Dependency)
                    }
                    exact => exact,
                }
            }
            None => by_headers,
        };
        let anchor_poc = self.exact_gate.anchor_poc();
        let is_unreferenced = |highest: u8| is_unreferenced(unit, highest, anchor_poc, ahead);
        let first_field = self.fate_of_first_field(unit);
        let mut decision = Decision {
            removal: chosen_removal(unit, controls, first_field, || is_unreferenced(highest)),
            ..Decision::default()
        };
        if let Passage::Blocked(cause) = passage {
            decision.removal.get_or_insert(cause);
        }
        if decision.removal.is_none() && self.rate.is_limited() {
            let request =
                Request { candidate, class, growth, completes_pair: first_field.is_some() };
            let is_protected =
                || controls.protect_base_layer && unit.role.temporal_id == 0 && !is_unreferenced(0);
            match self.rate.admit(&request, ahead.pictures.clone(), &self.hierarchy) {
                Admission::Whole => {}
                Admission::WithoutFiller => decision.loses_filler = true,
                Admission::Refused { reason, over_limit } if is_protected() => {
                    decision.loses_filler = controls.max_bitrate > 0;
                    if over_limit
                        && reason != Reason::Qos
                        && !std::mem::replace(&mut self.warned_of_limit, true)
                    {
                        reports.push_back(Report::Warning(Warning::LimitOutOfReach(reason)));
                    }
                }
                Admission::Refused { reason, .. } => decision.removal = Some(Cause::Chosen(reason)),
            }
        }
        let kept = decision.removal.is_none();
        decision.becomes_bla = kept && passage == Passage::AsBla;

        self.header_gate.record(unit, header, decision.removal, decision.becomes_bla);
        match &unit.picture {
            Some(picture) => {
                self.exact_gate.record(header, picture, kept, decision.becomes_bla);
                decision.poc = Some(self.exact_gate.output_poc(picture));
            }
            None if !kept => self.exact_gate.note_unread_removed(),
            None => {}
        }
        self.remember(unit, decision.removal);
        if let Some(switch) =
            self.switches.observe(unit, class, decision.removal, controls, highest)
        {
            reports.push_back(Report::Switch(switch));
        }
        self.watch_stall(unit, class, decision.removal, reports);
        decision
    }

    /// Garbage goes on unless it is asked to go. Other buffers follow the picture before them.
    fn removal_without_picture(&mut self, unit: &AccessUnit, controls: &Controls) -> Option<Cause> {
        let chosen = match unit.counts() {
            true if controls.drop_aus.contains(unit.index) => Some(Reason::DropAus),
            true if controls.drop_undecodable => Some(Reason::DropUndecodable),
            true if controls.keep == Keep::Keyframes => Some(Reason::Keep),
            false if self.last_removal.is_some() => return self.last_removal,
            _ => None,
        };
        chosen.or_else(|| self.rate.refusal(unit.size.total, unit.counts())).map(Cause::Chosen)
    }

    /// `None` unless this is a second field.
    #[inline]
    fn fate_of_first_field(&self, unit: &AccessUnit) -> Option<Option<Cause>> {
        let Some(Field::Second(first)) = unit.picture.as_ref()?.field else { return None };
        self.first_fields.iter().find(|&&(index, _)| index == first).map(|&(_, fate)| fate)
    }

    #[inline]
    fn remember(&mut self, unit: &AccessUnit, removal: Option<Cause>) {
        self.last_removal = removal;
        if unit.picture.as_ref().is_some_and(|picture| picture.field == Some(Field::First)) {
            self.first_fields.truncate(MAX_DPB_SIZE - 1);
            self.first_fields.push_front((unit.index, removal));
        }
    }

    #[inline]
    fn watch_stall(
        &mut self,
        unit: &AccessUnit,
        class: Class,
        removal: Option<Cause>,
        reports: &mut VecDeque<Report>,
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

/// What the controls remove, rate limits aside.
#[inline]
fn chosen_removal(
    unit: &AccessUnit,
    controls: &Controls,
    first_field: Option<Option<Cause>>,
    is_unreferenced: impl FnOnce() -> bool,
) -> Option<Cause> {
    if unit.role.temporal_id > controls.max_temporal_id {
        return Some(Cause::Chosen(Reason::MaxTemporalId));
    }
    if controls.drop_aus.contains(unit.index) {
        return Some(Cause::Chosen(Reason::DropAus));
    }
    let by_keep = Some(Cause::Chosen(Reason::Keep));
    match (first_field, controls.keep) {
        (Some(None), _) => None,
        // A second field that others predict from outweighs its pair.
        (Some(fate), Keep::Referenced) if fate == by_keep => by_keep.filter(|_| is_unreferenced()),
        (Some(fate), _) => fate,
        (None, Keep::All) => None,
        (None, Keep::Referenced) => by_keep.filter(|_| is_unreferenced()),
        (None, Keep::Keyframes) => by_keep.filter(|_| !unit.role.irap),
    }
}

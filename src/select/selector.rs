// SPDX-License-Identifier: MPL-2.0

//! Decides each access unit: what the user asks for, as far as it is safe.

use super::decision::Passage;
use super::exact_gate::ExactGate;
use super::filling::Filling;
use super::header_gate::HeaderGate;
use super::hierarchy::Hierarchy;
use super::needed::is_needed;
use super::rate::{Admission, RateControl, Request};
use super::referenced::is_unreferenced;
use super::stall::StallWatch;
use super::switches::Switches;
use super::{Ahead, Candidate, Cause, Class, Decision, Recoding, Spares, Wish};
use crate::h265::MAX_TEMPORAL_ID;
use crate::h265::nal::NalHeader;
use crate::options::{Config, Controls, Keep};
use crate::picture::references::each_slot;
use crate::picture::{AccessUnit, OpenPairs, Picture};
use crate::report::{GivenWarnings, Reason, Report, Warning};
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
    /// With the causes of those that were removed.
    open_fields: OpenPairs<Option<Cause>>,
    last_removal: Option<Cause>,
    /// With `fill=repeat`.
    filling: Option<Filling>,
    warnings: GivenWarnings,
    /// Seconds of the stream in a second of running time, unless that is one.
    speed: Option<f64>,
    /// The property that leaves pictures unshown.
    chooser: Option<Reason>,
}

impl Selector {
    pub fn new(config: &Config) -> Self {
        let filling = config.fills().then(Filling::default);
        Self { chooser: config.chooser(), filling, ..Self::default() }
    }

    /// For a seek.
    pub fn restart(&mut self) {
        self.restart_decoder();
        let Self { warnings, speed, chooser, filling, .. } = std::mem::take(self);
        *self = Self { warnings, speed, chooser, filling, ..Self::default() };
    }

    /// For a decoder that starts afresh, while the limits count on.
    pub fn restart_decoder(&mut self) {
        (self.exact_gate, self.header_gate, self.open_fields, self.last_removal) =
            Default::default();
        self.filling.iter_mut().for_each(|filling| *filling = Filling::default());
    }

    /// Those of the picture that was decided last.
    #[inline]
    pub fn spares(&self) -> &Spares {
        static NONE: Spares = Spares { pictures: Vec::new(), copied: None };
        self.filling.as_ref().map_or(&NONE, |filling| &filling.spares)
    }

    pub fn set_speed(&mut self, speed: f64) {
        self.speed = Some(speed).filter(|speed| speed.is_normal());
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
    pub fn charge(
        &mut self,
        unit: &AccessUnit,
        decision: &Decision,
        bytes: u64,
        reports: &mut VecDeque<Report>,
    ) {
        if !decision.is_repeated {
            self.rate.charge(bytes, unit.counts());
        } else if self.rate.charge_repeat(bytes, unit.time.step) {
            self.warnings.once(Warning::RepeatsExceedLimit, reports);
        }
    }

    /// `growth` gives the most bytes that rewriting can add to the access unit.
    #[inline(never)]
    pub fn decide<'a>(
        &mut self,
        candidate: &Candidate,
        controls: &Controls,
        ahead: &Ahead<impl Iterator<Item = &'a Candidate> + Clone>,
        growth: impl Fn(&Recoding) -> u64,
        reports: &mut VecDeque<Report>,
    ) -> Decision {
        let unit = &candidate.unit;
        if self.rate.advance(candidate, controls, self.speed.unwrap_or(1.0)) {
            self.switches.forget_rate_cuts();
        }
        let Some(header) = unit.header else {
            return Decision {
                removal: self.removal_without_picture(unit, controls),
                ..Decision::default()
            };
        };
        let highest = self.highest_sub_layer(unit, controls);
        let class = self.hierarchy.resolve(candidate.class);
        let passage = self.pass_gates(unit, header, controls.drop_undecodable, reports);
        let anchor_poc = self.exact_gate.count.anchor_poc();
        let is_unreferenced = |highest: u8| is_unreferenced(unit, highest, anchor_poc, ahead);
        let partner = self.open_fields.close(unit.index, unit.field());
        let awaits_field = self.open_fields.iter().any(Option::is_none);
        let mut decision = Decision {
            removal: chosen_removal(unit, controls, partner, || is_unreferenced(highest)),
            ..Decision::default()
        };
        let unshown = self.chooser.filter(|_| candidate.wish == Wish::Unshown);
        if let Some(reason) = unshown
            && decision.removal.is_none()
            && (passage == Err(Cause::Dependency) || !is_needed(unit, highest, ahead))
        {
            decision.removal = Some(Cause::Chosen(reason));
            self.rate.history.withdraw_last();
        }
        match passage {
            Ok(recoding) => {
                decision.recoding = Recoding { is_hidden: unshown.is_some(), ..recoding }
            }
            Err(cause) => _ = decision.removal.get_or_insert(cause),
        }
        if decision.removal.is_none() && self.rate.is_limited() {
            let completes_pair = partner.is_some() || awaits_field && is_inner_reference(unit);
            let growth = growth(&decision.recoding);
            let request = Request { candidate, class, growth, completes_pair };
            let is_protected =
                || controls.protect_base_layer && unit.role.temporal_id == 0 && !is_unreferenced(0);
            match self.rate.admit(&request, ahead.pictures.clone(), &self.hierarchy) {
                Admission::Whole => {}
                Admission::WithoutFiller => decision.loses_filler = true,
                Admission::Refused { reason, over_limit } if is_protected() => {
                    decision.loses_filler = controls.max_bitrate > 0;
                    if over_limit && reason != Reason::Qos {
                        self.warnings.once(Warning::LimitOutOfReach(reason), reports);
                    }
                }
                Admission::Refused { reason, .. } => decision.removal = Some(Cause::Chosen(reason)),
            }
        }
        let ends_gop = |cause: Cause| ends_gop(candidate, cause, controls, awaits_field);
        self.record(unit, header, decision.removal.is_some_and(ends_gop), &mut decision);
        self.fill(unit, header, &mut decision);
        self.last_removal = decision.removal.filter(|_| !decision.is_repeated);
        // A field that is not shown says nothing of whether its partner is needed.
        if unshown.is_none() {
            self.open_fields.open(unit.index, unit.field(), decision.removal);
        }
        if let Some(switch) =
            self.switches.observe(unit, class, decision.removal, controls, highest)
        {
            reports.push_back(Report::Switch(switch));
        }
        self.watch_stall(unit, class, decision.removal, reports);
        decision
    }

    #[inline]
    fn highest_sub_layer(&mut self, unit: &AccessUnit, controls: &Controls) -> u8 {
        self.highest_seen = self.highest_seen.max(unit.role.temporal_id);
        let picture = unit.picture.as_ref().filter(|_| !unit.role.layered);
        let announced = picture.map_or(0, |picture| picture.sps().max_sub_layers_minus1);
        announced.max(self.highest_seen).min(controls.max_temporal_id).min(MAX_TEMPORAL_ID)
    }

    /// Whether the picture can be decoded from what has left, and with which changes.
    #[inline]
    fn pass_gates(
        &mut self,
        unit: &AccessUnit,
        header: NalHeader,
        only_whole: bool,
        reports: &mut VecDeque<Report>,
    ) -> Passage {
        let by_headers = self.header_gate.judge(unit, header, only_whole);
        let filling = self.filling.as_mut();
        let Some(picture) = &unit.picture else {
            // Its headers cannot be made to suit the SPS that leaves.
            let must_go = filling.is_some_and(|filling| !filling.is_suspended);
            return by_headers.and_then(|r| if must_go { Err(Cause::Dependency) } else { Ok(r) });
        };
        let passage = match self.exact_gate.judge(unit, header, picture, only_whole) {
            Ok(exact) if unit.role.layered => with_layers(unit, picture, exact, by_headers),
            exact => exact,
        };
        let Some(filling) = filling else { return passage };
        let Some(obstacle) = picture.sets.obstacle_to_repeats() else {
            return filling.judge(header.nal_type, picture, passage);
        };
        filling.suspend();
        self.warnings.once(Warning::CannotRepeat(obstacle), reports);
        passage
    }

    /// Tells the gates what has become of the picture.
    #[inline]
    fn record(
        &mut self,
        unit: &AccessUnit,
        header: NalHeader,
        ends_gop: bool,
        decision: &mut Decision,
    ) {
        let (is_kept, recoding) = (decision.removal.is_none(), &decision.recoding);
        self.header_gate.record(unit, header, decision.removal, recoding.starts_sequence());
        match &unit.picture {
            Some(picture) => self.exact_gate.record(header, picture, is_kept.then_some(recoding)),
            None if !is_kept => self.exact_gate.note_unread_removed(),
            None => {}
        }
        if ends_gop {
            self.exact_gate.cut();
            self.header_gate.cut();
        }
        decision.cuts_chain = match unit.picture {
            _ if is_kept => false,
            Some(_) if !unit.role.layered => self.exact_gate.is_cut(),
            _ => self.header_gate.is_cut(),
        };
    }

    /// Puts a repeat in the place of a removed picture, where that is asked for and possible.
    #[inline]
    fn fill(&mut self, unit: &AccessUnit, header: NalHeader, decision: &mut Decision) {
        let Some(filling) = self.filling.as_mut().filter(|filling| !filling.is_suspended) else {
            return;
        };
        // A later repeat may copy any picture, so a decoder must never be told to let them go.
        decision.cuts_chain = false;
        let Some(picture) = &unit.picture else { return };
        if decision.removal.is_none() {
            filling.keep(header.nal_type, picture, &decision.recoding);
        } else if filling.can_repeat(picture)
            && let Some(recoding) = (self.exact_gate)
                .replace(picture, |kept| filling.repeat(header.nal_type, picture, kept))
        {
            (decision.is_repeated, decision.recoding) = (true, recoding);
        }
    }

    /// Garbage goes on unless it is asked to go. Other buffers follow the picture before them.
    fn removal_without_picture(&mut self, unit: &AccessUnit, controls: &Controls) -> Option<Cause> {
        let chosen = match unit.counts() {
            _ if unit.is_void => return Some(Cause::Dependency),
            true if controls.drop_aus.contains(unit.index) => Some(Reason::DropAus),
            true if controls.drop_undecodable => Some(Reason::DropUndecodable),
            true if controls.keep == Keep::Keyframes => Some(Reason::Keep),
            false if self.last_removal.is_some() => return self.last_removal,
            _ => None,
        };
        chosen.or_else(|| self.rate.refusal(unit.size.total, unit.counts())).map(Cause::Chosen)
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

/// The references of higher layers are not read, so both gates have to agree.
fn with_layers(
    unit: &AccessUnit,
    picture: &Picture,
    exact: Recoding,
    by_headers: Passage,
) -> Passage {
    match exact.starts_sequence() {
        true if unit.role.irap => Ok(exact),
        true => Err(Cause::Dependency),
        false if by_headers?.starts_sequence() => Ok(Recoding::as_bla(picture)),
        false => Ok(exact),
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
fn ends_gop(candidate: &Candidate, cause: Cause, controls: &Controls, awaits_field: bool) -> bool {
    let unit = &candidate.unit;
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
                && !unit.role.sub_layer_non_reference
                && !unit.role.leading
                && unit.picture.as_ref().is_some_and(has_no_reserve)
        }
        _ => false,
    }
}

/// What the controls remove, rate limits aside. `partner` is the fate of a field's other half.
#[inline]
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

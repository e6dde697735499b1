// SPDX-License-Identifier: MPL-2.0

//! Decides each access unit: what the user asks for, as far as it is safe and affordable.

use super::announcer::Announcer;
use super::candidate::{Ahead, Candidate, Route, Wanted};
use super::decision::{Cause, Clearance, Decision, Edit, Fate, SpareReferences};
use super::flow::{FillNeed, Flow, Holding};
use super::gates::Gates;
use super::hierarchy::{Class, Hierarchy};
use super::monitor::{Monitor, Observation};
use super::needed::is_needed;
use super::rate::{Admission, LoadReport, Offer, RateControl};
use super::referenced::is_unreferenced;
use super::request::{Request, Showing, Snapshot};
use super::sequence_start::with_free_poc;
use crate::decoder::{Decoder, Position};
use crate::h265::{MAX_TEMPORAL_ID, NalType};
use crate::options::{Consumers, Controls, Keep, Plan, Treatment};
use crate::picture::references::each_slot;
use crate::picture::{AccessUnit, Anchor, Field, OpenPairs};
use crate::report::{Reason, Reports, Warning};
use crate::time::Time;

/// What became of the field of a frame that is first in decoding order.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FirstField {
    Kept,
    /// A repeat may have taken its place.
    Removed(Cause),
}

#[derive(Default)]
pub struct Selector {
    /// The option that picks the pictures to show.
    chooser: Option<Reason>,
    has_backlog: bool,
    /// Whether thinned output is to have IDR pictures for CRA pictures, where that costs no picture.
    prefers_idr: bool,
    /// Seconds of the stream in a second of running time. `None` stands for 1.
    speed: Option<f64>,
    snapshot: Snapshot,
    hierarchy: Hierarchy,
    gates: Gates,
    flow: Flow,
    pub announcer: Announcer,
    rate: RateControl,
    monitor: Monitor,
    /// The highest sub-layer so far. It stands in for the SPS where that is not read.
    highest_seen: u8,
    /// The first fields whose second field has not come.
    open_fields: OpenPairs<FirstField>,
    /// The decision on the last picture.
    last_decision: Option<Decision>,
    /// The latest listed picture that is decoded before another, and shown after it.
    listed_overtaker: Option<Position>,
}

impl Selector {
    pub fn new(plan: &Plan) -> Self {
        Self {
            chooser: plan.chooser(),
            has_backlog: plan.backlog > 0,
            flow: Flow::new(plan),
            announcer: Announcer::new(plan),
            monitor: Monitor::new(plan),
            ..Self::default()
        }
    }

    /// For a seek.
    pub fn restart(&mut self) {
        self.hierarchy = Hierarchy::default();
        self.gates = Gates::default();
        self.flow.restart();
        self.rate = RateControl::default();
        self.highest_seen = 0;
        self.monitor.restart();
        self.listed_overtaker = None;
        self.open_fields = OpenPairs::default();
        self.last_decision = None;
    }

    /// The input goes on with a keyframe that has nothing to do with the pictures before it. The
    /// limits count on.
    pub fn end_sequence(&mut self) {
        self.gates.end_sequence();
        self.open_fields = OpenPairs::default();
        self.last_decision = None;
    }

    /// For the end of the stream.
    pub fn finish(&mut self, reports: &mut Reports) {
        self.monitor.usage.finish(reports);
    }

    pub fn set_speed(&mut self, speed: f64) {
        self.speed = speed.is_normal().then_some(speed);
    }

    pub fn set_consumers(&mut self, consumers: Consumers) {
        self.flow.set_consumers(consumers);
        self.announcer.set_consumers(consumers);
    }

    pub fn start_segment(&mut self, start: Time) {
        self.flow.start_segment(start);
    }

    pub fn set_fill_need(&mut self, need: FillNeed) {
        self.flow.set_need(need);
    }

    pub fn expect_lagging_reader(&mut self) {
        self.flow.expect_lagging_reader();
    }

    pub fn prefer_idr_pictures(&mut self) {
        self.prefers_idr = true;
    }

    /// Whether pictures near this one may be left without anything to show in their place.
    pub fn may_leave_out(&self, candidate: Candidate, decoder: &Decoder) -> bool {
        let Some(picture) = &candidate.unit.picture else { return false };
        // Even once thinning has ended, a picture that needs a removed one goes too.
        let thins = self.chooser.is_some()
            || candidate.controls.can_thin_intact(picture.sps().max_sub_layers_minus1)
            || self.is_limited()
            || decoder.lacking() & picture.references.surviving != 0;
        thins && !candidate.treatment.repeats() && candidate.request.showing != Showing::ForCaptions
    }

    /// Whether a rate limit, or the load downstream, is thinning the output.
    pub fn is_limited(&self) -> bool {
        self.rate.is_limited()
    }

    pub fn expect_keyframe(&mut self) {
        self.rate.expect_keyframe();
    }

    pub fn report_load(&mut self, report: LoadReport) {
        self.rate.report_load(report, self.speed.unwrap_or(1.0));
        if report.is_late() {
            self.announcer.note_load();
        }
    }

    pub fn forget_load(&mut self) {
        self.rate.forget_load();
    }

    pub fn request_snapshot(&mut self) {
        self.snapshot = Snapshot::Requested;
    }

    pub fn wants_snapshot(&self) -> bool {
        self.snapshot == Snapshot::Requested
    }

    /// The spare references of the picture that was decided last.
    pub fn spare_references(&self) -> &SpareReferences {
        self.flow.spare_references().unwrap_or(self.gates.spare_references())
    }

    /// The option for which the last access unit was removed or repeated, if it was.
    pub fn last_reason(&self) -> Option<Reason> {
        self.monitor.last_reason()
    }

    /// To be called as each access unit arrives.
    pub fn classify(
        &mut self,
        unit: &AccessUnit,
        controls: &Controls,
        reports: &mut Reports,
    ) -> Class {
        self.monitor.note_arrival(unit, controls, reports);
        if unit.header.is_some() { self.hierarchy.classify(unit) } else { Class::BASE }
    }

    /// What is asked of an access unit whose turn has come, and whether it is then wanted.
    /// `binds_captions` says that the picture's captions can go out only with the picture itself.
    pub fn request_for(
        &mut self,
        candidate: Candidate,
        binds_captions: bool,
        decoder: &Decoder,
    ) -> (Request, Wanted) {
        let unit = candidate.unit;
        let picture = unit.picture.as_ref();
        let is_too_late = picture.is_some_and(|picture| decoder.is_too_late(picture));
        let completes_shown_frame =
            self.open_fields.partner(unit.field()) == Some(&FirstField::Kept);
        let mut showing = Showing::ByControls;
        let mut wanted = candidate.wanted;
        let is_join = unit.precedes_entry_point
            && unit.header.is_some()
            && candidate.treatment.can_thin_under(candidate.controls)
            // Without slice headers no recovery point is seen, so the wait might never end.
            && candidate.treatment != Treatment::RemoveByNalHeaders
            && !candidate.is_in_drop_aus();
        self.announcer.check_order(candidate);
        if is_too_late || unit.is_preroll || is_join {
            wanted = Wanted::No;
        } else if self.snapshot.wants(unit) {
            showing = Showing::Snapshot;
            wanted = Wanted::Yes;
        } else if binds_captions {
            showing = Showing::ForCaptions;
        } else if completes_shown_frame && self.has_backlog && candidate.controls.keep.is_idle() {
            showing = Showing::SecondField;
        }
        (Request { showing, is_join, ..Request::default() }, wanted)
    }

    /// For an access unit whose turn has come.
    pub fn holding_for(&self, candidate: Candidate) -> Holding {
        self.flow.holding_for(candidate, self.announcer.announced())
    }

    /// As `Flow::may_close_track`.
    pub fn may_close_track(&self, unit: &AccessUnit) -> bool {
        self.flow.may_close_track(unit)
    }

    /// As `Flow::closes_track`.
    pub fn closes_track(&self, next: Option<&AccessUnit>) -> bool {
        self.flow.closes_track(next)
    }

    /// Whether the limits have room for the whole `burst`, in the turn of `candidate`.
    pub fn can_afford<'a>(
        &mut self,
        candidate: Candidate,
        burst: impl Iterator<Item = &'a AccessUnit> + Clone,
    ) -> bool {
        if self.rate.refill(candidate, 0.0, self.speed.unwrap_or(1.0)) {
            self.monitor.note_new_limits();
        }
        self.rate.has_room_for(burst)
    }

    /// For an access unit that goes into the backlog. Returns what would become of it without one.
    pub fn note_held(&mut self, candidate: Candidate, reports: &mut Reports) -> Decision {
        let is_idle = candidate.keep().is_idle();
        let reason = if is_idle { Reason::Keep } else { self.reason_if_unwanted(candidate.unit) };
        let decision = Decision::removed(Cause::Chosen(reason));
        if candidate.unit.header.is_some() && !candidate.unit.is_preroll {
            let highest = self.highest_sub_layer(candidate);
            let seen =
                Observation { candidate, class: candidate.class, fate: decision.fate, highest };
            self.monitor.watch_switches(seen, reports);
        }
        decision
    }

    /// `measure` gives the size that the access unit would have once it is rewritten.
    pub fn decide<'a>(
        &mut self,
        candidate: Candidate,
        ahead: &Ahead<impl Iterator<Item = Candidate<'a>> + Clone>,
        measure: impl FnOnce(&Decision, &SpareReferences) -> u64,
        decoder: &mut Decoder,
        reports: &mut Reports,
    ) -> Decision {
        let unit = candidate.unit;
        if self.rate.advance(candidate, self.speed.unwrap_or(1.0)) {
            self.monitor.note_new_limits();
        }
        let Some(header) = unit.header else {
            let decision = self.decide_without_picture(candidate);
            self.monitor.observe_fate(candidate, decision.fate);
            return decision;
        };
        self.flow.advance(candidate, self.announcer.announced());
        if candidate.reorders_listed() {
            let position = unit.picture.as_ref().map(Position::of);
            self.listed_overtaker = self.listed_overtaker.max(position);
        }
        if candidate.request.is_join {
            self.gates.note_join();
            let cause = Cause::Chosen(Reason::DropUndecodable);
            let decision = self.fill_hole(candidate, cause, decoder, reports);
            self.last_decision = Some(decision);
            self.monitor.observe_fate(candidate, decision.fate);
            return decision;
        }
        if candidate.route == Route::Replay && unit.can_start_decoder() && decoder.is_drained() {
            self.gates.rewind(decoder);
        }
        // An SPS can change only where a sequence starts.
        if unit.role.irap && self.announcer.needs_new_sequence(candidate) {
            decoder.end_sequence();
        }
        let highest = self.highest_sub_layer(candidate);
        let class = self.hierarchy.resolve(candidate.class);
        let mut clearance = self.gates.judge(candidate, header, decoder);
        if self.prefers_idr
            && header.nal_type == NalType::CRA
            && let Some(picture) = &unit.picture
            && can_become_idr(candidate, ahead, decoder)
        {
            clearance = clearance.map(|_| {
                with_free_poc(Edit::as_idr(picture), NalType::CRA, picture, decoder.held_pocs())
            });
        }

        // What the options want, and what is safe.
        let anchor = decoder.order_count().anchor();
        let first_field = self.open_fields.close(unit.index, unit.field());
        let awaits_field = self.open_fields.iter().any(|field| *field == FirstField::Kept);
        let is_too_late = unit.picture.as_ref().is_some_and(|picture| decoder.is_too_late(picture));
        let is_unwanted = candidate.wanted == Wanted::No || is_too_late;
        let chosen = chosen_removal(candidate, first_field, || {
            is_unreferenced(unit, highest, anchor, ahead)
        });
        let mut decision = if let Some(cause) = chosen {
            Decision::removed(cause)
        } else if is_unwanted {
            self.decide_unwanted(candidate, clearance, is_too_late, highest, ahead)
        } else {
            as_cleared(Fate::Shown, clearance)
        };

        if decision.fate.is_output() && (unit.role.irap || decision.edit.starts_sequence()) {
            decision.edit.announcement =
                self.announcer.announcement(candidate, &decision.edit, decoder);
            decision.edit.brings_hiding_pps = self.flow.needs_hiding_pps_early(candidate);
        }

        // What is affordable.
        let is_exempt = candidate.request.showing == Showing::ForCaptions;
        if decision.fate.is_output() && self.rate.is_limited() && !is_exempt {
            let serves_field = first_field.is_some() || (awaits_field && is_inner_reference(unit));
            let is_urgent = candidate.is_urgent() || serves_field;
            let bytes = if candidate.controls.max_bitrate > 0 {
                measure(&decision, &self.gates.spare_references_if_kept(candidate, &decision))
            } else {
                unit.size.total
            };
            let offer = Offer { candidate, class, bytes, is_urgent };
            decision = self.within_limits(decision, &offer, anchor, ahead, reports);
        }

        // What follows from the decision.
        self.announcer.note_decision(unit, &decision, decoder);
        let cause = decision.fate.cause();
        let may_resume = self.rate.resume_points().are_possible();
        let ends_gop =
            cause.is_some_and(|cause| ends_gop(candidate, cause, awaits_field, may_resume));
        let ends_prediction =
            self.gates.note_decision(candidate, header, ends_gop, &decision, decoder);
        // A repeat in a hole pushes the last picture out of a decoder, and needs it for a reference.
        if ends_prediction && !self.flow.fills(unit) {
            decoder.drain();
        }
        if let Some(cause) = cause {
            if self.wants_repeat(candidate)
                && let Some(edit) = self.gates.repeat(unit, decoder)
            {
                decision = Decision { fate: Fate::Repeated(cause), edit };
            } else {
                decision = self.fill_hole(candidate, cause, decoder, reports);
            }
        }
        self.last_decision = Some(decision);
        // A field that is not shown says nothing of whether its partner is needed.
        if !is_unwanted {
            let outcome = cause.map_or(FirstField::Kept, FirstField::Removed);
            self.open_fields.open(unit.index, unit.field(), outcome);
        }
        let seen = Observation { candidate, class, fate: decision.fate, highest };
        self.monitor.observe(seen, &self.rate, self.speed.unwrap_or(1.0), reports);
        decision
    }

    /// Whether `fill=repeat` asks for a repeat in the place of this picture, if it is not shown.
    fn wants_repeat(&self, candidate: Candidate) -> bool {
        let unit = candidate.unit;
        let has_place = candidate.route == Route::InTurn && !unit.is_trimmed;
        // After a repeat at this time, a listed picture that is shown earlier would come too late.
        candidate.treatment.repeats()
            && has_place
            && !candidate.overtakes_listed
            && !self.is_among_reordered_listed(unit)
    }

    /// Listed picture A has left, and listed picture B is decoded later but shown earlier. The GOP cannot
    /// be sent again for B. So the pictures that are shown before A stay, hidden, and get no repeat.
    fn is_among_reordered_listed(&self, unit: &AccessUnit) -> bool {
        unit.picture.as_ref().is_some_and(|it| Some(Position::of(it)) < self.listed_overtaker)
    }

    /// For a picture that is removed for `cause`.
    fn fill_hole(
        &mut self,
        candidate: Candidate,
        cause: Cause,
        decoder: &mut Decoder,
        reports: &mut Reports,
    ) -> Decision {
        let nal_type = self.gates.output_type(candidate.unit);
        let Some(edit) = self.flow.fill(candidate, nal_type, decoder, reports) else {
            return Decision::removed(cause);
        };
        self.gates.note_filler();
        Decision { fate: Fate::Repeated(cause), edit }
    }

    /// A picture that is not to be shown is output only if a shown one may need it.
    fn decide_unwanted<'a>(
        &mut self,
        candidate: Candidate,
        clearance: Clearance,
        is_too_late: bool,
        highest: u8,
        ahead: &Ahead<impl Iterator<Item = Candidate<'a>> + Clone>,
    ) -> Decision {
        let unit = candidate.unit;
        // A hidden picture would leave its time empty. It is sent later, if it turns out to be needed.
        let yields_to_repeat = candidate.treatment == Treatment::HideAndRepeat
            && candidate.route == Route::InTurn
            && !is_too_late
            && !unit.is_trimmed
            && !self.is_among_reordered_listed(unit);
        // No keyframe needs another picture, and footage from outside a cut is not kept in vain.
        let is_idle_outside_cut = unit.is_trimmed && candidate.keep() == Keep::Keyframes;
        if clearance == Err(Cause::Dependency)
            || yields_to_repeat
            || is_idle_outside_cut
            || !is_needed(unit, highest, ahead)
        {
            if candidate.route != Route::Replay {
                self.rate.withdraw_last_picture();
            }
            return Decision::removed(Cause::Chosen(self.reason_if_unwanted(unit)));
        }
        let fate = if candidate.treatment.hides() { Fate::Hidden } else { Fate::Shown };
        as_cleared(fate, clearance)
    }

    /// To be called with the size of each access unit that is output.
    pub fn note_output(
        &mut self,
        candidate: Candidate,
        decision: &Decision,
        bytes: u64,
        decoder: &Decoder,
        reports: &mut Reports,
    ) {
        let unit = candidate.unit;
        let fate = decision.fate;
        let pause = self.flow.pause_before(candidate);
        self.flow.note_output(candidate, decision, decoder);
        if candidate.request.is_join {
            return;
        }
        self.monitor.usage.note_output(bytes, unit.counts() && !fate.is_repeated());
        if fate.is_repeated() {
            self.rate.charge_repeat(bytes, pause);
            if self.rate.repeats_exceed_limit() {
                reports.warn_once(Warning::RepeatsExceedLimit);
            }
        } else {
            self.rate.charge(unit, bytes);
        }
        if candidate.is_snapshot() && fate == Fate::Shown && unit.header.is_some() {
            self.snapshot = Snapshot::after(unit);
        }
    }

    /// Whether the output rests after this picture, so that a decoder has to be drained to show it.
    pub fn rests_after(&self, candidate: Candidate, fate: Fate) -> bool {
        // Without a backlog, the first removal behind a keyframe drains the decoder anyway.
        let is_single = candidate.is_snapshot() || self.has_backlog;
        let opens_frame = matches!(candidate.unit.field(), Some(Field::Opens { .. }));
        let would_stall_player = self.has_backlog
            && self.flow.would_stall_player(candidate, self.announcer.expects_reordering());
        fate == Fate::Shown
            && candidate.unit.header.is_some()
            && candidate.route == Route::InTurn
            && (candidate.controls.keep.is_idle() || would_stall_player)
            && candidate.request.showing != Showing::ForCaptions
            && !candidate.treatment.repeats()
            && !self.flow.fills(candidate.unit)
            && is_single
            && !opens_frame
    }

    fn reason_if_unwanted(&self, unit: &AccessUnit) -> Reason {
        if unit.is_trimmed { Reason::Cut } else { self.chooser.unwrap_or(Reason::Keep) }
    }

    /// What the rate limits leave of a decision to output a picture.
    fn within_limits<'a>(
        &mut self,
        mut decision: Decision,
        offer: &Offer,
        anchor: Anchor,
        ahead: &Ahead<impl Iterator<Item = Candidate<'a>> + Clone>,
        reports: &mut Reports,
    ) -> Decision {
        let Candidate { unit, controls, .. } = offer.candidate;
        let is_protected = || {
            controls.protect_base_layer
                && unit.role.temporal_id == 0
                && !is_unreferenced(unit, 0, anchor, ahead)
        };
        match self.rate.admit(offer, ahead.pictures.clone(), &self.hierarchy) {
            Admission::Whole => {}
            Admission::WithoutFiller => decision.edit.strips_filler = true,
            Admission::Refused { reason, over_limit } if is_protected() => {
                decision.edit.strips_filler = controls.max_bitrate > 0 && unit.size.filler > 0;
                if over_limit && reason != Reason::Qos {
                    reports.warn_once(Warning::LimitOutOfReach(reason));
                }
            }
            Admission::Refused { reason, .. } => return Decision::removed(Cause::Chosen(reason)),
        }
        decision
    }

    /// The highest sub-layer that the controls and the stream let out.
    fn highest_sub_layer(&mut self, candidate: Candidate) -> u8 {
        let unit = candidate.unit;
        self.highest_seen = self.highest_seen.max(unit.role.temporal_id);
        let announced = match &unit.picture {
            Some(picture) if !unit.role.layered => picture.sps().max_sub_layers_minus1,
            _ => 0,
        };
        announced.max(self.highest_seen).min(candidate.max_temporal_id()).min(MAX_TEMPORAL_ID)
    }

    /// Garbage goes on unless it is asked to go. Other buffers follow the picture before them.
    fn decide_without_picture(&mut self, candidate: Candidate) -> Decision {
        let unit = candidate.unit;
        if unit.is_void {
            return Decision::removed(Cause::Empty);
        }
        let chosen = chosen_removal_without_picture(candidate);
        if chosen.is_none() {
            match self.last_decision.map(|last| last.fate) {
                Some(Fate::Removed(cause)) if !unit.counts() => return Decision::removed(cause),
                Some(Fate::Repeated(cause)) if unit.continues => return Decision::removed(cause),
                Some(Fate::Repeated(cause)) if !unit.counts() && !candidate.treatment.repeats() => {
                    return Decision::removed(cause);
                }
                _ => {}
            }
        }
        if unit.continues
            && let Some(decision) = self.last_decision
        {
            return decision;
        }
        match chosen.or_else(|| self.rate.refusal(unit.size.total, unit.counts())) {
            Some(reason) => Decision::removed(Cause::Chosen(reason)),
            None => Decision { fate: Fate::Shown, edit: Edit::default() },
        }
    }
}

/// Whether a CRA picture of a thinned stream can start a sequence at no cost. Its RASL pictures may
/// then no longer predict from the pictures before it.
fn can_become_idr<'a>(
    candidate: Candidate,
    ahead: &Ahead<impl Iterator<Item = Candidate<'a>> + Clone>,
    decoder: &Decoder,
) -> bool {
    // `max-temporal-id` alone leaves the stream's own structure, and so its CRA pictures.
    let thins = candidate.treatment.rewrites_all() || candidate.controls.can_thin(0);
    if !thins || !candidate.unit.can_be_rewritten() {
        return false;
    }
    if !decoder.order_count().has_begun() {
        return true;
    }
    // The repeats of its leading pictures could only show it early.
    if candidate.treatment.repeats() {
        return false;
    }
    let mut later = ahead.pictures.clone();
    let end_of_unwanted = later.find(|it| !it.unit.role.leading || it.wanted != Wanted::No);
    let wants_no_leading = end_of_unwanted.map_or(ahead.reaches_end, |it| !it.unit.role.leading);
    wants_no_leading || decoder.held() == 0 || candidate.keep() == Keep::Keyframes
}

/// The decision to give a picture `fate`, unless the gates block it.
fn as_cleared(fate: Fate, clearance: Clearance) -> Decision {
    match clearance {
        Ok(edit) => Decision { fate, edit },
        Err(cause) => Decision::removed(cause),
    }
}

/// Whether this is a reference picture inside a pyramid: it predicts from one that is shown later.
fn is_inner_reference(unit: &AccessUnit) -> bool {
    let Some(picture) = &unit.picture else { return false };
    let references = &picture.references;
    !unit.role.sub_layer_non_reference
        && each_slot(references.used).any(|slot| references.pocs[slot] > picture.poc)
}

/// Whether this removal as good as ends the output until the next keyframe. Making that certain at
/// once lets a decoder put out the pictures that it holds back.
fn ends_gop(candidate: Candidate, cause: Cause, awaits_field: bool, may_resume: bool) -> bool {
    let unit = candidate.unit;
    if unit.role.irap {
        return true;
    }
    match cause {
        // Beside a backlog, the next picture may be wanted after all.
        Cause::Chosen(Reason::Keep) => {
            candidate.keep().is_idle() && !awaits_field && candidate.route == Route::InTurn
        }
        Cause::Chosen(Reason::MaxBitrate | Reason::MaxFramerate | Reason::Qos) => {
            let is_in_chain = candidate.class == Class::BASE
                && !unit.role.sub_layer_non_reference
                && !unit.role.leading;
            is_in_chain && !may_resume && has_no_reference_in_reserve(unit)
        }
        _ => false,
    }
}

/// A reference that is listed but not used, or a long-term one, could restart the chain.
fn has_no_reference_in_reserve(unit: &AccessUnit) -> bool {
    let Some(picture) = &unit.picture else { return false };
    let unused = picture.references.surviving & !picture.references.used;
    unused == 0 && picture.sps().long_term_ref_pics.is_none()
}

/// What the controls remove, rate limits aside. A second field comes with its `first_field`.
fn chosen_removal(
    candidate: Candidate,
    first_field: Option<FirstField>,
    is_unreferenced: impl FnOnce() -> bool,
) -> Option<Cause> {
    const BY_KEEP: Cause = Cause::Chosen(Reason::Keep);
    let role = candidate.unit.role;
    if role.temporal_id > candidate.max_temporal_id() {
        return Some(Cause::Chosen(Reason::MaxTemporalId));
    }
    if candidate.is_in_drop_aus() {
        return Some(Cause::Chosen(Reason::DropAus));
    }
    // Decoders are to pass such a picture over, so it is of no use, and must not use up a limit.
    let is_skipped = candidate.unit.picture.as_ref().is_some_and(|picture| picture.skipped);
    if is_skipped && candidate.treatment.can_thin_under(candidate.controls) {
        return Some(Cause::Chosen(Reason::DropUndecodable));
    }
    let keep = candidate.keep();
    match first_field {
        Some(FirstField::Kept) => return None,
        // A second field that others predict from stays, though its first field has gone.
        Some(FirstField::Removed(BY_KEEP)) if keep == Keep::Referenced => {}
        Some(FirstField::Removed(cause)) => return Some(cause),
        None => {}
    }
    let is_removed = match keep {
        Keep::All => false,
        Keep::Referenced => is_unreferenced(),
        Keep::Keyframes => !role.irap,
        Keep::None => true,
    };
    is_removed.then_some(BY_KEEP)
}

/// The option that removes garbage, or a buffer of parameter sets or SEI alone.
fn chosen_removal_without_picture(candidate: Candidate) -> Option<Reason> {
    let unit = candidate.unit;
    let is_garbage = unit.counts();
    if is_garbage && candidate.is_in_drop_aus() {
        return Some(Reason::DropAus);
    }
    if is_garbage && candidate.controls.drop_undecodable {
        return Some(Reason::DropUndecodable);
    }
    let is_off = candidate.keep() == Keep::None && !unit.continues;
    // The parameter sets of a preroll buffer move on to the picture that needs them.
    let is_removed = is_off || (is_garbage && candidate.keep().is_idle()) || unit.is_preroll;
    is_removed.then_some(Reason::Keep)
}

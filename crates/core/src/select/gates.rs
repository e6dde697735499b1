// SPDX-License-Identifier: MPL-2.0

//! Says which pictures a decoder of the output can decode.

use super::candidate::Candidate;
use super::decision::{Cause, Clearance, Decision, Edit, Fate, SpareReferences};
use super::exact_gate::ExactGate;
use super::filling::Filling;
use super::header_gate::HeaderGate;
use super::sequence_start::with_free_poc;
use crate::decoder::Decoder;
use crate::h265::{NalHeader, NalType};
use crate::picture::{AccessUnit, Picture};

#[derive(Default)]
pub struct Gates {
    exact: ExactGate,
    by_headers: HeaderGate,
    filling: Filling,
    /// Whether any picture has been removed or hidden. Until then the output is the input, and the
    /// input's own faults are not mended.
    has_thinned: bool,
}

impl Gates {
    /// The input goes on with a keyframe that has nothing to do with the pictures before it.
    pub fn end_sequence(&mut self) {
        self.by_headers.end_sequence();
    }

    /// For a keyframe that has been output before, and comes again.
    pub fn rewind(&mut self, decoder: &mut Decoder) {
        self.exact.rewind(decoder);
    }

    /// For a removed picture in front of the first entry point.
    pub fn note_join(&mut self) {
        self.exact.note_join();
    }

    /// The spare references of the picture that was output last.
    pub fn spare_references(&self) -> &SpareReferences {
        self.filling.spare_references()
    }

    /// The spare references that the picture would have if it were kept.
    pub fn spare_references_if_kept(
        &self,
        candidate: Candidate,
        decision: &Decision,
    ) -> SpareReferences {
        if !candidate.treatment.repeats() {
            return SpareReferences::default();
        }
        let Some(header) = candidate.unit.header else { return SpareReferences::default() };
        let Some(picture) = &candidate.unit.picture else { return SpareReferences::default() };
        let mut trial = self.filling.clone();
        trial.keep(header.nal_type, picture, decision);
        trial.into_spare_references()
    }

    /// Whether the picture can be decoded from what was output, and with which changes. To be
    /// called for every picture, and followed by `note_decision`.
    pub fn judge(
        &mut self,
        candidate: Candidate,
        header: NalHeader,
        decoder: &mut Decoder,
    ) -> Clearance {
        let unit = candidate.unit;
        let drops_undecodable = candidate.controls.drop_undecodable;
        let fills = candidate.treatment.repeats();
        if decoder.is_drained() {
            self.by_headers.cut();
        }
        let by_headers = self.by_headers.judge(unit, header, drops_undecodable);
        let Some(picture) = &unit.picture else {
            // Beside repeats, the unread slice headers would have to be rewritten for another SPS.
            if fills && by_headers.is_ok() {
                return Err(Cause::Dependency);
            }
            return by_headers;
        };
        let mut clearance =
            match self.exact.judge(unit, header, picture, drops_undecodable, decoder) {
                Ok(exact) if unit.role.layered => with_layers(unit, picture, exact, by_headers),
                exact => exact,
            };
        if decoder.is_too_late(picture) && !candidate.treatment.hides() {
            clearance = clearance.and(Err(Cause::Dependency));
        }
        if fills {
            let is_decodable = clearance.is_ok();
            clearance = self.filling.judge(header.nal_type, picture, clearance, decoder);
            // An I picture that does not fit between the repeats can start a sequence behind them.
            let can_restart = is_decodable && unit.is_plain_intra() && decoder.is_latest(picture);
            if clearance.is_err() && can_restart {
                clearance = Ok(Edit::as_idr(picture));
            }
        } else {
            self.filling.end_sequence();
        }
        let edit = clearance?;
        let is_rewritten = candidate.treatment.rewrites_all();
        let is_own_output = self.has_thinned || is_rewritten || unit.is_spliced;
        if is_own_output && unit.can_be_rewritten() {
            return Ok(with_free_poc(edit, header.nal_type, picture, decoder.held_pocs()));
        }
        Ok(edit)
    }

    /// Takes note of the decision. Returns whether a removal leaves a decoder nothing to predict
    /// from, as `ends_gop` ensures.
    pub fn note_decision(
        &mut self,
        candidate: Candidate,
        header: NalHeader,
        ends_gop: bool,
        decision: &Decision,
        decoder: &mut Decoder,
    ) -> bool {
        let unit = candidate.unit;
        let cause = decision.fate.cause();
        self.has_thinned |= decision.fate != Fate::Shown;
        self.by_headers.note_decision(unit, header, cause, decision.edit.starts_sequence());
        match &unit.picture {
            Some(picture) => self.exact.note_decision(header, picture, decision, decoder),
            None if cause.is_some() => self.exact.note_unread_removed(decoder),
            None => decoder.store_unread(),
        }
        if ends_gop {
            decoder.lose_all();
            self.by_headers.cut();
        }
        if candidate.treatment.repeats() {
            if let Some(picture) = &unit.picture
                && cause.is_none()
            {
                self.filling.keep(header.nal_type, picture, decision);
            }
            // A later repeat may copy any picture, so a decoder must never be told to let them go.
            return false;
        }
        if cause.is_none() {
            return false;
        }
        let references_are_known = unit.picture.is_some() && !unit.role.layered;
        if references_are_known { decoder.held() == 0 } else { self.by_headers.is_cut() }
    }

    /// Puts a repeat in the place of the picture whose removal was just noted, if there can be one.
    pub fn repeat(&mut self, unit: &AccessUnit, decoder: &mut Decoder) -> Option<Edit> {
        let picture = unit.picture.as_ref()?;
        let edit = self.filling.repeat(unit.header?.nal_type, picture, decoder)?;
        self.exact.note_repeat(picture, &edit, decoder);
        Some(edit)
    }

    /// The NAL unit type that a removed picture would have been output with, if it had a place.
    pub fn output_type(&self, unit: &AccessUnit) -> Option<NalType> {
        self.exact.output_type(unit, unit.header?.nal_type, unit.picture.as_ref()?)
    }

    /// For a picture that fills a hole. No repeat of `fill=repeat` can reach past it.
    pub fn note_filler(&mut self) {
        self.has_thinned = true;
        self.filling.end_sequence();
    }
}

/// The references of higher layers are not read, so both gates have to agree.
fn with_layers(
    unit: &AccessUnit,
    picture: &Picture,
    exact: Edit,
    by_headers: Clearance,
) -> Clearance {
    if exact.starts_sequence() {
        return if unit.role.irap { Ok(exact) } else { Err(Cause::Dependency) };
    }
    if by_headers?.starts_sequence() { Ok(Edit::as_bla(picture)) } else { Ok(exact) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::Treatment;
    use crate::report::Reason;

    /// The fates that differ from `Shown` once access unit `dropped` is removed.
    fn losses(stream: &str, dropped: u64, treatment: Treatment) -> Vec<(u64, Fate)> {
        let mut gates = Gates::default();
        let mut decoder = Decoder::default();
        let mut losses = Vec::new();
        for mut unit in crate::parser::parse_bundled(stream) {
            if treatment == Treatment::RemoveByNalHeaders {
                unit.picture = None;
            }
            let header = unit.header.unwrap();
            let controls = Default::default();
            let candidate = Candidate::plain(&unit, &controls, treatment);
            let mut decision = match gates.judge(candidate, header, &mut decoder) {
                Ok(edit) => Decision { fate: Fate::Shown, edit },
                Err(cause) => Decision::removed(cause),
            };
            if unit.index == dropped {
                decision = Decision::removed(Cause::Chosen(Reason::DropAus));
            }
            gates.note_decision(candidate, header, false, &decision, &mut decoder);
            if let Some(cause) = decision.fate.cause()
                && gates.repeat(&unit, &mut decoder).is_some()
            {
                decision.fate = Fate::Repeated(cause);
            }
            if unit.index != dropped && decision.fate != Fate::Shown {
                losses.push((unit.index, decision.fate));
            }
        }
        losses
    }

    #[test]
    fn a_p_chain_resumes_at_the_next_keyframe() {
        for (treatment, fate) in [
            (Treatment::RemoveByNalHeaders, Fate::Removed(Cause::Dependency)),
            (Treatment::Remove, Fate::Removed(Cause::Dependency)),
            (Treatment::Repeat, Fate::Repeated(Cause::Dependency)),
        ] {
            assert_eq!(losses("x265-camera-p-only", 27, treatment), [(28, fate), (29, fate)]);
        }
    }

    #[test]
    fn only_slice_headers_show_that_nothing_predicts_from_a_picture_typed_as_referenced() {
        assert_eq!(losses("kvazaar-no-layers", 5, Treatment::Remove), []);
        assert_eq!(losses("kvazaar-no-layers", 5, Treatment::RemoveByNalHeaders)[0].0, 6);
    }
}

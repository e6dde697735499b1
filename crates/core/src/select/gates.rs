// SPDX-License-Identifier: MPL-2.0

//! Follows what a decoder of the output holds, and says which pictures it can decode.

use super::candidate::Candidate;
use super::decision::{Cause, Clearance, Decision, Edit, Fate, Spares};
use super::exact_gate::ExactGate;
use super::filling::Filling;
use super::header_gate::HeaderGate;
use crate::h265::NalHeader;
use crate::options::Treatment;
use crate::picture::references::Slots;
use crate::picture::{AccessUnit, Anchor, Picture};

#[derive(Default)]
pub struct Gates {
    exact: ExactGate,
    by_headers: HeaderGate,
    filling: Filling,
}

impl Gates {
    pub fn anchor(&self) -> Anchor {
        self.exact.count.anchor()
    }

    /// The references of the last picture that a decoder of the output lacks.
    pub fn lacking(&self) -> Slots {
        self.exact.removed
    }

    /// Gives up the references that a decoder of the output holds.
    pub fn cut(&mut self) {
        self.exact.cut();
        self.by_headers.cut();
    }

    /// For a keyframe that has been output before, and comes again.
    pub fn rewind(&mut self) {
        self.exact.rewind();
    }

    /// Those of the picture that was recorded last.
    pub fn spares(&self) -> &Spares {
        &self.filling.spares
    }

    /// Those that the picture would have if it were kept with `edit`.
    pub fn spares_if_kept(&self, candidate: Candidate, edit: &Edit) -> Spares {
        let (Treatment::Repeat, Some(header), Some(picture)) =
            (candidate.treatment, candidate.unit.header, &candidate.unit.picture)
        else {
            return Spares::default();
        };
        let mut trial = self.filling.clone();
        trial.keep(header.nal_type, picture, edit);
        trial.spares
    }

    /// Whether the picture can be decoded from what was output, and with which changes. With
    /// `only_whole`, damage counts too. To be called for every picture, and followed by `record`.
    pub fn judge(
        &mut self,
        candidate: Candidate,
        header: NalHeader,
        only_whole: bool,
    ) -> Clearance {
        let (unit, fills) = (candidate.unit, candidate.treatment == Treatment::Repeat);
        let by_headers = self.by_headers.judge(unit, header, only_whole);
        let Some(picture) = &unit.picture else {
            // Beside repeats, its headers would have to be made to suit another SPS.
            return by_headers.and_then(|r| if fills { Err(Cause::Dependency) } else { Ok(r) });
        };
        let clearance = match self.exact.judge(unit, header, picture, only_whole) {
            Ok(exact) if unit.role.layered => with_layers(unit, picture, exact, by_headers),
            exact => exact,
        };
        if fills {
            return self.filling.judge(header.nal_type, picture, clearance);
        }
        self.filling.end_sequence();
        clearance
    }

    /// Takes note of the decision, and puts a repeat in the place of a removed picture where it
    /// can. Returns whether the removal leaves a decoder nothing to predict from, as `cuts`
    /// ensures.
    pub fn record(
        &mut self,
        candidate: Candidate,
        header: NalHeader,
        cuts: bool,
        decision: &mut Decision,
    ) -> bool {
        let (unit, cause) = (candidate.unit, decision.fate.cause());
        self.by_headers.record(unit, header, cause, decision.edit.starts_sequence());
        match &unit.picture {
            Some(picture) => self.exact.record(header, picture, decision),
            None if cause.is_some() => self.exact.note_unread_removed(),
            None => {}
        }
        if cuts {
            self.cut();
        }
        if candidate.treatment == Treatment::Repeat {
            unit.picture.iter().for_each(|picture| self.fill(header, picture, decision));
            // A later repeat may copy any picture, so a decoder must never be told to let them go.
            return false;
        }
        let is_exact = unit.picture.is_some() && !unit.role.layered;
        cause.is_some() && if is_exact { self.exact.is_cut() } else { self.by_headers.is_cut() }
    }

    fn fill(&mut self, header: NalHeader, picture: &Picture, decision: &mut Decision) {
        let Some(cause) = decision.fate.cause() else {
            return self.filling.keep(header.nal_type, picture, &decision.edit);
        };
        if self.filling.can_repeat(picture)
            && let Some(edit) = (self.exact)
                .replace(picture, |kept| self.filling.repeat(header.nal_type, picture, kept))
        {
            *decision = Decision { fate: Fate::Repeated(cause), edit };
        }
    }
}

/// The references of higher layers are not read, so both gates have to agree.
fn with_layers(
    unit: &AccessUnit,
    picture: &Picture,
    exact: Edit,
    by_headers: Clearance,
) -> Clearance {
    match exact.starts_sequence() {
        true if unit.role.irap => Ok(exact),
        true => Err(Cause::Dependency),
        false if by_headers?.starts_sequence() => Ok(Edit::as_bla(picture)),
        false => Ok(exact),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::Reason;

    /// The fates that differ from `Shown` once access unit `dropped` is removed.
    fn losses(stream: &str, dropped: u64, treatment: Treatment) -> Vec<(u64, Fate)> {
        let (mut gates, mut losses) = (Gates::default(), Vec::new());
        for mut unit in crate::parser::parse_bundled(stream) {
            unit.picture.take_if(|_| treatment == Treatment::RemoveByNalHeaders);
            let (class, wanted, header) =
                (Default::default(), Default::default(), unit.header.unwrap());
            let candidate = Candidate {
                unit: &unit,
                class,
                wanted,
                treatment,
                route: Default::default(),
                delay: 0,
            };
            let mut decision = match gates.judge(candidate, header, false) {
                _ if unit.index == dropped => Decision::removed(Cause::Chosen(Reason::DropAus)),
                Ok(edit) => Decision { fate: Fate::Shown, edit },
                Err(cause) => Decision::removed(cause),
            };
            gates.record(candidate, header, false, &mut decision);
            losses.extend(
                (unit.index != dropped && decision.fate != Fate::Shown)
                    .then_some((unit.index, decision.fate)),
            );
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

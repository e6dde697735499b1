// SPDX-License-Identifier: MPL-2.0

//! Which pictures may predict from which, and their order around an IRAP picture, or keyframe
//! (7.4.2.2 and 8.3.2). Tools that thin or seek by NAL unit headers alone rely on these rules.

use super::decoded::Decoded;
use super::findings::{Debounce, Findings};
use crate::h265::{MAX_SUB_LAYERS, NalHeader, NalType};
use crate::picture::references::{Slots, each_slot};
use crate::report::{Check, Rule, Violation};
use std::collections::BTreeMap;

/// An IRAP picture, and what has come since.
#[derive(Clone, Copy)]
struct Keyframe {
    nal_type: NalType,
    poc: i64,
    /// Of the IRAP picture before it, and of the last picture that is shown before it.
    earlier_keyframe: Option<i64>,
    earlier_shown: Option<i64>,
    highest_rasl: Option<i64>,
    lowest_radl: Option<i64>,
    trailing_count: u64,
}

/// The references that a decoder holds, by what restricts their use.
#[derive(Default)]
struct Held {
    /// Entry n has those of sub-layer n and above.
    from_sub_layer: [Slots; MAX_SUB_LAYERS + 1],
    non_reference: Slots,
    rasl: Slots,
    /// Decoded or shown before the last IRAP picture, and decoded before it.
    before_keyframe: Slots,
    decoded_before_keyframe: Slots,
    /// Decoded before an STSA picture of their sub-layer, or before a picture of a lower one.
    before_stsa: Slots,
    before_lower: Slots,
}

#[derive(Default)]
pub struct StructureCheck {
    held: Held,
    keyframe: Option<Keyframe>,
    highest_shown: Option<i64>,
    /// One for each constraint that has been broken, by its text.
    debounces: BTreeMap<&'static str, Debounce>,
}

impl Held {
    fn retain(&mut self, surviving: Slots) {
        self.from_sub_layer.iter_mut().for_each(|slots| *slots &= surviving);
        self.non_reference &= surviving;
        self.rasl &= surviving;
        self.before_keyframe &= surviving;
        self.decoded_before_keyframe &= surviving;
        self.before_stsa &= surviving;
        self.before_lower &= surviving;
    }

    /// Those of a sub-layer, and those above it.
    fn around(&self, temporal_id: u8) -> (Slots, Slots) {
        let own = usize::from(temporal_id);
        (self.from_sub_layer[own] & !self.from_sub_layer[own + 1], self.from_sub_layer[own + 1])
    }

    /// The references that the picture must not have, and what it does with them.
    fn forbidden(&self, decoded: &Decoded) -> Option<(Slots, &'static str)> {
        let NalHeader { nal_type, temporal_id, .. } = decoded.coded.header;
        let (used, listed) = (decoded.references.used, decoded.references.surviving);
        let ((same, higher), sps) = (self.around(temporal_id), &decoded.coded.sets.sps);
        let any = |slots: Slots, fault: &'static str| (slots != 0).then_some((slots, fault));
        let nested = if sps.temporal_id_nesting { self.before_lower } else { 0 };
        // The second field of an IRAP picture may come first, and keep what the leading ones need.
        let kept_by_trailing = if sps.vui.field_seq { used } else { listed };

        any(used & higher, "predicts from a higher sub-layer")
            .or_else(|| {
                let fault =
                    "predicts from a picture of its sub-layer that is typed as non-reference";
                any(used & same & self.non_reference, fault)
            })
            .or_else(|| match nal_type {
                _ if nal_type.is_tsa() => any(
                    listed & (same | higher),
                    "is a TSA picture, but keeps a reference in its own or a higher sub-layer",
                ),
                _ if nal_type.is_stsa() => {
                    any(used & same, "is an STSA picture, but predicts from its own sub-layer")
                }
                _ => any(
                    used & same & self.before_stsa,
                    "predicts across an STSA picture of its sub-layer",
                ),
            })
            .or_else(|| {
                let fault = "breaks temporal nesting, since it predicts across a picture of a \
                             lower sub-layer than its reference";
                any(used & nested, fault)
            })
            .or_else(|| match nal_type {
                _ if nal_type.is_rasl() => None,
                _ if nal_type.is_leading() => any(
                    used & (self.rasl | self.decoded_before_keyframe),
                    "is a RADL picture, but predicts from a RASL picture or from before its IRAP \
                     picture",
                ),
                _ if !nal_type.is_irap() => any(
                    kept_by_trailing & self.before_keyframe,
                    "is a trailing picture, but keeps a reference from before its IRAP picture",
                ),
                _ => any(used, "is an IRAP picture, but marks a reference as used").or(any(
                    listed & self.before_keyframe,
                    "is a CRA picture, but keeps a reference from before the previous IRAP picture",
                )),
            })
    }

    fn enter(&mut self, NalHeader { nal_type, temporal_id, .. }: NalHeader, slot: Slots) {
        let (same, higher) = self.around(temporal_id);
        self.before_lower |= higher;
        if nal_type.is_stsa() {
            self.before_stsa |= same;
        } else if nal_type.is_irap() {
            self.decoded_before_keyframe = self.from_sub_layer[0];
            self.before_keyframe = self.decoded_before_keyframe;
        } else if nal_type.is_leading() {
            self.before_keyframe |= slot;
            self.rasl |= if nal_type.is_rasl() { slot } else { 0 };
        }
        self.non_reference |= if nal_type.is_sub_layer_non_reference() { slot } else { 0 };
        for (lowest, slots) in (0..).zip(&mut self.from_sub_layer) {
            *slots |= if lowest <= temporal_id { slot } else { 0 };
        }
    }
}

impl Keyframe {
    /// What is wrong with the type or the place of a picture that follows it.
    fn misplaces(&mut self, nal_type: NalType, poc: i64, has_fields: bool) -> Option<&'static str> {
        if !nal_type.is_leading() {
            self.trailing_count += 1;
            return (poc < self.poc)
                .then_some("is shown before its IRAP picture, but not typed as leading");
        }
        match nal_type.is_rasl() {
            true => self.highest_rasl = self.highest_rasl.max(Some(poc)),
            false => {
                self.lowest_radl = Some(self.lowest_radl.map_or(poc, |lowest| lowest.min(poc)))
            }
        }
        let allows_rasl = matches!(self.nal_type, NalType::CRA | NalType::BLA_W_LP);
        let allows_radl = !matches!(self.nal_type, NalType::IDR_N_LP | NalType::BLA_N_LP);
        let is_mixed =
            self.highest_rasl.zip(self.lowest_radl).is_some_and(|(rasl, radl)| radl < rasl);
        Some(match nal_type.is_rasl() {
            _ if poc > self.poc => "is typed as leading, but shown after its IRAP picture",
            _ if self.trailing_count > u64::from(has_fields) => {
                "is a leading picture, but decoded after a trailing one"
            }
            true if !allows_rasl => {
                "is a RASL picture, which the type of its IRAP picture rules out"
            }
            false if !allows_radl => {
                "is a RADL picture, which the type of its IRAP picture rules out"
            }
            _ if is_mixed => {
                "is a leading picture, and leaves a RASL picture shown after a RADL picture"
            }
            true if Some(poc) < self.earlier_keyframe => {
                "is a RASL picture, but shown before the previous IRAP picture"
            }
            false if Some(poc) < self.earlier_shown => {
                "is a RADL picture, but shown before a picture that precedes its IRAP picture"
            }
            _ => return None,
        })
    }
}

impl StructureCheck {
    /// Where the picture `is_faulted` already, a loss or a cut explains whatever else is wrong.
    pub fn inspect(&mut self, decoded: &Decoded, is_faulted: bool, findings: &mut Findings) {
        let (header, references) = (decoded.coded.header, decoded.references);
        self.held.retain(references.surviving);
        let forbidden = self.held.forbidden(decoded);
        self.held.enter(header, references.own);
        let misplaced = self.follow_keyframes(decoded);
        if is_faulted || decoded.written.unit.discont && !header.nal_type.is_irap() {
            // Its own IRAP picture may be among the lost.
            self.keyframe.take_if(|_| !header.nal_type.is_irap());
            return;
        }
        if let Some((slots, fault)) = forbidden {
            let other = each_slot(slots).next().map(|slot| references.pocs[slot]);
            self.report(fault, other, decoded, findings);
        }
        if let Some(fault) = wrong_sub_layer(header).or(misplaced) {
            self.report(fault, None, decoded, findings);
        }
    }

    fn follow_keyframes(&mut self, decoded: &Decoded) -> Option<&'static str> {
        let (nal_type, poc) = (decoded.coded.header.nal_type, decoded.poc);
        if decoded.starts_sequence {
            (self.keyframe, self.highest_shown) = (None, None);
        }
        let earlier_shown = self.highest_shown;
        self.highest_shown = earlier_shown.max(Some(poc).filter(|_| decoded.coded.pic_output));
        if !nal_type.is_irap() {
            let has_fields = decoded.coded.sets.sps.vui.field_seq;
            return self.keyframe.as_mut()?.misplaces(nal_type, poc, has_fields);
        }
        self.keyframe = Some(Keyframe {
            nal_type,
            poc,
            earlier_keyframe: self.keyframe.map(|earlier| earlier.poc),
            earlier_shown,
            highest_rasl: None,
            lowest_radl: None,
            trailing_count: 0,
        });
        (Some(poc) < earlier_shown)
            .then_some("is an IRAP picture, but shown before a picture that was decoded earlier")
    }

    fn report(
        &mut self,
        fault: &'static str,
        other: Option<i64>,
        decoded: &Decoded,
        findings: &mut Findings,
    ) {
        if !self.debounces.entry(fault).or_default().admits(findings.place) {
            return;
        }
        let violation =
            Violation::new(Check::OutputOrder, Rule::ReferenceStructure, findings.place);
        findings.violate(violation, || {
            let other =
                other.map_or(String::new(), |poc| format!(" (POC {})", decoded.as_in_source(poc)));
            format!(
                "The picture with POC {} {fault}{other}; have the encoder correct its NAL unit \
                 headers, and until then do not thin by them alone.",
                decoded.source.poc
            )
        });
    }
}

fn wrong_sub_layer(NalHeader { nal_type, temporal_id, .. }: NalHeader) -> Option<&'static str> {
    match temporal_id {
        0 if nal_type.is_tsa() || nal_type.is_stsa() => {
            Some("is a TSA or STSA picture in sub-layer 0")
        }
        1.. if nal_type.is_irap() => Some("is an IRAP picture outside sub-layer 0"),
        _ => None,
    }
}

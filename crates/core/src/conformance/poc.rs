// SPDX-License-Identifier: MPL-2.0

//! Each picture of a sequence needs its own picture order count (POC), which every decoder derives
//! alike.

use super::decoded::Decoded;
use super::findings::{Debounce, Findings};
use crate::picture::references::each_slot;
use crate::report::{Check, Rule, Violation};

#[derive(Default)]
pub struct PocCheck {
    /// The highest POC of the sequence. Bit n says that there was one that is lower by n.
    recent: Option<(i64, u128)>,
    /// The POC of `prevTid0Pic`.
    anchor: Option<i64>,
    debounce: Debounce,
}

impl PocCheck {
    /// Returns whether the POC has been there before.
    fn enter(&mut self, poc: i64) -> bool {
        let (highest, seen) = self.recent.get_or_insert((poc, 0));
        let distance = highest.abs_diff(poc).min(u128::BITS.into()) as u32;
        if poc > *highest {
            (*highest, *seen) = (poc, seen.unbounded_shl(distance) | 1);
            return false;
        }
        let own = 1_u128.unbounded_shl(distance);
        std::mem::replace(seen, *seen | own) & own != 0
    }

    /// Returns whether the picture is at fault. A keyframe that `is_reported` already marks a cut
    /// in the stream, so the POCs before it no longer count.
    #[inline(always)]
    pub fn inspect(
        &mut self,
        decoded: &Decoded,
        is_reported: bool,
        findings: &mut Findings,
    ) -> bool {
        let (header, references, poc) = (decoded.coded.header, decoded.references, decoded.poc);
        if decoded.starts_sequence || is_reported && header.nal_type.is_irap() {
            (self.recent, self.anchor) = (None, None);
        }
        let is_held = each_slot(references.surviving & references.long_term)
            .any(|slot| references.pocs[slot] == poc);
        let is_duplicate = (self.enter(poc) || is_held) && references.used & references.absent == 0;
        let step = self.anchor.map_or(0, |anchor| anchor.abs_diff(poc));
        if header.is_anchor() {
            self.anchor = Some(poc);
        }
        let longest = decoded.coded.sets.sps.max_poc_lsb() as u64 / 2 - 1;
        if !is_duplicate && step <= longest {
            return false;
        }
        if is_duplicate {
            // A count that has jumped back would hit each of its old values again.
            self.recent = Some((poc, 1));
        }
        if !self.debounce.admits(findings.place) {
            return true;
        }
        let poc = decoded.source.poc;
        let violation = Violation::new(Check::OutputOrder, Rule::DuplicatePoc, findings.place);
        if is_duplicate {
            findings.violate(violation, || {
                format!(
                    "An earlier picture of the same sequence has POC {poc} too, so decoders drop \
                     one; look for a lost IDR picture, or a tool that removed pictures without \
                     mending the count."
                )
            });
        } else {
            findings.violate(violation.measured(step, longest), || {
                format!(
                    "POC {poc} is a step of {step} from the picture that it is counted from, but \
                     its bits allow {longest}; have the encoder raise \
                     log2_max_pic_order_cnt_lsb_minus4."
                )
            });
        }
        true
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Each picture of a sequence has a POC of its own, which every decoder derives alike.

use super::decoded::Decoded;
use super::findings::{Breach, Findings, Latch};
use crate::picture::references::each_slot;
use crate::report::{Check, Rule};

#[derive(Default)]
pub struct CountCheck {
    /// The highest POC of the sequence. Bit n says that there was one that is lower by n.
    recent: Option<(i64, u128)>,
    /// The POC of `prevTid0Pic`.
    anchor: Option<i64>,
    latch: Latch,
}

impl CountCheck {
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

    /// Returns whether the picture is at fault. One that `is_reported` as out of order is a cut in
    /// the stream if it is a keyframe, and that is one fault.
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
        if self.latch.trips(findings.place) {
            report(decoded.source.poc, Some((step, longest)).filter(|_| !is_duplicate), findings);
        }
        true
    }
}

fn report(poc: i64, step: Option<(u64, u64)>, findings: &mut Findings) {
    let breach = Breach::new(Check::OutputOrder, Rule::DuplicatePoc, findings.place);
    match step {
        None => findings.violate(breach, || {
            format!(
                "An earlier picture of the same sequence has POC {poc} too, so decoders drop one; \
                 look for a lost IDR picture, or a tool that removed pictures without mending the count."
            )
        }),
        Some((step, longest)) => findings.violate(breach.measured(step, longest), || {
            format!(
                "POC {poc} is a step of {step} from the picture that it is counted from, but its \
                 bits allow {longest}; have the encoder raise log2_max_pic_order_cnt_lsb_minus4."
            )
        }),
    }
}

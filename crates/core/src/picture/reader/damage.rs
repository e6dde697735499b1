// SPDX-License-Identifier: MPL-2.0

//! Signs of loss that no single header shows.

use super::slicing::{Slicing, SlicingWatch};
use crate::h265::Sps;
use crate::picture::{AccessUnit, Picture, Role};
use std::sync::Arc;

#[derive(Clone, Copy)]
struct RecentPocs {
    sequence: u64,
    highest: i64,
    /// Bit n: there was a picture with a POC that is lower by n.
    seen: u64,
}

#[derive(Default)]
pub struct DamageDetector {
    slicing: SlicingWatch,
    /// The one that `slicing` has learnt under.
    sps: Option<Arc<Sps>>,
    /// A depayloader flags the buffer that a loss has cut short, not the one after the loss.
    follows_loss: bool,
    recent: Option<RecentPocs>,
    follows_trailing: bool,
}

impl DamageDetector {
    pub fn inspect(
        &mut self,
        unit: &mut AccessUnit,
        address_digest: u64,
        covers_every_row: impl FnOnce(&mut AccessUnit) -> Option<bool>,
    ) {
        unit.follows_loss = std::mem::take(&mut self.follows_loss) || unit.discont;
        if let Some(picture) = &unit.picture {
            if !self.sps.as_ref().is_some_and(|known| Arc::ptr_eq(known, &picture.sets.sps)) {
                self.sps = Some(picture.sets.sps.clone());
                self.slicing.forget_habits();
            }
            let slicing = Slicing { segments: picture.slice_segments, address_digest };
            let (borders_loss, is_irap) = (unit.discont || unit.precedes_loss, unit.role.irap);
            unit.follows_hidden_loss =
                self.poc_has_restarted(picture) | self.lacks_irap(unit.role, picture);
            unit.damaged = unit.damaged
                || self
                    .slicing
                    .lacks_slices(slicing, is_irap, borders_loss, || covers_every_row(unit));
        }
        self.follows_loss = unit.follows_loss && (unit.damaged || unit.picture.is_none());
    }

    /// After the loss of an IDR picture, or of over half the POC's range, the POC repeats itself
    /// or steps back further than any reordering explains.
    fn poc_has_restarted(&mut self, picture: &Picture) -> bool {
        let fresh = RecentPocs { sequence: picture.sequence, highest: picture.poc, seen: 1 };
        let Some(recent) =
            self.recent.as_mut().filter(|recent| recent.sequence == picture.sequence)
        else {
            self.recent = Some(fresh);
            return false;
        };
        let distance = recent.highest.abs_diff(picture.poc).min(u64::BITS.into()) as u32;
        if picture.poc > recent.highest {
            *recent = RecentPocs { seen: recent.seen.unbounded_shl(distance) | 1, ..fresh };
            return false;
        }
        let own = 1_u64.unbounded_shl(distance);
        let reorder = picture.sps().max_num_reorder_pics();
        let later = || (recent.seen & own.wrapping_sub(1)).count_ones();
        let has_restarted = recent.seen & own != 0
            || picture.references.absent != 0 && later() > u32::from(reorder);
        *recent =
            if has_restarted { fresh } else { RecentPocs { seen: recent.seen | own, ..*recent } };
        has_restarted
    }

    /// Leading pictures never follow trailing ones, unless their own IRAP picture is lost.
    fn lacks_irap(&mut self, role: Role, picture: &Picture) -> bool {
        let is_trailing = !role.irap && !role.leading;
        // The second field of an IRAP picture may come before the leading pictures.
        std::mem::replace(&mut self.follows_trailing, is_trailing)
            && role.leading
            && !picture.sps().vui.field_seq
    }
}

//! The reference picture set of a picture as it leaves.

use crate::h265::slice::{LongTermRef, RefPicSet};
use crate::picture::Picture;
use crate::picture::references::{SLOT_COUNT, each_slot};
use crate::select::Recoding;

#[derive(Default)]
pub struct ReferenceWriter {
    /// By slot: the POC shift with which that picture left.
    shifts: [i64; SLOT_COUNT],
    pub set: RefPicSet,
}

impl ReferenceWriter {
    /// To be called for each picture that leaves. Returns whether `set` replaces `source`.
    #[inline]
    pub fn recode(&mut self, source: &RefPicSet, picture: &Picture, recoding: &Recoding) -> bool {
        self.shifts[picture.references.own_slot()] = recoding.poc_shift;
        let is_needed = Self::is_needed(source, recoding);
        if is_needed {
            self.write(source, picture, recoding);
        }
        is_needed
    }

    /// Long-term references are named by their POC, and short-term ones by their distance.
    #[inline]
    pub fn is_needed(source: &RefPicSet, recoding: &Recoding) -> bool {
        recoding.unlisted != 0
            || recoding.nal_type.is_some_and(|nal_type| nal_type.is_idr())
            || recoding.poc_shift != 0 && !source.long_term.is_empty()
    }

    fn write(&mut self, source: &RefPicSet, picture: &Picture, recoding: &Recoding) {
        let (references, max_poc_lsb) = (&picture.references, picture.max_poc_lsb());
        self.set.long_term.clear();
        if recoding.nal_type.is_some_and(|nal_type| nal_type.is_idr()) {
            self.set.short_term = Default::default();
            return;
        }
        let unlisted = || each_slot(recoding.unlisted & !references.long_term);
        self.set.short_term = source.short_term.without(|delta| {
            unlisted().any(|slot| references.pocs[slot] == picture.poc + i64::from(delta))
        });
        let mut least_cycle = 0;
        for entry in &source.long_term {
            let slot =
                references.find_long_term(entry, picture.poc, max_poc_lsb, references.long_term);
            let Some(slot) = slot.filter(|slot| recoding.unlisted >> slot & 1 == 0) else {
                continue;
            };
            let poc = references.pocs[slot] - self.shifts[slot];
            let cycle = (picture.poc - recoding.poc_shift).div_euclid(max_poc_lsb)
                - poc.div_euclid(max_poc_lsb);
            // A shift can give two pictures the same low bits. The syntax has no way to step back.
            let wants_msb =
                entry.delta_msb_cycle.is_some() || recoding.poc_shift != self.shifts[slot];
            let delta_msb_cycle = u32::try_from(cycle)
                .ok()
                .filter(|&cycle| wants_msb && cycle >= least_cycle && cycle < u32::MAX);
            least_cycle = delta_msb_cycle.unwrap_or(least_cycle);
            let poc_lsb = (poc & (max_poc_lsb - 1)) as u32;
            self.set.long_term.push(LongTermRef { poc_lsb, used: entry.used, delta_msb_cycle });
        }
    }
}

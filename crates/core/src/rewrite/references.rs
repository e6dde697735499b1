// SPDX-License-Identifier: MPL-2.0

//! The reference picture set of a picture as it is output.

use crate::h265::{LongTermRef, RefPicSet};
use crate::picture::Picture;
use crate::picture::references::{SLOT_COUNT, each_slot};
use crate::select::{Edit, Spares};

#[derive(Default)]
pub struct ReferenceWriter {
    /// By slot: the POC shift with which that picture was output.
    shifts: [i64; SLOT_COUNT],
    pub set: RefPicSet,
}

/// A picture that is output, with the range of POC bits that it is output with.
pub struct Owner<'a> {
    pub picture: &'a Picture,
    pub edit: &'a Edit,
    pub max_poc_lsb: i64,
}

impl Owner<'_> {
    fn poc(&self) -> i64 {
        self.picture.poc - self.edit.poc_shift
    }
}

impl ReferenceWriter {
    pub fn note_shift(&mut self, picture: &Picture, poc_shift: i64) {
        self.shifts[picture.references.own_slot()] = poc_shift;
    }

    /// Returns whether `set` replaces `source`. There are `spares` where repeats are output.
    pub fn recode(&mut self, source: &RefPicSet, owner: &Owner, spares: Option<&Spares>) -> bool {
        let edit = owner.edit;
        self.note_shift(owner.picture, edit.poc_shift);
        let is_idr = edit.nal_type.is_some_and(|nal_type| nal_type.is_idr());
        // Long-term references are named by their POC, and short-term ones by their distance.
        let is_needed = edit.unlisted != 0
            || is_idr
            || spares.is_some()
            || edit.poc_shift != 0 && !source.long_term.is_empty();
        if is_needed {
            self.set.short_term = Default::default();
            self.set.long_term.clear();
            if !is_idr && edit.unlisted != !0 {
                self.take_listed(source, owner, spares.is_some());
            }
            if let Some(spares) = spares {
                self.add_spares(spares, owner);
            }
        }
        is_needed
    }

    fn take_listed(&mut self, source: &RefPicSet, owner: &Owner, has_spares: bool) {
        let Owner { picture, edit, .. } = owner;
        let references = &picture.references;
        let unlisted = || each_slot(edit.unlisted & !references.long_term);
        self.set.short_term = source.short_term.without(|delta| {
            unlisted().any(|slot| references.pocs[slot] == picture.poc + i64::from(delta))
        });
        for entry in &source.long_term {
            let slot = references
                .find_long_term(entry, picture.poc, picture.max_poc_lsb(), references.long_term)
                .filter(|slot| edit.unlisted >> slot & 1 == 0);
            let Some(slot) = slot else { continue };
            // A shift, or a spare, can give two pictures the same low bits.
            let wants_msb = entry.delta_msb_cycle.is_some()
                || edit.poc_shift != self.shifts[slot]
                || has_spares;
            let poc = references.pocs[slot] - self.shifts[slot];
            self.add_long_term(poc, entry.used, wants_msb, owner);
        }
    }

    fn add_spares(&mut self, spares: &Spares, owner: &Owner) {
        for spare in &spares.pictures {
            let is_used = spares.copied == Some(spare.poc);
            match spare.is_long_term {
                true => self.add_long_term(spare.poc, is_used, true, owner),
                false => self.set.short_term.insert((spare.poc - owner.poc()) as i32, is_used),
            }
        }
    }

    fn add_long_term(&mut self, poc: i64, used: bool, wants_msb: bool, owner: &Owner) {
        let cycle = owner.poc().div_euclid(owner.max_poc_lsb) - poc.div_euclid(owner.max_poc_lsb);
        // The syntax has no way to step back from the cycle of the entry before.
        let least = self.set.long_term.iter().rev().find_map(|entry| entry.delta_msb_cycle);
        let delta_msb_cycle = u32::try_from(cycle)
            .ok()
            .filter(|&cycle| wants_msb && Some(cycle) >= least && cycle < u32::MAX);
        let poc_lsb = (poc & (owner.max_poc_lsb - 1)) as u32;
        self.set.long_term.push(LongTermRef { poc_lsb, used, delta_msb_cycle });
    }
}

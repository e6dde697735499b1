// SPDX-License-Identifier: MPL-2.0

//! Finds the pictures that a reference picture set names (8.3.2).
//!
//! Each picture that a decoder holds has a slot, a small number. So any group of pictures is a bit
//! mask, and whether all references were kept is one AND.

use crate::h265::{LongTermRef, MAX_DPB_SIZE, RefPicSet};
use smallvec::SmallVec;

/// A full reference picture set, and the picture that owns it.
pub const SLOT_COUNT: usize = MAX_DPB_SIZE + 1;

/// One bit for each slot. A picture has its slot until a reference picture set leaves it out.
pub type Slots = u32;

pub fn each_slot(mut slots: Slots) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        if slots == 0 {
            return None;
        }
        let slot = slots.trailing_zeros() as usize;
        slots &= slots - 1;
        Some(slot)
    })
}

#[derive(Debug, Clone, Copy, Default)]
pub struct References {
    /// The slot of the picture itself.
    pub own: Slots,
    /// The pictures that it may predict from: the Curr lists. Around a plain I picture they are
    /// narrowed to what the slices use.
    pub used: Slots,
    /// The slots of earlier pictures that its reference picture set keeps.
    pub surviving: Slots,
    /// The slots that it opens for pictures which are named but not there.
    pub absent: Slots,
    pub long_term: Slots,
    /// The long-term pictures that are named by the low bits of their POC alone.
    pub named_by_lsb: Slots,
    /// The POC of the picture in each slot.
    pub pocs: [i64; SLOT_COUNT],
}

impl References {
    pub fn own_slot(&self) -> usize {
        self.own.trailing_zeros() as usize
    }

    /// Every slot that is in use after this picture.
    pub fn live(&self) -> Slots {
        self.own | self.surviving | self.absent
    }

    /// Becomes the references of the next picture.
    pub fn advance(
        &mut self,
        poc: i64,
        max_poc_lsb: i64,
        ref_pic_set: &RefPicSet,
        starts_sequence: bool,
    ) {
        let candidates = if starts_sequence { 0 } else { self.live() };
        self.used = 0;
        self.surviving = 0;
        self.absent = 0;
        self.long_term = 0;
        self.named_by_lsb = 0;
        let mut absent: SmallVec<[Entry; MAX_DPB_SIZE]> = SmallVec::new();
        for (delta, used) in ref_pic_set.short_term.entries() {
            let entry = Entry::short_term(poc + i64::from(delta), used);
            // Short-term entries differ, so a slot that is found leaves the search.
            match each_slot(candidates & !self.surviving).find(|&slot| self.pocs[slot] == entry.poc)
            {
                Some(slot) => self.surviving |= self.enter(slot, entry),
                None => absent.push(entry),
            }
        }
        for long_term in &ref_pic_set.long_term {
            let entry = Entry::long_term(long_term, poc, max_poc_lsb);
            match self.find(entry, max_poc_lsb, candidates) {
                Some(slot) => self.surviving |= self.enter(slot, entry),
                None => absent.push(entry),
            }
        }
        // Only now is it known which slots are free.
        for entry in absent {
            let slot = self.open_slot(entry.poc);
            self.absent |= self.enter(slot, entry);
        }
        self.own = 1 << self.open_slot(poc);
    }

    /// The slot among `candidates` that `entry` names, in the reference picture set of the picture
    /// with `poc`.
    pub fn find_long_term(
        &self,
        entry: &LongTermRef,
        poc: i64,
        max_poc_lsb: i64,
        candidates: Slots,
    ) -> Option<usize> {
        self.find(Entry::long_term(entry, poc, max_poc_lsb), max_poc_lsb, candidates)
    }

    fn find(&self, entry: Entry, max_poc_lsb: i64, candidates: Slots) -> Option<usize> {
        let mask = if entry.by_lsb { max_poc_lsb - 1 } else { -1 };
        each_slot(candidates).find(|&slot| self.pocs[slot] & mask == entry.poc)
    }

    /// Notes how the picture in `slot` is referred to. Returns the slot's bit.
    fn enter(&mut self, slot: usize, entry: Entry) -> Slots {
        let bit = 1 << slot;
        if entry.is_long_term {
            self.long_term |= bit;
        }
        if entry.used {
            self.used |= bit;
        }
        if entry.by_lsb {
            self.named_by_lsb |= bit;
        }
        bit
    }

    fn open_slot(&mut self, poc: i64) -> usize {
        let slot = (self.surviving | self.absent).trailing_ones() as usize;
        self.pocs[slot] = poc;
        slot
    }
}

/// An entry of a reference picture set.
#[derive(Clone, Copy)]
struct Entry {
    /// With `by_lsb`, only the low bits.
    poc: i64,
    used: bool,
    is_long_term: bool,
    by_lsb: bool,
}

impl Entry {
    fn short_term(poc: i64, used: bool) -> Self {
        Self { poc, used, is_long_term: false, by_lsb: false }
    }

    fn long_term(entry: &LongTermRef, current_poc: i64, max_poc_lsb: i64) -> Self {
        let high_bits = entry
            .delta_msb_cycle
            .map(|cycle| (current_poc & -max_poc_lsb) - i64::from(cycle) * max_poc_lsb);
        let poc = high_bits.unwrap_or(0) + i64::from(entry.poc_lsb);
        Self { poc, used: entry.used, is_long_term: true, by_lsb: high_bits.is_none() }
    }
}

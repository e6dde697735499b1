// SPDX-License-Identifier: MPL-2.0

//! Finds what the pictures around a plain I picture really predict from.
//!
//! A reference picture set names all that a picture may use. Encoders go on filling it as usual for
//! an I picture and those behind it, though their slices use none of it, or only the start. Whatever
//! they do not use can be taken out of the set, if the slice headers can be rewritten.

use crate::h265::{RefPicSet, Scratch, SliceHeader, SliceType, Source};
use crate::picture::references::{Slots, each_slot};
use crate::picture::{AccessUnit, Picture};

#[derive(Default)]
pub struct IntraBarrier {
    /// The references that were decoded before the last plain I picture.
    behind: Slots,
}

impl IntraBarrier {
    /// Takes out of the picture's `used` references those behind the barrier that no slice uses.
    pub fn narrow(&mut self, bytes: &dyn Source, unit: &mut AccessUnit, scratch: &mut Scratch) {
        let Some(picture) = &unit.picture else { return };
        let references = &picture.references;
        self.behind &= references.surviving;
        if picture.is_intra && !unit.role.irap {
            self.behind = references.surviving | references.absent;
        }
        if references.used & self.behind == 0 || unit.damaged || !unit.can_be_rewritten() {
            return;
        }
        let Some(active) = active_references(bytes, unit, picture, scratch) else { return };
        if let Some(picture) = &mut unit.picture {
            picture.references.used &= active | !self.behind;
        }
    }
}

/// The pictures in the active part of any slice's lists. `None` where that is not plain to see.
fn active_references(
    bytes: &dyn Source,
    unit: &AccessUnit,
    picture: &Picture,
    scratch: &mut Scratch,
) -> Option<Slots> {
    if picture.is_intra {
        return Some(0);
    }
    let sets = &picture.parameter_sets;
    let mut header = SliceHeader::default();
    // Long-term pictures end each list, and are not told apart here.
    let mut active = picture.references.long_term;
    for nal in unit.nals.iter().filter(|nal| nal.header.is_base_slice()) {
        scratch.read_header(bytes, nal, (&sets.sps, &sets.pps), &mut header).ok()?;
        let list_count = match header.segment.slice.map(|slice| slice.slice_type) {
            Some(SliceType::B) => 2,
            Some(SliceType::P) => 1,
            Some(SliceType::I) | None => 0,
        };
        for (index, list) in header.coding.lists[..list_count].iter().enumerate() {
            if list.ref_pic_list_modification {
                return None;
            }
            let length = list.num_ref_idx_active_minus1 as usize + 1;
            for delta in initial_list(&unit.ref_pic_set, index).take(length) {
                active |= slot_with(picture, picture.poc + i64::from(delta));
            }
        }
    }
    Some(active)
}

/// The POC distances of the short-term pictures in list 0 or 1 (8.3.4).
fn initial_list(ref_pic_set: &RefPicSet, index: usize) -> impl Iterator<Item = i32> {
    let on_side = move |is_before: bool| {
        let entries = ref_pic_set.short_term.entries();
        entries
            .filter(move |&(delta, used)| used && (delta < 0) == is_before)
            .map(|(delta, _)| delta)
    };
    on_side(index == 0).chain(on_side(index != 0))
}

fn slot_with(picture: &Picture, poc: i64) -> Slots {
    let references = &picture.references;
    let slot = each_slot(references.used).find(|&slot| references.pocs[slot] == poc);
    slot.map_or(0, |slot| 1 << slot)
}

// SPDX-License-Identifier: MPL-2.0

//! Says how far back in the window the pictures to come may reach.

use crate::picture::references::{SLOT_COUNT, Slots, each_slot};
use crate::select::Candidate;

/// A picture's root is the earliest keyframe or plain I picture that its references go back to, by
/// its index. To decode the picture, a decoder needs nothing from before that.
#[derive(Default)]
pub struct Roots {
    /// The last picture at which a decoder can start.
    last_start: u64,
    /// `None` for a reference that no decoder of the output can get any more.
    by_slot: [Option<u64>; SLOT_COUNT],
    /// No picture to come needs an access unit before this index. `u64::MAX` if none needs any.
    needed_from: u64,
}

impl Roots {
    /// Whether a picture to come may need the access unit with this index.
    pub fn may_need(&self, index: u64) -> bool {
        index >= self.needed_from
    }

    /// The earliest root that a picture to come may need.
    pub fn earliest(&self) -> u64 {
        self.needed_from
    }

    /// No picture until the next will be given an access unit from before `index`.
    pub fn give_up_before(&mut self, index: u64) {
        self.needed_from = index;
    }

    pub fn give_up_all(&mut self) {
        self.needed_from = u64::MAX;
    }

    /// Enters references that are out of reach.
    pub fn lose(&mut self, slots: Slots) {
        for (slot, root) in self.by_slot.iter_mut().enumerate() {
            if slots & (1 << slot) != 0 {
                *root = None;
            }
        }
    }

    /// Enters a picture in its turn. Returns its root, if it can be decoded.
    pub fn follow(&mut self, candidate: Candidate) -> Option<u64> {
        let unit = candidate.unit;
        let picture = unit.picture.as_ref()?;
        let references = &picture.references;
        if unit.can_start_decoder() {
            self.last_start = unit.index;
        }
        // A decoder makes up a reference that never arrived, so that needs nothing earlier.
        for slot in each_slot(references.absent) {
            self.by_slot[slot] = Some(self.last_start);
        }

        let earlier = |root: u64, slot: usize| Some(root.min(self.by_slot[slot]?));
        let root = each_slot(references.used).try_fold(self.last_start, earlier);
        self.by_slot[references.own_slot()] = if picture.skipped { None } else { root };
        if candidate.controls.drop_undecodable {
            self.lose(picture.broken);
        }
        // Only leading pictures reach back past a keyframe, and without reordering there are none.
        if unit.role.irap && picture.sps().max_num_reorder_pics() == 0 {
            self.lose(references.surviving);
        }

        let live = each_slot(references.surviving | references.own);
        self.needed_from = live.filter_map(|slot| self.by_slot[slot]).min().unwrap_or(u64::MAX);
        self.by_slot[references.own_slot()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::{Controls, Treatment};
    use crate::parser::parse_bundled;
    use crate::picture::AccessUnit;

    fn follow(roots: &mut Roots, unit: &AccessUnit) -> bool {
        roots.follow(Candidate::plain(unit, &Controls::default(), Treatment::Hide)).is_some()
    }

    #[test]
    fn a_gop_is_needed_until_the_leading_pictures_of_the_next_have_passed() {
        let units = parse_bundled("hm-4-layers-open-gop");
        let cra = units.iter().skip(1).find(|unit| unit.role.irap).unwrap().index;
        let trailing =
            units.iter().find(|unit| unit.index > cra && !unit.role.leading).unwrap().index;
        assert!(trailing > cra + 1, "the stream has leading pictures");
        let mut roots = Roots::default();
        for unit in &units[..=trailing as usize] {
            assert!(follow(&mut roots, unit));
            assert_eq!(roots.needed_from, if unit.index < trailing { 0 } else { cra });
        }
    }

    #[test]
    fn once_all_references_are_lost_nothing_is_needed_until_a_keyframe() {
        let units = parse_bundled("x265-camera-p-only");
        let mut roots = Roots::default();
        assert!(units[..10].iter().all(|unit| follow(&mut roots, unit)));
        roots.lose(Slots::MAX);
        for unit in &units[10..30] {
            assert!(!follow(&mut roots, unit));
            assert!(!roots.may_need(unit.index));
        }
        assert!(follow(&mut roots, &units[30]));
        assert_eq!(roots.needed_from, 30);
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Ranks pictures by how much depends on them. The ranks are called classes: keyframes are lowest,
//! then the chain of references that all else needs, then each level of a pyramid.

use crate::h265::MAX_SUB_LAYERS;
use crate::picture::references::{SLOT_COUNT, each_slot};
use crate::picture::{AccessUnit, OpenPairs, Picture};

const DEPTHS: u8 = 8;
const UNREFERENCED: u8 = DEPTHS - 1;
/// A class stays promoted for this many pictures after it was last needed.
const PROMOTION_LASTS: u64 = 256;

/// Keyframes, then each sub-layer by depth in its pyramid. Higher classes go first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Class(u8);

impl Class {
    pub const COUNT: usize = 1 + MAX_SUB_LAYERS * DEPTHS as usize;
    pub const KEY: Self = Self(0);
    /// The chain that runs from one keyframe to the next.
    pub const BASE: Self = Self::new(0, 0);

    pub const LAST: Self = Self(Self::COUNT as u8 - 1);

    const fn new(temporal_id: u8, depth: u8) -> Self {
        Self(1 + temporal_id * DEPTHS + depth)
    }

    pub fn top_of(temporal_id: u8) -> Self {
        Self::new(temporal_id, UNREFERENCED)
    }

    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn temporal_id(self) -> u8 {
        self.previous().0 / DEPTHS
    }

    fn depth_in(self, temporal_id: u8) -> u8 {
        self.0.saturating_sub(Self::new(temporal_id, 0).0)
    }
}

#[derive(Clone, Copy, Default)]
struct Reference {
    class: Class,
    /// `Hierarchy::forward_count` at that picture.
    forward_count: u64,
}

pub struct Hierarchy {
    by_slot: [Reference; SLOT_COUNT],
    /// By class: the lower class that predicts from it, and until which picture that counts.
    promotions: [(Class, u64); Class::COUNT],
    count: u64,
    /// Pictures of sub-layer 0 that predict from the past alone.
    forward_count: u64,
    /// Which of the last of those reached back over at least 2, 4 and 8 of their kind.
    strides: [u16; 3],
    fields: OpenPairs<Class>,
}

impl Default for Hierarchy {
    fn default() -> Self {
        Self {
            by_slot: Default::default(),
            promotions: [Default::default(); Class::COUNT],
            count: 0,
            forward_count: 0,
            strides: [0; 3],
            fields: OpenPairs::default(),
        }
    }
}

impl Hierarchy {
    /// The class that the picture's place suggests. `resolve` corrects it.
    pub fn classify(&mut self, unit: &AccessUnit) -> Class {
        let role = unit.role;
        self.count += 1;
        let picture = unit.picture.as_ref().filter(|_| !role.layered);
        let mut class = match picture {
            _ if role.irap => Class::KEY,
            _ if role.sub_layer_non_reference => Class::top_of(role.temporal_id),
            Some(picture) => Class::new(role.temporal_id, self.depth(picture, role.temporal_id)),
            None => Class::new(role.temporal_id, 0),
        };
        // A field goes with its partner, so what it predicts from is needed as much as that one.
        if let Some(partner) = self.fields.close(unit.index, unit.field()) {
            class = class.min(partner.max(Class::BASE));
        }
        self.fields.open(unit.index, unit.field(), class);
        if let Some(references) = picture.map(|picture| &picture.references) {
            each_slot(references.absent).for_each(|slot| self.by_slot[slot] = Reference::default());
            let resolved = self.resolve(class).max(Class::BASE);
            for slot in each_slot(references.used) {
                let used = self.by_slot[slot].class;
                if used > resolved && self.resolve(used) >= resolved {
                    self.promotions[used.index()] = (resolved, self.count + PROMOTION_LASTS);
                }
            }
            self.by_slot[references.own_slot()] =
                Reference { class, forward_count: self.forward_count };
        }
        class
    }

    /// A class that a lower one predicts from is no easier to remove than that one.
    pub fn resolve(&self, class: Class) -> Class {
        match self.promotions[class.index()] {
            (lower, until) if until > self.count => lower,
            // Many encoders let the chain predict from the first B level, which its second link shows.
            _ if class == Class::new(0, 1) && self.forward_count < 2 => Class::BASE,
            _ => class,
        }
    }

    fn depth(&mut self, picture: &Picture, temporal_id: u8) -> u8 {
        let references = &picture.references;
        // The distance and the slot of the nearest reference on either side.
        let (mut past, mut future) = ((i64::MAX, SLOT_COUNT), (i64::MAX, SLOT_COUNT));
        for slot in each_slot(references.used) {
            match references.pocs[slot] - picture.poc {
                ahead @ 1.. if ahead < future.0 => future = (ahead, slot),
                ahead @ ..=-1 if -ahead < past.0 => past = (-ahead, slot),
                _ => {}
            }
        }
        let referent = |(_, slot): (i64, usize)| self.by_slot.get(slot).copied();
        let depth = match (referent(past), referent(future)) {
            (past, Some(future)) => {
                1 + past.unwrap_or(future).class.max(future.class).depth_in(temporal_id)
            }
            (Some(past), None) if temporal_id == 0 => self.forward_depth(past),
            _ => 0,
        };
        depth.min(UNREFERENCED - 1)
    }

    /// In a pyramid of P pictures, the further one reaches back, the lower it sits.
    fn forward_depth(&mut self, nearest: Reference) -> u8 {
        self.forward_count += 1;
        let stride = self.forward_count - nearest.forward_count;
        let mut depth = 0;
        for (recent, least) in self.strides.iter_mut().zip([2, 4, 8]) {
            // A lone long stride is a recovery picture, not a pattern.
            *recent = *recent << 1 | u16::from((least..=8).contains(&stride));
            depth += u8::from(recent.count_ones() >= 2 && stride < least);
        }
        depth
    }
}

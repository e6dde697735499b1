// SPDX-License-Identifier: MPL-2.0

//! Finds the pictures at which a GOP can resume after its chain of references was cut.
//!
//! The "smart" codecs of cameras put keyframes many seconds apart. They keep the last one as a
//! reference, short-term or long-term, and every so often predict a picture from that alone.

use super::keys::Keys;
use crate::picture::references::Slots;
use crate::select::{Candidate, Class};

#[derive(Default)]
pub struct ResumePoints {
    /// The slot of the last keyframe, while it is a reference.
    keyframe: Slots,
    /// Whether a picture of the chain has followed it.
    has_chain: bool,
    /// Whether this GOP has had a resume point, and whether the one before has.
    seen: [bool; 2],
    has_keyframe: bool,
    /// Whether this is the first GOP of a stream that may have some.
    is_unknown: bool,
    /// Whether the last picture was one.
    pub is_at_one: bool,
    /// They are forecast as keyframes are, and a keyframe counts as one.
    pub forecast: Keys,
}

impl ResumePoints {
    pub fn advance(&mut self, Candidate { unit, class, .. }: Candidate, seconds: f64, bits: f64) {
        self.is_at_one = false;
        if let Some(picture) = &unit.picture {
            let references = &picture.references;
            self.keyframe &= references.surviving;
            if unit.role.irap {
                (self.keyframe, self.has_chain) = (references.own, false);
                let is_first = !std::mem::replace(&mut self.has_keyframe, true);
                // A stream that reorders its pictures is no camera's, until it shows otherwise.
                self.is_unknown = is_first && picture.sps().max_num_reorder_pics() == 0;
                self.seen = [false, self.seen[0]];
            } else if class == Class::BASE && !unit.role.leading {
                let follows_chain = std::mem::replace(&mut self.has_chain, true);
                self.is_at_one =
                    follows_chain && self.keyframe != 0 && references.used == self.keyframe;
                self.seen[0] |= self.is_at_one;
            }
        }
        // The real keyframes have a forecast of their own for their size.
        let key_bits =
            unit.role.irap.then(|| if self.seen[1] { self.forecast.bits() } else { bits });
        self.forecast.advance(seconds, key_bits.or(self.is_at_one.then_some(bits)));
    }

    /// Whether one is likely to come before the next keyframe.
    pub fn are_expected(&self) -> bool {
        self.keyframe != 0 && self.seen.contains(&true)
    }

    /// Whether one may, which in the first GOP is not known.
    pub fn are_possible(&self) -> bool {
        self.are_expected() || self.keyframe != 0 && self.is_unknown
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Finds the pictures at which a GOP can resume after its chain of references was cut.
//!
//! The "smart" codecs of cameras put keyframes many seconds apart. They keep the last one as a
//! reference, short-term or long-term, and every so often predict a picture from that alone.
//! Other cameras code a plain I picture every second or so.

use super::keyframes::KeyframeTracker;
use crate::picture::Picture;
use crate::picture::references::Slots;
use crate::select::candidate::Candidate;
use crate::select::hierarchy::Class;

#[derive(Default)]
pub struct ResumePoints {
    /// The slot of the last keyframe, while it is a reference.
    keyframe: Slots,
    /// Whether a picture of the chain has followed that keyframe.
    has_chain: bool,
    seen_in_this_gop: bool,
    seen_in_previous_gop: bool,
    /// The plain I pictures of this GOP, and of the one before.
    intra_pictures: [u32; 2],
    has_keyframe: bool,
    /// Whether this is the first GOP of a stream that may have resume points.
    is_unknown: bool,
    is_at_resume_point: bool,
    /// Resume points are forecast as keyframes are, and a keyframe counts as one.
    tracker: KeyframeTracker,
}

impl ResumePoints {
    /// Moves on to the next picture, which comes `seconds` later and has `bits`.
    pub fn advance(&mut self, candidate: Candidate, seconds: f64, bits: f64) {
        let unit = candidate.unit;
        self.is_at_resume_point = false;
        if let Some(picture) = &unit.picture {
            self.keyframe &= picture.references.surviving;
            if unit.role.irap {
                self.start_gop(picture);
            } else if unit.is_plain_intra() {
                self.intra_pictures[0] = self.intra_pictures[0].saturating_add(1);
                self.is_at_resume_point = self.has_regular_intra_pictures();
            } else if candidate.class == Class::BASE && !unit.role.leading {
                self.note_chain_picture(picture);
            }
        }
        let counted_bits = if unit.role.irap && self.seen_in_previous_gop {
            // The real keyframes have a forecast of their own for their size.
            Some(self.tracker.bits())
        } else if unit.role.irap || self.is_at_resume_point {
            Some(bits)
        } else {
            None
        };
        self.tracker.advance(seconds, counted_bits);
    }

    fn start_gop(&mut self, keyframe: &Picture) {
        self.keyframe = keyframe.references.own;
        self.has_chain = false;
        // A stream that reorders its pictures is no camera's, until it shows otherwise.
        self.is_unknown = !self.has_keyframe && keyframe.sps().max_num_reorder_pics() == 0;
        self.has_keyframe = true;
        self.seen_in_previous_gop = self.seen_in_this_gop;
        self.seen_in_this_gop = false;
        self.intra_pictures = [0, self.intra_pictures[0]];
    }

    /// A lone I picture is a scene cut, and promises no other.
    fn has_regular_intra_pictures(&self) -> bool {
        self.intra_pictures.iter().any(|&count| count > 1)
    }

    /// The first picture of any chain predicts from the keyframe alone, so that is no resume point.
    fn note_chain_picture(&mut self, picture: &Picture) {
        let uses_only_keyframe = self.keyframe != 0 && picture.references.used == self.keyframe;
        self.is_at_resume_point = self.has_chain && uses_only_keyframe;
        self.seen_in_this_gop |= self.is_at_resume_point;
        self.has_chain = true;
    }

    /// Whether the last picture was a resume point.
    pub fn is_at_resume_point(&self) -> bool {
        self.is_at_resume_point
    }

    pub fn tracker(&self) -> &KeyframeTracker {
        &self.tracker
    }

    /// Whether a resume point is likely to come before the next keyframe.
    pub fn are_expected(&self) -> bool {
        let are_seen = self.seen_in_this_gop || self.seen_in_previous_gop;
        (self.keyframe != 0 && are_seen) || self.has_regular_intra_pictures()
    }

    /// Whether a resume point may come before the next keyframe. The first GOP cannot rule that
    /// out.
    pub fn are_possible(&self) -> bool {
        self.are_expected() || (self.keyframe != 0 && self.is_unknown)
    }
}

// SPDX-License-Identifier: MPL-2.0

//! What becomes of the pictures that are not wanted.

use super::table::Controls;
use crate::h265::{MAX_TEMPORAL_ID, Obstacle};

/// The options ask for one treatment, and each coded video sequence gets that or the nearest that
/// it allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Treatment {
    /// Unwanted pictures are removed, as far as NAL unit headers alone prove that safe.
    RemoveByNalHeaders,
    /// Unwanted pictures are removed, with all that predicts from them.
    #[default]
    Remove,
    /// Unwanted pictures are hidden if wanted pictures need them, and else removed.
    Hide,
    /// Repeats replace unwanted pictures. Every picture is then in sub-layer 0, and may be copied.
    Repeat,
    /// As `Repeat`, but pictures outside a cut are hidden. With a backlog, where a wanted picture
    /// needs some that were replaced, its GOP is sent again in front of it, hidden.
    HideAndRepeat,
}

impl Treatment {
    /// What is left of the treatment in a sequence that has this `obstacle`.
    pub(crate) fn despite(self, obstacle: Option<Obstacle>) -> Self {
        let Some(obstacle) = obstacle else { return self };
        if self.hides() && !obstacle.bars_hiding() {
            Self::Hide
        } else if self.rewrites_all() {
            Self::Remove
        } else {
            self
        }
    }

    /// Whether pictures that are needed and not wanted are hidden.
    pub fn hides(self) -> bool {
        matches!(self, Self::Hide | Self::HideAndRepeat)
    }

    /// Whether a repeat replaces every picture that is removed.
    pub fn repeats(self) -> bool {
        matches!(self, Self::Repeat | Self::HideAndRepeat)
    }

    /// Whether parameter sets and slice headers are rewritten even while every picture is wanted.
    pub fn rewrites_all(self) -> bool {
        self.hides() || self.repeats()
    }

    /// Whether pictures of some stream can be removed, hidden or replaced under these `controls`.
    pub fn can_thin_under(self, controls: &Controls) -> bool {
        self.rewrites_all() || controls.can_thin(MAX_TEMPORAL_ID)
    }
}

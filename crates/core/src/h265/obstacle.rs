// SPDX-License-Identifier: MPL-2.0

//! The properties of a stream that rule out repeated or hidden pictures.

use super::levels::LEVELS;
use super::maxima::MAX_SUB_LAYERS;
use super::sps::Sps;

/// What keeps a coded video sequence from having repeats, or hidden pictures too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// The slice headers have a syntax that is not read.
    ScreenContent,
    /// The higher layers share the PPS, and their slice headers cannot be adapted to a new PPS.
    Layers,
    IntraProfile,
    /// Over twice the largest picture of any level. This limit bounds the work of coding a repeat.
    HugePictures,
}

impl Obstacle {
    /// The most restrictive obstacle. `has_higher_layers` is from the VPS.
    pub fn of(sps: &Sps, has_higher_layers: bool) -> Option<Self> {
        let is_huge = sps.luma_samples() > 2 * LEVELS[LEVELS.len() - 1].max_luma_ps;
        if sps.has_screen_content() {
            Some(Self::ScreenContent)
        } else if has_higher_layers {
            Some(Self::Layers)
        } else if sps.profile_levels[MAX_SUB_LAYERS - 1].profile.is_intra_only() {
            Some(Self::IntraProfile)
        } else if is_huge {
            Some(Self::HugePictures)
        } else {
            None
        }
    }

    pub fn bars_hiding(self) -> bool {
        matches!(self, Self::ScreenContent | Self::Layers)
    }

    /// Whether a hole cannot even be filled with blank pictures.
    pub fn bars_filling(self) -> bool {
        self != Self::IntraProfile
    }

    /// Completes "a stream with".
    pub fn name(self) -> &'static str {
        match self {
            Self::ScreenContent => "screen content coding",
            Self::Layers => "several layers",
            Self::IntraProfile => "an intra-only profile",
            Self::HugePictures => "pictures far beyond the highest level",
        }
    }
}

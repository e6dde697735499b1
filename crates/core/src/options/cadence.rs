// SPDX-License-Identifier: MPL-2.0

//! What the options make of the source's frame rate.

use super::plan::Plan;
use super::table::Controls;
use super::treatment::Treatment;
use crate::h265::MAX_TEMPORAL_ID;
use crate::time::FrameRate;

/// How the pictures that are shown follow each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Cadence {
    /// As in the source.
    #[default]
    Source,
    /// Evenly, at this rate or at the source's if that is lower.
    Grid(FrameRate),
    /// At no fixed rate.
    Uneven,
}

impl Cadence {
    /// The cadence to expect of a stream that has not been seen yet.
    pub fn expected(plan: &Plan, controls: &Controls) -> Self {
        Self::of(plan, controls, MAX_TEMPORAL_ID, plan.treatment)
    }

    /// `treatment` is what the present coded video sequence allows.
    pub(crate) fn of(
        plan: &Plan,
        controls: &Controls,
        highest_temporal_id: u8,
        treatment: Treatment,
    ) -> Self {
        let thins = plan.chooser().is_some() || controls.can_thin(highest_temporal_id);
        if treatment.repeats() || !thins {
            return Self::Source;
        }
        let shows_just_the_grid = plan.has_grid
            && treatment == Treatment::Hide
            && plan.listed_pictures.is_none()
            && plan.backlog == 0
            && !plan.has_tolerance()
            && !controls.can_thin_intact(highest_temporal_id);
        match controls.output_framerate {
            Some(rate) if shows_just_the_grid => Self::Grid(rate),
            _ => Self::Uneven,
        }
    }
}

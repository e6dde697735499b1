// SPDX-License-Identifier: MPL-2.0

//! Moves control sources along with the output, where they cannot follow the input's timestamps.

use super::action::{Action, Actions};
use super::block::Block;
use super::time::clock_time;
use gst::ClockTime;
use hevcthin_core::Unit;
use hevcthin_core::host::{HostUnit, Plan};

/// By how much a rounded duration can fall short of the next timestamp.
const DURATION_SLACK: ClockTime = ClockTime::MSECOND;

#[derive(Default)]
pub struct ControlClock {
    /// Whether any property has a control source.
    pub is_active: bool,
    /// When the pictures so far end, in nanoseconds. The sum can be too large for a `ClockTime`.
    pictures_end: u64,
}

impl ControlClock {
    pub fn start_segment(&mut self) {
        self.pictures_end = 0;
    }

    /// Has the properties take their values for the picture after `unit`. `shift` is that of the
    /// output's timestamps.
    pub fn advance(
        &mut self,
        unit: &Unit<Block>,
        plan: &Plan,
        shift: ClockTime,
        actions: &mut Actions,
    ) {
        if !self.is_active {
            return;
        }
        let Some(pts) = unit.pts() else { return };
        let end = pts.saturating_add(unit.pace() + DURATION_SLACK.nseconds());
        self.pictures_end = self.pictures_end.max(end);

        let follows_output = !unit.has_given_time() || plan.lookahead > 0;
        if follows_output && let Some(time) = clock_time(Some(self.pictures_end)) {
            actions.push_back(Action::SyncValues(time.saturating_add(shift)));
        }
    }
}

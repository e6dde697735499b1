// SPDX-License-Identifier: MPL-2.0

//! What the rewriter remembers from one access unit to the next.

use super::carry::CarriedParameterSets;
use super::input::Input;
use super::timing::TimingWriter;
use super::timing::claims::Claims;
use super::undelivered::Undelivered;
use super::written::Claim;
use crate::h265::{MAX_TEMPORAL_ID, Size};
use crate::options::{TimingInfo, Treatment};
use crate::select::{Announcement, Decision};

/// All that rewriting one access unit changes for the next. `Rewriter::measure` puts a copy back.
#[derive(Clone, Default)]
pub struct State {
    pub undelivered: Undelivered,
    /// Every parameter set that still holds, for a keyframe that has to bring them all.
    pub in_force: CarriedParameterSets,
    pub announcement: Announcement,
    pub claims: Claims,
    pub timing: TimingWriter,
    /// The treatment of the last picture that was output. It also holds for buffers without one.
    pub treatment: Treatment,
}

impl State {
    /// Every collection that an arriving parameter set goes into.
    pub fn parameter_set_stores(&mut self) -> impl Iterator<Item = &mut CarriedParameterSets> {
        [&mut self.in_force, &mut self.undelivered.parameter_sets].into_iter()
    }

    /// Whether all NAL units move to sub-layer 0 and ends of sequence go, as repeats need.
    pub fn is_flattened(&self) -> bool {
        self.treatment.repeats()
    }

    /// Moves the timing on by an access unit that is output with `size`. Returns the timing that
    /// the output claims for that access unit.
    pub fn advance_timing<'a>(
        &'a mut self,
        timing_info: TimingInfo,
        input: &Input<'a>,
        decision: &Decision,
        size: Size,
        has_start_codes: bool,
    ) -> Claim<'a> {
        let Some(picture) = &input.unit.picture else { return Claim::Nothing };
        match timing_info {
            TimingInfo::Keep | TimingInfo::Auto => {
                self.timing.keep(input.unit);
                self.claims.claim(input.unit, picture, input.max_temporal_id, decision)
            }
            TimingInfo::Strip => Claim::Nothing,
            TimingInfo::Rewrite => {
                self.timing.deliver(size, has_start_codes);
                let Some(hrd) = self.timing.hrd() else { return Claim::Nothing };
                Claim::Timing { hrd, sub_layer: MAX_TEMPORAL_ID, sei: &self.timing.sei }
            }
        }
    }
}

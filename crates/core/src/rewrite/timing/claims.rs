// SPDX-License-Identifier: MPL-2.0

//! Under `timing-info=keep`, tells the checks which of the input's timing is still true of the
//! output: all, that of the kept sub-layers, or none.

use crate::h265::MAX_TEMPORAL_ID;
use crate::picture::{AccessUnit, Picture};
use crate::rewrite::written::Claim;
use crate::select::{Decision, Fate};
use crate::timing::hrd::removal::irap_offsets;

#[derive(Clone, Copy, PartialEq, Eq, Default)]
enum Standing {
    /// The model can start at any buffering period, so what goes before the first is not missed.
    #[default]
    NotStarted,
    /// The stream's own timing still holds.
    Whole,
    /// The timing that the stream gives for the sub-layers up to this one holds.
    Nested(u8),
    /// Thinning has made the timing untrue.
    Stale,
}

#[derive(Clone, Copy, Default)]
pub struct Claims {
    standing: Standing,
    /// The last kept picture has delays for the case that its RASL pictures go.
    rasl_may_go: bool,
    rasl_went: bool,
}

impl Claims {
    pub fn note_removed(&mut self, unit: &AccessUnit) {
        match self.standing {
            Standing::NotStarted => {}
            Standing::Nested(highest) if unit.role.temporal_id > highest => {}
            _ if unit.role.rasl && self.rasl_may_go => self.rasl_went = true,
            _ => self.standing = Standing::Stale,
        }
    }

    pub fn claim<'a>(
        &mut self,
        unit: &'a AccessUnit,
        picture: &'a Picture,
        limit: u8,
        decision: &Decision,
    ) -> Claim<'a> {
        let Some(hrd) = &picture.sets.hrd else { return Claim::Nothing };
        let has_shrunk = decision.edit.strips_filler || decision.fate.is_repeated();
        let is_sub_stream = limit < picture.sps().max_sub_layers_minus1;
        let has_fixed_rate = hrd.hrd.sub_layer(limit).elemental_duration_in_tc_minus1.is_some();
        self.standing = match self.standing {
            _ if decision.fate == Fate::Hidden && has_fixed_rate => Standing::Stale,
            _ if has_shrunk || self.rasl_went && unit.role.rasl => Standing::Stale,
            Standing::NotStarted if is_sub_stream && unit.sei.nested(limit).is_some() => {
                Standing::Nested(limit)
            }
            Standing::NotStarted if unit.sei.timing.period.is_none() => Standing::NotStarted,
            Standing::NotStarted => Standing::Whole,
            standing => standing,
        };
        let (sub_layer, sei) = match self.standing {
            Standing::NotStarted | Standing::Whole => (MAX_TEMPORAL_ID, Some(&unit.sei.timing)),
            Standing::Nested(highest) => (highest, unit.sei.nested(highest)),
            Standing::Stale => (MAX_TEMPORAL_ID, None),
        };
        let Some(sei) = sei else {
            self.standing = Standing::Stale;
            return Claim::Stale;
        };
        if !unit.role.leading || unit.role.rasl {
            self.rasl_may_go =
                unit.header.is_some_and(|header| irap_offsets(header, sei).is_some());
            self.rasl_went = false;
        }
        Claim::Timing { hrd, sub_layer, sei }
    }
}

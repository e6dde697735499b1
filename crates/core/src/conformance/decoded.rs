// SPDX-License-Identifier: MPL-2.0

//! What the checks know of each picture.

use crate::h265::{ActiveSets, ClockedHrd, LEVELS, LevelClaim, MAX_SUB_LAYERS, SubLayerOrdering};
use crate::picture::Picture;
use crate::picture::references::References;
use crate::picture::sei::TimingSei;
use crate::rewrite::written::{Claim, Coded, Written};
use std::sync::Arc;

/// A picture, as a decoder of the output sees it.
pub struct Decoded<'a> {
    pub written: &'a Written<'a>,
    pub coded: &'a Coded<'a>,
    /// The same picture in the input, whose POC is the one that messages name.
    pub source: &'a Picture,
    pub poc: i64,
    pub starts_sequence: bool,
    /// Whether decoders skip it.
    pub skipped: bool,
    pub references: &'a References,
    pub operation: &'a OperationPoint,
}

impl<'a> Decoded<'a> {
    /// What the POC of a picture nearby is in the input.
    pub fn as_in_source(&self, poc: i64) -> i64 {
        poc - self.poc + self.source.poc
    }

    /// The timing, unless it was made for more sub-layers than the level is.
    pub fn timing_for_level(&self) -> Option<(&'a Arc<ClockedHrd>, u8, &'a TimingSei)> {
        let Claim::Timing { hrd, sub_layer, sei } = self.written.claim else { return None };
        let OperationPoint { highest, level, general_level, .. } = self.operation;
        (sub_layer == *highest || level == general_level).then_some((hrd, sub_layer, sei))
    }
}

/// What the parameter sets promise of the sub-layers that are output.
pub struct OperationPoint {
    pub sets: Arc<ActiveSets>,
    /// The highest sub-layer that has been output in this sequence.
    pub highest: u8,
    pub ordering: SubLayerOrdering,
    pub level: LevelClaim,
    /// That of all sub-layers.
    pub general_level: LevelClaim,
}

impl OperationPoint {
    #[cold]
    pub fn new(sets: &Arc<ActiveSets>, highest: u8) -> Self {
        let sps = &sets.sps;
        let claim = |sub_layer: u8| {
            let mut own = sps.profile_levels[usize::from(sub_layer)];
            // A sub-layer inherits the tier, also where its own level is too low to have one.
            let is_lower = own.level_idc != sps.profile_levels[MAX_SUB_LAYERS - 1].level_idc;
            let index = LevelClaim::of(&own).index.filter(|_| is_lower);
            own.profile.high_tier &= index.is_none_or(|at| LEVELS[at].has_high_tier());
            LevelClaim::of(&own)
        };
        Self {
            sets: sets.clone(),
            highest,
            ordering: sps.ordering[usize::from(highest)],
            level: claim(highest),
            general_level: claim(sps.max_sub_layers_minus1),
        }
    }
}

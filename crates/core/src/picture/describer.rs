// SPDX-License-Identifier: MPL-2.0

//! Sums up what kind of stream the input is.

use super::AccessUnit;
use crate::h265::sei::tile_sets::TileSets;
use crate::h265::{ActiveSets, MAX_SUB_LAYERS, TileLayout};
use crate::report::{Description, Structure};
use std::sync::Arc;

#[derive(Default)]
pub struct Describer {
    /// Those of the first picture.
    sets: Option<Arc<ActiveSets>>,
    tile_layout: Option<Arc<TileLayout>>,
    highest_temporal_id: u8,
    since_keyframe: u64,
    keyframe_distance: u64,
    /// The sequence and the POC of the last picture.
    last: Option<(u64, i64)>,
    predicts: bool,
    reorders: bool,
    refreshes: bool,
}

impl Describer {
    pub fn add(&mut self, unit: &AccessUnit) {
        let Some(picture) = &unit.picture else { return };
        if self.sets.is_none() {
            (self.sets, self.tile_layout) =
                (Some(picture.sets.clone()), picture.tile_layout.clone());
        }
        self.highest_temporal_id = self.highest_temporal_id.max(unit.role.temporal_id);
        self.since_keyframe = if unit.role.irap { 1 } else { self.since_keyframe + 1 };
        self.keyframe_distance = self.keyframe_distance.max(self.since_keyframe);
        let place = Some((picture.sequence, picture.poc));
        self.reorders |= std::mem::replace(&mut self.last, place) > place;
        let predicts = picture.references.used != 0 && !unit.role.irap;
        self.predicts |= predicts;
        self.refreshes |=
            predicts && unit.sei.has_recovery_point || unit.sei.announces_intra_refresh;
    }

    pub fn tile_set_ids(&self) -> Vec<u32> {
        match self.tile_layout.as_deref() {
            Some(TileLayout { message: Ok(TileSets::Listed(sets)), .. }) => {
                sets.iter().map(|set| set.mcts_id).collect()
            }
            Some(TileLayout { message: Ok(_), grid: Ok(grid) }) => {
                (0..grid.tile_count() as u32).collect()
            }
            _ => Vec::new(),
        }
    }

    pub fn description(&self) -> Option<Description> {
        let sps = &self.sets.as_ref()?.sps;
        let structure = match self {
            Self { predicts: false, .. } => Structure::IntraOnly,
            Self { refreshes: true, .. } => Structure::IntraRefresh,
            Self { reorders: false, highest_temporal_id: 0, .. } => Structure::PChain,
            _ => Structure::Pyramid,
        };
        Some(Description {
            size: sps.cropped_size(),
            profile: sps.profile_levels[MAX_SUB_LAYERS - 1].profile.name(),
            bit_depth: sps.bit_depths[0],
            chroma_format: ["4:0:0", "4:2:0", "4:2:2", "4:4:4"][usize::from(sps.chroma_format_idc)],
            sub_layers: self.highest_temporal_id + 1,
            signalled_sub_layers: sps.max_sub_layers_minus1 + 1,
            keyframe_distance: self.keyframe_distance,
            has_higher_layers: self.sets.as_ref()?.has_higher_layers,
            structure,
        })
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Sums up what kind of stream the input is.

use super::AccessUnit;
use crate::h265::sei::tile_sets::TileSets;
use crate::h265::sei::{self, MAX_SEI_LEN, hdr::Hdr};
use crate::h265::{
    ActiveSets, CodecData, Level, MAX_SUB_LAYERS, MAX_TEMPORAL_ID, NalType, Schedule, Scratch,
    Source, TileLayout,
};
use crate::report::{Description, Structure};
use std::sync::Arc;

#[derive(Default)]
pub struct Describer {
    /// Those of the first picture.
    sets: Option<Arc<ActiveSets>>,
    tile_layout: Option<Arc<TileLayout>>,
    hdr: Hdr,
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
    pub fn read_codec_data(&mut self, codec_data: &CodecData) {
        codec_data.for_each_message(|message| self.hdr.add(message));
    }

    #[cold]
    fn read_hdr(&mut self, unit: &AccessUnit, bytes: &dyn Source) {
        let mut scratch = Scratch::default();
        for nal in &unit.nals {
            self.hdr.has_dolby_vision |= nal.header.nal_type == NalType::DOLBY_VISION_RPU;
            if nal.header.is_base(NalType::PREFIX_SEI) {
                let messages = sei::messages(scratch.rbsp(bytes, nal, MAX_SEI_LEN));
                messages.flatten().for_each(|message| self.hdr.add(message));
            }
        }
    }

    pub fn add(&mut self, unit: &AccessUnit, bytes: &dyn Source) {
        let Some(picture) = &unit.picture else { return };
        if self.sets.is_none() {
            self.read_hdr(unit, bytes);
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

    pub fn schedules(&self) -> Vec<Schedule> {
        let hrd = self.sets.iter().filter_map(|sets| sets.hrd.as_deref());
        hrd.flat_map(|clocked| clocked.hrd.schedules(MAX_TEMPORAL_ID)).collect()
    }

    pub fn description(&self) -> Option<Description> {
        let sps = &self.sets.as_ref()?.sps;
        let structure = match self {
            Self { predicts: false, .. } => Structure::IntraOnly,
            Self { refreshes: true, .. } => Structure::IntraRefresh,
            Self { reorders: false, highest_temporal_id: 0, .. } => Structure::PChain,
            _ => Structure::Pyramid,
        };
        let general = sps.profile_levels[MAX_SUB_LAYERS - 1];
        Some(Description {
            size: sps.cropped_size(),
            profile: general.profile.name(),
            high_tier: general.profile.high_tier,
            level: Level(general.level_idc),
            sample_aspect_ratio: sps.vui.sample_aspect_ratio,
            colour: sps.vui.colour,
            hdr: self.hdr,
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

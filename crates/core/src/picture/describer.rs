// SPDX-License-Identifier: MPL-2.0

//! Sums up what kind of stream the input is.

use super::AccessUnit;
use crate::h265::sei::tile_sets::TileSets;
use crate::h265::sei::{self, MAX_SEI_LEN, hdr::Hdr};
use crate::h265::{
    ActiveParameterSets, CodecData, Level, MAX_SUB_LAYERS, MAX_TEMPORAL_ID, NalType, Schedule,
    Scratch, Source, TileLayout,
};
use crate::report::{Description, Structure};
use std::sync::Arc;

#[derive(Default)]
pub struct Describer {
    /// The parameter sets of the first picture.
    parameter_sets: Option<Arc<ActiveParameterSets>>,
    tile_layout: Option<Arc<TileLayout>>,
    hdr: Hdr,
    highest_temporal_id: u8,
    since_keyframe: u64,
    keyframe_distance: u64,
    last_position: Option<OutputPosition>,
    predicts: bool,
    reorders: bool,
    refreshes: bool,
    has_fields: bool,
    has_captions: bool,
}

/// Sorts as pictures do in output order.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct OutputPosition {
    sequence: u64,
    poc: i64,
}

impl Describer {
    pub fn read_codec_data(&mut self, codec_data: &CodecData) {
        codec_data.for_each_message(|message| self.hdr.add(message));
    }

    fn read_hdr(&mut self, unit: &AccessUnit, bytes: &dyn Source) {
        let mut scratch = Scratch::default();
        for nal in &unit.nals {
            self.hdr.has_dolby_vision |= nal.header.nal_type == NalType::DOLBY_VISION_RPU;
            if nal.header.is_base(NalType::PREFIX_SEI) {
                for message in sei::messages(scratch.rbsp(bytes, nal, MAX_SEI_LEN)).flatten() {
                    self.hdr.add(message);
                }
            }
        }
    }

    pub fn add(&mut self, unit: &AccessUnit, bytes: &dyn Source) {
        let Some(picture) = &unit.picture else { return };
        if self.parameter_sets.is_none() {
            self.read_hdr(unit, bytes);
            self.parameter_sets = Some(picture.parameter_sets.clone());
            self.tile_layout = picture.tile_layout.clone();
        }
        self.highest_temporal_id = self.highest_temporal_id.max(unit.role.temporal_id);
        self.since_keyframe = if unit.role.irap { 1 } else { self.since_keyframe + 1 };
        self.keyframe_distance = self.keyframe_distance.max(self.since_keyframe);
        let position = OutputPosition { sequence: picture.sequence, poc: picture.poc };
        self.reorders |= self.last_position.is_some_and(|last| last > position);
        self.last_position = Some(position);
        let predicts = picture.references.used != 0 && !unit.role.irap;
        self.predicts |= predicts;
        let recovers_gradually = predicts && unit.sei.has_recovery_point;
        self.refreshes |= recovers_gradually || unit.sei.announces_intra_refresh;
        self.has_fields |= picture.sps().vui.field_seq || picture.field.is_some();
        self.has_captions |= unit.sei.has_captions;
    }

    pub fn tile_set_ids(&self) -> Vec<u32> {
        match self.tile_layout.as_deref() {
            Some(TileLayout { message: Ok(TileSets::Listed(tile_sets)), .. }) => {
                tile_sets.iter().map(|tile_set| tile_set.mcts_id).collect()
            }
            Some(TileLayout { message: Ok(_), grid: Ok(grid) }) => {
                (0..grid.tile_count() as u32).collect()
            }
            _ => Vec::new(),
        }
    }

    pub fn schedules(&self) -> Vec<Schedule> {
        let Some(active) = &self.parameter_sets else { return Vec::new() };
        let Some(clocked) = &active.hrd else { return Vec::new() };
        clocked.hrd.schedules(MAX_TEMPORAL_ID).collect()
    }

    fn structure(&self) -> Structure {
        if !self.predicts {
            Structure::IntraOnly
        } else if self.refreshes {
            Structure::IntraRefresh
        } else if !self.reorders && self.highest_temporal_id == 0 {
            Structure::PChain
        } else {
            Structure::Pyramid
        }
    }

    pub fn description(&self) -> Option<Description> {
        let active = self.parameter_sets.as_ref()?;
        let sps = &active.sps;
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
            has_higher_layers: active.has_higher_layers,
            structure: self.structure(),
            is_field_coded: self.has_fields,
            has_captions: self.has_captions,
        })
    }
}

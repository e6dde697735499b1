// SPDX-License-Identifier: MPL-2.0

//! The parameter sets as they are output, in band and in `codec_data`.

use super::timing::parameters::HrdEditor;
use crate::h265::bits::Result;
use crate::h265::hrd::{Tick, TimingInfo};
use crate::h265::levels::larger_dpb;
use crate::h265::rbsp::{escaped, unescape};
use crate::h265::{
    ActiveParameterSets, HrdSyntax, MAX_DPB_SIZE, MAX_SUB_LAYERS, NalHeader, NalType, Obstacle,
    Pps, Sps, SubLayerOrdering, Vps,
};
use crate::options::{Plan, Treatment};
use crate::select::{Announcement, log2_max_poc_lsb};
use std::collections::VecDeque;
use std::sync::Arc;

/// More parameter sets than a stream has in use at once.
const MAX_CACHED: usize = 32;

#[derive(Default)]
pub struct ParameterSetEditor {
    pub hrd: HrdEditor,
    pub syntax: HrdSyntax,
    /// The treatment that the options ask for. A parameter set is edited before any picture
    /// activates it, so the treatment of its sequence is not known yet.
    requested: Treatment,
    /// Whether every PPS gets `output_flag_present_flag`.
    flags_output: bool,
    announcement: Announcement,
    /// Whether the last VPS announces higher layers, which rules out rewriting slice headers.
    vps_has_layers: bool,
    /// Whether the last SPS enables screen content coding, which rules that out too.
    sps_has_screen_content: bool,
    /// The latest parameter set comes first.
    cache: VecDeque<Cached>,
}

struct Cached {
    source_payload: Vec<u8>,
    edited: Edited,
}

/// The default stands for a parameter set that cannot be read, and so is output as it came.
#[derive(Default)]
struct Edited {
    /// With emulation prevention. `None` if it equals the source's payload.
    payload: Option<Vec<u8>>,
    /// Whether the parameter set rules out rewriting slice headers.
    is_obstacle: bool,
}

impl ParameterSetEditor {
    pub fn new(plan: &Plan) -> Self {
        Self {
            hrd: HrdEditor::new(plan),
            syntax: plan.hrd_syntax(),
            requested: plan.treatment,
            flags_output: plan.treatment.hides(),
            ..Self::default()
        }
    }

    pub fn announcement(&self) -> Announcement {
        self.announcement
    }

    pub fn set_announcement(&mut self, announcement: Announcement) {
        if self.announcement != announcement {
            self.announcement = announcement;
            self.hrd.take_over(announcement.has_new_timing);
            self.cache.clear();
        }
    }

    /// Whether the output's parameter sets may differ in more than their timing.
    pub fn affects_pictures(&self) -> bool {
        self.requested.rewrites_all()
            || self.hrd.writes_own_schedule()
            || self.announcement.is_in_order
    }

    pub fn edits_any(&self) -> bool {
        self.affects_pictures() || self.hrd.edits_any()
    }

    /// The escaped payload that is output in place of `payload`, if it differs.
    pub fn edit(&mut self, header: NalHeader, payload: &[u8]) -> Option<&[u8]> {
        if !self.may_edit(header) {
            return None;
        }
        let mut at = self.find_or_cache(header.nal_type, payload);
        let is_obstacle = self.cache[at].edited.is_obstacle;
        if header.nal_type == NalType::SPS {
            self.sps_has_screen_content = is_obstacle;
        } else if header.nal_type == NalType::VPS && self.vps_has_layers != is_obstacle {
            self.vps_has_layers = is_obstacle;
            // The edits of the other parameter sets rested on the previous VPS.
            self.cache.swap(0, at);
            self.cache.truncate(1);
            at = 0;
        }
        self.cache[at].edited.payload.as_deref()
    }

    fn may_edit(&self, header: NalHeader) -> bool {
        if !self.edits_any() || header.layer_id > 0 {
            return false;
        }
        match header.nal_type {
            NalType::VPS | NalType::SPS => true,
            NalType::PPS => {
                self.flags_output && !self.vps_has_layers && !self.sps_has_screen_content
            }
            _ => false,
        }
    }

    /// Returns the index in `cache` of the parameter set, which is edited first if it is new.
    fn find_or_cache(&mut self, nal_type: NalType, payload: &[u8]) -> usize {
        if let Some(at) = self.cache.iter().position(|cached| cached.source_payload == payload) {
            return at;
        }
        let edited = self.edited(nal_type, payload).unwrap_or_default();
        self.cache.truncate(MAX_CACHED - 1);
        self.cache.push_front(Cached { source_payload: payload.to_vec(), edited });
        0
    }

    fn edited(&self, nal_type: NalType, payload: &[u8]) -> Result<Edited> {
        let mut scratch = Vec::new();
        let mut rbsp = Vec::new();
        let original = unescape(payload, &mut scratch);
        let is_obstacle = match nal_type {
            NalType::VPS => {
                let vps = Vps::parse(original, self.syntax)?;
                vps.write(original, &self.output_vps(&vps), &mut rbsp);
                vps.has_higher_layers
            }
            NalType::SPS => {
                let sps = Sps::parse(original, self.syntax)?;
                let obstacle = Obstacle::of(&sps, self.vps_has_layers);
                let has_repeats = self.requested.despite(obstacle).repeats();
                sps.write(original, &self.output_sps(&sps, has_repeats), &mut rbsp);
                obstacle == Some(Obstacle::ScreenContent)
            }
            _ => {
                let pps = Pps::parse(original)?;
                pps.write(original, &Pps { output_flag_present: true, ..pps.clone() }, &mut rbsp);
                false
            }
        };
        let new_payload = escaped(&rbsp);
        let differs = new_payload != payload;
        Ok(Edited { payload: differs.then_some(new_payload), is_obstacle })
    }

    fn output_vps(&self, source: &Vps) -> Vps {
        let mut vps = source.clone();
        let general = source.profile_levels[MAX_SUB_LAYERS - 1];
        let has_repeats =
            self.requested.repeats() && !vps.has_higher_layers && !general.profile.is_intra_only();
        self.hrd.edit_vps(&mut vps, has_repeats);
        if self.announcement.frame_rate.is_some() && vps.timing.is_some() {
            vps.timing = self.announced_timing();
        }
        if has_repeats {
            vps.ordering = [vps.ordering[MAX_SUB_LAYERS - 1]; MAX_SUB_LAYERS];
            vps.profile_levels.fill(general);
        }
        let more = self.more_pictures(&vps.ordering, has_repeats);
        for SubLayerOrdering { max_dec_pic_buffering: size, .. } in &mut vps.ordering {
            *size = (*size + more).min(MAX_DPB_SIZE as u8);
        }
        vps
    }

    /// A clock that ticks once for each picture that is shown.
    fn announced_timing(&self) -> Option<TimingInfo> {
        let (time_scale, num_units_in_tick) = self.announcement.frame_rate?.parts();
        let tick = Tick { num_units_in_tick, time_scale };
        Some(TimingInfo { tick, num_ticks_poc_diff_one_minus1: None })
    }

    /// How many more pictures the DPB must hold: one for repeats to copy, and the reordered ones
    /// under a schedule from timestamps, since those may all still wait to be shown.
    fn more_pictures(
        &self,
        ordering: &[SubLayerOrdering; MAX_SUB_LAYERS],
        has_repeats: bool,
    ) -> u8 {
        let mut more = 0;
        if has_repeats {
            more += 1;
        }
        if self.hrd.writes_own_schedule() {
            more += ordering[MAX_SUB_LAYERS - 1].max_num_reorder_pics;
        }
        more
    }

    /// With repeats, every picture is in sub-layer 0, which then needs the DPB and the level of the
    /// whole stream.
    fn output_sps(&self, source: &Sps, has_repeats: bool) -> Sps {
        let mut sps = source.clone();
        sps.vui = self.hrd.output_vui(source, has_repeats);
        if has_repeats {
            sps.ordering.fill(source.ordering[MAX_SUB_LAYERS - 1]);
            sps.profile_levels.fill(source.profile_levels[MAX_SUB_LAYERS - 1]);
            sps.log2_max_pic_order_cnt_lsb = log2_max_poc_lsb(source);
            // The long-term candidates of the SPS are POCs of the old, shorter length, so they go.
            // Slice headers name such pictures in full.
            if let Some(candidates) = &mut sps.long_term_ref_pics {
                candidates.clear();
            }
        }
        let more = self.more_pictures(&sps.ordering, has_repeats);
        for sub_layer in 0..MAX_SUB_LAYERS {
            sps.ordering[sub_layer].max_dec_pic_buffering = larger_dpb(&sps, sub_layer, more);
        }
        if self.announcement.frame_rate.is_some() {
            sps.vui.timing = self.announced_timing();
        }
        if self.announcement.is_in_order {
            for ordering in &mut sps.ordering {
                ordering.max_num_reorder_pics = 0;
                ordering.max_latency_increase_plus1 = 0;
            }
        }
        sps
    }

    /// The parameter sets that a picture's slice headers are written with.
    pub fn output_active(
        &self,
        source: &ActiveParameterSets,
        treatment: Treatment,
    ) -> Arc<ActiveParameterSets> {
        let mut active = source.clone();
        let mut sps = self.output_sps(&source.sps, treatment.repeats());
        sps.vui = source.sps.vui.clone();
        active.sps = Arc::new(sps);
        let can_hide = !source.obstacle.is_some_and(Obstacle::bars_hiding);
        if self.flags_output && can_hide && !source.pps.output_flag_present {
            active.pps = Arc::new(Pps { output_flag_present: true, ..Pps::clone(&source.pps) });
        }
        Arc::new(active)
    }
}

// SPDX-License-Identifier: MPL-2.0

//! The part of a slice header that follows the reference picture set: how its data is coded.

use super::segment::SliceType;
use crate::h265::bits::{Result, index_bits};
use crate::h265::coder::BitCoder;
use crate::h265::pps::Pps;
use crate::h265::sps::Sps;

const MAX_REF_IDX: u32 = 14;

/// What the syntax depends on.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub sps: &'a Sps,
    pub pps: &'a Pps,
    pub is_idr: bool,
    pub slice_type: SliceType,
    /// `NumPicTotalCurr`.
    pub pictures_used: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct RefPicList {
    pub num_ref_idx_active_minus1: u32,
    pub ref_pic_list_modification: bool,
    pub list_entry: Vec<u32>,
    /// One bit for each entry.
    luma_weight_flags: u32,
    chroma_weight_flags: u32,
    /// The weights and offsets that those flags announce.
    weights: Vec<i32>,
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Coding {
    slice_temporal_mvp_enabled: bool,
    slice_sao_luma: bool,
    slice_sao_chroma: bool,
    pub num_ref_idx_active_override: bool,
    pub lists: [RefPicList; 2],
    mvd_l1_zero: bool,
    cabac_init: bool,
    collocated_from_l0: bool,
    collocated_ref_idx: u32,
    luma_log2_weight_denom: u32,
    delta_chroma_log2_weight_denom: i32,
    pub five_minus_max_num_merge_cand: u32,
    slice_qp_delta: i32,
    slice_cb_qp_offset: i32,
    slice_cr_qp_offset: i32,
    cu_chroma_qp_offset_enabled: bool,
    deblocking_filter_override: bool,
    slice_deblocking_filter_disabled: bool,
    slice_beta_offset_div2: i32,
    slice_tc_offset_div2: i32,
    slice_loop_filter_across_slices_enabled: bool,
}

impl Coding {
    /// For a P slice with one reference and one merge candidate, and no optional tool or weight.
    pub fn plain(pps: &Pps, slice_qp: i32) -> Self {
        Self {
            num_ref_idx_active_override: pps.num_ref_idx_default_active_minus1[0] > 0,
            five_minus_max_num_merge_cand: 4,
            slice_qp_delta: slice_qp - 26 - pps.init_qp_minus26,
            ..Self::default()
        }
    }

    pub fn code(&mut self, w: &mut impl BitCoder, context: Context) -> Result<()> {
        let sps = context.sps;
        w.code_flag(
            sps.temporal_mvp_enabled && !context.is_idr,
            &mut self.slice_temporal_mvp_enabled,
            "slice_temporal_mvp_enabled_flag",
        )?;
        let has_sao = sps.sample_adaptive_offset_enabled;
        w.code_flag(has_sao, &mut self.slice_sao_luma, "slice_sao_luma_flag")?;
        let has_sao = has_sao && sps.has_chroma_arrays();
        w.code_flag(has_sao, &mut self.slice_sao_chroma, "slice_sao_chroma_flag")?;
        if context.slice_type != SliceType::I {
            self.code_inter_prediction(w, context)?;
        }
        self.code_quantisation_and_filters(w, context)
    }

    fn code_inter_prediction(&mut self, w: &mut impl BitCoder, context: Context) -> Result<()> {
        let Context { sps, pps, pictures_used, .. } = context;
        let is_b = context.slice_type == SliceType::B;
        w.expect(pictures_used, 1..=16, "NumPicTotalCurr");
        let lists = &mut self.lists[..1 + usize::from(is_b)];
        let overrides = &mut self.num_ref_idx_active_override;
        w.code_flag(true, overrides, "num_ref_idx_active_override_flag")?;
        for (list, default) in lists.iter_mut().zip(pps.num_ref_idx_default_active_minus1) {
            let count = &mut list.num_ref_idx_active_minus1;
            match overrides {
                true => w.code_ue(MAX_REF_IDX, count, "num_ref_idx_active_minus1")?,
                false => *count = default,
            }
        }
        for list in lists.iter_mut() {
            let is_present = pps.lists_modification_present && pictures_used > 1;
            let is_modified = &mut list.ref_pic_list_modification;
            if w.code_flag(is_present, is_modified, "ref_pic_list_modification_flag")? {
                let count = list.num_ref_idx_active_minus1 as usize + 1;
                w.code_list(count, &mut list.list_entry, |w, entry| {
                    w.code_u(index_bits(pictures_used), entry, "list_entry")
                        .map(|()| w.expect(*entry, 0..=i64::from(pictures_used) - 1, "list_entry"))
                })?;
            }
        }
        w.code_flag(is_b, &mut self.mvd_l1_zero, "mvd_l1_zero_flag")?;
        w.code_flag(pps.cabac_init_present, &mut self.cabac_init, "cabac_init_flag")?;
        if self.slice_temporal_mvp_enabled {
            let from_l0 =
                w.code_flag(is_b, &mut self.collocated_from_l0, "collocated_from_l0_flag")?;
            if let last @ 1.. = lists[usize::from(is_b && !from_l0)].num_ref_idx_active_minus1 {
                w.code_ue(u32::MAX, &mut self.collocated_ref_idx, "collocated_ref_idx")?;
                w.expect(self.collocated_ref_idx, 0..=last.into(), "collocated_ref_idx");
            }
        }
        if if is_b { pps.weighted_bipred } else { pps.weighted_pred } {
            let has_chroma = sps.has_chroma_arrays();
            w.code_ue(7, &mut self.luma_log2_weight_denom, "luma_log2_weight_denom")?;
            if has_chroma {
                let delta = &mut self.delta_chroma_log2_weight_denom;
                let luma = i64::from(self.luma_log2_weight_denom);
                w.code_se(-luma..=7 - luma, delta, "delta_chroma_log2_weight_denom")?;
            }
            lists.iter_mut().try_for_each(|list| list.code_weights(w, sps))?;
        }
        w.code_ue(4, &mut self.five_minus_max_num_merge_cand, "five_minus_max_num_merge_cand")
    }

    fn code_quantisation_and_filters(
        &mut self,
        w: &mut impl BitCoder,
        Context { sps, pps, .. }: Context,
    ) -> Result<()> {
        let (lowest_qp, qp) =
            (-6 * (i64::from(sps.bit_depths[0]) - 8), i64::from(pps.init_qp_minus26) + 26);
        w.code_se(lowest_qp - qp..=51 - qp, &mut self.slice_qp_delta, "slice_qp_delta")?;
        if pps.slice_chroma_qp_offsets_present {
            // The sum with the offset in the PPS has the same range as each.
            let [cb, cr] =
                pps.chroma_qp_offsets.map(i64::from).map(|own| -12 - own.min(0)..=12 - own.max(0));
            w.code_se(cb, &mut self.slice_cb_qp_offset, "slice_cb_qp_offset")?;
            w.code_se(cr, &mut self.slice_cr_qp_offset, "slice_cr_qp_offset")?;
        }
        w.code_flag(
            pps.chroma_qp_offset_list_enabled,
            &mut self.cu_chroma_qp_offset_enabled,
            "cu_chroma_qp_offset_enabled_flag",
        )?;
        let is_disabled = &mut self.slice_deblocking_filter_disabled;
        if !w.code_flag(
            pps.deblocking_filter_override_enabled,
            &mut self.deblocking_filter_override,
            "deblocking_filter_override_flag",
        )? {
            *is_disabled = pps.deblocking_filter_disabled;
        } else if !w.code_flag(true, is_disabled, "slice_deblocking_filter_disabled_flag")? {
            w.code_se(-6..=6, &mut self.slice_beta_offset_div2, "slice_beta_offset_div2")?;
            w.code_se(-6..=6, &mut self.slice_tc_offset_div2, "slice_tc_offset_div2")?;
        }
        let is_filtered = self.slice_sao_luma || self.slice_sao_chroma || !*is_disabled;
        w.code_flag(
            pps.loop_filter_across_slices_enabled && is_filtered,
            &mut self.slice_loop_filter_across_slices_enabled,
            "slice_loop_filter_across_slices_enabled_flag",
        )
        .map(drop)
    }
}

impl RefPicList {
    /// Its part of `pred_weight_table` (7.3.6.3).
    fn code_weights(&mut self, w: &mut impl BitCoder, sps: &Sps) -> Result<()> {
        let has_chroma = sps.has_chroma_arrays();
        let count = self.num_ref_idx_active_minus1 as u8 + 1;
        w.code_u(count, &mut self.luma_weight_flags, "luma_weight_flag")?;
        w.code_u(
            count * u8::from(has_chroma),
            &mut self.chroma_weight_flags,
            "chroma_weight_flag",
        )?;
        let values =
            2 * self.luma_weight_flags.count_ones() + 4 * self.chroma_weight_flags.count_ones();
        self.weights.resize(values as usize, 0);
        let [luma, chroma] = sps
            .bit_depths
            .map(|depth| 1_i64 << if sps.high_precision_offsets_enabled { depth - 1 } else { 7 });
        let (luma_flags, chroma_flags, mut pairs) =
            (self.luma_weight_flags, self.chroma_weight_flags, self.weights.chunks_exact_mut(2));
        for bit in (0..count).rev() {
            for pair in pairs.by_ref().take(luma_flags as usize >> bit & 1) {
                w.code_se(-128..=127, &mut pair[0], "delta_luma_weight")?;
                w.code_se(-luma..=luma - 1, &mut pair[1], "luma_offset")?;
            }
            for pair in pairs.by_ref().take(2 * (chroma_flags as usize >> bit & 1)) {
                w.code_se(-128..=127, &mut pair[0], "delta_chroma_weight")?;
                w.code_se(-4 * chroma..=4 * chroma - 1, &mut pair[1], "delta_chroma_offset")?;
            }
        }
        Ok(())
    }
}

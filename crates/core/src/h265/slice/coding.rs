// SPDX-License-Identifier: MPL-2.0

//! The part of a slice header that follows the reference picture set: how its data is coded.

use super::segment::SliceType;
use crate::h265::bits::{Result, index_bits};
use crate::h265::coder::BitCoder;
use crate::h265::pps::Pps;
use crate::h265::sps::Sps;

const MAX_REF_IDX: u32 = 14;

/// What the syntax of `Coding` depends on.
#[derive(Clone, Copy)]
pub struct SliceContext<'a> {
    pub sps: &'a Sps,
    pub pps: &'a Pps,
    pub is_idr: bool,
    pub slice_type: SliceType,
    /// `NumPicTotalCurr`.
    pub pictures_used: u32,
}

impl SliceContext<'_> {
    /// The number of reference picture lists of a P or B slice.
    fn list_count(&self) -> usize {
        if self.slice_type == SliceType::B { 2 } else { 1 }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct RefPicList {
    pub num_ref_idx_active_minus1: u32,
    pub ref_pic_list_modification: bool,
    pub list_entry: Vec<u32>,
    /// The weight flags have one bit for each entry of the list.
    luma_weight_flags: u32,
    chroma_weight_flags: u32,
    /// The weights and offsets that the weight flags announce.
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
    /// For a slice with no optional tool. A P slice has one reference, one merge candidate and no
    /// weight.
    pub fn plain(pps: &Pps, slice_qp: i32) -> Self {
        Self {
            num_ref_idx_active_override: pps.num_ref_idx_default_active_minus1[0] > 0,
            five_minus_max_num_merge_cand: 4,
            slice_qp_delta: slice_qp - 26 - pps.init_qp_minus26,
            ..Self::default()
        }
    }

    pub fn code(&mut self, coder: &mut impl BitCoder, context: SliceContext) -> Result<()> {
        let sps = context.sps;
        coder.code_flag(
            sps.temporal_mvp_enabled && !context.is_idr,
            &mut self.slice_temporal_mvp_enabled,
            "slice_temporal_mvp_enabled_flag",
        )?;
        let has_sao = sps.sample_adaptive_offset_enabled;
        coder.code_flag(has_sao, &mut self.slice_sao_luma, "slice_sao_luma_flag")?;
        let has_chroma_sao = has_sao && sps.has_chroma_arrays();
        coder.code_flag(has_chroma_sao, &mut self.slice_sao_chroma, "slice_sao_chroma_flag")?;
        if context.slice_type != SliceType::I {
            self.code_inter_prediction(coder, context)?;
        }
        self.code_quantisation(coder, sps, context.pps)?;
        self.code_loop_filters(coder, context.pps)
    }

    fn code_inter_prediction(
        &mut self,
        coder: &mut impl BitCoder,
        context: SliceContext,
    ) -> Result<()> {
        let SliceContext { sps, pps, pictures_used, .. } = context;
        let is_b = context.slice_type == SliceType::B;
        coder.expect(pictures_used, 1..=16, "NumPicTotalCurr");
        self.code_ref_pic_lists(coder, context)?;
        coder.code_flag(is_b, &mut self.mvd_l1_zero, "mvd_l1_zero_flag")?;
        coder.code_flag(pps.cabac_init_present, &mut self.cabac_init, "cabac_init_flag")?;
        if self.slice_temporal_mvp_enabled {
            self.code_collocated_picture(coder, is_b)?;
        }
        let is_weighted = if is_b { pps.weighted_bipred } else { pps.weighted_pred };
        if is_weighted {
            self.code_pred_weight_table(coder, sps, context.list_count())?;
        }
        coder.code_ue(4, &mut self.five_minus_max_num_merge_cand, "five_minus_max_num_merge_cand")
    }

    fn code_ref_pic_lists(
        &mut self,
        coder: &mut impl BitCoder,
        context: SliceContext,
    ) -> Result<()> {
        let SliceContext { pps, pictures_used, .. } = context;
        let lists = &mut self.lists[..context.list_count()];
        let overrides = coder.code_flag(
            true,
            &mut self.num_ref_idx_active_override,
            "num_ref_idx_active_override_flag",
        )?;
        for (list, default) in lists.iter_mut().zip(pps.num_ref_idx_default_active_minus1) {
            let count = &mut list.num_ref_idx_active_minus1;
            if overrides {
                coder.code_ue(MAX_REF_IDX, count, "num_ref_idx_active_minus1")?;
            } else {
                *count = default;
            }
        }
        let can_be_modified = pps.lists_modification_present && pictures_used > 1;
        for list in lists {
            let is_modified = &mut list.ref_pic_list_modification;
            if coder.code_flag(can_be_modified, is_modified, "ref_pic_list_modification_flag")? {
                let count = list.num_ref_idx_active_minus1 as usize + 1;
                coder.code_list(count, &mut list.list_entry, |coder, entry| {
                    coder.code_u(index_bits(pictures_used), entry, "list_entry")?;
                    coder.expect(*entry, 0..=i64::from(pictures_used) - 1, "list_entry");
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    fn code_collocated_picture(&mut self, coder: &mut impl BitCoder, is_b: bool) -> Result<()> {
        let from_l0 =
            coder.code_flag(is_b, &mut self.collocated_from_l0, "collocated_from_l0_flag")?;
        let list = if is_b && !from_l0 { &self.lists[1] } else { &self.lists[0] };
        let last = list.num_ref_idx_active_minus1;
        if last > 0 {
            coder.code_ue(u32::MAX, &mut self.collocated_ref_idx, "collocated_ref_idx")?;
            coder.expect(self.collocated_ref_idx, 0..=last.into(), "collocated_ref_idx");
        }
        Ok(())
    }

    fn code_pred_weight_table(
        &mut self,
        coder: &mut impl BitCoder,
        sps: &Sps,
        list_count: usize,
    ) -> Result<()> {
        coder.code_ue(7, &mut self.luma_log2_weight_denom, "luma_log2_weight_denom")?;
        if sps.has_chroma_arrays() {
            let delta = &mut self.delta_chroma_log2_weight_denom;
            let luma = i64::from(self.luma_log2_weight_denom);
            coder.code_se(-luma..=7 - luma, delta, "delta_chroma_log2_weight_denom")?;
        }
        for list in &mut self.lists[..list_count] {
            list.code_weights(coder, sps)?;
        }
        Ok(())
    }

    fn code_quantisation(&mut self, coder: &mut impl BitCoder, sps: &Sps, pps: &Pps) -> Result<()> {
        let lowest_qp = -6 * (i64::from(sps.bit_depths[0]) - 8);
        let qp = i64::from(pps.init_qp_minus26) + 26;
        coder.code_se(lowest_qp - qp..=51 - qp, &mut self.slice_qp_delta, "slice_qp_delta")?;
        if pps.slice_chroma_qp_offsets_present {
            // The sum with the offset in the PPS has the same range as either offset alone.
            let range = |in_pps: i64| -12 - in_pps.min(0)..=12 - in_pps.max(0);
            let cb = range(pps.cb_qp_offset.into());
            let cr = range(pps.cr_qp_offset.into());
            coder.code_se(cb, &mut self.slice_cb_qp_offset, "slice_cb_qp_offset")?;
            coder.code_se(cr, &mut self.slice_cr_qp_offset, "slice_cr_qp_offset")?;
        }
        coder.code_flag(
            pps.chroma_qp_offset_list_enabled,
            &mut self.cu_chroma_qp_offset_enabled,
            "cu_chroma_qp_offset_enabled_flag",
        )?;
        Ok(())
    }

    fn code_loop_filters(&mut self, coder: &mut impl BitCoder, pps: &Pps) -> Result<()> {
        let overrides = coder.code_flag(
            pps.deblocking_filter_override_enabled,
            &mut self.deblocking_filter_override,
            "deblocking_filter_override_flag",
        )?;
        let is_disabled = &mut self.slice_deblocking_filter_disabled;
        if !overrides {
            *is_disabled = pps.deblocking_filter_disabled;
        } else if !coder.code_flag(true, is_disabled, "slice_deblocking_filter_disabled_flag")? {
            coder.code_se(-6..=6, &mut self.slice_beta_offset_div2, "slice_beta_offset_div2")?;
            coder.code_se(-6..=6, &mut self.slice_tc_offset_div2, "slice_tc_offset_div2")?;
        }
        let is_filtered = self.slice_sao_luma || self.slice_sao_chroma || !*is_disabled;
        coder.code_flag(
            pps.loop_filter_across_slices_enabled && is_filtered,
            &mut self.slice_loop_filter_across_slices_enabled,
            "slice_loop_filter_across_slices_enabled_flag",
        )?;
        Ok(())
    }
}

impl RefPicList {
    /// This list's part of `pred_weight_table` (7.3.6.3).
    fn code_weights(&mut self, coder: &mut impl BitCoder, sps: &Sps) -> Result<()> {
        let count = self.num_ref_idx_active_minus1 as u8 + 1;
        coder.code_u(count, &mut self.luma_weight_flags, "luma_weight_flag")?;
        let chroma_count = if sps.has_chroma_arrays() { count } else { 0 };
        coder.code_u(chroma_count, &mut self.chroma_weight_flags, "chroma_weight_flag")?;
        let values =
            2 * self.luma_weight_flags.count_ones() + 4 * self.chroma_weight_flags.count_ones();
        self.weights.resize(values as usize, 0);
        // `WpOffsetHalfRangeY` and `WpOffsetHalfRangeC`.
        let [luma, chroma] = sps.bit_depths.map(|depth| {
            if sps.high_precision_offsets_enabled { 1_i64 << (depth - 1) } else { 128 }
        });
        let mut pairs = self.weights.chunks_exact_mut(2);
        for bit in (0..count).rev() {
            let luma_pairs = if self.luma_weight_flags >> bit & 1 == 1 { 1 } else { 0 };
            let chroma_pairs = if self.chroma_weight_flags >> bit & 1 == 1 { 2 } else { 0 };
            for pair in pairs.by_ref().take(luma_pairs) {
                coder.code_se(-128..=127, &mut pair[0], "delta_luma_weight")?;
                coder.code_se(-luma..=luma - 1, &mut pair[1], "luma_offset")?;
            }
            for pair in pairs.by_ref().take(chroma_pairs) {
                coder.code_se(-128..=127, &mut pair[0], "delta_chroma_weight")?;
                coder.code_se(-4 * chroma..=4 * chroma - 1, &mut pair[1], "delta_chroma_offset")?;
            }
        }
        Ok(())
    }
}

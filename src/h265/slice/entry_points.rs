//! The rest of the slice segment header, which only leads to the entry points.

use super::{RefPicSet, Segment, SliceType};
use crate::h265::bits::{BitReader, Result, index_bits};
use crate::h265::nal::NalType;
use crate::h265::pps::Pps;
use crate::h265::sps::Sps;

/// Reads from the end of the reference picture set to the end of the header.
///
/// `sizes` gets the bytes of each substream but the last. Returns the header's length in RBSP bytes.
pub fn parse_entry_points(
    r: &mut BitReader,
    nal_type: NalType,
    (segment, references): (&Segment, &RefPicSet),
    (sps, pps): (&Sps, &Pps),
    sizes: &mut Vec<u64>,
) -> Result<usize> {
    if let Some(slice) = segment.slice {
        let temporal_mvp = !nal_type.is_idr()
            && sps.temporal_mvp_enabled
            && r.flag("slice_temporal_mvp_enabled_flag")?;
        let sao_flags =
            u8::from(sps.sample_adaptive_offset_enabled) << u8::from(sps.has_chroma_arrays());
        let sao = r.u(sao_flags, "slice_sao_luma_flag")? != 0;
        if slice.slice_type != SliceType::I {
            skip_inter_prediction(
                r,
                slice.slice_type,
                references.used_count(),
                temporal_mvp,
                sps,
                pps,
            )?;
        }
        skip_quantisation_and_filters(r, sao, pps)?;
    }
    sizes.clear();
    if pps.tiles_enabled || pps.entropy_coding_sync_enabled {
        let count =
            r.ue_max(pps.tile_columns.count * sps.height_in_ctbs(), "num_entry_point_offsets")?;
        if count > 0 {
            let length = r.ue_max(31, "offset_len_minus1")? as u8 + 1;
            for _ in 0..count {
                sizes.push(u64::from(r.u(length, "entry_point_offset_minus1")?) + 1);
            }
        }
    }
    if pps.slice_segment_header_extension_present {
        let length = r.ue_max(256, "slice_segment_header_extension_length")?;
        r.skip(length as usize * 8, "slice_segment_header_extension_data_byte")?;
    }
    r.skip(1, "alignment_bit_equal_to_one")?;
    Ok(r.position().div_ceil(8))
}

fn skip_inter_prediction(
    r: &mut BitReader,
    slice_type: SliceType,
    pictures_used: u32,
    temporal_mvp: bool,
    sps: &Sps,
    pps: &Pps,
) -> Result<()> {
    let is_b = slice_type == SliceType::B;
    let mut active_minus1 = pps.num_ref_idx_default_active_minus1;
    let lists = &mut active_minus1[..1 + usize::from(is_b)];
    if r.flag("num_ref_idx_active_override_flag")? {
        for count in lists.iter_mut() {
            *count = r.ue_max(14, "num_ref_idx_active_minus1")?;
        }
    }
    if pps.lists_modification_present && pictures_used > 1 {
        for count in lists.iter() {
            if r.flag("ref_pic_list_modification_flag")? {
                r.skip(
                    (*count as usize + 1) * usize::from(index_bits(pictures_used)),
                    "list_entry",
                )?;
            }
        }
    }
    r.skip(is_b.into(), "mvd_l1_zero_flag")?;
    r.skip(pps.cabac_init_present.into(), "cabac_init_flag")?;
    if temporal_mvp {
        let from_l1 = is_b && !r.flag("collocated_from_l0_flag")?;
        if lists[usize::from(from_l1)] > 0 {
            r.ue("collocated_ref_idx")?;
        }
    }
    if if is_b { pps.weighted_bipred } else { pps.weighted_pred } {
        skip_pred_weight_table(r, lists, sps.has_chroma_arrays())?;
    }
    r.ue("five_minus_max_num_merge_cand").map(drop)
}

fn skip_pred_weight_table(r: &mut BitReader, active_minus1: &[u32], chroma: bool) -> Result<()> {
    r.ue("luma_log2_weight_denom")?;
    if chroma {
        r.ue("delta_chroma_log2_weight_denom")?;
    }
    for count in active_minus1.iter().map(|&minus1| minus1 as u8 + 1) {
        let luma_weights = r.u(count, "luma_weight_flag")?.count_ones();
        let chroma_weights = r.u(count * u8::from(chroma), "chroma_weight_flag")?.count_ones();
        for _ in 0..2 * luma_weights + 4 * chroma_weights {
            r.ue("pred_weight_table")?;
        }
    }
    Ok(())
}

fn skip_quantisation_and_filters(r: &mut BitReader, sao: bool, pps: &Pps) -> Result<()> {
    r.ue("slice_qp_delta")?;
    if pps.slice_chroma_qp_offsets_present {
        r.skip_golomb(&["slice_cb_qp_offset", "slice_cr_qp_offset"])?;
    }
    r.skip(pps.chroma_qp_offset_list_enabled.into(), "cu_chroma_qp_offset_enabled_flag")?;
    let mut deblocking_disabled = pps.deblocking_filter_disabled;
    if pps.deblocking_filter_override_enabled && r.flag("deblocking_filter_override_flag")? {
        deblocking_disabled = r.flag("slice_deblocking_filter_disabled_flag")?;
        if !deblocking_disabled {
            r.skip_golomb(&["slice_beta_offset_div2", "slice_tc_offset_div2"])?;
        }
    }
    let across_slices = pps.loop_filter_across_slices_enabled && (sao || !deblocking_disabled);
    r.skip(across_slices.into(), "slice_loop_filter_across_slices_enabled_flag")
}

// SPDX-License-Identifier: MPL-2.0

//! The picture parameter set (7.3.2.3), through its range extension.

use super::bits::{BitReader, BitWriter, Result};
use super::error::SyntaxError;
use super::flaw::{Flaw, Remarks};
use super::splice::Splice;
use super::sps::{Extensions, Sps, skip_scaling_list_data};
use std::ops::Range;

pub const MAX_PPS_ID: u8 = 63;

/// Far past the 20 columns and 22 rows of level 6.2, so that the level check can report them.
const MAX_TILES_PER_AXIS: u32 = 256;

/// The tile columns, or the tile rows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TileAxis {
    pub count: u32,
    /// In CTBs, for all but the last. `None` with uniform spacing.
    pub sizes: Option<Vec<u32>>,
}

impl TileAxis {
    /// `ctbs` is the picture's size along this axis.
    fn parse_sizes(&mut self, r: &mut BitReader, ctbs: i64, name: &'static str) -> Result<()> {
        let mut sizes = Vec::new();
        let mut ctbs_left = ctbs;
        for _ in 1..self.count {
            let size_minus1 = r.ue_max(u16::MAX.into(), name)?;
            // The last tile needs a CTB too.
            r.expect(size_minus1, 0..=ctbs_left - 2, name);
            ctbs_left -= i64::from(size_minus1) + 1;
            sizes.push(size_minus1 + 1);
        }
        self.sizes = Some(sizes);
        Ok(())
    }
}

impl Default for TileAxis {
    fn default() -> Self {
        Self { count: 1, sizes: None }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Pps {
    pub id: u8,
    pub sps_id: u8,
    pub dependent_slice_segments_enabled: bool,
    pub output_flag_present: bool,
    pub num_extra_slice_header_bits: u8,
    pub cabac_init_present: bool,
    pub num_ref_idx_default_active_minus1: [u32; 2],
    pub init_qp_minus26: i32,
    pub cb_qp_offset: i32,
    pub cr_qp_offset: i32,
    pub slice_chroma_qp_offsets_present: bool,
    pub weighted_pred: bool,
    pub weighted_bipred: bool,
    pub transquant_bypass_enabled: bool,
    pub tiles_enabled: bool,
    pub entropy_coding_sync_enabled: bool,
    pub tile_columns: TileAxis,
    pub tile_rows: TileAxis,
    pub loop_filter_across_tiles_enabled: bool,
    /// The bit position of `output_flag_present_flag`.
    pub output_flag_at: usize,
    /// The bits from `tiles_enabled_flag` through the tile grid.
    pub tile_bits: Range<usize>,
    pub loop_filter_across_slices_enabled: bool,
    pub deblocking_filter_override_enabled: bool,
    pub deblocking_filter_disabled: bool,
    pub lists_modification_present: bool,
    pub slice_segment_header_extension_present: bool,
    pub chroma_qp_offset_list_enabled: bool,
    /// An error in the PPS past the part that all decoders read.
    pub flaw: Option<SyntaxError>,
    /// Flaws that only `inspect=all-headers` reports.
    pub remarks: Vec<Flaw>,
}

/// The values of an SPS on which the ranges in a PPS depend.
struct SpsValues {
    luma_bit_depth: i64,
    chroma_bit_depth: i64,
    log2_ctb_size: i64,
    log2_diff_max_min_cb_size: i64,
    width_in_ctbs: i64,
    height_in_ctbs: i64,
}

impl SpsValues {
    /// The values that give the widest ranges, for a PPS whose SPS is not known.
    const MOST_LENIENT: Self = Self {
        luma_bit_depth: 16,
        chroma_bit_depth: 16,
        log2_ctb_size: 6,
        log2_diff_max_min_cb_size: 3,
        width_in_ctbs: 1 << 16,
        height_in_ctbs: 1 << 16,
    };

    fn of(sps: &Sps) -> Self {
        Self {
            luma_bit_depth: sps.bit_depths[0].into(),
            chroma_bit_depth: sps.bit_depths[1].into(),
            log2_ctb_size: sps.log2_ctb_size.into(),
            log2_diff_max_min_cb_size: (sps.log2_ctb_size - sps.log2_min_cb_size).into(),
            width_in_ctbs: sps.width_in_ctbs().into(),
            height_in_ctbs: sps.height_in_ctbs().into(),
        }
    }
}

impl Pps {
    pub fn parse(rbsp: &[u8]) -> Result<Self> {
        Self::parse_for(rbsp, None)
    }

    /// The SPS only narrows the ranges of values. A PPS may arrive before it.
    pub fn parse_for(rbsp: &[u8], sps: Option<&Sps>) -> Result<Self> {
        let sps = sps.map_or(SpsValues::MOST_LENIENT, SpsValues::of);
        let remarks = Remarks::default();
        let r = &mut BitReader::new(rbsp).with_remarks(&remarks);
        let mut pps = Self {
            id: r.ue_max(MAX_PPS_ID.into(), "pps_pic_parameter_set_id")? as u8,
            sps_id: r.ue_max(15, "pps_seq_parameter_set_id")? as u8,
            dependent_slice_segments_enabled: r.flag("dependent_slice_segments_enabled_flag")?,
            output_flag_at: r.position(),
            output_flag_present: r.flag("output_flag_present_flag")?,
            num_extra_slice_header_bits: r.u8(3, "num_extra_slice_header_bits")?,
            ..Self::default()
        };
        r.skip(1, "sign_data_hiding_enabled_flag")?;
        pps.cabac_init_present = r.flag("cabac_init_present_flag")?;
        for count in &mut pps.num_ref_idx_default_active_minus1 {
            *count = r.ue_max(14, "num_ref_idx_default_active_minus1")?;
        }
        let lowest_qp = -6 * (sps.luma_bit_depth - 8);
        pps.init_qp_minus26 = r.se_in(lowest_qp - 26..=25, "init_qp_minus26")?.clamp(-128, 127);
        r.skip(1, "constrained_intra_pred_flag")?;
        let transform_skip_enabled = r.flag("transform_skip_enabled_flag")?;
        if r.flag("cu_qp_delta_enabled_flag")? {
            r.ue_in(0..=sps.log2_diff_max_min_cb_size, "diff_cu_qp_delta_depth")?;
        }
        pps.cb_qp_offset = r.se_in(-12..=12, "pps_cb_qp_offset")?;
        pps.cr_qp_offset = r.se_in(-12..=12, "pps_cr_qp_offset")?;
        pps.slice_chroma_qp_offsets_present = r.flag("pps_slice_chroma_qp_offsets_present_flag")?;
        pps.weighted_pred = r.flag("weighted_pred_flag")?;
        pps.weighted_bipred = r.flag("weighted_bipred_flag")?;
        pps.transquant_bypass_enabled = r.flag("transquant_bypass_enabled_flag")?;
        let tiles_start = r.position();
        pps.parse_tiles(r, &sps)?;
        pps.tile_bits = tiles_start..r.position();
        pps.loop_filter_across_slices_enabled =
            r.flag("pps_loop_filter_across_slices_enabled_flag")?;
        if r.flag("deblocking_filter_control_present_flag")? {
            pps.parse_deblocking_control(r)?;
        }
        if r.flag("pps_scaling_list_data_present_flag")? {
            skip_scaling_list_data(r)?;
        }
        pps.lists_modification_present = r.flag("lists_modification_present_flag")?;
        r.ue_in(0..=sps.log2_ctb_size - 2, "log2_parallel_merge_level_minus2")?;
        pps.slice_segment_header_extension_present =
            r.flag("slice_segment_header_extension_present_flag")?;
        pps.flaw = pps.parse_extensions(r, transform_skip_enabled, &sps).err();
        pps.remarks = remarks.flaws("PPS").collect();
        Ok(pps)
    }

    /// Writes `original`, from which this was parsed, with the id, the output flag and the tiles of
    /// `written`.
    pub fn write(&self, original: &[u8], written: &Self, rbsp: &mut Vec<u8>) {
        let mut splice = Splice::new(original, rbsp);
        let id_len = 2 * (self.id + 1).ilog2() as usize + 1;
        splice.replace(&(0..id_len)).ue(written.id);
        let output_flag = self.output_flag_at..self.output_flag_at + 1;
        splice.replace(&output_flag).flag(written.output_flag_present);
        if written.tile_columns != self.tile_columns || written.tile_rows != self.tile_rows {
            written.write_tiles(splice.replace(&self.tile_bits));
        }
        splice.finish();
    }

    fn write_tiles(&self, w: &mut BitWriter) {
        w.flag(self.tiles_enabled);
        w.flag(self.entropy_coding_sync_enabled);
        if self.tiles_enabled {
            w.ue(self.tile_columns.count - 1);
            w.ue(self.tile_rows.count - 1);
            w.flag(self.tile_columns.sizes.is_none()); // uniform_spacing_flag
            for axis in [&self.tile_columns, &self.tile_rows] {
                for size in axis.sizes.iter().flatten() {
                    w.ue(size - 1);
                }
            }
            w.flag(self.loop_filter_across_tiles_enabled);
        }
    }

    fn parse_deblocking_control(&mut self, r: &mut BitReader) -> Result<()> {
        self.deblocking_filter_override_enabled =
            r.flag("deblocking_filter_override_enabled_flag")?;
        self.deblocking_filter_disabled = r.flag("pps_deblocking_filter_disabled_flag")?;
        if !self.deblocking_filter_disabled {
            r.se_in(-6..=6, "pps_beta_offset_div2")?;
            r.se_in(-6..=6, "pps_tc_offset_div2")?;
        }
        Ok(())
    }

    fn parse_extensions(
        &mut self,
        r: &mut BitReader,
        transform_skip_enabled: bool,
        sps: &SpsValues,
    ) -> Result<()> {
        let extensions = Extensions::parse(r, "pps_extension_present_flag", "pps_extension_4bits")?;
        if extensions.has_range {
            if transform_skip_enabled {
                r.ue_in(0..=3, "log2_max_transform_skip_block_size_minus2")?;
            }
            r.skip(1, "cross_component_prediction_enabled_flag")?;
            self.chroma_qp_offset_list_enabled = r.flag("chroma_qp_offset_list_enabled_flag")?;
            if self.chroma_qp_offset_list_enabled {
                r.ue_in(0..=sps.log2_diff_max_min_cb_size, "diff_cu_chroma_qp_offset_depth")?;
                for _ in 0..=r.ue_max(5, "chroma_qp_offset_list_len_minus1")? {
                    r.se_in(-12..=12, "cb_qp_offset_list")?;
                    r.se_in(-12..=12, "cr_qp_offset_list")?;
                }
            }
            r.ue_in(0..=(sps.luma_bit_depth - 10).max(0), "log2_sao_offset_scale_luma")?;
            r.ue_in(0..=(sps.chroma_bit_depth - 10).max(0), "log2_sao_offset_scale_chroma")?;
        }
        r.end("PPS", extensions.has_others)
    }

    fn parse_tiles(&mut self, r: &mut BitReader, sps: &SpsValues) -> Result<()> {
        self.tiles_enabled = r.flag("tiles_enabled_flag")?;
        self.entropy_coding_sync_enabled = r.flag("entropy_coding_sync_enabled_flag")?;
        if !self.tiles_enabled {
            return Ok(());
        }
        self.tile_columns.count = r.ue_max(MAX_TILES_PER_AXIS - 1, "num_tile_columns_minus1")? + 1;
        self.tile_rows.count = r.ue_max(MAX_TILES_PER_AXIS - 1, "num_tile_rows_minus1")? + 1;
        // With tiles enabled, there must be more than one.
        let least = if self.tile_rows.count == 1 { 1 } else { 0 };
        r.expect(
            self.tile_columns.count - 1,
            least..=sps.width_in_ctbs - 1,
            "num_tile_columns_minus1",
        );
        r.expect(self.tile_rows.count - 1, 0..=sps.height_in_ctbs - 1, "num_tile_rows_minus1");
        if !r.flag("uniform_spacing_flag")? {
            self.tile_columns.parse_sizes(r, sps.width_in_ctbs, "column_width_minus1")?;
            self.tile_rows.parse_sizes(r, sps.height_in_ctbs, "row_height_minus1")?;
        }
        self.loop_filter_across_tiles_enabled = r.flag("loop_filter_across_tiles_enabled_flag")?;
        Ok(())
    }
}

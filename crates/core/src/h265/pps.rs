// SPDX-License-Identifier: MPL-2.0

//! The picture parameter set (7.3.2.3), through its range extension.

use super::bits::{BitReader, BitWriter, Result, SyntaxError};
use super::flaw::{Flaw, Remarks};
use super::splice::Splice;
use super::sps::{Sps, parse_extension_flags, skip_scaling_list_data};
use std::ops::Range;

/// Far past the 20 columns and 22 rows of level 6.2, so that the level check gets to speak.
const MAX_TILES_PER_AXIS: u32 = 256;

/// The tile columns, or the tile rows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TileAxis {
    pub count: u32,
    /// In CTBs, for all but the last. `None` with uniform spacing.
    pub sizes: Option<Vec<u32>>,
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
    /// For Cb and Cr.
    pub chroma_qp_offsets: [i32; 2],
    pub slice_chroma_qp_offsets_present: bool,
    pub weighted_pred: bool,
    pub weighted_bipred: bool,
    pub transquant_bypass_enabled: bool,
    pub tiles_enabled: bool,
    pub entropy_coding_sync_enabled: bool,
    pub tile_columns: TileAxis,
    pub tile_rows: TileAxis,
    pub loop_filter_across_tiles_enabled: bool,
    /// Where `output_flag_present_flag` is, and the bits from `tiles_enabled_flag` through the grid.
    pub output_flag_at: usize,
    pub tile_bits: Range<usize>,
    pub loop_filter_across_slices_enabled: bool,
    pub deblocking_filter_override_enabled: bool,
    pub deblocking_filter_disabled: bool,
    pub lists_modification_present: bool,
    pub slice_segment_header_extension_present: bool,
    pub chroma_qp_offset_list_enabled: bool,
    /// What is wrong with it, past the part that all decoders read.
    pub flaw: Option<SyntaxError>,
    /// What only `inspect=all-headers` minds.
    pub remarks: Vec<Flaw>,
}

/// What the ranges in a PPS depend on.
struct Context {
    bit_depths: [i64; 2],
    log2_ctb_size: i64,
    /// `log2_diff_max_min_luma_coding_block_size`.
    depth: i64,
    /// Across and down.
    ctbs: [i64; 2],
}

impl Context {
    /// Without an SPS, it is the one that allows most.
    fn of(sps: Option<&Sps>) -> Self {
        sps.map_or(
            Self { bit_depths: [16; 2], log2_ctb_size: 6, depth: 3, ctbs: [1 << 16; 2] },
            |sps| Self {
                bit_depths: sps.bit_depths.map(i64::from),
                log2_ctb_size: sps.log2_ctb_size.into(),
                depth: (sps.log2_ctb_size - sps.log2_min_cb_size).into(),
                ctbs: [sps.width_in_ctbs(), sps.height_in_ctbs()].map(i64::from),
            },
        )
    }
}

impl Pps {
    pub fn parse(rbsp: &[u8]) -> Result<Self> {
        Self::parse_for(rbsp, None)
    }

    /// The SPS only narrows the ranges of values. A PPS may arrive before it.
    pub fn parse_for(rbsp: &[u8], sps: Option<&Sps>) -> Result<Self> {
        let (remarks, context) = (Remarks::default(), Context::of(sps));
        let r = &mut BitReader::new(rbsp).with_remarks(&remarks);
        let mut pps = Self {
            id: r.ue_max(63, "pps_pic_parameter_set_id")? as u8,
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
        let lowest_qp = -6 * (context.bit_depths[0] - 8);
        pps.init_qp_minus26 = r.se_in(lowest_qp - 26..=25, "init_qp_minus26")?.clamp(-128, 127);
        r.skip(1, "constrained_intra_pred_flag")?;
        let transform_skip_enabled = r.flag("transform_skip_enabled_flag")?;
        if r.flag("cu_qp_delta_enabled_flag")? {
            r.ue_in(0..=context.depth, "diff_cu_qp_delta_depth")?;
        }
        pps.chroma_qp_offsets =
            [r.se_in(-12..=12, "pps_cb_qp_offset")?, r.se_in(-12..=12, "pps_cr_qp_offset")?];
        pps.slice_chroma_qp_offsets_present = r.flag("pps_slice_chroma_qp_offsets_present_flag")?;
        pps.weighted_pred = r.flag("weighted_pred_flag")?;
        pps.weighted_bipred = r.flag("weighted_bipred_flag")?;
        pps.transquant_bypass_enabled = r.flag("transquant_bypass_enabled_flag")?;
        pps.tile_bits = r.located(|r| pps.parse_tiles(r, context.ctbs))?.1;
        pps.loop_filter_across_slices_enabled =
            r.flag("pps_loop_filter_across_slices_enabled_flag")?;
        if r.flag("deblocking_filter_control_present_flag")? {
            pps.deblocking_filter_override_enabled =
                r.flag("deblocking_filter_override_enabled_flag")?;
            pps.deblocking_filter_disabled = r.flag("pps_deblocking_filter_disabled_flag")?;
            if !pps.deblocking_filter_disabled {
                r.se_in(-6..=6, "pps_beta_offset_div2")?;
                r.se_in(-6..=6, "pps_tc_offset_div2")?;
            }
        }
        if r.flag("pps_scaling_list_data_present_flag")? {
            skip_scaling_list_data(r)?;
        }
        pps.lists_modification_present = r.flag("lists_modification_present_flag")?;
        r.ue_in(0..=context.log2_ctb_size - 2, "log2_parallel_merge_level_minus2")?;
        pps.slice_segment_header_extension_present =
            r.flag("slice_segment_header_extension_present_flag")?;
        pps.flaw = pps.parse_extensions(r, transform_skip_enabled, &context).err();
        pps.remarks = remarks.flaws("PPS").collect();
        Ok(pps)
    }

    /// Writes `original`, from which this was parsed, with the output flag and tiles of `written`.
    pub fn write(&self, original: &[u8], written: &Self, rbsp: &mut Vec<u8>) {
        let mut splice = Splice::new(original, rbsp);
        splice
            .replace(&(self.output_flag_at..self.output_flag_at + 1))
            .flag(written.output_flag_present);
        if (&written.tile_columns, &written.tile_rows) != (&self.tile_columns, &self.tile_rows) {
            written.write_tiles(splice.replace(&self.tile_bits));
        }
        splice.finish();
    }

    fn write_tiles(&self, w: &mut BitWriter) {
        w.flag(self.tiles_enabled);
        w.flag(self.entropy_coding_sync_enabled);
        if self.tiles_enabled {
            let axes = [&self.tile_columns, &self.tile_rows];
            axes.iter().for_each(|axis| w.ue(axis.count - 1));
            w.flag(self.tile_columns.sizes.is_none()); // uniform_spacing_flag
            axes.iter()
                .flat_map(|axis| axis.sizes.iter().flatten())
                .for_each(|size| w.ue(size - 1));
            w.flag(self.loop_filter_across_tiles_enabled);
        }
    }

    fn parse_extensions(
        &mut self,
        r: &mut BitReader,
        transform_skip_enabled: bool,
        context: &Context,
    ) -> Result<()> {
        let [has_range_extension, has_others] =
            parse_extension_flags(r, ["pps_extension_present_flag", "pps_extension_4bits"])?;
        if has_range_extension {
            if transform_skip_enabled {
                r.ue_in(0..=3, "log2_max_transform_skip_block_size_minus2")?;
            }
            r.skip(1, "cross_component_prediction_enabled_flag")?;
            self.chroma_qp_offset_list_enabled = r.flag("chroma_qp_offset_list_enabled_flag")?;
            if self.chroma_qp_offset_list_enabled {
                r.ue_in(0..=context.depth, "diff_cu_chroma_qp_offset_depth")?;
                for _ in 0..=r.ue_max(5, "chroma_qp_offset_list_len_minus1")? {
                    r.se_in(-12..=12, "cb_qp_offset_list")?;
                    r.se_in(-12..=12, "cr_qp_offset_list")?;
                }
            }
            let [luma, chroma] = context.bit_depths.map(|depth| (depth - 10).max(0));
            r.ue_in(0..=luma, "log2_sao_offset_scale_luma")?;
            r.ue_in(0..=chroma, "log2_sao_offset_scale_chroma")?;
        }
        r.end("PPS", has_others)
    }

    fn parse_tiles(&mut self, r: &mut BitReader, [across, down]: [i64; 2]) -> Result<()> {
        self.tiles_enabled = r.flag("tiles_enabled_flag")?;
        self.entropy_coding_sync_enabled = r.flag("entropy_coding_sync_enabled_flag")?;
        if !self.tiles_enabled {
            return Ok(());
        }
        self.tile_columns.count = r.ue_max(MAX_TILES_PER_AXIS - 1, "num_tile_columns_minus1")? + 1;
        self.tile_rows.count = r.ue_max(MAX_TILES_PER_AXIS - 1, "num_tile_rows_minus1")? + 1;
        r.expect(
            self.tile_columns.count - 1,
            i64::from(self.tile_rows.count == 1)..=across - 1,
            "num_tile_columns_minus1",
        );
        r.expect(self.tile_rows.count - 1, 0..=down - 1, "num_tile_rows_minus1");
        if !r.flag("uniform_spacing_flag")? {
            for (axis, mut left, name) in [
                (&mut self.tile_columns, across, "column_width_minus1"),
                (&mut self.tile_rows, down, "row_height_minus1"),
            ] {
                let sizes = (1..axis.count).map(|_| {
                    let minus1 = r.ue_max(u16::MAX.into(), name)?;
                    // The last tile needs a block too.
                    r.expect(minus1, 0..=left - 2, name);
                    left -= i64::from(minus1) + 1;
                    Ok(minus1 + 1)
                });
                axis.sizes = Some(sizes.collect::<Result<_>>()?);
            }
        }
        self.loop_filter_across_tiles_enabled = r.flag("loop_filter_across_tiles_enabled_flag")?;
        Ok(())
    }
}

// SPDX-License-Identifier: MPL-2.0

//! The sequence parameter set (7.3.2.2), through its range extension.

use super::bits::{BitReader, BitWriter, Result};
use super::error::SyntaxError;
use super::flaw::{Flaw, Remarks};
use super::hrd::HrdSyntax;
use super::maxima::{MAX_SUB_LAYERS, MAX_TEMPORAL_ID};
use super::ordering::{SubLayerOrdering, parse_sub_layer_ordering, parse_temporal_id_nesting};
use super::profile::{Profile, ProfileLevel, parse_profile_tier_level, write_general_level};
use super::rps::ShortTermRps;
use super::splice::Splice;
use super::vui::{FLAGS_BEFORE_FIELD_INFO, Vui};
use std::ops::{Range, RangeInclusive};

/// Well past the 16 888 of level 6.2, for level 8.5, yet CTB addresses fit 32 bits.
const MAX_DIMENSION: u32 = 1 << 18;

/// Where the parts are that `write` can replace.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
struct BitRanges {
    profile_levels: Range<usize>,
    /// With the conformance window.
    size: Range<usize>,
    /// From `log2_max_pic_order_cnt_lsb_minus4` on.
    ordering: Range<usize>,
    long_term: Range<usize>,
    vui_flag: Range<usize>,
    /// `None` without a VUI that can be read.
    timing: Option<Range<usize>>,
}

/// How the residual of an intra coding unit is divided.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct TransformSizes {
    pub log2_min: u8,
    pub log2_max: u8,
    pub max_hierarchy_depth_intra: u8,
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Sps {
    pub id: u8,
    pub vps_id: u8,
    pub max_sub_layers_minus1: u8,
    pub temporal_id_nesting: bool,
    pub profile_levels: [ProfileLevel; MAX_SUB_LAYERS],
    pub chroma_format_idc: u8,
    pub separate_colour_plane: bool,
    pub pic_width_in_luma_samples: u32,
    pub pic_height_in_luma_samples: u32,
    /// What the conformance window cuts off, in luma samples: left and right, top and bottom.
    pub conf_win_margins: [[u32; 2]; 2],
    /// Of luma and of chroma.
    pub bit_depths: [u8; 2],
    pub log2_max_pic_order_cnt_lsb: u8,
    pub ordering: [SubLayerOrdering; MAX_SUB_LAYERS],
    pub log2_min_cb_size: u8,
    pub log2_ctb_size: u8,
    pub transform_sizes: TransformSizes,
    /// `None` without PCM.
    pub log2_pcm_sizes: Option<RangeInclusive<u8>>,
    pub sample_adaptive_offset_enabled: bool,
    pub short_term_ref_pic_sets: Vec<ShortTermRps>,
    /// `lt_ref_pic_poc_lsb_sps` and its flag. `None` without long-term references.
    pub long_term_ref_pics: Option<Vec<(u32, bool)>>,
    pub temporal_mvp_enabled: bool,
    pub high_precision_offsets_enabled: bool,
    pub vui: Vui,
    vui_error: Option<SyntaxError>,
    /// An error in the SPS past the part that decoders need.
    pub flaw: Option<SyntaxError>,
    /// Flaws that only `inspect=all-headers` reports.
    pub remarks: Vec<Flaw>,
    ranges: BitRanges,
}

impl Sps {
    pub fn parse(rbsp: &[u8], syntax: HrdSyntax) -> Result<Self> {
        let remarks = Remarks::default();
        let r = &mut BitReader::new(rbsp).with_remarks(&remarks);
        let mut sps = Self { vps_id: r.u8(4, "sps_video_parameter_set_id")?, ..Self::default() };
        let highest = r.u_max(3, MAX_TEMPORAL_ID.into(), "sps_max_sub_layers_minus1")? as u8;
        sps.max_sub_layers_minus1 = highest;
        sps.temporal_id_nesting =
            parse_temporal_id_nesting(r, highest, "sps_temporal_id_nesting_flag")?;
        (sps.profile_levels, sps.ranges.profile_levels) =
            r.located(|r| parse_profile_tier_level(r, highest))?;
        sps.id = r.ue_max(15, "sps_seq_parameter_set_id")? as u8;
        sps.chroma_format_idc = r.ue_max(3, "chroma_format_idc")? as u8;
        sps.separate_colour_plane =
            sps.chroma_format_idc == 3 && r.flag("separate_colour_plane_flag")?;
        let size_at = r.position();
        sps.parse_size(r)?;
        sps.ranges.size = size_at..r.position();
        sps.bit_depths[0] = r.ue_max(8, "bit_depth_luma_minus8")? as u8 + 8;
        sps.bit_depths[1] = r.ue_max(8, "bit_depth_chroma_minus8")? as u8 + 8;
        let ordering_at = r.position();
        let lsb_bits = r.ue_max(12, "log2_max_pic_order_cnt_lsb_minus4")? as u8 + 4;
        sps.log2_max_pic_order_cnt_lsb = lsb_bits;
        sps.ordering = parse_sub_layer_ordering(r, highest)?;
        sps.ranges.ordering = ordering_at..r.position();
        sps.parse_block_sizes(r)?;
        if r.flag("scaling_list_enabled_flag")? && r.flag("sps_scaling_list_data_present_flag")? {
            skip_scaling_list_data(r)?;
        }
        r.skip(1, "amp_enabled_flag")?;
        sps.sample_adaptive_offset_enabled = r.flag("sample_adaptive_offset_enabled_flag")?;
        if r.flag("pcm_enabled_flag")? {
            sps.log2_pcm_sizes = Some(sps.parse_pcm(r)?);
        }
        for _ in 0..r.ue_max(64, "num_short_term_ref_pic_sets")? {
            let mut set = ShortTermRps::default();
            set.read(r, &sps.short_term_ref_pic_sets, false)?;
            sps.short_term_ref_pic_sets.push(set);
        }
        let long_term_at = r.position();
        if r.flag("long_term_ref_pics_present_flag")? {
            sps.long_term_ref_pics = Some(parse_long_term_ref_pics(r, lsb_bits)?);
        }
        sps.ranges.long_term = long_term_at..r.position();
        sps.temporal_mvp_enabled = r.flag("sps_temporal_mvp_enabled_flag")?;
        r.skip(1, "strong_intra_smoothing_enabled_flag")?;

        sps.ranges.vui_flag = r.position()..r.position() + 1;
        // Decoders play streams with a broken VUI, and thinning needs nothing from it.
        if r.flag("vui_parameters_present_flag")? {
            sps.flaw = sps.parse_vui(r, syntax).err();
            if let Some(error) = sps.field_flag_error() {
                remarks.note_out_of_range(error);
            }
        } else {
            sps.vui.frame_field_info_present = sps.general_profile().has_scan_by_picture;
        }
        if sps.flaw.is_none() {
            sps.flaw = sps.parse_extensions(r).err();
        }
        sps.remarks = remarks.flaws("SPS").collect();
        Ok(sps)
    }

    fn parse_vui(&mut self, r: &mut BitReader, syntax: HrdSyntax) -> Result<()> {
        let longer_side = self.pic_width_in_luma_samples.max(self.pic_height_in_luma_samples);
        match Vui::parse(r, self.max_sub_layers_minus1, longer_side, syntax) {
            Ok((vui, timing_bits)) => {
                self.vui = vui;
                self.ranges.timing = Some(timing_bits);
                self.vui.parse_rest(r)
            }
            Err(error) => {
                self.vui_error = Some(error);
                Err(error)
            }
        }
    }

    /// How the VUI's flags on fields contradict each other or the profile (E.3.1).
    fn field_flag_error(&self) -> Option<SyntaxError> {
        let Vui { field_seq, frame_field_info_present, .. } = self.vui;
        let profile = self.general_profile();
        let text = if field_seq && profile.frame_only_constraint {
            "field_seq_flag is 1, which general_frame_only_constraint_flag rules out"
        } else if frame_field_info_present || self.vui_error.is_some() {
            return None;
        } else if field_seq {
            "frame_field_info_present_flag is 0, though field_seq_flag is 1"
        } else if profile.has_scan_by_picture {
            "frame_field_info_present_flag is 0, though general_progressive_source_flag and \
             general_interlaced_source_flag are both 1"
        } else {
            return None;
        };
        Some(SyntaxError::Malformed(text))
    }

    fn general_profile(&self) -> &Profile {
        &self.profile_levels[MAX_SUB_LAYERS - 1].profile
    }

    fn parse_size(&mut self, r: &mut BitReader) -> Result<()> {
        let width = parse_dimension(r, "pic_width_in_luma_samples")?;
        let height = parse_dimension(r, "pic_height_in_luma_samples")?;
        self.pic_width_in_luma_samples = width;
        self.pic_height_in_luma_samples = height;
        if r.flag("conformance_window_flag")? {
            let [across, down] = subsampling(self.chroma_format_idc);
            self.conf_win_margins = [
                parse_margins(r, width, across, ["conf_win_left_offset", "conf_win_right_offset"])?,
                parse_margins(r, height, down, ["conf_win_top_offset", "conf_win_bottom_offset"])?,
            ];
        }
        Ok(())
    }

    fn parse_block_sizes(&mut self, r: &mut BitReader) -> Result<()> {
        let min_cb = r.ue_max(3, "log2_min_luma_coding_block_size_minus3")? + 3;
        let ctb = min_cb + r.ue_max(6 - min_cb, "log2_diff_max_min_luma_coding_block_size")?;
        self.log2_min_cb_size = min_cb as u8;
        self.log2_ctb_size = ctb as u8;
        r.expect(
            self.pic_width_in_luma_samples % (1 << min_cb),
            0..=0,
            "pic_width_in_luma_samples modulo MinCbSizeY",
        );
        r.expect(
            self.pic_height_in_luma_samples % (1 << min_cb),
            0..=0,
            "pic_height_in_luma_samples modulo MinCbSizeY",
        );
        let min_cb = i64::from(min_cb);
        let ctb = i64::from(ctb);
        let min_tb = r.ue_in(0..=min_cb - 3, "log2_min_luma_transform_block_size_minus2")? + 2;
        let max_tb = min_tb
            + r.ue_in(0..=ctb.min(5) - min_tb, "log2_diff_max_min_luma_transform_block_size")?;
        r.ue_in(0..=ctb - min_tb, "max_transform_hierarchy_depth_inter")?;
        let intra_depth = r.ue_in(0..=ctb - min_tb, "max_transform_hierarchy_depth_intra")?;
        // A value out of range is only remarked on, so it has to be bounded here.
        self.transform_sizes = TransformSizes {
            log2_min: min_tb.min(5) as u8,
            log2_max: max_tb.min(5) as u8,
            max_hierarchy_depth_intra: intra_depth.min(4) as u8,
        };
        Ok(())
    }

    /// Returns the base 2 logarithms of the sizes that a PCM block can have.
    fn parse_pcm(&self, r: &mut BitReader) -> Result<RangeInclusive<u8>> {
        let [luma, chroma] = self.bit_depths.map(i64::from);
        r.u_in(4, 0..=luma - 1, "pcm_sample_bit_depth_luma_minus1")?;
        r.u_in(4, 0..=chroma - 1, "pcm_sample_bit_depth_chroma_minus1")?;
        let least = i64::from(self.log2_min_cb_size.min(5)) - 3;
        let most = i64::from(self.log2_ctb_size.min(5)) - 3;
        let min_pcm = r.ue_in(least..=most, "log2_min_pcm_luma_coding_block_size_minus3")?;
        let max_pcm = min_pcm
            + r.ue_in(0..=most - min_pcm, "log2_diff_max_min_pcm_luma_coding_block_size")?;
        r.skip(1, "pcm_loop_filter_disabled_flag")?;
        Ok(min_pcm.min(2) as u8 + 3..=max_pcm.min(2) as u8 + 3)
    }

    fn parse_extensions(&mut self, r: &mut BitReader) -> Result<()> {
        let extensions = Extensions::parse(r, "sps_extension_present_flag", "sps_extension_4bits")?;
        if extensions.has_range {
            self.high_precision_offsets_enabled = r.u(9, "sps_range_extension")? & 4 != 0;
        }
        r.end("SPS", extensions.has_others)
    }

    pub fn vui_error(&self) -> Option<SyntaxError> {
        self.vui_error
    }

    /// Whether its profile has screen content coding, which adds to the slice header's syntax.
    pub fn has_screen_content(&self) -> bool {
        matches!(self.general_profile().profile_idc, 9 | 11)
    }

    /// `sps_max_num_reorder_pics` of the highest sub-layer.
    pub fn max_num_reorder_pics(&self) -> u8 {
        self.ordering[MAX_SUB_LAYERS - 1].max_num_reorder_pics
    }

    pub fn max_poc_lsb(&self) -> i64 {
        1 << self.log2_max_pic_order_cnt_lsb
    }

    pub fn width_in_ctbs(&self) -> u32 {
        self.pic_width_in_luma_samples.div_ceil(1 << self.log2_ctb_size)
    }

    pub fn height_in_ctbs(&self) -> u32 {
        self.pic_height_in_luma_samples.div_ceil(1 << self.log2_ctb_size)
    }

    fn size(&self) -> [u32; 2] {
        [self.pic_width_in_luma_samples, self.pic_height_in_luma_samples]
    }

    /// Width and height inside the conformance window.
    pub fn cropped_size(&self) -> (u32, u32) {
        let side =
            |at: usize| self.size()[at].saturating_sub(self.conf_win_margins[at].iter().sum());
        (side(0), side(1))
    }

    fn write_size(&self, w: &mut BitWriter) {
        w.ue(self.pic_width_in_luma_samples);
        w.ue(self.pic_height_in_luma_samples);
        let has_window = self.conf_win_margins != [[0; 2]; 2];
        w.flag(has_window);
        if !has_window {
            return;
        }
        let by_axis = self.conf_win_margins.into_iter().zip(subsampling(self.chroma_format_idc));
        for (margins, shift) in by_axis {
            for samples in margins {
                w.ue(samples >> shift);
            }
        }
    }

    pub fn luma_samples(&self) -> u64 {
        u64::from(self.pic_width_in_luma_samples) * u64::from(self.pic_height_in_luma_samples)
    }

    /// Whether `ChromaArrayType` is not 0.
    pub fn has_chroma_arrays(&self) -> bool {
        self.chroma_format_idc != 0 && !self.separate_colour_plane
    }

    /// Writes `original`, from which this was parsed, with the changes that `written` has. New
    /// levels are the same for all sub-layers, and long-term candidates can only be removed.
    pub fn write(&self, original: &[u8], written: &Self, rbsp: &mut Vec<u8>) {
        let mut splice = Splice::new(original, rbsp);
        let ranges = &self.ranges;
        if written.profile_levels != self.profile_levels {
            write_general_level(&mut splice, &ranges.profile_levels, written.profile_levels[0]);
        }
        let is_resized = written.size() != self.size();
        if is_resized {
            written.write_size(splice.replace(&ranges.size));
        }
        if written.max_poc_lsb() != self.max_poc_lsb() || written.ordering != self.ordering {
            let w = splice.replace(&ranges.ordering);
            w.ue(written.log2_max_pic_order_cnt_lsb - 4);
            SubLayerOrdering::write_all(&written.ordering, w, self.max_sub_layers_minus1);
        }
        if written.long_term_ref_pics != self.long_term_ref_pics {
            let w = splice.replace(&ranges.long_term);
            w.flag(true); // long_term_ref_pics_present_flag
            w.ue(0_u8); // num_long_term_ref_pics_sps
        }
        if is_resized && let Some(bits) = &self.vui.display_window_bits {
            splice.replace(bits).flag(false);
        }
        if let Some(bits) = &ranges.timing {
            written.vui.write_timing(splice.replace(bits));
        } else if self.vui_error.is_none() && written.vui.timing.is_some() {
            let w = splice.replace(&ranges.vui_flag);
            w.flag(true);
            w.u(FLAGS_BEFORE_FIELD_INFO, 0u8);
            w.flag(self.vui.frame_field_info_present);
            w.flag(false); // default_display_window_flag
            written.vui.write_timing(w);
            w.flag(false); // bitstream_restriction_flag
        }
        if is_resized && let Some(bits) = &self.vui.segmentation_bits {
            splice.replace(bits).ue(0_u8);
        }
        splice.finish();
    }
}

/// Which extensions follow in an SPS or a PPS.
pub struct Extensions {
    pub has_range: bool,
    pub has_others: bool,
}

impl Extensions {
    pub fn parse(
        r: &mut BitReader,
        present_name: &'static str,
        reserved_name: &'static str,
    ) -> Result<Self> {
        let flags = if r.flag(present_name)? { r.u(8, reserved_name)? } else { 0 };
        r.note_reserved(flags & 0xf != 0, reserved_name);
        Ok(Self { has_range: flags & 0x80 != 0, has_others: flags & 0x7f != 0 })
    }
}

fn parse_dimension(r: &mut BitReader, name: &'static str) -> Result<u32> {
    match r.ue_max(MAX_DIMENSION, name)? {
        0 => Err(SyntaxError::out_of_range(name, 0, 1..=MAX_DIMENSION.into())),
        samples => Ok(samples),
    }
}

/// The base 2 logarithms of `SubWidthC` and `SubHeightC`.
fn subsampling(chroma_format_idc: u8) -> [u8; 2] {
    match chroma_format_idc {
        1 => [1, 1],
        2 => [1, 0],
        _ => [0, 0],
    }
}

/// Like decoders, ignores a window that leaves nothing.
fn parse_margins(
    r: &mut BitReader,
    full: u32,
    shift: u8,
    names: [&'static str; 2],
) -> Result<[u32; 2]> {
    let most = i64::from((full - 1) >> shift);
    let first = r.ue_in(0..=most, names[0])?;
    let second = r.ue_in(0..=most - first, names[1])?;
    let margins = [first, second].map(|offset| (offset as u64) << shift);
    if margins[0] + margins[1] >= u64::from(full) {
        return Ok([0; 2]);
    }
    Ok(margins.map(|samples| samples as u32))
}

fn parse_long_term_ref_pics(r: &mut BitReader, lsb_bits: u8) -> Result<Vec<(u32, bool)>> {
    let mut candidates = Vec::new();
    for _ in 0..r.ue_max(32, "num_long_term_ref_pics_sps")? {
        let poc_lsb = r.u(lsb_bits, "lt_ref_pic_poc_lsb_sps")?;
        let used = r.flag("used_by_curr_pic_lt_sps_flag")?;
        candidates.push((poc_lsb, used));
    }
    Ok(candidates)
}

/// `scaling_list_data` (7.3.4), which the PPS has too.
pub fn skip_scaling_list_data(r: &mut BitReader) -> Result<()> {
    for (size_id, matrices) in [6, 6, 6, 2].into_iter().enumerate() {
        for matrix in 0..matrices {
            if !r.flag("scaling_list_pred_mode_flag")? {
                r.ue_in(0..=matrix, "scaling_list_pred_matrix_id_delta")?;
                continue;
            }
            if size_id > 1 {
                r.se_in(-7..=247, "scaling_list_dc_coef_minus8")?;
            }
            let coefficients = if size_id == 0 { 16 } else { 64 };
            for _ in 0..coefficients {
                r.se_in(-128..=127, "scaling_list_delta_coef")?;
            }
        }
    }
    Ok(())
}

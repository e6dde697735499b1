// SPDX-License-Identifier: MPL-2.0

//! `vui_parameters` (E.2.1).

use super::bits::{BitReader, BitWriter, Result};
use super::hrd::{Hrd, HrdCommon, HrdSyntax, TimingInfo};
use std::ops::Range;

const EXTENDED_SAR: u8 = 255;
/// Flags in front of the timing information, all zero in a VUI that holds nothing else.
pub const FLAGS_BEFORE_TIMING: u8 = 8;

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Vui {
    pub field_seq: bool,
    pub frame_field_info_present: bool,
    pub timing: Option<TimingInfo>,
    /// Written only together with `timing`.
    pub hrd: Option<Hrd>,
    /// The bits of two things that hold only for the picture's size: `default_display_window_flag`
    /// with its offsets, and `min_spatial_segmentation_idc`.
    pub display_window_bits: Option<Range<usize>>,
    pub segmentation_bits: Option<Range<usize>>,
}

impl Vui {
    /// Also returns the bits that hold the timing and the HRD parameters.
    pub fn parse(
        r: &mut BitReader,
        max_sub_layers_minus1: u8,
        syntax: HrdSyntax,
    ) -> Result<(Self, Range<usize>)> {
        if r.flag("aspect_ratio_info_present_flag")? && r.u8(8, "aspect_ratio_idc")? == EXTENDED_SAR
        {
            r.skip(32, "sar_width")?;
        }
        if r.flag("overscan_info_present_flag")? {
            r.skip(1, "overscan_appropriate_flag")?;
        }
        if r.flag("video_signal_type_present_flag")? {
            r.skip(4, "video_format")?;
            if r.flag("colour_description_present_flag")? {
                r.skip(24, "colour_primaries")?;
            }
        }
        if r.flag("chroma_loc_info_present_flag")? {
            r.skip_golomb(&["chroma_sample_loc_type"; 2])?;
        }
        r.skip(1, "neutral_chroma_indication_flag")?;
        let mut vui = Self {
            field_seq: r.flag("field_seq_flag")?,
            frame_field_info_present: r.flag("frame_field_info_present_flag")?,
            ..Self::default()
        };
        let window_at = r.position();
        if r.flag("default_display_window_flag")? {
            r.skip_golomb(&["def_disp_win_offset"; 4])?;
            vui.display_window_bits = Some(window_at..r.position());
        }
        let timing_start = r.position();
        if r.flag("vui_timing_info_present_flag")? {
            vui.timing = Some(TimingInfo::parse(r)?);
            if r.flag("vui_hrd_parameters_present_flag")? {
                let common = HrdCommon::parse(r, syntax)?;
                vui.hrd = Some(Hrd::parse(r, common, max_sub_layers_minus1)?);
            }
        }
        let timing_bits = timing_start..r.position();
        Ok((vui, timing_bits))
    }

    /// What follows the timing.
    pub fn parse_rest(&mut self, r: &mut BitReader) -> Result<()> {
        if r.flag("bitstream_restriction_flag")? {
            r.skip(3, "tiles_fixed_structure_flag")?;
            self.segmentation_bits = Some(r.located(|r| r.ue("min_spatial_segmentation_idc"))?.1);
            r.skip_golomb(&[
                "max_bytes_per_pic_denom",
                "max_bits_per_min_cu_denom",
                "log2_max_mv_length_horizontal",
                "log2_max_mv_length_vertical",
            ])?;
        }
        Ok(())
    }

    pub fn write_timing(&self, w: &mut BitWriter) {
        w.flag(self.timing.is_some());
        if let Some(timing) = &self.timing {
            timing.write(w);
            w.flag(self.hrd.is_some());
            if let Some(hrd) = &self.hrd {
                hrd.common.write(w);
                hrd.write_sub_layers(w);
            }
        }
    }
}

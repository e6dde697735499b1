// SPDX-License-Identifier: MPL-2.0

//! The video usability information of an SPS (E.2.1): frame rate, colour, fields and buffer timing.

use super::bits::{BitReader, BitWriter, Result};
use super::hrd::{Hrd, HrdCommon, HrdSyntax, TimingInfo};
use std::ops::Range;

const EXTENDED_SAR: u8 = 255;
const UNSPECIFIED_COLOUR: u8 = 2;
/// By `aspect_ratio_idc`, from 1.
#[rustfmt::skip]
const ASPECT_RATIOS: [(u32, u32); 16] = [
    (1, 1), (12, 11), (10, 11), (16, 11), (40, 33), (24, 11), (20, 11), (32, 11),
    (80, 33), (18, 11), (15, 11), (64, 33), (160, 99), (4, 3), (3, 2), (2, 1),
];
const DISPLAY_WINDOW_OFFSETS: [&str; 4] = [
    "def_disp_win_left_offset",
    "def_disp_win_right_offset",
    "def_disp_win_top_offset",
    "def_disp_win_bottom_offset",
];
/// Flags in front of `frame_field_info_present_flag`, all zero in a VUI that is only for timing.
pub const FLAGS_BEFORE_FIELD_INFO: u8 = 6;

/// The colours of a stream, by their code points in ITU-T H.273. There, 2 is "unspecified".
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Colour {
    /// `colour_primaries`.
    pub primaries: u8,
    /// `transfer_characteristics`.
    pub transfer: u8,
    /// `matrix_coeffs`.
    pub matrix: u8,
    /// `video_full_range_flag`.
    pub is_full_range: bool,
}

impl Colour {
    fn parse(r: &mut BitReader) -> Result<Self> {
        r.skip(3, "video_format")?;
        let is_full_range = r.flag("video_full_range_flag")?;
        let mut colour = Self {
            primaries: UNSPECIFIED_COLOUR,
            transfer: UNSPECIFIED_COLOUR,
            matrix: UNSPECIFIED_COLOUR,
            is_full_range,
        };
        if r.flag("colour_description_present_flag")? {
            colour.primaries = r.u8(8, "colour_primaries")?;
            colour.transfer = r.u8(8, "transfer_characteristics")?;
            colour.matrix = r.u8(8, "matrix_coeffs")?;
        }
        Ok(colour)
    }
}

fn parse_sample_aspect_ratio(r: &mut BitReader) -> Result<Option<(u32, u32)>> {
    if !r.flag("aspect_ratio_info_present_flag")? {
        return Ok(None);
    }
    Ok(match r.u8(8, "aspect_ratio_idc")? {
        0 => None,
        EXTENDED_SAR => Some((r.u(16, "sar_width")?, r.u(16, "sar_height")?)),
        idc => {
            r.note_reserved(usize::from(idc) > ASPECT_RATIOS.len(), "aspect_ratio_idc");
            ASPECT_RATIOS.get(usize::from(idc) - 1).copied()
        }
    })
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Vui {
    /// Width and height of a sample.
    pub sample_aspect_ratio: Option<(u32, u32)>,
    pub colour: Option<Colour>,
    pub field_seq: bool,
    pub frame_field_info_present: bool,
    pub timing: Option<TimingInfo>,
    /// Written only together with `timing`.
    pub hrd: Option<Hrd>,
    /// The bits of `default_display_window_flag` and its offsets, which a new picture size voids.
    pub display_window_bits: Option<Range<usize>>,
    /// The bits of `min_spatial_segmentation_idc`, which a new picture size voids.
    pub segmentation_bits: Option<Range<usize>>,
}

impl Vui {
    /// Reads through the HRD parameters. Also returns the bits that hold them and the timing.
    pub fn parse(
        r: &mut BitReader,
        max_sub_layers_minus1: u8,
        longer_picture_side: u32,
        syntax: HrdSyntax,
    ) -> Result<(Self, Range<usize>)> {
        let sample_aspect_ratio = parse_sample_aspect_ratio(r)?;
        if r.flag("overscan_info_present_flag")? {
            r.skip(1, "overscan_appropriate_flag")?;
        }
        let colour =
            if r.flag("video_signal_type_present_flag")? { Some(Colour::parse(r)?) } else { None };
        if r.flag("chroma_loc_info_present_flag")? {
            r.ue_in(0..=5, "chroma_sample_loc_type_top_field")?;
            r.ue_in(0..=5, "chroma_sample_loc_type_bottom_field")?;
        }
        r.skip(1, "neutral_chroma_indication_flag")?;
        let mut vui = Self {
            sample_aspect_ratio,
            colour,
            field_seq: r.flag("field_seq_flag")?,
            frame_field_info_present: r.flag("frame_field_info_present_flag")?,
            ..Self::default()
        };
        let window_at = r.position();
        if r.flag("default_display_window_flag")? {
            for name in DISPLAY_WINDOW_OFFSETS {
                r.ue_in(0..=longer_picture_side.into(), name)?;
            }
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

    /// Reads what follows the HRD parameters.
    pub fn parse_rest(&mut self, r: &mut BitReader) -> Result<()> {
        if r.flag("bitstream_restriction_flag")? {
            r.skip(3, "tiles_fixed_structure_flag")?;
            let segmentation_start = r.position();
            r.ue_in(0..=4095, "min_spatial_segmentation_idc")?;
            self.segmentation_bits = Some(segmentation_start..r.position());
            // The standard limits the two vector lengths to 15, but earlier editions allowed 16.
            for name in [
                "max_bytes_per_pic_denom",
                "max_bits_per_min_cu_denom",
                "log2_max_mv_length_horizontal",
                "log2_max_mv_length_vertical",
            ] {
                r.ue_in(0..=16, name)?;
            }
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

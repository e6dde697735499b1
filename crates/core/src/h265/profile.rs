// SPDX-License-Identifier: MPL-2.0

//! The coding tools (profile) and the capacity (tier and level) that a stream asks of a decoder:
//! `profile_tier_level` (7.3.3).

use super::bits::{BitReader, Result};
use super::maxima::MAX_SUB_LAYERS;
use super::splice::Splice;
use std::ops::Range;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Profile {
    pub profile_space: u8,
    pub high_tier: bool,
    pub profile_idc: u8,
    compatibility_flags: u32,
    /// Whether both source flags are set, which leaves each picture's scan to its timing SEI.
    pub has_scan_by_picture: bool,
    pub frame_only_constraint: bool,
    /// This field and the following ones tell the range extension profiles apart.
    pub max_bit_depth: u8,
    pub max_chroma_format_idc: u8,
    pub intra_constraint: bool,
    pub lower_bit_rate_constraint: bool,
}

/// Among the ten constraint flags from `max_12bit_constraint_flag` on.
const INTRA: u32 = 8;
const ONE_PICTURE_ONLY: u32 = 4;
const LOWER_BIT_RATE: u32 = 2;

impl Profile {
    fn parse(r: &mut BitReader) -> Result<Self> {
        let profile_space = r.u_in(2, 0..=0, "profile_space")? as u8;
        let high_tier = r.flag("tier_flag")?;
        let profile_idc = r.u8(5, "profile_idc")?;
        let compatibility_flags = r.u(32, "profile_compatibility_flag")?;
        let progressive_source = r.flag("progressive_source_flag")?;
        let interlaced_source = r.flag("interlaced_source_flag")?;
        r.skip(1, "non_packed_constraint_flag")?;
        let frame_only_constraint = r.flag("frame_only_constraint_flag")?;
        let is_any = |profiles: &[u8]| {
            profiles
                .iter()
                .any(|&idc| idc == profile_idc || compatibility_flags >> (31 - idc) & 1 == 1)
        };
        let constraints = r.u(10, "max_12bit_constraint_flag")?;
        let defined = if is_any(&[5, 9, 10, 11]) {
            0b11_1111_1111
        } else if is_any(&[4, 6, 7, 8]) {
            0b11_1111_1110
        } else if is_any(&[2]) {
            ONE_PICTURE_ONLY
        } else {
            0
        };
        r.note_reserved(constraints & !defined != 0, "reserved_zero_43bits");
        r.reserved(32, "reserved_zero_43bits")?;
        r.reserved(1, "reserved_zero_43bits")?;
        let inbld = r.flag("inbld_flag")?;
        r.note_reserved(inbld && !is_any(&[1, 2, 3, 4, 5, 9, 11]), "reserved_zero_bit");
        // Of three flags, each narrower than the one before, the last that is set counts.
        let narrowest = |flags: u32| (flags & 7).trailing_zeros().min(3) as usize;
        let max_bit_depth = [8, 10, 12, 16][narrowest(constraints >> 7)];
        let max_chroma_format_idc = narrowest(constraints >> 4) as u8;
        let intra_constraint = constraints & INTRA != 0;
        let lower_bit_rate_constraint = constraints & LOWER_BIT_RATE != 0;
        Ok(Self {
            profile_space,
            high_tier,
            profile_idc,
            compatibility_flags,
            has_scan_by_picture: progressive_source && interlaced_source,
            frame_only_constraint,
            max_bit_depth,
            max_chroma_format_idc,
            intra_constraint,
            lower_bit_rate_constraint,
        })
    }

    /// The profile's name, or its family's where several profiles share a `profile_idc`.
    pub fn name(&self) -> &'static str {
        match self.profile_idc {
            1 => "Main",
            2 => "Main 10",
            3 => "Main Still Picture",
            4 => "Range Extensions",
            5 => "High Throughput",
            6..=8 | 10 => "Multi-layer",
            9 | 11 => "Screen Content Coding",
            _ => "unknown",
        }
    }

    /// Whether the profile forbids prediction between pictures. Main Still Picture has one picture.
    pub fn is_intra_only(&self) -> bool {
        self.profile_idc == 3 || (self.profile_idc > 3 && self.intra_constraint)
    }

    pub fn is_compatible_with(&self, profile_idc: u8) -> bool {
        self.compatibility_flags >> (31 - profile_idc) & 1 == 1
    }
}

/// The profile and level of the stream when it is thinned to some sub-layer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct ProfileLevel {
    pub profile: Profile,
    pub level_idc: u8,
}

/// Makes the structure at `bits` give the tier and level of `general` for all sub-layers.
pub fn write_general_level(splice: &mut Splice, bits: &Range<usize>, general: ProfileLevel) {
    let tier_at = bits.start + 2;
    let level_at = bits.start + 88;
    splice.replace(&(tier_at..tier_at + 1)).flag(general.profile.high_tier);
    let w = splice.replace(&(level_at..bits.end));
    w.u(8, general.level_idc);
    if bits.end > level_at + 8 {
        w.u(16, 0_u8); // sub_layer_profile_present_flag, sub_layer_level_present_flag
    }
}

/// By sub-layer. A sub-layer without a profile or a level inherits it from the next higher one.
pub fn parse_profile_tier_level(
    r: &mut BitReader,
    max_sub_layers_minus1: u8,
) -> Result<[ProfileLevel; MAX_SUB_LAYERS]> {
    let general =
        ProfileLevel { profile: Profile::parse(r)?, level_idc: r.u8(8, "general_level_idc")? };
    let mut by_sub_layer = [general; MAX_SUB_LAYERS];
    let lower = usize::from(max_sub_layers_minus1);
    if lower == 0 {
        return Ok(by_sub_layer);
    }
    let present = r.u(16, "sub_layer_profile_present_flag")?;
    r.note_reserved(present & (0xffff >> (2 * lower)) != 0, "reserved_zero_2bits");
    let mut profiles = [None; MAX_SUB_LAYERS];
    let mut levels = [None; MAX_SUB_LAYERS];
    for i in 0..lower {
        if present >> (15 - 2 * i) & 1 == 1 {
            profiles[i] = Some(Profile::parse(r)?);
        }
        if present >> (14 - 2 * i) & 1 == 1 {
            levels[i] = Some(r.u8(8, "sub_layer_level_idc")?);
        }
    }
    for i in (0..lower).rev() {
        let higher = by_sub_layer[i + 1];
        by_sub_layer[i] = ProfileLevel {
            profile: profiles[i].unwrap_or(higher.profile),
            level_idc: levels[i].unwrap_or(higher.level_idc),
        };
    }
    Ok(by_sub_layer)
}

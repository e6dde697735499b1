// SPDX-License-Identifier: MPL-2.0

//! NAL unit headers, and where a NAL unit lies in its access unit.

use std::ops::Range;

pub const HEADER_LEN: usize = 2;

/// `nal_unit_type`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NalType(pub u8);

impl NalType {
    pub const TRAIL_N: Self = Self(0);
    pub const TRAIL_R: Self = Self(1);
    pub const TSA_N: Self = Self(2);
    pub const RADL_R: Self = Self(7);
    pub const RASL_R: Self = Self(9);
    pub const BLA_W_LP: Self = Self(16);
    pub const BLA_W_RADL: Self = Self(17);
    pub const BLA_N_LP: Self = Self(18);
    pub const IDR_W_RADL: Self = Self(19);
    pub const IDR_N_LP: Self = Self(20);
    pub const CRA: Self = Self(21);
    pub const VPS: Self = Self(32);
    pub const SPS: Self = Self(33);
    pub const PPS: Self = Self(34);
    pub const AUD: Self = Self(35);
    pub const EOS: Self = Self(36);
    pub const EOB: Self = Self(37);
    pub const FILLER: Self = Self(38);
    pub const PREFIX_SEI: Self = Self(39);
    pub const SUFFIX_SEI: Self = Self(40);
    pub const DOLBY_VISION_RPU: Self = Self(62);
    pub const DOLBY_VISION_LAYER: Self = Self(63);

    pub fn is_vcl(self) -> bool {
        self.0 < 32
    }

    /// A VCL type that the standard defines. Decoders ignore the reserved ones.
    pub fn is_slice(self) -> bool {
        matches!(self.0, 0..=9 | 16..=21)
    }

    /// Defined by the standard, or used by Dolby Vision.
    pub fn is_known(self) -> bool {
        self.is_slice() || matches!(self.0, 32..=40 | 62 | 63)
    }

    pub fn is_irap(self) -> bool {
        matches!(self.0, 16..=23)
    }

    pub fn is_idr(self) -> bool {
        matches!(self.0, 19 | 20)
    }

    pub fn is_bla(self) -> bool {
        matches!(self.0, 16..=18)
    }

    pub fn is_tsa(self) -> bool {
        matches!(self.0, 2 | 3)
    }

    pub fn is_stsa(self) -> bool {
        matches!(self.0, 4 | 5)
    }

    pub fn is_leading(self) -> bool {
        matches!(self.0, 6..=9)
    }

    pub fn is_rasl(self) -> bool {
        matches!(self.0, 8 | 9)
    }

    /// The RADL type that corresponds to a RASL type.
    pub fn as_radl(self) -> Self {
        Self(self.0 - 2)
    }

    /// The counterpart of a type below IRAP that any picture may predict from, in sub-layer 0.
    pub fn as_plain_reference(self) -> Self {
        if self.is_leading() { Self(self.0 | 1) } else { Self::TRAIL_R }
    }

    /// No picture of the same sub-layer predicts from such a picture. Higher sub-layers may.
    pub fn is_sub_layer_non_reference(self) -> bool {
        matches!(self.0, 0 | 2 | 4 | 6 | 8 | 10 | 12 | 14)
    }

    pub fn is_parameter_set(self) -> bool {
        matches!(self.0, 32..=34)
    }

    pub fn ends_sequence(self) -> bool {
        self == Self::EOS || self == Self::EOB
    }

    /// After the last slice of a picture, such a NAL unit opens the next access unit.
    pub fn precedes_picture(self) -> bool {
        matches!(self.0, 32..=35 | 39 | 41..=44 | 48..=55)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NalHeader {
    pub nal_type: NalType,
    pub layer_id: u8,
    pub temporal_id: u8,
}

impl NalHeader {
    pub fn base_layer(nal_type: NalType, temporal_id: u8) -> Self {
        Self { nal_type, layer_id: 0, temporal_id }
    }

    /// `None` when `nuh_temporal_id_plus1` is 0. `forbidden_zero_bit` is left to the caller.
    pub fn parse(bytes: [u8; HEADER_LEN]) -> Option<Self> {
        Some(Self {
            nal_type: NalType(bytes[0] >> 1 & 0x3f),
            layer_id: (bytes[0] & 1) << 5 | bytes[1] >> 3,
            temporal_id: (bytes[1] & 7).checked_sub(1)?,
        })
    }

    pub fn to_bytes(self) -> [u8; HEADER_LEN] {
        [self.nal_type.0 << 1 | self.layer_id >> 5, self.layer_id << 3 | (self.temporal_id + 1)]
    }

    pub fn is_base(self, nal_type: NalType) -> bool {
        self.layer_id == 0 && self.nal_type == nal_type
    }

    pub fn is_base_slice(self) -> bool {
        self.layer_id == 0 && self.nal_type.is_slice()
    }

    /// Later pictures derive the high bits of their POC and removal delay from such a picture.
    pub fn is_anchor(self) -> bool {
        self.temporal_id == 0
            && !self.nal_type.is_leading()
            && !self.nal_type.is_sub_layer_non_reference()
    }
}

/// A NAL unit, by offsets from the start of its access unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Nal {
    pub header: NalHeader,
    /// The first byte of the payload, if there is one.
    pub first_byte: u8,
    /// Bytes of start code or length field in front of `start`.
    pub prefix_len: u8,
    pub start: usize,
    pub end: usize,
}

impl Nal {
    /// `first_slice_segment_in_pic_flag`, for a slice segment.
    pub fn is_first_slice(&self) -> bool {
        self.first_byte & 0x80 != 0
    }

    pub fn size(&self) -> usize {
        self.end - self.start
    }

    pub fn payload(&self) -> Range<usize> {
        self.start + HEADER_LEN..self.end
    }

    pub fn prefix_start(&self) -> usize {
        self.start - usize::from(self.prefix_len)
    }
}

/// How NAL units are told apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Delimiting {
    #[default]
    StartCodes,
    /// A big-endian length of this many bytes precedes each NAL unit.
    Lengths(u8),
}

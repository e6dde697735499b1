// SPDX-License-Identifier: MPL-2.0

//! The error of every parser of H.265 syntax.

use std::ops::RangeInclusive;

/// Why a header cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SyntaxError {
    #[error("the data ends inside {0}")]
    Truncated(&'static str),
    #[error("{name} is {value}, outside its range of {min} to {max}")]
    OutOfRange { name: &'static str, value: i64, min: i32, max: u32 },
    #[error("{0} does not fit 32 bits")]
    Overlong(&'static str),
    #[error("{0} {1} has not arrived")]
    MissingParameterSet(&'static str, u8),
    #[error("{0}")]
    Malformed(&'static str),
    #[error("the {0} does not end in its rbsp_trailing_bits")]
    NoTrailingBits(&'static str),
    #[error("the bytes 00 00 {0:02x} lack their emulation prevention")]
    Unescaped(u8),
    #[error("the bytes 00 00 03 {0:02x} are forbidden, since only 00 to 03 may be escaped")]
    NeedlessEscape(u8),
    #[error("{name} is {value}, but has to equal the {in_vps} of the VPS")]
    UnlikeVps { name: &'static str, value: u32, in_vps: u32 },
    #[error("its first slice segment is missing")]
    MissingFirstSlice,
    #[error("its slices differ in their {0}")]
    SlicesDisagree(&'static str),
}

impl SyntaxError {
    pub fn out_of_range(
        name: &'static str,
        value: impl Into<i64>,
        range: RangeInclusive<i64>,
    ) -> Self {
        let min = (*range.start()).clamp(i32::MIN.into(), i32::MAX.into()) as i32;
        let max = (*range.end()).clamp(0, u32::MAX.into()) as u32;
        Self::OutOfRange { name, value: value.into(), min, max }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! The numbers of variable length that Matroska is built of.

use crate::bytes::big_endian;

/// The length of the longest number.
const MAX_VINT_LEN: usize = 8;

/// An element's id or size, or a track number.
pub struct Vint {
    /// Without the bit that marks the length.
    pub value: u64,
    pub len: usize,
}

impl Vint {
    /// The zeros in front say how many more bytes the number has.
    pub fn len_by(first_byte: u8) -> Option<usize> {
        Some(first_byte.leading_zeros() as usize + 1).filter(|&len| len <= MAX_VINT_LEN)
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let len = Self::len_by(*bytes.first()?)?;
        Some(Self { value: big_endian(bytes.get(..len)?) & all_bits(len), len })
    }

    /// As a size: `None` if the writer did not know it.
    pub fn known_size(&self) -> Option<u64> {
        (self.value != all_bits(self.len)).then_some(self.value)
    }
}

fn all_bits(len: usize) -> u64 {
    (1 << (7 * len)) - 1
}

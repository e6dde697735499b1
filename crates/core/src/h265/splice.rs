// SPDX-License-Identifier: MPL-2.0

//! Copies a parameter set, with new bits in place of some. What is not understood stays as it is.

use super::bits::{BitWriter, stop_bit};
use std::ops::Range;

pub struct Splice<'a> {
    writer: BitWriter<'a>,
    original: &'a [u8],
    copied_to: usize,
}

impl<'a> Splice<'a> {
    pub fn new(original: &'a [u8], rbsp: &'a mut Vec<u8>) -> Self {
        Self { writer: BitWriter::new(rbsp), original, copied_to: 0 }
    }

    /// Gives the writer for what stands in place of `bits`. Calls go from front to back.
    pub fn replace(&mut self, bits: &Range<usize>) -> &mut BitWriter<'a> {
        self.writer.copy(self.original, self.copied_to..bits.start);
        self.copied_to = bits.end;
        &mut self.writer
    }

    pub fn finish(mut self) {
        self.writer.copy(self.original, self.copied_to..stop_bit(self.original));
        self.writer.trailing_bits();
    }
}

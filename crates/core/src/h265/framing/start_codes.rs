// SPDX-License-Identifier: MPL-2.0

//! Finds start codes in a byte stream that arrives in blocks, looking at each byte once.

use memchr::memmem::Finder;
use std::sync::LazyLock;

static START_CODE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(&[0, 0, 1]));

#[derive(Debug, Clone, Copy)]
pub struct StartCode {
    /// Offset in the block of the byte after the start code.
    pub end: usize,
    /// Zero bytes in front of the final one, in earlier blocks too.
    pub zeros: usize,
}

#[derive(Default)]
pub struct StartCodeScanner {
    /// Zero bytes at the end of the blocks scanned so far.
    carried_zeros: usize,
}

impl StartCodeScanner {
    /// The first start code that ends after `from`. After `None`, go on with the next block.
    pub fn find(&mut self, block: &[u8], from: usize) -> Option<StartCode> {
        let straddling = match (from, self.carried_zeros, block) {
            (1.., ..) => None,
            (_, 2.., [1, ..]) => Some(0),
            (_, 1.., [0, 1, ..]) => Some(1),
            _ => None,
        };
        let Some(one) = straddling.or_else(|| Some(from + START_CODE.find(&block[from..])? + 2))
        else {
            self.carried_zeros = self.zeros_before(block, block.len());
            return None;
        };
        let zeros = match block[..one] {
            [.., 1..=255, _, _] => 2,
            [.., 1..=255, 0, _, _] => 3,
            _ => self.zeros_before(block, one),
        };
        Some(StartCode { end: one + 1, zeros })
    }

    pub fn trailing_zeros(&self) -> usize {
        self.carried_zeros
    }

    fn zeros_before(&self, block: &[u8], end: usize) -> usize {
        match block[..end].iter().rposition(|&byte| byte != 0) {
            Some(last) => end - last - 1,
            None => end + self.carried_zeros,
        }
    }
}

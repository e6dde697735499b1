// SPDX-License-Identifier: MPL-2.0

//! The bits that an access unit brings into the model decoder's input buffer, the CPB.

use crate::h265::{Point, Size};

/// The bits of an access unit or a decoding unit, by `Point`, then by `Estimate`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Load(pub [[u64; 3]; 2]);

/// Length-prefixed input leaves open how many bytes its byte stream had.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Estimate {
    /// With start codes of four bytes, if they are not known.
    Usual,
    Fewest,
    Most,
}

impl Load {
    pub fn of(size: &Size, has_start_codes: bool) -> Self {
        Self(Point::BOTH.map(|point| {
            let [fewest, most] = size.bits(point, has_start_codes);
            [most, fewest, most]
        }))
    }

    pub fn bits(&self, point: Point, estimate: Estimate) -> u64 {
        self.0[point as usize][estimate as usize]
    }

    pub fn add(&mut self, other: Self) {
        let pairs = self.0.as_flattened_mut().iter_mut().zip(other.0.as_flattened());
        pairs.for_each(|(bits, more)| *bits += more);
    }
}

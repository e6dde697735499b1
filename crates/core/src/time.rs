// SPDX-License-Identifier: MPL-2.0

//! Times and rates. Every time in this crate is in nanoseconds.

use std::num::NonZeroU32;

pub const SECOND: u64 = 1_000_000_000;

pub fn seconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / SECOND as f64
}

/// Pictures per second, above zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FrameRate {
    numer: NonZeroU32,
    denom: NonZeroU32,
}

impl FrameRate {
    pub(crate) const FALLBACK: Self = Self::new(25, 1).unwrap();

    /// `None` if either part is zero.
    pub const fn new(numer: u32, denom: u32) -> Option<Self> {
        match (NonZeroU32::new(numer), NonZeroU32::new(denom)) {
            (Some(numer), Some(denom)) => Some(Self { numer, denom }),
            _ => None,
        }
    }

    /// The numerator and the denominator.
    pub fn parts(self) -> (u32, u32) {
        (self.numer.get(), self.denom.get())
    }

    /// As a number.
    pub fn per_second(self) -> f64 {
        f64::from(self.numer.get()) / f64::from(self.denom.get())
    }

    /// How long so many pictures last, rounded down.
    pub fn duration_of(self, pictures: u64) -> u64 {
        let (numer, scaled_denom) =
            (u64::from(self.numer.get()), u64::from(self.denom.get()) * SECOND);
        match pictures.checked_mul(scaled_denom) {
            Some(product) => product / numer,
            None => (u128::from(pictures) * u128::from(scaled_denom) / u128::from(numer))
                .try_into()
                .unwrap_or(u64::MAX),
        }
    }
}

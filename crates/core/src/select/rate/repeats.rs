// SPDX-License-Identifier: MPL-2.0

//! What repeats have cost lately. Captions and other messages make their sizes vary.

/// The share of its weight that a sample keeps as the next comes: about a second's memory.
const DECAY: f64 = 31.0 / 32.0;
/// So many samples make a mean that is worth a warning.
const ENOUGH: u32 = 8;

#[derive(Default)]
pub struct RepeatCost {
    bits: f64,
    seconds: f64,
    largest: f64,
    samples: u32,
}

impl RepeatCost {
    pub fn add(&mut self, bits: f64, seconds: f64) {
        (self.bits, self.seconds) = (self.bits * DECAY + bits, self.seconds * DECAY + seconds);
        self.largest = bits.max(self.largest * DECAY);
        self.samples = self.samples.saturating_add(1);
    }

    pub fn is_known(&self) -> bool {
        self.samples >= ENOUGH && self.seconds > 0.0
    }

    /// That of a stream of repeats alone.
    pub fn bit_rate(&self) -> f64 {
        if self.seconds > 0.0 { self.bits / self.seconds } else { 0.0 }
    }

    /// The bits to keep free for repeats that are larger, or closer together, than the mean.
    pub fn reserve(&self) -> f64 {
        4.0 * self.largest
    }
}

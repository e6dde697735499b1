// SPDX-License-Identifier: MPL-2.0

//! The fullness of the coded picture buffer, which is known only once later data has arrived.

use crate::timing::hrd::timeline::{Scale, Time, Timeline};
use std::collections::VecDeque;

/// Over 13 s at the highest frame rate. Past it, the oldest is judged by what has arrived so far.
const MAX_HELD: usize = 4096;

/// The way of an access unit, or a decoding unit, through the buffer.
#[derive(Debug, Clone, Copy)]
pub struct Transit<T> {
    pub bits: u64,
    pub arrival_start: Time,
    pub arrival_end: Time,
    pub removal: Time,
    pub cpb_size: u64,
    pub tag: T,
}

/// The buffer just before a removal.
#[derive(Debug, Clone, Copy)]
pub struct Fullness {
    pub whole_bits: u64,
    /// With the bit that is under way, if one is.
    pub begun_bits: u64,
    pub size: u64,
}

pub struct Cpb<T> {
    pub timeline: Timeline,
    /// What has arrived and is not removed yet.
    held: VecDeque<Transit<T>>,
    held_bits: u64,
}

impl<T: Copy> Cpb<T> {
    pub fn new(timeline: Timeline) -> Self {
        Self { timeline, held: VecDeque::new(), held_bits: 0 }
    }

    /// Converts the stored times to a new scale. `factor` is what `Timeline::retune` returned.
    pub fn rescale(&mut self, factor: Time) -> Option<()> {
        for transit in &mut self.held {
            for time in [&mut transit.arrival_start, &mut transit.arrival_end, &mut transit.removal]
            {
                *time = Scale::after(0, *time, factor)?;
            }
        }
        Some(())
    }

    /// Calls `removed` for all that leaves the buffer until `new` has arrived.
    pub fn add(&mut self, new: Transit<T>, mut removed: impl FnMut(&Scale, &Transit<T>, Fullness)) {
        let scale = &self.timeline.scale;
        self.held.push_back(new);
        self.held_bits += new.bits;
        while let Some(oldest) = self.held.front()
            && (oldest.removal <= new.arrival_end || self.held.len() > MAX_HELD)
        {
            let arriving =
                oldest.removal.clamp(new.arrival_start, new.arrival_end) - new.arrival_start;
            let arrived = arriving / scale.bit;
            let whole_bits = self.held_bits - new.bits + arrived as u64;
            let begun_bits = whole_bits + u64::from(arrived * scale.bit < arriving);
            // A larger buffer is there when its sequence starts to arrive, a smaller one later.
            let size =
                if arriving > 0 { oldest.cpb_size.max(new.cpb_size) } else { oldest.cpb_size };
            removed(scale, oldest, Fullness { whole_bits, begun_bits, size });
            self.held_bits -= oldest.bits;
            self.held.pop_front();
        }
    }

    /// Nothing more arrives.
    pub fn drain(&mut self, mut removed: impl FnMut(&Scale, &Transit<T>, Fullness)) {
        let newest_size = self.held.back().map_or(0, |newest| newest.cpb_size);
        for oldest in self.held.drain(..) {
            let (bits, size) = (self.held_bits, oldest.cpb_size.max(newest_size));
            removed(
                &self.timeline.scale,
                &oldest,
                Fullness { whole_bits: bits, begun_bits: bits, size },
            );
            self.held_bits -= oldest.bits;
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Measures how long a viewer would see one picture.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// No stream reorders more pictures.
const REORDERED: usize = 16;

/// Follows the presentation times of the pictures that are shown, in nanoseconds.
#[derive(Clone, Default)]
pub struct Showings {
    unsettled: BinaryHeap<Reverse<u64>>,
    /// The first and the last of the others.
    span: Option<(u64, u64)>,
    longest: u64,
}

impl Showings {
    pub fn add(&mut self, pts: u64) {
        self.unsettled.push(Reverse(pts));
        self.settle(REORDERED);
    }

    /// The first and the last time.
    pub fn span(&mut self) -> Option<(u64, u64)> {
        self.settle(0);
        self.span
    }

    fn settle(&mut self, room: usize) {
        while self.unsettled.len() > room
            && let Some(Reverse(pts)) = self.unsettled.pop()
        {
            let (first, last) = self.span.unwrap_or((pts, pts));
            self.longest = self.longest.max(pts.saturating_sub(last));
            self.span = Some((first, pts));
        }
    }

    /// In seconds. The time before the first picture and after the last counts too, as far as
    /// `source` has pictures there.
    pub fn longest_freeze(mut self, mut source: Self) -> f64 {
        let (start, end) = source.span().unwrap_or_default();
        let (first, last) = self.span().unwrap_or((end, end));
        self.longest.max(first.saturating_sub(start)).max(end.saturating_sub(last)) as f64 / 1e9
    }
}

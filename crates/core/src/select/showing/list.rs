// SPDX-License-Identifier: MPL-2.0

//! Picks the pictures for `output-pictures`, which names them by their place in output order.

use crate::options::{AuSet, Consumers};
use crate::parser::Playback;
use crate::picture::AccessUnit;
use crate::time::Time;

/// Before a sender, the stream goes on for this many pictures after the last listed one. No EOS
/// crosses a network, and a receiver's demuxer and parser each hold a picture until the next comes.
/// At 30 fps this has room for three hidden pictures, even where they only fill holes.
const TAIL_FOR_SENDER: u64 = 30;

#[derive(Default)]
pub struct PictureList {
    wanted: AuSet,
    /// For how many pictures the stream goes on after the last listed one.
    tail: u64,
    next_place: u64,
    /// The time of the very first picture. With the frame rate it gives the place after a seek.
    first_pts: Option<Time>,
    follows_seek: bool,
    /// In these two trick modes, counting gives no place, so each picture finds its own by its
    /// time.
    skips_pictures: bool,
    runs_backwards: bool,
    /// The highest index of an access unit that is listed, or is in the tail.
    last_needed: Option<u64>,
}

impl PictureList {
    pub fn new(wanted: AuSet) -> Self {
        Self { wanted, ..Self::default() }
    }

    pub fn restart(&mut self) {
        self.follows_seek = true;
        self.last_needed = None;
    }

    pub fn set_playback(&mut self, playback: Playback) {
        self.runs_backwards = playback.rate < 0.0;
        self.skips_pictures = playback.key_units;
    }

    pub fn set_consumers(&mut self, consumers: Consumers) {
        self.tail = if consumers.sender { TAIL_FOR_SENDER } else { 0 };
    }

    /// The place of the last picture before the stream ends.
    fn last_place(&self) -> Option<u64> {
        Some(self.wanted.last()?.saturating_add(self.tail))
    }

    /// Whether the next picture in output order is listed.
    pub fn picks(&mut self, unit: &AccessUnit) -> bool {
        // A PTS that was derived by counting tells nothing about the place.
        let pts = if unit.stamps.derived_lag.is_none() { unit.stamps.pts } else { None };
        let has_lost_count = self.follows_seek || self.skips_pictures || self.runs_backwards;
        self.follows_seek = false;
        if has_lost_count
            && let Some(pts) = pts
            && let Some(first) = self.first_pts
            && let Some(rate) = unit.rate.declared()
        {
            self.next_place = (pts.since(first).seconds() * rate.per_second()).round() as u64;
        } else if self.next_place == 0 {
            self.first_pts = pts;
        }
        let is_listed = self.wanted.contains(self.next_place);
        let place = Some(self.next_place);
        let is_in_tail = self.wanted.last() < place && place <= self.last_place();
        if is_listed || is_in_tail {
            self.last_needed = self.last_needed.max(Some(unit.index));
        }
        self.next_place = self.next_place.saturating_add(1);
        is_listed
    }

    /// Once every listed picture has come: the index of the first access unit that is not needed.
    pub fn end(&self) -> Option<u64> {
        if self.follows_seek || self.runs_backwards || self.next_place <= self.last_place()? {
            return None;
        }
        Some(self.last_needed.map_or(0, |index| index + 1))
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Picks the pictures for `output-pictures`, which names them by their place in output order.

use super::foresight::{Foresight, Presentation};
use crate::options::{AuSet, Consumers};
use crate::parser::Playback;
use crate::picture::AccessUnit;
use crate::time::Time;

/// Before a sender, the stream goes on for this many pictures after the last listed one. No EOS
/// crosses a network, and a receiver's demuxer and parser each hold a picture until the next comes.
/// At 30 fps this has room for three hidden pictures, even where they only fill holes.
const TAIL_FOR_SENDER: u64 = 30;

/// What follows from a picture's place in output order.
#[derive(Clone, Copy, Default)]
pub struct Listing {
    pub is_listed: bool,
    /// Whether a listed picture is decoded after this one, and shown before it.
    pub overtakes_listed: bool,
}

/// A picture that has got its place by foresight, and is still to be counted.
struct Foreseen {
    index: u64,
    presentation: Option<Presentation>,
    place: u64,
}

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
    /// The highest index of an access unit that is listed.
    last_listed: Option<u64>,
    /// The highest index of an access unit that is listed, or is in the tail.
    last_needed: Option<u64>,
    foresight: Foresight,
    foreseen: Vec<Foreseen>,
}

impl PictureList {
    pub fn new(wanted: AuSet) -> Self {
        Self { wanted, ..Self::default() }
    }

    pub fn restart(&mut self) {
        self.follows_seek = true;
        self.last_listed = None;
        self.last_needed = None;
        self.foresight.restart();
        self.foreseen.clear();
    }

    /// The pictures of the last segment that were foreseen get no turn in output order any more.
    pub fn start_segment(&mut self) {
        self.next_place = self.next_place.saturating_add(self.foreseen.len() as u64);
        self.foreseen.clear();
        self.foresight.restart();
    }

    pub fn set_playback(&mut self, playback: Playback) {
        self.runs_backwards = playback.rate < 0.0;
        self.skips_pictures = playback.key_units;
    }

    pub fn set_consumers(&mut self, consumers: Consumers) {
        self.tail = if consumers.sender { TAIL_FOR_SENDER } else { 0 };
        self.foresight.set_consumers(consumers);
    }

    /// The place of the last picture before the stream ends.
    fn last_place(&self) -> Option<u64> {
        Some(self.wanted.last()?.saturating_add(self.tail))
    }

    /// For the next picture in output order, unless it is foreseen.
    pub fn count(&mut self, unit: &AccessUnit) -> Listing {
        // A PTS that was derived by counting tells nothing about the place.
        let pts = if unit.stamps.derived_lag.is_none() { unit.stamps.pts } else { None };
        let is_in_trick_mode = self.skips_pictures || self.runs_backwards;
        let has_lost_count = self.follows_seek || is_in_trick_mode;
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
        let listing = Listing {
            is_listed: self.wanted.contains(self.next_place),
            overtakes_listed: self.last_listed > Some(unit.index),
        };
        self.foresight.note_counted(if is_in_trick_mode { None } else { Presentation::of(unit) });
        self.note_place(unit.index, self.next_place);
        self.next_place = self.next_place.saturating_add(1);
        listing
    }

    /// For the oldest picture that waits for its place. `None` if it is to wait on.
    pub fn foresee(&mut self, unit: &AccessUnit) -> Option<Listing> {
        let before = self.foresight.pictures_before(unit)?;
        let place = self.next_place.saturating_add(before);
        let is_to_come = |place: u64| self.foreseen.iter().all(|other| other.place != place);
        let overtakes_uncounted = (self.next_place..place)
            .any(|earlier| self.wanted.contains(earlier) && is_to_come(earlier));
        let listing = Listing {
            is_listed: self.wanted.contains(place),
            overtakes_listed: overtakes_uncounted || self.last_listed > Some(unit.index),
        };
        self.note_place(unit.index, place);
        self.foreseen.push(Foreseen {
            index: unit.index,
            presentation: Presentation::of(unit),
            place,
        });
        Some(listing)
    }

    /// For the next picture in output order. It does nothing unless that is foreseen.
    pub fn count_if_foreseen(&mut self, index: u64) {
        let Some(at) = self.foreseen.iter().position(|it| it.index == index) else { return };
        self.foresight.note_counted(self.foreseen.swap_remove(at).presentation);
        self.next_place = self.next_place.saturating_add(1);
    }

    fn note_place(&mut self, index: u64, place: u64) {
        let is_listed = self.wanted.contains(place);
        let is_in_tail = self.wanted.last() < Some(place) && Some(place) <= self.last_place();
        if is_listed {
            self.last_listed = self.last_listed.max(Some(index));
        }
        if is_listed || is_in_tail {
            self.last_needed = self.last_needed.max(Some(index));
        }
    }

    /// Once every listed picture has come: the index of the first access unit that is not needed.
    pub fn end(&self) -> Option<u64> {
        if self.follows_seek || self.runs_backwards || self.next_place <= self.last_place()? {
            return None;
        }
        Some(self.last_needed.map_or(0, |index| index + 1))
    }
}

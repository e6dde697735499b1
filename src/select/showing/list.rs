// SPDX-License-Identifier: MPL-2.0

//! Picks the pictures for `output-pictures`, which names them by their place in output order.
//!
//! That place is known once as many further pictures have come as the stream may reorder.

use crate::options::{AuSet, FrameRate, seconds};
use crate::picture::{AccessUnit, Picture};
use crate::sorted::insert_falling;

#[derive(Clone, Copy)]
struct Waiting {
    index: u64,
    poc: i64,
    pts: Option<u64>,
}

pub struct List {
    wanted: AuSet,
    /// Latest in output order first.
    waiting: Vec<Waiting>,
    next_place: u64,
    /// The time of the very first picture, and the frame rate: they give the place after a seek.
    first_pts: Option<u64>,
    rate: Option<FrameRate>,
    follows_seek: bool,
    /// The highest index of an access unit that is listed.
    last_listed: Option<u64>,
    /// Access unit indices, each with whether it is listed, for the caller to take.
    pub resolved: Vec<(u64, bool)>,
}

impl List {
    pub fn new(wanted: AuSet) -> Self {
        let (waiting, resolved) = Default::default();
        Self {
            wanted,
            waiting,
            next_place: 0,
            first_pts: None,
            rate: None,
            follows_seek: false,
            last_listed: None,
            resolved,
        }
    }

    pub fn restart(&mut self) {
        self.waiting.clear();
        self.resolved.clear();
        (self.follows_seek, self.last_listed) = (true, None);
    }

    /// Returns whether the picture has a place, which then comes in `resolved`.
    pub fn enter(
        &mut self,
        unit: &AccessUnit,
        picture: &Picture,
        caps_rate: Option<FrameRate>,
    ) -> bool {
        if picture.starts_sequence {
            self.flush();
        }
        if !picture.is_output() {
            return false;
        }
        self.rate = caps_rate.or(picture.sets.frame_rate);
        let new = Waiting { index: unit.index, poc: picture.poc, pts: unit.stamps.pts };
        insert_falling(&mut self.waiting, new, |waiting| waiting.poc);
        while self.waiting.len() > usize::from(picture.sps().max_num_reorder_pics()) {
            self.place_next();
        }
        true
    }

    pub fn flush(&mut self) {
        while !self.waiting.is_empty() {
            self.place_next();
        }
    }

    fn place_next(&mut self) {
        let Some(Waiting { index, pts, .. }) = self.waiting.pop() else { return };
        if std::mem::take(&mut self.follows_seek)
            && let (Some(pts), Some(first), Some(rate)) = (pts, self.first_pts, self.rate)
        {
            self.next_place =
                (seconds(pts.saturating_sub(first)) * rate.per_second()).round() as u64;
        } else if self.next_place == 0 {
            self.first_pts = pts;
        }
        let is_listed = self.wanted.contains(self.next_place);
        self.last_listed = self.last_listed.max(is_listed.then_some(index));
        self.resolved.push((index, is_listed));
        self.next_place = self.next_place.saturating_add(1);
    }

    /// Once every listed picture has come: the index of the first access unit that is not needed.
    pub fn end(&self) -> Option<u64> {
        let is_complete = !self.follows_seek && self.next_place > self.wanted.last()?;
        is_complete.then(|| self.last_listed.map_or(0, |index| index + 1))
    }
}

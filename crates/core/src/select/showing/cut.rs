// SPDX-License-Identifier: MPL-2.0

//! Which pictures lie inside a cut. The two fields of a frame both go by the time of the earlier.

use crate::h265::MAX_DPB_SIZE;
use crate::options::Trim;
use crate::picture::{AccessUnit, Field};
use crate::time::Time;
use std::collections::VecDeque;
use std::ops::Range;

/// A frame of which one field has been judged.
struct HalfFrame {
    /// The index of the access unit with the field that is decoded first.
    index: u64,
    is_inside: bool,
}

pub struct Cut {
    times: Range<Time>,
    /// The latest first.
    half_frames: VecDeque<HalfFrame>,
}

impl Cut {
    pub fn new(trim: &Trim) -> Self {
        let times = Time::from_nanos(trim.times.start)..Time::from_nanos(trim.times.end);
        Self { times, half_frames: VecDeque::new() }
    }

    pub fn start(&self) -> Time {
        self.times.start
    }

    /// Whether no picture from this one on, in decoding order, can be inside.
    pub fn ends_before(&self, unit: &AccessUnit) -> bool {
        // The last field inside is up to a field past the end. Twice that allows for rounded times.
        let overhang = if unit.field().is_some() { unit.pace() * 2 } else { Time::ZERO };
        unit.stamps.dts.is_some_and(|dts| dts - overhang >= self.times.end)
    }

    /// To be called once for each picture. Either field of a frame may get its `pts` first.
    pub fn contains(&mut self, unit: &AccessUnit, pts: Time) -> bool {
        let (index, frame_time) = match unit.field() {
            None => return self.times.contains(&pts),
            Some(Field::Opens { is_shown_first: true }) => (unit.index, pts),
            Some(Field::Opens { is_shown_first: false }) => (unit.index, pts - unit.pace()),
            // A field that is decoded second gets its time first only if it is shown first.
            Some(Field::Closes(partner)) => (partner, pts),
        };
        if let Some(at) = self.half_frames.iter().position(|frame| frame.index == index)
            && let Some(frame) = self.half_frames.remove(at)
        {
            return frame.is_inside;
        }
        let is_inside = self.times.contains(&frame_time);
        self.half_frames.truncate(MAX_DPB_SIZE - 1);
        self.half_frames.push_front(HalfFrame { index, is_inside });
        is_inside
    }
}

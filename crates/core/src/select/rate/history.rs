// SPDX-License-Identifier: MPL-2.0

//! The sizes and classes of the latest pictures of the input, as a forecast of those to come.

use crate::select::candidate::Candidate;
use crate::select::hierarchy::{Class, Hierarchy};
use crate::time::Time;

/// A multiple of the common pyramid sizes, so that each level is counted in full.
pub const HISTORY_LEN: usize = 96;
/// How far back a picture's neighbour in a lower class is looked for.
const NEIGHBOURHOOD: usize = 32;
/// In seconds. The floor keeps a rate finite while timestamps stand still.
const SHORTEST_SPAN: f64 = 1e-3;
/// In seconds. A history that is not yet full counts as at least this long, since the large
/// pictures of a pyramid come first.
const OPENING_SPAN: f64 = 0.5;

#[derive(Clone, Copy, Default)]
pub struct SourcePicture {
    pub class: Class,
    /// Without filler.
    bytes: u32,
    /// The time since the picture before.
    pub step: Time,
    pts: Option<Time>,
}

impl SourcePicture {
    pub fn of(candidate: Candidate) -> Self {
        let unit = candidate.unit;
        let bytes = (unit.size.total - unit.size.filler) as u32;
        Self { class: candidate.class, bytes, step: unit.time.step, pts: unit.stamps.pts }
    }

    pub fn bits(&self) -> f64 {
        f64::from(self.bytes) * 8.0
    }
}

/// What some pictures amount to, per second.
#[derive(Debug, Clone, Copy, Default)]
pub struct Flow {
    pub bits: f64,
    pub pictures: f64,
}

/// The source as one class sees it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Outlook {
    pub keyframes: Flow,
    /// The lower classes, keyframes aside.
    pub below: Flow,
    pub own: Flow,
    /// The size of the largest picture of the base class.
    pub base_bits: f64,
    /// How many pictures the outlook rests on.
    pub picture_count: usize,
    /// Seconds to a keyframe that is in sight.
    pub until_keyframe: Option<f64>,
    /// Seconds to the next picture that is not in sight.
    pub horizon: f64,
}

#[derive(Default)]
struct Totals {
    bytes: u64,
    pictures: u32,
}

impl Totals {
    fn add(&mut self, picture: &SourcePicture) {
        self.bytes += u64::from(picture.bytes);
        self.pictures += 1;
    }

    fn flow_over(&self, seconds: f64) -> Flow {
        Flow {
            bits: self.bytes as f64 * 8.0 / seconds,
            pictures: f64::from(self.pictures) / seconds,
        }
    }
}

/// The sums behind an `Outlook`.
#[derive(Default)]
struct OutlookSums {
    keyframes: Totals,
    below: Totals,
    own: Totals,
    picture_count: usize,
    largest_base_bytes: u32,
    span: Time,
}

impl OutlookSums {
    fn add(&mut self, picture: &SourcePicture, own_class: Class, hierarchy: &Hierarchy) {
        let class = hierarchy.resolve(picture.class);
        if class == Class::KEY {
            self.keyframes.add(picture);
        } else if class < own_class {
            self.below.add(picture);
        } else if class == own_class {
            self.own.add(picture);
        }
        if class == Class::BASE {
            self.largest_base_bytes = self.largest_base_bytes.max(picture.bytes);
        }
        self.picture_count += 1;
        self.span += picture.step;
    }
}

/// The mean distance from a picture of one class to the nearest picture of a lower class.
#[derive(Clone, Copy, Default)]
struct MeanDistance {
    seconds: f32,
    count: u8,
}

impl MeanDistance {
    /// The mean remembers about this number of distances, which is a few seconds.
    const MEMORY: u8 = 16;
    /// The mean is settled after this number of distances, which is a few pyramids.
    const SETTLED: u8 = 4;
    /// A distance counts as at most this multiple of a settled mean. Otherwise a pause of the
    /// source would make the level seem slow enough to keep whole.
    const MAX_FACTOR: f32 = 2.0;

    fn add(&mut self, distance: Time) {
        let mut seconds = distance.seconds() as f32;
        if self.count >= Self::SETTLED {
            seconds = seconds.min(self.seconds * Self::MAX_FACTOR);
        }
        self.count = (self.count + 1).min(Self::MEMORY);
        self.seconds += (seconds - self.seconds) / f32::from(self.count);
    }
}

pub struct SourceHistory {
    /// A ring, in which the next picture goes to `count % HISTORY_LEN`.
    pictures: [SourcePicture; HISTORY_LEN],
    count: usize,
    /// By class.
    distances: [MeanDistance; Class::COUNT],
}

impl Default for SourceHistory {
    fn default() -> Self {
        Self {
            pictures: [SourcePicture::default(); HISTORY_LEN],
            count: 0,
            distances: [MeanDistance::default(); Class::COUNT],
        }
    }
}

impl SourceHistory {
    pub fn push(&mut self, picture: SourcePicture) {
        self.pictures[self.count % HISTORY_LEN] = picture;
        self.count += 1;
    }

    /// The last picture is not wanted, so it competes with no other.
    pub fn withdraw_last(&mut self) {
        self.pictures[(self.count + HISTORY_LEN - 1) % HISTORY_LEN].class = Class::LAST;
    }

    /// In no particular order.
    fn recent(&self) -> &[SourcePicture] {
        &self.pictures[..self.count.min(HISTORY_LEN)]
    }

    /// The seconds from one picture to the next. They are never zero, since they are a divisor.
    pub fn mean_step(&self) -> f64 {
        let seconds: f64 = self.recent().iter().map(|picture| picture.step.seconds()).sum();
        seconds.max(SHORTEST_SPAN) / self.recent().len().max(1) as f64
    }

    /// Sums up the recent pictures and those `ahead`, as `class` sees them.
    pub fn outlook(
        &self,
        class: Class,
        ahead: impl Iterator<Item = SourcePicture>,
        hierarchy: &Hierarchy,
    ) -> Outlook {
        let mut sums = OutlookSums::default();
        for picture in self.recent() {
            sums.add(picture, class, hierarchy);
        }
        let mut time_ahead = Time::ZERO;
        let mut until_keyframe = None;
        for picture in ahead {
            sums.add(&picture, class, hierarchy);
            time_ahead += picture.step;
            if picture.class == Class::KEY && until_keyframe.is_none() {
                until_keyframe = Some(time_ahead.seconds());
            }
        }
        let shortest = if sums.picture_count < HISTORY_LEN { OPENING_SPAN } else { SHORTEST_SPAN };
        let span = sums.span.seconds().max(shortest);
        Outlook {
            keyframes: sums.keyframes.flow_over(span),
            below: sums.below.flow_over(span),
            own: sums.own.flow_over(span),
            base_bits: f64::from(sums.largest_base_bytes) * 8.0,
            picture_count: sums.picture_count,
            until_keyframe,
            horizon: time_ahead.seconds() + span / sums.picture_count as f64,
        }
    }

    /// The frame rate of the last picture's level together with the lower ones. In a pyramid, each
    /// level halves the gaps that the lower ones leave.
    ///
    /// Unlike a count, this rate is exact from the first picture on.
    pub fn level_rate(&mut self, class: Class, hierarchy: &Hierarchy) -> Option<f64> {
        let back = |steps: usize| &self.pictures[(self.count - 1 - steps) % HISTORY_LEN];
        let pts = back(0).pts?;
        let distance = (1..self.count.min(NEIGHBOURHOOD))
            .map(back)
            .filter(|picture| hierarchy.resolve(picture.class) < class)
            .filter_map(|picture| picture.pts)
            .map(|other_pts| (other_pts - pts).abs())
            .min();
        let mean = &mut self.distances[class.index()];
        if let Some(distance) = distance {
            mean.add(distance);
        }
        if mean.seconds > 0.0 { Some(1.0 / f64::from(mean.seconds)) } else { None }
    }
}

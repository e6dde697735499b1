// SPDX-License-Identifier: MPL-2.0

//! Spends one limit well: evenly, on the lowest classes, and with savings for the next keyframe.
//!
//! The bucket would let any picture pass that fits. That spends the allowance on whatever comes
//! first, and leaves none for the pictures that others need. So each class of picture has a
//! question here that can refuse it:
//!
//! - `wants_key` keeps every keyframe, unless keyframes alone exceed the limit. They are then
//!   spaced evenly. `wants_resume_point` does so for pictures that need only the keyframe.
//! - `wants_base` is for the chain of references that the rest needs. A refusal loses the rest of
//!   the GOP, so it keeps the chain while the bucket can still refill to what the next GOP needs.
//! - `wants_upper` gives each level of the pyramid what the lower ones leave: all, none, or an
//!   evenly spread share.
//!
//! The forecast cannot know that a pause will follow a burst. So a second bucket is charged with
//! all that the source offers, and while that has room, a source with bursts is refused nothing.

use super::bucket::{Bucket, ROUNDING};
use super::history::{Flow, LENGTH, Outlook};
use super::keys::KeyForecast;

/// A level of the pyramid within this share of the limit is kept whole. It covers 30 fps against
/// 29.97, and a count that is off by a picture or two.
const MATCH: f64 = 0.04;
/// A whole level that uses this share of a frame rate limit beats more, but uneven, pictures.
/// The first figure holds while the motion is even, the second while it is not.
const EVEN_ENOUGH: [f64; 2] = [0.66, 0.74];
/// In a time lapse, a keyframe waits until the debt is at most this share of what one interval
/// repays. Below 1, so that a debt of exactly one interval does not flip with rounding.
const REPAID: f64 = 0.9;
/// With fewer pictures in the history, a class has been counted too seldom to trust the count.
const FEW_SAMPLES: usize = LENGTH / 3;
/// A count may exceed the pyramid's own rate by this factor, and still be taken for that rate.
const RAGGED: f64 = 1.25;
/// In seconds. Savings are corrected no faster, or a short window would make the share swing.
const FASTEST_CORRECTION: f64 = 1.0;
/// In seconds: for so long after the source has exceeded the limit, it is expected to again.
const OVERFLOW_LINGERS: f64 = 5.0;
/// In seconds. So soon after a regular keyframe, a cut would cost too much for a mere chance.
const FRESH_GOP: f64 = 0.25;
/// Savings in pictures below which a level that seemed to match evidently does not.
const FEW_PICTURES: f64 = 3.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Measure {
    Bits,
    Pictures,
}

impl Measure {
    pub fn of_picture(self, bits: f64) -> f64 {
        self.of(Flow { bits, pictures: 1.0 })
    }

    fn of(self, flow: Flow) -> f64 {
        if self == Self::Bits { flow.bits } else { flow.pictures }
    }
}

pub struct Planner {
    pub measure: Measure,
    pub bucket: Bucket,
    window: f64,
    /// It is charged with all that the source offers, and `since_overflow` seconds ago had no room.
    offered: Bucket,
    since_overflow: f64,
    /// Spreads the kept pictures of a class that fits only in part.
    credit: f64,
    is_uneven: bool,
    /// What repeats take of the limit, per second.
    pub overhead: f64,
}

impl Planner {
    pub fn new(measure: Measure, limit: f64, window: f64) -> Self {
        let bucket = Bucket::new(limit, window);
        let (offered, since_overflow) = (bucket.clone(), f64::INFINITY);
        Self {
            measure,
            bucket,
            window,
            offered,
            since_overflow,
            credit: 0.0,
            is_uneven: false,
            overhead: 0.0,
        }
    }

    /// The savings to aim for just before a keyframe. With half the bucket, a stretch of small
    /// pictures does not overfill it and lose allowance.
    fn cushion(&self) -> f64 {
        self.bucket.capacity / 2.0
    }

    /// What is left for the pictures that are kept. Never nothing, since it is a divisor.
    pub fn spare_rate(&self) -> f64 {
        (self.bucket.rate - self.overhead).max(self.bucket.rate / 100.0)
    }

    /// Moves on to a picture of so many `bits`. Returns whether the limit changed.
    pub fn advance(&mut self, seconds: f64, bits: f64, limit: f64, window: f64) -> bool {
        self.bucket.refill(seconds);
        self.offered.refill(seconds);
        let changed = (limit, window) != (self.bucket.rate, self.window);
        if changed {
            self.bucket.retune(limit, window);
            self.offered.retune(limit, window);
            self.window = window;
        }
        let size = self.measure.of_picture(bits);
        self.since_overflow =
            if self.offered.fits(size) { self.since_overflow + seconds } else { 0.0 };
        self.offered.spend(size);
        changed
    }

    /// Whether the source has lately been within the limit with all its pictures.
    pub fn source_fits(&self) -> bool {
        self.since_overflow > OVERFLOW_LINGERS.max(self.window)
    }

    /// Whether a picture of the chain would take the room of a keyframe that comes out of turn.
    ///
    /// As the largest access unit, that keyframe may overdraw the bucket, but only if no earlier
    /// one has. So a chain that has to be cut anyway is cut before it runs into debt.
    pub fn key_outranks(&self, size: f64, outlook: &Outlook, keys: &KeyForecast) -> bool {
        let limit = self.spare_rate();
        let demand = self.measure.of(outlook.own) + keys.rate();
        let is_likely = keys.is_irregular || keys.elapsed > FRESH_GOP;
        // Room for a keyframe that takes most of the bucket would cost every GOP its chain.
        let reserves =
            keys.is_requested || demand > limit && is_likely && keys.size <= self.cushion();
        let for_second =
            if keys.is_irregular && 2.0 * keys.size <= self.cushion() { keys.size } else { 0.0 };
        let until_earliest = outlook.until_key.unwrap_or(outlook.horizon) + ROUNDING;
        reserves && self.bucket.tokens() - size + limit * until_earliest < for_second
    }

    fn keys_alone_exceed(&self, keys: &KeyForecast) -> bool {
        keys.is_certain && keys.rate() >= self.spare_rate()
    }

    /// In a time lapse, savings would only bunch the first keyframes.
    pub fn wants_key(&self, keys: &KeyForecast) -> bool {
        let debt = self.bucket.capacity - self.bucket.tokens();
        !self.keys_alone_exceed(keys) || debt <= REPAID * self.spare_rate() * keys.interval
    }

    /// All that the next keyframe allows, evenly spaced if they are clearly too many.
    pub fn wants_resume_point(&self, size: f64, own: &KeyForecast, keys: &KeyForecast) -> bool {
        let limit = self.spare_rate();
        self.bucket.tokens() - size + limit * (keys.until_next + ROUNDING) >= 0.0
            && (own.rate() <= limit * (1.0 + MATCH) || self.wants_key(own))
    }

    /// A refusal ends the GOP, so it comes as late as the next keyframe allows.
    pub fn wants_base(&self, size: f64, outlook: &Outlook, keys: &KeyForecast) -> bool {
        if self.keys_alone_exceed(keys) {
            return false;
        }
        let (limit, demand) = (self.spare_rate(), self.measure.of(outlook.own) + keys.rate());
        // A GOP that starts with these savings has spent them when the next is due. So all GOPs
        // are cut at the same length, where else long and short freezes would take turns.
        let steady = limit * keys.interval * (1.0 - limit / demand);
        let savings = steady.max(self.measure.of_picture(outlook.base_bits)).min(self.cushion());
        self.bucket.tokens() - size + limit * (keys.until_next + ROUNDING) >= savings
    }

    /// `level_rate` is the frame rate of this class with those below, if the pyramid shows it.
    pub fn wants_upper(
        &mut self,
        size: f64,
        outlook: &Outlook,
        keys: &KeyForecast,
        level_rate: Option<f64>,
    ) -> bool {
        // In a short window, one picture of this class can take the room that the chain's next needs.
        let reserve = self.measure.of_picture(outlook.base_bits).min(self.cushion());
        if self.keys_alone_exceed(keys) || self.bucket.room_after(size) < reserve {
            return false;
        }
        let share = match self.measure {
            Measure::Bits => self.share_of_bits(outlook, keys),
            Measure::Pictures => self.share_of_pictures(outlook, level_rate),
        };
        if !(share > 0.0 && share < 1.0) {
            return share >= 1.0;
        }
        self.credit += share;
        // Rounding the running sum spreads the kept pictures as evenly as can be.
        let is_due = self.credit >= 0.5;
        self.credit -= f64::from(is_due);
        is_due
    }

    fn share_of_bits(&self, outlook: &Outlook, keys: &KeyForecast) -> f64 {
        let (below, own) = (outlook.below.bits, outlook.own.bits);
        let steady = self.spare_rate() - keys.rate();
        // The last keyframe is paid off over its GOP, not at once.
        let savings = self.bucket.tokens() + keys.rate() * keys.until_next;
        if keys.is_known && savings >= self.cushion() / 2.0 {
            let matches = |level: f64| (level - steady).abs() <= MATCH * self.spare_rate();
            if matches(below + own) {
                return 1.0;
            } else if matches(below) {
                return 0.0;
            }
        }
        // Lower classes that cost more than the limit will need the savings until the keyframe.
        let owed = (below - steady).max(0.0) * keys.until_next;
        let correction = (savings - owed - self.cushion()) / self.window.max(FASTEST_CORRECTION);
        (steady + correction - below) / own
    }

    fn share_of_pictures(&mut self, outlook: &Outlook, level_rate: Option<f64>) -> f64 {
        let limit = self.spare_rate();
        let counted_below = outlook.keys.pictures + outlook.below.pictures;
        let (below, through) = match level_rate {
            Some(rate) if outlook.samples < FEW_SAMPLES => (rate / 2.0, rate),
            _ => (counted_below, counted_below + outlook.own.pictures),
        };
        // A count is off by a picture or two unless it spans whole pyramids, and so is a ragged pyramid.
        let level = match level_rate {
            Some(rate) if outlook.samples < LENGTH => rate,
            Some(rate) if through <= rate * RAGGED => rate.min(through),
            _ => through,
        };
        let matches = level <= limit * (1.0 + MATCH);
        if matches && self.bucket.tokens() >= FEW_PICTURES.min(self.cushion() / 2.0) {
            return 1.0;
        }
        if below < limit {
            self.is_uneven = below < limit * EVEN_ENOUGH[usize::from(self.is_uneven)];
        }
        if matches || self.is_uneven { (limit - below) / (through - below) } else { 0.0 }
    }
}

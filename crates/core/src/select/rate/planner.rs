// SPDX-License-Identifier: MPL-2.0

//! Spends one limit well: evenly, on the lowest classes, and with savings for the next keyframe.
//!
//! The bucket would let any picture pass that fits. That spends the allowance on whatever comes
//! first, and leaves none for the pictures that others need. So each class of picture has a
//! question here that can refuse it:
//!
//! - `wants_keyframe` keeps every keyframe, unless keyframes alone exceed the limit. They are then
//!   spaced evenly. `wants_resume_point` does so for pictures that need only the keyframe.
//! - `wants_base` is for the chain of references that the rest needs. A refusal loses the rest of
//!   the GOP, so it keeps the chain while the bucket can still refill to what the next GOP needs.
//! - `wants_upper` gives each level of the pyramid what the lower ones leave: all, none, or an
//!   evenly spread share.
//!
//! The forecast cannot know that a pause will follow a burst. So a second bucket is charged with
//! all that the source offers, and while that has room, a source with bursts is refused nothing.

use super::bucket::{Bucket, TIMESTAMP_ERROR};
use super::history::{Flow, HISTORY_LEN, Outlook};
use super::keyframes::KeyframeForecast;

/// A level of the pyramid within this share of the limit is kept whole. That covers 30 fps
/// against 29.97, and a count that is off by a picture or two.
const MATCH_MARGIN: f64 = 0.04;
/// A whole level that uses this share of a frame rate limit beats more, but uneven, pictures.
const STAYS_EVEN: f64 = 0.66;
/// Once the pictures are uneven, it takes this higher share to go back, so the choice does not
/// flap.
const BECOMES_EVEN: f64 = 0.74;
/// In a time lapse, a keyframe waits until the debt is at most this share of what one interval
/// repays. Below 1, so that a debt of exactly one interval does not flip with rounding.
const MAX_DEBT_SHARE: f64 = 0.9;
/// With fewer pictures in the history, a class has been counted too seldom to trust the count.
const SHORT_HISTORY: usize = HISTORY_LEN / 3;
/// A count may exceed the pyramid's own rate by this factor, and still be taken for that rate.
const RAGGED_FACTOR: f64 = 1.25;
/// In seconds. Savings are corrected no faster, or a short window would make the share swing.
const FASTEST_CORRECTION: f64 = 1.0;
/// In seconds: for this long after the source has exceeded the limit, it is expected to again.
const OVERFLOW_LINGERS: f64 = 5.0;
/// In seconds. This soon after a regular keyframe, a cut costs too much to make on the mere chance
/// of another keyframe.
const FRESH_GOP: f64 = 0.25;
/// Savings in pictures below which a level that seemed to match evidently does not.
const FEW_PICTURES: f64 = 3.0;

/// In seconds. Reordering alone makes a busy consumer this late, so that costs no picture.
const HARMLESS_LATENESS: f64 = 0.25;

/// What the planner wants of the bucket when a keyframe comes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// Enough savings for the GOP, and room for more.
    Savings,
    /// A full bucket, since what it lacks is the time by which a consumer is late.
    Punctuality,
}

/// What a limit counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Quantity {
    Bits,
    Pictures,
}

impl Quantity {
    pub fn of_picture(self, bits: f64) -> f64 {
        self.of(Flow { bits, pictures: 1.0 })
    }

    fn of(self, flow: Flow) -> f64 {
        if self == Self::Bits { flow.bits } else { flow.pictures }
    }
}

/// Sizes are in the planner's `Quantity`, and times in seconds of the stream.
pub struct Planner {
    quantity: Quantity,
    goal: Goal,
    bucket: Bucket,
    window: f64,
    /// A second bucket, which is charged with all that the source offers.
    offered: Bucket,
    /// The time since `offered` last had no room.
    since_overflow: f64,
    /// Spreads the kept pictures of a class that fits only in part.
    credit: f64,
    /// Whether a part of a level is kept, since the whole levels use too little of the limit.
    is_uneven: bool,
    /// What repeats take of the limit, per second.
    overhead: f64,
}

impl Planner {
    pub fn new(quantity: Quantity, goal: Goal, limit: f64, window: f64) -> Self {
        Self {
            quantity,
            goal,
            bucket: Bucket::new(limit, window),
            window,
            offered: Bucket::new(limit, window),
            since_overflow: f64::INFINITY,
            credit: 0.0,
            is_uneven: false,
            overhead: 0.0,
        }
    }

    pub fn quantity(&self) -> Quantity {
        self.quantity
    }

    pub fn bucket(&self) -> &Bucket {
        &self.bucket
    }

    /// Pays for an access unit that is output.
    pub fn spend(&mut self, bits: f64) {
        self.bucket.spend(self.quantity.of_picture(bits));
    }

    /// For `Goal::Punctuality`: the consumer will be busy for `seconds` with what it has been sent.
    pub fn note_lateness(&mut self, seconds: f64) {
        self.bucket.owe(seconds);
    }

    pub fn set_overhead(&mut self, per_second: f64) {
        self.overhead = per_second;
    }

    /// The savings to aim for just before a keyframe. With half the bucket, a stretch of small
    /// pictures does not overfill it and lose allowance.
    fn cushion(&self) -> f64 {
        self.bucket.capacity() / 2.0
    }

    /// The rate that is left for kept pictures. It is never zero, since it is a divisor.
    pub fn spare_rate(&self) -> f64 {
        (self.bucket.rate() - self.overhead).max(self.bucket.rate() / 100.0)
    }

    /// Moves on by `seconds`, to a picture of `bits`. Returns whether the limit changed.
    pub fn advance(&mut self, seconds: f64, bits: f64, limit: f64, window: f64) -> bool {
        self.bucket.refill(seconds);
        self.offered.refill(seconds);
        let changed = limit != self.bucket.rate() || window != self.window;
        if changed {
            match self.goal {
                Goal::Savings => self.bucket.retune(limit, window),
                // A consumer that has become faster has no more pictures waiting for that.
                Goal::Punctuality => {
                    let debt = self.bucket.capacity() - self.bucket.tokens();
                    self.bucket = Bucket::new(limit, window);
                    self.bucket.owe(debt / limit);
                }
            }
            self.offered.retune(limit, window);
            self.window = window;
        }
        let size = self.quantity.of_picture(bits);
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
    pub fn keyframe_outranks(
        &self,
        size: f64,
        outlook: &Outlook,
        keyframes: &KeyframeForecast,
    ) -> bool {
        let limit = self.spare_rate();
        let demand = self.quantity.of(outlook.own) + keyframes.rate();
        let is_likely = keyframes.is_irregular || keyframes.elapsed > FRESH_GOP;
        // Room for a keyframe that takes most of the bucket would cost every GOP its chain.
        let is_worth_room = demand > limit && is_likely && keyframes.size <= self.cushion();
        if !keyframes.is_requested && !is_worth_room {
            return false;
        }
        // Keyframes that come out of turn may come in pairs, and the second cannot overdraw.
        let expects_second = keyframes.is_irregular && 2.0 * keyframes.size <= self.cushion();
        let reserve = if expects_second { keyframes.size } else { 0.0 };
        let until_earliest = outlook.until_keyframe.unwrap_or(outlook.horizon);
        self.savings_after(size, until_earliest) < reserve
    }

    /// What the bucket would hold `seconds` after paying for `size`, were its capacity endless.
    fn savings_after(&self, size: f64, seconds: f64) -> f64 {
        self.bucket.tokens() - size + self.spare_rate() * (seconds + TIMESTAMP_ERROR)
    }

    fn keyframes_alone_exceed(&self, keyframes: &KeyframeForecast) -> bool {
        keyframes.is_certain && keyframes.rate() >= self.spare_rate()
    }

    /// Where keyframes alone exceed the limit, each waits until the last is almost paid for. To
    /// spend the savings would only bunch the first keyframes.
    pub fn wants_keyframe(&self, keyframes: &KeyframeForecast) -> bool {
        let debt = self.bucket.capacity() - self.bucket.tokens();
        !self.keyframes_alone_exceed(keyframes)
            || debt <= MAX_DEBT_SHARE * self.spare_rate() * keyframes.interval
    }

    /// Keeps all resume points that the next keyframe allows, and spaces them evenly if they are
    /// clearly too many.
    pub fn wants_resume_point(
        &self,
        size: f64,
        resume_points: &KeyframeForecast,
        keyframes: &KeyframeForecast,
    ) -> bool {
        let leaves_room_for_keyframe = self.savings_after(size, keyframes.until_next) >= 0.0;
        let all_fit = resume_points.rate() <= self.spare_rate() * (1.0 + MATCH_MARGIN);
        leaves_room_for_keyframe && (all_fit || self.wants_keyframe(resume_points))
    }

    /// A refusal ends the GOP, so it comes as late as the next keyframe allows.
    pub fn wants_base(&self, size: f64, outlook: &Outlook, keyframes: &KeyframeForecast) -> bool {
        if self.keyframes_alone_exceed(keyframes) {
            return false;
        }
        let limit = self.spare_rate();
        let demand = self.quantity.of(outlook.own) + keyframes.rate();
        let savings = match self.goal {
            // A GOP that starts with these savings has spent them when the next is due. So all GOPs
            // are cut at the same length. Otherwise long and short freezes would take turns.
            Goal::Savings => {
                let steady = limit * keyframes.interval * (1.0 - limit / demand);
                steady.max(self.quantity.of_picture(outlook.base_bits)).min(self.cushion())
            }
            // A cut for a keyframe that is only guessed may leave the consumer idle for long.
            Goal::Punctuality if !keyframes.is_known => 0.0,
            // The upper classes make up for the lateness of a chain that fits.
            Goal::Punctuality if demand <= limit => self.cushion(),
            Goal::Punctuality => self.bucket.capacity() - size,
        };
        self.savings_after(size, keyframes.until_next) >= savings
    }

    /// `level_rate` is the frame rate of this class with those below, if the pyramid shows it.
    pub fn wants_upper(
        &mut self,
        size: f64,
        outlook: &Outlook,
        keyframes: &KeyframeForecast,
        level_rate: Option<f64>,
    ) -> bool {
        // In a short window, one picture of this class can take the room of the chain's next one.
        let reserve = self.quantity.of_picture(outlook.base_bits).min(self.cushion());
        if self.keyframes_alone_exceed(keyframes) || self.bucket.room_after(size) < reserve {
            return false;
        }
        let share = match self.quantity {
            Quantity::Bits => self.share_of_bits(outlook, keyframes),
            Quantity::Pictures if self.goal == Goal::Punctuality => self.share_in_time(outlook),
            Quantity::Pictures => self.share_of_pictures(outlook, level_rate),
        };
        if share >= 1.0 {
            return true;
        }
        if share <= 0.0 || share.is_nan() {
            return false;
        }
        self.credit += share;
        // Rounding the running sum spreads the kept pictures as evenly as can be.
        let is_due = self.credit >= 0.5;
        if is_due {
            self.credit -= 1.0;
        }
        is_due
    }

    /// The share of the class that a bit rate limit leaves room for. It may be outside 0 to 1.
    fn share_of_bits(&self, outlook: &Outlook, keyframes: &KeyframeForecast) -> f64 {
        let below = outlook.below.bits;
        let own = outlook.own.bits;
        let steady = self.spare_rate() - keyframes.rate();
        // The last keyframe is paid off over its GOP, not at once.
        let savings = self.bucket.tokens() + keyframes.rate() * keyframes.until_next;
        if keyframes.is_known && savings >= self.cushion() / 2.0 {
            let matches = |level: f64| (level - steady).abs() <= MATCH_MARGIN * self.spare_rate();
            if matches(below + own) {
                return 1.0;
            }
            if matches(below) {
                return 0.0;
            }
        }
        // Lower classes that cost more than the limit will need the savings until the keyframe.
        let owed = (below - steady).max(0.0) * keyframes.until_next;
        let correction = (savings - owed - self.cushion()) / self.window.max(FASTEST_CORRECTION);
        (steady + correction - below) / own
    }

    /// The share of the class that a consumer has time for, while it also catches up. It may be
    /// outside 0 to 1.
    fn share_in_time(&self, outlook: &Outlook) -> f64 {
        let limit = self.spare_rate();
        let lateness = (self.bucket.capacity() - self.bucket.tokens()) / limit;
        let catching_up = (lateness - HARMLESS_LATENESS).max(0.0) / FASTEST_CORRECTION;
        let below = outlook.keyframes.pictures + outlook.below.pictures;
        (limit * (1.0 - catching_up) - below) / outlook.own.pictures
    }

    /// The share of the class that a frame rate limit leaves room for. It may be outside 0 to 1.
    fn share_of_pictures(&mut self, outlook: &Outlook, level_rate: Option<f64>) -> f64 {
        let limit = self.spare_rate();
        // The frame rate of the lower classes, without this class and with it.
        let mut below = outlook.keyframes.pictures + outlook.below.pictures;
        let mut through = below + outlook.own.pictures;
        if let Some(rate) = level_rate
            && outlook.picture_count < SHORT_HISTORY
        {
            below = rate / 2.0;
            through = rate;
        }
        // A count is off by a picture or two unless it spans whole and regular pyramids.
        let level = match level_rate {
            Some(rate) if outlook.picture_count < HISTORY_LEN => rate,
            Some(rate) if through <= rate * RAGGED_FACTOR => rate.min(through),
            _ => through,
        };
        let level_fits = level <= limit * (1.0 + MATCH_MARGIN);
        if level_fits && self.bucket.tokens() >= FEW_PICTURES.min(self.cushion() / 2.0) {
            return 1.0;
        }
        if below < limit {
            let enough = if self.is_uneven { BECOMES_EVEN } else { STAYS_EVEN };
            self.is_uneven = below < limit * enough;
        }
        if level_fits || self.is_uneven { (limit - below) / (through - below) } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A keyframe of `size` each second, and the next one in `until_next` seconds.
    fn regular_keyframes(size: f64, until_next: f64) -> KeyframeForecast {
        KeyframeForecast {
            size,
            interval: 1.0,
            until_next,
            is_known: true,
            is_certain: true,
            is_requested: false,
            is_irregular: false,
            elapsed: 1.0 - until_next,
        }
    }

    /// A planner for 1000 bits a second and a window of a second, with `tokens` left in its bucket.
    fn bit_planner(tokens: f64) -> Planner {
        let mut planner = Planner::new(Quantity::Bits, Goal::Savings, 1000.0, 1.0);
        planner.spend(1000.0 - tokens);
        planner
    }

    /// Which of the next six pictures of a level a frame rate limit keeps. The level has 8 pictures
    /// a second, and so have the lower levels together.
    fn kept_of_level(planner: &mut Planner) -> [bool; 6] {
        let flow = Flow { bits: 0.0, pictures: 8.0 };
        let outlook =
            Outlook { below: flow, own: flow, picture_count: HISTORY_LEN, ..Outlook::default() };
        let keyframes = regular_keyframes(1.0, 0.5);
        std::array::from_fn(|_| planner.wants_upper(1.0, &outlook, &keyframes, Some(16.0)))
    }

    fn picture_planner(limit: f64) -> Planner {
        Planner::new(Quantity::Pictures, Goal::Savings, limit, 1.0)
    }

    #[test]
    fn a_keyframe_waits_only_if_keyframes_alone_exceed_the_limit() {
        assert!(bit_planner(0.0).wants_keyframe(&regular_keyframes(999.0, 1.0)));
        // An interval repays 1000 bits, and the debt may be 90% of that.
        let large = regular_keyframes(2000.0, 1.0);
        assert!(bit_planner(100.0).wants_keyframe(&large));
        assert!(!bit_planner(99.0).wants_keyframe(&large));
    }

    #[test]
    fn the_chain_is_cut_as_late_as_the_savings_for_the_next_gop_allow() {
        // A GOP costs 1600 bits, of which the limit pays 5/8. So it starts with 3/8 of 1000 saved.
        let outlook = Outlook { own: Flow { bits: 1400.0, pictures: 30.0 }, ..Outlook::default() };
        let keyframes = regular_keyframes(200.0, 0.25);
        // 250 bits come in before the keyframe, so 125 of the 200 tokens have to stay.
        assert!(bit_planner(200.0).wants_base(75.0, &outlook, &keyframes));
        assert!(!bit_planner(200.0).wants_base(76.0, &outlook, &keyframes));
    }

    #[test]
    fn the_chain_runs_into_no_debt_before_a_requested_keyframe() {
        let outlook = Outlook { horizon: 0.125, ..Outlook::default() };
        let regular = regular_keyframes(200.0, 0.5);
        let requested = KeyframeForecast { is_requested: true, ..regular };
        // The keyframe may be the next picture, and 125 bits come in until then.
        assert!(!bit_planner(100.0).keyframe_outranks(225.0, &outlook, &requested));
        assert!(bit_planner(100.0).keyframe_outranks(226.0, &outlook, &requested));
        assert!(!bit_planner(100.0).keyframe_outranks(226.0, &outlook, &regular));
    }

    #[test]
    fn a_level_within_four_percent_of_the_limit_is_kept_whole() {
        assert_eq!(kept_of_level(&mut picture_planner(15.4)), [true; 6]);
        // 16 is 6.7% over 15. The share is then 7/8, and its sum rounds to 1, 2, 3, 4, 4, 5.
        assert_eq!(
            kept_of_level(&mut picture_planner(15.0)),
            [true, true, true, true, false, true]
        );
    }

    #[test]
    fn whole_levels_that_use_two_thirds_of_the_limit_beat_uneven_pictures() {
        assert_eq!(kept_of_level(&mut picture_planner(12.0)), [false; 6]);
        // 8 is only 57% of 14. The share is then 3/4, and its sum rounds to 1, 2, 2, 3, 4, 5.
        assert_eq!(
            kept_of_level(&mut picture_planner(14.0)),
            [true, true, false, true, true, true]
        );
    }

    #[test]
    fn a_source_fits_again_five_seconds_after_it_exceeded_the_limit() {
        let mut planner = bit_planner(1000.0);
        // The window holds one of these pictures, and the largest access unit may overdraw it.
        for fits in [true, true, false] {
            planner.advance(0.0, 1000.0, 1000.0, 1.0);
            assert_eq!(planner.source_fits(), fits);
        }
        planner.advance(5.0, 1.0, 1000.0, 1.0);
        assert!(!planner.source_fits());
        planner.advance(0.125, 1.0, 1000.0, 1.0);
        assert!(planner.source_fits());
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Holds the output to a bit rate, a frame rate, and what downstream can keep up with.
//!
//! Each of the `limits` has a `bucket`, which guarantees it, and a `planner`, which picks what the
//! allowance is spent on. The planner goes by the `history` of what the source has offered, and by
//! a forecast of the next of the `keyframes` or other place to `resume`. `load` turns QoS events
//! into one more limit on the frame rate.

mod bucket;
mod history;
mod keyframes;
mod limits;
mod load;
mod planner;
mod repeats;
mod resume;

use super::candidate::{Candidate, Route};
use super::hierarchy::{Class, Hierarchy};
use crate::picture::{AccessUnit, Field};
use crate::report::Reason;
use crate::time::Time;
use bucket::Bucket;
use history::{HISTORY_LEN, Outlook, SourceHistory, SourcePicture};
use keyframes::KeyframeTracker;
use limits::RateLimits;
use load::DownstreamLoad;
pub use load::LoadReport;
use planner::{Planner, Quantity};
use repeats::RepeatCost;
use resume::ResumePoints;

/// A bucket this full has savings that the planner does not count on, since it aims for half.
/// They may go to filler, or to a keyframe that is asked for out of turn.
const WELL_FILLED: f64 = 0.75;

/// The bytes by which the slice headers of a picture may grow when it is hidden.
const HEADER_GROWTH: u64 = 8;

/// A picture that is wanted, and that can be decoded.
pub struct Offer<'a> {
    pub candidate: Candidate<'a>,
    pub class: Class,
    /// The size with which the picture would be output, filler included.
    pub bytes: u64,
    /// Whether only the hard limit may refuse the picture. That holds for a snapshot, a catch-up,
    /// the partner of a field that has been output, and what that partner predicts from.
    pub is_urgent: bool,
}

pub enum Admission {
    Whole,
    WithoutFiller,
    /// Without `over_limit`, the picture would fit, but the allowance is better spent on others.
    Refused {
        reason: Reason,
        over_limit: bool,
    },
}

#[derive(Default)]
pub struct RateControl {
    limits: RateLimits,
    history: SourceHistory,
    keyframes: KeyframeTracker,
    resume_points: ResumePoints,
    load: DownstreamLoad,
    repeats: RepeatCost,
    /// The paced time up to which the buckets have been refilled. Pictures count when they are
    /// output, so this time is ahead of the pictures that leave a backlog.
    refilled_until: Time,
    /// Filler stays out until this many more pictures have passed without a refusal.
    filler_barred_for: usize,
}

impl RateControl {
    /// Moves on to the next access unit. Returns whether the limits have changed, as
    /// `RateLimits::advance` counts that.
    ///
    /// `speed` is the seconds of the stream that play in a second.
    pub fn advance(&mut self, candidate: Candidate, speed: f64) -> bool {
        let is_new = candidate.route != Route::Replay;
        let picture = if is_new { SourcePicture::of(candidate) } else { SourcePicture::default() };
        let bits = picture.bits();
        if candidate.unit.counts() && is_new {
            let step = picture.step.seconds();
            let keyframe_bits = if picture.class == Class::KEY { Some(bits) } else { None };
            self.history.push(picture);
            self.keyframes.advance(step, keyframe_bits);
            self.resume_points.advance(candidate, step, bits);
            self.filler_barred_for = self.filler_barred_for.saturating_sub(1);
            self.load.advance(step / speed, || self.history.mean_step());
        }
        self.refill(candidate, bits, speed)
    }

    /// Brings the limits up to the time at which `candidate` leaves, and to its controls. The source
    /// has offered `bits` meanwhile. Returns what `advance` does.
    pub fn refill(&mut self, candidate: Candidate, bits: f64, speed: f64) -> bool {
        let leaves_at = candidate.unit.time.paced + candidate.delay;
        let elapsed = leaves_at.since(self.refilled_until);
        self.refilled_until = self.refilled_until.max(leaves_at);
        let qos_rate = self.load.frame_rate(|| self.history.mean_step());
        self.limits.advance(elapsed.seconds(), bits, candidate.controls, qos_rate, speed)
    }

    pub fn is_limited(&self) -> bool {
        self.limits.iter().next().is_some()
    }

    pub fn resume_points(&self) -> &ResumePoints {
        &self.resume_points
    }

    pub fn report_load(&mut self, report: LoadReport, speed: f64) {
        let busy_until = self.load.report(report, self.history.mean_step(), speed);
        if let Some(busy_until) = busy_until
            && let Some(planner) = self.limits.qos_mut()
        {
            planner.note_lateness(busy_until - self.refilled_until.seconds());
        }
    }

    pub fn forget_load(&mut self) {
        self.load = DownstreamLoad::default();
    }

    /// The last picture is not wanted, so it competes with no other.
    pub fn withdraw_last_picture(&mut self) {
        self.history.withdraw_last();
    }

    /// The first limit, if any, that leaves no room for these bytes.
    pub fn refusal(&self, bytes: u64, is_picture: bool) -> Option<Reason> {
        for (reason, planner) in self.limits.iter() {
            let fits = match planner.quantity() {
                // Repeats cannot be refused, so room stays free for them.
                Quantity::Bits => {
                    planner.bucket().fits_beside(bits_of(bytes), self.repeats.reserve())
                }
                Quantity::Pictures => !is_picture || planner.bucket().fits(1.0),
            };
            if !fits {
                return Some(reason);
            }
        }
        None
    }

    /// Whether all these pictures could leave at once.
    pub fn has_room_for<'a>(&self, burst: impl Iterator<Item = &'a AccessUnit> + Clone) -> bool {
        self.limits.iter().all(|(_, planner)| {
            let mut bucket = planner.bucket().clone();
            burst.clone().all(|unit| {
                let bytes = unit.size.total - unit.size.filler + HEADER_GROWTH;
                let size = planner.quantity().of_picture(bits_of(bytes));
                let reserve =
                    if planner.quantity() == Quantity::Bits { self.repeats.reserve() } else { 0.0 };
                let fits = bucket.fits_beside(size, reserve);
                bucket.spend(size);
                fits
            })
        })
    }

    /// For an access unit of the source that is output.
    pub fn charge(&mut self, unit: &AccessUnit, bytes: u64) {
        self.spend(bytes, unit.counts());
        self.load.note_sent(unit, self.refilled_until);
    }

    fn spend(&mut self, bytes: u64, is_picture: bool) {
        for (_, planner) in self.limits.iter_mut() {
            if is_picture || planner.quantity() == Quantity::Bits {
                planner.spend(bits_of(bytes));
            }
        }
    }

    /// A repeat counts for its bytes, and not as a picture.
    pub fn charge_repeat(&mut self, bytes: u64, step: Time) {
        self.spend(bytes, false);
        self.repeats.add(bits_of(bytes), step.seconds());
        if let Some(planner) = self.limits.bit_rate_mut() {
            planner.set_overhead(self.repeats.bit_rate());
        }
    }

    /// Whether repeats by themselves exceed the limit on the bit rate.
    pub fn repeats_exceed_limit(&self) -> bool {
        let Some(planner) = self.limits.bit_rate() else { return false };
        self.repeats.is_known() && self.repeats.bit_rate() > planner.bucket().rate()
    }

    pub fn can_afford_keyframe(&self) -> bool {
        self.limits.iter().all(|(_, planner)| is_well_filled(planner.bucket()))
    }

    pub fn keyframe_is_due_soon(&self) -> bool {
        self.keyframes.is_due_soon()
    }

    /// A keyframe has been asked for upstream.
    pub fn expect_keyframe(&mut self) {
        self.keyframes.note_request();
    }

    pub fn keyframe_is_overdue(&self) -> bool {
        self.keyframes.is_overdue()
    }

    pub fn admit<'a>(
        &mut self,
        offer: &Offer,
        ahead: impl Iterator<Item = Candidate<'a>>,
        hierarchy: &Hierarchy,
    ) -> Admission {
        let filler = offer.candidate.unit.size.filler;
        let lean_bytes = offer.bytes.saturating_sub(filler);
        let over_limit = self.refusal(lean_bytes, true);
        let mut refusal = over_limit;
        if refusal.is_none() && !offer.is_urgent {
            let ahead = ahead.take(HISTORY_LEN).map(SourcePicture::of);
            refusal = self.objection(offer, bits_of(lean_bytes), ahead, hierarchy);
        }
        if let Some(reason) = refusal {
            if reason == Reason::MaxBitrate {
                self.filler_barred_for = HISTORY_LEN;
            }
            return Admission::Refused { reason, over_limit: over_limit.is_some() };
        }
        if filler > 0 && !self.can_afford_filler(bits_of(offer.bytes)) {
            return Admission::WithoutFiller;
        }
        Admission::Whole
    }

    /// Filler may use only the top of the savings, which no picture counts on.
    fn can_afford_filler(&self, bits: f64) -> bool {
        let Some(planner) = self.limits.bit_rate() else { return true };
        let bucket = planner.bucket();
        self.filler_barred_for == 0 && bucket.fits(bits) && is_well_filled(bucket)
    }

    /// The first limit whose planner has a better use for the allowance.
    fn objection(
        &mut self,
        offer: &Offer,
        bits: f64,
        ahead: impl Iterator<Item = SourcePicture>,
        hierarchy: &Hierarchy,
    ) -> Option<Reason> {
        let class = offer.class;
        let outlook = self.history.outlook(class, ahead, hierarchy);
        let counts_pictures =
            self.limits.iter().any(|(_, planner)| planner.quantity() == Quantity::Pictures);
        let level_rate = if counts_pictures && class > Class::BASE {
            self.history.level_rate(class, hierarchy)
        } else {
            None
        };
        let proposal = Proposal {
            offer,
            bits,
            outlook,
            level_rate,
            keyframes: &self.keyframes,
            resume_points: &self.resume_points,
        };
        for (reason, planner) in self.limits.iter_mut() {
            if !proposal.is_accepted_by(planner) {
                return Some(reason);
            }
        }
        None
    }
}

fn bits_of(bytes: u64) -> f64 {
    bytes as f64 * 8.0
}

fn is_well_filled(bucket: &Bucket) -> bool {
    bucket.tokens() >= WELL_FILLED * bucket.capacity()
}

/// An offer that fits every bucket, with all that a planner needs to judge it.
struct Proposal<'a> {
    offer: &'a Offer<'a>,
    /// The size of the picture without filler.
    bits: f64,
    outlook: Outlook,
    /// As `SourceHistory::level_rate`.
    level_rate: Option<f64>,
    keyframes: &'a KeyframeTracker,
    resume_points: &'a ResumePoints,
}

impl Proposal<'_> {
    /// Asks the planner the question that suits the picture's class.
    fn is_accepted_by(&self, planner: &mut Planner) -> bool {
        let Offer { candidate, class, .. } = *self.offer;
        let time = candidate.unit.time;
        let outlook = &self.outlook;
        let quantity = planner.quantity();
        let bucket = planner.bucket();
        let size = quantity.of_picture(self.bits);
        if bucket.is_free(size, time.step.seconds()) && candidate.delay == Time::ZERO {
            return true;
        }
        // In a burst, the bucket is about to be refilled, which no forecast shows.
        if time.is_bursty && planner.source_fits() {
            return true;
        }

        let limit = planner.spare_rate();
        let forecast = |tracker: &KeyframeTracker, in_sight: Option<f64>| {
            tracker.forecast(quantity.of_picture(tracker.bits()), limit, in_sight)
        };
        let keyframes = forecast(self.keyframes, outlook.until_keyframe);
        if class == Class::KEY {
            return planner.wants_keyframe(&keyframes);
        }
        // A first field has to leave room for a second one of its size.
        let opens_pair = matches!(candidate.unit.field(), Some(Field::Opens { .. }));
        if opens_pair && bucket.room_after(size) < size.min(bucket.capacity()) {
            return false;
        }
        let resume_points = if self.resume_points.are_expected() {
            Some(forecast(self.resume_points.tracker(), None))
        } else {
            None
        };
        if self.resume_points.is_at_resume_point() {
            return resume_points
                .is_none_or(|points| planner.wants_resume_point(size, &points, &keyframes));
        }
        if class == Class::BASE {
            return !planner.keyframe_outranks(size, outlook, &keyframes)
                && resume_points.is_none_or(|points| planner.wants_base(size, outlook, &points))
                && planner.wants_base(size, outlook, &keyframes);
        }
        planner.wants_upper(size, outlook, &keyframes, self.level_rate)
    }
}

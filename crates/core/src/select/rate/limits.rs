// SPDX-License-Identifier: MPL-2.0

//! Keeps one planner for each rate limit that is in force.

use super::planner::{Goal, Planner, Quantity};
use crate::options::Controls;
use crate::report::Reason;
use crate::time::Time;

/// In seconds: how far downstream may fall behind within a GOP. The pictures of a chain come in one
/// run, so a slow consumer shows them later and later, and catches up while the GOP's tail is cut.
const QOS_WINDOW: f64 = 4.0;

/// One of the limits, which has a planner while it is set.
struct RateLimit {
    reason: Reason,
    quantity: Quantity,
    planner: Option<Planner>,
}

#[derive(PartialEq, Eq)]
enum LimitChange {
    None,
    /// The rate or the window has a new value.
    Retuned,
    SetOrLifted,
}

impl RateLimit {
    fn new(reason: Reason, quantity: Quantity) -> Self {
        Self { reason, quantity, planner: None }
    }

    /// Moves on by `seconds`, to a picture of `bits`. Without a `rate`, the limit is not set.
    fn advance(&mut self, seconds: f64, bits: f64, rate: Option<f64>, window: f64) -> LimitChange {
        match (&mut self.planner, rate) {
            (None, None) => LimitChange::None,
            (Some(planner), Some(rate)) => {
                let is_retuned = planner.advance(seconds, bits, rate, window);
                if is_retuned { LimitChange::Retuned } else { LimitChange::None }
            }
            (None, Some(_)) | (Some(_), None) => {
                let goal =
                    if self.reason == Reason::Qos { Goal::Punctuality } else { Goal::Savings };
                self.planner = rate.map(|rate| Planner::new(self.quantity, goal, rate, window));
                LimitChange::SetOrLifted
            }
        }
    }
}

pub struct RateLimits {
    frame_rate: RateLimit,
    qos: RateLimit,
    bit_rate: RateLimit,
}

impl Default for RateLimits {
    fn default() -> Self {
        Self {
            frame_rate: RateLimit::new(Reason::MaxFramerate, Quantity::Pictures),
            qos: RateLimit::new(Reason::Qos, Quantity::Pictures),
            bit_rate: RateLimit::new(Reason::MaxBitrate, Quantity::Bits),
        }
    }
}

impl RateLimits {
    /// Moves on by `seconds`, to a picture of `bits`. Returns whether any limit has been set or
    /// lifted, or the user has changed one. The QoS limit drifts all the time, which does not
    /// count.
    ///
    /// The `controls` are in running time, and all else is in the time of the stream, of which
    /// `speed` seconds play in a second.
    pub fn advance(
        &mut self,
        seconds: f64,
        bits: f64,
        controls: &Controls,
        qos_rate: Option<f64>,
        speed: f64,
    ) -> bool {
        if !controls.has_rate_limit() && qos_rate.is_none() && self.iter().next().is_none() {
            return false;
        }
        let window = Time::from_unsigned(controls.rate_window).seconds() * speed;
        let frame_rate = controls.max_framerate.map(|rate| rate.per_second() / speed);
        let bit_rate = match controls.max_bitrate {
            0 => None,
            rate => Some(f64::from(rate) / speed),
        };
        let frame_rate_change = self.frame_rate.advance(seconds, bits, frame_rate, window);
        let qos_change = self.qos.advance(seconds, bits, qos_rate, QOS_WINDOW * speed);
        let bit_rate_change = self.bit_rate.advance(seconds, bits, bit_rate, window);
        frame_rate_change != LimitChange::None
            || qos_change == LimitChange::SetOrLifted
            || bit_rate_change != LimitChange::None
    }

    /// The limits that are set, in the order in which they are asked about a picture.
    pub fn iter(&self) -> impl Iterator<Item = (Reason, &Planner)> {
        [&self.frame_rate, &self.qos, &self.bit_rate]
            .into_iter()
            .filter_map(|limit| Some((limit.reason, limit.planner.as_ref()?)))
    }

    /// In the order of `iter`.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (Reason, &mut Planner)> {
        [&mut self.frame_rate, &mut self.qos, &mut self.bit_rate]
            .into_iter()
            .filter_map(|limit| Some((limit.reason, limit.planner.as_mut()?)))
    }

    pub fn qos_mut(&mut self) -> Option<&mut Planner> {
        self.qos.planner.as_mut()
    }

    pub fn bit_rate(&self) -> Option<&Planner> {
        self.bit_rate.planner.as_ref()
    }

    pub fn bit_rate_mut(&mut self) -> Option<&mut Planner> {
        self.bit_rate.planner.as_mut()
    }
}

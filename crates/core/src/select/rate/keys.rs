// SPDX-License-Identifier: MPL-2.0

//! Predicts when the next keyframe comes, and what it costs.

/// In seconds, for a stream that has not shown two keyframes yet.
const GUESSED_INTERVAL: f64 = 2.0;
/// A keyframe that takes more than this share of the allowance would be unusual, so a large first
/// one suggests a long interval.
const USUAL_SHARE: f64 = 0.25;
/// Before this share of an interval, a keyframe has come out of turn.
const EARLY: f64 = 0.9;
/// Past this many intervals, a keyframe is not merely late.
const OVERDUE: f64 = 1.5;

#[derive(Default)]
pub struct Keys {
    bits: f64,
    /// The latest first.
    intervals: [f64; 3],
    seen: usize,
    elapsed: f64,
    /// For so many more seconds, one that was asked for may come.
    pub requested_for: f64,
}

#[derive(Debug, Clone, Copy)]
pub struct KeyForecast {
    /// In the unit of the limit.
    pub size: f64,
    pub interval: f64,
    pub until_next: f64,
    /// Whether the interval was measured.
    pub is_known: bool,
    /// Whether it was measured often enough to give up whole GOPs on its word.
    pub is_certain: bool,
    pub is_requested: bool,
    /// Whether one has lately come out of turn.
    pub is_irregular: bool,
    /// The time since the last.
    pub elapsed: f64,
}

impl KeyForecast {
    pub fn rate(&self) -> f64 {
        self.size / self.interval
    }
}

impl Keys {
    pub fn advance(&mut self, seconds: f64, key_bits: Option<f64>) {
        self.elapsed += seconds;
        self.requested_for = if key_bits.is_some() { 0.0 } else { self.requested_for - seconds };
        let Some(bits) = key_bits else { return };
        if self.seen > 0 {
            self.intervals = [self.elapsed, self.intervals[0], self.intervals[1]];
        }
        self.bits = if self.seen > 0 { f64::midpoint(self.bits, bits) } else { bits };
        (self.seen, self.elapsed) = (self.seen + 1, 0.0);
    }

    pub fn bits(&self) -> f64 {
        self.bits
    }

    /// Scene cuts shorten intervals, so the longest is the encoder's own.
    fn interval(&self) -> f64 {
        self.intervals.into_iter().fold(1e-3, f64::max)
    }

    pub fn is_overdue(&self) -> bool {
        self.elapsed > OVERDUE * self.interval()
    }

    /// `limit` is per second, and `in_sight` the time to a keyframe in the lookahead.
    pub fn forecast(&self, size: f64, limit: f64, in_sight: Option<f64>) -> KeyForecast {
        let is_known = self.seen > 1;
        let usual = if is_known {
            self.interval()
        } else {
            GUESSED_INTERVAL.max(size / USUAL_SHARE / limit)
        };
        let until_next = in_sight.unwrap_or_else(|| match usual - self.elapsed {
            early if is_known && early >= 0.0 => early,
            late if is_known => -late,
            guessed => guessed.max(self.elapsed),
        });
        let interval = (self.elapsed + until_next).max(if is_known { usual } else { 1e-3 });
        let measured = self.intervals.iter().take(self.seen.saturating_sub(1));
        KeyForecast {
            size,
            interval,
            until_next,
            is_known: is_known || in_sight.is_some(),
            is_certain: self.seen > 2,
            is_irregular: measured.copied().any(|interval| interval < EARLY * usual),
            elapsed: self.elapsed,
            is_requested: self.requested_for > 0.0,
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! A token bucket, which fills at the limit's rate and pays for each picture. So in any interval T,
//! at most rate × (T + window) is output, plus the largest access unit.

const MAX_DEBTS: usize = 6;
/// In seconds. Timestamps are rounded, so a source at exactly the limit can be this much early.
pub const TIMESTAMP_ERROR: f64 = 2e-9;

/// The worst of the intervals that end now and share their largest access unit.
#[derive(Debug, Clone, Copy, Default)]
struct Debt {
    /// The size of that access unit.
    largest: f64,
    /// What was spent in the interval beyond the rate.
    excess: f64,
}

/// Sizes are in bits or in pictures, and times in seconds. A bucket starts full.
#[derive(Debug, Clone)]
pub struct Bucket {
    rate: f64,
    capacity: f64,
    /// `debts[..len]` are in use. The oldest is first, so `largest` and `excess` both fall.
    debts: [Debt; MAX_DEBTS],
    len: usize,
}

impl Bucket {
    pub fn new(rate: f64, window: f64) -> Self {
        Self { rate, capacity: rate * window, debts: Default::default(), len: 0 }
    }

    pub fn rate(&self) -> f64 {
        self.rate
    }

    pub fn capacity(&self) -> f64 {
        self.capacity
    }

    /// What was saved stays, so that changing the limit never releases a burst.
    pub fn retune(&mut self, rate: f64, window: f64) {
        let growth = rate * window - self.capacity;
        if self.len == 0 {
            self.debts[0] = Debt::default();
            self.len = 1;
        }
        self.rate = rate;
        self.capacity = rate * window;
        self.repay(-growth);
    }

    /// The savings. They are below zero after a large access unit.
    pub fn tokens(&self) -> f64 {
        self.capacity - self.debts[..self.len].first().map_or(0.0, |debt| debt.excess)
    }

    /// Lowers the savings until the bucket takes `seconds` to fill, unless it takes longer already.
    pub fn owe(&mut self, seconds: f64) {
        let excess = (self.rate * seconds).min(self.capacity);
        if excess > self.capacity - self.tokens() {
            self.debts[0] = Debt { largest: 0.0, excess };
            self.len = 1;
        }
    }

    pub fn refill(&mut self, seconds: f64) {
        self.repay(self.rate * seconds);
    }

    fn repay(&mut self, amount: f64) {
        let debts = &mut self.debts[..self.len];
        for debt in debts.iter_mut() {
            debt.excess -= amount;
        }
        self.len = debts.iter().take_while(|debt| debt.excess > 0.0).count();
    }

    /// What the tightest interval would have left after `size`.
    pub fn room_after(&self, size: f64) -> f64 {
        let counted = |debt: &Debt| debt.excess + size - debt.largest.max(size);
        self.capacity - self.debts[..self.len].iter().map(counted).fold(0.0, f64::max)
    }

    pub fn fits(&self, size: f64) -> bool {
        self.fits_beside(size, 0.0)
    }

    /// Whether `reserve` stays free too, or at least half the capacity.
    pub fn fits_beside(&self, size: f64, reserve: f64) -> bool {
        self.room_after(size) >= reserve.min(self.capacity / 2.0) - self.rate * TIMESTAMP_ERROR
    }

    /// Whether the savings would be full again `seconds` after `size`.
    pub fn is_free(&self, size: f64, seconds: f64) -> bool {
        self.capacity - self.tokens() + size <= self.rate * (seconds + 2.0 * TIMESTAMP_ERROR)
    }

    /// What does not fit is forgiven, or a protected base layer would run up debts without end.
    pub fn spend(&mut self, size: f64) {
        let older = self.debts[..self.len].iter().take_while(|debt| debt.largest > size).count();
        if older < self.len {
            self.debts[older].largest = size;
            self.len = older + 1;
        } else if older < MAX_DEBTS {
            self.debts[older] = Debt { largest: size, excess: 0.0 };
            self.len = older + 1;
        } else {
            // Exempting less than is due errs on the safe side.
            self.debts[MAX_DEBTS - 1].largest = size;
        }
        let ceiling = self.capacity + self.rate * TIMESTAMP_ERROR;
        for debt in &mut self.debts[..self.len] {
            debt.excess = (debt.excess + size).min(ceiling + debt.largest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    #[test]
    fn a_higher_limit_releases_no_burst() {
        let mut bucket = Bucket::new(100.0, 1.0);
        for _ in 0..9 {
            bucket.spend(10.0);
        }
        bucket.retune(1000.0, 1.0);
        assert_eq!(bucket.tokens(), 10.0);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_interval_exceeds_the_limit(offers in prop::collection::vec((0.0..0.3, 1.0..200.0), 1..80)) {
            let mut bucket = Bucket::new(100.0, 0.5);
            let mut now = 0.0;
            let mut sent = Vec::new();
            for (wait, size) in offers {
                now += wait;
                bucket.refill(wait);
                if bucket.fits(size) {
                    bucket.spend(size);
                    sent.push((now, size));
                }
            }
            for first in 0..sent.len() {
                let mut sum = 0.0;
                let mut largest = 0.0_f64;
                for &(time, size) in &sent[first..] {
                    sum += size;
                    largest = largest.max(size);
                    prop_assert!(sum - largest <= 100.0 * (time - sent[first].0 + 0.5) + 1e-6);
                }
            }
        }
    }
}

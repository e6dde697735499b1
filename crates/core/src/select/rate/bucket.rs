// SPDX-License-Identifier: MPL-2.0

//! A token bucket, which fills at the limit's rate and pays for each picture. So in any interval T,
//! at most rate × (T + window) is output, plus the largest access unit.

const DEBTS: usize = 6;
/// Timestamps are rounded, so a source at exactly the limit is this much early at times.
pub const ROUNDING: f64 = 2e-9;

/// The worst of the intervals that end now and share their largest access unit.
#[derive(Debug, Clone, Copy, Default)]
struct Debt {
    largest: f64,
    /// What was spent in it beyond the rate.
    excess: f64,
}

/// Counts bits or pictures, and seconds. It starts full.
#[derive(Debug, Clone)]
pub struct Bucket {
    pub rate: f64,
    pub capacity: f64,
    /// Oldest first, so both fields fall.
    debts: [Debt; DEBTS],
    len: usize,
}

impl Bucket {
    pub fn new(rate: f64, window: f64) -> Self {
        Self { rate, capacity: rate * window, debts: Default::default(), len: 0 }
    }

    /// What was saved stays, so that changing the limit never releases a burst.
    pub fn retune(&mut self, rate: f64, window: f64) {
        let growth = rate * window - self.capacity;
        self.debts[0] = if self.len == 0 { Debt::default() } else { self.debts[0] };
        self.len = self.len.max(1);
        (self.rate, self.capacity) = (rate, rate * window);
        self.repay(-growth);
    }

    /// Below zero after a large access unit.
    pub fn tokens(&self) -> f64 {
        self.capacity - self.debts[..self.len].first().map_or(0.0, |debt| debt.excess)
    }

    pub fn refill(&mut self, seconds: f64) {
        self.repay(self.rate * seconds);
    }

    fn repay(&mut self, amount: f64) {
        let debts = &mut self.debts[..self.len];
        debts.iter_mut().for_each(|debt| debt.excess -= amount);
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
        self.room_after(size) >= reserve.min(self.capacity / 2.0) - self.rate * ROUNDING
    }

    /// Whether the savings would be full again `seconds` after `size`.
    pub fn is_free(&self, size: f64, seconds: f64) -> bool {
        self.capacity - self.tokens() + size <= self.rate * (seconds + 2.0 * ROUNDING)
    }

    /// What does not fit is forgiven, or a protected base layer would run up debts without end.
    pub fn spend(&mut self, size: f64) {
        let older = self.debts[..self.len].iter().take_while(|debt| debt.largest > size).count();
        if older < self.len {
            self.debts[older].largest = size;
            self.len = older + 1;
        } else if older < DEBTS {
            self.debts[older] = Debt { largest: size, excess: 0.0 };
            self.len = older + 1;
        } else {
            // Exempting less than is due errs on the safe side.
            self.debts[DEBTS - 1].largest = size;
        }
        let ceiling = self.capacity + self.rate * ROUNDING;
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
        (0..9).for_each(|_| bucket.spend(10.0));
        bucket.retune(1000.0, 1.0);
        assert_eq!(bucket.tokens(), 10.0);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_interval_exceeds_the_limit(offers in prop::collection::vec((0.0..0.3, 1.0..200.0), 1..80)) {
            let mut bucket = Bucket::new(100.0, 0.5);
            let (mut now, mut sent) = (0.0, Vec::new());
            for (wait, size) in offers {
                now += wait;
                bucket.refill(wait);
                if bucket.fits(size) {
                    bucket.spend(size);
                    sent.push((now, size));
                }
            }
            for first in 0..sent.len() {
                let (mut sum, mut largest) = (0.0, 0.0_f64);
                for &(time, size) in &sent[first..] {
                    (sum, largest) = (sum + size, largest.max(size));
                    prop_assert!(sum - largest <= 100.0 * (time - sent[first].0 + 0.5) + 1e-6);
                }
            }
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! The share of the pictures that a decoder downstream can keep up with.

const SMALLEST_SHARE: f64 = 1.0 / 64.0;
/// The least cut on a report of lateness.
const CUT: f64 = 0.75;
/// In seconds. Reports that were already under way must not cut again.
const CUT_INTERVAL: f64 = 0.5;
/// Without output there are no reports, so silence counts as good news after this long.
const SILENCE: f64 = 2.0;
/// The share doubles in this time.
const RECOVERY: f64 = 0.75;

#[derive(Default)]
pub struct Load {
    /// `None` while everything is in time.
    share: Option<f64>,
    since_cut: f64,
    /// The time since the last report, if that was of lateness.
    late_for: Option<f64>,
}

impl Load {
    pub fn share(&self) -> Option<f64> {
        self.share
    }

    /// `proportion` is the time that downstream needs for a second of what it gets.
    pub fn report(&mut self, proportion: f64, is_late: bool) {
        self.late_for = is_late.then_some(0.0);
        if is_late && (self.share.is_none() || self.since_cut >= CUT_INTERVAL) {
            let cut = if proportion > 1.0 { (1.0 / proportion).clamp(0.25, CUT) } else { CUT };
            self.share = Some((self.share.unwrap_or(1.0) * cut).max(SMALLEST_SHARE));
            self.since_cut = 0.0;
        }
    }

    pub fn advance(&mut self, seconds: f64) {
        let Some(share) = self.share else { return };
        self.since_cut += seconds;
        self.late_for = self.late_for.map(|time| time + seconds).filter(|&time| time < SILENCE);
        if self.late_for.is_none() {
            self.share = Some(share * (seconds / RECOVERY).exp2()).filter(|&share| share < 1.0);
        }
    }
}

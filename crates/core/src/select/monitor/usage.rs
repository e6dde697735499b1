// SPDX-License-Identifier: MPL-2.0

//! Notices a rate limit that removes pictures and yet goes mostly unused.
//!
//! Once a GOP is cut, the output freezes until the next keyframe, and what does not fit
//! `rate-window` meanwhile is lost. A window as long as the GOP loses nothing.

use crate::options::{Controls, Keep};
use crate::report::{Reason, Reports, Warning};
use crate::select::candidate::Candidate;
use crate::select::decision::{Cause, Fate};
use crate::time::Time;

/// A limit of which less than this share is used is worth a warning.
const POOR_USE: f64 = 0.5;
/// In seconds. Before the end of the stream, it takes this much thinning to judge.
const SHORTEST_TRIAL: f64 = 8.0;
/// In seconds. A GOP that is this little over whole seconds is taken to be whole seconds long.
const GOP_MARGIN: f64 = 0.05;

/// The output during some GOPs. Times are in seconds of running time.
#[derive(Default, Clone, Copy)]
struct Spending {
    seconds: f64,
    bits: f64,
    pictures: f64,
    /// The last limit that has removed a picture.
    thinned_by: Option<Reason>,
}

/// The options that all the spending has been under.
#[derive(Default, Clone, Copy, PartialEq)]
struct Limits {
    bit_rate: Option<f64>,
    frame_rate: Option<f64>,
    window: Time,
}

impl Limits {
    fn of(controls: &Controls) -> Self {
        Self {
            bit_rate: (controls.max_bitrate > 0).then_some(controls.max_bitrate.into()),
            frame_rate: controls.max_framerate.map(|rate| rate.per_second()),
            window: Time::from_unsigned(controls.rate_window),
        }
    }
}

#[derive(Default)]
pub struct UsageWatch {
    limits: Limits,
    present_gop: Spending,
    /// The earlier GOPs from which a limit has removed pictures.
    thinned_gops: Spending,
    /// The length of the longest of `thinned_gops`, in seconds.
    longest_gop: f64,
    has_warned: bool,
}

impl UsageWatch {
    /// For a seek.
    pub fn restart(&mut self) {
        *self = Self { has_warned: self.has_warned, ..Self::default() };
    }

    /// For a picture that is decided for the first time. `speed` is the seconds of the stream that
    /// play in a second.
    pub fn observe(&mut self, candidate: Candidate, fate: Fate, speed: f64, reports: &mut Reports) {
        let unit = candidate.unit;
        let limits = Limits::of(candidate.controls);
        if limits != self.limits {
            self.restart();
            self.limits = limits;
        }
        if unit.role.irap {
            self.end_gop();
            if self.thinned_gops.seconds >= SHORTEST_TRIAL {
                self.judge(reports);
            }
        }
        if !unit.is_trimmed && candidate.keep() != Keep::None {
            self.present_gop.seconds += unit.time.step.seconds() / speed;
        }
        if let Some(Cause::Chosen(limit @ (Reason::MaxBitrate | Reason::MaxFramerate))) =
            fate.cause()
        {
            self.present_gop.thinned_by = Some(limit);
        }
    }

    /// For each access unit that is output. A repeat counts for its bytes, and not as a picture.
    pub fn note_output(&mut self, bytes: u64, is_picture: bool) {
        self.present_gop.bits += bytes as f64 * 8.0;
        if is_picture {
            self.present_gop.pictures += 1.0;
        }
    }

    /// For the end of the stream.
    pub fn finish(&mut self, reports: &mut Reports) {
        self.end_gop();
        self.judge(reports);
    }

    fn end_gop(&mut self) {
        let gop = std::mem::take(&mut self.present_gop);
        if gop.thinned_by.is_none() {
            return;
        }
        self.thinned_gops.seconds += gop.seconds;
        self.thinned_gops.bits += gop.bits;
        self.thinned_gops.pictures += gop.pictures;
        self.thinned_gops.thinned_by = gop.thinned_by;
        self.longest_gop = self.longest_gop.max(gop.seconds);
    }

    fn judge(&mut self, reports: &mut Reports) {
        let Spending { seconds, bits, pictures, thinned_by } = self.thinned_gops;
        let Some(limit) = thinned_by else { return };
        // Where one of two limits is well used, no window lets the other be.
        let is_well_used = |spent: f64, rate: Option<f64>| {
            rate.is_some_and(|rate| spent >= POOR_USE * rate * seconds)
        };
        if self.has_warned
            || is_well_used(bits, self.limits.bit_rate)
            || is_well_used(pictures, self.limits.frame_rate)
        {
            return;
        }
        let window = Time::SECOND * (self.longest_gop - GOP_MARGIN).ceil() as i64;
        if window > self.limits.window {
            self.has_warned = true;
            reports.warn_once(Warning::LimitUnderused { limit, rate_window: window.unsigned() });
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Tells a picture's place in output order by its PTS, before that place can be counted.
//!
//! A place can be counted only once the whole run of B frames before it has been decoded. That is
//! exact, whatever pictures the stream lacks. But the sound piles up meanwhile, and a long run stops a
//! muxer or a player. At a constant frame rate, the PTS gives the same place at once.

use crate::options::Consumers;
use crate::picture::{AccessUnit, Rate};
use crate::time::Time;

/// A muxer or a player with sound copes with this wait, on default queues.
const LONGEST_WAIT: Time = Time::from_millis(350);
/// No encoder makes a run of so many B frames, so such a PTS is a jump.
const LONGEST_RUN: i64 = 256;

/// When a picture is shown, in a stream that may have a constant frame rate.
#[derive(Clone, Copy)]
pub struct Presentation {
    pts: Time,
    frame: Time,
}

impl Presentation {
    pub fn of(unit: &AccessUnit) -> Option<Self> {
        let stamps = &unit.stamps;
        // Even steps are exact over any run, and cameras give wrong rates in their VUI.
        let is_dts_even = !stamps.is_dts_derived && unit.time.jitter * LONGEST_RUN < unit.time.step;
        let frame = match unit.rate {
            // A stream without timestamps has no sound beside it.
            _ if stamps.derived_lag.is_some() => return None,
            _ if is_dts_even => unit.time.step,
            Rate::Format(rate) => rate.time_of(1),
            // The rate in the parameter sets outlives thinning, so it needs the input's DTS to confirm it.
            Rate::Stream(rate) if !stamps.is_dts_derived => rate.time_of(1),
            Rate::Stream(_) | Rate::Fallback(_) => return None,
        };
        Some(Self { pts: stamps.pts?, frame })
    }

    /// The nearest whole number of frames in `time`.
    fn frames_in(self, time: Time) -> i64 {
        (time.seconds() / self.frame.seconds()).round() as i64
    }
}

/// What the counted pictures have shown.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
enum Spacing {
    #[default]
    Unknown,
    /// Each has come one frame after the last.
    Even,
    /// The stream lacks pictures, or its rate varies. Its times tell no place.
    Uneven,
}

#[derive(Default)]
pub struct Foresight {
    /// Whether a decoder, a muxer or a payloader takes the output. Else no sound waits for it.
    has_consumers: bool,
    last_counted: Option<Presentation>,
    spacing: Spacing,
    /// Whether any picture would have waited too long. From then on, none waits.
    has_long_runs: bool,
}

impl Foresight {
    pub fn set_consumers(&mut self, consumers: Consumers) {
        self.has_consumers = consumers != Consumers::NONE;
    }

    /// For a seek or a new segment.
    pub fn restart(&mut self) {
        self.last_counted = None;
    }

    /// To be called in output order.
    pub fn note_counted(&mut self, presentation: Option<Presentation>) {
        let last = std::mem::replace(&mut self.last_counted, presentation);
        if let Some(last) = last
            && let Some(presentation) = presentation
            && self.spacing != Spacing::Uneven
        {
            let is_even = presentation.frames_in(presentation.pts - last.pts) == 1;
            self.spacing = if is_even { Spacing::Even } else { Spacing::Uneven };
        }
    }

    /// How many pictures lie between the last counted one and `unit`, which is not counted yet. `None`
    /// if it is to wait.
    pub fn pictures_before(&mut self, unit: &AccessUnit) -> Option<u64> {
        if !self.has_consumers {
            return None;
        }
        let presentation = Presentation::of(unit)?;
        let frames = presentation.frames_in(presentation.pts - self.last_counted?.pts);
        let wait = unit.stamps.output_delay()?;
        // After a hole in the input, the pictures before this one could not all be decoded in time.
        let fits_wait = frames <= presentation.frames_in(wait).saturating_add(1);
        if self.spacing != Spacing::Even || !fits_wait || !(1..=LONGEST_RUN).contains(&frames) {
            return None;
        }
        self.has_long_runs |= wait > LONGEST_WAIT;
        self.has_long_runs.then_some(frames as u64 - 1)
    }
}

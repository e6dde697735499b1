// SPDX-License-Identifier: MPL-2.0

//! The times of an access unit. The input gives some, and the timing stage fills in the rest.

use crate::time::{FrameRate, Time};

#[derive(Debug, Clone, Copy, Default)]
pub struct Stamps {
    pub pts: Option<Time>,
    pub dts: Option<Time>,
    pub duration: Option<Time>,
    /// Whether `pts` waits for the pictures that may be shown before this one.
    pub awaits_pts: bool,
    /// Whether the input gave the access unit a `pts` or a `dts`.
    pub is_given: bool,
    /// Whether the DTS follows from the PTS values, since the input had none.
    pub is_dts_derived: bool,
    /// If `pts` is derived: the number of pictures by which it lags `dts` at the start.
    pub derived_lag: Option<u64>,
}

impl Stamps {
    /// The time from decoding to display.
    pub fn output_delay(&self) -> Option<Time> {
        Some(self.pts?.since(self.dts?))
    }
}

/// Where an access unit stands on a clock that only moves forward.
#[derive(Debug, Clone, Copy, Default)]
pub struct StreamTime {
    pub now: Time,
    /// The time since the access unit before, which a lone jump forward does not lengthen.
    pub step: Time,
    /// The sum of all steps so far. The rate limits count in this time.
    pub paced: Time,
    /// How much recent steps differ from each other.
    pub jitter: Time,
    /// Whether pictures have lately come in bursts, so that the steps say little of their rate.
    pub is_bursty: bool,
    /// False if the time rests on a frame rate that is a guess.
    pub trusted: bool,
}

/// The frame rate that holds for an access unit, by where it comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rate {
    /// The caps, or the container.
    Format(FrameRate),
    /// The VUI or the VPS.
    Stream(FrameRate),
    /// `fallback-framerate`, which is a guess.
    Fallback(FrameRate),
}

impl Default for Rate {
    fn default() -> Self {
        Self::Fallback(FrameRate::FALLBACK)
    }
}

impl Rate {
    pub fn value(self) -> FrameRate {
        let (Self::Format(rate) | Self::Stream(rate) | Self::Fallback(rate)) = self;
        rate
    }

    /// The frame rate, unless it is a guess.
    pub fn declared(self) -> Option<FrameRate> {
        match self {
            Self::Format(rate) | Self::Stream(rate) => Some(rate),
            Self::Fallback(_) => None,
        }
    }
}

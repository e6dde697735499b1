// SPDX-License-Identifier: MPL-2.0

//! Thins H.265 video without decoding it, and checks that what is left conforms.
//!
//! Every picture that is shown has the source's pixels, and comes in the source's order.
//!
//! Push blocks of a stream into a [`Thinner`], and poll it for access units and reports. It does no
//! I/O, and has no clock, lock or thread. All times are in nanoseconds.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod conformance;
mod extract;
mod h265;
mod options;
mod parser;
mod picture;
mod report;
mod rewrite;
mod select;
mod sorted;
mod thinner;
mod thinning;
mod time;
mod timing;

pub use h265::hrd::Point;
pub use h265::levels::Level;
pub use h265::sniff::demuxer_for;
pub use h265::spans::Piece;
pub use options::{
    AuSet, AuSetError, Cadence, Choice, Config, Controls, DelimiterPoc, Fill, HostOptions,
    HrdModel, Inspect, Keep, OptionError, OptionKind, OptionSpec, OptionValue, Options, TimingInfo,
    Treatment,
};
pub use parser::{BlockInfo, Format, Playback};
pub use report::{
    Check, Description, Direction, Error, HrdState, Reason, Report, Rule, Structure, Summary,
    Switch, TileSetUsage, Verdict, Violation, Warning,
};
pub use select::{Cause, Fate};
pub use thinner::{Output, Thinner};
pub use thinning::{Track, Unit, Video};
pub use time::FrameRate;

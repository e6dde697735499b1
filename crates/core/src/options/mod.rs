// SPDX-License-Identifier: MPL-2.0

//! What the user chooses.
//!
//! `table` lists every option once. The structs, their defaults, the element's properties and the
//! way to read a value from text all come from there. `plan` resolves the options that
//! are not live, once, and `controls` and `cadence` say what follows from the live ones.

mod au_set;
mod cadence;
mod choices;
mod consumers;
mod controls;
mod file;
mod plan;
mod table;
mod text;
mod treatment;
mod value;

pub use au_set::{AuSet, AuSetError};
pub use cadence::Cadence;
pub use choices::{DelimiterPoc, Fill, HrdModel, Inspect, Keep, TimingInfo};
pub use consumers::Consumers;
pub use file::{Packaging, Trim};
pub use plan::{ExternalSchedule, Plan};
pub use table::{Config, Controls, HostOptions, OptionSpec, Options};
pub use text::parse_time;
pub use treatment::Treatment;
pub use value::{Choice, Measure, OptionError, OptionKind, OptionValue};

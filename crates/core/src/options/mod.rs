// SPDX-License-Identifier: MPL-2.0

//! What the user chooses.
//!
//! `table` lists every option once. The structs, their defaults, the element's properties and the
//! way to read a value from text all come from there. `effect` says what the options add up to.

mod au_set;
mod choices;
mod effect;
mod file;
mod table;
mod text;
mod value;

pub use au_set::{AuSet, AuSetError};
pub use choices::{DelimiterPoc, Fill, HrdModel, Inspect, Keep, TimingInfo};
pub(crate) use effect::ExternalSchedule;
pub use effect::{Cadence, Treatment};
pub use file::{Packaging, Trim};
pub(crate) use table::MAX_HELD;
pub use table::{Config, Controls, HostOptions, OptionSpec, Options};
pub use text::parse_time;
pub use value::{Choice, Measure, OptionError, OptionKind, OptionValue};

// SPDX-License-Identifier: MPL-2.0

//! What only the element and the commands use. This module is no part of the crate's promise, and
//! may change with any release.

mod advice;
mod broken_link;
mod extradata;
mod fields;
mod header_sets;
mod in_band;
mod nal_units;
mod random_access;
mod track;
mod truncation;

pub use crate::h265::sniff::{demuxer_for, start_of_other_codec};
pub use crate::options::{Cadence, Consumers, Plan, Treatment, parse_time};
pub use crate::parser::{BlockDetails, Playback};
pub use crate::select::{FillNeed, LoadReport};
pub use crate::thinner::host_thinner::HostThinner;
pub use crate::thinner::host_unit::{HostUnit, Video};
pub use crate::time::Time;
pub use advice::Adviser;
pub use broken_link::break_link;
pub use extradata::{EMPTY_HVCC, Extradata, with_completeness, with_layer_sets};
pub use fields::{Field, Fields, HasFields};
pub use header_sets::HeaderSets;
pub use in_band::{DELIMITER, announces_layers, has_vps_or_sps, with_parameter_sets};
pub use nal_units::{slice_nal_type_name, starts_as_byte_stream};
pub use random_access::{SetsSinceSeek, SkippedUnits};
pub use track::Track;
pub use truncation::add_truncation;

use crate::report::Violation;

/// [`Violation::pts`], also where that is below zero.
pub fn signed_pts(violation: &Violation) -> Option<Time> {
    violation.signed_pts
}

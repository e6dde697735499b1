// SPDX-License-Identifier: MPL-2.0

//! What the rewriter is given for each access unit.

use crate::h265::Source;
use crate::options::Treatment;
use crate::picture::AccessUnit;

/// An access unit, and its circumstances.
pub struct Input<'a> {
    pub unit: &'a AccessUnit,
    pub bytes: &'a dyn Source,
    pub treatment: Treatment,
    /// The highest sub-layer that the output may have.
    pub max_temporal_id: u8,
    /// Whether pictures near this one may be left without anything to show in their place.
    pub may_leave_out: bool,
    /// Whether `unit` is an IRAP picture, and the next access unit a RASL picture.
    pub rasl_follows: bool,
    /// The access unit in which the picture starts. That is `unit`, unless `unit` only holds further
    /// slices of the picture before.
    pub picture_of: &'a AccessUnit,
}

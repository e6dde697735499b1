//! An access unit as it leaves: what `rewrite` has written, for `conformance` to judge.

use super::AccessUnit;
use super::parameter_sets::ClockedHrd;
use super::sei::TimingSei;
use super::size::Size;
use crate::h265::nal::NalHeader;
use std::sync::Arc;

/// The timing that the output claims for itself.
#[derive(Clone, Copy)]
pub enum Claim<'a> {
    /// It has no HRD parameters.
    Nothing,
    /// Its timing counts on what was removed.
    Stale,
    Timing {
        hrd: &'a Arc<ClockedHrd>,
        sub_layer: u8,
        sei: &'a TimingSei,
    },
}

pub struct Leaving<'a> {
    pub unit: &'a AccessUnit,
    pub header: Option<NalHeader>,
    pub becomes_bla: bool,
    pub size: Size,
    pub has_start_codes: bool,
    pub is_edited: bool,
    pub max_temporal_id: u8,
    pub claim: Claim<'a>,
}

// SPDX-License-Identifier: MPL-2.0

//! The element's debug category.

use super::block::Block;
use super::buffers::clock_time;
use crate::select::Cause;
use crate::thinner::Unit;
use gst::prelude::*;
use once_cell::sync::Lazy;

pub static CAT: Lazy<gst::DebugCategory> = Lazy::new(|| {
    gst::DebugCategory::new("hevcthin", gst::DebugColorFlags::empty(), Some("H.265 thinning"))
});

#[cold]
fn fate(unit: &Unit<Block>) -> String {
    let removed = if unit.is_repeat() { "replaced by a repeat" } else { "removed" };
    match unit.decision.removal {
        None if unit.is_hidden() => "hidden".into(),
        None => "kept".into(),
        Some(Cause::Chosen(reason)) => format!("{removed} for {}", reason.name()),
        Some(Cause::Dependency) => format!("{removed}, since it needs what was removed"),
    }
}

/// The arguments are not evaluated unless the line is wanted.
#[inline]
pub fn decision(element: &gst::Element, unit: &Unit<Block>) {
    gst::log!(
        CAT,
        obj = element,
        "AU {} (type {:?}, sub-layer {}, POC {:?}, PTS {}, {} bytes): {}",
        unit.parsed().index,
        unit.parsed().header.map(|header| header.nal_type.0),
        unit.temporal_id(),
        unit.parsed().poc(),
        clock_time(unit.pts()).display(),
        unit.size(),
        fate(unit)
    );
}

// SPDX-License-Identifier: MPL-2.0

//! The structures of the bus messages. A field that is not known is left out.

use super::block::Block;
use gst::Structure;
use hevcthin_core::{
    Check, HrdState, Level, Reason, Summary, Switch, TileSetUsage, Unit, Violation,
};

fn level(level: Option<Level>) -> Option<String> {
    level.as_ref().map(Level::to_string)
}

pub fn violation(violation: &Violation) -> Structure {
    let ((value, limit), (point, schedule)) =
        (violation.value_and_limit.unzip(), violation.schedule.unzip());
    Structure::builder("hevcthin-violation")
        .field("check", violation.check.name())
        .field("rule", violation.rule.name())
        .field("au", violation.au)
        .field_if_some("poc", violation.poc)
        .field_if_some("pts", violation.pts)
        .field_if_some("value", value)
        .field_if_some("limit", limit)
        .field("text", &violation.text)
        .field_if_some("point", point.map(|point| point.name()))
        .field_if_some("schedule", schedule)
        .field_if_some("tile-set", violation.tile_set)
        .build()
}

pub fn hrd(state: &HrdState) -> Structure {
    Structure::builder("hevcthin-hrd")
        .field("au", state.au)
        .field("point", state.point.name())
        .field("schedule", state.schedule)
        .field("bits", state.bits)
        .field("arrival-start", state.arrival_start)
        .field("arrival-end", state.arrival_end)
        .field("removal", state.removal)
        .field_if_some("output", state.output)
        .field("cpb-fullness", state.cpb_fullness)
        .field("cpb-size", state.cpb_size)
        .field_if_some("dpb-fullness", state.dpb_fullness)
        .build()
}

pub fn switch(switch: &Switch) -> Structure {
    Structure::builder("hevcthin-switch")
        .field("au", switch.au)
        .field_if_some("pts", switch.pts)
        .field("temporal-id", u64::from(switch.temporal_id))
        .field("reason", switch.reason.name())
        .field("direction", switch.direction.name())
        .build()
}

pub fn tile_set(usage: &TileSetUsage) -> Structure {
    Structure::builder("hevcthin-tile-set")
        .field("id", usage.id)
        .field("width", usage.width)
        .field("height", usage.height)
        .field("tile-columns", usage.tile_columns)
        .field("tile-rows", usage.tile_rows)
        .field("slice-segments", usage.slice_segments)
        .field("bytes", usage.bytes)
        .field_if_some("bitrate", usage.bitrate)
        .field_if_some("signalled-level", level(usage.signalled_level))
        .field_if_some("minimum-level", level(usage.minimum_level))
        .build()
}

/// `None` for a buffer without a picture.
pub fn access_unit(unit: &Unit<Block>) -> Option<Structure> {
    let structure = Structure::builder("hevcthin-au")
        .field("au", unit.index()?)
        .field_if_some("poc", unit.poc())
        .field_if_some("pts", unit.pts())
        .field("temporal-id", u64::from(unit.temporal_id()))
        .field("bytes", unit.size() as u64)
        .field_if_some("dpb-fullness", unit.dpb_fullness())
        .field("keyframe", unit.is_keyframe())
        .field("kept", unit.is_kept())
        .field("shown", unit.is_shown())
        .field("repeated", unit.is_repeat());
    Some(structure.build())
}

pub fn summary(summary: &Summary) -> Structure {
    let mut fields = Structure::builder("hevcthin-summary");
    if let Some(stream) = summary.description {
        fields = fields
            .field("width", u64::from(stream.size.0))
            .field("height", u64::from(stream.size.1))
            .field("profile", stream.profile)
            .field("bit-depth", u64::from(stream.bit_depth))
            .field("chroma-format", stream.chroma_format)
            .field("sub-layers", u64::from(stream.sub_layers))
            .field("signalled-sub-layers", u64::from(stream.signalled_sub_layers))
            .field("keyframe-distance", stream.keyframe_distance)
            .field("structure", stream.structure.name())
            .field("multi-layer", stream.has_higher_layers)
            .field(
                "tile-set-ids",
                Vec::from_iter(summary.tile_set_ids.iter().map(u32::to_string)).join(","),
            );
    }
    let mut removed = Structure::new_empty("removed");
    for &reason in Reason::ALL {
        removed.set_if(reason.name(), summary.removed(reason), summary.removed(reason) > 0);
    }
    let counts = fields
        .field("aus-in", summary.aus_in)
        .field("aus-out", summary.aus_out)
        .field("aus-hidden", summary.aus_hidden)
        .field("aus-repeated", summary.aus_repeated)
        .field("removed", removed)
        .field("longest-freeze", summary.longest_freeze)
        .field("bytes-in", summary.bytes_in)
        .field("bytes-out", summary.bytes_out)
        .field_if_some("duration", summary.duration)
        .field("violations", summary.violations)
        .field_if_some("signalled-level", level(summary.signalled_level))
        .field_if_some("minimum-level", level(summary.minimum_level));
    (Check::ALL.iter())
        .fold(counts, |fields, &check| fields.field(check.name(), summary.verdict(check).name()))
        .field("notes", summary.notes.join("; "))
        .build()
}

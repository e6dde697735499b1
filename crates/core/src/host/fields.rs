// SPDX-License-Identifier: MPL-2.0

//! Reports as lists of named values, so that bus messages and JSON have the same fields.

use crate::h265::Level;
use crate::report::{Check, Reason, Summary, TileSetUsage, Violation};

/// The value of a field.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Field {
    /// A count, a size or a time.
    Number(u64),
    /// A POC.
    Signed(i64),
    /// Yes or no.
    Switch(bool),
    /// A name, a level or a sentence.
    Text(String),
    /// Further fields.
    Group(Fields),
}

impl From<u64> for Field {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<i64> for Field {
    fn from(number: i64) -> Self {
        Self::Signed(number)
    }
}

impl From<bool> for Field {
    fn from(is_on: bool) -> Self {
        Self::Switch(is_on)
    }
}

impl From<String> for Field {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Field {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<Level> for Field {
    fn from(level: Level) -> Self {
        Self::Text(level.to_string())
    }
}

impl From<Fields> for Field {
    fn from(fields: Fields) -> Self {
        Self::Group(fields)
    }
}

/// Names and values, in order. A field that is not known is left out.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Fields(pub Vec<(&'static str, Field)>);

impl Fields {
    fn with(self, name: &'static str, value: impl Into<Field>) -> Self {
        self.with_some(name, Some(value))
    }

    fn with_some(mut self, name: &'static str, value: Option<impl Into<Field>>) -> Self {
        if let Some(value) = value {
            self.0.push((name, value.into()));
        }
        self
    }
}

/// A report that is sent as a bus message, and written as JSON.
pub trait HasFields {
    /// The report's fields, in the order of the manual.
    fn fields(&self) -> Fields;
}

impl HasFields for Violation {
    /// The fields of `hevcthin-violation`.
    fn fields(&self) -> Fields {
        let (value, limit) = self.value_and_limit.unzip();
        let (point, schedule) = self.schedule.unzip();
        Fields::default()
            .with("check", self.check.name())
            .with("rule", self.rule.name())
            .with("au", self.au)
            .with_some("poc", self.poc)
            .with_some("pts", self.pts)
            .with_some("value", value)
            .with_some("limit", limit)
            .with("text", self.text.as_str())
            .with_some("point", point.map(|point| point.name()))
            .with_some("schedule", schedule)
            .with_some("tile-set", self.tile_set)
    }
}

impl HasFields for TileSetUsage {
    /// The fields of `hevcthin-tile-set`.
    fn fields(&self) -> Fields {
        Fields::default()
            .with("id", self.id)
            .with("width", self.width)
            .with("height", self.height)
            .with("tile-columns", self.tile_columns)
            .with("tile-rows", self.tile_rows)
            .with("slice-segments", self.slice_segments)
            .with("bytes", self.bytes)
            .with_some("bitrate", self.bitrate)
            .with_some("signalled-level", self.signalled_level)
            .with_some("minimum-level", self.minimum_level)
    }
}

impl HasFields for Summary {
    /// The fields of `hevcthin-summary`.
    fn fields(&self) -> Fields {
        let mut fields = Fields::default();
        if let Some(stream) = self.description {
            fields = fields
                .with("width", u64::from(stream.size.0))
                .with("height", u64::from(stream.size.1))
                .with("profile", stream.profile)
                .with("bit-depth", u64::from(stream.bit_depth))
                .with("chroma-format", stream.chroma_format)
                .with("sub-layers", u64::from(stream.sub_layers))
                .with("signalled-sub-layers", u64::from(stream.signalled_sub_layers))
                .with("keyframe-distance", stream.keyframe_distance)
                .with("structure", stream.structure.name())
                .with("field-coded", stream.is_field_coded)
                .with("captions", stream.has_captions)
                .with("multi-layer", stream.has_higher_layers)
                .with(
                    "tile-set-ids",
                    Vec::from_iter(self.tile_set_ids.iter().map(u32::to_string)).join(","),
                );
        }
        let mut removed = Fields::default();
        for &reason in Reason::ALL {
            if self.removed(reason) > 0 {
                removed = removed.with(reason.name(), self.removed(reason));
            }
        }
        fields = fields
            .with("aus-in", self.aus_in)
            .with("aus-out", self.aus_out)
            .with("aus-hidden", self.aus_hidden)
            .with("aus-repeated", self.aus_repeated)
            .with("removed", removed)
            .with("longest-freeze", self.longest_freeze)
            .with("bytes-in", self.bytes_in)
            .with("bytes-out", self.bytes_out)
            .with_some("duration", self.duration)
            .with("violations", self.violations)
            .with_some("signalled-level", self.signalled_level)
            .with_some("minimum-level", self.minimum_level);
        for &check in Check::ALL {
            fields = fields.with(check.name(), self.verdict(check).name());
        }
        fields.with("notes", self.notes.join("; "))
    }
}

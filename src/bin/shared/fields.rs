// SPDX-License-Identifier: MPL-2.0

//! Reads the fields of the element's messages, and writes amounts for people.

pub fn number(fields: &gst::StructureRef, name: &str) -> Option<u64> {
    fields.get(name).ok()
}

pub fn word<'a>(fields: &'a gst::StructureRef, name: &str) -> Option<&'a str> {
    fields.get(name).ok()
}

pub fn with_prefix(value: f64, unit: &str) -> String {
    let (scale, prefix) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|&(scale, _)| value >= scale)
        .unwrap_or((1.0, ""));
    format!("{} {prefix}{unit}", (value / scale * 10.0).round() / 10.0)
}

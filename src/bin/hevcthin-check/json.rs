// SPDX-License-Identifier: MPL-2.0

//! The report for programs. Users store it, so within a version fields are only ever added.

use crate::findings::Findings;
use serde_json::{Map, Value, json};

const FORMAT_VERSION: u32 = 1;

fn object(fields: &gst::Structure) -> Map<String, Value> {
    let convert = |value: &glib::SendValue| -> Value {
        let number =
            value.get::<u64>().map(Value::from).or_else(|_| value.get::<i64>().map(Value::from));
        let plain = number.or_else(|_| value.get::<bool>().map(Value::from));
        let text = plain.or_else(|_| value.get::<&str>().map(Value::from));
        text.or_else(|_| value.get().map(|nested| object(&nested).into())).unwrap_or_default()
    };
    fields.iter().map(|(name, value)| (name.to_string(), convert(value))).collect()
}

pub fn report(findings: &Findings) -> String {
    let objects = |list: &[gst::Structure]| -> Value { list.iter().map(object).collect() };
    let thinnings = findings.thinnings.iter().map(|thinning| {
        json!({
            "properties": thinning.properties,
            "aus-out": thinning.pictures,
            "bytes-out": thinning.bytes,
            "framerate": (thinning.framerate * 1000.0).round() / 1000.0,
            "bitrate": thinning.bitrate.round() as u64,
            "aus-hidden": thinning.hidden,
            "longest-freeze": (thinning.longest_freeze * 1e9).round() as u64,
        })
    });
    let sub_layers = findings.sub_layers.iter().map(|sub_layer| {
        let mut fields = json!({
            "temporal-id": sub_layer.temporal_id,
            "aus-out": sub_layer.pictures,
            "verdict": sub_layer.verdict(),
        });
        for (check, verdict) in gsthevcthin::Check::ALL.iter().zip(&sub_layer.verdicts) {
            fields[check.name()] = json!(verdict);
        }
        fields
    });
    let rates = findings.rates();
    let opening = [
        ("format-version", json!(FORMAT_VERSION)),
        ("file", json!(findings.file)),
        ("settings", json!(findings.settings)),
        ("framerate", json!(rates.map(|[framerate, _]| (framerate * 1000.0).round() / 1000.0))),
        ("bitrate", json!(rates.map(|[_, bitrate]| bitrate.round() as u64))),
    ];
    let lists = [
        ("warnings", json!(findings.warnings)),
        ("violation-list", objects(&findings.violations)),
        ("sub-layer-list", sub_layers.collect()),
        ("tile-set-list", objects(&findings.tile_sets)),
        ("thinning", thinnings.collect()),
    ];
    let owned = |(name, value): (&str, Value)| (name.to_owned(), value);
    let summary = findings.summary.iter().flat_map(object);
    let report: Map<String, Value> =
        opening.map(owned).into_iter().chain(summary).chain(lists.map(owned)).collect();
    format!("{:#}\n", Value::Object(report))
}

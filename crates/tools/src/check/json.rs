// SPDX-License-Identifier: MPL-2.0

//! The report for programs. Users store it, so within a version fields are only ever added.

use super::description;
use super::findings::Findings;
use crate::figures::{json_report, merged, object};
use hevcthin_core::host::HasFields;
use hevcthin_core::{Check, Violation};
use serde_json::{Value, json};

const FORMAT_VERSION: u32 = 1;

fn rounded(framerate: f64) -> f64 {
    (framerate * 1000.0).round() / 1000.0
}

fn bitrate(bits_per_second: f64) -> u64 {
    bits_per_second.round() as u64
}

fn track(findings: &Findings) -> Value {
    let thinnings = findings.thinnings.iter().map(|trial| {
        let rates = findings.rates_of(trial);
        json!({
            "properties": trial.properties,
            "aus-out": trial.summary.aus_out,
            "bytes-out": trial.summary.bytes_out,
            "framerate": rounded(rates.framerate),
            "bitrate": bitrate(rates.bitrate),
            "aus-hidden": trial.hidden,
            "longest-freeze": trial.summary.longest_freeze,
        })
    });
    let sub_layers = findings.sub_layers.iter().map(|sub_layer| {
        let mut fields = json!({
            "temporal-id": sub_layer.temporal_id,
            "aus-out": sub_layer.pictures,
            "verdict": sub_layer.verdict().name(),
        });
        for (check, verdict) in Check::ALL.iter().zip(&sub_layer.verdicts) {
            fields[check.name()] = json!(verdict.name());
        }
        fields
    });
    let described = |violation: &Violation| {
        let mut fields = Value::Object(object(violation.fields()));
        fields["allowed"] = json!(findings.violations.is_allowed(violation));
        fields["time"] = json!(findings.time(violation.pts));
        fields
    };
    let runs = findings.violations.runs.iter().map(|run| {
        let mut fields = described(&run.first);
        fields["count"] = json!(run.count);
        fields["last-au"] = json!(run.last.au);
        fields
    });
    let tile_sets = findings.tile_sets.iter().map(|usage| object(usage.fields()));
    let opening = json!({
        "framerate": findings.framerate().map(rounded),
        "bitrate": findings.bitrate().map(bitrate),
        "coded-framerate": findings.coded_framerate().map(rounded),
        "pictures-shown": findings.viewing.shown,
        "pictures-hidden": findings.viewing.hidden,
    });
    let lists = json!({
        "warnings": findings.warnings,
        "violations-allowed": findings.violations.allowed_count,
        "violation-list": Vec::from_iter(findings.violations.listed.iter().map(described)),
        "violation-runs": Vec::from_iter(runs),
        "sub-layer-list": Vec::from_iter(sub_layers),
        "tile-set-list": Vec::from_iter(tile_sets),
        "thinning": Vec::from_iter(thinnings),
    });
    let summary = &findings.summary;
    let stream = summary.description.map(|stream| description::json(stream, &summary.schedules));
    merged(&[opening, object(summary.fields()).into(), stream.into(), lists])
}

/// The fields at the top describe the first of the `tracks`, but for `passes`.
pub fn report(tracks: &[Findings]) -> String {
    let first = &tracks[0];
    let opening = json!({
        "format-version": FORMAT_VERSION,
        "file": first.file,
        "settings": first.settings,
        "passes": tracks.iter().all(Findings::passes),
    });
    let entry = |findings: &Findings| {
        merged(&[json!({ "track": findings.track, "passes": findings.passes() }), track(findings)])
    };
    let list = json!({ "track-list": Vec::from_iter(tracks.iter().map(entry)) });
    json_report(&[opening, track(first), list])
}

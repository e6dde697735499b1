// SPDX-License-Identifier: MPL-2.0

//! The report for people. The page shows the same sections.

use super::description;
use super::findings::{Findings, Rates};
use super::violations::Run;
use crate::figures::{clock_time, counted, seconds, table, with_prefix};
use hevcthin_core::{Check, Description, Level, Summary, TileSetUsage, Verdict};
use std::slice;

const SHOWN_TILE_SETS: usize = 32;

/// A table, whose first row is its head if it has one.
pub struct Section {
    pub title: String,
    pub has_head: bool,
    pub rows: Vec<Vec<String>>,
}

/// The verdict on these tracks together.
pub fn headline(tracks: &[Findings]) -> String {
    let is_checked = tracks.iter().any(|findings| {
        Check::ALL.iter().any(|&check| findings.summary.verdict(check) == Verdict::Pass)
    });
    let count = tracks.iter().map(|findings| findings.summary.violations).sum();
    let allowed: u64 = tracks.iter().map(|findings| findings.violations.allowed_count).sum();
    let allowed = if allowed > 0 { format!(", {allowed} allowed") } else { String::new() };
    match count {
        0 if is_checked => "conforms".into(),
        0 => "nothing was checked".into(),
        _ => format!("{}{allowed}", counted(count, "violation")),
    }
}

fn cells<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(String::from).into()
}

fn level(level: Option<Level>) -> String {
    level.map_or("unknown".into(), |level| level.to_string())
}

fn stream(findings: &Findings, stream: Description) -> Section {
    let (width, height) = stream.size;
    let framerate = match findings.framerate() {
        Some(rate) if stream.is_field_coded => {
            format!("{:.2} fps, as {rate:.2} fields a second", rate / 2.0)
        }
        Some(rate) => format!("{rate:.2} fps"),
        None => "not given".into(),
    };
    let pictures = format!("{} shown, {} hidden", findings.viewing.shown, findings.viewing.hidden);
    let yes_or_no = |is_so: bool| if is_so { "yes" } else { "no" };
    let bitrate = findings.bitrate().map_or("unknown".into(), |rate| with_prefix(rate, "bit/s"));
    let rows = [
        cells(["size", &format!("{width}x{height}")]),
        cells(["profile", stream.profile]),
        cells(["tier", description::tier(stream)]),
        cells(["level", &stream.level.to_string()]),
        cells(["bit depth", &format!("{} bits, {}", stream.bit_depth, stream.chroma_format)]),
        cells(["frame rate", &framerate]),
        cells(["pictures", &pictures]),
        cells(["field-coded", yes_or_no(stream.is_field_coded)]),
        cells(["captions", yes_or_no(stream.has_captions)]),
        cells(["bit rate", &bitrate]),
        cells(["sub-layers", &stream.sub_layers.to_string()]),
        cells(["keyframe distance", &format!("{} at most", stream.keyframe_distance)]),
        cells(["structure", stream.structure.name()]),
    ];
    let rows = [&rows[..], &description::rows(stream, &findings.summary.schedules)].concat();
    Section { title: "Stream".into(), has_head: false, rows }
}

fn sub_layers(findings: &Findings) -> Section {
    let head = ["up to", "pictures"].into_iter().chain(Check::ALL.iter().map(|check| check.name()));
    let mut rows = vec![head.map(String::from).collect()];
    for sub_layer in &findings.sub_layers {
        let mut row =
            vec![format!("sub-layer {}", sub_layer.temporal_id), sub_layer.pictures.to_string()];
        row.extend(sub_layer.verdicts.iter().map(|verdict| verdict.name().into()));
        rows.push(row);
    }
    Section { title: "Sub-streams of the file".into(), has_head: true, rows }
}

fn verdicts(findings: &Findings) -> Section {
    let summary = &findings.summary;
    let mut rows = Vec::from_iter(
        Check::ALL.iter().map(|&check| cells([check.name(), summary.verdict(check).name()])),
    );
    let levels = format!(
        "signalled {}, minimum {}",
        level(summary.signalled_level),
        level(summary.minimum_level)
    );
    rows.push(cells(["levels", &levels]));
    let pictures = if findings.settings.is_empty() {
        summary.aus_in.to_string()
    } else {
        format!("{} of {}, with {}", summary.aus_out, summary.aus_in, findings.settings.join(" "))
    };
    rows.push(cells(["pictures", &pictures]));
    Section { title: "Checks".into(), has_head: false, rows }
}

fn violation_row(findings: &Findings, Run { first, last, count, .. }: &Run) -> Vec<String> {
    let time = |pts: Option<u64>| findings.time(pts).map_or("an unknown time".into(), clock_time);
    let mut rule = String::from(first.rule.name());
    if let Some((point, index)) = first.schedule {
        rule += &format!(" ({} {index})", point.name());
    }
    if findings.violations.is_allowed(first) {
        rule += ", allowed";
    }
    let mut extent = format!("At {}", time(first.pts));
    if *count > 1 {
        extent += &format!(", and {count} times in all up to AU {} at {}", last.au, time(last.pts));
    }
    vec![format!("AU {}", first.au), rule, format!("{extent}: {}", first.text)]
}

pub fn violations(findings: &Findings) -> Option<Section> {
    let rows =
        Vec::from_iter(findings.violations.runs.iter().map(|run| violation_row(findings, run)));
    (!rows.is_empty()).then(|| Section { title: "Violations".into(), has_head: false, rows })
}

fn tile_sets(findings: &Findings) -> Section {
    let row = |set: &TileSetUsage| {
        vec![
            set.id.to_string(),
            format!("{}x{}", set.width, set.height),
            format!("{}x{}", set.tile_columns, set.tile_rows),
            set.bitrate.map_or("unknown".into(), |rate| with_prefix(rate as f64, "bit/s")),
            level(set.signalled_level),
            level(set.minimum_level),
        ]
    };
    let head = cells(["id", "size", "tiles", "bit rate", "signalled level", "minimum level"]);
    let rows = [head].into_iter().chain(findings.tile_sets.iter().take(SHOWN_TILE_SETS).map(row));
    let is_cut = findings.tile_sets.len() > SHOWN_TILE_SETS;
    let title = if is_cut {
        format!("Tile sets (the first {SHOWN_TILE_SETS})")
    } else {
        "Tile sets".into()
    };
    Section { title, has_head: true, rows: rows.collect() }
}

fn thinnings(findings: &Findings) -> Section {
    let whole = findings.thinnings.first().map_or(1, |whole| whole.summary.bytes_out.max(1));
    let mut rows = vec![cells([
        "properties",
        "pictures",
        "hidden",
        "fps",
        "longest freeze",
        "bit rate",
        "bytes",
    ])];
    rows.extend(findings.thinnings.iter().enumerate().map(|(at, trial)| {
        let Summary { aus_out, bytes_out, longest_freeze, .. } = trial.summary;
        let Rates { framerate, bitrate } = findings.rates_of(trial);
        vec![
            if at == 0 { "none".into() } else { trial.properties.clone().unwrap_or_default() },
            aus_out.to_string(),
            trial.hidden.to_string(),
            format!("{framerate:.2}"),
            format!("{:.2} s", seconds(longest_freeze)),
            with_prefix(bitrate, "bit/s"),
            format!("{:.0}%", 100.0 * bytes_out as f64 / whole as f64),
        ]
    }));
    let guess = if findings.coded_framerate().is_none() {
        " (at fallback-framerate, since the file gives no rate)"
    } else {
        ""
    };
    Section { title: format!("What thinning would leave of the file{guess}"), has_head: true, rows }
}

/// What the stream is, and the verdicts.
pub fn opening(findings: &Findings) -> impl Iterator<Item = Section> {
    let stream = findings.summary.description.map(|description| stream(findings, description));
    stream.into_iter().chain([verdicts(findings)])
}

/// The sections that follow the violations, as far as they have something to say.
pub fn details(findings: &Findings) -> impl Iterator<Item = Section> {
    let notes = findings.summary.notes.iter().chain(&findings.warnings).map(|note| cells([note]));
    let notes = Section { title: "Notes".into(), has_head: false, rows: notes.collect() };
    let sections = [sub_layers(findings), tile_sets(findings), thinnings(findings), notes];
    sections.into_iter().filter(|section| section.rows.len() > if section.has_head { 1 } else { 0 })
}

pub fn report(tracks: &[Findings]) -> String {
    let file: String = tracks[0]
        .file
        .chars()
        .map(|c| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c })
        .collect();
    let mut text = format!("{file}: {}\n", headline(tracks));
    for findings in tracks {
        if tracks.len() > 1 {
            text +=
                &format!("\nTrack {}: {}\n", findings.track, headline(slice::from_ref(findings)));
        }
        for section in opening(findings).chain(violations(findings)).chain(details(findings)) {
            text += &format!("\n{}\n{}", section.title, table(&section.rows));
        }
    }
    text
}

// SPDX-License-Identifier: MPL-2.0

//! The report for people. The page shows the same sections.

use crate::findings::Findings;
use crate::shared::fields::{number, with_prefix, word};
use gsthevcthin::Check;

const SHOWN_TILE_SETS: usize = 32;

/// A table, whose first row is its head if it has one.
pub struct Section {
    pub title: String,
    pub has_head: bool,
    pub rows: Vec<Vec<String>>,
}

pub fn headline(findings: &Findings) -> String {
    let is_checked = Check::ALL.iter().any(|check| findings.word(check.name()) == "pass");
    match findings.count("violations") {
        0 if is_checked => "conforms".into(),
        0 => "nothing was checked".into(),
        1 => "1 violation".into(),
        count => format!("{count} violations"),
    }
}

fn cells<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(String::from).into()
}

fn stream(findings: &Findings) -> Section {
    let [width, height, depth] = ["width", "height", "bit-depth"].map(|name| findings.count(name));
    let [framerate, bitrate] =
        findings.rates().map_or(["not given".into(), "unknown".into()], |[fps, bits]| {
            [format!("{fps:.2} fps"), with_prefix(bits, "bit/s")]
        });
    let rows = [
        cells(["size", &format!("{width}x{height}")]),
        cells(["profile", findings.word("profile")]),
        cells(["bit depth", &format!("{depth} bits, {}", findings.word("chroma-format"))]),
        cells(["frame rate", &framerate]),
        cells(["bit rate", &bitrate]),
        cells(["sub-layers", &findings.count("sub-layers").to_string()]),
        cells(["keyframe distance", &format!("{} at most", findings.count("keyframe-distance"))]),
        cells(["structure", findings.word("structure")]),
    ];
    Section {
        title: "Stream".into(),
        has_head: false,
        rows: rows.into_iter().filter(|_| width > 0).collect(),
    }
}

fn sub_layers(findings: &Findings) -> Section {
    let head = ["up to", "pictures"].into_iter().chain(Check::ALL.iter().map(|check| check.name()));
    let mut rows = vec![head.map(String::from).collect()];
    rows.extend(findings.sub_layers.iter().map(|sub_layer| {
        let counts =
            [format!("sub-layer {}", sub_layer.temporal_id), sub_layer.pictures.to_string()];
        [&counts[..], &sub_layer.verdicts].concat()
    }));
    Section { title: "Sub-streams of the file".into(), has_head: true, rows }
}

fn verdicts(findings: &Findings) -> Section {
    let mut rows: Vec<Vec<String>> =
        Check::ALL.iter().map(|check| cells([check.name(), findings.word(check.name())])).collect();
    let levels = format!(
        "signalled {}, minimum {}",
        findings.word("signalled-level"),
        findings.word("minimum-level")
    );
    let [pictures_in, pictures_out] = ["aus-in", "aus-out"].map(|name| findings.count(name));
    rows.push(cells(["levels", &levels]));
    rows.push(match findings.settings.join(" ") {
        none if none.is_empty() => cells(["pictures", &pictures_in.to_string()]),
        settings => {
            cells(["pictures", &format!("{pictures_out} of {pictures_in}, with {settings}")])
        }
    });
    Section { title: "Checks".into(), has_head: false, rows }
}

fn violations(findings: &Findings) -> Section {
    let row = |fields: &gst::Structure| {
        let [rule, text] = ["rule", "text"].map(|name| word(fields, name).unwrap_or_default());
        let schedule = word(fields, "point").zip(number(fields, "schedule"));
        let schedule =
            schedule.map_or(String::new(), |(point, index)| format!(" ({point} {index})"));
        cells([
            &format!("AU {}", number(fields, "au").unwrap_or(0)),
            &format!("{rule}{schedule}"),
            text,
        ])
    };
    let (shown, all) = (findings.violations.len() as u64, findings.count("violations"));
    let title =
        if shown < all { format!("Violations ({shown} of {all})") } else { "Violations".into() };
    Section { title, has_head: false, rows: findings.violations.iter().map(row).collect() }
}

fn tile_sets(findings: &Findings) -> Section {
    let row = |fields: &gst::Structure| {
        let count = |name: &str| number(fields, name).unwrap_or(0);
        let level = |name: &str| word(fields, name).unwrap_or("unknown").into();
        vec![
            count("id").to_string(),
            format!("{}x{}", count("width"), count("height")),
            format!("{}x{}", count("tile-columns"), count("tile-rows")),
            number(fields, "bitrate")
                .map_or("unknown".into(), |rate| with_prefix(rate as f64, "bit/s")),
            level("signalled-level"),
            level("minimum-level"),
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
    let whole = findings.thinnings.first().map_or(1, |whole| whole.bytes.max(1));
    let mut rows = vec![cells([
        "properties",
        "pictures",
        "hidden",
        "fps",
        "longest freeze",
        "bit rate",
        "bytes",
    ])];
    rows.extend(findings.thinnings.iter().enumerate().map(|(at, thinning)| {
        vec![
            if at == 0 { "none".into() } else { thinning.properties.clone() },
            thinning.pictures.to_string(),
            thinning.hidden.to_string(),
            format!("{:.2}", thinning.framerate),
            format!("{:.2} s", thinning.longest_freeze),
            with_prefix(thinning.bitrate, "bit/s"),
            format!("{:.0}%", 100.0 * thinning.bytes as f64 / whole as f64),
        ]
    }));
    let guess = if findings.is_rate_a_guess {
        " (at fallback-framerate, since the file gives no rate)"
    } else {
        ""
    };
    Section { title: format!("What thinning would leave of the file{guess}"), has_head: true, rows }
}

/// What the stream is, and the verdicts.
pub fn opening(findings: &Findings) -> impl Iterator<Item = Section> {
    [stream(findings), verdicts(findings)].into_iter().filter(|section| !section.rows.is_empty())
}

/// Those with something to say, after the verdicts.
pub fn details(findings: &Findings) -> impl Iterator<Item = Section> {
    let notes = findings.word("notes").split("; ").filter(|note| !note.is_empty());
    let notes = notes.chain(findings.warnings.iter().map(String::as_str)).map(|note| cells([note]));
    let notes = Section { title: "Notes".into(), has_head: false, rows: notes.collect() };
    let sections = [
        violations(findings),
        sub_layers(findings),
        tile_sets(findings),
        thinnings(findings),
        notes,
    ];
    sections.into_iter().filter(|section| section.rows.len() > usize::from(section.has_head))
}

pub fn report(findings: &Findings) -> String {
    let file: String = findings
        .file
        .chars()
        .map(|c| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c })
        .collect();
    let mut text = format!("{file}: {}\n", headline(findings));
    for section in opening(findings).chain(details(findings)) {
        text += &format!("\n{}\n{}", section.title, crate::shared::table(&section.rows));
    }
    text
}

// SPDX-License-Identifier: MPL-2.0

//! The table of `--csv`, with a row for each access unit.
//!
//! No cell has text from the stream or a file name, so none needs quotes or can be a formula.

use super::picture::Picture;
use hevcthin_core::{HrdState, Point, Rule};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufWriter, Result, Write};
use std::path::Path;

const HEAD: &str = "au,poc,pts,type,temporal-id,bytes,references,dpb-fullness,cpb-fullness,violations,slice-type,kept";
/// A row waits for so many later ones, which may still show a fault of its picture.
const DELAY: usize = 64;
/// It also waits for its removal from the CPB, which the core has for at most so many.
const MAX_ROWS: usize = 4096 + DELAY;

#[derive(Default)]
struct Row {
    picture: Picture,
    cpb_fullness: Option<u64>,
    rules: Vec<&'static str>,
}

pub struct Csv {
    file: BufWriter<File>,
    rows: BTreeMap<u64, Row>,
    /// The first access unit that has no row in the file.
    next: u64,
    /// The last that has left the CPB, if the stream has timing.
    removed: Option<u64>,
}

fn cell(value: Option<impl ToString>) -> String {
    value.map_or(String::new(), |value| value.to_string())
}

impl Csv {
    pub fn create(path: &Path, has_timing: bool) -> Result<Self> {
        let mut file = BufWriter::new(File::create(path)?);
        writeln!(file, "{HEAD}")?;
        Ok(Self { file, rows: BTreeMap::new(), next: 0, removed: has_timing.then_some(0) })
    }

    fn row(&mut self, au: u64) -> Option<&mut Row> {
        (au >= self.next).then(|| self.rows.entry(au).or_default())
    }

    /// The table has the first schedule: that of the NAL point, if there is one.
    pub fn add_hrd_state(&mut self, state: &HrdState) {
        if state.schedule == 0
            && let Some(row) = self.row(state.au)
        {
            row.cpb_fullness =
                row.cpb_fullness.filter(|_| state.point != Point::Nal).or(Some(state.cpb_fullness));
            self.removed = Some(state.au);
        }
    }

    pub fn add_violation(&mut self, au: u64, rule: Rule) {
        self.row(au)
            .filter(|row| !row.rules.contains(&rule.name()))
            .into_iter()
            .for_each(|row| row.rules.push(rule.name()));
    }

    pub fn add(&mut self, picture: &Picture) -> Result<()> {
        self.row(picture.au).into_iter().for_each(|row| row.picture.clone_from(picture));
        while self.rows.len() > MAX_ROWS
            || self.rows.len() > DELAY
                && self.removed.is_none_or(|au| au > self.next + DELAY as u64)
        {
            self.write_row()?;
        }
        Ok(())
    }

    fn write_row(&mut self) -> Result<()> {
        let Some((au, Row { picture, cpb_fullness, rules })) = self.rows.pop_first() else {
            return Ok(());
        };
        // What is charged to the end of the stream has no picture.
        if picture.au != au {
            return Ok(());
        }
        self.next = au + 1;
        let Picture { nal_type, temporal_id, bytes, is_kept, .. } = picture;
        let references = Vec::from_iter(picture.references.iter().map(i64::to_string)).join(" ");
        // A spreadsheet would take a list that starts with a minus for a formula.
        let guard = if references.starts_with('-') && references.contains(' ') { " " } else { "" };
        let [poc, pts, dpb, cpb, slice_type] = [
            cell(picture.poc),
            cell(picture.pts),
            cell(picture.dpb_fullness),
            cell(cpb_fullness),
            cell(picture.slice_type),
        ];
        let rules = rules.join(" ");
        writeln!(
            self.file,
            "{au},{poc},{pts},{nal_type},{temporal_id},{bytes},{guard}{references},{dpb},{cpb},{rules},{slice_type},{is_kept}"
        )
    }

    pub fn finish(mut self) -> Result<()> {
        (0..self.rows.len()).try_for_each(|_| self.write_row())?;
        self.file.flush()
    }
}

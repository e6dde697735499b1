// SPDX-License-Identifier: MPL-2.0

//! The figures that the command ends with.

use super::times::Times;
use crate::figures::{counted, json_report, merged, object, seconds, table, with_prefix};
use crate::input::Block;
use hevcthin_core::host::{HasFields, HostUnit, Time};
use hevcthin_core::{Summary, Unit};
use serde_json::{Value, json};
use std::collections::BTreeSet;

const FORMAT_VERSION: u32 = 1;

/// Counts the pictures of one video inside the cut.
#[derive(Default)]
pub struct Tally {
    pub pictures: u64,
    pub shown: u64,
    repeated: u64,
    /// The pictures that are written, but not shown.
    pub hidden: u64,
    /// The indices of the pictures from outside the cut that are written, and how long they last.
    outside: BTreeSet<u64>,
    outside_duration: Time,
    /// The index of the latest picture. A GOP that is sent again comes with earlier ones.
    latest: Option<u64>,
    last_dts: Option<Time>,
    /// The longest time between two pictures of the input.
    longest_step: Time,
    pub summary: Summary,
}

/// The figures of a whole run.
pub struct Figures {
    /// Each with the number of its track.
    pub videos: Vec<(u32, Tally)>,
    pub file_bytes_in: u64,
    pub file_bytes_out: u64,
}

impl Tally {
    pub fn add(&mut self, unit: &Unit<Block>, Times { dts, duration, .. }: Times) {
        if unit.is_shown() {
            self.shown += 1;
            if unit.is_repeat() {
                self.repeated += 1;
            }
        }
        if unit.is_kept() && (unit.is_hidden() || unit.is_trimmed()) {
            self.hidden += 1;
        }
        if unit.is_kept()
            && unit.is_trimmed()
            && let Some(index) = unit.index()
            && self.outside.insert(index)
        {
            // A picture that is sent late has lost its own duration.
            let frame = unit.frame_rate().map_or(0, |rate| rate.duration_of(1));
            self.outside_duration += duration.max(Time::from_unsigned(frame));
        }
        self.note_input(unit, dts);
    }

    /// Counts a picture when it first comes. If that is into the backlog, it has other times later.
    pub fn note_input(&mut self, unit: &Unit<Block>, dts: Time) {
        if unit.index() <= self.latest {
            return;
        }
        self.latest = unit.index();
        if !unit.is_trimmed() {
            if self.pictures > 0
                && let Some(last_dts) = self.last_dts
            {
                self.longest_step = self.longest_step.max(dts - last_dts);
            }
            self.pictures += 1;
        }
        self.last_dts = Some(dts);
    }

    /// The rows on its pictures and on its freezes. `suffix` names the track.
    fn rows(&self, suffix: &str, speed: f64) -> [Vec<String>; 2] {
        let freeze_before = self.longest_step.seconds();
        let freeze_after = seconds(self.summary.longest_freeze) / speed;
        let mut pictures = self.shown.to_string();
        if self.repeated > 0 {
            pictures += &format!(", of which {} are repeats", self.repeated);
        }
        if self.hidden > 0 {
            pictures += &format!(", and {} hidden", self.hidden);
        }
        let freezes = [freeze_before, freeze_after].map(|seconds| format!("{seconds:.2} s"));
        [
            vec![format!("pictures{suffix}"), self.pictures.to_string(), pictures],
            [&[format!("longest freeze{suffix}")], &freezes[..]].concat(),
        ]
    }

    /// The row on the footage from outside the cut that is in the file.
    fn outside_row(&self, suffix: &str) -> Vec<String> {
        let pictures = counted(self.outside.len() as u64, "picture");
        let footage = if self.outside.is_empty() {
            "nothing".into()
        } else {
            format!("{:.2} s ({pictures}), hidden in the file", self.outside_duration.seconds())
        };
        vec![format!("outside the cut{suffix}"), "".into(), footage]
    }

    fn json(&self) -> Value {
        let own = json!({
            "pictures-in": self.pictures,
            "pictures-shown": self.shown,
            "longest-freeze-in": self.longest_step.unsigned(),
            "pictures-outside-cut": self.outside.len(),
            "duration-outside-cut": self.outside_duration.unsigned(),
        });
        merged(&[own, object(self.summary.fields()).into()])
    }
}

impl Figures {
    pub fn text(&self, speed: f64, cuts: bool) -> String {
        let mut rows = vec![vec!["".into(), "before".into(), "after".into()]];
        let mut freezes = Vec::new();
        for (number, tally) in &self.videos {
            let suffix =
                if self.videos.len() > 1 { format!(", track {number}") } else { "".into() };
            let [pictures, freeze] = tally.rows(&suffix, speed);
            rows.push(pictures);
            if cuts || !tally.outside.is_empty() {
                rows.push(tally.outside_row(&suffix));
            }
            freezes.push(freeze);
        }
        let bytes = |count: u64| format!("{count} ({})", with_prefix(count as f64, "B"));
        rows.push(vec!["bytes".into(), bytes(self.file_bytes_in), bytes(self.file_bytes_out)]);
        rows.extend(freezes);
        table(&rows)
    }

    pub fn json(&self, warnings: &[String]) -> String {
        let entry =
            |(number, tally): &(u32, Tally)| merged(&[json!({ "track": number }), tally.json()]);
        let opening = json!({
            "format-version": FORMAT_VERSION,
            "file-bytes-in": self.file_bytes_in,
            "file-bytes-out": self.file_bytes_out,
        });
        let lists = json!({
            "warnings": warnings,
            "track-list": Vec::from_iter(self.videos.iter().map(entry)),
        });
        json_report(&[opening, self.videos[0].1.json(), lists])
    }
}

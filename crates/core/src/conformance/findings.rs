// SPDX-License-Identifier: MPL-2.0

//! Counts violations, reports the first of each rule, and forms the verdicts.

use super::notes::Note;
use crate::h265::Schedule;
use crate::picture::AccessUnit;
use crate::report::{Check, Report, Reports, Rule, Summary, Verdict, Violation};

const REPORTS_PER_RULE: u64 = 10;
const MAX_NOTES: usize = 24;
/// Breaches with fewer pictures between them have one cause. It spans the largest pyramids.
const ONE_CAUSE: u64 = 32;

/// An access unit that is output.
#[derive(Debug, Clone, Copy, Default)]
pub struct Place {
    pub au: u64,
    poc: Option<i64>,
    pts: Option<u64>,
    /// Counts the access units that are output.
    serial: u64,
}

/// Lets only the first of a run of breaches through.
#[derive(Debug, Clone, Copy, Default)]
pub struct Latch {
    open_from: u64,
}

impl Latch {
    pub fn trips(&mut self, place: Place) -> bool {
        self.trips_after(ONE_CAUSE, place)
    }

    /// `quiet` pictures in a row without a breach end a run.
    pub fn trips_after(&mut self, quiet: u64, place: Place) -> bool {
        let is_open = place.serial >= self.open_from;
        self.open_from = self.open_from.max(place.serial + quiet + 1);
        is_open
    }
}

/// A violation, but for its text.
#[derive(Clone, Copy)]
pub struct Breach {
    check: Check,
    rule: Rule,
    place: Place,
    value_and_limit: Option<(u64, u64)>,
    schedule: Option<Schedule>,
    tile_set: Option<u64>,
}

impl Breach {
    pub fn new(check: Check, rule: Rule, place: Place) -> Self {
        Self { check, rule, place, value_and_limit: None, schedule: None, tile_set: None }
    }

    pub fn measured(self, value: u64, limit: u64) -> Self {
        Self { value_and_limit: Some((value, limit)), ..self }
    }

    pub fn in_schedule(self, schedule: Schedule) -> Self {
        Self { schedule: Some(schedule), ..self }
    }

    pub fn in_tile_set(self, tile_set: Option<u64>) -> Self {
        Self { tile_set, ..self }
    }
}

#[derive(Clone, Copy, Default)]
struct Tally {
    violations: [u64; Rule::ALL.len()],
    has_evidence: bool,
    /// The check cannot speak for the stream, whatever it saw of a part.
    is_void: bool,
}

#[derive(Default)]
pub struct Findings {
    /// The access unit that is being checked.
    pub place: Place,
    tallies: [Tally; Check::ALL.len()],
    notes: Vec<Note>,
    reports: Vec<Report>,
}

impl Findings {
    pub fn enter(&mut self, unit: &AccessUnit) {
        let serial = self.place.serial + 1;
        self.place = Place { au: unit.index, poc: unit.poc(), pts: unit.stamps.pts, serial };
    }

    pub fn tested(&mut self, check: Check) {
        self.tallies[check as usize].has_evidence = true;
    }

    pub fn void(&mut self, check: Check, why: Note) {
        self.tallies[check as usize].is_void = true;
        self.note(why);
    }

    pub fn note(&mut self, note: Note) {
        if !self.notes.contains(&note) && self.notes.len() < MAX_NOTES {
            self.notes.push(note);
        }
    }

    pub fn report(&mut self, report: Report) {
        self.reports.push(report);
    }

    pub fn violate(&mut self, breach: Breach, text: impl FnOnce() -> String) {
        let Breach { check, rule, place, value_and_limit, schedule, tile_set } = breach;
        let count = &mut self.tallies[check as usize].violations[rule as usize];
        *count += 1;
        if *count <= REPORTS_PER_RULE {
            let schedule = schedule.map(|schedule| (schedule.point, schedule.index as u64));
            let (Place { au, poc, pts, .. }, text) = (place, text());
            let violation =
                Violation { check, rule, au, poc, pts, value_and_limit, text, schedule, tile_set };
            self.report(Report::Violation(violation));
        }
    }

    pub fn hand_over(&mut self, reports: &mut Reports) {
        if !self.reports.is_empty() {
            reports.queue.extend(self.reports.drain(..));
        }
    }

    pub fn summarise(&self, summary: &mut Summary) {
        for (tally, verdict) in self.tallies.iter().zip(&mut summary.verdicts) {
            let violations: u64 = tally.violations.iter().sum();
            summary.violations += violations;
            *verdict = match violations {
                0 => (tally.has_evidence && !tally.is_void).then_some(Verdict::Pass),
                _ => Some(Verdict::Fail),
            };
        }
        let is_moot = |note: &&Note| match note {
            Note::LostStartCodes => summary.verdict(Check::OutputTiming) == Verdict::Fail,
            Note::NoTileSets => summary.verdict(Check::TileSets) != Verdict::Unchecked,
            _ => false,
        };
        summary.notes =
            self.notes.iter().filter(|note| !is_moot(note)).map(Note::to_string).collect();
    }
}

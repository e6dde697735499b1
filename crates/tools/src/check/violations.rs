// SPDX-License-Identifier: MPL-2.0

//! The violations of a file, in stream order and with repeats folded.

use hevcthin_core::{Check, Rule, Violation};

/// As the element posts them.
const LISTED_PER_RULE: usize = 10;
/// Only violations of `syntax` and `reference-structure` have many causes.
const RUNS_PER_RULE: usize = 24;

/// The violations of one rule that have the same cause.
pub struct Run {
    pub first: Violation,
    /// The access unit and the time of the last.
    pub last: (u64, Option<u64>),
    pub count: u64,
    cause: String,
}

#[derive(Default)]
pub struct Violations {
    pub allowed: Vec<Rule>,
    /// The first of each rule.
    pub listed: Vec<Violation>,
    pub runs: Vec<Run>,
    pub allowed_count: u64,
}

fn kind(violation: &Violation) -> (Check, Rule) {
    (violation.check, violation.rule)
}

impl Violations {
    /// They come nearly in order: some are only known a few pictures later.
    pub fn add(&mut self, violation: Violation) {
        self.allowed_count += u64::from(self.is_allowed(&violation));
        if self.listed.iter().filter(|listed| kind(listed) == kind(&violation)).count()
            < LISTED_PER_RULE
        {
            let at = self.listed.partition_point(|listed| listed.au <= violation.au);
            self.listed.insert(at, violation.clone());
        }
        // The words of a text are its cause, and the numbers in it its instance.
        let words = violation
            .text
            .split(' ')
            .filter(|word| !word.starts_with(|c: char| c == '-' || c.is_ascii_digit()));
        let cause = format!("{:?} {}", violation.tile_set, String::from_iter(words));
        let mut of_rule =
            Vec::from_iter(self.runs.iter_mut().filter(|run| kind(&run.first) == kind(&violation)));
        let place = (violation.au, violation.pts);
        match of_rule
            .iter()
            .position(|run| run.cause == cause)
            .or((of_rule.len() == RUNS_PER_RULE).then_some(RUNS_PER_RULE - 1))
        {
            Some(at) => {
                let run = &mut of_rule[at];
                (run.count, run.last) = (run.count + 1, run.last.max(place));
                if violation.au < run.first.au {
                    run.first = violation;
                }
            }
            None => self.runs.push(Run { first: violation, last: place, count: 1, cause }),
        }
        self.runs.sort_by_key(|run| run.first.au);
    }

    pub fn is_allowed(&self, violation: &Violation) -> bool {
        self.allowed.contains(&violation.rule)
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Counts what comes in and what goes out, for the `Summary`.

use super::freezes::Freezes;
use crate::h265::CodecData;
use crate::parser::Parsed;
use crate::picture::AccessUnit;
use crate::picture::describer::Describer;
use crate::report::{Reason, Summary};
use crate::select::{Candidate, Decision, Fate, Route};
use crate::time::Time;

#[derive(Default)]
pub struct Tally {
    /// Only its counts of access units and bytes are kept up to date.
    counts: Summary,
    duration: Time,
    /// Whether `duration` rests on a frame rate that is a guess.
    is_duration_guessed: bool,
    freezes: Freezes,
    describer: Describer,
}

impl Tally {
    pub fn read_codec_data(&mut self, codec_data: &CodecData) {
        self.describer.read_codec_data(codec_data);
    }

    pub fn note_arrival<B: AsRef<[u8]> + Clone>(&mut self, parsed: &Parsed<B>) {
        let unit = &parsed.unit;
        self.describer.add(unit, &parsed.bytes);
        self.counts.bytes_in += parsed.arrived().len() as u64;
        if unit.counts() {
            self.counts.aus_in += 1;
            self.duration += unit.time.step;
            self.is_duration_guessed |= !unit.time.trusted;
        }
    }

    pub fn note_held(&mut self, unit: &AccessUnit) {
        if unit.counts() && !unit.is_preroll && !unit.is_trimmed {
            self.freezes.add(unit, false);
        }
    }

    /// `reason` is why the access unit is not output, and `size` what is output of it.
    pub fn note_decided(
        &mut self,
        candidate: Candidate,
        decision: &Decision,
        reason: Option<Reason>,
        size: u64,
    ) {
        let unit = candidate.unit;
        let fate = decision.fate;
        self.counts.bytes_out += size;
        if fate.is_repeated() && !decision.hides() {
            self.counts.aus_repeated += 1;
        }
        if !unit.counts() {
            return;
        }
        if fate.is_output() {
            self.counts.aus_out += 1;
        } else if let Some(reason) = reason
            && candidate.route != Route::Replay
        {
            self.note_removed(reason, 1);
        }
        if decision.hides() {
            self.counts.aus_hidden += 1;
        }

        // Where the user skips the start of a capture, the output only begins later.
        let is_skipped = !self.freezes.has_begun() && !unit.role.irap && candidate.is_in_drop_aus();
        if candidate.route == Route::InTurn && !is_skipped && !unit.is_preroll && !unit.is_trimmed {
            self.freezes.add(unit, fate == Fate::Shown && size > 0 && unit.is_output());
        }
    }

    pub fn note_removed(&mut self, reason: Reason, pictures: u64) {
        self.counts.removed[reason as usize] += pictures;
    }

    pub fn note_seek(&mut self) {
        self.freezes.restart();
    }

    pub fn note_end(&mut self) {
        self.freezes.finish();
    }

    /// Without what the window holds, and without the findings of the checks.
    pub fn summary(&self) -> Summary {
        let has_duration = self.duration > Time::ZERO && !self.is_duration_guessed;
        Summary {
            description: self.describer.description(),
            schedules: self.describer.schedules(),
            tile_set_ids: self.describer.tile_set_ids(),
            duration: has_duration.then(|| self.duration.unsigned()),
            longest_freeze: self.freezes.longest().unsigned(),
            ..self.counts.clone()
        }
    }
}

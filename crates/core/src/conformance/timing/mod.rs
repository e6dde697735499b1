// SPDX-License-Identifier: MPL-2.0

//! Output timing conformance (C.3 and C.4).
//!
//! The standard's model decoder gets bits at a stated rate into a buffer, the CPB, and takes each
//! picture out at a stated time. The buffer must neither overflow nor run empty. `signalled` takes
//! rates and times from the stream, and `external` from the properties and the timestamps.

mod cpb;
mod dpb;
mod external;
mod load;
mod schedule;
mod signalled;

use super::decoded::Decoded;
use super::findings::Findings;
use super::notes::Note;
use crate::h265::{NalType, Point};
use crate::options::{ExternalSchedule, HrdModel};
use crate::report::Check;
use crate::rewrite::written::{Claim, Written};
use external::ExternalTiming;
use load::{Estimate, Load};
use signalled::SignalledTiming;

enum Source {
    Signalled(Box<SignalledTiming>),
    External(Box<ExternalTiming>),
}

pub struct TimingCheck {
    source: Source,
    /// Buffers without a picture belong to the next one.
    ahead_of_picture: Load,
    pub out_of_band_size: u64,
    /// Whether `Note::NoHrd` is given. It spares a search of the notes for each picture.
    has_noted_absence: bool,
}

impl TimingCheck {
    pub fn new(model: HrdModel, external: Option<ExternalSchedule>) -> Self {
        let source = match external {
            Some(schedule) => Source::External(ExternalTiming::new(schedule).into()),
            None => Source::Signalled(SignalledTiming::new(model).into()),
        };
        Self {
            source,
            ahead_of_picture: Load::default(),
            out_of_band_size: 0,
            has_noted_absence: false,
        }
    }

    pub fn inspect(
        &mut self,
        written: &Written,
        decoded: Option<&Decoded>,
        findings: &mut Findings,
    ) {
        let unit = written.unit;
        if !unit.counts() {
            return self.ahead_of_picture.add(Load::of(&written.size, written.has_start_codes));
        }
        let ahead = &mut self.ahead_of_picture;
        let mut load = || {
            let mut load = Load::of(&written.size, written.has_start_codes);
            load.add(std::mem::take(ahead));
            // A muxer may have moved the parameter sets of each keyframe into codec_data.
            if unit.role.irap && unit.parameter_sets.is_empty() {
                load.0[Point::Nal as usize][Estimate::Most as usize] += 8 * self.out_of_band_size;
            }
            load
        };
        match (&mut self.source, decoded, written.claim) {
            (Source::External(external), ..) => {
                external.inspect(written, decoded, load(), findings)
            }
            (
                Source::Signalled(signalled),
                Some(decoded),
                Claim::Timing { hrd, sub_layer, sei },
            ) => {
                // What was lost at a discontinuity is not the encoder's fault.
                if unit.discont {
                    signalled.conclude(findings);
                }
                signalled.inspect(decoded, (hrd, sub_layer, sei), load(), findings);
                if unit.nals.last().is_some_and(|nal| nal.header.nal_type == NalType::EOB) {
                    signalled.conclude(findings);
                }
            }
            (Source::Signalled(signalled), decoded, claim) => {
                if signalled.is_running() {
                    signalled.conclude(findings);
                }
                self.ahead_of_picture = Load::default();
                match (decoded, claim) {
                    (None, _) => {}
                    (_, Claim::Nothing) if std::mem::replace(&mut self.has_noted_absence, true) => {
                    }
                    (_, Claim::Stale) => findings.void(Check::OutputTiming, Note::StaleTiming),
                    _ => findings.note(Note::NoHrd),
                }
            }
        }
    }

    pub fn conclude(&mut self, findings: &mut Findings) {
        self.ahead_of_picture = Load::default();
        match &mut self.source {
            Source::Signalled(signalled) => signalled.conclude(findings),
            Source::External(external) => external.conclude(findings),
        }
    }
}

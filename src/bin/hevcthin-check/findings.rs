// SPDX-License-Identifier: MPL-2.0

//! What the element has said about the file.

use crate::plots::Traces;
use crate::shared::fields::{number, word};
use crate::shared::input::Input;
use gst::Structure;
use gsthevcthin::{Check, Summary, Verdict};

/// A stream can change its layout at every picture.
const MAX_TILE_SETS: usize = 1024;

/// What one way of thinning leaves of the file.
pub struct Thinning {
    pub properties: String,
    /// Those that leave, and those of them that are hidden.
    pub pictures: u64,
    pub hidden: u64,
    pub bytes: u64,
    pub framerate: f64,
    pub bitrate: f64,
    /// In seconds.
    pub longest_freeze: f64,
}

impl Thinning {
    /// The times are in seconds.
    pub fn new(properties: String, summary: &Summary, duration: f64, longest_freeze: f64) -> Self {
        let (pictures, hidden, bytes) = (summary.aus_out, summary.aus_hidden, summary.bytes_out);
        Self {
            properties,
            pictures,
            hidden,
            bytes,
            longest_freeze,
            framerate: (pictures - hidden) as f64 / duration,
            bitrate: bytes as f64 * 8.0 / duration,
        }
    }
}

/// The verdict on the sub-stream up to a sub-layer.
pub struct SubLayer {
    pub temporal_id: u8,
    pub pictures: u64,
    /// In the order of `Check::ALL`.
    pub verdicts: Vec<String>,
}

impl SubLayer {
    /// The element removes a picture that `needs_higher` sub-layers, where a plain extraction would
    /// leave it without its reference.
    pub fn new(temporal_id: u8, summary: &Summary, needs_higher: bool) -> Self {
        let verdict = |&check: &Check| match summary.verdict(check) {
            Verdict::Pass if check == Check::OutputOrder && needs_higher => {
                Verdict::Fail.name().into()
            }
            verdict => verdict.name().into(),
        };
        Self {
            temporal_id,
            pictures: summary.aus_out,
            verdicts: Check::ALL.iter().map(verdict).collect(),
        }
    }

    pub fn verdict(&self) -> &'static str {
        let found = |verdict: &&str| self.verdicts.iter().any(|own| own == verdict);
        ["fail", "pass"].into_iter().find(found).unwrap_or("unchecked")
    }
}

#[derive(Default)]
pub struct Findings {
    pub file: String,
    pub settings: Vec<String>,
    pub summary: Option<Structure>,
    pub violations: Vec<Structure>,
    pub tile_sets: Vec<Structure>,
    pub warnings: Vec<String>,
    /// On the file, where those of the summary are on the stream.
    file_notes: Vec<String>,
    /// The lowest first.
    pub sub_layers: Vec<SubLayer>,
    pub traces: Traces,
    /// The whole stream first.
    pub thinnings: Vec<Thinning>,
    pub seconds: f64,
    pub is_rate_a_guess: bool,
}

impl Findings {
    pub fn new(input: &Input, settings: &[String]) -> Self {
        Self {
            file: input.source.path.display().to_string(),
            settings: settings.to_vec(),
            file_notes: input.notes.clone(),
            ..Self::default()
        }
    }

    fn conclude(&mut self, summary: &gst::StructureRef) {
        let own = word(summary, "notes").filter(|notes| !notes.is_empty());
        let notes =
            Vec::from_iter(self.file_notes.iter().map(String::as_str).chain(own)).join("; ");
        self.summary.insert(summary.to_owned()).set("notes", notes);
    }

    pub fn note(&mut self, message: &gst::Message) {
        if let gst::MessageView::Warning(warning) = message.view() {
            return self.warnings.push(warning.error().to_string());
        }
        let Some(fields) = message.structure() else { return };
        match fields.name().as_str() {
            "hevcthin-au" => self.traces.add_access_unit(fields),
            "hevcthin-hrd" => self.traces.add_hrd_state(fields),
            "hevcthin-violation" => {
                self.traces.add_violation(fields);
                self.violations.push(fields.to_owned());
            }
            "hevcthin-tile-set" if self.tile_sets.len() < MAX_TILE_SETS => {
                self.tile_sets.push(fields.to_owned())
            }
            "hevcthin-summary" => self.conclude(fields),
            _ => {}
        }
    }

    /// A field of the summary.
    pub fn count(&self, name: &str) -> u64 {
        self.summary.as_ref().and_then(|summary| number(summary, name)).unwrap_or(0)
    }

    /// A field of the summary.
    pub fn word(&self, name: &str) -> &str {
        self.summary.as_ref().and_then(|summary| word(summary, name)).unwrap_or("unknown")
    }

    pub fn settle_duration(&mut self, fallback: gst::Fraction) {
        (self.seconds, self.is_rate_a_guess) = match self.count("duration") {
            0 => (
                self.count("aus-in") as f64 * f64::from(fallback.denom())
                    / f64::from(fallback.numer()),
                true,
            ),
            nanoseconds => (nanoseconds as f64 / 1e9, false),
        };
    }

    /// The frame rate and the bit rate of the file's video, unless they are guesses.
    pub fn rates(&self) -> Option<[f64; 2]> {
        let amounts = [self.count("aus-in"), 8 * self.count("bytes-in")];
        (!self.is_rate_a_guess).then(|| amounts.map(|amount| amount as f64 / self.seconds))
    }
}

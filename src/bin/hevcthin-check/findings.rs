//! What the element has said about the file.

use crate::fields::{number, word};
use crate::plots::Traces;
use gst::Structure;
use std::path::Path;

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
    pub fn new(properties: String, stats: &Structure, duration: f64, longest_freeze: f64) -> Self {
        let [pictures, hidden, bytes] =
            ["aus-out", "aus-hidden", "bytes-out"].map(|name| number(stats, name).unwrap_or(0));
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

#[derive(Default)]
pub struct Findings {
    pub file: String,
    pub settings: Vec<String>,
    pub summary: Option<Structure>,
    pub violations: Vec<Structure>,
    pub tile_sets: Vec<Structure>,
    pub warnings: Vec<String>,
    pub highest_temporal_id: u64,
    pub traces: Traces,
    /// The whole stream first.
    pub thinnings: Vec<Thinning>,
    pub is_rate_a_guess: bool,
}

impl Findings {
    pub fn new(path: &Path, settings: &[String]) -> Self {
        Self { file: path.display().to_string(), settings: settings.to_vec(), ..Self::default() }
    }

    pub fn note(&mut self, message: &gst::Message) {
        if let gst::MessageView::Warning(warning) = message.view() {
            return self.warnings.push(warning.error().to_string());
        }
        let Some(fields) = message.structure() else { return };
        match fields.name().as_str() {
            "hevcthin-au" => {
                self.highest_temporal_id =
                    self.highest_temporal_id.max(number(fields, "temporal-id").unwrap_or(0));
                self.traces.add_access_unit(fields);
            }
            "hevcthin-hrd" => self.traces.add_hrd_state(fields),
            "hevcthin-violation" => {
                self.traces.add_violation(fields);
                self.violations.push(fields.to_owned());
            }
            "hevcthin-tile-set" if self.tile_sets.len() < MAX_TILE_SETS => {
                self.tile_sets.push(fields.to_owned())
            }
            "hevcthin-summary" => self.summary = Some(fields.to_owned()),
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

    /// In seconds, and whether it is a guess.
    pub fn duration(&self, fallback: gst::Fraction) -> (f64, bool) {
        match self.count("duration") {
            0 => (
                self.count("aus-in") as f64 * f64::from(fallback.denom())
                    / f64::from(fallback.numer()),
                true,
            ),
            nanoseconds => (nanoseconds as f64 / 1e9, false),
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! What the core has said about a track of the file.

use super::arguments::Arguments;
use super::csv::Csv;
use super::picture::Picture;
use super::traces::Traces;
use super::trials::Trial;
use super::viewing::Viewing;
use super::violations::Violations;
use crate::Outcome;
use crate::figures::seconds;
use crate::input::{Block, Container, Input, Video};
use hevcthin_core::host::{self, Adviser, HostUnit, Plan, Time};
use hevcthin_core::{
    Check, Config, Controls, Options, Output, Report, Summary, TileSetUsage, Unit, Verdict,
    Violation,
};

/// A stream can change its layout at every picture.
const MAX_TILE_SETS: usize = 1024;

/// Pictures and bits per second.
#[derive(Clone, Copy)]
pub struct Rates {
    pub framerate: f64,
    pub bitrate: f64,
}

impl Rates {
    fn new(pictures: u64, bytes: u64, seconds: f64) -> Self {
        Self { framerate: pictures as f64 / seconds, bitrate: (8 * bytes) as f64 / seconds }
    }
}

/// The verdict on the sub-stream up to a sub-layer.
pub struct SubLayer {
    pub temporal_id: u8,
    pub pictures: u64,
    /// In the order of `Check::ALL`.
    pub verdicts: Vec<Verdict>,
}

impl SubLayer {
    /// `is_broken` stands for the faults of output order that the trial has not seen.
    fn new(temporal_id: u8, summary: &Summary, is_broken: bool) -> Self {
        let verdict = |&check: &Check| match summary.verdict(check) {
            Verdict::Pass if check == Check::OutputOrder && is_broken => Verdict::Fail,
            verdict => verdict,
        };
        Self {
            temporal_id,
            pictures: summary.aus_out,
            verdicts: Check::ALL.iter().map(verdict).collect(),
        }
    }

    pub fn verdict(&self) -> Verdict {
        if self.verdicts.contains(&Verdict::Fail) {
            Verdict::Fail
        } else if self.verdicts.contains(&Verdict::Pass) {
            Verdict::Pass
        } else {
            Verdict::Unchecked
        }
    }
}

#[derive(Default)]
pub struct Findings {
    pub file: String,
    /// Among the H.265 tracks of the file, from 1.
    pub track: u32,
    pub settings: Vec<String>,
    /// The summary's notes begin with the notes on reading the file.
    pub summary: Summary,
    pub violations: Violations,
    pub tile_sets: Vec<TileSetUsage>,
    pub warnings: Vec<String>,
    /// The lowest first.
    pub sub_layers: Vec<SubLayer>,
    /// Only for the page.
    pub traces: Option<Traces>,
    pub csv: Option<Csv>,
    /// The whole stream first.
    pub thinnings: Vec<Trial>,
    pub viewing: Viewing,
    pub seconds: f64,
    /// The time at which a container starts.
    origin: Time,
    /// When the first picture is shown, in nanoseconds from `origin`.
    first_shown: u64,
    /// The presentation time of the last access unit.
    last_pts: Option<Time>,
    /// What `settings` come to, for the advice in `warnings`.
    plan: Plan,
    controls: Controls,
}

impl Findings {
    pub fn new(arguments: &Arguments, options: &Options, input: &Input, video: &Video) -> Self {
        let container = input.source.container;
        let start = if container == Container::Raw { Time::ZERO } else { input.opening().start };
        let mut first_shown = video.opening.first_shown.unwrap_or(start);
        // Every sample is checked, also those that an edit list puts before zero.
        if container == Container::Mp4 {
            first_shown = first_shown.max(Time::ZERO);
        }
        // Another programme may have a clock of its own.
        let origin = start.min(first_shown.max(Time::ZERO));
        Self {
            file: arguments.file.display().to_string(),
            track: video.number,
            settings: arguments.settings.clone(),
            violations: Violations { allowed: arguments.allow.clone(), ..Violations::default() },
            traces: arguments.html.is_some().then(Traces::default),
            origin,
            first_shown: first_shown.since(origin).unsigned(),
            plan: Plan::of(options),
            controls: options.controls.clone(),
            ..Self::default()
        }
    }

    fn note_unit(&mut self, unit: &Unit<Block>) -> Outcome<()> {
        if unit.index().is_some() {
            self.last_pts = unit.signed_pts();
        }
        if self.traces.is_none() && self.csv.is_none() {
            return Ok(());
        }
        let Some(picture) = Picture::of(unit, self.origin) else { return Ok(()) };
        if let Some(csv) = &mut self.csv {
            csv.add(&picture).map_err(|error| format!("its table cannot be written: {error}"))?;
        }
        if let Some(traces) = &mut self.traces {
            traces.add_access_unit(picture);
        }
        Ok(())
    }

    fn note_violation(&mut self, violation: &Violation) {
        if let Some(traces) = &mut self.traces {
            traces.add_violation(violation.au);
        }
        if let Some(csv) = &mut self.csv {
            csv.add_violation(violation.au, violation.rule);
        }
        let mut from_origin = violation.clone();
        from_origin.pts = host::signed_pts(violation).map(|pts| pts.since(self.origin).unsigned());
        self.violations.add(from_origin);
    }

    pub fn note(&mut self, output: &Output<Block>) -> Outcome<()> {
        match output {
            Output::Unit(unit) => self.note_unit(unit)?,
            Output::Report(Report::Hrd(state)) => {
                if let Some(traces) = &mut self.traces {
                    traces.add_hrd_state(state);
                }
                if let Some(csv) = &mut self.csv {
                    csv.add_hrd_state(state);
                }
            }
            Output::Report(Report::Violation(violation)) => self.note_violation(violation),
            Output::Report(Report::TileSet(usage)) if self.tile_sets.len() < MAX_TILE_SETS => {
                self.tile_sets.push(*usage)
            }
            Output::Report(Report::Warning(warning)) => {
                let adviser = Adviser::of_file(&self.plan, &self.controls);
                self.warnings.push(adviser.word(*warning));
            }
            _ => {}
        }
        Ok(())
    }

    /// Whether the track has no violations but allowed ones.
    pub fn passes(&self) -> bool {
        self.summary.violations == self.violations.allowed_count
    }

    /// A PTS, counted from the first picture.
    pub fn time(&self, pts: Option<u64>) -> Option<u64> {
        pts.map(|pts| pts.saturating_sub(self.first_shown))
    }

    pub fn conclude(
        &mut self,
        summary: Summary,
        input: &Input,
        video: &Video,
        config: &Config,
        mut trials: Vec<Trial>,
    ) {
        let fallback = config.fallback_framerate;
        self.seconds = seconds(summary.duration.unwrap_or(fallback.duration_of(summary.aus_in)));
        self.summary = summary;
        let further = input.further_tracks.iter().map(|track| track.hint());
        let cut_short = input.finish();
        let notes = further.chain(cut_short.map(String::from)).chain(video.note());
        self.summary.notes.splice(..0, notes);
        let is_truncated = cut_short.is_some() && config.checks.contains(&Check::OutputOrder);
        if is_truncated {
            let violation = host::add_truncation(&mut self.summary, self.last_pts);
            self.note_violation(&violation);
        }

        let Some(whole) = trials.first_mut() else { return };
        self.viewing = whole.viewing.take().unwrap_or_default();
        let pictures = whole.pictures.clone();
        let lost = |trial: &Trial| {
            let offered =
                pictures.iter().take(trial.max_temporal_id.map_or(0, |id| usize::from(id) + 1));
            offered.sum::<u64>().saturating_sub(trial.summary.aus_out)
        };
        let lost_anyway = lost(whole);
        // Limits above the highest sub-layer all leave the whole stream.
        trials.retain(|trial| {
            trial.max_temporal_id.is_none_or(|id| usize::from(id) < pictures.len())
        });
        for trial in trials.iter().rev() {
            if let Some(temporal_id) = trial.max_temporal_id {
                // The core removes a picture that needs a higher sub-layer, where a plain
                // extraction would leave it without its reference.
                let needs_higher = lost(trial) > lost_anyway;
                let is_broken = needs_higher || is_truncated;
                self.sub_layers.push(SubLayer::new(temporal_id, &trial.summary, is_broken));
            }
        }
        self.thinnings = trials;
    }

    /// The rate of the shown pictures, unless it would be a guess.
    pub fn framerate(&self) -> Option<f64> {
        self.viewing.framerate(self.summary.duration).or(self.coded_framerate())
    }

    /// The rate of all access units, shown or not, unless it would be a guess.
    pub fn coded_framerate(&self) -> Option<f64> {
        self.summary.duration?;
        Some(Rates::new(self.summary.aus_in, self.summary.bytes_in, self.seconds).framerate)
    }

    /// The bit rate of all access units, unless it would be a guess.
    pub fn bitrate(&self) -> Option<f64> {
        self.summary.duration?;
        Some(Rates::new(self.summary.aus_in, self.summary.bytes_in, self.played_seconds()).bitrate)
    }

    /// How long the file plays. The times of pictures that their headers hide say nothing of that.
    fn played_seconds(&self) -> f64 {
        match self.framerate() {
            Some(rate) if self.viewing.hides_by_headers() && self.viewing.shown > 0 => {
                self.viewing.shown as f64 / rate
            }
            _ => self.seconds,
        }
    }

    /// The rate of the pictures that a thinning shows, and the bit rate of all that it leaves.
    pub fn rates_of(&self, trial: &Trial) -> Rates {
        let summary = &trial.summary;
        // A trial's output starts at the first keyframe.
        let share = trial.pictures.iter().sum::<u64>().max(1) as f64 / summary.aus_in.max(1) as f64;
        Rates::new(summary.aus_out - trial.hidden, summary.bytes_out, share * self.played_seconds())
    }
}

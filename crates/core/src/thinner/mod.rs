// SPDX-License-Identifier: MPL-2.0

//! The front of the crate, which takes each access unit through the stages.
//!
//! The `parser` puts access units into the `window`, whose three ranges are ruled by `lookahead`,
//! `backlog` and `history`. `steps` says what `poll` does next, and `deciding` takes one access unit
//! through `select`, `rewrite` and `conformance`. It then comes out as a `unit`.

mod backlog;
mod deciding;
mod entry;
mod freezes;
mod history;
pub mod host_thinner;
pub mod host_unit;
mod lookahead;
mod progress;
mod replaying;
mod roots;
mod steps;
mod tally;
pub mod unit;

use crate::conformance::Checks;
use crate::decoder::Decoder;
use crate::h265::MAX_TEMPORAL_ID;
use crate::options::{Config, Controls, Plan, Treatment};
use crate::parser::{BlockDetails, BlockInfo, Format, Parser};
use crate::report::{Error, Report, Reports, Summary};
use crate::rewrite::Rewriter;
use crate::select::Selector;
use crate::window::Window;
use backlog::Backlog;
use entry::Entry;
use history::History;
use lookahead::Lookahead;
use progress::{Demand, Ending, Marks, Pending};
use std::fmt;
use std::sync::Arc;
use tally::Tally;
use unit::Unit;

/// What [`Thinner::poll`] gives.
#[derive(Debug)]
#[non_exhaustive]
pub enum Output<'a, B> {
    /// The next access unit, kept or removed.
    Unit(Unit<'a, B>),
    /// The next access unit goes into the [`Config::backlog`]. It is described as removed, and
    /// comes again as a `Unit` once its fate is known, and perhaps once more after a snapshot.
    Held(Unit<'a, B>),
    /// It comes no earlier than the reports on the access units before.
    Report(Report),
    /// All that was pushed before a call of `HostThinner::mark` is out, or held.
    #[doc(hidden)]
    Mark,
    /// The last of [`Config::output_pictures`], or of the [`Config::trim`], is out. Until a reset,
    /// further input is ignored.
    End,
}

/// Thins and checks one stream. The [crate's page](crate) has an example.
///
/// A block is anything that is cheap to clone and holds bytes, such as `&[u8]` or `Arc<[u8]>`.
pub struct Thinner<B> {
    plan: Plan,
    /// The last that were set. Their `output_framerate` is `Some` if and only if the plan has a grid.
    controls: Arc<Controls>,
    /// What the sequence of the last picture that has arrived allows.
    treatment: Treatment,
    /// Whether a decoder, a muxer or a payloader takes the output.
    has_consumers: bool,
    /// Whether the output's `codec_data` changes with the access unit that was decided last.
    has_new_codec_data: bool,

    parser: Parser<B>,
    window: Window<Entry<B>>,
    lookahead: Lookahead,
    backlog: Backlog,
    history: History,
    decoder: Decoder,
    selector: Selector,
    rewriter: Rewriter,
    checks: Checks,
    tally: Tally,

    demand: Demand,
    ending: Ending,
    marks: Marks,
    reports: Reports,
    /// The access unit that `poll` gives once `reports` are out.
    pending: Option<Pending>,
    /// An error that waits until the access units before it are out.
    failure: Option<Error>,
    /// What a decoder that joins at the last keyframe needs in front of it.
    preamble: Vec<u8>,
}

impl<B> fmt::Debug for Thinner<B> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter
            .debug_struct("Thinner")
            .field("plan", &self.plan)
            .field("controls", &self.controls)
            .finish_non_exhaustive()
    }
}

impl<B: AsRef<[u8]> + Clone> Thinner<B> {
    /// With controls that remove nothing.
    pub fn new(config: &Config) -> Self {
        let plan = Plan::new(config);
        let mut reports = Reports::default();
        for &warning in &plan.warnings {
            reports.push(Report::Warning(warning));
        }
        let mut thinner = Self {
            controls: Arc::default(),
            treatment: plan.treatment,
            has_consumers: false,
            has_new_codec_data: false,
            parser: Parser::new(&plan),
            window: Window::new(),
            lookahead: Lookahead::new(&plan),
            backlog: Backlog::new(&plan),
            history: History::new(&plan),
            decoder: Decoder::default(),
            selector: Selector::new(&plan),
            rewriter: Rewriter::new(&plan),
            checks: Checks::new(&plan),
            tally: Tally::default(),
            demand: Demand::Idle,
            ending: Ending::NotReached,
            marks: Marks::default(),
            reports,
            pending: None,
            failure: None,
            preamble: Vec::new(),
            plan,
        };
        let output_framerate = config.output_framerate;
        thinner.set_controls(Controls { output_framerate, ..Controls::default() });
        thinner
    }

    /// Returns the `codec_data` of the output. In mid-stream, [`drain`](Self::drain) first.
    ///
    /// The `codec_data` of a tile set is not known yet, and comes with [`Unit::codec_data`].
    pub fn set_format(&mut self, format: &Format) -> Result<Option<Vec<u8>>, Error> {
        let (delimiting, codec_data) = self.parser.set_format(format)?;
        self.rewriter.set_format(delimiting, format.frame_rate);
        self.checks.set_out_of_band_size(0);
        let Some(codec_data) = codec_data else { return Ok(None) };
        self.set_codec_data(&codec_data);
        Ok(Some(self.rewriter.output_codec_data().to_vec()))
    }

    /// They hold from the next access unit that is pushed. While polling, and always with a
    /// `lookahead`, they hold from the next that is polled.
    pub fn set_controls(&mut self, mut controls: Controls) {
        controls.max_temporal_id = controls.max_temporal_id.min(MAX_TEMPORAL_ID);
        // The rate of the grid is live, but whether there is one is not.
        let grid_rate = controls.output_framerate.or(self.controls.output_framerate);
        controls.output_framerate = if self.plan.has_grid { grid_rate } else { None };

        let differ = controls != *self.controls;
        self.controls = Arc::new(controls);
        self.parser.set_controls(&self.controls);
        self.lookahead.set_tolerance(self.plan.tolerance_at(self.controls.output_framerate));
        let is_polling = self.demand != Demand::Idle;
        if is_polling || differ && self.plan.lookahead > 0 {
            self.lookahead.overrule(&mut self.window, &self.controls, differ);
        }
    }

    /// Shows the next picture that can be decoded and fits the limits, whatever else the options say.
    pub fn snapshot(&mut self) {
        self.selector.request_snapshot();
    }

    /// Takes the next bytes of the stream. [`poll`](Self::poll) does the work.
    pub fn push(&mut self, block: B, info: BlockInfo) {
        self.take_block(block, BlockDetails::from(info));
    }

    /// Has `poll` output all that is held. The stream goes on afterwards.
    pub fn drain(&mut self) {
        self.demand.raise_to(Demand::Drain);
    }

    /// Ends the stream: `poll` outputs all that is held, and the last reports.
    pub fn finish(&mut self) {
        self.demand.raise_to(Demand::Finish);
    }

    /// Discards all that is held, as for a seek. Counts, verdicts and parameter sets stay.
    pub fn reset(&mut self) {
        self.discard_undecided();
        self.tally.note_seek();
        self.restart();
        self.marks.clear();
        self.pending = None;
        self.failure = None;
        self.demand = Demand::Idle;
        self.ending = Ending::NotReached;
    }

    /// The stream so far.
    pub fn summary(&self) -> Summary {
        let mut summary = self.tally.summary();
        if self.plan.backlog > 0 {
            summary.aus_held = (self.window.sent_len() + self.window.held_len()) as u64;
        }
        self.checks.summarise(&mut summary);
        summary
    }

    /// The next output, or `None` when more input is needed. An error discards all that is held.
    pub fn poll(&mut self) -> Result<Option<Output<'_, B>>, Error> {
        loop {
            if let Some(report) = self.reports.pop() {
                return Ok(Some(Output::Report(report)));
            }
            if let Some(pending) = self.pending.take() {
                return Ok(self.output(pending));
            }
            self.history.tidy(&mut self.window, &self.backlog);
            if !self.backlog.has_due() && self.marks.take_reached() {
                return Ok(Some(Output::Mark));
            }
            if self.demand == Demand::Idle {
                if self.ending != Ending::Reached {
                    return Ok(None);
                }
                self.ending = Ending::Announced;
                return Ok(Some(Output::End));
            }
            if let Err(error) = self.step() {
                self.reset();
                return Err(error);
            }
        }
    }

    fn output(&self, pending: Pending) -> Option<Output<'_, B>> {
        let (entry, decision) = match pending {
            Pending::Held(decision) => (self.window.newest_held()?, decision),
            Pending::Decided(decision) => (self.window.newest_sent()?, decision),
        };
        let mut unit = Unit {
            entry,
            decision,
            is_held: true,
            plan: &self.plan,
            grid_rate: self.controls.output_framerate,
            is_in_order: self.selector.announcer.announced().is_in_order,
            layout: self.rewriter.layout(),
            dpb_fullness: self.checks.dpb_fullness(),
            preamble: &self.preamble,
            codec_data: None,
            reason: None,
            ends_prediction: false,
        };
        if let Pending::Held(_) = pending {
            return Some(Output::Held(unit));
        }
        unit.is_held = false;
        unit.reason = self.selector.last_reason();
        unit.ends_prediction = self.decoder.is_drained() && entry.unit().header.is_some();
        if self.has_new_codec_data {
            unit.codec_data = Some(self.rewriter.output_codec_data());
        }
        Some(Output::Unit(unit))
    }
}

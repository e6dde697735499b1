// SPDX-License-Identifier: MPL-2.0

//! Pictures in, units and reports out.
//!
//! Each access unit waits in the `queue` until its PTS, whether it is wanted, and the lookahead are
//! known. It then goes through the stages `select`, `rewrite` and `conformance`, and comes out as a
//! `unit`.

mod queue;
mod track;
mod unit;

pub use track::Track;
pub use unit::{Unit, Video};

use crate::conformance::Checks;
use crate::h265::{CodecData, Delimiting, MAX_TEMPORAL_ID};
use crate::options::{Config, Controls, MAX_LOOKAHEAD, Treatment};
use crate::parser::Parsed;
use crate::picture::describer::Describer;
use crate::report::{Reports, Summary};
use crate::rewrite::{Input, Rewriter};
use crate::select::{Ahead, Cause, Chooser, Decision, Fate, Selector, Spares, Wanted};
use crate::time::FrameRate;
use crate::timing::Placed;
use queue::{Entry, Queue};
use std::sync::Arc;

const LONG_START_CODE: usize = 4;

/// The access unit that was decided last.
enum Current<B> {
    None,
    Decided(Entry<B>, Decision),
    /// The program may still be looking at it.
    Polled(Entry<B>, Decision),
}

pub struct Thinning<B> {
    config: Config,
    controls: Arc<Controls>,
    /// That of the sequence of the last picture that came.
    treatment: Treatment,
    queue: Queue<B>,
    current: Current<B>,
    done: u64,
    pub chooser: Option<Chooser>,
    pub selector: Selector,
    rewriter: Rewriter,
    checks: Checks,
    /// The last that was in force, and the same as it is output.
    codec_data: Option<(CodecData, Vec<u8>)>,
    counts: Summary,
    describer: Describer,
}

impl<B: AsRef<[u8]> + Clone> Thinning<B> {
    pub fn new(config: &Config) -> Self {
        Self {
            config: Config { lookahead: config.lookahead.min(MAX_LOOKAHEAD), ..config.clone() },
            controls: Arc::default(),
            treatment: config.treatment(),
            queue: Queue::new(),
            current: Current::None,
            done: 0,
            chooser: Chooser::new(config),
            selector: Selector::new(config),
            rewriter: Rewriter::new(config),
            checks: Checks::new(config),
            codec_data: None,
            counts: Summary { duration: Some(0), ..Summary::default() },
            describer: Describer::default(),
        }
    }

    /// Returns the `codec_data` of the output.
    pub fn set_format(
        &mut self,
        delimiting: Delimiting,
        frame_rate: Option<FrameRate>,
        codec_data: Option<&CodecData>,
    ) -> Option<Vec<u8>> {
        self.rewriter.set_format(delimiting, frame_rate);
        self.checks.set_out_of_band_size(0);
        codec_data.map(|codec_data| self.set_codec_data(codec_data).into())
    }

    /// For the access units that are decided from here on. Returns it as it is output.
    fn set_codec_data(&mut self, codec_data: &CodecData) -> &[u8] {
        let sizes = codec_data.nals().map(|(_, bytes)| (LONG_START_CODE + bytes.len()) as u64);
        self.checks.set_out_of_band_size(sizes.sum());
        // A decoder starts over only with a new record, which outdates the sets before it.
        if self.codec_data.as_ref().is_none_or(|(known, _)| known != codec_data) {
            self.rewriter.read_codec_data(codec_data);
        }
        &self.codec_data.insert((codec_data.clone(), self.rewriter.edit_codec_data(codec_data))).1
    }

    /// With `overrules`, they also replace those that the queued access units came with.
    pub fn set_controls(&mut self, controls: Arc<Controls>, overrules: bool) {
        if overrules {
            self.queue
                .entries
                .iter_mut()
                .for_each(|entry| entry.parsed.controls = controls.clone());
        }
        self.controls = controls;
    }

    pub fn start_segment(&mut self, start: u64) {
        self.chooser.iter_mut().for_each(|chooser| chooser.start_segment(start));
    }

    /// For a seek, or the end of the stream.
    pub fn restart(&mut self, reports: &mut Reports) {
        self.restart_decoder(reports);
        self.chooser.iter_mut().for_each(Chooser::restart);
        self.selector.restart();
    }

    fn restart_decoder(&mut self, reports: &mut Reports) {
        self.checks.conclude(reports);
        self.selector.restart_decoder();
        self.rewriter.restart();
    }

    /// Discards all that it holds, and then `later`, but for the parameter sets in them.
    pub fn discard(&mut self, later: impl Iterator<Item = Box<Parsed<B>>>) {
        let own = std::iter::from_fn(|| self.queue.pop()).map(|entry| entry.parsed);
        own.chain(later).for_each(|parsed| self.rewriter.carry_over(&parsed.unit, &parsed.bytes));
        self.current = Current::None;
    }

    /// How many access units wait.
    pub fn held(&self) -> usize {
        self.queue.entries.len()
    }

    /// How many have been decided.
    pub fn done(&self) -> u64 {
        self.done
    }

    pub fn push(&mut self, mut parsed: Box<Parsed<B>>) {
        let (placed, unit) = (std::mem::take(&mut parsed.placed), &parsed.unit);
        self.describer.add(unit);
        self.counts.bytes_in += parsed.arrived().len() as u64;
        if unit.counts() {
            self.counts.aus_in += 1;
            let duration = self.counts.duration.filter(|_| unit.time.trusted);
            self.counts.duration = duration.map(|duration| duration.saturating_add(unit.time.step));
        }
        if let Some(picture) = &unit.picture {
            self.treatment = self.config.treatment().despite(picture.sets.obstacle);
        }
        let class = self.selector.classify(unit);
        let wanted = self.chooser.as_ref().map_or(Wanted::Yes, |chooser| chooser.enter(unit));
        let waited_for = self.rewriter.needs_next_picture(unit).into();
        self.queue.push(Entry { parsed, class, wanted, treatment: self.treatment, waited_for });
        self.place(&placed);
        // The vector goes back, to be used again.
        if let Some(entry) = self.queue.entries.back_mut() {
            entry.parsed.placed = placed;
        }
    }

    /// Gives queued pictures what follows from their turn in output order: a derived PTS, and then
    /// the answer to whether they are wanted.
    pub fn place(&mut self, placed: &[Placed]) {
        for &Placed { index, derived_pts } in placed {
            let is_news = derived_pts.is_some() || self.chooser.is_some();
            let Some((later, entry)) = is_news.then(|| self.queue.find(index)).flatten() else {
                continue;
            };
            let (unit, wanted) = (&mut entry.parsed.unit, &mut entry.wanted);
            if unit.stamps.awaits_pts || *wanted == Wanted::AwaitsPlace {
                entry.waited_for = entry.waited_for.max(later);
            }
            if let Some(chooser) = self.chooser.as_mut().filter(|_| *wanted == Wanted::AwaitsPlace)
            {
                *wanted = chooser.place(unit);
            }
            if std::mem::take(&mut unit.stamps.awaits_pts) {
                unit.stamps.pts = derived_pts;
            }
        }
        let Some(chooser) = &mut self.chooser else { return };
        let last_known = self.queue.entries.iter().rposition(|entry| entry.wanted.is_known());
        for entry in self.queue.entries.range_mut(last_known.map_or(0, |at| at + 1)..) {
            let Some(wanted) = chooser.choose(entry.candidate(), &entry.parsed.controls) else {
                return;
            };
            entry.wanted = wanted;
        }
    }

    /// Once the last of `output-pictures` has come, discards what follows it and returns true.
    pub fn cut_at_end(&mut self) -> bool {
        let end = self.chooser.as_ref().and_then(Chooser::end);
        end.inspect(|&end| self.queue.truncate(end)).is_some()
    }

    /// Whether the oldest access unit has to be decided, ready or not.
    pub fn is_overfull(&self) -> bool {
        self.queue.is_overfull(self.config.lookahead as usize)
    }

    /// Whether all is known that the oldest access unit waits for.
    pub fn is_ready(&self) -> bool {
        self.queue.entries.front().is_some_and(|Entry { parsed, wanted, .. }| {
            let ahead =
                self.config.lookahead.max(self.rewriter.needs_next_picture(&parsed.unit).into());
            !parsed.unit.stamps.awaits_pts && wanted.is_known() && self.held() > ahead as usize
        })
    }

    /// Decides the oldest access unit. `ends` says that nothing follows those in the queue.
    pub fn decide(&mut self, ends: bool, reports: &mut Reports) {
        let Some(entry) = self.queue.pop() else { return };
        let Parsed { unit, bytes, codec_data, restarts_decoder, .. } = &*entry.parsed;
        if *restarts_decoder {
            self.restart_decoder(reports);
        }
        if let Some(codec_data) = codec_data {
            self.set_codec_data(codec_data);
        }
        let (later, lookahead) = (&self.queue.entries, self.config.lookahead as usize);
        // With lookahead, a change holds for the next access unit to be output, not to arrive.
        let controls = match lookahead.checked_sub(1) {
            None => &entry.parsed.controls,
            Some(newest) => {
                later.get(newest).map_or(&self.controls, |newest| &newest.parsed.controls)
            }
        };
        let ahead = Ahead {
            pictures: later
                .iter()
                .take(lookahead)
                .map(Entry::candidate)
                .filter(|candidate| candidate.unit.header.is_some()),
            reaches_end: ends && later.len() < lookahead,
        };
        let rasl_follows = later.front().is_some_and(|next| next.parsed.unit.role.rasl);
        let treatment = entry.treatment;
        // Repeats stand in for the pictures of the higher sub-layers.
        let max_temporal_id =
            if treatment == Treatment::Repeat { MAX_TEMPORAL_ID } else { controls.max_temporal_id };
        let input = Input { unit, bytes, treatment, max_temporal_id, rasl_follows };
        let measure =
            |decision: &Decision, spares: &Spares| self.rewriter.measure(&input, decision, spares);
        let mut decision =
            self.selector.decide(entry.candidate(), controls, &ahead, measure, reports);

        if decision.fate.is_output() {
            let written = self.rewriter.rewrite(&input, &decision, self.selector.spares(), reports);
            self.checks.inspect(&written, controls.post_hrd, reports);
            self.selector.charge(unit, decision.fate, written.size.total, reports);
            self.counts.aus_out += u64::from(unit.counts());
            self.counts.aus_hidden += u64::from(decision.fate == Fate::Hidden);
            self.counts.aus_repeated += u64::from(decision.fate.is_repeated());
            self.counts.bytes_out += written.size.total;
            if written.size.total == 0 {
                decision = Decision::removed(Cause::Empty);
            }
        } else {
            self.rewriter.skip(&input);
            self.checks.skip(unit);
        }
        self.done += 1;
        self.current = Current::Decided(entry, decision);
    }

    pub fn has_unit(&self) -> bool {
        matches!(self.current, Current::Decided(..))
    }

    /// The access unit that was decided last.
    pub fn take_unit(&mut self) -> Option<Unit<'_, B>> {
        if let Current::Decided(entry, decision) =
            std::mem::replace(&mut self.current, Current::None)
        {
            self.current = Current::Polled(entry, decision);
        }
        let Current::Polled(entry, decision) = &self.current else { return None };
        Some(Unit {
            entry,
            decision,
            config: &self.config,
            grid_rate: self.config.grid_rate(&self.controls),
            layout: self.rewriter.layout(),
            checks: &self.checks,
            codec_data: entry
                .parsed
                .codec_data
                .as_ref()
                .and(self.codec_data.as_ref())
                .map(|(_, bytes)| &bytes[..]),
            ends_prediction: self.selector.has_cut_chain(),
        })
    }

    /// Gives up the access unit that was polled last.
    pub fn retire_unit(&mut self) -> Option<Box<Parsed<B>>> {
        match std::mem::replace(&mut self.current, Current::None) {
            Current::Decided(entry, _) | Current::Polled(entry, _) => Some(entry.parsed),
            Current::None => None,
        }
    }

    pub fn summary(&self) -> Summary {
        let mut summary =
            Summary { description: self.describer.description(), ..self.counts.clone() };
        summary.tile_set_ids = self.describer.tile_set_ids();
        summary.duration.take_if(|duration| *duration == 0);
        self.checks.summarise(&mut summary);
        summary
    }
}

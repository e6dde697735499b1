// SPDX-License-Identifier: MPL-2.0

//! Pictures in, units and reports out.
//!
//! Each access unit waits in the `queue` until its PTS, whether it is wanted, and the lookahead are
//! known. It then goes through the stages `select`, `rewrite` and `conformance`, and comes out as a
//! `unit`.

mod freezes;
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
use crate::report::{Reason, Reports, Summary};
use crate::rewrite::{Input, Rewriter};
use crate::select::{Ahead, Cause, Chooser, Decision, Fate, Selector, Spares, Wanted};
use crate::time::FrameRate;
use crate::timing::Placed;
use freezes::Freezes;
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
    /// The last picture, without its bytes, in case more of its slices follow.
    last_picture: Option<Box<Parsed<B>>>,
    done: u64,
    pub chooser: Option<Chooser>,
    pub selector: Selector,
    rewriter: Rewriter,
    checks: Checks,
    /// The last that was in force, and the same as it is output.
    codec_data: Option<(CodecData, Vec<u8>)>,
    counts: Summary,
    freezes: Freezes,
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
            last_picture: None,
            done: 0,
            chooser: Chooser::new(config),
            selector: Selector::new(config),
            rewriter: Rewriter::new(config),
            checks: Checks::new(config),
            codec_data: None,
            counts: Summary { duration: Some(0), ..Summary::default() },
            freezes: Freezes::default(),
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

    /// With `overrules`, and always with a lookahead, they also hold for the queued access units.
    pub fn set_controls(&mut self, controls: Arc<Controls>, overrules: bool) {
        let is_news = std::mem::replace(&mut self.controls, controls) != self.controls;
        if overrules || is_news && self.config.lookahead > 0 {
            self.queue
                .entries
                .iter_mut()
                .for_each(|entry| entry.parsed.controls = self.controls.clone());
        }
        if is_news && self.chooser.as_mut().is_some_and(Chooser::rewind) {
            self.queue.chosen = 0;
            self.place(&[]);
        }
    }

    pub fn start_segment(&mut self, start: u64) {
        self.chooser.iter_mut().for_each(|chooser| chooser.start_segment(start));
    }

    /// For a seek, or the end of the stream.
    pub fn restart(&mut self, reports: &mut Reports) {
        self.restart_decoder(reports);
        self.chooser.iter_mut().for_each(Chooser::restart);
        self.selector.restart();
        self.freezes.finish();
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
        self.freezes.restart();
    }

    /// How many access units wait.
    pub fn held(&self) -> usize {
        self.queue.entries.len()
    }

    /// How many have been decided.
    pub fn done(&self) -> u64 {
        self.done
    }

    pub fn push(&mut self, mut parsed: Box<Parsed<B>>, reports: &mut Reports) {
        let (placed, unit) = (std::mem::take(&mut parsed.placed), &parsed.unit);
        self.describer.add(unit);
        self.selector.monitor.note_arrival(unit, reports);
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
        while let Some(entry) = self.queue.entries.get_mut(self.queue.chosen) {
            if let Some(chooser) = &mut self.chooser {
                let Some(wanted) = chooser.choose(entry.candidate(), &entry.parsed.controls) else {
                    return;
                };
                entry.wanted = wanted;
            }
            self.queue.chosen += 1;
        }
    }

    /// Once the last of `output-pictures` has come, discards what follows it and returns true.
    pub fn cut_at_end(&mut self) -> bool {
        let Some(end) = self.chooser.as_ref().and_then(Chooser::end) else { return false };
        self.counts.removed[Reason::OutputPictures as usize] += self.queue.truncate(end);
        true
    }

    /// Whether the oldest access unit has to be decided, ready or not.
    pub fn is_overfull(&self) -> bool {
        self.queue.is_overfull(self.config.lookahead as usize)
    }

    /// Whether all is known that the oldest access unit waits for.
    pub fn is_ready(&self) -> bool {
        self.queue.entries.front().is_some_and(|Entry { parsed, .. }| {
            let ahead =
                self.config.lookahead.max(self.rewriter.needs_next_picture(&parsed.unit).into());
            !parsed.unit.stamps.awaits_pts && self.queue.chosen > 0 && self.held() > ahead as usize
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
        let controls = &entry.parsed.controls;
        self.chooser.iter_mut().for_each(|chooser| chooser.settle(unit, controls));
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
        let picture_of =
            self.last_picture.as_ref().filter(|_| unit.continues).map_or(unit, |last| &last.unit);
        let input = Input { unit, bytes, picture_of, treatment, max_temporal_id, rasl_follows };
        let measure =
            |decision: &Decision, spares: &Spares| self.rewriter.measure(&input, decision, spares);
        let mut decision =
            self.selector.decide(entry.candidate(), controls, &ahead, measure, reports);

        if decision.fate.is_output() {
            let written = self.rewriter.rewrite(&input, &decision, self.selector.spares(), reports);
            self.checks.inspect(&written, controls.post_hrd, reports);
            self.selector.charge(unit, decision.fate, written.size.total, reports);
            self.counts.aus_out += u64::from(unit.counts());
            self.counts.aus_hidden += u64::from(decision.fate == Fate::Hidden && unit.counts());
            self.counts.aus_repeated += u64::from(decision.fate.is_repeated());
            self.counts.bytes_out += written.size.total;
            if written.size.total == 0 {
                decision = Decision::removed(Cause::Empty);
            }
        } else {
            self.rewriter.skip(&input);
            self.checks.skip(unit);
            if let Some(reason) = self.selector.monitor.blame.last.filter(|_| unit.counts()) {
                self.counts.removed[reason as usize] += 1;
            }
        }
        if unit.counts() {
            self.freezes.add(unit, decision.fate == Fate::Shown && unit.is_output());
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
            reason: self.selector.monitor.blame.last,
            ends_prediction: self.selector.has_cut_chain(),
        })
    }

    /// Is done with the access unit that was polled last. Returns one that it needs no longer.
    pub fn retire_unit(&mut self) -> Option<Box<Parsed<B>>> {
        let Current::Polled(Entry { mut parsed, .. }, _) =
            std::mem::replace(&mut self.current, Current::None)
        else {
            return None;
        };
        parsed.clear();
        if parsed.unit.header.is_some() { self.last_picture.replace(parsed) } else { Some(parsed) }
    }

    pub fn summary(&self) -> Summary {
        let mut summary =
            Summary { description: self.describer.description(), ..self.counts.clone() };
        summary.longest_freeze = self.freezes.longest();
        summary.tile_set_ids = self.describer.tile_set_ids();
        summary.duration.take_if(|duration| *duration == 0);
        self.checks.summarise(&mut summary);
        summary
    }
}

// SPDX-License-Identifier: MPL-2.0

//! The core, with no pipeline around it: blocks go in, and access units and reports are polled out.
//!
//! `intake` finds the access units in the blocks. Each is read at once, and then waits in `queue`
//! until its timestamp and the lookahead are known. `stages` takes it the rest of the way.

mod intake;
mod queue;
mod recognition;
mod stages;
mod unit;

pub use intake::BlockInfo;
pub use unit::Unit;

use crate::h265::MAX_TEMPORAL_ID;
use crate::h265::codec_data::CodecData;
use crate::h265::nal::Delimiting;
use crate::options::{Config, Controls, FrameRate, MAX_LOOKAHEAD};
use crate::report::{Error, Report, Summary};
use crate::select::{Chooser, Decision};
use intake::Intake;
use queue::{Queue, Record};
use stages::Stages;
use std::sync::Arc;

/// What hev1 input without `codec_data` is taken to have.
const USUAL_LENGTH_SIZE: u8 = 4;
/// So many access units are read in a row, if they are there.
const BATCH: usize = 24;

/// How the input is packed. The default is a byte stream of unknown frame rate.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Format {
    /// Whether NAL units have lengths in place of start codes. Each block is then an access unit.
    pub length_prefixed: bool,
    /// The decoder configuration record of such input.
    pub codec_data: Option<Vec<u8>>,
    /// It outranks the rate in the stream.
    pub frame_rate: Option<FrameRate>,
}

/// What [`Thinner::poll`] gives.
#[non_exhaustive]
pub enum Output<'a, B> {
    /// The next access unit, kept or removed.
    Unit(Unit<'a, B>),
    /// It comes no earlier than the reports on the access units before.
    Report(Report),
    /// All that was pushed before a call of [`Thinner::mark`] is out.
    Mark,
    /// The last of [`Config::output_pictures`] is out. Until a reset, further input is ignored.
    End,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    /// `poll` has said that it needs input.
    Idle,
    Working,
    /// Nothing waits for more input, but an access unit whose end has not come.
    Releasing,
    /// Nor does that.
    Draining,
    /// And then the stream is over.
    Finishing,
}

/// How the stream is being played.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Playback {
    /// Seconds of the stream in a second of running time. Below zero, GOPs come in falling order.
    pub rate: f64,
    /// Whether the input skips from keyframe to keyframe.
    pub key_units: bool,
}

impl Default for Playback {
    fn default() -> Self {
        Self { rate: 1.0, key_units: false }
    }
}

/// The access unit that was decided last.
struct Decided<B> {
    record: Box<Record<B>>,
    decision: Decision,
    is_told: bool,
}

/// Thins and checks one stream.
///
/// A block is anything that is cheap to clone and holds bytes, such as `&[u8]` or `Arc<[u8]>`.
///
/// ```
/// use gsthevcthin::{BlockInfo, Check, Config, Controls, Output, Thinner, Verdict};
///
/// let input = std::fs::read("tests/streams/hm-4-layers-open-gop.h265")?;
/// let mut controls = Controls::default();
/// controls.max_temporal_id = 1;
///
/// let mut thinner = Thinner::new(&Config::default());
/// thinner.set_controls(controls);
/// thinner.push(&input[..], BlockInfo::default());
/// thinner.finish();
///
/// let mut output = Vec::new();
/// while let Some(next) = thinner.poll()? {
///     if let Output::Unit(unit) = next {
///         unit.pieces().for_each(|piece| output.extend_from_slice(piece.bytes()));
///     }
/// }
/// let summary = thinner.summary();
/// assert_eq!((summary.aus_in, summary.aus_out), (97, 25));
/// assert_eq!(summary.verdict(Check::OutputOrder), Verdict::Pass);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Thinner<B> {
    lookahead: usize,
    controls: Arc<Controls>,
    has_format: bool,
    may_start_anew: bool,
    playback: Playback,
    /// At the start of a timeline: how many of the newest records wait for the first timestamp.
    opening: Option<usize>,
    phase: Phase,
    /// Whether no more input is needed, and then whether `poll` has said so.
    is_over: Option<bool>,
    intake: Intake<B>,
    queue: Queue<B>,
    stages: Stages,
    decided: Option<Decided<B>>,
    /// Marks that follow the access unit in `intake`, and those whose turn has come.
    marks_unplaced: usize,
    marks_due: usize,
}

impl<B: AsRef<[u8]> + Clone> Thinner<B> {
    /// With controls that remove nothing.
    pub fn new(config: &Config) -> Self {
        Self {
            lookahead: config.lookahead.min(MAX_LOOKAHEAD) as usize,
            controls: Arc::default(),
            has_format: false,
            may_start_anew: false,
            playback: Playback::default(),
            opening: None,
            phase: Phase::Idle,
            is_over: None,
            intake: Intake::new(),
            queue: Queue::new(),
            stages: Stages::new(config),
            decided: None,
            marks_unplaced: 0,
            marks_due: 0,
        }
    }

    /// Returns the `codec_data` of the output. In mid-stream, [`drain`](Self::drain) first.
    ///
    /// That of a tile set is not known yet, and comes with [`Unit::codec_data`].
    pub fn set_format(&mut self, format: &Format) -> Result<Option<Vec<u8>>, Error> {
        let bytes = format.codec_data.as_deref().filter(|_| format.length_prefixed);
        let codec_data = bytes
            .map(CodecData::parse)
            .transpose()
            .map_err(|error| Error::CodecData(error.to_string()))?;
        let mut delimiting = Delimiting::StartCodes;
        if format.length_prefixed {
            delimiting = Delimiting::Lengths(
                codec_data.as_ref().map_or(USUAL_LENGTH_SIZE, |data| data.length_size),
            );
            self.intake.recognition.trust();
        }
        self.has_format = true;
        self.intake.set_delimiting(delimiting);
        Ok(self.stages.set_format(format, delimiting, codec_data))
    }

    /// They hold from the next access unit that is pushed, or, while polling, that is polled.
    pub fn set_controls(&mut self, controls: Controls) {
        let max_temporal_id = controls.max_temporal_id.min(MAX_TEMPORAL_ID);
        self.controls = Arc::new(Controls { max_temporal_id, ..controls });
        self.intake.joins_messages = self.controls.can_thin(MAX_TEMPORAL_ID);
        if self.phase != Phase::Idle {
            self.queue.records_mut().for_each(|record| record.controls = self.controls.clone());
        }
    }

    /// Takes the next bytes of the stream. [`poll`](Self::poll) does the work.
    pub fn push(&mut self, block: B, info: BlockInfo) {
        if self.is_over.is_some() {
            return;
        }
        self.intake.push(block, info);
        self.phase = self.phase.max(Phase::Working);
    }

    /// Takes the next access unit from another thinner, kept or not, in place of [`push`](Self::push).
    ///
    /// Many ways of thinning one stream then share the reading. Give both the same [`Format`],
    /// [`Config::inspect`], [`Config::hrd_model`] and [`Config::max_layer_id`], and reset them
    /// together. The other alone extracts, derives timestamps and looks for damage. Tile sets are
    /// checked here only if they are checked there, and its `output_pictures` can end the stream.
    pub fn follow(&mut self, unit: &Unit<B>) {
        if self.is_over.is_some() {
            return;
        }
        let mut record = self.queue.blank_record(&self.controls);
        record.adopt(unit.record);
        self.stages.enter(&mut record);
        self.queue.push(record);
        (self.phase, self.opening) = (self.phase.max(Phase::Working), None);
        self.intake.recognition.trust();
        self.settle(0);
    }

    /// Has `poll` say when all that is pushed so far is out. Call it when polling is done.
    pub fn mark(&mut self) {
        match self.queue.records_mut().next_back() {
            _ if !self.intake.is_empty() => self.marks_unplaced += 1,
            Some(last) => last.marks_after += 1,
            None => self.marks_due += 1,
        }
    }

    /// Has `poll` let out all that is held. The stream goes on afterwards.
    pub fn drain(&mut self) {
        self.phase = self.phase.max(Phase::Draining);
    }

    /// Ends the stream: `poll` lets out all that is held, and the last reports.
    pub fn finish(&mut self) {
        self.phase = Phase::Finishing;
    }

    /// Discards all that is held, as for a seek. Counts, verdicts and parameter sets stay.
    pub fn reset(&mut self) {
        self.intake.clear();
        while let Some(record) = self.queue.pop() {
            self.stages.rewriter.salvage(&record.candidate.unit, &record.bytes);
            self.queue.recycle(record);
        }
        (self.decided, self.marks_unplaced, self.marks_due) = (None, 0, 0);
        self.stages.restart();
        self.restart_time(0, false);
        (self.phase, self.is_over) = (Phase::Idle, None);
    }

    /// The stream so far.
    pub fn summary(&self) -> Summary {
        self.stages.summary()
    }

    /// The next output, or `None` when more input is needed. An error discards all that is held.
    pub fn poll(&mut self) -> Result<Option<Output<'_, B>>, Error> {
        loop {
            if let Some(report) = self.stages.reports.pop_front() {
                return Ok(Some(Output::Report(report)));
            }
            match self.decided.take_if(|decided| decided.is_told) {
                Some(Decided { record, .. }) => {
                    self.marks_due += record.marks_after;
                    self.queue.recycle(record);
                }
                None if self.decided.is_some() => break,
                None => {}
            }
            if self.marks_due > 0 {
                self.marks_due -= 1;
                return Ok(Some(Output::Mark));
            }
            if self.phase == Phase::Idle {
                let is_news =
                    self.is_over.as_mut().is_some_and(|is_told| !std::mem::replace(is_told, true));
                return Ok(is_news.then_some(Output::End));
            }
            if let Err(error) = self.step() {
                self.reset();
                return Err(error);
            }
        }
        Ok(self.decided.as_mut().map(|decided| {
            decided.is_told = true;
            let (record, decision) = (&*decided.record, decided.decision);
            let layout = decision.leaves().then(|| self.stages.rewriter.layout());
            let codec_data = record.codec_data.as_ref().map(|_| &self.stages.extracted_record[..]);
            Output::Unit(Unit { record, layout, codec_data, checks: &self.stages.checks, decision })
        }))
    }

    /// Decides an access unit, or reads one, or finds that there is nothing to do.
    #[inline]
    fn step(&mut self) -> Result<(), Error> {
        if self.front_is_ready() {
            self.decide_front(false);
        } else if let Some(len) = self.intake.next_len(self.phase >= Phase::Draining)? {
            self.admit(len)?;
            self.read_on();
            if self.phase == Phase::Finishing && self.intake.is_empty() {
                self.intake.recognition.check_end(true)?;
            }
        } else if self.phase == Phase::Working {
            self.phase = Phase::Idle;
        } else if !self.queue.records().is_empty() {
            self.release_timestamps();
            self.decide_front(self.phase == Phase::Finishing);
        } else if std::mem::replace(&mut self.phase, Phase::Idle) == Phase::Finishing {
            self.stages.restart();
            self.restart_time(0, false);
            self.intake.recognition.check_end(!self.has_format)?;
        }
        Ok(())
    }

    /// Reads more of what is there. Taking the stages in turns keeps each in the CPU's caches.
    #[inline]
    fn read_on(&mut self) {
        for _ in 1..BATCH {
            match self
                .intake
                .next_len(false)
                .and_then(|len| len.map(|len| self.admit(len)).transpose())
            {
                Ok(Some(())) => {}
                other => return self.intake.failure = other.err(),
            }
        }
    }

    #[inline]
    fn front_is_ready(&mut self) -> bool {
        if self.queue.is_too_large(self.lookahead) {
            self.release_timestamps();
            return true;
        }
        self.queue.records().front().is_some_and(|front| {
            let unit = &front.candidate.unit;
            let needed = self.lookahead.max(self.stages.rewriter.needs_next_picture(unit).into());
            let is_known = !unit.stamps.awaits_pts && front.candidate.wish.is_known();
            is_known && self.queue.records().len() > needed && self.opening.is_none()
        })
    }

    #[cold]
    fn release_timestamps(&mut self) {
        self.end_opening(true);
        self.stages.stamper.flush();
        self.stages.chooser.iter_mut().for_each(Chooser::flush);
        self.settle(0);
    }

    /// Hands out the times and wishes that are known by now. The last `unstamped` records wait on.
    #[inline]
    fn settle(&mut self, unstamped: usize) {
        self.queue.give_pts(&mut self.stages.stamper.resolved, unstamped);
        let Some(chooser) = &mut self.stages.chooser else { return };
        self.queue.choose(chooser, unstamped);
        if let Some(end) = chooser.end().filter(|_| unstamped == 0 && self.is_over.is_none()) {
            self.queue.truncate(end);
            self.intake.clear();
            (self.phase, self.is_over) = (Phase::Finishing, Some(false));
        }
    }

    /// Stamps the records that open a timeline, unless they have to wait on.
    #[cold]
    fn end_opening(&mut self, must_decide: bool) {
        let Some(count) = self.opening.filter(|&count| count > 0) else { return };
        let earlier = self.queue.records().len() - count;
        let held = self.queue.records_mut().skip(earlier);
        let mut units: Vec<_> = held.map(|record| &mut record.candidate.unit).collect();
        if !self.stages.stamper.join_up(&mut units, must_decide) {
            return;
        }
        self.opening = None;
        for unstamped in (0..count).rev() {
            if let Some(record) = self.queue.records_mut().nth_back(unstamped) {
                self.stages.stamp(record);
            }
            self.settle(unstamped);
        }
    }

    #[inline(never)]
    fn admit(&mut self, len: usize) -> Result<(), Error> {
        let mut record = self.queue.blank_record(&self.controls);
        record.label_at = self.intake.take(len, &mut record.bytes, &mut record.candidate.unit);
        let unit = &record.candidate.unit;
        self.may_start_anew |= self.playback.key_units || self.playback.rate < 0.0 && unit.discont;
        record.starts_anew = false;
        if self.may_start_anew
            && let Some(slice) = unit.nals.iter().find(|nal| nal.header.is_base_slice())
        {
            self.may_start_anew = false;
            if slice.header.nal_type.is_irap() {
                record.starts_anew = true;
                self.stages.restart_input();
            }
        }
        record.marks_after = std::mem::take(&mut self.marks_unplaced);
        self.stages.extract(&mut record)?;
        self.stages.read(&mut record);
        self.intake.recognition.observe(&record.candidate.unit);
        if let Some(count) = &mut self.opening {
            *count += 1;
            self.queue.push(record);
            self.end_opening(false);
            return Ok(());
        }
        self.stages.stamp(&mut record);
        self.queue.push(record);
        self.settle(0);
        Ok(())
    }

    #[inline]
    fn decide_front(&mut self, ends: bool) {
        let Some(record) = self.queue.pop() else { return };
        // With lookahead, a change holds for the next access unit to leave, not the next to arrive.
        let controls = match self.lookahead.checked_sub(1) {
            None => &record.controls,
            Some(newest) => {
                self.queue.records().get(newest).map_or(&self.controls, |newest| &newest.controls)
            }
        };
        let decision = self.stages.decide(&record, controls, &self.queue, self.lookahead, ends);
        self.decided = Some(Decided { record, decision, is_told: false });
    }

    pub(crate) fn controls(&self) -> &Controls {
        &self.controls
    }

    /// Another stream follows. Unless it opens with an IRAP picture, it continues the last one.
    pub(crate) fn start_stream(&mut self) {
        self.may_start_anew = true;
    }

    /// Like `drain`, but an access unit that may not be complete stays.
    pub(crate) fn release(&mut self) {
        self.phase = self.phase.max(Phase::Releasing);
    }

    /// Starts a new timeline, when nothing is held. Input without timestamps starts at `origin`.
    /// With `expects_times`, the first pictures wait a little for one.
    pub(crate) fn restart_time(&mut self, origin: u64, expects_times: bool) {
        self.stages.stamper.restart(origin);
        self.stages.chooser.iter_mut().for_each(|chooser| chooser.start_segment(origin));
        self.opening = expects_times.then_some(0);
    }

    pub(crate) fn set_playback(&mut self, playback: Playback) {
        self.playback = playback;
        self.stages.stamper.set_direction(playback.rate < 0.0);
        self.stages.selector.set_speed(playback.rate.abs());
    }

    /// `proportion` is the time that downstream needs for a second of what it gets.
    pub(crate) fn report_load(&mut self, proportion: f64, is_late: bool) {
        self.stages.selector.report_load(proportion, is_late);
    }

    pub(crate) fn stop_shedding_load(&mut self) {
        self.stages.selector.stop_shedding_load();
    }
}

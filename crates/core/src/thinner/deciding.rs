// SPDX-License-Identifier: MPL-2.0

//! Takes one access unit through the stages `select`, `rewrite` and `conformance`.

use super::Thinner;
use super::entry::Entry;
use super::progress::{Arrivals, Pending};
use crate::decoder::Decoder;
use crate::h265::{CodecData, MAX_TEMPORAL_ID, ParameterSets};
use crate::picture::AccessUnit;
use crate::rewrite::Input;
use crate::rewrite::written::Written;
use crate::select::{Ahead, Candidate, Cause, Decision, Route, Situation, SpareReferences};
use crate::window::Window;

const LONG_START_CODE_LEN: usize = 4;

impl<B: AsRef<[u8]> + Clone> Thinner<B> {
    /// Decides the oldest held access unit, which so becomes the newest sent one.
    pub(super) fn decide_oldest(&mut self, arrivals: Arrivals) {
        self.backlog.release_oldest(&mut self.window);
        let Some(entry) = self.window.newest_sent() else { return };
        let is_replay = entry.route == Route::Replay;
        if is_replay && self.backlog.is_useless(entry) {
            return;
        }
        self.prepare_stages();
        let had_references = self.decoder.held() != 0;
        let Some(decision) = self.run_stages(arrivals) else { return };
        if let Some(entry) = self.window.newest_sent()
            && entry.unit().header.is_some()
        {
            let starts_freeze = had_references && self.decoder.held() == 0;
            let reason = self.selector.last_reason();
            self.history.note_decided(entry, decision.fate, reason, starts_freeze);
        }
        // The program has heard of the removal of a replay when it first came.
        if !is_replay || decision.fate.is_output() {
            self.pending = Some(Pending::Decided(decision));
        }
        self.history.follow(&mut self.window);
    }

    /// Tells the stages where a new stream, or new `codec_data`, starts with the newest sent entry.
    fn prepare_stages(&mut self) {
        let Some(entry) = self.window.newest_sent() else { return };
        let is_replay = entry.route == Route::Replay;
        let replays_gop =
            is_replay && entry.unit().can_start_decoder() && self.decoder.is_drained();
        let restarts_decoder = entry.parsed.restarts_decoder;
        let new_codec_data = if is_replay { None } else { entry.parsed.codec_data.clone() };
        if replays_gop {
            self.checks.conclude(&mut self.reports);
            self.rewriter.start_replay();
        } else if restarts_decoder {
            self.restart_output();
            self.selector.end_sequence();
            if self.may_thin() {
                self.decoder.drain();
            }
        }
        self.has_new_codec_data = new_codec_data.is_some();
        if let Some(codec_data) = new_codec_data {
            self.set_codec_data(&codec_data);
        }
    }

    /// Returns the decision on the newest sent entry.
    fn run_stages(&mut self, arrivals: Arrivals) -> Option<Decision> {
        let entry = self.window.newest_sent()?;
        let candidate = entry.candidate();
        let unit = candidate.unit;
        let sight = if self.backlog.is_useless(entry) {
            Sight::NothingFollows
        } else if self.backlog.shows_whole_window() {
            Sight::Entries(usize::MAX)
        } else {
            Sight::Entries(self.plan.lookahead)
        };
        let ahead = ahead(&self.window, sight, arrivals);
        let continued = if unit.continues { self.history.last_picture(&self.window) } else { None };
        let next = self.window.undecided().next();
        let may_leave_out = self.selector.may_leave_out(candidate, &self.decoder);
        let mut input = rewriter_input(entry, continued, next, may_leave_out);

        let reports = &mut self.reports;
        let measure = |decision: &Decision, spare_references: &SpareReferences| {
            self.rewriter.measure(&input, decision, spare_references)
        };
        let decision = self.selector.decide(candidate, &ahead, measure, &mut self.decoder, reports);
        let fate = decision.fate;
        if !fate.is_output() {
            self.rewriter.skip(&input);
            self.checks.skip(unit);
            self.tally.note_decided(candidate, &decision, self.selector.last_reason(), 0);
            return Some(decision);
        }

        // A repeat in a hole may belong to a sub-layer that is otherwise removed.
        if fate.is_repeated() && !decision.edit.flattens {
            input.max_temporal_id = input.max_temporal_id.max(unit.role.temporal_id);
        }
        let written =
            self.rewriter.rewrite(&input, &decision, self.selector.spare_references(), reports);
        let size = written.size.total;
        self.checks.inspect(&written, candidate.controls.post_hrd, reports);
        feed_decoder(&mut self.decoder, &written);
        self.selector.note_output(candidate, &decision, size, &self.decoder, reports);
        self.rewriter.captions.note_output(&input, &decision);
        self.backlog.note_output(unit);
        self.tally.note_decided(candidate, &decision, None, size);
        if (unit.role.irap || decision.edit.starts_sequence()) && self.plan.backlog > 0 {
            self.preamble = self.rewriter.preamble(unit.index);
        }
        if self.selector.announcer.renews_codec_data() {
            self.rewriter.renew_codec_data();
            self.has_new_codec_data = true;
        }
        if self.selector.rests_after(candidate, fate) {
            self.decoder.drain();
        }
        Some(if size == 0 { Decision::removed(Cause::Empty) } else { decision })
    }

    /// For the access units that are decided from here on.
    pub(super) fn set_codec_data(&mut self, codec_data: &CodecData) {
        let sizes = codec_data.nals().map(|(_, bytes)| (LONG_START_CODE_LEN + bytes.len()) as u64);
        self.checks.set_out_of_band_size(sizes.sum());
        let is_new = !self.rewriter.has_codec_data(codec_data);
        if is_new {
            self.tally.read_codec_data(codec_data);
        }
        let parameter_sets = ParameterSets::first_in(codec_data, self.plan.hrd_syntax());
        let situation = parameter_sets.as_deref().map(|parameter_sets| Situation {
            parameter_sets,
            source_rate: self.rewriter.format_rate().or(parameter_sets.frame_rate),
            controls: &self.controls,
            lacks_delimiter: true,
        });
        let announcer = &mut self.selector.announcer;
        let announces = announcer.announce_in_codec_data(situation, is_new);
        self.rewriter.set_codec_data(codec_data, announces, announcer.announced());
    }

    /// The output from here on is checked and timed as a stream of its own.
    pub(super) fn restart_output(&mut self) {
        self.checks.conclude(&mut self.reports);
        self.rewriter.restart();
    }

    /// Whether the output may differ from the input. If not, it stays the input even where a drained
    /// decoder cannot follow that.
    pub(super) fn may_thin(&self) -> bool {
        self.treatment.can_thin_under(&self.controls)
    }
}

/// What the selector is shown of the access units behind the one that it decides.
#[derive(Clone, Copy)]
enum Sight {
    /// No picture to come needs that one, so for it the stream is as good as over.
    NothingFollows,
    /// This many at most.
    Entries(usize),
}

fn ahead<B: AsRef<[u8]> + Clone>(
    window: &Window<Entry<B>>,
    sight: Sight,
    arrivals: Arrivals,
) -> Ahead<impl Iterator<Item = Candidate<'_>> + Clone> {
    let (count, reaches_end) = match sight {
        Sight::NothingFollows => (0, true),
        Sight::Entries(count) => {
            (count, arrivals == Arrivals::Ended && window.waiting_len() < count)
        }
    };
    let entries = window.undecided().take(count);
    let pictures = entries.filter(|entry| entry.unit().header.is_some()).map(Entry::candidate);
    Ahead { pictures, reaches_end }
}

/// `continued` is the picture whose further slices `entry` holds, if that is all it holds.
fn rewriter_input<'a, B: AsRef<[u8]> + Clone>(
    entry: &'a Entry<B>,
    continued: Option<&'a AccessUnit>,
    next: Option<&Entry<B>>,
    may_leave_out: bool,
) -> Input<'a> {
    let unit = entry.unit();
    // Repeats stand in for the pictures of the higher sub-layers.
    let max_temporal_id = if entry.treatment.repeats() {
        MAX_TEMPORAL_ID
    } else {
        entry.candidate().max_temporal_id()
    };
    Input {
        unit,
        bytes: &entry.parsed.bytes,
        picture_of: continued.unwrap_or(unit),
        treatment: entry.treatment,
        max_temporal_id,
        may_leave_out,
        rasl_follows: unit.role.irap && next.is_some_and(|next| next.unit().role.rasl),
    }
}

/// Enters the picture into the model of the decoder, with the headers that it is output with.
fn feed_decoder(decoder: &mut Decoder, written: &Written) {
    let (Some(coded), Some(picture)) = (&written.picture, &written.unit.picture) else { return };
    if picture.skipped && !written.is_repeat {
        return;
    }
    let max_poc_lsb = coded.parameter_sets.sps.max_poc_lsb();
    let starts_sequence = picture.starts_sequence && coded.header.nal_type.is_irap();
    decoder.note_written_poc(coded.poc_lsb, max_poc_lsb, coded.ref_pic_set, starts_sequence);
    if coded.pic_output {
        decoder.show(picture);
    }
}

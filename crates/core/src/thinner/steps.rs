// SPDX-License-Identifier: MPL-2.0

//! Moves access units from the parser into the window, and through it.

use super::Thinner;
use super::entry::Entry;
use super::progress::{Arrivals, Demand, Ending, Pending};
use crate::decoder::Decoder;
use crate::parser::{BlockDetails, Parsed};
use crate::report::Error;
use crate::select::{Request, Route};
use crate::time::Time;

/// How many access units are read in a row, if they are there. Taking the stages in turns keeps
/// each in the CPU's caches.
const BATCH: usize = 24;

impl<B: AsRef<[u8]> + Clone> Thinner<B> {
    pub(super) fn take_block(&mut self, block: B, details: BlockDetails) {
        if self.ending == Ending::NotReached {
            self.parser.push(block, details);
            self.demand.raise_to(Demand::Work);
        }
    }

    /// Does one piece of work, or sets `demand` to `Idle` if none is left. Work near the output comes
    /// first, so that no more input is in hand than must be.
    pub(super) fn step(&mut self) -> Result<(), Error> {
        let needs_next = |entry: &Entry<B>| {
            self.rewriter.needs_next_picture(entry.unit()) || self.may_close_track(entry)
        };
        if self.backlog.has_due() {
            self.decide_oldest(Arrivals::MayFollow);
        } else if self.window.is_overfull() && self.window.held_len() > 0 {
            self.backlog.yield_oldest(&self.window);
        } else if self.window.is_overfull() || self.lookahead.has_too_many(&self.window) {
            self.stop_waiting();
            self.take_turn(Arrivals::MayFollow);
        } else if self.lookahead.is_ready(&self.window, self.looks_ahead(), needs_next) {
            self.take_turn(Arrivals::MayFollow);
        } else if !self.read_batch()? {
            self.step_without_input()?;
        } else if self.demand == Demand::Finish && !self.parser.has_bytes() {
            // Input that is not H.265 fails before the last of it is passed on.
            self.parser.check_recognised()?;
        }
        Ok(())
    }

    /// While nothing thins, a `lookahead` would gain nothing, and make other streams wait for this
    /// one in a muxer or a player.
    fn looks_ahead(&self) -> bool {
        self.plan.lookahead > 0 && (!self.has_consumers || self.is_thinning())
    }

    /// Whether the access unit waits for the next, to learn if it has to close an MP4 track.
    fn may_close_track(&self, entry: &Entry<B>) -> bool {
        self.selector.may_close_track(entry.unit()) && self.is_thinning()
    }

    /// Whether a property, or the load downstream, may remove the next picture.
    fn is_thinning(&self) -> bool {
        self.may_thin() || self.selector.is_limited()
    }

    /// All input is read. Lets out as much of what waits as `demand` asks for.
    fn step_without_input(&mut self) -> Result<(), Error> {
        if self.demand >= Demand::Release && self.parser.held() + self.window.waiting_len() > 0 {
            self.stop_waiting();
            self.take_turn(if self.demand == Demand::Finish {
                Arrivals::Ended
            } else {
                Arrivals::MayFollow
            });
            return Ok(());
        }
        let is_finishing = self.demand == Demand::Finish;
        if self.demand >= Demand::Drain {
            self.backlog.flush(&self.window, is_finishing);
        }
        if self.backlog.has_due() {
            return Ok(());
        }
        self.demand = Demand::Idle;
        if is_finishing {
            self.rewriter.captions.finish(&mut self.reports);
            self.selector.finish(&mut self.reports);
            self.restart();
            self.parser.check_at_end()?;
        }
        Ok(())
    }

    /// Returns whether there was an access unit to read.
    fn read_batch(&mut self) -> Result<bool, Error> {
        if let Some(error) = self.failure.take() {
            return Err(error);
        }
        let drains = self.demand >= Demand::Drain;
        if !self.parser.read(drains, &mut self.reports)? {
            return Ok(false);
        }
        for _ in 1..BATCH {
            // The end of `output-pictures` or of a cut must be seen before more is read. Pictures
            // behind it would take part in deriving the PTS of the last ones before it.
            if self.lookahead.may_end() {
                self.take_parsed(false);
            }
            match self.parser.read(false, &mut self.reports) {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => {
                    self.failure = Some(error);
                    break;
                }
            }
        }
        self.take_parsed(false);
        Ok(true)
    }

    /// Puts what the parser has ready into the window. With `must_decide`, that is all it has read.
    fn take_parsed(&mut self, must_decide: bool) {
        while let Some(parsed) = self.parser.pop(must_decide) {
            self.enter(parsed);
        }
        self.watch_ending();
    }

    pub(super) fn enter(&mut self, parsed: Parsed<B>) {
        let unit = &parsed.unit;
        self.tally.note_arrival(&parsed);
        if let Some(picture) = &unit.picture {
            self.treatment = self.plan.treatment.despite(picture.parameter_sets.obstacle);
        }
        let class = self.selector.classify(unit, &parsed.controls, &mut self.reports);
        let mut entry = Entry::new(parsed, class, self.treatment);
        if self.rewriter.needs_next_picture(entry.unit()) {
            entry.awaited_units = 1;
        }
        self.lookahead.push(&mut self.window, entry);
        self.lookahead.place(&mut self.window, self.parser.take_placed(), false);
    }

    /// Finishes the stream once the last picture of `output-pictures`, or of a cut, has come.
    pub(super) fn watch_ending(&mut self) {
        if self.ending != Ending::NotReached {
            return;
        }
        let Some(discarded) = self.lookahead.discard_past_end(&mut self.window) else { return };
        self.tally.note_removed(discarded.reason, discarded.pictures);
        self.parser.discard();
        self.marks.truncate(self.window.waiting_len());
        self.demand = Demand::Finish;
        self.ending = Ending::Reached;
    }

    /// Settles the times and the answer of the oldest access unit, without the later ones that it
    /// would wait for.
    fn stop_waiting(&mut self) {
        self.take_parsed(true);
        self.parser.flush_order();
        self.lookahead.place(&mut self.window, self.parser.take_placed(), true);
        self.watch_ending();
    }

    /// Has the oldest waiting access unit held or decided.
    fn take_turn(&mut self, arrivals: Arrivals) {
        let next = self.window.waiting().skip(1).map(Entry::unit).find(|unit| unit.counts());
        let closes_track =
            (next.is_some() || arrivals == Arrivals::Ended) && self.selector.closes_track(next);
        let has_waited = self.window.oldest_waiting().is_some_and(|it| self.may_close_track(it));
        let Some(entry) = self.lookahead.take_turn(&mut self.window) else { return };
        entry.awaited_units = entry.awaited_units.max(has_waited.into());
        if entry.candidate().reorders_listed() {
            self.selector.announcer.suspend_order();
        }
        self.marks.note_turn();
        if let Some(picture) = &entry.unit().picture
            && entry.unit().role.irap
        {
            self.decoder.expect_keyframe(picture);
        }
        let captions = &mut self.rewriter.captions;
        let binds_captions = captions.are_bound_to(entry.unit())
            && self.selector.may_leave_out(entry.candidate(), &self.decoder);
        captions.enter(entry.unit(), &entry.parsed.bytes, &mut self.reports);
        let (request, wanted) =
            self.selector.request_for(entry.candidate(), binds_captions, &self.decoder);
        entry.request = Request { closes_track, ..request };
        entry.wanted = wanted;

        let candidate = entry.candidate();
        if !self.history.require(self.selector.announcer.needs_history(candidate)) {
            self.backlog.pass();
            self.decide_oldest(arrivals);
            return;
        }
        let holding = self.selector.holding_for(candidate);
        let is_held = self.backlog.admit(&mut self.window, &self.decoder, holding);
        if self.needs_replay() {
            self.decoder.drain();
            self.backlog.replay(&mut self.window);
            self.selector.announcer.note_replay();
        }
        if !is_held {
            self.decide_oldest(arrivals);
        } else if let Some(entry) = self.window.newest_held() {
            let decision = self.selector.note_held(entry.candidate(), &mut self.reports);
            self.tally.note_held(entry.unit());
            self.pending = Some(Pending::Held(decision));
        }
    }

    /// Discards all that has not been decided. Later pictures still get the parameter sets in it.
    pub(super) fn discard_undecided(&mut self) {
        let in_window = self.window.discard_undecided().into_iter();
        let never_sent = in_window.filter(|entry| entry.route != Route::Replay);
        for parsed in never_sent.map(|entry| entry.parsed).chain(self.parser.discard()) {
            self.rewriter.carry_over(&parsed.unit, &parsed.bytes);
        }
        self.backlog.clear();
    }

    /// For a seek, or the end of the stream.
    pub(super) fn restart(&mut self) {
        self.parser.restart_decoder();
        self.restart_output();
        self.rewriter.captions.clear();
        self.lookahead.restart();
        self.selector.restart();
        self.tally.note_end();
        self.decoder = Decoder::default();
        self.restart_timeline(None, false);
    }

    /// Nothing before `start` is to be shown, and input without timestamps begins there.
    pub(super) fn restart_timeline(&mut self, start: Option<Time>, expects_timestamps: bool) {
        self.parser.start_segment(start.unwrap_or_default(), expects_timestamps);
        self.lookahead.start_segment(start);
        self.selector.start_segment(start.unwrap_or_default());
        self.history.clear(&mut self.window);
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Rules the waiting range of the window.
//!
//! Access units wait there for their PTS, for the answer to whether they are wanted, and for the
//! `lookahead`. The oldest has its turn once all of that is known.

use super::entry::Entry;
use crate::options::{Consumers, Controls, Plan};
use crate::parser::Playback;
use crate::report::Reason;
use crate::select::{Chooser, Wanted, Winners};
use crate::time::Time;
use crate::timing::Placed;
use crate::window::Window;
use std::sync::Arc;

/// Buffers without a picture pile up behind one that waits for its PTS, and never end that wait.
const MAX_EXTRA_ENTRIES: usize = 1024;

/// The pictures that were waiting behind the end of `output-pictures` or of a cut.
pub struct Discarded {
    pub pictures: u64,
    pub reason: Reason,
}

pub struct Lookahead {
    depth: usize,
    chooser: Option<Chooser>,
    /// `output-tolerance`, as the present `output-framerate` cuts it.
    tolerance: Time,
    winners: Winners,
    /// `waiting[..chosen]` have been offered to the chooser.
    chosen: usize,
    /// `waiting[..resolved]` also have a final answer, and no longer contend with others.
    resolved: usize,
}

impl Lookahead {
    pub fn new(plan: &Plan) -> Self {
        Self {
            depth: plan.lookahead,
            chooser: Chooser::new(plan),
            tolerance: Time::ZERO,
            winners: Winners::default(),
            chosen: 0,
            resolved: 0,
        }
    }

    pub fn set_tolerance(&mut self, tolerance: Time) {
        self.tolerance = tolerance;
    }

    pub fn set_playback(&mut self, playback: Playback) {
        if let Some(chooser) = &mut self.chooser {
            chooser.set_playback(playback);
        }
    }

    pub fn set_consumers(&mut self, consumers: Consumers) {
        if let Some(chooser) = &mut self.chooser {
            chooser.set_consumers(consumers);
        }
    }

    /// Nothing before `start` is to be shown.
    pub fn start_segment(&mut self, start: Option<Time>) {
        if let Some(chooser) = &mut self.chooser {
            chooser.start_segment(start);
        }
        self.winners.forget_from(0);
    }

    /// For a seek or the end of the stream, once nothing waits.
    pub fn restart(&mut self) {
        if let Some(chooser) = &mut self.chooser {
            chooser.restart();
        }
        self.chosen = 0;
        self.resolved = 0;
    }

    /// Whether `discard_past_end` can ever discard anything.
    pub fn may_end(&self) -> bool {
        self.chooser.as_ref().is_some_and(Chooser::may_end)
    }

    /// Has new controls hold for the access units that wait, too. If they `differ` from the last,
    /// the pictures are chosen anew.
    pub fn overrule<B: AsRef<[u8]> + Clone>(
        &mut self,
        window: &mut Window<Entry<B>>,
        controls: &Arc<Controls>,
        differ: bool,
    ) {
        for entry in window.waiting_mut() {
            entry.parsed.controls = controls.clone();
        }
        if differ && self.chooser.as_mut().is_some_and(Chooser::rewind) {
            if let Some(oldest) = window.oldest_waiting() {
                self.winners.forget_from(oldest.unit().index);
            }
            self.chosen = 0;
            self.resolved = 0;
            self.choose(window, false);
        }
    }

    /// To be followed by `place`.
    pub fn push<B: AsRef<[u8]> + Clone>(
        &mut self,
        window: &mut Window<Entry<B>>,
        mut entry: Entry<B>,
    ) {
        if let Some(chooser) = &mut self.chooser {
            entry.wanted = chooser.enter(&mut entry.parsed.unit);
        }
        window.push(entry);
    }

    /// Gives waiting pictures what follows from their place in output order: a derived PTS, and then
    /// the answer to whether they are wanted. With `must_decide`, the oldest gets that for certain.
    pub fn place<B: AsRef<[u8]> + Clone>(
        &mut self,
        window: &mut Window<Entry<B>>,
        placed: impl Iterator<Item = Placed>,
        must_decide: bool,
    ) {
        for Placed { index, derived_pts } in placed {
            if let Some(chooser) = &mut self.chooser {
                chooser.note_placed(index);
            } else if derived_pts.is_none() {
                continue;
            }
            let mut newest_first = window.waiting_mut().rev().enumerate();
            let found = newest_first
                .find(|(_, entry)| entry.unit().index == index && entry.unit().counts());
            if let Some((later_entries, entry)) = found {
                self.place_entry(entry, derived_pts, later_entries);
            }
        }
        self.choose(window, must_decide);
    }

    fn place_entry<B>(
        &mut self,
        entry: &mut Entry<B>,
        derived_pts: Option<Time>,
        later_entries: usize,
    ) {
        let unit = &mut entry.parsed.unit;
        let awaits_pts = unit.stamps.awaits_pts;
        let awaits_place = entry.wanted == Wanted::AwaitsPlace;
        if awaits_pts || awaits_place {
            entry.awaited_units = entry.awaited_units.max(later_entries);
        }
        if awaits_pts {
            unit.stamps.awaits_pts = false;
            unit.stamps.pts = derived_pts;
        }
        let Some(chooser) = &mut self.chooser else { return };
        if awaits_pts {
            chooser.note_pts(unit);
        }
        if awaits_place {
            let listing = chooser.place(unit);
            entry.set_listing(listing);
        }
    }

    /// Moves both cursors on as far as the answers are known.
    fn choose<B: AsRef<[u8]> + Clone>(&mut self, window: &mut Window<Entry<B>>, must_decide: bool) {
        let Some(chooser) = &mut self.chooser else {
            self.resolved = window.waiting_len();
            return;
        };
        for entry in window.waiting_mut().skip(self.chosen) {
            if entry.wanted == Wanted::AwaitsPlace
                && let Some(listing) = chooser.foresee_place(entry.unit())
            {
                entry.set_listing(listing);
            }
            let Some(wanted) = chooser.choose(entry.candidate(), self.tolerance) else { break };
            entry.wanted = wanted;
            self.chosen += 1;
        }
        while self.resolved < self.chosen {
            let Some(answer) = self.resolve_next(window, must_decide) else { return };
            if let Some(entry) = window.waiting_mut().nth(self.resolved) {
                entry.wanted = answer;
            }
            self.resolved += 1;
        }
    }

    /// The final answer for `waiting[resolved]`, unless that has to wait for more rivals.
    fn resolve_next<B: AsRef<[u8]> + Clone>(
        &mut self,
        window: &Window<Entry<B>>,
        must_decide: bool,
    ) -> Option<Wanted> {
        let mut unresolved = window.waiting().take(self.chosen).skip(self.resolved);
        let own = unresolved.next()?.candidate();
        let Wanted::Contends(bid) = own.wanted else { return Some(own.wanted) };
        let must_decide = must_decide && self.resolved <= self.depth;
        self.winners.resolve(
            own,
            bid,
            unresolved.map(Entry::candidate),
            self.tolerance,
            must_decide,
        )
    }

    /// Once the last picture to show has come, discards the access units that follow it.
    pub fn discard_past_end<B: AsRef<[u8]> + Clone>(
        &mut self,
        window: &mut Window<Entry<B>>,
    ) -> Option<Discarded> {
        let end = self.chooser.as_ref()?.end()?;
        let needed = window.waiting().take_while(|entry| entry.unit().index < end.index).count();
        self.chosen = self.chosen.min(needed);
        self.resolved = self.resolved.min(needed);
        let discarded = window.truncate_waiting(needed);
        let pictures = discarded.iter().filter(|entry| entry.unit().counts()).count() as u64;
        Some(Discarded { pictures, reason: end.reason })
    }

    /// Whether the oldest access unit has to have its turn, ready or not.
    pub fn has_too_many<B: AsRef<[u8]> + Clone>(&self, window: &Window<Entry<B>>) -> bool {
        window.waiting_len() > self.depth + MAX_EXTRA_ENTRIES
    }

    /// Whether all is known that the oldest access unit waits for. One that `needs_next` waits for
    /// the access unit after it, even without a `lookahead`.
    pub fn is_ready<B: AsRef<[u8]> + Clone>(
        &self,
        window: &Window<Entry<B>>,
        looks_ahead: bool,
        needs_next: impl Fn(&Entry<B>) -> bool,
    ) -> bool {
        let Some(oldest) = window.oldest_waiting() else { return false };
        let depth = if looks_ahead { self.depth } else { 0 };
        // The lookahead is of no use where it only sees pictures that still contend.
        let later_answers = if self.tolerance > Time::ZERO { depth } else { 0 };
        let later_entries = if needs_next(oldest) { depth.max(1) } else { depth };
        !oldest.unit().stamps.awaits_pts
            && self.resolved > later_answers
            && window.waiting_len() > later_entries
    }

    /// Moves the oldest waiting access unit into the held range, and returns it.
    pub fn take_turn<'a, B: AsRef<[u8]> + Clone>(
        &mut self,
        window: &'a mut Window<Entry<B>>,
    ) -> Option<&'a mut Entry<B>> {
        let entry = window.hold_next()?;
        self.chosen = self.chosen.saturating_sub(1);
        self.resolved = self.resolved.saturating_sub(1);
        if let Some(chooser) = &mut self.chooser {
            chooser.settle(entry.candidate());
        }
        Some(entry)
    }
}

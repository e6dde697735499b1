// SPDX-License-Identifier: MPL-2.0

//! Access units that wait for their PTS, for the answer to whether they are wanted, and for the
//! `lookahead`. The oldest has its turn once all of that is known.

use super::queue::{Entry, Queue};
use crate::options::{Config, Controls, MAX_HELD};
use crate::parser::MAX_ACCESS_UNIT_LEN;
use crate::select::{Chooser, Wanted, Winners};
use crate::timing::Placed;
use std::sync::Arc;

/// Buffers without a picture pile up behind one that waits for its PTS, and never end that wait.
const MAX_EXTRA_ENTRIES: usize = 1024;

pub struct Lookahead<B> {
    pub depth: usize,
    pub queue: Queue<B>,
    pub chooser: Option<Chooser>,
    /// In nanoseconds, as `output-framerate` now cuts it.
    pub tolerance: u64,
    winners: Winners,
    /// So many entries, from the oldest, have been put to the chooser. Of those, so many no longer
    /// contend with others.
    chosen: usize,
    resolved: usize,
}

impl<B: AsRef<[u8]> + Clone> Lookahead<B> {
    pub fn new(config: &Config) -> Self {
        Self {
            depth: config.lookahead.min(MAX_HELD) as usize,
            queue: Queue::new(),
            chooser: Chooser::new(config),
            tolerance: config.effective_tolerance(&Controls::default()),
            winners: Winners::default(),
            chosen: 0,
            resolved: 0,
        }
    }

    /// Has new controls hold for the access units that wait, too.
    pub fn overrule(&mut self, controls: &Arc<Controls>, are_news: bool) {
        self.queue.entries.iter_mut().for_each(|entry| entry.parsed.controls = controls.clone());
        if are_news && self.chooser.as_mut().is_some_and(Chooser::rewind) {
            self.winners
                .forget_from(self.queue.entries.front().map_or(u64::MAX, |e| e.parsed.unit.index));
            (self.chosen, self.resolved) = (0, 0);
            self.choose(false);
        }
    }

    pub fn start_segment(&mut self, start: u64) {
        self.chooser.iter_mut().for_each(|chooser| chooser.start_segment(start));
        self.winners.forget_from(0);
    }

    pub fn push(&mut self, mut entry: Entry<B>) {
        let placed = std::mem::take(&mut entry.parsed.placed);
        entry.wanted = self
            .chooser
            .as_mut()
            .map_or(Wanted::Yes, |chooser| chooser.enter(&mut entry.parsed.unit));
        self.queue.push(entry);
        self.place(&placed, false);
        // The vector goes back, to be used again.
        if let Some(entry) = self.queue.entries.back_mut() {
            entry.parsed.placed = placed;
        }
    }

    /// Gives queued pictures what follows from their turn in output order: a derived PTS, and then
    /// the answer to whether they are wanted. With `must_decide`, the oldest gets that for certain.
    #[inline(always)]
    pub fn place(&mut self, placed: &[Placed], must_decide: bool) {
        let chooses = self.chooser.is_some();
        for &Placed { index, derived_pts } in
            placed.iter().filter(|placed| chooses || placed.derived_pts.is_some())
        {
            let mut newest_first = self.queue.entries.iter_mut().rev().enumerate();
            let found = newest_first
                .find(|(_, entry)| entry.parsed.unit.index == index && entry.parsed.unit.counts());
            let Some((later, entry)) = found else { continue };
            let (unit, awaits_place) =
                (&mut entry.parsed.unit, entry.wanted == Wanted::AwaitsPlace);
            if unit.stamps.awaits_pts || awaits_place {
                entry.waited_for = entry.waited_for.max(later);
            }
            if std::mem::take(&mut unit.stamps.awaits_pts) {
                unit.stamps.pts = derived_pts;
                self.chooser.iter().for_each(|chooser| chooser.note_pts(unit));
            }
            if let Some(chooser) = self.chooser.as_mut().filter(|_| awaits_place) {
                entry.wanted = chooser.place(unit);
            }
        }
        if chooses { self.choose(must_decide) } else { self.resolved = self.queue.len() }
    }

    fn choose(&mut self, must_decide: bool) {
        let entries = &mut self.queue.entries;
        let Some(chooser) = &mut self.chooser else { return };
        while let Some(entry) = entries.get_mut(self.chosen)
            && let Some(wanted) =
                chooser.choose(entry.candidate(), &entry.parsed.controls, self.tolerance)
        {
            (entry.wanted, self.chosen) = (wanted, self.chosen + 1);
        }
        while self.resolved < self.chosen {
            let own = entries[self.resolved].candidate();
            if let Wanted::Contends(bid) = own.wanted {
                let later = entries.range(self.resolved + 1..self.chosen).map(Entry::candidate);
                let must_decide = must_decide && self.resolved <= self.depth;
                let Some(wanted) =
                    self.winners.resolve((own, bid), later, self.tolerance, must_decide)
                else {
                    return;
                };
                entries[self.resolved].wanted = wanted;
            }
            self.resolved += 1;
        }
    }

    /// Once the last of `output-pictures` has come, discards what follows it, and counts that.
    pub fn cut_at_end(&mut self) -> Option<u64> {
        let count = self.queue.truncate(self.chooser.as_ref()?.end()?);
        (self.chosen, self.resolved) =
            (self.chosen.min(self.queue.len()), self.resolved.min(self.queue.len()));
        Some(count)
    }

    /// Whether the oldest access unit has to have its turn, ready or not.
    pub fn is_overfull(&self) -> bool {
        self.queue.bytes > MAX_ACCESS_UNIT_LEN || self.queue.len() > self.depth + MAX_EXTRA_ENTRIES
    }

    /// Whether all is known that the oldest access unit waits for. It may `need_next` in any case.
    pub fn is_ready(&self, needs_next: impl Fn(&Entry<B>) -> bool) -> bool {
        // The lookahead is of no use where it only sees pictures that still contend.
        let answers = if self.tolerance > 0 { self.depth } else { 0 };
        self.queue.entries.front().is_some_and(|entry| {
            !entry.parsed.unit.stamps.awaits_pts
                && self.resolved > answers
                && self.queue.len() > self.depth.max(needs_next(entry).into())
        })
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Entry<B>> {
        let entry = self.queue.pop()?;
        (self.chosen, self.resolved) =
            (self.chosen.saturating_sub(1), self.resolved.saturating_sub(1));
        self.chooser
            .iter_mut()
            .for_each(|chooser| chooser.settle(&entry.parsed.unit, &entry.parsed.controls));
        Some(entry)
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Access units that wait for their timestamps, or for the pictures ahead.

use crate::options::Treatment;
use crate::parser::{MAX_ACCESS_UNIT_LEN, Parsed};
use crate::select::{Candidate, Class, Wanted};
use std::collections::VecDeque;

/// Past this, access units are decided sooner than `lookahead` asks.
const MAX_HELD_BYTES: usize = MAX_ACCESS_UNIT_LEN;
/// Buffers without a picture pile up behind one that waits for its PTS, and never end that wait.
const MAX_EXTRA_ENTRIES: usize = 1024;

pub struct Entry<B> {
    pub parsed: Box<Parsed<B>>,
    pub class: Class,
    pub wanted: Wanted,
    pub treatment: Treatment,
    /// How many later ones had to arrive before it could be decided, `lookahead` aside.
    pub waited_for: usize,
}

impl<B> Entry<B> {
    pub fn candidate(&self) -> Candidate<'_> {
        let Self { class, wanted, treatment, .. } = *self;
        Candidate { unit: &self.parsed.unit, class, wanted, treatment }
    }
}

pub struct Queue<B> {
    /// In decoding order. Only `push` and `pop` may change its length.
    pub entries: VecDeque<Entry<B>>,
    /// For so many of them, from the oldest, it is settled whether they are wanted.
    pub chosen: usize,
    held_bytes: usize,
}

impl<B: AsRef<[u8]> + Clone> Queue<B> {
    pub fn new() -> Self {
        Self { entries: VecDeque::new(), chosen: 0, held_bytes: 0 }
    }

    pub fn push(&mut self, entry: Entry<B>) {
        self.held_bytes += entry.parsed.arrived().len();
        self.entries.push_back(entry);
    }

    pub fn pop(&mut self) -> Option<Entry<B>> {
        self.chosen = self.chosen.saturating_sub(1);
        self.entries.pop_front().inspect(|entry| self.held_bytes -= entry.parsed.arrived().len())
    }

    pub fn is_overfull(&self, lookahead: usize) -> bool {
        self.held_bytes > MAX_HELD_BYTES || self.entries.len() > lookahead + MAX_EXTRA_ENTRIES
    }

    /// Discards the entries from access unit `index` on. Returns how many had a picture.
    pub fn truncate(&mut self, index: u64) -> u64 {
        let first = self.entries.partition_point(|entry| entry.parsed.unit.index < index);
        self.chosen = self.chosen.min(first);
        let discarded = self.entries.drain(first..).map(|entry| entry.parsed);
        discarded
            .inspect(|parsed| self.held_bytes -= parsed.arrived().len())
            .filter(|parsed| parsed.unit.counts())
            .count() as u64
    }

    /// The picture with this index, and how many entries have come after it.
    pub fn find(&mut self, index: u64) -> Option<(usize, &mut Entry<B>)> {
        let mut newest_first = self.entries.iter_mut().rev().enumerate();
        newest_first
            .find(|(_, entry)| entry.parsed.unit.index == index && entry.parsed.unit.counts())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_discarded_entry_no_longer_counts_though_extraction_has_changed_its_size() {
        let (mut queue, mut parsed) = (Queue::<&[u8]>::new(), Parsed::new(Default::default()));
        parsed.source.push(&[0; 10][..], 0..10);
        parsed.bytes.push_new(&[0; 30]);
        let (class, wanted, treatment) = Default::default();
        queue.push(Entry { parsed: parsed.into(), class, wanted, treatment, waited_for: 0 });
        queue.truncate(0);
        assert_eq!((queue.entries.len(), queue.held_bytes), (0, 0));
    }
}

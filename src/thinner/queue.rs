// SPDX-License-Identifier: MPL-2.0

//! Access units that have been read, and wait for their timestamps or for those ahead.

use super::intake::MAX_ACCESS_UNIT_LEN;
use crate::h265::codec_data::CodecData;
use crate::h265::spans::Spans;
use crate::options::Controls;
use crate::select::{Candidate, Chooser, Wish};
use std::collections::VecDeque;
use std::sync::Arc;

/// Past this, access units leave sooner than `lookahead` asks.
const MAX_HELD_BYTES: usize = MAX_ACCESS_UNIT_LEN;
/// Buffers without a picture pile up behind one that waits for its PTS, and never end that wait.
const MAX_EXTRA_RECORDS: usize = 1024;

pub struct Record<B> {
    pub candidate: Candidate,
    pub bytes: Spans<B>,
    /// The bytes as they arrived, if extraction has changed them.
    pub source: Spans<B>,
    /// The record that holds from it on, if extraction has made one.
    pub codec_data: Option<Box<CodecData>>,
    /// Those in force when it arrived.
    pub controls: Arc<Controls>,
    /// Where in `arrived` the block starts that describes it.
    pub label_at: Option<usize>,
    /// Whether it came with a timestamp.
    pub was_stamped: bool,
    /// How many later ones had to arrive before it could leave, `lookahead` aside.
    pub waited_for: usize,
    pub marks_after: usize,
    /// Whether a decoder starts afresh at it.
    pub starts_anew: bool,
}

impl<B: AsRef<[u8]> + Clone> Record<B> {
    #[inline]
    pub fn arrived(&self) -> &Spans<B> {
        if self.source.len() > 0 { &self.source } else { &self.bytes }
    }

    /// Fills a blank record with what another thinner has read.
    #[inline]
    pub fn adopt(&mut self, other: &Self) {
        self.candidate.unit.clone_from(&other.candidate.unit);
        self.candidate.wish = Wish::default();
        other.bytes.pieces(0..other.bytes.len()).for_each(|piece| self.bytes.push_piece(piece));
        self.codec_data.clone_from(&other.codec_data);
        (self.label_at, self.marks_after) = (None, 0);
        (self.was_stamped, self.starts_anew) = (other.was_stamped, other.starts_anew);
    }
}

pub struct Queue<B> {
    records: VecDeque<Box<Record<B>>>,
    held_bytes: usize,
    /// Used records, whose vectors keep their room.
    #[expect(clippy::vec_box, reason = "records are large, and move between the two lists")]
    spare: Vec<Box<Record<B>>>,
}

impl<B: AsRef<[u8]> + Clone> Queue<B> {
    pub fn new() -> Self {
        Self { records: VecDeque::new(), held_bytes: 0, spare: Vec::new() }
    }

    #[inline]
    pub fn blank_record(&mut self, controls: &Arc<Controls>) -> Box<Record<B>> {
        let Some(mut record) = self.spare.pop() else {
            let (candidate, bytes, controls) =
                (Candidate::default(), Spans::default(), controls.clone());
            return Box::new(Record {
                candidate,
                bytes,
                controls,
                source: Spans::default(),
                codec_data: None,
                label_at: None,
                was_stamped: false,
                waited_for: 0,
                marks_after: 0,
                starts_anew: false,
            });
        };
        if !Arc::ptr_eq(&record.controls, controls) {
            record.controls = controls.clone();
        }
        record
    }

    #[inline]
    pub fn recycle(&mut self, mut record: Box<Record<B>>) {
        record.bytes.clear();
        record.source.clear();
        record.codec_data = None;
        self.spare.push(record);
    }

    #[inline]
    pub fn push(&mut self, record: Box<Record<B>>) {
        self.held_bytes += record.arrived().len();
        self.records.push_back(record);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Box<Record<B>>> {
        self.records.pop_front().inspect(|record| self.held_bytes -= record.arrived().len())
    }

    pub fn records(&self) -> &VecDeque<Box<Record<B>>> {
        &self.records
    }

    pub fn records_mut(
        &mut self,
    ) -> impl DoubleEndedIterator<Item = &mut Record<B>> + ExactSizeIterator {
        self.records.iter_mut().map(Box::as_mut)
    }

    pub fn is_too_large(&self, lookahead: usize) -> bool {
        self.held_bytes > MAX_HELD_BYTES || self.records.len() > lookahead + MAX_EXTRA_RECORDS
    }

    /// Asks `chooser` about each picture whose turn has come. The last `unstamped` play no part.
    #[inline(never)]
    pub fn choose(&mut self, chooser: &mut Chooser, unstamped: usize) {
        for (index, is_listed) in chooser.placed() {
            let awaits = |Candidate { unit, wish, .. }: &Candidate| {
                unit.index == index && *wish == Wish::Unplaced
            };
            if let Some(record) = self.resolve(unstamped, awaits) {
                record.candidate.wish = Wish::Untimed { is_listed };
            }
        }
        let stamped = self.records.len() - unstamped;
        let last_known =
            self.records.range(..stamped).rposition(|record| record.candidate.wish.is_known());
        for record in self.records.range_mut(last_known.map_or(0, |at| at + 1)..stamped) {
            let Some(wish) = chooser.choose(&record.candidate, &record.controls) else { return };
            record.candidate.wish = wish;
        }
    }

    /// Discards the records from access unit `index` on.
    pub fn truncate(&mut self, index: u64) {
        while self.records.back().is_some_and(|record| record.candidate.unit.index >= index) {
            self.held_bytes -= self.records.pop_back().map_or(0, |record| record.arrived().len());
        }
    }

    /// Finds the record that `awaits` something, and notes how long it has waited.
    #[inline]
    fn resolve(
        &mut self,
        unstamped: usize,
        awaits: impl Fn(&Candidate) -> bool,
    ) -> Option<&mut Record<B>> {
        let stamped = self.records.len() - unstamped;
        let at = (0..stamped).rfind(|&at| awaits(&self.records[at].candidate))?;
        let record = &mut self.records[at];
        record.waited_for = record.waited_for.max(stamped - 1 - at);
        Some(record)
    }

    /// Takes access unit indices with their PTS. The last `unstamped` records play no part.
    #[inline]
    pub fn give_pts(&mut self, resolved: &mut Vec<(u64, u64)>, unstamped: usize) {
        for (index, pts) in resolved.drain(..) {
            let awaits =
                |Candidate { unit, .. }: &Candidate| unit.index == index && unit.stamps.awaits_pts;
            if let Some(record) = self.resolve(unstamped, awaits) {
                let stamps = &mut record.candidate.unit.stamps;
                (stamps.pts, stamps.awaits_pts) = (Some(pts), false);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_discarded_record_no_longer_counts_though_extraction_has_changed_its_size() {
        let mut queue = Queue::<&[u8]>::new();
        let mut record = queue.blank_record(&Arc::default());
        record.source.push(&[0; 10], 0..10);
        record.bytes.push_new(&[0; 30]);
        queue.push(record);
        queue.truncate(0);
        assert_eq!((queue.records.len(), queue.held_bytes), (0, 0));
    }
}

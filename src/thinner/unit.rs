// SPDX-License-Identifier: MPL-2.0

//! An access unit whose fate is decided.

use super::queue::Record;
use crate::conformance::Checks;
use crate::h265::spans::Piece;
use crate::options::Controls;
use crate::picture::AccessUnit;
use crate::rewrite::Layout;
use crate::select::Decision;
use std::ops::Range;

/// An access unit of the input, and what leaves of it. Times are in nanoseconds.
pub struct Unit<'a, B> {
    pub(super) record: &'a Record<B>,
    /// `None` if it is removed.
    pub(super) layout: Option<&'a Layout>,
    pub(super) checks: &'a Checks,
    pub(super) codec_data: Option<&'a [u8]>,
    pub(crate) decision: Decision,
}

impl<'a, B: AsRef<[u8]> + Clone> Unit<'a, B> {
    /// Its place in the input, from 0. `None` for parameter sets or SEI without a picture.
    pub fn index(&self) -> Option<u64> {
        self.parsed().counts().then_some(self.parsed().index)
    }

    /// Whether a repeat of another picture leaves in its place.
    pub fn is_repeat(&self) -> bool {
        self.decision.is_repeated
    }

    /// Whether it leaves, as itself or as a repeat.
    pub fn is_kept(&self) -> bool {
        self.layout.is_some()
    }

    /// Whether it leaves only for the sake of other pictures, and is not to be shown.
    pub fn is_hidden(&self) -> bool {
        self.is_kept() && self.decision.recoding.is_hidden
    }

    /// Whether a decoder of the output shows it.
    pub fn is_shown(&self) -> bool {
        let is_output = self.parsed().picture.as_ref().is_none_or(|picture| picture.is_output());
        self.is_kept() && !self.is_hidden() && self.parsed().counts() && is_output
    }

    /// Whether it is an IRAP picture, at which decoding can start.
    pub fn is_keyframe(&self) -> bool {
        let is_made_one = self.is_kept() && self.decision.recoding.starts_sequence();
        let was_one = self.parsed().header.is_some_and(|header| header.nal_type.is_irap());
        is_made_one || was_one && !self.is_repeat()
    }

    /// Its temporal sub-layer.
    pub fn temporal_id(&self) -> u8 {
        self.parsed().role.temporal_id
    }

    /// The given presentation time, or else a derived one.
    pub fn pts(&self) -> Option<u64> {
        self.parsed().stamps.pts
    }

    /// The given decoding time, or else a derived one.
    pub fn dts(&self) -> Option<u64> {
        self.parsed().stamps.dts
    }

    /// Its duration in the input.
    pub fn duration(&self) -> Option<u64> {
        self.parsed().stamps.duration
    }

    /// The `codec_data` that holds from here on, if it is news. Only [`Config::tile_set`] makes any.
    ///
    /// [`Config::tile_set`]: crate::Config::tile_set
    pub fn codec_data(&self) -> Option<&'a [u8]> {
        self.codec_data
    }

    /// The bytes that leave, in order. There are none if it is removed.
    pub fn pieces(&self) -> impl Iterator<Item = Piece<'a, B>> + use<'a, B> {
        let bytes = &self.record.bytes;
        self.layout.into_iter().flat_map(move |layout| layout.pieces(bytes))
    }

    /// An upper bound on the count of `pieces`: a border between two blocks splits one part at most.
    #[inline]
    pub(crate) fn max_pieces(&self) -> usize {
        let borders = self.record.bytes.span_count().saturating_sub(1);
        self.layout.map_or(0, |layout| layout.part_count() + borders)
    }

    /// The bytes that leave, or those that were removed.
    pub(crate) fn size(&self) -> usize {
        self.layout.map_or(self.record.bytes.len(), |layout| layout.size.total as usize)
    }

    pub(crate) fn dpb_fullness(&self) -> Option<u64> {
        self.layout.and_then(|_| self.checks.dpb_fullness())
    }

    pub(crate) fn parsed(&self) -> &'a AccessUnit {
        &self.record.candidate.unit
    }

    pub(crate) fn controls(&self) -> &'a Controls {
        &self.record.controls
    }

    /// How many later ones had to arrive first, `lookahead` aside.
    pub(crate) fn waited_for(&self) -> usize {
        self.record.waited_for
    }

    /// Whether it came with a timestamp.
    pub(crate) fn was_stamped(&self) -> bool {
        self.record.was_stamped
    }

    /// The block whose flags and other attachments are meant for this access unit.
    pub(crate) fn own_block(&self) -> Option<&'a B> {
        let at = self.record.label_at?;
        match self.record.arrived().pieces(at..at + 1).next()? {
            Piece::Input(block, _) => Some(block),
            Piece::New(_) => None,
        }
    }

    /// Where it lies, if it leaves unchanged and arrived in one block.
    #[inline]
    pub(crate) fn unchanged_span(&self) -> Option<(&'a B, Range<usize>)> {
        let bytes = &self.record.bytes;
        bytes
            .only_span()
            .filter(|_| self.layout.is_some_and(|layout| layout.is_unchanged(bytes.len() as u64)))
    }
}

// SPDX-License-Identifier: MPL-2.0

//! An access unit whose fate is decided, as the program sees it.

use super::entry::Entry;
use crate::h265::{Layout, Piece};
use crate::options::Plan;
use crate::picture::AccessUnit;
use crate::report::Reason;
use crate::select::{Decision, Fate};
use crate::time::{FrameRate, Time};
use std::fmt;

/// An access unit of the input, and what is output of it. Times are in nanoseconds.
pub struct Unit<'a, B> {
    pub(super) entry: &'a Entry<B>,
    pub(super) decision: Decision,
    /// Whether it goes into the backlog, so that `decision` is not final.
    pub(super) is_held: bool,
    pub(super) plan: &'a Plan,
    /// The present rate of `output-framerate`.
    pub(super) grid_rate: Option<FrameRate>,
    /// Whether the SPS of the output announces no reordering.
    pub(super) is_in_order: bool,
    /// These three are of the last access unit that was output, which may be an earlier one.
    pub(super) layout: &'a Layout,
    pub(super) dpb_fullness: Option<u64>,
    pub(super) preamble: &'a [u8],
    pub(super) codec_data: Option<&'a [u8]>,
    pub(super) reason: Option<Reason>,
    pub(super) ends_prediction: bool,
}

impl<B> fmt::Debug for Unit<'_, B> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let unit = self.entry.unit();
        formatter
            .debug_struct("Unit")
            .field("index", &unit.index)
            .field("poc", &unit.poc())
            .field("pts", &unit.stamps.pts.map(Time::nanos))
            .field("fate", &self.decision.fate)
            .finish_non_exhaustive()
    }
}

impl<'a, B: AsRef<[u8]> + Clone> Unit<'a, B> {
    /// Its place in the input, from 0. `None` for parameter sets or SEI without a picture.
    pub fn index(&self) -> Option<u64> {
        self.input().counts().then_some(self.input().index)
    }

    /// What becomes of it.
    pub fn fate(&self) -> Fate {
        self.decision.fate
    }

    /// Whether it is output, as itself or as a repeat.
    pub fn is_kept(&self) -> bool {
        self.fate().is_output()
    }

    /// Whether a repeat of another picture is output in its place.
    pub fn is_repeat(&self) -> bool {
        self.fate().is_repeated()
    }

    /// Whether it is output but not to be shown: for the sake of other pictures, or as a repeat that
    /// only keeps the output flowing.
    pub fn is_hidden(&self) -> bool {
        self.decision.hides()
    }

    /// Whether a decoder of the output shows it. None does if a decoder of the input would not.
    pub fn is_shown(&self) -> bool {
        self.is_kept() && !self.is_hidden() && self.input().is_output()
    }

    /// Whether it lies outside the [`Config::trim`](crate::Config::trim).
    pub fn is_trimmed(&self) -> bool {
        self.input().is_trimmed
    }

    /// The option that it is removed or repeated for, also if it only needs what that removed.
    pub fn reason(&self) -> Option<Reason> {
        self.reason
    }

    /// Whether it is an IRAP picture, at which decoding can start.
    pub fn is_keyframe(&self) -> bool {
        let is_made_one =
            self.is_kept() && self.decision.edit.starts_sequence() && self.input().counts();
        let was_one = self.input().header.is_some_and(|header| header.nal_type.is_irap());
        is_made_one || was_one && !self.is_repeat()
    }

    /// Whether no later picture predicts from it or from any that was output before. A decoder can
    /// then be drained, and has to be if it is to show a single picture at once.
    pub fn ends_prediction(&self) -> bool {
        self.ends_prediction
    }

    /// Its temporal sub-layer.
    pub fn temporal_id(&self) -> u8 {
        self.input().role.temporal_id
    }

    /// Its picture order count in the input.
    pub fn poc(&self) -> Option<i64> {
        self.input().poc()
    }

    /// The given presentation time, or else a derived one.
    pub fn pts(&self) -> Option<u64> {
        self.input().stamps.pts.map(Time::unsigned)
    }

    /// The given decoding time, or else a derived one. Where that would be below zero, it is zero.
    pub fn dts(&self) -> Option<u64> {
        self.input().stamps.dts.map(Time::unsigned)
    }

    /// Its duration in the input.
    pub fn duration(&self) -> Option<u64> {
        self.input().stamps.duration.map(Time::unsigned)
    }

    /// The `codec_data` that holds from here on, if it is new. Only
    /// [`Config::tile_set`](crate::Config::tile_set) makes any.
    pub fn codec_data(&self) -> Option<&'a [u8]> {
        self.codec_data
    }

    /// The bytes that are output, in order. There are none if it is removed.
    pub fn pieces(&self) -> impl Iterator<Item = Piece<'a, B>> + use<'a, B> {
        let pieces = self.layout.pieces(&self.entry.parsed.bytes);
        pieces.take(if self.is_kept() { usize::MAX } else { 0 })
    }

    /// The number of bytes that are output, or of those that were removed.
    pub fn size(&self) -> usize {
        if self.is_kept() { self.layout.size.total as usize } else { self.entry.parsed.bytes.len() }
    }

    /// The block that starts with it, and whose attachments are so meant for it.
    pub fn block(&self) -> Option<&'a B> {
        self.entry.parsed.own_block()
    }

    pub(super) fn input(&self) -> &'a AccessUnit {
        self.entry.unit()
    }
}

// SPDX-License-Identifier: MPL-2.0

//! What the parser hands on: an access unit with its bytes.

use crate::h265::{CodecData, Spans};
use crate::options::Controls;
use crate::picture::AccessUnit;
use crate::timing::Placed;
use std::sync::Arc;

/// It goes back to the parser after use, so that its vectors keep their room.
pub struct Parsed<B> {
    pub unit: AccessUnit,
    pub bytes: Spans<B>,
    /// The bytes as they arrived, if extraction has changed them.
    pub source: Spans<B>,
    /// The `codec_data` that holds from it on, if extraction has made one.
    pub codec_data: Option<Box<CodecData>>,
    /// Those in force when it arrived.
    pub controls: Arc<Controls>,
    /// Where in `arrived` the block starts that describes it.
    pub label_at: Option<usize>,
    /// Whether a decoder starts afresh at it.
    pub restarts_decoder: bool,
    /// Whether its end showed only with the next one, though the blocks claim to be aligned.
    pub is_late: bool,
    /// The pictures, itself perhaps among them, whose turn in output order has come with it.
    pub placed: Vec<Placed>,
}

impl<B: AsRef<[u8]> + Clone> Parsed<B> {
    pub fn new(controls: Arc<Controls>) -> Self {
        let (unit, bytes, source, placed) = Default::default();
        Self {
            unit,
            bytes,
            source,
            codec_data: None,
            controls,
            label_at: None,
            restarts_decoder: false,
            is_late: false,
            placed,
        }
    }

    pub fn arrived(&self) -> &Spans<B> {
        if self.source.len() > 0 { &self.source } else { &self.bytes }
    }

    /// Lets go of the input's blocks.
    #[inline(always)]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.source.clear();
        self.placed.clear();
        (self.codec_data, self.label_at, self.restarts_decoder) = (None, None, false);
    }

    /// Fills a cleared one with what another parser has read.
    pub fn copy_from(&mut self, other: &Self) {
        self.unit.copy_from(&other.unit);
        other.bytes.pieces(0..other.bytes.len()).for_each(|piece| self.bytes.push_piece(piece));
        self.codec_data.clone_from(&other.codec_data);
        self.restarts_decoder = other.restarts_decoder;
    }
}

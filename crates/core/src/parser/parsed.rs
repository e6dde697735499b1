// SPDX-License-Identifier: MPL-2.0

//! What the parser hands on: an access unit with its bytes.

use crate::h265::{CodecData, Piece, Spans};
use crate::options::Controls;
use crate::picture::AccessUnit;
use std::sync::Arc;

pub struct Parsed<B> {
    /// It is large, so the box spares the queues from moving it.
    pub unit: Box<AccessUnit>,
    pub bytes: Spans<B>,
    /// The bytes as they arrived, if extraction has changed them.
    pub unextracted: Option<Box<Spans<B>>>,
    /// The `codec_data` that holds from this access unit on, if extraction has made one.
    pub codec_data: Option<Box<CodecData>>,
    /// The controls that were in force when it arrived.
    pub controls: Arc<Controls>,
    /// The offset in `arrived` of the block that describes it.
    pub own_block_at: Option<usize>,
    /// Whether it is a keyframe that has nothing to do with the pictures before it.
    pub restarts_decoder: bool,
    /// Whether its end showed only with the next one, though the blocks claim to be aligned.
    pub awaited_next: bool,
}

impl<B: AsRef<[u8]> + Clone> Parsed<B> {
    /// The bytes of the access unit as they arrived, before any extraction.
    pub fn arrived(&self) -> &Spans<B> {
        self.unextracted.as_deref().unwrap_or(&self.bytes)
    }

    /// The block whose flags and attachments are meant for this access unit.
    pub fn own_block(&self) -> Option<&B> {
        let at = self.own_block_at?;
        match self.arrived().pieces(at..at + 1).next()? {
            Piece::Input(block, _) => Some(block),
            Piece::New(_) => None,
        }
    }

    /// The same access unit for another thinner, which takes it as its input.
    pub fn copy_with(&self, controls: Arc<Controls>) -> Self {
        let mut bytes = Spans::default();
        for piece in self.bytes.pieces(0..self.bytes.len()) {
            bytes.push_piece(piece);
        }
        Self {
            unit: self.unit.clone(),
            bytes,
            unextracted: None,
            codec_data: self.codec_data.clone(),
            controls,
            own_block_at: None,
            restarts_decoder: self.restarts_decoder,
            awaited_next: false,
        }
    }
}

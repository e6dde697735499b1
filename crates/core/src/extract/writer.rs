// SPDX-License-Identifier: MPL-2.0

//! Puts an access unit together, as if it had arrived like that.

use crate::h265::sei::{self, MAX_SEI_LEN, Message};
use crate::h265::{Framed, Layout, Nal, NalHeader, Scratch, Source, Spans};

#[derive(Default)]
pub struct Writer {
    pub layout: Layout,
    nals: Vec<Nal>,
    pub scratch: Scratch,
    rbsp: Vec<u8>,
}

impl Writer {
    pub fn clear(&mut self) {
        self.layout.clear();
        self.nals.clear();
    }

    /// Adds the NAL unit that `write` lays out to `nals`, unless it fails.
    fn list(&mut self, header: NalHeader, first_byte: u8, write: impl FnOnce(&mut Layout) -> bool) {
        let before = self.layout.size;
        if write(&mut self.layout) {
            let (end, len) =
                (self.layout.size.total, self.layout.size.nal_units - before.nal_units);
            let prefix_len = (end - len - before.total) as u8;
            let (start, end) = ((end - len) as usize, end as usize);
            self.nals.push(Nal { header, first_byte, prefix_len, start, end });
        }
    }

    pub fn keep(&mut self, nal: &Nal) {
        self.list(nal.header, nal.first_byte, |layout| {
            layout.keep_as(nal, nal.end, nal.header);
            true
        });
    }

    /// Keeps a unit, with `head` in place of the start of its payload. `replaced` counts the old
    /// bytes, NAL unit header included.
    pub fn keep_with_head(&mut self, nal: &Nal, replaced: usize, head: &[u8]) {
        let write =
            |layout: &mut Layout| layout.keep_with_head(nal, nal.end, replaced, nal.header, head);
        self.list(nal.header, head.first().copied().unwrap_or(0), write);
    }

    pub fn add(&mut self, header: NalHeader, payload: &[u8]) {
        self.list(header, payload.first().copied().unwrap_or(0), |layout| {
            layout.add(header, payload)
        });
    }

    /// Keeps an SEI NAL unit but for the messages that `is_gone` picks. Returns whether any went.
    pub fn keep_messages(
        &mut self,
        nal: &Nal,
        bytes: &dyn Source,
        is_gone: fn(&Message) -> bool,
    ) -> bool {
        let mut rest = std::mem::take(&mut self.rbsp);
        let has_gone = nal.size() <= MAX_SEI_LEN
            && sei::without(self.scratch.rbsp(bytes, nal, MAX_SEI_LEN), is_gone, &mut rest)
                == Ok(true);
        match rest.first() {
            _ if !has_gone => self.keep(nal),
            Some(&first) => {
                self.list(nal.header, first, |layout| layout.add_rbsp(nal.header, &rest))
            }
            None => {}
        }
        self.rbsp = rest;
        has_gone
    }

    /// Gives `bytes` and `unit` what has been laid out from `source`.
    pub fn finish<B: AsRef<[u8]> + Clone>(
        &mut self,
        source: &Spans<B>,
        bytes: &mut Spans<B>,
        unit: &mut Framed,
    ) {
        bytes.clear();
        self.layout.pieces(source).for_each(|piece| bytes.push_piece(piece));
        let has_slices = |nals: &[Nal]| nals.iter().any(|nal| nal.header.nal_type.is_slice());
        unit.is_void |= self.nals.is_empty() || has_slices(&unit.nals) && !has_slices(&self.nals);
        std::mem::swap(&mut unit.nals, &mut self.nals);
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Writes an access unit as ranges of the input with new bytes in between, so that slice data is
//! never copied.

use super::nal::{Delimiting, HEADER_LEN, Nal, NalHeader};
use super::rbsp::append_escaped;
use super::size::Size;
use super::spans::{Piece, Spans};
use std::ops::Range;

#[derive(Debug, Clone)]
enum Part {
    Input(Range<usize>),
    /// A range of `Layout::new_bytes`.
    New(Range<usize>),
}

#[derive(Default)]
pub struct Layout {
    pub delimiting: Delimiting,
    /// Whether the input has lengths, and the output start codes.
    pub converts: bool,
    parts: Vec<Part>,
    pub new_bytes: Vec<u8>,
    pub size: Size,
    /// Whether it has a unit yet, other than the end of the sequence before.
    has_opened: bool,
    escaped: Vec<u8>,
}

impl Layout {
    pub fn clear(&mut self) {
        self.parts.clear();
        self.new_bytes.clear();
        (self.size, self.has_opened) = (Size::default(), false);
    }

    pub fn set_unchanged(&mut self, size: Size) {
        self.clear();
        self.push_input(0..size.total as usize);
        self.size = size;
    }

    /// The bytes that it lays out, given those of the input.
    pub fn pieces<'a, B: AsRef<[u8]> + Clone>(
        &'a self,
        source: &'a Spans<B>,
    ) -> impl Iterator<Item = Piece<'a, B>> {
        let (mut parts, mut input) = (self.parts.iter(), 0..0);
        std::iter::from_fn(move || {
            while input.is_empty() {
                match parts.next()? {
                    Part::Input(range) => input = range.clone(),
                    Part::New(range) => return Some(Piece::New(&self.new_bytes[range.clone()])),
                }
            }
            source.pieces(input.clone()).next().inspect(|piece| input.start += piece.bytes().len())
        })
    }

    pub fn push_input(&mut self, range: Range<usize>) {
        self.size.total += range.len() as u64;
        match self.parts.last_mut() {
            _ if range.is_empty() => {}
            Some(Part::Input(last)) if last.end == range.start => last.end = range.end,
            _ => self.parts.push(Part::Input(range)),
        }
    }

    fn push_new(&mut self, bytes: &[u8]) {
        let start = self.new_bytes.len();
        self.new_bytes.extend_from_slice(bytes);
        self.size.total += bytes.len() as u64;
        match self.parts.last_mut() {
            Some(Part::New(last)) => last.end = self.new_bytes.len(),
            _ => self.parts.push(Part::New(start..self.new_bytes.len())),
        }
    }

    /// Counts a unit. Returns whether it needs a start code of four bytes.
    fn open(&mut self, header: NalHeader, len: usize) -> bool {
        self.size.add_nal(header, len);
        let opens = !self.has_opened;
        self.has_opened |= !header.nal_type.ends_sequence();
        opens && self.delimiting == Delimiting::StartCodes
    }

    /// Keeps a unit, with `header`, and what follows it up to `end`.
    pub fn keep_as(&mut self, nal: &Nal, end: usize, header: NalHeader) {
        if header != nal.header && self.keep_with_head(nal, end, HEADER_LEN, header, &[]) {
            return;
        }
        let opens = self.open(nal.header, nal.size());
        if self.converts {
            let is_long = opens || header.nal_type.is_parameter_set();
            self.push_new(&[0, 0, 0, 1][usize::from(!is_long)..]);
            return self.push_input(nal.start..nal.end);
        }
        if opens && nal.prefix_len == 3 {
            self.push_new(&[0]);
        }
        self.push_input(nal.prefix_start()..end);
    }

    /// Like `keep_as`, with `head` too in place of the unit's first `replaced` bytes.
    pub fn keep_with_head(
        &mut self,
        nal: &Nal,
        end: usize,
        replaced: usize,
        header: NalHeader,
        head: &[u8],
    ) -> bool {
        let (has_zero_byte, end) = match self.converts {
            true => (header.nal_type.is_parameter_set(), nal.end),
            false => (nal.prefix_len == 4, end),
        };
        let fits = self.begin(header, head, nal.size() - replaced, has_zero_byte);
        if fits {
            self.push_input(nal.start + replaced..end);
        }
        fits
    }

    /// Adds a unit whose payload is escaped already.
    pub fn add(&mut self, header: NalHeader, payload: &[u8]) -> bool {
        self.begin(header, payload, 0, header.nal_type.is_parameter_set())
    }

    /// Writes a unit but for its last `rest` bytes. Fails if the length field is too short for it.
    fn begin(&mut self, header: NalHeader, head: &[u8], rest: usize, has_zero_byte: bool) -> bool {
        let len = HEADER_LEN + head.len() + rest;
        if matches!(self.delimiting, Delimiting::Lengths(size) if (len as u64) >> (8 * size) > 0) {
            return false;
        }
        let is_long = self.open(header, len) || has_zero_byte;
        let ([a, b, c, d], prefix_len) = match self.delimiting {
            Delimiting::StartCodes => ([0, 0, 0, 1], 3 + usize::from(is_long)),
            Delimiting::Lengths(size) => ((len as u32).to_be_bytes(), size.into()),
        };
        let [e, f] = header.to_bytes();
        self.push_new(&[a, b, c, d, e, f][4 - prefix_len..]);
        self.push_new(head);
        true
    }

    pub fn add_rbsp(&mut self, header: NalHeader, rbsp: &[u8]) -> bool {
        let mut escaped = std::mem::take(&mut self.escaped);
        escaped.clear();
        append_escaped(rbsp, &mut escaped);
        let added = self.add(header, &escaped);
        self.escaped = escaped;
        added
    }
}

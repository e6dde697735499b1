//! The bytes of an access unit that leaves: ranges of the input, and what is new.

use crate::h265::nal::{Delimiting, HEADER_LEN, Nal, NalHeader};
use crate::h265::rbsp::append_escaped;
use crate::picture::size::Size;
use std::ops::Range;

#[derive(Debug, Clone)]
pub enum Part {
    Input(Range<usize>),
    /// A range of `Layout::new_bytes`.
    New(Range<usize>),
}

#[derive(Default)]
pub struct Layout {
    pub delimiting: Delimiting,
    pub parts: Vec<Part>,
    pub new_bytes: Vec<u8>,
    pub size: Size,
    escaped: Vec<u8>,
}

impl Layout {
    #[inline]
    pub fn clear(&mut self) {
        self.parts.clear();
        self.new_bytes.clear();
        self.size = Size::default();
    }

    #[inline]
    pub fn set_unchanged(&mut self, size: Size) {
        self.clear();
        self.push_input(0..size.total as usize);
        self.size = size;
    }

    pub fn is_unchanged(&self, len: u64) -> bool {
        matches!(self.parts[..], [Part::Input(_)]) && self.size.total == len
    }

    #[inline]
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

    fn is_empty(&self) -> bool {
        self.size.nal_units == 0
    }

    /// Keeps a unit, and what follows it up to `end`, with `head` in place of its first bytes.
    pub fn keep(&mut self, nal: &Nal, end: usize, head: &[u8]) {
        // The first unit needs a long start code, and this one was not the first before.
        if self.delimiting == Delimiting::StartCodes
            && self.is_empty()
            && nal.prefix_len == 3
            && nal.prefix_start() > 0
        {
            self.push_new(&[0]);
        }
        self.size.add_nal(nal.header, nal.size());
        self.push_input(nal.prefix_start()..nal.start);
        if !head.is_empty() {
            self.push_new(head);
        }
        self.push_input(nal.start + head.len()..end);
    }

    /// Adds a unit whose payload is escaped already. Fails if the length field is too short for it.
    pub fn add(&mut self, header: NalHeader, payload: &[u8]) -> bool {
        let len = HEADER_LEN + payload.len();
        match self.delimiting {
            Delimiting::StartCodes => {
                let is_long = self.is_empty() || header.nal_type.is_parameter_set();
                self.push_new(&[0, 0, 0, 1][usize::from(!is_long)..]);
            }
            Delimiting::Lengths(size) if (len as u64) >> (8 * size) > 0 => return false,
            Delimiting::Lengths(size) => {
                self.push_new(&(len as u32).to_be_bytes()[usize::from(4 - size)..])
            }
        }
        self.size.add_nal(header, len);
        self.push_new(&header.to_bytes());
        self.push_new(payload);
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

// SPDX-License-Identifier: MPL-2.0

//! Breaches of the standard that do not keep an access unit from being read or thinned. The parser
//! collects them, and the checks report them.

use super::bits::SyntaxError;
use std::cell::Cell;

/// Unlike an access unit's `fault`, it has no bearing on thinning. Only the checks look at it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    /// In the header that is named, a value is out of range, or the end is wrong.
    Syntax(&'static str, SyntaxError),
    /// Reserved bits are set. A later edition of the standard may give them a meaning.
    Reserved(&'static str),
    /// The VPS with this id has not come, and the SPS refers to it.
    MissingVps(u8),
    /// Entry points prove that slices are absent.
    MissingSlice,
    /// The same, but they are the last, so the file may just end early.
    MissingEnd,
    /// A NAL unit is in the wrong place or sub-layer. It completes "it has".
    Misplaced(&'static str),
    /// A delimiter, filler or SEI is in a lower sub-layer than its picture. Even the reference
    /// encoder writes that, and it harms no decoder, so it is only a note.
    LowSubLayer,
}

/// Where a `BitReader` notes the first value that is out of range and does not stop it, and the
/// first reserved bits that are set.
#[derive(Default)]
pub struct Remarks {
    pub out_of_range: Cell<Option<SyntaxError>>,
    pub reserved: Cell<Option<&'static str>>,
}

impl Remarks {
    /// `header` names what was read.
    pub fn flaws(&self, header: &'static str) -> impl Iterator<Item = Flaw> + use<> {
        let syntax = self.out_of_range.take().map(|error| Flaw::Syntax(header, error));
        syntax.into_iter().chain(self.reserved.take().map(Flaw::Reserved))
    }
}

// SPDX-License-Identifier: MPL-2.0

//! An access unit that waits for its fate.

use super::hierarchy::Class;
use crate::options::Treatment;
use crate::picture::AccessUnit;

/// Whether `output-framerate` and `output-pictures` want a picture shown. Without them, all are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Wanted {
    #[default]
    Yes,
    /// `output-pictures` wants it, whatever the live options say.
    Listed,
    No,
    /// It waits for its turn in output order.
    AwaitsPlace,
    /// It waits for its PTS, or for the answer on a picture before it.
    AwaitsTime,
}

#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub unit: &'a AccessUnit,
    pub class: Class,
    pub wanted: Wanted,
    /// That of its coded video sequence.
    pub treatment: Treatment,
}

/// The pictures that follow the one being decided, as far as `lookahead` shows them.
#[derive(Clone)]
pub struct Ahead<I> {
    pub pictures: I,
    /// Whether nothing follows them.
    pub reaches_end: bool,
}

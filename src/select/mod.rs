//! Chooses the fate of each picture.

mod exact_gate;
mod header_gate;
mod hierarchy;
mod rate;
mod referenced;
mod selector;
mod stall;
mod switches;

pub use hierarchy::Class;
pub use selector::Selector;

use crate::picture::AccessUnit;
use crate::report::Reason;

/// An access unit that waits for its turn.
#[derive(Default)]
pub struct Candidate {
    pub unit: AccessUnit,
    pub class: Class,
}

/// The pictures that follow the one being decided, as far as `lookahead` shows them.
#[derive(Clone)]
pub struct Ahead<I> {
    pub pictures: I,
    /// Whether nothing follows them.
    pub reaches_end: bool,
}

/// Why an access unit does not leave.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Chosen(Reason),
    /// It needs something that was removed.
    Dependency,
}

/// What a gate says of a picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Passage {
    Open,
    /// A CRA picture that can only leave as the start of a new sequence.
    AsBla,
    Blocked(Cause),
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Decision {
    pub removal: Option<Cause>,
    pub becomes_bla: bool,
    pub loses_filler: bool,
    /// The POC that a decoder of the output derives.
    pub poc: Option<i64>,
    /// It is removed, and no picture that leaves from here on predicts from one that has left.
    pub cuts_chain: bool,
}

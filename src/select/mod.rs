// SPDX-License-Identifier: MPL-2.0

//! Chooses the fate of each picture: shown, hidden, replaced by a repeat, or removed.
//!
//! Pictures are decided one by one in decoding order, and a decision is final. The properties say
//! what is wanted (`selector`, `showing`). A gate says what is safe, which is a picture whose
//! references have all left: `exact_gate` by the slice headers, `header_gate` by NAL unit headers
//! alone. `rate` says what is affordable, and `filling` finds what a repeat can copy.

mod decision;
mod exact_gate;
mod filling;
mod header_gate;
mod hierarchy;
mod needed;
mod output_count;
mod rate;
mod referenced;
mod selector;
mod showing;
mod stall;
mod switches;

pub use decision::{Cause, Decision, Recoding, Spares};
pub use hierarchy::Class;
pub use selector::Selector;
pub use showing::{Chooser, Wish};

use crate::picture::AccessUnit;

/// An access unit that waits for its turn.
#[derive(Default)]
pub struct Candidate {
    pub unit: AccessUnit,
    pub class: Class,
    pub wish: Wish,
}

/// The pictures that follow the one being decided, as far as `lookahead` shows them.
#[derive(Clone)]
pub struct Ahead<I> {
    pub pictures: I,
    /// Whether nothing follows them.
    pub reaches_end: bool,
}

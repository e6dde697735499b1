// SPDX-License-Identifier: MPL-2.0

//! Chooses the fate of each picture: shown, hidden, replaced by a repeat, or removed.
//!
//! Pictures are decided one by one in decoding order, and a decision is final. The properties say
//! what is wanted (`selector`, `showing`), and a `request` can ask for more. A gate says what is
//! safe, which is a picture whose references have all been output: `exact_gate` by the slice
//! headers, `header_gate` by NAL unit headers alone. `rate` says what is affordable, and `filling`
//! finds what a repeat can copy. For `fill=auto`, `flow` puts a picture into each long hole.
//! The `announcer` says what the parameter sets claim, and the `monitor` tells the user what comes of the decisions.

mod announcer;
mod candidate;
mod decision;
mod exact_gate;
mod filling;
mod flow;
mod gates;
mod header_gate;
mod hierarchy;
mod holes;
mod monitor;
mod needed;
mod rate;
mod referenced;
mod request;
mod selector;
mod sequence_start;
mod showing;
mod sparse;

pub use announcer::{Outlook, Situation};
pub use candidate::{Ahead, Candidate, Route, Wanted};
pub use decision::{Announcement, Cause, Decision, Edit, Fate, Prior, SpareReferences};
pub use filling::log2_max_poc_lsb;
pub use flow::{FillNeed, Holding};
pub use hierarchy::Class;
pub use rate::LoadReport;
pub use request::Request;
pub use selector::Selector;
pub use showing::{Chooser, Listing, Winners};

// SPDX-License-Identifier: MPL-2.0

//! The slice segment header of the base layer (7.3.6.1).
//!
//! Choosing pictures takes only its start and its reference picture set, which can be read on
//! their own. `SliceHeader` is all of it, for a header that is to be checked or written anew.

mod coding;
mod header;
mod ref_pic_set;
mod segment;
mod writer;

pub use coding::Coding;
pub use header::SliceHeader;
pub use ref_pic_set::{LongTermRef, RefPicSet};
pub use segment::{NO_OUTPUT_OF_PRIOR_PICS_MASK, Slice, SliceStart, SliceType};
pub use writer::SliceWriter;

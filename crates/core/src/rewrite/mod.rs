// SPDX-License-Identifier: MPL-2.0

//! Makes of each access unit that is output what a decoder needs, now that others are gone.
//!
//! `rewriter` runs the steps. The decision on a picture becomes the values of its headers
//! (`headers`), and the properties add `timing` and a `delimiter`. `captions` move on from
//! pictures that are not shown. `editor` then goes once through
//! the NAL units and lays the result out as ranges of the input with new bytes in between, so slice
//! data is never copied.

mod captions;
mod carry;
mod delimiter;
mod editor;
mod headers;
mod hiding_pps;
mod input;
mod parameter_sets;
mod persistent;
mod references;
mod repeat;
mod rewriter;
mod slices;
mod state;
mod timing;
mod undelivered;
pub mod written;

pub use input::Input;
pub use rewriter::Rewriter;

// SPDX-License-Identifier: MPL-2.0

//! Reads the H.265 tracks of a file as a series of items for the core.

mod demuxer;
mod ebml;
mod even_times;
mod feeding;
mod file;
mod item;
mod opening;
mod picture_starts;
mod pipe;
mod search;
mod seeking;
mod sound_times;
mod source;
mod timeline;
mod tracks;
mod truncation;
mod untimed;
mod video_stream;
mod whole_units;

pub use feeding::{feed, gather};
pub use file::{Edits, Input, Purpose, Video};
pub use item::{Block, Item};
pub use pipe::stop_pipe;
pub use seeking::{EntryPoint, LONGEST_CUE, LONGEST_INTERLEAVE};
pub use source::Container;

// SPDX-License-Identifier: MPL-2.0

//! H.265 syntax. Nothing here knows more than the structure it is reading.
//!
//! Each structure has a file, reads only as far as some stage needs, and names every element that
//! it reads, so that an error explains itself. A parameter set is written by copying its bits with
//! some replaced (`splice`), which keeps whatever is not understood.

pub mod bits;
pub mod cabac;
pub mod codec_data;
pub mod delimiter;
pub mod framing;
pub mod hrd;
pub mod nal;
pub mod pps;
pub mod profile;
pub mod rbsp;
pub mod rps;
pub mod sei;
pub mod slice;
pub mod sniff;
pub mod spans;
pub mod splice;
pub mod sps;
pub mod vps;
pub mod vui;
pub mod walk;
#[cfg(test)]
mod write_back;

/// The highest TemporalId that the standard allows.
pub const MAX_TEMPORAL_ID: u8 = 6;
pub const MAX_LAYER_ID: u8 = 63;
pub const MAX_SUB_LAYERS: usize = MAX_TEMPORAL_ID as usize + 1;
/// No level lets the decoded picture buffer hold more pictures.
pub const MAX_DPB_SIZE: usize = 16;

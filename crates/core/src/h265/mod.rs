// SPDX-License-Identifier: MPL-2.0

//! H.265 syntax, read and written, and the standard's tables. Nothing here follows the pictures of
//! a stream. Numbers such as 7.3.2.2 are clauses of the standard.
//!
//! Each structure has a file, which names every element that it reads, so that an error explains
//! itself. A parameter set is written by copying its bits with some replaced (`splice`), which
//! keeps whatever is not understood. `layout` puts access units together from new headers and
//! ranges of the input.

pub mod bits;
pub mod cabac;
pub mod codec_data;
pub mod coder;
pub mod delimiter;
pub mod error;
pub mod flaw;
pub mod framing;
pub mod hrd;
pub mod layout;
pub mod levels;
pub mod maxima;
pub mod nal;
pub mod obstacle;
pub mod ordering;
pub mod parameter_sets;
pub mod pps;
pub mod profile;
pub mod rbsp;
pub mod rps;
pub mod scratch;
pub mod sei;
pub mod size;
pub mod slice;
pub mod sniff;
pub mod spans;
pub mod splice;
pub mod sps;
pub mod tiles;
pub mod vps;
pub mod vui;
#[cfg(test)]
mod write_back;

pub use bits::BitReader;
pub use codec_data::CodecData;
pub use delimiter::{ANY_SLICE_TYPE, Delimiter};
pub use error::SyntaxError;
pub use flaw::Flaw;
pub use framing::{Framed, Framer};
pub use hrd::{
    BIT_RATE_SHIFT, CPB_SIZE_SHIFT, CodedSchedule, Hrd, HrdCommon, HrdSyntax, MAX_SCALE, Point,
    Schedule, SubLayerHrd, Tick,
};
pub use layout::Layout;
pub use levels::{Factors, LEVELS, Level, LevelClaim, Limits, MAX_PICTURE_RATE, UNLIMITED};
pub use maxima::{MAX_DPB_SIZE, MAX_LAYER_ID, MAX_SUB_LAYERS, MAX_TEMPORAL_ID};
pub use nal::{Delimiting, HEADER_LEN, Nal, NalHeader, NalType};
pub use obstacle::Obstacle;
pub use ordering::SubLayerOrdering;
pub use parameter_sets::{
    ActiveParameterSets, ClockedHrd, MAX_PARAMETER_SET_LEN, Novelty, ParameterSetArrival,
    ParameterSets,
};
pub use pps::{Pps, TileAxis};
pub use profile::ProfileLevel;
pub use scratch::Scratch;
pub use size::Size;
pub use slice::{
    Coding, LongTermRef, NO_OUTPUT_OF_PRIOR_PICS_MASK, RefPicSet, Slice, SliceHeader, SliceStart,
    SliceType, SliceWriter,
};
pub use sniff::{Foreign, SNIFF_LEN};
pub use spans::{Piece, Source, Spans};
pub use sps::{Sps, TransformSizes};
pub use tiles::{TileGrid, TileLayout, TileLoad};
pub use vps::Vps;
pub use vui::Vui;

// SPDX-License-Identifier: MPL-2.0

//! Tells from a track's extradata how its samples are packed.

use super::nal_units::strip_start_code;
use crate::h265::{CodecData, Delimiting};
use crate::parser::Format;

/// The bytes of a length field where no hvcC says otherwise.
const USUAL_LENGTH_SIZE: u8 = 4;

/// The shortest hvcC. It has no parameter sets, and announces lengths of four bytes.
pub const EMPTY_HVCC: [u8; 23] = {
    let mut hvcc = [0xff; 23];
    hvcc[0] = 1; // configurationVersion
    hvcc[22] = 0; // numOfArrays
    hvcc
};

/// What a container's header holds for an H.265 track.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Extradata {
    /// Parameter sets with start codes. The samples have start codes too.
    ByteStream,
    /// An hvcC, which may still be broken. The samples have lengths.
    Hvcc,
    /// Too few bytes for either.
    Missing,
}

impl Extradata {
    /// The kind of `extradata`.
    pub fn of(extradata: &[u8]) -> Self {
        if strip_start_code(extradata).is_some() {
            Self::ByteStream
        } else if extradata.len() >= EMPTY_HVCC.len() {
            Self::Hvcc
        } else {
            Self::Missing
        }
    }
}

/// `hvcc` with the parameter sets of the higher layers from an `lhvC` box. `None` if it has some
/// already, or either is broken.
pub fn with_layer_sets(hvcc: &[u8], lhvc: &[u8]) -> Option<Vec<u8>> {
    // Both end with `numOfArrays` and the arrays.
    const HVCC_COUNT_AT: usize = EMPTY_HVCC.len() - 1;
    const LHVC_COUNT_AT: usize = 5;
    if CodecData::parse(hvcc).ok()?.nals().any(|(header, _)| header.layer_id > 0) {
        return None;
    }
    let (&count, arrays) = lhvc.get(LHVC_COUNT_AT..)?.split_first()?;
    let mut merged = [hvcc, arrays].concat();
    merged[HVCC_COUNT_AT] = merged[HVCC_COUNT_AT].checked_add(count)?;
    CodecData::parse(&merged).is_ok().then_some(merged)
}

/// A copy of `extradata`. If that is an hvcC, it says whether the samples are without parameter sets.
pub fn with_completeness(extradata: &[u8], is_complete: bool) -> Vec<u8> {
    match CodecData::parse(extradata) {
        Ok(mut hvcc) if Extradata::of(extradata) == Extradata::Hvcc => {
            hvcc.set_array_completeness(is_complete);
            hvcc.into_bytes()
        }
        _ => extradata.into(),
    }
}

/// The bytes of each length field in the samples that `hvcc` describes.
pub fn length_size(hvcc: Option<&[u8]>) -> u8 {
    let parsed = hvcc.and_then(|hvcc| CodecData::parse(hvcc).ok());
    parsed.map_or(USUAL_LENGTH_SIZE, |parsed| parsed.length_size)
}

pub fn delimiting_of(format: &Format) -> Delimiting {
    if format.length_prefixed {
        Delimiting::Lengths(length_size(format.codec_data.as_deref()))
    } else {
        Delimiting::StartCodes
    }
}

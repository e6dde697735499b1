// SPDX-License-Identifier: MPL-2.0

//! `HEVCDecoderConfigurationRecord` (ISO/IEC 14496-15), the `codec_data` of hvc1 and hev1.

use super::bits::Result;
use super::error::SyntaxError;
use super::nal::{HEADER_LEN, NalHeader, NalType};
use super::rbsp::unescape;
use super::sei::tile_sets::TierLevel;
use super::sei::{self, Message};
use std::ops::Range;

const TIER_AT: usize = 1;
const TIER_MASK: u8 = 0x20;
const LEVEL_AT: usize = 12;
/// `min_spatial_segmentation_idc` and `parallelismType`, both unknown, with their reserved bits.
const PARALLELISM_AT: usize = 13;
const UNKNOWN_PARALLELISM: [u8; 3] = [0xf0, 0, 0xfc];
const LENGTH_SIZE_AT: usize = 21;
const ARRAY_COUNT_AT: usize = 22;
const ARRAY_COMPLETENESS: u8 = 0x80;
const ARRAY_TYPE_MASK: u8 = 0x3f;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CodecData {
    bytes: Vec<u8>,
    pub length_size: u8,
    nals: Vec<NalPlace>,
}

/// Where a NAL unit lies in the hvcC.
#[derive(Debug, Clone, PartialEq, Eq)]
struct NalPlace {
    /// The offset of `numNalus` in the array that holds the NAL unit.
    count_at: usize,
    range: Range<usize>,
}

impl CodecData {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let u16_at = |at: usize, name: &'static str| -> Result<usize> {
            let field = bytes.get(at..).and_then(<[u8]>::first_chunk);
            Ok(u16::from_be_bytes(*field.ok_or(SyntaxError::Truncated(name))?).into())
        };
        let arrays = *bytes.get(ARRAY_COUNT_AT).ok_or(SyntaxError::Truncated("numOfArrays"))?;
        let mut at = ARRAY_COUNT_AT + 1;
        let mut nals = Vec::new();
        for _ in 0..arrays {
            let count_at = at + 1;
            let count = u16_at(count_at, "numNalus")?;
            at += 3;
            for _ in 0..count {
                let start = at + 2;
                at = start + u16_at(at, "nalUnitLength")?;
                if at > bytes.len() {
                    return Err(SyntaxError::Truncated("nalUnit"));
                }
                nals.push(NalPlace { count_at, range: start..at });
            }
        }
        Ok(Self { bytes: bytes.to_vec(), length_size: (bytes[LENGTH_SIZE_AT] & 3) + 1, nals })
    }

    /// Each NAL unit's header, and its bytes with that header.
    pub fn nals(&self) -> impl Iterator<Item = (NalHeader, &[u8])> {
        self.nals.iter().filter_map(|place| {
            let nal = &self.bytes[place.range.clone()];
            Some((header_of(nal)?, nal))
        })
    }

    /// Calls `visit` for each prefix SEI message of the base layer.
    pub fn for_each_message(&self, mut visit: impl FnMut(Message)) {
        let mut scratch = Vec::new();
        for (_, nal) in self.nals().filter(|(header, _)| header.is_base(NalType::PREFIX_SEI)) {
            let rbsp = unescape(&nal[HEADER_LEN..], &mut scratch);
            for message in sei::messages(rbsp).flatten() {
                visit(message);
            }
        }
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// A copy in which each NAL unit has the payload that `edit` returns for it. `None` removes the
    /// NAL unit.
    pub fn edited(&self, mut edit: impl FnMut(NalHeader, &[u8]) -> Option<Vec<u8>>) -> Self {
        let mut out = Vec::with_capacity(self.bytes.len());
        let mut copied = 0;
        for array in self.nals.chunk_by(|one, next| one.count_at == next.count_at) {
            let mut count = 0_u16;
            let mut entries = Vec::new();
            for place in array {
                let Some(nal) = edited_nal(&self.bytes[place.range.clone()], &mut edit) else {
                    continue;
                };
                entries.extend((nal.len() as u16).to_be_bytes());
                entries.extend(nal);
                count += 1;
            }
            out.extend_from_slice(&self.bytes[copied..array[0].count_at]);
            copied = array[array.len() - 1].range.end;
            if count > 0 {
                out.extend(count.to_be_bytes());
                out.extend(entries);
            } else {
                // An empty array is removed, with the byte that gives its type.
                out.pop();
                out[ARRAY_COUNT_AT] -= 1;
            }
        }
        out.extend_from_slice(&self.bytes[copied..]);
        Self::parse(&out).unwrap_or_else(|_| self.clone())
    }

    /// Says for the parameter sets whether the stream has none of its own.
    pub fn set_array_completeness(&mut self, is_complete: bool) {
        for place in &self.nals {
            // The flag shares a byte with the type of the array's NAL units.
            let byte = &mut self.bytes[place.count_at - 1];
            if NalType(*byte & ARRAY_TYPE_MASK).is_parameter_set() {
                *byte =
                    *byte & !ARRAY_COMPLETENESS | if is_complete { ARRAY_COMPLETENESS } else { 0 };
            }
        }
    }

    /// Makes the summary in front of the NAL units true of a part of the picture.
    pub fn describe_part(&mut self, level: Option<TierLevel>) {
        self.bytes[PARALLELISM_AT..][..3].copy_from_slice(&UNKNOWN_PARALLELISM);
        if let Some(TierLevel { high_tier, level_idc }) = level {
            if high_tier {
                self.bytes[TIER_AT] |= TIER_MASK;
            } else {
                self.bytes[TIER_AT] &= !TIER_MASK;
            }
            self.bytes[LEVEL_AT] = level_idc;
        }
    }
}

fn header_of(nal: &[u8]) -> Option<NalHeader> {
    NalHeader::parse(*nal.first_chunk::<HEADER_LEN>()?)
}

/// A NAL unit stays as it is if it has no valid header, or would outgrow `nalUnitLength`.
fn edited_nal(
    nal: &[u8],
    edit: impl FnOnce(NalHeader, &[u8]) -> Option<Vec<u8>>,
) -> Option<Vec<u8>> {
    let Some(header) = header_of(nal) else {
        return Some(nal.to_vec());
    };
    let payload = edit(header, &nal[HEADER_LEN..])?;
    if HEADER_LEN + payload.len() > usize::from(u16::MAX) {
        return Some(nal.to_vec());
    }
    Some([&nal[..HEADER_LEN], &payload].concat())
}

// SPDX-License-Identifier: MPL-2.0

//! `HEVCDecoderConfigurationRecord` (ISO/IEC 14496-15), the `codec_data` of hvc1 and hev1.

use super::bits::{Result, SyntaxError};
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

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CodecData {
    bytes: Vec<u8>,
    pub length_size: u8,
    /// Each with the place of its array's `numNalus`.
    nals: Vec<(usize, Range<usize>)>,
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
            let (count_at, count) = (at + 1, u16_at(at + 1, "numNalus")?);
            at += 3;
            for _ in 0..count {
                let start = at + 2;
                at = start + u16_at(at, "nalUnitLength")?;
                if at > bytes.len() {
                    return Err(SyntaxError::Truncated("nalUnit"));
                }
                nals.push((count_at, start..at));
            }
        }
        Ok(Self { bytes: bytes.to_vec(), length_size: (bytes[LENGTH_SIZE_AT] & 3) + 1, nals })
    }

    fn header(&self, nal: &Range<usize>) -> Option<NalHeader> {
        NalHeader::parse(*self.bytes[nal.clone()].first_chunk::<HEADER_LEN>()?)
    }

    /// Each NAL unit's header, and its bytes with that header.
    pub fn nals(&self) -> impl Iterator<Item = (NalHeader, &[u8])> {
        (self.nals.iter())
            .filter_map(|(_, nal)| Some((self.header(nal)?, &self.bytes[nal.clone()])))
    }

    /// Calls `visit` for each prefix SEI message of the base layer.
    pub fn for_each_message(&self, mut visit: impl FnMut(Message)) {
        for (_, bytes) in self.nals().filter(|(header, _)| header.is_base(NalType::PREFIX_SEI)) {
            sei::messages(unescape(&bytes[HEADER_LEN..], &mut Vec::new()))
                .flatten()
                .for_each(&mut visit);
        }
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    /// The record, with the payload that `edit` gives for that of each NAL unit. `None` removes one.
    pub fn edited(&self, mut edit: impl FnMut(NalHeader, &[u8]) -> Option<Vec<u8>>) -> Self {
        let (mut out, mut copied) = (Vec::with_capacity(self.bytes.len()), 0);
        for array in self.nals.chunk_by(|one, next| one.0 == next.0) {
            let (count_at, mut count, mut units) = (array[0].0, 0_u16, Vec::new());
            for (_, nal) in array {
                let (own, header) = (&self.bytes[nal.clone()], self.header(nal));
                let new = header.map(|header| edit(header, &own[HEADER_LEN..]));
                let new = match new {
                    Some(None) => continue,
                    Some(Some(payload)) => [&own[..HEADER_LEN], &payload].concat(),
                    None => own.into(),
                };
                let new = if new.len() <= usize::from(u16::MAX) { &new } else { own };
                units.extend([&(new.len() as u16).to_be_bytes(), new].concat());
                count += 1;
            }
            out.extend_from_slice(&self.bytes[copied..count_at]);
            copied = array[array.len() - 1].1.end;
            if count > 0 {
                out.extend([&count.to_be_bytes(), &units[..]].concat());
            } else {
                // The array's type goes with it.
                out.pop();
                out[ARRAY_COUNT_AT] -= 1;
            }
        }
        out.extend_from_slice(&self.bytes[copied..]);
        Self::parse(&out).unwrap_or_else(|_| self.clone())
    }

    /// Makes the summary in front of the NAL units true of a part of the picture.
    pub fn describe_part(&mut self, level: Option<TierLevel>) {
        self.bytes[PARALLELISM_AT..][..3].copy_from_slice(&UNKNOWN_PARALLELISM);
        if let Some(TierLevel { high_tier, level_idc }) = level {
            self.bytes[TIER_AT] =
                self.bytes[TIER_AT] & !TIER_MASK | (TIER_MASK * u8::from(high_tier));
            self.bytes[LEVEL_AT] = level_idc;
        }
    }
}

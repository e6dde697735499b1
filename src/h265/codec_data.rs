//! `HEVCDecoderConfigurationRecord` (ISO/IEC 14496-15), the `codec_data` of hvc1 and hev1.

use super::bits::{Result, SyntaxError};
use super::nal::{HEADER_LEN, NalHeader};
use std::ops::Range;

const LENGTH_SIZE_AT: usize = 21;
const ARRAY_COUNT_AT: usize = 22;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CodecData {
    bytes: Vec<u8>,
    pub length_size: u8,
    nals: Vec<Range<usize>>,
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
            let count = u16_at(at + 1, "numNalus")?;
            at += 3;
            for _ in 0..count {
                let start = at + 2;
                at = start + u16_at(at, "nalUnitLength")?;
                if at > bytes.len() {
                    return Err(SyntaxError::Truncated("nalUnit"));
                }
                nals.push(start..at);
            }
        }
        Ok(Self { bytes: bytes.to_vec(), length_size: (bytes[LENGTH_SIZE_AT] & 3) + 1, nals })
    }

    fn header(&self, nal: &Range<usize>) -> Option<NalHeader> {
        NalHeader::parse(*self.bytes[nal.clone()].first_chunk::<HEADER_LEN>()?)
    }

    /// Each NAL unit's header, and its bytes with that header.
    pub fn nals(&self) -> impl Iterator<Item = (NalHeader, &[u8])> {
        (self.nals.iter()).filter_map(|nal| Some((self.header(nal)?, &self.bytes[nal.clone()])))
    }

    /// The record, with each NAL unit for which `replace` gives new bytes replaced.
    pub fn rewritten(
        &self,
        mut replace: impl FnMut(NalHeader, &[u8]) -> Option<Vec<u8>>,
    ) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.bytes.len());
        let mut copied = 0;
        for nal in &self.nals {
            if let Some(header) = self.header(nal)
                && let Some(new) = replace(header, &self.bytes[nal.clone()])
                && let Ok(len) = u16::try_from(new.len())
            {
                out.extend_from_slice(&self.bytes[copied..nal.start - 2]);
                out.extend_from_slice(&len.to_be_bytes());
                out.extend_from_slice(&new);
                copied = nal.end;
            }
        }
        out.extend_from_slice(&self.bytes[copied..]);
        out
    }
}

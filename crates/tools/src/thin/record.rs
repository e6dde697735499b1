// SPDX-License-Identifier: MPL-2.0

//! The parameter sets in the header of an MP4 or Matroska file.
//!
//! Apple's players want the tag `hvc1`, which says that the header has all sets and the stream
//! none. A stream whose sets change needs `hev1`, and the sets at every keyframe.

use crate::input::{RECORD_HEAD_LEN, length_size};
use ffmpeg_next::Packet;
use memchr::memmem;
use std::ops::Range;

const START_CODE: [u8; 4] = [0, 0, 0, 1];
/// The NAL unit types of the VPS, the SPS and the PPS. Those of slices are lower.
const SETS: Range<u8> = 32..35;

pub struct Record {
    /// An `hvcC` record, or for video with start codes the sets themselves. libavformat then makes
    /// the record, and replaces the start codes.
    pub bytes: Vec<u8>,
    /// `None` for start codes.
    length_size: Option<usize>,
    /// Whether sets that it has are taken out of the stream, until one comes that it has not.
    strips: bool,
    pub has_changed: bool,
}

/// An `hvcC` record without parameter sets, for video with lengths of four bytes.
pub fn blank() -> Vec<u8> {
    [&[1][..], &[0xff; RECORD_HEAD_LEN - 2], &[0]].concat()
}

impl Record {
    /// `given` is the record of video with lengths.
    pub fn new(given: Option<Vec<u8>>, strips: bool) -> Self {
        let length_size = given.as_deref().map(|record| length_size(Some(record)));
        Self { bytes: given.unwrap_or_default(), length_size, strips, has_changed: false }
    }

    /// Where the payload of the NAL unit at `at` lies, unless that unit is a slice.
    fn unit_at(&self, bytes: &[u8], at: usize) -> Option<Range<usize>> {
        let start = at
            + self
                .length_size
                .or_else(|| Some(memmem::find(&bytes[at..], &START_CODE[1..])? + 3))?;
        let rest =
            bytes.get(start..).filter(|rest| rest.len() > 1 && rest[0] >> 1 >= SETS.start)?;
        let len = match self.length_size {
            Some(_) => bytes[at..start].iter().fold(0, |len, &byte| len << 8 | usize::from(byte)),
            None => {
                rest[..memmem::find(rest, &START_CODE[1..])?].iter().rposition(|&byte| byte > 0)?
                    + 1
            }
        };
        (2..=rest.len()).contains(&len).then_some(start..start + len)
    }

    /// To be called for each access unit, with the payloads of its broken sets.
    pub fn watch(&mut self, packet: &mut Packet, broken: &[Vec<u8>]) {
        let bytes = packet.data().unwrap_or_default();
        let (is_first, mut at, mut known) = (self.bytes.is_empty(), 0, Vec::new());
        while let Some(unit) = self.unit_at(bytes, at) {
            let (whole, nal) = (std::mem::replace(&mut at, unit.end)..unit.end, &bytes[unit]);
            if SETS.contains(&(nal[0] >> 1)) && nal[0] & 1 == 0 && nal[1] < 8 {
                known.push(whole);
                if broken.iter().any(|set| nal[2..] == set[..]) {
                    continue;
                }
                if is_first {
                    self.bytes.extend([&START_CODE, nal].concat());
                }
                let len = nal.iter().rposition(|&byte| byte > 0).unwrap_or(0);
                self.has_changed |= memmem::find(&self.bytes, &nal[..=len]).is_none();
            }
        }
        if self.is_sole_source() && !known.is_empty() {
            let mut rest = bytes.to_vec();
            known.into_iter().rev().for_each(|set| _ = rest.drain(set));
            *packet = Packet::copy(&rest);
        }
    }

    /// Whether the stream has had no sets of its own so far.
    pub fn is_sole_source(&self) -> bool {
        self.strips && !self.has_changed
    }

    /// Whether a record can be made of it.
    pub fn is_complete(&self) -> bool {
        let has = |kind: u8| memmem::find(&self.bytes, &[0, 0, 1, kind << 1]).is_some();
        self.length_size.is_some() || SETS.into_iter().all(has)
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Searches the samples that a seek skips in MP4 or Matroska for parameter sets and SEI.
//!
//! libavformat reads each sample whole. A search steps from one NAL unit's length to the next, and
//! so reads a few bytes of each picture. It gives `None` as soon as it meets a parameter set that
//! the hvcC lacks, or bytes that it cannot follow.

use super::ebml::Vint;
use crate::bytes::big_endian;
use ffmpeg_next::ffi::AVIndexEntry;
use hevcthin_core::Format;
use hevcthin_core::host::SkippedUnits;
use std::ops::Range;
use std::os::unix::fs::FileExt;

/// One read of this many bytes gets the header of a Matroska block and that of its first NAL unit.
const READ_LEN: usize = 24;
/// A parameter set or SEI NAL unit that claims to be longer is not read into memory.
const MAX_NAL_LEN: u64 = 1 << 20;

// The ids of Matroska elements, without their length markers.
const SEGMENT: u64 = 0x0853_8067;
const CLUSTER: u64 = 0x0f43_b675;
const BLOCK_GROUP: u64 = 0x20;
const BLOCK: u64 = 0x21;
const SIMPLE_BLOCK: u64 = 0x23;
/// The flags of a block that holds several frames.
const LACING: u8 = 0x06;

/// The bytes of a file that were read last.
struct Window<'a> {
    file: &'a dyn FileExt,
    start: u64,
    bytes: Vec<u8>,
}

impl Window<'_> {
    fn get(&mut self, at: u64, len: usize) -> Option<&[u8]> {
        if at < self.start || at + len as u64 > self.start + self.bytes.len() as u64 {
            self.start = at;
            self.bytes.resize(len.max(READ_LEN), 0);
            // The file's position may be shared with the demuxer, and so is left alone.
            let count = self.file.read_at(&mut self.bytes, at).ok()?;
            self.bytes.truncate(count);
        }
        self.bytes.get((at - self.start) as usize..)?.get(..len)
    }

    /// Reads the variable-length integer of EBML at `at`, and moves `at` past it.
    fn vint(&mut self, at: &mut u64) -> Option<u64> {
        let len = Vint::len_by(self.get(*at, 1)?[0])?;
        let vint = Vint::parse(self.get(*at, len)?)?;
        *at += len as u64;
        Some(vint.value)
    }
}

pub struct Search<'a> {
    window: Window<'a>,
    length_size: usize,
    skipped: SkippedUnits,
}

impl<'a> Search<'a> {
    /// `None` for video without an hvcC.
    pub fn new(file: &'a dyn FileExt, format: &Format) -> Option<Self> {
        format.codec_data.as_ref()?;
        let skipped = SkippedUnits::new(format);
        let window = Window { file, start: 0, bytes: Vec::new() };
        Some(Self { window, length_size: skipped.length_size(), skipped })
    }

    pub fn mp4_samples<'b>(
        mut self,
        samples: impl IntoIterator<Item = &'b AVIndexEntry>,
    ) -> Option<SkippedUnits> {
        for sample in samples {
            let start = u64::try_from(sample.pos).ok()?;
            self.add_sample(start..start + u64::try_from(sample.size()).ok()?)?;
        }
        Some(self.skipped)
    }

    /// Searches the blocks of one track, up to its block whose data begins at offset `last`.
    pub fn matroska_blocks(mut self, last: u64) -> Option<SkippedUnits> {
        let mut track_number_at = last;
        let track = self.window.vint(&mut track_number_at)?;
        let mut at = 0;
        while at < last {
            let id = self.window.vint(&mut at)?;
            let len = self.window.vint(&mut at)?;
            let end = at + len;
            match id {
                // The children of these elements come next, so an unknown length does no harm.
                SEGMENT | CLUSTER | BLOCK_GROUP => continue,
                BLOCK | SIMPLE_BLOCK if at == last => return Some(self.skipped),
                BLOCK | SIMPLE_BLOCK if self.window.vint(&mut at)? == track => {
                    let &[_, _, flags] = self.window.get(at, 3)? else { return None };
                    if flags & LACING != 0 {
                        return None;
                    }
                    self.add_sample(at + 3..end)?;
                }
                _ => {}
            }
            at = end;
        }
        None
    }

    fn add_sample(&mut self, sample: Range<u64>) -> Option<()> {
        let mut at = sample.start;
        while at < sample.end {
            let len = big_endian(self.window.get(at, self.length_size)?);
            at += self.length_size as u64;
            if at + len > sample.end {
                return None;
            }
            let mut nal = self.window.get(at, SkippedUnits::HEAD_LEN.min(len as usize))?;
            if SkippedUnits::needs_whole(nal) {
                if len > MAX_NAL_LEN {
                    return None;
                }
                nal = self.window.get(at, len as usize)?;
            }
            self.skipped.add_nal(nal);
            if self.skipped.has_sets_outside_hvcc() {
                return None;
            }
            at += len;
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sparse_file::SparseFile;
    use hevcthin_core::host::EMPTY_HVCC;

    #[test]
    fn a_parameter_set_is_found_in_a_sample_past_4_gib() {
        let slice = [0, 0, 0, 3, 0x02, 1, 0x80];
        let pps = [0, 0, 0, 3, 0x44, 1, 0x80];
        let mut format = Format::default();
        format.length_prefixed = true;
        format.codec_data = Some(EMPTY_HVCC.into());
        // The two offsets have the same lower 32 bits.
        let near = 100;
        let far = near + (1 << 32);
        let mut file = SparseFile::default();
        file.put(near, &slice);
        file.put(far, &pps);

        let mut search = Search::new(&file, &format).unwrap();
        assert_eq!(search.add_sample(near..near + 7), Some(()));
        assert_eq!(search.add_sample(far..far + 7), None);
        assert!(search.skipped.has_sets_outside_hvcc());
    }
}

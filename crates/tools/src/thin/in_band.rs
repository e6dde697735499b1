// SPDX-License-Identifier: MPL-2.0

//! Takes the parameter sets out of the samples of a finished MP4 file, as the tag `hvc1` demands.
//!
//! Input from a pipe cannot be read again if its parameter sets change, so each keyframe is written
//! with them. Only its end shows that they have not changed.

use crate::bytes::big_endian;
use crate::mp4::{Atom, Name};
use hevcthin_core::host::HeaderSets;
use std::fs::File;
use std::os::unix::fs::FileExt;

/// The version and the flags of a full box.
const VERSION_AND_FLAGS: [u8; 4] = [0; 4];

struct Sample {
    offset: u64,
    len: u64,
}

/// The numbers of `width` bytes in a table, behind its version and flags.
fn numbers(stbl: &mut Atom, name: &Name, width: usize) -> Option<Vec<u64>> {
    // The `entry_count` of `co64` is narrower than its entries.
    let start = if name == b"stsz" { 4 } else { 8 };
    Some(stbl.at(&[name])?.fields.get(start..)?.chunks(width).map(big_endian).collect())
}

fn read_samples(stbl: &mut Atom) -> Option<Vec<Sample>> {
    let chunks = numbers(stbl, b"stco", 4).or_else(|| numbers(stbl, b"co64", 8))?;
    let sizes = numbers(stbl, b"stsz", 4)?;
    let (&[common_size, count], sizes) = sizes.split_first_chunk()?;
    let mut sizes = (0..count as usize).map(|at| sizes.get(at).copied().unwrap_or(common_size));
    let runs = numbers(stbl, b"stsc", 4)?;
    let mut runs = runs.chunks_exact(3).peekable();
    let mut samples_per_chunk = 0;
    let mut samples = Vec::new();
    for (chunk, mut offset) in (1..).zip(chunks) {
        if let Some(run) = runs.next_if(|run| run[0] == chunk) {
            samples_per_chunk = run[1] as usize;
        }
        for len in sizes.by_ref().take(samples_per_chunk) {
            samples.push(Sample { offset, len });
            offset += len;
        }
    }
    Some(samples)
}

/// Makes each sample a chunk of its own, since they no longer adjoin.
fn write_samples(stbl: &mut Atom, samples: &[Sample]) -> Option<()> {
    let count = (samples.len() as u32).to_be_bytes();
    let mut sizes = [VERSION_AND_FLAGS, 0_u32.to_be_bytes(), count].concat();
    let mut offsets = [VERSION_AND_FLAGS, count].concat();
    for sample in samples {
        sizes.extend((sample.len as u32).to_be_bytes());
        offsets.extend(sample.offset.to_be_bytes());
    }
    stbl.at(&[b"stsz"])?.fields = sizes;
    // One run: from chunk 1 on, 1 sample to a chunk, of sample entry 1.
    stbl.at(&[b"stsc"])?.fields = [0_u32, 1, 1, 1, 1].map(u32::to_be_bytes).concat();
    let chunks = stbl.children.iter_mut().find(|table| matches!(&table.name, b"stco" | b"co64"))?;
    chunks.name = *b"co64";
    chunks.fields = offsets;
    Some(())
}

/// The chunk offsets in `trak` count from `origin`. Returns whether the hvcC has had each set.
pub fn strip_sets(file: &File, origin: u64, trak: &mut Atom) -> Option<bool> {
    let hvcc = trak.h265_entry()?.at(&[b"hvcC"])?.fields.clone();
    let mut header_sets = HeaderSets::new(Some(hvcc), true);
    let stbl = trak.sample_table()?;
    let mut samples = read_samples(stbl)?;
    let mut bytes = Vec::new();
    for sample in &mut samples {
        bytes.resize(sample.len as usize, 0);
        file.read_exact_at(&mut bytes, origin + sample.offset).ok()?;
        if let Some(stripped) = header_sets.add_access_unit(&bytes, &[]) {
            file.write_all_at(&stripped, origin + sample.offset).ok()?;
            sample.len = stripped.len() as u64;
        }
    }
    write_samples(stbl, &samples)?;
    Some(header_sets.is_sole_source())
}

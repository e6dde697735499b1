// SPDX-License-Identifier: MPL-2.0

//! The boxes of MP4 and QuickTime files, as a tree that can be changed and written again.

use std::fs::File;
use std::io::Result;
use std::ops::Range;
use std::os::unix::fs::FileExt;

pub type Name = [u8; 4];

pub const HEADER_LEN: usize = 8;
const H265_ENTRIES: [&Name; 4] = [b"hvc1", b"hev1", b"dvh1", b"dvhe"];
/// That of the boxes in a sample entry, below `moov`.
const MAX_DEPTH: usize = 7;

#[derive(Clone, Default)]
pub struct Atom {
    pub name: Name,
    /// What stands before its children. Only the boxes on the way to a sample entry have any.
    pub fields: Vec<u8>,
    pub children: Vec<Atom>,
}

/// The name, the length of the header and that of the box, for which there is so much `room`.
fn header(bytes: &[u8], room: u64) -> Option<(Name, usize, u64)> {
    let (header_len, len) = match u32::from_be_bytes(*bytes.first_chunk()?) {
        0 => (HEADER_LEN, room),
        1 => (2 * HEADER_LEN, u64::from_be_bytes(*bytes.get(HEADER_LEN..)?.first_chunk()?)),
        len => (HEADER_LEN, len.into()),
    };
    (header_len as u64..=room).contains(&len).then_some((
        *bytes.get(4..)?.first_chunk()?,
        header_len,
        len,
    ))
}

fn parse(mut bytes: &[u8], depth: usize) -> Vec<Atom> {
    let next = || {
        let (name, header_len, len) = header(bytes, bytes.len() as u64)?;
        let body = &bytes.split_off(..len as usize)?[header_len..];
        let fields_len = match &name {
            _ if depth == MAX_DEPTH => body.len(),
            b"moov" | b"trak" | b"edts" | b"mdia" | b"minf" | b"stbl" => 0,
            b"stsd" => 8,
            name if H265_ENTRIES.contains(&name) => 78,
            _ => body.len(),
        };
        let (fields, rest) = body.split_at_checked(fields_len)?;
        Some(Atom { name, fields: fields.into(), children: parse(rest, depth + 1) })
    };
    std::iter::from_fn(next).collect()
}

/// The first box with this name among those from `offset` on, and where it lies.
pub fn find(file: &File, mut offset: u64, wanted: &Name) -> Result<Option<(Atom, Range<u64>)>> {
    let file_len = file.metadata()?.len();
    // The file's position is shared with the demuxer, and so is left alone.
    let read = |offset: u64, len: u64| -> Result<Vec<u8>> {
        let mut bytes = vec![0; len.min(file_len.saturating_sub(offset)) as usize];
        file.read_exact_at(&mut bytes, offset).map(|()| bytes)
    };
    while let Some((name, _, len)) = header(&read(offset, 16)?, file_len.saturating_sub(offset)) {
        if &name == wanted {
            return Ok(parse(&read(offset, len)?, 0)
                .pop()
                .map(|atom| (atom, offset..offset + len)));
        }
        offset += len;
    }
    Ok(None)
}

impl Atom {
    pub fn at(&mut self, path: &[&Name]) -> Option<&mut Self> {
        path.iter().try_fold(self, |atom, &name| {
            atom.children.iter_mut().find(|child| &child.name == name)
        })
    }

    /// Of a `moov`.
    pub fn traks(&mut self) -> impl Iterator<Item = &mut Self> {
        self.children.iter_mut().filter(|child| &child.name == b"trak")
    }

    /// Of a `moov`: the one with this `track_ID`.
    pub fn trak(&mut self, id: i32) -> Option<&mut Self> {
        let has_id = |Atom { name, fields, .. }: &Atom| {
            let at = if fields.first() == Some(&1) { 20 } else { 12 };
            name == b"tkhd" && fields.get(at..at + 4) == Some(&id.to_be_bytes())
        };
        self.traks().find(|trak| trak.children.iter().any(has_id))
    }

    /// Of a `trak`.
    pub fn sample_table(&mut self) -> Option<&mut Self> {
        self.at(&[b"mdia", b"minf", b"stbl"])
    }

    /// The box that describes the pictures of a `trak`, if they are H.265.
    pub fn h265_entry(&mut self) -> Option<&mut Self> {
        let entry = self.sample_table()?.at(&[b"stsd"])?.children.first_mut();
        entry.filter(|entry| H265_ENTRIES.contains(&&entry.name))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let children = Vec::from_iter(self.children.iter().map(Self::to_bytes)).concat();
        let len = (HEADER_LEN + self.fields.len() + children.len()) as u32;
        [&len.to_be_bytes()[..], &self.name, &self.fields, &children].concat()
    }
}

// SPDX-License-Identifier: MPL-2.0

//! The boxes of MP4 and QuickTime files, as a tree that can be changed and written again.

use crate::bytes::big_endian;
use hevcthin_core::host::Time;
use std::io::Result;
use std::ops::Range;
use std::os::unix::fs::FileExt;

pub type Name = [u8; 4];

pub const HEADER_LEN: usize = 8;
/// The header of a box that gives its length in 64 bits.
const LARGE_HEADER_LEN: usize = 16;
const H265_ENTRIES: [&Name; 4] = [b"hvc1", b"hev1", b"dvh1", b"dvhe"];
/// The fields of a `VisualSampleEntry` in front of its boxes.
const SAMPLE_ENTRY_FIELDS_LEN: usize = 78;
/// How far below `moov` the boxes in a sample entry lie.
const MAX_DEPTH: usize = 7;

#[derive(Clone, Default)]
pub struct Atom {
    pub name: Name,
    /// What stands before the children. Only `udta`, and the boxes on the way to a sample entry,
    /// have children.
    pub fields: Vec<u8>,
    pub children: Vec<Atom>,
}

struct Header {
    name: Name,
    len: usize,
    /// The length of the whole box.
    box_len: u64,
}

impl Header {
    /// `room` is the number of bytes from the box's start to the end of its parent.
    fn parse(bytes: &[u8], room: u64) -> Option<Self> {
        let name = *bytes.get(4..)?.first_chunk()?;
        let header = match u32::from_be_bytes(*bytes.first_chunk()?) {
            0 => Self { name, len: HEADER_LEN, box_len: room },
            1 => {
                let largesize = u64::from_be_bytes(*bytes.get(HEADER_LEN..)?.first_chunk()?);
                Self { name, len: LARGE_HEADER_LEN, box_len: largesize }
            }
            size => Self { name, len: HEADER_LEN, box_len: size.into() },
        };
        (header.len as u64..=room).contains(&header.box_len).then_some(header)
    }
}

/// How many bytes stand before the children of a box, or `None` if its children are not read.
fn fields_len(name: &Name, depth: usize) -> Option<usize> {
    if depth == MAX_DEPTH {
        return None;
    }
    match name {
        b"moov" | b"trak" | b"edts" | b"mdia" | b"minf" | b"stbl" | b"udta" => Some(0),
        b"stsd" => Some(8),
        name if H265_ENTRIES.contains(&name) => Some(SAMPLE_ENTRY_FIELDS_LEN),
        _ => None,
    }
}

/// The boxes in `bytes`, up to the first broken one.
fn parse(mut bytes: &[u8], depth: usize) -> Vec<Atom> {
    let mut atoms = Vec::new();
    while let Some(header) = Header::parse(bytes, bytes.len() as u64) {
        let (whole, rest) = bytes.split_at(header.box_len as usize);
        let body = &whole[header.len..];
        let fields_len = fields_len(&header.name, depth).unwrap_or(body.len());
        let Some((fields, children)) = body.split_at_checked(fields_len) else { break };
        atoms.push(Atom {
            name: header.name,
            fields: fields.into(),
            children: parse(children, depth + 1),
        });
        bytes = rest;
    }
    atoms
}

/// A box, and where it lies in its file.
pub struct Found {
    pub atom: Atom,
    pub place: Range<u64>,
}

/// The name and the place of each box that fills the part `within` of `file`, up to a broken one.
pub fn list(file: &impl FileExt, within: Range<u64>) -> impl Iterator<Item = (Name, Range<u64>)> {
    let mut offset = within.start;
    std::iter::from_fn(move || {
        let room = within.end.saturating_sub(offset);
        // The file's position is shared with the demuxer, and so is left alone.
        let mut bytes = vec![0; room.min(LARGE_HEADER_LEN as u64) as usize];
        file.read_exact_at(&mut bytes, offset).ok()?;
        let header = Header::parse(&bytes, room)?;
        let place = offset..offset + header.box_len;
        offset = place.end;
        Some((header.name, place))
    })
}

/// The first box with this name among those that fill the part `within` of `file`.
pub fn find(file: &impl FileExt, within: Range<u64>, wanted: &Name) -> Result<Option<Found>> {
    let Some((_, place)) = list(file, within).find(|(name, _)| name == wanted) else {
        return Ok(None);
    };
    let mut bytes = vec![0; (place.end - place.start) as usize];
    file.read_exact_at(&mut bytes, place.start)?;
    Ok(parse(&bytes, 0).pop().map(|atom| Found { atom, place }))
}

impl Atom {
    pub fn at(&mut self, path: &[&Name]) -> Option<&mut Self> {
        path.iter().try_fold(self, |atom, &name| {
            atom.children.iter_mut().find(|child| &child.name == name)
        })
    }

    /// The tracks of a `moov`.
    pub fn traks(&mut self) -> impl Iterator<Item = &mut Self> {
        self.children.iter_mut().filter(|child| &child.name == b"trak")
    }

    /// The track of a `moov` with this `track_ID`.
    pub fn trak(&mut self, id: i32) -> Option<&mut Self> {
        let has_id = |Atom { name, fields, .. }: &Atom| {
            let at = if fields.first() == Some(&1) { 20 } else { 12 };
            name == b"tkhd" && fields.get(at..at + 4) == Some(&id.to_be_bytes())
        };
        self.traks().find(|trak| trak.children.iter().any(has_id))
    }

    /// The length of the movie that a `moov` describes.
    pub fn duration(&mut self) -> Option<Time> {
        let fields = &self.at(&[b"mvhd"])?.fields;
        // Version 1 has times of 8 bytes.
        let len = if *fields.first()? == 1 { 8 } else { 4 };
        let (timescale, rest) = fields.get(4 + 2 * len..)?.split_at_checked(4)?;
        let seconds = big_endian(rest.get(..len)?) as f64 / big_endian(timescale) as f64;
        Some(Time::from_nanos((seconds * 1e9) as i64))
    }

    /// The `udta` of a `moov` or a `trak`, which is made if there is none.
    pub fn user_data(&mut self) -> &mut Self {
        let found = self.children.iter().position(|child| &child.name == b"udta");
        if found.is_none() {
            self.children.push(Self { name: *b"udta", ..Self::default() });
        }
        let at = found.unwrap_or(self.children.len() - 1);
        &mut self.children[at]
    }

    pub fn has_user_data(&self, name: &Name) -> bool {
        let user_data = self.children.iter().filter(|child| &child.name == b"udta");
        user_data.flat_map(|udta| &udta.children).any(|atom| &atom.name == name)
    }

    /// The `stbl` of a `trak`.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sparse_file::SparseFile;

    #[test]
    fn the_index_is_found_behind_samples_of_more_than_4_gib() {
        let samples_len: u64 = 5 << 30;
        let track = Atom { name: *b"trak", ..Atom::default() };
        let movie = Atom { name: *b"moov", fields: Vec::new(), children: vec![track] }.to_bytes();
        let mut file = SparseFile::default();
        file.put(0, &[&[0, 0, 0, 1][..], b"mdat", &samples_len.to_be_bytes()].concat());
        file.put(samples_len, &movie);

        let file_len = samples_len + movie.len() as u64;
        let found = find(&file, 0..file_len, b"moov").unwrap().unwrap();
        assert_eq!(found.place, samples_len..file_len);
        assert_eq!(found.atom.to_bytes(), movie);
    }
}

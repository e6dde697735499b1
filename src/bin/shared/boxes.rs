// SPDX-License-Identifier: MPL-2.0

//! Finds boxes in MP4 and QuickTime files, for the few facts that GStreamer does not pass on.

use std::fs::File;
use std::io::{Read, Result, Seek, SeekFrom};
use std::ops::Range;

/// The fields of a video sample entry, in front of its boxes.
const VISUAL_ENTRY_LEN: usize = 78;

/// A box, by offsets into the bytes that it was found in.
#[derive(Clone)]
pub struct Atom {
    pub name: [u8; 4],
    pub start: usize,
    pub body: Range<usize>,
}

/// The name, the length of the header and that of the box, of which `room` bytes are there.
fn header(bytes: &[u8], room: u64) -> Option<([u8; 4], u64, u64)> {
    let (header_len, len) = match u32::from_be_bytes(*bytes.first_chunk()?) {
        0 => (8, room),
        1 => (16, u64::from_be_bytes(*bytes.get(8..)?.first_chunk()?)),
        len => (8, len.into()),
    };
    (len >= header_len).then_some((*bytes.get(4..)?.first_chunk()?, header_len, len))
}

/// The index of a file: its `moov` box.
pub struct Movie {
    /// Empty if there is none.
    pub bytes: Vec<u8>,
    pub offset: u64,
    pub is_cut_short: bool,
    /// Whether the file has items, such as still images, beside or in place of tracks.
    pub has_items: bool,
}

pub struct Trak {
    /// From `moov` down to the first sample entry.
    pub path: Vec<Atom>,
    pub handler: [u8; 4],
}

impl Trak {
    pub fn entry(&self) -> &Atom {
        &self.path[self.path.len() - 1]
    }

    pub fn is_h265(&self) -> bool {
        matches!(&self.entry().name, b"hvc1" | b"hev1" | b"dvh1" | b"dvhe")
    }
}

impl Movie {
    pub fn read(mut file: &File) -> Result<Self> {
        let mut movie =
            Self { bytes: Vec::new(), offset: 0, is_cut_short: false, has_items: false };
        let (mut offset, file_len) = (0, file.metadata()?.len());
        while offset < file_len {
            let mut head = Vec::new();
            file.seek(SeekFrom::Start(offset))?;
            file.take(16).read_to_end(&mut head)?;
            let Some((name, _, len)) = header(&head, file_len - offset) else { break };
            movie.has_items |= &name == b"meta";
            if len > file_len - offset {
                // Some devices append data that is no box.
                movie.is_cut_short = matches!(&name, b"mdat" | b"moov" | b"moof");
                break;
            }
            if &name == b"moov" && movie.bytes.is_empty() {
                movie.offset = file.seek(SeekFrom::Start(offset))?;
                file.take(len).read_to_end(&mut movie.bytes)?;
            }
            offset += len;
        }
        Ok(movie)
    }

    pub fn atoms(&self, mut within: Range<usize>) -> impl Iterator<Item = Atom> {
        std::iter::from_fn(move || {
            let room = within.len() as u64;
            let (name, header_len, len) = header(self.bytes.get(within.clone())?, room)?;
            let start = Some(within.start).filter(|_| len <= room)?;
            within.start += len as usize;
            Some(Atom { name, start, body: start + header_len as usize..within.start })
        })
    }

    pub fn child(&self, parent: &Atom, name: &[u8; 4]) -> Option<Atom> {
        self.atoms(parent.body.clone()).find(|atom| &atom.name == name)
    }

    pub fn moov(&self) -> Option<Atom> {
        self.atoms(0..self.bytes.len()).next()
    }

    /// The bytes of the duration in `mvhd`.
    pub fn duration_field(&self) -> Option<Range<usize>> {
        let header = self.child(&self.moov()?, b"mvhd")?;
        let (at, len) = if *self.body(&header).first()? == 1 { (24, 8) } else { (16, 4) };
        (at + len <= header.body.len())
            .then(|| header.body.start + at..header.body.start + at + len)
    }

    pub fn traks(&self) -> Vec<Trak> {
        let read = |moov: &Atom, trak: Atom| {
            let mut path = vec![moov.clone(), trak];
            for name in [b"mdia", b"minf", b"stbl", b"stsd"] {
                path.push(self.child(path.last()?, name)?);
            }
            let handler = *self.body(&self.child(&path[2], b"hdlr")?).get(8..)?.first_chunk()?;
            let entries = &path.last()?.body;
            path.push(self.atoms(entries.start + 8..entries.end).next()?);
            Some(Trak { path, handler })
        };
        let Some(moov) = self.moov() else { return Vec::new() };
        let traks = self.atoms(moov.body.clone()).filter(|atom| &atom.name == b"trak");
        traks.filter_map(|trak| read(&moov, trak)).collect()
    }

    pub fn body(&self, atom: &Atom) -> &[u8] {
        &self.bytes[atom.body.clone()]
    }

    /// The boxes that describe a video track's pictures.
    pub fn descriptions(&self, trak: &Trak) -> impl Iterator<Item = Atom> {
        self.atoms(trak.entry().body.start + VISUAL_ENTRY_LEN..trak.entry().body.end)
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Carries the boxes that a camera has added to an MP4 file, of which libavformat knows nothing.
//!
//! They hold telemetry, lens data and the like. A box is copied as it is, unless it points into the
//! file, where everything moves. Only one such box is understood: `gps `, in which many dash cameras
//! list one GPS fix for each second.

use super::carried::{Carried, Change};
use crate::bytes::big_endian;
use crate::input::Input;
use crate::mp4::{self, Atom, HEADER_LEN, Name};
use hevcthin_core::host::Time;
use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;

// In each place, the boxes that libavformat reads and writes anew, or that are of no further use.
const KNOWN_IN_FILE: [&Name; 13] = [
    b"ftyp", b"moov", b"mdat", b"wide", b"moof", b"mfra", b"sidx", b"ssix", b"styp", b"prft",
    b"emsg", b"pdin", b"pssh",
];
const KNOWN_IN_MOVIE: [&Name; 7] = [b"mvhd", b"trak", b"udta", b"meta", b"iods", b"mvex", b"pssh"];
const KNOWN_IN_TRACK: [&Name; 8] =
    [b"tkhd", b"edts", b"mdia", b"tref", b"udta", b"meta", b"tapt", b"load"];
const KNOWN_IN_USER_DATA: [&Name; 17] = [
    b"meta", b"chpl", b"name", b"loci", b"hnti", b"hinf", b"kind", b"titl", b"auth", b"perf",
    b"gnre", b"dscp", b"albm", b"cprt", b"yrrc", b"\xa9swr", b"\xa9too",
];
/// The `uuid` box of spherical video starts with these bytes. libavformat writes it anew.
const SPHERICAL: [u8; 4] = [0xff, 0xcc, 0x82, 0x63];
const PADDING: [&Name; 2] = [b"free", b"skip"];
const GPS_INDEX: &Name = b"gps ";
/// The version and the count in front of the offsets and lengths in `gps `.
const GPS_HEADER_LEN: usize = 8;
/// A box outside `moov` is judged by this many of its first bytes.
const JUDGED_LEN: u64 = 1 << 20;
/// Smaller numbers are too common to be taken for offsets.
const LEAST_OFFSET: u64 = 1024;

/// A box inside `moov`.
struct Nested {
    /// The `track_ID` in the output, for a box of a track.
    track_id: Option<i32>,
    is_user_data: bool,
    atom: Atom,
}

pub struct OwnBoxes {
    source: File,
    nested: Vec<Nested>,
    /// The tracks of data that the muxer has written as GoPro's: their `track_ID` in the output, and
    /// their `trak` box in the input.
    disguised: Vec<(i32, Atom)>,
    /// The place in the input of each GPS fix that `gps ` is to list.
    fixes: Vec<Range<u64>>,
    /// The places of the boxes outside `moov`, and of anything behind the last box.
    outer: Vec<Range<u64>>,
    /// The names of all that is copied, and of all that cannot be.
    pub copied: BTreeSet<String>,
    pub refused: BTreeSet<String>,
}

fn printable(name: &Name) -> String {
    String::from_iter(name.map(char::from)).trim_end().into()
}

/// Whether many of the numbers in `bytes` are among the `places` where a sample or a box starts.
fn has_offsets(bytes: &[u8], places: &BTreeSet<u64>) -> bool {
    let words = bytes.as_chunks::<4>().0;
    let is_offset = |word: &&[u8; 4]| {
        let readings = [u32::from_be_bytes(**word), u32::from_le_bytes(**word)].map(u64::from);
        readings.iter().any(|offset| *offset >= LEAST_OFFSET && places.contains(offset))
    };
    words.iter().filter(is_offset).count() * 16 > words.len()
}

/// The places of all fixes, or `None` if `index` is not the box that is understood.
fn gps_fixes(index: &Atom, file_len: u64) -> Option<Vec<Range<u64>>> {
    let (entries, []) = index.fields.get(GPS_HEADER_LEN..)?.as_chunks::<8>() else { return None };
    let place = |entry: &[u8; 8]| {
        let start = big_endian(&entry[..4]);
        let end = start + big_endian(&entry[4..]);
        (end <= file_len).then_some(start..end)
    };
    let fixes: Vec<Range<u64>> = entries.iter().map(place).collect::<Option<_>>()?;
    let total_len: u64 = fixes.iter().map(|fix| fix.end - fix.start).sum();
    (total_len <= file_len).then_some(fixes)
}

impl OwnBoxes {
    /// `track_ids` are the ids in the input of the output's tracks, and `carried` the last of those.
    /// `cut` is the part of the movie that is kept. `None` unless the input is an MP4 file.
    pub fn find(
        input: &Input,
        track_ids: &[i32],
        carried: &[Carried],
        cut: Range<Time>,
    ) -> Option<Self> {
        let mut movie = input.movie.clone()?;
        let file_len = input.source.len?;
        let top_level = Vec::from_iter(mp4::list(&input.source.file, 0..file_len));
        let mut boxes = Self {
            source: input.source.file.try_clone().ok()?,
            nested: Vec::new(),
            disguised: Vec::new(),
            fixes: Vec::new(),
            outer: Vec::new(),
            copied: BTreeSet::new(),
            refused: BTreeSet::new(),
        };
        boxes.collect(&movie, None, &KNOWN_IN_MOVIE);
        let first_carried = track_ids.len() - carried.len();
        for (position, &source_id) in track_ids.iter().enumerate() {
            let Some(trak) = movie.trak(source_id) else { continue };
            let track_id = position as i32 + 1;
            boxes.collect(trak, Some(track_id), &KNOWN_IN_TRACK);
            let change = position.checked_sub(first_carried).map(|at| &carried[at].change);
            if matches!(change, Some(Change::Disguise)) {
                boxes.disguised.push((track_id, trak.clone()));
            }
        }
        let all_fixes = movie.at(&[GPS_INDEX]).and_then(|index| gps_fixes(index, file_len));
        let mut outer = top_level.clone();
        let is_fix =
            |place: &Range<u64>| all_fixes.iter().flatten().any(|it| it.start == place.start);
        outer.retain(|(name, place)| !KNOWN_IN_FILE.contains(&name) && !is_fix(place));
        boxes.judge(input, &top_level, outer, all_fixes.is_some());
        boxes.add_trailer(top_level.last()?.1.end..file_len);
        if let Some(all_fixes) = all_fixes {
            boxes.fixes = within(all_fixes, cut, movie.duration()?);
        }
        Some(boxes)
    }

    /// Takes the unknown children of `parent` and of its `udta`.
    fn collect(&mut self, parent: &Atom, track_id: Option<i32>, known: &[&Name]) {
        let mut add = |atom: &Atom, is_user_data: bool| {
            let is_spherical = &atom.name == b"uuid" && atom.fields.starts_with(&SPHERICAL);
            if !PADDING.contains(&&atom.name) && !is_spherical {
                self.nested.push(Nested { track_id, is_user_data, atom: atom.clone() });
            }
        };
        for child in &parent.children {
            if &child.name == b"udta" {
                let is_unknown = |atom: &&Atom| !KNOWN_IN_USER_DATA.contains(&&atom.name);
                child.children.iter().filter(is_unknown).for_each(|atom| add(atom, true));
            } else if !known.contains(&&child.name) {
                add(child, false);
            }
        }
    }

    /// Sorts the `nested` boxes, and the `outer` ones, into those that are copied and refused.
    fn judge(
        &mut self,
        input: &Input,
        top_level: &[(Name, Range<u64>)],
        mut outer: Vec<(Name, Range<u64>)>,
        knows_gps: bool,
    ) {
        let head_of = |place: &Range<u64>| {
            let body_start = place.start + HEADER_LEN as u64;
            let mut bytes = vec![0; JUDGED_LEN.min(place.end - body_start) as usize];
            self.source.read_exact_at(&mut bytes, body_start).map(|()| bytes).unwrap_or_default()
        };
        outer.retain(|(_, place)| head_of(place).iter().any(|&byte| byte != 0));
        if outer.is_empty() && self.nested.is_empty() {
            return;
        }
        let mut places = BTreeSet::from_iter(top_level.iter().map(|(_, place)| place.start));
        for track in input.videos.iter().map(|video| &video.track).chain(&input.contents.tracks) {
            places.extend(input.index_of(track).iter().map(|sample| sample.pos as u64));
        }
        for (name, place) in outer {
            let head = head_of(&place);
            // Padding may hold an old index, which is of no use.
            let is_stale =
                PADDING.contains(&&name) && memchr::memmem::find(&head, b"mvhd").is_some();
            if is_stale {
                continue;
            }
            if &name == b"meta" || has_offsets(&head, &places) {
                self.refused.insert(printable(&name));
            } else {
                self.copied.insert(printable(&name));
                self.outer.push(place);
            }
        }
        self.nested.retain(|Nested { atom, .. }| {
            let is_safe = if &atom.name == GPS_INDEX {
                knows_gps
            } else {
                !has_offsets(&atom.fields, &places)
            };
            if !is_safe {
                self.refused.insert(printable(&atom.name));
            } else if atom.name[0] != 0xa9 {
                // Such a name is a tag's, and tags have warnings of their own.
                self.copied.insert(printable(&atom.name));
            }
            is_safe
        });
    }

    /// Some cameras put their data behind the last box, and find it from the end of the file.
    fn add_trailer(&mut self, trailer: Range<u64>) {
        let mut header = [0; HEADER_LEN];
        let has_header = self.source.read_exact_at(&mut header, trailer.start).is_ok();
        let is_cut_off_box = KNOWN_IN_FILE.iter().any(|name| header.ends_with(*name));
        if has_header && !is_cut_off_box && header != [0; HEADER_LEN] {
            self.copied.insert("the data at its end".into());
            self.outer.push(trailer);
        }
    }

    /// Adds the boxes that belong inside `moov`. Its length is then final.
    pub fn add_to(&self, movie: &mut Atom) {
        let written = movie.clone();
        for Nested { track_id, is_user_data, atom } in &self.nested {
            let mut atom = atom.clone();
            if &atom.name == GPS_INDEX {
                atom.fields.truncate(GPS_HEADER_LEN - 4);
                atom.fields.extend((self.fixes.len() as u32).to_be_bytes());
                atom.fields.resize(GPS_HEADER_LEN + 8 * self.fixes.len(), 0);
            }
            // The muxer may have written a tag under the same name.
            if atom.name[0] == 0xa9 && track_id.is_none() && written.has_user_data(&atom.name) {
                continue;
            }
            let parent = match track_id {
                Some(id) => movie.trak(*id),
                None => Some(&mut *movie),
            };
            let Some(parent) = parent else { continue };
            let parent = if *is_user_data { parent.user_data() } else { parent };
            parent.children.push(atom);
        }
        for (track_id, source) in &self.disguised {
            if let Some(trak) = movie.trak(*track_id) {
                restore_data_track(trak, &mut source.clone());
            }
        }
    }

    /// Copies what lies outside `moov` to `file` from `end` on, and enters the fixes in `movie`.
    pub fn append(&self, mut file: &File, end: u64, movie: &mut Atom) -> io::Result<()> {
        file.seek(SeekFrom::Start(end))?;
        let mut entries = Vec::new();
        for fix in &self.fixes {
            let len = fix.end - fix.start;
            let offset = if len == 0 { 0 } else { file.stream_position()? };
            // The index has no room for an offset past 4 GiB.
            let offset = u32::try_from(offset).map_err(|_| ErrorKind::FileTooLarge)?;
            entries.extend([offset, len as u32].map(u32::to_be_bytes).as_flattened());
            self.copy(fix, file)?;
        }
        if let Some(index) = movie.at(&[GPS_INDEX]) {
            index.fields[GPS_HEADER_LEN..].copy_from_slice(&entries);
        }
        self.outer.iter().try_for_each(|place| self.copy(place, file))
    }

    fn copy(&self, place: &Range<u64>, mut file: &File) -> io::Result<()> {
        let mut source = &self.source;
        source.seek(SeekFrom::Start(place.start))?;
        io::copy(&mut source.take(place.end - place.start), &mut file).map(drop)
    }
}

/// The fixes that belong to the `cut`. They are spread evenly over the movie's `duration`.
fn within(mut fixes: Vec<Range<u64>>, cut: Range<Time>, duration: Time) -> Vec<Range<u64>> {
    let place_of = |time: Time| time.seconds() / duration.seconds() * fixes.len() as f64;
    // The small fraction allows for rounded times.
    let first = (place_of(cut.start) + 0.05) as usize;
    let end = (place_of(cut.end) - 0.05).ceil() as usize;
    if duration > Time::ZERO {
        fixes.truncate(end);
        fixes.drain(..first.min(fixes.len()));
    }
    fixes
}

/// Gives a track of data the boxes that say what it is in the input.
fn restore_data_track(trak: &mut Atom, source: &mut Atom) {
    for path in [&[b"mdia", b"hdlr"][..], &[b"mdia", b"minf", b"stbl", b"stsd"]] {
        if let Some(own) = trak.at(path)
            && let Some(original) = source.at(path)
        {
            own.clone_from(original);
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Completes an MP4 file: moves its index (the `moov` box) to the front, and adds to it what
//! libavformat cannot be told.

use super::own_boxes::OwnBoxes;
use crate::bytes::big_endian;
use crate::mp4::{self, Atom, Found, HEADER_LEN, Name};
use ffmpeg_next::{Rational, Rescale, Rounding};
use hevcthin_core::host::with_completeness;
use std::fs::File;
use std::io::{ErrorKind, Result};
use std::ops::Range;
use std::os::unix::fs::FileExt;

const COPY_LEN: u64 = 1 << 20;
/// The room for the index is given back where more of it is unused than this, and than the samples'
/// length divided by `PADDING_SHARE`. Less is not worth moving them all.
const HARMLESS_PADDING: u64 = 4096;
const PADDING_SHARE: u64 = 500;
const DOLBY_VISION_BOXES: [&Name; 3] = [b"dvcC", b"dvvC", b"dvwC"];

/// What is to be said of a video. Times are on its clock.
pub struct Video<'a> {
    pub track_id: i32,
    pub time_base: Rational,
    /// From the first picture that is shown to the end of the last.
    pub shown: Range<i64>,
    pub first_dts: i64,
    /// Whether the hvcC has all parameter sets, and the samples none.
    pub hvcc_has_all_sets: bool,
    /// The input's sample entry, with the boxes to copy.
    pub source: Option<&'a Atom>,
}

/// An entry of an edit list.
struct Edit {
    segment_duration: i64,
    /// -1 for a stretch in which nothing is shown.
    media_time: i64,
}

/// The duration in `mvhd` or `tkhd`. Version 1 has times of 8 bytes.
fn duration_field(header: &mut Atom) -> Option<&mut [u8]> {
    let len = if *header.fields.first()? == 1 { 8 } else { 4 };
    let at = 2 * len + if &header.name == b"tkhd" { 12 } else { 8 };
    header.fields.get_mut(at..at + len)
}

fn set_duration(header: &mut Atom, duration: u64) -> Option<()> {
    let field = duration_field(header)?;
    field.copy_from_slice(&duration.to_be_bytes()[8 - field.len()..]);
    Some(())
}

/// The clock of the movie, by which the lengths of edits and tracks are given.
fn movie_time_base(movie: &mut Atom) -> Option<Rational> {
    let header = &movie.at(&[b"mvhd"])?.fields;
    let at = if *header.first()? == 1 { 20 } else { 12 };
    Some(Rational(1, big_endian(header.get(at..at + 4)?).try_into().ok()?))
}

/// libavformat's list runs from the first sample to the last, whichever of them are to be shown.
/// `shown` is on the movie's clock, and `media_time` on the track's.
fn edit_list(shown: Range<i64>, media_time: i64) -> Vec<u8> {
    let Range { start, end } = shown;
    let mut edits = Vec::new();
    if start > 0 {
        edits.push(Edit { segment_duration: start, media_time: -1 });
    }
    edits.push(Edit { segment_duration: end - start, media_time });

    let is_long = end.max(media_time) > i32::MAX.into();
    let version = if is_long { 1 } else { 0 };
    let time_len = if is_long { 8 } else { 4 };
    let mut list = vec![version, 0, 0, 0];
    list.extend((edits.len() as u32).to_be_bytes());
    for edit in edits {
        list.extend(&edit.segment_duration.to_be_bytes()[8 - time_len..]);
        list.extend(&edit.media_time.to_be_bytes()[8 - time_len..]);
        list.extend([0, 1, 0, 0]); // media_rate
    }
    list
}

/// Names the sample entry, and copies the input's boxes into it in place of the muxer's.
fn complete_sample_entry(entry: &mut Atom, video: &Video) {
    let is_dolby_only = video.source.is_some_and(|source| source.name.starts_with(b"dvh"));
    entry.name = if is_dolby_only {
        if video.hvcc_has_all_sets { *b"dvh1" } else { *b"dvhe" }
    } else if video.hvcc_has_all_sets {
        *b"hvc1"
    } else {
        *b"hev1"
    };
    if let Some(hvcc) = entry.at(&[b"hvcC"]) {
        hvcc.fields = with_completeness(&hvcc.fields, video.hvcc_has_all_sets);
    }
    let Some(source) = video.source else { return };
    let is_dolby = |atom: &Atom| DOLBY_VISION_BOXES.contains(&&atom.name);
    for copied in &source.children {
        entry
            .children
            .retain(|own| own.name != copied.name && !(is_dolby(own) && is_dolby(copied)));
    }
    entry.children.extend_from_slice(&source.children);
}

pub fn describe_video(movie: &mut Atom, video: &Video) -> Option<()> {
    let movie_base = movie_time_base(movie)?;
    let start = video.shown.start.rescale(video.time_base, movie_base);
    // Rounded up, the edit could reach a picture behind the cut.
    let length = video.shown.end - video.shown.start;
    let end = start + length.rescale_with(video.time_base, movie_base, Rounding::Down).max(1);
    let trak = movie.trak(video.track_id)?;
    let media_time = video.shown.start - video.first_dts;
    trak.at(&[b"edts", b"elst"])?.fields = edit_list(start..end, media_time);
    set_duration(trak.at(&[b"tkhd"])?, end.cast_unsigned())?;
    complete_sample_entry(trak.h265_entry()?, video);
    let duration_of = |trak: &mut Atom| Some(big_endian(duration_field(trak.at(&[b"tkhd"])?)?));
    let longest = movie.traks().filter_map(duration_of).max()?;
    set_duration(movie.at(&[b"mvhd"])?, longest)
}

/// Adds `shift` to the offset of every chunk. Offsets get 8 bytes if they `are_long`.
fn move_chunks(movie: &mut Atom, shift: u64, are_long: bool) {
    let new_len = if are_long { 8 } else { 4 };
    for table in movie.traks().filter_map(Atom::sample_table).flat_map(|stbl| &mut stbl.children) {
        let old_len = match &table.name {
            b"stco" => 4,
            b"co64" => 8,
            _ => continue,
        };
        table.name = if are_long { *b"co64" } else { *b"stco" };
        // The version, the flags and `entry_count` stay.
        let offsets = table.fields.split_off(8);
        for offset in offsets.chunks(old_len).map(big_endian) {
            table.fields.extend(&(offset + shift).to_be_bytes()[8 - new_len..]);
        }
    }
}

/// The new start of the file.
struct Front {
    /// `ftyp`, `moov`, and the header of a `free` box that reaches to the samples.
    bytes: Vec<u8>,
    /// Where the samples have to start.
    samples_start: u64,
}

/// `samples` is the part of the file between `file_type` and `movie`. The chunk offsets in `movie`
/// count from `room`, where the muxer began.
fn front(file_type: &Atom, movie: &mut Atom, room: u64, samples: &Range<u64>) -> Front {
    // Long offsets make the index at most twice as long.
    let are_long = samples.end + 2 * movie.to_bytes().len() as u64 > u32::MAX.into();
    // The width of the offsets settles the length of the index, and so the shift.
    move_chunks(movie, 0, are_long);
    let boxes_len = (file_type.to_bytes().len() + movie.to_bytes().len()) as u64;
    let earliest_start = boxes_len + HEADER_LEN as u64;
    let most_padding = HARMLESS_PADDING.max((samples.end - samples.start) / PADDING_SHARE);
    let can_stay = (earliest_start..=earliest_start + most_padding).contains(&samples.start);
    let samples_start = if can_stay { samples.start } else { earliest_start };
    move_chunks(movie, samples_start - (samples.start - room), are_long);
    let free_len = ((samples_start - boxes_len) as u32).to_be_bytes();
    let bytes = [&file_type.to_bytes()[..], &movie.to_bytes(), &free_len, b"free"].concat();
    Front { bytes, samples_start }
}

/// The old and the new place overlap, so the copy begins at the end that leads the way.
fn move_samples(file: &File, samples: &Range<u64>, new_start: u64) -> Result<()> {
    let len = samples.end - samples.start;
    let mut pieces = Vec::from_iter((0..len).step_by(COPY_LEN as usize));
    if new_start > samples.start {
        pieces.reverse();
    }
    let mut bytes = Vec::new();
    for at in pieces {
        bytes.resize(COPY_LEN.min(len - at) as usize, 0);
        file.read_exact_at(&mut bytes, samples.start + at)?;
        file.write_all_at(&bytes, new_start + at)?;
    }
    Ok(())
}

/// The file has `room` free bytes in front of what the muxer wrote. If the index about fills those,
/// the samples stay where they are.
pub fn complete(
    file: &File,
    room: u64,
    own_boxes: Option<&OwnBoxes>,
    change: impl FnOnce(&mut Atom) -> Option<()>,
) -> Result<()> {
    let file_len = file.metadata()?.len();
    let find = |name: &Name| -> Result<Found> {
        Ok(mp4::find(file, room..file_len, name)?.ok_or(ErrorKind::InvalidData)?)
    };
    let file_type = find(b"ftyp")?;
    let mut movie = find(b"moov")?;
    change(&mut movie.atom).ok_or(ErrorKind::InvalidData)?;
    if let Some(own_boxes) = own_boxes {
        own_boxes.add_to(&mut movie.atom);
    }
    let samples = file_type.place.end..movie.place.start;
    // The muxer's `ftyp` box would be left in the padding.
    file.write_all_at(&vec![0; (samples.start - room) as usize], room)?;
    let mut front = front(&file_type.atom, &mut movie.atom, room, &samples);
    if front.samples_start != samples.start {
        move_samples(file, &samples, front.samples_start)?;
    }
    let samples_end = front.samples_start + (samples.end - samples.start);
    file.set_len(samples_end)?;
    if let Some(own_boxes) = own_boxes {
        own_boxes.append(file, samples_end, &mut movie.atom)?;
        let index = movie.atom.to_bytes();
        front.bytes[file_type.atom.to_bytes().len()..][..index.len()].copy_from_slice(&index);
    }
    file.write_all_at(&front.bytes, 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sparse_file::SparseFile;

    const FOUR_GIB: u64 = 1 << 32;
    const FILE_TYPE_LEN: u64 = HEADER_LEN as u64;

    fn parent(name: &Name, children: Vec<Atom>) -> Atom {
        Atom { name: *name, fields: Vec::new(), children }
    }

    /// A track with nothing but its chunk offsets, in a table of this name.
    fn track(name: &Name, offsets: &[u64]) -> Atom {
        let mut fields = vec![0; 4];
        fields.extend((offsets.len() as u32).to_be_bytes());
        for &offset in offsets {
            if name == b"co64" {
                fields.extend(offset.to_be_bytes());
            } else {
                fields.extend(u32::try_from(offset).unwrap().to_be_bytes());
            }
        }
        let table = Atom { name: *name, fields, children: Vec::new() };
        let information = parent(b"minf", vec![parent(b"stbl", vec![table])]);
        parent(b"trak", vec![parent(b"mdia", vec![information])])
    }

    /// Puts the index of `tracks` in front of samples that end at `samples_end`. Returns the index
    /// as it is read back, and how far the samples move.
    fn rewrite(tracks: Vec<Atom>, room: u64, samples_end: u64) -> (Vec<u8>, u64) {
        let samples = room + FILE_TYPE_LEN..samples_end;
        let mut movie = parent(b"moov", tracks);
        let front = front(&parent(b"ftyp", Vec::new()), &mut movie, room, &samples);
        let mut file = SparseFile::default();
        file.put(0, &front.bytes);
        let find = |name| mp4::find(&file, 0..samples_end, name).unwrap().unwrap();
        assert_eq!(find(b"free").place.end, front.samples_start);
        (find(b"moov").atom.to_bytes(), front.samples_start - samples.start)
    }

    #[test]
    fn offsets_past_4_gib_move_with_their_samples_in_all_tracks() {
        let tracks = vec![track(b"co64", &[24, FOUR_GIB + 5]), track(b"stco", &[100])];
        let (index, shift) = rewrite(tracks, 0, 2 * FOUR_GIB);
        let video = track(b"co64", &[24 + shift, FOUR_GIB + 5 + shift]);
        let sound = track(b"co64", &[100 + shift]);
        assert_eq!(index, parent(b"moov", vec![video, sound]).to_bytes());
        assert_eq!(shift, (index.len() + HEADER_LEN) as u64);
    }

    #[test]
    fn offsets_get_64_bits_if_only_the_index_pushes_them_past_4_gib() {
        let last = FOUR_GIB - 20;
        let (index, shift) = rewrite(vec![track(b"stco", &[16, last])], 0, last + 10);
        assert!(last + shift > FOUR_GIB);
        let expected = track(b"co64", &[16 + shift, last + shift]);
        assert_eq!(index, parent(b"moov", vec![expected]).to_bytes());
    }

    #[test]
    fn offsets_get_64_bits_if_only_the_room_in_front_pushes_them_past_4_gib() {
        let room = 4096;
        let last = FOUR_GIB - 1000;
        let (index, shift) = rewrite(vec![track(b"stco", &[16, last])], room, room + last + 10);
        assert_eq!(shift, 0);
        let expected = track(b"co64", &[16 + room, last + room]);
        assert_eq!(index, parent(b"moov", vec![expected]).to_bytes());
    }

    #[test]
    fn offsets_below_4_gib_keep_32_bits() {
        let last = FOUR_GIB - 1000;
        let (index, shift) = rewrite(vec![track(b"stco", &[last])], 0, last + 10);
        assert_eq!(index, parent(b"moov", vec![track(b"stco", &[last + shift])]).to_bytes());
    }
}

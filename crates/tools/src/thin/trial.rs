// SPDX-License-Identifier: MPL-2.0

//! Finds out whether a format can hold a track, by writing a small file into memory and reading it
//! again. The answer is true of whichever FFmpeg the system has, where a table would not be.

use super::carried::{Carried, GPMD};
use super::format::FileFormat;
use super::muxer::{Muxer, Style};
use super::times::Times;
use crate::av;
use crate::contents::{Contents, Track};
use ffmpeg_next::codec::Id;
use ffmpeg_next::format::context::StreamIo;
use ffmpeg_next::media::Type;
use ffmpeg_next::{Dictionary, Packet, Rational};
use hevcthin_core::host::{DELIMITER, EMPTY_HVCC, Time};
use std::io::{self, Cursor, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex};

/// Muxers take any bytes for an hvcC if they are as long as one, and begin with its version.
const STAND_IN_HVCC: [u8; EMPTY_HVCC.len()] = [1; EMPTY_HVCC.len()];

#[derive(Clone, Default)]
struct Memory(Arc<Mutex<Cursor<Vec<u8>>>>);

impl Write for Memory {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().map_err(|_| io::ErrorKind::Other)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Memory {
    fn seek(&mut self, place: SeekFrom) -> io::Result<u64> {
        self.0.lock().map_err(|_| io::ErrorKind::Other)?.seek(place)
    }
}

fn stand_in_video() -> Track {
    let mut video = Track { time_base: Rational(1, 90_000), ..Track::new(Type::Video, Id::HEVC) };
    av::set_extradata(&mut video.codec, &STAND_IN_HVCC);
    av::set_size(&mut video.codec, (64, 64));
    video
}

/// The packet to write for a track whose first one is `sample`, if any is to be written.
fn trial_packet(track: &Track, format: FileFormat, sample: Option<&Packet>) -> Option<Packet> {
    // The muxer would refuse ADTS, which is unwrapped on the way to it.
    let has_adts = track.codec.id() == Id::AAC && format.has_hvcc();
    match (sample, track.codec.medium()) {
        (_, Type::Attachment) => None,
        (Some(sample), Type::Audio | Type::Video) if !has_adts => Some(sample.clone()),
        (None, Type::Audio) if format.is_mp4() => None,
        _ => Some(Packet::copy(&DELIMITER)),
    }
}

/// What a file is found to hold that was written with `track` beside a video.
fn round_trip(track: &Track, format: FileFormat, sample: Option<&Packet>) -> Option<Contents> {
    let memory = Memory::default();
    let contents =
        Contents { tracks: vec![stand_in_video(), track.clone()], ..Contents::default() };
    let style = Style { format, is_pipe: false, has_free_tags: false };
    let mut muxer = Muxer::open(style, &contents, memory.clone()).ok()?;
    let times = Times::at(Time::ZERO, Time::SECOND);
    // Every muxer takes an access unit delimiter for a picture.
    let _ = muxer.write(Packet::copy(&DELIMITER), 0, times);
    if let Some(packet) = trial_packet(track, format, sample) {
        // A capture may start inside a frame of sound.
        let _ = muxer.write(packet, 1, times);
    }
    muxer.finish().ok()?;
    let bytes = std::mem::take(memory.0.lock().ok()?.get_mut());
    let demuxer = av::demuxer_for(format.muxer()?)?;
    let file =
        av::open(StreamIo::from_read_seek(Cursor::new(bytes)).ok()?, &demuxer, Dictionary::new());
    Some(Contents::read(&file.ok()?))
}

fn is_same_codec(one: &Track, other: &Track) -> bool {
    // Only their frames tell the layers of MPEG audio apart.
    let id = |track: &Track| if track.codec.id() == Id::MP2 { Id::MP3 } else { track.codec.id() };
    let is_special = |track: &Track| track.is_cover() || track.tag() == GPMD;
    id(one) == id(other) && is_special(one) == is_special(other)
}

/// Whether a file that was written with `track` beside the video is `found` to hold it.
fn is_held(track: &Track, format: FileFormat, found: &Contents) -> bool {
    let Some(back) = found.tracks.iter().find(|found| !found.is_h265()) else {
        // MP4 has accepted the codec, and leaves out a track without packets.
        return track.codec.medium() == Type::Audio && format.is_mp4();
    };
    if format.is_transport() && track.codec.id() == Id::AAC_LATM {
        // The demuxer would need several frames to know LATM.
        true
    } else if track.codec.medium() == Type::Attachment {
        format == FileFormat::Matroska
    } else {
        is_same_codec(back, track) && back.codec.id() != Id::None
    }
}

/// `None` if the format cannot hold the track. `sample` is its first packet.
pub fn carry(
    source: &Track,
    format: FileFormat,
    sample: Option<&Packet>,
    copies_boxes: bool,
) -> Option<Carried> {
    let carried = Carried::new(source, format, sample, copies_boxes)?;
    let found = round_trip(&carried.track, format, sample)?;
    is_held(&carried.track, format, &found).then_some(carried)
}

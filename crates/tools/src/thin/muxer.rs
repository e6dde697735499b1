// SPDX-License-Identifier: MPL-2.0

//! One of libavformat's muxers, which turns the times of packets into the ticks of their tracks.

use super::clock::{Clocked, MUX_DELAY_MICROS, Packing};
use super::format::FileFormat;
use super::silence::Silence;
use super::times::Times;
use crate::av;
use crate::contents::{Contents, Tags, Track};
use crate::cue::{BLANK_CUE, is_cue_with_text};
use crate::time::{NANOSECONDS, from_ticks, to_ticks};
use ffmpeg_next::codec::Id;
use ffmpeg_next::format::context::{Output, StreamIo};
use ffmpeg_next::media::Type;
use ffmpeg_next::packet::Flags;
use ffmpeg_next::{Dictionary, Error, Packet, Rational, Stream};
use hevcthin_core::host::Time;
use std::io::{Seek, Write};

const BUFFER_LEN: usize = 1 << 18;
/// A fragment of MP4 ends at a keyframe, or at this many bytes.
const FRAGMENT_LEN: usize = 16 << 20;
/// The MP4 muxer raises a lower timescale of video, unless an option sets that.
const LEAST_USUAL_TIMESCALE: i32 = 10_000;
/// How long a blank subtitle lasts that only ends another.
const BLANK_CUE_DURATION: Time = Time::from_millis(1);
/// The libavformat of FFmpeg 6.0.
const LIBAVFORMAT_60: u32 = 60 << 16;

/// How a file is written.
#[derive(Clone, Copy)]
pub struct Style {
    pub format: FileFormat,
    pub is_pipe: bool,
    /// Whether MP4 stores any tag, in QuickTime's way. Fewer players show such tags, and the file
    /// can have no cover.
    pub has_free_tags: bool,
}

impl Style {
    pub fn name(self) -> &'static str {
        if self.is_fragmented() { "fragmented MP4" } else { self.format.name() }
    }

    /// A fragmented file is written before its end is known, and GStreamer 1.28 shows nothing of an
    /// edit without a length.
    pub fn has_edit_list(self) -> bool {
        self.format.is_mp4() && !self.is_pipe
    }

    pub fn is_fragmented(self) -> bool {
        self.format.is_mp4() && self.is_pipe
    }
}

/// The times of a packet as it is written, on the clock of its track.
pub struct Ticks {
    pub pts: i64,
    pub dts: i64,
}

/// What is kept for each track.
struct Lane {
    medium: Type,
    codec: Id,
    time_base: Rational,
    /// The codec's delay, where the muxer does not add it itself.
    delay: Time,
    /// Whether two packets may not have the same DTS.
    is_strict: bool,
    /// Whether the header of fragmented MP4 describes the track by its first packet.
    completes_header: bool,
    last_dts: Option<i64>,
    /// For sound: the DTS from which the next packet would follow a gap.
    gap_from: Option<Time>,
    silence: Option<Silence>,
}

impl Lane {
    fn new(stream: &Stream, format: FileFormat) -> Self {
        let codec = stream.parameters();
        // Before FFmpeg 6, the muxer declares the delay of Opus but does not add it.
        let lacks_delay = format == FileFormat::Matroska
            && codec.id() == Id::OPUS
            && ffmpeg_next::format::version() < LIBAVFORMAT_60;
        let padding = if lacks_delay { av::fields(&codec).initial_padding } else { 0 };
        Self {
            medium: codec.medium(),
            codec: codec.id(),
            time_base: stream.time_base(),
            delay: from_ticks(padding.into(), Rational(1, 48_000)),
            is_strict: format != FileFormat::Matroska
                && matches!(codec.medium(), Type::Video | Type::Audio),
            completes_header: matches!(codec.id(), Id::AC3 | Id::EAC3 | Id::TRUEHD),
            last_dts: None,
            gap_from: None,
            silence: if format.is_mp4() { Silence::new(&codec) } else { None },
        }
    }
}

pub struct Muxer {
    context: Output,
    style: Style,
    lanes: Vec<Lane>,
    /// The track of the last packet, unless that has been flushed.
    unflushed: Option<usize>,
    /// In fragmented MP4: the bytes that may come before the first fragment has to be forced out.
    first_fragment_room: Option<usize>,
}

fn dictionary(tags: &Tags) -> Dictionary<'static> {
    tags.0.iter().map(|tag| (&tag.key[..], &tag.text[..])).collect()
}

fn options(style: Style, video: &Track, is_blu_ray: bool) -> Dictionary<'static> {
    let mut options = Dictionary::new();
    // The Dolby Vision box is unofficial, and FLAC in MP4 is experimental in FFmpeg 5.1.
    options.set("strict", "experimental");
    options.set("flush_packets", if style.is_pipe { "1" } else { "0" });
    if style.format.is_mp4() {
        let timescale = video.time_base.denominator();
        options.set("movie_timescale", &timescale.to_string());
        if timescale < LEAST_USUAL_TIMESCALE {
            options.set("video_track_timescale", &timescale.to_string());
        }
        let mut flags = String::new();
        if style.has_free_tags {
            flags += "+use_metadata_tags";
        }
        if style.is_pipe {
            // The trailer lists every fragment, so it would grow in memory without end.
            flags += "+frag_keyframe+delay_moov+default_base_moof+skip_trailer";
            // Without `frag_discont` and an edit list, each track would be moved to zero.
            flags += "+frag_discont";
            options.set("use_editlist", "0");
            options.set("avoid_negative_ts", "make_non_negative");
            options.set("frag_size", &FRAGMENT_LEN.to_string());
        }
        if !flags.is_empty() {
            options.set("movflags", &flags);
        }
    } else if style.format.is_transport() {
        // Each frame of sound gets its own timestamp, or a pause between two would be lost.
        options.set("pes_payload_size", "0");
        options.set("max_delay", &MUX_DELAY_MICROS.to_string());
        options.set("pcr_period", "1");
        // A reader that knows the length of a picture need not wait for the next.
        options.set("omit_video_pes_length", if style.is_pipe { "0" } else { "1" });
        options.set("mpegts_m2ts_mode", if is_blu_ray { "1" } else { "0" });
    }
    options
}

/// How a transport stream is packed, or `None` for any other format.
fn packing(format: FileFormat, contents: &Contents) -> Option<Packing> {
    let needs_blu_ray =
        |track: &Track| matches!(track.codec.id(), Id::PCM_BLURAY | Id::HDMV_PGS_SUBTITLE);
    match format {
        FileFormat::Transport => Some(Packing::Plain),
        FileFormat::M2ts if contents.tracks.iter().any(needs_blu_ray) => Some(Packing::BluRay),
        FileFormat::M2ts => Some(Packing::Stamped),
        _ => None,
    }
}

fn add_contents(context: &mut Output, contents: &Contents) -> Result<(), Error> {
    for track in &contents.tracks {
        let mut stream = context.add_stream(Id::None)?;
        stream.set_parameters(track.codec.clone());
        stream.set_time_base(track.time_base);
        stream.set_avg_frame_rate(track.frame_rate);
        stream.set_metadata(dictionary(&track.tags));
        av::describe(&mut stream, track.disposition.bits(), track.aspect_ratio, &track.side_data);
    }
    for (id, chapter) in (1..).zip(&contents.chapters) {
        let start = chapter.times.start.nanos();
        let end = chapter.times.end.nanos().max(start);
        let mut added = context.add_chapter(id, NANOSECONDS, start, end, "")?;
        for tag in &chapter.tags.0 {
            added.set_metadata(&tag.key, &tag.text);
        }
    }
    context.set_metadata(dictionary(&contents.tags));
    Ok(())
}

impl Muxer {
    /// Writes the header. The first track is the video.
    pub fn open(
        style: Style,
        contents: &Contents,
        out: impl Write + Seek + Send + 'static,
    ) -> Result<Self, Error> {
        let format = style.format;
        let packing = packing(format, contents);
        let io = if let Some(packing) = packing {
            StreamIo::from_write_with_capacity(Clocked::new(out, packing), BUFFER_LEN)?
        } else if style.is_pipe {
            StreamIo::from_write_with_capacity(out, BUFFER_LEN)?
        } else {
            StreamIo::from_write_seek_with_capacity(out, BUFFER_LEN)?
        };
        let name = format.muxer().ok_or(Error::MuxerNotFound)?;
        let mut context = ffmpeg_next::format::output_to_stream(io, None, Some(name))?;
        add_contents(&mut context, contents)?;
        let is_blu_ray = packing == Some(Packing::BluRay);
        context.write_header_with(options(style, &contents.tracks[0], is_blu_ray))?;

        let lanes = context.streams().map(|stream| Lane::new(&stream, format)).collect();
        let first_fragment_room = style.is_fragmented().then_some(FRAGMENT_LEN);
        Ok(Self { context, style, lanes, unflushed: None, first_fragment_room })
    }

    /// Times that a muxer would refuse are moved as little as they have to be.
    pub fn write(&mut self, packet: Packet, track: usize, times: Times) -> Result<Ticks, Error> {
        let lane = &mut self.lanes[track];
        if self.style.is_fragmented() && lane.medium == Type::Audio {
            let gap_from = lane.gap_from.replace(times.dts + times.duration * 2);
            // If this packet were its track's first in a fragment, the muxer would close the gap.
            if gap_from.is_some_and(|from| times.dts > from) {
                self.flush()?;
            }
        }
        while let Some(silence) = &mut self.lanes[track].silence
            && let Some((filler, times)) = silence.before(times.pts)?
        {
            self.put(filler, track, times)?;
        }
        if let Some(silence) = &mut self.lanes[track].silence {
            silence.count(&packet);
        }
        let has_text = is_cue_with_text(self.lanes[track].codec, &packet);
        let ticks = self.put(packet, track, times)?;
        // The muxer ends a cue with a blank one of no duration. At the end of a fragment that gets the
        // duration of the sample before, which would make the next cue late by as much.
        if self.style.is_fragmented() && has_text {
            self.put(Packet::copy(&BLANK_CUE), track, Times::at(times.end(), BLANK_CUE_DURATION))?;
        }
        Ok(ticks)
    }

    fn put(&mut self, mut packet: Packet, track: usize, times: Times) -> Result<Ticks, Error> {
        let lane = &mut self.lanes[track];
        let Times { pts, dts, duration } = times.delayed(lane.delay);
        let ticks = |time: Time| to_ticks(time, lane.time_base);
        let earliest = match lane.last_dts {
            Some(last) if lane.is_strict => last + 1,
            Some(last) => last,
            None => i64::MIN,
        };
        let dts = ticks(dts.min(pts)).max(earliest);
        let pts = ticks(pts).max(dts);
        packet.set_duration(ticks(duration).clamp(0, i32::MAX.into()));
        lane.last_dts = Some(dts);
        packet.set_dts(Some(dts));
        packet.set_pts(Some(pts));
        packet.set_stream(track);
        if lane.medium != Type::Video {
            packet.set_flags(Flags::KEY);
        }
        // The muxer would hold the first fragment back until each track has had a packet.
        if let Some(room) = self.first_fragment_room {
            self.first_fragment_room = room.checked_sub(packet.size());
            if self.first_fragment_room.is_none() {
                av::end_fragment(&mut self.context)?;
            }
        }
        packet.write(&mut self.context)?;
        self.unflushed = Some(track);
        Ok(Ticks { pts, dts })
    }

    /// Hands on what the muxer has collected for a fragment or a cluster.
    pub fn flush(&mut self) -> Result<(), Error> {
        let is_awaited = |lane: &Lane| lane.completes_header && lane.last_dts.is_none();
        if self.style.format.is_mp4() && self.lanes.iter().any(is_awaited) {
            return Ok(());
        }
        let Some(track) = self.unflushed.take() else { return Ok(()) };
        if self.first_fragment_room.take().is_some() {
            // The first call writes only the header.
            av::end_fragment(&mut self.context)?;
        }
        av::end_fragment(&mut self.context)?;
        if self.style.format.is_mp4() {
            self.detach_next_fragment(track)?;
        }
        Ok(())
    }

    /// The muxer would move the next packet of each track to where the last was thought to end.
    fn detach_next_fragment(&mut self, track: usize) -> Result<(), Error> {
        av::set_muxer_option(&mut self.context, c"movflags", c"+frag_discont")?;
        // The flag counts only after one more packet has been checked. An empty one is not written.
        let last_dts = &mut self.lanes[track].last_dts;
        *last_dts = last_dts.map(|dts| dts + 1);
        av::write_empty_packet(&mut self.context, track, last_dts.unwrap_or(0))
    }

    pub fn finish(mut self) -> Result<(), Error> {
        self.context.write_trailer()
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Reads the packets of a container, and puts all their times on one clock.

use super::file::Purpose;
use super::item::Item;
use super::sound_times::SoundTimes;
use super::source::{Container, Source};
use super::timeline::Timeline;
use super::truncation::{ends_inside_packet, is_shorter_than_announced};
use super::untimed::UntimedPackets;
use super::video_stream::VideoStream;
use crate::av::{self, SideKind};
use crate::contents::Track;
use crate::cue::is_cue_with_text;
use crate::time::{EARLIEST, HOUR, LATEST, NANOSECONDS, from_ticks, to_ticks};
use crate::{Outcome, text};
use ffmpeg_next::format::context::Input;
use ffmpeg_next::media::Type;
use ffmpeg_next::{Error, Packet, Stream, ffi};
use hevcthin_core::Format;
use hevcthin_core::host::Time;
use std::collections::VecDeque;

/// At this many places, a stream without an index is tested for a clock that steps back.
const SOUNDINGS: u64 = 12;

pub struct Demuxer {
    pub context: Input,
    container: Container,
    /// The length of the file, unless it is a pipe.
    len: Option<u64>,
    /// The chosen H.265 tracks. Seeking goes by the first.
    videos: Vec<VideoStream>,
    timeline: Timeline,
    sound_times: SoundTimes,
    untimed: UntimedPackets,
    /// Whether the header, the index or a packet has shown so far that the file is cut short.
    is_cut_short: bool,
    /// Whether a packet has been flagged because the file ends inside it, or inside the next.
    has_met_end: bool,
    /// Where in the file the last packet starts.
    last_position: Option<u64>,
}

/// Whether the source is an MP4 file whose index lists samples past its end.
fn is_short_mp4(context: &Input, source: &Source) -> bool {
    if source.container != Container::Mp4 {
        return false;
    }
    let Some(len) = source.len else { return false };
    let is_past_end =
        |sample: ffi::AVIndexEntry| sample.pos.saturating_add(sample.size().into()) > len as i64;
    context.streams().any(|stream| av::index(&stream).any(is_past_end))
}

/// For a subtitle of fragmented MP4, to which libavformat 5.1 gives no duration: the ticks until the
/// next sample.
fn cue_duration(packet: &Packet, stream: &Stream) -> Option<i64> {
    if !is_cue_with_text(stream.parameters().id(), packet) || packet.duration() > 0 {
        return None;
    }
    let dts = packet.dts()?;
    let next = av::index(stream).find(|sample| sample.timestamp > dts)?;
    next.timestamp.checked_sub(dts)
}

impl Demuxer {
    /// The first items, which say how the video is packed, go to `items`.
    pub fn new<'a>(
        context: Input,
        source: &Source,
        purpose: Purpose,
        tracks: impl Iterator<Item = &'a Track>,
        items: &mut VecDeque<Item>,
    ) -> Outcome<Self> {
        let mut videos = Vec::new();
        for (place, track) in tracks.enumerate() {
            let stream = context.stream(track.index).ok_or("it has changed")?;
            videos.push(VideoStream::new(place, track, &stream, source.container, purpose, items));
        }
        Ok(Self {
            is_cut_short: is_shorter_than_announced(source) || is_short_mp4(&context, source),
            has_met_end: false,
            last_position: None,
            context,
            container: source.container,
            len: source.len,
            videos,
            timeline: Timeline::default(),
            sound_times: SoundTimes::default(),
            untimed: UntimedPackets::default(),
        })
    }

    /// How the first video is packed at present.
    pub fn format(&self) -> &Format {
        &self.videos[0].format
    }

    /// Adds what the next packet holds to `items`. Returns false at the end.
    pub fn read(&mut self, items: &mut VecDeque<Item>) -> Outcome<bool> {
        let mut packet = Packet::empty();
        match packet.read(&mut self.context) {
            Err(Error::Eof) => return Ok(self.untimed.release_all(items)),
            Err(Error::InvalidData) if self.is_cut_short => return Ok(false),
            Err(Error::InvalidData) if self.len.is_none() && self.container == Container::Mp4 => {
                if self.videos[0].last_dts.is_some() {
                    self.is_cut_short = true;
                    return Ok(false);
                }
                return Err("it is cut short, or is an MP4 file with its index at the end, which cannot be read from a pipe".into());
            }
            Err(Error::Other { errno: ffmpeg_next::error::EAGAIN }) => return Ok(true),
            outcome => outcome.map_err(text)?,
        }
        if av::packet_side_data(&packet, SideKind::AV_PKT_DATA_ENCRYPTION_INFO).is_some() {
            return Err("it is encrypted; decrypt it first".into());
        }
        if let Ok(position) = u64::try_from(packet.position()) {
            self.last_position = Some(position);
        }
        // These demuxers flag a packet as corrupt if the file ends inside it. In AVI a parser passes
        // the flag to the picture before, and the partial one follows without it.
        let is_flagged = packet.is_corrupt()
            && matches!(self.container, Container::Mp4 | Container::Avi | Container::Flv);
        if is_flagged || (self.has_met_end && self.container == Container::Avi) {
            self.is_cut_short = true;
            self.has_met_end = true;
            return Ok(true);
        }
        self.retime(&mut packet);
        self.sort(packet, items);
        Ok(true)
    }

    /// Whether the container shows that the file is cut short. A pipe shows it only at its end.
    pub fn is_cut_short(&self, source: &Source) -> bool {
        self.is_cut_short
            || is_shorter_than_announced(source)
            || self.last_position.is_some_and(|position| ends_inside_packet(source, position))
    }

    fn sort(&mut self, packet: Packet, items: &mut VecDeque<Item>) {
        if packet.stream() == self.videos[0].index {
            self.untimed.release_before(&packet, items);
        }
        if let Some(video) = self.videos.iter_mut().find(|video| video.index == packet.stream()) {
            video.add(packet, items);
        } else if self.is_untimed_data(&packet) {
            self.untimed.add(packet, items);
        } else if packet.size() > 0 {
            items.push_back(Item::Other(packet.into()));
        }
    }

    fn is_untimed_data(&self, packet: &Packet) -> bool {
        let is_data = |stream: Stream| stream.parameters().medium() == Type::Data;
        packet.pts().or(packet.dts()).is_none()
            && packet.size() > 0
            && self.context.stream(packet.stream()).is_some_and(is_data)
    }

    fn retime(&mut self, packet: &mut Packet) {
        let Some(stream) = self.context.stream(packet.stream()) else { return };
        let convert = |ticks: i64| from_ticks(ticks, stream.time_base()).clamp(EARLIEST, LATEST);
        let pts = packet.pts().map(convert);
        let dts = packet.dts().map(convert);
        let ticks = cue_duration(packet, &stream).unwrap_or(packet.duration());
        let duration = convert(ticks).clamp(Time::ZERO, HOUR);
        let is_continuous = matches!(stream.parameters().medium(), Type::Video | Type::Audio);
        let offset = match dts {
            Some(dts) if is_continuous && !self.container.lists_tracks() => {
                self.timeline.place(packet.stream(), dts, pts.unwrap_or(dts) + duration)
            }
            _ => self.timeline.offset,
        };
        let placed = |time: Time| (time + offset).clamp(EARLIEST, LATEST).nanos();
        packet.set_pts(pts.map(placed));
        packet.set_dts(dts.map(placed));
        packet.set_duration(duration.nanos());
        if stream.parameters().medium() == Type::Audio && !self.container.lists_tracks() {
            self.sound_times.complete(packet, &stream.parameters());
        }
    }

    /// Goes to about `time`, and not necessarily to a keyframe.
    pub fn seek(&mut self, time: Time) -> bool {
        let time_base = self
            .context
            .stream(self.videos[0].index)
            .map_or(NANOSECONDS, |stream| stream.time_base());
        let target = to_ticks(time, time_base);
        if !self.jump(target, ffi::AVSEEK_FLAG_BACKWARD) {
            return false;
        }
        if self.container == Container::Avi {
            // The test reads a picture, so the seek has to be repeated.
            return self.agrees_with_index() && self.jump(target, ffi::AVSEEK_FLAG_BACKWARD);
        }
        true
    }

    fn jump(&mut self, target: i64, flags: i32) -> bool {
        self.has_met_end = false;
        self.timeline = Timeline::default();
        self.sound_times = SoundTimes::default();
        self.untimed = UntimedPackets::default();
        self.videos.iter_mut().for_each(VideoStream::restart);
        av::seek(&mut self.context, self.videos[0].index, target, flags)
    }

    /// Whether the next picture has the time that the index gives it. AVI has no timestamps, and
    /// libavformat can miscount empty frames after a seek.
    fn agrees_with_index(&mut self) -> bool {
        let mut packet = Packet::empty();
        while packet.size() == 0 || packet.stream() != self.videos[0].index {
            packet = Packet::empty();
            if packet.read(&mut self.context).is_err() {
                return false;
            }
        }
        let stream = self.context.stream(self.videos[0].index);
        let earlier = stream
            .iter()
            .flat_map(av::index)
            .take_while(|entry| entry.pos <= packet.position() as i64);
        earlier.last().map(|entry| entry.timestamp) == packet.dts()
    }

    /// Whether each time stands for one place in the file, as far as a few soundings tell.
    pub fn has_one_clock(&mut self) -> bool {
        if !matches!(self.container, Container::Transport | Container::Programme) {
            return true;
        }
        let Some(len) = self.len else { return true };
        let places = (0..SOUNDINGS).map(|at| len / SOUNDINGS * at).chain([len - len / 100]);
        places.filter_map(|place| self.first_dts_from(place)).is_sorted()
    }

    /// The first DTS of the video from this byte of the file on.
    fn first_dts_from(&mut self, position: u64) -> Option<Time> {
        self.jump(position as i64, ffi::AVSEEK_FLAG_BYTE);
        while self.videos[0].last_dts.is_none() && self.read(&mut VecDeque::new()) == Ok(true) {}
        self.videos[0].last_dts
    }
}

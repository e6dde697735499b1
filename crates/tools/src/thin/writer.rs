// SPDX-License-Identifier: MPL-2.0

//! Gives each packet its times in the output, and hands it to the muxer in its turn.
//!
//! The file's header is written only once the size and the time of the first shown picture are
//! known. Until then all packets wait in the `queue`.

use super::carried::{Carried, Misfit};
use super::destination::Destination;
use super::format::FileFormat;
use super::in_band::strip_sets;
use super::index;
use super::layout::Layout;
use super::muxer::{Muxer, Style, Ticks};
use super::notes::Notes;
use super::pace::Pace;
use super::queue::{Queue, Queued};
use super::span::Span;
use super::times::Times;
use super::timetable::{Picture, Timetable};
use crate::contents::Chapter;
use crate::input::{Block, LONGEST_CUE, gather};
use crate::mp4::Atom;
use crate::time::{EARLIEST, PacketTimes, from_ticks, to_ticks};
use crate::{Outcome, av};
use ffmpeg_next::media::Type;
use ffmpeg_next::packet::Flags;
use ffmpeg_next::{Error, Packet, Rational};
use hevcthin_core::host::{Cadence, HeaderSets, HostUnit, Time, with_completeness};
use hevcthin_core::{FrameRate, Keep, Unit};

/// The duration of an MP4 sample has 31 bits, which is 6.6 hours at 90 kHz.
const MAX_SAMPLE_TICKS: i64 = i32::MAX as i64 - 2;
/// Without an edit list, sound that ends earlier than this before the start would be heard.
const MAX_PRIMING: Time = Time::from_millis(20);

/// The lowest and the highest PTS that is shown, in ticks of the video track.
#[derive(Clone, Copy)]
struct ShownTicks {
    first: i64,
    last: i64,
}

/// What is kept for each H.265 track. Those are the first tracks of the output.
pub struct VideoLane {
    /// `None` for a format that has its parameter sets only in band.
    pub header_sets: Option<HeaderSets>,
    /// Bytes without a picture, which go with the next.
    stray: Vec<u8>,
    /// The DTS of the first picture that is written, in ticks of the track.
    first_dts: Option<i64>,
    shown: Option<ShownTicks>,
    timetable: Timetable,
    has_keyframes_alone: bool,
}

impl VideoLane {
    fn new(style: Style, pace: Pace) -> Self {
        Self {
            header_sets: None,
            stray: Vec::new(),
            first_dts: None,
            shown: None,
            timetable: Timetable::new(style, pace),
            has_keyframes_alone: false,
        }
    }
}

fn has_keyframes_alone(unit: &Unit<Block>) -> bool {
    unit.controls().keep == Keep::Keyframes && unit.cadence() == Cadence::Uneven
}

/// Whether a picture's times are to say that nothing is reordered.
fn is_decoded_at_pts(unit: &Unit<Block>, style: Style) -> bool {
    let is_in_order = unit.video().is_some() && unit.reorder_depth() == 0;
    let gains = match style.format {
        // Media Source Extensions stall at the holes that a varying delay leaves between samples.
        _ if style.is_fragmented() => true,
        // Keyframes so get a constant rate. VLC loses a picture behind samples that are too short.
        FileFormat::Mp4 | FileFormat::QuickTime => has_keyframes_alone(unit),
        // Firefox ends a picture at the PTS of the next block. But a hidden keyframe must not move in
        // front of its leading pictures, or a seek would start there for them.
        FileFormat::Matroska => unit.is_shown() || !unit.is_keyframe(),
        _ => false,
    };
    is_in_order && gains
}

/// The methods take the `Span` of each video. Other tracks go by the first.
pub struct Writer<'a> {
    layout: &'a mut Layout,
    output: &'a Destination,
    pub videos: Vec<VideoLane>,
    /// The bytes that are left free for an MP4 index.
    room: u64,
    muxer: Option<Muxer>,
    queue: Queue,
    pace: Pace,
    /// Matroska and fragmented MP4 have no times below zero, so all tracks may have to be this much
    /// later.
    delay: Time,
    /// Whether two pictures have turned out to be too far apart for the clock that the header gives
    /// them. Nothing more is written then, and the layout has a coarser clock for another pass.
    pub has_overflowed: bool,
}

impl<'a> Writer<'a> {
    pub fn new(layout: &'a mut Layout, output: &'a Destination, room: u64, pace: Pace) -> Self {
        Self {
            queue: Queue::new(layout.contents.tracks.len()),
            videos: layout.entries.iter().map(|_| VideoLane::new(layout.style, pace)).collect(),
            layout,
            output,
            room,
            pace,
            muxer: None,
            delay: Time::ZERO,
            has_overflowed: false,
        }
    }

    fn is_video(&self, track: usize) -> bool {
        track < self.videos.len()
    }

    /// For a unit that is kept. `times` is `None` if it has no picture.
    pub fn add_video(
        &mut self,
        track: usize,
        unit: &Unit<Block>,
        times: Option<Times>,
        speed: f64,
    ) {
        let lane = &mut self.videos[track];
        let mut packet = gather(&lane.stray, unit);
        lane.stray.clear();
        let Some(times) = times else {
            lane.stray = packet.data().unwrap_or_default().into();
            return;
        };
        if let Some(header_sets) = &mut lane.header_sets {
            let access_unit = packet.data().unwrap_or_default();
            if let Some(stripped) = header_sets.add_access_unit(access_unit, &unit.broken_sets()) {
                packet = Packet::copy(&stripped);
            }
        }
        lane.has_keyframes_alone = has_keyframes_alone(unit);
        let is_decoded_at_pts = is_decoded_at_pts(unit, self.layout.style);
        lane.timetable.push(Picture { times, is_shown: unit.is_shown(), is_decoded_at_pts });
        if !self.queue.has_had(track) {
            self.describe_video(track, unit, speed);
        }
        packet.set_flags(if unit.is_keyframe() { Flags::KEY } else { Flags::empty() });
        self.queue.push(Queued { packet, track, times, is_played: unit.is_shown() });
    }

    /// Takes the size and the frame rate of the track from its first picture.
    fn describe_video(&mut self, track: usize, first: &Unit<Block>, speed: f64) {
        let Some(video) = first.video() else { return };
        let track = &mut self.layout.contents.tracks[track];
        let source_rate = first.frame_rate();
        let is_below_source = |rate: FrameRate| {
            source_rate.is_some_and(|source| rate.per_second() < source.per_second())
        };
        let rate = match first.cadence() {
            Cadence::Grid(grid) if is_below_source(grid) => Some(grid),
            // MP4 stores no rate, but needs the source's for a timecode.
            Cadence::Uneven if !self.layout.style.format.is_mp4() => None,
            // Timestamps without a rate in their container need not follow the stream's rate.
            _ if first.has_given_time() && track.frame_rate.numerator() <= 0 => None,
            _ => source_rate,
        };
        av::set_size(&mut track.codec, video.size);
        track.frame_rate =
            rate.map_or(Rational(0, 1), |rate| Rational::from(rate.per_second() * speed));
    }

    /// The times of a packet of a track other than the video, with those that it lacks estimated.
    fn complete_times(&self, packet: &Packet, track: usize, span: &Span) -> Times {
        let is_sound = self.layout.contents.tracks[track].codec.medium() == Type::Audio;
        let earlier_sound = match self.queue.reaches[track] {
            Some(reach) if is_sound && reach.dts > EARLIEST => Some(reach),
            _ => None,
        };
        let due = earlier_sound.map_or(span.progress, |reach| reach.next_dts);
        let dts = packet.dts_time().or(packet.pts_time()).unwrap_or(due);
        let mut duration = packet.duration_time();
        // Matroska need not say how long sound lasts, and MP4 would leave out the last packet.
        if duration == Time::ZERO
            && let Some(reach) = earlier_sound
        {
            duration = (dts - reach.dts).clamp(Time::ZERO, Time::SECOND);
        }
        Times { pts: packet.pts_time().unwrap_or(dts), dts, duration }
    }

    /// Returns false if the packet's track is not carried.
    pub fn add_other(&mut self, packet: Packet, span: &Span, notes: &mut Notes) -> Outcome<bool> {
        let is_its_track = |carried: &Carried| carried.track.index == packet.stream();
        let Some(position) = self.layout.carried.iter().position(is_its_track) else {
            return Ok(false);
        };
        let track = self.videos.len() + position;
        let times = self.complete_times(&packet, track, span);
        let is_played = !av::is_edited_out(&packet);
        let carried = &mut self.layout.carried[position];
        // The conversion has a state, so it also sees the packets that are not written.
        let converted = carried.convert(packet);
        let is_early = times.end() < span.bounds().start - LONGEST_CUE && !carried.track.is_cover();
        if is_early || carried.track.codec.medium() == Type::Attachment {
            return Ok(true);
        }
        match converted {
            Ok(Some(packet)) => self.queue.push(Queued { packet, track, times, is_played }),
            Err(misfit) if span.cut.contains(&times.pts) => {
                self.note_misfit(track, misfit, notes)?
            }
            Ok(None) | Err(_) => {}
        }
        Ok(true)
    }

    fn note_misfit(&self, track: usize, misfit: Misfit, notes: &mut Notes) -> Outcome<()> {
        let track = &self.layout.contents.tracks[track];
        let name = track.name();
        match misfit {
            Misfit::Broken(what) => notes.lose(&format!("{name} is written without its {what}")),
            Misfit::Changed(how) => {
                notes.lose_track(&format!("{name} {how}"), track.codec.medium())
            }
        }
    }

    /// The times in the output of a packet other than a picture, or `None` if it is cut off.
    fn times(&self, queued: &Queued, span: &Span) -> Option<Times> {
        let track = &self.layout.contents.tracks[queued.track];
        if track.is_cover() {
            return Some(Times::default());
        }
        let style = self.layout.style;
        let own = queued.times;
        let placed = span.place_all(own);
        let is_inside = span.bounds().contains(&(own.pts + own.duration / 2));
        match track.codec.medium() {
            Type::Video => Some(placed),
            Type::Subtitle if queued.is_played => {
                span.clip(own.pts..own.end()).map(|cue| Times::at(cue.start, cue.end - cue.start))
            }
            Type::Audio if !queued.is_played => {
                let stays_unheard =
                    style.has_edit_list() || placed.end() + MAX_PRIMING > Time::ZERO;
                (is_inside && placed.pts < Time::ZERO && stays_unheard).then_some(placed)
            }
            _ => (is_inside && queued.is_played).then_some(placed),
        }
    }

    /// The step of the clock of a video.
    fn tick(&self, track: usize) -> Time {
        if self.layout.style.format == FileFormat::Matroska {
            Time::from_millis(1)
        } else {
            from_ticks(1, self.layout.contents.tracks[track].time_base)
        }
    }

    /// The times in the output of the pictures that wait.
    fn picture_times(&self, spans: &[Span]) -> Vec<Times> {
        let mut times = Vec::new();
        for (track, (lane, span)) in self.videos.iter().zip(spans).enumerate() {
            times.extend(lane.timetable.waiting_times(span, self.tick(track)));
        }
        times
    }

    /// Whether an MP4 sample of a video can last for `duration`. If not, the layout gets a clock by
    /// which it can.
    fn fit_clocks(&mut self, duration: Time) -> bool {
        let videos = &mut self.layout.contents.tracks[..self.videos.len()];
        let fits = |time_base: Rational| to_ticks(duration, time_base) <= MAX_SAMPLE_TICKS;
        if !self.layout.style.format.is_mp4() || videos.iter().all(|it| fits(it.time_base)) {
            return true;
        }
        // A divisor of the timescale is likely to hold the times exactly too.
        let timescale = videos[0].time_base.denominator();
        let divisors = (1..=timescale).rev().filter(|divisor| timescale % divisor == 0);
        let coarser = divisors.map(|divisor| Rational(1, divisor)).find(|&it| fits(it));
        for video in videos {
            video.time_base = coarser.unwrap_or(Rational(1, 1));
        }
        false
    }

    /// The chapters that lie inside the cut, with the output's times.
    fn chapters(&self, span: &Span) -> Vec<Chapter> {
        let mut chapters = Vec::new();
        for chapter in &self.layout.contents.chapters {
            if let Some(inside) = span.clip(chapter.times.clone()) {
                let times = inside.start + self.delay..inside.end + self.delay;
                chapters.push(Chapter { times, tags: chapter.tags.clone() });
            }
        }
        chapters
    }

    fn open(&mut self, spans: &mut [Span]) -> Outcome<Muxer> {
        Span::settle(spans);
        let style = self.layout.style;
        for (lane, span) in self.videos.iter_mut().zip(&*spans) {
            lane.timetable.close_up_preroll(span);
        }
        let durations = self.picture_times(spans).into_iter().map(|times| times.duration);
        self.fit_clocks(durations.max().unwrap_or_default());
        let others = self.queue.iter().filter(|queued| !self.is_video(queued.track));
        let others = others.filter_map(|queued| self.times(queued, &spans[0]));
        let waiting = others.chain(self.picture_times(spans));
        if style.format == FileFormat::Matroska {
            self.delay = waiting.map(|times| times.pts).fold(Time::ZERO, Time::min).abs();
        } else if style.is_fragmented() {
            self.delay = waiting.map(|times| times.dts).fold(Time::ZERO, Time::min).abs();
        }
        let mut contents = self.layout.contents.clone();
        contents.chapters = self.chapters(&spans[0]);
        for ((lane, track), span) in self.videos.iter().zip(&mut contents.tracks).zip(&*spans) {
            // Without a DefaultDuration, VLC freezes on keyframes alone.
            if style.format == FileFormat::Matroska
                && lane.has_keyframes_alone
                && let Some(interval) = lane.timetable.first_interval(span)
            {
                track.frame_rate = Rational::from(1.0 / interval.seconds());
            }
            let Some(header_sets) = &lane.header_sets else {
                av::set_extradata(&mut track.codec, &[]);
                continue;
            };
            let is_sole_source = header_sets.is_sole_source();
            let extradata = with_completeness(header_sets.extradata(), is_sole_source);
            av::set_extradata(&mut track.codec, &extradata);
            if !header_sets.is_complete() {
                let format = style.name();
                return Err(format!("its first picture lacks a parameter set that {format} needs"));
            }
            if style.format.is_mp4() && is_sole_source {
                av::set_tag(&mut track.codec, u32::from_le_bytes(*b"hvc1"));
            }
        }
        let handle = self.output.start(self.room).map_err(|error| self.output.failure(error))?;
        Muxer::open(style, &contents, handle).map_err(|error| self.output.failure(error))
    }

    /// Whether the next packet of `track` is a picture whose times depend on what is still to come.
    fn is_unsettled(&self, track: usize, spans: &[Span]) -> bool {
        self.videos.get(track).is_some_and(|lane| !lane.timetable.is_settled(&spans[track]))
    }

    /// Writes what has waited long enough, or everything if the input `has_ended`.
    pub fn advance(
        &mut self,
        spans: &mut [Span],
        has_ended: bool,
        notes: &mut Notes,
    ) -> Outcome<()> {
        let due = self.pace.due(spans, &self.queue);
        if self.muxer.is_none() {
            let knows_start = |span: &Span| self.pace.knows_start(span);
            let cannot_wait = has_ended || self.queue.is_full();
            let has_picture = (0..self.videos.len()).any(|track| self.queue.has_had(track));
            let can_start = spans.iter().all(knows_start)
                && !(0..self.videos.len()).any(|track| self.is_unsettled(track, spans));
            if !(has_picture && (can_start || cannot_wait)) {
                return Ok(());
            }
            self.muxer = Some(self.open(spans)?);
        }
        while !self.has_overflowed {
            let first = match self.pace {
                Pace::File => self.queue.first_ready(due),
                Pace::Relay { .. } => self.queue.first_due(due),
            };
            let is_ready = first.is_some_and(|first| !self.is_unsettled(first.track, spans));
            if !(is_ready || has_ended || self.queue.is_full()) {
                break;
            }
            let Some(queued) = self.queue.pop() else { break };
            let track = queued.track;
            match self.write(queued, spans) {
                Err(Error::InvalidData | Error::PatchWelcome) if !self.is_video(track) => {
                    self.note_misfit(track, Misfit::Broken("broken packets"), notes)?;
                }
                outcome => outcome.map_err(|error| self.output.failure(error))?,
            }
            // Within a fragment of MP4, a sample would last only until the next is decoded.
            if let (Pace::Relay { .. }, Some(muxer)) = (self.pace, &mut self.muxer) {
                muxer.flush().map_err(|error| self.output.failure(error))?;
            }
        }
        Ok(())
    }

    fn write(&mut self, mut queued: Queued, spans: &[Span]) -> Result<(), Error> {
        let times = if self.is_video(queued.track) {
            let tick = self.tick(queued.track);
            let timetable = &mut self.videos[queued.track].timetable;
            // A seek to the last picture must not start at a keyframe whose leading picture that is.
            if timetable.is_trailing() {
                queued.packet.set_flags(Flags::empty());
            }
            timetable.pop(&spans[queued.track], tick)
        } else {
            self.times(&queued, &spans[0])
        };
        let Some(times) = times else { return Ok(()) };
        let Queued { packet, track, is_played, .. } = queued;
        if self.is_video(track) && !self.fit_clocks(times.duration) {
            self.has_overflowed = true;
            return Ok(());
        }
        let Some(muxer) = &mut self.muxer else { return Ok(()) };
        let Ticks { pts, dts } = muxer.write(packet, track, times.delayed(self.delay))?;
        if let Some(lane) = self.videos.get_mut(track) {
            lane.first_dts.get_or_insert(dts);
            if is_played {
                let shown = lane.shown.get_or_insert(ShownTicks { first: pts, last: pts });
                shown.first = shown.first.min(pts);
                shown.last = shown.last.max(pts);
            }
        }
        Ok(())
    }

    /// What the index of an MP4 file is to say of a video. `None` if that shows no picture.
    fn indexed_video(&self, track: usize, span: &Span) -> Option<index::Video<'_>> {
        let lane = &self.videos[track];
        let shown = lane.shown?;
        let time_base = self.layout.contents.tracks[track].time_base;
        let end = to_ticks(span.place(span.end()), time_base);
        Some(index::Video {
            track_id: track as i32 + 1,
            time_base,
            shown: shown.first..end.max(shown.last + 1),
            first_dts: lane.first_dts?,
            hvcc_has_all_sets: lane.header_sets.as_ref().is_some_and(HeaderSets::is_sole_source),
            source: self.layout.entries[track].as_ref(),
        })
    }

    pub fn finish(mut self, spans: &[Span]) -> Outcome<()> {
        if let Some(muxer) = self.muxer.take() {
            muxer.finish().map_err(|error| self.output.failure(error))?;
        }
        if !self.layout.style.has_edit_list() {
            return Ok(());
        }
        let change = |movie: &mut Atom| {
            for (track, span) in spans.iter().enumerate() {
                let Some(mut video) = self.indexed_video(track, span) else { continue };
                let header_sets = self.videos[track].header_sets.as_ref()?;
                if !header_sets.has_changed() && !header_sets.is_sole_source() {
                    let trak = movie.trak(video.track_id)?;
                    video.hvcc_has_all_sets = strip_sets(&self.output.file, self.room, trak)?;
                }
                index::describe_video(movie, &video)?;
            }
            Some(())
        };
        index::complete(&self.output.file, self.room, self.layout.boxes.as_ref(), change)
            .map_err(|error| self.output.failure(error))
    }
}

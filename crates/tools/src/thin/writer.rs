// SPDX-License-Identifier: MPL-2.0

//! Interleaves the pictures with the other tracks, and hands them to the muxer.
//!
//! Pictures come out of the core later than the sound that was read beside them. So all packets
//! wait in one queue, by decoding time, until every track has passed them, or the video is some
//! way past. The header is
//! written with the first, when the size and the time of the first shown picture are known.

use super::carried::{Carried, Change};
use super::format::Format;
use super::index;
use super::muxer::Muxer;
use super::output::Output;
use super::plan::Plan;
use super::record::Record;
use super::span::Span;
use crate::contents::{Chapter, NANOSECONDS};
use crate::input::{BIAS, Block, LONGEST_CUE, gather};
use crate::mp4::Atom;
use crate::{Outcome, SECOND, av};
use ffmpeg_next::media::Type;
use ffmpeg_next::packet::Flags;
use ffmpeg_next::{Error, Packet, Rational, Rescale};
use hevcthin_core::{Cadence, Unit};
use std::collections::{BTreeMap, BTreeSet};

/// Containers let their tracks run apart by less than this.
const WAIT: i64 = 3 * SECOND / 2;
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// Without an edit list, the pictures that only prepare the first one are sent so far apart.
const PREROLL_STEP: i64 = 100_000;
/// Without an edit list, sound that ends earlier than this before the start would be heard.
const PRIMING: i64 = 20_000_000;
const VIDEO: usize = 0;

struct Queued {
    packet: Packet,
    track: usize,
    /// PTS, DTS and duration, on the input's clock.
    times: [i64; 3],
    /// False if it is there only for the decoder's sake.
    is_played: bool,
}

pub struct Writer<'a> {
    plan: &'a mut Plan,
    output: &'a Output,
    pub record: Option<Record>,
    /// The bytes that are left free for an MP4 index.
    room: u64,
    muxer: Option<Muxer>,
    queue: BTreeMap<(i64, u64), Queued>,
    queued_bytes: usize,
    count: u64,
    /// By track: its latest place in the queue, and when its last packet ends.
    latest: Vec<[i64; 2]>,
    /// Bytes without a picture, which go with the next.
    stray: Vec<u8>,
    /// Matroska has no times below zero, so all tracks may have to be this much later.
    delay: i64,
    /// On the video's clock in the file: the first DTS, and the first and last shown PTS.
    written: Option<(i64, Option<[i64; 2]>)>,
    /// A sentence on each kind of packet that could not be written.
    pub losses: BTreeSet<String>,
}

impl<'a> Writer<'a> {
    pub fn new(plan: &'a mut Plan, output: &'a Output, room: u64) -> Self {
        let latest = vec![[0; 2]; plan.contents.tracks.len()];
        let (record, muxer, queue, queued_bytes, count, stray, delay, written, losses) =
            Default::default();
        Self {
            plan,
            output,
            record,
            room,
            muxer,
            queue,
            queued_bytes,
            count,
            latest,
            stray,
            delay,
            written,
            losses,
        }
    }

    fn enqueue(&mut self, queued: Queued) {
        let ([_, dts, duration], [place, end]) = (queued.times, &mut self.latest[queued.track]);
        (*place, *end, self.count) = (dts.max(*place), dts + duration, self.count + 1);
        self.queued_bytes += queued.packet.size() + size_of::<Queued>();
        self.queue.insert((*place, self.count), queued);
    }

    /// For a unit that is kept. `times` is `None` if it has no picture.
    pub fn add_video(&mut self, unit: &Unit<Block>, times: Option<[i64; 3]>, speed: f64) {
        let mut packet = gather(&std::mem::take(&mut self.stray), unit);
        let Some(times) = times else {
            return self.stray = packet.data().unwrap_or_default().into();
        };
        if let Some(video) =
            unit.video().filter(|_| self.muxer.is_none() && self.latest[VIDEO] == [0; 2])
        {
            let rate = match (unit.cadence(), unit.frame_rate()) {
                (Cadence::Grid(grid), Some(own)) if grid.per_second() < own.per_second() => {
                    Some(grid)
                }
                // MP4 stores no rate, but needs the source's for a timecode.
                (Cadence::Uneven, _) if !self.plan.style.format.is_mp4() => None,
                (_, own) => own.filter(|_| {
                    !unit.has_given_time() || self.plan.contents.tracks[VIDEO].frame_rate.0 > 0
                }),
            };
            let track = &mut self.plan.contents.tracks[VIDEO];
            av::set_size(&mut track.codec, video.size);
            track.frame_rate =
                rate.map_or(Rational(0, 1), |rate| Rational::from(rate.per_second() * speed));
        }
        self.record.iter_mut().for_each(|record| record.watch(&mut packet, &unit.broken_sets()));
        packet.set_flags(if unit.is_keyframe() { Flags::KEY } else { Flags::empty() });
        self.enqueue(Queued { packet, track: VIDEO, times, is_played: unit.is_shown() });
    }

    /// Returns false if its track is not carried.
    pub fn add_other(&mut self, packet: Packet, span: &Span) -> bool {
        let Some(at) = self.plan.carried.iter().position(|one| one.track.index == packet.stream())
        else {
            return false;
        };
        let (carried, track) = (&mut self.plan.carried[at], at + 1);
        let (is_audio, [last_dts, last_end]) =
            (carried.track.codec.medium() == Type::Audio, self.latest[track]);
        let goes_on = is_audio && last_dts > 0;
        let dts =
            packet.dts().or(packet.pts()).unwrap_or(if goes_on { last_end } else { span.progress });
        // Matroska need not say how long a packet of sound lasts, and MP4 would leave out the last.
        let duration = if goes_on && packet.duration() == 0 {
            (dts - last_dts).clamp(0, SECOND)
        } else {
            packet.duration()
        };
        let times = [packet.pts().unwrap_or(dts), dts, duration];
        let is_played = !av::is_edited_out(&packet);
        let is_early = times[0] + times[2] < span.bounds().start.saturating_sub(LONGEST_CUE)
            && !carried.track.is_cover();
        match carried.convert(packet) {
            _ if is_early || carried.track.codec.medium() == Type::Attachment => {}
            Ok(packet) => packet
                .into_iter()
                .for_each(|packet| self.enqueue(Queued { packet, track, times, is_played })),
            Err(what) => self.note_loss(track, what),
        }
        true
    }

    fn note_loss(&mut self, track: usize, what: &str) {
        self.losses.insert(format!(
            "{} is written without its {what}",
            self.plan.contents.tracks[track].name()
        ));
    }

    /// The PTS, DTS and duration in the output, or `None` for what is cut off.
    fn times(&self, queued: &Queued, span: &Span) -> Option<[i64; 3]> {
        let (track, [pts, dts, duration]) =
            (&self.plan.contents.tracks[queued.track], queued.times);
        let (has_edit_list, placed) = (
            self.plan.style.has_edit_list(),
            [span.place(pts), span.place(dts), span.scale(duration)],
        );
        match (track.codec.medium(), queued.is_played) {
            _ if track.is_cover() => Some([0; 3]),
            // A picture that is not shown is to make the file no longer.
            (Type::Video, false) if queued.track == VIDEO && !has_edit_list => {
                // In MPEG-TS, GStreamer would lose a shown picture that shares its time with it.
                let earliest = if self.plan.style.format.is_transport() { placed[1] } else { 0 };
                Some([placed[0].min(span.place(span.last_start())).max(earliest), placed[1], 0])
            }
            (Type::Video, _) => Some(placed),
            (Type::Subtitle, true) => {
                span.clip([pts, pts + duration]).map(|[start, end]| [start, start, end - start])
            }
            _ if !span.bounds().contains(&(pts + duration / 2)) => None,
            (_, true) => Some(placed),
            (Type::Audio, false) => (placed[0] < 0
                && (has_edit_list || placed[0] + placed[2] > -PRIMING))
                .then_some(placed),
            _ => None,
        }
    }

    fn open(&mut self, span: &mut Span) -> Outcome<Muxer> {
        span.settle();
        let (style, mut contents) = (self.plan.style, self.plan.contents.clone());
        if !style.has_edit_list() {
            let mut pictures =
                Vec::from_iter(self.queue.values_mut().filter(|queued| queued.track == VIDEO));
            let first = pictures
                .iter()
                .position(|queued| queued.is_played || span.place(queued.times[1]) >= 0);
            let (preroll, rest) = pictures.split_at_mut(first.unwrap_or(0));
            for (steps, queued) in (1..).zip(preroll.iter_mut().rev()) {
                queued.times[1] =
                    queued.times[1].max(rest[0].times[1].min(span.zero()) - steps * PREROLL_STEP);
            }
        }
        if style.format == Format::Matroska {
            self.delay = self
                .queue
                .values()
                .filter_map(|queued| Some(-self.times(queued, span)?[0]))
                .fold(0, i64::max);
        }
        contents.chapters = Vec::from_iter(contents.chapters.into_iter().filter_map(|chapter| {
            let times = span.clip(chapter.times.map(|time| time.saturating_add(BIAS)))?;
            Some(Chapter { times: times.map(|time| time + self.delay), ..chapter })
        }));
        let video = &mut contents.tracks[VIDEO].codec;
        av::set_extradata(video, self.record.as_ref().map_or(&[], |record| &record.bytes));
        if self.record.as_ref().is_some_and(|record| !record.is_complete()) {
            return Err(format!(
                "its first picture lacks a parameter set that {} needs",
                style.name()
            ));
        } else if style.format.is_mp4() && self.record.as_ref().is_some_and(Record::is_sole_source)
        {
            av::set_tag(video, u32::from_le_bytes(*b"hvc1"));
        }
        let handle = self.output.start(self.room).map_err(|error| self.output.failure(error))?;
        Muxer::open(style, &contents, handle).map_err(|error| self.output.failure(error))
    }

    /// Writes what has waited long enough, or everything if the input `has_ended`.
    pub fn advance(&mut self, span: &mut Span, has_ended: bool) -> Outcome<()> {
        let is_forced = |writer: &Self| has_ended || writer.queued_bytes > MAX_QUEUED_BYTES;
        let is_ready = span.first_shown.is_some_and(|(first, _)| span.progress > first + WAIT);
        if self.muxer.is_none() && self.latest[VIDEO] != [0; 2] && (is_ready || is_forced(self)) {
            self.muxer = Some(self.open(span)?);
        }
        let horizon =
            self.latest.iter().map(|&[dts, _]| dts).min().unwrap_or(0).max(span.progress - WAIT);
        // Nothing is gained by writing a lone picture, and its duration is not known yet.
        while self.muxer.is_some()
            && self.queue.len() > usize::from(!has_ended)
            && (is_forced(self) || self.queue.keys().next().is_some_and(|&(dts, _)| dts < horizon))
            && let Some((_, queued)) = self.queue.pop_first()
        {
            self.queued_bytes -= queued.packet.size() + size_of::<Queued>();
            self.write(queued, span).map_err(|error| self.output.failure(error))?;
        }
        Ok(())
    }

    fn write(&mut self, queued: Queued, span: &Span) -> Result<(), Error> {
        let Some([pts, dts, mut duration]) = self.times(&queued, span) else { return Ok(()) };
        if queued.track == VIDEO {
            duration = match self.queue.values().find(|next| next.track == VIDEO) {
                // It may be the last, and then stays up until the source ends.
                None => duration.max(span.place(span.end()) - pts),
                Some(next) if self.plan.style.format.is_mp4() => span.place(next.times[1]) - dts,
                Some(_) => duration,
            };
        }
        let Some(muxer) = &mut self.muxer else { return Ok(()) };
        match muxer.write(
            queued.packet,
            queued.track,
            [pts + self.delay, dts + self.delay, duration],
        ) {
            Ok([pts, dts]) if queued.track == VIDEO => {
                let (_, shown) = self.written.get_or_insert((dts, None));
                if queued.is_played {
                    *shown = Some(
                        shown.map_or([pts; 2], |[first, last]| [first.min(pts), last.max(pts)]),
                    );
                }
            }
            Err(Error::InvalidData | Error::PatchWelcome) if queued.track != VIDEO => {
                self.note_loss(queued.track, "broken packets")
            }
            outcome => _ = outcome?,
        }
        Ok(())
    }

    pub fn finish(mut self, span: &Span) -> Outcome<()> {
        self.muxer
            .take()
            .map_or(Ok(()), Muxer::finish)
            .map_err(|error| self.output.failure(error))?;
        let (true, Some((first_dts, Some([first, last])))) =
            (self.plan.style.has_edit_list(), self.written)
        else {
            return Ok(());
        };
        let end =
            span.place(span.end()).rescale(NANOSECONDS, self.plan.contents.tracks[VIDEO].time_base);
        let has_whole_record = self.record.as_ref().is_some_and(|record| !record.has_changed);
        let video = index::Video {
            times: [first, end.max(last + 1)],
            first_dts,
            has_whole_record,
            source: self.plan.entry.as_ref(),
        };
        let change = |movie: &mut Atom| {
            for (id, Carried { track, change }) in (2..).zip(&self.plan.carried) {
                let source = self.plan.movie.as_mut().and_then(|source| source.trak(track.id));
                if let (Change::Disguise, Some(trak), Some(source)) =
                    (change, movie.trak(id), source)
                {
                    index::restore_data_track(trak, source);
                }
            }
            index::describe_video(movie, &video)
        };
        index::complete(&self.output.file, self.room, change)
            .map_err(|error| self.output.failure(error))
    }
}

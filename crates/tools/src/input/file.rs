// SPDX-License-Identifier: MPL-2.0

//! A file with the H.265 tracks that are chosen, as a series of items for the core.

use super::demuxer::Demuxer;
use super::even_times::EvenTimes;
use super::item::{Block, Item};
use super::opening::{Opening, OpeningScan};
use super::pipe::Pipe;
use super::source::{Container, Source};
use super::tracks::{NumberedTrack, keep_programme_of, share_programme, take_videos};
use crate::contents::{Contents, Track};
use crate::mp4::{self, Atom};
use crate::{Outcome, av, text};
use ffmpeg_next::codec::Id;
use ffmpeg_next::format::context;
use ffmpeg_next::media::Type;
use ffmpeg_next::{Packet, Rational, ffi};
use hevcthin_core::Controls;
use hevcthin_core::host::{self, BlockDetails};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::collections::VecDeque;
use std::io::Read;
use std::path::Path;

/// Raw video is read in blocks that stay in the CPU's cache while they are searched.
const BLOCK_LEN: usize = 1 << 18;
/// The most bytes that are read to learn the `Opening`. All are held, as a pipe is read only once.
const MAX_OPENING_BYTES: usize = 128 << 20;

pub enum Reader {
    Raw(Box<dyn Read>),
    Demuxed(Box<Demuxer>),
}

/// What the edit list of an MP4 file does to its video.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Edits {
    None,
    TrimsEnds,
    CutsInside,
}

/// What the file is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The items are those that a player gets: of one programme, and as the edit list has them.
    Playing,
    /// The same, from a pipe into a pipe, where someone waits for the first picture.
    Relaying,
    /// Every sample of every H.265 track comes once.
    Checking,
}

/// An H.265 track that is chosen.
pub struct Video {
    /// Among the H.265 tracks of the file, from 1.
    pub number: u32,
    pub track: Track,
    pub opening: Opening,
    even_times: Option<EvenTimes>,
}

impl Video {
    /// A copy of `controls` that also removes what comes before the first keyframe.
    pub fn skip_opening(&self, controls: &Controls) -> Controls {
        let mut controls = controls.clone();
        controls.drop_aus = controls.drop_aus.with_first(self.opening.skipped);
        controls
    }

    /// The frame rate that its times have been made to fit, if they have.
    pub fn even_rate(&self) -> Option<Rational> {
        self.even_times.as_ref().map(|times| times.frame.invert())
    }

    /// A sentence on what comes before the first keyframe, if anything does.
    pub fn note(&self) -> Option<String> {
        let skipped = match self.opening.skipped {
            0 => return None,
            1 => "the access unit before the first keyframe cannot be decoded, and is".into(),
            count => format!(
                "the {count} access units before the first keyframe cannot be decoded, and are"
            ),
        };
        Some(format!("{skipped} skipped"))
    }
}

pub struct Input {
    pub source: Source,
    /// One at least.
    pub videos: Vec<Video>,
    /// The H.265 tracks that are not chosen.
    pub further_tracks: Vec<NumberedTrack>,
    /// All but the H.265 tracks. Of a transport stream, only the first video's programme.
    pub contents: Contents,
    /// The `moov` box of an MP4 file.
    pub movie: Option<Atom>,
    /// The bytes of the items that have been taken.
    pub bytes_read: u64,
    purpose: Purpose,
    /// Whether the core is to derive decoding times. Matroska has none, and some files have wrong
    /// ones.
    derives_dts: bool,
    pub(super) reader: Reader,
    /// Items that have been read, and not yet taken.
    pub(super) items: VecDeque<Item>,
    progress: ProgressBar,
}

/// The next block of raw video, or `None` at its end. Of a pipe, it is what has come so far.
fn read_block(bytes: &mut dyn Read) -> Outcome<Option<Block>> {
    let mut packet = Packet::new(BLOCK_LEN);
    let len = bytes.read(packet.data_mut().unwrap_or_default()).map_err(text)?;
    if len == 0 {
        return Ok(None);
    }
    packet.shrink(len);
    // A block may be held for long, and a short one is not to take the memory of a whole one.
    let packet =
        if len < BLOCK_LEN { Packet::copy(packet.data().unwrap_or_default()) } else { packet };
    Ok(Some(Block(packet.into())))
}

/// The bar shows only on a terminal.
fn progress_bar(len: Option<u64>) -> Outcome<ProgressBar> {
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}").map_err(text)?;
    let bar = len.map_or_else(ProgressBar::hidden, ProgressBar::new);
    Ok(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}

fn read_movie(source: &Source) -> Option<Atom> {
    if !source.has_boxes() {
        return None;
    }
    let found = mp4::find(&source.file, 0..source.len?, b"moov").ok()??;
    Some(found.atom)
}

/// The parameter sets of a second view stand in a box of their own, which FFmpeg reads only from
/// 7.1 on.
fn add_sets_of_views(track: &mut Track, movie: &mut Atom) {
    let views = movie.trak(track.id).and_then(Atom::h265_entry).and_then(|it| it.at(&[b"lhvC"]));
    let Some(views) = views else { return };
    if let Some(hvcc) = host::with_layer_sets(av::extradata(&track.codec), &views.fields) {
        av::set_extradata(&mut track.codec, &hvcc);
    }
}

impl Input {
    /// `track` picks one of the H.265 tracks, from 1. Without it, all are chosen.
    pub fn open(path: &Path, track: Option<u32>, purpose: Purpose) -> Outcome<Self> {
        av::init().map_err(text)?;
        let source = Source::open(path)?;
        let context = source.demux(purpose)?;
        let raw =
            || Contents { tracks: vec![Track::new(Type::Video, Id::HEVC)], ..Contents::default() };
        let mut contents = context.as_ref().map_or_else(raw, Contents::read);
        let tracks = take_videos(&mut contents, track, source.container)?;
        let first = tracks[track.unwrap_or(1) as usize - 1].track.clone();
        let is_chosen = |video: &NumberedTrack| match (track, &context) {
            (Some(number), _) => video.number == number,
            (None, Some(context)) if purpose != Purpose::Checking => {
                share_programme(&first, &video.track, context)
            }
            (None, _) => true,
        };
        let (chosen, further_tracks): (Vec<_>, _) = tracks.into_iter().partition(is_chosen);
        if let Some(context) = &context {
            keep_programme_of(&first, context, &mut contents);
        }
        let mut movie = read_movie(&source);
        let mut videos = Vec::new();
        for NumberedTrack { number, mut track } in chosen {
            if let Some(movie) = &mut movie {
                add_sets_of_views(&mut track, movie);
            }
            videos.push(Video { number, track, opening: Opening::default(), even_times: None });
        }
        let mut items = VecDeque::new();
        let mut input = Self {
            reader: Self::reader(&source, purpose, context, &videos, &mut items)?,
            progress: progress_bar(source.len)?,
            derives_dts: source.container == Container::Matroska,
            source,
            videos,
            further_tracks,
            contents,
            movie,
            bytes_read: 0,
            purpose,
            items,
        };
        input.read_openings()?;
        if input.items.iter().any(Item::is_shown_before_decoded) {
            input.derives_dts = true;
        }
        Ok(input)
    }

    /// From here on, the pictures of a Matroska file get the times that its frame rate implies.
    pub fn even_out_times(&mut self) {
        for video in &mut self.videos {
            let rate = video.track.frame_rate;
            let is_rounded = self.source.container == Container::Matroska
                && rate.numerator() > 0
                && rate.denominator() > 0;
            if is_rounded && let Some(origin) = video.opening.first_shown {
                video.even_times = Some(EvenTimes { origin, frame: rate.invert() });
            }
        }
    }

    /// What the start of the file tells of the first video, and of the tracks that are not H.265.
    pub fn opening(&self) -> &Opening {
        &self.videos[0].opening
    }

    /// Reads the start of the file, and puts the items back.
    fn read_openings(&mut self) -> Outcome<()> {
        let mut scan = OpeningScan::new(self.source.container, self.videos.len(), self.purpose);
        let mut held = VecDeque::new();
        let mut held_bytes = 0;
        while held_bytes < MAX_OPENING_BYTES && !scan.is_complete(&self.contents) {
            let item = self.next()?;
            scan.add(item.as_ref())?;
            let Some(item) = item else { break };
            held_bytes += item.size_in_memory();
            held.push_back(item);
        }
        held.append(&mut self.items);
        self.items = held;
        self.bytes_read = 0;
        for (video, opening) in self.videos.iter_mut().zip(scan.finish()?) {
            video.opening = opening;
        }
        Ok(())
    }

    fn reader(
        source: &Source,
        purpose: Purpose,
        context: Option<context::Input>,
        videos: &[Video],
        items: &mut VecDeque<Item>,
    ) -> Outcome<Reader> {
        let tracks = videos.iter().map(|video| &video.track);
        Ok(match context {
            Some(context) => {
                Reader::Demuxed(Box::new(Demuxer::new(context, source, purpose, tracks, items)?))
            }
            None => Reader::Raw(source.bytes()?),
        })
    }

    /// Goes back to the start, which a pipe cannot.
    pub fn rewind(&mut self) -> Outcome<()> {
        self.items.clear();
        self.bytes_read = 0;
        let context = self.source.demux(self.purpose)?;
        self.reader =
            Self::reader(&self.source, self.purpose, context, &self.videos, &mut self.items)?;
        Ok(())
    }

    pub fn next(&mut self) -> Outcome<Option<Item>> {
        match &mut self.reader {
            _ if self.source.pipe.as_ref().is_some_and(Pipe::is_overdue) => {}
            Reader::Demuxed(demuxer) => {
                while self.items.is_empty() && demuxer.read(&mut self.items)? {}
            }
            Reader::Raw(bytes) => {
                if self.items.is_empty()
                    && let Some(block) = read_block(bytes)?
                {
                    self.items.push_back(Item::Video(0, block, BlockDetails::default()));
                }
            }
        }
        let mut item = self.items.pop_front();
        if let Some(Item::Video(video, _, details)) = &mut item {
            self.complete_details(*video, details);
        }
        self.bytes_read += item.as_ref().map_or(0, Item::packet_size) as u64;
        self.progress.set_position(self.bytes_read);
        Ok(item)
    }

    fn complete_details(&self, video: usize, details: &mut BlockDetails) {
        if details.pts.is_some() && self.derives_dts {
            details.dts = None;
        }
        if let Some(even_times) = &self.videos[video].even_times {
            even_times.apply(details);
        }
    }

    fn demuxer(&self) -> Option<&Demuxer> {
        if let Reader::Demuxed(demuxer) = &self.reader { Some(demuxer) } else { None }
    }

    /// Any stream of the file, also one that has turned up in mid-file.
    pub fn track(&self, index: usize) -> Option<Track> {
        self.demuxer()?.context.stream(index).map(|stream| Track::read(&stream))
    }

    pub fn is_of_other_programme(&self, track: &Track) -> bool {
        let video = &self.videos[0].track;
        self.demuxer().is_some_and(|demuxer| !share_programme(video, track, &demuxer.context))
    }

    /// The samples of a track, if the file has a list of them all.
    pub fn index_of(&self, track: &Track) -> Vec<ffi::AVIndexEntry> {
        if self.source.container != Container::Mp4 {
            return Vec::new();
        }
        let stream = self.demuxer().and_then(|demuxer| demuxer.context.stream(track.index));
        stream.iter().flat_map(av::index).collect()
    }

    /// The samples of the first video, if the file has a list of them all.
    pub fn index(&self) -> Vec<ffi::AVIndexEntry> {
        self.index_of(&self.videos[0].track)
    }

    /// The most that the edit list does to any video.
    pub fn edits(&self) -> Edits {
        self.videos.iter().map(|video| self.edits_of(&video.track)).max().unwrap_or(Edits::None)
    }

    fn edits_of(&self, track: &Track) -> Edits {
        let index = self.index_of(track);
        if !index.iter().any(|sample| sample.flags() & ffi::AVINDEX_DISCARD_FRAME != 0) {
            Edits::None
        } else if index.is_sorted_by_key(|sample| sample.timestamp) {
            Edits::TrimsEnds
        } else {
            // The pictures that a later cut needs overlap the cut before it.
            Edits::CutsInside
        }
    }

    /// To be called when reading is done. Returns a sentence if the container shows that the file
    /// is cut short.
    pub fn finish(&self) -> Option<&'static str> {
        self.progress.finish_and_clear();
        // A signal ends a pipe wherever its writer happens to be.
        if self.source.pipe.as_ref().is_some_and(Pipe::is_stopped) {
            return None;
        }
        let is_cut_short = self.demuxer().is_some_and(|demuxer| demuxer.is_cut_short(&self.source));
        is_cut_short.then_some("the file is cut short, and is read as far as it goes")
    }
}

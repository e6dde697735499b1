// SPDX-License-Identifier: MPL-2.0

//! Finds a keyframe from which a cut comes out as it does when the file is read from its start.
//!
//! A seek skips parameter sets, of which any may be the last with its id. That is harmless in two
//! cases: every set that the cut uses comes again after the seek, or the skipped samples have no
//! set that the hvcC lacks. Any other file is read from its start.

use super::demuxer::Demuxer;
use super::feeding::feed;
use super::file::{Input, Reader};
use super::item::{Block, Item};
use super::search::Search;
use super::source::Container;
use crate::contents::Track;
use crate::time::PacketTimes;
use crate::{Outcome, av};
use ffmpeg_next::Packet;
use ffmpeg_next::ffi::{AVINDEX_KEYFRAME, AVIndexEntry};
use ffmpeg_next::media::Type;
use hevcthin_core::host::{BlockDetails, SetsSinceSeek, SkippedUnits, Time};
use hevcthin_core::{Config, Format, Inspect, Output, Thinner};
use std::collections::VecDeque;
use std::ops::Range;

/// A subtitle that came up this long before the picture may still be on screen.
pub const LONGEST_CUE: Time = Time::from_secs(10);
/// No sound is looked for further than this behind its video.
pub const LONGEST_INTERLEAVE: Time = Time::from_secs(30);
/// After this many pictures in a row that are shown after the cut, none inside it is still to come.
const MAX_REORDERING: u32 = 64;
/// The MP4 sample entries that allow no parameter sets in band.
const OUT_OF_BAND_TAGS: [&[u8; 4]; 2] = [b"hvc1", b"dvh1"];

/// A keyframe at which reading can begin.
pub struct EntryPoint {
    /// The time that the demuxer is asked for, to get there.
    target: Time,
    cut_start: Time,
    shown: Time,
    /// The most pictures from a keyframe to the next, if the cut had to be read to find this out.
    pub keyframe_distance: Option<u64>,
}

/// The first keyframe after a seek.
struct Landing {
    /// The time that the demuxer was asked for.
    target: Time,
    format: Format,
    /// The packets of other tracks in front of the keyframe that may reach into the cut.
    others: Vec<Item>,
    keyframe: Block,
    details: BlockDetails,
    shown: Time,
}

/// Containers also flag pictures at which decoding only recovers in time.
fn is_keyframe(demuxer: &Demuxer, video: &Item) -> bool {
    let mut config = Config::default();
    config.inspect = Inspect::NalHeaders;
    let mut thinner = Thinner::new(&config);
    let mut is_keyframe = false;
    for item in [Some(&Item::Format(0, demuxer.format().clone())), Some(video), None] {
        let _ = feed(&mut thinner, item, |output| {
            if let Output::Unit(unit) = output
                && unit.is_keyframe()
            {
                is_keyframe = true;
            }
            Ok(())
        });
    }
    is_keyframe
}

/// Without a PTS, a picture is taken to be reordered by a second.
fn latest_shown(details: &BlockDetails) -> Option<Time> {
    details.pts.or(details.dts.map(|dts| dts + Time::SECOND))
}

/// Whether a packet of another track may still be played or shown at `time`.
fn may_last_until(packet: &Packet, time: Time) -> bool {
    packet.pts_time().is_none_or(|pts| pts + packet.duration_time() > time - LONGEST_CUE)
}

/// Reads on to the next keyframe after a seek to `target`, and returns it if it is shown by `time`.
fn read_to_keyframe(demuxer: &mut Demuxer, target: Time, time: Time) -> Outcome<Option<Landing>> {
    let mut others = Vec::new();
    let mut items = VecDeque::new();
    while demuxer.read(&mut items)? {
        for item in items.drain(..) {
            match &item {
                Item::Other(packet) if may_last_until(packet, time) => others.push(item),
                Item::Video(_, block, details) => {
                    let Some(shown) = latest_shown(details) else { continue };
                    if shown > time {
                        return Ok(None);
                    }
                    if block.0.is_key() && is_keyframe(demuxer, &item) {
                        let format = demuxer.format().clone();
                        let keyframe = block.clone();
                        return Ok(Some(Landing {
                            target,
                            format,
                            others,
                            keyframe,
                            details: *details,
                            shown,
                        }));
                    }
                }
                _ => {}
            }
        }
    }
    Ok(None)
}

/// Whether each track of `sound` goes on, after a seek, with a packet that starts by `time`. A file
/// may store its sound seconds ahead of its video.
fn has_sound_by(demuxer: &mut Demuxer, sound: &[usize], time: Time) -> Outcome<bool> {
    let mut awaited = sound.to_vec();
    let mut items = VecDeque::new();
    while !awaited.is_empty() && demuxer.read(&mut items)? {
        for item in items.drain(..) {
            match item {
                Item::Other(packet) if awaited.contains(&packet.stream()) => {
                    if packet.pts_time() > Some(time) {
                        return Ok(false);
                    }
                    awaited.retain(|&track| track != packet.stream());
                }
                Item::Video(_, _, details) if details.pts > Some(time + LONGEST_INTERLEAVE) => {
                    return Ok(false);
                }
                _ => {}
            }
        }
    }
    Ok(awaited.is_empty())
}

/// Seeks ever further back, by `lead` at first, until a keyframe follows that is shown by `time`,
/// and the `sound` of that time too. The first picture of the file is shown at `first`.
fn land_before(
    demuxer: &mut Demuxer,
    time: Time,
    mut lead: Time,
    first: Time,
    sound: &[usize],
) -> Outcome<Option<Landing>> {
    while time - lead > first && demuxer.seek(time - lead) {
        if has_sound_by(demuxer, sound, time)?
            && demuxer.seek(time - lead)
            && let Some(landing) = read_to_keyframe(demuxer, time - lead, time)?
        {
            return Ok(Some(landing));
        }
        lead = lead * 3;
    }
    Ok(None)
}

/// Reads on from `landing` through the cut, which ends at `end`. If every parameter set that is
/// used comes on the way, returns the most pictures from a keyframe to the next.
fn survey_cut(demuxer: &mut Demuxer, landing: &Landing, end: Time) -> Outcome<Option<u64>> {
    let mut sets = SetsSinceSeek::default();
    let mut items = VecDeque::from([Item::Video(0, landing.keyframe.clone(), landing.details)]);
    let mut gop_len = 0;
    let mut longest_gop = 0;
    let mut past_end = 0;
    while past_end < MAX_REORDERING {
        match items.pop_front() {
            Some(Item::Video(_, block, details)) => {
                if !sets.add_access_unit(block.as_ref(), demuxer.format()) {
                    return Ok(None);
                }
                let starts_gop =
                    block.0.is_key() && is_keyframe(demuxer, &Item::Video(0, block, details));
                gop_len = if starts_gop { 1 } else { gop_len + 1 };
                longest_gop = longest_gop.max(gop_len);
                match details.pts.or(details.dts) {
                    Some(time) if time >= end => past_end += 1,
                    Some(_) => past_end = 0,
                    None => {}
                }
            }
            Some(Item::Format(_, format)) => sets.add_hvcc(&format),
            Some(Item::Other(_)) => {}
            None if demuxer.read(&mut items)? => {}
            None => break,
        }
    }
    Ok(Some(longest_gop))
}

impl Input {
    /// Finds where reading can begin for `cut`. With an entry point, `seek` has to follow. Without
    /// one, the input stands at its start.
    pub fn find_entry_point(&mut self, cut: &Range<Time>) -> Outcome<Option<EntryPoint>> {
        // Of a fragmented file, a seek leaves gaps in the index.
        let index = self.index();
        let has_cues =
            self.contents.tracks.iter().any(|track| track.codec.medium() == Type::Subtitle);
        let lead = if has_cues { LONGEST_CUE } else { Time::SECOND };
        let Some(first) = self.opening().first_shown else { return Ok(None) };
        let sound = self.sound_before(cut.start);
        let Reader::Demuxed(demuxer) = &mut self.reader else { return Ok(None) };
        // The keyframes of several videos need not be near each other.
        if self.source.len.is_none() || self.videos.len() > 1 {
            return Ok(None);
        }
        if demuxer.has_one_clock()
            && let Some(landing) = land_before(demuxer, cut.start, lead, first, &sound)?
        {
            let keyframe_distance = survey_cut(demuxer, &landing, cut.end)?;
            let skipped = match keyframe_distance {
                // Such a stream is not searched, so only its first keyframe tells of its messages.
                Some(_) => Some(self.first_keyframe(&landing.format)),
                None => self.search_skipped(&landing, index)?,
            };
            let keyframe = landing.keyframe.as_ref();
            if skipped.is_some_and(|skipped| !skipped.has_message_lasting_into(keyframe)) {
                return Ok(Some(EntryPoint {
                    target: landing.target,
                    cut_start: cut.start,
                    shown: landing.shown,
                    keyframe_distance,
                }));
            }
        }
        self.rewind()?;
        Ok(None)
    }

    /// The indices of the tracks of sound that start before `time`.
    fn sound_before(&self, time: Time) -> Vec<usize> {
        let is_under_way = |track: &&Track| {
            let start = self.opening().sample(track.index).and_then(Packet::pts_time);
            track.codec.medium() == Type::Audio && start.is_some_and(|start| start < time)
        };
        self.contents.tracks.iter().filter(is_under_way).map(|track| track.index).collect()
    }

    /// Goes on at `entry`. Should the demuxer land elsewhere this time, goes on at the start.
    pub fn seek(&mut self, entry: &EntryPoint) -> Outcome<()> {
        if let Reader::Demuxed(demuxer) = &mut self.reader
            && demuxer.seek(entry.target)
            && let Some(landing) = read_to_keyframe(demuxer, entry.target, entry.cut_start)?
            && landing.shown == entry.shown
        {
            self.items = VecDeque::from([Item::Format(0, landing.format)]);
            self.items.extend(landing.others);
            self.items.push_back(Item::Video(0, landing.keyframe, landing.details));
            self.videos[0].opening.skipped = 0;
            return Ok(());
        }
        self.rewind()
    }

    fn first_keyframe(&self, format: &Format) -> SkippedUnits {
        let mut skipped = SkippedUnits::new(format);
        if let Some(keyframe) = &self.opening().keyframe {
            skipped.add_access_unit(keyframe.data().unwrap_or_default());
        }
        skipped
    }

    /// What the samples in front of `landing` leave in force. `None` unless it is certain that they
    /// have no parameter set that the hvcC lacks.
    fn search_skipped(
        &mut self,
        landing: &Landing,
        mut index: Vec<AVIndexEntry>,
    ) -> Outcome<Option<SkippedUnits>> {
        let position = landing.keyframe.0.position() as i64;
        let is_landing = |sample: &AVIndexEntry| sample.pos == position;
        match self.source.container {
            Container::Matroska => {
                let search = Search::new(&self.source.file, &landing.format);
                Ok(search.and_then(|search| search.matroska_blocks(position.try_into().ok()?)))
            }
            Container::Mp4 => {
                if !index.iter().any(is_landing) {
                    index = self.index_of_all_fragments()?;
                }
                let Some(place) = index.iter().rposition(is_landing) else { return Ok(None) };
                Ok(self.search_mp4(&index[..place], &landing.format))
            }
            _ => Ok(None),
        }
    }

    /// If a `sidx` box lists the fragments, libavformat indexes only those that it has come to.
    fn index_of_all_fragments(&mut self) -> Outcome<Vec<AVIndexEntry>> {
        self.rewind()?;
        if let Reader::Demuxed(demuxer) = &mut self.reader {
            av::skip_to_end(&mut demuxer.context);
        }
        let index = self.index();
        self.rewind()?;
        Ok(index)
    }

    fn search_mp4(&self, samples: &[AVIndexEntry], format: &Format) -> Option<SkippedUnits> {
        // FFmpeg leaves sets in band whatever the tag, so the keyframes have to bear the tag out.
        if OUT_OF_BAND_TAGS.contains(&&self.videos[0].track.tag()) {
            let keyframes = samples.iter().filter(|sample| sample.flags() & AVINDEX_KEYFRAME != 0);
            let skipped = Search::new(&self.source.file, format)?.mp4_samples(keyframes)?;
            if !skipped.has_sets() {
                return Some(skipped);
            }
        }
        Search::new(&self.source.file, format)?.mp4_samples(samples)
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Lists a container's tracks by playing its start.

use super::playing::{Player, stop};
use super::source::{Container, Source};
use super::{Outcome, locked};
use gst::prelude::*;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

/// Some demuxers never say that they have found all tracks. They get this much of the file.
const MOST_BYTES: u64 = 32 << 20;
/// The first picture to be shown is among so many.
const REORDERED: u32 = 33;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Video,
    Audio,
    /// Subtitles and data, which may pause for any time.
    Sparse,
}

#[derive(Clone)]
pub struct Track {
    /// The same in every reader of the file.
    pub key: String,
    pub kind: Kind,
    pub caps: gst::Caps,
    pub tags: gst::TagList,
    /// Its earliest running time. Below zero where an edit list hides the start.
    pub start: Option<i64>,
    /// The buffers still to be seen.
    wanted: u32,
}

impl Track {
    pub fn is_h265(&self) -> bool {
        self.caps.structure(0).is_some_and(|fields| fields.has_name("video/x-h265"))
    }
}

/// `tsdemux` names a pad after its kind, the version of the tables, and the PID.
pub fn key_of(pad: &gst::Pad) -> String {
    let name = pad.name();
    match name.split('_').collect::<Vec<_>>()[..] {
        [_, _, pid] => format!("PID 0x{pid}"),
        _ => name.into(),
    }
}

pub fn codec_name(caps: &gst::CapsRef) -> String {
    let Some(fields) = caps.structure(0) else { return "an unknown format".into() };
    match (fields.name().as_str(), fields.get::<i32>("mpegversion")) {
        ("video/x-h265", _) => "H.265",
        ("video/x-h264", _) => "H.264",
        ("video/mpeg", _) => "MPEG video",
        ("audio/mpeg", Ok(2..)) => "AAC audio",
        ("audio/mpeg" | "application/x-id3", _) => "MPEG audio",
        ("application/x-cenc" | "application/x-webm-enc", _) => "encrypted data",
        ("text/x-raw", _) => "text subtitles",
        (media_type, _) => media_type,
    }
    .into()
}

/// Without a segment, it is the timestamp itself.
pub fn running_time(segment: Option<&gst::Segment>, time: Option<gst::ClockTime>) -> Option<i64> {
    let Some(segment) = segment else { return i64::try_from(time?.nseconds()).ok() };
    match segment.downcast_ref::<gst::ClockTime>()?.to_running_time_full(time)? {
        gst::Signed::Positive(time) => i64::try_from(time.nseconds()).ok(),
        gst::Signed::Negative(time) => i64::try_from(time.nseconds()).ok().map(|time| -time),
    }
}

#[derive(Default)]
struct Survey {
    tracks: Vec<Track>,
    has_all_pads: bool,
    has_true_segments: bool,
}

impl Survey {
    fn add(&mut self, pad: &gst::Pad) -> usize {
        let (kind, wanted) = match pad.name().split('_').next() {
            Some("video") => (Kind::Video, REORDERED),
            Some("audio") => (Kind::Audio, 1),
            _ => (Kind::Sparse, 0),
        };
        let caps = pad.current_caps().unwrap_or_else(|| pad.query_caps(None));
        let (key, tags) = (key_of(pad), gst::TagList::new());
        self.tracks.iter().position(|track| track.key == key).unwrap_or_else(|| {
            self.tracks.push(Track { key, kind, caps, tags, start: None, wanted });
            self.tracks.len() - 1
        })
    }

    fn observe(&mut self, at: usize, pad: &gst::Pad, info: &gst::PadProbeInfo) {
        let track = &mut self.tracks[at];
        if let Some(buffer) = info.buffer() {
            let segment = pad.sticky_event::<gst::event::Segment>(0);
            let segment = segment.as_ref().filter(|_| self.has_true_segments);
            let time = running_time(segment.map(|event| event.segment()), buffer.pts());
            track.start = track.start.into_iter().chain(time).min();
            track.wanted = track.wanted.saturating_sub(1);
        }
        match info.event().map(|event| event.view()) {
            Some(gst::EventView::Caps(event)) if track.start.is_none() => {
                track.caps = event.caps_owned();
            }
            Some(gst::EventView::Tag(event)) => {
                track.tags = track.tags.merge(event.tag(), gst::TagMergeMode::Keep);
            }
            Some(gst::EventView::Eos(_)) => (track.wanted, self.has_all_pads) = (0, true),
            _ => {}
        }
    }

    fn is_done(&self) -> bool {
        self.has_all_pads && self.tracks.iter().all(|track| track.wanted == 0)
    }
}

pub fn list(source: &Source) -> Outcome<Vec<Track>> {
    let index_len = match &source.container {
        Container::Raw => {
            let (caps, tags) = (gst::Caps::new_empty_simple("video/x-h265"), gst::TagList::new());
            let key = String::new();
            return Ok(vec![Track { key, kind: Kind::Video, caps, tags, start: None, wanted: 0 }]);
        }
        Container::Mp4(movie) => movie.bytes.len() as u64,
        _ => 0,
    };
    let (mut player, survey) = (Player::default(), Arc::new(Mutex::new(Survey::default())));
    locked(&survey).has_true_segments = source.has_true_segments();
    let demuxer = source.add_reader(&mut player)?;
    let shared = survey.clone();
    demuxer.connect_no_more_pads(move |_| locked(&shared).has_all_pads = true);
    let shared = survey.clone();
    demuxer.connect_pad_added(move |demuxer, pad| {
        let (at, shared, demuxer) = (locked(&shared).add(pad), shared.clone(), demuxer.downgrade());
        pad.add_probe(gst::PadProbeType::DATA_DOWNSTREAM, move |pad, info| {
            let mut survey = locked(&shared);
            survey.observe(at, pad, info);
            demuxer.upgrade().filter(|_| survey.is_done()).inspect(stop);
            if info.event().is_some() { gst::PadProbeReturn::Ok } else { gst::PadProbeReturn::Drop }
        });
    });
    for pad in demuxer.sink_pads() {
        let (bytes_read, shared) = (player.bytes_read.clone(), survey.clone());
        pad.add_probe(gst::PadProbeType::DATA_DOWNSTREAM, move |pad, info| {
            let has_ended = info.event().is_some_and(|event| event.type_() == gst::EventType::Eos);
            let is_enough = bytes_read.load(Relaxed) > MOST_BYTES + index_len;
            let is_empty = locked(&shared).tracks.is_empty();
            // Fragments are all read before the first track shows.
            let gives_up = is_enough && !(is_empty && index_len > 0) || has_ended && is_empty;
            pad.parent_element().filter(|_| gives_up).inspect(stop);
            gst::PadProbeReturn::Ok
        });
    }
    let played = player.play(&Arc::default(), |(), _| true);
    let tracks = std::mem::take(&mut locked(&survey).tracks);
    match played {
        Err(failure) if tracks.is_empty() => Err(format!(
            "it seems to be {}, but no track was found: {}",
            source.kind(),
            failure.cause
        )),
        _ => Ok(tracks),
    }
}

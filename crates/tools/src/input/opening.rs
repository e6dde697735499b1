// SPDX-License-Identifier: MPL-2.0

//! What the start of a file tells: where decoding can begin, and when the first picture is shown.

use super::feeding::{feed, gather};
use super::file::Purpose;
use super::item::{Block, Item};
use super::source::Container;
use crate::Outcome;
use crate::contents::{Contents, Track};
use crate::time::{HOUR, PacketTimes};
use ffmpeg_next::Packet;
use ffmpeg_next::media::Type;
use hevcthin_core::host::{self, HostUnit, Time};
use hevcthin_core::{Check, Config, Output, Packaging, Summary, Thinner, Unit};

/// How far past the first picture the scan reads.
const REACH: Time = Time::from_millis(500);
/// How far the scan reads while a track of sound has had no packet, or another video no keyframe.
const REACH_FOR_OTHERS: Time = Time::from_secs(2);
/// How far the scan reads if each picture that it reads delays the start of a relay.
const REACH_IN_RELAY: Time = Time::from_millis(250);

#[derive(Default)]
pub struct Opening {
    /// The access units in front of the first keyframe that can be decoded.
    pub skipped: u64,
    /// The first keyframe that can be decoded, with the persistent SEI messages that later ones may
    /// lack.
    pub keyframe: Option<Packet>,
    /// An earlier keyframe that has its parameter sets too, but cannot be read.
    pub broken_keyframe: Option<u64>,
    pub first_shown: Option<Time>,
    /// When the first track starts. Only the first video has this, and the `samples`.
    pub start: Time,
    /// The first packet of each other track that has had one.
    pub samples: Vec<Packet>,
    pub summary: Summary,
    /// The DTS of the last picture that was scanned.
    decoded_until: Option<Time>,
}

/// Whether a unit with start codes has a VPS or an SPS. If so, no late start has cut them off.
fn opens_with_sets(unit: &Unit<Block>) -> bool {
    host::has_vps_or_sps(gather(&[], unit).data().unwrap_or_default())
}

/// Learns the `Opening` of each video from the first items of a file.
pub struct OpeningScan {
    videos: Vec<(Opening, Thinner<Block>)>,
    container: Container,
    purpose: Purpose,
}

impl OpeningScan {
    pub fn new(container: Container, video_count: usize, purpose: Purpose) -> Self {
        let mut config = Config::default();
        config.checks = vec![Check::TileSets];
        config.packaging = Packaging::SetsAtKeyframes;
        let videos = (0..video_count).map(|_| (Opening::default(), Thinner::new(&config)));
        Self { videos: videos.collect(), container, purpose }
    }

    /// Takes the next item, or the end of the input.
    pub fn add(&mut self, item: Option<&Item>) -> Outcome<()> {
        let (first, _) = &mut self.videos[0];
        if let Some(Item::Other(packet)) = item
            && first.sample(packet.stream()).is_none()
        {
            first.samples.push(Packet::clone(packet));
        }
        for (place, (opening, thinner)) in self.videos.iter_mut().enumerate() {
            if item.is_some_and(|item| item.video() != Some(place)) {
                continue;
            }
            feed(thinner, item, |output| {
                if let Output::Unit(unit) = output {
                    opening.add(&unit, self.container.lists_tracks());
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    pub fn is_complete(&self, contents: &Contents) -> bool {
        let (first, _) = &self.videos[0];
        // A track that libavformat has found no frame of may never have one.
        let is_awaited = |track: &Track| {
            track.codec.medium() == Type::Audio
                && !track.is_unrecognised_sound()
                && first.sample(track.index).is_none()
        };
        let lacks_others = contents.tracks.iter().any(is_awaited)
            || self.videos.iter().any(|(opening, _)| opening.keyframe.is_none());
        let reach = match self.purpose {
            // Sound that is only listed in a header may be long in coming.
            Purpose::Relaying if !lacks_others || self.container.lists_tracks() => REACH_IN_RELAY,
            _ if lacks_others => REACH_FOR_OTHERS,
            _ => REACH,
        };
        // The check waits for each video's keyframe, or it would fault the pictures before that.
        let awaited = if self.purpose == Purpose::Checking { self.videos.len() } else { 1 };
        self.videos[..awaited].iter().all(|(video, _)| {
            video.keyframe.is_some()
                && video.first_shown.is_some_and(|shown| video.decoded_until >= Some(shown + reach))
        })
    }

    pub fn finish(self) -> Outcome<Vec<Opening>> {
        let mut openings = Vec::new();
        for (mut opening, thinner) in self.videos {
            opening.summary = thinner.summary();
            openings.push(opening);
        }
        if openings[0].summary.aus_in == 0 {
            return Err("it holds no H.265 picture".into());
        }
        let first = &openings[0];
        let mut starts = Vec::from_iter(first.first_shown);
        let videos = openings[1..].iter().filter_map(|opening| opening.first_shown);
        for mut pts in first.samples.iter().filter_map(Packet::pts_time).chain(videos) {
            // What an edit list or a codec's delay puts before zero is not played.
            if self.container.lists_tracks() {
                pts = pts.max(Time::ZERO);
            }
            if first.first_shown.is_none_or(|shown| shown - pts < HOUR) {
                starts.push(pts);
            }
        }
        openings[0].start = starts.into_iter().min().unwrap_or(Time::ZERO);
        Ok(openings)
    }
}

impl Opening {
    /// The first packet of a track that is not H.265.
    pub fn sample(&self, track: usize) -> Option<&Packet> {
        self.samples.iter().find(|packet| packet.stream() == track)
    }

    fn add(&mut self, unit: &Unit<Block>, has_hvcc: bool) {
        let Some(index) = unit.index() else { return };
        let is_first_keyframe = unit.is_keyframe() && self.keyframe.is_none();
        // Without its parameter sets a picture has no POC.
        if unit.poc().is_none() {
            if is_first_keyframe && (has_hvcc || opens_with_sets(unit)) {
                self.broken_keyframe.get_or_insert(index);
            }
            return;
        }
        if is_first_keyframe {
            self.keyframe = Some(gather(&[], unit));
            self.skipped = index;
            self.first_shown = None;
        }
        if unit.is_shown()
            && let Some(pts) = unit.signed_pts()
        {
            self.first_shown = Some(self.first_shown.map_or(pts, |first| first.min(pts)));
        }
        self.decoded_until = unit.signed_dts();
    }
}

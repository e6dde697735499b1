// SPDX-License-Identifier: MPL-2.0

//! What a viewer gets of a track: the pictures that are shown, and those that are only decoded.

use crate::figures::seconds;
use crate::input::{Block, Input, Purpose};
use crate::mp4::Atom;
use crate::{Outcome, av};
use ffmpeg_next::ffi::AVINDEX_DISCARD_FRAME;
use hevcthin_core::Unit;
use hevcthin_core::host::{HostUnit, Time};

#[derive(Default)]
pub struct Viewing {
    pub shown: u64,
    /// The pictures that their headers or an edit list keep from the screen. Those that cannot be
    /// decoded at the start of a stream are neither shown nor hidden.
    pub hidden: u64,
    /// With an edit list: where in the file the samples lie that it plays, rising. One that is
    /// played twice is listed twice.
    played: Option<Vec<i64>>,
    /// The times of the pictures that only the edit list hides.
    edited_out: Vec<Time>,
    /// The shown pictures, each counted once.
    distinct: u64,
    /// The times of the first and the last shown picture, if the file has timestamps.
    span: Option<(Time, Time)>,
}

impl Viewing {
    /// One for each video of `input`.
    pub fn of_each(input: &Input) -> Outcome<Vec<Self>> {
        let mut viewings = Vec::from_iter(input.videos.iter().map(|_| Self::default()));
        // The index of a fragmented file may be incomplete, and libavformat edits none.
        let is_plain = |movie: &Atom| movie.children.iter().all(|atom| &atom.name != b"mvex");
        // The checks read every sample, so a second demuxer has to say which ones a player gets.
        if input.movie.as_ref().is_some_and(is_plain)
            && let Some(player) = input.source.demux(Purpose::Playing)?
        {
            for (viewing, video) in viewings.iter_mut().zip(&input.videos) {
                let stream = player.stream(video.track.index);
                let index = stream.iter().flat_map(av::index);
                let played = index.filter(|sample| sample.flags() & AVINDEX_DISCARD_FRAME == 0);
                let mut positions = Vec::from_iter(played.map(|sample| sample.pos));
                positions.sort_unstable();
                viewing.played = Some(positions);
            }
        }
        Ok(viewings)
    }

    /// How often a player comes to the sample of `unit`.
    fn plays(&self, unit: &Unit<Block>) -> u64 {
        let (Some(played), Some(Block(packet))) = (&self.played, unit.block()) else { return 1 };
        let position = packet.position() as i64;
        // A packet that was made anew has no position.
        if position < 0 {
            return 1;
        }
        let from = played.partition_point(|&other| other < position);
        played[from..].partition_point(|&other| other == position) as u64
    }

    /// Takes the next access unit of the stream, which is not thinned.
    pub fn add(&mut self, unit: &Unit<Block>) {
        if !unit.is_shown() {
            if unit.is_kept() && unit.is_hidden_in_input() {
                self.hidden += 1;
            }
            return;
        }
        let pts = if unit.has_given_time() { unit.signed_pts() } else { None };
        let plays = self.plays(unit);
        if plays == 0 {
            self.hidden += 1;
            self.edited_out.extend(pts);
            return;
        }
        self.shown += plays;
        self.distinct += 1;
        if let Some(pts) = pts {
            let (first, last) = self.span.unwrap_or((pts, pts));
            self.span = Some((first.min(pts), last.max(pts)));
        }
    }

    /// Whether some pictures are hidden, and all of those by their headers.
    pub fn hides_by_headers(&self) -> bool {
        self.hidden > 0 && self.edited_out.is_empty()
    }

    /// The shown pictures per second, where hidden ones make that differ from the coded rate. It is
    /// measured from the first to the last of them, since hidden ones around a cut take no time on
    /// screen. A raw stream has no times to measure, and a player shows it at the rate it signals.
    pub fn framerate(&self, duration: Option<u64>) -> Option<f64> {
        let (first, last) = self.span?;
        if self.hidden == 0 {
            return None;
        }
        if first == last {
            return Some(self.shown as f64 / seconds(duration?));
        }
        // What an edit list skips between two parts takes its time with it.
        let skipped = self.edited_out.iter().filter(|pts| (first..last).contains(pts));
        let intervals = self.distinct - 1 + skipped.count() as u64;
        Some(intervals as f64 / seconds((last - first).unsigned()))
    }
}

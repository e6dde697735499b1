// SPDX-License-Identifier: MPL-2.0

//! The shown pictures that a decoder downstream may not have output yet.

use gst::ClockTime;
use std::collections::VecDeque;

/// FFmpeg decodes a buffer in each of its threads, and starts at most this many.
const MAX_THREADS: u64 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Picture {
    pub pts: ClockTime,
    /// When it is no longer shown.
    pub end: ClockTime,
}

#[derive(Default)]
pub struct DecoderModel {
    /// How many buffers the decoder has had since the segment began or it was drained.
    buffers: u64,
    /// The pictures that wait for earlier ones. The latest comes first.
    reordering: Vec<Picture>,
    /// The pictures that have left `reordering`, each with the value of `buffers` at that time.
    in_threads: VecDeque<(Picture, u64)>,
    /// Whether a picture of this segment is sure to have come out.
    has_output: bool,
}

impl DecoderModel {
    /// Takes a buffer, hidden or shown.
    pub fn add_buffer(&mut self) {
        self.buffers += 1;
        while self.in_threads.front().is_some_and(|(_, since)| since + MAX_THREADS <= self.buffers)
        {
            self.in_threads.pop_front();
            self.has_output = true;
        }
    }

    /// Takes the shown picture of the last buffer. A decoder outputs its earliest picture once it
    /// holds more than `reorder_depth`. Returns the latest of those that it outputs now.
    pub fn add_picture(&mut self, picture: Picture, reorder_depth: usize) -> Option<Picture> {
        let position = self.reordering.partition_point(|later| later.pts > picture.pts);
        self.reordering.insert(position, picture);
        let latest = *self.reordering.get(reorder_depth)?;
        let output = self.reordering.drain(reorder_depth..).rev();
        self.in_threads.extend(output.map(|picture| (picture, self.buffers)));
        Some(latest)
    }

    pub fn drain(&mut self) {
        *self = Self { has_output: true, ..Self::default() };
    }

    /// Whether a drain would have anything to do.
    pub fn has_had_buffers(&self) -> bool {
        self.buffers > 0
    }

    pub fn has_output(&self) -> bool {
        self.has_output
    }

    /// The PTS of the earliest picture that may still be inside.
    pub fn earliest_held(&self) -> Option<ClockTime> {
        let in_threads = self.in_threads.iter().map(|(picture, _)| picture);
        in_threads.chain(&self.reordering).map(|picture| picture.pts).min()
    }
}

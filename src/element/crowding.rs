// SPDX-License-Identifier: MPL-2.0

//! How many memories a buffer may have: only one, where they are tiny.
//!
//! `filesink` gathers 64 KiB, and writes them 1,024 memories at a time. Before GStreamer 1.22.4 it
//! corrupts the file if that count runs out inside a buffer.

/// A buffer merges its memories, again and again, when it gets more than these.
const MAX_MEMORIES: usize = 16;
const MEMORIES_PER_WRITE: usize = 1024;
/// Memories of this size would use up half that count.
const SAFE_SIZE: usize = 128;
/// The other half, less the most that one buffer has.
const MAX_EXCESS: usize = (MEMORIES_PER_WRITE / 2 - MAX_MEMORIES - 1) * SAFE_SIZE;

#[derive(Default)]
pub struct Crowding {
    /// The bytes by which the latest memories fall short of `SAFE_SIZE`.
    excess: usize,
}

impl Crowding {
    #[inline]
    pub fn add(&mut self, memories: usize, bytes: usize) {
        // A muxer may put a header of its own before each buffer.
        let excess = (self.excess + (memories + 1) * SAFE_SIZE).saturating_sub(bytes);
        self.excess = excess.min(2 * MEMORIES_PER_WRITE * SAFE_SIZE);
    }

    #[inline]
    pub fn max_memories(&self) -> usize {
        if self.excess > MAX_EXCESS { 1 } else { MAX_MEMORIES }
    }
}

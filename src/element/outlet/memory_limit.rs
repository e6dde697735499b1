// SPDX-License-Identifier: MPL-2.0

//! Limits a buffer to one memory after a long run of tiny memories.
//!
//! `filesink` gathers 64 KiB, and writes them 1,024 memories at a time. Before GStreamer 1.22.4 it
//! corrupts the file if that count runs out inside a buffer.

/// A buffer merges its memories, again and again, when it gets more than this many.
const MAX_MEMORIES: usize = 16;
/// How many memories `filesink` writes at a time.
const MEMORIES_PER_WRITE: usize = 1024;
/// If memories average this size, 64 KiB hold half of `MEMORIES_PER_WRITE`.
const SAFE_SIZE: usize = 128;
/// The shortfall at which one more buffer could use up the other half.
const MAX_SHORTFALL: usize = (MEMORIES_PER_WRITE / 2 - MAX_MEMORIES - 1) * SAFE_SIZE;
/// The shortfall is counted no higher, so that large buffers soon make up for it.
const SHORTFALL_CEILING: usize = 2 * MEMORIES_PER_WRITE * SAFE_SIZE;

#[derive(Default)]
pub struct MemoryLimit {
    /// The bytes by which the latest memories fall short of `SAFE_SIZE`.
    shortfall: usize,
}

impl MemoryLimit {
    /// Counts a buffer of the output.
    pub fn add(&mut self, memories: usize, bytes: usize) {
        // A muxer may put a header of its own before each buffer.
        let shortfall = (self.shortfall + (memories + 1) * SAFE_SIZE).saturating_sub(bytes);
        self.shortfall = shortfall.min(SHORTFALL_CEILING);
    }

    /// How many memories the next buffer may have.
    pub fn max_memories(&self) -> usize {
        if self.shortfall > MAX_SHORTFALL { 1 } else { MAX_MEMORIES }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! The slice data of a repeat: every block is skipped, and so copies its place in the reference.

use crate::h265::cabac::{Context, Encoder};
use crate::h265::rbsp::append_escaped;
use crate::h265::{ActiveSets, TileGrid};
use std::ops::Range;

/// Nothing is quantised, but the coder's first odds depend on it.
pub const SLICE_QP: i32 = 26;

/// All that the data depends on.
#[derive(PartialEq, Eq)]
pub struct Shape {
    size: (u32, u32),
    log2_ctb_size: u8,
    log2_min_cb_size: u8,
    grid: TileGrid,
    has_wavefronts: bool,
    transquant_bypass_enabled: bool,
}

#[derive(Default)]
pub struct SliceData {
    /// With emulation prevention.
    pub bytes: Vec<u8>,
    /// Of each tile, or with wavefronts of each row of a tile.
    pub substream_sizes: Vec<u32>,
}

#[derive(Clone, Copy)]
struct Contexts {
    /// No neighbour of a block that fits the picture is smaller, so one of the three will do.
    split_cu: Context,
    cu_transquant_bypass: Context,
    /// By the number of skipped neighbours.
    cu_skip: [Context; 3],
}

impl Contexts {
    /// Those of a P slice.
    fn new() -> Self {
        let context = |init_value: i32| Context::new(init_value, SLICE_QP);
        Self {
            split_cu: context(107),
            cu_transquant_bypass: context(154),
            cu_skip: [197, 185, 201].map(context),
        }
    }
}

/// A substream in the making.
struct Coder<'a> {
    shape: &'a Shape,
    encoder: Encoder<'a>,
    contexts: Contexts,
    /// In luma samples.
    tile_corner: (u32, u32),
}

impl Coder<'_> {
    fn end(self) {
        self.encoder.end();
    }

    fn coding_quadtree(&mut self, x: u32, y: u32, log2_size: u8) {
        let ((width, height), size) = (self.shape.size, 1 << log2_size);
        if x >= width || y >= height {
            return;
        }
        if log2_size > self.shape.log2_min_cb_size {
            // A block that crosses the picture's edge is split without a flag.
            if x + size > width || y + size > height {
                for (right, down) in [(0, 0), (1, 0), (0, 1), (1, 1)] {
                    self.coding_quadtree(x + right * size / 2, y + down * size / 2, log2_size - 1);
                }
                return;
            }
            self.encoder.flag(&mut self.contexts.split_cu, false);
        }
        if self.shape.transquant_bypass_enabled {
            self.encoder.flag(&mut self.contexts.cu_transquant_bypass, false);
        }
        let neighbours = usize::from(x > self.tile_corner.0) + usize::from(y > self.tile_corner.1);
        self.encoder.flag(&mut self.contexts.cu_skip[neighbours], true);
    }
}

impl Shape {
    pub fn of(sets: &ActiveSets) -> Self {
        let (sps, pps) = (&sets.sps, &sets.pps);
        Self {
            size: (sps.pic_width_in_luma_samples, sps.pic_height_in_luma_samples),
            log2_ctb_size: sps.log2_ctb_size,
            log2_min_cb_size: sps.log2_min_cb_size,
            // No decoder takes a PPS whose grid is impossible, whatever the data.
            grid: TileGrid::new(sets).unwrap_or_else(|_| TileGrid::undivided(sps)),
            has_wavefronts: pps.entropy_coding_sync_enabled,
            transquant_bypass_enabled: pps.transquant_bypass_enabled,
        }
    }

    /// One slice segment that covers the picture.
    pub fn code(&self) -> SliceData {
        let mut data = SliceData::default();
        for tile in 0..self.grid.tile_count() {
            let (columns, rows) = self.grid.ctbs_of(tile);
            self.code_tile(columns, rows, tile + 1 == self.grid.tile_count(), &mut data);
        }
        data
    }

    fn code_tile(
        &self,
        columns: Range<u32>,
        rows: Range<u32>,
        is_last: bool,
        data: &mut SliceData,
    ) {
        let log2_size = self.log2_ctb_size;
        let tile_corner = (columns.start << log2_size, rows.start << log2_size);
        let substream_rows = if self.has_wavefronts { 1 } else { rows.end - rows.start };
        // A wavefront starts with the odds after the second block of the row above.
        let mut inherited = Contexts::new();
        for top in rows.clone().step_by(substream_rows as usize) {
            let (mut rbsp, bottom) = (Vec::new(), top + substream_rows);
            let encoder = Encoder::new(&mut rbsp);
            let mut coder = Coder { shape: self, encoder, contexts: inherited, tile_corner };
            for (x, y) in (top..bottom).flat_map(|y| columns.clone().map(move |x| (x, y))) {
                coder.coding_quadtree(x << log2_size, y << log2_size, log2_size);
                if x == columns.start + 1 {
                    inherited = coder.contexts;
                }
                if !is_last || (x + 1, y + 1) != (columns.end, rows.end) {
                    coder.encoder.go_on();
                }
            }
            coder.end();
            let start = data.bytes.len();
            append_escaped(&rbsp, &mut data.bytes);
            data.substream_sizes.push((data.bytes.len() - start) as u32);
        }
    }
}

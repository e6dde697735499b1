// SPDX-License-Identifier: MPL-2.0

//! The slice data of a repeat or a blank picture.
//!
//! In a repeat every block is skipped, and so copies its place in the reference. In a blank picture
//! every block is predicted from its neighbours and has no residual, so all of it is mid-grey.

use crate::h265::cabac::{Context, Encoder};
use crate::h265::rbsp::append_escaped;
use crate::h265::{ActiveParameterSets, SliceType, TileGrid, TransformSizes};
use std::ops::{Range, RangeInclusive};

/// Nothing is quantised, but the initial CABAC contexts depend on the QP.
pub const SLICE_QP: i32 = 26;

/// All that the slice data depends on.
#[derive(PartialEq, Eq)]
pub struct Shape {
    /// `P` for a repeat, and `I` for a blank picture.
    slice_type: SliceType,
    /// In luma samples, as is `height`.
    width: u32,
    height: u32,
    log2_ctb_size: u8,
    log2_min_cb_size: u8,
    transform_sizes: TransformSizes,
    log2_pcm_sizes: Option<RangeInclusive<u8>>,
    /// `ChromaArrayType`.
    chroma_array_type: u8,
    grid: TileGrid,
    has_wavefronts: bool,
    transquant_bypass_enabled: bool,
}

#[derive(Default)]
pub struct SliceData {
    /// With emulation prevention.
    pub bytes: Vec<u8>,
    /// The bytes of each tile, or with wavefronts of each CTB row of a tile.
    pub substream_sizes: Vec<u32>,
}

#[derive(Clone, Copy)]
struct Contexts {
    /// No neighbour of a block that fits the picture is smaller, so only the first of the three
    /// contexts of `split_cu_flag` is used.
    split_cu: Context,
    cu_transquant_bypass: Context,
    /// By the number of skipped neighbours.
    cu_skip: [Context; 3],
    // The rest are for I slices.
    part_mode: Context,
    prev_intra_luma_pred: Context,
    intra_chroma_pred_mode: Context,
    /// For blocks of 32, 16 and 8 samples.
    split_transform: [Context; 3],
    /// For a part of a coding unit, and for a whole one.
    cbf_luma: [Context; 2],
    cbf_chroma: Context,
}

impl Contexts {
    /// The contexts at the start of a slice.
    fn new(slice_type: SliceType) -> Self {
        let context = |init_value: i32| Context::new(init_value, SLICE_QP);
        Self {
            split_cu: context(if slice_type == SliceType::I { 139 } else { 107 }),
            cu_transquant_bypass: context(154),
            cu_skip: [197, 185, 201].map(context),
            part_mode: context(184),
            prev_intra_luma_pred: context(184),
            intra_chroma_pred_mode: context(63),
            split_transform: [153, 138, 138].map(context),
            cbf_luma: [111, 141].map(context),
            cbf_chroma: context(94),
        }
    }
}

/// A substream in the making.
struct Coder<'a> {
    shape: &'a Shape,
    encoder: Encoder<'a>,
    contexts: Contexts,
    /// The top left corner of the tile, in luma samples.
    tile_x: u32,
    tile_y: u32,
}

impl Coder<'_> {
    /// Ends the substream, and so releases the buffer that the encoder writes to.
    fn end(self) {
        self.encoder.end();
    }

    fn coding_quadtree(&mut self, x: u32, y: u32, log2_size: u8) {
        let Shape { width, height, .. } = *self.shape;
        let size = 1 << log2_size;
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
        if self.shape.slice_type == SliceType::I {
            self.intra_unit(log2_size);
            self.empty_transform_tree(log2_size);
        } else {
            self.skipped_unit(x, y);
        }
    }

    fn skipped_unit(&mut self, x: u32, y: u32) {
        // The blocks to the left and above are skipped too, but count only within the tile.
        let mut skipped_neighbours = 0;
        if x > self.tile_x {
            skipped_neighbours += 1;
        }
        if y > self.tile_y {
            skipped_neighbours += 1;
        }
        self.encoder.flag(&mut self.contexts.cu_skip[skipped_neighbours], true);
    }

    /// One prediction block in the most probable mode. Among grey neighbours every mode gives grey.
    fn intra_unit(&mut self, log2_size: u8) {
        if log2_size == self.shape.log2_min_cb_size {
            self.encoder.flag(&mut self.contexts.part_mode, true); // PART_2Nx2N
        }
        if self.shape.log2_pcm_sizes.as_ref().is_some_and(|sizes| sizes.contains(&log2_size)) {
            self.encoder.go_on(); // pcm_flag
        }
        self.encoder.flag(&mut self.contexts.prev_intra_luma_pred, true);
        self.encoder.bypass_zero(); // mpm_idx
        if self.shape.chroma_array_type != 0 {
            self.encoder.flag(&mut self.contexts.intra_chroma_pred_mode, false); // As for luma
        }
    }

    /// The largest transform blocks that the SPS allows, none with a coefficient.
    fn empty_transform_tree(&mut self, log2_size: u8) {
        let sizes = self.shape.transform_sizes;
        let log2_block_size = log2_size.min(sizes.log2_max);
        let depth = log2_size - log2_block_size;
        let may_split = log2_block_size > sizes.log2_min && depth < sizes.max_hierarchy_depth_intra;
        // In 4:2:2 a chroma block has two halves, each with a flag.
        let chroma_flags = match self.shape.chroma_array_type {
            0 => 0,
            2 if depth == 0 || log2_size == 3 => 4,
            _ => 2,
        };
        // The chroma flags stand at the root, and their being 0 holds for all blocks below.
        if depth > 0 {
            self.empty_chroma(chroma_flags);
        }
        for _ in 0..1 << (2 * depth) {
            if may_split {
                let context = &mut self.contexts.split_transform[usize::from(5 - log2_block_size)];
                self.encoder.flag(context, false);
            }
            if depth == 0 {
                self.empty_chroma(chroma_flags);
            }
            self.encoder.flag(&mut self.contexts.cbf_luma[usize::from(depth == 0)], false);
        }
    }

    fn empty_chroma(&mut self, flags: u8) {
        for _ in 0..flags {
            self.encoder.flag(&mut self.contexts.cbf_chroma, false);
        }
    }
}

impl Shape {
    pub fn of(active: &ActiveParameterSets, slice_type: SliceType) -> Self {
        let ActiveParameterSets { sps, pps, .. } = active;
        Self {
            slice_type,
            width: sps.pic_width_in_luma_samples,
            height: sps.pic_height_in_luma_samples,
            log2_ctb_size: sps.log2_ctb_size,
            log2_min_cb_size: sps.log2_min_cb_size,
            transform_sizes: sps.transform_sizes,
            log2_pcm_sizes: sps.log2_pcm_sizes.clone(),
            chroma_array_type: if sps.has_chroma_arrays() { sps.chroma_format_idc } else { 0 },
            // No decoder takes a PPS whose grid is impossible, whatever the data.
            grid: TileGrid::new(active).unwrap_or_else(|_| TileGrid::undivided(sps)),
            has_wavefronts: pps.entropy_coding_sync_enabled,
            transquant_bypass_enabled: pps.transquant_bypass_enabled,
        }
    }

    /// Codes one slice segment that covers the picture.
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
        is_last_tile: bool,
        data: &mut SliceData,
    ) {
        let log2_size = self.log2_ctb_size;
        let substream_rows = if self.has_wavefronts { 1 } else { rows.end - rows.start };
        // A wavefront starts with the contexts after the second CTB of the row above.
        let mut inherited = Contexts::new(self.slice_type);
        for top in rows.clone().step_by(substream_rows as usize) {
            let mut rbsp = Vec::new();
            let mut coder = Coder {
                shape: self,
                encoder: Encoder::new(&mut rbsp),
                contexts: inherited,
                tile_x: columns.start << log2_size,
                tile_y: rows.start << log2_size,
            };
            for y in top..top + substream_rows {
                for x in columns.clone() {
                    coder.coding_quadtree(x << log2_size, y << log2_size, log2_size);
                    if x == columns.start + 1 {
                        inherited = coder.contexts;
                    }
                    let ends_slice = is_last_tile && x + 1 == columns.end && y + 1 == rows.end;
                    if !ends_slice {
                        coder.encoder.go_on();
                    }
                }
            }
            coder.end();
            let start = data.bytes.len();
            append_escaped(&rbsp, &mut data.bytes);
            data.substream_sizes.push((data.bytes.len() - start) as u32);
        }
    }
}

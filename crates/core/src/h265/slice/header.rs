// SPDX-License-Identifier: MPL-2.0

//! The whole slice segment header, read and written.

use super::coding::{Coding, SliceContext};
use super::ref_pic_set::RefPicSet;
use super::segment::{Segment, SliceStart, SliceType};
use crate::h265::bits::{BitReader, BitWriter, Result};
use crate::h265::coder::BitCoder;
use crate::h265::error::SyntaxError;
use crate::h265::nal::NalType;
use crate::h265::pps::Pps;
use crate::h265::sps::Sps;
use std::ops::Range;

/// One value serves header after header, so that its vectors are reused.
#[derive(Debug, Default)]
pub struct SliceHeader {
    pub start: SliceStart,
    pub segment: Segment,
    ref_pic_set: RefPicSet,
    /// Where the RPS lies in `coded_bytes`. An RPS can be coded in several ways, so until it is
    /// changed, its own bits are written back.
    coded_rps: Option<Range<usize>>,
    coded_bytes: Vec<u8>,
    pub coding: Coding,
    pub offset_len_minus1: u32,
    pub entry_point_offset_minus1: Vec<u32>,
    slice_segment_header_extension_data_byte: Vec<u32>,
}

impl SliceHeader {
    /// Reads through the alignment bits, so that the reader stands at the slice data.
    pub fn read(
        &mut self,
        r: &mut BitReader,
        nal_type: NalType,
        sps: &Sps,
        pps: &Pps,
    ) -> Result<()> {
        self.start = SliceStart::parse(r, nal_type)?;
        self.segment = self.start.parse_segment(r, nal_type, sps, pps)?;
        if let Some(slice) = self.segment.slice {
            r.note_reserved(slice.reserved_flags != 0, "slice_reserved_flag");
            let first_type = if nal_type.is_irap() { SliceType::I } else { SliceType::B };
            r.expect(slice.slice_type as u8, first_type as i64..=SliceType::I as i64, "slice_type");
            r.expect(slice.colour_plane_id, 0..=2, "colour_plane_id");
            let start = r.position();
            self.ref_pic_set.read(r, nal_type, sps)?;
            self.coded_rps = Some(start..r.position());
            r.bytes_read().clone_into(&mut self.coded_bytes);
        }
        self.code_rest(r, nal_type, sps, pps)?;
        if !r.flag("alignment_bit_equal_to_one")? {
            return Err(SyntaxError::out_of_range("alignment_bit_equal_to_one", 0, 1..=1));
        }
        let zeros = r.position().next_multiple_of(8) - r.position();
        if r.u(zeros as u8, "alignment_bit_equal_to_zero")? != 0 {
            return Err(SyntaxError::out_of_range("alignment_bit_equal_to_zero", 1, 0..=0));
        }
        Ok(())
    }

    /// `nal_type` and the parameter sets describe the output, which may differ from the input.
    pub fn write(&mut self, nal_type: NalType, sps: &Sps, pps: &Pps, rbsp: &mut Vec<u8>) {
        let mut w = BitWriter::new(rbsp);
        self.start.write(&mut w, nal_type, &self.segment, sps, pps);
        if self.segment.slice.is_some() && !nal_type.is_idr() {
            match &self.coded_rps {
                Some(bits) => w.copy(&self.coded_bytes, bits.clone()),
                None => self.ref_pic_set.write(&mut w, sps),
            }
        }
        // Only reading can fail.
        let _ = self.code_rest(&mut w, nal_type, sps, pps);
        w.trailing_bits();
    }

    pub fn ref_pic_set(&self) -> &RefPicSet {
        &self.ref_pic_set
    }

    /// Unless `coding` is changed to match, the pictures in its active lists must stay, in order.
    /// With `is_new_syntax`, the bits that were read will not do even for the same RPS.
    pub fn set_ref_pic_set(&mut self, set: &RefPicSet, is_new_syntax: bool) {
        // An IDR picture has no bits for its RPS.
        let was_absent = self.coded_rps.as_ref().is_some_and(Range::is_empty);
        if is_new_syntax || was_absent || self.ref_pic_set != *set {
            self.ref_pic_set.clone_from(set);
            self.coded_rps = None;
        }
    }

    /// The sizes of all substreams but the last.
    pub fn substreams(&self) -> impl ExactSizeIterator<Item = u64> {
        self.entry_point_offset_minus1.iter().map(|&minus1| u64::from(minus1) + 1)
    }

    /// Sets the entry points from the sizes of all substreams.
    pub fn set_substreams(&mut self, sizes: &[u32]) {
        let offsets = &mut self.entry_point_offset_minus1;
        offsets.clear();
        offsets.extend(sizes.iter().map(|size| size - 1));
        offsets.pop();
        let largest = offsets.iter().copied().max().unwrap_or(0);
        self.offset_len_minus1 = largest.max(1).ilog2();
    }

    /// Reads or writes what lies between the RPS and the alignment bits.
    fn code_rest(
        &mut self,
        coder: &mut impl BitCoder,
        nal_type: NalType,
        sps: &Sps,
        pps: &Pps,
    ) -> Result<()> {
        if let Some(slice) = self.segment.slice {
            let is_idr = nal_type.is_idr();
            let pictures_used = self.ref_pic_set.used_count();
            let context =
                SliceContext { sps, pps, is_idr, slice_type: slice.slice_type, pictures_used };
            self.coding.code(coder, context)?;
        }
        self.code_entry_points(coder, sps, pps)?;
        if pps.slice_segment_header_extension_present {
            let bytes = &mut self.slice_segment_header_extension_data_byte;
            let mut count = bytes.len() as u32;
            coder.code_ue(256, &mut count, "slice_segment_header_extension_length")?;
            coder.code_list(count as usize, bytes, |coder, byte| {
                coder.code_u(8, byte, "slice_segment_header_extension_data_byte")
            })?;
        }
        Ok(())
    }

    fn code_entry_points(&mut self, coder: &mut impl BitCoder, sps: &Sps, pps: &Pps) -> Result<()> {
        let mut count = 0;
        if pps.tiles_enabled || pps.entropy_coding_sync_enabled {
            count = self.entry_point_offset_minus1.len() as u32;
            let rows = if pps.entropy_coding_sync_enabled {
                sps.height_in_ctbs()
            } else {
                pps.tile_rows.count
            };
            coder.code_ue(
                pps.tile_columns.count * rows - 1,
                &mut count,
                "num_entry_point_offsets",
            )?;
        }
        if count > 0 {
            coder.code_ue(31, &mut self.offset_len_minus1, "offset_len_minus1")?;
        }
        let length = self.offset_len_minus1 as u8 + 1;
        coder.code_list(count as usize, &mut self.entry_point_offset_minus1, |coder, offset| {
            coder.code_u(length, offset, "entry_point_offset_minus1")
        })
    }
}

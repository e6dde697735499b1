//! Turns the slice segment headers of an access unit into its picture.

use super::parameter_sets::{ActiveSets, ParameterSets};
use super::references::References;
use super::tiles::TileLoad;
use super::{AccessUnit, Picture, Scratch};
use crate::h265::bits::{BitReader, Result, SyntaxError};
use crate::h265::nal::{HEADER_LEN, Nal};
use crate::h265::rbsp::escaped_len;
use crate::h265::slice::{RefPicSet, SliceStart, parse_entry_points};
use crate::h265::spans::Source;

/// How much of a slice segment is read for its header: nearly always the first is enough.
const HEADER_LENS: [usize; 3] = [32, 1024, 1 << 17];

/// Runs `parse` on ever longer heads of the unit, until the header fits.
#[inline]
fn with_header<T>(
    bytes: &dyn Source,
    nal: &Nal,
    scratch: &mut Scratch,
    mut parse: impl FnMut(&mut BitReader) -> Result<T>,
) -> Result<T> {
    let mut lens = HEADER_LENS.into_iter().peekable();
    loop {
        let len = lens.next().unwrap_or_default();
        match parse(&mut BitReader::new(scratch.rbsp(bytes, nal, len))) {
            Err(SyntaxError::Truncated(_)) if len < nal.size() && lens.peek().is_some() => {}
            outcome => return outcome,
        }
    }
}

#[derive(Default)]
pub struct SliceReader {
    /// The POC of `prevTid0Pic`.
    anchor_poc: Option<i64>,
    sequence: u64,
    /// Whether an IRAP picture has come since the start, or the last end of sequence.
    in_sequence: bool,
    skips_rasl: bool,
    references: References,
    set: RefPicSet,
    address_digest: u64,
    entry_points: Vec<u64>,
}

impl SliceReader {
    pub fn restart(&mut self) {
        *self = Self { sequence: self.sequence + 1, ..Self::default() };
    }

    /// Equal for pictures that are sliced alike.
    pub fn address_digest(&self) -> u64 {
        self.address_digest
    }

    /// Reads one segment. The first that can be read makes the picture.
    #[inline]
    pub fn read(
        &mut self,
        bytes: &dyn Source,
        nal: &Nal,
        unit: &mut AccessUnit,
        sets: &mut ParameterSets,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let nal_type = nal.header.nal_type;
        if unit.follows_end_of_sequence && unit.picture.is_none() {
            self.in_sequence = false;
        }
        with_header(bytes, nal, scratch, |r| {
            let start = SliceStart::parse(r, nal_type)?;
            let active = sets.activate(start.pps_id)?;
            let segment = start.parse_segment(r, nal_type, &active.sps, &active.pps)?;
            if let Some(picture) = &mut unit.picture {
                picture.slice_segments += 1;
                self.address_digest =
                    self.address_digest.rotate_left(13) ^ u64::from(segment.address);
                let lsb = picture.poc & (picture.max_poc_lsb() - 1);
                if segment.slice.is_some_and(|slice| i64::from(slice.pic_order_cnt_lsb) != lsb) {
                    return Err(SyntaxError::Malformed("its slices belong to different pictures"));
                }
                return Ok(());
            }
            let Some(slice) = segment.slice else { return Ok(()) };
            self.set.read(r, nal_type, &active.sps)?;

            let starts_sequence =
                nal_type.is_idr() || nal_type.is_bla() || nal_type.is_irap() && !self.in_sequence;
            let max_poc_lsb = 1 << active.sps.log2_max_pic_order_cnt_lsb;
            let poc =
                self.advance(nal, slice.pic_order_cnt_lsb.into(), max_poc_lsb, starts_sequence);
            self.address_digest = segment.address.into();
            unit.picture = Some(Picture {
                sets: active.clone(),
                poc,
                sequence: self.sequence,
                starts_sequence,
                no_output_of_prior_pics: start.no_output_of_prior_pics,
                pic_output: slice.pic_output,
                skipped: nal_type.is_rasl() && self.skips_rasl,
                references: self.references,
                slice_segments: 1,
                field: None,
                tile_layout: None,
            });
            Ok(())
        })
    }

    /// Derives the POC (8.3.1) and the references of a new picture.
    #[inline]
    fn advance(&mut self, nal: &Nal, lsb: i64, max_poc_lsb: i64, starts_sequence: bool) -> i64 {
        if nal.header.nal_type.is_irap() {
            self.sequence += u64::from(starts_sequence);
            (self.in_sequence, self.skips_rasl) = (true, starts_sequence);
        }
        let poc = match self.anchor_poc.filter(|_| !starts_sequence) {
            Some(anchor) => {
                let lowest = anchor + 1 - max_poc_lsb / 2;
                lowest + ((lsb - lowest) & (max_poc_lsb - 1))
            }
            None => lsb,
        };
        if nal.header.is_anchor() || self.anchor_poc.is_none() {
            self.anchor_poc = Some(poc);
        }
        self.references.advance(poc, max_poc_lsb, &self.set, starts_sequence);
        poc
    }

    /// Reads a header to its end, and fills `entry_points`. Returns the segment's address, whether
    /// it has wavefronts, and the header's length in RBSP bytes.
    fn read_to_end(
        &mut self,
        bytes: &dyn Source,
        nal: &Nal,
        sets: &mut ParameterSets,
        scratch: &mut Scratch,
    ) -> Result<(u32, bool, usize)> {
        let nal_type = nal.header.nal_type;
        with_header(bytes, nal, scratch, |r| {
            let start = SliceStart::parse(r, nal_type)?;
            let active = sets.activate(start.pps_id)?;
            let (sps, pps) = (&*active.sps, &*active.pps);
            let segment = start.parse_segment(r, nal_type, sps, pps)?;
            if segment.slice.is_some() {
                self.set.read(r, nal_type, sps)?;
            }
            let header = (&segment, &self.set);
            let len = parse_entry_points(r, nal_type, header, (sps, pps), &mut self.entry_points)?;
            Ok((segment.address, pps.entropy_coding_sync_enabled, len))
        })
    }

    /// With wavefronts each row of blocks has an entry point, so a row that no slice holds shows.
    #[cold]
    pub fn covers_every_row(
        &mut self,
        bytes: &dyn Source,
        unit: &AccessUnit,
        sets: &mut ParameterSets,
        scratch: &mut Scratch,
    ) -> Option<bool> {
        let ActiveSets { sps, pps, .. } = &*unit.picture.as_ref()?.sets;
        if !pps.entropy_coding_sync_enabled || pps.tiles_enabled {
            return None;
        }
        let (width, mut rows) = (sps.width_in_ctbs(), 0);
        for nal in unit.nals.iter().filter(|nal| nal.header.is_base_slice()) {
            let (address, ..) = self.read_to_end(bytes, nal, sets, scratch).ok()?;
            if address > rows * width {
                return Some(false);
            }
            rows = (address / width + 1 + self.entry_points.len() as u32).min(sps.height_in_ctbs());
        }
        Some(rows == sps.height_in_ctbs())
    }

    /// Reads the headers to their ends, and divides the bytes among the tiles.
    pub fn charge_tiles(
        &mut self,
        bytes: &dyn Source,
        unit: &mut AccessUnit,
        sets: &mut ParameterSets,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let layout = unit.picture.as_ref().and_then(|picture| picture.tile_layout.as_ref());
        let Some(grid) = layout.and_then(|layout| layout.grid.as_ref().ok()) else { return Ok(()) };
        unit.tile_loads.resize(grid.tile_count(), TileLoad::default());

        for nal in unit.nals.iter().filter(|nal| nal.header.is_base_slice()) {
            let (address, wavefronts, header_len) = self.read_to_end(bytes, nal, sets, scratch)?;
            // Entry points count emulation prevention bytes, of which there is one in three at most.
            let header_len =
                HEADER_LEN + escaped_len(scratch.payload(bytes, nal, header_len * 2), header_len);
            if let Some(first) = self.entry_points.first_mut() {
                *first += header_len as u64;
            }
            grid.charge(
                address,
                wavefronts,
                &self.entry_points,
                nal.size() as u64,
                &mut unit.tile_loads,
            )?;
        }
        Ok(())
    }
}

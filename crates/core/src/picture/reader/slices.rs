// SPDX-License-Identifier: MPL-2.0

//! Turns the slice segment headers of an access unit into its picture.

use crate::h265::bits::Result;
use crate::h265::{
    ActiveParameterSets, Nal, NalHeader, ParameterSets, RefPicSet, Scratch, SliceHeader,
    SliceStart, SliceType, Source, SyntaxError, TileLoad,
};
use crate::picture::poc::{DerivedPoc, PocDecoder};
use crate::picture::{AccessUnit, Picture};

const OTHER_TYPE: SyntaxError = SyntaxError::SlicesDisagree("NAL unit type or sub-layer");

/// Each tile, and with wavefronts each of its rows, starts at a slice segment or an entry point.
/// Returns whether a picture has too few of those.
pub fn lacks_substreams(
    bytes: &dyn Source,
    nals: &[Nal],
    parameter_sets: &mut ParameterSets,
    scratch: &mut Scratch,
) -> Result<bool> {
    let mut header = SliceHeader::default();
    let mut found = 0;
    let mut needed = 0;
    for nal in nals.iter().filter(|nal| nal.header.is_base_slice()) {
        let start =
            scratch.with_header(bytes, nal, |r| SliceStart::parse(r, nal.header.nal_type))?;
        let ActiveParameterSets { sps, pps, .. } = &**parameter_sets.activate(start.pps_id)?;
        scratch.read_header(bytes, nal, (sps, pps), &mut header)?;
        let rows = if pps.entropy_coding_sync_enabled {
            sps.height_in_ctbs()
        } else {
            pps.tile_rows.count
        };
        found += 1 + header.substreams().len();
        needed = (rows * pps.tile_columns.count) as usize;
    }
    Ok(found < needed)
}

#[derive(Clone, Copy)]
struct LastPicture {
    header: NalHeader,
    poc_lsb: u32,
}

#[derive(Default)]
pub struct SliceReader {
    pub pocs: PocDecoder,
    address_digest: u64,
    last: Option<LastPicture>,
    /// Scratch space for the reference picture set of a slice after the first.
    later_ref_pic_set: RefPicSet,
    /// Scratch space for the few headers that are read to their ends.
    header: Option<Box<SliceHeader>>,
}

impl SliceReader {
    /// A digest of the last picture's slice segment addresses. Equal for pictures that are sliced
    /// alike.
    pub fn address_digest(&self) -> u64 {
        self.address_digest
    }

    /// Whether a segment has the POC of the last picture, if that can be read.
    pub fn has_last_poc(
        &self,
        bytes: &dyn Source,
        nal: &Nal,
        parameter_sets: &mut ParameterSets,
        scratch: &mut Scratch,
    ) -> Option<bool> {
        let last = self.last?;
        let nal_type = nal.header.nal_type;
        let segment = scratch.with_header(bytes, nal, |r| {
            let start = SliceStart::parse(r, nal_type)?;
            let active = parameter_sets.activate(start.pps_id)?;
            start.parse_segment(r, nal_type, &active.sps, &active.pps)
        });
        Some(segment.ok()?.slice?.pic_order_cnt_lsb == last.poc_lsb)
    }

    /// Reads one segment. The first that can be read makes the picture.
    pub fn read(
        &mut self,
        bytes: &dyn Source,
        nal: &Nal,
        unit: &mut AccessUnit,
        parameter_sets: &mut ParameterSets,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let nal_type = nal.header.nal_type;
        if unit.follows_end_of_sequence && unit.picture.is_none() {
            self.pocs.end_sequence();
        }
        scratch.with_header(bytes, nal, |r| {
            let start = SliceStart::parse(r, nal_type)?;
            let active = parameter_sets.activate(start.pps_id)?;
            let segment = start.parse_segment(r, nal_type, &active.sps, &active.pps)?;
            if let Some(picture) = &mut unit.picture {
                // A later segment has to agree with the picture that the first has made.
                picture.slice_segments += 1;
                self.address_digest =
                    self.address_digest.rotate_left(13) ^ u64::from(segment.address);
                if unit.header != Some(nal.header) {
                    return Err(OTHER_TYPE);
                }
                let Some(slice) = segment.slice else { return Ok(()) };
                picture.is_intra &= slice.slice_type == SliceType::I;
                if slice.pic_order_cnt_lsb != picture.poc_lsb() {
                    return Err(SyntaxError::SlicesDisagree("POC"));
                }
                self.later_ref_pic_set.read(r, nal_type, &active.sps)?;
                if self.later_ref_pic_set != unit.ref_pic_set {
                    return Err(SyntaxError::SlicesDisagree("reference picture set"));
                }
                return Ok(());
            }
            let Some(slice) = segment.slice else { return Ok(()) };
            unit.ref_pic_set.read(r, nal_type, &active.sps)?;

            let lsb = slice.pic_order_cnt_lsb;
            let max_poc_lsb = active.sps.max_poc_lsb();
            let DerivedPoc { poc, starts_sequence, skipped } =
                self.pocs.next(nal.header, lsb, max_poc_lsb, &unit.ref_pic_set);
            self.address_digest = segment.address.into();
            // Framing takes a slice of another type for the next picture, whose first one is lost.
            let differs_only_in_type =
                self.last.is_some_and(|last| last.header != nal.header && last.poc_lsb == lsb);
            if differs_only_in_type && segment.address > 0 && !unit.discont {
                unit.fault = Some(OTHER_TYPE);
            }
            self.last = Some(LastPicture { header: nal.header, poc_lsb: lsb });
            unit.picture = Some(Picture {
                parameter_sets: active.clone(),
                poc,
                sequence: self.pocs.sequence,
                starts_sequence,
                no_output_of_prior_pics: start.no_output_of_prior_pics,
                pic_output: slice.pic_output,
                skipped,
                precedes_first_keyframe: !self.pocs.is_in_sequence(),
                references: self.pocs.references,
                broken: 0,
                slice_type: slice.slice_type,
                is_intra: slice.slice_type == SliceType::I,
                slice_segments: 1,
                is_resent_keyframe: false,
                field: None,
                tile_layout: None,
            });
            Ok(())
        })
    }

    /// Reads the headers to their ends, and divides the bytes among the tiles.
    pub fn charge_tiles(
        &mut self,
        bytes: &dyn Source,
        unit: &mut AccessUnit,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let Some(Picture { parameter_sets: active, tile_layout: Some(layout), .. }) = &unit.picture
        else {
            return Ok(());
        };
        let Ok(grid) = &layout.grid else { return Ok(()) };
        unit.tile_loads.resize(grid.tile_count(), TileLoad::default());

        let header = self.header.get_or_insert_default();
        for nal in unit.nals.iter().filter(|nal| nal.header.is_base_slice()) {
            let header_len = scratch.read_header(bytes, nal, (&active.sps, &active.pps), header)?;
            // The first substream is charged with the slice segment header.
            let sizes = header.substreams().enumerate();
            let sizes =
                sizes.map(|(at, size)| if at == 0 { size + header_len as u64 } else { size });
            grid.charge(
                header.segment.address,
                active.pps.entropy_coding_sync_enabled,
                sizes,
                nal.size() as u64,
                &mut unit.tile_loads,
            )?;
        }
        Ok(())
    }
}

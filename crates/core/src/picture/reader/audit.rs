// SPDX-License-Identifier: MPL-2.0

//! Reads the slice headers of a picture to their ends, and looks at the NAL units around them.

use crate::h265::{
    ActiveSets, Flaw, NalHeader, NalType, Novelty, Scratch, SliceHeader, Source, Sps, SyntaxError,
    TileGrid,
};
use crate::picture::AccessUnit;
use std::sync::Arc;

const SLICE_HEADER: &str = "slice header";

#[derive(Default)]
pub struct Audit {
    /// Whether `inspect=all-headers` is set.
    pub is_strict: bool,
    header: Box<SliceHeader>,
    grid: Option<(Arc<ActiveSets>, Option<TileGrid>)>,
    /// By id: the lowest sub-layer in which the PPS has come.
    pps_sub_layers: Vec<u8>,
    has_noted_low: bool,
    /// That of the last picture.
    sps: Option<Arc<Sps>>,
}

impl Audit {
    /// Returns whether the slices cover the picture, if its entry points tell.
    ///
    /// Each tile, and with wavefronts each of its rows, is a substream, and a header counts those
    /// that its slice reaches into. So a substream that no slice starts or continues shows.
    pub fn read_slices(
        &mut self,
        bytes: &dyn Source,
        unit: &mut AccessUnit,
        scratch: &mut Scratch,
    ) -> Option<bool> {
        let sets = &unit.picture.as_ref()?.sets;
        let has_entry_points = sets.pps.entropy_coding_sync_enabled || sets.pps.tiles_enabled;
        if sets.sps.has_screen_content() || !(self.is_strict || has_entry_points) {
            return None;
        }
        self.grid.take_if(|(known, _)| !Arc::ptr_eq(known, sets));
        let (sets, grid) =
            &*self.grid.get_or_insert_with(|| (sets.clone(), TileGrid::new(sets).ok()));
        let (ActiveSets { sps, pps, .. }, header) = (&**sets, &mut self.header);
        let grid = grid.as_ref().filter(|_| has_entry_points && !sps.separate_colour_plane);
        let (mut covered, mut has_hole) = (0, false);
        let (mut last_place, mut is_in_order) = (None, true);
        for at in 0..unit.nals.len() {
            let (nal, is_last) = (unit.nals[at], at + 1 == unit.nals.len());
            if !nal.header.is_base_slice() {
                continue;
            }
            let outcome =
                scratch.read_header(bytes, &nal, (sps, pps), header).and_then(|header_len| {
                    let (room, needed) = (
                        nal.size().saturating_sub(header_len) as u64,
                        header.substreams().sum::<u64>(),
                    );
                    if needed < room {
                        Ok(())
                    } else {
                        Err(SyntaxError::Truncated("the slice data that its entry points announce"))
                    }
                });
            if self.is_strict {
                // Once a value is wrong, what follows it is misread.
                let mut remarks = scratch.remarks.flaws(SLICE_HEADER).peekable();
                let is_explained = matches!(remarks.peek(), Some(Flaw::Syntax(..)));
                remarks.for_each(|flaw| unit.add_flaw(flaw));
                match outcome {
                    Err(SyntaxError::Truncated(_)) if is_last && !is_explained => {
                        unit.add_flaw(Flaw::MissingEnd)
                    }
                    Err(error) if !is_explained => unit.add_flaw(Flaw::Syntax(SLICE_HEADER, error)),
                    _ => {}
                }
            }
            outcome.ok()?;
            let address = header.segment.address;
            let (first, starts_it) = grid.map_or((0, true), |grid| {
                grid.substream_at(address, pps.entropy_coding_sync_enabled)
            });
            // Addresses rise only within a tile.
            is_in_order &= last_place.replace((first, address)) < Some((first, address));
            has_hole |= first + usize::from(!starts_it) > covered;
            covered = first + 1 + header.substreams().len();
        }
        let has_one_order = !sps.separate_colour_plane && (grid.is_some() || !pps.tiles_enabled);
        let is_shuffled = self.is_strict && has_one_order && !is_in_order && unit.fault.is_none();
        if is_shuffled {
            unit.add_flaw(Flaw::Misplaced("slice segments that are repeated or out of order"));
        }
        let count = grid?.substream_count(pps.entropy_coding_sync_enabled);
        match covered {
            _ if is_shuffled => {}
            _ if has_hole => unit.add_flaw(Flaw::MissingSlice),
            _ if covered < count => unit.add_flaw(Flaw::MissingEnd),
            _ if covered > count && self.is_strict => {
                let own = header.substreams().len() as i64;
                let error = SyntaxError::out_of_range(
                    "num_entry_point_offsets",
                    own,
                    0..=own - (covered - count) as i64,
                );
                unit.add_flaw(Flaw::Syntax(SLICE_HEADER, error));
            }
            _ => {}
        }
        Some(!has_hole && covered >= count)
    }

    /// How the picture does not suit the units that came before it. It completes "it has".
    fn misfit(&mut self, unit: &AccessUnit) -> Option<&'static str> {
        if unit.continues && unit.delimiter.is_some() {
            return Some("a delimiter between two slices of a picture");
        }
        let (picture, temporal_id) = (unit.picture.as_ref()?, unit.header?.temporal_id);
        let sps = &picture.sets.sps;
        let is_same = self.sps.as_ref().is_some_and(|last| Arc::ptr_eq(last, sps));
        let has_changed = !is_same && self.sps.replace(sps.clone()).is_some();
        // A keyframe may be among what a discontinuity has swallowed.
        let is_inside = !picture.starts_sequence && !unit.discont;
        Some(if is_inside && unit.follows_end_of_sequence {
            "no IRAP picture, though it follows an end of sequence"
        } else if is_inside && has_changed && !picture.precedes_first_keyframe {
            "another SPS than the picture before, though it starts no sequence"
        } else if temporal_id > sps.max_sub_layers_minus1 {
            "a picture in a higher sub-layer than its SPS allows"
        } else if self.pps_sub_layers[usize::from(picture.sets.pps.id)] > temporal_id {
            "a picture whose PPS came in a higher sub-layer"
        } else {
            return None;
        })
    }

    /// Checks the order and the sub-layers of the other NAL units (7.4.2.2 and 7.4.2.4.4).
    pub fn inspect_units(&mut self, unit: &mut AccessUnit) {
        if (unit.damaged || unit.header.is_none())
            && matches!(unit.fault, Some(SyntaxError::Truncated(_)))
        {
            unit.add_flaw(Flaw::MissingEnd);
        }
        self.pps_sub_layers.resize(64, 0);
        for arrival in &unit.parameter_sets {
            if let (Some(id), NalHeader { nal_type: NalType::PPS, temporal_id, .. }) =
                (arrival.id, unit.nals[arrival.nal].header)
            {
                let lowest = &mut self.pps_sub_layers[usize::from(id)];
                *lowest = if arrival.novelty == Novelty::Repeat {
                    temporal_id.min(*lowest)
                } else {
                    temporal_id
                };
            }
        }
        if let Some(fault) = self.misfit(unit) {
            unit.add_flaw(Flaw::Misplaced(fault));
        }
        let Some(own) = unit.header.map(|header| header.temporal_id) else { return };
        // An end of sequence in front belongs to the access unit before.
        let mut base = unit.nals.iter().map(|nal| nal.header).filter(|header| header.layer_id == 0);
        let (mut has_begun, mut has_slice, mut has_ended) = (false, false, false);
        let mut is_low = false;
        let misplaced = base.find_map(|NalHeader { nal_type, temporal_id, .. }| {
            let fault = match nal_type {
                NalType::EOS | NalType::EOB if temporal_id > 0 => {
                    Some("an end of sequence or bitstream above sub-layer 0")
                }
                NalType::EOS | NalType::EOB => None,
                _ if !nal_type.is_slice()
                    && !(NalType::VPS..=NalType::SUFFIX_SEI).contains(&nal_type) =>
                {
                    None
                }
                _ if has_ended => Some("a NAL unit behind its end of sequence"),
                NalType::AUD if has_begun => Some("a delimiter that is not its first NAL unit"),
                NalType::FILLER | NalType::SUFFIX_SEI if !has_slice => {
                    Some("filler or suffix SEI before its first slice")
                }
                NalType::VPS | NalType::SPS if own.max(temporal_id) > 0 => {
                    Some("a VPS or an SPS above sub-layer 0")
                }
                NalType::AUD | NalType::FILLER if temporal_id > own => {
                    Some("a delimiter or filler in a higher sub-layer than its picture")
                }
                NalType::PPS if temporal_id < own => {
                    Some("a PPS in a lower sub-layer than its picture")
                }
                _ => {
                    is_low |= temporal_id < own;
                    None
                }
            };
            has_ended |= has_slice && nal_type.ends_sequence();
            (has_begun, has_slice) =
                (has_begun || !nal_type.ends_sequence(), has_slice || nal_type.is_slice());
            fault
        });
        if let Some(fault) = misplaced {
            unit.add_flaw(Flaw::Misplaced(fault));
        }
        if is_low && !std::mem::replace(&mut self.has_noted_low, true) {
            unit.add_flaw(Flaw::LowSubLayer);
        }
        if let Some(delimiter) = unit.delimiter.filter(|delimiter| delimiter.pic_type > 2) {
            unit.add_flaw(Flaw::Syntax(
                "delimiter",
                SyntaxError::out_of_range("pic_type", delimiter.pic_type, 0..=2),
            ));
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Reads the slice headers of a picture to their ends, and looks at the NAL units around them.

use crate::h265::bits::Result;
use crate::h265::rbsp::forbidden_bytes;
use crate::h265::sei::MAX_SEI_LEN;
use crate::h265::{
    ActiveParameterSets, Flaw, HEADER_LEN, Nal, NalHeader, NalType, Novelty, Scratch, SliceHeader,
    Source, Sps, SyntaxError, TileGrid,
};
use crate::picture::AccessUnit;
use std::sync::Arc;

const SLICE_HEADER: &str = "slice header";
const PPS_ID_COUNT: usize = 64;

#[derive(Default)]
pub struct Audit {
    /// Whether `inspect=all-headers` is set.
    pub is_strict: bool,
    header: Box<SliceHeader>,
    grid: Option<KnownGrid>,
    /// By id: the lowest sub-layer in which the PPS has come.
    pps_sub_layers: Vec<u8>,
    /// `Flaw::LowSubLayer` is reported once for a stream.
    has_reported_low_sub_layer: bool,
    /// The SPS of the last picture.
    sps: Option<Arc<Sps>>,
}

struct KnownGrid {
    parameter_sets: Arc<ActiveParameterSets>,
    /// `None` if the PPS describes an impossible grid.
    grid: Option<TileGrid>,
}

/// Where a slice segment starts. Sorts in decoding order, as addresses rise only within a tile.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct SegmentStart {
    substream: usize,
    address: u32,
}

/// How far the slice segments so far cover their picture.
#[derive(Default)]
struct Coverage {
    /// The number of substreams up to the end of the last segment.
    substreams: usize,
    has_hole: bool,
    last_start: Option<SegmentStart>,
    is_out_of_order: bool,
}

impl Coverage {
    fn add(&mut self, header: &SliceHeader, grid: Option<&TileGrid>, has_wavefronts: bool) {
        let address = header.segment.address;
        let (substream, starts_substream) = match grid {
            Some(grid) => grid.substream_at(address, has_wavefronts),
            None => (0, true),
        };
        let start = SegmentStart { substream, address };
        if self.last_start.is_some_and(|last| last >= start) {
            self.is_out_of_order = true;
        }
        self.last_start = Some(start);
        // A segment in the middle of a substream needs an earlier segment to have started that.
        let needed_before = if starts_substream { substream } else { substream + 1 };
        if needed_before > self.substreams {
            self.has_hole = true;
        }
        self.substreams = substream + 1 + header.substreams().len();
    }

    /// `count` is the number of substreams in the picture, and `last` its last slice header.
    fn flaw(&self, count: usize, last: &SliceHeader, is_strict: bool) -> Option<Flaw> {
        if self.has_hole {
            Some(Flaw::MissingSlice)
        } else if self.substreams < count {
            Some(Flaw::MissingEnd)
        } else if self.substreams > count && is_strict {
            let offsets = last.substreams().len() as i64;
            let most = offsets - (self.substreams - count) as i64;
            let error = SyntaxError::out_of_range("num_entry_point_offsets", offsets, 0..=most);
            Some(Flaw::Syntax(SLICE_HEADER, error))
        } else {
            None
        }
    }
}

/// Reads a slice header to its end, and checks that the NAL unit has room for its entry points.
/// Returns the number of bytes that the header takes of the payload.
fn read_whole_header(
    bytes: &dyn Source,
    nal: &Nal,
    active: &ActiveParameterSets,
    header: &mut SliceHeader,
    scratch: &mut Scratch,
) -> Result<usize> {
    let header_len = scratch.read_header(bytes, nal, (&active.sps, &active.pps), header)?;
    let data_len = nal.size().saturating_sub(header_len) as u64;
    if header.substreams().sum::<u64>() >= data_len {
        return Err(SyntaxError::Truncated("the slice data that its entry points announce"));
    }
    Ok(header_len - HEADER_LEN)
}

/// The forbidden bytes in the payload of an SEI NAL unit, as a flaw.
pub fn sei_flaw(payload: &[u8]) -> Option<Flaw> {
    forbidden_bytes(payload).map(|error| Flaw::Syntax("SEI", error))
}

pub fn is_base_sei(header: NalHeader) -> bool {
    header.is_base(NalType::PREFIX_SEI) || header.is_base(NalType::SUFFIX_SEI)
}

/// Adds what reading a slice header has shown to the flaws of `unit`.
fn add_header_flaws(
    unit: &mut AccessUnit,
    scratch: &Scratch,
    outcome: Result<usize>,
    is_last_nal: bool,
) {
    let mut remarks = scratch.remarks.flaws(SLICE_HEADER).peekable();
    // Once a value is wrong, what follows it is misread.
    let is_explained = matches!(remarks.peek(), Some(Flaw::Syntax(..)));
    for flaw in remarks {
        unit.add_flaw(flaw);
    }
    if is_explained {
        return;
    }
    match outcome {
        Ok(_) => {}
        Err(SyntaxError::Truncated(_)) if is_last_nal => unit.add_flaw(Flaw::MissingEnd),
        Err(error) => unit.add_flaw(Flaw::Syntax(SLICE_HEADER, error)),
    }
}

/// Follows the base layer's NAL units of one access unit (7.4.2.2 and 7.4.2.4.4).
#[derive(Default)]
struct NalOrder {
    /// The sub-layer of the picture.
    temporal_id: u8,
    /// Whether a NAL unit has come. An end of sequence in front belongs to the access unit before.
    has_begun: bool,
    has_slice: bool,
    /// Whether an end of sequence or bitstream has followed a slice.
    has_ended: bool,
    /// Whether a NAL unit that is otherwise in order is in a lower sub-layer than the picture.
    has_low_sub_layer: bool,
}

impl NalOrder {
    /// Takes the next NAL unit. Returns how it is misplaced, in words that complete "it has".
    fn next(&mut self, header: NalHeader) -> Option<&'static str> {
        let nal_type = header.nal_type;
        if nal_type.ends_sequence() {
            self.has_ended |= self.has_slice;
            return (header.temporal_id > 0)
                .then_some("an end of sequence or bitstream above sub-layer 0");
        }
        let is_specified =
            nal_type.is_slice() || (NalType::VPS..=NalType::SUFFIX_SEI).contains(&nal_type);
        if is_specified {
            if let Some(fault) = self.misplacement(header) {
                return Some(fault);
            }
            self.has_low_sub_layer |= header.temporal_id < self.temporal_id;
        }
        self.has_begun = true;
        self.has_slice |= nal_type.is_slice();
        None
    }

    fn misplacement(&self, header: NalHeader) -> Option<&'static str> {
        if self.has_ended {
            return Some("a NAL unit behind its end of sequence");
        }
        match header.nal_type {
            NalType::AUD if self.has_begun => Some("a delimiter that is not its first NAL unit"),
            NalType::FILLER | NalType::SUFFIX_SEI if !self.has_slice => {
                Some("filler or suffix SEI before its first slice")
            }
            NalType::VPS | NalType::SPS if self.temporal_id > 0 || header.temporal_id > 0 => {
                Some("a VPS or an SPS above sub-layer 0")
            }
            NalType::AUD | NalType::FILLER if header.temporal_id > self.temporal_id => {
                Some("a delimiter or filler in a higher sub-layer than its picture")
            }
            NalType::PPS if header.temporal_id < self.temporal_id => {
                Some("a PPS in a lower sub-layer than its picture")
            }
            _ => None,
        }
    }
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
        let active = &unit.picture.as_ref()?.parameter_sets;
        let has_entry_points = active.pps.entropy_coding_sync_enabled || active.pps.tiles_enabled;
        if active.sps.has_screen_content() || !(self.is_strict || has_entry_points) {
            return None;
        }
        if self.grid.as_ref().is_some_and(|known| !Arc::ptr_eq(&known.parameter_sets, active)) {
            self.grid = None;
        }
        let known = self.grid.get_or_insert_with(|| KnownGrid {
            parameter_sets: active.clone(),
            grid: TileGrid::new(active).ok(),
        });
        let ActiveParameterSets { sps, pps, .. } = &*known.parameter_sets;
        let has_wavefronts = pps.entropy_coding_sync_enabled;
        let grid =
            if has_entry_points && !sps.separate_colour_plane { known.grid.as_ref() } else { None };

        let mut coverage = Coverage::default();
        for at in 0..unit.nals.len() {
            let nal = unit.nals[at];
            if !nal.header.is_base_slice() {
                continue;
            }
            let outcome =
                read_whole_header(bytes, &nal, &known.parameter_sets, &mut self.header, scratch);
            if self.is_strict {
                let is_last_nal = at + 1 == unit.nals.len();
                add_header_flaws(unit, scratch, outcome, is_last_nal);
                if let Ok(len) = outcome
                    && let Some(error) = forbidden_bytes(scratch.payload(bytes, &nal, len))
                {
                    unit.add_flaw(Flaw::Syntax(SLICE_HEADER, error));
                }
            }
            if outcome.is_err() {
                return None;
            }
            coverage.add(&self.header, grid, has_wavefronts);
        }

        let has_one_order = !sps.separate_colour_plane && (grid.is_some() || !pps.tiles_enabled);
        let is_shuffled =
            self.is_strict && has_one_order && coverage.is_out_of_order && unit.fault.is_none();
        if is_shuffled {
            unit.add_flaw(Flaw::Misplaced("slice segments that are repeated or out of order"));
        }
        let count = grid?.substream_count(has_wavefronts);
        if !is_shuffled && let Some(flaw) = coverage.flaw(count, &self.header, self.is_strict) {
            unit.add_flaw(flaw);
        }
        Some(!coverage.has_hole && coverage.substreams >= count)
    }

    /// How the picture conflicts with the NAL units before it, in words that complete "it has".
    fn misfit(&mut self, unit: &AccessUnit) -> Option<&'static str> {
        if unit.continues && unit.delimiter.is_some() {
            return Some("a delimiter between two slices of a picture");
        }
        let picture = unit.picture.as_ref()?;
        let temporal_id = unit.header?.temporal_id;
        let sps = &picture.parameter_sets.sps;
        let has_changed = self.sps.as_ref().is_some_and(|last| !Arc::ptr_eq(last, sps));
        self.sps = Some(sps.clone());
        // A keyframe may be among what a discontinuity has swallowed.
        let is_inside = !picture.starts_sequence && !unit.discont;
        if is_inside && unit.follows_end_of_sequence {
            Some("no IRAP picture, though it follows an end of sequence")
        } else if is_inside && has_changed && !picture.precedes_first_keyframe {
            Some("another SPS than the picture before, though it starts no sequence")
        } else if temporal_id > sps.max_sub_layers_minus1 {
            Some("a picture in a higher sub-layer than its SPS allows")
        } else if self.pps_sub_layers[usize::from(picture.parameter_sets.pps.id)] > temporal_id {
            Some("a picture whose PPS came in a higher sub-layer")
        } else {
            None
        }
    }

    fn note_pps_sub_layers(&mut self, unit: &AccessUnit) {
        self.pps_sub_layers.resize(PPS_ID_COUNT, 0);
        for arrival in &unit.parameter_sets {
            let header = unit.nals[arrival.nal].header;
            if header.nal_type == NalType::PPS
                && let Some(id) = arrival.id
            {
                let lowest = &mut self.pps_sub_layers[usize::from(id)];
                if arrival.novelty != Novelty::Repeat || header.temporal_id < *lowest {
                    *lowest = header.temporal_id;
                }
            }
        }
    }

    /// Checks the order and the sub-layers of the NAL units around the slices, and the bytes of SEI.
    pub fn inspect_units(
        &mut self,
        bytes: &dyn Source,
        unit: &mut AccessUnit,
        scratch: &mut Scratch,
    ) {
        let mut sei = unit.nals.iter().filter(|nal| is_base_sei(nal.header));
        if let Some(flaw) = sei.find_map(|nal| sei_flaw(scratch.payload(bytes, nal, MAX_SEI_LEN))) {
            unit.add_flaw(flaw);
        }
        let is_truncated = matches!(unit.fault, Some(SyntaxError::Truncated(_)));
        if is_truncated && (unit.damaged || unit.header.is_none()) {
            unit.add_flaw(Flaw::MissingEnd);
        }
        self.note_pps_sub_layers(unit);
        if let Some(fault) = self.misfit(unit) {
            unit.add_flaw(Flaw::Misplaced(fault));
        }
        let Some(header) = unit.header else { return };
        let mut order = NalOrder { temporal_id: header.temporal_id, ..NalOrder::default() };
        let mut base_layer = unit.nals.iter().filter(|nal| nal.header.layer_id == 0);
        if let Some(fault) = base_layer.find_map(|nal| order.next(nal.header)) {
            unit.add_flaw(Flaw::Misplaced(fault));
        }
        if order.has_low_sub_layer && !self.has_reported_low_sub_layer {
            self.has_reported_low_sub_layer = true;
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

// SPDX-License-Identifier: MPL-2.0

//! Reads the NAL units of each access unit, as far as `inspect` asks, and fills in its `AccessUnit`.

mod audit;
mod damage;
mod fields;
mod intra;
mod sei;
mod slices;
mod slicing;
mod tile_sets;

use crate::h265::{
    CodecData, Delimiter, HEADER_LEN, MAX_PARAMETER_SET_LEN, Nal, NalHeader, NalType, Novelty,
    ParameterSetArrival, ParameterSets, Scratch, Size, Source, SyntaxError,
};
use crate::options::{Inspect, Plan};
use crate::picture::AccessUnit;
use crate::picture::role::RecentLayers;
use crate::report::Check;
use crate::time::Time;
use audit::{Audit, is_base_sei, sei_flaw};
use damage::DamageDetector;
use fields::FieldPairs;
use intra::IntraBarrier;
use sei::read_sei;
use slices::{SliceReader, lacks_substreams};
use tile_sets::TileLayouts;

/// More than a delimiter with a POC and its emulation prevention.
const MAX_DELIMITER_LEN: usize = 16;
/// The number of bytes at the end of a keyframe's slice data that tell it from other keyframes.
const TAIL_LEN: usize = 8;

#[derive(Default)]
pub struct Reader {
    reads_slices: bool,
    measures_tiles: bool,
    next_index: u64,
    parameter_sets: ParameterSets,
    scratch: Scratch,
    slices: SliceReader,
    audit: Audit,
    /// The ends of the last two keyframes' slice data, which no rewriting of headers changes. A
    /// thinner sends two GOPs again for a RASL picture.
    keyframe_tails: [Vec<u8>; 2],
    history: History,
}

/// What a break in the stream wipes out.
#[derive(Default)]
struct History {
    sequence_ended: bool,
    /// The slice NAL unit header of the last picture.
    last_header: Option<NalHeader>,
    last_pts: Option<Time>,
    layers: RecentLayers,
    damage: DamageDetector,
    fields: FieldPairs,
    intra_barrier: IntraBarrier,
    tiles: TileLayouts,
}

impl Reader {
    pub fn new(plan: &Plan) -> Self {
        let mut reader = Self {
            reads_slices: plan.reads_slices(),
            measures_tiles: plan.runs(Check::TileSets),
            parameter_sets: ParameterSets::new(plan.hrd_syntax()),
            ..Self::default()
        };
        let is_strict = plan.inspect == Inspect::AllHeaders;
        reader.audit.is_strict = is_strict;
        reader.parameter_sets.checks_ranges = is_strict;
        reader
    }

    /// Parameter sets stay, as they do in a decoder.
    pub fn restart(&mut self) {
        self.slices.pocs.restart();
        self.parameter_sets.forget_delivery();
        self.history = History::default();
    }

    /// A parameter set that cannot be read is a fault of the next picture.
    pub fn read_codec_data(&mut self, codec_data: &CodecData) {
        self.parameter_sets.forget_delivery();
        if !self.reads_slices {
            return;
        }
        for (header, bytes) in codec_data.nals() {
            if header.layer_id == 0 && header.nal_type.is_parameter_set() {
                let fault = self.parameter_sets.store(header.nal_type, &bytes[HEADER_LEN..]).err();
                self.parameter_sets.flaw = self.parameter_sets.flaw.or(fault);
            } else if self.audit.is_strict
                && is_base_sei(header)
                && let Some(flaw) = sei_flaw(&bytes[HEADER_LEN..])
                && !self.parameter_sets.flaws.contains(&flaw)
            {
                self.parameter_sets.flaws.push(flaw);
            }
        }
    }

    /// Fills in `unit`, given its NAL units, timestamps, flags and framing fault.
    ///
    /// The slice headers of a picture that is sliced in an unusual way are read to their ends. With
    /// `seeks_damage`, a lack of slices that this proves makes it `damaged`.
    pub fn read(
        &mut self,
        bytes: &dyn Source,
        len: usize,
        seeks_damage: bool,
        unit: &mut AccessUnit,
    ) {
        unit.index = self.next_index;
        unit.size = Size::of(&unit.nals, len);
        if unit.nals.is_empty() && !unit.is_void {
            unit.report(SyntaxError::Malformed("it holds no NAL unit"));
        }
        unit.damaged |= unit.fault.is_some();

        unit.continues = self.continues_picture(bytes, unit);
        self.read_nal_units(bytes, unit);
        if let Some(header) = unit.header {
            self.history.last_header = Some(header);
            self.history.last_pts = unit.stamps.pts;
            self.charge_parameter_set_flaws(unit);
            let base_is_irap = header.is_base_slice() && header.nal_type.is_irap();
            self.history.layers.qualify(&mut unit.role, base_is_irap);
        }
        if unit.picture.as_ref().is_some_and(|picture| picture.starts_sequence) {
            self.history.tiles.end_sequence();
        }
        // SEI messages are read with the parameter sets that the slices have activated.
        if self.reads_slices {
            read_sei(bytes, unit, &mut self.scratch, &mut self.history.tiles);
        }
        self.look_for_damage(bytes, seeks_damage, unit);
        self.history.intra_barrier.narrow(bytes, unit, &mut self.scratch);
        if let Some(picture) = &mut unit.picture {
            picture.field = self.history.fields.pair(unit.index, picture, unit.sei.field_info);
        }
        if unit.role.irap {
            self.recognise_resent_keyframe(bytes, unit);
        }
        if self.measures_tiles {
            self.measure_tiles(bytes, unit);
        }
        if unit.counts() {
            self.next_index += 1;
        }
    }

    /// Reads all NAL units but SEI.
    fn read_nal_units(&mut self, bytes: &dyn Source, unit: &mut AccessUnit) {
        for at in 0..unit.nals.len() {
            let nal = &unit.nals[at];
            let nal_type = nal.header.nal_type;
            if nal_type.is_slice() && !unit.continues {
                self.read_slice(bytes, at, unit);
            } else if nal_type.is_parameter_set() {
                self.read_parameter_set(bytes, at, unit);
            } else if nal_type.ends_sequence() && nal.header.layer_id == 0 {
                self.history.sequence_ended = true;
                if unit.header.is_some() {
                    unit.sequence_ends.after_picture = true;
                } else {
                    unit.sequence_ends.before_picture = true;
                }
            } else if nal_type == NalType::AUD && unit.delimiter.is_none() {
                unit.delimiter = self.read_delimiter(bytes, nal);
            }
        }
    }

    fn read_delimiter(&mut self, bytes: &dyn Source, nal: &Nal) -> Option<Delimiter> {
        if nal.payload().len() == 1 {
            return Some(Delimiter::standard(nal.first_byte));
        }
        Delimiter::parse(self.scratch.rbsp(bytes, nal, MAX_DELIMITER_LEN)).ok()
    }

    /// What was wrong with the parameter sets since the last picture is reported with this picture.
    fn charge_parameter_set_flaws(&mut self, unit: &mut AccessUnit) {
        let fault = self.parameter_sets.flaw.take();
        if fault.is_some() && !unit.damaged {
            unit.fault = fault;
        }
        for flaw in self.parameter_sets.flaws.drain(..) {
            unit.add_flaw(flaw);
        }
    }

    fn look_for_damage(&mut self, bytes: &dyn Source, seeks_damage: bool, unit: &mut AccessUnit) {
        let mut is_covered = None;
        if self.audit.is_strict {
            self.audit.inspect_units(bytes, unit, &mut self.scratch);
            is_covered = self.audit.read_slices(bytes, unit, &mut self.scratch);
        }
        let covers_every_row = |unit: &mut AccessUnit| {
            // Reading the headers also adds flaws to `unit`, which count without `seeks_damage`.
            if !self.audit.is_strict {
                is_covered = self.audit.read_slices(bytes, unit, &mut self.scratch);
            }
            if seeks_damage { is_covered } else { None }
        };
        self.history.damage.inspect(unit, self.slices.address_digest(), covers_every_row);
    }

    /// Whether the slice headers of a picture that has not been read prove that it lacks slices.
    pub fn is_partial(&self, bytes: &dyn Source, nals: &[Nal]) -> bool {
        if !self.reads_slices {
            return false;
        }
        let mut parameter_sets = self.parameter_sets.clone();
        let mut scratch = Scratch::default();
        for nal in nals {
            if nal.header.layer_id == 0 && nal.header.nal_type.is_parameter_set() {
                let payload = scratch.payload(bytes, nal, MAX_PARAMETER_SET_LEN);
                // `read` reports the fault later.
                let _ = parameter_sets.store(nal.header.nal_type, payload);
            }
        }
        lacks_substreams(bytes, nals, &mut parameter_sets, &mut scratch) == Ok(true)
    }

    /// Whether `unit` starts with a further slice of the last picture.
    fn continues_picture(&mut self, bytes: &dyn Source, unit: &AccessUnit) -> bool {
        let slice = unit.nals.iter().find(|nal| nal.header.nal_type.is_slice());
        let Some(slice) = slice.filter(|slice| !slice.is_first_slice()) else { return false };
        let Some(header) = self.history.last_header else { return false };
        // A picture that has lost its first slice has another POC, and another time.
        let has_last_poc =
            self.slices.has_last_poc(bytes, slice, &mut self.parameter_sets, &mut self.scratch);
        let has_last_time = unit.stamps.pts.is_none() || unit.stamps.pts == self.history.last_pts;
        slice.header == header
            && !unit.discont
            && !unit.damaged
            && has_last_poc.unwrap_or(has_last_time)
    }

    fn read_slice(&mut self, bytes: &dyn Source, at: usize, unit: &mut AccessUnit) {
        let nal = unit.nals[at];
        unit.role.add_slice(nal.header);
        let is_base = nal.header.layer_id == 0;
        let is_first = unit.header.is_none_or(|header| is_base && header.layer_id > 0);
        if is_first {
            unit.header = Some(nal.header);
            unit.follows_end_of_sequence |= self.history.sequence_ended;
            self.history.sequence_ended = false;
            if !nal.is_first_slice() {
                unit.damaged = true;
                unit.report(SyntaxError::MissingFirstSlice);
            }
        }
        if is_base
            && self.reads_slices
            && let Err(fault) =
                self.slices.read(bytes, &nal, unit, &mut self.parameter_sets, &mut self.scratch)
        {
            unit.damaged = true;
            unit.report(fault);
        }
    }

    fn read_parameter_set(&mut self, bytes: &dyn Source, at: usize, unit: &mut AccessUnit) {
        let nal = unit.nals[at];
        if nal.size() > MAX_PARAMETER_SET_LEN {
            return unit.report(SyntaxError::Malformed("a parameter set is longer than 64 KiB"));
        }
        let mut arrival = ParameterSetArrival { nal: at, id: None, novelty: Novelty::New };
        if self.reads_slices && nal.header.layer_id == 0 {
            let payload = self.scratch.payload(bytes, &nal, MAX_PARAMETER_SET_LEN);
            match self.parameter_sets.store(nal.header.nal_type, payload) {
                Ok((id, novelty)) => {
                    arrival.id = Some(id);
                    arrival.novelty = novelty;
                }
                Err(fault) => {
                    unit.report(fault);
                    arrival.novelty = Novelty::Broken;
                }
            }
        }
        unit.parameter_sets.push(arrival);
    }

    fn recognise_resent_keyframe(&mut self, bytes: &dyn Source, unit: &mut AccessUnit) {
        let Some(picture) = &mut unit.picture else { return };
        let Some(slice) = unit.nals.iter().find(|nal| nal.header.is_base_slice()) else { return };
        let mut gathered = Vec::new();
        let tail = bytes.read(slice.end - slice.size().min(TAIL_LEN)..slice.end, &mut gathered);
        let is_known = self.keyframe_tails.iter().any(|known| known == tail);
        picture.is_resent_keyframe = is_known && !picture.pic_output;
        if !is_known {
            self.keyframe_tails.swap(0, 1);
            tail.clone_into(&mut self.keyframe_tails[1]);
        }
    }

    fn measure_tiles(&mut self, bytes: &dyn Source, unit: &mut AccessUnit) {
        let Some(picture) = &mut unit.picture else { return };
        picture.tile_layout = self.history.tiles.in_force(&picture.parameter_sets);
        if picture.tile_layout.is_some()
            && let Err(fault) = self.slices.charge_tiles(bytes, unit, &mut self.scratch)
        {
            unit.tile_loads.clear();
            unit.report(fault);
        }
    }
}

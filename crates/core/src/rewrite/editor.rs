// SPDX-License-Identifier: MPL-2.0

//! Lays out an access unit that is not output as it came. Slice data is never copied.

use super::parameter_sets::ParameterSetEditor;
use super::repeat::{self, RepeatWriter};
use super::slices::{self, SliceEdit, patch_irap};
use super::timing::messages::holds_timing;
use super::undelivered::Undelivered;
use crate::h265::sei::{self, ACTIVE_PARAMETER_SETS, MAX_SEI_LEN, Message};
use crate::h265::{
    Delimiter, Layout, MAX_PARAMETER_SET_LEN, Nal, NalHeader, NalType, Scratch, SliceWriter, Source,
};
use crate::picture::AccessUnit;

/// Beside new bytes, a NAL unit up to this size is cheaper to copy than to share as a piece of
/// its own.
const SHORT_UNIT: usize = 128;

#[derive(Clone, Copy)]
pub struct Changes<'a> {
    /// The access unit delimiter to add, or to write in place of the source's.
    pub delimiter: Option<Delimiter>,
    pub slices: Option<SliceEdit<'a>>,
    /// Without `slices`: the NAL unit type for IRAP slices, whose `no_output_of_prior_pics_flag` is
    /// cleared as well.
    pub irap_patch: Option<NalType>,
    /// Whether `slices` describes a repeat, to be written in place of the picture.
    pub is_repeat: bool,
    /// Whether all NAL units move to sub-layer 0, and ends of sequence go.
    pub is_flattened: bool,
    pub strips_filler: bool,
    /// Whether the source's timing messages go.
    pub strips_timing: bool,
    pub edits_parameter_sets: bool,
    /// Whether the parameter sets and SEI messages that a decoder lacks are added.
    pub takes_undelivered: bool,
    /// As in `Recoded`.
    pub hiding_pps: Option<&'a [u8]>,
    /// The RBSP of an SEI NAL unit with new timing messages.
    pub timing: &'a [u8],
    pub strips_captions: bool,
    /// The RBSP of an SEI NAL unit with the captions to add.
    pub captions: &'a [u8],
}

impl Changes<'_> {
    /// A repeat cannot follow an end of sequence.
    fn strips_sequence_ends(&self) -> bool {
        self.is_flattened || self.is_repeat
    }

    fn strips_messages(&self) -> bool {
        self.is_repeat || self.strips_timing || self.strips_captions
    }

    fn adds_nal_units(&self) -> bool {
        let adds_sei = !self.timing.is_empty() || !self.captions.is_empty();
        self.delimiter.is_some() || self.takes_undelivered || self.hiding_pps.is_some() || adds_sei
    }

    fn is_empty(&self) -> bool {
        let edits_slices = self.slices.is_some() || self.irap_patch.is_some();
        let edits_others = self.is_flattened
            || self.strips_filler
            || self.strips_timing
            || self.strips_captions
            || self.edits_parameter_sets;
        !self.adds_nal_units() && !edits_slices && !edits_others
    }

    /// Whether NAL unit `at` of `unit` is left out, whatever its payload.
    fn removes(&self, unit: &AccessUnit, at: usize) -> bool {
        let nal = &unit.nals[at];
        if self.strips_sequence_ends() && nal.header.nal_type.ends_sequence() {
            return true;
        }
        // A decoder may start at a blank picture, so that one keeps its parameter sets.
        let is_blank = self.slices.is_some_and(|edit| edit.coded.header.nal_type.is_irap());
        let is_needless = !is_blank && unit.is_redundant_parameter_set(at);
        self.is_repeat && (repeat::displaces(nal) || is_needless)
    }
}

/// For each kind of new NAL unit, the index of the source's NAL unit that it goes in front of. That
/// is right after the last NAL unit that must precede it (7.4.2.4.4).
struct Places {
    delimiter: usize,
    vps: usize,
    sps: usize,
    pps: usize,
    timing_sei: usize,
    other_sei: usize,
}

impl Places {
    /// `prefix` holds the NAL units before the first slice.
    fn among(prefix: &[Nal]) -> Self {
        let after_last = |precedes: fn(NalType) -> bool| {
            prefix.iter().rposition(|nal| precedes(nal.header.nal_type)).map_or(0, |at| at + 1)
        };
        let delimiter = after_last(NalType::ends_sequence);
        let vps = delimiter.max(after_last(|nal_type| nal_type == NalType::AUD));
        let sps = vps.max(after_last(|nal_type| nal_type == NalType::VPS));
        let pps = sps.max(after_last(|nal_type| nal_type == NalType::SPS));
        let first_sei = pps.max(after_last(|nal_type| nal_type == NalType::PPS));
        // An active parameter sets message has to stay the first SEI message.
        let has_active_parameter_sets = prefix.get(first_sei).is_some_and(|nal| {
            nal.header.nal_type == NalType::PREFIX_SEI
                && usize::from(nal.first_byte) == ACTIVE_PARAMETER_SETS
        });
        let timing_sei = if has_active_parameter_sets { first_sei + 1 } else { first_sei };
        Self { delimiter, vps, sps, pps, timing_sei, other_sei: prefix.len() }
    }
}

#[derive(Default)]
pub struct AccessUnitEditor {
    pub layout: Layout,
    pub parameter_sets: ParameterSetEditor,
    slices: Option<Box<SliceWriter>>,
    repeats: Option<Box<RepeatWriter>>,
    /// Whether a slice header of the last access unit could not be rewritten.
    has_failed: bool,
    pub scratch: Scratch,
    rbsp: Vec<u8>,
}

impl AccessUnitEditor {
    pub fn new(parameter_sets: ParameterSetEditor) -> Self {
        Self { parameter_sets, ..Self::default() }
    }

    /// Lays `unit` out anew, unless nothing changes: `layout` then stays as it is. Returns false if
    /// a slice header could not be rewritten.
    pub fn apply(
        &mut self,
        unit: &AccessUnit,
        bytes: &dyn Source,
        changes: &Changes,
        undelivered: &mut Undelivered,
    ) -> bool {
        if changes.is_empty() && !self.layout.converts {
            return true;
        }
        let nals = &unit.nals;
        self.has_failed = false;
        self.layout.clear();
        if !self.layout.converts {
            self.layout.push_input(0..offset_of(unit, 0));
        }
        let first_slice =
            nals.iter().position(|nal| nal.header.nal_type.is_vcl()).unwrap_or(nals.len());
        let places = changes.adds_nal_units().then(|| Places::among(&nals[..first_slice]));

        for at in 0..nals.len() {
            if let Some(places) = &places {
                self.add_nal_units(places, at, unit, changes, undelivered);
            }
            if changes.is_repeat
                && at == first_slice
                && let Some(edit) = &changes.slices
            {
                self.add_repeat(edit);
            }
            if !changes.removes(unit, at) {
                self.lay_out_nal_unit(at, first_slice, unit, bytes, changes);
            }
        }
        !self.has_failed
    }

    fn add_repeat(&mut self, edit: &SliceEdit) {
        let writer = self.repeats.get_or_insert_default();
        self.has_failed = !writer.write(&edit.coded, &mut self.layout);
    }

    /// Lays out NAL unit `at` of the source, or what replaces it.
    fn lay_out_nal_unit(
        &mut self,
        at: usize,
        first_slice: usize,
        unit: &AccessUnit,
        bytes: &dyn Source,
        changes: &Changes,
    ) {
        let nal = &unit.nals[at];
        let end = offset_of(unit, at + 1);
        let mut header = nal.header;
        if changes.is_flattened {
            header.temporal_id = 0;
        }
        if self.replace(nal, end, header, unit, bytes, changes) {
            return;
        }
        let precedes_new_slice_header = changes.slices.is_some() && at < first_slice;
        let borders_new_bytes = changes.is_repeat || precedes_new_slice_header;
        // A copy would clear the `forbidden_zero_bit`, with which a NAL unit says that it is broken.
        let prefers_copy = header != nal.header || (borders_new_bytes && unit.fault.is_none());
        if prefers_copy && self.copy_if_short(nal, end, header, bytes) {
            return;
        }
        self.layout.keep_as(nal, end, header);
    }

    /// Returns whether it has laid out a copy of `nal`.
    fn copy_if_short(
        &mut self,
        nal: &Nal,
        end: usize,
        header: NalHeader,
        bytes: &dyn Source,
    ) -> bool {
        if header.nal_type.is_vcl() || nal.size() > SHORT_UNIT {
            return false;
        }
        let payload = self.scratch.payload(bytes, nal, SHORT_UNIT);
        self.layout.keep_with_head(nal, end, nal.size(), header, payload)
    }

    /// Lays out the new NAL units that go before NAL unit `at` of the source.
    fn add_nal_units(
        &mut self,
        places: &Places,
        at: usize,
        unit: &AccessUnit,
        changes: &Changes,
        undelivered: &mut Undelivered,
    ) {
        let temporal_id = if changes.is_flattened { 0 } else { unit.role.temporal_id };
        let header = |nal_type: NalType| NalHeader::base_layer(nal_type, temporal_id);
        if let Some(delimiter) = changes.delimiter
            && at == places.delimiter
            && unit.delimiter.is_none()
        {
            self.add_delimiter(header(NalType::AUD), delimiter);
        }
        let parameter_set_places =
            [(NalType::VPS, places.vps), (NalType::SPS, places.sps), (NalType::PPS, places.pps)];
        for (nal_type, place) in parameter_set_places {
            if at == place && changes.takes_undelivered {
                let editor = &mut self.parameter_sets;
                undelivered.parameter_sets.deliver(nal_type, temporal_id, editor, &mut self.layout);
            }
        }
        if let Some(payload) = changes.hiding_pps
            && at == places.pps
        {
            self.layout.add(header(NalType::PPS), payload);
        }
        if at == places.timing_sei && !changes.timing.is_empty() {
            self.layout.add_rbsp(header(NalType::PREFIX_SEI), changes.timing);
        }
        if at == places.other_sei && !changes.captions.is_empty() {
            self.layout.add_rbsp(header(NalType::PREFIX_SEI), changes.captions);
        }
        if at == places.other_sei && changes.takes_undelivered {
            undelivered.messages.deliver(temporal_id, &mut self.rbsp, &mut self.layout);
        }
    }

    fn add_delimiter(&mut self, header: NalHeader, delimiter: Delimiter) -> bool {
        self.rbsp.clear();
        delimiter.write(&mut self.rbsp);
        self.layout.add_rbsp(header, &self.rbsp)
    }

    fn replace_slice(
        &mut self,
        nal: &Nal,
        end: usize,
        bytes: &dyn Source,
        changes: &Changes,
    ) -> bool {
        if nal.header.layer_id == 0
            && let Some(edit) = &changes.slices
        {
            let writer = self.slices.get_or_insert_default();
            let is_rewritten =
                slices::rewrite(writer, nal, end, bytes, edit, &mut self.scratch, &mut self.layout);
            if !is_rewritten {
                self.has_failed = true;
            }
            return is_rewritten;
        }
        let Some(new_type) = changes.irap_patch else { return false };
        if nal.header.nal_type != new_type && nal.header.nal_type != NalType::CRA {
            return false;
        }
        patch_irap(nal, end, new_type, &mut self.layout)
    }

    /// Lays out what is output in place of `nal`, with `header`. Returns false if the payload of
    /// `nal` stays, and so is still to be laid out.
    fn replace(
        &mut self,
        nal: &Nal,
        end: usize,
        header: NalHeader,
        unit: &AccessUnit,
        bytes: &dyn Source,
        changes: &Changes,
    ) -> bool {
        match header.nal_type {
            NalType::AUD => match changes.delimiter {
                Some(delimiter) => self.add_delimiter(header, delimiter),
                None => false,
            },
            NalType::FILLER => changes.strips_filler,
            NalType::VPS | NalType::SPS | NalType::PPS if changes.edits_parameter_sets => {
                self.replace_parameter_set(nal, header, bytes)
            }
            NalType::PREFIX_SEI if changes.strips_messages() => {
                self.replace_sei(nal, header, unit, bytes, changes)
            }
            NalType::SUFFIX_SEI if changes.is_repeat => {
                self.replace_sei(nal, header, unit, bytes, changes)
            }
            nal_type if nal_type.is_slice() => self.replace_slice(nal, end, bytes, changes),
            _ => false,
        }
    }

    fn replace_parameter_set(&mut self, nal: &Nal, header: NalHeader, bytes: &dyn Source) -> bool {
        if nal.size() > MAX_PARAMETER_SET_LEN {
            return false;
        }
        let payload = self.scratch.payload(bytes, nal, MAX_PARAMETER_SET_LEN);
        let Some(edited) = self.parameter_sets.edit(header, payload) else { return false };
        self.layout.add(header, edited)
    }

    /// Lays out an SEI NAL unit without the messages that are no longer true.
    fn replace_sei(
        &mut self,
        nal: &Nal,
        header: NalHeader,
        unit: &AccessUnit,
        bytes: &dyn Source,
        changes: &Changes,
    ) -> bool {
        if nal.size() > MAX_SEI_LEN {
            return false;
        }
        let is_stripped = |message: &Message| {
            (changes.strips_timing && holds_timing(message))
                || (changes.strips_captions && message.is_captions())
                || (changes.is_repeat && repeat::outdates(message, unit.role.irap))
        };
        let rbsp = self.scratch.rbsp(bytes, nal, MAX_SEI_LEN);
        match sei::without(rbsp, is_stripped, &mut self.rbsp) {
            // No message is left, so the NAL unit goes.
            Ok(true) if self.rbsp.is_empty() => true,
            Ok(true) => self.layout.add_rbsp(header, &self.rbsp),
            Ok(false) => false,
            // Unreadable messages may describe the picture that a repeat replaces.
            Err(_) => changes.is_repeat,
        }
    }
}

/// Where the start code or length field of NAL unit `at` begins. Past the last NAL unit, that is the
/// end of the access unit.
fn offset_of(unit: &AccessUnit, at: usize) -> usize {
    unit.nals.get(at).map_or(unit.size.total as usize, Nal::prefix_start)
}

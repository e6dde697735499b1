// SPDX-License-Identifier: MPL-2.0

//! Lays out an access unit that does not leave as it came. Slice data is never copied.

use super::carry::Carry;
use super::layout::Layout;
use super::persistent::Persistent;
use super::repeat::{self, RepeatWriter};
use super::sets::SetEditor;
use super::slices::{SliceEdit, SliceWriter, patch_irap};
use super::timing::messages::holds_timing;
use crate::h265::delimiter::Delimiter;
use crate::h265::nal::{Nal, NalHeader, NalType};
use crate::h265::sei::{self, ACTIVE_PARAMETER_SETS, Message};
use crate::h265::spans::Source;
use crate::picture::parameter_sets::MAX_PARAMETER_SET_LEN;
use crate::picture::sei::MAX_SEI_LEN;
use crate::picture::{AccessUnit, Scratch};

#[derive(Clone, Copy)]
pub struct Edits<'a> {
    pub delimiter: Option<Delimiter>,
    pub slices: Option<SliceEdit<'a>>,
    /// The type of IRAP slices that are to discard no pictures, where `slices` does not see to it.
    pub irap_patch: Option<NalType>,
    /// Whether `slices` describes a repeat, to be written in place of the picture.
    pub is_repeat: bool,
    /// Whether all units move to sub-layer 0, and ends of sequence go.
    pub is_flattened: bool,
    pub loses_filler: bool,
    pub loses_timing: bool,
    pub edits_sets: bool,
    pub takes_carried: bool,
    /// The RBSP of an SEI NAL unit with new timing messages.
    pub timing: &'a [u8],
}

impl Edits<'_> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.delimiter.is_none()
            && self.slices.is_none()
            && self.irap_patch.is_none()
            && !(self.loses_filler || self.loses_timing || self.edits_sets || self.takes_carried)
            && !self.is_flattened
            && self.timing.is_empty()
    }
}

pub struct Editor {
    pub layout: Layout,
    pub carry: Carry,
    pub persistent: Persistent,
    pub sets: SetEditor,
    slices: Option<Box<SliceWriter>>,
    repeats: Option<Box<RepeatWriter>>,
    /// Whether a slice header of the last access unit could not be rewritten.
    has_failed: bool,
    pub scratch: Scratch,
    rbsp: Vec<u8>,
}

impl Editor {
    pub fn new(sets: SetEditor) -> Self {
        Self {
            layout: Layout::default(),
            carry: Carry::default(),
            persistent: Persistent::default(),
            sets,
            slices: None,
            repeats: None,
            has_failed: false,
            scratch: Scratch::default(),
            rbsp: Vec::new(),
        }
    }

    /// Returns false if a slice header could not be rewritten.
    #[inline(never)]
    pub fn apply(&mut self, unit: &AccessUnit, bytes: &dyn Source, edits: &Edits) -> bool {
        let nals = &unit.nals;
        let temporal_id = if edits.is_flattened { 0 } else { unit.role.temporal_id };
        self.layout.clear();
        self.layout.push_input(0..nals.first().map_or(unit.size.total as usize, Nal::prefix_start));
        self.has_failed = false;
        // New units go after the last of those that must precede them.
        let prefix =
            &nals[..nals.iter().position(|nal| nal.header.nal_type.is_vcl()).unwrap_or(nals.len())];
        let after = |precedes: &dyn Fn(NalType) -> bool| {
            prefix.iter().rposition(|nal| precedes(nal.header.nal_type)).map_or(0, |at| at + 1)
        };
        let delimiter_at = after(&NalType::ends_sequence);
        let opening = after(&|other| other.ends_sequence() || other == NalType::AUD);
        let sets_at = [NalType::VPS, NalType::SPS, NalType::PPS].map(|nal_type| {
            (nal_type, opening.max(after(&|other| other.is_parameter_set() && other < nal_type)))
        });
        let mut messages_at = opening.max(after(&NalType::is_parameter_set));
        messages_at += usize::from(prefix.get(messages_at).is_some_and(|nal| {
            nal.header.nal_type == NalType::PREFIX_SEI
                && usize::from(nal.first_byte) == ACTIVE_PARAMETER_SETS
        }));

        for (at, nal) in nals.iter().enumerate() {
            if let Some(delimiter) =
                edits.delimiter.filter(|_| at == delimiter_at && unit.delimiter.is_none())
            {
                self.add_delimiter(NalHeader::base_layer(NalType::AUD, temporal_id), delimiter);
            }
            for (nal_type, _) in
                sets_at.into_iter().filter(|&(_, place)| place == at && edits.takes_carried)
            {
                self.carry.deliver_sets(nal_type, temporal_id, &mut self.sets, &mut self.layout);
            }
            if at == messages_at && !edits.timing.is_empty() {
                self.layout.add_rbsp(
                    NalHeader::base_layer(NalType::PREFIX_SEI, temporal_id),
                    edits.timing,
                );
            }
            if at == prefix.len() && edits.takes_carried {
                self.persistent.deliver(temporal_id, &mut self.rbsp, &mut self.layout);
            }
            if let Some(edit) = edits.slices.filter(|_| edits.is_repeat && at == prefix.len()) {
                let writer = self.repeats.get_or_insert_default();
                self.has_failed = !writer.write(&edit.coded, &mut self.layout);
            }
            let end = nals.get(at + 1).map_or(unit.size.total as usize, Nal::prefix_start);
            let is_gone = edits.is_flattened && nal.header.nal_type.ends_sequence()
                || edits.is_repeat && (repeat::displaces(nal) || unit.repeats_set_at(at));
            let mut header = nal.header;
            header.temporal_id *= u8::from(!edits.is_flattened);
            if !is_gone && !self.replace((nal, end), header, unit, bytes, edits) {
                self.layout.keep_as(nal, end, header);
            }
        }
        !self.has_failed
    }

    fn add_delimiter(&mut self, header: NalHeader, delimiter: Delimiter) -> bool {
        self.rbsp.clear();
        delimiter.write(&mut self.rbsp);
        self.layout.add_rbsp(header, &self.rbsp)
    }

    fn replace_slice(&mut self, nal: &Nal, end: usize, bytes: &dyn Source, edits: &Edits) -> bool {
        if let Some(edit) = edits.slices.as_ref().filter(|_| nal.header.layer_id == 0) {
            let writer = self.slices.get_or_insert_default();
            let is_done =
                writer.rewrite((nal, end), bytes, edit, &mut self.scratch, &mut self.layout);
            self.has_failed |= !is_done;
            return is_done;
        }
        let nal_type = nal.header.nal_type;
        let patch = edits.irap_patch.filter(|&new| nal_type == new || nal_type == NalType::CRA);
        patch.is_some_and(|new| patch_irap(nal, end, new, &mut self.layout))
    }

    /// Lays out what leaves in place of `nal`, with `header`. Returns false if its payload stays.
    fn replace(
        &mut self,
        (nal, end): (&Nal, usize),
        header: NalHeader,
        unit: &AccessUnit,
        bytes: &dyn Source,
        edits: &Edits,
    ) -> bool {
        match header.nal_type {
            NalType::AUD => {
                edits.delimiter.is_some_and(|delimiter| self.add_delimiter(header, delimiter))
            }
            NalType::FILLER => edits.loses_filler,
            nal_type if nal_type.is_slice() => self.replace_slice(nal, end, bytes, edits),
            NalType::VPS | NalType::SPS | NalType::PPS
                if edits.edits_sets && nal.size() <= MAX_PARAMETER_SET_LEN =>
            {
                let payload = self.scratch.payload(bytes, nal, MAX_PARAMETER_SET_LEN);
                self.sets
                    .edit(header, payload)
                    .is_some_and(|edited| self.layout.add(header, edited))
            }
            NalType::PREFIX_SEI | NalType::SUFFIX_SEI
                if (edits.is_repeat
                    || edits.loses_timing && header.nal_type == NalType::PREFIX_SEI)
                    && nal.size() <= MAX_SEI_LEN =>
            {
                let is_gone = |message: &Message| {
                    edits.loses_timing && holds_timing(message)
                        || edits.is_repeat && repeat::outdates(message, unit.role.irap)
                };
                let rbsp = self.scratch.rbsp(bytes, nal, MAX_SEI_LEN);
                match sei::without(rbsp, is_gone, &mut self.rbsp) {
                    Ok(true) => self.rbsp.is_empty() || self.layout.add_rbsp(header, &self.rbsp),
                    Ok(false) => false,
                    Err(_) => edits.is_repeat,
                }
            }
            _ => false,
        }
    }
}

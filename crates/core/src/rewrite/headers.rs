// SPDX-License-Identifier: MPL-2.0

//! Turns the decision on a picture into what its slice headers are to say.

use super::hiding_pps::HidingPps;
use super::input::Input;
use super::parameter_sets::ParameterSetEditor;
use super::references::{OutputPicture, ReferenceWriter};
use super::slices::SliceEdit;
use super::written::Coded;
use crate::h265::{ActiveParameterSets, NalHeader};
use crate::options::Treatment;
use crate::picture::AccessUnit;
use crate::select::{Announcement, Decision, Edit, Prior, SpareReferences};
use std::sync::Arc;

#[derive(Default)]
pub struct HeaderRecoder {
    references: ReferenceWriter,
    active: Option<EditedParameterSets>,
    hiding_pps: HidingPps,
}

/// The parameter sets of the last picture.
struct EditedParameterSets {
    source: Arc<ActiveParameterSets>,
    announcement: Announcement,
    output: Arc<ActiveParameterSets>,
}

/// What the slice headers of a picture are to say in the output.
#[derive(Clone, Copy)]
pub struct Recoded<'a> {
    pub coded: Coded<'a>,
    /// The payload of the PPS for hidden repeats, if the picture brings it along.
    pub hiding_pps: Option<&'a [u8]>,
    /// What they say in the input.
    source: Coded<'a>,
    needs_new_headers: bool,
}

impl<'a> Recoded<'a> {
    /// `None` if the slice headers of the input can stay.
    pub fn slice_edit(self) -> Option<SliceEdit<'a>> {
        self.needs_new_headers.then_some(SliceEdit {
            source: self.source.parameter_sets,
            source_used_count: self.source.ref_pic_set.used_count(),
            coded: self.coded,
        })
    }
}

/// The NAL unit header that a picture's slices are output with.
pub fn output_header(header: NalHeader, edit: &Edit, treatment: Treatment) -> NalHeader {
    let is_flattened = treatment.repeats() || edit.flattens;
    NalHeader {
        nal_type: edit.nal_type.unwrap_or(header.nal_type),
        temporal_id: if is_flattened { 0 } else { header.temporal_id },
        ..header
    }
}

impl HeaderRecoder {
    /// Takes note of a picture that is output as it came.
    pub fn keep(&mut self, unit: &AccessUnit) {
        if let Some(picture) = &unit.picture {
            self.references.note_shift(picture, 0);
        }
    }

    /// Works out the header values of any other picture that is output. Returns `None` if its slice
    /// headers have not been read.
    pub fn recode<'a>(
        &'a mut self,
        input: &Input<'a>,
        decision: &Decision,
        spare_references: &SpareReferences,
        editor: &ParameterSetEditor,
    ) -> Option<Recoded<'a>> {
        let unit = input.picture_of;
        let source = Coded::of(unit)?;
        let picture = unit.picture.as_ref()?;
        let edit = &decision.edit;
        let has_repeats = input.treatment.repeats() || decision.fate.is_repeated();
        let can_rewrite = unit.can_be_rewritten() || has_repeats;

        let mut coded = source;
        if editor.affects_pictures() {
            self.active.take_if(|known| {
                !Arc::ptr_eq(&known.source, source.parameter_sets)
                    || known.announcement != editor.announcement()
            });
            let active = self.active.get_or_insert_with(|| EditedParameterSets {
                source: source.parameter_sets.clone(),
                announcement: editor.announcement(),
                output: editor.output_active(source.parameter_sets, input.treatment),
            });
            coded.parameter_sets = &active.output;
        }
        let mut hiding_pps = None;
        let involves_hiding = edit.hides_repeat || edit.brings_hiding_pps;
        if involves_hiding && !coded.parameter_sets.pps.output_flag_present {
            let hiding = self.hiding_pps.beside(coded.parameter_sets);
            hiding_pps = edit.brings_hiding_pps.then_some(&*hiding.pps_payload);
            if edit.hides_repeat {
                coded.parameter_sets = hiding;
            }
        }
        let has_new_parameter_sets =
            has_repeats || !Arc::ptr_eq(&coded.parameter_sets.pps, &source.parameter_sets.pps);

        let output =
            OutputPicture { picture, edit, max_poc_lsb: coded.parameter_sets.sps.max_poc_lsb() };
        let spare_references = has_repeats.then_some(spare_references);
        let wants_new_rps = self.references.recode(&unit.ref_pic_set, &output, spare_references);
        let has_new_rps = wants_new_rps && can_rewrite;
        if has_new_rps {
            coded.ref_pic_set = &self.references.ref_pic_set;
        }

        coded.header = output_header(source.header, edit, input.treatment);
        coded.poc_lsb = ((picture.poc - edit.poc_shift) & (output.max_poc_lsb - 1)) as u32;
        if let Some(prior) = edit.prior_pictures {
            coded.no_output_of_prior_pics = prior == Prior::Discard;
        }
        if decision.hides() {
            coded.pic_output = false;
        }
        if decision.fate.is_repeated() {
            coded.slice_segments =
                if coded.parameter_sets.sps.separate_colour_plane { 3 } else { 1 };
        }

        let is_moved = coded.header != source.header || coded.poc_lsb != source.poc_lsb;
        let is_hidden = coded.pic_output != source.pic_output;
        let needs_new_headers =
            has_new_parameter_sets || has_new_rps || is_hidden || (is_moved && can_rewrite);
        Some(Recoded { coded, hiding_pps, source, needs_new_headers })
    }
}

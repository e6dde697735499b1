// SPDX-License-Identifier: MPL-2.0

//! Turns the decision on a picture into what its slice headers are to say.

use super::references::{Owner, ReferenceWriter};
use super::sets::SetEditor;
use crate::h265::{ActiveSets, NalHeader};
use crate::options::Treatment;
use crate::picture::AccessUnit;
use crate::rewrite::written::Coded;
use crate::select::{Decision, Edit, Fate, Prior, Spares};
use std::sync::Arc;

#[derive(Default)]
pub struct Headers {
    references: ReferenceWriter,
    /// The parameter sets of the last picture, in the input and as they are output.
    active: Option<(Arc<ActiveSets>, Arc<ActiveSets>)>,
}

/// The NAL unit header that a picture's slices are output with.
pub fn output_header(header: NalHeader, edit: &Edit, treatment: Treatment) -> NalHeader {
    NalHeader {
        nal_type: edit.nal_type.unwrap_or(header.nal_type),
        temporal_id: if treatment == Treatment::Repeat { 0 } else { header.temporal_id },
        ..header
    }
}

impl Headers {
    /// For a picture that is output as it came.
    pub fn keep(&mut self, unit: &AccessUnit) {
        unit.picture.iter().for_each(|picture| self.references.note_shift(picture, 0));
    }

    /// For any other picture that is output. Also says whether its headers need writing anew.
    pub fn recode<'a>(
        &'a mut self,
        unit: &'a AccessUnit,
        treatment: Treatment,
        decision: &Decision,
        spares: &Spares,
        editor: &SetEditor,
    ) -> Option<(Coded<'a>, bool)> {
        let (source, picture) = (Coded::of(unit)?, unit.picture.as_ref()?);
        let (mut coded, edit) = (source, &decision.edit);
        if editor.affects_pictures() {
            self.active.take_if(|(known, _)| !Arc::ptr_eq(known, source.sets));
            let sets = || (source.sets.clone(), editor.output_sets(source.sets, treatment));
            coded.sets = &self.active.get_or_insert_with(sets).1;
        }
        let is_flattened = treatment == Treatment::Repeat;
        let has_new_sets = is_flattened || !Arc::ptr_eq(&coded.sets.pps, &source.sets.pps);
        let can_rewrite = unit.can_be_rewritten() || is_flattened;
        let owner = Owner { picture, edit, max_poc_lsb: coded.sets.sps.max_poc_lsb() };
        let has_new_set =
            self.references.recode(&unit.ref_pic_set, &owner, is_flattened.then_some(spares))
                && can_rewrite;
        if has_new_set {
            coded.ref_pic_set = &self.references.set;
        }
        coded.header = output_header(source.header, edit, treatment);
        coded.poc_lsb = ((picture.poc - edit.poc_shift) & (owner.max_poc_lsb - 1)) as u32;
        coded.no_output_of_prior_pics = edit
            .prior_pictures
            .map_or(source.no_output_of_prior_pics, |prior| prior == Prior::Discard);
        // Beside repeats no picture has the fate `Hidden`, but a trim may still hide some.
        let is_cut_off = unit.is_trimmed && is_flattened && coded.sets.pps.output_flag_present;
        coded.pic_output &= decision.fate != Fate::Hidden && !is_cut_off;
        if decision.fate.is_repeated() {
            coded.slice_segments = if coded.sets.sps.separate_colour_plane { 3 } else { 1 };
        }
        let is_moved = (coded.header, coded.poc_lsb) != (source.header, source.poc_lsb);
        let is_hidden = coded.pic_output != source.pic_output;
        Some((coded, has_new_sets || has_new_set || is_hidden || is_moved && can_rewrite))
    }
}

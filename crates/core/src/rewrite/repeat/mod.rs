// SPDX-License-Identifier: MPL-2.0

//! Writes the repeat that stands in for a removed picture, and says which other NAL units and SEI
//! messages of the access unit stay.
//!
//! A repeat is one P slice with one reference and no motion. Its data is the same for all pictures
//! of a size and tile grid, so only its header is written each time. Where there is nothing to copy,
//! a blank picture takes its place: one I slice, which is always hidden.

mod data;

use crate::h265::sei::{self, Message};
use crate::h265::{
    ActiveParameterSets, Coding, Layout, Nal, NalType, Slice, SliceType, SliceWriter,
};
use crate::rewrite::written::Coded;
use data::{SLICE_QP, Shape, SliceData};
use std::sync::Arc;

/// User data of this size in a keyframe is an encoder's list of its settings.
const BANNER_LEN: usize = 512;

#[derive(Default)]
pub struct RepeatWriter {
    /// A blank picture and a repeat have a writer each, so that taking turns codes neither anew.
    blank: SliceTemplate,
    repeat: SliceTemplate,
}

impl RepeatWriter {
    /// A repeat copies the one picture that the reference picture set of `coded` has in use. An IRAP
    /// picture is blank. Returns false if a slice is too long for the length field of its NAL unit.
    pub fn write(&mut self, coded: &Coded, layout: &mut Layout) -> bool {
        if coded.header.nal_type.is_irap() {
            self.blank.write(coded, SliceType::I, layout)
        } else {
            self.repeat.write(coded, SliceType::P, layout)
        }
    }
}

/// All of a slice that stays the same under the same parameter sets.
#[derive(Default)]
struct SliceTemplate {
    parameter_sets: Option<Arc<ActiveParameterSets>>,
    shape: Option<Shape>,
    data: SliceData,
    writer: SliceWriter,
}

impl SliceTemplate {
    fn write(&mut self, coded: &Coded, slice_type: SliceType, layout: &mut Layout) -> bool {
        if !self
            .parameter_sets
            .as_ref()
            .is_some_and(|known| Arc::ptr_eq(known, coded.parameter_sets))
        {
            self.activate(coded.parameter_sets, slice_type);
        }
        self.writer.header.set_ref_pic_set(coded.ref_pic_set, true);
        // With `separate_colour_plane_flag`, each colour plane has a slice of its own.
        for colour_plane_id in 0..coded.slice_segments as u8 {
            self.writer.header.start.first_slice_segment_in_pic = colour_plane_id == 0;
            self.writer.header.segment.slice = Some(Slice {
                reserved_flags: 0,
                slice_type,
                pic_output: coded.pic_output,
                colour_plane_id,
                pic_order_cnt_lsb: coded.poc_lsb,
            });
            let ActiveParameterSets { sps, pps, .. } = &**coded.parameter_sets;
            let payload = self.writer.write(coded.header.nal_type, sps, pps, &self.data.bytes);
            if !layout.add(coded.header, payload) {
                return false;
            }
        }
        true
    }

    fn activate(&mut self, active: &Arc<ActiveParameterSets>, slice_type: SliceType) {
        let shape = Shape::of(active, slice_type);
        if self.shape.as_ref() != Some(&shape) {
            self.data = shape.code();
            self.shape = Some(shape);
            self.writer.header.set_substreams(&self.data.substream_sizes);
        }
        self.writer.header.start.pps_id = active.pps.id;
        self.writer.header.coding = Coding::plain(&active.pps, SLICE_QP);
        self.parameter_sets = Some(active.clone());
    }
}

/// Whether a message is about the coded picture that a repeat replaces.
pub fn outdates(message: &Message, was_keyframe: bool) -> bool {
    match message.payload_type {
        sei::FILLER_PAYLOAD
        | sei::RECOVERY_POINT
        | sei::ACTIVE_PARAMETER_SETS
        | sei::DECODING_UNIT_INFO
        | sei::DECODED_PICTURE_HASH => true,
        sei::UNREGISTERED_USER_DATA => was_keyframe && message.payload.len() > BANNER_LEN,
        _ => false,
    }
}

/// Whether a NAL unit is picture data or padding, which a repeat has no use for.
pub fn displaces(nal: &Nal) -> bool {
    match nal.header.nal_type {
        NalType::DOLBY_VISION_LAYER => {
            // This type wraps a whole NAL unit of the enhancement layer. Parameter sets, delimiters
            // and ends of sequence or bitstream stay.
            let wrapped_type = NalType(nal.first_byte >> 1);
            !(NalType::VPS..=NalType::EOB).contains(&wrapped_type)
        }
        nal_type => nal_type.is_vcl() || nal_type == NalType::FILLER,
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Writes the picture that stands in for a removed one, and says what else of that one stays.
//!
//! A repeat is one P slice with one reference and no motion. Its data is the same for all pictures
//! of a size and tile grid, so only its header is written each time.

mod data;

use crate::h265::sei::{self, Message};
use crate::h265::{ActiveSets, Coding, Layout, Nal, NalType, Slice, SliceType, SliceWriter};
use crate::rewrite::written::Coded;
use data::{SLICE_QP, Shape, SliceData};
use std::sync::Arc;

/// User data of this size in a keyframe is an encoder's list of its settings.
const BANNER_LEN: usize = 512;

#[derive(Default)]
pub struct RepeatWriter {
    sets: Option<Arc<ActiveSets>>,
    shape: Option<Shape>,
    data: SliceData,
    writer: SliceWriter,
}

impl RepeatWriter {
    /// The reference picture set of `coded` has one picture in use: the one to copy.
    pub fn write(&mut self, coded: &Coded, layout: &mut Layout) -> bool {
        if !self.sets.as_ref().is_some_and(|known| Arc::ptr_eq(known, coded.sets)) {
            self.activate(coded.sets);
        }
        self.writer.header.set_ref_pic_set(coded.ref_pic_set, true);
        (0..coded.slice_segments as u8).all(|colour_plane_id| {
            self.writer.header.start.first_slice_segment_in_pic = colour_plane_id == 0;
            self.writer.header.segment.slice = Some(Slice {
                reserved_flags: 0,
                slice_type: SliceType::P,
                pic_output: coded.pic_output,
                colour_plane_id,
                pic_order_cnt_lsb: coded.poc_lsb,
            });
            let ActiveSets { sps, pps, .. } = &**coded.sets;
            layout.add(
                coded.header,
                self.writer.write(coded.header.nal_type, sps, pps, &self.data.bytes),
            )
        })
    }

    fn activate(&mut self, sets: &Arc<ActiveSets>) {
        let shape = Shape::of(sets);
        if self.shape.as_ref() != Some(&shape) {
            self.data = self.shape.insert(shape).code();
            self.writer.header.set_substreams(&self.data.substream_sizes);
        }
        self.writer.header.start.pps_id = sets.pps.id;
        self.writer.header.coding = Coding::plain(&sets.pps, SLICE_QP);
        self.sets = Some(sets.clone());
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
        // It wraps a whole NAL unit of the enhancement layer.
        NalType::DOLBY_VISION_LAYER => !matches!(nal.first_byte >> 1, 32..=37),
        nal_type => nal_type.is_vcl() || nal_type == NalType::FILLER,
    }
}

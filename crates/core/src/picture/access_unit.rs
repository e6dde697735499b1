// SPDX-License-Identifier: MPL-2.0

//! Everything that is known of an access unit and its picture.

use super::fields::Field;
use super::poc::Anchor;
use super::references::{References, Slots};
use super::role::Role;
use super::sei::SeiContent;
use super::times::{Rate, Stamps, StreamTime};
use crate::h265::{
    ActiveParameterSets, Delimiter, Flaw, Nal, NalHeader, Novelty, Obstacle, ParameterSetArrival,
    RefPicSet, Size, SliceType, Sps, SyntaxError, TileLayout, TileLoad,
};
use crate::time::{FrameRate, Time};
use std::sync::Arc;

/// Bounds the flaws of one access unit, since each of its slices could add another.
const MAX_FLAWS: usize = 8;

/// Where an access unit holds an end of sequence or an end of bitstream.
#[derive(Debug, Clone, Copy, Default)]
pub struct SequenceEnds {
    pub before_picture: bool,
    pub after_picture: bool,
}

/// Everything that is known of an access unit but its bytes.
#[derive(Debug, Clone, Default)]
pub struct AccessUnit {
    /// Counts in decoding order. A buffer with no picture has the index of the next access unit.
    pub index: u64,
    pub nals: Vec<Nal>,
    pub size: Size,
    /// The first thing that could not be read.
    pub fault: Option<SyntaxError>,
    pub flaws: Vec<Flaw>,
    /// Whether part of the picture is lost or wrong.
    pub damaged: bool,
    /// Whether extraction has left nothing of it that a decoder could use.
    pub is_void: bool,
    pub discont: bool,
    /// As `BlockDetails::preroll`.
    pub is_preroll: bool,
    /// Whether it lies outside `Config::trim`. That is known once it has its PTS.
    pub is_trimmed: bool,
    /// As `BlockDetails::spliced`.
    pub is_spliced: bool,
    /// Whether it holds further slices of the picture before, which its sender declared whole too
    /// soon. It then has no `header` or `picture` of its own.
    pub continues: bool,
    /// Whether it is the first picture, or the first whole one, after a discontinuity.
    pub follows_loss: bool,
    /// Whether data was lost right after it, with no sign that it was complete.
    pub precedes_loss: bool,
    /// Whether so much was lost before it that the POC names the wrong pictures.
    pub follows_hidden_loss: bool,
    /// Whether the stream was joined in mid-GOP, and no keyframe or recovery point has come yet.
    pub precedes_entry_point: bool,
    pub follows_end_of_sequence: bool,
    pub sequence_ends: SequenceEnds,
    /// The NAL unit header of the first slice segment, in the base layer if that has one.
    pub header: Option<NalHeader>,
    pub role: Role,
    pub delimiter: Option<Delimiter>,
    pub parameter_sets: Vec<ParameterSetArrival>,
    /// `None` where the slice header is not read, or cannot be.
    pub picture: Option<Picture>,
    /// The reference picture set of `picture`.
    pub ref_pic_set: RefPicSet,
    pub sei: SeiContent,
    /// What each tile holds, while tile sets are in force.
    pub tile_loads: Vec<TileLoad>,
    pub stamps: Stamps,
    pub time: StreamTime,
    pub rate: Rate,
}

impl AccessUnit {
    /// False for a buffer of parameter sets or SEI alone. Garbage stands for a lost picture.
    pub fn counts(&self) -> bool {
        self.header.is_some() || self.damaged
    }

    /// Whether a player of the input shows a picture for it.
    pub fn is_output(&self) -> bool {
        self.counts()
            && !self.is_preroll
            && !self.is_trimmed
            && self.picture.as_ref().is_none_or(Picture::is_output)
    }

    /// The POC from the slice header, or else from the delimiter.
    pub fn poc(&self) -> Option<i64> {
        match &self.picture {
            Some(picture) => Some(picture.poc),
            None => self.delimiter?.pic_order_cnt.map(i64::from),
        }
    }

    /// Whether its slice headers can be written anew. Higher layers share the base layer's POC.
    pub fn can_be_rewritten(&self) -> bool {
        let Some(picture) = &self.picture else { return false };
        !self.role.layered && picture.parameter_sets.obstacle != Some(Obstacle::ScreenContent)
    }

    /// Whether it is an I picture that is no keyframe, but can be made one.
    pub fn is_plain_intra(&self) -> bool {
        let Some(picture) = &self.picture else { return false };
        picture.references.used == 0
            && !self.role.irap
            && self.header.is_some_and(NalHeader::is_anchor)
            && self.can_be_rewritten()
            && !matches!(picture.field, Some(Field::Closes(_)))
    }

    /// Whether a decoder of the output can start at it.
    pub fn can_start_decoder(&self) -> bool {
        self.role.irap || self.is_plain_intra()
    }

    /// Whether NAL unit `at` is a parameter set from which a decoder learns nothing.
    pub fn is_redundant_parameter_set(&self, at: usize) -> bool {
        self.parameter_sets
            .iter()
            .any(|arrival| arrival.nal == at && arrival.novelty != Novelty::New)
    }

    /// Its frame rate, unless that is a guess which has not served to derive its PTS.
    pub fn frame_rate(&self) -> Option<FrameRate> {
        let has_derived_pts = self.stamps.derived_lag.is_some();
        if has_derived_pts { Some(self.rate.value()) } else { self.rate.declared() }
    }

    /// The time from this picture to the next.
    pub fn pace(&self) -> Time {
        self.stamps.duration.unwrap_or(self.time.step)
    }

    /// When the picture is shown, on the clock of `time`.
    pub fn shown_at(&self) -> Time {
        self.time.now + self.stamps.output_delay().unwrap_or_default()
    }

    pub fn field(&self) -> Option<Field> {
        self.picture.as_ref()?.field
    }

    pub(super) fn add_flaw(&mut self, flaw: Flaw) {
        if self.flaws.len() < MAX_FLAWS && !self.flaws.contains(&flaw) {
            self.flaws.push(flaw);
        }
    }

    pub(super) fn report(&mut self, fault: SyntaxError) {
        self.fault.get_or_insert(fault);
    }
}

/// What the slice headers say of the base layer's picture.
#[derive(Debug, Clone)]
pub struct Picture {
    /// The parameter sets that the picture activates.
    pub parameter_sets: Arc<ActiveParameterSets>,
    pub poc: i64,
    /// Counts the coded video sequences of the input.
    pub sequence: u64,
    /// An IRAP picture with `NoRaslOutputFlag`.
    pub starts_sequence: bool,
    pub no_output_of_prior_pics: bool,
    pub pic_output: bool,
    /// A RASL picture that decoders pass over, because its IRAP picture starts a sequence.
    pub skipped: bool,
    pub precedes_first_keyframe: bool,
    pub references: References,
    /// Among its references and itself: the pictures that never arrived, are damaged, or predict
    /// from such.
    pub broken: Slots,
    /// The type of its first slice.
    pub slice_type: SliceType,
    /// Whether all its slices are I slices.
    pub is_intra: bool,
    pub slice_segments: u32,
    /// Whether it is a recent keyframe once more, as from a thinner upstream that sends a GOP again.
    pub is_resent_keyframe: bool,
    pub field: Option<Field>,
    pub tile_layout: Option<Arc<TileLayout>>,
}

impl Picture {
    pub fn sps(&self) -> &Sps {
        &self.parameter_sets.sps
    }

    /// Whether a decoder of the input shows it.
    pub fn is_output(&self) -> bool {
        self.pic_output && !self.skipped
    }

    /// Whether no decoder can give it its right pixels.
    pub fn is_broken(&self) -> bool {
        self.broken & self.references.own != 0
    }

    pub fn max_poc_lsb(&self) -> i64 {
        self.sps().max_poc_lsb()
    }

    pub fn poc_msb(&self) -> i64 {
        self.poc & -self.max_poc_lsb()
    }

    pub fn poc_lsb(&self) -> u32 {
        (self.poc & (self.max_poc_lsb() - 1)) as u32
    }

    /// Whether a decoder that has had `anchor` gets this POC right.
    pub fn poc_follows_from(&self, anchor: Anchor) -> bool {
        anchor.reaches(self.poc, self.max_poc_lsb())
    }
}

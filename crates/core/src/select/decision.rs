// SPDX-License-Identifier: MPL-2.0

//! What becomes of an access unit.

use crate::h265::NalType;
use crate::picture::Picture;
use crate::picture::references::Slots;
use crate::report::Reason;
use crate::time::FrameRate;
use smallvec::SmallVec;

/// What becomes of an access unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    /// The picture is output, and a decoder treats it as in the source.
    Shown,
    /// The picture is output for the sake of others that predict from it, and is not shown.
    Hidden,
    /// A few bytes that copy another picture are output in the picture's place. Where there is
    /// nothing to copy, they are a blank picture, which is not shown.
    Repeated(Cause),
    /// Nothing of the access unit is output.
    Removed(Cause),
}

impl Fate {
    /// Why the source's picture is not output, if it is not.
    pub fn cause(self) -> Option<Cause> {
        match self {
            Self::Shown | Self::Hidden => None,
            Self::Repeated(cause) | Self::Removed(cause) => Some(cause),
        }
    }

    pub(crate) fn is_output(self) -> bool {
        !matches!(self, Self::Removed(_))
    }

    pub(crate) fn is_repeated(self) -> bool {
        matches!(self, Self::Repeated(_))
    }
}

/// Why a picture is not output.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// An option asks for the removal.
    Chosen(Reason),
    /// The picture needs something that was removed.
    Dependency,
    /// Nothing is left of the access unit once a tile set, layers or timing have been taken out.
    Empty,
}

/// How a picture has to change, now that others are gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Edit {
    pub nal_type: Option<NalType>,
    /// The picture's POC in the input, less the POC that a decoder of the output is to derive.
    pub poc_shift: i64,
    /// The pictures to take out of the reference picture set.
    pub unlisted: Slots,
    pub strips_filler: bool,
    /// A new value for `no_output_of_prior_pics_flag`.
    pub prior_pictures: Option<Prior>,
    /// Whether a decoder may start afresh here, though it does not in the input.
    pub may_start_afresh: bool,
    /// Whether a repeat moves to sub-layer 0.
    pub flattens: bool,
    /// Whether a repeat is not to be shown.
    pub hides_repeat: bool,
    /// Whether the access unit brings along the PPS that hidden repeats use.
    pub brings_hiding_pps: bool,
    /// For a keyframe that brings all parameter sets along: what they announce from here on.
    pub announcement: Option<Announcement>,
}

/// What the parameter sets of the output announce in place of the source's values.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Announcement {
    /// Whether all pictures are shown in decoding order.
    pub is_in_order: bool,
    pub frame_rate: Option<FrameRate>,
    /// Whether `timing-info=auto` has taken the HRD timing over.
    pub has_new_timing: bool,
}

/// What a keyframe that starts a sequence does with the pictures that still wait for output.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Prior {
    Output,
    Discard,
}

/// A picture that a decoder holds, by its POC in the output.
#[derive(Debug, Clone, Copy)]
pub struct ReferencePicture {
    pub poc: i64,
    pub is_long_term: bool,
}

/// What a picture adds to its reference picture set for the sake of repeats.
#[derive(Debug, Clone, Default)]
pub struct SpareReferences {
    pub pictures: SmallVec<[ReferencePicture; 8]>,
    /// For a repeat: the POC of the picture that it copies.
    pub copied: Option<i64>,
}

impl Edit {
    /// The way to start a sequence that changes only the NAL unit header and the bit behind it.
    pub const AS_BLA: Self = Self {
        nal_type: Some(NalType::BLA_W_LP),
        poc_shift: 0,
        unlisted: 0,
        strips_filler: false,
        prior_pictures: Some(Prior::Output),
        may_start_afresh: true,
        flattens: false,
        hides_repeat: false,
        brings_hiding_pps: false,
        announcement: None,
    };

    pub fn as_bla(picture: &Picture) -> Self {
        Self { poc_shift: picture.poc_msb(), ..Self::AS_BLA }
    }

    /// Unlike a BLA picture, an IDR picture cannot share its POC with a picture that a decoder
    /// still holds.
    pub fn as_idr(picture: &Picture) -> Self {
        Self { nal_type: Some(NalType::IDR_W_RADL), poc_shift: picture.poc, ..Self::AS_BLA }
    }

    pub fn starts_sequence(&self) -> bool {
        self.nal_type.is_some_and(NalType::is_irap)
    }
}

/// What a gate says of a picture.
pub type Clearance = Result<Edit, Cause>;

#[derive(Debug, Clone, Copy)]
pub struct Decision {
    pub fate: Fate,
    /// For what is output, be that the picture or its repeat.
    pub edit: Edit,
}

impl Decision {
    pub fn removed(cause: Cause) -> Self {
        Self { fate: Fate::Removed(cause), edit: Edit::default() }
    }

    /// Whether what is output, be that the picture or its repeat, is not to be shown.
    pub fn hides(&self) -> bool {
        self.fate == Fate::Hidden || self.edit.hides_repeat
    }
}

// SPDX-License-Identifier: MPL-2.0

//! What becomes of an access unit.

use crate::h265::nal::NalType;
use crate::picture::Picture;
use crate::picture::references::Slots;
use crate::report::Reason;

/// Why an access unit does not leave.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Chosen(Reason),
    /// It needs something that was removed.
    Dependency,
}

/// How a picture's headers have to change, now that others are gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Recoding {
    pub nal_type: Option<NalType>,
    /// Its POC in the input, less the one that a decoder of the output is to derive.
    pub poc_shift: i64,
    /// The pictures to take out of its reference picture set.
    pub unlisted: Slots,
    /// Whether it is decoded for the sake of others, and not shown.
    pub is_hidden: bool,
    /// Whether to clear `no_output_of_prior_pics_flag`.
    pub keeps_prior_pictures: bool,
    /// Whether a decoder may start afresh here, though it does not in the input.
    pub may_start_afresh: bool,
    /// Whether it moves to sub-layer 0 and lists the `Spares`, as all pictures do beside repeats.
    pub is_flattened: bool,
}

/// A picture that a decoder holds, by its POC in the output.
#[derive(Debug, Clone, Copy)]
pub struct Reference {
    pub poc: i64,
    pub is_long_term: bool,
}

/// What a picture adds to its reference picture set for the sake of repeats.
#[derive(Debug, Default)]
pub struct Spares {
    pub pictures: Vec<Reference>,
    /// The POC of the one that it copies, if it is a repeat itself.
    pub copied: Option<i64>,
}

impl Recoding {
    /// The way to start a sequence that changes only the NAL unit header and the bit behind it.
    pub const AS_BLA: Self = Self {
        nal_type: Some(NalType::BLA_W_LP),
        poc_shift: 0,
        unlisted: 0,
        is_hidden: false,
        keeps_prior_pictures: true,
        may_start_afresh: true,
        is_flattened: false,
    };

    pub fn as_bla(picture: &Picture) -> Self {
        Self { poc_shift: picture.poc_msb(), ..Self::AS_BLA }
    }

    /// Unlike a BLA picture, it cannot share its POC with a picture that a decoder still holds.
    pub fn as_idr(picture: &Picture) -> Self {
        Self { nal_type: Some(NalType::IDR_W_RADL), poc_shift: picture.poc, ..Self::AS_BLA }
    }

    pub fn starts_sequence(&self) -> bool {
        self.nal_type.is_some_and(NalType::is_irap)
    }
}

/// What a gate says of a picture.
pub type Passage = Result<Recoding, Cause>;

#[derive(Debug, Clone, Copy, Default)]
pub struct Decision {
    pub removal: Option<Cause>,
    /// Whether a repeat leaves in place of the removed picture. `recoding` is then the repeat's.
    pub is_repeated: bool,
    pub recoding: Recoding,
    pub loses_filler: bool,
    /// It is removed, and no picture that leaves from here on predicts from one that has left.
    pub cuts_chain: bool,
}

impl Decision {
    #[inline]
    pub fn leaves(&self) -> bool {
        self.removal.is_none() || self.is_repeated
    }
}

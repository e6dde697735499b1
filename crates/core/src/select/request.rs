// SPDX-License-Identifier: MPL-2.0

//! What is asked of a picture beside the options: a snapshot, a clean join, or a catch-up.

use crate::picture::{AccessUnit, Field};

/// A request is made in a picture's turn, and also applies to the held pictures that it needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Request {
    pub showing: Showing,
    /// Whether the picture cannot be decoded for want of the first keyframe. It is then not shown
    /// and uses up no limit, whatever the options say.
    pub is_join: bool,
    /// Whether the picture's GOP is sent again for it. The limits have room for all of that.
    pub is_catch_up: bool,
    /// Whether the picture is the last of an MP4 track that is too short without it. If it is removed,
    /// a hidden repeat takes its place.
    pub closes_track: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Showing {
    /// The options say whether the picture is shown.
    #[default]
    ByControls,
    /// The picture is shown whatever `keep`, `max-temporal-id` and `drop-aus` say.
    Snapshot,
    /// The first field has been shown, so this second field is too, whatever `keep` says.
    SecondField,
    /// Thinning has begun after a later picture went out with its captions. This picture is shown
    /// whatever the options say, or its own captions would come after those.
    ForCaptions,
}

/// How far the last snapshot has come.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub enum Snapshot {
    #[default]
    Done,
    Requested,
    /// The first field, in the access unit with this index, has been shown. The second is to
    /// follow.
    AwaitsField(u64),
}

impl Snapshot {
    pub fn wants(self, unit: &AccessUnit) -> bool {
        match self {
            Self::Done => false,
            Self::Requested => unit.is_output(),
            Self::AwaitsField(index) => unit.field() == Some(Field::Closes(index)),
        }
    }

    /// The state once the snapshot has shown `unit`.
    pub fn after(unit: &AccessUnit) -> Self {
        match unit.field() {
            Some(Field::Opens { .. }) => Self::AwaitsField(unit.index),
            _ => Self::Done,
        }
    }
}

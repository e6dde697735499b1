// SPDX-License-Identifier: MPL-2.0

//! An access unit that waits for its fate.

use super::hierarchy::Class;
use super::request::{Request, Showing};
use crate::h265::MAX_TEMPORAL_ID;
use crate::options::{Controls, Keep, Treatment};
use crate::picture::AccessUnit;
use crate::time::Time;

/// Whether `output-framerate` and `output-pictures` want a picture shown. Without them, all are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Wanted {
    #[default]
    Yes,
    /// `output-pictures` wants the picture, whatever the live options say.
    Listed,
    No,
    /// The picture waits for its turn in output order.
    AwaitsPlace,
    /// The picture waits for its PTS, or for the answer on a picture before it.
    AwaitsTime,
    /// The picture waits to learn whether another one near its point of the grid costs less.
    Contends(Bid),
}

/// What a picture offers for the nearest point of the grid.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Bid {
    /// The point's time in microseconds, which identifies the point.
    pub point: i64,
    /// The picture's time less the point's.
    pub offset: Time,
    /// The longest chain of references from a keyframe to the picture.
    pub cost: u32,
    /// Whether the picture would be shown without a tolerance.
    pub is_nearest: bool,
}

impl Bid {
    /// By how much rounding may put a picture past the tolerance.
    const OFFSET_ERROR: Time = Time::from_nanos(1000);

    /// Whether the picture may stand for its point.
    pub fn is_within(&self, tolerance: Time) -> bool {
        self.is_nearest || self.offset.abs() <= tolerance + Self::OFFSET_ERROR
    }
}

/// How an access unit comes to be decided.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Route {
    #[default]
    InTurn,
    /// After a wait in the backlog.
    Held,
    /// For a second time, since a decoder has forgotten it, or never got it.
    Replay,
}

#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub unit: &'a AccessUnit,
    /// The live options as the user has set them. The methods below say what `request` leaves of
    /// the options that choose pictures.
    pub controls: &'a Controls,
    pub request: Request,
    pub class: Class,
    pub wanted: Wanted,
    /// Whether a picture of `output-pictures` is decoded after this one, and shown before it.
    pub overtakes_listed: bool,
    /// What the picture's coded video sequence allows.
    pub treatment: Treatment,
    pub route: Route,
    /// How much later than its own paced time the access unit would be output.
    pub delay: Time,
}

impl<'a> Candidate<'a> {
    /// Whether this is the picture that a snapshot asks for, and not just one of its references.
    pub fn is_snapshot(&self) -> bool {
        self.route == Route::InTurn && self.request.showing == Showing::Snapshot
    }

    /// Whether only the hard limit may refuse the picture, and no plan for later ones.
    pub fn is_urgent(&self) -> bool {
        self.is_snapshot() || self.request.is_catch_up
    }

    /// Whether this picture is listed, and so is one that is decoded later and shown earlier.
    pub fn reorders_listed(&self) -> bool {
        self.wanted == Wanted::Listed && self.overtakes_listed
    }

    pub fn keep(&self) -> Keep {
        match self.request.showing {
            Showing::ByControls => self.controls.keep,
            Showing::Snapshot | Showing::SecondField | Showing::ForCaptions => Keep::All,
        }
    }

    pub fn max_temporal_id(&self) -> u8 {
        match self.request.showing {
            Showing::Snapshot | Showing::ForCaptions => MAX_TEMPORAL_ID,
            Showing::ByControls | Showing::SecondField => self.controls.max_temporal_id,
        }
    }

    pub fn is_in_drop_aus(&self) -> bool {
        !matches!(self.request.showing, Showing::Snapshot | Showing::ForCaptions)
            && self.controls.drop_aus.contains(self.unit.index)
    }

    /// Whether the options would have the picture shown, the rate limits aside.
    pub fn is_to_be_shown(&self) -> bool {
        let is_kept = match self.keep() {
            Keep::None => false,
            Keep::Keyframes => self.unit.role.irap,
            Keep::All | Keep::Referenced => true,
        };
        is_kept
            && self.wanted != Wanted::No
            && self.unit.role.temporal_id <= self.max_temporal_id()
            && !self.is_in_drop_aus()
    }

    /// A wanted picture in its turn.
    #[cfg(test)]
    pub fn plain(unit: &'a AccessUnit, controls: &'a Controls, treatment: Treatment) -> Self {
        Self {
            unit,
            controls,
            request: Request::default(),
            class: Class::default(),
            wanted: Wanted::Yes,
            overtakes_listed: false,
            treatment,
            route: Route::InTurn,
            delay: Time::ZERO,
        }
    }
}

/// The pictures that follow the one being decided, as far as `lookahead` shows them.
#[derive(Clone)]
pub struct Ahead<I> {
    pub pictures: I,
    /// Whether nothing follows them.
    pub reaches_end: bool,
}

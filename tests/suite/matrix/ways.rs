// SPDX-License-Identifier: MPL-2.0

//! The ways of thinning, and the pictures that each has to show.

use super::source::{FRAMERATE, Picture, SECONDS, Source};

/// The AU before which a property is set while playing. It is in the middle of a GOP.
pub const CHANGE_AT: usize = 100;

pub struct Way {
    pub element: &'static str,
    /// The name and the value of a property that is set at `CHANGE_AT`.
    pub change: Option<(&'static str, &'static str)>,
    pub choice: Choice,
}

/// Which pictures are to be shown.
#[derive(Clone, Copy, PartialEq)]
pub enum Choice {
    /// Nothing thins, so what cannot be decoded passes too.
    Everything,
    Decodable,
    Referenced,
    LowestSubLayer,
    Keyframes,
    Nothing,
    /// One picture in so many.
    Grid(usize),
    /// The same, but a point among B frames takes the picture that ends their run. That is decoded
    /// first, and a repeat in its place would leave the B frames nothing to predict from.
    GridAmongRepeats(usize),
    /// One picture for each second, no further from it than so many pictures.
    NearEachSecond(usize),
    Numbers(&'static [usize]),
    /// Nothing from this AU to the next keyframe.
    CutAt(usize),
    /// The keyframes, and what else fits into so many pictures a second.
    FrameLimit(usize),
    /// The keyframes, and what else fits into so many bit/s.
    BitLimit(usize),
    /// Everything before `CHANGE_AT`, and then a `FrameLimit`.
    LateFrameLimit(usize),
    /// Everything from `CHANGE_AT` on, and before it nothing or the keyframes.
    Woken {
        has_keyframes: bool,
    },
}

const fn way(element: &'static str, choice: Choice) -> Way {
    Way { element, change: None, choice }
}

const fn woken(element: &'static str, has_keyframes: bool) -> Way {
    Way { element, change: Some(("keep", "all")), choice: Choice::Woken { has_keyframes } }
}

pub const IDENTITY: Way = way("identity", Choice::Everything);

pub const ALL: &[Way] = &[
    way("hevcthin keep=keyframes", Choice::Keyframes),
    way("hevcthin keep=referenced", Choice::Referenced),
    way("hevcthin keep=none", Choice::Nothing),
    way("hevcthin max-temporal-id=0", Choice::LowestSubLayer),
    way("hevcthin output-framerate=1/1", Choice::Grid(FRAMERATE)),
    way("hevcthin output-framerate=10/1", Choice::Grid(FRAMERATE / 10)),
    way("hevcthin output-pictures=0,100-101,170", Choice::Numbers(&[0, 100, 101, 170])),
    way("hevcthin max-framerate=3/1", Choice::FrameLimit(3)),
    way("hevcthin max-bitrate=20000", Choice::BitLimit(20000)),
    // Any four AUs in a row hold a P picture, which the rest of the GOP needs.
    way("hevcthin drop-aus=85-88", Choice::CutAt(85)),
    way("hevcthin drop-undecodable=true", Choice::Decodable),
    way("hevcthin qos=true", Choice::Everything),
    way("hevcthin backlog=100", Choice::Everything),
    way("hevcthin lookahead=15", Choice::Everything),
    way("hevcthin fill=repeat", Choice::Everything),
    Way {
        element: "hevcthin",
        change: Some(("max-framerate", "3/1")),
        choice: Choice::LateFrameLimit(3),
    },
    way("hevcthin output-framerate=1/1 backlog=100", Choice::Grid(FRAMERATE)),
    way("hevcthin output-framerate=1/1 lookahead=15", Choice::Grid(FRAMERATE)),
    way("hevcthin output-framerate=1/1 output-tolerance=200000000", Choice::NearEachSecond(6)),
    way("hevcthin output-framerate=1/1 fill=repeat", Choice::GridAmongRepeats(FRAMERATE)),
    way("hevcthin keep=keyframes backlog=100", Choice::Keyframes),
    woken("hevcthin keep=none backlog=100", false),
    woken("hevcthin keep=keyframes fill=repeat backlog=100", true),
];

impl Way {
    pub fn name(&self) -> String {
        let properties = self.element.split(' ').filter(|word| *word != "hevcthin");
        let change = self.change.map(|(name, value)| format!("later-{name}={value}"));
        Vec::from_iter(properties.map(String::from).chain(change)).join("+")
    }

    pub fn repeats_in_every_slot(&self) -> bool {
        self.element.contains("fill=repeat")
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Want {
    Shown,
    NotShown,
    /// The element may choose.
    Either,
}

impl Want {
    fn shown_if(condition: bool) -> Self {
        if condition { Self::Shown } else { Self::NotShown }
    }
}

impl Choice {
    pub fn want(self, picture: &Picture, source: &Source) -> Want {
        let from_start = picture.number - source.pictures[0].number;
        match self {
            Self::Everything | Self::Decodable => Want::Shown,
            Self::Referenced if picture.is_typed_as_referenced() => Want::Shown,
            // The type speaks only of the picture's own sub-layer, and there is a higher one.
            Self::Referenced if picture.temporal_id == 0 => Want::Either,
            Self::Referenced => Want::NotShown,
            Self::LowestSubLayer => Want::shown_if(picture.temporal_id == 0),
            Self::Keyframes => Want::shown_if(picture.is_keyframe()),
            Self::Nothing => Want::NotShown,
            Self::Grid(step) => Want::shown_if(from_start.is_multiple_of(step)),
            Self::GridAmongRepeats(step) => {
                let earlier = source.pictures.iter().filter(|other| other.au < picture.au);
                let run_start =
                    earlier.map(|other| other.number + 1).max().unwrap_or(picture.number);
                let is_point =
                    |number: usize| (number - source.pictures[0].number).is_multiple_of(step);
                Want::shown_if((run_start..=picture.number).any(is_point))
            }
            Self::NearEachSecond(reach) if (from_start + reach) % FRAMERATE <= 2 * reach => {
                Want::Either
            }
            Self::NearEachSecond(_) => Want::NotShown,
            Self::Numbers(numbers) => Want::shown_if(numbers.contains(&picture.number)),
            Self::CutAt(au) => {
                let is_next_keyframe = |later: &&Picture| later.au > au && later.is_keyframe();
                let keyframe = source.pictures.iter().find(is_next_keyframe).unwrap();
                Want::shown_if(picture.au < au || picture.number >= keyframe.number)
            }
            Self::LateFrameLimit(_) if picture.au < CHANGE_AT => Want::Shown,
            Self::FrameLimit(_) | Self::BitLimit(_) | Self::LateFrameLimit(_) => {
                if picture.is_keyframe() { Want::Shown } else { Want::Either }
            }
            Self::Woken { has_keyframes } => {
                Want::shown_if(picture.au >= CHANGE_AT || has_keyframes && picture.is_keyframe())
            }
        }
    }

    /// The most pictures that may be shown, where `want` leaves that open.
    pub fn most(self, source: &Source) -> usize {
        // One `rate-window` and one picture may come on top of a limit.
        let within = |limit: usize, pictures: usize| limit * (pictures + FRAMERATE) / FRAMERATE + 1;
        let before_change = source.pictures.iter().filter(|picture| picture.au < CHANGE_AT).count();
        match self {
            Self::FrameLimit(limit) => within(limit, source.pictures.len()),
            Self::LateFrameLimit(limit) => {
                before_change + within(limit, source.pictures.len() - before_change)
            }
            Self::NearEachSecond(reach) => (source.pictures.len() + reach).div_ceil(FRAMERATE),
            _ => SECONDS * FRAMERATE,
        }
    }

    /// The fewest pictures that may be shown, where `want` leaves that open.
    pub fn fewest(self, source: &Source) -> usize {
        match self {
            Self::NearEachSecond(_) => source.pictures.len().div_ceil(FRAMERATE),
            _ => 0,
        }
    }

    /// Whether a picture from before the first keyframe may be shown, as with `identity`.
    pub fn passes_undecodable(self) -> bool {
        matches!(self, Self::Everything | Self::LateFrameLimit(_))
    }

    /// Whether whatever fills a hole has to be hidden.
    pub fn hides_filling(self) -> bool {
        matches!(
            self,
            Self::Grid(_) | Self::GridAmongRepeats(_) | Self::NearEachSecond(_) | Self::Numbers(_)
        )
    }
}

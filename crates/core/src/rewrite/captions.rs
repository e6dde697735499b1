// SPDX-License-Identifier: MPL-2.0

//! Moves the closed captions of pictures that are not shown on to pictures that are.
//!
//! Captions are a stream of bytes, cut up over the pictures in output order. A shown picture takes
//! along all that is due by its time, and has not left yet. With B frames, a picture leaves before
//! some that are shown earlier have arrived. If those may be left out, their captions would come
//! after its own, so its own wait for a later picture.

use super::input::Input;
use crate::decoder::Position;
use crate::h265::sei::captions::{self, Triplet};
use crate::h265::sei::{self, MAX_SEI_LEN, RBSP_TRAILING_BITS};
use crate::h265::{NalType, Scratch, Source};
use crate::picture::AccessUnit;
use crate::report::{Reports, Warning};
use crate::select::Decision;
use crate::time::Time;
use std::collections::VecDeque;

/// Half a minute of captions at the full rate of CEA-708.
const MAX_WAITING: usize = 18_000;
/// Captions from this last part of a stream could not be read before it ends, so none is missed.
const UNREADABLE_TAIL: Time = Time::from_millis(500);

/// What becomes of the captions of an access unit that is output.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CaptionEdit {
    Keep,
    /// Its own messages go, and this many of the waiting triplets take their place.
    Replace(usize),
}

#[derive(Clone, Copy)]
struct Waiting {
    /// Of the picture that the triplet came with.
    place: Place,
    triplet: Triplet,
}

#[derive(Clone, Copy)]
struct Place {
    position: Position,
    shown_at: Time,
}

#[derive(Default)]
pub struct Captions {
    /// Nothing is followed until the first caption has come.
    has_any: bool,
    /// In output order.
    waiting: VecDeque<Waiting>,
    /// Every picture up to this one has had its turn.
    complete: Option<Place>,
    /// The pictures after `complete` that have had their turn, in output order.
    ahead: Vec<Place>,
    last_keyframe: Option<Position>,
    /// The latest picture that has taken waiting triplets along. None before it may have any.
    last_carrier: Option<Position>,
    /// The latest picture that has kept its captions, though earlier pictures had not arrived.
    last_kept_early: Option<Position>,
    scratch: Scratch,
}

impl Captions {
    /// For a seek.
    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// For the end of the stream.
    pub fn finish(&mut self, reports: &mut Reports) {
        if let Some(oldest) = self.waiting.front()
            && let Some(last) = self.ahead.last().or(self.complete.as_ref())
            && last.shown_at - oldest.place.shown_at > UNREADABLE_TAIL
        {
            reports.warn_once(Warning::CaptionsLost);
        }
    }

    /// Whether the captions of this picture can keep their order only if the picture is shown.
    pub fn are_bound_to(&self, unit: &AccessUnit) -> bool {
        let Some(picture) = &unit.picture else { return false };
        !unit.role.irap && Some(Position::of(picture)) < self.last_kept_early
    }

    /// Takes in a picture whose turn has come.
    pub fn enter(&mut self, unit: &AccessUnit, bytes: &dyn Source, reports: &mut Reports) {
        self.has_any |= unit.sei.has_captions;
        if !self.has_any {
            return;
        }
        let Some(picture) = &unit.picture else { return };
        let place = Place { position: Position::of(picture), shown_at: unit.shown_at() };
        if unit.role.irap && self.complete.is_some_and(|it| it.position >= place.position) {
            self.start_over();
        }
        self.note_arrival(unit, place, picture.sps().max_num_reorder_pics().into());
        // What lies outside a cut, or before a late join, is no part of the output.
        if !unit.sei.has_captions || unit.is_trimmed || unit.is_preroll {
            return;
        }
        let mut at = self.count_up_to(place.position);
        for nal in unit.nals.iter().filter(|nal| nal.header.is_base(NalType::PREFIX_SEI)) {
            let messages = sei::messages(self.scratch.rbsp(bytes, nal, MAX_SEI_LEN)).flatten();
            for message in messages.filter(|message| message.is_captions()) {
                for triplet in message.triplets() {
                    self.waiting.insert(at, Waiting { place, triplet });
                    at += 1;
                }
            }
        }
        if self.waiting.len() > MAX_WAITING {
            self.waiting.drain(..self.waiting.len() - MAX_WAITING);
            reports.warn_once(Warning::CaptionsLost);
        }
    }

    /// The input has jumped back without a new sequence. What waits is due at once.
    fn start_over(&mut self) {
        for waiting in &mut self.waiting {
            waiting.place.position = Position::FIRST;
        }
        self.complete = None;
        self.ahead.clear();
        self.last_carrier = None;
        self.last_kept_early = None;
    }

    /// Moves `complete` on as far as the picture proves.
    fn note_arrival(&mut self, unit: &AccessUnit, place: Place, max_reorder: usize) {
        let at = self.ahead.partition_point(|other| other.position < place.position);
        self.ahead.insert(at, place);
        let has_no_leading = unit.header.is_some_and(|it| it.nal_type == NalType::IDR_N_LP);
        if unit.role.irap {
            self.last_keyframe = Some(place.position);
        }
        // No leading picture comes after a trailing one.
        let is_trailing = !unit.role.irap && !unit.role.leading;
        while let Some(&next) = self.ahead.first() {
            let is_adjacent = self.complete.is_some_and(|last| {
                // Across sequences, only the times can tell.
                let distance = next.shown_at - last.shown_at;
                let is_next_in_time = distance > unit.pace() / 2 && distance < unit.pace() * 3 / 2;
                next.position.follows_directly(last.position).unwrap_or(is_next_in_time)
            });
            let is_certain = self.ahead.len() > max_reorder
                || has_no_leading
                || (is_trailing && Some(next.position) <= self.last_keyframe)
                || next.position.is_in_earlier_sequence(place.position);
            if !is_adjacent && !is_certain {
                break;
            }
            self.complete = Some(next);
            self.ahead.remove(0);
        }
    }

    fn count_up_to(&self, position: Position) -> usize {
        self.waiting.partition_point(|waiting| waiting.place.position <= position)
    }

    fn count_before(&self, position: Position) -> usize {
        self.waiting.partition_point(|waiting| waiting.place.position < position)
    }

    fn is_complete(&self, position: Position) -> bool {
        self.complete.is_some_and(|complete| position <= complete.position)
    }

    /// For an access unit that is output.
    pub fn edit_for(&self, input: &Input, decision: &Decision) -> CaptionEdit {
        let unit = input.unit;
        let picture = match &unit.picture {
            Some(picture) if self.has_any => picture,
            _ => return CaptionEdit::Keep,
        };
        let position = Position::of(picture);
        let can_carry = !decision.hides() && Some(position) > self.last_carrier;
        if !unit.is_output() && !decision.hides() && !input.may_leave_out {
            return CaptionEdit::Keep;
        }
        if !can_carry || !unit.is_output() {
            return CaptionEdit::Replace(0);
        }
        if self.is_complete(position) {
            if self.count_before(position) == 0 {
                return CaptionEdit::Keep;
            }
            return CaptionEdit::Replace(self.count_up_to(position));
        }
        // An earlier picture that is shown will come, and can take what waits.
        if !input.may_leave_out {
            return CaptionEdit::Keep;
        }
        let due = self.complete.map_or(0, |complete| self.count_up_to(complete.position));
        CaptionEdit::Replace(due)
    }

    /// Fills `rbsp` with the messages that `edit` adds. It stays empty if there are none.
    pub fn write(&self, edit: CaptionEdit, rbsp: &mut Vec<u8>) {
        rbsp.clear();
        if let CaptionEdit::Replace(count @ 1..) = edit {
            let triplets = Vec::from_iter(self.waiting.range(..count).map(|it| it.triplet));
            captions::write(&triplets, rbsp);
            rbsp.push(RBSP_TRAILING_BITS);
        }
    }

    /// Forgets the triplets that have left with an access unit.
    pub fn note_output(&mut self, input: &Input, decision: &Decision) {
        let picture = match &input.unit.picture {
            Some(picture) if !self.waiting.is_empty() => picture,
            _ => return,
        };
        let position = Position::of(picture);
        match self.edit_for(input, decision) {
            CaptionEdit::Keep => {
                let own = self.count_before(position)..self.count_up_to(position);
                if !own.is_empty() && !self.is_complete(position) {
                    self.last_kept_early = self.last_kept_early.max(Some(position));
                }
                self.waiting.drain(own);
            }
            CaptionEdit::Replace(0) => {}
            CaptionEdit::Replace(count) => {
                self.waiting.drain(..count);
                self.last_carrier = Some(position);
            }
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! What a decoder of the output holds, has shown, and has forgotten.
//!
//! Whatever changes that is entered here: a picture that is output or removed, and a drain. The
//! gates, the repeats, the backlog and the POC repair keep no such state of their own.
//!
//! A drain makes a decoder show every picture that it holds, and forget its references. It is
//! caused by an event beside the stream, which a file does not record. So the output has to be
//! right both for a decoder that was drained, and for one that was not.

mod held_pocs;
mod order_count;

pub use held_pocs::HeldPocs;
pub use order_count::OrderCount;

use crate::h265::{NalHeader, RefPicSet};
use crate::picture::Picture;
use crate::picture::references::Slots;

/// Where a picture stands in the input's output order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    sequence: u64,
    poc: i64,
}

impl Position {
    pub const FIRST: Self = Self { sequence: 0, poc: i64::MIN };

    pub fn is_in_earlier_sequence(self, other: Self) -> bool {
        self.sequence < other.sequence
    }

    /// Whether no picture can lie between `earlier` and this one. `None` across sequences.
    pub fn follows_directly(self, earlier: Self) -> Option<bool> {
        (self.sequence == earlier.sequence).then(|| self.poc - 1 == earlier.poc)
    }

    pub fn of(picture: &Picture) -> Self {
        Self { sequence: picture.sequence, poc: picture.poc }
    }
}

#[derive(Default)]
pub struct Decoder {
    /// The input's references that the decoder holds.
    held: Slots,
    /// The input's references that the decoder lacks, because they were removed or forgotten.
    lacking: Slots,
    order_count: OrderCount,
    held_pocs: HeldPocs,
    /// The latest picture that the decoder has been given to show.
    latest_to_show: Option<Position>,
    /// No picture before this one may be shown any more: a drain has put it on screen, or a repeat
    /// has taken the time up to it.
    floor: Option<Position>,
    /// Whether the decoder has had no picture since it was drained.
    is_drained: bool,
}

impl Decoder {
    pub fn held(&self) -> Slots {
        self.held
    }

    pub fn lacking(&self) -> Slots {
        self.lacking
    }

    pub fn is_drained(&self) -> bool {
        self.is_drained
    }

    /// How the decoder derives the next POC.
    pub fn order_count(&self) -> &OrderCount {
        &self.order_count
    }

    /// The POCs that the first picture of a new sequence must not have.
    pub fn held_pocs(&self) -> &HeldPocs {
        &self.held_pocs
    }

    /// Whether the picture would take the viewer back in time.
    pub fn is_too_late(&self, picture: &Picture) -> bool {
        Some(Position::of(picture)) < self.floor
    }

    /// Whether the picture is shown after all that the decoder has been given to show.
    pub fn is_latest(&self, picture: &Picture) -> bool {
        Some(Position::of(picture)) > self.latest_to_show
    }

    /// Has every picture before `position` count as too late.
    pub fn raise_floor(&mut self, position: Position) {
        self.floor = self.floor.max(Some(position));
    }

    /// Frees the slots that are not `surviving` in the reference picture set of the next picture.
    pub fn retire_references(&mut self, surviving: Slots) {
        self.held &= surviving;
        self.lacking &= surviving;
    }

    /// Enters a picture that is output.
    pub fn store(&mut self, picture: &Picture) {
        self.held |= picture.references.own;
        self.is_drained = false;
    }

    /// Enters a picture that is output, and whose slice headers are not read.
    pub fn store_unread(&mut self) {
        self.is_drained = false;
    }

    /// Enters the POC that the decoder derives for a picture or a repeat, which is `poc_shift`
    /// below the POC in the input. `starts_sequence` is about the output.
    pub fn note_derived_poc(
        &mut self,
        header: NalHeader,
        picture: &Picture,
        poc_shift: i64,
        starts_sequence: bool,
    ) {
        self.order_count.note_kept(header, picture, poc_shift, starts_sequence);
    }

    /// Enters a repeat or a blank picture with a POC of its own. No picture of the input can
    /// continue the sequence after it.
    pub fn note_diverted_poc(&mut self, header: NalHeader, poc: i64) {
        self.lose_all();
        self.is_drained = false;
        self.order_count.note_diverted(header, poc);
    }

    /// Has the next keyframe that is output start a sequence.
    pub fn end_sequence(&mut self) {
        self.order_count.divert();
    }

    /// Enters a picture that is removed.
    pub fn note_removed(&mut self, header: NalHeader, picture: &Picture) {
        self.lose(picture.references.own);
        self.order_count.note_removed(header);
    }

    /// Enters a picture that is removed, and whose slice headers are not read.
    pub fn note_unread_removed(&mut self) {
        self.order_count.note_unread_removed();
    }

    /// Enters the POC and the reference picture set that a picture is output with.
    pub fn note_written_poc(
        &mut self,
        poc_lsb: u32,
        max_poc_lsb: i64,
        ref_pic_set: &RefPicSet,
        starts_sequence: bool,
    ) {
        self.held_pocs.decode(poc_lsb, max_poc_lsb, ref_pic_set, starts_sequence);
    }

    /// Enters references that the decoder never gets, or that it is made to let go.
    pub fn lose(&mut self, slots: Slots) {
        self.held &= !slots;
        self.lacking |= slots;
    }

    pub fn lose_all(&mut self) {
        self.lose(self.held);
    }

    /// Enters a picture that is output to be shown, as itself or as a repeat.
    pub fn show(&mut self, picture: &Picture) {
        self.latest_to_show = self.latest_to_show.max(Some(Position::of(picture)));
    }

    pub fn drain(&mut self) {
        self.lose_all();
        self.floor = self.latest_to_show;
        self.is_drained = true;
    }

    /// Enters a keyframe when it first comes. It is later than all pictures before it, so a lower
    /// POC only means that the input has jumped, as after a seek that nothing announced.
    pub fn expect_keyframe(&mut self, keyframe: &Picture) {
        if Some(Position::of(keyframe)) <= self.latest_to_show {
            self.latest_to_show = None;
            self.floor = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parser::parse_bundled;

    #[test]
    fn a_drain_shows_the_latest_picture_and_not_the_last() {
        let units = parse_bundled("hm-4-layers-open-gop");
        let pictures = Vec::from_iter(units.iter().filter_map(|unit| unit.picture.as_ref()));
        let with_poc = |poc| *pictures.iter().find(|picture| picture.poc == poc).unwrap();
        let mut decoder = Decoder::default();
        for poc in [0, 8, 4] {
            decoder.store(with_poc(poc));
            decoder.show(with_poc(poc));
        }
        assert!(!decoder.is_too_late(with_poc(6)));

        decoder.drain();
        assert_eq!(decoder.held(), 0);
        assert!(decoder.is_too_late(with_poc(6)));
        assert!(!decoder.is_too_late(with_poc(9)));

        decoder.expect_keyframe(with_poc(0));
        assert!(!decoder.is_too_late(with_poc(6)));
    }
}

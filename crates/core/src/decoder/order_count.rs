// SPDX-License-Identifier: MPL-2.0

//! Keeps the picture order count (POC) of the output right.
//!
//! A slice header has only the low bits of its POC. A decoder takes the high bits from an earlier
//! picture, the anchor, so the step from there must stay under half the range of the low bits.
//! Removing anchors lengthens the step. Where it gets too long, the picture has to start a new
//! sequence, or take a nearer POC that shifts all those after it, or go.

use crate::h265::NalHeader;
use crate::picture::{Anchor, Picture};

/// Decoders differ in which pictures they take as the anchor, so the POC has to be right by both
/// rules. The anchors' POCs have `PocSequence::shift` added, to compare with those of the input.
#[derive(Default)]
struct Anchors {
    /// `prevTid0Pic` (8.3.1): the last picture of sub-layer 0 that is neither a leading picture nor
    /// a sub-layer non-reference picture.
    standard: Anchor,
    /// By its source, Chromium's `H265Decoder` takes sub-layer non-reference pictures too. No
    /// version is known that mends this.
    chromium: Anchor,
}

impl Anchors {
    fn is_anchor_in_chromium(header: NalHeader) -> bool {
        header.temporal_id == 0 && !header.nal_type.is_leading()
    }

    fn add_to_pocs(&mut self, growth: i64) {
        for anchor in [&mut self.standard, &mut self.chromium] {
            if let Some(poc) = &mut anchor.poc {
                *poc += growth;
            }
        }
    }
}

/// The POCs of a coded video sequence of the output. `highest` and `floor` have `shift` added, to
/// compare with the POCs of the input.
#[derive(Clone, Copy)]
struct PocSequence {
    /// The `Picture::sequence` of the pictures in it. `None` once it has been diverted.
    input_sequence: Option<u64>,
    /// A picture's POC in the input, less its POC in the output.
    shift: i64,
    /// The highest POC that has been output.
    highest: i64,
    /// Pictures up to this POC would be shown out of their order.
    floor: i64,
}

#[derive(Default)]
pub struct OrderCount {
    /// `None` until an anchor has been output.
    sequence: Option<PocSequence>,
    anchors: Anchors,
}

impl OrderCount {
    pub fn has_begun(&self) -> bool {
        self.sequence.is_some()
    }

    /// The anchor by the standard's rule.
    pub fn anchor(&self) -> Anchor {
        self.anchors.standard
    }

    pub fn shift(&self) -> i64 {
        self.sequence.map_or(0, |sequence| sequence.shift)
    }

    /// Whether the picture is in the same sequence of the input as the last one that was output.
    pub fn continues(&self, picture: &Picture) -> bool {
        self.sequence.is_some_and(|sequence| sequence.input_sequence == Some(picture.sequence))
    }

    /// Whether the last POCs of the output have nothing to do with those of the input.
    pub fn is_diverted(&self) -> bool {
        self.sequence.is_some_and(|sequence| sequence.input_sequence.is_none())
    }

    /// The highest POC in this sequence of the output.
    pub fn highest_output_poc(&self) -> Option<i64> {
        self.sequence.map(|sequence| sequence.highest - sequence.shift)
    }

    /// Whether every decoder would derive this POC of the output.
    pub fn reaches(&self, output_poc: i64, max_poc_lsb: i64) -> bool {
        let poc = output_poc + self.shift();
        self.anchors.standard.reaches(poc, max_poc_lsb)
            && self.anchors.chromium.reaches(poc, max_poc_lsb)
    }

    /// Whether no picture that has been output is shown after `picture`.
    pub fn is_latest(&self, picture: &Picture) -> bool {
        self.sequence.is_none_or(|sequence| picture.poc > sequence.highest)
    }

    /// Whether the picture can be output with the present shift.
    pub fn follows(&self, picture: &Picture) -> bool {
        let Some(sequence) = &self.sequence else { return !self.anchor().lags };
        let is_near = |anchor: Anchor| {
            !anchor.lags || (self.continues(picture) && picture.poc_follows_from(anchor))
        };
        is_near(self.anchors.standard)
            && is_near(self.anchors.chromium)
            && picture.poc > sequence.floor
    }

    /// A shift that brings the picture near the anchors, and leaves room for the pictures that are
    /// shown before it.
    pub fn nearer_shift(&self, picture: &Picture) -> Option<i64> {
        if !self.continues(picture) {
            return None;
        }
        let sequence = self.sequence?;
        let lower_anchor = self.anchors.standard.poc?.min(self.anchors.chromium.poc?);
        let farthest = lower_anchor + picture.max_poc_lsb() / 2 - 1;
        let poc = farthest.min(sequence.highest + picture.max_poc_lsb() / 4);
        if sequence.highest < poc && poc < picture.poc {
            Some(sequence.shift + picture.poc - poc)
        } else {
            None
        }
    }

    pub(super) fn note_unread_removed(&mut self) {
        self.anchors.standard.lags = true;
        self.anchors.chromium.lags = true;
    }

    pub(super) fn note_removed(&mut self, header: NalHeader) {
        self.anchors.standard.lags |= header.is_anchor();
        self.anchors.chromium.lags |= Anchors::is_anchor_in_chromium(header);
    }

    /// `header` and `poc` are those of the output.
    pub(super) fn note_diverted(&mut self, header: NalHeader, poc: i64) {
        let highest = match self.highest_output_poc() {
            Some(highest) if !header.nal_type.is_irap() => highest.max(poc),
            _ => poc,
        };
        self.anchors.add_to_pocs(-self.shift());
        self.sequence =
            Some(PocSequence { input_sequence: None, shift: 0, highest, floor: i64::MIN });
        if header.is_anchor() {
            self.anchors.standard.poc = Some(poc);
        }
        if Anchors::is_anchor_in_chromium(header) {
            self.anchors.chromium.poc = Some(poc);
        }
        self.divert();
    }

    /// No picture of the input can continue this sequence of the output.
    pub(super) fn divert(&mut self) {
        if let Some(sequence) = &mut self.sequence {
            sequence.input_sequence = None;
            self.anchors.standard.lags = true;
            self.anchors.chromium.lags = true;
        }
    }

    /// `header` is the picture's header in the input, and `starts_sequence` is about the output.
    pub(super) fn note_kept(
        &mut self,
        header: NalHeader,
        picture: &Picture,
        shift: i64,
        starts_sequence: bool,
    ) {
        if !starts_sequence
            && !self.is_diverted()
            && let Some(sequence) = &mut self.sequence
        {
            let growth = shift - sequence.shift;
            sequence.shift = shift;
            if growth > 0 {
                self.anchors.add_to_pocs(growth);
                sequence.floor = sequence.highest + growth;
            }
            sequence.highest = sequence.highest.max(picture.poc);
        } else if starts_sequence || header.is_anchor() {
            self.sequence = Some(PocSequence {
                input_sequence: Some(picture.sequence),
                shift,
                highest: picture.poc,
                floor: self.first_floor(header, picture, starts_sequence),
            });
        }
        if starts_sequence || header.is_anchor() {
            self.anchors.standard = Anchor::at(Some(picture.poc));
        }
        if starts_sequence || Anchors::is_anchor_in_chromium(header) {
            self.anchors.chromium = Anchor::at(Some(picture.poc));
        }
    }

    /// The `floor` of a sequence that begins with `picture`.
    fn first_floor(&self, header: NalHeader, picture: &Picture, starts_sequence: bool) -> i64 {
        // Only an IRAP picture of the input has leading pictures, which may be shown before it.
        if starts_sequence && !header.nal_type.is_irap() {
            return picture.poc;
        }
        match self.sequence {
            Some(earlier) if self.continues(picture) && earlier.highest < picture.poc => {
                earlier.highest
            }
            _ => i64::MIN,
        }
    }
}

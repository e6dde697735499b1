// SPDX-License-Identifier: MPL-2.0

//! Keeps the picture order count (POC) of the output right.
//!
//! A slice header has only the low bits of its POC. A decoder takes the high bits from an earlier
//! picture, the anchor, so the step from there must stay under half the range of the low bits.
//! Removing anchors lengthens the step. Where it gets too long, the picture has to start a new
//! sequence, or take a nearer POC that shifts all those after it, or go.

use crate::h265::NalHeader;
use crate::picture::{Anchor, Picture};

/// The standard's anchor is the last picture of sub-layer 0 that is neither leading nor typed as
/// unreferenced. Chromium takes those that are typed as unreferenced too.
fn is_anchor(header: NalHeader) -> [bool; 2] {
    [header.is_anchor(), header.temporal_id == 0 && !header.nal_type.is_leading()]
}

/// Where a decoder of the output stands. Its POCs have `shift` added, to compare with the input's.
#[derive(Clone, Copy)]
struct Decoder {
    sequence: u64,
    /// A picture's POC in the input, less that in the output.
    shift: i64,
    highest: i64,
    /// Pictures up to this POC would be shown out of their order.
    floor: i64,
}

#[derive(Default)]
pub struct OutputCount {
    /// `None` until an anchor has been output.
    decoder: Option<Decoder>,
    /// By the two readings of `is_anchor`.
    anchors: [Anchor; 2],
}

impl OutputCount {
    pub fn has_begun(&self) -> bool {
        self.decoder.is_some()
    }

    pub fn anchor(&self) -> Anchor {
        self.anchors[0]
    }

    pub fn shift(&self) -> i64 {
        self.decoder.map_or(0, |decoder| decoder.shift)
    }

    /// Whether the picture is in the same sequence of the input as the last one that was output.
    pub fn continues(&self, picture: &Picture) -> bool {
        self.decoder.is_some_and(|decoder| decoder.sequence == picture.sequence)
    }

    /// Whether no picture that has been output is shown after it.
    pub fn is_latest(&self, picture: &Picture) -> bool {
        self.decoder.is_none_or(|decoder| picture.poc > decoder.highest)
    }

    /// Whether the picture can be output with the present shift.
    pub fn follows(&self, picture: &Picture) -> bool {
        let Some(decoder) = &self.decoder else { return !self.anchor().lags };
        let is_near = |anchor: &Anchor| {
            !anchor.lags
                || decoder.sequence == picture.sequence && picture.poc_follows_from(*anchor)
        };
        self.anchors.iter().all(is_near) && picture.poc > decoder.floor
    }

    /// A shift that brings the picture near, and leaves room for those that are shown before it.
    pub fn nearer_shift(&self, picture: &Picture) -> Option<i64> {
        let decoder = self.decoder.filter(|_| self.continues(picture))?;
        let farthest =
            self.anchors[0].poc.min(self.anchors[1].poc)? + picture.max_poc_lsb() / 2 - 1;
        let poc = farthest.min(decoder.highest + picture.max_poc_lsb() / 4);
        (decoder.highest < poc && poc < picture.poc).then_some(decoder.shift + picture.poc - poc)
    }

    pub fn note_unread_removed(&mut self) {
        self.anchors.iter_mut().for_each(|anchor| anchor.lags = true);
    }

    pub fn note_removed(&mut self, header: NalHeader) {
        for (anchor, is_anchor) in self.anchors.iter_mut().zip(is_anchor(header)) {
            anchor.lags |= is_anchor;
        }
    }

    /// `header` is that of the input. `restarts` says that it starts a sequence of the output.
    pub fn note_kept(&mut self, header: NalHeader, picture: &Picture, shift: i64, restarts: bool) {
        let poc = picture.poc;
        let is_anchor = if restarts { [true; 2] } else { is_anchor(header) };
        match &mut self.decoder {
            Some(decoder) if !restarts => {
                if let growth @ 1.. = shift - std::mem::replace(&mut decoder.shift, shift) {
                    self.anchors
                        .iter_mut()
                        .flat_map(|anchor| &mut anchor.poc)
                        .for_each(|poc| *poc += growth);
                    decoder.floor = decoder.highest + growth;
                }
                decoder.highest = decoder.highest.max(poc);
            }
            earlier if is_anchor[0] => {
                let floor = match earlier.filter(|earlier| earlier.sequence == picture.sequence) {
                    // Only the leading pictures of an IRAP picture may be shown before it.
                    _ if restarts && !header.nal_type.is_irap() => poc,
                    Some(earlier) if earlier.highest < poc => earlier.highest,
                    _ => i64::MIN,
                };

                *earlier = Some(Decoder { sequence: picture.sequence, shift, highest: poc, floor });
            }
            _ => {}
        }
        for (anchor, is_anchor) in self.anchors.iter_mut().zip(is_anchor) {
            if is_anchor {
                *anchor = Anchor::at(Some(poc));
            }
        }
    }
}

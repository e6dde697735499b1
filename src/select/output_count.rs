// SPDX-License-Identifier: MPL-2.0

//! Keeps the picture order count (POC) of the output right.
//!
//! A slice header has only the low bits of its POC. A decoder takes the high bits from an earlier
//! picture, the anchor, so the step from there must stay under half the range of the low bits.
//! Removing anchors lengthens the step. Where it gets too long, the picture has to start a new
//! sequence, or take a nearer POC that shifts all those after it, or go.

use crate::h265::nal::NalHeader;
use crate::picture::Picture;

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
    anchors: [i64; 2],
    highest: i64,
    /// Pictures up to this POC would be shown out of their order.
    floor: i64,
}

#[derive(Default)]
pub struct OutputCount {
    /// `None` until an anchor has left.
    decoder: Option<Decoder>,
    /// Whether each anchor is an earlier picture than in the input.
    lags: [bool; 2],
}

impl OutputCount {
    pub fn has_begun(&self) -> bool {
        self.decoder.is_some()
    }

    pub fn lags(&self) -> bool {
        self.lags[0]
    }

    pub fn anchor_poc(&self) -> Option<i64> {
        self.decoder.map(|decoder| decoder.anchors[0])
    }

    pub fn shift(&self) -> i64 {
        self.decoder.map_or(0, |decoder| decoder.shift)
    }

    /// Whether the picture is in the same sequence of the input as the last one that left.
    pub fn continues(&self, picture: &Picture) -> bool {
        self.decoder.is_some_and(|decoder| decoder.sequence == picture.sequence)
    }

    /// Whether no picture that has left is shown after it.
    pub fn is_latest(&self, picture: &Picture) -> bool {
        self.decoder.is_none_or(|decoder| picture.poc > decoder.highest)
    }

    /// Whether the picture can leave with the present shift.
    #[inline]
    pub fn follows(&self, picture: &Picture) -> bool {
        let Some(decoder) = &self.decoder else { return !self.lags[0] };
        let is_near = |reading: usize| {
            !self.lags[reading]
                || decoder.sequence == picture.sequence
                    && picture.poc_follows_from(decoder.anchors[reading])
        };
        is_near(0) && is_near(1) && picture.poc > decoder.floor
    }

    /// A shift that brings the picture near, and leaves room for those that are shown before it.
    pub fn nearer_shift(&self, picture: &Picture) -> Option<i64> {
        let decoder = self.decoder.filter(|_| self.continues(picture))?;
        let farthest = decoder.anchors[0].min(decoder.anchors[1]) + picture.max_poc_lsb() / 2 - 1;
        let poc = farthest.min(decoder.highest + picture.max_poc_lsb() / 4);
        (decoder.highest < poc && poc < picture.poc).then_some(decoder.shift + picture.poc - poc)
    }

    pub fn note_unread_removed(&mut self) {
        self.lags = [true; 2];
    }

    #[inline]
    pub fn note_removed(&mut self, header: NalHeader) {
        let is_anchor = is_anchor(header);
        self.lags = [self.lags[0] || is_anchor[0], self.lags[1] || is_anchor[1]];
    }

    /// `header` is that of the input. `restarts` says that it starts a sequence of the output.
    #[inline]
    pub fn note_kept(&mut self, header: NalHeader, picture: &Picture, shift: i64, restarts: bool) {
        let poc = picture.poc;
        let is_anchor = if restarts { [true; 2] } else { is_anchor(header) };
        match &mut self.decoder {
            Some(decoder) if !restarts => {
                if let growth @ 1.. = shift - std::mem::replace(&mut decoder.shift, shift) {
                    decoder.anchors = decoder.anchors.map(|anchor| anchor + growth);
                    decoder.floor = decoder.highest + growth;
                }
                decoder.highest = decoder.highest.max(poc);
                for (anchor, is_anchor) in decoder.anchors.iter_mut().zip(is_anchor) {
                    *anchor = if is_anchor { poc } else { *anchor };
                }
            }
            earlier if is_anchor[0] => {
                let floor = match earlier.filter(|earlier| earlier.sequence == picture.sequence) {
                    // Only the leading pictures of an IRAP picture may be shown before it.
                    _ if restarts && !header.nal_type.is_irap() => poc,
                    Some(earlier) if earlier.highest < poc => earlier.highest,
                    _ => i64::MIN,
                };
                let (sequence, anchors) = (picture.sequence, [poc; 2]);
                *earlier = Some(Decoder { sequence, shift, anchors, highest: poc, floor });
            }
            _ => {}
        }
        self.lags = [self.lags[0] && !is_anchor[0], self.lags[1] && !is_anchor[1]];
    }
}

//! Lets a picture pass if its references were kept and a decoder gets its POC right.

use super::{Cause, Passage};
use crate::h265::nal::NalHeader;
use crate::picture::references::{References, Slots, each_slot};
use crate::picture::{AccessUnit, Picture};
use crate::report::Reason;

/// Where a decoder of the output stands, in the POC values of the input.
#[derive(Clone, Copy)]
struct Decoder {
    sequence: u64,
    anchor_poc: i64,
    highest_poc: i64,
    /// What a BLA picture, or a CRA picture at the start, has taken off the POC.
    poc_offset: i64,
}

#[derive(Default)]
pub struct ExactGate {
    removed: Slots,
    kept: Slots,
    /// Pictures that never arrived, are damaged, or predict from such.
    broken: Slots,
    /// `None` until an anchor has left.
    decoder: Option<Decoder>,
    anchor_removed: bool,
    irap_removed: bool,
    bars_rasl: bool,
    /// An unreadable picture was removed, so an absent reference may be that one.
    unread_removed: bool,
    /// The references of the last kept picture, while there can be long-term ones.
    held: Option<References>,
    removed_since_held: bool,
}

impl ExactGate {
    pub fn anchor_poc(&self) -> Option<i64> {
        self.decoder.map(|decoder| decoder.anchor_poc)
    }

    pub fn output_poc(&self, picture: &Picture) -> i64 {
        picture.poc - self.decoder.map_or(0, |decoder| decoder.poc_offset)
    }

    pub fn note_unread_removed(&mut self) {
        (self.unread_removed, self.anchor_removed) = (true, true);
    }

    /// Whether a decoder of the output holds no reference any more.
    pub fn is_cut(&self) -> bool {
        self.kept == 0
    }

    /// Gives up the references that a decoder of the output holds.
    pub fn cut(&mut self) {
        self.removed |= std::mem::take(&mut self.kept);
    }

    /// To be called for every picture, and followed by `record`.
    #[inline]
    pub fn judge(
        &mut self,
        unit: &AccessUnit,
        header: NalHeader,
        picture: &Picture,
        only_whole: bool,
    ) -> Passage {
        let references = &picture.references;
        self.removed &= references.surviving;
        self.kept &= references.surviving;
        if self.unread_removed {
            self.removed |= references.absent;
        }
        self.broken = if unit.follows_hidden_loss {
            references.surviving
        } else {
            self.broken & references.surviving
        };
        self.broken |= references.absent;
        let is_broken = unit.damaged || picture.skipped || references.used & self.broken != 0;
        if is_broken {
            self.broken |= references.own;
        }

        let nal_type = header.nal_type;
        let may_be_out_of_order = self.anchor_removed || only_whole && self.broken != 0;
        let is_out_of_order = may_be_out_of_order
            && header.is_anchor()
            && references.used == 0
            && self.decoder.is_some_and(|decoder| picture.poc <= decoder.highest_poc);
        let poc_goes_wrong = is_out_of_order || self.anchor_removed && !self.derives_poc(picture);

        if only_whole && is_broken {
            Passage::Blocked(Cause::Chosen(Reason::DropUndecodable))
        } else if nal_type.is_irap() {
            let must_restart = poc_goes_wrong && !picture.starts_sequence && self.decoder.is_some();
            if must_restart { Passage::AsBla } else { Passage::Open }
        } else if references.used & self.removed != 0
            || poc_goes_wrong
            || nal_type.is_leading() && self.irap_removed
            || nal_type.is_rasl() && self.bars_rasl
            || self.mistakes_long_term(picture)
        {
            Passage::Blocked(Cause::Dependency)
        } else {
            Passage::Open
        }
    }

    fn derives_poc(&self, picture: &Picture) -> bool {
        (self.decoder).is_some_and(|decoder| {
            decoder.sequence == picture.sequence && picture.poc_follows_from(decoder.anchor_poc)
        })
    }

    /// A removed picture would have retired a reference that has the same low POC bits as one named.
    #[inline]
    fn mistakes_long_term(&self, picture: &Picture) -> bool {
        let Some(held) = self.held.as_ref().filter(|_| self.removed_since_held) else {
            return false;
        };
        let references = &picture.references;
        each_slot(references.named_by_lsb).any(|named| {
            let wanted = references.pocs[named];
            each_slot(held.live()).any(|slot| {
                held.pocs[slot] != wanted && (held.pocs[slot] - wanted) % picture.max_poc_lsb() == 0
            })
        })
    }

    #[inline]
    pub fn record(&mut self, header: NalHeader, picture: &Picture, kept: bool, becomes_bla: bool) {
        let is_irap = header.nal_type.is_irap();
        let restarts =
            is_irap && (picture.starts_sequence || becomes_bla || self.decoder.is_none());
        if is_irap {
            self.irap_removed = !kept;
            self.bars_rasl = restarts && !picture.starts_sequence;
            self.unread_removed &= !kept;
        }
        self.removed_since_held = !kept;
        if !kept {
            self.removed |= picture.references.own;
            self.anchor_removed |= header.is_anchor();
            return;
        }
        self.kept |= picture.references.own;
        self.held = picture.sps().long_term_ref_pics.as_ref().map(|_| picture.references);
        match &mut self.decoder {
            Some(decoder) if !restarts => {
                decoder.highest_poc = decoder.highest_poc.max(picture.poc);
                if header.is_anchor() {
                    decoder.anchor_poc = picture.poc;
                }
            }
            _ if header.is_anchor() => {
                self.decoder = Some(Decoder {
                    sequence: picture.sequence,
                    anchor_poc: picture.poc,
                    highest_poc: picture.poc,
                    poc_offset: picture.poc & -picture.max_poc_lsb(),
                });
            }
            _ => {}
        }
        self.anchor_removed &= !header.is_anchor();
    }
}

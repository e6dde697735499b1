// SPDX-License-Identifier: MPL-2.0

//! Says by the slice headers whether a picture can be decoded from the output so far: all its
//! references were kept, and its order count can be made to come out right.

use super::decision::{Cause, Clearance, Decision, Edit, Fate, Prior};
use crate::decoder::{Decoder, OrderCount};
use crate::h265::{NalHeader, NalType};
use crate::picture::references::{References, each_slot};
use crate::picture::{AccessUnit, Picture};
use crate::report::Reason;

const BLOCKED: Clearance = Err(Cause::Dependency);

/// What becomes of the last IRAP picture's RASL pictures, if their references have been output.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
enum Rasl {
    #[default]
    Stay,
    /// A decoder that starts afresh passes RASL pictures over, but decodes RADL pictures.
    BecomeRadl,
    Go,
}

#[derive(Default)]
pub struct ExactGate {
    /// The last IRAP picture was removed, so its leading pictures have to go too.
    irap_removed: bool,
    rasl: Rasl,
    /// An unreadable picture was removed, so an absent reference may be that one.
    unread_removed: bool,
    /// The pictures in front of the first entry point were removed, and no keyframe has come since.
    follows_join: bool,
    /// The references of the last kept picture, while there can be long-term ones.
    last_kept: Option<References>,
    /// The last picture was removed, so a decoder still holds all that `last_kept` lists.
    last_was_removed: bool,
    /// Whether this sequence of the output lacks pictures. A decoder then holds the others longer.
    is_thinned: bool,
}

impl ExactGate {
    pub fn note_unread_removed(&mut self, decoder: &mut Decoder) {
        self.unread_removed = true;
        self.is_thinned = true;
        decoder.note_unread_removed();
    }

    /// For a removed picture in front of the first entry point. It counts as one that never arrived,
    /// so a recovery point may predict from it.
    pub fn note_join(&mut self) {
        self.follows_join = true;
    }

    /// The next picture is a keyframe that a decoder has had. It has to start a sequence.
    pub fn rewind(&mut self, decoder: &mut Decoder) {
        decoder.lose(!0);
        self.last_kept = None;
        self.note_unread_removed(decoder);
    }

    /// Enters a repeat, made with `edit`, in place of the picture that was just removed.
    pub fn note_repeat(&mut self, picture: &Picture, edit: &Edit, decoder: &mut Decoder) {
        // The repeat's reference picture set retires what the removed picture's would have.
        self.last_was_removed = false;
        self.last_kept = None;
        let order_count = decoder.order_count();
        if let Some(nal_type) = edit.nal_type
            && edit.poc_shift == order_count.shift()
            && order_count.continues(picture)
        {
            let header = NalHeader::base_layer(nal_type, 0);
            decoder.note_derived_poc(header, picture, edit.poc_shift, false);
        }
    }

    /// To be called for every picture, and followed by `note_decision`.
    pub fn judge(
        &mut self,
        unit: &AccessUnit,
        header: NalHeader,
        picture: &Picture,
        drops_undecodable: bool,
        decoder: &mut Decoder,
    ) -> Clearance {
        let references = &picture.references;
        decoder.retire_references(references.surviving);
        // A keyframe has no use for the pictures of a join. FFmpeg 8 invents those that it names, and
        // with frame threads then gets later pictures wrong.
        let ends_join = header.nal_type.is_irap() && std::mem::take(&mut self.follows_join);
        if self.unread_removed || ends_join {
            decoder.lose(references.absent);
        }
        if drops_undecodable && picture.is_broken() {
            return Err(Cause::Chosen(Reason::DropUndecodable));
        }

        let can_rewrite = unit.can_be_rewritten();
        let follows = poc_follows(unit, header, picture, drops_undecodable, decoder.order_count());
        let mut edit = if header.nal_type.is_irap() {
            self.recode_irap(header.nal_type, picture, follows, can_rewrite, decoder)
        } else {
            self.recode_other(unit, header, picture, follows, decoder)?
        };
        if can_rewrite {
            // The Foll lists may legally name absent pictures. But FFmpeg 5.1, 7.1 and 8.1 then log
            // "Could not find ref", and FFmpeg 8.0 drops the picture.
            let missing = if drops_undecodable { !decoder.held() } else { decoder.lacking() };
            edit.unlisted |= missing & (references.surviving | references.absent);
        }
        Ok(edit)
    }

    /// `follows` is the result of `poc_follows`.
    fn recode_irap(
        &self,
        nal_type: NalType,
        picture: &Picture,
        follows: bool,
        can_rewrite: bool,
        decoder: &Decoder,
    ) -> Edit {
        let as_first = Edit { poc_shift: picture.poc_msb(), ..Edit::default() };
        if !decoder.order_count().has_begun() {
            return as_first;
        }
        // A new sequence can discard the pictures that wait for output. A CRA picture always does.
        let may_discard = picture.starts_sequence && self.is_thinned;
        let is_diverted = decoder.order_count().is_diverted();
        let is_too_far = is_diverted || (!picture.starts_sequence && !follows);
        if nal_type == NalType::CRA && (may_discard || is_too_far) {
            return if can_rewrite { Edit::as_idr(picture) } else { Edit::as_bla(picture) };
        }
        if may_discard && picture.no_output_of_prior_pics {
            return Edit { prior_pictures: Some(Prior::Output), ..as_first };
        }
        if picture.starts_sequence {
            return as_first;
        }
        Edit {
            poc_shift: decoder.order_count().shift(),
            may_start_afresh: decoder.is_drained(),
            ..Edit::default()
        }
    }

    /// For a picture that is not an IRAP picture. `follows` is the result of `poc_follows`.
    fn recode_other(
        &self,
        unit: &AccessUnit,
        header: NalHeader,
        picture: &Picture,
        follows: bool,
        decoder: &Decoder,
    ) -> Clearance {
        let nal_type = header.nal_type;
        let references = &picture.references;
        let order_count = decoder.order_count();
        let lacks_reference = references.used & decoder.lacking() != 0;
        if lacks_reference || self.mistakes_long_term(picture) {
            return BLOCKED;
        }
        let Some(new_type) = self.output_type(unit, nal_type, picture) else { return BLOCKED };
        let mut edit = Edit { poc_shift: order_count.shift(), ..Edit::default() };
        if new_type != nal_type {
            edit.nal_type = Some(new_type);
        }
        // A drained decoder may wait for a keyframe.
        if decoder.is_drained() && unit.is_plain_intra() {
            return Ok(Edit::as_idr(picture));
        }
        if follows {
            return Ok(edit);
        }
        // A recovery point predicts only from pictures that never arrived, so any POC will do.
        if order_count.is_diverted()
            && picture.precedes_first_keyframe
            && header.is_anchor()
            && let Some(highest) = order_count.highest_output_poc()
        {
            let poc = highest + picture.max_poc_lsb() / 4;
            return Ok(Edit { poc_shift: picture.poc - poc, ..edit });
        }
        // Slice data depends on the distance to a short-term reference, so that has to stay.
        let uses_short_term = references.used & !references.long_term != 0;
        if !unit.can_be_rewritten() || nal_type.is_leading() || uses_short_term {
            return BLOCKED;
        }
        if let Some(poc_shift) = order_count.nearer_shift(picture) {
            let unlisted = decoder.held() & !references.long_term;
            return Ok(Edit { poc_shift, unlisted, ..edit });
        }
        if references.used == 0 && header.is_anchor() && !order_count.continues(picture) {
            return Ok(Edit::as_idr(picture));
        }
        BLOCKED
    }

    /// The NAL unit type that a picture is output with, unless it starts a sequence. `None` for a
    /// leading picture that the output has no place for.
    pub fn output_type(
        &self,
        unit: &AccessUnit,
        nal_type: NalType,
        picture: &Picture,
    ) -> Option<NalType> {
        if nal_type.is_leading() && self.irap_removed {
            return None;
        }
        if !nal_type.is_rasl() || self.rasl == Rasl::Stay {
            return Some(nal_type);
        }
        if self.rasl == Rasl::Go || picture.skipped || !unit.can_be_rewritten() {
            return None;
        }
        Some(nal_type.as_radl())
    }

    /// Whether a decoder could mistake another picture for a long-term reference that is named by
    /// the low bits of its POC. In the input, a picture that is now removed retires the other one.
    fn mistakes_long_term(&self, picture: &Picture) -> bool {
        if !self.last_was_removed {
            return false;
        }
        let Some(held) = &self.last_kept else { return false };
        let references = &picture.references;
        each_slot(references.named_by_lsb).any(|named| {
            let wanted = references.pocs[named];
            each_slot(held.live()).any(|slot| {
                held.pocs[slot] != wanted && (held.pocs[slot] - wanted) % picture.max_poc_lsb() == 0
            })
        })
    }

    /// `decision` is about the picture itself, before any repeat takes its place.
    pub fn note_decision(
        &mut self,
        header: NalHeader,
        picture: &Picture,
        decision: &Decision,
        decoder: &mut Decoder,
    ) {
        let is_irap = header.nal_type.is_irap();
        let edit = &decision.edit;
        self.last_was_removed = !decision.fate.is_output();
        if self.last_was_removed {
            self.irap_removed |= is_irap;
            self.is_thinned = true;
            decoder.note_removed(header, picture);
            return;
        }
        let opens_output =
            is_irap && !picture.starts_sequence && !decoder.order_count().has_begun();
        let restarts = picture.starts_sequence || opens_output || edit.starts_sequence();
        if is_irap {
            self.irap_removed = false;
            self.unread_removed = false;
            self.rasl = match edit.nal_type {
                None if opens_output => Rasl::Go,
                None if !edit.may_start_afresh => Rasl::Stay,
                Some(NalType::BLA_W_LP) => Rasl::Go,
                _ => Rasl::BecomeRadl,
            };
        }
        if restarts {
            decoder.lose_all();
            self.is_thinned = false;
        }
        self.is_thinned |= decision.fate == Fate::Hidden;
        decoder.lose(decoder.held() & edit.unlisted);
        decoder.store(picture);
        let allows_long_term = picture.sps().long_term_ref_pics.is_some();
        self.last_kept = if allows_long_term { Some(picture.references) } else { None };
        decoder.note_derived_poc(header, picture, edit.poc_shift, restarts);
    }
}

/// Whether the picture can keep the present POC shift: a decoder then derives its POC, and shows it
/// in order.
fn poc_follows(
    unit: &AccessUnit,
    header: NalHeader,
    picture: &Picture,
    drops_undecodable: bool,
    order_count: &OrderCount,
) -> bool {
    let may_be_out_of_order =
        order_count.anchor().lags || (drops_undecodable && picture.broken != 0);
    let is_intra_anchor = header.is_anchor() && picture.references.used == 0;
    let is_out_of_order = may_be_out_of_order && is_intra_anchor && !order_count.is_latest(picture);
    let can_shift = unit.can_be_rewritten() || order_count.shift() % picture.max_poc_lsb() == 0;
    !is_out_of_order && order_count.follows(picture) && can_shift
}

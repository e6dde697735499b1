// SPDX-License-Identifier: MPL-2.0

//! Finds, for `fill=repeat`, the picture that each repeat copies, and has a decoder keep it.
//!
//! A repeat copies its neighbour in output order among the pictures decoded so far, which may be a
//! repeat itself. Nobody knows yet which pictures will be removed, so each picture lists all the
//! possible neighbours as references: the pictures that wait for output, and the last one that has
//! been bumped, which is the standard's word for put out (C.5.2.4).
//!
//! The whole output is one sub-layer of reference pictures, so that any of them may be copied.

use super::decision::{
    Cause, Clearance, Decision, Edit, Fate, Prior, ReferencePicture, SpareReferences,
};
use crate::decoder::Decoder;
use crate::h265::levels::larger_dpb;
use crate::h265::{MAX_SUB_LAYERS, NalType, Sps};
use crate::picture::references::{Slots, each_slot};
use crate::picture::{Anchor, Picture};
use smallvec::SmallVec;
use std::sync::Arc;

/// The POCs left free for the leading pictures of a keyframe that a repeat replaces. Their number is
/// not known in advance, and this is twice the largest B pyramid of common encoders.
const LEADING_ROOM: i64 = 64;

/// The bits of the POC in the slice headers of a sequence with repeats. All pictures are then in
/// sub-layer 0, where each POC is derived from the picture before, and not from a common anchor. Two
/// pictures can lie on opposite sides of their anchor, so the steps are longer and get two more bits.
pub fn log2_max_poc_lsb(sps: &Sps) -> u8 {
    (sps.log2_max_pic_order_cnt_lsb + 2).min(16)
}

/// Whether a decoder of the input drops the pictures that still wait for output (C.5.2.2).
fn discards_waiting(nal_type: NalType, picture: &Picture) -> bool {
    picture.starts_sequence && (nal_type == NalType::CRA || picture.no_output_of_prior_pics)
}

/// A picture of the output that a later one may be shown next to. POCs are those of the output.
#[derive(Clone, Copy)]
struct Neighbour {
    reference: ReferencePicture,
    /// The POC of the kept picture whose pixels the neighbour has.
    shows: i64,
    /// The neighbour's slot while the input's own reference picture sets keep it, and otherwise 0.
    slot: Slots,
    /// Whether every later reference picture set has listed the neighbour, so it can be copied.
    is_copyable: bool,
    is_radl: bool,
}

/// A coded video sequence of the output. POCs are those of the output.
#[derive(Clone)]
struct FilledSequence {
    /// The SPS of the input.
    sps: Arc<Sps>,
    /// By the SPS of the output.
    dpb_size: u32,
    /// By the SPS of the output.
    max_poc_lsb: i64,
    /// A picture's POC in the input, less its POC in the output.
    shift: i64,
    anchor: Anchor,
    highest_poc: i64,
    /// The POC of the last keyframe that was kept.
    keyframe_poc: i64,
    /// The type that a repeat of that keyframe's RASL pictures gets. `None` once a later keyframe
    /// has been removed.
    rasl_type: Option<NalType>,
    /// Whether only a new sequence can follow: repeats have got POCs of their own, or a decoder has
    /// been drained.
    is_detached: bool,
    /// The number of pictures that were shown though the source discards them.
    surplus: usize,
    /// In output order. Only the first can have been bumped.
    neighbours: SmallVec<[Neighbour; 8]>,
}

#[derive(Clone, Default)]
pub struct Filling {
    sequence: Option<FilledSequence>,
    spare_references: SpareReferences,
}

impl Filling {
    /// The spare references of the last picture that was output.
    pub fn spare_references(&self) -> &SpareReferences {
        &self.spare_references
    }

    pub fn into_spare_references(self) -> SpareReferences {
        self.spare_references
    }

    /// For a picture of a sequence that can have no repeats.
    pub fn end_sequence(&mut self) {
        self.sequence = None;
    }

    /// Narrows what a gate lets pass to what fits between the repeats. For every picture.
    pub fn judge(
        &mut self,
        nal_type: NalType,
        picture: &Picture,
        clearance: Clearance,
        decoder: &Decoder,
    ) -> Clearance {
        if let Some(sequence) = &mut self.sequence {
            for neighbour in &mut sequence.neighbours {
                neighbour.slot &= picture.references.surviving;
            }
            sequence.is_detached |= picture.starts_sequence || decoder.is_drained();
        }
        let mut edit = clearance?;
        let fits = self.sequence.as_ref().is_some_and(|sequence| sequence.fits(picture, &edit));
        if !nal_type.is_irap() {
            // A stream with intra refresh may never have a keyframe.
            let is_entry_point = self.sequence.is_none() && picture.precedes_first_keyframe;
            if edit.starts_sequence() {
                return Ok(edit);
            }
            if !(fits || is_entry_point) || picture.skipped {
                return Err(Cause::Dependency);
            }
            edit.nal_type = Some(edit.nal_type.unwrap_or(nal_type).as_plain_reference());
        } else if nal_type == NalType::CRA && !fits && self.sequence.is_some() {
            // Any end of sequence before the CRA picture has gone, since a repeat could not follow
            // it. So the picture has to start a sequence by its type.
            edit = Edit::as_idr(picture);
        }
        // With repeats, a decoder holds the same pictures as in the source, and discards the same.
        let has_waiting = self.sequence.is_some() && !decoder.is_drained();
        if has_waiting && discards_waiting(nal_type, picture) {
            edit.prior_pictures = Some(Prior::Discard);
        }
        Ok(edit)
    }

    /// Enters a picture that is kept, and sets `spare_references`.
    pub fn keep(&mut self, nal_type: NalType, picture: &Picture, decision: &Decision) {
        let edit = &decision.edit;
        let is_hidden = decision.fate == Fate::Hidden;
        let nal_type = edit.nal_type.unwrap_or(nal_type);
        let references = &picture.references;
        if picture.starts_sequence || edit.starts_sequence() {
            self.sequence = None;
        }
        let is_first = self.sequence.is_none();
        let poc = picture.poc - edit.poc_shift;
        let sequence = self.sequence.get_or_insert_with(|| FilledSequence::new(picture, poc));
        // The pictures that its reference picture set names in the output.
        let listed = (references.surviving | references.absent) & !edit.unlisted;
        self.spare_references.copied = None;
        self.spare_references.pictures.clear();
        // A hidden picture is no neighbour, so later repeats may still have to copy the bumped one.
        let needs_bumped = is_hidden || !picture.pic_output;
        sequence.hold_neighbours(
            nal_type,
            picture,
            listed,
            needs_bumped,
            &mut self.spare_references,
        );
        sequence.note_poc(nal_type, poc);
        if !is_hidden {
            sequence.add_neighbour(nal_type, picture, poc, references.own);
        }
        if nal_type.is_irap() {
            sequence.keyframe_poc = poc;
            // Decoders pass over the RASL pictures of the keyframe that starts a sequence.
            sequence.rasl_type = Some(if is_first { NalType::RADL_R } else { NalType::RASL_R });
        }
    }

    /// Enters a repeat if there can be one, and sets `spare_references` to its whole reference
    /// picture set. The decoder loses the references that the repeat has no room for.
    pub fn repeat(
        &mut self,
        nal_type: NalType,
        picture: &Picture,
        decoder: &mut Decoder,
    ) -> Option<Edit> {
        // After a new SPS or a drain, there is nothing to copy until a keyframe has been kept.
        let sequence = self.sequence.as_mut()?;
        if !sequence.has_sps_of(picture) || picture.skipped || decoder.is_drained() {
            return None;
        }
        if picture.starts_sequence || !sequence.is_free(sequence.output_poc(picture)) {
            sequence.detach(nal_type, picture);
        }
        if nal_type.is_irap() {
            sequence.rasl_type = None;
        }
        // The source's keyframe discards the N pictures that wait for output. A repeat cannot, so
        // they are shown, and the next N repeats are left out to keep the count.
        if discards_waiting(nal_type, picture) {
            sequence.surplus = sequence.waiting_count();
        }
        if sequence.surplus > 0 && picture.pic_output {
            sequence.surplus -= 1;
            return None;
        }
        let repeat_type = sequence.repeat_type(nal_type);
        let poc = sequence.output_poc(picture);
        if sequence.is_detached {
            decoder.lose_all();
        }
        if poc > sequence.highest_poc {
            sequence.make_room_for_last_neighbour(picture, decoder);
        }

        let references = &picture.references;
        let listed = decoder.held();
        self.spare_references.pictures.clear();
        for slot in each_slot(listed) {
            self.spare_references.pictures.push(ReferencePicture {
                poc: references.pocs[slot] - sequence.shift,
                is_long_term: references.long_term & (1 << slot) != 0,
            });
        }
        let follows_first_neighbour = sequence.index_of(poc) == 1;
        let needs_bumped = !picture.pic_output || follows_first_neighbour;
        sequence.hold_neighbours(
            repeat_type,
            picture,
            listed,
            needs_bumped,
            &mut self.spare_references,
        );

        let copied = sequence.neighbour_to_copy(repeat_type, poc)?;
        self.spare_references.copied = Some(copied.reference.poc);
        let shows = copied.shows;
        sequence.note_poc(repeat_type, poc);
        sequence.add_neighbour(repeat_type, picture, shows, 0);
        Some(Edit {
            nal_type: Some(repeat_type),
            poc_shift: sequence.shift,
            // None of the source's set stays: `spare_references` is the repeat's whole set.
            unlisted: Slots::MAX,
            ..Edit::default()
        })
    }
}

impl FilledSequence {
    fn new(picture: &Picture, poc: i64) -> Self {
        Self {
            sps: picture.parameter_sets.sps.clone(),
            dpb_size: larger_dpb(picture.sps(), MAX_SUB_LAYERS - 1, 1).into(),
            max_poc_lsb: 1 << log2_max_poc_lsb(picture.sps()),
            shift: picture.poc - poc,
            anchor: Anchor::at(Some(poc)),
            highest_poc: poc,
            keyframe_poc: poc,
            rasl_type: None,
            is_detached: false,
            surplus: 0,
            neighbours: SmallVec::new(),
        }
    }

    fn has_sps_of(&self, picture: &Picture) -> bool {
        let sps = &picture.parameter_sets.sps;
        Arc::ptr_eq(&self.sps, sps) || self.sps == *sps
    }

    fn output_poc(&self, picture: &Picture) -> i64 {
        picture.poc - self.shift
    }

    /// Where a picture with `poc` belongs in `neighbours`.
    fn index_of(&self, poc: i64) -> usize {
        self.neighbours.iter().take_while(|neighbour| neighbour.reference.poc < poc).count()
    }

    /// Whether a decoder has had to put out the first of `neighbours`.
    fn first_is_bumped(&self) -> bool {
        self.neighbours.len() > usize::from(self.sps.max_num_reorder_pics())
    }

    /// The number of pictures that wait for output.
    fn waiting_count(&self) -> usize {
        if self.first_is_bumped() { self.neighbours.len() - 1 } else { self.neighbours.len() }
    }

    /// Whether a decoder would derive this POC, and show its picture in order.
    fn is_free(&self, poc: i64) -> bool {
        let index = self.index_of(poc);
        let precedes_bumped = index == 0 && self.first_is_bumped();
        let is_taken = self.neighbours.get(index).is_some_and(|next| next.reference.poc == poc);
        self.anchor.reaches(poc, self.max_poc_lsb) && !precedes_bumped && !is_taken
    }

    /// Whether the picture can be kept in this sequence. Between two repeats of another picture,
    /// it would take the viewer back in time.
    fn fits(&self, picture: &Picture, edit: &Edit) -> bool {
        let poc = self.output_poc(picture);
        let (before, after) = self.neighbours.split_at(self.index_of(poc));
        let is_in_order = before.last().is_none_or(|neighbour| neighbour.shows < poc)
            && after.first().is_none_or(|neighbour| neighbour.shows > poc);
        !self.is_detached && edit.poc_shift == self.shift && self.is_free(poc) && is_in_order
    }

    /// Lets the POC of the output run on where the POC of the input starts anew, or jumps.
    fn detach(&mut self, nal_type: NalType, picture: &Picture) {
        let may_have_leading = nal_type.is_irap() && nal_type != NalType::IDR_N_LP;
        let step = if may_have_leading { LEADING_ROOM.min(picture.max_poc_lsb() / 2) } else { 1 };
        self.shift = picture.poc - (self.highest_poc + step);
        self.is_detached = true;
        self.rasl_type = None;
    }

    /// The NAL unit type of the repeat for a picture of `nal_type`. Only a keyframe that was kept
    /// has leading pictures.
    fn repeat_type(&self, nal_type: NalType) -> NalType {
        match self.rasl_type {
            Some(rasl_type) if nal_type.is_rasl() => rasl_type,
            Some(_) if nal_type.is_leading() => NalType::RADL_R,
            _ => NalType::TRAIL_R,
        }
    }

    /// The places in the DPB that the `listed` references and the current picture leave.
    fn room_beside(&self, listed: Slots) -> u32 {
        self.dpb_size.saturating_sub(1 + listed.count_ones())
    }

    /// For a repeat that is the latest picture so far. It can copy only the last neighbour, which
    /// is therefore worth more than the oldest references.
    fn make_room_for_last_neighbour(&self, picture: &Picture, decoder: &mut Decoder) {
        let pocs = &picture.references.pocs;
        while let Some(oldest) = each_slot(decoder.held()).min_by_key(|&slot| pocs[slot]) {
            let listed = decoder.held();
            let lists_last = self.neighbours.last().is_some_and(|last| last.slot & listed != 0);
            if lists_last || self.room_beside(listed) > 0 {
                return;
            }
            decoder.lose(1 << oldest);
        }
    }

    /// Adds to `spare_references` the neighbours that are not `listed` anyway, latest first, as far
    /// as the DPB has room. The bumped neighbour is let go unless the picture `needs_bumped`.
    fn hold_neighbours(
        &mut self,
        nal_type: NalType,
        picture: &Picture,
        listed: Slots,
        needs_bumped: bool,
        spare_references: &mut SpareReferences,
    ) {
        let mut room = self.room_beside(listed);
        let releases_first = self.first_is_bumped() && !needs_bumped;
        // Only a leading picture may list what is shown before the last keyframe.
        let lowest_poc = if nal_type.is_leading() { i64::MIN } else { self.keyframe_poc };
        for (index, neighbour) in self.neighbours.iter_mut().enumerate().rev() {
            neighbour.slot &= listed;
            if neighbour.slot & picture.references.long_term != 0 {
                neighbour.reference.is_long_term = true;
            }
            if neighbour.slot != 0 {
                continue;
            }
            let is_released = index == 0 && releases_first;
            if room == 0 || is_released || neighbour.reference.poc < lowest_poc {
                neighbour.is_copyable = false;
            }
            // A picture that waits for output fills a place in the DPB, listed or not.
            room = room.saturating_sub(1);
            if neighbour.is_copyable {
                spare_references.pictures.push(neighbour.reference);
            }
        }
    }

    /// The neighbour before `poc` if a repeat may predict from that, and else the one after.
    fn neighbour_to_copy(&self, repeat_type: NalType, poc: i64) -> Option<&Neighbour> {
        let is_allowed = |neighbour: &&Neighbour| {
            // A RADL picture may predict only from its keyframe and from other RADL pictures.
            let suits_radl = neighbour.is_radl || neighbour.reference.poc == self.keyframe_poc;
            neighbour.is_copyable && (repeat_type != NalType::RADL_R || suits_radl)
        };
        let (before, after) = self.neighbours.split_at(self.index_of(poc));
        before.last().filter(is_allowed).or(after.first().filter(is_allowed))
    }

    /// Enters the POC of a picture or a repeat that is output.
    fn note_poc(&mut self, nal_type: NalType, poc: i64) {
        self.highest_poc = self.highest_poc.max(poc);
        if !nal_type.is_leading() {
            self.anchor = Anchor::at(Some(poc));
        }
    }

    /// Enters a picture or a repeat that later repeats may copy. `shows` and `slot` are as in
    /// `Neighbour`.
    fn add_neighbour(&mut self, nal_type: NalType, picture: &Picture, shows: i64, slot: Slots) {
        let poc = self.output_poc(picture);
        // What follows a keyframe cannot reach past it, so even a keyframe that the input hides has
        // to be copied. But a keyframe that is sent again is older than the picture on screen.
        let is_new_keyframe = nal_type.is_irap() && !picture.is_resent_keyframe;
        if !picture.pic_output && !is_new_keyframe {
            return;
        }
        let neighbour = Neighbour {
            reference: ReferencePicture { poc, is_long_term: false },
            shows,
            slot,
            is_copyable: true,
            is_radl: nal_type == NalType::RADL_R,
        };
        let first_was_bumped = self.first_is_bumped();
        self.neighbours.insert(self.index_of(poc), neighbour);
        if first_was_bumped {
            self.neighbours.remove(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parser::parse_bundled;
    use crate::picture::AccessUnit;

    /// POCs 0 to 29 in each GOP, after an IDR_N_LP picture. Nothing is reordered.
    const P_CHAIN: &str = "x265-camera-p-only";
    /// Starts with the POCs 0, 8, 4, 2, 1, 3, 6. Up to three pictures are reordered.
    const PYRAMID: &str = "hm-4-layers-open-gop";

    /// Drives a `Filling` and its `Decoder` as the gates do. Access units go by their index.
    struct Feed {
        units: Vec<AccessUnit>,
        filling: Filling,
        decoder: Decoder,
    }

    impl Feed {
        /// Keeps the first `kept` access units of `stream`.
        fn new(stream: &str, kept: usize) -> Self {
            let units = parse_bundled(stream);
            let mut feed = Self { units, filling: Filling::default(), decoder: Decoder::default() };
            for index in 0..kept {
                feed.keep(index).unwrap();
            }
            feed
        }

        fn keep(&mut self, index: usize) -> Clearance {
            let nal_type = self.units[index].header.unwrap().nal_type;
            let picture = self.units[index].picture.as_ref().unwrap();
            self.decoder.retire_references(picture.references.surviving);
            let edit = self.filling.judge(nal_type, picture, Ok(Edit::default()), &self.decoder)?;
            self.decoder.store(picture);
            self.filling.keep(nal_type, picture, &Decision { fate: Fate::Shown, edit });
            Ok(edit)
        }

        fn repeat(&mut self, index: usize) -> Option<Edit> {
            let header = self.units[index].header.unwrap();
            let picture = self.units[index].picture.as_ref().unwrap();
            self.decoder.retire_references(picture.references.surviving);
            let blocked = Err(Cause::Dependency);
            assert_eq!(
                self.filling.judge(header.nal_type, picture, blocked, &self.decoder),
                blocked
            );
            self.decoder.note_removed(header, picture);
            self.filling.repeat(header.nal_type, picture, &mut self.decoder)
        }

        /// The POC of the picture that the repeat of an access unit copies.
        fn copied_for(&mut self, index: usize) -> Option<i64> {
            self.repeat(index)?;
            self.filling.spare_references().copied
        }
    }

    #[test]
    fn a_repeat_copies_the_picture_before_it_even_if_that_is_a_repeat() {
        let mut feed = Feed::new(P_CHAIN, 3);
        assert_eq!(feed.copied_for(3), Some(2));
        assert_eq!(feed.copied_for(4), Some(3));
    }

    #[test]
    fn a_repeat_finds_its_neighbour_in_output_order_and_not_in_decoding_order() {
        let mut feed = Feed::new(PYRAMID, 3);
        assert_eq!(feed.copied_for(3), Some(0), "POC 2, among 0, 4 and 8");
        assert_eq!(feed.copied_for(4), Some(0), "POC 1");
        assert_eq!(feed.copied_for(5), Some(2), "POC 3");
        assert_eq!(feed.copied_for(6), Some(4), "POC 6");
    }

    #[test]
    fn a_kept_picture_becomes_a_plain_reference_so_that_a_repeat_may_copy_it() {
        let mut feed = Feed::new(PYRAMID, 4);
        assert!(feed.units[4].role.sub_layer_non_reference);
        assert_eq!(feed.keep(4), Ok(Edit { nal_type: Some(NalType::TRAIL_R), ..Edit::default() }));
    }

    #[test]
    fn no_picture_is_kept_in_front_of_a_repeat_of_an_earlier_one() {
        let mut feed = Feed::new(PYRAMID, 2);
        assert_eq!(feed.copied_for(2), Some(0), "POC 4");
        // With POC 2, the viewer would see pictures 0, 2 and 0.
        assert_eq!(feed.keep(3), Err(Cause::Dependency));
    }

    #[test]
    fn the_poc_runs_on_through_a_repeated_keyframe_and_only_a_keyframe_can_follow() {
        let mut feed = Feed::new(P_CHAIN, 30);
        let edit = feed.repeat(30).unwrap();
        assert_eq!(edit.nal_type, Some(NalType::TRAIL_R));
        assert_eq!(edit.poc_shift, -30, "POC 0 of the input becomes POC 30");
        assert_eq!(feed.filling.spare_references().copied, Some(29));
        assert_eq!(feed.keep(31), Err(Cause::Dependency));
        assert_eq!(feed.keep(60), Ok(Edit::default()));
    }

    #[test]
    fn nothing_is_repeated_before_the_first_keyframe_or_after_a_drain() {
        assert_eq!(Feed::new(P_CHAIN, 0).repeat(0), None);

        let mut feed = Feed::new(P_CHAIN, 3);
        feed.decoder.drain();
        assert_eq!(feed.repeat(3), None);
    }
}

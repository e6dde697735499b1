// SPDX-License-Identifier: MPL-2.0

//! Finds, for `fill=auto`, what can stand in for a removed picture under the source's own SPS.
//!
//! `fill=repeat` prepares the whole stream for repeats (see `filling`). Here nothing is prepared, so
//! that filling can begin at any moment, and the pictures that are kept stay as they are. A hole
//! needs only a picture now and then, and there are three ways to make one:
//!
//! | Way | When | What |
//! |---|---|---|
//! | In place | Later pictures may predict from earlier ones | A repeat with the removed picture's type and POC, which keeps their references |
//! | Diverted | Only an intra picture can follow | A repeat with a POC of its own. The next kept picture starts a sequence |
//! | Blank | Nothing can be copied | A hidden IDR picture, which later repeats copy, hidden too |

use super::decision::{Edit, ReferencePicture, SpareReferences};
use super::sequence_start::with_free_poc;
use crate::decoder::{Decoder, Position};
use crate::h265::{NalHeader, NalType, Sps};
use crate::picture::Picture;
use crate::picture::references::Slots;
use smallvec::SmallVec;
use std::ops::Range;
use std::sync::Arc;

/// The POCs of diverted repeats are this far apart, which leaves room for a few that are decoded
/// later and shown earlier.
const POC_STEP: i64 = 4;

/// A removed picture that needs a stand-in.
pub struct Vacancy<'a> {
    pub picture: &'a Picture,
    pub temporal_id: u8,
    /// The NAL unit type that the picture would have been output with, if it had a place there.
    pub nal_type: Option<NalType>,
    /// Whether the stand-in must not be shown.
    pub hides: bool,
    /// Whether the references of the input may be given up for it.
    pub is_overdue: bool,
}

/// A reference picture of the output.
#[derive(Clone, Copy)]
struct Stored {
    reference: ReferencePicture,
    header: NalHeader,
    /// Its slot in the input, while the decoder holds it for later pictures. Otherwise 0.
    slot: Slots,
    /// The picture of the input whose pixels it has. `None` if it is blank.
    pixels: Option<Position>,
}

/// A picture or repeat that is shown.
#[derive(Clone, Copy)]
struct Shown {
    position: Position,
    /// As in `Stored`.
    pixels: Option<Position>,
}

/// A coded video sequence of the output. POCs are those of the output.
struct Sequence {
    sps: Arc<Sps>,
    keyframe_poc: i64,
    /// In decoding order.
    stored: SmallVec<[Stored; 8]>,
    /// The last two in output order. No repeat is put in front of both.
    latest: Option<Shown>,
    before_latest: Option<Shown>,
    /// The unused POCs between those two, if `latest` is a diverted repeat.
    free_pocs: Range<i64>,
}

/// Where a stand-in belongs in output order.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Hidden,
    Latest,
    BeforeLatest,
}

#[derive(Default)]
pub struct Sparse {
    /// `None` while nothing is known that a repeat could copy.
    sequence: Option<Sequence>,
    spare_references: SpareReferences,
}

impl Sparse {
    /// The whole reference picture set of the last stand-in.
    pub fn spare_references(&self) -> &SpareReferences {
        &self.spare_references
    }

    /// For output that is not entered here, or that only a keyframe may follow.
    pub fn end_sequence(&mut self) {
        self.sequence = None;
    }

    /// Whether the output consists of a blank picture and its repeats.
    pub fn is_blank(&self) -> bool {
        let last = self.sequence.as_ref().and_then(|sequence| sequence.stored.last());
        last.is_some_and(|last| last.pixels.is_none())
    }

    /// Enters a picture that is kept, once the `decoder` has stored it. `header` is its header in
    /// the output.
    pub fn keep(
        &mut self,
        header: NalHeader,
        picture: &Picture,
        edit: &Edit,
        is_shown: bool,
        decoder: &Decoder,
    ) {
        let references = &picture.references;
        let poc = picture.poc - edit.poc_shift;
        let earlier = decoder.held() & !references.own;
        let is_first = self.sequence.is_none() && earlier == 0 && decoder.is_latest(picture);
        if is_first || picture.starts_sequence || edit.starts_sequence() {
            self.sequence = Some(Sequence::new(picture, poc));
        }
        let Some(sequence) = &mut self.sequence else { return };
        sequence.follow_input(earlier, references.long_term);
        // Decoders pass such a picture over, and its reference picture set too.
        if picture.skipped {
            return;
        }
        if header.nal_type.is_irap() {
            sequence.keyframe_poc = poc;
        }
        sequence.stored.retain(|stored| stored.slot != 0);
        let position = Position::of(picture);
        sequence.store(header, poc, references.own, Some(position));
        if is_shown {
            sequence.show(Shown { position, pixels: Some(position) });
        }
    }

    /// Enters a stand-in if there can be one, and sets `spare_references`. The `decoder` has been
    /// told of the removal.
    pub fn fill(&mut self, vacancy: &Vacancy, decoder: &mut Decoder) -> Option<Edit> {
        let picture = vacancy.picture;
        let sps = &picture.parameter_sets.sps;
        self.sequence.take_if(|sequence| decoder.is_drained() || sequence.sps != *sps);
        let has_references = decoder.held() != 0;
        let Some(sequence) = &mut self.sequence else {
            if has_references && !vacancy.is_overdue {
                return None;
            }
            return self.blank(picture, decoder);
        };
        sequence.follow_input(decoder.held(), picture.references.long_term);
        let order = sequence.order_of(vacancy)?;
        let spare_references = &mut self.spare_references;

        let order_count = decoder.order_count();
        let has_own_poc = order_count.continues(picture) && order_count.follows(picture);
        if has_own_poc && (has_references || order == Order::BeforeLatest) {
            let edit = sequence.repeat_in_place(vacancy, order, decoder, spare_references);
            if edit.is_some() || !vacancy.is_overdue {
                return edit;
            }
        }
        let edit = sequence.repeat_diverted(vacancy, order, decoder, spare_references);
        if edit.is_some() || order == Order::BeforeLatest {
            return edit;
        }
        self.blank(picture, decoder)
    }

    fn blank(&mut self, picture: &Picture, decoder: &mut Decoder) -> Option<Edit> {
        if !picture.parameter_sets.can_hide_a_repeat() {
            return None;
        }
        let as_idr = Edit::as_idr(picture);
        let edit = with_free_poc(as_idr, NalType::IDR_W_RADL, picture, decoder.held_pocs());
        let header = NalHeader::base_layer(edit.nal_type?, 0);
        let poc = picture.poc - edit.poc_shift;
        self.sequence.insert(Sequence::new(picture, poc)).store(header, poc, 0, None);
        self.spare_references = SpareReferences::default();
        decoder.note_diverted_poc(header, poc);
        Some(Edit { unlisted: Slots::MAX, flattens: true, hides_repeat: true, ..edit })
    }
}

impl Sequence {
    fn new(picture: &Picture, keyframe_poc: i64) -> Self {
        Self {
            sps: picture.parameter_sets.sps.clone(),
            keyframe_poc,
            stored: SmallVec::new(),
            latest: None,
            before_latest: None,
            free_pocs: 0..0,
        }
    }

    /// Notes which slots are still `held`, and which of them are `long_term` now.
    fn follow_input(&mut self, held: Slots, long_term: Slots) {
        for stored in &mut self.stored {
            stored.slot &= held;
            stored.reference.is_long_term |= stored.slot & long_term != 0;
        }
    }

    fn store(&mut self, header: NalHeader, poc: i64, slot: Slots, pixels: Option<Position>) {
        let reference = ReferencePicture { poc, is_long_term: false };
        self.stored.push(Stored { reference, header, slot, pixels });
    }

    fn show(&mut self, shown: Shown) {
        let is_after = |other: Option<Shown>| other.is_none_or(|it| shown.position > it.position);
        if is_after(self.latest) {
            self.before_latest = self.latest.replace(shown);
        } else if is_after(self.before_latest) {
            self.before_latest = Some(shown);
        }
    }

    /// `None` if the vacancy has no place in output order that a repeat could take.
    fn order_of(&self, vacancy: &Vacancy) -> Option<Order> {
        let position = Position::of(vacancy.picture);
        let latest = match self.latest {
            Some(latest) if !vacancy.hides => latest,
            _ if vacancy.picture.parameter_sets.can_hide_a_repeat() => return Some(Order::Hidden),
            _ => return None,
        };
        if position > latest.position {
            Some(Order::Latest)
        } else if self.before_latest.is_none_or(|before| position > before.position) {
            Some(Order::BeforeLatest)
        } else {
            None
        }
    }

    /// The stored pictures that a repeat with `header` may predict from, in decoding order.
    fn copyable(&self, header: NalHeader) -> impl DoubleEndedIterator<Item = &Stored> {
        let last_poc = self.stored.last().map(|last| last.reference.poc);
        self.stored.iter().filter(move |stored| {
            let poc = stored.reference.poc;
            // Switching points and temporal nesting never bar the picture just before.
            let is_just_below =
                Some(poc) == last_poc && stored.header.temporal_id < header.temporal_id;
            let is_base_reference = stored.header.temporal_id == 0
                && !stored.header.nal_type.is_sub_layer_non_reference();
            let suits_type = match header.nal_type {
                nal_type if nal_type.is_rasl() => true,
                nal_type if nal_type.is_leading() => poc == self.keyframe_poc,
                _ => poc >= self.keyframe_poc,
            };
            (is_just_below || is_base_reference) && suits_type
        })
    }

    /// A picture that looks like `shown`, for a repeat with `header` to copy.
    fn copy_of(&self, shown: Option<Shown>, header: NalHeader) -> Option<Stored> {
        let pixels = shown?.pixels;
        self.copyable(header).rfind(|stored| stored.pixels == pixels).copied()
    }

    /// The picture that a repeat with `header` is to copy.
    fn source(&self, order: Order, header: NalHeader) -> Option<Stored> {
        let like_latest = self.copy_of(self.latest, header);
        match order {
            Order::Latest => like_latest,
            Order::Hidden => like_latest.or(self.copyable(header).next_back().copied()),
            // A leading picture often cannot reach back, and then shows its keyframe early.
            Order::BeforeLatest if header.nal_type.is_leading() => {
                self.copy_of(self.before_latest, header).or(like_latest)
            }
            Order::BeforeLatest => self.copy_of(self.before_latest, header),
        }
    }

    fn repeat_in_place(
        &mut self,
        vacancy: &Vacancy,
        order: Order,
        decoder: &mut Decoder,
        spare_references: &mut SpareReferences,
    ) -> Option<Edit> {
        let picture = vacancy.picture;
        let header = NalHeader::base_layer(vacancy.nal_type?, vacancy.temporal_id);
        if header.nal_type.is_irap() || picture.skipped {
            return None;
        }
        let poc_shift = decoder.order_count().shift();
        let poc = picture.poc - poc_shift;
        let mut source = self.source(order, header)?;
        // The repeats after this one copy the latest picture.
        let for_later = self.copy_of(self.latest, header).unwrap_or(source);
        let is_listed = |stored: &&Stored| {
            let poc = stored.reference.poc;
            stored.slot != 0 || poc == source.reference.poc || poc == for_later.reference.poc
        };
        let mut listed: SmallVec<[Stored; 8]> =
            self.stored.iter().filter(is_listed).copied().collect();
        let dpb_size = self.sps.ordering[usize::from(header.temporal_id)].max_dec_pic_buffering;
        let fits = listed.len() < usize::from(dpb_size) || listed.iter().all(|it| it.slot != 0);
        if !fits {
            if order != Order::Hidden {
                return None;
            }
            // Nobody sees this repeat, so it may copy a reference that the DPB holds anyway.
            source = *self.copyable(header).rfind(|stored| stored.slot != 0)?;
            listed.retain(|stored| stored.slot != 0);
        }
        // The next kept picture may name a long-term reference by the low bits of its POC alone.
        let is_ambiguous =
            listed.iter().any(|stored| (stored.reference.poc - poc) % picture.max_poc_lsb() == 0);
        if is_ambiguous {
            return None;
        }

        self.stored = listed;
        self.enter_repeat(picture, order, header, poc, source, spare_references);
        decoder.note_derived_poc(header, picture, poc_shift, false);
        if order != Order::Hidden {
            // An earlier picture that is shown after all would take the viewer back in time.
            let position = Position::of(picture);
            decoder.raise_floor(source.pixels.map_or(position, |pixels| pixels.max(position)));
        }
        Some(repeat_edit(header, poc_shift, order))
    }

    fn repeat_diverted(
        &mut self,
        vacancy: &Vacancy,
        order: Order,
        decoder: &mut Decoder,
        spare_references: &mut SpareReferences,
    ) -> Option<Edit> {
        let picture = vacancy.picture;
        let has_room = self.sps.ordering[0].max_dec_pic_buffering > 1;
        if !has_room || picture.parameter_sets.obstacle.is_some() {
            return None;
        }
        let order_count = decoder.order_count();
        let is_in_reach = |&poc: &i64| order_count.reaches(poc, picture.max_poc_lsb());
        let highest = order_count.highest_output_poc()?;
        let mut header = NalHeader::base_layer(NalType::TRAIL_R, 0);
        let mut source = self.source(order, header)?;
        let poc = if order == Order::BeforeLatest {
            // Lower sub-layers may allow no reordering, so this repeat stays in its own.
            let temporal_id = vacancy.temporal_id;
            let nal_type = if temporal_id > 0 { NalType::TSA_N } else { NalType::TRAIL_N };
            source = self.copy_of(self.latest, header)?;
            header = NalHeader::base_layer(nal_type, temporal_id);
            self.free_pocs.find(is_in_reach)?
        } else {
            (highest + 1..=highest + POC_STEP).rfind(is_in_reach)?
        };
        if order == Order::Latest {
            self.free_pocs = highest + 1..poc;
        }

        source.slot = 0;
        self.stored = SmallVec::from_slice(&[source]);
        self.enter_repeat(picture, order, header, poc, source, spare_references);
        decoder.note_diverted_poc(header, poc);
        Some(repeat_edit(header, picture.poc - poc, order))
    }

    /// Enters a repeat whose reference picture set is all that is `stored`.
    fn enter_repeat(
        &mut self,
        picture: &Picture,
        order: Order,
        header: NalHeader,
        poc: i64,
        source: Stored,
        spare_references: &mut SpareReferences,
    ) {
        spare_references.copied = Some(source.reference.poc);
        spare_references.pictures = self.stored.iter().map(|stored| stored.reference).collect();
        // The syntax names long-term pictures from the latest to the earliest.
        spare_references.pictures.sort_by_key(|reference| -reference.poc);
        self.store(header, poc, 0, source.pixels);
        if order != Order::Hidden {
            self.show(Shown { position: Position::of(picture), pixels: source.pixels });
        }
    }
}

fn repeat_edit(header: NalHeader, poc_shift: i64, order: Order) -> Edit {
    Edit {
        nal_type: Some(header.nal_type),
        poc_shift,
        // None of the source's set stays: `spare_references` is the repeat's whole set.
        unlisted: Slots::MAX,
        flattens: header.temporal_id == 0,
        hides_repeat: order == Order::Hidden,
        ..Edit::default()
    }
}

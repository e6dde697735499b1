// SPDX-License-Identifier: MPL-2.0

//! Keeps the output flowing for what takes it.
//!
//! A muxer or a payloader needs its holes filled: `holes` says when, and `sparse` with what. A reader
//! or a decoder may need one more picture from the backlog, to let go of the last.

use super::announcer::most_b_frames;
use super::candidate::{Candidate, Route};
use super::decision::{Announcement, Decision, Edit, Fate, SpareReferences};
use super::holes::{Holes, LONGEST_PAUSE, Urgency};
use super::sparse::{Sparse, Vacancy};
use crate::decoder::Decoder;
use crate::h265::{ActiveParameterSets, NalHeader, NalType, Obstacle};
use crate::options::{Consumers, Plan, Treatment};
use crate::picture::AccessUnit;
use crate::report::{Reports, Warning};
use crate::time::Time;
use std::sync::Arc;

/// At this frame rate, a second picture leaves the backlog before a default `queue` of sound is full.
const MIN_RATE_FOR_PREROLL: f64 = 2.0;
/// Beside sound, `holes` may ask for a picture inside a run of B frames that lasts longer than this.
const SHORT_RUN: Time = Time::from_millis(200);

/// When `fill=auto` is to fill holes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum FillNeed {
    /// Nothing waits for the output.
    #[default]
    Never,
    /// While the output's SPS lets pictures be reordered. A picture cannot then last until the next
    /// by its duration.
    IfReordered,
    /// The output must not pause.
    Always,
    /// As `Always`, but repeats are shown only where they have to push reordered pictures out of a
    /// decoder.
    AlwaysUnseen,
}

/// Whether an unwanted picture may wait in the backlog.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holding {
    Allowed,
    /// The oldest held picture has to leave now, to keep the output flowing.
    InPlaceOfOldest,
    /// A repeat may have to take the picture's place, so it is decided in its turn.
    Barred,
}

#[derive(Default)]
pub struct Flow {
    /// Whether `fill` allows any filling.
    may_fill: bool,
    need: FillNeed,
    /// Whether holes are to be filled now.
    is_needed: bool,
    /// Whether the output's SPS lets pictures be reordered.
    is_reordered: bool,
    /// Whether only chosen pictures may be shown, so that all repeats are hidden.
    has_chooser: bool,
    consumers: Consumers,
    segment_start: Time,
    /// Whether the reader of the output gets a picture only once the next has begun.
    has_lagging_reader: bool,
    /// How many pictures have been shown since the start or the last seek.
    shown: u64,
    is_last_output_shown: bool,
    holes: Holes,
    sparse: Sparse,
    /// Whether the last decision was a repeat or a blank picture from `sparse`.
    has_just_filled: bool,
    /// The parameter sets of the last keyframe, if it has brought their PPS for hidden repeats.
    early_pps_for: Option<Arc<ActiveParameterSets>>,
}

impl Flow {
    pub fn new(plan: &Plan) -> Self {
        Self {
            may_fill: plan.fills_holes,
            has_chooser: plan.chooser().is_some(),
            holes: Holes::new(plan),
            ..Self::default()
        }
    }

    /// For a seek.
    pub fn restart(&mut self) {
        self.holes.restart();
        self.sparse = Sparse::default();
        self.has_just_filled = false;
        self.early_pps_for = None;
        self.shown = 0;
    }

    pub fn set_consumers(&mut self, consumers: Consumers) {
        self.set_need(if consumers.need_flow() { FillNeed::Always } else { FillNeed::Never });
        self.consumers = consumers;
        self.holes.set_consumers(consumers, self.has_chooser);
    }

    pub fn start_segment(&mut self, start: Time) {
        self.segment_start = start;
    }

    pub fn set_need(&mut self, need: FillNeed) {
        self.need = if self.may_fill { need } else { FillNeed::Never };
        self.set_needed(matches!(self.need, FillNeed::Always | FillNeed::AlwaysUnseen));
    }

    pub fn expect_lagging_reader(&mut self) {
        self.has_lagging_reader = true;
    }

    fn set_needed(&mut self, is_needed: bool) {
        // Pictures are entered only while they may have to be copied.
        if !is_needed {
            self.sparse.end_sequence();
        }
        self.is_needed = is_needed;
    }

    /// Whether holes are filled, and this picture's stream allows that.
    pub fn fills(&self, unit: &AccessUnit) -> bool {
        self.is_needed && unit.can_be_rewritten() && obstacle_of(unit).is_none()
    }

    /// For an access unit whose turn has come.
    pub fn holding_for(&self, candidate: Candidate, announced: Announcement) -> Holding {
        let unit = candidate.unit;
        // The pictures that were fetched for a late join have no time of their own to fill.
        if unit.is_preroll {
            return Holding::Allowed;
        }
        if candidate.treatment.repeats() {
            return Holding::Barred;
        }
        let is_chosen = self.has_chooser && !candidate.controls.keep.is_idle();
        // A decoder with two threads also holds a picture until the next comes. Among B frames the
        // picture has no time to spare for that.
        let decoder_lags = self.consumers.decoder && announced.is_in_order && self.shown > 1;
        if (self.has_lagging_reader || decoder_lags) && self.is_last_output_shown && is_chosen {
            return Holding::InPlaceOfOldest;
        }
        if !self.fills(unit) {
            return Holding::Allowed;
        }
        // A held picture that leaves hidden fills a hole as a hidden repeat would, and keeps the GOP
        // from being sent twice.
        if !is_chosen {
            Holding::Barred
        } else if self.holes.urgency(unit, Time::ZERO) > Urgency::None {
            Holding::InPlaceOfOldest
        } else {
            Holding::Allowed
        }
    }

    /// Whether the first picture has just been shown, and a backlog would let nothing follow it for
    /// long. It would stay in a decoder's threads, and a player with sound could not start.
    pub fn would_stall_player(&self, candidate: Candidate, expects_reordering: bool) -> bool {
        let is_sparse = match candidate.controls.output_framerate {
            Some(rate) => rate.per_second() < MIN_RATE_FOR_PREROLL,
            None => self.has_chooser && !expects_reordering,
        };
        self.consumers.decoder && self.shown == 1 && is_sparse
    }

    /// Whether the edit list of an MP4 file would hide a picture, if its track ended now. `mp4mux` ends
    /// the list at the last DTS plus a duration. A parser cuts that duration to one frame, and the
    /// element can raise the DTS only up to the PTS.
    fn is_track_short(&self) -> bool {
        self.is_needed && self.consumers.has_parser_before_mp4 && self.holes.is_last_output_deep()
    }

    /// Whether the next picture has to wait for the one after it, to learn if it `closes_track`. One
    /// that is due is output anyway.
    pub fn may_close_track(&self, unit: &AccessUnit) -> bool {
        self.is_track_short() && self.holes.urgency(unit, Time::ZERO) == Urgency::None
    }

    /// Whether the picture in its turn has to make such a track long enough. `next` follows it, unless
    /// the stream ends.
    pub fn closes_track(&self, next: Option<&AccessUnit>) -> bool {
        self.is_track_short() && next.is_none_or(|next| self.consumers.splits && next.role.irap)
    }

    /// Whether a keyframe is to bring the PPS of the hidden repeats that a long run of B frames may need.
    /// If that came later, `h265parse` and `rtph265depay` would change their caps. A muxer behind them
    /// may then fail, and `avdec_h265` forgets its references.
    pub fn needs_hiding_pps_early(&self, candidate: Candidate) -> bool {
        let unit = candidate.unit;
        let short_run = if self.consumers.interleaves { SHORT_RUN } else { LONGEST_PAUSE };
        self.consumers.rebuild_caps()
            && self.fills(unit)
            && candidate.treatment.can_thin_under(candidate.controls)
            && unit.picture.as_ref().is_some_and(|picture| {
                let run = unit.pace() * (most_b_frames(picture.sps()) as i64 + 1);
                self.is_reordered && run > short_run && picture.parameter_sets.can_hide_a_repeat()
            })
    }

    /// The time since the last picture or repeat.
    pub fn pause_before(&self, candidate: Candidate) -> Time {
        self.holes.pause_before(candidate.unit, candidate.delay)
    }

    /// The reference picture set of the last decision, if that was made here.
    pub fn spare_references(&self) -> Option<&SpareReferences> {
        self.has_just_filled.then(|| self.sparse.spare_references())
    }

    /// To be called for each picture, before it is decided.
    pub fn advance(&mut self, candidate: Candidate, announced: Announcement) {
        if let Some(picture) = &candidate.unit.picture {
            self.is_reordered = picture.sps().max_num_reorder_pics() > 0 && !announced.is_in_order;
        }
        if self.need == FillNeed::IfReordered {
            self.set_needed(self.is_reordered);
        }
        self.has_just_filled = false;
        if self.is_needed && candidate.route != Route::Replay {
            self.holes.note_input(candidate.unit);
        }
        // Each GOP gets a blank picture of its own, so that a receiver can still join.
        if candidate.unit.role.irap && self.sparse.is_blank() {
            self.sparse.end_sequence();
        }
    }

    /// Puts a picture in the place of a removed one, if the output needs that and there can be one.
    /// `nal_type` is as in `Vacancy`.
    pub fn fill(
        &mut self,
        candidate: Candidate,
        nal_type: Option<NalType>,
        decoder: &mut Decoder,
        reports: &mut Reports,
    ) -> Option<Edit> {
        let unit = candidate.unit;
        let has_place = !unit.is_preroll && !unit.is_trimmed && candidate.route != Route::Replay;
        if !self.is_needed || !has_place {
            return None;
        }
        let urgency = self.holes.urgency(unit, candidate.delay);
        if !self.fills(unit) {
            if urgency == Urgency::Overdue
                && let Some(warning) = why_not_filled(candidate)
            {
                reports.warn_once(warning);
            }
            return None;
        }
        let stays_unseen = self.need == FillNeed::AlwaysUnseen && !self.is_reordered;
        let only_closes_track = candidate.request.closes_track && urgency == Urgency::None;
        let hides = self.has_chooser || stays_unseen || only_closes_track || !unit.is_output();
        if urgency == Urgency::None && !self.has_other_reason(candidate, hides, decoder) {
            return None;
        }
        let mut vacancy = Vacancy {
            picture: unit.picture.as_ref()?,
            temporal_id: unit.role.temporal_id,
            nal_type,
            hides,
            is_overdue: urgency == Urgency::Overdue,
        };
        let mut edit = self.sparse.fill(&vacancy, decoder);
        // A B frame may have no place among the shown pictures, and a hidden repeat needs none.
        if edit.is_none() && !hides && self.is_worth_a_hidden_repeat(candidate, urgency) {
            vacancy.hides = true;
            edit = self.sparse.fill(&vacancy, decoder);
        }
        self.has_just_filled = edit.is_some();
        let mut edit = edit?;
        // The PPS for hidden repeats is not sent twice in a GOP. A copy would have the TemporalId of its
        // own access unit, and a depayloader would take it for a new PPS.
        let needs_pps = edit.starts_sequence() || !self.has_hiding_pps(unit);
        edit.brings_hiding_pps = edit.hides_repeat && needs_pps;
        Some(edit)
    }

    /// Whether the last keyframe has brought the PPS that a hidden repeat of this picture needs.
    fn has_hiding_pps(&self, unit: &AccessUnit) -> bool {
        let Some(of_keyframe) = &self.early_pps_for else { return false };
        let Some(picture) = &unit.picture else { return false };
        Arc::ptr_eq(of_keyframe, &picture.parameter_sets)
    }

    /// For a picture that no shown repeat can stand in for.
    fn is_worth_a_hidden_repeat(&self, candidate: Candidate, urgency: Urgency) -> bool {
        let unit = candidate.unit;
        if self.has_hiding_pps(unit) || !self.consumers.rebuild_caps() {
            return urgency > Urgency::None || self.is_track_short();
        }
        // A change of caps is better only than a hang, or than the loss of a file's last picture.
        let would_hang =
            self.consumers.interleaves && self.holes.must_not_skip(unit, candidate.delay);
        would_hang || candidate.request.closes_track
    }

    /// Whether a repeat is wanted though no muxer would wait too long for the next picture.
    fn has_other_reason(&self, candidate: Candidate, hides: bool, decoder: &Decoder) -> bool {
        let unit = candidate.unit;
        if candidate.treatment.repeats() || candidate.route != Route::InTurn {
            return false;
        }
        // With no reference left, no kept picture will push the last one out of a decoder. Nor does
        // a leading picture, which is shown before it.
        let frees_last_picture = self.holes.is_picture_held_back() && decoder.held() == 0;
        (frees_last_picture && !hides && !unit.role.leading)
            || candidate.request.closes_track
            || self.holes.is_last_chance_in_output_order(unit)
    }

    /// For each access unit that is output, once the `decoder` has had it.
    pub fn note_output(&mut self, candidate: Candidate, decision: &Decision, decoder: &Decoder) {
        let unit = candidate.unit;
        if unit.counts() {
            if self.consumers.recorder {
                self.holes.watch_start(unit, self.segment_start);
            }
            self.holes.note_output(unit, candidate.delay);
            self.is_last_output_shown = decision.fate == Fate::Shown;
            self.shown += u64::from(self.is_last_output_shown);
        }
        let is_keyframe =
            decision.edit.starts_sequence() || (unit.role.irap && !decision.fate.is_repeated());
        if is_keyframe {
            self.early_pps_for = match &unit.picture {
                Some(picture) if decision.edit.brings_hiding_pps => {
                    Some(picture.parameter_sets.clone())
                }
                _ => None,
            };
        }
        if !self.is_needed {
            return;
        }
        if decision.fate.is_repeated() && self.has_just_filled {
            if decision.edit.starts_sequence() {
                self.holes.note_blank();
            } else if !decision.hides() {
                self.holes.note_shown_repeat();
            }
            return;
        }
        if let Some(picture) = &unit.picture
            && let Some(header) = unit.header
        {
            let is_shown = decision.fate == Fate::Shown && picture.is_output();
            if is_shown {
                self.holes.note_shown_picture(picture.sps().max_num_reorder_pics());
            }
            let nal_type = decision.edit.nal_type.unwrap_or(header.nal_type);
            let header = NalHeader { nal_type, ..header };
            self.sparse.keep(header, picture, &decision.edit, is_shown, decoder);
        }
        let ends = unit.sequence_ends;
        let ends_sequence = ends.after_picture || (ends.before_picture && unit.header.is_none());
        // `fill=repeat` has its own account of what can be copied.
        if ends_sequence || candidate.treatment.repeats() {
            self.sparse.end_sequence();
        }
    }
}

/// What rules out even blank pictures.
fn obstacle_of(unit: &AccessUnit) -> Option<Obstacle> {
    if unit.role.layered {
        return Some(Obstacle::Layers);
    }
    unit.picture.as_ref()?.parameter_sets.obstacle.filter(|obstacle| obstacle.bars_filling())
}

/// `None` for a picture that cannot be read, which says nothing of its stream.
fn why_not_filled(candidate: Candidate) -> Option<Warning> {
    if candidate.treatment == Treatment::RemoveByNalHeaders {
        let why = "inspect=nal-headers";
        return Some(Warning::CannotFill { why, remedy: "use inspect=slice-headers" });
    }
    let obstacle = obstacle_of(candidate.unit)?;
    let remedy = if obstacle == Obstacle::Layers {
        "set max-layer-id=0, or take the limits off the queues of the muxer's other streams"
    } else {
        "take the limits off the queues of the muxer's other streams"
    };
    Some(Warning::CannotFill { why: obstacle.name(), remedy })
}

// SPDX-License-Identifier: MPL-2.0

//! Says what the parameter sets of the output announce, where that differs from the source's.
//!
//! An announcement is made in `codec_data` or at a keyframe, and holds for a whole sequence.
//!
//! - **No reordering.** A decoder holds back as many shown pictures as the SPS may reorder. That is
//!   two for x265's B frames, and so two seconds at `output-framerate=1/1`. But pictures that are
//!   further apart than a run of B frames is long come in decoding order anyway. If that ceases to
//!   hold, as when the rate is raised, the GOP is sent again under the source's SPS.
//! - **The frame rate**, if it is even and cannot change.
//! - **New HRD timing**, for `timing-info=auto`, once pictures can be removed.

use super::candidate::{Candidate, Wanted};
use super::decision::{Announcement, Decision, Edit, Fate};
use crate::decoder::{Decoder, Position};
use crate::h265::{ActiveParameterSets, MAX_SUB_LAYERS, MAX_TEMPORAL_ID, Sps};
use crate::options::{Cadence, Consumers, Controls, Keep, Packaging, Plan, TimingInfo, Treatment};
use crate::picture::AccessUnit;
use crate::time::{FrameRate, Time};

/// A decoder that holds pictures for longer than this makes a player with sound stall, and a live
/// receiver late. Below it, the source's SPS is worth more, since it suits any rate.
const LONGEST_DECODER_DELAY: Time = Time::from_millis(500);
/// A run of listed pictures is over once none has been shown for this long.
const END_OF_RUN: Time = Time::from_millis(200);
/// The run of B frames to reckon with where the SPS gives no bound. Hardware encoders stop at 7.
const USUAL_B_FRAMES: u64 = 7;
/// The levels of a pyramid of 32 pictures.
const DEEPEST_PYRAMID: u64 = 5;

/// What an announcement depends on.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub parameter_sets: &'a ActiveParameterSets,
    /// The source's frame rate, unless that is a guess.
    pub source_rate: Option<FrameRate>,
    pub controls: &'a Controls,
    /// Whether the access units may lack the delimiter that MPEG-TS needs.
    pub lacks_delimiter: bool,
}

impl<'a> Situation<'a> {
    fn of(candidate: Candidate<'a>) -> Option<Self> {
        let unit = candidate.unit;
        Some(Self {
            parameter_sets: &unit.picture.as_ref()?.parameter_sets,
            source_rate: unit.frame_rate(),
            controls: candidate.controls,
            lacks_delimiter: unit.delimiter.is_none(),
        })
    }
}

/// How far the controls can be relied on.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
pub enum Outlook {
    #[default]
    MayChange,
    Fixed,
    /// The controls are fixed, but the program changes the timestamps.
    FixedAndRetimed,
}

/// Whether it has turned out that chosen pictures may be reordered after all.
#[derive(Clone, Copy, PartialEq, Eq, Default)]
enum Order {
    #[default]
    Holds,
    /// For as long as a run of listed pictures lasts.
    Suspended,
    /// A run of listed pictures has ended. A decoder holds the last of them until a sequence starts.
    Regained,
    Refuted,
}

#[derive(Default)]
pub struct Announcer {
    plan: Plan,
    consumers: Consumers,
    outlook: Outlook,
    /// Whether the load downstream has ever thinned the output.
    has_had_load: bool,
    /// What is in force. It outlasts a seek, as a decoder's parameter sets do.
    announced: Announcement,
    in_codec_data: Option<Announcement>,
    has_output: bool,
    order: Order,
    /// The paced time of the last picture that was shown.
    last_shown: Time,
}

impl Announcer {
    pub fn new(plan: &Plan) -> Self {
        Self { plan: plan.clone(), ..Self::default() }
    }

    pub fn set_consumers(&mut self, consumers: Consumers) {
        self.consumers = consumers;
    }

    pub fn set_outlook(&mut self, outlook: Outlook) {
        self.outlook = outlook;
    }

    pub fn note_load(&mut self) {
        self.has_had_load = true;
    }

    pub fn announced(&self) -> Announcement {
        self.announced
    }

    /// What `codec_data` is to announce. One that `is_new` makes a decoder start afresh.
    pub fn announce_in_codec_data(
        &mut self,
        situation: Option<Situation>,
        is_new: bool,
    ) -> Announcement {
        if let Some(earlier) = self.in_codec_data
            && self.has_output
            && !is_new
        {
            return earlier;
        }
        let mut announcement = situation.map(|it| self.wanted_in(it)).unwrap_or_default();
        // Whoever keeps `codec_data` may use it for any later sequence.
        announcement.is_in_order &= self.outlook != Outlook::MayChange;
        self.announced = announcement;
        self.in_codec_data = Some(announcement);
        announcement
    }

    /// Whether `codec_data` has to follow what a keyframe has just announced. A payloader sends the
    /// parameter sets of its `codec_data` behind those of the keyframe, so that they would win.
    pub fn renews_codec_data(&mut self) -> bool {
        let Some(earlier) = self.in_codec_data else { return false };
        let is_only_sent = self.consumers.sender && !self.consumers.recorder;
        let renews = earlier != self.announced && (is_only_sent || earlier.is_in_order);
        if renews {
            self.in_codec_data = Some(self.announced);
        }
        renews
    }

    /// For a picture whose turn has come. Pictures that are decoded after it are shown no earlier
    /// than it is decoded, so its timestamps tell whether a chosen one may precede it.
    pub fn check_order(&mut self, candidate: Candidate) {
        if self.announced.is_in_order
            && candidate.wanted != Wanted::No
            && let Some(rate) = candidate.controls.output_framerate
            && let Some(delay) = candidate.unit.stamps.output_delay()
            && self.wants_order(candidate)
        {
            let least_distance = rate.time_of(1).since(self.plan.tolerance() * 2);
            let is_too_near = delay > least_distance + candidate.unit.pace();
            if is_too_near && candidate.controls.keep != Keep::Keyframes {
                self.order = Order::Refuted;
            }
        }
        let pause = candidate.unit.time.paced.since(self.last_shown);
        if self.order == Order::Suspended && candidate.wanted == Wanted::No && pause > END_OF_RUN {
            self.order = Order::Regained;
        }
    }

    /// For a listed picture that is decoded before another, and shown after it.
    pub fn suspend_order(&mut self) {
        if self.order != Order::Refuted {
            self.order =
                if self.outlook == Outlook::MayChange { Order::Suspended } else { Order::Refuted };
        }
    }

    /// Whether the GOP is to be sent again now, to push a run of listed pictures out of a decoder.
    pub fn is_order_regained(&self, candidate: Candidate) -> bool {
        self.order == Order::Regained && !self.announced.is_in_order && self.wants_order(candidate)
    }

    /// Whether a chosen picture may yet come that is shown before the last.
    pub fn expects_reordering(&self) -> bool {
        matches!(self.order, Order::Suspended | Order::Refuted)
    }

    pub fn note_replay(&mut self) {
        if self.order == Order::Regained {
            self.order = Order::Holds;
        }
    }

    /// Whether the GOP may have to be sent again, to take back what its keyframe announces.
    pub fn needs_history(&self, candidate: Candidate) -> bool {
        let may_regain_order = self.order == Order::Suspended && self.consumers.watch_live();
        self.plan.chooser().is_some()
            && (self.announced.is_in_order || may_regain_order || self.wants_order(candidate))
    }

    /// Whether the pictures that are wanted now need the reordering that the SPS denies.
    pub fn is_order_outdated(&self, candidate: Candidate) -> bool {
        self.announced.is_in_order && !self.wants_order(candidate)
    }

    /// Whether a keyframe has to start a sequence, for the sake of a new SPS.
    pub fn needs_new_sequence(&self, candidate: Candidate) -> bool {
        if self.announced.is_in_order {
            return !self.wants_order(candidate);
        }
        // A listed picture among its leading ones would lose its references.
        self.wants_order(candidate) && !candidate.overtakes_listed
    }

    /// What a keyframe that is output with `edit` has to bring parameter sets for, if anything.
    pub fn announcement(
        &self,
        candidate: Candidate,
        edit: &Edit,
        decoder: &Decoder,
    ) -> Option<Announcement> {
        let starts_sequence = candidate.unit.picture.as_ref()?.starts_sequence
            || edit.starts_sequence()
            || !decoder.order_count().has_begun();
        let mut announcement = self.announced;
        if starts_sequence {
            announcement = self.wanted_in(Situation::of(candidate)?);
        }
        // A decoder that starts at a later keyframe would otherwise go by `codec_data`.
        let differs_from_codec_data = self.in_codec_data.is_some_and(|it| it != announcement);
        (announcement != self.announced || differs_from_codec_data).then_some(announcement)
    }

    /// For every picture, once its decision is final.
    pub fn note_decision(&mut self, unit: &AccessUnit, decision: &Decision, decoder: &mut Decoder) {
        self.announced = decision.edit.announcement.unwrap_or(self.announced);
        self.has_output |= decision.fate.is_output();
        if decision.fate == Fate::Shown {
            self.last_shown = unit.time.paced;
        }
        // A picture that would break the announcement is too late to be shown.
        if self.announced.is_in_order
            && decision.fate == Fate::Shown
            && let Some(picture) = &unit.picture
            && picture.is_output()
        {
            decoder.raise_floor(Position::of(picture));
        }
    }

    fn wanted_in(&self, situation: Situation) -> Announcement {
        Announcement {
            is_in_order: self.is_in_order(situation),
            frame_rate: self.even_rate(situation),
            has_new_timing: self.announced.has_new_timing || self.needs_new_timing(situation),
        }
    }

    fn wants_order(&self, candidate: Candidate) -> bool {
        Situation::of(candidate).is_some_and(|situation| self.is_in_order(situation))
    }

    fn is_in_order(&self, situation: Situation) -> bool {
        let Situation { parameter_sets, controls, .. } = situation;
        let sps = &parameter_sets.sps;
        let is_fixed = self.outlook != Outlook::MayChange;
        let is_possible = (is_fixed || self.consumers.watch_live())
            && sps.max_num_reorder_pics() > 0
            && !self.expects_reordering()
            && !sps.vui.field_seq
            && parameter_sets.obstacle.is_none()
            && matches!(self.plan.treatment, Treatment::Remove | Treatment::Hide);
        if !is_possible {
            return false;
        }
        let kept_layers = sps.ordering[usize::from(controls.max_temporal_id)];
        if is_fixed && (controls.keep == Keep::Keyframes || kept_layers.max_num_reorder_pics == 0) {
            return true;
        }
        // Where the GOP can be sent again, a guess will do. `check_order` puts a wrong one right.
        let guess = (!is_fixed).then_some(FrameRate::FALLBACK);
        let Some(source_rate) = situation.source_rate.or(guess) else { return false };
        let Some(distance) = self.distance(controls, source_rate) else { return false };
        let delay = f64::from(sps.max_num_reorder_pics()) * distance / source_rate.per_second();
        distance.floor() > longest_delay(sps) as f64
            && (is_fixed || delay > LONGEST_DECODER_DELAY.seconds())
    }

    /// The distance between two chosen pictures, in pictures of the source.
    fn distance(&self, controls: &Controls, source_rate: FrameRate) -> Option<f64> {
        match (controls.output_framerate, &self.plan.listed_pictures) {
            (Some(rate), None) => {
                let time = rate.time_of(1).since(self.plan.tolerance() * 2);
                // The small fraction allows for rounded times.
                Some(time.seconds() * source_rate.per_second() + 1e-3)
            }
            // A player needs the lone pictures on time, whatever `suspend_order` makes of the rest.
            (None, Some(list)) if self.outlook == Outlook::MayChange => {
                Some(list.greatest_distance() as f64)
            }
            (None, Some(list)) => Some(list.least_distance() as f64),
            (Some(_), Some(_)) | (None, None) => None,
        }
    }

    fn even_rate(&self, situation: Situation) -> Option<FrameRate> {
        let Situation { parameter_sets, controls, .. } = situation;
        let sps = &parameter_sets.sps;
        // FFmpeg 5.1 would misjudge the length of MPEG-TS. HRD timing counts in the source's ticks.
        let is_possible = self.outlook == Outlook::Fixed
            && self.plan.packaging != Packaging::Transport
            && parameter_sets.hrd.is_none()
            && sps.vui.hrd.is_none()
            && self.plan.external_schedule.is_none()
            && !sps.vui.field_seq;
        let treatment = self.plan.treatment.despite(parameter_sets.obstacle);
        match Cadence::of(&self.plan, controls, sps.max_sub_layers_minus1, treatment) {
            Cadence::Grid(rate) if is_possible => {
                (rate.per_second() < situation.source_rate?.per_second()).then_some(rate)
            }
            _ => None,
        }
    }

    /// Whether the source's HRD timing may become untrue.
    fn needs_new_timing(&self, situation: Situation) -> bool {
        let Situation { parameter_sets, controls, .. } = situation;
        let Some(clocked) = &parameter_sets.hrd else { return false };
        // Behind a parser, `matroskamux` ends the recording when the SPS changes.
        let may_change_sps = !self.has_output || !self.consumers.recorder;
        if self.plan.timing_info != TimingInfo::Auto || !may_change_sps {
            return false;
        }
        // A constant rate has no room for the delimiters that MPEG-TS adds.
        let outgrows_rate = self.plan.packaging == Packaging::Transport
            && situation.lacks_delimiter
            && clocked.hrd.schedules(MAX_TEMPORAL_ID).any(|schedule| schedule.cbr);
        outgrows_rate
            || self.has_had_load
            || self.plan.treatment.rewrites_all()
            || self.plan.trim.is_some()
            || controls.can_thin(parameter_sets.sps.max_sub_layers_minus1)
    }
}

/// The most pictures by which one can be shown later than it is decoded.
fn longest_delay(sps: &Sps) -> u64 {
    u64::from(sps.ordering[MAX_SUB_LAYERS - 1].max_num_reorder_pics) + most_b_frames(sps)
}

/// The longest run of B frames to reckon with.
pub fn most_b_frames(sps: &Sps) -> u64 {
    let ordering = sps.ordering[MAX_SUB_LAYERS - 1];
    let reorder = u64::from(ordering.max_num_reorder_pics);
    match ordering.max_latency_increase_plus1.checked_sub(1) {
        Some(increase) => u64::from(increase),
        // Kvazaar gives the number of B frames, and others the depth of their pyramid.
        None if reorder > DEEPEST_PYRAMID => USUAL_B_FRAMES.max(reorder),
        None => USUAL_B_FRAMES.max((1 << reorder) - 1),
    }
}

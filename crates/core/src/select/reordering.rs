// SPDX-License-Identifier: MPL-2.0

//! Says when the SPS of the output announces no reordering.
//!
//! A decoder holds back as many shown pictures as the SPS may reorder. That is two for x265's B
//! frames, and so two seconds at `output-framerate=1/1`. But pictures that are further apart than a
//! run of B frames is long come in decoding order anyway.
//!
//! The claim is made at a keyframe and holds for its sequence. A picture that would break it is too
//! late, and is not shown. So when the rate is raised, the GOP is sent again under the source's SPS.

use super::candidate::Candidate;
use super::decision::{Decision, Fate, Reordering};
use crate::decoder::{Decoder, Position};
use crate::h265::{MAX_SUB_LAYERS, Sps};
use crate::options::{Plan, Treatment};
use crate::picture::AccessUnit;
use crate::time::Time;

/// A decoder that holds pictures for longer than this makes a player with sound stall, and a live
/// receiver late. Below it, the source's SPS is worth more, since it suits any rate.
const LONGEST_DECODER_DELAY: Time = Time::from_millis(500);
/// The run of B frames to reckon with where the SPS gives no bound. Hardware encoders stop at 7.
const USUAL_B_FRAMES: u64 = 7;
/// The levels of a pyramid of 32 pictures.
const DEEPEST_PYRAMID: u64 = 5;

#[derive(Default)]
pub struct ReorderingChoice {
    /// Whether the output is watched as it is made, and no header keeps its first SPS.
    is_watched: bool,
    /// Twice `output-tolerance`, by which two chosen pictures may come closer.
    slack: Time,
    /// The least distance between two of `output-pictures`.
    listed_distance: Option<u64>,
    /// What the last keyframe has announced. It outlasts a seek, as a decoder's SPS does.
    announced: Reordering,
    /// Whether the stream has shown that it reorders further than was reckoned.
    is_refuted: bool,
}

impl ReorderingChoice {
    pub fn new(plan: &Plan) -> Self {
        Self {
            slack: plan.tolerance() * 2,
            listed_distance: plan.listed_pictures.as_ref().map(|list| list.least_distance()),
            ..Self::default()
        }
    }

    pub fn set_watched(&mut self, is_watched: bool) {
        self.is_watched = is_watched;
    }

    pub fn announced(&self) -> Reordering {
        self.announced
    }

    /// What a keyframe would announce in the turn of `candidate`.
    pub fn wanted(&self, candidate: Candidate) -> Reordering {
        let is_possible =
            self.is_watched && !self.is_refuted && candidate.treatment == Treatment::Hide;
        if is_possible && self.are_pictures_far_apart(candidate) {
            Reordering::None
        } else {
            Reordering::AsSource
        }
    }

    /// What a keyframe has to bring parameter sets for, if anything.
    pub fn announcement(&self, candidate: Candidate) -> Option<Reordering> {
        let wanted = self.wanted(candidate);
        // A decoder that starts at a later keyframe would otherwise take the SPS in `codec_data`.
        let needs_sets = self.announced == Reordering::None || wanted == Reordering::None;
        needs_sets.then_some(wanted)
    }

    /// For every picture, once its decision is final.
    pub fn note_decision(&mut self, unit: &AccessUnit, decision: &Decision, decoder: &mut Decoder) {
        self.announced = decision.edit.reordering.unwrap_or(self.announced);
        if self.announced == Reordering::None
            && decision.fate == Fate::Shown
            && let Some(picture) = &unit.picture
            && picture.is_output()
        {
            decoder.raise_floor(Position::of(picture));
        }
    }

    /// Whether the GOP may have to be sent again, to take back what its keyframe announces.
    pub fn needs_history(&self, candidate: Candidate) -> bool {
        self.announced == Reordering::None || self.wanted(candidate) == Reordering::None
    }

    /// Whether the pictures that are wanted now need the reordering that the SPS denies.
    pub fn is_outdated(&self, candidate: Candidate) -> bool {
        self.announced == Reordering::None && self.wanted(candidate) == Reordering::AsSource
    }

    /// For a wanted picture that is too late to be shown.
    pub fn note_late_picture(&mut self, candidate: Candidate) {
        if self.announced == Reordering::None && self.wanted(candidate) == Reordering::None {
            self.is_refuted = true;
        }
    }

    fn are_pictures_far_apart(&self, candidate: Candidate) -> bool {
        let unit = candidate.unit;
        let Some(picture) = &unit.picture else { return false };
        let Some(distance) = self.least_distance(candidate) else { return false };
        let sps = picture.sps();
        let delay = picture_interval(unit) * i64::from(sps.max_num_reorder_pics());
        picture.field.is_none()
            && distance > longest_b_run(sps)
            && delay.seconds() * distance as f64 > LONGEST_DECODER_DELAY.seconds()
    }

    /// The least distance between two chosen pictures, in pictures of the source.
    fn least_distance(&self, candidate: Candidate) -> Option<u64> {
        match (candidate.controls.output_framerate, self.listed_distance) {
            (Some(rate), None) => {
                let time = rate.time_of(1).since(self.slack);
                // The small fraction allows for rounded times.
                Some((time.seconds() / picture_interval(candidate.unit).seconds() + 0.01) as u64)
            }
            (None, listed) => listed,
            (Some(_), Some(_)) => None,
        }
    }
}

fn picture_interval(unit: &AccessUnit) -> Time {
    unit.rate.declared().map_or(unit.time.step, |rate| rate.time_of(1)).max(Time::from_nanos(1))
}

/// The most pictures that can follow one in decoding order, and precede it in output order.
fn longest_b_run(sps: &Sps) -> u64 {
    let ordering = sps.ordering[MAX_SUB_LAYERS - 1];
    let reorder = u64::from(ordering.max_num_reorder_pics);
    match ordering.max_latency_increase_plus1.checked_sub(1) {
        // `SpsMaxLatencyPictures`
        Some(increase) => reorder + u64::from(increase),
        // Kvazaar gives the number of B frames, and others the depth of their pyramid.
        None if reorder > DEEPEST_PYRAMID => USUAL_B_FRAMES.max(reorder),
        None => USUAL_B_FRAMES.max((1 << reorder) - 1),
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Tells the user what the decisions come to. Nothing here changes a decision.

mod blame;
mod futility;
mod stall;
mod switches;
mod usage;

use super::candidate::{Candidate, Route, Wanted};
use super::decision::{Cause, Fate};
use super::hierarchy::Class;
use super::rate::RateControl;
use super::request::Showing;
use crate::h265::Obstacle;
use crate::options::{Controls, Plan, Treatment};
use crate::picture::AccessUnit;
use crate::report::{Reason, Report, Reports, Warning};
use blame::Blame;
use futility::Futility;
use stall::StallWatch;
use switches::Switches;
use usage::UsageWatch;

/// A picture that has been decided.
#[derive(Clone, Copy)]
pub struct Observation<'a> {
    pub candidate: Candidate<'a>,
    /// The picture's present class, which may be lower than its class on arrival.
    pub class: Class,
    pub fate: Fate,
    /// The highest sub-layer that the controls and the stream let out.
    pub highest: u8,
}

#[derive(Default)]
pub struct Monitor {
    /// What the options ask for, whether or not the sequence allows it.
    asked: Treatment,
    has_backlog: bool,
    switches: Switches,
    blame: Blame,
    stall: StallWatch,
    futility: Futility,
    pub usage: UsageWatch,
}

impl Monitor {
    pub fn new(plan: &Plan) -> Self {
        Self {
            asked: plan.treatment,
            has_backlog: plan.backlog > 0,
            blame: Blame::new(plan),
            futility: Futility::new(plan),
            ..Self::default()
        }
    }

    /// For a seek.
    pub fn restart(&mut self) {
        self.switches = Switches::default();
        self.stall = StallWatch::default();
        self.usage.restart();
    }

    pub fn note_new_limits(&mut self) {
        self.switches.forget_rate_cuts();
    }

    /// The option for which the last access unit was removed or repeated, if it was.
    pub fn last_reason(&self) -> Option<Reason> {
        self.blame.last_reason()
    }

    /// To be called as each access unit arrives, so that no lookahead delays a keyframe request.
    pub fn note_arrival(&mut self, unit: &AccessUnit, controls: &Controls, reports: &mut Reports) {
        if unit.precedes_entry_point && unit.counts() && !controls.keep.is_idle() {
            self.stall.request_keyframe(unit.time.now, reports);
        }
    }

    /// For every access unit. One with a picture gets here through `observe`, unless it is in front
    /// of the first entry point: that wait is ordinary, and no stall.
    pub fn observe_fate(&mut self, candidate: Candidate, fate: Fate) {
        self.blame.assign(candidate, fate);
    }

    /// For a picture that is decided in its turn, or that goes into the backlog then.
    pub fn watch_switches(&mut self, seen: Observation, reports: &mut Reports) {
        let Candidate { unit, controls, .. } = seen.candidate;
        let cause = seen.fate.cause();
        self.futility.observe(unit, cause, controls, reports);
        let switch = self.switches.observe(unit, seen.class, cause, controls, seen.highest);
        if let Some(switch) = switch {
            reports.push(Report::Switch(switch));
        }
    }

    /// For every picture that has been decided. `speed` is the seconds of the stream that play in a
    /// second.
    pub fn observe(
        &mut self,
        seen: Observation,
        rate: &RateControl,
        speed: f64,
        reports: &mut Reports,
    ) {
        let Observation { candidate, class, fate, .. } = seen;
        let unit = candidate.unit;
        let cause = fate.cause();
        self.observe_fate(candidate, fate);
        if candidate.route == Route::Replay {
            return;
        }
        self.usage.observe(candidate, fate, speed, reports);
        if candidate.treatment != self.asked {
            self.name_obstacle(candidate, cause, reports);
        }
        if candidate.route == Route::InTurn && candidate.request.showing == Showing::ByControls {
            self.watch_switches(seen, reports);
        }
        // Whoever asks for keyframes alone, or for nothing, expects the output to rest.
        let is_expected_rest = cause.is_some() && candidate.controls.keep.is_idle();
        if class <= Class::BASE && !unit.role.leading && !is_expected_rest {
            self.watch_chain(unit, cause, rate, reports);
        }
    }

    /// For a keyframe or a picture of the chain of references, whose loss stalls the output.
    fn watch_chain(
        &mut self,
        unit: &AccessUnit,
        cause: Option<Cause>,
        rate: &RateControl,
        reports: &mut Reports,
    ) {
        // The GOP resumes by itself, unless a picture that should have done so is lost too.
        let resume_points = rate.resume_points();
        let will_resume = resume_points.are_expected()
            && !resume_points.is_at_resume_point()
            && !self.stall.is_stalled();
        match cause {
            None => self.stall.resume(),
            Some(Cause::Dependency) if will_resume => {}
            Some(Cause::Dependency | Cause::Chosen(Reason::DropUndecodable)) => {
                self.stall.note_stall(unit.time.now, rate, reports);
            }
            Some(_) => {}
        }
    }

    /// For a picture whose sequence does not allow what the options ask for.
    fn name_obstacle(&self, candidate: Candidate, cause: Option<Cause>, reports: &mut Reports) {
        let obstacle =
            candidate.unit.picture.as_ref().and_then(|picture| picture.parameter_sets.obstacle);
        let Some(name) = obstacle.map(Obstacle::name) else { return };
        let is_wanted = candidate.wanted != Wanted::No;
        if self.asked.repeats() {
            reports.warn_once(Warning::CannotRepeat(name));
        } else if self.has_backlog && is_wanted {
            reports.warn_once(Warning::CannotHold(name));
        } else if cause.is_none() && !is_wanted {
            reports.warn_once(Warning::CannotHide(name));
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Learns from QoS reports how long downstream takes for a picture, and how far behind it is.
//!
//! A consumer that is late never waits. So the time between two of its late reports is what the
//! pictures between them have cost. A report's `proportion` serves only for a start: it stays high
//! however many pictures are removed, since it also counts the holes that they leave.

use crate::picture::AccessUnit;
use crate::time::Time;
use std::collections::VecDeque;

/// The share of its time that downstream is to be busy. With the rest it catches up.
const UTILISATION: f64 = 0.9;
/// The weight of a new picture in the mean cost.
const NEW_WEIGHT: f64 = 1.0 / 16.0;
/// A measurement counts as at most this multiple of the mean, so one hiccup cuts no GOP short.
const MAX_FACTOR: f64 = 4.0;
/// In seconds. Reports that are in time do not show what downstream could take. So the cost halves
/// in this time, until a picture is late again.
const HALF_LIFE_IN_TIME: f64 = 0.75;
/// In seconds. The cost also fades while pictures are late, since the source may be the cause.
const HALF_LIFE_WHILE_LATE: f64 = 20.0;
/// In seconds. A picture that is in time says nothing of a longer hole behind it.
const GOOD_NEWS_LASTS: f64 = 0.125;
/// In seconds. Without output there are no reports, so silence this long counts as good news.
const SILENCE: f64 = 5.0;
/// Reports this many of the source's steps apart have a hole between them.
const HOLE: f64 = 1.5;
/// A proportion is a running mean of about this many pictures.
const PROPORTION_MEMORY: u32 = 32;
/// Times in reports that differ by less than this are the same.
const PRECISION: Time = Time::from_millis(1);
/// No picture is shown this long after one that follows it in decoding order.
const MAX_REORDERING: Time = Time::from_secs(2);
const MAX_UNREPORTED: usize = 1024;

/// What a sink says of a picture that has reached it.
#[derive(Debug, Clone, Copy)]
pub struct LoadReport {
    /// The picture's PTS, unless that is unknown or the stream plays backwards.
    pub pts: Option<Time>,
    /// In running time. It is zero or less for a picture that came in time.
    pub lateness: Time,
    /// The time between pictures at the sink, less its waits, as a multiple of their duration.
    pub proportion: f64,
}

impl LoadReport {
    pub(crate) fn is_late(&self) -> bool {
        self.lateness > Time::ZERO
    }
}

#[derive(Clone, Copy)]
struct SentPicture {
    pts: Time,
    dts: Time,
    /// The paced time at which the picture left.
    left_at: Time,
}

/// A picture of the output that downstream has reported on. Times are in seconds.
#[derive(Clone, Copy)]
struct Arrival {
    pts: f64,
    /// Zero for a picture that came in time, since a sink waits with that.
    lateness: f64,
    /// The pictures since the arrival before, with this one. A decoder may have dropped the others.
    count: usize,
    /// When a live source would have brought all that a decoder needs to put the picture out.
    ready_at: f64,
    /// As in `SentPicture`.
    left_at: f64,
}

impl Arrival {
    /// By how much each picture since `previous` has added to the lateness.
    fn growth_since(&self, previous: &Self) -> f64 {
        (self.lateness - previous.lateness) / self.count as f64
    }

    /// What each picture since `previous` has cost. Downstream may have waited for a live source
    /// meanwhile, so the times give only bounds, and between those the `mean` holds.
    fn cost_since(&self, previous: &Self, mean: f64) -> f64 {
        let start = previous.pts + previous.lateness;
        let end = self.pts + self.lateness;
        let at_most = (end - start) / self.count as f64;
        let without_wait = (end - start.max(self.ready_at)) / self.count as f64;
        // A source that is late itself adds to the lateness, but not to its growth.
        let at_least = without_wait.min(mean + self.growth_since(previous));
        mean.max(at_least).min(at_most)
    }
}

/// Times are in seconds of the stream.
#[derive(Default)]
pub struct DownstreamLoad {
    /// The mean time that downstream takes for a picture. `None` while it keeps up with the source.
    cost: Option<f64>,
    /// The pictures that are on their way, in decoding order. `None` before the first report.
    unreported: Option<VecDeque<SentPicture>>,
    /// How many pictures a decoder holds back.
    reordering: usize,
    last_arrival: Option<Arrival>,
    /// The PTS in the last report, which may also be that of a repeat.
    last_reported: Option<Time>,
    /// For this many more reports, the proportion still counts a hole.
    distorted_reports: u32,
    /// The running time since the last report.
    since_report: f64,
    /// Whether that report was of lateness.
    was_late: bool,
}

impl DownstreamLoad {
    /// The frame rate that downstream can keep up with, unless it keeps up with the source.
    /// `source_step` is as for `report`.
    pub fn frame_rate(&self, source_step: impl FnOnce() -> f64) -> Option<f64> {
        let cost = self.cost?;
        // Downstream falls behind by no more than this, and so needs no more time to catch up.
        let overload = (cost - source_step()).max(0.0);
        Some((cost + overload).min(cost / UTILISATION).recip())
    }

    /// For an access unit of the source that is output at the paced time `left_at`.
    pub fn note_sent(&mut self, unit: &AccessUnit, left_at: Time) {
        let Some(unreported) = &mut self.unreported else { return };
        let Some(pts) = unit.stamps.pts else { return };
        if !unit.counts() {
            return;
        }
        if let Some(picture) = &unit.picture {
            self.reordering = picture.sps().max_num_reorder_pics().into();
        }
        if unreported.len() == MAX_UNREPORTED {
            unreported.pop_front();
        }
        unreported.push_back(SentPicture { pts, dts: unit.stamps.dts.unwrap_or(pts), left_at });
    }

    /// `source_step` is the time between the source's pictures, and `speed` the seconds of the
    /// stream that play in a second. Returns the paced time by which downstream will be done with
    /// all that has been sent, if the report shows that.
    pub fn report(&mut self, report: LoadReport, source_step: f64, speed: f64) -> Option<f64> {
        self.since_report = 0.0;
        self.was_late = report.is_late();
        let claimed_cost = self.claimed_cost(report, source_step);
        if report.is_late() {
            self.cost.get_or_insert(claimed_cost.unwrap_or(source_step));
        }
        let pts = report.pts?;
        let arrival = self.take_arrived(pts, report.lateness.seconds().max(0.0) * speed)?;
        let previous = self.last_arrival.replace(arrival);
        // A picture in time may have waited in a queue, so it shows only what dropping has saved.
        if !report.is_late() && arrival.count == 1 {
            return None;
        }

        let mut cost = self.cost?;
        if let Some(previous) = previous
            && previous.pts < arrival.pts
        {
            // A lateness that stands still hides the work, so the proportion holds while it can.
            let is_steady = arrival.growth_since(&previous).abs() < PRECISION.seconds();
            let measured = match claimed_cost {
                Some(claimed_cost) if is_steady => claimed_cost,
                _ => arrival.cost_since(&previous, cost),
            };
            let weight = 1.0 - (1.0 - NEW_WEIGHT).powi(arrival.count as i32);
            cost += (measured.clamp(0.0, MAX_FACTOR * cost) - cost) * weight;
            self.cost = Some(cost);
        }
        let on_their_way = self.unreported.iter().flatten();
        Some(on_their_way.fold(arrival.left_at + arrival.lateness, |busy_until, sent| {
            sent.left_at.seconds().max(busy_until + cost)
        }))
    }

    /// The cost by the report's proportion, unless that counts a hole or shows no overload.
    fn claimed_cost(&mut self, report: LoadReport, source_step: f64) -> Option<f64> {
        self.distorted_reports = self.distorted_reports.saturating_sub(1);
        if let Some(pts) = report.pts
            && let Some(last) = self.last_reported.replace(pts)
            && (pts - last).seconds() > HOLE * source_step
        {
            self.distorted_reports = PROPORTION_MEMORY;
        }
        let shows_overload = self.distorted_reports == 0 && report.proportion > 1.0;
        shows_overload.then(|| report.proportion.min(MAX_FACTOR) * source_step)
    }

    /// Takes the pictures up to `pts` off their way. `None` if there are none.
    fn take_arrived(&mut self, pts: Time, lateness: f64) -> Option<Arrival> {
        let unreported = self.unreported.get_or_insert_default();
        let has_arrived = |sent: &SentPicture| sent.pts <= pts + PRECISION;
        let arrived = unreported.iter().filter(|sent| has_arrived(sent));
        let count = arrived.clone().count();
        let left_at = arrived.max_by_key(|sent| sent.pts)?.left_at;
        // Older pictures with a later PTS are from before the timestamps jumped back.
        unreported.retain(|sent| !has_arrived(sent) && sent.left_at + MAX_REORDERING > left_at);
        let held_back = unreported.iter().take(self.reordering);
        let ready_at = held_back.map(|sent| sent.dts).fold(pts, Time::max).seconds();
        Some(Arrival { pts: pts.seconds(), lateness, count, ready_at, left_at: left_at.seconds() })
    }

    /// Moves on by `seconds` of running time. `source_step` is as for `report`.
    pub fn advance(&mut self, seconds: f64, source_step: impl FnOnce() -> f64) {
        let Some(cost) = self.cost else { return };
        let is_in_time = !self.was_late && self.since_report < GOOD_NEWS_LASTS;
        let is_silent = self.since_report > SILENCE;
        let half_life =
            if is_in_time || is_silent { HALF_LIFE_IN_TIME } else { HALF_LIFE_WHILE_LATE };
        self.since_report += seconds;
        let faded = cost * (-seconds / half_life).exp2();
        self.cost = (faded > source_step()).then_some(faded);
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Holds a picture, or the part of it that is a tile set, against the limits of every level.

use super::pace::Beat;
use super::wording::describe;
use crate::conformance::findings::{Breach, Findings, Latch};
use crate::conformance::notes::Note;
use crate::h265::{
    Factors, Hrd, LEVELS, Level, LevelClaim, Limits, MAX_PICTURE_RATE, Point, UNLIMITED,
};
use crate::report::{Check, Rule};

/// Far below one bit or sample, and far above the rounding of `f64`.
const TOLERANCE: f64 = 1.0 + 1e-12;

/// What stays the same from picture to picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Shape {
    pub samples: u64,
    pub width: u64,
    pub height: u64,
    pub tile_columns: u64,
    pub tile_rows: u64,
    pub dpb_size: u64,
    pub ctb_size: u64,
}

/// What one picture costs.
#[derive(Debug, Clone, Copy)]
pub struct Cost {
    pub slice_segments: u64,
    /// Of the NAL units.
    pub bytes: u64,
    /// By `Point`.
    pub bits: [u64; 2],
    pub opens_stream: bool,
}

type ByLevel = [f64; LEVELS.len()];

/// For each level, a buffer of its largest size that fills at its highest rate.
#[derive(Default)]
struct Buckets {
    rates: ByLevel,
    sizes: ByLevel,
    /// The bits that must have been waiting in it.
    backlogs: ByLevel,
}

/// What one rule has seen under the current claim.
#[derive(Clone, Copy, Default)]
struct Record {
    /// The highest value that the claimed level allowed. A lower one tells nothing new.
    accepted: f64,
    latch: Latch,
    is_broken: bool,
}

pub struct Meter {
    check: Check,
    tile_set: Option<u64>,
    claim: LevelClaim,
    shape: Shape,
    /// One bit for each of `LEVELS`.
    failed: u16,
    /// Whether every picture had a known profile.
    is_complete: bool,
    records: [Record; Rule::ALL.len()],
    /// By `Point`.
    buckets: [Buckets; 2],
}

impl Meter {
    pub fn new(
        tile_set: Option<u64>,
        claim: LevelClaim,
        shape: Shape,
        findings: &mut Findings,
    ) -> Self {
        let check = if tile_set.is_some() { Check::TileSets } else { Check::Level };
        let (records, buckets) = Default::default();
        let mut meter =
            Self { check, tile_set, claim, shape, failed: 0, is_complete: true, records, buckets };
        meter.reshape(claim, shape, findings);
        meter
    }

    pub fn claim(&self) -> LevelClaim {
        self.claim
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn minimum_level(&self) -> Option<Level> {
        let lowest = LEVELS.get(self.failed.trailing_ones() as usize);
        self.is_complete.then(|| lowest.map_or(UNLIMITED, |limits| limits.level))
    }

    pub fn reshape(&mut self, claim: LevelClaim, shape: Shape, findings: &mut Findings) {
        (self.claim, self.shape) = (claim, shape);
        self.records.iter_mut().for_each(|record| record.accepted = 0.0);
        let Some(factors) = claim.factors else {
            self.is_complete = false;
            return findings.note(Note::UnknownProfile(self.check, claim.profile_idc));
        };
        match claim.level() {
            Some(_) => findings.tested(self.check),
            None => findings.note(Note::UnknownLevel(self.check, claim.level_idc)),
        }
        for (buckets, point) in self.buckets.iter_mut().zip(Point::BOTH) {
            buckets.rates = LEVELS.each_ref().map(|limits| factors.bit_rate(limits, point) as f64);
            buckets.sizes = LEVELS.each_ref().map(|limits| factors.cpb_size(limits, point) as f64);
        }
        let Shape { samples, width, height, tile_columns, tile_rows, dpb_size, ctb_size } = shape;
        let lacks_tier =
            |limits: &Limits| (factors.high_tier && !limits.has_high_tier()).then_some((1, 0));
        self.rule_out(Rule::Tier, lacks_tier, findings);
        let least_ctb = |limits: &Limits| {
            Some((ctb_size, limits.min_ctb_size())).filter(|(own, least)| own < least)
        };
        self.rule_out(Rule::CtbSize, least_ctb, findings);
        self.hold_constant(Rule::PictureSize, samples, |limits| limits.max_luma_ps, findings);
        self.hold_constant(
            Rule::PictureDimension,
            width.max(height),
            Limits::max_dimension,
            findings,
        );
        self.hold_constant(
            Rule::TileColumns,
            tile_columns,
            |limits| limits.max_tile_cols,
            findings,
        );
        self.hold_constant(Rule::TileRows, tile_rows, |limits| limits.max_tile_rows, findings);
        self.hold_constant(
            Rule::DpbSize,
            dpb_size,
            |limits| limits.max_dpb_size(samples),
            findings,
        );
    }

    /// At each point, one schedule within the level is enough.
    pub fn hold_schedules(&mut self, hrd: &Hrd, sub_layer: u8, findings: &mut Findings) {
        let Some(factors) = self.claim.factors else { return };
        let mut excesses = [None; 2];
        for (at, limits) in LEVELS.iter().enumerate() {
            for point in Point::BOTH {
                let (rate, size) =
                    (factors.bit_rate(limits, point), factors.cpb_size(limits, point));
                let mut schedules =
                    hrd.schedules(sub_layer).filter(|schedule| schedule.point == point).peekable();
                let Some(&first) = schedules.peek() else { continue };
                if schedules.any(|schedule| schedule.bit_rate <= rate && schedule.cpb_size <= size)
                {
                    continue;
                }
                self.failed |= 1 << at;
                for (excess, (value, limit)) in
                    excesses.iter_mut().zip([(first.bit_rate, rate), (first.cpb_size, size)])
                {
                    if self.claim.index == Some(at) && value > limit {
                        excess.get_or_insert((value, limit));
                    }
                }
            }
        }
        for (rule, excess) in [Rule::BitRate, Rule::CpbSize].into_iter().zip(excesses) {
            self.settle_constant(rule, excess, findings);
        }
    }

    pub fn measure(&mut self, cost: &Cost, beat: &Beat, findings: &mut Findings) {
        let Some(factors) = self.claim.factors else { return };
        let segments = cost.slice_segments as f64;
        self.hold(
            Rule::SliceSegments,
            segments,
            1.0,
            |limits| limits.max_slice_segments as f64,
            findings,
        );
        self.hold_picture_rate(beat, findings);
        self.hold_compression(cost, beat, factors, findings);
        for point in Point::BOTH {
            self.fill_buckets(point, cost.bits[point as usize] as f64, beat, findings);
        }
        if beat.is_guess {
            findings.note(Note::NoFrameRate(self.check));
        }
    }

    pub fn hold_picture_rate(&mut self, beat: &Beat, findings: &mut Findings) {
        let Some(rate) = beat.picture_rate.filter(|_| self.claim.factors.is_some()) else { return };
        let mut samples = self.shape.samples as f64 * rate;
        if beat.is_guess {
            samples = samples.min(self.claim.sample_rate().unwrap_or(u64::MAX) as f64);
        }
        self.hold(Rule::SampleRate, samples, 1.0, |limits| limits.max_luma_sr as f64, findings);
    }

    fn hold_compression(
        &mut self,
        cost: &Cost,
        beat: &Beat,
        factors: Factors,
        findings: &mut Findings,
    ) {
        let has_removal_time = beat.slack.is_none();
        if cost.opens_stream {
            // Without removal times, some schedule has room for the headers and messages.
            let bytes =
                if has_removal_time { cost.bytes } else { cost.bits[Point::Vcl as usize] / 8 };
            let samples = self.shape.samples as f64;
            let limit = |limits: &Limits| {
                factors.bytes_for(limits, samples.max(limits.max_luma_sr as f64 / MAX_PICTURE_RATE))
            };
            self.hold(Rule::CompressionRatio, bytes as f64, 1.0, limit, findings);
            self.records[Rule::CompressionRatio as usize].accepted = 0.0;
        } else if let Some(elapsed) = beat.elapsed.filter(|_| has_removal_time) {
            let limit = |limits: &Limits| factors.bytes_for(limits, limits.max_luma_sr as f64);
            self.hold(
                Rule::CompressionRatio,
                cost.bytes as f64 / elapsed,
                elapsed,
                limit,
                findings,
            );
        }
    }

    fn fill_buckets(&mut self, point: Point, bits: f64, beat: &Beat, findings: &mut Findings) {
        let Buckets { rates, sizes, backlogs } = &mut self.buckets[point as usize];
        let (elapsed, slack) = (beat.elapsed.unwrap_or(f64::INFINITY), beat.slack.unwrap_or(0.0));
        let mut excess = None;
        // Rates and sizes grow with the level, so an empty buffer is empty at all higher levels.
        let lowest =
            (self.failed.trailing_ones() as usize).min(self.claim.index.unwrap_or(usize::MAX));
        for at in lowest..LEVELS.len() {
            let earlier = backlogs[at] - rates[at] * elapsed;
            if earlier <= 0.0 && bits <= sizes[at] {
                backlogs[at..].fill(bits);
                break;
            }
            let room = sizes[at] + if earlier > 0.0 { rates[at] * slack } else { 0.0 };
            backlogs[at] = earlier.max(0.0) + bits;
            // A guess may raise the minimum level, but never past the claimed one.
            let is_certain = !beat.is_guess || bits > sizes[at];
            if backlogs[at] > room * TOLERANCE && (is_certain || self.claim.index > Some(at)) {
                self.failed |= 1 << at;
                if self.claim.index == Some(at) {
                    excess = Some((backlogs[at], sizes[at], rates[at]));
                }
            }
            backlogs[at] = backlogs[at].min(room);
        }
        match excess {
            Some((_, size, _)) if bits > size => {
                self.violate_once(Rule::CpbSize, bits, size, findings)
            }
            Some((backlog, size, rate)) => {
                // The rate that would have brought the excess in time with this picture.
                let needed = rate + (backlog - size) / elapsed.max(1.0 / MAX_PICTURE_RATE);
                self.violate_once(Rule::BitRate, needed, rate, findings);
            }
            None => {}
        }
    }

    /// Marks the levels that `value` exceeds. Returns the limit if the claimed one is among them.
    fn compare(&mut self, value: f64, limit: impl Fn(&Limits) -> f64) -> Option<f64> {
        let exceeded =
            |limits: &Limits| Some(limit(limits)).filter(|limit| value > limit * TOLERANCE);
        for (at, limits) in LEVELS.iter().enumerate() {
            self.failed |= u16::from(exceeded(limits).is_some()) << at;
        }
        exceeded(&LEVELS[self.claim.index?])
    }

    /// A violation gives the value and the limit times `unit`.
    fn hold(
        &mut self,
        rule: Rule,
        value: f64,
        unit: f64,
        limit: impl Fn(&Limits) -> f64,
        findings: &mut Findings,
    ) {
        if value <= self.records[rule as usize].accepted {
            return;
        }
        match self.compare(value, limit) {
            Some(limit) => self.violate_once(rule, value * unit, limit * unit, findings),
            None => self.records[rule as usize].accepted = value,
        }
    }

    fn hold_constant(
        &mut self,
        rule: Rule,
        value: u64,
        limit: impl Fn(&Limits) -> u64,
        findings: &mut Findings,
    ) {
        let limit = self.compare(value as f64, |limits| limit(limits) as f64);
        self.settle_constant(rule, limit.map(|limit| (value, limit as u64)), findings);
    }

    /// For a limit that does not loosen with the level. `breach` gives the value and the limit.
    fn rule_out(
        &mut self,
        rule: Rule,
        breach: impl Fn(&Limits) -> Option<(u64, u64)>,
        findings: &mut Findings,
    ) {
        for (at, limits) in LEVELS.iter().enumerate() {
            self.failed |= u16::from(breach(limits).is_some()) << at;
        }
        self.settle_constant(rule, self.claim.index.and_then(|at| breach(&LEVELS[at])), findings);
    }

    /// A parameter that stays too large is one violation.
    fn settle_constant(&mut self, rule: Rule, excess: Option<(u64, u64)>, findings: &mut Findings) {
        let was_broken =
            std::mem::replace(&mut self.records[rule as usize].is_broken, excess.is_some());
        if let Some((value, limit)) = excess.filter(|_| !was_broken) {
            self.violate(rule, value, limit, findings);
        }
    }

    fn violate_once(&mut self, rule: Rule, value: f64, limit: f64, findings: &mut Findings) {
        let record = &mut self.records[rule as usize];
        if record.latch.trips(findings.place) && !record.is_broken {
            let limit = (limit * TOLERANCE) as u64;
            self.violate(
                rule,
                (value.round() as u64).max(limit.saturating_add(1)),
                limit,
                findings,
            );
        }
    }

    fn violate(&self, rule: Rule, value: u64, limit: u64, findings: &mut Findings) {
        let breach = Breach::new(self.check, rule, findings.place)
            .measured(value, limit)
            .in_tile_set(self.tile_set);
        findings.violate(breach, || {
            describe(rule, self.tile_set, value, limit, Level(self.claim.level_idc))
        });
    }
}

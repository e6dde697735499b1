// SPDX-License-Identifier: MPL-2.0

//! Compares a picture, or one tile set of it, with the limits of every level.

use super::pace::Spacing;
use super::wording::describe;
use crate::conformance::findings::{Debounce, Findings};
use crate::conformance::notes::Note;
use crate::h265::{
    Factors, Hrd, LEVELS, Level, LevelClaim, Limits, MAX_PICTURE_RATE, Point, UNLIMITED,
};
use crate::report::{Check, Rule, Violation};

/// Far below one bit or sample, and far above the rounding of `f64`.
const TOLERANCE: f64 = 1.0 + 1e-12;

/// The `level_idc` of levels 7, 7.1 and 7.2, whose limits are not in `LEVELS`.
const LATER_LEVELS: [u8; 3] = [210, 213, 216];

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

impl Shape {
    const RULES: [Rule; 7] = [
        Rule::Tier,
        Rule::CtbSize,
        Rule::PictureSize,
        Rule::PictureDimension,
        Rule::TileColumns,
        Rule::TileRows,
        Rule::DpbSize,
    ];

    /// The value and the limit, if this breaks one of `RULES` at a level.
    fn excess(&self, rule: Rule, high_tier: bool, limits: &Limits) -> Option<(u64, u64)> {
        let (value, limit) = match rule {
            Rule::Tier => (high_tier.into(), limits.has_high_tier().into()),
            Rule::CtbSize => (self.ctb_size, limits.min_ctb_size()),
            Rule::PictureSize => (self.samples, limits.max_luma_ps),
            Rule::PictureDimension => (self.width.max(self.height), limits.max_dimension()),
            Rule::TileColumns => (self.tile_columns, limits.max_tile_cols),
            Rule::TileRows => (self.tile_rows, limits.max_tile_rows),
            _ => (self.dpb_size, limits.max_dpb_size(self.samples)),
        };
        let is_broken = if rule == Rule::CtbSize { value < limit } else { value > limit };
        is_broken.then_some((value, limit))
    }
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
    /// An index in `LEVELS`. All higher levels have the same backlog as this one, so their own
    /// entries are not kept up to date.
    alike_from: usize,
}

/// What one rule has seen under the current claim.
#[derive(Clone, Copy, Default)]
struct Record {
    /// The highest value that the claimed level allowed. A lower one tells nothing new.
    accepted: f64,
    debounce: Debounce,
    is_broken: bool,
}

pub struct Meter {
    check: Check,
    tile_set: Option<u64>,
    /// Both change only through `reshape`.
    pub claim: LevelClaim,
    pub shape: Shape,
    /// One bit for each of `LEVELS` whose limits have been exceeded.
    failed: u16,
    /// Whether every picture had a known profile.
    is_complete: bool,
    has_noted_guess: bool,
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
        let mut meter = Self {
            check,
            tile_set,
            claim,
            shape,
            failed: 0,
            is_complete: true,
            has_noted_guess: false,
            records: Default::default(),
            buckets: Default::default(),
        };
        meter.reshape(claim, shape, findings);
        meter
    }

    pub fn minimum_level(&self) -> Option<Level> {
        let lowest = LEVELS.get(self.failed.trailing_ones() as usize);
        self.is_complete.then(|| lowest.map_or(UNLIMITED, |limits| limits.level))
    }

    pub fn reshape(&mut self, claim: LevelClaim, shape: Shape, findings: &mut Findings) {
        (self.claim, self.shape) = (claim, shape);
        self.records.iter_mut().for_each(|record| record.accepted = 0.0);
        let is_unknown = self.tile_set.is_none()
            && claim.level().is_none()
            && !LATER_LEVELS.contains(&claim.level_idc);
        self.report_parameter(
            Rule::UnknownLevel,
            is_unknown.then_some((claim.level_idc.into(), 0)),
            findings,
        );
        let Some(factors) = claim.factors else {
            self.is_complete = false;
            return findings.note(Note::UnknownProfile(self.check, claim.profile_idc));
        };
        match claim.level() {
            Some(_) => findings.tested(self.check),
            None if is_unknown => {}
            None => findings.note(Note::UnknownLevel(self.check, claim.level_idc)),
        }
        for (buckets, point) in self.buckets.iter_mut().zip(Point::BOTH) {
            buckets.rates = LEVELS.each_ref().map(|limits| factors.bit_rate(limits, point) as f64);
            buckets.sizes = LEVELS.each_ref().map(|limits| factors.cpb_size(limits, point) as f64);
        }
        for rule in Shape::RULES {
            let excess = |limits: &Limits| shape.excess(rule, factors.high_tier, limits);
            let claimed = self.rule_out(excess);
            self.report_parameter(rule, claimed, findings);
        }
    }

    /// At each point, one schedule within the level is enough.
    pub fn check_schedules(&mut self, hrd: &Hrd, sub_layer: u8, findings: &mut Findings) {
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
            self.report_parameter(rule, excess, findings);
        }
    }

    #[inline(always)]
    pub fn measure(&mut self, cost: &Cost, spacing: &Spacing, findings: &mut Findings) {
        let Some(factors) = self.claim.factors else { return };
        let limit = |limits: &Limits| limits.max_slice_segments as f64;
        self.check(Rule::SliceSegments, cost.slice_segments as f64, 1.0, limit, findings);
        self.check_picture_rate(spacing, findings);
        self.check_compression(cost, spacing, factors, findings);
        for point in Point::BOTH {
            self.fill_buckets(point, cost.bits[point as usize] as f64, spacing, findings);
        }
        if spacing.is_guess && !std::mem::replace(&mut self.has_noted_guess, true) {
            findings.note(Note::NoFrameRate(self.check));
        }
    }

    pub fn check_picture_rate(&mut self, spacing: &Spacing, findings: &mut Findings) {
        let Some(rate) = spacing.picture_rate.filter(|_| self.claim.factors.is_some()) else {
            return;
        };
        let mut samples = self.shape.samples as f64 * rate;
        if spacing.is_guess {
            samples = samples.min(self.claim.sample_rate().unwrap_or(u64::MAX) as f64);
        }
        self.check(Rule::SampleRate, samples, 1.0, |limits| limits.max_luma_sr as f64, findings);
    }

    fn check_compression(
        &mut self,
        cost: &Cost,
        spacing: &Spacing,
        factors: Factors,
        findings: &mut Findings,
    ) {
        let has_removal_time = spacing.slack.is_none();
        if cost.opens_stream {
            // Without removal times, some schedule has room for the headers and messages.
            let bytes =
                if has_removal_time { cost.bytes } else { cost.bits[Point::Vcl as usize] / 8 };
            let samples = self.shape.samples as f64;
            let limit = |limits: &Limits| {
                factors.bytes_for(limits, samples.max(limits.max_luma_sr as f64 / MAX_PICTURE_RATE))
            };
            self.check(Rule::CompressionRatio, bytes as f64, 1.0, limit, findings);
            self.records[Rule::CompressionRatio as usize].accepted = 0.0;
        } else if let Some(elapsed) = spacing.elapsed.filter(|_| has_removal_time) {
            let limit = |limits: &Limits| factors.bytes_for(limits, limits.max_luma_sr as f64);
            let bytes_per_second = cost.bytes as f64 / elapsed;
            self.check(Rule::CompressionRatio, bytes_per_second, elapsed, limit, findings);
        }
    }

    fn fill_buckets(
        &mut self,
        point: Point,
        bits: f64,
        spacing: &Spacing,
        findings: &mut Findings,
    ) {
        let Buckets { rates, sizes, backlogs, alike_from } = &mut self.buckets[point as usize];
        let (elapsed, slack) =
            (spacing.elapsed.unwrap_or(f64::INFINITY), spacing.slack.unwrap_or(0.0));
        let mut excess = None;
        // Rates and sizes grow with the level, so an empty buffer is empty at all higher levels.
        let lowest =
            (self.failed.trailing_ones() as usize).min(self.claim.index.unwrap_or(usize::MAX));
        let (first_alike, common) = (*alike_from, backlogs.get(*alike_from).copied());
        for at in lowest..LEVELS.len() {
            let backlog = common.filter(|_| at >= first_alike).unwrap_or(backlogs[at]);
            let earlier = backlog - rates[at] * elapsed;
            if earlier <= 0.0 && bits <= sizes[at] {
                (backlogs[at], *alike_from) = (bits, at);
                break;
            }
            *alike_from = at + 1;
            let room = sizes[at] + if earlier > 0.0 { rates[at] * slack } else { 0.0 };
            backlogs[at] = earlier.max(0.0) + bits;
            // A guess may raise the minimum level, but never past the claimed one.
            let is_certain = !spacing.is_guess || bits > sizes[at];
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

    /// Marks the levels at which there is an `excess`. Returns that at the claimed level.
    fn rule_out<T>(&mut self, excess: impl Fn(&Limits) -> Option<T>) -> Option<T> {
        for (at, limits) in LEVELS.iter().enumerate() {
            self.failed |= u16::from(excess(limits).is_some()) << at;
        }
        excess(&LEVELS[self.claim.index?])
    }

    /// A violation gives the value and the limit times `unit`.
    fn check(
        &mut self,
        rule: Rule,
        value: f64,
        unit: f64,
        limit: impl Fn(&Limits) -> f64,
        findings: &mut Findings,
    ) {
        if value > self.records[rule as usize].accepted {
            self.check_new_high(rule, value, unit, limit, findings);
        }
    }

    #[cold]
    fn check_new_high(
        &mut self,
        rule: Rule,
        value: f64,
        unit: f64,
        limit: impl Fn(&Limits) -> f64,
        findings: &mut Findings,
    ) {
        match self.rule_out(|limits| Some(limit(limits)).filter(|limit| value > limit * TOLERANCE))
        {
            Some(limit) => self.violate_once(rule, value * unit, limit * unit, findings),
            None => self.records[rule as usize].accepted = value,
        }
    }

    /// A parameter that stays too large is one violation.
    fn report_parameter(
        &mut self,
        rule: Rule,
        excess: Option<(u64, u64)>,
        findings: &mut Findings,
    ) {
        let was_broken =
            std::mem::replace(&mut self.records[rule as usize].is_broken, excess.is_some());
        if let Some((value, limit)) = excess.filter(|_| !was_broken) {
            self.violate(rule, value, limit, findings);
        }
    }

    fn violate_once(&mut self, rule: Rule, value: f64, limit: f64, findings: &mut Findings) {
        let record = &mut self.records[rule as usize];
        if record.debounce.admits(findings.place) && !record.is_broken {
            let limit = (limit * TOLERANCE) as u64;
            let value = (value.round() as u64).max(limit.saturating_add(1));
            self.violate(rule, value, limit, findings);
        }
    }

    fn violate(&self, rule: Rule, value: u64, limit: u64, findings: &mut Findings) {
        let violation = Violation::new(self.check, rule, findings.place).measured(value, limit);
        let value_and_limit = violation.value_and_limit.filter(|_| rule != Rule::UnknownLevel);
        findings
            .violate(Violation { tile_set: self.tile_set, value_and_limit, ..violation }, || {
                describe(rule, self.tile_set, value, limit, Level(self.claim.level_idc))
            });
    }
}

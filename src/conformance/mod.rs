// SPDX-License-Identifier: MPL-2.0

//! Checks on the stream as it leaves.
//!
//! They play a decoder that only counts. From the headers as written they derive order and
//! references for themselves, and fill model buffers: that of pictures (`order`), and that of bits
//! (`timing`). `level` holds sizes and rates against their limits. What breaks a rule goes to
//! `findings`, which reports a run of breaches once.

mod counts;
mod findings;
mod level;
mod notes;
mod order;
mod structure;
mod timing;

use crate::h265::MAX_SUB_LAYERS;
use crate::h265::sps::SubLayerOrdering;
use crate::options::{Config, HrdModel, TimingInfo};
use crate::picture::counter::{Counted, Counter};
use crate::picture::leaving::{Claim, Coded, Leaving};
use crate::picture::levels::{LEVELS, LevelClaim};
use crate::picture::parameter_sets::{ActiveSets, ClockedHrd};
use crate::picture::references::References;
use crate::picture::sei::TimingSei;
use crate::picture::{AccessUnit, Picture};
use crate::report::{Check, Level, Report, Summary};
use findings::Findings;
use level::LevelCheck;
use notes::Note;
use order::OrderCheck;
use std::collections::VecDeque;
use std::sync::Arc;
use timing::TimingCheck;

/// A picture, as a decoder of the output meets it.
struct Decoded<'a> {
    leaving: &'a Leaving<'a>,
    coded: &'a Coded<'a>,
    /// The same picture in the input, whose POC is the one that messages name.
    source: &'a Picture,
    poc: i64,
    starts_sequence: bool,
    /// Whether decoders pass it over.
    skipped: bool,
    references: &'a References,
    operation: &'a Operation,
}

impl<'a> Decoded<'a> {
    /// What the POC of a picture nearby is in the input.
    fn as_in_source(&self, poc: i64) -> i64 {
        poc - self.poc + self.source.poc
    }

    /// The timing, unless it was made for more sub-layers than the level is.
    fn timing_for_level(&self) -> Option<(&'a Arc<ClockedHrd>, u8, &'a TimingSei)> {
        let Claim::Timing { hrd, sub_layer, sei } = self.leaving.claim else { return None };
        let Operation { highest, level, general_level, .. } = self.operation;
        (sub_layer == *highest || level == general_level).then_some((hrd, sub_layer, sei))
    }
}

/// What the parameter sets promise of the sub-layers that leave.
struct Operation {
    sets: Arc<ActiveSets>,
    /// The highest sub-layer that has been let out in this sequence.
    highest: u8,
    ordering: SubLayerOrdering,
    level: LevelClaim,
    /// That of all sub-layers.
    general_level: LevelClaim,
}

impl Operation {
    fn new(sets: &Arc<ActiveSets>, highest: u8) -> Self {
        let sps = &sets.sps;
        let claim = |sub_layer: u8| {
            let mut own = sps.profile_levels[usize::from(sub_layer)];
            // A sub-layer inherits the tier, also where its own level is too low to have one.
            let is_lower = own.level_idc != sps.profile_levels[MAX_SUB_LAYERS - 1].level_idc;
            let index = LevelClaim::of(&own).index.filter(|_| is_lower);
            own.profile.high_tier &= index.is_none_or(|at| LEVELS[at].has_high_tier());
            LevelClaim::of(&own)
        };
        Self {
            sets: sets.clone(),
            highest,
            ordering: sps.ordering[usize::from(highest)],
            level: claim(highest),
            general_level: claim(sps.max_sub_layers_minus1),
        }
    }
}

pub struct Checks {
    findings: Findings,
    order: Option<OrderCheck>,
    timing: Option<TimingCheck>,
    level: Option<LevelCheck>,
    operation: Option<Operation>,
    /// Counts from the headers as they are written, and knows nothing of the input's count.
    counter: Counter,
    signalled_level: Option<Level>,
}

impl Checks {
    pub fn new(config: &Config) -> Self {
        let mut findings = Findings::default();
        for &check in Check::ALL.iter().filter(|&&check| !config.runs(check)) {
            findings.note(Note::Off(check));
        }
        if !config.reads_slices() {
            findings.note(Note::HeadersOnly);
        }
        let is_rewritten = config.timing_info == TimingInfo::Rewrite && config.reads_slices();
        let model = if is_rewritten { HrdModel::H265 } else { config.hrd_model };
        let external = config.external_schedule().filter(|_| !is_rewritten);
        Self {
            findings,
            order: config.runs(Check::OutputOrder).then(OrderCheck::default),
            timing: config.runs(Check::OutputTiming).then(|| TimingCheck::new(model, external)),
            level: LevelCheck::new(config, model),
            operation: None,
            counter: Counter::default(),
            signalled_level: None,
        }
    }

    /// The bytes that the parameter sets of `codec_data` would take in a byte stream.
    pub fn set_out_of_band_size(&mut self, bytes: u64) {
        if let Some(timing) = &mut self.timing {
            timing.out_of_band_size = bytes;
        }
    }

    /// Takes note of an access unit that is removed.
    #[inline]
    pub fn skip(&mut self, unit: &AccessUnit) {
        if let Some(level) = &mut self.level {
            level.skip(unit);
        }
    }

    #[inline(never)]
    pub fn inspect(&mut self, leaving: &Leaving, post_hrd: bool, reports: &mut VecDeque<Report>) {
        let (unit, findings) = (leaving.unit, &mut self.findings);
        findings.enter(unit);
        if let Some(order) = self.order.as_mut().filter(|_| !leaving.is_repeat) {
            order.inspect_syntax(unit, leaving.is_unmended, findings);
        }
        if leaving.ends_sequence[0] {
            self.counter.end_sequence();
        }
        let counted = leaving.picture.as_ref().map(|coded| {
            let max_poc_lsb = coded.sets.sps.max_poc_lsb();
            self.counter.next(coded.header, coded.poc_lsb, max_poc_lsb, coded.ref_pic_set)
        });
        if leaving.ends_sequence[1] {
            self.counter.end_sequence();
        }
        let pictures = leaving.picture.as_ref().zip(unit.picture.as_ref());
        let decoded = pictures.zip(counted).map(|((coded, source), counted)| {
            let Counted { poc, starts_sequence, skipped } = counted;
            let earlier = self.operation.as_ref().filter(|_| !starts_sequence);
            let highest = (leaving.max_temporal_id.max(earlier.map_or(0, |known| known.highest)))
                .min(coded.sets.sps.max_sub_layers_minus1);
            self.operation
                .take_if(|known| !Arc::ptr_eq(&known.sets, coded.sets) || known.highest != highest);
            let operation = self.operation.get_or_insert_with(|| {
                let operation = Operation::new(coded.sets, highest);
                self.signalled_level = self.signalled_level.max(operation.level.level());
                if let Some(error) = coded.sets.sps.vui_error() {
                    findings.note(Note::UnreadableVui(error));
                }
                operation
            });
            let references = &self.counter.references;
            Decoded { leaving, coded, source, poc, starts_sequence, skipped, references, operation }
        });
        if let (Some(order), Some(decoded)) = (&mut self.order, &decoded) {
            order.inspect(decoded, findings);
        }
        if let Some(timing) = &mut self.timing {
            timing.inspect(leaving, decoded.as_ref(), post_hrd, findings);
        }
        if let (Some(level), Some(decoded)) = (&mut self.level, &decoded) {
            level.inspect(decoded, findings);
        }
        findings.hand_over(reports);
    }

    /// Judges what was waiting for more input, and starts afresh, as a decoder does.
    pub fn conclude(&mut self, reports: &mut VecDeque<Report>) {
        if let Some(order) = &mut self.order {
            *order = OrderCheck::default();
        }
        if let Some(timing) = &mut self.timing {
            timing.conclude(&mut self.findings);
        }
        if let Some(level) = &mut self.level {
            level.conclude(&mut self.findings);
        }
        self.operation = None;
        self.counter.restart();
        self.findings.hand_over(reports);
    }

    /// The pictures that a decoder without timing holds after the last one that left.
    pub fn dpb_fullness(&self) -> Option<u64> {
        self.operation.as_ref().and(self.order.as_ref()).map(|order| order.fullness() as u64)
    }

    pub fn summarise(&self, summary: &mut Summary) {
        self.findings.summarise(summary);
        summary.signalled_level = self.signalled_level;
        summary.minimum_level = self.level.as_ref().and_then(LevelCheck::minimum_level);
    }
}

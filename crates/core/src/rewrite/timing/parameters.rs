// SPDX-License-Identifier: MPL-2.0

//! The HRD parameters that are output, under `timing-info=strip` and `rewrite`.

use super::schedules::{add_headroom, fit_sub_layers};
use crate::h265::hrd::TimingInfo as VuiTiming;
use crate::h265::parameter_sets::frame_rate;
use crate::h265::{
    ActiveParameterSets, BIT_RATE_SHIFT, CPB_SIZE_SHIFT, ClockedHrd, CodedSchedule, Hrd, HrdCommon,
    HrdSyntax, MAX_SCALE, MAX_TEMPORAL_ID, ProfileLevel, Schedule, Sps, SubLayerHrd, Tick, Vps,
    Vui,
};
use crate::options::{DelimiterPoc, ExternalSchedule, Packaging, Plan, TimingInfo, Treatment};
use crate::picture::Rate;
use crate::time::FrameRate;
use crate::timing::hrd::timeline::INITIAL_DELAY_CLOCK;

/// The SPS cannot change within a sequence, so delays get room for this gap from the start.
const LONGEST_GAP_SECONDS: u64 = 600;
const SHORTEST_DELAY_LENGTH: u8 = 16;
/// The bytes that an access unit gains from wider delays in a NAL unit of their own, from a
/// delimiter, and from the slice headers of hiding or filling.
const TIMING_GROWTH: u64 = 12;
const DELIMITER_GROWTH: u64 = 13;
const SLICE_GROWTH: u64 = 24;

/// Where the clock tick of a written schedule comes from.
#[derive(Debug, Clone, Copy)]
pub enum TickSource {
    /// The input has timestamps, and the caps may give a rate. That may be only a mean, so the tick
    /// is a frame if the SPS agrees with it, and else 1/90,000 s.
    Timestamps(Option<FrameRate>),
    /// The input has no timestamps, and they are derived from this rate.
    Derived(Rate),
}

#[derive(Default)]
pub struct HrdEditor {
    /// Never `Auto`.
    action: TimingInfo,
    /// Under `timing-info=auto`: the action once the timing is taken over.
    auto_action: Option<TimingInfo>,
    syntax: HrdSyntax,
    requested: Treatment,
    /// Whether the output is a tile set, cut out of the input's pictures.
    is_tile_set: bool,
    /// The bytes by which a typical access unit may grow.
    growth: u64,
    external: Option<ExternalSchedule>,
    /// Fixed at the first use, since the SPS that it went into may never be sent again.
    pub tick_source: Option<TickSource>,
}

impl HrdEditor {
    pub fn new(plan: &Plan) -> Self {
        let is_auto = plan.timing_info == TimingInfo::Auto;
        let action = if is_auto { TimingInfo::Keep } else { plan.timing_info };
        let external = if action == TimingInfo::Rewrite { plan.external_schedule } else { None };
        let mut growth = TIMING_GROWTH;
        if plan.delimiter_poc == DelimiterPoc::Insert || plan.packaging == Packaging::Transport {
            growth += DELIMITER_GROWTH;
        }
        if plan.treatment.rewrites_all() {
            growth += SLICE_GROWTH;
        }
        Self {
            action,
            auto_action: is_auto.then(|| plan.auto_timing_info()),
            syntax: plan.hrd_syntax(),
            requested: plan.treatment,
            is_tile_set: plan.tile_set.is_some(),
            growth,
            external,
            tick_source: None,
        }
    }

    /// `Keep`, `Strip` or `Rewrite`.
    pub fn action(&self) -> TimingInfo {
        self.action
    }

    /// Says whether `timing-info=auto` acts.
    pub fn take_over(&mut self, acts: bool) {
        if let Some(auto_action) = self.auto_action {
            self.action = if acts { auto_action } else { TimingInfo::Keep };
        }
    }

    pub fn edits_any(&self) -> bool {
        self.action != TimingInfo::Keep
    }

    pub fn writes_own_schedule(&self) -> bool {
        self.external.is_some()
    }

    pub fn edit_vps(&self, vps: &mut Vps, has_repeats: bool) {
        if !self.edits_any() {
            return;
        }
        // The other layer sets rest on nested messages, which are not output.
        let hrd = if self.external.is_none()
            && let Some(hrd) = vps.base_hrd()
            && let Some(timing) = vps.timing
        {
            self.output_hrd(hrd, timing.tick, &vps.profile_levels, has_repeats)
        } else {
            None
        };
        vps.set_base_hrd(hrd);
        // A clock in the VPS would have to equal the VUI's, which is chosen for each SPS.
        if self.external.is_some() {
            vps.timing = None;
        }
    }

    pub fn output_vui(&self, sps: &Sps, has_repeats: bool) -> Vui {
        let mut vui = sps.vui.clone();
        if let Some((timing, hrd)) = self.external_parameters(sps) {
            vui.timing = Some(timing);
            vui.hrd = Some(hrd);
        } else if self.edits_any() {
            let source = vui.hrd.zip(vui.timing);
            vui.hrd = source.and_then(|(hrd, timing)| {
                self.output_hrd(&hrd, timing.tick, &sps.profile_levels, has_repeats)
            });
        }
        vui
    }

    /// The HRD parameters of the output, for a picture of the input with these parameter sets.
    pub fn output_parameters(&self, active: &ActiveParameterSets) -> Option<ClockedHrd> {
        if self.external.is_some() {
            let (timing, hrd) = self.external_parameters(&active.sps)?;
            return Some(ClockedHrd { tick: timing.tick, hrd });
        }
        let source = active.hrd.as_ref()?;
        let has_repeats = self.requested.despite(active.obstacle).repeats();
        let hrd =
            self.output_hrd(&source.hrd, source.tick, &active.sps.profile_levels, has_repeats)?;
        Some(ClockedHrd { tick: source.tick, hrd })
    }

    /// Any subset of the pictures fits the rate and buffer of the whole stream, at a variable rate.
    /// Where repeats leave no picture missing, and none is sent again, a fixed picture rate holds on.
    fn output_hrd(
        &self,
        hrd: &Hrd,
        tick: Tick,
        levels: &[ProfileLevel],
        has_repeats: bool,
    ) -> Option<Hrd> {
        if self.action != TimingInfo::Rewrite {
            return None;
        }
        let mut top = hrd.sub_layers.last()?.clone();
        if !has_repeats || self.requested.hides() {
            top.fixed_pic_rate_general = false;
            top.elemental_duration_in_tc_minus1 = None;
        }
        for schedule in top.schedules.iter_mut().flatten() {
            schedule.cbr = false;
        }
        let common = HrdCommon { sub_pic: None, ..hrd.common };
        let mut hrd = Hrd { common, sub_layers: vec![top; hrd.sub_layers.len()] };
        add_headroom(&mut hrd, tick, self.growth, levels.last()?);
        if !has_repeats || self.is_tile_set {
            fit_sub_layers(&mut hrd, levels, self.is_tile_set);
        }
        Some(widened(hrd, tick))
    }

    /// The clock tick for an external schedule. `own` and `hrd` are what the parameter set has.
    fn external_timing(&self, own: Option<VuiTiming>, hrd: Option<&Hrd>) -> VuiTiming {
        let own_rate = own.and_then(|timing| frame_rate(&timing, hrd));
        let rate = match self.tick_source.unwrap_or(TickSource::Timestamps(None)) {
            TickSource::Derived(Rate::Format(rate)) => Some(rate),
            TickSource::Timestamps(rate) => own_rate
                .filter(|own| rate.is_some_and(|rate| rate.duration_of(1) == own.duration_of(1))),
            TickSource::Derived(rate) => own_rate.or(Some(rate.value())),
        };
        let (time_scale, num_units_in_tick) =
            rate.map_or((INITIAL_DELAY_CLOCK as u32, 1), FrameRate::parts);
        let is_same = |timing: &VuiTiming| {
            let Tick { num_units_in_tick: own_units, time_scale: own_scale } = timing.tick;
            own_units > 0
                && u64::from(own_units) * u64::from(time_scale)
                    == u64::from(own_scale) * u64::from(num_units_in_tick)
        };
        let tick = Tick { num_units_in_tick, time_scale };
        own.filter(is_same).unwrap_or(VuiTiming { tick, num_ticks_poc_diff_one_minus1: None })
    }

    fn external_parameters(&self, sps: &Sps) -> Option<(VuiTiming, Hrd)> {
        let external = self.external?;
        if sps.vui_error().is_some() {
            return None;
        }
        let timing = self.external_timing(sps.vui.timing, sps.vui.hrd.as_ref());
        let (bit_rate_value_minus1, bit_rate_scale) = coded(external.bit_rate, BIT_RATE_SHIFT);
        let (cpb_size_value_minus1, cpb_size_scale) = coded(external.cpb_size, CPB_SIZE_SHIFT);
        let schedule = CodedSchedule {
            bit_rate_value_minus1,
            cpb_size_value_minus1,
            ..CodedSchedule::default()
        };
        let sub_layer =
            SubLayerHrd { schedules: [vec![schedule], Vec::new()], ..SubLayerHrd::default() };
        let length = delay_length(timing.tick);
        let common = HrdCommon {
            present: [true, false],
            bit_rate_scale,
            cpb_size_scale,
            au_bp_cpb_removal_delay_length: (self.syntax == HrdSyntax::N0094).then_some(length),
            dpb_output_delay_length: length,
            ..HrdCommon::default()
        };
        let sub_layers = vec![sub_layer; usize::from(sps.max_sub_layers_minus1) + 1];
        let mut hrd = Hrd { common, sub_layers };
        fit_sub_layers(&mut hrd, &sps.profile_levels, false);
        Some((timing, widened(hrd, timing.tick)))
    }
}

/// The time in which the schedule fills its buffer, on the 90 kHz clock.
pub fn filling_time(schedule: &Schedule) -> u32 {
    let cycles = u128::from(schedule.cpb_size) * u128::from(INITIAL_DELAY_CLOCK)
        / u128::from(schedule.bit_rate);
    cycles.clamp(1, u32::MAX.into()) as u32
}

fn bits_for(value: u64) -> u8 {
    (u64::BITS - value.leading_zeros()).clamp(1, 32) as u8
}

fn delay_length(tick: Tick) -> u8 {
    let ticks =
        LONGEST_GAP_SECONDS * u64::from(tick.time_scale) / u64::from(tick.num_units_in_tick.max(1));
    bits_for(ticks).max(SHORTEST_DELAY_LENGTH)
}

/// Lengthens the delay fields, so that they hold the delays of a thinned stream.
fn widened(mut hrd: Hrd, tick: Tick) -> Hrd {
    if !hrd.common.has_schedules() {
        return hrd;
    }
    let longest_initial_delay =
        hrd.schedules(MAX_TEMPORAL_ID).map(|schedule| filling_time(&schedule)).max().unwrap_or(0);
    let common = &mut hrd.common;
    let widen = |length: &mut u8, least: u8| *length = (*length).max(least);
    widen(&mut common.initial_cpb_removal_delay_length, bits_for(longest_initial_delay.into()));
    widen(&mut common.au_cpb_removal_delay_length, delay_length(tick));
    if let Some(length) = &mut common.au_bp_cpb_removal_delay_length {
        widen(length, delay_length(tick));
    }
    hrd
}

/// The `value_minus1` and the scale that come closest to a rate or size without exceeding it.
fn coded(amount: u64, least_shift: u8) -> (u32, u8) {
    let fits = |scale: &u8| amount >> (least_shift + scale) < u64::from(u32::MAX);
    let scale = (0..MAX_SCALE).find(fits).unwrap_or(MAX_SCALE);
    ((amount >> (least_shift + scale)).clamp(1, u64::from(u32::MAX) - 1) as u32 - 1, scale)
}

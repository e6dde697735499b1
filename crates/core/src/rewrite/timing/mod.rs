// SPDX-License-Identifier: MPL-2.0

//! Writes timing messages that are true of the pictures that are output.
//!
//! Each picture keeps its removal and output time. It is delivered at a variable rate, as early
//! as the buffer allows: that cannot overflow, and is no later than in the input.

pub mod claims;
pub mod messages;
pub mod parameters;
mod schedules;
pub mod source_times;

use crate::h265::sei::buffering_period::{BufferingPeriod, InitialDelay, InitialDelays};
use crate::h265::sei::pic_timing::Delays;
use crate::h265::{
    ActiveParameterSets, ClockedHrd, HrdCommon, MAX_TEMPORAL_ID, NalHeader, Schedule, Size,
};
use crate::options::ExternalSchedule;
use crate::picture::sei::TimingSei;
use crate::picture::{AccessUnit, Picture};
use crate::time::Time;
use crate::timing::hrd::removal::Removal;
use crate::timing::hrd::timeline::{INITIAL_DELAY_CLOCK, NO_SUB_TICKS, Timeline, div_ceil};
use parameters::{HrdEditor, filling_time};
use source_times::{SignalledTimes, StampedTimes, Times, TimingContext, ticks_in};
use std::sync::Arc;

/// Long enough for a decoder to show all that it holds.
const TIME_TO_DRAIN: Time = Time::SECOND;

/// The last buffering period of the output, from before the writer's model has started. A decoder's
/// model runs on, so the first removal delay has to count from there.
#[derive(Clone, Copy)]
enum EarlierPeriod {
    /// One of the source's, at this time on the stream's clock.
    Kept(Time),
    /// A GOP is sent again, this many ticks into the period.
    BeforeReplay(i64),
}

#[derive(Clone, Default)]
pub struct TimingWriter {
    external: Option<ExternalSchedule>,
    earlier_period: Option<EarlierPeriod>,
    parameters: Option<OutputParameters>,
    /// Follows the input's timing messages for the whole stream.
    whole: SignalledTimes,
    promoted: Option<Promoted>,
    /// How many ticks later than the whole stream the promoted sub-stream last showed a picture.
    promoted_lag: i64,
    /// Follows the timestamps, for an external schedule.
    stamped: StampedTimes,
    /// One for each schedule, once a buffering period has been output.
    timelines: Vec<Timeline>,
    /// The ticks from the start of the output's buffering period to the last removal.
    last_delay: i64,
    /// The time on the stream's clock of the last picture that was output.
    last_time: Time,
    /// Whether the next picture that can start a buffering period is to start one.
    period_is_due: bool,
    /// The messages for the current access unit.
    pub sei: TimingSei,
    /// When the current access unit leaves the CPB. Set by `plan`, and used up by `deliver`.
    removal: Option<Removal>,
    /// Whether a delay did not fit its field.
    pub overflowed: bool,
}

/// The HRD parameters that are output, and the parameter sets of the input that they were made for.
#[derive(Clone)]
struct OutputParameters {
    source: Arc<ActiveParameterSets>,
    hrd: Option<Arc<ClockedHrd>>,
}

/// A sub-stream whose nested timing is output as the timing of the whole stream.
#[derive(Clone)]
struct Promoted {
    highest_temporal_id: u8,
    times: SignalledTimes,
}

impl TimingWriter {
    pub fn new(external: Option<ExternalSchedule>) -> Self {
        Self { external, ..Self::default() }
    }

    pub fn restart(&mut self) {
        *self = Self::new(self.external);
    }

    /// For a GOP that is sent again. No buffer could take that in the time that it has, so the model
    /// pauses until its buffer is full.
    pub fn start_replay(&mut self) {
        let last_delay = self.last_delay;
        self.restart();
        self.earlier_period = Some(EarlierPeriod::BeforeReplay(last_delay));
    }

    /// Takes note of a picture that is output with the source's timing.
    pub fn keep(&mut self, unit: &AccessUnit) {
        if unit.sei.timing.period.is_some() {
            self.earlier_period = Some(EarlierPeriod::Kept(unit.time.now));
        }
    }

    /// The removal delay of the picture that starts the model.
    fn first_delay(&mut self, unit: &AccessUnit, hrd: &ClockedHrd) -> i64 {
        match self.earlier_period.take() {
            None => 1,
            Some(EarlierPeriod::Kept(time)) => ticks_in(unit.time.now.since(time), hrd.tick),
            Some(EarlierPeriod::BeforeReplay(ticks)) => {
                let schedules = hrd.hrd.schedules(MAX_TEMPORAL_ID);
                let cycles = schedules.map(|schedule| self.window(&schedule)).max().unwrap_or(0);
                let filling = Time::SECOND * i64::from(cycles) / INITIAL_DELAY_CLOCK as i64;
                ticks + ticks_in(filling + TIME_TO_DRAIN, hrd.tick)
            }
        }
    }

    pub fn hrd(&self) -> Option<&Arc<ClockedHrd>> {
        self.parameters.as_ref()?.hrd.as_ref()
    }

    /// Takes note of a picture that is removed.
    pub fn skip(&mut self, unit: &AccessUnit, max_temporal_id: u8, context: TimingContext) {
        if self.external.is_none() {
            self.signalled_times(unit, max_temporal_id, context, false);
        }
        self.period_is_due |= unit.sei.timing.period.is_some();
    }

    /// Sets `sei` for a picture that is output. `deliver` must follow.
    pub fn plan(
        &mut self,
        unit: &AccessUnit,
        header: NalHeader,
        picture: &Picture,
        max_temporal_id: u8,
        context: TimingContext,
        editor: &HrdEditor,
    ) {
        self.activate(&picture.parameter_sets, editor);
        self.sei.period = None;
        // Where the input gives no times, its delays are only written anew, at their new lengths.
        self.sei.delays = unit.sei.timing.delays;
        self.removal = None;
        let Some(hrd) = self.hrd().cloned() else { return };
        let times = match self.external {
            Some(_) => Some(self.stamped.next(unit, hrd.tick)),
            None => self.signalled_times(unit, max_temporal_id, context, true),
        };
        if times.is_none_or(|times| times.is_first) {
            self.timelines.clear();
        }
        self.last_time = unit.time.now;
        let Some(times) = times else { return };
        let starts_model = self.timelines.is_empty();
        if starts_model && !header.is_anchor() {
            return;
        }

        let common = &hrd.hrd.common;
        let delay =
            if starts_model { times.removal } else { times.removal.max(self.last_delay + 1) };
        let shortest_field =
            common.removal_delay_length(true).min(common.removal_delay_length(false));
        let nears_overflow = delay >= 1 << (shortest_field - 1);
        let follows_source_period = unit.sei.timing.period.is_some() && self.external.is_none();
        if starts_model || header.nal_type.is_irap() || follows_source_period || nears_overflow {
            self.period_is_due = true;
        }
        let has_period = self.period_is_due && header.is_anchor();

        let written_delay = if starts_model { self.first_delay(unit, &hrd) } else { delay };
        let removal = self.set_delays(common, written_delay, times.output - delay, has_period);
        self.removal = Some(removal);
        self.last_delay = delay;
        if has_period {
            self.period_is_due = false;
            let first = if times.is_first { self.source_period(unit) } else { None };
            self.start_period(&hrd, picture.sps().id, removal, first);
            self.rebase(delay);
        }
    }

    /// Sets the delays in `sei`, cut to the lengths of their fields. Returns the removal that a
    /// decoder derives from them.
    fn set_delays(
        &mut self,
        common: &HrdCommon,
        removal_delay: i64,
        output_delay: i64,
        has_period: bool,
    ) -> Removal {
        let starts_model = self.timelines.is_empty();
        let longest = 1 << common.removal_delay_length(has_period);
        if !starts_model && removal_delay > longest {
            self.overflowed = true;
        }
        let written = removal_delay.clamp(1, longest);
        let output_delay = output_delay.clamp(0, (1 << common.dpb_output_delay_length) - 1);
        self.sei.delays = Some(Delays {
            au_cpb_removal_delay_minus1: (written - 1) as u32,
            pic_dpb_output_delay: output_delay as u32,
        });
        if starts_model { Removal::First } else { Removal::InPeriod { ticks: written, elapsed: 0 } }
    }

    /// Moves the buffer model on, now that the size of the access unit is known.
    pub fn deliver(&mut self, size: Size, has_start_codes: bool) {
        let Some(removal) = self.removal.take() else { return };
        if self.advance_timelines(removal, size, has_start_codes).is_none() {
            self.timelines.clear();
        }
    }

    /// Returns `None` if a time is out of range.
    fn advance_timelines(
        &mut self,
        removal: Removal,
        size: Size,
        has_start_codes: bool,
    ) -> Option<()> {
        let period = self.sei.period.as_ref();
        for timeline in &mut self.timelines {
            let initial = period.and_then(|period| period.initial_delay(&timeline.schedule, false));
            let nominal = timeline.nominal_removal(removal, initial)?;
            let window = timeline.enter(nominal, initial, false);
            let most_bits = size.bits(timeline.schedule.point, has_start_codes).most;
            timeline.deliver(most_bits, nominal - window)?;
        }
        Some(())
    }

    /// Takes up the parameter sets of the current picture.
    fn activate(&mut self, active: &Arc<ActiveParameterSets>, editor: &HrdEditor) {
        if let Some(OutputParameters { source, .. }) = &self.parameters
            && Arc::ptr_eq(&source.sps, &active.sps)
            && source.hrd == active.hrd
        {
            return;
        }
        let hrd = editor.output_parameters(active).map(Arc::new);
        let model_goes_on = match &hrd {
            Some(hrd) => self.retune_timelines(hrd),
            None => false,
        };
        if !model_goes_on {
            self.timelines.clear();
        }
        if self.hrd().map(|old| old.tick) != hrd.as_ref().map(|new| new.tick) {
            self.last_delay = 0;
        }
        self.parameters = Some(OutputParameters { source: active.clone(), hrd });
    }

    /// Returns whether each timeline can go on under its schedule in `hrd`.
    fn retune_timelines(&mut self, hrd: &ClockedHrd) -> bool {
        let schedules = || hrd.hrd.schedules(MAX_TEMPORAL_ID);
        if schedules().count() != self.timelines.len() {
            return false;
        }
        for (timeline, schedule) in self.timelines.iter_mut().zip(schedules()) {
            if timeline.retune(hrd.tick, NO_SUB_TICKS, schedule).is_none() {
                return false;
            }
        }
        true
    }

    /// The times that the input's timing messages give the picture.
    ///
    /// A stream can carry separate ("nested") timing for its lower sub-layers. If the output starts
    /// as such a sub-stream, that timing is used until a higher sub-layer is output.
    fn signalled_times(
        &mut self,
        unit: &AccessUnit,
        max_temporal_id: u8,
        context: TimingContext,
        is_output: bool,
    ) -> Option<Times> {
        let mut whole = self.whole.next(unit, &unit.sei.timing, MAX_TEMPORAL_ID, context);
        // The input's model starts anew, but a decoder of the output has seen no reason to.
        if !self.timelines.is_empty()
            && let Some(hrd) = self.hrd()
            && let Some(times) = &mut whole
            && times.is_first
        {
            let elapsed = ticks_in(unit.time.now.since(self.last_time), hrd.tick);
            let removal = self.last_delay + elapsed.max(1);
            *times = Times { removal, output: removal + times.output, is_first: false };
            self.whole.rebase(-removal);
        }
        if self.timelines.is_empty()
            && unit.sei.nested(max_temporal_id).is_some_and(|sei| sei.period.is_some())
        {
            let times = SignalledTimes::default();
            self.promoted = Some(Promoted { highest_temporal_id: max_temporal_id, times });
        }
        let Some(promoted) = &mut self.promoted else { return whole };
        let highest = promoted.highest_temporal_id;
        if unit.role.temporal_id > highest && !is_output {
            return None;
        }
        if let Some(sei) = unit.sei.nested(highest)
            && let Some(times) = promoted.times.next(unit, sei, highest, context)
        {
            self.promoted_lag = whole.map_or(0, |whole| times.output - whole.output);
            return Some(times);
        }
        self.promoted = None;
        self.whole.rebase(-self.promoted_lag);
        if let Some(times) = &mut whole {
            times.removal += self.promoted_lag;
            times.output += self.promoted_lag;
        }
        whole
    }

    /// The input's buffering period message in `unit`, unless an external schedule overrides it.
    fn source_period<'a>(&self, unit: &'a AccessUnit) -> Option<&'a BufferingPeriod> {
        if self.external.is_some() {
            return None;
        }
        let sei = match &self.promoted {
            Some(promoted) => unit.sei.nested(promoted.highest_temporal_id)?,
            None => &unit.sei.timing,
        };
        sei.period.as_ref()
    }

    /// Counts from a buffering period that starts `ticks` after the last one.
    fn rebase(&mut self, ticks: i64) {
        self.last_delay = 0;
        self.whole.rebase(ticks);
        self.stamped.rebase(ticks);
        if let Some(promoted) = &mut self.promoted {
            promoted.times.rebase(ticks);
        }
    }

    /// Sets the buffering period message in `sei`. `first` is the input's message, if the input's
    /// model starts here too.
    fn start_period(
        &mut self,
        hrd: &ClockedHrd,
        sps_id: u8,
        removal: Removal,
        first: Option<&BufferingPeriod>,
    ) {
        let schedules = || hrd.hrd.schedules(MAX_TEMPORAL_ID);
        if removal == Removal::First {
            let timelines =
                schedules().map(|schedule| Timeline::new(hrd.tick, NO_SUB_TICKS, schedule));
            self.timelines = timelines.collect::<Option<_>>().unwrap_or_default();
        }
        let mut period = BufferingPeriod { sps_id, ..BufferingPeriod::default() };
        for (at, schedule) in schedules().enumerate() {
            let window = self.window(&schedule);
            let running = if removal == Removal::First { None } else { self.timelines.get(at) };
            let available = match running {
                Some(timeline) => timeline.nominal_removal(removal, None).map(|nominal| {
                    div_ceil(nominal - timeline.arrival_end(), timeline.scale.initial_delay_cycle)
                }),
                None => first
                    .and_then(|first| first.initial_delay(&schedule, false))
                    .map(|initial| initial.delay.into()),
            };
            let delay = available.map_or(window, |cycles| cycles.clamp(1, window.into()) as u32);
            let default = InitialDelay { delay, offset: window - delay };
            period.initial[schedule.point as usize]
                .push(InitialDelays { default, alternative: None });
        }
        self.sei.period = Some(period);
    }

    /// How long before its removal an access unit may start to arrive, on the 90 kHz clock.
    fn window(&self, schedule: &Schedule) -> u32 {
        let requested = self.external.map(|external| {
            u128::from(external.initial_delay.unsigned()) * u128::from(INITIAL_DELAY_CLOCK)
                / u128::from(Time::SECOND.unsigned())
        });
        requested.unwrap_or(u128::MAX).clamp(1, filling_time(schedule).into()) as u32
    }
}

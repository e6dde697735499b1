// SPDX-License-Identifier: MPL-2.0

//! Runs the hypothetical reference decoder on the timing that the stream claims.

use super::load::Load;
use super::outputs::{Outputs, Scene, TimedPicture};
use super::schedule::{Delivery, Judge, Run, Tag};
use crate::conformance::decoded::Decoded;
use crate::conformance::findings::{Findings, Place};
use crate::conformance::notes::Note;
use crate::h265::sei::buffering_period::{BufferingPeriod, IrapOffsets};
use crate::h265::{ClockedHrd, Schedule, Size};
use crate::options::HrdModel;
use crate::picture::sei::TimingSei;
use crate::report::Check;
use crate::rewrite::written::Written;
use crate::timing::hrd::removal::{Removal, RemovalDelays, irap_offsets};
use crate::timing::hrd::timeline::{Scale, Timeline};
use std::sync::Arc;

const EDITED_REMEDY: &str = "the stream was edited on its way, which timing-info=rewrite mends";

/// An access unit, as the model needs it.
struct Entry {
    place: Place,
    post_hrd: bool,
    load: Load,
    removal: Removal,
    period: Option<BufferingPeriod>,
    /// There if its RASL pictures are gone.
    offsets: Option<IrapOffsets>,
    is_anchor: bool,
    output_delay: u32,
    picture: TimedPicture,
}

/// The model, from the buffering period that starts it.
struct Model {
    hrd: Arc<ClockedHrd>,
    sub_layer: u8,
    /// In the order of `Hrd::schedules`. Each has its runs for whole access units first.
    schedules: Vec<(Judge, Vec<Run>)>,
    outputs: Outputs,
}

pub struct SignalledTiming {
    derivation: HrdModel,
    delays: RemovalDelays,
    model: Option<Model>,
    /// A picture with alternative delays waits to see whether a RASL picture follows.
    deferred: Option<Entry>,
    /// Of the current access unit: loads, and sub-ticks before its removal.
    decoding_units: Vec<(Load, u64)>,
}

impl SignalledTiming {
    pub fn new(derivation: HrdModel) -> Self {
        let (delays, decoding_units) = Default::default();
        Self { derivation, delays, model: None, deferred: None, decoding_units }
    }

    pub fn is_running(&self) -> bool {
        self.model.is_some()
    }

    pub fn inspect(
        &mut self,
        decoded: &Decoded,
        (hrd, sub_layer, sei): (&Arc<ClockedHrd>, u8, &TimingSei),
        load: Load,
        post_hrd: bool,
        findings: &mut Findings,
    ) {
        let (header, written) = (decoded.coded.header, decoded.written);
        if let Some(mut entry) = self.deferred.take() {
            entry.offsets.take_if(|offsets| !offsets.apply(header.nal_type.is_rasl()));
            self.run(&entry, findings);
        }
        if self.model.as_mut().is_some_and(|model| model.retune(hrd, sub_layer).is_none()) {
            self.conclude(findings);
        }
        let removal = self.delays.next(header, sei, &hrd.hrd.common, self.derivation);
        let (Some(removal), Some(delays)) = (removal, sei.delays) else {
            self.conclude(findings);
            return findings.note(Note::NoPeriod);
        };
        if removal == Removal::First {
            self.model = Model::new(hrd, sub_layer, written.has_start_codes);
        }
        if let Some(model) = self.model.as_mut().filter(|_| written.is_edited) {
            model.schedules.iter_mut().for_each(|(judge, _)| judge.remedy = Some(EDITED_REMEDY));
        }
        self.measure_decoding_units(written, sei);
        let entry = Entry {
            place: findings.place,
            post_hrd,
            load,
            removal,
            period: sei.period.clone(),
            offsets: irap_offsets(header, sei),
            is_anchor: header.is_anchor(),
            output_delay: delays.pic_dpb_output_delay,
            picture: TimedPicture::of(decoded, sub_layer).paced_by(hrd, sub_layer, decoded),
        };
        match entry.offsets {
            Some(_) => self.deferred = Some(entry),
            None => self.run(&entry, findings),
        }
    }

    /// An edited access unit counts as one, since its NAL units are no longer those listed.
    fn measure_decoding_units(&mut self, written: &Written, sei: &TimingSei) {
        self.decoding_units.clear();
        let (nals, listed) = (&written.unit.nals, &sei.decoding_units);
        let start_of =
            |at: usize| nals.get(at).map_or(written.size.total, |nal| nal.prefix_start() as u64);
        let mut first = 0;
        for (at, unit) in listed.iter().enumerate().filter(|_| !written.is_edited) {
            let end = listed
                .get(at + 1)
                .map_or(nals.len(), |next| next.first_nal.clamp(first, nals.len()));
            let mut size = Size { total: start_of(end) - start_of(first), ..Size::default() };
            nals[first..end].iter().for_each(|nal| size.add_nal(nal.header, nal.size()));
            self.decoding_units.push((Load::of(&size, written.has_start_codes), unit.lead));
            first = end;
        }
    }

    fn run(&mut self, entry: &Entry, findings: &mut Findings) {
        match self.model.as_mut().and_then(|model| model.run(entry, &self.decoding_units, findings))
        {
            Some(()) => findings.tested(Check::OutputTiming),
            None => {
                findings.note(Note::TimeOutOfRange);
                self.conclude(findings);
            }
        }
    }

    pub fn conclude(&mut self, findings: &mut Findings) {
        if let Some(entry) = self.deferred.take() {
            let offsets = entry.offsets.filter(|offsets| offsets.apply(true));
            self.run(&Entry { offsets, ..entry }, findings);
        }
        if let Some(Model { schedules, outputs, .. }) = &mut self.model
            && let Some(run) = schedules.first().and_then(|(_, runs)| runs.first())
        {
            let Timeline { schedule, scale, .. } = run.cpb.timeline;
            outputs.conclude(&Scene { place: findings.place, schedule, scale: &scale }, findings);
        }
        for (mut judge, mut runs) in self.model.take().into_iter().flat_map(|model| model.schedules)
        {
            runs.iter_mut().for_each(|run| judge.drain(run, findings));
        }
        self.delays = RemovalDelays::default();
    }
}

fn tick_divisor(hrd: &ClockedHrd) -> u32 {
    hrd.hrd.common.sub_pic.map_or(1, |sub_pic| u32::from(sub_pic.tick_divisor_minus2) + 2)
}

impl Model {
    fn new(hrd: &Arc<ClockedHrd>, sub_layer: u8, has_start_codes: bool) -> Option<Self> {
        let runs = |schedule: Schedule, by_decoding_unit: bool| {
            let timeline = Timeline::new(hrd.tick, tick_divisor(hrd), schedule)?;
            Some(Run::all(timeline, has_start_codes, by_decoding_unit))
        };
        let schedules = hrd.hrd.schedules_by_unit(sub_layer).map(|(whole, by_unit)| {
            let by_unit = by_unit.and_then(|schedule| runs(schedule, true));
            Some((
                Judge::default(),
                runs(whole, false)?.chain(by_unit.into_iter().flatten()).collect(),
            ))
        });
        Some(Self {
            hrd: hrd.clone(),
            sub_layer,
            schedules: schedules.collect::<Option<_>>()?,
            outputs: Outputs::default(),
        })
    }

    /// Takes the parameters of a new sequence. `None` if they do not continue these schedules.
    fn retune(&mut self, hrd: &Arc<ClockedHrd>, sub_layer: u8) -> Option<()> {
        if Arc::ptr_eq(&self.hrd, hrd) && self.sub_layer == sub_layer {
            return Some(());
        }
        let kind =
            |(whole, by_unit): (Schedule, Option<Schedule>)| (whole.point, by_unit.is_some());
        hrd.hrd
            .schedules_by_unit(sub_layer)
            .map(kind)
            .eq(self.hrd.hrd.schedules_by_unit(self.sub_layer).map(kind))
            .then_some(())?;
        let mut first_factor = None;
        for ((_, runs), (whole, by_unit)) in
            self.schedules.iter_mut().zip(hrd.hrd.schedules_by_unit(sub_layer))
        {
            for run in runs {
                let schedule = if run.by_decoding_unit() { by_unit? } else { whole };
                let factor = run.cpb.timeline.retune(hrd.tick, tick_divisor(hrd), schedule)?;
                run.cpb.rescale(factor)?;
                first_factor.get_or_insert(factor);
            }
        }
        (self.hrd, self.sub_layer) = (hrd.clone(), sub_layer);
        self.outputs.rescale(first_factor?)
    }

    /// `None` if the times are out of range.
    fn run(
        &mut self,
        entry: &Entry,
        decoding_units: &[(Load, u64)],
        findings: &mut Findings,
    ) -> Option<()> {
        let low_delay = self.hrd.hrd.sub_layer(self.sub_layer).low_delay;
        let mut known_tag = None;
        if entry.offsets.is_some() {
            self.outputs.excuse_gap();
        }
        for (judge, runs) in &mut self.schedules {
            for run in runs {
                let Timeline { schedule, scale, .. } = run.cpb.timeline;
                let alternative = entry.offsets.is_some() || run.by_decoding_unit();
                let initial = entry
                    .period
                    .as_ref()
                    .and_then(|period| period.initial_delay(&schedule, alternative));
                let nominal_removal = run.cpb.timeline.nominal_removal(entry.removal, initial)?;
                if let Some(initial) = initial.filter(|_| entry.removal != Removal::First) {
                    judge.check_initial_delay(run, nominal_removal, initial, entry.place, findings);
                }
                // Schedules differ by a constant in when pictures are due, so the first speaks for all.
                let tag = match known_tag {
                    Some(tag) => tag,
                    None => {
                        let offset = entry.offsets.unwrap_or_default().dpb_delay_offset;
                        let output = Scale::after(
                            nominal_removal,
                            entry.output_delay.saturating_sub(offset),
                            scale.tick,
                        )?;
                        let scene = Scene { place: entry.place, schedule, scale: &scale };
                        let is_told = entry.picture.is_shown && entry.post_hrd;
                        *known_tag.insert(Tag {
                            place: entry.place,
                            post_hrd: entry.post_hrd,
                            output_delay: is_told
                                .then(|| scale.nanoseconds(output - nominal_removal)),
                            dpb_fullness: Some(self.outputs.decode(
                                &entry.picture,
                                nominal_removal,
                                output,
                                &scene,
                                findings,
                            )),
                        })
                    }
                };
                let mut window = run.cpb.timeline.enter(nominal_removal, initial, entry.is_anchor);
                let whole = [(entry.load, 0)];
                let is_divided = run.by_decoding_unit() && !decoding_units.is_empty();
                for (load, lead) in if is_divided { decoding_units } else { &whole } {
                    let nominal_removal = Scale::after(nominal_removal, *lead, -scale.sub_tick)?;
                    judge.deliver(
                        run,
                        load,
                        Delivery { nominal_removal, window, low_delay },
                        tag,
                        findings,
                    )?;
                    window = run.cpb.timeline.window();
                }
            }
        }
        Some(())
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Tests one delivery schedule: the CPB must not overflow or run empty, and initial delays must
//! match the arrival of the data.

use super::cpb::{Cpb, Fullness, Transit};
use super::load::{Count, Load, milliseconds};
use crate::conformance::findings::{Breach, Findings, Latch, Place};
use crate::conformance::notes::Note;
use crate::h265::sei::buffering_period::InitialDelay;
use crate::h265::{Point, Schedule};
use crate::report::{Check, HrdState, Report, Rule};
use crate::timing::hrd::timeline::{Scale, Time, Timeline, div_ceil};

/// A buffer that has been in range for this many pictures has recovered.
const RECOVERED_AFTER: u64 = 8;

/// What is to be said of an access unit once it is removed.
#[derive(Debug, Clone, Copy)]
pub struct Tag {
    pub place: Place,
    pub post_hrd: bool,
    /// In nanoseconds after the removal.
    pub output_delay: Option<u64>,
    pub dpb_fullness: Option<u64>,
}

/// One run of the model. A schedule has several where bits can be counted in several ways.
pub struct Run {
    pub cpb: Cpb<Tag>,
    kind: RunKind,
}

#[derive(Clone, Copy)]
struct RunKind {
    count: Count,
    is_exact: bool,
    by_decoding_unit: bool,
}

impl RunKind {
    /// Whether this run proves a fault. Where start codes are unknown, only the run with the
    /// `mildest` count does, and the others leave a note.
    fn proves(self, mildest: Count, findings: &mut Findings) -> bool {
        let proves = self.is_exact || self.count == mildest;
        if !proves {
            findings.note(Note::LostStartCodes);
        }
        proves
    }
}

impl Run {
    pub fn all(
        timeline: Timeline,
        has_start_codes: bool,
        by_decoding_unit: bool,
    ) -> impl Iterator<Item = Self> {
        let is_exact = has_start_codes || timeline.schedule.point == Point::Vcl;
        let counts = [Count::Usual, Count::Fewest, Count::Most].into_iter().take(if is_exact {
            1
        } else {
            3
        });
        counts.map(move |count| Self {
            cpb: Cpb::new(timeline.clone()),
            kind: RunKind { count, is_exact, by_decoding_unit },
        })
    }

    pub fn by_decoding_unit(&self) -> bool {
        self.kind.by_decoding_unit
    }
}

/// When something is due, and how it may arrive.
#[derive(Clone, Copy)]
pub struct Delivery {
    pub nominal_removal: Time,
    /// How long before that it may start to arrive, at a variable rate.
    pub window: Time,
    pub low_delay: bool,
}

/// Turns the faults of all runs of a schedule into violations.
#[derive(Default)]
pub struct Judge {
    overflow: Latch,
    underflow: Latch,
    /// What to do, if not the usual.
    pub remedy: Option<&'static str>,
}

fn breach(rule: Rule, place: Place, schedule: Schedule) -> Breach {
    Breach::new(Check::OutputTiming, rule, place).in_schedule(schedule)
}

impl Judge {
    /// To be called before the timeline enters an access unit that starts a later period.
    pub fn check_initial_delay(
        &self,
        run: &Run,
        nominal: Time,
        initial: InitialDelay,
        place: Place,
        findings: &mut Findings,
    ) {
        let timeline = &run.cpb.timeline;
        let (available, cycle) =
            (nominal - timeline.arrival_end(), timeline.scale.initial_delay_cycle);
        let (least, most) = (available.div_euclid(cycle), div_ceil(available, cycle));
        let delay = Time::from(initial.delay);
        let (limit, mildest, relation) = match delay {
            _ if delay > most => (most, Count::Fewest, "more"),
            _ if delay < least && timeline.schedule.cbr => (least, Count::Most, "less"),
            _ => return,
        };
        if run.kind.by_decoding_unit || !run.kind.proves(mildest, findings) {
            return;
        }
        let breach = breach(Rule::InitialDelay, place, timeline.schedule)
            .measured(initial.delay.into(), limit.clamp(0, u64::MAX.into()) as u64);
        findings.violate(breach, || {
            format!(
                "The buffering period gives an initial delay of {delay} cycles of the 90 kHz \
                 clock, {} {relation} than the arrival of the data before it leaves; {}.",
                delay.abs_diff(limit),
                self.remedy.unwrap_or("have the encoder count every byte, headers and SEI too")
            )
        });
    }

    /// `None` if the times are out of range.
    pub fn deliver(
        &mut self,
        run: &mut Run,
        load: &Load,
        delivery: Delivery,
        tag: Tag,
        findings: &mut Findings,
    ) -> Option<()> {
        let (timeline, kind) = (&mut run.cpb.timeline, run.kind);
        let (schedule, scale) = (timeline.schedule, timeline.scale);
        let bits = load.bits(schedule.point, kind.count);
        let mut removal = delivery.nominal_removal;
        let (arrival_start, arrival_end) = timeline.deliver(bits, removal - delivery.window)?;
        if arrival_end > removal && delivery.low_delay {
            let tick = if kind.by_decoding_unit { scale.sub_tick } else { scale.tick };
            removal = Scale::after(removal, div_ceil(arrival_end - removal, tick), tick)?;
        } else if arrival_end > removal
            && kind.proves(Count::Fewest, findings)
            && self.underflow.trips_after(RECOVERED_AFTER, tag.place)
        {
            let breach = breach(Rule::CpbUnderflow, tag.place, schedule)
                .measured(scale.nanoseconds(arrival_end), scale.nanoseconds(removal));
            findings.violate(breach, || {
                format!(
                    "At {} bit/s the last bit of {} arrives {} after it is due; {}.",
                    schedule.bit_rate,
                    if kind.by_decoding_unit { "a decoding unit" } else { "the access unit" },
                    milliseconds(scale.nanoseconds(arrival_end - removal)),
                    self.remedy.unwrap_or("have the encoder spend fewer bits, or signal a higher rate or a longer initial delay")
                )
            });
        }
        let transit =
            Transit { bits, arrival_start, arrival_end, removal, cpb_size: schedule.cpb_size, tag };
        run.cpb.add(transit, |scale, transit, fullness| {
            self.remove(kind, schedule, scale, transit, fullness, findings)
        });
        Some(())
    }

    pub fn drain(&mut self, run: &mut Run, findings: &mut Findings) {
        let (kind, schedule) = (run.kind, run.cpb.timeline.schedule);
        run.cpb.drain(|scale, transit, fullness| {
            self.remove(kind, schedule, scale, transit, fullness, findings)
        });
    }

    fn remove(
        &mut self,
        kind: RunKind,
        schedule: Schedule,
        scale: &Scale,
        transit: &Transit<Tag>,
        fullness: Fullness,
        findings: &mut Findings,
    ) {
        let tag = transit.tag;
        if tag.post_hrd && kind.count == Count::Usual && !kind.by_decoding_unit {
            let removal = scale.nanoseconds(transit.removal);
            findings.report(Report::Hrd(HrdState {
                au: tag.place.au,
                point: schedule.point,
                schedule: schedule.index as u64,
                bits: transit.bits,
                arrival_start: scale.nanoseconds(transit.arrival_start),
                arrival_end: scale.nanoseconds(transit.arrival_end),
                removal,
                output: tag.output_delay.map(|delay| removal.saturating_add(delay)),
                cpb_fullness: fullness.whole_bits,
                cpb_size: fullness.size,
                dpb_fullness: tag.dpb_fullness,
            }));
        }
        // At a constant rate, the more bits each removal takes, the emptier the buffer stays.
        let mildest = if schedule.cbr { Count::Most } else { Count::Fewest };
        let Fullness { begun_bits: bits, size, .. } = fullness;
        if bits > size
            && kind.proves(mildest, findings)
            && self.overflow.trips_after(RECOVERED_AFTER, tag.place)
        {
            findings.violate(breach(Rule::CpbOverflow, tag.place, schedule).measured(bits, size), || {
                format!(
                    "Just before this removal the CPB holds {bits} bits, {} more than its size; {}.",
                    bits - size,
                    self.remedy.unwrap_or(match schedule.cbr {
                        true => "have the encoder add filler, or signal a variable rate or a larger buffer",
                        false => "have the encoder signal a shorter initial delay or a larger buffer",
                    })
                )
            });
        }
    }
}

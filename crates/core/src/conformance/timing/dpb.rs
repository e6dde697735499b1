// SPDX-License-Identifier: MPL-2.0

//! Checks the signalled times at which pictures are decoded and shown: that they are far enough
//! apart, in the right order, and leave room in the decoder's picture buffer (C.3).

use crate::conformance::decoded::Decoded;
use crate::conformance::findings::{Debounce, Findings, Place, format_duration};
use crate::h265::sei::pic_timing::FieldInfo;
use crate::h265::{ClockedHrd, MAX_DPB_SIZE, NalType, Tick};
use crate::picture::references::Slots;
use crate::report::{Rule, Violation};
use crate::timing::hrd::timeline::{HrdTime, Scale, Timeline, div_ceil};

const MAX_PICTURES_PER_SECOND: HrdTime = crate::h265::levels::MAX_PICTURE_RATE as HrdTime;
/// Bounds the work when output times lie far ahead, which is an overflow by then.
const MAX_STORED: usize = 4 * MAX_DPB_SIZE;
/// Stands for the POC of pictures in earlier sequences.
const EARLIER_POC: i64 = i64::MIN;
/// A time by which every picture is due.
const END_OF_STREAM: HrdTime = HrdTime::MAX;

/// What the timed DPB needs to know of a picture.
#[derive(Debug, Clone, Copy)]
pub struct TimedPicture {
    poc: i64,
    source_poc: i64,
    /// The slot of the picture. Empty for a picture that decoders skip.
    own: Slots,
    surviving: Slots,
    starts_sequence: bool,
    /// `NoOutputOfPriorPicsFlag`.
    discards_prior: bool,
    pub is_shown: bool,
    dpb_size: u64,
    luma_samples: u64,
    /// The level's limit on luma samples per second.
    max_sample_rate: Option<u64>,
    fixed_rate: Option<FixedRate>,
}

/// What a fixed picture rate asks of the time from a picture to the next.
#[derive(Debug, Clone, Copy)]
struct FixedRate {
    /// The clock, which a new sequence can change.
    tick: Tick,
    /// The clock ticks in a field or frame, which a new sequence can change.
    elemental_duration: u32,
    /// The number of elemental durations for which the picture is shown.
    periods: u32,
    /// `fixed_pic_rate_general_flag`: the rate also holds from the sequence before to this one.
    spans_sequences: bool,
}

impl TimedPicture {
    /// `sub_layer` is the highest sub-layer of the stream that the timing was made for.
    pub fn of(decoded: &Decoded, sub_layer: u8) -> Self {
        let coded = decoded.coded;
        let sps = &coded.parameter_sets.sps;
        let discards = coded.no_output_of_prior_pics || coded.header.nal_type == NalType::CRA;
        Self {
            poc: decoded.poc,
            source_poc: decoded.source.poc,
            own: if decoded.skipped { 0 } else { decoded.references.own },
            surviving: decoded.references.surviving,
            starts_sequence: decoded.starts_sequence,
            discards_prior: decoded.starts_sequence && discards,
            is_shown: coded.pic_output && !decoded.skipped,
            dpb_size: sps.ordering[usize::from(sub_layer)].max_dec_pic_buffering.into(),
            luma_samples: sps.luma_samples(),
            max_sample_rate: decoded.operation.general_level.sample_rate(),
            fixed_rate: None,
        }
    }

    /// Adds the fixed picture rate, if the HRD parameters of `sub_layer` have one.
    pub fn with_fixed_rate(self, clocked: &ClockedHrd, sub_layer: u8, decoded: &Decoded) -> Self {
        let parameters = clocked.hrd.sub_layer(sub_layer);
        let fixed_rate = parameters.elemental_duration_in_tc_minus1.map(|minus1| FixedRate {
            tick: clocked.tick,
            elemental_duration: minus1 + 1,
            periods: decoded.written.unit.sei.field_info.map_or(1, FieldInfo::periods),
            spans_sequences: parameters.fixed_pic_rate_general,
        });
        Self { fixed_rate, ..self }
    }

    /// The least time in which the picture is decoded or shown. Without a level, any time will do.
    fn least_interval(&self, scale: &Scale) -> HrdTime {
        let Some(rate) = self.max_sample_rate else { return 1 };
        let by_samples = div_ceil(HrdTime::from(self.luma_samples) * scale.second, rate.into());
        by_samples.max(scale.second / MAX_PICTURES_PER_SECOND)
    }
}

#[derive(Clone, Copy)]
struct RemovalTime {
    time: HrdTime,
    /// The least interval to the next removal.
    least_interval: HrdTime,
}

#[derive(Clone, Copy)]
struct OutputTime {
    poc: i64,
    time: HrdTime,
    /// The least interval to the next output.
    least_interval: HrdTime,
    sequence: u64,
    fixed_rate: Option<FixedRate>,
}

impl OutputTime {
    /// The time that has to pass until `next`, if the rate is fixed between the two.
    fn fixed_interval(&self, next: &Self, scale: &Scale) -> Option<HrdTime> {
        let rate = self.fixed_rate?;
        let next_rate = next.fixed_rate?;
        let is_same_rate =
            rate.tick == next_rate.tick && rate.elemental_duration == next_rate.elemental_duration;
        let spans_sequences = next_rate.spans_sequences && is_same_rate;
        if self.sequence != next.sequence && !spans_sequences {
            return None;
        }
        Scale::after(0, rate.elemental_duration * rate.periods, scale.tick)
    }
}

/// A picture in the DPB.
struct Stored {
    /// Empty once the picture is no longer a reference.
    slot: Slots,
    /// `None` once the picture has been shown, or if it never is.
    output: Option<OutputTime>,
}

/// Two pictures that are shown closer together than the level allows.
struct TooClose {
    interval: HrdTime,
    least: HrdTime,
}

/// The access unit and the schedule that are being checked.
pub struct Context<'a> {
    pub place: Place,
    pub timeline: &'a Timeline,
}

impl Context<'_> {
    fn violation(&self, rule: Rule) -> Violation {
        Violation::of_timing(rule, self.place, self.timeline.schedule)
    }

    fn report_too_close(
        &self,
        rule: Rule,
        interval: HrdTime,
        least: HrdTime,
        findings: &mut Findings,
    ) {
        let interval = self.timeline.scale.nanoseconds(interval);
        let least = self.timeline.scale.nanoseconds(least);
        let events = if rule == Rule::RemovalInterval { "leave the CPB" } else { "are shown" };
        findings.violate(self.violation(rule).measured(interval, least), || {
            format!(
                "Two pictures {events} {} apart, but the level needs {}; have the encoder \
                 correct its picture timing messages, or signal a higher level.",
                format_duration(interval),
                format_duration(least)
            )
        });
    }
}

#[derive(Default)]
pub struct TimedDpb {
    stored: Vec<Stored>,
    last_shown: Option<OutputTime>,
    last_removal: Option<RemovalTime>,
    removal_interval: Debounce,
    output_interval: Debounce,
    misorder: Debounce,
    overflow: Debounce,
    uneven: Debounce,
    /// Counts the sequences.
    sequence: u64,
}

impl TimedDpb {
    fn output_times(&mut self) -> impl Iterator<Item = &mut OutputTime> {
        self.stored
            .iter_mut()
            .filter_map(|stored| stored.output.as_mut())
            .chain(&mut self.last_shown)
    }

    /// Converts the stored times to a new scale. `factor` is what `Timeline::retune` returned.
    pub fn rescale(&mut self, factor: HrdTime) -> Option<()> {
        let rescale = |time: &mut HrdTime| {
            *time = Scale::after(0, *time, factor)?;
            Some(())
        };
        if let Some(removal) = &mut self.last_removal {
            rescale(&mut removal.time).and(rescale(&mut removal.least_interval))?;
        }
        for output in self.output_times() {
            rescale(&mut output.time).and(rescale(&mut output.least_interval))?;
        }
        Some(())
    }

    /// Checks and stores a picture. Returns the number of pictures in the DPB, with this one.
    pub fn decode(
        &mut self,
        picture: &TimedPicture,
        removal: HrdTime,
        output: HrdTime,
        context: &Context,
        findings: &mut Findings,
    ) -> u64 {
        let least_interval = picture.least_interval(&context.timeline.scale);
        if let Some(last) = self.last_removal {
            let interval = removal - last.time;
            if interval < last.least_interval && self.removal_interval.admits(context.place) {
                context.report_too_close(
                    Rule::RemovalInterval,
                    interval,
                    last.least_interval,
                    findings,
                );
            }
        }
        self.last_removal = Some(RemovalTime { time: removal, least_interval });
        self.show_due(removal, context, findings);
        self.release(picture, removal);
        let shown = self.output_time(picture, output, least_interval);
        if let Some(shown) = shown {
            self.check_output(shown, picture.source_poc, context, findings);
        }
        let fullness = self.store(picture, shown);
        let size = picture.dpb_size;
        self.show_due(removal, context, findings);
        if fullness > size && self.overflow.admits(context.place) {
            findings.violate(context.violation(Rule::DpbOverflow).measured(fullness, size), || {
                format!(
                    "At the signalled times the DPB must hold {fullness} pictures, but the SPS \
                     allows {size}; have the encoder shorten pic_dpb_output_delay, or raise \
                     sps_max_dec_pic_buffering_minus1."
                )
            });
        }
        fullness
    }

    /// Like `decode` without its checks, for times that do not come from the stream.
    pub fn follow(&mut self, picture: &TimedPicture, removal: HrdTime, output: HrdTime) -> u64 {
        self.release(picture, removal);
        self.store(picture, self.output_time(picture, output, 0))
    }

    fn output_time(
        &self,
        picture: &TimedPicture,
        time: HrdTime,
        least_interval: HrdTime,
    ) -> Option<OutputTime> {
        let TimedPicture { poc, fixed_rate, is_shown, .. } = *picture;
        is_shown.then_some(OutputTime {
            poc,
            time,
            least_interval,
            sequence: self.sequence,
            fixed_rate,
        })
    }

    /// Pictures that the standard lets go missing here are no break in a fixed rate.
    pub fn allow_gap(&mut self) {
        for output in self.output_times() {
            output.fixed_rate = None;
        }
    }

    pub fn conclude(&mut self, context: &Context, findings: &mut Findings) {
        self.show_due(END_OF_STREAM, context, findings);
    }

    /// Takes the earliest output time among the pictures that are due by `now`.
    fn take_next_due(&mut self, now: HrdTime) -> Option<OutputTime> {
        let outputs = self.stored.iter_mut().map(|stored| &mut stored.output);
        let due = outputs.filter(|output| output.is_some_and(|output| output.time <= now));
        due.min_by_key(|output| output.map(|output| output.time))?.take()
    }

    /// Shows the pictures that are due by `now` in order, and checks their intervals against a
    /// fixed picture rate. No picture that is decoded later can come between them.
    fn show_due(&mut self, now: HrdTime, context: &Context, findings: &mut Findings) {
        while let Some(next) = self.take_next_due(now) {
            if let Some(last) = self.last_shown {
                if next.time <= last.time {
                    continue;
                }
                self.check_fixed_rate(&last, &next, now == END_OF_STREAM, context, findings);
            }
            self.last_shown = Some(next);
        }
    }

    fn check_fixed_rate(
        &mut self,
        last: &OutputTime,
        next: &OutputTime,
        is_at_end: bool,
        context: &Context,
        findings: &mut Findings,
    ) {
        let scale = &context.timeline.scale;
        let Some(fixed) = last.fixed_interval(next, scale) else { return };
        let interval = next.time - last.time;
        // A stream may be cut off before the pictures that would come between the two.
        let may_lack_pictures = is_at_end && interval > fixed && next.poc.abs_diff(last.poc) != 1;
        if interval == fixed || may_lack_pictures || !self.uneven.admits(context.place) {
            return;
        }
        let interval = scale.nanoseconds(interval);
        let fixed = scale.nanoseconds(fixed);
        findings.violate(context.violation(Rule::FixedRate).measured(interval, fixed), || {
            format!(
                "A picture is shown for {}, but the fixed picture rate and its pic_struct ask for \
                 {}; have the encoder correct its output delays, or clear \
                 fixed_pic_rate_within_cvs_flag.",
                format_duration(interval),
                format_duration(fixed)
            )
        });
    }

    /// Returns the number of pictures in the DPB.
    fn store(&mut self, picture: &TimedPicture, output: Option<OutputTime>) -> u64 {
        if self.stored.len() == MAX_STORED {
            self.stored.remove(0);
        }
        if picture.own != 0 {
            self.stored.push(Stored { slot: picture.own, output });
        }
        self.stored.len() as u64
    }

    /// Removes the pictures that are no longer needed when `picture` is decoded at `now`.
    fn release(&mut self, picture: &TimedPicture, now: HrdTime) {
        self.stored.retain_mut(|stored| {
            stored.slot &= picture.surviving;
            if stored.output.is_some_and(|output| output.time <= now) {
                stored.output = None;
            }
            let is_reference = stored.slot != 0;
            let awaits_output = stored.output.is_some() && !picture.discards_prior;
            is_reference || awaits_output
        });
        if picture.starts_sequence {
            self.sequence += 1;
            for output in self.output_times() {
                output.poc = EARLIER_POC;
            }
        }
        if picture.discards_prior || picture.own == 0 {
            self.allow_gap();
        }
    }

    fn check_output(
        &mut self,
        new: OutputTime,
        source_poc: i64,
        context: &Context,
        findings: &mut Findings,
    ) {
        let mut misordered = None;
        let mut too_close = None;
        for &mut other in self.output_times() {
            let is_other_first = other.poc < new.poc;
            let first = if is_other_first { other } else { new };
            let second = if is_other_first { new } else { other };
            let interval = second.time - first.time;
            if interval < 0 {
                misordered = Some(-interval);
            } else if interval < first.least_interval {
                too_close = Some(TooClose { interval, least: first.least_interval });
            }
        }
        if let Some(lead) = misordered {
            if self.misorder.admits(context.place) {
                findings.violate(context.violation(Rule::OutputOrder), || {
                    format!(
                        "The output time of the picture with POC {} is {} on the wrong side of \
                         another picture's; have the encoder correct pic_dpb_output_delay.",
                        source_poc,
                        format_duration(context.timeline.scale.nanoseconds(lead))
                    )
                });
            }
        } else if let Some(TooClose { interval, least }) = too_close
            && self.output_interval.admits(context.place)
        {
            context.report_too_close(Rule::OutputInterval, interval, least, findings);
        }
    }
}

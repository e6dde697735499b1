// SPDX-License-Identifier: MPL-2.0

//! What the options that are not live add up to: which overrides which, and whether unwanted
//! pictures are removed, hidden or repeated. The stages read only this, and never a `Config`.

use super::au_set::AuSet;
use super::choices::{DelimiterPoc, Fill, HrdModel, Inspect, TimingInfo};
use super::file::{Packaging, Trim};
use super::table::{Config, MAX_HELD, Options};
use super::treatment::Treatment;
use crate::h265::{HrdSyntax, MAX_LAYER_ID};
use crate::report::{Check, Reason, Warning};
use crate::time::{FrameRate, Time};

/// A delivery schedule that the user gives in place of the stream's own.
#[derive(Debug, Clone, Copy)]
pub struct ExternalSchedule {
    pub bit_rate: u64,
    pub cpb_size: u64,
    pub initial_delay: Time,
}

/// An option that cannot take effect has its neutral value here, and a warning.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Plan {
    /// What is to become of unwanted pictures. A coded video sequence may allow less.
    pub treatment: Treatment,
    /// Whether long holes are filled while a muxer or payloader takes the output.
    pub fills_holes: bool,
    /// Whether `output-framerate` is on. Its rate is live, and so in the `Controls`.
    pub has_grid: bool,
    /// How far a picture may miss its point of the grid, before that is cut to half the interval.
    tolerance: Time,
    /// `output-pictures`, if that names any.
    pub listed_pictures: Option<AuSet>,
    pub trim: Option<Trim>,
    pub lookahead: usize,
    /// How many access units since the last keyframe stay in hand. Repeats beside `output-framerate`
    /// or `output-pictures` need a backlog, so they imply one.
    pub backlog: usize,
    pub tile_set: Option<u32>,
    /// 0 under a tile set, which has one layer.
    pub max_layer_id: u8,
    pub inspect: Inspect,
    pub delimiter_poc: DelimiterPoc,
    pub timing_info: TimingInfo,
    pub packaging: Packaging,
    pub fallback_framerate: FrameRate,
    pub hrd_model: HrdModel,
    pub external_schedule: Option<ExternalSchedule>,
    pub checks: Vec<Check>,
    pub reports_all: bool,
    pub warnings: Vec<Warning>,
}

impl Plan {
    /// Resolves the options.
    pub fn new(config: &Config) -> Self {
        let mut config = config.clone();
        let mut warnings = Vec::new();
        let fills_holes = config.fill != Fill::None;
        if config.inspect == Inspect::NalHeaders {
            drop_what_needs_slice_headers(&mut config, &mut warnings);
        }
        if config.output_tolerance > 0 && config.output_framerate.is_none() {
            let option = "output-tolerance";
            warnings.push(Warning::NeedsOption { option, needs: "output-framerate" });
            config.output_tolerance = 0;
        }
        if config.fill == Fill::Repeat && chooser_in(&config).is_some() && config.backlog == 0 {
            config.backlog = MAX_HELD;
        }
        // The timing of the whole picture is never true of a part.
        let leaves_timing = matches!(config.timing_info, TimingInfo::Keep | TimingInfo::Auto);
        if config.tile_set.is_some() && leaves_timing {
            config.timing_info = TimingInfo::Strip;
        }
        let has_list = !config.output_pictures.is_empty();
        Self {
            treatment: treatment_for(&config),
            fills_holes,
            has_grid: config.output_framerate.is_some(),
            tolerance: Time::from_unsigned(config.output_tolerance),
            lookahead: config.lookahead.min(MAX_HELD) as usize,
            backlog: config.backlog.min(MAX_HELD) as usize,
            tile_set: config.tile_set,
            max_layer_id: if config.tile_set.is_some() { 0 } else { config.max_layer_id },
            inspect: config.inspect,
            delimiter_poc: config.delimiter_poc,
            timing_info: config.timing_info,
            packaging: config.packaging,
            fallback_framerate: config.fallback_framerate,
            hrd_model: config.hrd_model,
            external_schedule: external_schedule(&config),
            reports_all: config.reports_all,
            listed_pictures: has_list.then_some(config.output_pictures),
            trim: config.trim,
            checks: config.checks,
            warnings,
        }
    }

    /// The plan of a stream that starts with these options.
    pub fn of(options: &Options) -> Self {
        Self::new(&options.config_at_start())
    }

    /// The option that picks the pictures to show, if any does.
    pub fn chooser(&self) -> Option<Reason> {
        chooser(self.has_grid, self.listed_pictures.is_some())
    }

    /// Whether `output-tolerance` takes effect.
    pub fn has_tolerance(&self) -> bool {
        self.tolerance > Time::ZERO
    }

    pub(crate) fn tolerance(&self) -> Time {
        self.tolerance
    }

    /// `output-tolerance`, cut to half the interval of the grid. A picture waits twice as long at
    /// most.
    pub fn tolerance_at(&self, grid_rate: Option<FrameRate>) -> Time {
        grid_rate.map_or(Time::ZERO, |rate| self.tolerance.min(rate.time_of(1) / 2))
    }

    pub(crate) fn reads_slices(&self) -> bool {
        self.inspect != Inspect::NalHeaders
    }

    /// What `timing-info=auto` does once it takes the timing over.
    pub(crate) fn auto_timing_info(&self) -> TimingInfo {
        // `rewrite` would write the schedule that the user only wants to test.
        if self.external_schedule.is_some() { TimingInfo::Strip } else { TimingInfo::Rewrite }
    }

    pub(crate) fn extracts(&self) -> bool {
        self.max_layer_id < MAX_LAYER_ID
    }

    pub(crate) fn runs(&self, check: Check) -> bool {
        self.checks.contains(&check)
    }

    pub(crate) fn hrd_syntax(&self) -> HrdSyntax {
        if self.hrd_model == HrdModel::N0094 { HrdSyntax::N0094 } else { HrdSyntax::Standard }
    }
}

impl Default for Plan {
    fn default() -> Self {
        Self::new(&Config::default())
    }
}

fn chooser(has_grid: bool, has_list: bool) -> Option<Reason> {
    if has_grid {
        Some(Reason::OutputFramerate)
    } else {
        has_list.then_some(Reason::OutputPictures)
    }
}

fn chooser_in(config: &Config) -> Option<Reason> {
    chooser(config.output_framerate.is_some(), !config.output_pictures.is_empty())
}

/// For `inspect=nal-headers`.
fn drop_what_needs_slice_headers(config: &mut Config, warnings: &mut Vec<Warning>) {
    let conflict =
        |ignored: &'static str| Warning::Conflict { ignored, holds: "inspect=nal-headers" };
    if matches!(config.timing_info, TimingInfo::Strip | TimingInfo::Rewrite) {
        warnings.push(Warning::NeedsSliceHeaders("timing-info"));
    }
    config.timing_info = TimingInfo::Keep;
    // Higher layers still go, but the VPS goes on announcing them.
    if config.max_layer_id == 0 {
        warnings.push(Warning::NeedsSliceHeaders("max-layer-id"));
    }
    if config.tile_set.is_some() {
        warnings.push(conflict("tile-set"));
        config.tile_set = None;
    }
    // No POC is known, so the delimiters stay as they are.
    if config.delimiter_poc == DelimiterPoc::Insert {
        warnings.push(Warning::NeedsSliceHeaders("delimiter-poc=insert"));
    }
    if let Some(chooser) = chooser_in(config) {
        warnings.push(conflict(chooser.name()));
        config.output_framerate = None;
        config.output_pictures = AuSet::default();
    }
    if config.fill == Fill::Repeat {
        warnings.push(conflict("fill"));
        config.fill = Fill::None;
    }
    if config.backlog > 0 {
        warnings.push(conflict("backlog"));
        config.backlog = 0;
    }
    config.output_tolerance = 0;
}

fn treatment_for(config: &Config) -> Treatment {
    let hides_trimmed = config.trim.as_ref().is_some_and(|trim| trim.hides);
    let hides = chooser_in(config).is_some() || config.backlog > 0 || hides_trimmed;
    if config.inspect == Inspect::NalHeaders {
        Treatment::RemoveByNalHeaders
    } else if config.fill == Fill::Repeat {
        if hides { Treatment::HideAndRepeat } else { Treatment::Repeat }
    } else if hides {
        Treatment::Hide
    } else {
        Treatment::Remove
    }
}

fn external_schedule(config: &Config) -> Option<ExternalSchedule> {
    let bit_rate = config.hrd_bitrate;
    if bit_rate == 0 {
        return None;
    }
    let cpb_size = if config.hrd_cpb_size > 0 { config.hrd_cpb_size } else { bit_rate };
    let second = Time::from_secs(1).nanos() as u128;
    let time_to_fill = u128::from(cpb_size) * second / u128::from(bit_rate);
    let initial_delay = match config.hrd_initial_delay {
        0 => time_to_fill.try_into().unwrap_or(u64::MAX),
        delay => delay,
    };
    Some(ExternalSchedule { bit_rate, cpb_size, initial_delay: Time::from_unsigned(initial_delay) })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_everything(inspect: Inspect) -> Plan {
        Plan::new(&Config {
            inspect,
            output_framerate: FrameRate::new(2, 1),
            output_tolerance: 900_000_000,
            fill: Fill::Repeat,
            backlog: 300,
            tile_set: Some(1),
            ..Config::default()
        })
    }

    #[test]
    fn a_grid_repeats_and_a_backlog_combine() {
        let plan = with_everything(Inspect::SliceHeaders);
        assert_eq!((plan.treatment, plan.backlog), (Treatment::HideAndRepeat, 300));
        assert_eq!((plan.max_layer_id, plan.timing_info), (0, TimingInfo::Strip));
        assert_eq!(plan.tolerance_at(FrameRate::new(2, 1)), Time::from_millis(250));
        assert_eq!(plan.warnings, []);
    }

    #[test]
    fn without_slice_headers_each_option_that_needs_them_is_neutral_and_named_once() {
        let plan = with_everything(Inspect::NalHeaders);
        assert_eq!((plan.treatment, plan.backlog), (Treatment::RemoveByNalHeaders, 0));
        assert!(!plan.has_grid && !plan.has_tolerance() && !plan.extracts());
        let conflict = |ignored| Warning::Conflict { ignored, holds: "inspect=nal-headers" };
        assert_eq!(
            plan.warnings,
            ["tile-set", "output-framerate", "fill", "backlog"].map(conflict)
        );
    }
}

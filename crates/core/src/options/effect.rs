// SPDX-License-Identifier: MPL-2.0

//! What follows from several options together: which overrides which, whether unwanted pictures are
//! removed, hidden or repeated, and what frame rate comes out.

use super::choices::{DelimiterPoc, Fill, HrdModel, Inspect, Keep, TimingInfo};
use super::table::{Config, Controls, MAX_HELD};
use crate::h265::{HrdSyntax, MAX_LAYER_ID, MAX_TEMPORAL_ID, Obstacle};
use crate::report::{Check, Reason, Warning};
use crate::time::{FrameRate, SECOND};

/// How the pictures that are not wanted are dealt with. The options ask for one way, and each coded
/// video sequence gets that or the nearest that it allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Treatment {
    /// They are removed, as far as NAL unit headers alone prove that safe.
    RemoveByNalHeaders,
    /// They are removed, with all that predicts from them.
    #[default]
    Remove,
    /// Those that wanted pictures need are hidden, and the others are removed.
    Hide,
    /// Repeats take their places. Every picture is then in sub-layer 0, and may be copied.
    Repeat,
}

impl Treatment {
    /// What is left of it in a sequence that has this `obstacle`.
    pub(crate) fn despite(self, obstacle: Option<Obstacle>) -> Self {
        match (self, obstacle) {
            (Self::Hide, Some(obstacle)) if obstacle.bars_hiding() => Self::Remove,
            (Self::Repeat, Some(_)) => Self::Remove,
            _ => self,
        }
    }
}

/// How the pictures that are shown follow each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Cadence {
    /// As in the source.
    #[default]
    Source,
    /// Evenly, at this rate or at the source's if that is lower.
    Grid(FrameRate),
    /// At no fixed rate.
    Uneven,
}

impl Cadence {
    /// What to expect of a stream that has not been seen yet. See also [`Unit::cadence`].
    ///
    /// [`Unit::cadence`]: crate::Unit::cadence
    pub fn expected(config: &Config, controls: &Controls) -> Self {
        Self::of(config, controls, config.grid_rate(controls), MAX_TEMPORAL_ID, config.treatment())
    }

    /// `highest` is the stream's highest sub-layer, and `treatment` that of its sequence.
    pub(crate) fn of(
        config: &Config,
        controls: &Controls,
        grid_rate: Option<FrameRate>,
        highest: u8,
        treatment: Treatment,
    ) -> Self {
        let hides = config.chooses();
        // Loss aside, `drop-undecodable` removes nothing.
        let by_choice = Controls { drop_undecodable: false, ..controls.clone() };
        match grid_rate {
            _ if treatment == Treatment::Repeat => Self::Source,
            _ if !hides && !controls.can_thin(highest) => Self::Source,
            Some(rate)
                if treatment == Treatment::Hide
                    && config.output_pictures.is_empty()
                    && config.backlog == 0
                    && config.output_tolerance == 0
                    && !by_choice.can_thin(highest) =>
            {
                Self::Grid(rate)
            }
            _ => Self::Uneven,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct ExternalSchedule {
    pub bit_rate: u64,
    pub cpb_size: u64,
    pub initial_delay: u64,
}

impl Config {
    /// The treatment that these options ask for.
    pub fn treatment(&self) -> Treatment {
        match self.fill {
            _ if !self.reads_slices() => Treatment::RemoveByNalHeaders,
            _ if self.chooser().is_some() => Treatment::Hide,
            Fill::Repeat => Treatment::Repeat,
            Fill::None if self.backlog > 0 || self.hides_trimmed() => Treatment::Hide,
            Fill::None => Treatment::Remove,
        }
    }

    /// [`tile_set`](Self::tile_set), if it can take effect.
    pub fn extracted_tile_set(&self) -> Option<u32> {
        self.tile_set.filter(|_| self.reads_slices())
    }

    /// Whether `output-framerate` or `output-pictures` picks the pictures to show.
    pub fn chooses(&self) -> bool {
        self.chooser().is_some() && self.reads_slices()
    }

    /// [`backlog`](Self::backlog), or 0 if it cannot take effect.
    pub fn effective_backlog(&self) -> usize {
        if self.treatment() == Treatment::Hide { self.backlog.min(MAX_HELD) as usize } else { 0 }
    }

    /// [`output_tolerance`](Self::output_tolerance), cut to half the interval of the grid. A
    /// picture waits twice as long at most.
    pub fn effective_tolerance(&self, controls: &Controls) -> u64 {
        self.grid_rate(controls)
            .map_or(0, |rate| self.output_tolerance.min(rate.duration_of(1) / 2))
    }

    /// Whether every PPS is output with `output_flag_present_flag`, as far as the stream allows.
    pub(crate) fn flags_output(&self) -> bool {
        self.treatment() == Treatment::Hide || self.hides_trimmed()
    }

    fn hides_trimmed(&self) -> bool {
        self.reads_slices() && self.trim.as_ref().is_some_and(|trim| trim.hides)
    }

    pub(crate) fn reads_all_headers(&self) -> bool {
        self.inspect == Inspect::AllHeaders
    }

    pub(crate) fn reads_slices(&self) -> bool {
        self.inspect != Inspect::NalHeaders
    }

    /// The option that chooses the pictures to show, whether or not it can take effect.
    pub(crate) fn chooser(&self) -> Option<Reason> {
        let by_list = (!self.output_pictures.is_empty()).then_some(Reason::OutputPictures);
        self.output_framerate.map(|_| Reason::OutputFramerate).or(by_list)
    }

    /// The `output-framerate` that is in effect.
    pub(crate) fn grid_rate(&self, controls: &Controls) -> Option<FrameRate> {
        let first = self.output_framerate.filter(|_| self.reads_slices())?;
        Some(controls.output_framerate.unwrap_or(first))
    }

    /// The options that cannot take effect beside the others.
    pub(crate) fn conflicts(&self) -> impl Iterator<Item = Warning> {
        let by_headers =
            |ignored: &'static str| Warning::Conflict { ignored, holds: "inspect=nal-headers" };
        let (chooser, fills) = (self.chooser().map(Reason::name), self.fill != Fill::None);
        let all = match self.reads_slices() {
            true => vec![
                chooser.filter(|_| fills).map(|holds| Warning::Conflict { ignored: "fill", holds }),
                (self.backlog > 0 && self.treatment() == Treatment::Repeat)
                    .then_some(Warning::Conflict { ignored: "backlog", holds: "fill=repeat" }),
                (self.output_tolerance > 0 && self.output_framerate.is_none()).then_some(
                    Warning::NeedsOption { option: "output-tolerance", needs: "output-framerate" },
                ),
            ],
            false => vec![
                (self.timing_info != TimingInfo::Keep)
                    .then_some(Warning::NeedsSliceHeaders("timing-info")),
                (self.max_layer_id == 0).then_some(Warning::NeedsSliceHeaders("max-layer-id")),
                self.tile_set.map(|_| by_headers("tile-set")),
                (self.delimiter_poc == DelimiterPoc::Insert)
                    .then_some(Warning::NeedsSliceHeaders("delimiter-poc=insert")),
                chooser.map(by_headers),
                fills.then(|| by_headers("fill")),
                (self.backlog > 0).then(|| by_headers("backlog")),
            ],
        };
        all.into_iter().flatten()
    }

    pub(crate) fn cuts_layers(&self) -> bool {
        self.max_layer_id < MAX_LAYER_ID
    }

    pub(crate) fn runs(&self, check: Check) -> bool {
        self.checks.contains(&check)
    }

    pub(crate) fn hrd_syntax(&self) -> HrdSyntax {
        if self.hrd_model == HrdModel::N0094 { HrdSyntax::N0094 } else { HrdSyntax::Standard }
    }

    pub(crate) fn external_schedule(&self) -> Option<ExternalSchedule> {
        let bit_rate = Some(self.hrd_bitrate).filter(|&rate| rate > 0)?;
        let cpb_size = if self.hrd_cpb_size > 0 { self.hrd_cpb_size } else { bit_rate };
        let filling = u128::from(cpb_size) * u128::from(SECOND) / u128::from(bit_rate);
        let initial_delay = match self.hrd_initial_delay {
            0 => filling.try_into().unwrap_or(u64::MAX),
            delay => delay,
        };
        Some(ExternalSchedule { bit_rate, cpb_size, initial_delay })
    }
}

impl Controls {
    /// Whether these can remove pictures from a stream with this highest sub-layer.
    pub(crate) fn can_thin(&self, highest_temporal_id: u8) -> bool {
        self.max_temporal_id < highest_temporal_id || self.keep != Keep::All || !self.is_regular()
    }

    /// Whether the output rests between single pictures.
    pub(crate) fn is_idle(&self) -> bool {
        matches!(self.keep, Keep::None | Keep::Keyframes)
    }

    /// Whether a picture's fate depends only on its place in the encoder's pattern.
    pub(crate) fn is_regular(&self) -> bool {
        self.drop_aus.is_empty()
            && !self.drop_undecodable
            && self.max_bitrate == 0
            && self.max_framerate.is_none()
    }
}

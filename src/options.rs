// SPDX-License-Identifier: MPL-2.0

//! What the user chooses. Each field is the element property of the same name.

use crate::h265::{MAX_LAYER_ID, MAX_TEMPORAL_ID};
use crate::report::{Check, Reason};
use std::num::NonZeroU32;
use std::str::FromStr;
use std::sync::Arc;

/// In nanoseconds, the unit of every time in this crate.
pub(crate) const SECOND: u64 = 1_000_000_000;
pub(crate) const MAX_LOOKAHEAD: u32 = 10_000;

pub(crate) fn seconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / SECOND as f64
}

/// Choices that hold for a whole stream.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Access units held back to choose better.
    pub lookahead: u32,
    /// Show pictures evenly at this rate, and hide those that they need.
    pub output_framerate: Option<FrameRate>,
    /// Show these pictures, counted in output order. An empty set turns this off.
    pub output_pictures: AuSet,
    /// What takes a removed picture's place.
    pub fill: Fill,
    /// The highest `nuh_layer_id` to keep.
    pub max_layer_id: u8,
    /// Send only this motion-constrained tile set, as a stream of its own.
    pub tile_set: Option<u32>,
    /// How far access units are read.
    pub inspect: Inspect,
    /// Whether access unit delimiters carry the POC.
    pub delimiter_poc: DelimiterPoc,
    /// What becomes of HRD timing.
    pub timing_info: TimingInfo,
    /// For timestamps, when nothing gives a rate.
    pub fallback_framerate: FrameRate,
    /// The checks to run on the stream as it leaves.
    pub checks: Vec<Check>,
    /// The rate of a schedule from outside the stream, in bit/s. 0 is none.
    pub hrd_bitrate: u64,
    /// Its buffer, in bits. 0 is one second of the rate.
    pub hrd_cpb_size: u64,
    /// Its first removal time. 0 is the time that fills the buffer.
    pub hrd_initial_delay: u64,
    /// How CPB removal delays are read.
    pub hrd_model: HrdModel,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            lookahead: 0,
            output_framerate: None,
            output_pictures: AuSet::default(),
            fill: Fill::default(),
            max_layer_id: MAX_LAYER_ID,
            tile_set: None,
            inspect: Inspect::default(),
            delimiter_poc: DelimiterPoc::default(),
            timing_info: TimingInfo::default(),
            fallback_framerate: FrameRate::FALLBACK,
            checks: Check::ALL.to_vec(),
            hrd_bitrate: 0,
            hrd_cpb_size: 0,
            hrd_initial_delay: 0,
            hrd_model: HrdModel::default(),
        }
    }
}

impl Config {
    pub(crate) fn reads_slices(&self) -> bool {
        self.inspect == Inspect::SliceHeaders
    }

    /// The property that chooses the pictures to show, whether or not it can take effect.
    pub(crate) fn chooser(&self) -> Option<Reason> {
        let by_list = (!self.output_pictures.is_empty()).then_some(Reason::OutputPictures);
        self.output_framerate.map(|_| Reason::OutputFramerate).or(by_list)
    }

    pub(crate) fn hides(&self) -> bool {
        self.chooser().is_some() && self.reads_slices()
    }

    pub(crate) fn fills(&self) -> bool {
        self.fill == Fill::Repeat && self.reads_slices() && !self.hides()
    }

    pub(crate) fn cuts_layers(&self) -> bool {
        self.max_layer_id < MAX_LAYER_ID
    }

    /// If it can take effect.
    pub(crate) fn wanted_tile_set(&self) -> Option<u32> {
        self.tile_set.filter(|_| self.reads_slices())
    }

    pub(crate) fn runs(&self, check: Check) -> bool {
        self.checks.contains(&check)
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

#[derive(Debug, Clone, Copy)]
pub(crate) struct ExternalSchedule {
    pub bit_rate: u64,
    pub cpb_size: u64,
    pub initial_delay: u64,
}

/// Choices that may change between any two access units.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Controls {
    /// The highest temporal sub-layer to keep.
    pub max_temporal_id: u8,
    /// Which kinds of picture to keep.
    pub keep: Keep,
    /// Access units to remove, with their dependents.
    pub drop_aus: AuSet,
    /// Whether to remove pictures that are damaged or whose references never arrived.
    pub drop_undecodable: bool,
    /// In bit/s. 0 is no limit.
    pub max_bitrate: u32,
    /// The limit on pictures per second.
    pub max_framerate: Option<FrameRate>,
    /// A new value for [`Config::output_framerate`], if that has one.
    pub output_framerate: Option<FrameRate>,
    /// How much unused allowance the two limits may save up.
    pub rate_window: u64,
    /// Whether to exceed the limits rather than cut the chain of sub-layer 0.
    pub protect_base_layer: bool,
    /// Whether to report the buffer model for every access unit.
    pub post_hrd: bool,
}

impl Default for Controls {
    fn default() -> Self {
        Self {
            max_temporal_id: MAX_TEMPORAL_ID,
            keep: Keep::default(),
            drop_aus: AuSet::default(),
            drop_undecodable: false,
            max_bitrate: 0,
            max_framerate: None,
            output_framerate: None,
            rate_window: SECOND,
            protect_base_layer: false,
            post_hrd: false,
        }
    }
}

impl Controls {
    /// Whether these can remove pictures from a stream with this highest sub-layer.
    pub(crate) fn can_thin(&self, highest_temporal_id: u8) -> bool {
        self.max_temporal_id < highest_temporal_id || self.keep != Keep::All || !self.is_regular()
    }

    /// Whether a picture's fate depends only on its place in the encoder's pattern.
    pub(crate) fn is_regular(&self) -> bool {
        self.drop_aus.is_empty()
            && !self.drop_undecodable
            && self.max_bitrate == 0
            && self.max_framerate.is_none()
    }
}

/// Which kinds of picture to keep.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Keep {
    /// Every picture.
    #[default]
    All,
    /// Pictures that others predict from.
    Referenced,
    /// IRAP pictures.
    Keyframes,
}

/// What takes a removed picture's place.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Fill {
    /// Nothing.
    #[default]
    None,
    /// A picture of a few bytes that shows the last kept one again.
    Repeat,
}

/// How far access units are read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Inspect {
    /// Parameter sets, SEI and slice headers.
    #[default]
    SliceHeaders,
    /// NAL unit headers, the first-slice flag and delimiters.
    NalHeaders,
}

/// Whether access unit delimiters carry the POC, which is not standard.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum DelimiterPoc {
    /// Leave delimiters as they are.
    #[default]
    Keep,
    /// Give every access unit a delimiter with its POC.
    Insert,
    /// Make delimiters standard.
    Strip,
}

/// What becomes of HRD timing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum TimingInfo {
    /// Leave it, even where thinning makes it false.
    #[default]
    Keep,
    /// Remove it.
    Strip,
    /// Make it true for the stream as it leaves.
    Rewrite,
}

/// How CPB removal delays are read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum HrdModel {
    /// With the correction of JCTVC-N0094.
    #[default]
    H265,
    /// As in the first edition of the standard.
    H265Of2013,
    /// With the correction, and the length field that JCTVC-N0094 proposes.
    N0094,
}

/// Pictures per second, above zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FrameRate {
    numer: NonZeroU32,
    denom: NonZeroU32,
}

impl FrameRate {
    const FALLBACK: Self = Self::new(25, 1).unwrap();

    /// `None` if either part is zero.
    pub const fn new(numer: u32, denom: u32) -> Option<Self> {
        match (NonZeroU32::new(numer), NonZeroU32::new(denom)) {
            (Some(numer), Some(denom)) => Some(Self { numer, denom }),
            _ => None,
        }
    }

    /// The numerator and the denominator.
    pub fn parts(self) -> (u32, u32) {
        (self.numer.get(), self.denom.get())
    }

    pub(crate) fn per_second(self) -> f64 {
        f64::from(self.numer.get()) / f64::from(self.denom.get())
    }

    pub(crate) fn duration_of(self, pictures: u64) -> u64 {
        let (numer, scaled_denom) =
            (u64::from(self.numer.get()), u64::from(self.denom.get()) * SECOND);
        match pictures.checked_mul(scaled_denom) {
            Some(product) => product / numer,
            None => (u128::from(pictures) * u128::from(scaled_denom) / u128::from(numer))
                .try_into()
                .unwrap_or(u64::MAX),
        }
    }
}

/// Access units by index, parsed from text such as `5,17-20,900-`.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct AuSet {
    /// First and last index. Sorted and disjoint.
    ranges: Arc<[(u64, u64)]>,
}

/// The part of an [`AuSet`] that is neither an index nor a range.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("\"{0}\" is not an index or a rising range, as in 5,17-20,900-")]
pub struct AuSetError(String);

impl AuSet {
    pub(crate) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    pub(crate) fn last(&self) -> Option<u64> {
        self.ranges.last().map(|&(_, last)| last)
    }

    pub(crate) fn contains(&self, index: u64) -> bool {
        let after = self.ranges.partition_point(|&(first, _)| first <= index);
        self.ranges[..after].last().is_some_and(|&(_, last)| index <= last)
    }
}

impl FromStr for AuSet {
    type Err = AuSetError;

    fn from_str(text: &str) -> Result<Self, AuSetError> {
        let parse = |item: &str| -> Option<(u64, u64)> {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let first: u64 = first.trim().parse().ok()?;
            let last = if last.is_empty() { u64::MAX } else { last.trim().parse().ok()? };
            (first <= last).then_some((first, last))
        };
        let mut ranges = (text.split(',').map(str::trim).filter(|item| !item.is_empty()))
            .map(|item| parse(item).ok_or_else(|| AuSetError(item.into())))
            .collect::<Result<Vec<_>, _>>()?;
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let overlaps = next.0 <= kept.1;
            if overlaps {
                kept.1 = kept.1.max(next.1);
            }
            overlaps
        });
        Ok(Self { ranges: ranges.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_take_indices_and_ranges_in_any_order() {
        let set: AuSet = " 12-, 5,7-9,8 ,".parse().unwrap();
        let members: Vec<u64> = (0..14).filter(|&index| set.contains(index)).collect();
        assert_eq!(members, [5, 7, 8, 9, 12, 13]);
        for bad in ["x", "9-7", "-3", "1-2-3", "99999999999999999999"] {
            assert_eq!(format!("1,{bad}").parse::<AuSet>(), Err(AuSetError(bad.into())));
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! What only the element and the commands ask of a `Unit`.

use super::backlog::CATCH_UP;
use super::unit::Unit;
use crate::h265::{Level, Novelty, SliceType, Source};
use crate::options::{Cadence, Controls, Treatment};
use crate::picture::references::each_slot;
use crate::select::{Fate, Route, Wanted};
use crate::time::{FrameRate, Time};

/// What the parameter sets say of a picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Video {
    /// Width and height, as shown.
    pub size: (u32, u32),
    /// `general_profile_idc`: 1 is Main, and 2 is Main 10.
    pub profile_idc: u8,
    /// The level of all sub-layers together.
    pub level: Level,
    /// Whether the tier is High.
    pub high_tier: bool,
    /// Whether the VUI gives a frame rate.
    pub has_vui_timing: bool,
}

/// The methods of a [`Unit`] for a pipeline or a container. Bare times are in nanoseconds.
pub trait HostUnit<'a> {
    /// [`Unit::pts`], also where that is below zero.
    fn signed_pts(&self) -> Option<Time>;

    /// [`Unit::dts`], also where that is below zero.
    fn signed_dts(&self) -> Option<Time>;

    /// Its duration, or else the time since the access unit before.
    fn pace(&self) -> u64;

    /// Whether it came with a presentation or a decoding time.
    fn has_given_time(&self) -> bool;

    /// If all its times are derived: how long after the first decoding time the first picture is
    /// shown.
    fn derived_start(&self) -> Option<u64>;

    /// If it is not output: nothing that is output later has a time before this.
    fn gap_until(&self) -> Option<u64>;

    /// How long it is to stay on screen, if it is shown on the grid of `output-framerate`.
    fn grid_period(&self) -> Option<u64>;

    /// How many later access units had to arrive before it could be decided. A wait for `lookahead`
    /// alone does not count.
    fn waited_for(&self) -> usize;

    /// Whether it is not wanted on screen: it is hidden, or would be if its stream allowed that.
    fn is_decode_only(&self) -> bool;

    /// Whether its slice header in the input tells decoders not to show it.
    fn is_hidden_in_input(&self) -> bool;

    /// Whether its block was marked as a discontinuity.
    fn is_discont(&self) -> bool;

    /// Whether the fates of pictures depend only on their places in the encoder's pattern.
    fn is_thinned_regularly(&self) -> bool;

    /// The controls under which it was decided.
    fn controls(&self) -> &'a Controls;

    /// What becomes of unwanted pictures in its coded video sequence.
    fn treatment(&self) -> Treatment;

    /// What its sequence and its controls make of the source's frame rate.
    fn cadence(&self) -> Cadence;

    /// The input's frame rate: that of the format, else that of the stream, else the fallback if
    /// that has served to derive its times.
    fn frame_rate(&self) -> Option<FrameRate>;

    /// `None` if its slice header is not read.
    fn video(&self) -> Option<Video>;

    /// How many shown pictures a decoder may hold back, to put them in order.
    fn reorder_depth(&self) -> usize;

    /// The `nal_unit_type` of its slices in the input.
    fn nal_unit_type(&self) -> Option<u8>;

    /// `I`, `P` or `B`, as its first slice says.
    fn slice_type(&self) -> Option<char>;

    /// The order counts of the pictures that it may predict from, in the input.
    fn references(&self) -> impl Iterator<Item = i64>;

    /// The pictures that a decoder holds after it, if it is output and `output-order` is checked.
    fn dpb_fullness(&self) -> Option<u64>;

    /// With a backlog, for a keyframe that is output: the parameter sets and lasting messages from
    /// earlier access units, which a decoder needs to start at it.
    fn preamble(&self) -> &'a [u8];

    /// The payloads of the parameter sets in it that cannot be read, and that its picture does not
    /// need. They must not go into the header of a file.
    fn broken_sets(&self) -> Vec<Vec<u8>>;
}

impl<'a, B: AsRef<[u8]> + Clone> HostUnit<'a> for Unit<'a, B> {
    fn signed_pts(&self) -> Option<Time> {
        self.input().stamps.pts
    }

    fn signed_dts(&self) -> Option<Time> {
        self.input().stamps.dts
    }

    fn pace(&self) -> u64 {
        self.input().pace().unsigned()
    }

    fn has_given_time(&self) -> bool {
        self.input().stamps.is_given
    }

    fn derived_start(&self) -> Option<u64> {
        let unit = self.input();
        if unit.stamps.is_given {
            return None;
        }
        unit.stamps.derived_lag.map(|lag| unit.rate.value().duration_of(lag))
    }

    fn gap_until(&self) -> Option<u64> {
        if self.input().is_preroll {
            return None;
        }
        let decoded = self.dts().or(self.pts())?;
        match self.entry.route {
            Route::InTurn => Some(decoded.saturating_add(self.duration().unwrap_or(0))),
            Route::Held if self.is_held => decoded.checked_sub(CATCH_UP.unsigned()),
            // Its time has passed.
            Route::Held | Route::Replay => None,
        }
    }

    fn grid_period(&self) -> Option<u64> {
        let rate = self.grid_rate?;
        let is_on_grid =
            self.is_shown() && self.treatment() == Treatment::Hide && !self.ends_prediction;
        is_on_grid.then(|| rate.duration_of(1))
    }

    fn waited_for(&self) -> usize {
        if self.entry.parsed.awaited_next {
            self.entry.awaited_units.max(self.plan.lookahead) + 1
        } else {
            self.entry.awaited_units
        }
    }

    fn is_decode_only(&self) -> bool {
        self.is_hidden() || self.fate() == Fate::Shown && self.entry.wanted == Wanted::No
    }

    fn is_hidden_in_input(&self) -> bool {
        self.input().picture.as_ref().is_some_and(|picture| !picture.pic_output)
    }

    fn is_discont(&self) -> bool {
        self.input().discont && self.entry.route != Route::Replay
    }

    fn is_thinned_regularly(&self) -> bool {
        self.controls().is_regular() && self.plan.chooser().is_none()
    }

    fn controls(&self) -> &'a Controls {
        &self.entry.parsed.controls
    }

    fn treatment(&self) -> Treatment {
        self.entry.treatment
    }

    fn cadence(&self) -> Cadence {
        let sps = self.input().picture.as_ref().map(|picture| picture.sps());
        let highest = sps.map_or(self.temporal_id(), |sps| sps.max_sub_layers_minus1);
        Cadence::of(self.plan, self.controls(), highest, self.treatment())
    }

    fn frame_rate(&self) -> Option<FrameRate> {
        self.input().frame_rate()
    }

    fn video(&self) -> Option<Video> {
        let sps = self.input().picture.as_ref()?.sps();
        let general = sps.profile_levels[usize::from(sps.max_sub_layers_minus1)];
        Some(Video {
            size: sps.cropped_size(),
            profile_idc: general.profile.profile_idc,
            level: Level(general.level_idc),
            high_tier: general.profile.high_tier,
            has_vui_timing: sps.vui.timing.is_some(),
        })
    }

    fn reorder_depth(&self) -> usize {
        if self.is_in_order {
            return 0;
        }
        let picture = self.input().picture.as_ref();
        picture.map_or(0, |picture| picture.sps().max_num_reorder_pics().into())
    }

    fn nal_unit_type(&self) -> Option<u8> {
        self.input().header.map(|header| header.nal_type.0)
    }

    fn slice_type(&self) -> Option<char> {
        Some(match self.input().picture.as_ref()?.slice_type {
            SliceType::B => 'B',
            SliceType::P => 'P',
            SliceType::I => 'I',
        })
    }

    fn references(&self) -> impl Iterator<Item = i64> {
        let references = self.input().picture.iter().map(|picture| &picture.references);
        references
            .flat_map(|references| each_slot(references.used).map(|slot| references.pocs[slot]))
    }

    fn dpb_fullness(&self) -> Option<u64> {
        if self.is_kept() { self.dpb_fullness } else { None }
    }

    fn preamble(&self) -> &'a [u8] {
        if self.is_kept() && self.is_keyframe() { self.preamble } else { &[] }
    }

    fn broken_sets(&self) -> Vec<Vec<u8>> {
        let unit = self.input();
        if unit.picture.is_none() {
            return Vec::new();
        }
        let bytes: &dyn Source = &self.entry.parsed.bytes;
        let mut scratch = Vec::new();
        let broken = unit.parameter_sets.iter().filter(|set| set.novelty == Novelty::Broken);
        broken.map(|set| bytes.read(unit.nals[set.nal].payload(), &mut scratch).to_vec()).collect()
    }
}

// SPDX-License-Identifier: MPL-2.0

//! An access unit whose fate is decided, as the program sees it.

use super::backlog::CATCH_UP;
use super::queue::Entry;
use crate::conformance::Checks;
use crate::h265::{Layout, Level, Novelty, Piece, Source};
use crate::options::{Cadence, Config, Controls, Treatment};
use crate::parser::Parsed;
use crate::picture::AccessUnit;
use crate::picture::references::each_slot;
use crate::report::Reason;
use crate::select::{Decision, Fate, Route, Wanted};
use crate::time::FrameRate;

/// What the parameter sets say of a picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Video {
    /// Width and height, as shown.
    pub size: (u32, u32),
    /// `general_profile_idc`: 1 is Main, and 2 is Main 10.
    pub profile_idc: u8,
    /// That of all sub-layers.
    pub level: Level,
    /// Whether the tier is High.
    pub high_tier: bool,
}

/// An access unit of the input, and what is output of it. Times are in nanoseconds.
pub struct Unit<'a, B> {
    pub(super) entry: &'a Entry<B>,
    pub(super) decision: Decision,
    pub(crate) is_held: bool,
    pub(super) config: &'a Config,
    pub(super) grid_rate: Option<FrameRate>,
    /// That of an earlier access unit, if this one is removed.
    pub(super) layout: &'a Layout,
    pub(super) checks: &'a Checks,
    pub(super) codec_data: Option<&'a [u8]>,
    pub(super) preamble: &'a [u8],
    pub(super) ends_prediction: bool,
    pub(super) reason: Option<Reason>,
}

impl<'a, B: AsRef<[u8]> + Clone> Unit<'a, B> {
    /// Its place in the input, from 0. `None` for parameter sets or SEI without a picture.
    pub fn index(&self) -> Option<u64> {
        self.input().counts().then_some(self.input().index)
    }

    /// What becomes of it.
    pub fn fate(&self) -> Fate {
        self.decision.fate
    }

    /// Whether a repeat of another picture is output in its place.
    pub fn is_repeat(&self) -> bool {
        self.fate().is_repeated()
    }

    /// Whether it is output, as itself or as a repeat.
    pub fn is_kept(&self) -> bool {
        self.fate().is_output()
    }

    /// Whether it is output only for the sake of other pictures, and is not to be shown.
    pub fn is_hidden(&self) -> bool {
        self.fate() == Fate::Hidden
    }

    /// Whether it is not wanted on screen: it is hidden, or would be if its stream allowed that.
    pub fn is_decode_only(&self) -> bool {
        self.is_hidden() || self.fate() == Fate::Shown && self.entry.wanted == Wanted::No
    }

    /// Whether it lies outside the [`Config::trim`].
    pub fn is_trimmed(&self) -> bool {
        self.input().is_trimmed
    }

    /// The option that it is removed or repeated for, also if it only needs what that removed.
    pub fn reason(&self) -> Option<Reason> {
        self.reason
    }

    /// Whether a decoder of the output shows it. It does not if one of the input would not.
    pub fn is_shown(&self) -> bool {
        self.is_kept() && !self.is_hidden() && self.input().is_output()
    }

    /// Whether it is an IRAP picture, at which decoding can start.
    pub fn is_keyframe(&self) -> bool {
        let is_made_one =
            self.is_kept() && self.decision.edit.starts_sequence() && self.input().counts();
        let was_one = self.input().header.is_some_and(|header| header.nal_type.is_irap());
        is_made_one || was_one && !self.is_repeat()
    }

    /// Whether no later picture predicts from it or from any that was output before. A decoder can
    /// then be drained, and has to be if it is to show a single picture at once.
    pub fn ends_prediction(&self) -> bool {
        self.ends_prediction
    }

    /// If it is not output: nothing that is output later has a time before this.
    pub fn gap_until(&self) -> Option<u64> {
        let decoded = self.dts().or(self.pts())?;
        match self.entry.route {
            _ if self.input().is_preroll => None,
            Route::Held if self.is_held => decoded.checked_sub(CATCH_UP),
            // Its time has passed.
            Route::Held | Route::Replay => None,
            _ => Some(decoded.saturating_add(self.duration().unwrap_or(0))),
        }
    }

    /// With a backlog, for a keyframe that is output: the parameter sets and lasting messages from
    /// earlier access units, which a decoder needs to start at it.
    pub fn preamble(&self) -> &'a [u8] {
        if self.is_kept() && self.input().role.irap { self.preamble } else { &[] }
    }

    /// Whether its block had [`BlockInfo::discont`](crate::BlockInfo::discont).
    pub fn is_discont(&self) -> bool {
        self.input().discont && self.entry.route != Route::Replay
    }

    /// Its temporal sub-layer.
    pub fn temporal_id(&self) -> u8 {
        self.input().role.temporal_id
    }

    /// The `nal_unit_type` of its slices in the input.
    pub fn nal_unit_type(&self) -> Option<u8> {
        self.input().header.map(|header| header.nal_type.0)
    }

    /// Its picture order count in the input.
    pub fn poc(&self) -> Option<i64> {
        self.input().poc()
    }

    /// The order counts of the pictures that it may predict from, in the input.
    pub fn references(&self) -> impl Iterator<Item = i64> + use<'a, B> {
        let sets = self.input().picture.iter().map(|picture| &picture.references);
        sets.flat_map(|set| each_slot(set.used).map(|slot| set.pocs[slot]))
    }

    /// `I`, `P` or `B`, as its first slice says.
    pub fn slice_type(&self) -> Option<char> {
        self.input().picture.as_ref().map(|picture| ['B', 'P', 'I'][picture.slice_type as usize])
    }

    /// `None` if its slice header is not read.
    pub fn video(&self) -> Option<Video> {
        let sps = self.input().picture.as_ref()?.sps();
        let general = sps.profile_levels[usize::from(sps.max_sub_layers_minus1)];
        Some(Video {
            size: sps.cropped_size(),
            profile_idc: general.profile.profile_idc,
            level: Level(general.level_idc),
            high_tier: general.profile.high_tier,
        })
    }

    /// How many shown pictures a decoder may hold back, to put them in order.
    pub fn reorder_depth(&self) -> usize {
        self.input().picture.as_ref().map_or(0, |p| p.sps().max_num_reorder_pics().into())
    }

    /// The given presentation time, or else a derived one.
    pub fn pts(&self) -> Option<u64> {
        self.input().stamps.pts
    }

    /// The given decoding time, or else a derived one.
    pub fn dts(&self) -> Option<u64> {
        self.input().stamps.dts
    }

    /// Its duration in the input.
    pub fn duration(&self) -> Option<u64> {
        self.input().stamps.duration
    }

    /// Its duration, or else the time since the access unit before.
    pub fn pace(&self) -> u64 {
        self.input().pace()
    }

    /// Whether it came with a presentation or a decoding time.
    pub fn has_given_time(&self) -> bool {
        self.input().stamps.is_given
    }

    /// The input's frame rate: that of the [`Format`](crate::Format), else that of the stream, else
    /// the fallback if that has served to derive its times.
    pub fn frame_rate(&self) -> Option<FrameRate> {
        self.input().frame_rate()
    }

    /// If all its times are derived: how long after the first decoding time the first picture is
    /// shown.
    pub fn derived_start(&self) -> Option<u64> {
        let AccessUnit { stamps, rate, .. } = self.input();
        stamps.derived_lag.filter(|_| !stamps.is_given).map(|lag| rate.value().duration_of(lag))
    }

    /// How many later access units had to arrive before it could be decided. A wait for `lookahead`
    /// alone does not count.
    pub fn waited_for(&self) -> usize {
        match self.parsed().is_late {
            true => self.entry.waited_for.max(self.config.lookahead as usize) + 1,
            false => self.entry.waited_for,
        }
    }

    /// Those in force when it arrived.
    pub fn controls(&self) -> &'a Controls {
        &self.entry.parsed.controls
    }

    /// That of its coded video sequence.
    pub fn treatment(&self) -> Treatment {
        self.entry.treatment
    }

    /// What its sequence and its controls make of the source's frame rate.
    pub fn cadence(&self) -> Cadence {
        let sps = self.input().picture.as_ref().map(|picture| picture.sps());
        let highest = sps.map_or(self.temporal_id(), |sps| sps.max_sub_layers_minus1);
        Cadence::of(self.config, self.controls(), self.grid_rate, highest, self.treatment())
    }

    /// How long it is to stay on screen, if it is shown on the grid of `output-framerate`.
    pub fn grid_period(&self) -> Option<u64> {
        self.grid_rate
            .filter(|_| {
                self.is_shown() && self.treatment() == Treatment::Hide && !self.entry.drains
            })
            .map(|rate| rate.duration_of(1))
    }

    /// The pictures that a decoder holds after it, if it is output and `output-order` is checked.
    pub fn dpb_fullness(&self) -> Option<u64> {
        self.checks.dpb_fullness().filter(|_| self.is_kept())
    }

    /// The `codec_data` that holds from here on, if it is news. Only [`Config::tile_set`] makes any.
    pub fn codec_data(&self) -> Option<&'a [u8]> {
        self.codec_data
    }

    /// The payloads of the parameter sets in it that cannot be read, and that its picture does not
    /// need. They must not go into the header of a file.
    pub fn broken_sets(&self) -> Vec<Vec<u8>> {
        let (unit, mut scratch) = (self.input(), Vec::new());
        let bytes: &dyn Source = &self.parsed().bytes;
        let broken = unit
            .parameter_sets
            .iter()
            .filter(|set| set.novelty == Novelty::Broken && unit.picture.is_some());
        Vec::from_iter(
            broken.map(|set| bytes.read(unit.nals[set.nal].payload(), &mut scratch).to_vec()),
        )
    }

    /// The bytes that are output, in order. There are none if it is removed.
    pub fn pieces(&self) -> impl Iterator<Item = Piece<'a, B>> + use<'a, B> {
        let pieces = self.layout.pieces(&self.entry.parsed.bytes);
        pieces.take(if self.is_kept() { usize::MAX } else { 0 })
    }

    /// The number of those bytes, or of the bytes that were removed.
    pub fn size(&self) -> usize {
        if self.is_kept() { self.layout.size.total as usize } else { self.entry.parsed.bytes.len() }
    }

    /// The block that starts with it, and whose attachments are so meant for it.
    pub fn block(&self) -> Option<&'a B> {
        let at = self.parsed().label_at?;
        match self.parsed().arrived().pieces(at..at + 1).next()? {
            Piece::Input(block, _) => Some(block),
            Piece::New(_) => None,
        }
    }

    pub(crate) fn parsed(&self) -> &'a Parsed<B> {
        &self.entry.parsed
    }

    pub(super) fn input(&self) -> &'a AccessUnit {
        &self.entry.parsed.unit
    }
}

// SPDX-License-Identifier: MPL-2.0

//! What is known of the stream as a whole.

use super::names::{Check, Reason, Structure, Verdict};
use crate::h265::sei::hdr::Hdr;
use crate::h265::vui::Colour;
use crate::h265::{Level, Schedule};

/// What kind of stream the input is. Size and format are those of its first picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Description {
    /// Width and height, as shown.
    pub size: (u32, u32),
    /// The name of the profile, or of its family.
    pub profile: &'static str,
    /// Whether the tier is High.
    pub high_tier: bool,
    /// The level that the SPS signals.
    pub level: Level,
    /// Width and height of a sample, unless the SPS leaves them open.
    pub sample_aspect_ratio: Option<(u32, u32)>,
    /// The colour description, unless the SPS leaves it open.
    pub colour: Option<Colour>,
    /// The HDR metadata from `codec_data` and the first picture.
    pub hdr: Hdr,
    /// The bit depth of luma.
    pub bit_depth: u8,
    /// The chroma format, such as `4:2:0`.
    pub chroma_format: &'static str,
    /// The number of sub-layers, up to the highest that has a picture.
    pub sub_layers: u8,
    /// The number of sub-layers that the SPS announces.
    pub signalled_sub_layers: u8,
    /// The most pictures from a keyframe to the next, or to the end.
    pub keyframe_distance: u64,
    /// Whether the VPS announces layers above the base.
    pub has_higher_layers: bool,
    /// How the pictures predict from each other. A pyramid has reordered pictures or sub-layers.
    pub structure: Structure,
    /// Whether any picture is a field of interlaced video, and not a whole frame.
    pub is_field_coded: bool,
    /// Whether any picture has closed captions in its SEI.
    pub has_captions: bool,
}

/// The stream so far.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Summary {
    /// What kind of stream the input is. Known once a slice header has been read.
    pub description: Option<Description>,
    /// The ids of the tile sets of the first picture, if the check `tile-sets` is on.
    pub tile_set_ids: Vec<u32>,
    /// The HRD schedules of the first picture.
    pub schedules: Vec<Schedule>,
    /// Access units that came in.
    pub aus_in: u64,
    /// Access units that were output.
    pub aus_out: u64,
    /// Access units among `aus_out` that were hidden.
    pub aus_hidden: u64,
    /// Access units among `aus_out` that were repeats.
    pub aus_repeated: u64,
    /// Access units that [`Config::backlog`](crate::Config::backlog) holds now.
    pub aus_held: u64,
    /// Bytes that came in.
    pub bytes_in: u64,
    /// Bytes that were output.
    pub bytes_out: u64,
    /// The playing time of the input, where a frame rate or timestamps give it.
    pub duration: Option<u64>,
    /// The longest time for which one picture has stayed on screen, or none was there, while the
    /// input went on. A freeze that still lasts counts, and repeats do not end a freeze.
    pub longest_freeze: u64,
    /// Violations, reported or not.
    pub violations: u64,
    /// The highest level that the output claims.
    pub signalled_level: Option<Level>,
    /// The lowest level that the output satisfies.
    pub minimum_level: Option<Level>,
    /// What could not be checked, and why.
    pub notes: Vec<String>,
    /// By `Reason`.
    pub(crate) removed: [u64; Reason::ALL.len()],
    /// By `Check`. `None` stands for `Verdict::Unchecked`.
    pub(crate) verdicts: [Option<Verdict>; Check::ALL.len()],
}

impl Summary {
    /// The access units that were removed for `reason`, with the access units that needed them.
    pub fn removed(&self, reason: Reason) -> u64 {
        self.removed[reason as usize]
    }

    /// The outcome of `check`.
    pub fn verdict(&self, check: Check) -> Verdict {
        self.verdicts[check as usize].unwrap_or(Verdict::Unchecked)
    }
}

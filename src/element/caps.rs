// SPDX-License-Identifier: MPL-2.0

//! What the pads take and give.

use super::downstream::Downstream;
use hevcthin_core::host::{Cadence, Plan, Video};
use hevcthin_core::{Format, FrameRate, Options};

const MEDIA_TYPE: &str = "video/x-h265";
const BYTE_STREAM: &str = "byte-stream";
const HEV1: &str = "hev1";
const LENGTH_PREFIXED: [&str; 2] = ["hvc1", HEV1];

/// The fields that describe further layers and views.
const LAYER_FIELDS: [&str; 4] = ["multiview-mode", "multiview-flags", "views", "codec-alpha"];
/// Parts of the names of multiview modes whose views share one picture, and so are no layers.
const FRAME_PACKINGS: [&str; 4] = ["side-by-side", "top-bottom", "-interleaved", "checkerboard"];
/// How the names of profiles with several layers start.
const LAYERED_PROFILES: [&str; 3] = ["multiview", "scalable", "3d"];

fn is_single_layer(plan: &Plan) -> bool {
    plan.max_layer_id == 0
}

/// Leaves in `structure` only what is true of the base layer.
fn forget_layers(structure: &mut gst::StructureRef, base_profile: Option<&str>) {
    let mode = structure.get::<&str>("multiview-mode").unwrap_or_default();
    if !FRAME_PACKINGS.iter().any(|packing| mode.contains(packing)) {
        structure.remove_fields(LAYER_FIELDS);
    }
    let profile = structure.get::<&str>("profile").unwrap_or_default();
    if LAYERED_PROFILES.iter().any(|family| profile.starts_with(family)) {
        structure.remove_field("profile");
        structure.set_if_some("profile", base_profile);
    }
}

fn profile_name(video: Video) -> Option<&'static str> {
    match video.profile_idc {
        1 => Some("main"),
        2 => Some("main-10"),
        3 => Some("main-still-picture"),
        _ => None,
    }
}

fn set_size(structure: &mut gst::StructureRef, video: Video) {
    let (width, height) = video.size;
    structure.set("width", width as i32);
    structure.set("height", height as i32);
}

/// `None` for 0/1.
pub fn frame_rate(fraction: gst::Fraction) -> Option<FrameRate> {
    FrameRate::new(fraction.numer().try_into().ok()?, fraction.denom().try_into().ok()?)
}

/// 0/1 for `None`, and for a rate whose parts are too large.
pub fn fraction(rate: Option<FrameRate>) -> gst::Fraction {
    if let Some((numer, denom)) = rate.map(FrameRate::parts)
        && let Ok(numer) = i32::try_from(numer)
        && let Ok(denom) = i32::try_from(denom)
    {
        return gst::Fraction::new(numer, denom);
    }
    gst::Fraction::new(0, 1)
}

pub fn template(direction: gst::PadDirection) -> gst::Caps {
    let mut byte_stream =
        gst::Structure::builder(MEDIA_TYPE).field("stream-format", BYTE_STREAM).build();
    if direction == gst::PadDirection::Src {
        byte_stream.set("alignment", "au");
    }
    let length_prefixed = gst::Structure::builder(MEDIA_TYPE)
        .field("stream-format", gst::List::new(LENGTH_PREFIXED))
        .field("alignment", "au")
        .build();
    // System memory comes first, so that an element in front that has the choice takes it.
    gst::Caps::builder_full()
        .structure(byte_stream.clone())
        .structure(length_prefixed.clone())
        .structure_with_features(byte_stream, gst::CapsFeatures::new_any())
        .structure_with_features(length_prefixed, gst::CapsFeatures::new_any())
        .build()
}

/// What the other pad can have, when the pad of `direction` has `caps`.
pub fn transform(direction: gst::PadDirection, caps: &gst::Caps, options: &Options) -> gst::Caps {
    let plan = &Plan::of(options);
    let can_thin = Cadence::expected(plan, &options.controls) != Cadence::Source;
    let mut caps = caps.copy();
    for structure in caps.make_mut().iter_mut() {
        structure.remove_fields(["alignment", "codec_data", "parsed"]);
        if can_thin {
            structure.remove_field("framerate");
        }
        if plan.tile_set.is_some() {
            structure.remove_fields(["width", "height", "level", "tier"]);
        }
        if is_single_layer(plan) {
            structure.remove_fields(LAYER_FIELDS);
            structure.remove_field("profile");
        }
    }
    let other = if direction == gst::PadDirection::Src {
        gst::PadDirection::Sink
    } else {
        gst::PadDirection::Src
    };
    caps.intersect_with_mode(&template(other), gst::CapsIntersectMode::First)
}

/// Which buffers end an access unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Alignment {
    /// No buffer is known to end one.
    #[default]
    None,
    /// Buffers with the MARKER flag end one.
    Nal,
    /// Every buffer ends one.
    Au,
}

/// The caps of the sink pad.
#[derive(Debug, Clone)]
pub struct Input {
    structure: gst::Structure,
    features: gst::CapsFeatures,
    pub format: Format,
    pub alignment: Alignment,
}

impl PartialEq for Input {
    fn eq(&self, other: &Self) -> bool {
        self.structure == other.structure && self.features.is_equal(&other.features)
    }
}

impl Default for Input {
    fn default() -> Self {
        Self::of(&gst::Caps::new_empty())
    }
}

impl Input {
    pub fn of(caps: &gst::CapsRef) -> Self {
        let mut structure = caps
            .structure(0)
            .map_or_else(|| gst::Structure::new_empty(MEDIA_TYPE), ToOwned::to_owned);
        let codec_data = structure.get::<gst::Buffer>("codec_data").ok();
        if structure.get::<&str>("stream-format").is_err() {
            structure.set("stream-format", if codec_data.is_some() { HEV1 } else { BYTE_STREAM });
        }
        let mut format = Format::default();
        format.length_prefixed = structure.get("stream-format") != Ok(BYTE_STREAM);
        format.codec_data =
            codec_data.and_then(|buffer| Some(buffer.map_readable().ok()?.to_vec()));
        format.frame_rate = structure.get("framerate").ok().and_then(frame_rate);
        let stated_alignment = structure.get::<&str>("alignment").ok();
        let alignment = if format.length_prefixed || stated_alignment == Some("au") {
            Alignment::Au
        } else if stated_alignment == Some("nal") {
            Alignment::Nal
        } else {
            Alignment::None
        };
        let features =
            caps.features(0).map_or_else(gst::CapsFeatures::new_empty, ToOwned::to_owned);
        Self { structure, features, format, alignment }
    }

    /// `codec_data` is the hvcC of the output.
    pub fn output_caps(&self, codec_data: Option<&[u8]>, info: &StreamInfo) -> gst::Caps {
        let mut structure = self.structure.clone();
        structure.set("alignment", "au");
        if let Some(bytes) = codec_data
            && codec_data != self.format.codec_data.as_deref()
        {
            structure.set("codec_data", gst::Buffer::from_slice(bytes.to_vec()));
        }
        let is_unparsed = self.alignment != Alignment::Au && !structure.has_field("width");
        if is_unparsed && let Some(video) = info.video {
            set_size(&mut structure, video);
            structure.set_if_some("profile", profile_name(video));
        }
        if info.is_single_layer {
            forget_layers(&mut structure, info.video.and_then(profile_name));
        }
        if info.is_tile_set
            && let Some(video) = info.video
        {
            set_size(&mut structure, video);
            structure.set("level", video.level.to_string());
            structure.set("tier", if video.high_tier { "high" } else { "main" });
        }
        structure.set_if_some("framerate", self.output_framerate(info));
        gst::Caps::from((structure, self.features.clone()))
    }

    /// The `framerate` of the output caps. `None` leaves the field as the input has it.
    fn output_framerate(&self, info: &StreamInfo) -> Option<gst::Fraction> {
        let source = self.format.frame_rate.or(info.derived_rate);
        let thinned = match info.cadence {
            Cadence::Grid(grid) if info.stated_rate != StatedRate::Source => {
                grid_rate(grid, source.or(info.frame_rate))
            }
            _ if source.is_none() => return None,
            Cadence::Source => source,
            Cadence::Grid(_) | Cadence::Uneven => None,
        };
        let may_be_zero = info.stated_rate == StatedRate::Thinned;
        Some(fraction(if may_be_zero { thinned } else { thinned.or(source) }))
    }
}

/// The rate that the caps state for pictures on a grid, or `None` for 0/1. A decoder takes its
/// latency from this rate.
fn grid_rate(grid: FrameRate, source: Option<FrameRate>) -> Option<FrameRate> {
    /// `mp4mux` counts time in hundredths of the stated frame, and hidden pictures need two each
    /// (seen in GStreamer 1.22; no later version is known to differ).
    const MAX_PICTURES_PER_FRAME: f64 = 50.0;
    /// For a source of unknown rate.
    const LIKELY_RATE: f64 = 30.0;

    let pictures_per_frame = source.map_or(LIKELY_RATE, FrameRate::per_second) / grid.per_second();
    if pictures_per_frame < 1.0 {
        source
    } else if pictures_per_frame <= MAX_PICTURES_PER_FRAME {
        Some(grid)
    } else {
        None
    }
}

/// Which `framerate` the caps of a thinned stream state. A parser before a muxer makes up durations
/// from that and from the VUI.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum StatedRate {
    /// That of the grid, or else 0/1.
    #[default]
    Thinned,
    /// The source's in place of 0/1. With no rate anywhere, the last picture of an MP4 file would last
    /// no time, and never be shown.
    NeverZero,
    /// The `h265parse` of GStreamer 1.22 goes by the VUI, whatever the caps say. If the two differ,
    /// `matroskamux` writes every picture as a keyframe. 1.28 has a parser that keeps them alike.
    Source,
}

impl StatedRate {
    pub fn of(downstream: Downstream, video: Video) -> Self {
        let parser_goes_by_vui = video.has_vui_timing && gst::version() < (1, 28, 0, 0);
        if downstream.consumers.has_parser && downstream.has_matroska_muxer && parser_goes_by_vui {
            Self::Source
        } else if downstream.consumers.has_parser_before_mp4 && !video.has_vui_timing {
            Self::NeverZero
        } else {
            Self::Thinned
        }
    }
}

/// What the stream has shown that belongs in the caps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct StreamInfo {
    /// The cadence that the properties gave when the output began. It never changes after that,
    /// since muxers end the stream at a change of caps, and no query tells which muxers do.
    pub cadence: Cadence,
    /// The frame rate of the input.
    pub frame_rate: Option<FrameRate>,
    /// The frame rate of the input, if the timestamps are derived from it.
    pub derived_rate: Option<FrameRate>,
    pub video: Option<Video>,
    pub stated_rate: StatedRate,
    is_single_layer: bool,
    pub is_tile_set: bool,
}

impl StreamInfo {
    pub fn follow_plan(&mut self, plan: &Plan) {
        self.is_single_layer = is_single_layer(plan);
        self.is_tile_set = plan.tile_set.is_some();
    }
}

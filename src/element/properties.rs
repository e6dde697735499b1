// SPDX-License-Identifier: MPL-2.0

//! The descriptions of the properties. Their defaults are those of the core.

use super::caps::fraction;
use super::enums::{Checks, DelimiterPoc, Fill, HrdModel, Inspect, Keep, TimingInfo};
use super::settings::Conduct;
use crate::h265::{MAX_LAYER_ID, MAX_TEMPORAL_ID};
use crate::options::{Config, Controls, FrameRate, MAX_LOOKAHEAD};
use glib::{ParamSpec, ParamSpecBoolean, ParamSpecEnum, ParamSpecUInt, ParamSpecUInt64};
use gst::prelude::*;

pub const STATS: &str = "stats";

fn rate(name: &str, default: Option<FrameRate>) -> gst::param_spec::ParamSpecFractionBuilder<'_> {
    gst::ParamSpecFraction::builder(name)
        .minimum(fraction(None))
        .maximum(gst::Fraction::new(i32::MAX, 1))
        .default_value(fraction(default))
}

pub fn all() -> Vec<ParamSpec> {
    let stats = glib::ParamSpecBoxed::builder::<gst::Structure>(STATS)
        .nick("Statistics")
        .blurb("The fields of hevcthin-summary, for the stream so far")
        .read_only()
        .build();
    [thinning(), editing(), checking(), vec![stats]].concat()
}

fn thinning() -> Vec<ParamSpec> {
    let controls = Controls::default();
    vec![
        ParamSpecUInt::builder("max-temporal-id")
            .nick("Maximum temporal id")
            .blurb("Highest temporal sub-layer to keep")
            .maximum(MAX_TEMPORAL_ID.into())
            .default_value(controls.max_temporal_id.into())
            .mutable_playing()
            .build(),
        ParamSpecEnum::builder_with_default("keep", Keep::from(controls.keep))
            .nick("Keep")
            .blurb("Which kinds of picture to keep")
            .mutable_playing()
            .build(),
        glib::ParamSpecString::builder("drop-aus")
            .nick("Drop access units")
            .blurb("Access units to remove with their dependents, counted from 0: 5,17-20,900-")
            .default_value("")
            .mutable_playing()
            .build(),
        ParamSpecBoolean::builder("drop-undecodable")
            .nick("Drop undecodable pictures")
            .blurb("Also remove pictures that are corrupted, or whose references never arrived")
            .mutable_playing()
            .build(),
        ParamSpecUInt::builder("max-bitrate")
            .nick("Maximum bit rate")
            .blurb("Limit on the output in bit/s (0 = none)")
            .mutable_playing()
            .build(),
        rate("max-framerate", controls.max_framerate)
            .nick("Maximum frame rate")
            .blurb("Limit on the output in pictures per second (0/1 = none)")
            .mutable_playing()
            .build(),
        rate("output-framerate", controls.output_framerate)
            .nick("Output frame rate")
            .blurb("Show pictures evenly at this rate, and hide those that they need (0/1 = off)")
            .mutable_playing()
            .build(),
        glib::ParamSpecString::builder("output-pictures")
            .nick("Output pictures")
            .blurb("Show only these pictures, counted from 0 in output order: 0,250-260,900-")
            .default_value("")
            .mutable_ready()
            .build(),
        ParamSpecEnum::builder_with_default("fill", Fill::from(Config::default().fill))
            .nick("Fill")
            .blurb("What takes a removed picture's place")
            .mutable_ready()
            .build(),
        ParamSpecUInt::builder("max-layer-id")
            .nick("Maximum layer id")
            .blurb("Highest layer of a multiview, alpha or scalable stream to keep")
            .maximum(MAX_LAYER_ID.into())
            .default_value(MAX_LAYER_ID.into())
            .mutable_ready()
            .build(),
        glib::ParamSpecInt::builder("tile-set")
            .nick("Tile set")
            .blurb("Send only this motion-constrained tile set, as a stream of its own (-1 = off)")
            .minimum(-1)
            .default_value(-1)
            .mutable_ready()
            .build(),
        ParamSpecUInt64::builder("rate-window")
            .nick("Rate window")
            .blurb("How many nanoseconds of unused allowance the two limits may save up")
            .default_value(controls.rate_window)
            .mutable_playing()
            .build(),
        ParamSpecBoolean::builder("protect-base-layer")
            .nick("Protect the base layer")
            .blurb("Exceed the limits rather than remove a picture that sub-layer 0 predicts from")
            .mutable_playing()
            .build(),
        ParamSpecUInt::builder("lookahead")
            .nick("Lookahead")
            .blurb("Access units to hold back, to choose better")
            .maximum(MAX_LOOKAHEAD)
            .mutable_ready()
            .build(),
        ParamSpecBoolean::builder("request-keyframes")
            .nick("Request keyframes")
            .blurb("Ask upstream for a keyframe when only that can restart the output")
            .mutable_playing()
            .build(),
        ParamSpecBoolean::builder("send-gaps")
            .nick("Send gaps")
            .blurb("Cover stretches without output with GAP events, as muxers with audio need")
            .default_value(Conduct::default().send_gaps)
            .mutable_playing()
            .build(),
    ]
}

fn editing() -> Vec<ParamSpec> {
    let config = Config::default();
    vec![
        ParamSpecEnum::builder_with_default("inspect", Inspect::from(config.inspect))
            .nick("Inspect")
            .blurb("How far access units are read")
            .mutable_ready()
            .build(),
        ParamSpecEnum::builder_with_default(
            "delimiter-poc",
            DelimiterPoc::from(config.delimiter_poc),
        )
        .nick("POC in delimiters")
        .blurb("Put the picture order count into access unit delimiters, or take it out")
        .mutable_ready()
        .build(),
        ParamSpecEnum::builder_with_default("timing-info", TimingInfo::from(config.timing_info))
            .nick("Timing information")
            .blurb("What becomes of HRD timing, which thinning makes stale")
            .mutable_ready()
            .build(),
        rate("fallback-framerate", Some(config.fallback_framerate))
            .nick("Fallback frame rate")
            .blurb("For missing timestamps, when neither caps nor stream give a rate")
            .mutable_ready()
            .build(),
    ]
}

fn checking() -> Vec<ParamSpec> {
    let config = Config::default();
    vec![
        glib::ParamSpecFlags::builder::<Checks>("check")
            .nick("Checks")
            .blurb("Checks to run on the stream as it leaves")
            .default_value(Checks::of(&config.checks))
            .mutable_ready()
            .build(),
        ParamSpecUInt64::builder("hrd-bitrate")
            .nick("HRD bit rate")
            .blurb("Rate in bit/s of a schedule to test in place of the stream's (0 = none)")
            .mutable_ready()
            .build(),
        ParamSpecUInt64::builder("hrd-cpb-size")
            .nick("HRD buffer size")
            .blurb("Buffer of that schedule in bits (0 = one second of its rate)")
            .mutable_ready()
            .build(),
        ParamSpecUInt64::builder("hrd-initial-delay")
            .nick("HRD initial delay")
            .blurb(
                "First removal time of that schedule in nanoseconds (0 = when its buffer is full)",
            )
            .mutable_ready()
            .build(),
        ParamSpecEnum::builder_with_default("hrd-model", HrdModel::from(config.hrd_model))
            .nick("HRD model")
            .blurb("How CPB removal delays are read")
            .mutable_ready()
            .build(),
        ParamSpecBoolean::builder("post-hrd")
            .nick("Post HRD state")
            .blurb("Post hevcthin-hrd for every access unit and schedule")
            .mutable_playing()
            .build(),
        ParamSpecBoolean::builder("post-aus")
            .nick("Post access units")
            .blurb("Post hevcthin-au for every access unit, kept or removed")
            .mutable_playing()
            .build(),
        ParamSpecBoolean::builder("fail-on-violation")
            .nick("Fail on violation")
            .blurb("Make the first violation a stream error too")
            .mutable_playing()
            .build(),
    ]
}

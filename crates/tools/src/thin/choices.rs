// SPDX-License-Identifier: MPL-2.0

//! The options that the command chooses itself, unless they are given.

use super::format::FileFormat;
use super::layout::{Layout, keeps_layers};
use super::request::{Request, can_use_backlog};
use crate::Outcome;
use crate::input::{self, Edits, EntryPoint, Input, Video};
use ffmpeg_next::ffi::AVINDEX_KEYFRAME;
use hevcthin_core::host::Time;
use hevcthin_core::{Config, Keep, Output, Packaging, Thinner, TimingInfo, Trim};
use std::ops::Range;

/// The most leading pictures that a keyframe is expected to have.
const MAX_LEADING_PICTURES: u64 = 64;
/// The planner of the rate limits looks at no more pictures than this.
const PLANNED_PICTURES: u64 = 96;
/// The backlog for a pipe: 40 s at 25 fps, which is more than cameras leave between keyframes.
const PIPE_BACKLOG: u32 = 1000;
const MAX_LOOKAHEAD: u64 = 10_000;

/// Reads the input up to the end of the cut to find its keyframe distance, and rewinds it.
fn measure_keyframe_distance(
    input: &mut Input,
    trim: Option<&Trim>,
    entry: Option<&EntryPoint>,
) -> Outcome<u64> {
    let mut config = Config::default();
    config.checks.clear();
    config.trim = trim.cloned();
    let mut thinner = Thinner::new(&config);
    if let Some(entry) = entry {
        input.seek(entry)?;
    }
    let mut has_ended = false;
    while !has_ended {
        let item = input.next()?;
        has_ended = item.is_none();
        if item.as_ref().is_some_and(|item| item.video() != Some(0)) {
            continue;
        }
        input::feed(&mut thinner, item.as_ref(), |output| {
            if matches!(output, Output::End) {
                has_ended = true;
            }
            Ok(())
        })?;
    }
    input.rewind()?;
    Ok(thinner.summary().description.map_or(0, |stream| stream.keyframe_distance))
}

/// The most pictures from a keyframe to the next.
fn keyframe_distance(
    input: &mut Input,
    trim: Option<&Trim>,
    entry: Option<&EntryPoint>,
) -> Outcome<u64> {
    let index = input.index();
    if !index.is_empty() {
        let between_keyframes = index.split(|sample| sample.flags() & AVINDEX_KEYFRAME != 0);
        let longest = between_keyframes.map(<[_]>::len).max().unwrap_or(0);
        return Ok(longest as u64 + 1);
    }
    match entry.and_then(|entry| entry.keyframe_distance) {
        Some(distance) => Ok(distance),
        None => measure_keyframe_distance(input, trim, entry),
    }
}

/// The least lookahead that gives the best result. More would only cost memory and time.
fn lookahead(
    request: &Request,
    input: &mut Input,
    trim: Option<&Trim>,
    entry: Option<&EntryPoint>,
) -> Outcome<u32> {
    let controls = &request.options.controls;
    let needs_gop = request.plan.chooser().is_some()
        || trim.is_some()
        || controls.keep == Keep::Referenced
        || controls.protect_base_layer;
    let has_rate_limit = controls.max_bitrate > 0 || controls.max_framerate.is_some();
    let pictures = if needs_gop {
        PLANNED_PICTURES.max(keyframe_distance(input, trim, entry)? + MAX_LEADING_PICTURES)
    } else if has_rate_limit {
        PLANNED_PICTURES
    } else {
        0
    };
    Ok(pictures.min(MAX_LOOKAHEAD) as u32)
}

fn packaging(request: &Request, layout: &Layout, input: &Input) -> Packaging {
    let style = layout.style;
    let can_start_again = input.source.len.is_some() && !style.is_pipe;
    // From 7.1 on, libavformat leaves the parameter sets of higher layers out of a header.
    let header_lacks_layers = |(place, video): (usize, &Video)| {
        keeps_layers(video, &request.plan) && !layout.copies_hvcc(place)
    };
    let trusts_header =
        can_start_again && !input.videos.iter().enumerate().any(header_lacks_layers);
    match style.format {
        FileFormat::Raw => Packaging::ByteStream,
        FileFormat::Transport | FileFormat::M2ts => Packaging::Transport,
        FileFormat::Mp4 | FileFormat::QuickTime | FileFormat::Matroska => {
            if trusts_header {
                Packaging::AsInput
            } else {
                Packaging::SetsAtKeyframes
            }
        }
    }
}

/// The user's options with the command's choices. `cut` has the times to show, and reading begins
/// at `entry`, or else at the start.
pub fn complete(
    request: &Request,
    layout: &Layout,
    cut: Range<Time>,
    input: &mut Input,
    entry: Option<&EntryPoint>,
) -> Outcome<Config> {
    let mut config = request.options.config.clone();
    if request.arguments.cuts() || input.edits() != Edits::None {
        // Even beside an edit list, since Firefox, mpv and VLC show what that leaves out.
        let hides = true;
        config.trim = Some(Trim::new(cut.start.nanos()..cut.end.nanos(), hides));
    }
    // The stream's own timing would contradict the new timestamps.
    let has_hrd = !input.opening().summary.schedules.is_empty();
    if request.plan.timing_info == TimingInfo::Auto && request.arguments.changes_speed() && has_hrd
    {
        config.timing_info = TimingInfo::Strip;
    }
    // New timing for the delimiters of MPEG-TS would hide the faults that the user asks about.
    let only_copies = config.trim.is_none() && !request.can_thin();
    if config.timing_info == TimingInfo::Auto
        && request.options.host.fail_on_violation
        && only_copies
    {
        config.timing_info = TimingInfo::Keep;
    }
    if !can_use_backlog(&request.arguments, &request.plan) {
        config.backlog = 0;
    }
    if input.source.len.is_none() {
        // To look ahead in a pipe is to wait for the camera.
        let has_backlog = request.arguments.property_names().any(|name| name == "backlog");
        if !has_backlog && can_use_backlog(&request.arguments, &request.plan) {
            config.backlog = PIPE_BACKLOG;
        }
    } else if !request.given.lookahead && config.backlog == 0 {
        config.lookahead = lookahead(request, input, config.trim.as_ref(), entry)?;
    }
    config.packaging = packaging(request, layout, input);
    Ok(config)
}

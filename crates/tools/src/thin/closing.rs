// SPDX-License-Identifier: MPL-2.0

//! The warnings that can be given only once the whole file is written.

use super::format::FileFormat;
use super::notes::Notes;
use super::request::Request;
use super::tally::Tally;
use crate::Outcome;
use crate::figures::{counted, seconds};
use crate::input::{Container, Input};
use hevcthin_core::{Keep, Summary};

fn warn_of_assumed_rate(request: &Request, input: &Input, summary: &Summary, notes: &mut Notes) {
    let controls = &request.options.controls;
    let uses_times = request.format != FileFormat::Raw
        || request.arguments.cuts()
        || controls.max_bitrate > 0
        || controls.max_framerate.is_some()
        || controls.output_framerate.is_some();
    let has_no_rate = input.source.container == Container::Raw && summary.duration.is_none();
    if has_no_rate && uses_times && !request.given.fallback_framerate {
        let rate = request.plan.fallback_framerate.per_second();
        notes.warn(&format!("the stream gives no frame rate, so {rate} fps is assumed; set another with --fallback-framerate"));
    }
}

fn warn_of_raw_output(request: &Request, input: &Input, tally: &Tally, notes: &mut Notes) {
    if request.arguments.changes_speed() {
        notes.warn("raw H.265 has no timestamps, so --speed does nothing; write a container");
    } else if tally.summary.aus_out - tally.hidden + input.opening().skipped < tally.pictures {
        let could_repeat = request.adviser().could_repeat();
        let repeats = if could_repeat { "set fill=repeat (--fill repeat), or " } else { "" };
        notes.warn(&format!(
            "raw H.265 has no timestamps, so with pictures missing it will play fast; \
             {repeats}write a container"
        ));
    }
}

fn warn_of_decoding_rate(request: &Request, summary: &Summary, notes: &mut Notes) {
    let speed = request.arguments.speed;
    let scaled_pictures = summary.aus_out as f64 * speed;
    let decodes_faster = speed > 1.0 && scaled_pictures > 1.1 * summary.aus_in as f64;
    if decodes_faster && let Some(duration) = summary.duration {
        let rate = scaled_pictures / seconds(duration);
        // A repeat has to be decoded too.
        let advice = if request.plan.treatment.repeats() {
            "; without --fill repeat it gets none in place of those that are removed"
        } else if request.options.controls.keep == Keep::Keyframes {
            ""
        } else {
            "; --keep keyframes takes the fewest"
        };
        notes.warn(&format!("a player has to decode {rate:.0} pictures a second, more than of IN, which may exceed the stream's level{advice}"));
    }
}

/// `tallies` are in the order of the input's videos.
pub fn warn(request: &Request, input: &Input, tallies: &[Tally], notes: &mut Notes) -> Outcome<()> {
    if let Some(cut_short) = input.finish() {
        notes.lose(cut_short)?;
    }
    warn_of_assumed_rate(request, input, &tallies[0].summary, notes);
    if request.format == FileFormat::Raw {
        warn_of_raw_output(request, input, &tallies[0], notes);
    }
    for (video, tally) in input.videos.iter().zip(tallies) {
        let summary = &tally.summary;
        let is_alone = tallies.len() == 1;
        let name = if is_alone { "the video".into() } else { format!("track {}", video.number) };
        if let Some(note) = video.note() {
            notes.warn(&if is_alone { note } else { format!("in {name}, {note}") });
        }
        if tally.shown == 0 {
            notes.warn(&format!("{name} has no picture left"));
        }
        warn_of_decoding_rate(request, summary, notes);
        if summary.violations > 0 {
            let violations = counted(summary.violations, "violation");
            notes.warn(&format!("{name} has {violations} of H.265; see hevcthin-check"));
        }
    }
    Ok(())
}

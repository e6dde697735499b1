// SPDX-License-Identifier: MPL-2.0

//! `hevcthin-check`: says whether an H.265 file conforms, and what thinning would leave of it.

mod arguments;
mod csv;
mod description;
mod envelope;
mod findings;
mod gop;
mod gop_drawing;
mod html;
mod json;
mod picture;
mod plot;
mod reading;
mod text;
mod traces;
mod trials;
mod viewing;
mod violations;

use crate::input::{Input, Purpose, Video};
use crate::paths::{is_same_file, is_standard_stream};
use crate::{Outcome, TROUBLE, print, say, settings};
use arguments::Arguments;
use clap::Parser;
use csv::Csv;
use findings::Findings;
use hevcthin_core::{Inspect, Options};
use std::path::Path;
use std::process::ExitCode;

/// The exit status for a file with violations that are not allowed.
const VIOLATIONS: u8 = 1;

/// Refuses paths for `--html` and `--csv` that would overwrite the input, the report or each other.
fn check_output_paths(arguments: &Arguments) -> Outcome<()> {
    let outputs = || arguments.html.iter().chain(&arguments.csv);
    if let Some(path) = outputs().find(|path| is_same_file(&arguments.file, path)) {
        let path = path.display();
        return Err(format!("writing {path} would overwrite the file that is to be checked"));
    }
    let share_a_path = arguments.csv.is_some() && arguments.csv == arguments.html;
    if share_a_path || outputs().any(|path| is_standard_stream(path)) {
        return Err("--csv and --html each need a file of their own, since the report goes to standard output".into());
    }
    Ok(())
}

/// Returns the findings on each track that is checked.
fn run(arguments: &Arguments) -> Outcome<Vec<Findings>> {
    let mut defaults = Options::default();
    defaults.config.inspect = Inspect::AllHeaders;
    defaults.config.reports_all = true;
    let mut options = settings::apply(&arguments.settings, defaults)?;
    check_output_paths(arguments)?;
    options.controls.post_hrd = arguments.html.is_some() || arguments.csv.is_some();

    let unreadable = |cause: String| format!("cannot read {}: {cause}", arguments.file.display());
    let unwritable =
        |path: &Path, error: std::io::Error| format!("cannot write {}: {error}", path.display());
    let mut input =
        Input::open(&arguments.file, arguments.track, Purpose::Checking).map_err(unreadable)?;
    // A late start is no fault of the stream, but a broken keyframe is.
    for Video { opening, .. } in &mut input.videos {
        opening.skipped = opening.broken_keyframe.unwrap_or(opening.skipped);
    }
    let new_findings = |video: &Video| Findings::new(arguments, &options, &input, video);
    let mut tracks = Vec::from_iter(input.videos.iter().map(new_findings));
    if let Some(path) = &arguments.csv {
        let has_timing =
            !input.opening().summary.schedules.is_empty() || options.config.hrd_bitrate > 0;
        tracks[0].csv =
            Some(Csv::create(path, has_timing).map_err(|error| unwritable(path, error))?);
    }
    reading::examine(input, &options, &mut tracks).map_err(unreadable)?;
    if let Some((path, csv)) = arguments.csv.as_ref().zip(tracks[0].csv.take()) {
        csv.finish().map_err(|error| unwritable(path, error))?;
        for Findings { summary, track, .. } in &mut tracks[1..] {
            summary.notes.push(format!("--csv lists this track only with --track {track}"));
        }
    }
    let report = if arguments.json { json::report(&tracks) } else { text::report(&tracks) };
    print(&report)?;
    if let Some(path) = &arguments.html {
        std::fs::write(path, html::page(&tracks)?).map_err(|error| unwritable(path, error))?;
    }
    Ok(tracks)
}

/// The whole command.
pub fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(tracks) if tracks.iter().all(Findings::passes) => ExitCode::SUCCESS,
        Ok(_) => ExitCode::from(VIOLATIONS),
        Err(cause) => {
            say(format!("hevcthin-check: {cause}"));
            ExitCode::from(TROUBLE)
        }
    }
}

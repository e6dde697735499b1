// SPDX-License-Identifier: MPL-2.0

//! `hevcthin-check`: says whether an H.265 file conforms, and what thinning would leave of it.

mod csv;
mod description;
mod envelope;
mod findings;
mod gop;
mod gop_drawing;
mod html;
mod json;
mod picture;
mod plots;
mod reading;
mod text;
mod trials;
mod violations;

use crate::input::{Input, is_standard_stream};
use crate::{Outcome, TROUBLE, print, say, settings};
use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use csv::Csv;
use findings::Findings;
use hevcthin_core::{Inspect, Options, Rule};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const VIOLATIONS: u8 = 1;

/// Checks an H.265 stream for conformance, and shows what thinning would leave of it.
#[derive(Parser)]
#[command(
    name = "hevcthin-check",
    version,
    after_help = "Exit status: 0 it conforms, 1 it has violations that are not allowed, 2 it cannot be read or the usage is wrong."
)]
struct Arguments {
    /// Raw H.265, MP4, MOV, Matroska, MPEG-TS, MPEG-PS, AVI or FLV; - is standard input
    file: PathBuf,
    /// Print one JSON object in place of the report
    #[arg(long)]
    json: bool,
    /// Also write a page with the GOP structure and plots of the buffers
    #[arg(long, value_name = "PAGE")]
    html: Option<PathBuf>,
    /// Also write a table with a row for each access unit
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// List violations of this rule, but do not fail for them
    #[arg(long, value_name = "RULE", value_parser = rule_parser(), value_delimiter = ',', hide_possible_values = true)]
    allow: Vec<Rule>,
    /// Set a property of hevcthin, such as max-temporal-id=1, and check what is left
    #[arg(long = "set", value_name = "PROPERTY=VALUE")]
    settings: Vec<String>,
    /// The H.265 track to check, from 1
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    track: u32,
}

fn rule_parser() -> impl TypedValueParser<Value = Rule> {
    let find = |name: String| {
        Rule::ALL.iter().copied().find(|rule| rule.name() == name).ok_or("no such rule")
    };
    PossibleValuesParser::new(Rule::ALL.iter().map(|rule| rule.name())).try_map(find)
}

fn run(arguments: &Arguments) -> Outcome<Findings> {
    let mut defaults = Options::default();
    (defaults.config.inspect, defaults.config.reports_all) = (Inspect::AllHeaders, true);
    let mut options = settings::apply(&arguments.settings, defaults)?;
    let outputs = || arguments.html.iter().chain(&arguments.csv);
    if let Some(path) = outputs().find(|path| crate::is_same_file(&arguments.file, path)) {
        return Err(format!(
            "writing {} would overwrite the file that is to be checked",
            path.display()
        ));
    }
    if outputs().any(|path| is_standard_stream(path))
        || arguments.csv.is_some() && arguments.csv == arguments.html
    {
        return Err("--csv and --html each need a file of their own, since the report goes to standard output".into());
    }
    options.controls.post_hrd = outputs().next().is_some();

    let unreadable = |cause: String| format!("cannot read {}: {cause}", arguments.file.display());
    let unwritable =
        |path: &Path, error: std::io::Error| format!("cannot write {}: {error}", path.display());
    let mut input = Input::open(&arguments.file, arguments.track, false).map_err(unreadable)?;
    // A late start is no fault of the stream, but a broken keyframe is.
    input.opening.skipped = input.opening.broken_keyframe.unwrap_or(input.opening.skipped);
    let has_timing = !input.opening.summary.schedules.is_empty() || options.config.hrd_bitrate > 0;
    let csv = arguments
        .csv
        .as_ref()
        .map(|path| Csv::create(path, has_timing).map_err(|error| unwritable(path, error)));
    let mut findings = Findings::new(arguments, &input, csv.transpose()?);
    reading::examine(input, &options, &mut findings).map_err(unreadable)?;
    if let Some((path, csv)) = arguments.csv.as_ref().zip(findings.csv.take()) {
        csv.finish().map_err(|error| unwritable(path, error))?;
    }
    print(&if arguments.json { json::report(&findings) } else { text::report(&findings) })?;
    if let Some((path, traces)) = arguments.html.as_ref().zip(findings.traces.as_ref()) {
        std::fs::write(path, html::page(&findings, traces)?)
            .map_err(|error| unwritable(path, error))?;
    }
    Ok(findings)
}

/// The whole command.
pub fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(findings) if findings.passes() => ExitCode::SUCCESS,
        Ok(_) => ExitCode::from(VIOLATIONS),
        Err(cause) => {
            say(format!("hevcthin-check: {cause}"));
            ExitCode::from(TROUBLE)
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Says whether an H.265 file conforms, and what thinning would leave of it.

#![forbid(unsafe_code)]

mod envelope;
mod findings;
mod html;
mod json;
mod pipeline;
mod plots;
#[path = "../shared/mod.rs"]
mod shared;
mod text;
mod trials;

use clap::Parser;
use findings::Findings;
use shared::input::Input;
use shared::{Outcome, TROUBLE};
use std::path::PathBuf;
use std::process::ExitCode;

const VIOLATIONS: u8 = 1;

/// Checks an H.265 stream for conformance, and shows what thinning would leave of it.
#[derive(Parser)]
#[command(
    name = "hevcthin-check",
    version,
    after_help = "Exit status: 0 it conforms, 1 it has violations, 2 it cannot be read or the usage is wrong."
)]
struct Arguments {
    /// Raw H.265, MP4, MOV, Matroska or MPEG-TS
    file: PathBuf,
    /// Print one JSON object in place of the report
    #[arg(long)]
    json: bool,
    /// Also write a page with plots of the buffers
    #[arg(long, value_name = "PAGE")]
    html: Option<PathBuf>,
    /// Set a property of hevcthin, such as max-temporal-id=1, and check what is left
    #[arg(long, value_name = "PROPERTY=VALUE")]
    set: Vec<String>,
    /// The H.265 track to check, from 1
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    track: u32,
}

fn run(arguments: &Arguments) -> Outcome<Findings> {
    shared::init()?;
    let is_input = |page: &PathBuf| {
        page.is_file() && same_file::is_same_file(page, &arguments.file).unwrap_or(false)
    };
    if arguments.file.is_file() && arguments.html.as_ref().is_some_and(is_input) {
        return Err("the page would overwrite the file that is to be checked".into());
    }
    let input = Input::open(&arguments.file, arguments.track)?;
    let findings = pipeline::examine(&input, &arguments.set, arguments.html.is_some())?;
    shared::print(&if arguments.json { json::report(&findings) } else { text::report(&findings) })?;
    if let Some(path) = &arguments.html {
        std::fs::write(path, html::page(&findings)?)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    Ok(findings)
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(findings) if findings.count("violations") == 0 => ExitCode::SUCCESS,
        Ok(_) => ExitCode::from(VIOLATIONS),
        Err(cause) => {
            eprintln!("hevcthin-check: {cause}");
            ExitCode::from(TROUBLE)
        }
    }
}

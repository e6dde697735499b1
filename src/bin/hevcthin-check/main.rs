//! Says whether an H.265 file conforms, and what thinning would leave of it.

#![forbid(unsafe_code)]

mod envelope;
mod fields;
mod findings;
mod freeze;
mod html;
mod json;
mod pipeline;
mod plots;
mod text;

use clap::Parser;
use findings::Findings;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

const VIOLATIONS: u8 = 1;
/// Also what clap gives for wrong usage.
const TROUBLE: u8 = 2;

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
}

fn run(arguments: &Arguments) -> Result<Findings, String> {
    gst::init().map_err(|error| error.to_string())?;
    gsthevcthin::plugin_register_static().map_err(|error| error.to_string())?;
    let is_input = |page: &PathBuf| {
        page.canonicalize()
            .is_ok_and(|page| arguments.file.canonicalize().is_ok_and(|file| file == page))
    };
    if arguments.html.as_ref().is_some_and(is_input) {
        return Err("the page would overwrite the file that is to be checked".into());
    }
    let findings = pipeline::examine(&arguments.file, &arguments.set, arguments.html.is_some())?;

    let report = if arguments.json { json::report(&findings) } else { text::report(&findings) };
    match std::io::stdout().write_all(report.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            return Err(format!("cannot print the report: {error}"));
        }
        _ => {}
    }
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

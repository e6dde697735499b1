// SPDX-License-Identifier: MPL-2.0

//! Thins the H.265 video of a file, and copies its sound and subtitles.

#![forbid(unsafe_code)]

mod arguments;
mod carrying;
mod format;
mod metadata;
mod output;
mod pacing;
mod remux;
mod retiming;
#[path = "../shared/mod.rs"]
mod shared;
mod tally;

use arguments::Arguments;
use format::Format;
use output::Output;
use shared::input::Input;
use shared::playing::INTERRUPTED;
use shared::{Outcome, TROUBLE};
use std::process::ExitCode;
use std::sync::atomic::Ordering::Relaxed;

/// As shells report an end by Ctrl-C.
const STOPPED: u8 = 130;

fn warn(warning: &str) {
    eprintln!("hevcthin: warning: {warning}");
}

fn run() -> Outcome<()> {
    shared::init()?;
    let arguments = Arguments::parse()?;
    let format = Format::of(&arguments.output)?;
    let input = Input::open(&arguments.input, arguments.track)?;
    let output = Output::create(&arguments)?;
    input.notes.iter().for_each(|note| warn(note));
    metadata::losses(&input, format, arguments.keeps_layers).iter().for_each(|loss| warn(loss));

    let tally = remux::run(&input, &arguments.settings, format, &output)?;
    if format.is_mp4() {
        metadata::complete_mp4(&input, output.file(), arguments.keeps_picture)
            .map_err(|error| output.failure(error))?;
    }
    let len = output.commit()?;
    tally.warnings(&input, format).iter().for_each(|warning| warn(warning));
    shared::print(&tally.report(input.source.len, len))
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(_) if INTERRUPTED.load(Relaxed) => {
            eprintln!("hevcthin: interrupted, so nothing was written");
            ExitCode::from(STOPPED)
        }
        Err(cause) => {
            eprintln!("hevcthin: {cause}");
            ExitCode::from(TROUBLE)
        }
    }
}

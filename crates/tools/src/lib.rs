// SPDX-License-Identifier: MPL-2.0

//! The commands `hevcthin` and `hevcthin-check`. Programs should use `hevcthin-core` instead.
//!
//! Both read a file through `input`, which uses libavformat, and push its video into the core.

#![deny(unsafe_code)]

#[expect(unsafe_code, reason = "ffmpeg-next has no safe form of these calls")]
mod av;
mod bytes;
pub mod check;
mod contents;
mod cue;
mod figures;
mod input;
mod mp4;
mod paths;
mod settings;
#[cfg(test)]
mod sparse_file;
pub mod thin;
mod time;

use std::fmt::Display;
use std::io::{ErrorKind, Write};

/// The error is a sentence for the user, without its capital and full stop.
type Outcome<T> = Result<T, String>;

/// The exit status for bad input. clap gives the same for wrong usage.
const TROUBLE: u8 = 2;

fn text(error: impl ToString) -> String {
    error.to_string()
}

/// Prints a line to standard error. Unlike `eprintln`, it does not panic if that is closed.
fn say(line: impl Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// Prints to standard output. A reader that has gone away is no error.
fn print(report: &str) -> Outcome<()> {
    match std::io::stdout().write_all(report.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot print the report: {error}"))
        }
        _ => Ok(()),
    }
}

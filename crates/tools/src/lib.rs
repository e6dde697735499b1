// SPDX-License-Identifier: MPL-2.0

//! The commands `hevcthin` and `hevcthin-check`. Programs should use `hevcthin-core` instead.
//!
//! Both read a file through `input`, which uses libavformat, and push its video into the core.

#![deny(unsafe_code)]

#[expect(unsafe_code, reason = "ffmpeg-next has no safe form of these calls")]
mod av;
pub mod check;
mod contents;
mod figures;
mod input;
mod mp4;
mod settings;
pub mod thin;

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// The error is a sentence for the user, without its capital and full stop.
type Outcome<T> = Result<T, String>;

/// The exit status for bad input. It is also what clap gives for wrong usage.
const TROUBLE: u8 = 2;

/// All times are in nanoseconds.
const SECOND: i64 = 1_000_000_000;

fn text(error: impl ToString) -> String {
    error.to_string()
}

/// Whether writing to `path` would destroy `input`, which may be standard input.
fn is_same_file(input: &Path, path: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let input = if input::is_standard_stream(input) { Path::new("/dev/stdin") } else { input };
    path.is_file() && identity(input) == identity(path)
}

/// Unlike `eprintln`, it does not panic if standard error is closed.
fn say(line: impl Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}

/// A reader that has gone away is no trouble.
fn print(report: &str) -> Outcome<()> {
    match std::io::stdout().write_all(report.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot print the report: {error}"))
        }
        _ => Ok(()),
    }
}

// SPDX-License-Identifier: MPL-2.0

//! What both commands need: finding the H.265 video in a file, and playing it through the element.
//!
//! `source` tells the container by its bytes and builds readers for it. `input` runs one briefly to
//! list the tracks and find the first keyframe, so a command knows all that before it starts.

#![allow(dead_code, reason = "each command uses its own part")]

pub mod boxes;
pub mod fields;
pub mod freeze;
pub mod input;
pub mod playing;
pub mod settings;
pub mod source;
pub mod tracks;
mod transport;

/// The error is a sentence for the user, without its capital and full stop.
pub type Outcome<T> = Result<T, String>;

/// The exit status for bad input. It is also what clap gives for wrong usage.
pub const TROUBLE: u8 = 2;

pub fn init() -> Outcome<()> {
    gst::init().map_err(text)?;
    gsthevcthin::plugin_register_static().map_err(text)
}

pub fn make(factory: &str) -> Outcome<gst::Element> {
    (gst::ElementFactory::make(factory).build())
        .map_err(|_| format!("the GStreamer element {factory} is not installed"))
}

pub fn text(error: impl ToString) -> String {
    error.to_string()
}

/// A panic in another thread ends the program anyway.
pub fn locked<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Rows with their columns lined up.
pub fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate().map(|(at, cell)| format!("  {cell:0$}", width(at)));
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

/// A reader that has gone away is no trouble.
pub fn print(report: &str) -> Outcome<()> {
    match std::io::Write::write_all(&mut std::io::stdout(), report.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(format!("cannot print the report: {error}"))
        }
        _ => Ok(()),
    }
}

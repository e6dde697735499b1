// SPDX-License-Identifier: MPL-2.0

//! Records, and has FFmpeg play the files.

use super::cell::Cell;
use super::outcome::{Fault, Heard, Outcome, Shown};
use super::run::Run;
use hevcthin_testing::{TempPath, workers};
use std::path::PathBuf;

pub fn record(cell: &Cell) -> Result<Outcome, Fault> {
    let folder = TempPath::folder();
    let run = Run::new(&cell.description().replace("FOLDER", &folder.to_string()));
    let trace = run.trace(cell.way);
    run.play_to_end()?;

    let played = workers::play(&parts(&folder))?;
    let shown = |(hash, time)| Shown { hash, time, decoded_at: None };
    Ok(Outcome {
        sent: std::mem::take(&mut trace.lock().unwrap().sent),
        shown: played.pictures.into_iter().map(shown).collect(),
        heard: played.sound.into_iter().map(|(tail, time)| Heard { tail, time }).collect(),
    })
}

/// The files of a recording, in order.
fn parts(folder: &TempPath) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(&folder.0).unwrap();
    let mut parts = Vec::from_iter(entries.map(|entry| entry.unwrap().path()));
    parts.retain(|path| path.extension().unwrap() != "m3u8");
    parts.sort();
    parts
}

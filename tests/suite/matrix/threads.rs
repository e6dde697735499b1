// SPDX-License-Identifier: MPL-2.0

//! Tells a pipeline that waits from one that is slow, however busy the machine is.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

/// The streaming threads of one pipeline, by their folders in `/proc`.
#[derive(Clone, Default)]
pub struct Threads(Arc<Mutex<BTreeSet<PathBuf>>>);

/// How often each thread has gone to sleep. If two naps are equal, no thread ran between them.
#[derive(PartialEq)]
pub struct Nap(Vec<String>);

fn this_thread() -> PathBuf {
    Path::new("/proc").join(std::fs::read_link("/proc/thread-self").unwrap())
}

impl Threads {
    pub fn enter(&self) {
        self.0.lock().unwrap().insert(this_thread());
    }

    pub fn leave(&self) {
        self.0.lock().unwrap().remove(&this_thread());
    }

    /// `None` unless all threads sleep.
    pub fn nap(&self) -> Option<Nap> {
        let folders = self.0.lock().unwrap().clone();
        let mut counts = Vec::new();
        for folder in folders {
            let status = std::fs::read_to_string(folder.join("status")).ok()?;
            if !status.contains("State:\tS") {
                return None;
            }
            counts.push(status.split_once("voluntary_ctxt_switches")?.1.into());
        }
        Some(Nap(counts))
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Streams, judges and helpers for the tests of the core and of the plugin. It links no GStreamer.

pub mod clips;
pub mod core;
pub mod extraction;
pub mod ffmpeg;
pub mod judges;
pub mod nals;
pub mod order;
pub mod programs;
pub mod rewriting;
pub mod showing;
pub mod streams;
pub mod synthetic;
pub mod watchdog;
pub mod workers;

use proptest::test_runner::{Config, RngSeed};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};

pub const SECOND: u64 = 1_000_000_000;

/// A path from the root of the workspace.
pub fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap().join(path)
}

/// `PROPTEST_CASES` asks for a longer run.
pub fn seeded(cases: u32) -> Config {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |text| text.parse().unwrap());
    Config {
        cases,
        rng_seed: RngSeed::Fixed(265),
        failure_persistence: None,
        max_shrink_iters: 50,
        ..Config::default()
    }
}

/// For cases that mostly wait. All run to their end, and each one that fails is named.
pub fn concurrently<T: std::fmt::Debug + Sync>(
    cases: impl IntoIterator<Item = T>,
    test: impl Fn(&T) + Sync,
) {
    let (cases, test) = (Vec::from_iter(cases), &test);
    let failures: Vec<String> = std::thread::scope(|scope| {
        // A watchdog knows the test by the name of its thread.
        let named =
            || std::thread::Builder::new().name(std::thread::current().name().unwrap().into());
        let start = |case| (case, named().spawn_scoped(scope, move || test(case)).unwrap());
        let threads: Vec<_> = cases.iter().map(start).collect();
        let failure = |(case, thread): (&T, std::thread::ScopedJoinHandle<()>)| {
            let panic = thread.join().err()?;
            let text = panic.downcast_ref::<String>().map(String::as_str);
            Some(format!("{case:?}\n    {}", text.or(panic.downcast_ref().copied()).unwrap_or("")))
        };
        threads.into_iter().filter_map(failure).collect()
    });
    assert!(failures.is_empty(), "these cases fail:\n{}", failures.join("\n"));
}

/// A path that no other test uses. What is there goes when this is dropped.
#[derive(Debug)]
pub struct TempPath(pub PathBuf);

impl TempPath {
    pub fn new(extension: &str) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name =
            format!("{}-{}.{extension}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        // Cargo gives `CARGO_TARGET_TMPDIR` only to tests, and not to a library of theirs.
        let folder = programs::build_folder().with_file_name("tmp");
        std::fs::create_dir_all(&folder).unwrap();
        Self(folder.join(name))
    }

    pub fn folder() -> Self {
        let folder = Self::new("d");
        std::fs::create_dir(&folder.0).unwrap();
        folder
    }

    pub fn holding(bytes: &[u8]) -> Self {
        let file = Self::new("h265");
        std::fs::write(&file.0, bytes).unwrap();
        file
    }
}

impl std::fmt::Display for TempPath {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.display().fmt(f)
    }
}

impl Drop for TempPath {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0).or_else(|_| std::fs::remove_dir_all(&self.0));
    }
}

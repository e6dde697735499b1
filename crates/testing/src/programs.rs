// SPDX-License-Identifier: MPL-2.0

//! Finds and runs the programs that tests need beside themselves.

use super::watchdog::{PATIENCE, Watchdog, signal};
use super::{TempPath, in_project};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use super::paths::build_folder;

pub fn tool(name: &str) -> PathBuf {
    in_project("tests/tools").join(name)
}

pub fn example(name: &str) -> PathBuf {
    let example = build_folder().join("examples").join(name);
    if !example.exists() {
        let profile = if cfg!(debug_assertions) { "dev" } else { "release" };
        let arguments = ["build", "--example", name, "--profile", profile];
        // No watchdog: this is a build, and may take minutes.
        assert!(Command::new(env!("CARGO")).args(arguments).status().unwrap().success());
    }
    example
}

/// The first `python3` on the path may be a private one, without the system's modules. So this
/// prefers one that has `gi`, which only the tests of the plugin need.
pub fn python() -> &'static Path {
    static FOUND: LazyLock<PathBuf> = LazyLock::new(|| {
        let has_gi = |python: &PathBuf| {
            let output = output(Command::new(python).args(["-c", "import gi"]));
            output.is_ok_and(|output| output.status.success())
        };
        std::env::split_paths(&std::env::var_os("PATH").unwrap())
            .map(|folder| folder.join("python3"))
            .find(has_gi)
            .unwrap_or("python3".into())
    });
    &FOUND
}

/// Like `Command::output`, under a watchdog.
pub fn output(command: &mut Command) -> std::io::Result<Output> {
    let process =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let _watchdog = Watchdog::of_process(&process, &format!("{command:?}"));
    process.wait_with_output()
}

/// Returns whether `condition` came true in time.
pub fn wait_until(seconds: u64, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    while !condition() {
        if Instant::now() > deadline {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}

/// A process whose output can be read while it runs. The process is killed when this is dropped.
pub struct Running {
    process: Child,
    stdout: TempPath,
    stderr: TempPath,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let stdout = TempPath::new("stdout");
        let stderr = TempPath::new("stderr");
        let process = command
            .stdin(Stdio::null())
            .stdout(File::create(&stdout.0).unwrap())
            .stderr(File::create(&stderr.0).unwrap())
            .spawn()
            .unwrap();
        Self { process, stdout, stderr }
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.stdout.0).unwrap()).into()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.stderr.0).unwrap()).into()
    }

    /// As Ctrl-C does.
    pub fn interrupt(&self) {
        self.signal("INT");
    }

    pub fn signal(&self, name: &str) {
        signal(self.process.id(), name);
    }

    pub fn has_ended(&mut self) -> bool {
        self.process.try_wait().unwrap().is_some()
    }

    pub fn finish(&mut self) -> ExitStatus {
        let has_ended = wait_until(PATIENCE.as_secs(), || self.has_ended());
        assert!(has_ended, "it hangs, after printing: {}", self.stdout());
        self.process.wait().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

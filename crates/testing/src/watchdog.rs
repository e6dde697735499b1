// SPDX-License-Identifier: MPL-2.0

//! Bounds the waits that have no timeout of their own.

use std::io::Write;
use std::process::{Child, Command};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

/// The timeout of every wait that takes one.
pub const PATIENCE: Duration = Duration::from_secs(40);
/// Longer, so that such a wait fails first, and says more.
const LIMIT: Duration = Duration::from_secs(55);

/// Fails the test, unless it is dropped within a minute.
pub struct Watchdog {
    complaint: String,
    running: Option<(Sender<()>, JoinHandle<bool>)>,
}

impl Watchdog {
    /// For work in this process. Nothing can free a thread that is stuck in a state change or on
    /// a lock, so this names the test and ends the whole run.
    pub fn new(what: &str) -> Self {
        Self::start(what, |complaint| {
            // Past the test harness, which would swallow it.
            let _ = writeln!(std::io::stderr(), "\n{complaint}");
            std::process::abort()
        })
    }

    /// For a wait on `process`. Killing that ends the wait, so the other tests go on.
    pub fn of_process(process: &Child, what: &str) -> Self {
        let id = process.id();
        Self::start(what, move |_| signal(id, "KILL"))
    }

    fn start(what: &str, end_wait: impl FnOnce(&str) + Send + 'static) -> Self {
        let complaint =
            format!("{} hangs in: {what}", thread::current().name().unwrap_or("a test"));
        let ((sender, progress), text) = (channel(), complaint.clone());
        let thread = thread::spawn(move || {
            loop {
                match progress.recv_timeout(LIMIT) {
                    Ok(()) => {}
                    Err(RecvTimeoutError::Disconnected) => return false,
                    Err(RecvTimeoutError::Timeout) => break,
                }
            }
            end_wait(&text);
            true
        });
        Self { complaint, running: Some((sender, thread)) }
    }

    /// Starts the minute anew, for a long test that has just made progress.
    pub fn renew(&self) {
        self.running.iter().for_each(|(sender, _)| _ = sender.send(()));
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let (sender, watching) = self.running.take().unwrap();
        drop(sender);
        let has_expired = watching.join().unwrap_or(true);
        assert!(!has_expired || thread::panicking(), "{}", self.complaint);
    }
}

pub fn signal(process: u32, name: &str) {
    let kill = format!("kill -{name} {process}");
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
}

// SPDX-License-Identifier: MPL-2.0

//! What a signal does. The first ends a pipe, so that the recording is finished. Any other ends the
//! program, which then leaves no file.

use super::destination;
use crate::input::stop_pipe;
use signal_hook::consts::{SIGHUP, SIGXFSZ, TERM_SIGNALS};
use signal_hook::iterator::Signals;
use std::ffi::c_int;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

/// The exit status with which shells report an end by Ctrl-C.
const INTERRUPTED: i32 = 130;
/// Signals this close together count as one. `timeout` signals its child, and then its own group.
const ECHO: Duration = Duration::from_millis(50);

/// Whether whoever started the program has set it to ignore `signal`, as `nohup` does.
#[expect(unsafe_code, reason = "signal-hook cannot tell")]
fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and without a new action the call changes nothing.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}

/// A thread waits for the signals, since the main thread may be blocked on a pipe.
pub fn catch() -> io::Result<()> {
    // Past the limit on a file's size, the write then fails as on a full disk.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    let ending = TERM_SIGNALS.iter().chain(&[SIGHUP]);
    let mut signals = Signals::new(ending.filter(|&&signal| !is_ignored(signal)))?;
    thread::spawn(move || {
        signals.forever().next();
        if stop_pipe() {
            thread::sleep(ECHO);
            signals.pending().for_each(drop);
            signals.forever().next();
        }
        destination::abandon_and_exit(INTERRUPTED);
    });
    Ok(())
}

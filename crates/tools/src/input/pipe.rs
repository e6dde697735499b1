// SPDX-License-Identifier: MPL-2.0

//! A pipe as input. Reading it can be stopped from another thread, and then ends as the pipe would.

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

/// After a stop, the pipe ends once nothing has come for this long. A live source pauses between two
/// pictures, so the last picture is whole.
const LULL: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };
/// How long after a stop a pipe is read that has no lull.
const MAX_DRAIN: Duration = Duration::from_secs(1);

/// Closing it wakes the reader of the pipe.
static STOPPER: Mutex<Option<PipeWriter>> = Mutex::new(None);

/// Ends the input, if that is a pipe which has not been stopped yet. Returns whether it is.
pub fn stop_pipe() -> bool {
    STOPPER.lock().unwrap_or_else(PoisonError::into_inner).take().is_some()
}

#[derive(Clone)]
pub struct Pipe(Arc<Shared>);

struct Shared {
    file: File,
    stop: PipeReader,
    stopped_at: OnceLock<Instant>,
    has_ended: AtomicBool,
    waited: Mutex<Duration>,
    bytes_read: AtomicU64,
}

impl Pipe {
    pub fn new(file: File) -> io::Result<Self> {
        let (stop, stopper) = io::pipe()?;
        *STOPPER.lock().unwrap_or_else(PoisonError::into_inner) = Some(stopper);
        Ok(Self(Arc::new(Shared {
            file,
            stop,
            stopped_at: OnceLock::new(),
            has_ended: false.into(),
            waited: Mutex::default(),
            bytes_read: 0.into(),
        })))
    }

    pub fn is_stopped(&self) -> bool {
        self.0.stopped_at.get().is_some()
    }

    /// Whether the pipe was stopped a while ago, and has had no lull since.
    pub fn is_overdue(&self) -> bool {
        self.0.stopped_at.get().is_some_and(|at| at.elapsed() > MAX_DRAIN)
    }

    /// For how long the pipe has been empty while it was read.
    pub fn waited(&self) -> Duration {
        *self.0.waited.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// All the bytes that have come, once the writer has closed the pipe. A stop is no such end.
    pub fn final_len(&self) -> Option<u64> {
        let is_closed = self.0.has_ended.load(Relaxed) && !self.is_stopped();
        is_closed.then(|| self.0.bytes_read.load(Relaxed))
    }

    /// Waits until a read would not block. Returns false at a lull after a stop.
    fn wait(&self) -> io::Result<bool> {
        let mut both =
            [PollFd::new(&self.0.file, PollFlags::IN), PollFd::new(&self.0.stop, PollFlags::IN)];
        let start = Instant::now();
        rustix::io::retry_on_intr(|| poll(&mut both, None))?;
        *self.0.waited.lock().unwrap_or_else(PoisonError::into_inner) += start.elapsed();
        if both[1].revents().is_empty() {
            return Ok(true);
        }
        self.0.stopped_at.get_or_init(Instant::now);
        Ok(rustix::io::retry_on_intr(|| poll(&mut both[..1], Some(&LULL)))? > 0)
    }
}

impl Read for Pipe {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        // libavformat reads again after the end, and must not get what has come since.
        if !self.0.has_ended.load(Relaxed) && self.wait()? {
            let len = (&self.0.file).read(room)?;
            self.0.bytes_read.fetch_add(len as u64, Relaxed);
            if len > 0 || room.is_empty() {
                return Ok(len);
            }
        }
        self.0.has_ended.store(true, Relaxed);
        Ok(0)
    }
}

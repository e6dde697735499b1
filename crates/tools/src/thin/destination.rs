// SPDX-License-Identifier: MPL-2.0

//! Where the result goes. A file gets its name only once it is whole.

use super::arguments::Arguments;
use crate::paths::{is_same_file, is_standard_stream, is_streamed, name_of_output, target_of};
use crate::{Outcome, say};
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use tempfile::TempPath;

/// The name that the file has until it is whole. Dropping it deletes the file.
static TEMPORARY: Mutex<Option<TempPath>> = Mutex::new(None);

fn temporary() -> MutexGuard<'static, Option<TempPath>> {
    TEMPORARY.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Deletes the file that is not yet whole, and ends the program.
pub fn abandon_and_exit(status: i32) -> ! {
    // The lock is held until the exit, so that the main thread cannot name the file meanwhile.
    let mut name = temporary();
    if name.take().is_some() {
        say("hevcthin: interrupted, so nothing was written");
    }
    std::process::exit(status)
}

/// What the `Handle`s have done.
#[derive(Default)]
struct Progress {
    written: AtomicU64,
    has_lost_reader: AtomicBool,
}

pub struct Destination {
    path: PathBuf,
    overwrite: bool,
    is_pipe: bool,
    pub file: File,
    progress: Arc<Progress>,
}

/// Writes to the output as if that began at `start`.
pub struct Handle {
    file: File,
    start: u64,
    progress: Arc<Progress>,
}

impl Write for Handle {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.file.write(bytes).inspect_err(|error| {
            if error.kind() == io::ErrorKind::BrokenPipe {
                self.progress.has_lost_reader.store(true, Relaxed);
            }
        })?;
        self.progress.written.fetch_add(len as u64, Relaxed);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Handle {
    fn seek(&mut self, place: SeekFrom) -> io::Result<u64> {
        let place =
            if let SeekFrom::Start(at) = place { SeekFrom::Start(self.start + at) } else { place };
        Ok(self.file.seek(place)?.saturating_sub(self.start))
    }
}

fn failure(path: &Path, cause: impl Display) -> String {
    format!("cannot write {}: {cause}", path.display())
}

fn open(path: &Path) -> io::Result<File> {
    if is_standard_stream(path) {
        return io::stdout().as_fd().try_clone_to_owned().map(File::from);
    }
    if is_streamed(path) {
        return File::options().write(true).open(path);
    }
    let mut name = temporary();
    let mut builder = tempfile::Builder::new();
    builder.permissions(PermissionsExt::from_mode(0o666)).prefix(".hevcthin-").suffix(".part");
    let (file, temporary_path) =
        builder.tempfile_in(path.parent().unwrap_or(Path::new("")))?.into_parts();
    *name = Some(temporary_path);
    if let Ok(replaced) = path.metadata() {
        file.set_permissions(replaced.permissions())?;
    }
    Ok(file)
}

/// Why the file `path` must not be written, if it must not.
fn refusal(path: &Path, arguments: &Arguments) -> Option<&'static str> {
    if is_same_file(&arguments.input, name_of_output(path)) {
        Some("it is the input, which is never overwritten")
    } else if is_streamed(path) {
        None
    } else if path.metadata().is_ok_and(|existing| !existing.is_file()) {
        Some("it is not a regular file or a named pipe")
    } else if !arguments.overwrite && path.symlink_metadata().is_ok() {
        Some("it exists; add --overwrite to replace it")
    } else {
        None
    }
}

impl Destination {
    pub fn create(arguments: &Arguments) -> Outcome<Self> {
        let mut path = arguments.output.clone();
        if let Some(cause) = refusal(&path, arguments) {
            return Err(failure(&path, cause));
        }
        let is_pipe = is_streamed(&path);
        if !is_pipe {
            path = target_of(&path).map_err(|error| failure(&path, error))?;
        }
        let file = open(&path).map_err(|error| failure(&path, error))?;
        Ok(Self { path, overwrite: arguments.overwrite, is_pipe, file, progress: Arc::default() })
    }

    pub fn is_pipe(&self) -> bool {
        self.is_pipe
    }

    /// Whether a write has failed because nothing reads the pipe any more.
    pub fn has_lost_reader(&self) -> bool {
        self.progress.has_lost_reader.load(Relaxed)
    }

    /// Starts a file anew, with `start` bytes free in front.
    pub fn start(&self, start: u64) -> io::Result<Handle> {
        let mut file = self.file.try_clone()?;
        if !self.is_pipe() {
            // Some file systems write a file out at once when it has been emptied.
            if self.progress.written.load(Relaxed) > 0 {
                file.set_len(0)?;
            }
            file.seek(SeekFrom::Start(start))?;
        }
        Ok(Handle { file, start, progress: self.progress.clone() })
    }

    pub fn failure(&self, cause: impl Display) -> String {
        failure(&self.path, cause)
    }

    /// Gives a file its name. Returns the length of the output.
    pub fn commit(self) -> Outcome<u64> {
        let named = match temporary().take() {
            None => return Ok(self.progress.written.load(Relaxed)),
            Some(name) if self.overwrite => name.persist(&self.path),
            Some(name) => name.persist_noclobber(&self.path),
        };
        let metadata = named.map_err(|error| error.error).and_then(|()| self.file.metadata());
        metadata.map(|metadata| metadata.len()).map_err(|error| self.failure(error))
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        temporary().take();
    }
}

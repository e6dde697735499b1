// SPDX-License-Identifier: MPL-2.0

//! The file that is written. It gets its name only once it is whole.

use crate::arguments::Arguments;
use crate::shared::playing::INTERRUPTED;
use crate::shared::source::location;
use crate::shared::{Outcome, text};
use std::fmt::Display;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use tempfile::NamedTempFile;

pub struct Output {
    path: PathBuf,
    overwrite: bool,
    /// It is deleted when it is dropped.
    temporary: NamedTempFile,
}

/// Turns the signals that would end the program into errors, so that it cleans up.
fn catch_signals() -> std::io::Result<()> {
    use signal_hook::{consts, flag};
    for &signal in consts::TERM_SIGNALS {
        flag::register(signal, INTERRUPTED.clone())?;
    }
    #[cfg(unix)]
    {
        flag::register(consts::SIGHUP, INTERRUPTED.clone())?;
        // Past the limit on a file's size, the write then fails as on a full disk.
        flag::register(consts::SIGXFSZ, Default::default())?;
    }
    Ok(())
}

fn failure(path: &Path, cause: impl Display) -> String {
    format!("cannot write {}: {cause}", path.display())
}

impl Output {
    pub fn create(arguments: &Arguments) -> Outcome<Self> {
        let (path, overwrite) = (arguments.output.clone(), arguments.overwrite);
        if path.metadata().is_ok_and(|existing| !existing.is_file()) {
            return Err(failure(&path, "it is not a regular file"));
        } else if same_file::is_same_file(&arguments.input, &path).unwrap_or(false) {
            return Err(failure(&path, "it is the input, which is never overwritten"));
        } else if !overwrite && path.symlink_metadata().is_ok() {
            return Err(failure(&path, "it exists; add --overwrite to replace it"));
        }
        catch_signals().map_err(text)?;
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        let folder = path.parent().unwrap_or(Path::new(""));
        let temporary = builder.prefix(".hevcthin-").suffix(".part").tempfile_in(folder);
        Ok(Self { temporary: temporary.map_err(|error| failure(&path, error))?, path, overwrite })
    }

    pub fn file(&self) -> &File {
        self.temporary.as_file()
    }

    pub fn location(&self) -> String {
        location(self.temporary.path(), self.file())
    }

    pub fn failure(&self, cause: impl Display) -> String {
        failure(&self.path, cause)
    }

    /// Returns its length.
    pub fn commit(self) -> Outcome<u64> {
        let file = match self.overwrite {
            _ if INTERRUPTED.load(Relaxed) => return Err(self.failure("interrupted")),
            true => self.temporary.persist(&self.path),
            false => self.temporary.persist_noclobber(&self.path),
        };
        let metadata = file.map_err(|error| error.error).and_then(|file| file.metadata());
        metadata.map(|metadata| metadata.len()).map_err(|error| failure(&self.path, error))
    }
}

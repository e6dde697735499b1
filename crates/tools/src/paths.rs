// SPDX-License-Identifier: MPL-2.0

//! Questions about the paths on the command line.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

/// The name by which `input`, which may be standard input, can be opened again.
pub fn name_of_input(input: &Path) -> &Path {
    if is_standard_stream(input) { Path::new("/dev/stdin") } else { input }
}

/// The name by which `output`, which may be standard output, can be looked up.
pub fn name_of_output(output: &Path) -> &Path {
    if is_standard_stream(output) { Path::new("/dev/stdout") } else { output }
}

/// The file that `path` stands for, behind any links. That file need not exist.
pub fn target_of(path: &Path) -> io::Result<PathBuf> {
    // Linux gives up after as many.
    const MAX_LINKS: usize = 40;
    let mut path = path.to_path_buf();
    for _ in 0..MAX_LINKS {
        let Ok(target) = path.read_link() else { return Ok(path) };
        path = path.parent().unwrap_or(Path::new("")).join(target);
    }
    Err(io::Error::other("its links form a loop"))
}

/// Whether writing to `path` would destroy `input`, which may be standard input.
pub fn is_same_file(input: &Path, path: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    path.is_file() && identity(name_of_input(input)) == identity(path)
}

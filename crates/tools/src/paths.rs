// SPDX-License-Identifier: MPL-2.0

//! Questions about the paths on the command line.

use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

pub fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

pub fn is_named_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.file_type().is_fifo())
}

/// Whether `output` is written from front to back, and has no name to be given at the end.
pub fn is_streamed(output: &Path) -> bool {
    is_standard_stream(output) || is_named_pipe(output)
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

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|file| (file.dev(), file.ino()))
}

/// Whether `input`, which may be standard input, comes as it is written, and can be read only once.
pub fn is_piped(input: &Path) -> bool {
    !name_of_input(input).is_file()
}

/// Whether `output` is `-`, or another name of the same pipe.
pub fn is_standard_output(output: &Path) -> bool {
    is_standard_stream(output)
        || is_named_pipe(output) && identity(output) == identity(Path::new("/dev/stdout"))
}

/// Whether writing to `path` would destroy `input`, which may be standard input.
pub fn is_same_file(input: &Path, path: &Path) -> bool {
    path.is_file() && identity(name_of_input(input)) == identity(path)
}

//! The judge: FFmpeg's decoder, and its reading of headers.

use super::{TempPath, nals};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::{LazyLock, Mutex};

pub fn run(program: &str, before: &str, path: &Path, after: &str) -> Output {
    let mut command = Command::new(program);
    command.args(before.split_whitespace()).arg(path).args(after.split_whitespace());
    command.output().unwrap_or_else(|error| panic!("{program}: {error}"))
}

/// One hash for each picture, in output order.
pub fn hashes(path: &Path) -> Vec<String> {
    let format = if path.extension().unwrap() == "h265" { "-f hevc" } else { "-ignore_editlist 1" };
    let format =
        if path.extension().is_some_and(|e| e == "mkv" || e == "ts") { "" } else { format };
    let before = format!("-nostdin -v error -threads 1 -noautorotate {format} -i");
    let output =
        run("ffmpeg", &before, path, "-map 0:v:0 -fps_mode passthrough -autoscale 0 -f framemd5 -");
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.rsplit(' ').next().unwrap().into())
        .collect()
}

pub fn hashes_of(bytes: &[u8]) -> Vec<String> {
    // FFmpeg 5.1 takes a decoding unit message between two slices for the start of a picture.
    let is_unit_info = |nal: &&[u8]| nals::nal_type(nal) == 39 && nal[2] == 130;
    let bytes = nals::join(nals::split(bytes).into_iter().filter(|nal| !is_unit_info(nal)));
    if bytes.is_empty() { Vec::new() } else { hashes(&TempPath::holding(&bytes).0) }
}

pub fn source_hashes(path: &Path) -> Vec<String> {
    static KNOWN: LazyLock<Mutex<HashMap<PathBuf, Vec<String>>>> = LazyLock::new(Mutex::default);
    let decode = || match path.extension().unwrap() == "h265" {
        true => hashes_of(&std::fs::read(path).unwrap()),
        false => hashes(path),
    };
    KNOWN.lock().unwrap().entry(path.into()).or_insert_with(decode).clone()
}

#[track_caller]
pub fn assert_in_order(source: &[String], decoded: &[String], count: usize, what: &str) {
    let mut rest = source.iter();
    for (at, hash) in decoded.iter().enumerate() {
        assert!(rest.any(|known| known == hash), "{what}: picture {at} is wrong, or out of order");
    }
    assert_eq!(decoded.len(), count, "{what}: pictures decoded");
}

/// The promise: `count` pictures come out, with the pixels and the order of the source.
#[track_caller]
pub fn assert_promise(source: &Path, output: &[u8], count: usize, what: &str) {
    assert_in_order(&source_hashes(source), &hashes_of(output), count, what);
}

/// Every value of each syntax element.
pub struct Trace(HashMap<String, Vec<i64>>);

impl Trace {
    /// Panics if FFmpeg complains.
    pub fn of(path: &Path) -> Self {
        let output = run(
            "ffmpeg",
            "-nostdin -v level+info -i",
            path,
            "-map 0:v:0 -c copy -bsf:v trace_headers -f null -",
        );
        let mut values: HashMap<String, Vec<i64>> = HashMap::new();
        for line in String::from_utf8_lossy(&output.stderr)
            .lines()
            .filter(|line| line.contains("trace_headers"))
        {
            assert!(line.contains("[info]"), "{line}");
            if let [.., name, _, "=", value] = line.split_whitespace().collect::<Vec<_>>()[..] {
                values
                    .entry(name.split('[').next().unwrap().into())
                    .or_default()
                    .push(value.parse().unwrap());
            }
        }
        assert!(output.status.success());
        Self(values)
    }

    pub fn values(&self, name: &str) -> &[i64] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn all(&self, name: &str, value: i64) -> bool {
        !self.values(name).is_empty() && self.values(name).iter().all(|&found| found == value)
    }
}

pub fn duration(path: &Path) -> f64 {
    let output = run("ffprobe", "-v error -show_entries format=duration -of csv=p=0", path, "");
    String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
}

fn packets(path: &Path, stream: &str, entry: &str) -> Vec<String> {
    let before = format!(
        "-v error -select_streams {stream} -show_data_hash md5 -show_entries packet={entry} -of default=nw=1:nk=1"
    );
    let output = run("ffprobe", &before, path, "");
    String::from_utf8(output.stdout).unwrap().lines().map(Into::into).collect()
}

/// One hash for each.
pub fn audio_packets(path: &Path) -> Vec<String> {
    packets(path, "a", "data_hash")
}

pub fn keyframes(path: &Path) -> usize {
    packets(path, "v", "flags").iter().filter(|flags| flags.starts_with('K')).count()
}

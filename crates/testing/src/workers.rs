// SPDX-License-Identifier: MPL-2.0

//! Processes that decode with one release of FFmpeg. They are reused, since starting one is slow.

use super::decoded::{Crop, Decoded};
use super::programs::{build_folder, output, python, tool};
use super::watchdog::Watchdog;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Mutex};

/// Where `scripts/test.sh` puts the wheels for this Python.
static WHEELS: LazyLock<PathBuf> = LazyLock::new(|| {
    let script = "import sys; print(sys.implementation.cache_tag, end='')";
    let tag = output(Command::new(python()).args(["-c", script])).unwrap().stdout;
    let wheels = Path::new("pyav").join(String::from_utf8(tag).unwrap());
    build_folder()
        .ancestors()
        .map(|folder| folder.join(&wheels))
        .find(|folder| folder.is_dir())
        .expect("PyAV is not installed: run scripts/test.sh")
});

/// The version of a PyAV wheel, or `None` for the system's FFmpeg.
type Version = Option<&'static str>;

/// The process ends when its input closes, so at the latest with the tests.
struct Worker {
    script: &'static str,
    version: Version,
    process: Child,
}

impl Worker {
    fn start(script: &'static str, version: Version) -> Self {
        let mut command = Command::new(python());
        command.arg(tool(script));
        if let Some(version) = version {
            let folder = WHEELS.join(version);
            assert!(folder.is_dir(), "PyAV {version} is not installed: run scripts/test.sh");
            command.arg(folder);
        }
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        Self { script, version, process: command.spawn().unwrap() }
    }

    fn ask(&mut self, request: &Value, file: &[u8]) -> std::io::Result<Value> {
        let _watchdog = Watchdog::of_process(&self.process, &format!("PyAV {:?}", self.version));
        let input = self.process.stdin.as_mut().unwrap();
        input.write_all(format!("{request}\n").as_bytes())?;
        input.write_all(file)?;
        let mut line = String::new();
        BufReader::new(self.process.stdout.as_mut().unwrap()).read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    }
}

fn ask(script: &'static str, version: Version, request: &Value, file: &[u8]) -> Value {
    static IDLE: Mutex<Vec<Worker>> = Mutex::new(Vec::new());
    let fits = |worker: &mut Worker| worker.script == script && worker.version == version;
    let idle = IDLE.lock().unwrap().extract_if(.., fits).next();
    let mut worker = idle.unwrap_or_else(|| Worker::start(script, version));
    let answer = worker
        .ask(request, file)
        .unwrap_or_else(|error| panic!("the decoder with PyAV {version:?} has died: {error}"));
    IDLE.lock().unwrap().push(worker);
    answer
}

/// `file` is a byte stream if `is_raw`, and else a container. Containers and crops need PyAV.
pub fn decode(version: Version, file: &[u8], is_raw: bool, crop: Option<Crop>) -> Decoded {
    let script = if version.is_some() { "decode.py" } else { "decode_system.py" };
    let crop = crop.map(|Crop { x, y, width, height }| [x, y, width, height]);
    let request = json!({"size": file.len(), "raw": is_raw, "crop": crop});
    let answer = ask(script, version, &request, file);
    let list = |name: &str| serde_json::from_value(answer[name].clone()).unwrap();
    Decoded { pictures: list("pictures"), warnings: list("warnings") }
}

/// What a player makes of a recording, each with its time in seconds.
pub struct Played {
    /// The MD5 of each picture.
    pub pictures: Vec<(String, f64)>,
    /// The last 12 bytes of each packet, in hexadecimal.
    pub sound: Vec<(String, f64)>,
}

/// Plays the files of one recording in a row, with FFmpeg 8.1.
pub fn play(files: &[PathBuf]) -> Result<Played, String> {
    let answer = ask("play.py", Some("18.1.1"), &json!(files), &[]);
    if let Some(error) = answer["error"].as_str() {
        return Err(format!("FFmpeg cannot play the recording: {error}"));
    }
    let list = |name: &str| serde_json::from_value(answer[name].clone()).unwrap();
    Ok(Played { pictures: list("pictures"), sound: list("sound") })
}

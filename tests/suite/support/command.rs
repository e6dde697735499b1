// SPDX-License-Identifier: MPL-2.0

//! Runs `hevcthin IN OUT`, and plays what it writes in FFmpeg.

use hevcthin_testing::clips::{self, B_FRAMES, SMALL, make};
use hevcthin_testing::programs::Running;
use hevcthin_testing::{TempPath, ffmpeg};
use std::path::Path;
use std::process::Command;

/// The command. `HEVCTHIN_COMMAND` names another build of it, with `hevcthin-check` beside it.
pub fn program() -> String {
    std::env::var("HEVCTHIN_COMMAND").unwrap_or(env!("CARGO_BIN_EXE_hevcthin").into())
}

/// In seconds.
pub const SYNC: f64 = 0.020;

/// The exit status, standard output and standard error.
pub fn run(input: &Path, output: &Path, flags: &str) -> (i32, String, String) {
    let mut command = Command::new(program());
    command.args([input, output]).args(flags.split_whitespace()).env_remove("GST_PLUGIN_PATH");
    let mut run = Running::start(&mut command);
    (run.finish().code().unwrap(), run.stdout(), run.stderr())
}

/// The output and the warnings.
pub fn thin(input: &Path, extension: &str, flags: &str) -> (TempPath, String) {
    let output = TempPath::new(extension);
    let (status, _, warnings) = run(input, &output.0, flags);
    let are_its_own = warnings.lines().all(|line| line.starts_with("hevcthin: warning: "));
    assert!(status == 0 && are_its_own, "{status}: {warnings:.200}");
    (output, warnings)
}

pub fn printed(program: &str, before: &str, file: &Path, after: &str) -> String {
    String::from_utf8(ffmpeg::run(program, &format!("-v error {before}"), file, after).stdout)
        .unwrap()
}

/// 90 pictures at 30 fps, of which 3 are keyframes.
pub fn video() -> TempPath {
    clips::encoded(SMALL, 30, 90, B_FRAMES, "mp4")
}

/// No two packets of the sound are alike.
pub fn with_noise(video: &TempPath, seconds: u32, options: &str, extension: &str) -> TempPath {
    let inputs = format!("-i {video} -f lavfi -i anoisesrc=duration={seconds}:seed=1");
    make(&inputs, &format!("-c:v copy {options}"), extension)
}

/// The hash and time of each picture and each packet of sound, as a player meets them.
pub struct Played(pub [Vec<(String, f64)>; 2]);

impl Played {
    pub fn of(file: &Path, is_aac: bool) -> Self {
        let unwrap = if is_aac { "-bsf:a aac_adtstoasc" } else { "" };
        Self::with(file, &format!("-map 0:a:0? -c:a copy {unwrap}"))
    }

    fn with(file: &Path, sound: &str) -> Self {
        let after = format!(
            "-map 0:v:0 {sound} -fps_mode passthrough -noautoscale -enc_time_base:v 1/90000 -f framemd5 -"
        );
        let (mut ticks, mut tracks) = (Vec::new(), [Vec::new(), Vec::new()]);
        for line in
            printed("ffmpeg", "-nostdin -threads 1 -noautorotate -copyts -i", file, &after).lines()
        {
            let number = |text: &str| text.parse::<f64>().unwrap();
            let cells = Vec::from_iter(line.split([',', '/']).map(str::trim));
            if line.starts_with("#tb") {
                ticks.push(1.0 / number(cells[1]));
            } else if !line.starts_with('#') {
                let track = number(cells[0]) as usize;
                tracks[track].push((cells[5].into(), number(cells[2]) * ticks[track]));
            }
        }
        Self(tracks)
    }

    pub fn hashes(&self, track: usize) -> Vec<String> {
        self.0[track].iter().map(|(hash, _)| hash.clone()).collect()
    }

    /// No audible sound is lost or changed, and all that both have is moved by the same time.
    pub fn assert_in_sync_with(&self, source: &Self) {
        let (sound, kept) = (source.hashes(1), self.hashes(1));
        let audible = source.0[1].iter().filter(|(_, time)| *time >= 0.0).count();
        let is_whole = sound.ends_with(&kept) && kept.len() >= audible;
        assert!(is_whole, "the sound differs: {} packets of {}", kept.len(), sound.len());
        let [pictures, packets] = [0, 1].map(|track| {
            let known = std::collections::HashMap::<_, _>::from_iter(source.0[track].clone());
            let shift = |(hash, time): &(String, f64)| Some(time - known.get(hash)?);
            Vec::from_iter(self.0[track].iter().filter_map(shift))
        });
        for shift in pictures.iter().chain(&packets) {
            let first = pictures[0];
            assert!((shift - first).abs() <= SYNC, "moved by {first:.3} s and by {shift:.3} s");
        }
    }
}

/// The hash of each picture that a player shows.
pub fn shown(file: &Path) -> Vec<String> {
    Played::with(file, "").hashes(0)
}

/// Runs a line of `sh` in which `$0` is the command. Returns the exit status and standard error.
pub fn shell(line: &str) -> (i32, String) {
    let mut run = Running::start(Command::new("sh").args(["-c", line, &program()]));
    (run.finish().code().unwrap(), run.stderr())
}

/// As `thin`, where the format `pipe.mp4` is MP4 on standard output. So is `relay.mp4`, whose input
/// is MPEG-TS on standard input.
pub fn thin_into(input: &Path, format: &str, flags: &str) -> (TempPath, String) {
    let Some((way, extension)) = format.split_once('.') else { return thin(input, format, flags) };
    let (output, input) = (TempPath::new(extension), input.display());
    let start = if way == "relay" {
        format!("ffmpeg -nostdin -v fatal -i {input} -c copy -f mpegts - | $0 -")
    } else {
        format!("$0 {input}")
    };
    let (status, said) = shell(&format!("{start} - --format {extension} {flags} >{output}"));
    assert_eq!(status, 0, "{said}");
    (output, said.lines().filter(|line| line.starts_with("hevcthin")).collect())
}

/// The exit status of `hevcthin-check`, and its report.
pub fn verdict(file: &Path) -> (i32, String) {
    let (status, said) = shell(&format!("$0-check {} >&2", file.display()));
    (status, said)
}

/// What `ffprobe` says of these entries, a value to a line.
pub fn probed(file: &Path, entries: &str) -> String {
    printed("ffprobe", &format!("-show_entries {entries} -of default=nw=1:nk=1"), file, "")
}

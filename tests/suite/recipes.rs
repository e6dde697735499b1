// SPDX-License-Identifier: MPL-2.0

//! Every command and program of the documentation runs as printed, and gives the right pictures.

mod lateness;
mod programs;

use crate::support::pipeline::{Said, Watched, other_gstreamer, parse};
use crate::support::recipes::{Recipe, printed};
use crate::support::rtsp::RtspServer;
use crate::support::screen::{Screen, UNTIMED_SCREEN};
use gst::prelude::*;
use hevcthin_testing::clips::{self, B_FRAMES, SMALL};
use hevcthin_testing::ffmpeg::{assert_in_order, audio_packets, hashes, keyframes, source_hashes};
use hevcthin_testing::programs::{
    Running, build_folder, example, output, python, tool, wait_until,
};
use hevcthin_testing::streams::{Stream, stream};
use hevcthin_testing::{TempPath, concurrently};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::Command;

/// How the blocks start that install or build, or are no program: synopses and diagrams.
const NOT_RUN: [&str; 8] = [
    "scripts/demo.sh",
    "scripts/test.sh",
    "meson setup",
    "cargo install",
    "hevcthin IN OUT",
    "hevcthin-check FILE",
    "bytes in, pictures out",
    "[ sent | held",
];
/// Keeps time, and prints the hash of each picture. A busy machine would make it drop pictures with
/// or without the element, so it drops none, and `lateness.rs` judges the times.
const DISPLAY: &str = "checksumsink hash=md5 sync=true max-lateness=-1";
const CAMERA: &str = "rtsp://camera/stream";
const PRINTED_PORT: &str = "5004";
const FRAMERATE: f64 = 30.0;
const LONG_SECONDS: u32 = 10;
const ESTIMATE: &str = "100000";

/// What all recipes share.
struct Inputs {
    plugins: TempPath,
    mp4: TempPath,
    camera: RtspServer,
    camera_with_sound: RtspServer,
    /// About 1 Mbit/s, with sound of which no two packets are alike.
    long_mp4: TempPath,
    long_camera: RtspServer,
}

impl Inputs {
    fn new() -> Self {
        let plugins = TempPath::folder();
        let library =
            format!("{}gsthevcthin{}", std::env::consts::DLL_PREFIX, std::env::consts::DLL_SUFFIX);
        std::fs::copy(build_folder().join("deps").join(&library), plugins.0.join(&library))
            .unwrap();
        let mp4 = clips::with_audio(&clips::encoded(
            SMALL,
            FRAMERATE as u32,
            4 * FRAMERATE as u32,
            B_FRAMES,
            "mp4",
        ));
        let camera = RtspServer::serving(&mp4, &["rtph265pay"]);
        let camera_with_sound = RtspServer::serving(&mp4, &["rtph265pay", "rtpmp4gpay"]);
        let pictures = LONG_SECONDS * FRAMERATE as u32;
        let options = format!("{B_FRAMES}:bitrate=1000:qpmax=8");
        let video = clips::encoded(SMALL, FRAMERATE as u32, pictures, &options, "mp4");
        let tracks = format!("-i {video} -f lavfi -i anoisesrc=duration={LONG_SECONDS}:seed=1");
        let long_mp4 = clips::make(&tracks, "-c:v copy -c:a aac", "mp4");
        let long_camera = RtspServer::serving(&long_mp4, &["rtph265pay", "rtpmp4gpay"]);
        let inputs = Self { plugins, mp4, camera, camera_with_sound, long_mp4, long_camera };
        // This also fills the registry, which each recipe would otherwise do for itself.
        let found = output(inputs.command("gst-inspect-1.0").arg("hevcthin"));
        assert!(found.unwrap().status.success());
        let script = "import gi; gi.require_version('Gst', '1.0'); from gi.repository import Gst; \
            Gst.init(None); print(Gst.version_string())";
        for (name, program, arguments) in [
            ("gst-launch-1.0", "gst-launch-1.0".into(), &["--version"][..]),
            ("Python", recipe_python(), &["-c", script]),
        ] {
            let said = output(inputs.command(program).args(arguments)).unwrap().stdout;
            let said = String::from_utf8(said).unwrap();
            let version = said.lines().find(|line| line.starts_with("GStreamer"));
            println!("The recipes' {name} runs on {}", version.unwrap());
        }
        inputs
    }

    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let (mut command, mut path) = (Command::new(program), std::env::var("PATH").unwrap());
        if let Some(prefix) = other_gstreamer() {
            path = format!("{}/bin:{path}", prefix.display());
            command.env("LD_LIBRARY_PATH", prefix.join("lib"));
        }
        command
            .env("PATH", format!("{}:{path}", build_folder().display()))
            .env("GST_PLUGIN_PATH", &self.plugins.0)
            .env("GST_REGISTRY", self.plugins.0.join("registry.bin"))
            // The log of the bus shows the element's summary, with no change to the recipe.
            .env("GST_DEBUG", "GST_BUS:5")
            .env("LC_ALL", "C");
        command
    }
}

fn bundled_sample() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/sample.mp4"))
}

fn recipe_python() -> PathBuf {
    other_gstreamer().map_or(python().into(), |prefix| prefix.join("bin/python3"))
}

/// Programs get the long camera, and lines for `gst-launch-1.0` the short one.
fn has_long_camera(text: &str) -> bool {
    text.contains(CAMERA) && !text.starts_with("gst-launch-1.0 ")
}

/// `rtspsrc` takes a stall of the machine for a drift of the camera's clock, and then squeezes the
/// timestamps. `buffer-mode=none` leaves them alone. `playing.rs` also tests the default.
fn with_camera(text: &str, url: &str) -> String {
    text.replace(&format!("location={CAMERA}"), &format!("location={url} buffer-mode=none"))
        .replace(CAMERA, url)
}

/// The value of `name=value` as a pipeline sets it, or a program in one of its ways.
fn setting(text: &str, name: &str) -> Option<String> {
    let text = text.replace("FrameRate::new(", "").replace(", 1)", "/1");
    let text = text.replace(" = ", "=").replace("\", \"", "=");
    let (_, rest) = [name.into(), name.replace('-', "_")]
        .iter()
        .find_map(|name: &String| text.split_once(&format!("{name}=")))?;
    Some(rest.split([' ', '\n', '"', ')', ';']).next().unwrap().into())
}

/// Each `--name value` of a command as `name=value`.
fn as_settings(command: &str) -> String {
    let join = |flag: &str| Vec::from_iter(flag.split_whitespace().take(2)).join("=") + " ";
    command.split(" --").skip(1).map(join).collect()
}

fn number(text: &str) -> f64 {
    match text.split_once('/') {
        Some((above, below)) => number(above) / number(below),
        None => text.replace('_', "").replace('M', "e6").parse().unwrap(),
    }
}

/// How many pictures the manual promises, worked out without the element.
fn promised(text: &str, source: &Path) -> RangeInclusive<usize> {
    let all = source_hashes(source).len();
    let seconds = all as f64 / FRAMERATE;
    let exactly = |count| count..=count;
    if setting(text, "fill").is_some() {
        exactly(all)
    } else if setting(text, "keep").is_some_and(|keep| keep == "keyframes") {
        exactly(keyframes(source))
    } else if let Some(rate) = setting(text, "output-framerate").as_deref().map(number) {
        exactly((rate * seconds).ceil() as usize)
    } else if let Some(list) = setting(text, "output-pictures") {
        let count = |range: &str| {
            range.split_once('-').map_or(1.0, |(first, last)| number(last) - number(first) + 1.0)
        };
        exactly(list.split(',').map(count).sum::<f64>() as usize)
    } else if let Some(limit) = setting(text, "max-framerate").as_deref().map(number) {
        // One `rate-window` and one picture may come on top.
        (limit * seconds * 2.0 / 3.0) as usize..=(limit * (seconds + 1.0)) as usize + 1
    } else if let Some(top) = setting(text, "max-temporal-id").as_deref().map(number) {
        // Only the raw streams have sub-layers.
        let above = Stream::at(source).indices(|row| f64::from(row.temporal_id) > top);
        exactly(all - above.len())
    } else if let Some(limit) = setting(text, "max-bitrate").as_deref().map(number) {
        let fits = source.metadata().unwrap().len() as f64 * 8.0 < limit * seconds;
        if fits { exactly(all) } else { keyframes(source) + 1..=all - 1 }
    } else {
        exactly(all)
    }
}

/// The fewest pictures that any hevcthin of the process let out to be shown.
fn pictures_out(log: &str, counts_repeats: bool) -> Option<usize> {
    let summaries = log.lines().filter(|line| line.contains("hevcthin-summary"));
    let count = |line: &str, name: &str| -> Option<usize> {
        line.split_once(&format!("{name}=(guint64)"))?.1.split(',').next()?.parse().ok()
    };
    let shown = |line: &str| Some(count(line, "aus-out")? - count(line, "aus-hidden")?);
    let left_out = |line: &str| if counts_repeats { Some(0) } else { count(line, "aus-repeated") };
    summaries.filter_map(|line| Some(shown(line)? - left_out(line)?)).min()
}

/// The first word of a row in the table that `hevcthin-check` prints.
fn row<'a>(report: &'a str, name: &str) -> Option<&'a str> {
    report.lines().find_map(|line| line.trim().strip_prefix(name))?.split_whitespace().next()
}

fn displayed(printed: &str) -> Vec<String> {
    let is_hash = |word: &&str| word.len() == 32 && word.chars().all(|c| c.is_ascii_hexdigit());
    printed.split_whitespace().filter(is_hash).map(Into::into).collect()
}

/// One recipe, in a folder of its own.
struct Trial<'a> {
    inputs: &'a Inputs,
    folder: TempPath,
    raw: PathBuf,
}

impl<'a> Trial<'a> {
    fn new(inputs: &'a Inputs, raw: &str) -> Self {
        let (folder, raw) = (TempPath::folder(), stream(raw).path);
        std::fs::copy(&raw, folder.0.join("in.h265")).unwrap();
        std::fs::copy(&inputs.mp4.0, folder.0.join("in.mp4")).unwrap();
        std::os::unix::fs::symlink(bundled_sample().parent().unwrap(), folder.0.join("examples"))
            .unwrap();
        Self { inputs, folder, raw }
    }

    fn source(&self, text: &str) -> &Path {
        if text.contains("in.h265") {
            &self.raw
        } else if text.contains("examples/sample.mp4") {
            bundled_sample()
        } else {
            &self.inputs.mp4.0
        }
    }

    /// Replaces the locations and the display, and nothing else.
    fn localised(&self, text: &str) -> String {
        let camera = if has_long_camera(text) {
            &self.inputs.long_camera
        } else if text.contains("rtpmp4gdepay") {
            &self.inputs.camera_with_sound
        } else {
            &self.inputs.camera
        };
        let url = &camera.url;
        let text = with_camera(text, url);
        let elsewhere = text.replace(url, "").contains("://")
            || setting(&text, "host").is_some_and(|host| host != "127.0.0.1");
        assert!(!elsewhere, "no stand-in for this address: {text}");
        text.replace("autovideosink", DISPLAY).replace("autoaudiosink", "fakesink sync=true")
    }

    fn start(&self, program: &Path, arguments: &[&str]) -> Running {
        Running::start(self.inputs.command(program).args(arguments).current_dir(&self.folder.0))
    }

    fn shell(&self, command: &str) -> Running {
        self.start(Path::new("sh"), &["-c", &format!("exec {}", self.localised(command))])
    }

    fn python(&self, program: &str) -> Running {
        self.start(&recipe_python(), &["-c", &self.localised(program)])
    }

    /// Runs a pipeline, and judges whatever it ends in.
    fn pipeline(&self, text: &str, start: impl Fn(&str) -> Running) {
        let source = self.source(text);
        let run = succeeded(start(text));
        let pictures = self.pictures(text, &run);
        let count = pictures_out(&run.stderr(), setting(text, "fill").is_some())
            .expect("the stream did not end");
        let promised = promised(text, source);
        assert!(promised.contains(&count), "{count} pictures, and not {promised:?}");
        if let Some(mut pictures) = pictures {
            let mut count = count;
            if setting(text, "fill").is_some() {
                assert_eq!(pictures.len(), count);
                pictures.dedup();
                count = keyframes(source);
            } else if pictures_out(&run.stderr(), true) == Some(pictures.len()) {
                // Repeats may fill long holes.
                pictures.dedup();
            }
            assert_in_order(&source_hashes(source), &pictures, count, text);
        }
        if text.contains("fail-on-violation=true") {
            self.assert_gate_closes(text);
        }
        if text.starts_with("gst-launch-1.0 ") && text.contains("autovideosink") {
            self.assert_on_time(text, count);
        }
        if text.contains("switchbin") {
            self.assert_h264_passes(text);
        }
    }

    fn assert_h264_passes(&self, command: &str) {
        let file = clips::make(&format!("-i {}", self.inputs.mp4), "-an -c:v libx264", "mp4");
        let camera = RtspServer::serving(&file, &["rtph264pay"]);
        let command = with_camera(command, &camera.url).replace("autovideosink", DISPLAY);
        let run = succeeded(self.start(Path::new("sh"), &["-c", &format!("exec {command}")]));
        assert!(displayed(&run.stdout()) == hashes(&file.0), "the H.264 pictures differ");
    }

    /// A relay that sends to a slow viewer, and to one who joins late.
    fn relay(&self, program: &str) {
        let (slow, late) = (Receiver::new(), Receiver::new());
        let source = &self.inputs.long_mp4.0;
        assert!(program.contains("5006"));
        succeeded(self.python(
            &with_port(&program.replace("5006", "LATE"), &slow.port).replace("LATE", &late.port),
        ));
        let (mut slow, late, all) = (slow.finish(), late.finish(), source_hashes(source));
        // Repeats fill the long holes.
        slow.dedup();
        assert!(
            promised(program, source).contains(&slow.len()) && slow.len() < all.len(),
            "{} pictures",
            slow.len()
        );
        assert_in_order(&all, &slow, slow.len(), "the slow viewer");
        assert_in_order(&all, &late, late.len(), "the late viewer");
        let last_second = &all[all.len() - FRAMERATE as usize..];
        assert!(late.ends_with(last_second), "the late viewer has {} pictures", late.len());
    }

    /// Compiles a program against the core that the tests use.
    fn rust(&self, program: &str) {
        let deps = build_folder().join("deps");
        let is_core = |name: &str| name.starts_with("libhevcthin_core-") && name.ends_with(".rlib");
        let files = std::fs::read_dir(&deps).unwrap().map(Result::unwrap);
        let core = (files.filter(|file| file.file_name().to_str().is_some_and(is_core)))
            .max_by_key(|file| file.metadata().unwrap().modified().unwrap());
        std::fs::write(self.folder.0.join("main.rs"), program).unwrap();
        let link = format!("hevcthin_core={}", core.unwrap().path().display());
        let mut rustc = Command::new(Path::new(env!("CARGO")).with_file_name("rustc"));
        rustc.args(["--edition=2024", "-Dwarnings", "main.rs", "--extern", &link, "-L"]).arg(deps);
        succeeded(Running::start(rustc.current_dir(&self.folder.0)));
        succeeded(self.start(&self.folder.0.join("main"), &[]));
        let pictures = hashes(&self.folder.0.join("out.h265"));
        assert!(
            promised(program, &self.raw).contains(&pictures.len()),
            "{} pictures",
            pictures.len()
        );
        assert_in_order(&source_hashes(&self.raw), &pictures, pictures.len(), program);
    }

    /// None for a gate, which keeps no pictures.
    fn pictures(&self, text: &str, run: &Running) -> Option<Vec<String>> {
        if let Some(name) = setting(text, "filesink location") {
            let file = self.folder.0.join(name);
            if text.contains("audio") {
                // qtdemux may trim the first and the last packet, by the file's edit list.
                let (source, kept) = (audio_packets(self.source(text)), audio_packets(&file));
                // The end of an RTSP session overtakes up to two more, also where nothing is thinned.
                let inner = &source[1..source.len() - if text.contains("rtspsrc") { 3 } else { 1 }];
                assert!(kept.windows(inner.len()).any(|run| run == inner), "the sound differs");
            }
            Some(hashes(&file))
        } else if text.contains("autovideosink") {
            Some(displayed(&run.stdout()))
        } else {
            assert!(text.contains("fail-on-violation=true"), "cannot tell where the pictures go");
            None
        }
    }

    fn assert_gate_closes(&self, command: &str) {
        let trial = Trial::new(self.inputs, "timing-underflow");
        let mut run = trial.shell(command);
        assert_eq!(run.finish().code(), Some(1));
        let said = trial.report(command, &run) + &run.stderr();
        assert!(said.contains("au-exceeds-cpb"), "it fails for another reason");
    }

    /// What a command printed, wherever that went.
    fn report(&self, command: &str, run: &Running) -> String {
        command.split_once(" > ").map_or_else(|| run.stdout(), |(_, name)| self.read(name))
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.folder.0.join(name)).unwrap()
    }

    fn check(&self, command: &str) {
        let report = self.report(command, &succeeded(self.shell(command)));
        let count = source_hashes(self.source(command)).len();
        if command.contains("--json") {
            let report: serde_json::Value = serde_json::from_str(&report).unwrap();
            assert_eq!((&report["aus-in"], &report["violations"]), (&count.into(), &0.into()));
            self.assert_gate_closes(command);
        } else {
            assert_eq!(row(&report, "pictures"), Some(&*count.to_string()), "{report}");
        }
        if command.contains("hrd-bitrate") {
            assert_eq!(row(&report, "output-timing"), Some("pass"), "{report}");
        }
        if let Some((_, rest)) = command.split_once("--html ") {
            let page = self.read(rest.split(' ').next().unwrap());
            assert!(page.contains("<svg") && page.contains(&format!(">{count}<")));
        }
    }

    /// Runs `hevcthin IN OUT`, and judges OUT as that of a pipeline with the same settings.
    fn thin(&self, command: &str) {
        succeeded(self.shell(command));
        let (source, name) = (self.source(command), command.split_whitespace().nth(2).unwrap());
        let settings = as_settings(command);
        let (file, promised) = (self.folder.0.join(name), promised(&settings, source));
        let mut pictures = hashes(&file);
        let mut count = pictures.len();
        assert!(promised.contains(&count), "{count} pictures, and not {promised:?}");
        if setting(&settings, "fill").is_some() {
            pictures.dedup();
            count = pictures.len();
            let fresh = self::promised(&settings.replace("fill=", ""), source);
            assert!(fresh.contains(&count), "{count} are no repeats, and not {fresh:?}");
        }
        assert_in_order(&source_hashes(source), &pictures, count, command);
        let (sound, kept) = (audio_packets(source), audio_packets(&file));
        match file.extension().unwrap().to_str().unwrap() {
            "h265" => {}
            // There each packet of AAC gains a header.
            "ts" => assert_eq!(kept.len(), sound.len()),
            _ => assert!(kept == sound, "the sound differs"),
        }
    }

    /// An example that sends RTP under changing limits, and the command that shows it.
    fn example(&self, arguments: &str, receiver: &str) {
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let port = socket.local_addr().unwrap().port().to_string();
        let arguments = with_port(arguments, &port);
        let [name, file, rest @ ..] = &arguments.split(' ').collect::<Vec<_>>()[..] else {
            panic!("no file")
        };
        let (program, file) = (example(name), Path::new(env!("CARGO_MANIFEST_DIR")).join(file));
        drop(socket);
        let receiver =
            self.shell(&with_port(receiver, &port).replace("udpsrc", "udpsrc address=127.0.0.1"));
        assert!(wait_until(20, || receiver.stdout().contains("PLAYING")), "nothing listens");

        let sender = succeeded(self.start(&program, &[&[file.to_str().unwrap()], rest].concat()));
        let (printed, source) = (sender.stdout(), source_hashes(&file));
        let sent = pictures_out(&printed, true).unwrap();
        assert!(printed.contains("hevcthin-switch"), "{printed}");
        assert!((source.len() / 4..source.len()).contains(&sent), "{printed}");
        wait_until(5, || displayed(&receiver.stdout()).len() >= sent);
        assert_in_order(&source, &displayed(&receiver.stdout()), sent, name);
    }

    /// An example that prints the pictures of two snapshots, and of a viewer who joins.
    fn idle_relay(&self, file: &str) {
        let file = Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
        let run = succeeded(self.start(&example("idle-relay"), &[file.to_str().unwrap()]));
        let (shown, source) = (displayed(&run.stdout()), source_hashes(&file));
        assert_eq!(run.stdout().matches("snapshot").count(), 2);
        assert_in_order(&source, &shown, shown.len(), "an idle relay");
        assert!(shown.len() > 2 && source.ends_with(&shown[2..]));
    }

    fn estimator(&self, snippet: &str) {
        let host = tool("estimator.py");
        let equivalent = format!("in.h265 max-bitrate={ESTIMATE} filesink location=out.h265");
        self.pipeline(&equivalent, |_| {
            self.start(&recipe_python(), &[host.to_str().unwrap(), snippet, ESTIMATE])
        });
    }

    fn run(&self, recipe: &Recipe) {
        match recipe {
            Recipe::Shell { command, background: Some(receiver) } => {
                let arguments = command.strip_prefix("cargo run --example ");
                self.example(arguments.expect("no way to run this pair"), receiver)
            }
            Recipe::Shell { command, .. }
                if command.starts_with("cargo run --example idle-relay ") =>
            {
                self.idle_relay(command.rsplit(' ').next().unwrap())
            }
            Recipe::Shell { command, .. } if command.starts_with("gst-launch-1.0 ") => {
                self.pipeline(command, |command| self.shell(command))
            }
            Recipe::Shell { command, .. } if command.starts_with("hevcthin-check ") => {
                if cfg!(feature = "cli") {
                    self.check(command)
                }
            }
            Recipe::Shell { command, .. } if command.starts_with("hevcthin in.") => {
                if cfg!(feature = "cli") {
                    self.thin(command)
                }
            }
            Recipe::Shell { command, .. } if command.contains("| hevcthin - - ") => {
                if cfg!(feature = "cli") {
                    self.live_pipe(command)
                }
            }
            Recipe::Python(program) if program.contains("appsink") => self.analytics(program),
            Recipe::Python(program) if program.contains("alarm") => self.event_recorder(program),
            Recipe::Python(program) if program.contains("RTSPServer") => self.rtsp_relay(program),
            Recipe::Rust(program) => self.rust(program),
            Recipe::Python(program) if program.contains("add_viewer") => self.relay(program),
            Recipe::Python(program) if program.contains("parse_launch") => {
                self.pipeline(program, |program| self.python(program))
            }
            Recipe::Python(snippet) if snippet.starts_with("estimator.") => self.estimator(snippet),
            _ => panic!("no way to run this"),
        }
    }
}

fn with_port(text: &str, port: &str) -> String {
    assert!(text.contains(PRINTED_PORT), "no stand-in for this port: {text}");
    text.replace(PRINTED_PORT, port)
}

fn succeeded(mut run: Running) -> Running {
    let status = run.finish();
    let log = run.stderr();
    let complaints: Vec<&str> = log.lines().filter(|line| !line.contains("GST_BUS")).collect();
    let is_excused = status.code() == Some(1)
        && run.stdout().contains("Got EOS")
        && is_interrupted_pause(&complaints);
    assert!(status.success() || is_excused, "{status}: {}", complaints.join("\n"));
    run
}

/// A fault of `rtspsrc` in GStreamer 1.22 and 1.28, which `rtspsrc ! rtph265depay ! fakesink` shows too.
/// When a pipeline stops, it can interrupt its own PAUSE request, and posts two errors for that.
fn is_interrupted_pause(complaints: &[&str]) -> bool {
    let is_from = |error: &[&str], function: &str| {
        error[0].contains("/GstRTSPSrc:")
            && error[0].ends_with("Could not write to resource.")
            && error[2].contains(function)
            && error[3] == "Could not send message. (Received end-of-file)"
    };
    // gst-launch-1.0 prints four lines for each.
    let errors =
        Vec::from_iter(complaints.windows(4).filter(|lines| lines[0].starts_with("ERROR")));
    matches!(errors[..], [send, pause]
        if is_from(send, "gst_rtspsrc_try_send") && is_from(pause, "gst_rtspsrc_pause"))
}

/// Decodes the RTP that is sent to its port.
struct Receiver {
    pipeline: Watched,
    screen: Screen,
    port: String,
}

impl Receiver {
    fn new() -> Self {
        let pipeline = parse(&format!(
            "udpsrc name=socket address=127.0.0.1 port=0 reuse=false buffer-size=1000000 \
             caps=application/x-rtp,encoding-name=H265,clock-rate=90000 \
             ! rtph265depay ! avdec_h265 ! {UNTIMED_SCREEN}"
        ));
        let screen = Screen::of(&pipeline);
        pipeline.set_state(gst::State::Playing).unwrap();
        let port = pipeline.by_name("socket").unwrap().property::<i32>("port").to_string();
        Self { pipeline, screen, port }
    }

    fn finish(self) -> Vec<String> {
        // The last packets may still be in the socket.
        std::thread::sleep(std::time::Duration::from_secs(1));
        self.pipeline.send_event(gst::event::Eos::new());
        assert_eq!(Said::until_end(&self.pipeline).error, None);
        self.pipeline.set_state(gst::State::Null).unwrap();
        self.screen.hashes()
    }
}

#[test]
fn every_recipe_runs_as_printed_and_gives_its_pictures() {
    let mut recipes = printed();
    for start in NOT_RUN {
        let before = recipes.len();
        recipes.retain(|recipe| !recipe.text().starts_with(start));
        assert!(recipes.len() < before, "nothing starts with {start} any more");
    }
    assert!(recipes.iter().any(|recipe| recipe.text().contains("rtspsrc")));
    let inputs = Inputs::new();
    concurrently(recipes, |recipe| {
        // The first conforms, and the second has sub-layers to remove.
        let is_gate =
            ["hevcthin-check", "fail-on-violation"].iter().any(|word| recipe.text().contains(word));
        Trial::new(&inputs, if is_gate { "x265-hrd-vbr" } else { "hm-hrd-4-layers" }).run(recipe)
    });
}

// SPDX-License-Identifier: MPL-2.0

//! A real RTSP server, in a process of its own.

use super::pipeline::other_gstreamer;
use hevcthin_testing::TempPath;
use hevcthin_testing::programs::{build_folder, output, python, tool, wait_until};
use hevcthin_testing::watchdog::PATIENCE;
use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::fs::{File, read_to_string};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

/// Each client gets the stream from its start. The server ends when this is dropped.
pub struct RtspServer {
    process: Child,
    stdout: TempPath,
    stderr: TempPath,
    pub url: String,
}

impl RtspServer {
    /// It sends a track for each of the `payloaders`.
    pub fn serving(mp4: &TempPath, payloaders: &[&str]) -> Self {
        let mut pipeline = format!("filesrc location=\"{mp4}\" ! qtdemux name=file");
        for (at, payloader) in payloaders.iter().enumerate() {
            pipeline += &format!(" file. ! queue ! {payloader} name=pay{at} pt={}", 96 + at);
        }
        // It runs on the system's GStreamer, whichever the test has.
        Self::start(Command::new(python()).env_remove("GST_REGISTRY"), &[&pipeline])
    }

    /// Serves a pipeline with an element named `thin`, on the GStreamer that the test has.
    /// `rtsp_server.py` describes `change`, and what the server reports.
    pub fn thinning(pipeline: &str, change: Option<String>) -> Self {
        let mut arguments = vec![pipeline];
        arguments.extend(change.iter().flat_map(|change| change.split(' ')));
        Self::start(&mut python_with_plugin(), &arguments)
    }

    fn start(python: &mut Command, arguments: &[&str]) -> Self {
        let stdout = TempPath::new("stdout");
        let stderr = TempPath::new("stderr");
        let process = python
            .arg(tool("rtsp_server.py"))
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(File::create(&stdout.0).unwrap())
            .stderr(File::create(&stderr.0).unwrap())
            .spawn()
            .unwrap();
        let mut server = Self { process, stdout, stderr, url: String::new() };
        let has_started = wait_until(PATIENCE.as_secs(), || !server.lines().is_empty());
        assert!(has_started, "no RTSP server: {:?}", read_to_string(&server.stderr.0));
        // The scheme with a second t asks for TCP.
        server.url = format!("rtspt://127.0.0.1:{}/stream", server.lines()[0]);
        server
    }

    /// The lines that the server has printed to their end.
    fn lines(&self) -> Vec<String> {
        let text = read_to_string(&self.stdout.0).unwrap();
        let lines = text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        lines.map(Into::into).collect()
    }

    /// The rest of each line that starts with `word`.
    pub fn report(&self, word: &str) -> Vec<String> {
        let rest = |line: &String| Some(line.strip_prefix(word)?.trim().into());
        self.lines().iter().filter_map(rest).collect()
    }

    /// The first CRITICAL or WARNING in the server's log.
    pub fn complaint(&self) -> Option<String> {
        let log = read_to_string(&self.stderr.0).unwrap();
        let is_complaint = |line: &&str| line.contains("CRITICAL") || line.contains("WARNING");
        log.lines().find(is_complaint).map(Into::into)
    }
}

impl Drop for RtspServer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub fn python_with_plugin() -> Command {
    let mut command = Command::new(python());
    if let Some(prefix) = other_gstreamer() {
        // conda-forge has no gst-rtsp-server, so the system's library drives the newer elements.
        static SYSTEM_TYPELIBS: LazyLock<String> = LazyLock::new(|| {
            let script = "import gi, os; gi.require_version('GstRtspServer', '1.0'); \
                from gi.repository import GstRtspServer as s; print(os.path.dirname(s.__path__[0]))";
            let printed = output(Command::new(python()).args(["-c", script])).unwrap().stdout;
            String::from_utf8(printed).unwrap().trim().into()
        });
        let typelibs = format!("{}/lib/girepository-1.0:{}", prefix.display(), *SYSTEM_TYPELIBS);
        command = Command::new(prefix.join("bin/python3"));
        command.env("LD_LIBRARY_PATH", prefix.join("lib")).env("GI_TYPELIB_PATH", typelibs);
    }
    let plugin = build_folder().join(format!("deps/{DLL_PREFIX}gsthevcthin{DLL_SUFFIX}"));
    // The test has brought the registry up to date, and a plugin that is loaded by name stays out.
    command.env("HEVCTHIN_PLUGIN", plugin).env("GST_REGISTRY_UPDATE", "no");
    command
}

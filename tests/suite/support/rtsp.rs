// SPDX-License-Identifier: MPL-2.0

//! A real RTSP server, in a process of its own.

use hevcthin_testing::TempPath;
use hevcthin_testing::programs::{python, tool};
use hevcthin_testing::watchdog::Watchdog;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

/// Each client gets the file from its start. The server ends when this is dropped.
pub struct RtspServer {
    process: Child,
    pub url: String,
}

impl RtspServer {
    /// It sends a track for each of the `payloaders`.
    pub fn serving(mp4: &TempPath, payloaders: &[&str]) -> Self {
        let mut process =
            (Command::new(python()).arg(tool("rtsp_server.py")).arg(&mp4.0).args(payloaders))
                // It runs on the system's GStreamer, whichever the test has.
                .env_remove("GST_REGISTRY")
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .unwrap();
        let _watchdog = Watchdog::of_process(&process, "the start of the RTSP server");
        let port = BufReader::new(process.stdout.take().unwrap()).lines().next();
        let port = port.expect("the RTSP server did not start").unwrap();
        // The scheme with a second t asks for TCP.
        Self { process, url: format!("rtspt://127.0.0.1:{port}/stream") }
    }
}

impl Drop for RtspServer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

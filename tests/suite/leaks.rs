// SPDX-License-Identifier: MPL-2.0

//! GStreamer's leaks tracer finds nothing left after playing, seeking and changing state.

use crate::support::pipeline::{Said, parse};
use crate::support::screen::{Screen, UNTIMED_SCREEN};
use gst::prelude::*;
use hevcthin_testing::clips::{self, B_FRAMES, SMALL};
use hevcthin_testing::ffmpeg::source_hashes;
use hevcthin_testing::programs::Running;
use hevcthin_testing::streams::stream;
use std::path::Path;
use std::process::Command;

const TRACERS: &str = "leaks(name=hevcthin-test)";
/// Caps that are kept alive on purpose, to prove that the tracer reports.
const BAIT: &str = "test/x-bait";

fn exercise(file: &Path, properties: &str) {
    let is_mp4 = file.extension().unwrap() == "mp4";
    let pipeline = parse(&format!(
        "filesrc location={} ! {} hevcthin name=thin {properties} ! avdec_h265 ! {UNTIMED_SCREEN}",
        file.display(),
        if is_mp4 { "qtdemux name=demuxer" } else { "" }
    ));
    // A link in the description would be made once, but the demuxer has a new pad after each stop.
    if let Some(demuxer) = pipeline.by_name("demuxer") {
        let sink = pipeline.by_name("thin").unwrap().static_pad("sink").unwrap();
        demuxer.connect_pad_added(move |_, pad| _ = pad.link(&sink).unwrap());
    }
    let screen = Screen::of(&pipeline);
    let preroll = || {
        pipeline.set_state(gst::State::Paused).unwrap();
        pipeline.settle();
    };
    // Each stop comes while the element holds pictures.
    for stop in [gst::State::Ready, gst::State::Null] {
        preroll();
        for position in [2, 0, 1].into_iter().filter(|_| is_mp4) {
            let flags = gst::SeekFlags::FLUSH | gst::SeekFlags::KEY_UNIT;
            pipeline.seek_simple(flags, position.seconds()).unwrap();
            preroll();
        }
        pipeline.set_state(stop).unwrap();
    }
    pipeline.set_state(gst::State::Playing).unwrap();
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!((&said.error, screen.hashes().len()), (&None, said.count("aus-out")));
    assert_eq!(said.count("aus-in"), source_hashes(file).len());
}

fn exercise_and_log_what_is_alive() {
    let (mp4, raw) =
        (clips::encoded(SMALL, 30, 120, B_FRAMES, "mp4"), stream("hm-hrd-4-layers").path);
    exercise(&mp4.0, "keep=keyframes");
    exercise(&mp4.0, "max-framerate=10/1 lookahead=8 post-aus=true");
    exercise(&raw, "max-temporal-id=1 timing-info=rewrite post-hrd=true");
    let _bait = gst::Caps::new_empty_simple(BAIT);
    let tracer = gst::active_tracers().into_iter().find(|tracer| tracer.name() == "hevcthin-test");
    tracer.unwrap().emit_by_name::<()>("log-live-objects", &[]);
}

#[test]
fn nothing_leaks() {
    // The tracer sees a whole process, so this test runs again in one of its own.
    if std::env::var("GST_TRACERS").is_ok_and(|tracers| tracers == TRACERS) {
        return exercise_and_log_what_is_alive();
    }
    let mut run = Running::start(
        Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "leaks::nothing_leaks"])
            .envs([("GST_TRACERS", TRACERS), ("GST_DEBUG", "GST_TRACER:7")])
            .env_remove("GST_DEBUG_FILE"),
    );
    assert!(run.finish().success(), "{}", run.stdout());
    let log = run.stderr();
    // The registry keeps its plugins and their factories as long as the process lives.
    let is_registered = |kind: &str| kind == "GstPlugin" || kind.ends_with("Factory");
    let alive: Vec<&str> = (log.lines().filter(|line| line.contains("TRACE ")))
        .filter_map(|line| Some(line.split_once("object-alive, type-name=(string)")?.1))
        .filter(|object| !is_registered(object.split(',').next().unwrap()))
        .collect();
    assert!(matches!(alive[..], [only] if only.contains(BAIT)), "{}", alive.join("\n"));
}

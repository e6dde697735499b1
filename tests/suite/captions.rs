// SPDX-License-Identifier: MPL-2.0

//! Closed captions, as FFmpeg and `ccextractor` read them from a thinned stream.

use crate::support::command;
use crate::support::pipeline::{Passed, Rig, Said, launch, muxed, parse, source};
use gst::prelude::*;
use hevcthin_testing::TempPath;
use hevcthin_testing::captions::{Triplet, lines, messages, without_padding};
use hevcthin_testing::streams::{extra_file, fault, without_table};
use std::path::Path;

fn captioned() -> TempPath {
    muxed(&fault("captions.h265"), "mp4", "mp4mux")
}

/// What `ccextractor` finds behind a decoder.
fn extracted(path: &Path, properties: &str) -> Vec<Triplet> {
    let pipeline = parse(&format!(
        "{} ! hevcthin {properties} ! h265parse ! avdec_h265 ! ccextractor name=cc ! queue ! fakesink \
         cc.caption ! queue ! fakesink name=captions async=false",
        source(path)
    ));
    let passed = Passed::watch(&pipeline.by_name("captions").unwrap().static_pad("sink").unwrap());
    pipeline.set_state(gst::State::Playing).unwrap();
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(said.error, None);
    without_padding(&passed.lock().unwrap().bytes())
}

#[test]
fn ffmpeg_reads_every_line_up_to_the_last_shown_picture() {
    let input = captioned();
    let all = lines(&input.0);
    // FFmpeg gives a line once the next begins. The last keyframe comes after four of six seconds.
    assert_eq!(all.len(), 5, "{all:?}");
    for (properties, count) in [
        ("max-temporal-id=0", 5),
        ("output-framerate=10/1", 5),
        ("max-framerate=10/1 fill=repeat", 5),
        ("keep=keyframes", 5),
        ("keep=keyframes fill=none", 3),
    ] {
        let output = TempPath::new("mp4");
        let (said, _) = launch(&format!(
            "{} ! hevcthin {properties} ! mp4mux ! filesink location={output}",
            source(&input.0)
        ));
        assert_eq!(lines(&output.0), all[..count], "{properties}");
        assert_eq!(said.warnings.len(), usize::from(count < 5), "{:?}", said.warnings);
    }
    let (cut, _) = command::thin(&input.0, "mkv", "--start 1.9 --end 4.9 --output-framerate 5");
    assert_eq!(lines(&cut.0), all[2..4]);
}

#[test]
fn ccextractor_gives_the_sources_bytes() {
    let made = captioned();
    for path in extra_file("captions.mp4").into_iter().chain([made.0.clone()]) {
        let all = extracted(&path, "");
        assert!(all.len() >= 15);
        for properties in ["max-temporal-id=0", "keep=referenced", "output-framerate=15/1"] {
            let found = extracted(&path, properties);
            // The last run of B frames has no picture behind it that could take its captions.
            assert!(
                all.starts_with(&found) && found.len() + 15 > all.len(),
                "{path:?}, {properties}"
            );
        }
    }
}

#[test]
fn a_seek_discards_the_captions_that_wait() {
    let stream = without_table(&fault("captions.h265"));
    let units = stream.access_units();
    let mut rig = Rig::new("keep=keyframes");
    for au in 0..30 {
        rig.push(au, units[au as usize]);
    }
    rig.flush();
    rig.push(0, units[0]);
    rig.end();
    assert_eq!(messages(&rig.passed().bytes()), messages(&units[0].repeat(2)));
}

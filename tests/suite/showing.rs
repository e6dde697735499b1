// SPDX-License-Identifier: MPL-2.0

//! `output-framerate` and `output-pictures`: exactly the chosen pictures are shown.

use crate::support::decoder::decoded;
use crate::support::pipeline::{Passed, Rig, launch, parse, source, stamped, thin};
use gst::prelude::*;
use hevcthin_core::*;
use hevcthin_testing::TempPath;
use hevcthin_testing::clips::{self, B_FRAMES};
use hevcthin_testing::core::{Feed, controls};
use hevcthin_testing::ffmpeg::{duration, hashes, source_hashes};
use hevcthin_testing::judges::assert_shows;
use hevcthin_testing::showing::{at_rate, grid};
use hevcthin_testing::streams::{extra_file, stream};

#[test]
fn the_rate_is_live_and_a_discontinuity_starts_the_grid_anew() {
    let mut rig = Rig::new("output-framerate=5/1");
    for (au, bytes) in (0..60).zip(stream("x265-camera-p-only").access_units()) {
        if au == 20 {
            rig.element.set_property("output-framerate", gst::Fraction::new(3, 1));
        }
        let flags = if au == 41 { gst::BufferFlags::DISCONT } else { gst::BufferFlags::empty() };
        rig.harness.push(stamped(au, bytes, flags)).unwrap();
        assert_eq!(rig.kept().len() as u64, au + 1);
    }
    let is_shown = |au: &u64| {
        !rig.passed().buffers[*au as usize].flags().contains(gst::BufferFlags::DECODE_ONLY)
    };
    assert_eq!((0..60).filter(is_shown).collect::<Vec<_>>(), [0, 6, 12, 18, 28, 38, 41, 51]);
    assert_eq!(rig.harness.query_latency(), Some(gst::ClockTime::ZERO));
}

#[test]
fn an_even_frame_rate_cannot_be_first_turned_on_while_playing() {
    let mut rig = Rig::new("");
    rig.push(0, stream("x265-camera-p-only").access_units()[0]);
    rig.element.set_property("output-framerate", gst::Fraction::new(5, 1));
    assert!(rig.said().warnings[0].contains("before the first buffer"));
}

#[test]
fn after_a_seek_the_grid_starts_at_the_target_and_the_list_finds_its_place() {
    let file = clips::encoded("160x96", 30, 120, B_FRAMES, "mp4");
    let whole = decoded(&source(&file.0));
    for (properties, places) in
        [("output-framerate=1/1", &[50, 80, 110][..]), ("output-pictures=0,3,70,100", &[70, 100])]
    {
        let pipeline = parse(&format!(
            "{} ! hevcthin {properties} ! avdec_h265 ! fakesink name=sink",
            source(&file.0)
        ));
        pipeline.set_state(gst::State::Paused).unwrap();
        pipeline.settle();
        let passed = Passed::watch(&pipeline.by_name("sink").unwrap().static_pad("sink").unwrap());
        pipeline
            .seek_simple(gst::SeekFlags::FLUSH | gst::SeekFlags::ACCURATE, 1670.mseconds())
            .unwrap();
        pipeline.set_state(gst::State::Playing).unwrap();
        crate::support::pipeline::Said::until_end(&pipeline);
        pipeline.set_state(gst::State::Null).unwrap();
        assert_eq!(
            passed.lock().unwrap().sums(),
            Vec::from_iter(places.iter().map(|&at| whole[at].clone()))
        );
    }
}

#[test]
fn the_list_counts_on_through_a_second_file_with_long_runs_of_b_frames() {
    let file = clips::encoded("160x96", 5, 20, &format!("{B_FRAMES}:keyint=20"), "mp4");
    let (input, whole) = (source(&file.0), decoded(&source(&file.0)));
    let (_, passed) = launch(&format!(
        "concat name=both ! hevcthin output-pictures=3,19,20,27,38 ! avdec_h265 name=thin ! fakesink \
         {input} ! queue ! both.sink_0 {input} ! queue ! both.sink_1"
    ));
    assert_eq!(passed.sums(), [3, 19, 0, 7, 18].map(|at| whole[at].clone()));
}

#[test]
fn listed_pictures_are_shown_and_then_the_stream_ends() {
    for name in ["hm-5-layers-closed-gop", "x265-default-open-gop", "x265-camera-p-only"] {
        for lookahead in [0, 300] {
            let stream = stream(name);
            let (said, passed) =
                thin(&stream.path, &format!("output-pictures=0,17-19,45 lookahead={lookahead}"));
            assert_shows(&stream.path, &passed.bytes(), &[0, 17, 18, 19, 45], name);
            assert_eq!(
                (said.count("aus-out") - said.count("aus-hidden"), said.named("summary").len()),
                (5, 1)
            );
            assert!(said.count("aus-in") < 60 && said.count("violations") == 0, "{said:?}");
        }
        let stream = stream(name);
        let (_, passed) =
            thin(&stream.path, "output-pictures=1,95 output-framerate=1/1 fallback-framerate=30/1");
        let mut places = [grid(30.0, stream.rows.len()), vec![1, 95]].concat();
        places.sort();
        assert_shows(&stream.path, &passed.bytes(), &places, name);
    }
    let mut rig = Rig::new("output-pictures=2");
    let stream = stream("x265-camera-p-only");
    let flows = (0..4)
        .zip(stream.access_units())
        .map(|(au, bytes)| rig.harness.push(stamped(au, bytes, gst::BufferFlags::empty())).err());
    assert_eq!(
        flows.collect::<Vec<_>>(),
        [None, None, Some(gst::FlowError::Eos), Some(gst::FlowError::Eos)]
    );
}

#[test]
fn a_source_with_hidden_pictures_can_lose_more() {
    let stream = stream("x265-2-layers");
    let once = at_rate(Feed::of(&stream), 10, 0).bytes;
    let twice =
        Feed::raw(&once, 4096).config(|c| c.output_pictures = "1,5-6".parse().unwrap()).run();
    assert_shows(&stream.path, &twice.bytes, &[3, 15, 18], "twice");
    let (_, passed) = launch(&format!(
        "{} ! hevcthin output-framerate=10/1 ! hevcthin name=thin output-framerate=2/1 ! fakesink",
        source(&stream.path)
    ));
    assert_shows(&stream.path, &passed.bytes(), &grid(15.0, 120), "twice");
}

#[test]
fn muxed_files_have_the_pictures_and_the_length() {
    let hvc1 = clips::encoded("160x96", 30, 120, B_FRAMES, "mp4");
    let hev1 = clips::remuxed(&clips::remuxed(&hvc1, "ts"), "mp4");
    let whole = source_hashes(&hvc1.0);
    for (input, properties) in
        [(&hvc1, "5/1"), (&hev1, "5/1 lookahead=60"), (&hvc1, "1/2 lookahead=60")]
    {
        let step = if properties.starts_with('5') { 6 } else { 60 };
        for (extension, muxer) in
            [("mp4", "mp4mux"), ("mkv", "matroskamux"), ("ts", "h265parse ! mpegtsmux")]
        {
            let file = TempPath::new(extension);
            let description = format!(
                "{} ! hevcthin output-framerate={properties} ! {muxer} ! filesink location={file}",
                source(&input.0)
            );
            launch(&description);
            assert_eq!(
                hashes(&file.0),
                Vec::from_iter(whole.iter().step_by(step).cloned()),
                "{description}"
            );
            // A transport stream has no durations, so it ends with its last picture.
            let (length, slack) =
                (duration(&file.0), if extension == "ts" { step as f64 / 30.0 } else { 0.15 });
            assert!((length - 4.0).abs() <= slack + 0.01, "{description}: {length}");
        }
    }
}

#[test]
fn what_cannot_be_hidden_or_is_lost_is_warned_of() {
    let (said, _) = thin(&stream("x265-2-layers").path, "output-framerate=5/1 inspect=nal-headers");
    assert!(
        said.warnings[0].contains("output-framerate") && said.warnings[0].contains("nal-headers")
    );
    assert_eq!(said.count("aus-out"), 120);
    if let Some(path) = extra_file("multiview.mov") {
        let warnings = thin(&path, "output-framerate=5/1").0.warnings;
        assert!(matches!(&warnings[..], [only] if only.contains("several layers")), "{warnings:?}");
    }
    let stream = stream("x265-2-layers");
    let feed = Feed::of(&stream).from(0, controls(|c| c.max_framerate = FrameRate::new(10, 1)));
    assert!(at_rate(feed, 5, 0).units.len() <= 51);
}

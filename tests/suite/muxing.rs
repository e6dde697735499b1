// SPDX-License-Identifier: MPL-2.0

//! Thinned output goes through muxers and payloaders, and keeps its length.

use crate::support::decoder::decoded;
use crate::support::pipeline::{
    BYTE_STREAM, Passed, RAW_30_FPS, Said, launch, muxed, parse, source,
};
use gst::prelude::*;
use hevcthin_testing::clips::{self, B_FRAMES, SMALL};
use hevcthin_testing::ffmpeg::{assert_in_order, duration, hashes, run, source_hashes};
use hevcthin_testing::judges::assert_promise;
use hevcthin_testing::streams::{Stream, fault, stream};
use hevcthin_testing::{TempPath, concurrently};
use std::path::Path;

const CASES: [(&str, &str); 6] = [
    ("hm-4-layers-open-gop", ""),
    ("hm-4-layers-open-gop", "max-temporal-id=0"),
    ("hm-5-layers-closed-gop", "max-temporal-id=2"),
    ("x265-2-layers", "max-temporal-id=0"),
    ("x265-default-open-gop", "keep=keyframes"),
    ("x265-camera-p-only", "max-framerate=10/1"),
];
const MUXERS: [(&str, &str); 3] = [("mp4", "mp4mux"), ("mkv", "matroskamux"), ("ts", "mpegtsmux")];

fn raw(stream: &Stream) -> String {
    format!("{} ! {RAW_30_FPS}", source(&stream.path))
}

/// In seconds.
fn longest_gap(passed: &Passed) -> f64 {
    let mut times: Vec<f64> =
        passed.buffers.iter().map(|buffer| buffer.pts().unwrap().seconds_f64()).collect();
    times.sort_by(f64::total_cmp);
    times.windows(2).map(|pair| pair[1] - pair[0]).fold(0.0, f64::max)
}

/// How many pictures a player shows of an MP4 file. `hashes` would ignore its edit list.
fn pictures_in_edit_list(path: &Path) -> usize {
    let count = "-v error -count_frames -show_entries stream=nb_read_frames -of csv=p=0";
    String::from_utf8(run("ffprobe", count, path, "").stdout).unwrap().trim().parse().unwrap()
}

#[test]
fn muxed_files_decode_and_keep_their_length() {
    for (name, properties) in CASES {
        let stream = stream(name);
        let mp4 = muxed(&stream.path, "mp4", "mp4mux");
        for (extension, muxer) in MUXERS {
            for (input, is_byte_stream) in [(raw(&stream), true), (source(&mp4.0), false)] {
                let parser = if is_byte_stream == (extension == "ts") { "" } else { "h265parse !" };
                let file = TempPath::new(extension);
                let description = format!(
                    "{input} ! hevcthin name=thin {properties} ! {parser} {muxer} ! filesink location={file}"
                );
                let (said, passed) = launch(&description);
                said.assert_shows_in_order(
                    &source_hashes(&stream.path),
                    &hashes(&file.0),
                    &description,
                );
                let error = (duration(&file.0) - stream.rows.len() as f64 / 30.0).abs();
                assert!(error <= longest_gap(&passed) + 0.002, "{description}: off by {error} s");
            }
        }
    }
}

#[test]
#[ignore = "takes long"]
fn an_edit_list_hides_no_picture_that_has_left() {
    let matroska = muxed(&stream("hm-4-layers-open-gop").path, "mkv", "matroskamux");
    let mut paths = vec![fault("plain-bframes.mp4"), fault("open-gop.mp4"), matroska.0.clone()];
    // These end at each place in a run of B frames. In Matroska, their first PTS is 0.
    let clips = Vec::from_iter((41..45).flat_map(|pictures| {
        let mp4 = clips::encoded(SMALL, 30, pictures, B_FRAMES, "mp4");
        // With sound, `matroskademux` moves its segment after the first pictures.
        [clips::remuxed(&mp4, "mkv"), clips::remuxed(&clips::with_audio(&mp4), "mkv"), mp4]
    }));
    // These have no frame rate in their VUI.
    let untimed = ["hm-5-layers-closed-gop", "hm-low-delay-3-layers"]
        .map(|name| muxed(&stream(name).path, "mp4", "mp4mux"));
    paths.extend(clips.iter().chain(&untimed).map(|clip| clip.0.clone()));
    let rates = [2, 3, 5, 7, 10, 15, 20].map(|rate| format!("max-framerate={rate}/1"));
    let others =
        ["", "keep=keyframes", "keep=referenced", "max-temporal-id=1", "output-framerate=5/1"];
    concurrently(paths, |path| {
        for properties in rates.iter().map(String::as_str).chain(others) {
            for parser in ["", "h265parse !"] {
                let file = TempPath::new("mp4");
                let (said, _) = launch(&format!(
                    "{} ! hevcthin {properties} ! {parser} mp4mux ! filesink location={file}",
                    source(path)
                ));
                let due = said.count("aus-out") - said.count("aus-hidden");
                assert_eq!(pictures_in_edit_list(&file.0), due, "{properties} ! {parser}");
            }
        }
    });
}

#[test]
fn matroska_takes_only_keyframes_for_keyframes() {
    let input = clips::encoded(SMALL, 30, 120, &format!("{B_FRAMES}:open-gop=0"), "mp4");
    for properties in ["keep=referenced", "keep=keyframes", "output-framerate=5/1"] {
        for parser in ["", "h265parse !"] {
            let file = TempPath::new("mkv");
            launch(&format!(
                "{} ! hevcthin {properties} ! {parser} matroskamux ! filesink location={file}",
                source(&input.0)
            ));
            let (_, passed) =
                launch(&format!("{} ! identity name=thin ! fakesink", source(&file.0)));
            let is_keyframe =
                |it: &&gst::Buffer| !it.flags().contains(gst::BufferFlags::DELTA_UNIT);
            let times =
                passed.buffers.iter().filter(is_keyframe).map(|it| it.pts().unwrap().mseconds());
            // Within a period of the end, hidden pictures keep their durations, for the file's length.
            let early = Vec::from_iter(times.filter(|&time| time <= 3800));
            assert_eq!(early, [0, 1000, 2000, 3000], "{properties} ! {parser}");
        }
    }
}

#[test]
fn a_tag_before_the_end_costs_an_mp4_file_no_picture() {
    for pictures in 41..45 {
        let input = clips::encoded(SMALL, 30, pictures, B_FRAMES, "mp4");
        for properties in ["keep=referenced", "max-framerate=10/1", "output-framerate=15/1"] {
            let file = TempPath::new("mp4");
            let pipeline = parse(&format!(
                "{} ! hevcthin name=thin {properties} ! h265parse ! mp4mux ! filesink location={file}",
                source(&input.0)
            ));
            // `h265parse` does the same, if the bit rate in its tags has changed.
            let pad = pipeline.by_name("thin").unwrap().static_pad("sink").unwrap();
            pad.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, |pad, info| {
                if info.event().unwrap().type_() == gst::EventType::Eos {
                    pad.send_event(gst::event::Tag::new(gst::TagList::new()));
                }
                gst::PadProbeReturn::Ok
            });
            pipeline.set_state(gst::State::Playing).unwrap();
            let said = Said::until_end(&pipeline);
            pipeline.set_state(gst::State::Null).unwrap();
            let due = said.count("aus-out") - said.count("aus-hidden");
            assert_eq!(pictures_in_edit_list(&file.0), due, "{pictures} pictures, {properties}");
        }
    }
}

#[test]
fn a_recorder_behind_rtp_gets_all_parameter_sets_with_the_first_keyframe() {
    let stream = stream("hm-5-layers-closed-gop");
    let file = TempPath::new("mkv");
    let (said, _) = launch(&format!(
        "{} ! video/x-h265,framerate=15/1 ! hevcthin keep=keyframes ! rtph265pay ! rtph265depay \
         ! h265parse ! matroskamux ! filesink location={file}",
        source(&stream.path)
    ));
    assert!(said.count("aus-hidden") > 0);
    said.assert_shows_in_order(&source_hashes(&stream.path), &hashes(&file.0), "recorded");
}

#[test]
fn a_segment_that_matroskademux_moves_for_the_sound_restarts_nothing() {
    let mp4 = clips::with_audio(&clips::encoded(SMALL, 25, 100, B_FRAMES, "mp4"));
    let (input, all) = (clips::remuxed(&mp4, "mkv"), source_hashes(&mp4.0));
    let cases =
        [("output-pictures=1,2,3,30", [1, 2, 3, 30]), ("output-framerate=1/1", [0, 25, 50, 75])];
    for (properties, places) in cases {
        for ((extension, muxer), parser) in MUXERS.into_iter().zip(["", "h265parse !", ""]) {
            let file = TempPath::new(extension);
            launch(&format!(
                "{} ! video/x-h265 ! {parser} hevcthin {properties} ! h265parse ! {muxer} \
                 ! filesink location={file}",
                source(&input.0)
            ));
            assert!(hashes(&file.0) == places.map(|at| all[at].clone()), "{properties} {muxer}");
        }
    }
}

#[test]
fn each_file_of_splitmuxsink_shows_its_first_and_its_last_picture() {
    let inputs = [B_FRAMES, "bframes=13:b-adapt=0:rc-lookahead=20"].map(|structure| {
        let options = format!("{structure}:keyint=29:min-keyint=29:open-gop=0");
        clips::encoded(SMALL, 30, 190, &options, "mp4")
    });
    let properties = ["keep=referenced", "max-framerate=10/1", "output-framerate=5/1"];
    let cases = inputs.iter().flat_map(|input| properties.map(|properties| (input, properties)));
    concurrently(cases, |(input, properties)| {
        for parser in ["", "h265parse !"] {
            let folder = TempPath::folder();
            let (said, _) = launch(&format!(
                "{} ! hevcthin {properties} ! {parser} \
                 splitmuxsink max-size-time=1500000000 location={folder}/%d.mp4",
                source(&input.0)
            ));
            let files = Vec::from_iter(folder.0.read_dir().unwrap().map(|it| it.unwrap().path()));
            let shown: usize = files.iter().map(|file| pictures_in_edit_list(file)).sum();
            let due = said.count("aus-out") - said.count("aus-hidden");
            assert!(files.len() > 4 && shown == due, "{parser} {shown} of {due}");
        }
    });
}

#[test]
fn the_last_chosen_picture_is_inside_the_edit_list_behind_a_parser_too() {
    let input = source(&fault("plain-bframes.mp4"));
    for last in 16..24 {
        let file = TempPath::new("mp4");
        launch(&format!(
            "{input} ! hevcthin output-pictures=0,{last} ! h265parse ! mp4mux ! filesink location={file}"
        ));
        assert_eq!(pictures_in_edit_list(&file.0), 2, "{last}");
    }
}

#[test]
fn a_muxer_with_audio_is_not_starved_by_long_stretches_without_video() {
    let file = TempPath::new("mp4");
    let before = "-nostdin -f lavfi -i sine=duration=34 -i";
    run(
        "ffmpeg",
        before,
        &stream("x265-default-open-gop").path,
        &format!("-c:v copy -c:a aac {file}"),
    );
    for properties in ["keep=keyframes", "max-framerate=5/1"] {
        let (said, _) = launch(&format!(
            "filesrc location={file} ! qtdemux name=d mpegtsmux name=m ! fakesink \
             d.video_0 ! queue ! hevcthin {properties} ! h265parse ! m. d.audio_0 ! queue ! aacparse ! m."
        ));
        assert_eq!(said.count("aus-in"), 1010);
    }
}

#[test]
fn short_holes_in_a_pyramid_stay_unfilled_where_no_sound_waits() {
    let source = source(&stream("hm-5-layers-closed-gop").path);
    for (extension, muxer) in MUXERS {
        let file = TempPath::new(extension);
        launch(&format!(
            "{source} ! {RAW_30_FPS} ! hevcthin max-temporal-id=2 ! h265parse ! {muxer} ! filesink location={file}"
        ));
        // Every fourth of its 97 pictures.
        assert_eq!(hashes(&file.0).len(), 25, "{muxer}");
    }
}

#[test]
fn hidden_repeats_in_several_sub_layers_leave_the_caps_of_a_receiver_alone() {
    let source = source(&stream("hm-5-layers-closed-gop").path);
    let pictures = decoded(&source);
    for properties in ["max-temporal-id=1", "max-bitrate=60000"] {
        let (said, passed) = launch(&format!(
            "{source} ! video/x-h265,framerate=24/1 ! hevcthin {properties} \
             ! rtph265pay ! rtph265depay ! avdec_h265 name=thin ! fakesink"
        ));
        assert!(said.count("aus-hidden") > 0, "{properties}");
        // At new caps, the decoder would forget its references.
        let mut shown = passed.sums();
        assert_eq!(shown.len(), said.count("aus-out") - said.count("aus-hidden"), "{properties}");
        shown.dedup();
        assert_in_order(&pictures, &shown, shown.len(), properties);
    }
}

#[test]
fn rtp_carries_the_thinned_stream() {
    for (name, properties) in CASES {
        let stream = stream(name);
        let (said, passed) = launch(&format!(
            "{} ! hevcthin {properties} ! rtph265pay ! rtph265depay ! hevcthin ! avdec_h265 name=thin ! fakesink",
            source(&stream.path)
        ));
        let sender = said.named("summary")[0].to_owned();
        let sender = Said { messages: vec![sender], ..Said::default() };
        sender.assert_shows_in_order(&decoded(&source(&stream.path)), &passed.sums(), name);
        assert_eq!(said.count("aus-out"), sender.count("aus-out"));
        assert_eq!(said.count("violations"), 0);
    }
}

#[test]
fn muxers_take_a_live_change() {
    let stream = stream("hm-4-layers-open-gop");
    let mp4 = muxed(&stream.path, "mp4", "mp4mux");
    for (extension, muxer) in MUXERS {
        let (file, parser) =
            (TempPath::new(extension), if extension == "ts" { "h265parse !" } else { "" });
        let pipeline = parse(&format!(
            "{} ! hevcthin name=thin ! {parser} {muxer} ! filesink location={file}",
            source(&mp4.0)
        ));
        let thin = pipeline.by_name("thin").unwrap();
        thin.static_pad("sink").unwrap().add_probe(gst::PadProbeType::BUFFER, |pad, _| {
            let thin = pad.parent_element().unwrap();
            let seen = thin.property::<gst::Structure>("stats").get::<u64>("aus-in").unwrap();
            thin.set_property("max-temporal-id", if (25..57).contains(&seen) { 0_u32 } else { 6 });
            gst::PadProbeReturn::Ok
        });
        pipeline.set_state(gst::State::Playing).unwrap();
        let said = Said::until_end(&pipeline);
        pipeline.set_state(gst::State::Null).unwrap();
        assert_eq!((&said.error, said.count("aus-out") < 80), (&None, true), "{muxer}");
        assert_in_order(
            &source_hashes(&stream.path),
            &hashes(&file.0),
            said.count("aus-out"),
            muxer,
        );
    }
}

#[test]
fn flushing_seeks_behind_a_demuxer_restart_cleanly() {
    let stream = stream("hm-4-layers-open-gop");
    for (extension, muxer) in &MUXERS[..2] {
        let file = muxed(&stream.path, extension, muxer);
        let thinning = "max-temporal-id=2 drop-undecodable=true lookahead=4";
        let pipeline = parse(&format!(
            "{} ! hevcthin {thinning} ! {BYTE_STREAM} ! fakesink name=sink",
            source(&file.0)
        ));
        let passed = Passed::watch(&pipeline.by_name("sink").unwrap().static_pad("sink").unwrap());
        pipeline.set_state(gst::State::Paused).unwrap();
        for milliseconds in [2500, 0, 1500] {
            pipeline.settle();
            passed.lock().unwrap().buffers.clear();
            pipeline
                .seek_simple(
                    gst::SeekFlags::FLUSH | gst::SeekFlags::KEY_UNIT,
                    milliseconds.mseconds(),
                )
                .unwrap();
        }
        pipeline.set_state(gst::State::Playing).unwrap();
        let said = Said::until_end(&pipeline);
        pipeline.set_state(gst::State::Null).unwrap();
        assert_eq!((said.count("violations"), &said.error), (0, &None));
        // POC 32 to 96, every second picture.
        assert_promise(&stream.path, &passed.lock().unwrap().bytes(), 33, muxer);
    }
}

#[test]
fn length_prefixed_timing_gets_the_benefit_of_the_doubt() {
    for (name, verdict) in
        [("timing-cbr-exact", "pass"), ("x265-hrd-vbr", "pass"), ("timing-underflow", "fail")]
    {
        let file = muxed(&stream(name).path, "mp4", "mp4mux");
        let (said, _) = launch(&format!("{} ! hevcthin ! fakesink", source(&file.0)));
        assert_eq!(said.text("output-timing"), verdict, "{name}: {said:?}");
        assert_eq!(said.text("notes").contains("start codes"), name == "timing-cbr-exact");
    }
}

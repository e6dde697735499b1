// SPDX-License-Identifier: MPL-2.0

//! Recordings with sound are whole, whatever GAP events their video has.

use crate::support::pipeline::{Passed, Said, parse};
use crate::support::screen::{Screen, UNTIMED_SCREEN};
use gst::prelude::*;
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY, SMALL};
use hevcthin_testing::ffmpeg::{audio_packets, hashes, source_hashes};
use hevcthin_testing::streams::fault;
use hevcthin_testing::{TempPath, concurrently};
use std::path::Path;

const MUXERS: [(&str, &str); 4] = [
    ("mp4", "mp4mux"),
    ("mp4", "mp4mux fragment-duration=500"),
    ("mkv", "matroskamux"),
    ("ts", "mpegtsmux"),
];
const UNLIMITED: &str = "max-size-time=0 max-size-buffers=0";

fn demuxed(input: &Path) -> String {
    let demuxer = match input.extension().unwrap().to_str().unwrap() {
        "ts" => "tsdemux",
        "mkv" => "matroskademux",
        _ => "qtdemux",
    };
    format!("filesrc location={} ! {demuxer} name=in", input.display())
}

/// Records `input`, and expects these `pictures` and all the sound.
fn assert_records(
    input: &Path,
    video: &str,
    muxer: (&str, &str),
    audio_queue: &str,
    pictures: &[String],
) {
    let (_, recorded) = record(input, video, muxer, audio_queue);
    assert_eq!(recorded, pictures, "{video} ! {}", muxer.1);
}

/// Records `input`, and expects all the sound. Returns the messages, and the recording's pictures.
fn record(
    input: &Path,
    video: &str,
    (extension, muxer): (&str, &str),
    audio_queue: &str,
) -> (Said, Vec<String>) {
    let file = TempPath::new(extension);
    let pipeline = parse(&format!(
        "{} {muxer} name=out ! filesink location={file} \
         in. ! video/x-h265 ! queue ! {video} ! identity name=video ! out. \
         in. ! audio/mpeg ! queue {audio_queue} ! aacparse name=sound ! out.",
        demuxed(input)
    ));
    let pad = |name| pipeline.by_name(name).unwrap().static_pad("src").unwrap();
    let [passed, sound] = ["video", "sound"].map(|name| Passed::watch(&pad(name)));
    pipeline.set_state(gst::State::Playing).unwrap();
    let said = Said::until_end(&pipeline);
    let segment = pad("sound").sticky_event::<gst::event::Segment>(0).unwrap();
    let start = segment.segment().downcast_ref::<gst::ClockTime>().unwrap().start();
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(said.error, None);
    let caps = passed.lock().unwrap().caps();
    let are_complete = caps.iter().all(|caps| caps.has_field("codec_data"));
    assert!(extension == "ts" || are_complete, "h265parse has invented caps: {caps:?}");
    // A demuxer leaves out the sound before its first clock reference, and a muxer that before the
    // segment.
    let is_due = |buffer: &&gst::Buffer| buffer.pts() >= start;
    let due = sound.lock().unwrap().buffers.iter().filter(is_due).count();
    let recorded = audio_packets(&file.0).len();
    assert!(
        recorded >= due && due + 20 > audio_packets(input).len(),
        "{muxer}: {recorded} of {due}"
    );
    (said, hashes(&file.0))
}

/// A stream whose first keyframe is taken out, so that the next comes after `wait` pictures.
/// Returns it with the pictures that can be decoded.
fn joined_late(structure: &str, wait: u32, has_sets: bool) -> (TempPath, Vec<String>) {
    let options = format!("{structure}:keyint={wait}:open-gop=0");
    let whole = clips::with_audio(&clips::encoded(SMALL, 30, wait + 20, &options, "mp4"));
    let cut = if has_sets { "null" } else { "noise=drop=not(n)" };
    let file = clips::make(
        &format!("-i {whole}"),
        &format!("-c copy -bsf:v hevc_mp4toannexb,{cut}"),
        "ts",
    );
    if has_sets {
        // An IDR picture becomes a NAL unit of a type that decoders ignore.
        let mut bytes = std::fs::read(&file.0).unwrap();
        let at = bytes.windows(5).position(|nal| nal == [0, 0, 1, 20 << 1, 1]).unwrap();
        bytes[at + 3] = 48 << 1;
        std::fs::write(&file.0, bytes).unwrap();
    }
    (file, source_hashes(&whole.0)[wait as usize..].into())
}

#[test]
fn a_stream_that_is_joined_inside_a_gop_is_recorded_whole_and_plays() {
    let cases =
        [(P_ONLY, 40, false), (P_ONLY, 150, true), (B_FRAMES, 150, false), (B_FRAMES, 40, true)];
    let made = cases.map(|(structure, wait, has_sets)| joined_late(structure, wait, has_sets));
    let captured = fault("late-video.ts");
    let mut inputs =
        Vec::from_iter(made.iter().map(|(file, pictures)| (&file.0, pictures.clone())));
    // FFmpeg makes up the 46 pictures before the first keyframe.
    inputs.push((&captured, source_hashes(&captured)[46..].into()));
    concurrently(0..inputs.len(), |&at| {
        let (input, pictures) = &inputs[at];
        let thin = "hevcthin drop-undecodable=true";
        let has_sets = matches!(cases.get(at), Some((_, _, true)));
        for muxer in MUXERS {
            // MP4 and Matroska cannot begin without the video's parameter sets, behind `identity`
            // either, so the sound has to wait.
            let audio_queue = if has_sets || muxer.0 == "ts" { "" } else { UNLIMITED };
            assert_records(input, &format!("{thin} ! h265parse"), muxer, audio_queue, pictures);
        }
        for parser in ["", "h265parse !"] {
            let player = parse(&format!(
                "{} in. ! video/x-h265 ! queue ! {thin} ! {parser} avdec_h265 ! {UNTIMED_SCREEN} \
                 in. ! audio/mpeg ! queue ! aacparse ! avdec_aac ! fakesink",
                demuxed(input)
            ));
            let screen = Screen::of(&player);
            player.set_state(gst::State::Playing).unwrap();
            let said = Said::until_end(&player);
            player.set_state(gst::State::Null).unwrap();
            assert_eq!((said.error, &screen.hashes()), (None, pictures));
        }
    });
}

#[test]
fn gaps_before_the_first_picture_and_among_hidden_ones_cost_a_recording_nothing() {
    concurrently([P_ONLY, B_FRAMES], |structure| {
        let options = format!("{structure}:keyint=75:open-gop=0");
        let mp4 = clips::with_audio(&clips::encoded(SMALL, 30, 150, &options, "mp4"));
        let (ts, source) = (clips::remuxed(&mp4, "ts"), source_hashes(&mp4.0));
        let cases = [
            ("drop-aus=0-74", &source[75..]),
            ("output-pictures=0,149", &[source[0].clone(), source[149].clone()]),
            ("output-framerate=2/5", &[source[0].clone(), source[75].clone()]),
            ("output-pictures=60,149", &[source[60].clone(), source[149].clone()]),
        ];
        for (properties, pictures) in cases {
            for input in [&mp4, &ts] {
                for muxer in MUXERS {
                    let video = format!("hevcthin {properties} ! h265parse");
                    assert_records(&input.0, &video, muxer, "", pictures);
                }
            }
        }
    });
}

#[test]
fn pictures_that_leave_late_are_recorded_with_their_sound() {
    let open_gop = format!("{B_FRAMES}:open-gop=1");
    concurrently(
        [P_ONLY, &open_gop, "bframes=7:b-adapt=0:rc-lookahead=10:open-gop=0"],
        |structure| {
            let options = format!("{structure}:keyint=50");
            let mp4 = clips::with_audio(&clips::encoded(SMALL, 30, 160, &options, "mp4"));
            let (ts, source) = (clips::remuxed(&mp4, "ts"), source_hashes(&mp4.0));
            let every = |step| Vec::from_iter(source.iter().step_by(step).cloned());
            let cases = [
                ("output-framerate=1/1", every(30)),
                ("output-framerate=1/3", every(90)),
                (
                    "output-pictures=0,48,49,140",
                    [0, 48, 49, 140].map(|at| source[at].clone()).into(),
                ),
            ];
            for (properties, pictures) in cases {
                for (input, muxer) in
                    [&mp4, &ts].into_iter().flat_map(|input| MUXERS.map(|muxer| (input, muxer)))
                {
                    let video = format!("hevcthin backlog=100 {properties} ! h265parse");
                    for audio_queue in ["", UNLIMITED] {
                        assert_records(&input.0, &video, muxer, audio_queue, &pictures);
                    }
                }
            }
        },
    );
}

#[test]
fn long_runs_of_b_frames_are_recorded_with_their_sound() {
    let options = "bframes=15:b-adapt=0:rc-lookahead=20:keyint=64:open-gop=0";
    let mp4 = clips::with_audio(&clips::encoded(SMALL, 30, 160, options, "mp4"));
    let source = source_hashes(&mp4.0);
    let cases = [
        ("output-framerate=1/1", &[0, 30, 60, 90, 120, 150][..]),
        ("output-pictures=0,17,24,25,64,150", &[0, 17, 24, 25, 64, 150]),
    ];
    concurrently(MUXERS, |&muxer| {
        for (properties, places) in cases {
            let pictures = Vec::from_iter(places.iter().map(|&at| source[at].clone()));
            let video = format!("hevcthin {properties} ! h265parse");
            assert_records(&mp4.0, &video, muxer, "", &pictures);
        }
    });
}

#[test]
fn runs_of_b_frames_that_take_much_of_the_sound_s_queue_are_recorded() {
    // The frame rate, and the number of B frames in a run. In GStreamer 1.28, `qtdemux` is ahead with
    // the sound by such a run.
    let cameras = [(8, 1), (8, 2), (12, 4), (13, 7), (24, 8), (30, 15)];
    let properties = ["keep=keyframes", "max-framerate=7/1", "output-pictures=0,17,70"];
    concurrently(cameras, |&(framerate, b_frames)| {
        let options =
            format!("bframes={b_frames}:b-adapt=0:rc-lookahead=20:keyint={}", 3 * framerate);
        let mp4 =
            clips::with_audio(&clips::encoded(SMALL, framerate, 10 * framerate, &options, "mp4"));
        let source = source_hashes(&mp4.0);
        for properties in properties {
            for (parser, muxer) in
                [("", MUXERS[0]), ("! h265parse", MUXERS[0]), ("! h265parse", MUXERS[3])]
            {
                let video = format!("hevcthin {properties} {parser}");
                let (said, pictures) = record(&mp4.0, &video, muxer, "");
                let what = format!("{framerate} fps, {b_frames} B frames, {video} ! {}", muxer.1);
                said.assert_shows_in_order(&source, &pictures, &what);
            }
        }
    });
}

#[test]
fn runs_of_b_frames_that_last_over_half_a_second_get_from_matroska_into_matroska() {
    let options = "bframes=7:b-adapt=0:rc-lookahead=20:keyint=46";
    let mp4 = clips::with_audio(&clips::encoded(SMALL, 15, 300, options, "mp4"));
    let (input, source) = (clips::remuxed(&mp4, "mkv"), source_hashes(&mp4.0));
    let (said, pictures) = record(&input.0, "hevcthin keep=keyframes ! h265parse", MUXERS[2], "");
    said.assert_shows_in_order(&source, &pictures, "keyframes");
    // Whether a sparser filling hangs depends on how the file is interleaved.
    assert_eq!(said.count("aus-out"), 300);
}

/// When the buffers have passed an element named `thin`.
struct Passage {
    entered: Vec<gst::Buffer>,
    left: Vec<gst::Buffer>,
    /// For each buffer that has left, how many had entered.
    entered_by_then: Vec<usize>,
}

impl Passage {
    fn of(description: &str) -> Self {
        let pipeline = parse(description);
        let pad = |name| pipeline.by_name("thin").unwrap().static_pad(name).unwrap();
        let passed = ["sink", "src"].map(|name| Passed::watch(&pad(name)));
        let (input, (sender, counts)) = (passed[0].clone(), std::sync::mpsc::channel());
        pad("src").add_probe(gst::PadProbeType::BUFFER, move |_, _| {
            sender.send(input.lock().unwrap().buffers.len()).unwrap();
            gst::PadProbeReturn::Ok
        });
        pipeline.set_state(gst::State::Playing).unwrap();
        assert_eq!(Said::until_end(&pipeline).error, None);
        pipeline.set_state(gst::State::Null).unwrap();
        let [entered, left] = passed.map(|passed| passed.lock().unwrap().buffers.clone());
        Self { entered, left, entered_by_then: counts.try_iter().collect() }
    }
}

#[test]
fn no_picture_waits_for_an_edit_list_before_matroska() {
    // After long runs of B frames in Matroska, one buffer's wait is enough to fill the video's queue.
    let input = clips::encoded(SMALL, 30, 90, B_FRAMES, "mp4");
    let passage = Passage::of(&format!(
        "{} ! hevcthin name=thin output-framerate=1/1 ! h265parse ! matroskamux ! fakesink",
        demuxed(&input.0)
    ));
    assert!(passage.left.len() > 10);
    for (buffer, &count) in passage.left.iter().zip(&passage.entered_by_then) {
        assert_eq!(buffer.pts(), passage.entered[count - 1].pts());
    }
}

/// 8 s at 5 fps, with sound. A run of its B frames lasts 0.8 s, and a GOP 2 s.
fn slow_camera() -> TempPath {
    let options = format!("{B_FRAMES}:keyint=10:min-keyint=10");
    clips::with_audio(&clips::encoded(SMALL, 5, 40, &options, "mp4"))
}

#[test]
fn listed_pictures_of_a_slow_camera_are_recorded_with_their_sound() {
    let mp4 = slow_camera();
    let (ts, source) = (clips::remuxed(&mp4, "ts"), source_hashes(&mp4.0));
    let pictures = [0, 17, 24, 25, 38].map(|at| source[at].clone());
    concurrently(MUXERS, |&muxer| {
        let video = "h265parse ! hevcthin output-pictures=0,17,24,25,38 ! h265parse";
        assert_records(&ts.0, video, muxer, "", &pictures);
    });
}

/// Whether the pipeline ends, where it takes a few milliseconds unless it hangs.
fn ends(description: &str) -> bool {
    let pipeline = parse(description);
    pipeline.set_state(gst::State::Playing).unwrap();
    let end = pipeline.bus().unwrap().timed_pop_filtered(5.seconds(), &[gst::MessageType::Eos]);
    pipeline.set_state(gst::State::Null).unwrap();
    end.is_some()
}

#[test]
fn splitmuxsink_gets_its_sound_from_matroska_with_long_runs_of_b_frames() {
    // `splitmuxsink` hangs in about one run in ten with `identity` too.
    const TRIES: usize = 5;
    let mp4 = slow_camera();
    let (input, source) = (clips::remuxed(&mp4, "mkv"), source_hashes(&mp4.0));
    for (properties, step) in [("", 1), ("keep=keyframes", 10), ("output-framerate=1/1", 5)] {
        let file = TempPath::new("mp4");
        let description = format!(
            "filesrc location={input} ! matroskademux name=in splitmuxsink name=out location={file} \
             in. ! video/x-h265 ! queue ! hevcthin {properties} ! h265parse ! out.video \
             in. ! audio/mpeg ! queue ! aacparse ! out.audio_0"
        );
        assert!((0..TRIES).any(|_| ends(&description)), "{properties}");
        let mut pictures = hashes(&file.0);
        pictures.dedup();
        assert!(pictures.iter().eq(source.iter().step_by(step)), "{properties}");
        assert!(audio_packets(&file.0).len() + 2 >= audio_packets(&input.0).len(), "{properties}");
    }
}

/// The test above has to allow for some hangs, so this one looks at their cause.
#[test]
fn splitmuxsink_can_close_a_gop_only_once_the_queue_has_let_the_run_of_b_frames_out() {
    let (input, file) = (clips::remuxed(&slow_camera(), "mkv"), TempPath::new("mp4"));
    let Passage { left, entered_by_then, .. } = Passage::of(&format!(
        "{} ! video/x-h265 ! queue ! hevcthin name=thin ! splitmuxsink location={file}",
        demuxed(&input.0)
    ));
    // Nothing is removed, so the input has the order of the output.
    let latest_pts = |count: usize| left[..count].iter().map(|buffer| buffer.pts()).max();
    let is_keyframe =
        |buffer: &&gst::Buffer| !buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
    let keyframes = Vec::from_iter(left.iter().filter(is_keyframe).skip(1));
    assert_eq!(keyframes.len(), 3);
    for keyframe in keyframes {
        let closing = left.iter().position(|buffer| buffer.dts() >= keyframe.pts()).unwrap();
        assert!(latest_pts(entered_by_then[closing]) > latest_pts(closing + 1), "buffer {closing}");
    }
}

#[test]
fn an_unfilled_start_lets_mp4_take_the_sound_and_ruins_no_header() {
    let mp4 = clips::with_audio(&clips::encoded(SMALL, 30, 90, P_ONLY, "mp4"));
    let pictures = &source_hashes(&mp4.0)[60..];
    let thin = "hevcthin fill=none drop-aus=0-59";
    concurrently(&MUXERS[..3], |&&muxer| {
        // The matroskamux of 1.22 waits for a picture in spite of GAP events.
        let audio_queue = if muxer.0 == "mp4" { "" } else { UNLIMITED };
        assert_records(&mp4.0, thin, muxer, audio_queue, pictures);
        assert_records(&mp4.0, &format!("{thin} ! h265parse"), muxer, UNLIMITED, pictures);
    });
}

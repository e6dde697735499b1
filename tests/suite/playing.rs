// SPDX-License-Identifier: MPL-2.0

//! A player shows every kept picture on time, and sound beside the video holds nothing up.

use crate::support::clips::{self, B_FRAMES, P_ONLY, SMALL};
use crate::support::ffmpeg::{assert_in_order, audio_packets, hashes, source_hashes};
use crate::support::pipeline::{Said, launch, muxed, parse};
use crate::support::rtsp::RtspServer;
use crate::support::screen::Screen;
use crate::support::streams::stream;
use crate::support::{TempPath, concurrently};
use gst::prelude::*;

const SECONDS: u32 = 4;
/// Each with the fewest pictures that it may keep.
const THINNING: [(&str, u32); 6] = [
    // While rtspsrc measures the sender's clock, it can squeeze the timestamps by one step.
    ("output-framerate=5/1", 5 * SECONDS - 1),
    ("output-framerate=5/1 lookahead=8", 5 * SECONDS - 1),
    ("keep=keyframes", SECONDS),
    ("keep=keyframes send-gaps=false", SECONDS),
    ("max-framerate=2/1", SECONDS + 1),
    ("max-framerate=2/1 send-gaps=false", SECONDS + 1),
];
/// A busy machine can delay a picture this much. One that is stuck in the decoder waits for the
/// next, which is up to a second later.
const WORST_MS: i64 = 400;
/// A busy machine does not delay most pictures by this much.
const USUAL_MS: i64 = 50;

/// Without QoS, one slow moment of the machine does not make the decoder skip pictures.
fn video(properties: &str) -> String {
    format!(
        "hevcthin {properties} ! avdec_h265 ! videoconvert \
         ! fakevideosink name=screen qos=false max-lateness={WORST_MS}000000"
    )
}

fn silent_player(file: &TempPath, properties: &str) -> String {
    format!("filesrc location={file} ! qtdemux ! {}", video(properties))
}

fn player_with_sound(file: &TempPath, properties: &str) -> String {
    format!(
        "filesrc location={file} ! qtdemux name=in in.video_0 ! queue ! {} \
         in.audio_0 ! queue ! avdec_aac ! fakesink sync=true",
        video(properties)
    )
}

fn assert_plays(description: &str, source: &[String], least: u32) {
    let pipeline = parse(description);
    let screen = Screen::of(&pipeline);
    if pipeline.set_state(gst::State::Paused).unwrap() != gst::StateChangeSuccess::NoPreroll {
        let prerolled = pipeline.state(10.seconds()).0;
        assert_eq!(prerolled, Ok(gst::StateChangeSuccess::Success), "no preroll");
        assert_eq!(screen.still().as_ref(), source.first(), "the picture in PAUSED");
    }
    pipeline.set_state(gst::State::Playing).unwrap();
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!((&said.error, said.count("aus-in")), (&None, source.len()));

    let (kept, lateness) = (said.count("aus-out") - said.count("aus-hidden"), screen.lateness_ms());
    let what = format!("{kept} kept, shown late by {lateness:?} ms");
    assert!((least..=(least + 1).max(2 * (SECONDS + 1) + 1)).contains(&(kept as u32)), "{what}");
    assert_in_order(source, &screen.hashes(), kept, &what);
    // However late it is, a sink shows one picture a second, so the count alone proves too little.
    assert!(lateness.iter().all(|&late| late <= WORST_MS), "{what}");
    assert!(lateness.iter().filter(|&&late| late <= USUAL_MS).count() * 2 >= kept, "{what}");
}

fn assert_all_players_play(structure: &str) {
    let silent = clips::encoded(SMALL, 30, SECONDS * 30, structure, "mp4");
    let (with_sound, camera) = (clips::with_audio(&silent), RtspServer::serving(&silent));
    let source = source_hashes(&silent.0);
    let cases = THINNING.iter().flat_map(|&(properties, least)| {
        [
            silent_player(&silent, properties),
            player_with_sound(&with_sound, properties),
            format!("rtspsrc location={} ! rtph265depay ! {}", camera.url, video(properties)),
        ]
        .map(|description| (description, least))
    });
    concurrently(cases, |(description, least)| assert_plays(description, &source, *least));
}

#[test]
fn every_kept_picture_of_a_p_only_stream_is_shown_on_time() {
    assert_all_players_play(P_ONLY);
}

#[test]
fn every_kept_picture_of_a_b_frame_stream_is_shown_on_time() {
    assert_all_players_play(B_FRAMES);
}

#[test]
fn mpegtsmux_with_audio_and_default_queues_finishes() {
    let [p_only, b_frames] = [P_ONLY, B_FRAMES].map(|structure| {
        clips::with_audio(&clips::encoded(SMALL, 30, SECONDS * 30, structure, "mp4"))
    });
    let layered =
        clips::with_audio(&muxed(&stream("hm-5-layers-closed-gop").path, "mp4", "mp4mux"));
    let cases = [
        (&p_only, "keep=keyframes"),
        (&p_only, "max-framerate=2/1"),
        (&p_only, "max-framerate=1/3"),
        (&b_frames, "keep=keyframes"),
        (&b_frames, "max-framerate=2/1"),
        (&b_frames, "max-framerate=1/3"),
        (&layered, "max-temporal-id=0"),
    ];
    concurrently(cases, |(input, properties)| {
        let file = TempPath::new("ts");
        let (said, _) = launch(&format!(
            "filesrc location={input} ! qtdemux name=in mpegtsmux name=out ! filesink location={file} \
             in.video_0 ! queue ! hevcthin {properties} ! h265parse ! out. \
             in.audio_0 ! queue ! aacparse ! out."
        ));
        let (source, kept) = (source_hashes(&input.0), said.count("aus-out"));
        assert!(said.count("aus-in") == source.len() && (1..source.len() / 4).contains(&kept));
        assert_in_order(&source, &hashes(&file.0), kept, properties);
        // qtdemux may trim the first and the last packet, by the file's edit list.
        let lost = audio_packets(&input.0).len() - audio_packets(&file.0).len();
        assert!(lost <= 2, "{lost} packets of sound are lost");
    });
}

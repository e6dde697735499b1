// SPDX-License-Identifier: MPL-2.0

//! A player shows every kept picture on time, and sound beside the video holds nothing up.

use crate::support::clock::{IdleClock, StreamClock};
use crate::support::pipeline::{Said, launch, muxed, parse};
use crate::support::rtsp::RtspServer;
use crate::support::screen::Screen;
use gst::prelude::*;
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY, SMALL};
use hevcthin_testing::ffmpeg::{assert_in_order, audio_packets, hashes, source_hashes};
use hevcthin_testing::streams::stream;
use hevcthin_testing::{TempPath, concurrently};
use std::ops::RangeInclusive;

const SINGLE_PROPERTIES: [&str; 10] = [
    "keep=keyframes",
    "keep=referenced",
    "max-temporal-id=0",
    "max-framerate=1/1",
    "max-framerate=2/1",
    "max-framerate=8/1",
    "max-bitrate=30000",
    "output-framerate=1/1",
    "output-framerate=3/1",
    "output-framerate=5/1",
];
const SECONDS: u32 = 4;
/// The default of `rtspsrc`.
const CAMERA_LATENCY: gst::ClockTime = gst::ClockTime::from_seconds(2);

/// The test judges lateness itself, so a slow moment of the machine must not drop a picture. By
/// default, what the decoder holds back would depend on the machine's cores.
fn video(properties: &str) -> String {
    format!(
        "hevcthin name=thin {properties} ! avdec_h265 max-threads=2 ! videoconvert \
         ! fakevideosink name=screen qos=false max-lateness=-1"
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

fn camera_player(camera: &RtspServer, options: &str, properties: &str) -> String {
    format!("rtspsrc location={} {options} ! rtph265depay ! {}", camera.url, video(properties))
}

fn assert_plays(description: &str, source: &[String], counts: &RangeInclusive<usize>) {
    let pipeline = parse(description);
    let screen = Screen::of(&pipeline);
    let is_live = description.starts_with("rtspsrc");
    let sink_pad = |name| pipeline.by_name(name).unwrap().static_pad("sink").unwrap();
    let file_clock = (!is_live).then(|| IdleClock::of(&pipeline));
    let live_clock = is_live
        .then(|| StreamClock::between(&sink_pad("thin"), &sink_pad("screen"), CAMERA_LATENCY));
    if pipeline.set_state(gst::State::Paused).unwrap() != gst::StateChangeSuccess::NoPreroll {
        pipeline.settle();
        assert_eq!(screen.still().as_ref(), source.first(), "the picture in PAUSED");
    }
    pipeline.set_state(gst::State::Playing).unwrap();
    file_clock.iter().for_each(IdleClock::run_to_end);
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!((&said.error, said.count("aus-in")), (&None, source.len()));

    let kept = said.count("aus-out") - said.count("aus-hidden");
    let lateness =
        live_clock.map_or(screen.lateness_ms(), |clock| clock.lock().unwrap().lateness_ms.clone());
    let what = format!("{kept} kept, shown late by {lateness:?} ms");
    assert!(counts.contains(&kept), "{what}");
    assert_in_order(source, &screen.hashes(), kept, &what);
    // A picture that is stuck in the decoder waits for the next, which is up to a second later.
    assert_eq!(lateness, vec![0; kept], "{what}");
}

/// `under_limit` is the count of pictures that `max-framerate=2/1` keeps.
fn assert_all_players_play(structure: &str, under_limit: usize) {
    let silent = clips::encoded(SMALL, 30, SECONDS * 30, structure, "mp4");
    let (with_sound, camera) =
        (clips::with_audio(&silent), RtspServer::serving(&silent, &["rtph265pay"]));
    let (source, seconds) = (source_hashes(&silent.0), SECONDS as usize);
    let thinning = [
        ("output-framerate=5/1", 5 * seconds),
        ("output-framerate=5/1 lookahead=8", 5 * seconds),
        ("keep=keyframes", seconds),
        ("keep=keyframes send-gaps=false", seconds),
        ("output-framerate=1/1", seconds),
        ("max-framerate=2/1", under_limit),
        ("max-framerate=2/1 send-gaps=false", under_limit),
        ("output-framerate=3/1 backlog=100", 3 * seconds),
    ];
    let cases = thinning.into_iter().flat_map(|(properties, count)| {
        // While rtspsrc measures the sender's clock, it squeezes these four seconds by up to 0.2,
        // which can cost a rate its last picture. `buffer-mode=none` leaves the times alone.
        let squeezed = count - usize::from(properties.contains("framerate"));
        [
            (silent_player(&silent, properties), count..=count),
            (player_with_sound(&with_sound, properties), count..=count),
            (camera_player(&camera, "buffer-mode=none", properties), count..=count),
            (camera_player(&camera, "", properties), squeezed..=count),
        ]
    });
    concurrently(cases, |(description, counts)| assert_plays(description, &source, counts));
}

#[test]
fn every_kept_picture_of_a_p_only_stream_is_shown_on_time() {
    assert_all_players_play(P_ONLY, 9);
}

#[test]
fn every_kept_picture_of_a_b_frame_stream_is_shown_on_time() {
    assert_all_players_play(B_FRAMES, 8);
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
        let source = source_hashes(&input.0);
        let kept = said.count("aus-out") - said.count("aus-repeated");
        assert!(said.count("aus-in") == source.len() && (1..source.len() / 4).contains(&kept));
        said.assert_shows_in_order(&source, &hashes(&file.0), properties);
        // qtdemux may trim the first and the last packet, by the file's edit list.
        let lost = audio_packets(&input.0).len() - audio_packets(&file.0).len();
        assert!(lost <= 2, "{lost} packets of sound are lost");
    });
}

/// What a player shows, how late, and how many pictures the element has kept.
fn played(description: &str) -> (Vec<String>, Vec<i64>, usize) {
    let pipeline = parse(description);
    let (screen, clock) = (Screen::of(&pipeline), IdleClock::of(&pipeline));
    pipeline.set_state(gst::State::Paused).unwrap();
    pipeline.settle();
    pipeline.set_state(gst::State::Playing).unwrap();
    clock.run_to_end();
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(said.error, None);
    (screen.hashes(), screen.lateness_ms(), said.count("aus-out") - said.count("aus-hidden"))
}

fn one_long_gop(structure: &str) -> TempPath {
    clips::with_audio(&clips::encoded(SMALL, 30, 300, &format!("{structure}:keyint=300"), "mp4"))
}

#[test]
fn a_player_with_sound_starts_during_a_long_run_of_hidden_pictures() {
    let [p_only, b_frames] = [P_ONLY, B_FRAMES].map(one_long_gop);
    let each_second = Vec::from_iter((0..300).step_by(30));
    let cases = [
        (&p_only, "output-pictures=200,290", &[200, 290][..]),
        (&p_only, "output-pictures=0,200 lookahead=8", &[0, 200]),
        (&p_only, "output-framerate=1/1", &each_second),
        (&b_frames, "output-pictures=200,290", &[200, 290]),
        (&b_frames, "output-pictures=0,200 lookahead=8", &[0, 200]),
        (&b_frames, "output-framerate=1/1", &each_second),
    ];
    concurrently(cases, |&(file, properties, places)| {
        let source = source_hashes(&file.0);
        let (shown, lateness, _) = played(&player_with_sound(file, properties));
        assert_eq!(shown, Vec::from_iter(places.iter().map(|&at| source[at].clone())));
        assert_eq!(lateness, vec![0; places.len()]);
    });
}

#[test]
fn gaps_among_hidden_pictures_make_none_late_that_the_decoder_holds() {
    let file = one_long_gop(B_FRAMES);
    for (properties, count) in [("output-framerate=1/2", 5), ("output-pictures=0,60,120,299", 4)] {
        let pipeline = parse(&silent_player(&file, properties));
        let (screen, clock) = (Screen::of(&pipeline), IdleClock::of(&pipeline));
        pipeline.set_state(gst::State::Playing).unwrap();
        pipeline.settle();
        clock.run_to_end();
        pipeline.set_state(gst::State::Null).unwrap();
        assert_eq!(screen.lateness_ms(), vec![0; count], "{properties}");
    }
}

/// Plays `input` under each single property, with and without its sound. `whole` has its pictures.
fn assert_each_property_plays_on_time(whole: &TempPath, input: &TempPath, with_sound: &[&str]) {
    let source = source_hashes(&whole.0);
    let silent = SINGLE_PROPERTIES.iter().map(|property| silent_player(input, property));
    let players =
        silent.chain(with_sound.iter().map(|property| player_with_sound(input, property)));
    concurrently(players, |description| {
        let (shown, lateness, kept) = played(description);
        assert!(kept >= 2, "{kept} kept");
        assert_in_order(&source, &shown, kept, description);
        assert_eq!(lateness, vec![0; kept]);
    });
}

#[test]
fn b_frames_of_no_stated_frame_rate_play_on_time_at_one_a_second() {
    let options = format!("{B_FRAMES}:vui-timing-info=0");
    let film = clips::with_audio(&clips::encoded(SMALL, 15, 105, &options, "mp4"));
    let input = clips::remuxed(&film, "ts");
    let (shown, lateness, _) = played(&format!(
        "filesrc location={input} ! tsdemux name=in in. ! video/x-h265 ! queue ! {} \
         in. ! audio/mpeg ! queue ! aacparse ! avdec_aac ! fakesink sync=true",
        video("output-framerate=1/1")
    ));
    assert!(shown.iter().eq(source_hashes(&film.0).iter().step_by(15)), "{} shown", shown.len());
    assert_eq!(lateness, [0; 7]);
}

#[test]
fn each_property_plays_a_deep_pyramid_on_time() {
    let pyramid = muxed(&stream("hm-5-layers-closed-gop").path, "mp4", "mp4mux");
    let film = clips::with_audio(&pyramid);
    // Under the others, the four pictures that a decoder holds outlast the default queue of the sound.
    let with_sound = ["keep=keyframes", "keep=referenced", "output-framerate=1/1"];
    assert_each_property_plays_on_time(&film, &film, &with_sound);
}

#[test]
fn each_property_plays_on_time_from_mid_gop() {
    for structure in [P_ONLY, B_FRAMES] {
        let options = format!("{structure}:keyint=60");
        let whole = clips::with_audio(&clips::encoded(SMALL, 30, 150, &options, "mp4"));
        let cut = "-c copy -copyinkf -bsf:v noise=drop=lt(n\\,10)";
        let joined = clips::make(&format!("-i {whole}"), cut, "mp4");
        assert_each_property_plays_on_time(&whole, &joined, &SINGLE_PROPERTIES);
    }
}

#[test]
fn a_gap_that_overtakes_the_first_picture_after_a_seek_holds_nothing_up() {
    let file = clips::encoded(SMALL, 30, 300, &format!("{P_ONLY}:keyint=150"), "mp4");
    // The picture after the keyframe waits in the backlog, so the keyframe stays in a thread.
    let pipeline = parse(&silent_player(&file, "output-framerate=1/2 backlog=300"));
    let (screen, clock) = (Screen::of(&pipeline), IdleClock::of(&pipeline));
    pipeline.set_state(gst::State::Paused).unwrap();
    pipeline.settle();
    pipeline.seek_simple(gst::SeekFlags::FLUSH, 5.seconds()).unwrap();
    pipeline.settle();
    pipeline.set_state(gst::State::Playing).unwrap();
    clock.run_to_end();
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(screen.lateness_ms(), [0; 3]);
}

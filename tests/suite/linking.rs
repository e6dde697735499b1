// SPDX-License-Identifier: MPL-2.0

//! The element links and negotiates wherever `identity` does.

use crate::support::pipeline::{Passed, Said, launch, parse, source, try_parse};
use crate::support::screen::{Screen, UNTIMED_SCREEN};
use gst::prelude::*;
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY, SMALL};
use hevcthin_testing::ffmpeg::{hashes, source_hashes};
use hevcthin_testing::{TempPath, concurrently};

const PICTURES: usize = 10;
/// Each with the extension of the file that it makes, unless it ends in pictures.
const DOWNSTREAM: [(&str, Option<&str>); 7] = [
    ("avdec_h265", None),
    ("decodebin", None),
    ("h265parse ! avdec_h265", None),
    ("rtph265pay ! rtph265depay ! avdec_h265", None),
    ("mp4mux name=out", Some("mp4")),
    ("matroskamux name=out", Some("mkv")),
    ("mpegtsmux", Some("ts")),
];

#[derive(Debug, PartialEq)]
struct Outcome {
    pictures: Vec<String>,
    /// In the last caps that left the element.
    framerate: Option<gst::Fraction>,
}

fn outcome(
    upstream: &str,
    element: &str,
    (downstream, extension): (&str, Option<&str>),
) -> Result<Outcome, String> {
    let file = extension.map(TempPath::new);
    let sink =
        file.as_ref().map_or(UNTIMED_SCREEN.into(), |file| format!("filesink location={file}"));
    // Left to choose, `identity` would get a muxer's audio pad.
    let pad = if downstream.ends_with("name=out") { "out.video_0" } else { "" };
    let description = format!("{upstream} ! {element} name=middle ! {pad} {downstream} ! {sink}");
    let pipeline = try_parse(&description).map_err(|error| error.to_string())?;
    let passed = Passed::watch(&pipeline.by_name("middle").unwrap().static_pad("src").unwrap());
    let screen = file.is_none().then(|| Screen::of(&pipeline));
    let _ = pipeline.set_state(gst::State::Playing);
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    said.error.map_or(Ok(()), Err)?;
    let framerate =
        passed.lock().unwrap().caps().last().and_then(|caps| caps.get("framerate").ok());
    let pictures = screen.map_or_else(|| hashes(&file.unwrap().0), |screen| screen.hashes());
    Ok(Outcome { pictures, framerate })
}

#[test]
fn with_default_properties_it_works_wherever_identity_does() {
    let mp4 = clips::encoded(SMALL, PICTURES as u32, PICTURES as u32, B_FRAMES, "mp4");
    let [mkv, ts] = ["mkv", "ts"].map(|extension| clips::remuxed(&mp4, extension));
    let encoder = format!(
        "videotestsrc num-buffers={PICTURES} pattern=ball \
         ! video/x-raw,format=I420,width=160,height=96 ! x265enc speed-preset=ultrafast"
    );
    // Each with the elements before which `identity` fails too, for want of a parser.
    let upstreams: [(String, &[&str]); 7] = [
        (
            format!("filesrc location={mp4} ! qtdemux ! rtph265pay ! rtph265depay"),
            &["mp4mux", "matroskamux"],
        ),
        (encoder, &["mp4mux", "matroskamux"]),
        (format!("filesrc location={mp4} ! qtdemux ! h265parse"), &[]),
        (format!("filesrc location={mp4} ! qtdemux"), &["mpegtsmux"]),
        (format!("filesrc location={mkv} ! matroskademux"), &["mpegtsmux"]),
        (
            format!("filesrc location={ts} ! tsdemux"),
            &["avdec_h265", "rtph265pay", "mp4mux", "matroskamux", "mpegtsmux"],
        ),
        (format!("filesrc location={mp4} ! parsebin"), &["mpegtsmux"]),
    ];
    concurrently(upstreams, |(upstream, unfit)| {
        let fits = |(downstream, _): &(&str, _)| {
            downstream.split(' ').next().is_some_and(|first| !unfit.contains(&first))
        };
        concurrently(DOWNSTREAM.into_iter().filter(fits), |&downstream| {
            let wanted = outcome(upstream, "identity", downstream).expect("with identity");
            assert_eq!(wanted.pictures.len(), PICTURES, "with identity");
            assert_eq!(outcome(upstream, "hevcthin", downstream), Ok(wanted));
        });
    });
}

#[test]
fn mp4mux_takes_a_new_frame_rate_while_pictures_are_removed() {
    // A second encoding would bring new `codec_data`. At such a change FFmpeg misdecodes a picture
    // of mp4mux's file, with `identity` too.
    let first = clips::encoded(SMALL, 30, 60, P_ONLY, "mp4");
    let second = clips::slowed(&first, 30.0 / 25.0);
    let source = [source_hashes(&first.0), source_hashes(&second.0)].concat();
    for (properties, promised) in [("keep=keyframes", 4..=4), ("max-framerate=10/1", 29..=55)] {
        let file = TempPath::new("mp4");
        let (said, entered) = launch(&format!(
            "concat name=both ! identity name=thin ! hevcthin {properties} ! mp4mux ! filesink location={file} \
             filesrc location={first} ! qtdemux ! queue ! both.sink_0 \
             filesrc location={second} ! qtdemux ! queue ! both.sink_1"
        ));
        let rates = entered.caps().into_iter().map(|caps| caps.get::<gst::Fraction>("framerate"));
        assert_eq!(rates.flatten().collect::<Vec<_>>(), [30, 25].map(gst::Fraction::from));
        let kept = said.count("aus-out") - said.count("aus-repeated");
        assert_eq!(said.count("aus-in"), source.len(), "{properties}");
        assert!(promised.contains(&kept), "{properties}: {kept} pictures");
        said.assert_shows_in_order(&source, &hashes(&file.0), properties);
    }
}

#[test]
fn holes_are_filled_for_as_long_as_a_muxer_is_linked() {
    let file = clips::encoded(SMALL, 30, 360, &format!("{P_ONLY}:keyint=60"), "mp4");
    let pipeline = parse(&format!(
        "{} ! hevcthin name=thin keep=keyframes ! hevcthin ! tee name=tee ! fakesink async=false \
         h265parse name=branch ! mpegtsmux ! fakesink async=false",
        source(&file.0)
    ));
    let [thin, tee, branch] = ["thin", "tee", "branch"].map(|name| pipeline.by_name(name).unwrap());
    let passed = Passed::watch(&thin.static_pad("src").unwrap());
    let muxer = branch.clone();
    thin.static_pad("sink").unwrap().add_probe(gst::PadProbeType::BUFFER, move |pad, _| {
        let stats = pad.parent_element().unwrap().property::<gst::Structure>("stats");
        match stats.get::<u64>("aus-in").unwrap() {
            120 => tee.link(&muxer).unwrap(),
            // No event tells of this.
            200 => {
                let branch_pad = muxer.static_pad("sink").unwrap();
                tee.release_request_pad(&branch_pad.peer().unwrap());
                branch_pad.send_event(gst::event::Eos::new());
            }
            _ => {}
        }
        gst::PadProbeReturn::Ok
    });
    pipeline.set_state(gst::State::Playing).unwrap();
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    assert_eq!(said.error, None);

    let passed = passed.lock().unwrap();
    let gop_of = |buffer: &gst::Buffer| buffer.pts().unwrap().mseconds() / 2000;
    let counts =
        [0, 1, 2, 4, 5].map(|gop| passed.buffers.iter().filter(|b| gop_of(b) == gop).count());
    assert!(matches!(counts, [1, 1, 7..=9, 1, 1]), "{counts:?}");
}

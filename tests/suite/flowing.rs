// SPDX-License-Identifier: MPL-2.0

//! What fills holes, and where the output starts. The `matrix` judges whole pipelines.

use crate::support::pipeline::{Passed, Said, launch, parse, source};
use gst::prelude::*;
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY, SMALL, make};
use hevcthin_testing::{TempPath, nals};

/// Nine seconds with sound, and a keyframe every three.
fn film(options: &str) -> TempPath {
    let options = format!("{options}:keyint=90:min-keyint=90");
    clips::with_audio(&clips::encoded(SMALL, 30, 270, &options, "mp4"))
}

/// The same without its first 21 pictures.
fn joined(film: &TempPath) -> TempPath {
    make(&format!("-i {film}"), "-c copy -copyinkf -bsf:v noise=drop=lt(n\\,21)", "mp4")
}

/// In milliseconds, between decoding times.
fn pauses(passed: &Passed) -> Vec<u64> {
    let times = Vec::from_iter(passed.buffers.iter().map(|buffer| buffer.dts().unwrap()));
    times.windows(2).map(|pair| (pair[1] - pair[0]).mseconds()).collect()
}

#[test]
fn only_long_holes_before_a_muxer_or_payloader_are_filled() {
    let film = film(P_ONLY);
    let through = |properties: &str, rest: &str| {
        launch(&format!("{} ! hevcthin name=thin {properties} ! {rest} fakesink", source(&film.0)))
    };
    for rest in ["matroskamux !", "h265parse ! rtph265pay !"] {
        let (said, passed) = through("keep=keyframes", rest);
        assert_eq!(said.count("aus-out") - said.count("aus-repeated"), 3, "{rest}");
        assert!(pauses(&passed).iter().all(|pause| (260..=300).contains(pause)), "{rest}");
        assert_eq!(through("keep=keyframes fill=none", rest).0.count("aus-out"), 3, "{rest}");
        assert!(through("", rest).1.bytes() == through("", "").1.bytes(), "{rest}");
    }
    for rest in ["", "avdec_h265 ! videoconvert ! jpegenc ! matroskamux !"] {
        assert_eq!(through("keep=keyframes", rest).0.count("aus-out"), 3, "{rest}");
    }
}

#[test]
fn repeats_follow_at_once_where_a_decoder_would_hold_a_keyframe_back() {
    let film = film(&format!("{B_FRAMES}:open-gop=0"));
    let line = "hevcthin name=thin keep=keyframes ! h265parse ! rtph265pay ! fakesink";
    let passed = launch(&format!("{} ! {line}", source(&film.0))).1;
    // x265 announces two reordered pictures.
    assert_eq!(pauses(&passed)[..2], [33, 33]);
    // The next fills a hole, which among reordered pictures is longest between presentation times.
    let pts = Vec::from_iter(passed.buffers.iter().map(|buffer| buffer.pts().unwrap().mseconds()));
    assert!(pts[3] - pts[1].max(pts[2]) > 250, "{pts:?}");
}

#[test]
fn a_decoder_gets_nothing_from_before_the_first_keyframe_while_anything_thins() {
    let film = film(P_ONLY);
    let input = joined(&film);
    for (properties, count) in
        [("", 249), ("max-bitrate=9000000", 180), ("output-framerate=30/1", 180)]
    {
        let said = launch(&format!("{} ! hevcthin {properties} ! fakesink", source(&input.0))).0;
        assert_eq!((said.count("aus-out"), said.warnings), (count, vec![]), "{properties}");
    }
}

#[test]
fn a_payloader_gets_no_gap_event_before_its_first_buffer() {
    let input = joined(&film(P_ONLY));
    let line = "hevcthin name=thin keep=keyframes fill=none ! rtph265pay ! fakesink";
    let events = launch(&format!("{} ! {line}", source(&input.0))).1.events;
    let first_gap = events.iter().find(|(_, event)| event.type_() == gst::EventType::Gap);
    assert_eq!(first_gap.map(|(buffers_before, _)| *buffers_before), Some(1));
}

/// An intra refresh stream of 360 pictures without its first five. `marked` gets a recovery point.
fn joined_intra_refresh(marked: Option<usize>) -> TempPath {
    const RECOVERY_POINT: &[u8] = &[0, 0, 0, 1, 0x4e, 1, 6, 1, 0x90, 0x80];
    let whole = clips::encoded(SMALL, 30, 360, "bframes=0:intra-refresh=1", "h265");
    let bytes = std::fs::read(&whole.0).unwrap();
    let units = nals::access_units(&bytes);
    let is_parameter_set = |nal: &&[u8]| (32..35).contains(&nals::nal_type(nal));
    let mut joined = nals::join(nals::split(units[0]).into_iter().filter(is_parameter_set));
    for (at, unit) in units.iter().enumerate().skip(5) {
        if marked == Some(at) {
            joined.extend(RECOVERY_POINT);
        }
        joined.extend(*unit);
    }
    TempPath::holding(&joined)
}

#[test]
fn intra_refresh_starts_at_a_recovery_point_or_else_after_300_pictures() {
    for (marked, shown) in [(Some(30), 330), (None, 55)] {
        let input = joined_intra_refresh(marked);
        for rest in ["backlog=100", "max-bitrate=9000000", "max-bitrate=9000000 ! mpegtsmux"] {
            let said = launch(&format!("{} ! hevcthin {rest} ! fakesink", source(&input.0))).0;
            assert_eq!(said.count("aus-out") - said.count("aus-hidden"), shown, "{rest}");
        }
    }
}

#[test]
fn an_even_frame_rate_can_be_turned_off_and_on_while_playing() {
    let film = film(P_ONLY);
    let pipeline =
        parse(&format!("{} ! hevcthin name=thin output-framerate=1/1 ! fakesink", source(&film.0)));
    let thin = pipeline.by_name("thin").unwrap();
    thin.static_pad("sink").unwrap().add_probe(gst::PadProbeType::BUFFER, |pad, _| {
        let thin = pad.parent_element().unwrap();
        match thin.property::<gst::Structure>("stats").get::<u64>("aus-in").unwrap() {
            90 => thin.set_property("output-framerate", gst::Fraction::new(0, 1)),
            181 => thin.set_property("output-framerate", gst::Fraction::new(1, 1)),
            _ => {}
        }
        gst::PadProbeReturn::Ok
    });
    pipeline.set_state(gst::State::Playing).unwrap();
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    let shown = said.count("aus-out") - said.count("aus-hidden");
    assert_eq!((shown, said.warnings), (3 + 91 + 2, vec![]));
}

#[test]
fn hidden_pictures_push_the_last_listed_one_through_a_receiver() {
    for structure in [P_ONLY, B_FRAMES] {
        let film = film(structure);
        for backlog in [0, 100] {
            let (said, passed) = launch(&format!(
                "{} ! hevcthin name=thin output-pictures=0,100 backlog={backlog} \
                 ! h265parse ! mpegtsmux ! fakesink",
                source(&film.0)
            ));
            assert_eq!(said.count("aus-out") - said.count("aus-hidden"), 2);
            let is_hidden =
                |buffer: &&gst::Buffer| buffer.flags().contains(gst::BufferFlags::DECODE_ONLY);
            // The muxer, the demuxer and the parser each hold one.
            let tail = passed.buffers.iter().rev().take_while(is_hidden).count();
            assert!(tail >= 3 && said.count("aus-in") < 150, "{structure} {backlog}: {tail}");
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! With `fill=repeat`, what follows the element sees the source's frame rate.

use crate::support::decoder::decoded;
use crate::support::pipeline::{Rig, launch, source, stamped, thin};
use gst::prelude::*;
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY, SMALL};
use hevcthin_testing::core::frame_time;
use hevcthin_testing::ffmpeg::{audio_packets, duration, hashes, hashes_of};
use hevcthin_testing::judges::assert_shows;
use hevcthin_testing::streams::{extra_file, stream};
use hevcthin_testing::synthetic::nal;
use hevcthin_testing::{TempPath, nals};

const STILLS: &str = "keep=keyframes fill=repeat";

/// The first picture of each GOP, for as long as the GOP.
fn stills(pictures: &[String], gop: usize) -> Vec<String> {
    (0..pictures.len()).map(|at| pictures[at / gop * gop].clone()).collect()
}

#[test]
fn each_stream_format_keeps_its_rate_and_its_times() {
    let file = clips::encoded(SMALL, 30, 90, B_FRAMES, "mp4");
    let expected = stills(&decoded(&source(&file.0)), 30);
    for format in ["hvc1", "hev1", "byte-stream"] {
        let start = format!(
            "{} ! h265parse ! video/x-h265,stream-format={format},alignment=au",
            source(&file.0)
        );
        let pass = |properties| {
            launch(&format!("{start} ! hevcthin name=thin post-aus=true {properties} ! fakesink"))
        };
        let ((_, plain), (said, passed)) = (pass(""), pass(STILLS));
        let [before, after] = [&plain, &passed].map(|passed| {
            let is_delta = |b: &gst::Buffer| b.flags().contains(gst::BufferFlags::DELTA_UNIT);
            Vec::from_iter(
                passed.buffers.iter().map(|b| (b.pts(), b.dts(), b.duration(), is_delta(b))),
            )
        });
        assert_eq!(after, before, "{format}");
        let rates = Vec::from_iter(passed.caps().iter().map(|caps| caps.get("framerate").ok()));
        assert_eq!(rates, [Some(gst::Fraction::new(30, 1))], "{format}");
        assert!(passed.events.iter().all(|(_, event)| event.type_() != gst::EventType::Gap));
        let marked = said.named("au").iter().filter(|au| au.get("repeated") == Ok(true)).count();
        let counts = ["aus-out", "aus-repeated", "violations"].map(|field| said.count(field));
        assert_eq!((counts, marked, said.warnings), ([90, 87, 0], 87, vec![]), "{format}");
        assert!(passed.bytes().len() < plain.bytes().len() / 2);
        assert_eq!(decoded(&format!("{start} ! hevcthin {STILLS}")), expected, "{format}");
    }
}

#[test]
fn muxers_with_audio_and_default_queues_finish() {
    let input = clips::with_audio(&clips::encoded(SMALL, 30, 360, "keyint=120:open-gop=0", "mp4"));
    let (expected, sound) = (stills(&hashes(&input.0), 120), audio_packets(&input.0).len());
    for (muxer, video, audio) in [
        ("mp4mux name=m ! filesink location=@/0.mp4", "m.", "m."),
        ("matroskamux name=m ! filesink location=@/0.mkv", "m.", "m."),
        ("splitmuxsink name=m max-size-time=5000000000 location=@/%d.mp4", "m.video", "m.audio_0"),
        (
            "hlssink2 name=m target-duration=5 location=@/%d.ts playlist-location=@/list",
            "h265parse config-interval=-1 ! m.video",
            "m.audio",
        ),
    ] {
        let folder = TempPath::folder();
        launch(&format!(
            "filesrc location={input} ! qtdemux name=d {} d.video_0 ! queue ! hevcthin {STILLS} ! {video} \
             d.audio_0 ! queue ! aacparse ! {audio}",
            muxer.replace('@', &folder.to_string())
        ));
        let mut files =
            Vec::from_iter(folder.0.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        files.retain(|path| path.extension().is_some());
        files.sort();
        assert_eq!(files.len(), if muxer.contains("%d") { 3 } else { 1 }, "{muxer}");
        assert_eq!(Vec::from_iter(files.iter().flat_map(|path| hashes(path))), expected, "{muxer}");
        let packets: usize = files.iter().map(|path| audio_packets(path).len()).sum();
        // The edit list cuts a packet off at each end.
        assert!((sound - 2..=sound).contains(&packets), "{muxer}: {packets} of {sound}");
    }
}

#[test]
fn a_raw_file_plays_as_long_as_its_source() {
    let (input, output) = (clips::encoded(SMALL, 30, 90, B_FRAMES, "h265"), TempPath::new("h265"));
    launch(&format!("{} ! hevcthin {STILLS} ! filesink location={output}", source(&input.0)));
    assert_eq!(hashes(&output.0), stills(&hashes(&input.0), 30));
    let [before, after] = [&input, &output].map(|raw| duration(&clips::remuxed(raw, "mp4").0));
    assert!(before == after && (after - 3.0).abs() < 0.1, "{before} s became {after} s");
}

#[test]
fn a_repeat_has_the_metas_and_the_messages_of_its_access_unit_but_no_hash_or_filler() {
    let file = clips::encoded(SMALL, 30, 10, &format!("{P_ONLY}:aud=1:hash=1"), "h265");
    let (bytes, mut rig) = (std::fs::read(&file.0).unwrap(), Rig::new(STILLS));
    let (clock, rpu) = (gst::Caps::new_empty_simple("timestamp/x-test"), |au| {
        nal(62, 0, &[25, 8, au as u8, 0x80])
    });
    for (au, unit) in (0..).zip(nals::access_units(&bytes)) {
        let unit = [unit, &nal(38, 0, &[0xff, 0xff, 0x80]), &rpu(au)].concat();
        let mut buffer = stamped(au, &unit, gst::BufferFlags::empty());
        gst::ReferenceTimestampMeta::add(buffer.make_mut(), &clock, au.seconds(), None);
        rig.harness.push(buffer).unwrap();
    }
    assert_eq!(rig.end().count("aus-repeated"), 9);
    assert_eq!(rig.kept(), Vec::from_iter(0..10));
    for (au, buffer) in (0_u64..).zip(&rig.passed().buffers) {
        let metas = buffer.iter_meta::<gst::ReferenceTimestampMeta>().map(|meta| meta.timestamp());
        assert_eq!(Vec::from_iter(metas), [au.seconds()]);
        let bytes = buffer.map_readable().unwrap();
        assert!(bytes.ends_with(&rpu(au)[1..]));
        if au == 0 {
            assert_eq!(nals::count(&bytes, 40), 1);
        } else {
            assert_eq!(nals::types(&bytes), [35, 1, 62]);
        }
    }
}

#[test]
fn real_dolby_vision_keeps_each_rpu_and_several_layers_get_no_repeats() {
    if let Some(path) = extra_file("dolby-vision.h265") {
        let (before, (said, passed)) = (std::fs::read(&path).unwrap(), thin(&path, STILLS));
        let rpus = |bytes| {
            Vec::from_iter(nals::split(bytes).into_iter().filter(|nal| nals::nal_type(nal) == 62))
        };
        let after = passed.bytes();
        assert!(rpus(&after) == rpus(&before) && said.count("aus-repeated") > 100);
        assert_eq!(hashes_of(&after).len(), said.count("aus-in"));
    }
    if let Some(path) = extra_file("multiview.mov") {
        let (said, _) = thin(&path, STILLS);
        assert!(
            matches!(&said.warnings[..], [only] if only.contains("several layers")),
            "{said:?}"
        );
        assert!(said.count("aus-repeated") == 0 && said.count("aus-out") < said.count("aus-in"));
    }
}

#[test]
fn qos_sheds_load_with_repeats_and_recovers() {
    let (stream, mut rig) =
        (stream("x265-camera-p-only"), Rig::new("qos=true fill=repeat post-aus=true"));
    for (au, bytes) in (0..).zip(stream.access_units()) {
        rig.push(au, bytes);
        let (proportion, lateness) =
            if (20..50).contains(&au) { (2.0, 50_000_000) } else { (0.5, 0) };
        let time = frame_time(au).nseconds();
        rig.harness.push_upstream_event(gst::event::Qos::new(
            gst::QOSType::Underflow,
            proportion,
            lateness,
            time,
        ));
    }
    let repeated =
        Vec::from_iter(rig.end().named("au").iter().map(|au| au.get("repeated") == Ok(true)));
    let places = Vec::from_iter((0..150).map(|au| (0..=au).rfind(|&at| !repeated[at]).unwrap()));
    assert!(
        repeated[20..90].contains(&true) && !repeated[..20].contains(&true) && places[149] == 149
    );
    assert_shows(&stream.path, &rig.passed().bytes(), &places, "qos");
}

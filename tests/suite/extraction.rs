// SPDX-License-Identifier: MPL-2.0

//! `tile-set` and `max-layer-id`: sub-streams in space.

use crate::support::decoder::decoded;
use crate::support::pipeline::*;
use gst::prelude::*;
use hevcthin_testing::extraction::{
    EACH, LISTED, assert_crop, assert_refused, cutting, edited, layered, set_of, spliced, tile,
    trace, with_set,
};
use hevcthin_testing::ffmpeg::{self, Trace};
use hevcthin_testing::judges::assert_promise;
use hevcthin_testing::streams::{extra_file, stream};
use hevcthin_testing::synthetic::{Picture, Sequence};
use hevcthin_testing::{TempPath, nals};

fn assert_caps(caps: &gst::Structure, size: (i32, i32), level: &str) {
    let found = (caps.get("width").unwrap(), caps.get("height").unwrap());
    assert_eq!((found, caps.get("level").unwrap()), (size, level));
}

fn record_in(caps: &gst::Structure) -> Vec<u8> {
    caps.get::<gst::Buffer>("codec_data").unwrap().map_readable().unwrap().to_vec()
}

#[test]
fn parameter_sets_codec_data_and_caps_have_the_size_and_level_of_the_set() {
    let cases = [
        (LISTED, 0, (256, 128), "2", 60),
        (LISTED, 1, (512, 256), "3", 90),
        (EACH, 0, (256, 128), "3.1", 93),
    ];
    for (name, id, size, level, level_idc) in cases {
        let (path, file) = (stream(name).path, TempPath::new("mp4"));
        let (mp4, cut) =
            (muxed(&path, "mp4", "mp4mux"), format!("hevcthin name=thin tile-set={id}"));
        let raw = launch(&format!("{} ! {cut} ! avdec_h265 ! fakesink", source(&path))).1;
        let hvc1 =
            launch(&format!("{} ! {cut} ! mp4mux ! filesink location={file}", source(&mp4.0))).1;
        assert_eq!(hvc1.caps().len(), 1);
        raw.caps().iter().chain(&hvc1.caps()).for_each(|caps| assert_caps(caps, size, level));
        assert_eq!(record_in(&hvc1.caps()[0])[12], level_idc);
        for fields in [trace(&raw.bytes()), Trace::of(&file.0)] {
            assert!(fields.all("general_level_idc", level_idc.into()), "{name} {id}");
            assert!(fields.all("tiles_enabled_flag", id));
        }
        let pictures = ffmpeg::hashes(&file.0);
        assert_eq!((pictures.len(), &pictures), (17, &ffmpeg::hashes_of(&raw.bytes())));
    }
}

#[test]
fn a_seek_gives_the_same_tile_set() {
    let twice = TempPath::holding(&stream(LISTED).bytes.repeat(2));
    let mp4 = muxed(&twice.0, "mp4", "mp4mux");
    for parser in ["identity", BYTE_STREAM] {
        let start = format!("{} ! {parser} ! hevcthin tile-set=0", source(&mp4.0));
        let pipeline = parse(&format!("{start} name=thin ! avdec_h265 name=decoder ! fakesink"));
        pipeline.set_state(gst::State::Paused).unwrap();
        pipeline.settle();
        let [fed, decoder] = ["thin", "decoder"]
            .map(|name| pipeline.by_name(name).unwrap().static_pad("src").unwrap());
        let shown = Passed::watch(&decoder);
        let flags = gst::SeekFlags::FLUSH | gst::SeekFlags::KEY_UNIT | gst::SeekFlags::SNAP_BEFORE;
        pipeline.seek_simple(flags, 900.mseconds()).unwrap();
        pipeline.set_state(gst::State::Playing).unwrap();
        assert_eq!(Said::until_end(&pipeline).error, None);
        let caps = fed.current_caps().unwrap();
        pipeline.set_state(gst::State::Null).unwrap();
        assert_caps(&caps.structure(0).unwrap().to_owned(), (256, 128), "2");
        assert_eq!(shown.lock().unwrap().sums(), decoded(&start)[17..], "{parser}");
    }
}

#[test]
fn slice_data_is_shared() {
    let mut rig = Rig::new("tile-set=4");
    let buffer = stamped(0, stream(EACH).access_units()[0], gst::BufferFlags::empty());
    let out = rig.harness.push_and_pull(buffer.clone()).unwrap();
    let input = buffer.map_readable().unwrap();
    let slice = nals::split(&input).into_iter().filter(|nal| nals::nal_type(nal) < 32).nth(4);
    let data = out.peek_memory(out.n_memory() - 1).map_readable().unwrap();
    assert_eq!(data.as_ptr_range().end, slice.unwrap().as_ptr_range().end);
    assert!(data.len() + 10 > slice.unwrap().len());
}

#[test]
fn what_cannot_work_is_an_error_with_its_cause() {
    let one_slice = stream("hm-tiles-one-slice");
    for id in [0, 4] {
        assert_refused(&one_slice.bytes, id, &["slice spans", "SliceMode", "--slices tiles"]);
    }
    let filtered = edited(&stream(EACH).bytes, 34, |pps| spliced(pps, 50..51, |w| w.u(1, 1)));
    assert_refused(&filtered, 0, &["loop filters", "LFCrossTileBoundaryFlag"]);
    assert_refused(&with_set(&[(0, 1), (3, 3)]), 7, &["no rectangle"]);
    assert_refused(&with_set(&[(0, 0), (2, 2)]), 7, &["no rectangle"]);
    assert_refused(&with_set(&[(0, 6)]), 7, &["does not fit"]);
    assert_refused(&with_set(&[(0, 0)]), 0, &["no such set", "has 7"]);
    assert_refused(&stream(EACH).bytes, 6, &["set 6", "0, 1, 2, 3, 4, 5"]);
    assert_refused(&stream("x265-2-layers").bytes, 1, &["no tiles", "--tiles"]);
    let said =
        try_launch(&format!("{} ! hevcthin tile-set=1 ! fakesink", source(&one_slice.path))).0;
    assert!(said.error.unwrap().contains("slice spans"));
}

#[test]
fn a_new_layout_is_followed_at_an_idr_picture_and_refused_elsewhere() {
    let parts = [with_set(&[(0, 0)]), with_set(&[(0, 4)])];
    let passed = thin(&TempPath::holding(&parts.concat()).0, "tile-set=7").1;
    let apart = parts.each_ref().map(|part| cutting(part, 7).run().bytes).concat();
    assert_eq!(nals::split(&passed.bytes()), nals::split(&apart));
    assert_caps(&passed.caps()[0], (256, 128), "3.1");
    assert_caps(passed.caps().last().unwrap(), (512, 256), "3.1");
    let units = nals::access_units(&parts[0]);
    let midway = [units[0], &set_of(&[(1, 1)]), units[1]].concat();
    assert_refused(&midway, 7, &["within a sequence", "IDR"]);
}

#[test]
fn a_capture_that_starts_in_mid_stream_begins_at_its_keyframe() {
    let source = stream(LISTED);
    let capture = [&source.access_units()[5..].concat()[..], &source.bytes].concat();
    let passed = thin(&TempPath::holding(&capture).0, "tile-set=0").1;
    assert_crop(&stream(EACH).path, tile(0), &passed.bytes(), 0..17);
    passed.caps().iter().for_each(|caps| assert_caps(caps, (256, 128), "2"));
}

#[test]
fn the_base_layer_is_hidden_and_repeated_like_a_plain_stream() {
    let plain = stream("hm-4-layers-open-gop");
    let units = plain.access_units().into_iter().flat_map(|unit| layered(unit, 2));
    let file = TempPath::holding(&Vec::from_iter(units));
    for (way, count) in
        [("output-framerate=5/1", "aus-hidden"), ("max-temporal-id=1 fill=repeat", "aus-out")]
    {
        let (said, base) = thin(&file.0, &format!("{way} max-layer-id=0"));
        let (wanted, passed) = thin(&plain.path, way);
        assert!(nals::split(&base.bytes()) == nals::split(&passed.bytes()), "{way}");
        assert!(said.count(count) > 0 && said.warnings == wanted.warnings, "{way}: {said:?}");
    }
}

#[test]
fn codec_data_and_caps_forget_the_higher_layers() {
    let record = |bytes: &[u8]| {
        let mut record =
            [&[1, 1, 0x60][..], &[0; 9], &[93, 0xf0, 0, 0xfc, 0xfd, 0xf8, 0xf8, 0, 0, 3, 0]]
                .concat();
        for nal_type in [32, 33, 34, 39].into_iter().filter(|&own| nals::count(bytes, own) > 0) {
            record.extend([nal_type, 0, nals::count(bytes, nal_type) as u8]);
            for nal in nals::split(bytes).into_iter().filter(|nal| nals::nal_type(nal) == nal_type)
            {
                record.extend([&[0, nal.len() as u8], nal].concat());
            }
            record[22] += 1;
        }
        record
    };
    let sequence = Sequence::default();
    let hex = record(&layered(&sequence.parameter_sets(), 2))
        .into_iter()
        .map(|byte| format!("{byte:02x}"));
    let caps = format!(
        "video/x-h265,stream-format=hvc1,alignment=au,profile=multiview-main,views=2,\
         multiview-mode=separated,codec-alpha=true,codec_data=(buffer){}",
        String::from_iter(hex)
    );
    let mut rig = Rig::with_caps("max-layer-id=0", &caps);
    let unit = sequence.stream(&Picture::chain(1));
    let slice = nals::split(&unit)[3];
    let base = [&(slice.len() as u32).to_be_bytes(), slice].concat();
    rig.push(0, &[&base[..], &base[..5], &[9], &base[6..]].concat());
    let (error, passed) = (rig.end().error, rig.passed());
    assert_eq!((error, passed.bytes()), (None, base));
    let caps = passed.caps().pop().unwrap();
    assert_eq!((record_in(&caps), caps.get("profile").unwrap()), (record(&unit), "main"));
    assert!(
        !["views", "multiview-mode", "codec-alpha"].iter().any(|&f| caps.has_field(f)),
        "{caps}"
    );
}

#[test]
fn a_real_multiview_file_becomes_plain_video() {
    let Some(path) = extra_file("multiview.mov") else { return };
    let start = format!("{} ! hevcthin max-layer-id=0", source(&path));
    let output =
        launch(&format!("{start} ! {BYTE_STREAM} ! identity name=thin ! fakesink")).1.bytes();
    assert!(nals::split(&output).iter().all(|nal| nal[0] & 1 == 0 && nal[1] < 8));
    let fields = trace(&output);
    assert!(fields.all("vps_max_layers_minus1", 0) && fields.all("vps_extension_flag", 0));
    assert!(!fields.values("last_payload_type_byte").contains(&176));
    assert_promise(&path, &output, ffmpeg::hashes(&path).len(), "the base layer");
}

#[cfg(feature = "cli")]
#[test]
fn the_command_has_rows_for_what_can_be_extracted() {
    let rows = |path: &std::path::Path| -> Vec<String> {
        let report = ffmpeg::run(env!("CARGO_BIN_EXE_hevcthin-check"), "", path, "").stdout;
        let report = String::from_utf8(report).unwrap();
        assert!(report.contains("keep=keyframes"), "{report}");
        let rows =
            report.lines().filter(|row| row.contains("tile-set=") || row.contains("layer-id="));
        rows.map(|row| Vec::from_iter(row.split_whitespace().take(2)).join(" ")).collect()
    };
    assert_eq!(rows(&stream(LISTED).path), ["tile-set=0 17", "tile-set=1 17"]);
    let one_slice = stream("hm-tiles-one-slice");
    assert_eq!(rows(&one_slice.path), [""; 0]);
    let units = one_slice.access_units().into_iter().flat_map(|unit| layered(unit, 1));
    assert_eq!(rows(&TempPath::holding(&Vec::from_iter(units)).0), ["max-layer-id=0 17"]);
}

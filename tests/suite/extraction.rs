// SPDX-License-Identifier: MPL-2.0

//! `tile-set` and `max-layer-id`: sub-streams in space.

use crate::support::core::{Feed, Thinned, check};
use crate::support::ffmpeg::{self, Crop, Trace};
use crate::support::judges::{assert_promise, viewings};
use crate::support::pipeline::*;
use crate::support::streams::{extra_file, stream};
use crate::support::synthetic::{Bits, Hrd, Picture, Sequence, nal, sei, timed};
use crate::support::{TempPath, clips, decoder::decoded, nals};
use gst::prelude::*;
use gsthevcthin::{Error, Fill, FrameRate, Report, TimingInfo, Warning};
use std::ops::Range;
use std::path::Path;

/// 3×2 tiles of 256×128, in 17 pictures. In `LISTED`, set 0 is the first tile, at level 2, and
/// set 1 the right four, at level 3.
const EACH: &str = "hm-tiles-each-a-set";
const LISTED: &str = "tile-levels-ok";

fn tile(at: u32) -> Crop {
    Crop { x: at % 3 * 256, y: at / 3 * 128, width: 256, height: 128 }
}

fn cutting(bytes: &[u8], id: u32) -> Feed<'_> {
    Feed::raw(bytes, 1000).fps(30, 1).config(|c| c.tile_set = Some(id))
}

fn trace(bytes: &[u8]) -> Trace {
    Trace::of(&TempPath::holding(bytes).0)
}

/// Every judge shows the crop of the source's pictures at these `places`.
#[track_caller]
fn assert_crop(source: &Path, crop: Crop, output: &[u8], places: impl Iterator<Item = usize>) {
    let places = Vec::from_iter(places);
    for seen in viewings(source, Some(crop), output) {
        let wanted = Vec::from_iter(places.iter().map(|&at| seen.source[at].clone()));
        assert_eq!(seen.shown, wanted, "{crop:?} in {:?}", seen.judge);
        assert!(seen.new_warnings.is_empty(), "{crop:?}: {seen:?}");
    }
    assert!(check(output).violations().is_empty(), "{:?}", check(output).violations());
}

fn edited(bytes: &[u8], nal_type: u8, edit: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let each = |nal: &[u8]| if nals::nal_type(nal) == nal_type { edit(nal) } else { nal.into() };
    nals::join(nals::split(bytes).into_iter().map(each).filter(|nal| !nal.is_empty()))
}

fn stop_bit(nal: &[u8]) -> usize {
    nal.len() * 8 - 1 - nal[nal.len() - 1].trailing_zeros() as usize
}

fn spliced(nal: &[u8], old: Range<usize>, new: impl Fn(&mut Bits) -> &mut Bits) -> Vec<u8> {
    let copy = |w: &mut Bits, bits: Range<usize>| {
        bits.for_each(|at| _ = w.u(1, nal[at / 8] >> (7 - at % 8)))
    };
    let w = &mut Bits::default();
    copy(w, 0..old.start);
    copy(new(w), old.end..stop_bit(nal));
    w.bytes()
}

/// A message with the one set 7.
fn set_of(rectangles: &[(u32, u32)]) -> Vec<u8> {
    let w = &mut Bits::default();
    w.u(3, 0b100).ue(0).ue(7).ue(rectangles.len() - 1);
    rectangles.iter().for_each(|&(first, last)| _ = w.ue(first).ue(last));
    sei(139, &w.u(1, 0).payload())
}

/// The tiles of `EACH`, with `set_of` for a message.
fn with_set(rectangles: &[(u32, u32)]) -> Vec<u8> {
    edited(&stream(EACH).bytes, 39, |_| set_of(rectangles)[4..].into())
}

#[track_caller]
fn assert_refused(bytes: &[u8], id: u32, words: &[&str]) {
    let Err(Error::TileSet(text)) = cutting(bytes, id).try_run() else { panic!("no {words:?}") };
    assert!(words.iter().all(|word| text.contains(word)), "{text}");
}

#[test]
fn single_tiles_equal_the_crop() {
    let source = stream(EACH);
    for id in [0, 2, 4] {
        let run = cutting(&source.bytes, id).run();
        assert_crop(&source.path, tile(id), &run.bytes, 0..17);
        assert_eq!((nals::count(&run.bytes, 39), nals::count(&run.bytes, 40)), (0, 0));
        assert!(!run.reports.iter().any(|report| matches!(report, Report::Warning(_))));
    }
}

#[test]
fn a_rectangle_equals_the_crop_wherever_the_encoder_kept_its_word() {
    let (source, crop) = (stream(LISTED), Crop { width: 512, height: 256, ..tile(1) });
    for mut seen in viewings(&source.path, Some(crop), &cutting(&source.bytes, 1).run().bytes) {
        // In these pictures the last tile predicts from outside itself.
        seen.source.drain(9..16);
        seen.shown.drain(9..16);
        assert!(seen.shown == seen.source && seen.new_warnings.is_empty(), "{seen:?}");
    }
}

#[test]
fn a_slice_may_span_tiles_within_the_set() {
    let source = stream("hm-tiles-one-slice");
    let whole = edited(&source.bytes, 39, |_| set_of(&[(0, 5)])[4..].into());
    assert_promise(&source.path, &cutting(&whole, 7).run().bytes, 17, "all tiles");
}

#[test]
fn explicit_spacing_works() {
    let explicit = |pps: &[u8]| spliced(pps, 49..50, |w| w.u(1, 0).ue(3).ue(3).ue(1));
    let output = cutting(&edited(&with_set(&[(0, 4)]), 34, explicit), 7).run().bytes;
    assert_crop(&stream(EACH).path, Crop { width: 512, height: 256, ..tile(0) }, &output, 0..17);

    // Columns of 16, 20 and 24 CTBs, and rows of 4 and 8.
    let uneven =
        Sequence { size: (960, 192), tiles: (3, 2), tile_sizes: vec![16, 20, 4], ..<_>::default() };
    let slices = [0, 16, 36, 240, 256, 276].map(|address| (address, 20)).into();
    let picture = Picture { slices, prefix: set_of(&[(1, 5)]), ..Picture::new(19, 0, &[]) };
    let fields = trace(&cutting(&uneven.stream(&[picture]), 7).run().bytes);
    assert!(fields.all("pic_width_in_luma_samples", 704));
    assert!(fields.all("column_width_minus1", 19) && fields.all("row_height_minus1", 3));
    assert_eq!(fields.values("slice_segment_address"), [20, 176, 196]);
}

#[test]
fn the_conformance_window_cuts_only_the_tiles_at_the_edge() {
    let windowed = |window: &str| {
        let input = format!("-i {}", stream(EACH).path.display());
        clips::make(&input, &format!("-c copy -bsf:v hevc_metadata={window} -f hevc"), "h265")
    };
    let file = windowed("crop_right=10:crop_bottom=6");
    let bytes = std::fs::read(&file.0).unwrap();
    for (id, crop) in [(2, Crop { width: 246, ..tile(2) }), (4, Crop { height: 122, ..tile(4) })] {
        assert_crop(&file.0, crop, &cutting(&bytes, id).run().bytes, 0..17);
    }
    let bytes = std::fs::read(&windowed("crop_left=260:crop_top=8").0).unwrap();
    let fields = trace(&cutting(&bytes, 1).run().bytes);
    assert!(fields.all("conf_win_left_offset", 2) && fields.all("conf_win_top_offset", 4));
    assert_refused(&bytes, 0, &["conformance window"]);
}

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
fn a_tile_set_is_thinned_hidden_and_repeated_like_any_stream() {
    let source = stream(EACH);
    let feed = || cutting(&source.bytes, 4);
    let thinned = feed().with(|c| c.max_temporal_id = 1).run();
    assert_crop(&source.path, tile(4), &thinned.bytes, (0..17).step_by(4));
    let mut hiding = feed();
    (hiding.config.output_framerate, hiding.config.lookahead) = (FrameRate::new(10, 1), 32);
    assert_crop(&source.path, tile(4), &hiding.run().bytes, (0..17).step_by(3));
    let mut filling = feed().with(|c| c.max_temporal_id = 2);
    filling.config.fill = Fill::Repeat;
    assert_crop(&source.path, tile(4), &filling.run().bytes, (0..17).map(|at| at & !1));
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
fn timing_of_the_whole_picture_is_stripped_or_rewritten() {
    let schedules = vec![(6_400_000, 6_400_000, false)];
    let hrd = Some(Hrd { schedules, time_scale: 30, ..Hrd::default() });
    let mut pictures = timed(Picture::chain(10), 9000);
    pictures.iter_mut().for_each(|picture| picture.slices = vec![(0, 200), (16, 900)]);
    // Each tile is a set of level 2, which allows 1650 kbit/s.
    pictures[0].prefix = sei(139, &Bits::default().u(4, 0b1110).u(8, 60).payload());
    let bytes =
        Sequence { size: (512, 192), tiles: (2, 1), hrd, ..<_>::default() }.stream(&pictures);
    for timing_info in [TimingInfo::Keep, TimingInfo::Strip, TimingInfo::Rewrite] {
        let mut feed = cutting(&bytes, 0);
        feed.config.timing_info = timing_info;
        let (output, is_kept) = (feed.run().bytes, timing_info == TimingInfo::Rewrite);
        let again = check(&output);
        assert!(again.violations().is_empty(), "{timing_info:?}: {:?}", again.violations());
        assert_eq!(nals::count(&output, 39) >= 10, is_kept, "{timing_info:?}");
        assert!(trace(&output).all("vui_hrd_parameters_present_flag", is_kept.into()));
    }
}

#[test]
fn without_a_message_the_id_is_a_raster_index_and_there_is_one_warning() {
    let (source, bare) = (stream(EACH), edited(&stream(EACH).bytes, 39, |_| Vec::new()).repeat(2));
    let run = cutting(&bare, 4).run();
    assert_eq!(
        nals::split(&run.bytes),
        nals::split(&cutting(&source.bytes.repeat(2), 4).run().bytes)
    );
    let is_warning = |report: &&Report| matches!(report, Report::Warning(Warning::NoTileSets));
    assert_eq!(run.reports.iter().filter(is_warning).count(), 1);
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

/// With copies of its slices, SPS and PPS in layers 1 to `top`. The VPS announces three layers.
fn layered(unit: &[u8], top: u8) -> Vec<u8> {
    let mut bytes = edited(unit, 32, |vps| {
        let end = stop_bit(vps);
        let mut vps =
            spliced(vps, end - 9..end, |w| w.u(6, 2).ue(1).u(3, 7).u(2, 1).u(24, 0xffa55a));
        vps[3] |= 2 << 4;
        vps
    });
    // Alpha channel and depth representation information.
    let messages = |pps: &[u8]| [pps, &sei(165, &[0x40]), &sei(177, &[0x0c])].concat();
    bytes = edited(&bytes, 34, messages);
    for layer in 1..=top {
        let own = nals::split(unit)
            .into_iter()
            .filter(|nal| matches!(nals::nal_type(nal), 0..=31 | 33 | 34));
        bytes.extend(nals::join(
            own.map(|nal| [&[nal[0], nal[1] | layer << 3], &nal[2..]].concat()),
        ));
    }
    bytes
}

fn up_to(units: &[Vec<u8>], layer: u8) -> Thinned {
    Feed::aligned(units).config(|c| c.max_layer_id = layer).run()
}

#[test]
fn higher_layers_go_and_dolby_vision_units_stay() {
    let source = stream("hm-4-layers-open-gop");
    let dolby = [nal(63, 0, &[2, 1, 0x80]), nal(62, 0, &[25, 8, 0x80])].concat();
    let units = |top: Option<u8>| -> Vec<Vec<u8>> {
        let own = |unit: &[u8]| top.map_or(unit.into(), |top| layered(unit, top));
        source.access_units().into_iter().map(|unit| [own(unit), dolby.clone()].concat()).collect()
    };
    for (layer, left) in [(2, Some(2)), (1, Some(1)), (0, None)] {
        let output = up_to(&units(Some(2)), layer).bytes;
        assert!(nals::split(&output) == nals::split(&units(left).concat()), "up to {layer}");
    }
    assert!(up_to(&units(None), 0).bytes == units(None).concat());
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
    let rows = |path: &Path| -> Vec<String> {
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

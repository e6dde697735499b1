// SPDX-License-Identifier: MPL-2.0

//! `tile-set` and `max-layer-id`: sub-streams in space.

use hevcthin_core::{Fill, FrameRate, Report, TimingInfo, Warning};
use hevcthin_testing::core::{Feed, Thinned, check};
use hevcthin_testing::extraction::{
    EACH, LISTED, assert_crop, assert_refused, cutting, edited, layered, set_of, spliced, tile,
    trace, with_set,
};
use hevcthin_testing::ffmpeg::Crop;
use hevcthin_testing::judges::{assert_promise, viewings};
use hevcthin_testing::streams::stream;
use hevcthin_testing::synthetic::{Bits, Hrd, Picture, Sequence, nal, sei, timed};
use hevcthin_testing::{clips, nals};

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

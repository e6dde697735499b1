// SPDX-License-Identifier: MPL-2.0

//! `fill=auto`: in front of a muxer or payloader, the video never pauses for long.

use crate::rates::{assert_limit, bits, mean_rate};
use crate::removal::any_controls;
use crate::repeats::small_streams;
use hevcthin_core::*;
use hevcthin_testing::clips::{self, P_ONLY};
use hevcthin_testing::core::{Feed, Thinned, controls, dropping, frame_time};
use hevcthin_testing::ffmpeg::Trace;
use hevcthin_testing::screen::{assert_screen, new_pictures};
use hevcthin_testing::streams::{Stream, stream, without_table};
use hevcthin_testing::synthetic::{Picture, Sequence};
use hevcthin_testing::{SECOND, nals, seeded};
use proptest::prelude::*;

/// Nine pictures, and a nanosecond of rounding.
const LONGEST_PAUSE: u64 = 300_000_001;

/// At an end of sequence a decoder discards pictures, so they could not be counted.
pub fn streams_without_ends() -> Vec<Stream> {
    let mut streams = small_streams();
    streams.retain(|stream| !nals::split(&stream.bytes).into_iter().any(nals::is_end));
    streams
}

fn longest_step(times: impl IntoIterator<Item = u64>) -> u64 {
    let mut times = Vec::from_iter(times);
    times.sort();
    times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or(0)
}

/// The longest time without output, from the first access unit of the input to its last.
fn longest_pause(run: &Thinned) -> u64 {
    let first = run.units[0].dts - frame_time(run.units[0].au);
    let ends = [first, first + frame_time(run.summary.aus_in - 1)];
    longest_step(run.units.iter().map(|unit| unit.dts).chain(ends))
}

fn fillers(run: &Thinned) -> usize {
    run.units.iter().filter(|unit| unit.is_repeat).count()
}

#[test]
fn each_way_of_thinning_shows_the_same_pictures_and_flows() {
    for (turn, mut stream) in streams_without_ends().into_iter().enumerate() {
        let _file = (stream.rows.len() > 320).then(|| stream.cut_to(320));
        let second_keyframe = *stream.indices(|row| row.is_irap()).get(1).unwrap_or(&9);
        let grid = |c: &mut Config| c.output_framerate = FrameRate::new(1, 2);
        let ways = [
            Feed::of(&stream).with(|c| c.keep = Keep::Keyframes),
            Feed::of(&stream).with(|c| c.keep = Keep::None),
            Feed::of(&stream).with(|c| c.max_temporal_id = 0),
            Feed::of(&stream).from(0, dropping(format!("3,{second_keyframe}"))),
            Feed::of(&stream).from(14, controls(|c| c.keep = Keep::Keyframes)),
            Feed::of(&stream).config(|c| (grid(c), c.lookahead = 300).0),
            Feed::of(&stream).config(|c| (grid(c), c.backlog = 300).0),
            Feed::of(&stream).config(|c| c.backlog = 300).with(|c| c.keep = Keep::Keyframes),
        ];
        // Each stream takes half of the ways in turn, and all of them in a longer run.
        let step = if std::env::var_os("PROPTEST_CASES").is_some() { 1 } else { 2 };
        for (way, feed) in ways.into_iter().enumerate().skip(turn % step).step_by(step) {
            let what = format!("way {way}");
            let plain = feed.run();
            let run = feed.recorded().run();
            assert_eq!(new_pictures(&run), new_pictures(&plain), "{stream:?}, {what}");
            assert!(longest_pause(&run) <= LONGEST_PAUSE, "{stream:?}, {what}: {:?}", run.kept());
            assert!(fillers(&run) <= 2 + stream.rows.len() / 3, "{stream:?}, {what}");
            assert_screen(&stream, 0, &run, &what);
        }
    }
}

#[test]
fn a_slow_stream_of_b_frames_has_a_picture_in_every_slot() {
    for stream in ["x265-default-open-gop", "x265-2-layers", "hm-4-layers-open-gop"] {
        let mut stream = self::stream(stream);
        let _file = stream.cut_to(90);
        let slow = || Feed::of(&stream).fps(5, 1).recorded();
        let ways = [
            slow().with(|c| c.keep = Keep::Keyframes),
            slow().with(|c| c.keep = Keep::Referenced),
            slow().config(|c| c.output_framerate = FrameRate::new(1, 2)),
        ];
        for (way, feed) in ways.into_iter().enumerate() {
            let run = feed.run();
            let pause = longest_step(run.units.iter().map(|unit| unit.dts));
            assert_eq!(pause, SECOND / 5, "{stream:?}, way {way}: {:?}", run.kept());
            assert_screen(&stream, 0, &run, &format!("way {way}"));
        }
    }
}

#[test]
fn pauses_are_short_in_the_half_second_after_a_late_start() {
    let stream = stream("x265-camera-p-only");
    let joined = Feed::aligned(stream.access_units().into_iter().skip(5));
    // Without parameter sets, nothing fills the time before the keyframe.
    let run = joined.with(|c| c.keep = Keep::Keyframes).recorded().run();
    assert_eq!(run.kept()[..7], [25, 28, 31, 34, 37, 46, 55]);
}

#[test]
fn nothing_changes_where_no_hole_is_long() {
    for stream in ["x265-2-layers", "hm-4-layers-open-gop", "hm-low-delay-3-layers"].map(stream) {
        let ways = [
            Controls::default(),
            controls(|c| c.max_temporal_id = 0),
            controls(|c| c.keep = Keep::Referenced),
        ];
        for controls in ways {
            let feed = Feed::of(&stream).from(0, controls);
            assert!(feed.run().bytes == feed.recorded().run().bytes, "{stream:?}");
        }
    }
}

#[test]
fn fill_none_leaves_the_holes() {
    let stream = stream("x265-camera-p-only");
    let feed = Feed::of(&stream).config(|c| c.fill = Fill::None).with(|c| c.keep = Keep::Keyframes);
    assert_eq!(feed.recorded().run().kept(), [0, 30, 60, 90, 120]);
}

#[test]
fn b_frames_leave_no_long_hole_in_output_order_and_no_keyframe_in_the_decoder() {
    let stream = stream("x265-default-open-gop");
    let run = Feed::of(&stream).with(|c| c.keep = Keep::Keyframes).recorded().run();
    assert!(longest_step(run.units.iter().map(|unit| unit.pts)) <= LONGEST_PAUSE);
    assert!(run.units.iter().all(|unit| unit.is_shown));
    // The stream reorders two pictures, and a keyframe has four leading pictures at most.
    for units in run.units.windows(3).filter(|units| !units[0].is_repeat) {
        assert!(units[2].au - units[0].au <= 8 && units[2].pts > units[0].pts);
    }
}

#[test]
fn a_limit_that_is_first_set_while_playing_counts_the_filling() {
    for stream in ["x265-camera-p-only", "x265-2-layers", "hm-low-delay-3-layers"].map(stream) {
        let limit = (mean_rate(&stream) * 0.3).floor();
        let feed = Feed::of(&stream).from(20, controls(|c| c.max_bitrate = limit as u32));
        let run = feed.recorded().run();
        assert!(run.bytes.starts_with(&stream.access_units()[..20].concat()), "{stream:?}");
        assert_limit(&run.units[20..], bits, limit, SECOND);
        assert!(fillers(&run) > 0 && longest_pause(&run) <= LONGEST_PAUSE, "{stream:?}");
        assert_screen(&stream, 0, &run, "a live limit");
    }
}

/// The access units from `first` on, with the parameter sets in front, as a container has them.
fn joined(stream: &Stream, first: usize) -> Vec<Vec<u8>> {
    let units = stream.access_units();
    let mut joined = Vec::from_iter(units[first..].iter().map(|unit| unit.to_vec()));
    joined[0] = [&nals::parameter_sets(units[0]), units[first]].concat();
    joined
}

#[test]
fn a_start_in_mid_gop_flows_at_once_and_shows_nothing_before_the_keyframe() {
    for stream in ["x265-camera-p-only", "x265-2-layers", "kvazaar-no-layers"].map(stream) {
        let units = joined(&stream, 7);
        let keyframe = stream.indices(|row| row.is_irap())[1] - 7;
        let configs: [fn(&mut Config); 4] = [
            |_| {},
            |c| c.fill = Fill::Repeat,
            |c| c.output_framerate = FrameRate::new(2, 1),
            |c| c.backlog = 100,
        ];
        for (way, config) in configs.into_iter().enumerate() {
            let feed = Feed::aligned(&units).config(config).with(|c| c.drop_undecodable = true);
            let run = feed.recorded().run();
            assert_eq!((run.units[0].au, run.shown()[0]), (0, keyframe), "{stream:?}, way {way}");
            assert!(longest_pause(&run) <= LONGEST_PAUSE, "{stream:?}, way {way}");
            assert_eq!(run.warnings(), []);
            assert_screen(&stream, 7, &run, &format!("way {way}"));
        }
    }
}

#[test]
fn an_intra_profile_gets_blank_pictures() {
    let file = clips::encoded("128x64", 1, 40, "keyint=1", "h265");
    assert!(Trace::of(&file.0).all("general_intra_constraint_flag", 1));
    let stream = without_table(&file.0);
    let run = Feed::of(&stream).from(0, dropping("1-30")).recorded().run();
    assert_eq!((run.summary.aus_hidden, run.summary.aus_repeated), (3, 0));
    assert_screen(&stream, 0, &run, "intra");
}

#[test]
fn a_stream_that_allows_no_filling_gets_one_warning_with_a_remedy() {
    let keyframe = Sequence::default().access_unit(&Picture::new(19, 0, &[]));
    let mut layered = keyframe.clone();
    layered[7] |= 0x10; // vps_max_layers_minus1
    for (unit, inspect, advice) in [
        (&layered, Inspect::SliceHeaders, "max-layer-id=0"),
        (&keyframe, Inspect::NalHeaders, "inspect=slice-headers"),
    ] {
        let warnings = |dropped: &str| {
            let feed = Feed::aligned([unit; 60]).config(|c| c.inspect = inspect);
            feed.from(0, dropping(dropped)).recorded().run().warnings()
        };
        assert_eq!(warnings("2-6"), []);
        assert!(matches!(warnings("2-50")[..], [only] if only.to_string().contains(advice)));
    }
}

proptest! {
    #![proptest_config(seeded(25))]

    #[test]
    fn the_promise_holds_under_any_live_changes(
        stream in prop::sample::select(streams_without_ends()),
        changes in prop::collection::vec((0.0..1.0, any_controls()), 1..8),
        lookahead in prop_oneof![Just(0), 1..20_u32],
        backlog in prop::sample::select(vec![0, 0, 20, 300]),
        rate in prop::sample::select(vec![0, 0, 1, 7]),
        fill in prop::sample::select(vec![Fill::Auto, Fill::Auto, Fill::Repeat]),
        has_parser in any::<bool>(),
    ) {
        let feed = Feed::of(&stream).config(|c| {
            c.lookahead = lookahead;
            c.backlog = backlog;
            c.output_framerate = FrameRate::new(rate, 1);
            c.fill = fill;
        });
        let mut feed = feed.changing(changes).recorded();
        feed.consumers.has_parser = has_parser;
        let run = feed.run();
        assert_screen(&stream, 0, &run, "live changes");
        // Where the DPB has no room for a repeat, the references are given up after twice the time.
        prop_assert!(longest_pause(&run) <= 2 * LONGEST_PAUSE + frame_time(2), "{:?}", run.kept());
    }
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn a_blank_picture_is_grey_for_any_layout(
        (width, height) in (32..200_u32, 32..120_u32),
        (ctb, least) in prop::sample::select(vec![(16, 8), (16, 16), (32, 8), (32, 32), (64, 8), (64, 16)]),
        largest_transform in prop::sample::select(vec![8, 16, 32]),
        transform_depth in 1..=2,
        chroma in prop::sample::select(vec!["gray", "yuv420p", "yuv422p", "yuv444p"]),
        tools in prop::sample::subsequence(vec!["wpp", "sao", "cu-lossless"], 0..=3),
    ) {
        let tools: String = tools.iter().map(|tool| format!(":{tool}=1")).collect();
        let options = format!(
            "{P_ONLY}:ctu={ctb}:min-cu-size={least}:max-tu-size={largest_transform}:\
             tu-intra-depth={transform_depth}:pools=2:wpp=0{tools}"
        );
        let size = format!("{}x{}", 2 * width, 2 * height);
        let file = clips::encoded_as(chroma, &size, 8, 2, &options, "h265");
        assert_blank_is_grey(&without_table(&file.0), &options);
    }
}

#[test]
fn a_blank_picture_is_grey_with_tiles_and_with_pcm() {
    for stream in ["hm-tiles-one-slice", "hm-4-layers-open-gop", "kvazaar-no-layers"].map(stream) {
        assert_blank_is_grey(&stream, "a bundled stream");
    }
}

/// No decoder shows a blank picture, so this one is made to.
#[track_caller]
fn assert_blank_is_grey(stream: &Stream, what: &str) {
    let run = Feed::of(stream).with(|c| c.keep = Keep::None).recorded().run();
    let mut bytes = run.units[0].bytes.clone();
    let slice = *nals::split(&bytes).iter().find(|nal| nals::nal_type(nal) == 19).unwrap();
    let header = slice.as_ptr() as usize - bytes.as_ptr() as usize + 2;
    // Two flags, 13 bits of PPS id and 3 of slice type come before pic_output_flag.
    bytes[header + 2] |= 0x20;
    let file = hevcthin_testing::TempPath::holding(&bytes);
    let output =
        hevcthin_testing::ffmpeg::run("ffmpeg", "-v warning -f hevc -i", &file.0, "-f rawvideo -");
    assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{what}");
    assert!(!output.stdout.is_empty() && output.stdout.iter().all(|&byte| byte == 128), "{what}");
}

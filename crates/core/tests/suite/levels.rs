// SPDX-License-Identifier: MPL-2.0

//! Each level limit, just met and just broken, for a stream and for a tile set.

use hevcthin_core::*;
use hevcthin_testing::core::{Feed, Thinned, check, frame_time};
use hevcthin_testing::streams::{bundled, extra, fault};
use hevcthin_testing::synthetic::{Bits, Hrd, Picture, Sequence, sei, timed};
use hevcthin_testing::{SECOND, nals};

const TILE_SETS: u8 = 139;

/// A message with one set.
fn tile_set(rectangles: &[(u32, u32)], level_idc: u8, high_tier: bool) -> Vec<u8> {
    let w = &mut Bits::default();
    w.u(3, 0b100).ue(0).ue(0).ue(rectangles.len() - 1);
    rectangles.iter().for_each(|&(first, last)| _ = w.ue(first).ue(last));
    sei(TILE_SETS, &w.u(1, 1).u(1, high_tier).u(8, level_idc).payload())
}

fn at_level(level_idc: u8, size: (u32, u32)) -> Sequence {
    let ctb_size = if level_idc < 150 { 16 } else { 32 };
    Sequence { levels: vec![level_idc], size, ctb_size, ..Sequence::default() }
}

fn rules(run: &Thinned, check: Check) -> Vec<Rule> {
    assert_ne!(run.summary.verdict(check), Verdict::Unchecked);
    run.broken(check).into_iter().map(|(rule, _)| rule).collect()
}

/// The rules that the stream breaks. A tile set that covers the picture must break the same.
#[track_caller]
fn broken(sequence: &Sequence, pictures: &[Picture], fps: (u32, u32)) -> Vec<Rule> {
    let run = |sequence: &Sequence, pictures: &[Picture]| {
        Feed::raw(&sequence.stream(pictures), 1 << 20).fps(fps.0, fps.1).run()
    };
    let of_stream = rules(&run(sequence, pictures), Check::Level);

    let mut with_set = pictures.to_vec();
    with_set[0].prefix = tile_set(
        &[(0, sequence.tiles.0 * sequence.tiles.1 - 1)],
        sequence.levels[0],
        sequence.high_tier,
    );
    let of_set = run(&Sequence { levels: vec![255], ..sequence.clone() }, &with_set);
    assert_eq!(rules(&of_set, Check::TileSets), of_stream);
    assert_eq!(rules(&of_set, Check::Level), []);
    of_stream
}

#[track_caller]
fn assert_limit(rule: Rule, limit: u32, broken_at: impl Fn(u32) -> Vec<Rule>) {
    assert_eq!(broken_at(limit), []);
    assert_eq!(broken_at(limit + 1), [rule]);
}

fn still(sequence: Sequence) -> Vec<Rule> {
    broken(&sequence, &Picture::chain(1), (1, 1))
}

fn sized(mut pictures: Vec<Picture>, au: usize, bytes: u32) -> Vec<Picture> {
    pictures[au].slices[0].1 = bytes as usize;
    pictures
}

#[test]
fn sizes_and_counts() {
    assert_limit(Rule::PictureSize, 192, |height| still(at_level(30, (192, height))));
    assert_limit(Rule::PictureDimension, 543, |width| still(at_level(30, (width, 16))));
    assert_limit(Rule::PictureDimension, 543, |height| still(at_level(30, (16, height))));
    assert_limit(Rule::TileColumns, 10, |count| {
        still(Sequence { tiles: (count, 1), ..at_level(150, (11 * 256, 64)) })
    });
    assert_limit(Rule::TileRows, 11, |count| {
        still(Sequence { tiles: (1, count), ..at_level(150, (256, 12 * 64)) })
    });
    for (height, limit) in [(96, 12), (97, 8), (144, 8), (145, 6)] {
        assert_limit(Rule::DpbSize, limit, |dpb_size| {
            still(Sequence { dpb_size, ..at_level(30, (192, height)) })
        });
    }
    assert_limit(Rule::SliceSegments, 20, |count| {
        let slices = (0..count).map(|address| (address, 0)).collect();
        broken(&at_level(63, (320, 192)), &[Picture { slices, ..Picture::new(19, 0, &[]) }], (1, 1))
    });
}

#[test]
fn sample_rate() {
    for count in [10, 200] {
        assert_limit(Rule::SampleRate, 60_000, |rate| {
            broken(&at_level(60, (320, 192)), &Picture::chain(count), (rate, 1000))
        });
    }
    assert_limit(Rule::SampleRate, 60, |time_scale| {
        let hrd = Hrd { schedules: vec![(64_000, 64_000, false)], time_scale, ..Hrd::default() };
        broken(
            &Sequence { hrd: Some(hrd), ..at_level(60, (320, 192)) },
            &timed(Picture::chain(3), 45_000),
            (1, 1),
        )
    });
}

#[test]
fn jitter_and_the_fallback_rate_break_no_rule() {
    let sequence = at_level(60, (320, 192));
    let units: Vec<Vec<u8>> =
        Picture::chain(400).iter().map(|picture| sequence.access_unit(picture)).collect();
    let jittered = Feed::aligned(&units)
        .stamped(|au| Some(frame_time(au) / 2 + au * 7919 % 15 * SECOND / 1000))
        .run();
    assert_eq!(rules(&jittered, Check::Level), []);
    let guessed = Feed::aligned(&units)
        .fps(0, 1)
        .config(|c| c.fallback_framerate = FrameRate::new(240, 1).unwrap())
        .run();
    assert_eq!(rules(&guessed, Check::Level), []);
    assert!(guessed.summary.notes.concat().contains("frame rate"));
}

#[test]
fn buffer_and_bit_rate_by_profile_and_tier() {
    // Profile, constraint flags, tier, level, then MaxCPB and MaxBR in bytes at the VCL point.
    let cases = [
        (1, 0, false, 30, 43_750, 16_000),
        (2, 0, true, 120, 3_750_000, 3_750_000),
        (4, 0b100_110_001, false, 30, 65_625, 24_000),
        (4, 0b111_000_001, false, 30, 87_500, 32_000),
        (4, 0b110_000_100, false, 30, 109_375, 80_000),
    ];
    for (profile_idc, constraints, high_tier, level_idc, size, rate) in cases {
        let sequence =
            Sequence { profile_idc, constraints, high_tier, ..at_level(level_idc, (64, 64)) };
        assert_limit(Rule::CpbSize, size, |bytes| {
            broken(&sequence, &sized(Picture::chain(2), 1, bytes), (1, 1))
        });
        assert_limit(Rule::BitRate, rate / 2, |bytes| {
            broken(&sequence, &sized(sized(Picture::chain(3), 1, size), 2, bytes), (2, 1))
        });
    }
}

#[test]
fn signalled_schedules() {
    let with = |schedules: Vec<(u64, u64, bool)>| {
        let sequence = Sequence {
            hrd: Some(Hrd { schedules, time_scale: 10, ..Hrd::default() }),
            ..at_level(120, (64, 64))
        };
        rules(&check(&sequence.stream(&timed(Picture::chain(2), 9000))), Check::Level)
    };
    assert_limit(Rule::BitRate, 13_200_000 / 64, |rate| {
        with(vec![(u64::from(rate) * 64, 64_000, false)])
    });
    assert_limit(Rule::CpbSize, 13_200_000 / 16, |size| {
        with(vec![(64_000, u64::from(size) * 16, false)])
    });
    assert_eq!(with(vec![(64_000, 64_000, false), (64_000_000, 64_000, false)]), []);
}

#[test]
fn compression_ratio() {
    let first = 320 * 192 * 3 / 4;
    assert_limit(Rule::CompressionRatio, first, |bytes| {
        broken(&at_level(60, (320, 192)), &sized(Picture::chain(1), 0, bytes), (1, 1))
    });

    let hrd =
        Hrd { schedules: vec![(1_600_000, 1_600_000, false)], time_scale: 30, ..Hrd::default() };
    let sequence = Sequence { hrd: Some(hrd), ..at_level(60, (320, 192)) };
    let mut pictures = timed(Picture::chain(2), 90_000);
    let timing_sei = nals::split(&sequence.access_unit(&pictures[1]))[0].len() as u32;
    let later =
        |pictures: &[Picture], bytes| check(&sequence.stream(&sized(pictures.to_vec(), 1, bytes)));
    assert_limit(Rule::CompressionRatio, 92_160 - timing_sei, |bytes| {
        rules(&later(&pictures, bytes), Check::Level)
    });
    pictures[0].prefix = tile_set(&[(0, 0)], 60, false);
    assert_limit(Rule::CompressionRatio, 92_160, |bytes| {
        rules(&later(&pictures, bytes), Check::TileSets)
    });
}

#[test]
fn thinning_lowers_the_level() {
    let mut pictures = Picture::chain(300);
    for picture in &mut pictures[1..] {
        (picture.temporal_id, picture.refs) = (picture.poc as u8 % 2, vec![(picture.poc - 1) & !1]);
    }
    let levels = |lower, limit| {
        let bytes =
            Sequence { levels: vec![lower, 150], ..at_level(150, (1920, 1088)) }.stream(&pictures);
        let summary =
            Feed::raw(&bytes, 4096).fps(120, 1).with(|c| c.max_temporal_id = limit).run().summary;
        (
            summary.signalled_level.unwrap().to_string(),
            summary.minimum_level.unwrap().to_string(),
            summary.violations,
        )
    };
    assert_eq!(levels(123, 1), ("5".into(), "5".into(), 0));
    assert_eq!(levels(123, 0), ("4.1".into(), "4.1".into(), 0));
    assert_eq!(levels(120, 0), ("4".into(), "4.1".into(), 1));
}

#[test]
fn an_unknown_profile_or_level_is_unchecked() {
    for (sequence, word) in [
        (at_level(210, (64, 64)), "level_idc 210"),
        (Sequence { profile_idc: 30, ..Sequence::default() }, "profile_idc 30"),
    ] {
        let summary = check(&sequence.stream(&Picture::chain(2))).summary;
        assert_eq!(summary.verdict(Check::Level), Verdict::Unchecked);
        assert!(summary.notes.concat().contains(word));
    }
    let no_level = check(&at_level(91, (64, 64)).stream(&Picture::chain(2)));
    assert_eq!(no_level.broken(Check::Level), [(Rule::UnknownLevel, 0)]);
}

#[test]
fn sets_of_several_rectangles_on_an_explicit_grid_that_changes() {
    // Columns of 32, 64 and 8 samples, and rows of 16 and 24.
    let sequence = Sequence { tiles: (3, 2), tile_sizes: vec![2, 4, 1], ..at_level(93, (104, 40)) };
    let mut pictures = Picture::chain(3);
    pictures
        .iter_mut()
        .for_each(|picture| picture.slices = [0, 2, 6, 7, 9, 13].into_iter().zip(20..).collect());
    pictures[0].prefix = tile_set(&[(0, 0), (5, 5)], 90, false);
    pictures[2].prefix = tile_set(&[(1, 5), (1, 4)], 90, false);
    let sets = check(&sequence.stream(&pictures)).tile_sets();
    let measured: Vec<_> = sets
        .iter()
        .map(|s| [s.width, s.height, s.tile_columns, s.tile_rows, s.slice_segments, s.bytes])
        .collect();
    assert_eq!(measured, [[40, 40, 2, 2, 2, 2 * (20 + 25)], [72, 40, 2, 2, 4, 21 + 22 + 24 + 25]]);
}

#[test]
fn wavefronts_give_each_row_of_a_tile_its_own_substream() {
    let sequence = Sequence { tiles: (2, 2), wavefronts: true, ..at_level(93, (64, 48)) };
    let each_tile = sei(TILE_SETS, &Bits::default().u(3, 0b110).payload());
    // The upper tiles have one row of CTBs, and the lower ones two.
    let picture = Picture { entry_points: vec![10, 20, 30, 40, 50], ..Picture::new(19, 0, &[]) };
    let header = nals::split(&sequence.access_unit(&picture))[3].len() as u64;
    let picture =
        Picture { prefix: each_tile, slices: vec![(0, header as usize + 210)], ..picture };
    let sets = check(&sequence.access_unit(&picture)).tile_sets();
    assert_eq!(sets.iter().map(|set| set.bytes).collect::<Vec<_>>(), [header + 10, 20, 70, 110]);
}

#[test]
fn the_slice_headers_of_real_encoders_are_read_to_their_entry_points() {
    let each_tile = sei(TILE_SETS, &Bits::default().u(3, 0b110).payload());
    for stream in
        bundled().into_iter().chain(extra()).filter(|stream| !stream.name.contains("tile"))
    {
        let nals = nals::split(&stream.bytes);
        let is_slice = |nal: &[u8]| nals::nal_type(nal) < 32;
        let announced = nals.iter().flat_map(|&nal| {
            (is_slice(nal) && nal[2] >= 0x80).then(|| &each_tile[4..]).into_iter().chain([nal])
        });
        let run = Feed::raw(&nals::join(announced), 4096).run();
        assert!(
            run.violations().iter().all(|violation| violation.rule != Rule::Syntax),
            "{stream:?}"
        );
        let charged: u64 = run.tile_sets().iter().map(|set| set.bytes).sum();
        assert_eq!(
            charged as usize,
            nals.iter().filter(|nal| is_slice(nal)).map(|nal| nal.len()).sum::<usize>()
        );
    }
}

#[test]
fn tiles_outside_the_grid_are_a_syntax_violation() {
    for rectangle in [(0, 6), (9, 9), (2, 3), (4, 1)] {
        let mut pictures = Picture::chain(3);
        pictures[0].prefix = tile_set(&[rectangle], 90, false);
        let run = check(&Sequence { tiles: (3, 2), ..Sequence::default() }.stream(&pictures));
        assert_eq!(run.broken(Check::TileSets), [(Rule::Syntax, 0)]);
    }
}

fn minimum_level(sequence: Sequence) -> String {
    let run = Feed::raw(&sequence.stream(&Picture::chain(1)), 4096).fps(1, 1).run();
    run.summary.minimum_level.unwrap().to_string()
}

#[test]
fn the_high_tier_starts_at_level_4() {
    let high = |level_idc| Sequence { high_tier: true, ..at_level(level_idc, (64, 64)) };
    assert_eq!(still(high(120)), []);
    assert_eq!(still(high(93)), [Rule::Tier]);
    assert_eq!(minimum_level(high(123)), "4");
}

#[test]
fn small_blocks_end_at_level_5() {
    let with = |level_idc, ctb_size, size| Sequence { ctb_size, ..at_level(level_idc, size) };
    for (level_idc, ctb_size) in [(123, 16), (150, 32), (150, 64)] {
        assert_eq!(still(with(level_idc, ctb_size, (64, 64))), []);
    }
    for level_idc in [150, 189] {
        assert_eq!(still(with(level_idc, 16, (64, 64))), [Rule::CtbSize]);
    }
    assert_eq!(minimum_level(with(150, 16, (2048, 1088))), "4");
    assert_eq!(minimum_level(with(150, 32, (2048, 1096))), "5");
    assert_eq!(minimum_level(with(150, 16, (2048, 1096))), "8.5");
}

#[test]
fn level_6_3() {
    assert_limit(Rule::PictureSize, 6528, |height| still(at_level(189, (12_288, height))));
    assert_limit(Rule::SampleRate, 60_000, |rate| {
        broken(&at_level(189, (12_288, 6528)), &Picture::chain(10), (rate, 1000))
    });
    assert_eq!(minimum_level(at_level(189, (8192, 4352))), "6");
    assert_eq!(minimum_level(at_level(189, (8192, 4360))), "6.3");
}

#[test]
fn relabelled_files() {
    let read = |name| check(&std::fs::read(fault(name)).unwrap());
    assert_eq!(rules(&read("high-tier-level2.h265"), Check::Level), [Rule::Tier]);
    assert_eq!(rules(&read("ctb16-level5.h265"), Check::Level), [Rule::CtbSize]);
    let run = read("level-6.3.h265");
    assert_eq!(run.summary.signalled_level.unwrap().to_string(), "6.3");
    // It has the blocks of 16 samples too.
    assert_eq!(rules(&run, Check::Level), [Rule::CtbSize]);
}

/// With the value and its limit if `beyond` has words, and else conforming. It is said once.
#[track_caller]
fn assert_profile(sequence: Sequence, beyond: Option<(&str, u64, u64)>) {
    let run = check(&sequence.stream(&[Picture::chain(1), Picture::chain(1)].concat()));
    let Some((words, value, limit)) = beyond else {
        return assert_eq!(rules(&run, Check::Level), []);
    };
    assert_eq!(rules(&run, Check::Level), [Rule::Profile]);
    let violation = run.violations()[0];
    assert_eq!(violation.value_and_limit, Some((value, limit)));
    assert!(violation.text.contains(words), "{}", violation.text);
}

#[test]
fn what_the_main_profiles_allow() {
    for (profile_idc, depth) in [(1, 8), (2, 10), (3, 8)] {
        let main = || Sequence { profile_idc, ..at_level(93, (512, 128)) };
        assert_profile(Sequence { bit_depths: (depth, depth), ..main() }, None);
        for bit_depths in [(depth + 1, depth), (depth, depth + 1)] {
            let beyond = ("bit depth", u64::from(depth) + 1, depth.into());
            assert_profile(Sequence { bit_depths, ..main() }, Some(beyond));
        }
        for chroma_format_idc in [0, 2, 3] {
            let beyond = ("chroma format", chroma_format_idc.into(), 1);
            assert_profile(Sequence { chroma_format_idc, ..main() }, Some(beyond));
        }
        let tiled =
            |sizes: [u32; 2]| Sequence { tiles: (2, 2), tile_sizes: sizes.into(), ..main() };
        assert_profile(tiled([16, 4]), None);
        for columns in [15, 17] {
            assert_profile(tiled([columns, 4]), Some(("width of the smallest tile", 240, 256)));
        }
        for rows in [3, 5] {
            assert_profile(tiled([16, rows]), Some(("height of the smallest tile", 48, 64)));
        }
    }
    let (profile_idc, constraints) = (4, 0b110_100_001);
    let wider = Sequence { bit_depths: (10, 10), chroma_format_idc: 2, ..Sequence::default() };
    assert_profile(Sequence { profile_idc, constraints, ..wider }, None);
}

#[test]
fn no_main_profile_has_blocks_of_8_samples() {
    assert_profile(Sequence { ctb_size: 8, ..Sequence::default() }, Some(("CTB size", 8, 16)));
}

// SPDX-License-Identifier: MPL-2.0

//! Interlaced video, whose fields are separate pictures.

use hevcthin_core::{FrameRate, Trim};
use hevcthin_testing::clips::encoded;
use hevcthin_testing::core::{Feed, frame_time};
use hevcthin_testing::judges::assert_promise;

#[test]
fn a_limit_keeps_pairs_whole_but_where_it_ends_a_gop() {
    for options in ["interlace=tff", "interlace=bff:bframes=3:b-adapt=0", "interlace=tff:bframes=0"]
    {
        let file = encoded("128x64", 30, 120, options, "h265");
        let bytes = std::fs::read(&file.0).unwrap();
        let feed = || Feed::raw(&bytes, 4096).fps(30, 1);
        let first = feed().run().units.iter().map(|unit| unit.pts).min().unwrap();
        let run = feed().with(|c| c.max_framerate = FrameRate::new(15, 1)).run();
        assert_promise(&file.0, &run.bytes, run.units.len(), options);
        let places: Vec<u64> =
            run.units.iter().map(|unit| (unit.pts - first + 1000) / 33_333_333).collect();
        let alone = places.iter().filter(|&place| !places.contains(&(place ^ 1))).count();
        // The partner of a GOP's last field may predict from the next, which the limit has refused.
        assert!(alone <= 4 && places.len() >= 55, "{options}: {alone} of {places:?}");
    }
}

#[test]
fn a_cut_goes_by_the_earlier_field_of_each_frame() {
    // With an odd distance, every other keyframe is the second field of its frame.
    for options in ["interlace=tff:bframes=0", "interlace=bff:bframes=3:b-adapt=0:keyint=15"] {
        let bytes = std::fs::read(&encoded("128x64", 30, 60, options, "h265").0).unwrap();
        let feed = || Feed::raw(&bytes, 4096).fps(30, 1);
        let first = feed().run().units.iter().map(|unit| unit.pts).min().unwrap();
        let just_before = |place| (first + frame_time(place)).cast_signed() - 600_000;
        for start in 12..20 {
            for end in 42..48 {
                let trim = Trim::new(just_before(start)..just_before(end), true);
                let run = feed().config(|c| c.trim = Some(trim)).run();
                let shown = run.units.iter().filter(|unit| unit.is_shown);
                let mut places =
                    Vec::from_iter(shown.map(|unit| (unit.pts - first + 1000) / frame_time(1)));
                places.sort_unstable();
                let frames = start.next_multiple_of(2)..end.next_multiple_of(2);
                assert_eq!(places, Vec::from_iter(frames), "{options}: {start} to {end}");
            }
        }
    }
}

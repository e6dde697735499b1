// SPDX-License-Identifier: MPL-2.0

//! Interlaced video, whose fields are separate pictures.

use hevcthin_core::FrameRate;
use hevcthin_testing::clips::encoded;
use hevcthin_testing::core::Feed;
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

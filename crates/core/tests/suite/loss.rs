// SPDX-License-Identifier: MPL-2.0

//! `drop-undecodable` on input that has lost slices.

use hevcthin_testing::clips::encoded;
use hevcthin_testing::core::Feed;
use hevcthin_testing::judges::assert_promise;
use hevcthin_testing::nals;

#[test]
fn a_slice_that_is_lost_from_keyframes_in_a_row_is_seen_each_time() {
    let file = encoded("192x192", 30, 60, "keyint=10:bframes=0:slices=3", "h265");
    let bytes = std::fs::read(&file.0).unwrap();
    for (lossy, is_flagged) in [(0..2, false), (2..5, false), (0..2, true), (2..5, true)] {
        let whole = Feed::raw(&bytes, 4096).run().units;
        let units: Vec<Vec<u8>> = (whole.iter())
            .map(|unit| {
                let mut rest = nals::split(&unit.bytes);
                if unit.au % 10 == 0 && lossy.contains(&(unit.au / 10)) {
                    rest.remove(rest.len() - 2);
                }
                nals::join(rest)
            })
            .collect();
        let mut feed = Feed::aligned(&units).with(|c| c.drop_undecodable = true);
        lossy.clone().for_each(|gop| feed.blocks[gop as usize * 10].1.discont = is_flagged);
        assert_promise(&file.0, &feed.run().bytes, 60 - 10 * lossy.count(), "lost slices");
    }
}

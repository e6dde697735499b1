// SPDX-License-Identifier: MPL-2.0

//! Each level limit, just met and just broken, for a stream and for a tile set.

use crate::support::pipeline::{RAW_30_FPS, launch, source};
use hevcthin_testing::nals;
use hevcthin_testing::streams::stream;

#[test]
fn every_byte_of_slice_data_is_charged_to_one_tile() {
    for stream in ["hm-tiles-each-a-set", "hm-tiles-one-slice"].map(stream) {
        let (said, _) =
            launch(&format!("{} ! {RAW_30_FPS} ! hevcthin ! fakesink", source(&stream.path)));
        let sets = said.named("tile-set");
        assert_eq!(sets.len(), 6);
        for (id, set) in (0..).zip(&sets) {
            let fields = ["id", "width", "height", "tile-columns", "tile-rows", "slice-segments"];
            assert_eq!(fields.map(|name| set.get::<u64>(name).unwrap()), [id, 256, 128, 1, 1, 1]);
            assert_eq!(set.get("minimum-level"), Ok("2"));
            assert!(
                set.get::<u64>("bitrate")
                    .unwrap()
                    .abs_diff(set.get::<u64>("bytes").unwrap() * 8 * 30 / 17)
                    <= 1
            );
        }
        let slices = nals::split(&stream.bytes).into_iter().filter(|nal| nals::nal_type(nal) < 32);
        let charged: u64 = sets.iter().map(|set| set.get::<u64>("bytes").unwrap()).sum();
        assert_eq!(charged as usize, slices.map(<[u8]>::len).sum::<usize>());
    }
}

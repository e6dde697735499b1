// SPDX-License-Identifier: MPL-2.0

//! Thinning by NAL unit headers alone, and the POC in delimiters.

use hevcthin_core::*;
use hevcthin_testing::core::{Feed, controls, dropping};
use hevcthin_testing::nals;
use hevcthin_testing::nals::DELIMITER;
use hevcthin_testing::streams::{intact, stream};

#[test]
fn a_relay_picks_the_same_access_units_from_scrambled_data() {
    for stream in ["delimiters-with-poc", "hm-low-delay-3-layers"].map(stream) {
        let scramble = |nal: &[u8]| -> Vec<u8> {
            let is_clear = |at: usize| at < 2 || nals::nal_type(nal) == DELIMITER;
            let noise =
                |at: usize| if at == 2 { nal[2] & 0x80 | 0x15 } else { (at * 37) as u8 | 4 };
            (0..nal.len()).map(|at| if is_clear(at) { nal[at] } else { noise(at) }).collect()
        };
        let clear: Vec<Vec<u8>> =
            stream.access_units().into_iter().map(|au| nals::join(nals::split(au))).collect();
        let scrambled: Vec<Vec<u8>> =
            clear.iter().map(|au| nals::join(nals::split(au).into_iter().map(scramble))).collect();
        let [plain, noisy] = [&clear, &scrambled].map(|units| {
            (Feed::aligned(units).config(|c| c.inspect = Inspect::NalHeaders))
                .from(0, dropping("3,30"))
                .from(40, controls(|c| c.max_temporal_id = 0))
                .from(53, controls(|c| c.max_bitrate = 100_000))
                .run()
        });
        assert_eq!(plain.kept(), noisy.kept());
        assert_eq!(noisy.summary.violations, 0);
        assert!(Check::ALL.iter().all(|&check| noisy.summary.verdict(check) == Verdict::Unchecked));
    }
}

#[test]
fn headers_alone_remove_at_least_the_dependents_and_resume() {
    for stream in intact().into_iter().filter(|stream| stream.rows.len() < 200) {
        for au in 0..stream.rows.len() as u64 {
            let run = Feed::of(&stream)
                .config(|c| c.inspect = Inspect::NalHeaders)
                .from(0, dropping(au))
                .run();
            let (kept, implied) = (run.kept(), stream.with_dependents([au]));
            assert!(kept.iter().all(|kept| !implied.contains(kept)), "{stream:?} without {au}");
            assert!(
                stream
                    .indices(|row| row.is_irap())
                    .iter()
                    .all(|key| *key == au || kept.contains(key))
            );
            run.assert_in_order(&stream, &format!("without {au}"));
        }
    }
    // The next TSA picture of the top sub-layer resumes it.
    let stream = stream("hm-4-layers-open-gop");
    let top = stream.indices(|row| row.temporal_id == 3)[1];
    let run =
        Feed::of(&stream).config(|c| c.inspect = Inspect::NalHeaders).from(0, dropping(top)).run();
    assert_eq!(run.units.len(), 96);
}

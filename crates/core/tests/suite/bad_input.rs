// SPDX-License-Identifier: MPL-2.0

//! Input that is damaged or hostile.

use crate::removal::any_controls;
use hevcthin_core::*;
use hevcthin_testing::core::{Feed, check};
use hevcthin_testing::streams::{bundled, stream};
use hevcthin_testing::synthetic::{Bits, nal};
use hevcthin_testing::{nals, seeded};
use proptest::prelude::*;

#[test]
fn junk_zeros_and_a_cut_end_go_on_unchanged() {
    let stream = stream("x265-camera-p-only");
    let units = stream.access_units();
    let input = [b"\x07junk", units[0], &[0; 9], units[1], &units[2][..30]].concat();
    for block_size in [1, 5, 4096] {
        let run = Feed::raw(&input, block_size).run();
        assert_eq!((run.bytes == input, run.summary.aus_out, run.summary.violations), (true, 3, 0));
    }
}

#[test]
fn an_unreadable_access_unit_is_reported_and_goes_on_unless_its_header_removes_it() {
    let stream = stream("hm-4-layers-open-gop");
    let mut units: Vec<Vec<u8>> = stream.access_units().into_iter().map(<[u8]>::to_vec).collect();
    let au = stream.indices(|row| row.temporal_id == 3)[2];
    units[au as usize] = nal(0, 3, &[0x80, 0, 0, 0, 0, 0xff]);
    let run = Feed::aligned(&units).run();
    assert_eq!(
        (run.bytes == units.concat(), run.broken(Check::OutputOrder)),
        (true, vec![(Rule::Syntax, au)])
    );
    assert!(run.violations()[0].text.contains("slice_pic_parameter_set_id"));
    assert_eq!(Feed::aligned(&units).with(|c| c.max_temporal_id = 2).run().units.len(), 49);
}

#[test]
fn a_slice_header_that_cannot_be_rewritten_is_reported() {
    let stream = stream("x265-camera-p-only");
    let mut units: Vec<Vec<u8>> = stream.access_units().into_iter().map(<[u8]>::to_vec).collect();
    // What is left ends behind the reference picture set.
    let slice = nals::split(&units[1]).into_iter().find(|nal| nals::nal_type(nal) == 1).unwrap();
    units[1] = nals::join([&slice[..5]]);
    assert_eq!(Feed::aligned(&units).run().broken(Check::OutputOrder), []);
    let run = Feed::aligned(&units).config(|c| c.output_framerate = FrameRate::new(5, 1)).run();
    assert_eq!(run.broken(Check::OutputOrder), [(Rule::Syntax, 1)]);
    assert!(run.violations()[0].text.contains("broken past its start"));
}

#[test]
fn controls_past_their_range_remove_nothing() {
    let stream = stream("x265-2-layers");
    let run =
        Feed::of(&stream).with(|c| (c.max_temporal_id, c.rate_window) = (u8::MAX, u64::MAX)).run();
    assert!(run.bytes == stream.bytes);
}

#[test]
fn endless_input_ends_in_an_error() {
    let start = stream("x265-camera-p-only").access_units()[0].to_vec();
    let error = |start: &[u8], pattern: &[u8]| {
        let block = pattern.repeat((1 << 20) / pattern.len());
        let mut feed = Feed::raw(start, 4096);
        feed.blocks.extend(std::iter::repeat_n((&block[..], BlockInfo::default()), 1024));
        feed.try_run().unwrap_err().to_string()
    };
    assert!(error(&[], &[0xa5]).contains("no H.265 start code"));
    assert!(error(&[], &[0]).contains("no H.265 start code"));
    assert!(error(&[], &[0, 0, 1]).contains("no H.265 start code"));
    assert!(error(&start, &[0xa5]).contains("256 MiB"));
}

#[test]
fn floods_and_huge_counts_are_violations() {
    let stream = stream("x265-camera-p-only");
    let huge_sps =
        nal(33, 0, &Bits::default().u(8, 1).u(48, 0).u(48, 0).ue(0).ue(1).ue(u32::MAX - 1).bytes());
    for bad in [[0, 0, 1].repeat(1_000_000), nal(39, 0, &[]).repeat(100_000), huge_sps] {
        let input = [stream.access_units()[0], &bad, &stream.bytes].concat();
        let run = check(&input);
        assert!(
            run.bytes == input
                && run.violations().iter().any(|violation| violation.rule == Rule::Syntax)
        );
    }
}

proptest! {
    #![proptest_config(seeded(600))]

    #[test]
    fn mutated_headers_never_panic_and_lose_no_byte(
        stream in prop::sample::select(bundled().into_iter().filter(|stream| stream.bytes.len() < 100_000).collect::<Vec<_>>()),
        mutations in prop::collection::vec((0.0..1.0_f64, 0..48_usize, any::<u8>()), 1..12),
        controls in any_controls(),
        block_size in 20..9000_usize,
        choices in any::<[usize; 4]>(),
    ) {
        let starts: Vec<usize> = nals::split(&stream.bytes).iter().map(|nal| nal.as_ptr().addr() - stream.bytes.as_ptr().addr()).collect();
        let mut input = stream.bytes.clone();
        for (place, offset, value) in mutations {
            // The first units are the parameter sets, where a change reaches furthest.
            let at = starts[(place.powi(4) * starts.len() as f64) as usize] + offset;
            input[at.min(stream.bytes.len() - 1)] = value;
        }
        if let Ok(run) = Feed::raw(&input, block_size).try_run() {
            prop_assert!(run.bytes == input);
        }
        let feed = Feed::raw(&input, block_size).from(0, controls).config(|c| {
            c.lookahead = choices[0] as u32 % 3 * 5;
            c.timing_info = [TimingInfo::Keep, TimingInfo::Strip, TimingInfo::Rewrite][choices[1] % 3];
            c.delimiter_poc = [DelimiterPoc::Keep, DelimiterPoc::Insert, DelimiterPoc::Strip][choices[2] % 3];
            c.hrd_bitrate = choices[3] as u64 % 2 * 100_000;
        });
        if let Ok(run) = feed.try_run() {
            prop_assert_eq!(run.summary.bytes_out as usize, run.bytes.len());
        }
    }
}

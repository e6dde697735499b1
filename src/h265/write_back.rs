//! Whatever is parsed and written back unchanged gives the same bytes.

use super::bits::stop_bit;
use super::hrd::{Hrd, HrdSyntax};
use super::rbsp::unescape;
use super::sei::buffering_period::BufferingPeriod;
use super::sei::pic_timing::{PicTiming, PicTimingSyntax};
use super::sei::{self, Message};
use super::sps::Sps;
use super::vps::Vps;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// The types and RBSPs of the NAL units of some bundled streams.
fn streams() -> Vec<Vec<(u8, Vec<u8>)>> {
    let names = [
        "hm-hrd-4-layers",
        "hm-hrd-decoding-units",
        "x265-hrd-vbr",
        "timing-delay-wraps",
        "kvazaar-no-layers",
    ];
    let nals = |name| {
        let bytes = std::fs::read(format!("tests/streams/{name}.h265")).unwrap();
        let starts: Vec<usize> = memchr::memmem::find_iter(&bytes, &[0, 0, 1]).collect();
        let nal = |pair: &[usize]| {
            (
                bytes[pair[0] + 3] >> 1,
                trimmed(unescape(&bytes[pair[0] + 5..pair[1]], &mut Vec::new())),
            )
        };
        starts.windows(2).map(nal).collect()
    };
    names.map(nals).into()
}

fn trimmed(rbsp: &[u8]) -> Vec<u8> {
    rbsp[..rbsp.len().min(stop_bit(rbsp) / 8 + 1)].to_vec()
}

fn written_back(nal_type: u8, rbsp: &[u8], syntax: HrdSyntax) -> Option<Vec<u8>> {
    let mut written = Vec::new();
    match nal_type {
        32 => Vps::parse(rbsp, syntax).ok()?.write(rbsp, &mut written),
        _ => Sps::parse(rbsp, syntax).map(|sps| sps.write(rbsp, &sps.vui, &mut written)).ok()?,
    }
    Some(written)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Default::default() })]

    #[test]
    fn parameter_sets(
        (nal_type, mut rbsp) in prop::sample::select(Vec::from_iter(streams().concat().into_iter().filter(|nal| matches!(nal.0, 32 | 33)))),
        flips in prop::collection::vec(any::<prop::sample::Index>(), 0..4),
        extension in prop::collection::vec(any::<u8>(), 0..40),
        syntax in prop::sample::select(vec![HrdSyntax::Standard, HrdSyntax::N0094]),
    ) {
        prop_assert_eq!(written_back(nal_type, &rbsp, HrdSyntax::Standard), Some(rbsp.clone()));
        for bit in flips.iter().map(|flip| flip.index(rbsp.len() * 8)).collect::<Vec<_>>() {
            rbsp[bit / 8] ^= 0x80 >> (bit % 8);
        }
        // Room for whatever the flips have switched on.
        rbsp.extend(extension.into_iter().chain([0xff; 64]));
        if let Some(written) = written_back(nal_type, &rbsp, syntax) {
            prop_assert_eq!(written, rbsp);
        }
    }
}

#[test]
fn timing_messages() {
    let mut compared = 0;
    for nals in streams() {
        let sps = Sps::parse(&nals.iter().find(|nal| nal.0 == 33).unwrap().1, HrdSyntax::Standard)
            .unwrap();
        let Some(hrd @ Hrd { common, .. }) =
            sps.vui.hrd.as_ref().filter(|hrd| hrd.common.sub_pic.is_none())
        else {
            continue;
        };
        let syntax = PicTimingSyntax {
            frame_field_info_present: sps.vui.frame_field_info_present,
            hrd: Some(common),
            has_period: false,
        };
        for Message { payload_type, payload } in
            nals.iter().filter(|nal| nal.0 == 39).flat_map(|nal| sei::messages(&nal.1).flatten())
        {
            let mut written = Vec::new();
            match payload_type {
                sei::BUFFERING_PERIOD => {
                    BufferingPeriod::parse(payload, hrd, 6).unwrap().write(common, &mut written)
                }
                sei::PIC_TIMING => PicTiming::parse(payload, syntax, &mut Vec::new())
                    .unwrap()
                    .write(syntax, &mut written),
                _ => continue,
            }
            assert_eq!(written, payload);
            compared += 1;
        }
    }
    assert!(compared > 300);
}

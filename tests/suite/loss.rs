// SPDX-License-Identifier: MPL-2.0

//! `drop-undecodable` behind a depayloader that loses packets.

use crate::support::decoder::decoded;
use crate::support::pipeline::{Passed, Said, parse, source};
use gst::prelude::*;
use hevcthin_testing::clips::encoded;
use hevcthin_testing::ffmpeg::assert_in_order;
use std::sync::Mutex;

/// The chance of losing a packet after one that has arrived, and after one that was lost.
const LOSSES: [(f64, f64); 3] = [(0.01, 0.01), (0.05, 0.05), (0.01, 0.85)];

fn after_loss(start: &str, alignment: &str, seed: u64, chances: (f64, f64)) -> (Said, Vec<String>) {
    let pipeline = parse(&format!(
        "{start} ! h265parse ! rtph265pay name=pay mtu=700 config-interval=-1 ! rtph265depay {alignment} \
         ! hevcthin drop-undecodable=true ! avdec_h265 name=decoder max-threads=1 ! fakesink"
    ));
    let pad = |name: &str| pipeline.by_name(name).unwrap().static_pad("src").unwrap();
    let state = Mutex::new((seed.wrapping_mul(0x9e37_79b9_7f4a_7c15), false));
    let is_lost = move || {
        let (random, was_lost) = &mut *state.lock().unwrap();
        *random =
            random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        let chance = if *was_lost { chances.1 } else { chances.0 };
        *was_lost = ((*random >> 40) as f64) < chance * f64::from(1 << 24);
        *was_lost
    };
    pad("pay").add_probe(
        gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST,
        move |_, info| {
            match info.buffer_list_mut() {
                Some(list) => {
                    let left = list.iter_owned().filter(|_| !is_lost()).collect();
                    *list = left;
                }
                None if is_lost() => return gst::PadProbeReturn::Drop,
                None => {}
            }
            gst::PadProbeReturn::Ok
        },
    );
    let passed = Passed::watch(&pad("decoder"));
    pipeline.set_state(gst::State::Playing).unwrap();
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    (said, passed.lock().unwrap().sums())
}

#[test]
fn no_broken_picture_is_shown_when_packets_are_lost() {
    let seeds = hevcthin_testing::seeded(4).cases.into();
    for options in ["slices=1:bframes=0", "slices=3:bframes=0", "slices=3:bframes=3"] {
        let file = encoded("192x192", 30, 150, &format!("keyint=15:crf=36:{options}"), "mp4");
        let whole = decoded(&source(&file.0));
        // A depayloader can also give NAL units one by one, which moves its DISCONT flags.
        for alignment in ["", "! video/x-h265,alignment=nal"] {
            for chances in LOSSES {
                let mut shown = 0;
                for seed in 1..=seeds {
                    let (said, pictures) = after_loss(&source(&file.0), alignment, seed, chances);
                    let what = format!("{options} {alignment} {chances:?}, seed {seed}");
                    assert_in_order(&whole, &pictures, said.count("aus-out"), &what);
                    shown += pictures.len() as u64;
                }
                assert!(shown > 10 * seeds, "{options} {alignment} {chances:?}: {shown}");
            }
        }
    }
}

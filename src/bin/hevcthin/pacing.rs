// SPDX-License-Identifier: MPL-2.0

//! Lets buffers reach a muxer in batches.
//!
//! A muxer takes one buffer at a time from each reader's thread, and waking a thread for each costs
//! more than the writing. So it gets room for many, and a reader that is well ahead naps.

use gst::prelude::*;
use gst_base::prelude::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// Past this much of a track, the muxer itself blocks the reader.
const ROOM: gst::ClockTime = gst::ClockTime::from_seconds(8);
/// A reader naps once this much waits at the muxer. It fits the processor's cache.
const BATCH_BYTES: usize = 3 << 20;
/// A smaller buffer counts as this much, so that a batch has 200 at most.
const LEAST_BYTES: usize = BATCH_BYTES / 200;
const NAP: Duration = Duration::from_micros(500);

pub fn pace(input: &gst::Pad) {
    let muxer = input.parent().and_downcast::<gst_base::Aggregator>();
    let (Some(muxer), Some(input)) = (muxer, input.downcast_ref::<gst_base::AggregatorPad>())
    else {
        return;
    };
    muxer.set_property("latency", ROOM);
    let weight = |buffer: &gst::Buffer| buffer.size().max(LEAST_BYTES);
    let waiting = Arc::new(AtomicUsize::new(0));
    let shared = waiting.clone();
    input.set_emit_signals(true);
    input.connect_buffer_consumed(move |_, buffer| {
        let _ = shared
            .fetch_update(Relaxed, Relaxed, |bytes| Some(bytes.saturating_sub(weight(buffer))));
    });
    input.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        if waiting.fetch_add(info.buffer().map_or(0, weight), Relaxed) > BATCH_BYTES {
            std::thread::sleep(NAP);
        }
        gst::PadProbeReturn::Ok
    });
}

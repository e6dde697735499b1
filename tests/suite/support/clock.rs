// SPDX-License-Identifier: MPL-2.0

//! Tells when an infinitely fast machine would show each picture, however busy this one is.

use gst::prelude::*;
use hevcthin_testing::watchdog::PATIENCE;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// A clock that moves only when nothing else can. A picture is then late only if something holds
/// it back until a later time, and never because the machine is busy.
///
/// It suits a file source with one sink, or with two that each have a `queue`.
pub struct IdleClock {
    clock: gst_check::TestClock,
    sinks: Vec<gst::Pad>,
    queues: Vec<Queue>,
}

impl IdleClock {
    pub fn of(pipeline: &gst::Pipeline) -> Self {
        let clock = gst_check::TestClock::new();
        pipeline.use_clock(Some(&clock));
        let elements = || pipeline.iterate_recurse().into_iter().map(Result::unwrap);
        let sinks = elements().filter(|element| element.is::<gst_base::BaseSink>());
        let queues = elements().filter(|element| element.type_().name() == "GstQueue");
        Self {
            clock,
            sinks: sinks.map(|sink| sink.static_pad("sink").unwrap()).collect(),
            queues: queues.map(Queue::watch).collect(),
        }
    }

    pub fn run_to_end(&self) {
        let start = Instant::now();
        loop {
            let is_playing = |pad: &&gst::Pad| !pad.pad_flags().contains(gst::PadFlags::EOS);
            let playing = self.sinks.iter().filter(is_playing).count();
            if playing == 0 {
                return;
            }
            let waiting = self.clock.peek_id_count() as usize;
            if waiting == playing || waiting > 0 && self.one_sink_starves() {
                self.clock.crank();
            } else {
                std::thread::sleep(Duration::from_micros(200));
            }
            assert!(start.elapsed() < PATIENCE, "the pipeline is stuck at {}", self.clock.time());
        }
    }

    /// In this order, since a drained queue stays so only while the demuxer is blocked.
    fn one_sink_starves(&self) -> bool {
        self.queues.iter().any(Queue::blocks_upstream) && self.queues.iter().any(Queue::is_drained)
    }
}

/// For a live source in another process, which no test clock can drive. Timestamps tell the time:
/// it is no earlier than the newest input, and than the last thing that the sink has waited for.
///
/// One thread has to run from `input` to `sink`, in one segment.
#[derive(Default)]
pub struct StreamClock {
    now: gst::ClockTime,
    pub lateness_ms: Vec<i64>,
}

impl StreamClock {
    pub fn between(input: &gst::Pad, sink: &gst::Pad, latency: gst::ClockTime) -> Arc<Mutex<Self>> {
        let shared = Arc::new(Mutex::new(Self::default()));
        let clock = shared.clone();
        input.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            let now = &mut clock.lock().unwrap().now;
            *now = info.buffer().unwrap().pts().unwrap().max(*now);
            gst::PadProbeReturn::Ok
        });
        let clock = shared.clone();
        sink.add_probe(gst::PadProbeType::DATA_DOWNSTREAM, move |_, info| {
            let clock = &mut *clock.lock().unwrap();
            if let Some(buffer) = info.buffer() {
                let due = buffer.pts().unwrap() + latency;
                clock.now = clock.now.max(due);
                clock.lateness_ms.push((clock.now - due).mseconds() as i64);
            } else if let Some(gst::EventView::Gap(gap)) = info.event().map(|event| event.view()) {
                clock.now = clock.now.max(gap.get().0 + latency);
            }
            gst::PadProbeReturn::Ok
        });
        shared
    }
}

/// A `queue`, with counts of its buffers.
struct Queue {
    element: gst::Element,
    offered: Arc<AtomicU32>,
    taken: Arc<AtomicU32>,
    /// `taken`, when its thread last came back for more and found none.
    finished: Arc<AtomicU32>,
}

impl Queue {
    fn watch(element: gst::Element) -> Self {
        let [offered, taken] = ["sink", "src"].map(|pad| {
            let count = Arc::new(AtomicU32::new(0));
            let counter = count.clone();
            element.static_pad(pad).unwrap().add_probe(gst::PadProbeType::BUFFER, move |_, _| {
                counter.fetch_add(1, SeqCst);
                gst::PadProbeReturn::Ok
            });
            count
        });
        let finished = Arc::new(AtomicU32::new(0));
        let (from, to) = (taken.clone(), finished.clone());
        element.connect("underrun", false, move |_| {
            to.store(from.load(SeqCst), SeqCst);
            None
        });
        Self { element, offered, taken, finished }
    }

    /// Whether it is full, and a further buffer waits to get in.
    fn blocks_upstream(&self) -> bool {
        let offered = self.offered.load(SeqCst);
        let time = |name| self.element.property::<u64>(name);
        let is_full = time("current-level-time") >= time("max-size-time");
        let held = self.element.property::<u32>("current-level-buffers");
        is_full && offered > held + self.taken.load(SeqCst)
    }

    fn is_drained(&self) -> bool {
        self.finished.load(SeqCst) == self.offered.load(SeqCst)
    }
}

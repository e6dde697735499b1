// SPDX-License-Identifier: MPL-2.0

//! Runs a pipeline. A hang or an error is a fault of its cell, and the other cells go on.

use super::complaints::Complaints;
use super::outcome::{Fault, Sent, tail};
use super::threads::Threads;
use super::ways::{CHANGE_AT, Way};
use crate::support::pipeline::init;
use gst::prelude::*;
use hevcthin_testing::watchdog::PATIENCE;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

/// A pipeline hangs if none of its threads has run for so long.
const HANGS_AFTER: Duration = Duration::from_secs(2);

pub struct Run {
    pub pipeline: gst::Pipeline,
    pub threads: Threads,
    pub complaints: Complaints,
}

/// What has passed the element.
#[derive(Default)]
pub struct Trace {
    aus_in: usize,
    input_dts: f64,
    pub sent: Vec<Sent>,
}

impl Run {
    pub fn new(description: &str) -> Self {
        init();
        let complaints = Complaints::default();
        complaints.enter();
        let pipeline: gst::Pipeline = gst::parse::launch(description).unwrap().downcast().unwrap();
        let run = Self { pipeline, threads: Threads::default(), complaints };
        let threads = run.threads.clone();
        let complaints = run.complaints.clone();
        // Each streaming thread posts its own start and end.
        run.pipeline.bus().unwrap().set_sync_handler(move |_, message| {
            if let gst::MessageView::StreamStatus(status) = message.view() {
                match status.get().0 {
                    gst::StreamStatusType::Enter => {
                        threads.enter();
                        complaints.enter();
                    }
                    gst::StreamStatusType::Leave => {
                        threads.leave();
                        complaints.leave();
                    }
                    _ => {}
                }
            }
            gst::BusSyncReply::Pass
        });
        run
    }

    pub fn pad(&self, element: &str, name: &str) -> gst::Pad {
        self.pipeline.by_name(element).unwrap().static_pad(name).unwrap()
    }

    /// Watches the element named `thin`, and makes the change that `way` asks for.
    pub fn trace(&self, way: &Way) -> Arc<Mutex<Trace>> {
        let shared = Arc::new(Mutex::new(Trace::default()));
        let dts = |buffer: &gst::Buffer| buffer.dts_or_pts().unwrap().seconds_f64();
        let trace = shared.clone();
        let change = way.change;
        self.pad("thin", "sink").add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
            let mut trace = trace.lock().unwrap();
            if trace.aus_in == CHANGE_AT
                && let Some((name, value)) = change
            {
                pad.parent_element().unwrap().set_property_from_str(name, value);
            }
            trace.aus_in += 1;
            trace.input_dts = dts(info.buffer().unwrap());
            gst::PadProbeReturn::Ok
        });
        let trace = shared.clone();
        self.pad("thin", "src").add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            let trace = &mut *trace.lock().unwrap();
            let buffer = info.buffer().unwrap();
            trace.sent.push(Sent {
                dts: dts(buffer),
                input_dts: trace.input_dts,
                size: buffer.size(),
                is_hidden: buffer.flags().contains(gst::BufferFlags::DECODE_ONLY),
                tail: tail(buffer),
            });
            gst::PadProbeReturn::Ok
        });
        shared
    }

    pub fn play_to_end(&self) -> Result<(), Fault> {
        self.play(|| self.has_ended(gst::ClockTime::from_mseconds(50)))
    }

    /// Calls `step` until it returns true, and then stops the pipeline.
    pub fn play(&self, step: impl FnMut() -> Result<bool, Fault>) -> Result<(), Fault> {
        // A failure shows as an error on the bus.
        let _ = self.pipeline.set_state(gst::State::Playing);
        let played = self.repeat(step);
        let stopped = self.stop();
        self.complaints.check()?;
        played.and(stopped)
    }

    pub fn has_ended(&self, timeout: gst::ClockTime) -> Result<bool, Fault> {
        let ends = [gst::MessageType::Eos, gst::MessageType::Error];
        let Some(message) = self.pipeline.bus().unwrap().timed_pop_filtered(timeout, &ends) else {
            return Ok(false);
        };
        if let gst::MessageView::Error(error) = message.view() {
            let detail = error.debug().unwrap_or_default().replace('\n', " ");
            return Err(format!("error: {} ({detail})", error.error()).into());
        }
        Ok(true)
    }

    fn repeat(&self, mut step: impl FnMut() -> Result<bool, Fault>) -> Result<(), Fault> {
        let start = Instant::now();
        let mut last_look = start;
        let mut last_nap = None;
        while !step()? {
            if last_look.elapsed() < HANGS_AFTER {
                continue;
            }
            let nap = self.threads.nap();
            if nap.is_some() && nap == last_nap || start.elapsed() > PATIENCE {
                return Err(Fault::Hang);
            }
            last_look = Instant::now();
            last_nap = nap;
        }
        Ok(())
    }

    /// In a thread of its own, which is left behind if the pipeline is deadlocked.
    fn stop(&self) -> Result<(), Fault> {
        let (sender, stopped) = mpsc::channel();
        let pipeline = self.pipeline.clone();
        let complaints = self.complaints.clone();
        std::thread::spawn(move || {
            complaints.enter();
            let _ = sender.send(pipeline.set_state(gst::State::Null));
        });
        stopped.recv_timeout(PATIENCE).map(drop).map_err(|_| Fault::Hang)
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Plays on a clock that moves only when nothing else can, as on an infinitely fast machine. The
//! sinks have their default settings, so the screen drops a late picture.

use super::cell::Cell;
use super::outcome::{Fault, Heard, Outcome, Shown, tail};
use super::run::Run;
use crate::support::screen::hash;
use gst::prelude::*;
use std::sync::{Arc, Mutex};

pub fn play(cell: &Cell) -> Result<Outcome, Fault> {
    let run = Run::new(&cell.description());
    let trace = run.trace(cell.way);
    let clock = gst_check::TestClock::new();
    run.pipeline.use_clock(Some(&clock));
    let screen: gst::Bin = run.pipeline.by_name("screen").unwrap().downcast().unwrap();
    let shown = rendered(&screen.children()[0], |buffer, caps, time| Shown {
        hash: hash(buffer, caps),
        time,
        decoded_at: None,
    });
    let speaker = run.pipeline.by_name("sound").unwrap();
    let heard = rendered(&speaker, |buffer, _, time| Heard { tail: tail(buffer), time });

    let branches = [run.pad("decoder", "sink"), run.pad("sound", "sink")];
    let feeders = branches.map(|pad| pad.peer().unwrap());
    run.play(|| {
        if waits_for_clock(&run, &clock, &feeders) {
            clock.crank();
        }
        run.has_ended(gst::ClockTime::from_useconds(100))
    })?;
    Ok(Outcome {
        sent: std::mem::take(&mut trace.lock().unwrap().sent),
        shown: std::mem::take(&mut shown.lock().unwrap()),
        heard: std::mem::take(&mut heard.lock().unwrap()),
    })
}

/// What `note` makes of each buffer that a `fakesink` renders, its caps and the running time.
fn rendered<T: Send + 'static>(
    sink: &gst::Element,
    note: fn(&gst::Buffer, &gst::Caps, f64) -> T,
) -> Arc<Mutex<Vec<T>>> {
    let notes = Arc::new(Mutex::new(Vec::new()));
    let record = notes.clone();
    sink.set_property("signal-handoffs", true);
    sink.connect("handoff", false, move |values| {
        let sink: gst::Element = values[0].get().unwrap();
        let buffer: gst::Buffer = values[1].get().unwrap();
        let pad: gst::Pad = values[2].get().unwrap();
        let time = sink.current_running_time().unwrap().seconds_f64();
        record.lock().unwrap().push(note(&buffer, &pad.current_caps().unwrap(), time));
        None
    });
    notes
}

/// Whether only the clock can move the pipeline on. `feeders` push into the two branches.
fn waits_for_clock(run: &Run, clock: &gst_check::TestClock, feeders: &[gst::Pad]) -> bool {
    let waiting = || clock.peek_id_count() as usize;
    if waiting() == feeders.len() {
        return true;
    }
    if waiting() == 0 {
        return false;
    }
    // One sink has nothing to wait for. A thread also sleeps while the decoder's own threads work,
    // so a branch that is being fed has to be the one that waits.
    let Some(nap) = run.threads.nap() else { return false };
    let is_stuck = feeders.iter().filter(|pad| is_pushing(pad)).count() == waiting();
    is_stuck && waiting() > 0 && run.threads.nap() == Some(nap)
}

fn is_pushing(pad: &gst::Pad) -> bool {
    // On an idle pad, the probe runs and is gone at once.
    let probe = pad.add_probe(gst::PadProbeType::IDLE, |_, _| gst::PadProbeReturn::Remove);
    probe.is_some()
}

// SPDX-License-Identifier: MPL-2.0

//! The buffers that are ready, but wait. They pass two places in turn:
//!
//! 1. One buffer waits in case it is the last of a file.
//! 2. A batch of buffers waits for a sink or a muxer to be ready for them.

use crate::element::action::{Action, Actions};
use crate::element::log::{Logger, debug, log};
use gst::ClockTime;
use gst::prelude::*;

/// Once a batch has this many buffers and events, they wait no longer.
const MAX_BATCH_LEN: usize = 300;

/// A reordered picture. Behind a parser, only a later DTS can tell a muxer how far the last buffer
/// reaches.
struct Last {
    buffer: gst::Buffer,
    picture_duration: ClockTime,
    /// The events that have come since. A parser upstream sends its tags just before EOS.
    events: Vec<gst::Event>,
}

/// Every buffer leaves through here.
#[derive(Default)]
pub struct Holdback {
    logger: Logger,
    last: Option<Last>,
    /// For how many access units the latest `last` has waited, here and in the core.
    last_wait: usize,
    /// Buffers, and the events among them.
    batch: Option<Vec<Action>>,
    has_sent_buffer: bool,
}

impl Holdback {
    pub fn new(logger: Logger) -> Self {
        Self { logger, ..Self::default() }
    }

    pub fn last_wait(&self) -> usize {
        self.last_wait
    }

    /// Whether any buffer of this stream has left.
    pub fn has_sent_buffer(&self) -> bool {
        self.has_sent_buffer
    }

    pub fn has_batch(&self) -> bool {
        self.batch.is_some()
    }

    /// Queues an event behind the buffers that wait. Gives it back if none does, or too much.
    pub fn queue_event(&mut self, event: gst::Event) -> Option<gst::Event> {
        match (&mut self.last, &mut self.batch) {
            (Some(last), _) if last.events.len() < MAX_BATCH_LEN => last.events.push(event),
            (None, Some(batch)) => batch.push(Action::Event(event)),
            _ => return Some(event),
        }
        None
    }

    pub fn is_batch_full(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| batch.len() >= MAX_BATCH_LEN)
    }

    /// Counts an access unit for which a last buffer waits.
    pub fn note_access_unit(&mut self) {
        if self.last.is_some() {
            self.last_wait += 1;
        }
    }

    /// Has all that is sent from here on wait, until `release_batch`. `reason` is for the log.
    pub fn start_batch(&mut self, reason: &str) {
        if self.batch.is_none() {
            debug!(self.logger, "Holding buffers back, since {reason}");
            self.batch = Some(Vec::new());
        }
    }

    /// Sends a buffer or an event, or adds it to the batch. No last buffer may be held.
    pub fn send(&mut self, action: Action, actions: &mut Actions) {
        if let Some(batch) = &mut self.batch {
            batch.push(action);
        } else {
            self.has_sent_buffer |= matches!(action, Action::Buffer(_));
            actions.push_back(action);
        }
    }

    /// No last buffer may be held. `waited_for` is the number of access units that it has waited for.
    pub fn hold_last(
        &mut self,
        buffer: gst::Buffer,
        picture_duration: ClockTime,
        waited_for: usize,
    ) {
        log!(
            self.logger,
            "Holding the buffer at {} back, since it needs a later DTS if it is the last",
            buffer.pts().display()
        );
        self.last = Some(Last { buffer, picture_duration, events: Vec::new() });
        self.last_wait = waited_for;
    }

    /// `reason` is for the log.
    pub fn release_last(&mut self, reason: &str, actions: &mut Actions) {
        let Some(Last { buffer, events, .. }) = self.last.take() else { return };
        log!(self.logger, "Releasing the buffer at {}, since {reason}", buffer.pts().display());
        self.send(Action::Buffer(buffer), actions);
        for event in events {
            self.send(Action::Event(event), actions);
        }
    }

    /// `reason` is for the log.
    pub fn release_batch(&mut self, reason: &str, actions: &mut Actions) {
        let Some(batch) = self.batch.take() else { return };
        debug!(self.logger, "Releasing the buffers that were held back, since {reason}");
        for action in batch {
            self.send(action, actions);
        }
    }

    /// Drops the buffers that wait. Returns the events among them.
    pub fn discard(&mut self) -> Vec<gst::Event> {
        self.last_wait = 0;
        let mut events = Vec::new();
        for action in self.batch.take().into_iter().flatten() {
            if let Action::Event(event) = action {
                events.push(event);
            }
        }
        events.extend(self.last.take().into_iter().flat_map(|last| last.events));
        events
    }

    /// Gives a last buffer that is held the latest DTS that is of any use. Past the PTS, a parser
    /// would move the PTS too.
    pub fn delay_last_dts(&mut self, end_of_track: ClockTime) {
        let Some(Last { buffer, picture_duration, .. }) = &mut self.last else { return };
        let Some(pts) = buffer.pts() else { return };
        let Some(dts) = buffer.dts() else { return };
        let later_dts = end_of_track.min(pts);
        let Some(delay) = later_dts.checked_sub(dts) else { return };
        debug!(self.logger, "Delaying the last DTS by {delay}, so that a muxer cuts nothing off");
        let buffer = buffer.make_mut();
        buffer.set_dts(later_dts);
        if let Some(duration) = buffer.duration() {
            buffer.set_duration(duration.saturating_sub(delay).max(*picture_duration));
        }
    }
}

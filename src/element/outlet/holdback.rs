// SPDX-License-Identifier: MPL-2.0

//! The buffers that are ready, but wait: the first of a segment, or the last of the stream.

use crate::element::action::{Action, Actions};
use crate::element::log::{Logger, debug, log};
use gst::ClockTime;
use gst::prelude::*;

/// Once this many buffers and events wait at the start of a segment, they wait no longer.
const MAX_FIRST: usize = 300;

#[derive(Default)]
enum Held {
    #[default]
    Nothing,
    /// The first buffers of a segment, and the events among them.
    First(Vec<Action>),
    /// A reordered picture, in case it is the last of the stream. Behind a parser, only a later DTS
    /// can tell a muxer how far the last buffer reaches.
    Last { buffer: gst::Buffer, picture_duration: ClockTime },
}

/// Every buffer leaves through here.
#[derive(Default)]
pub struct Holdback {
    logger: Logger,
    held: Held,
    /// For how many access units the latest `Held::Last` has waited, here and in the core.
    last_wait: usize,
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

    pub fn holds_first(&self) -> bool {
        matches!(self.held, Held::First(_))
    }

    pub fn is_full(&self) -> bool {
        matches!(&self.held, Held::First(first) if first.len() >= MAX_FIRST)
    }

    /// Counts an access unit for which a last buffer waits.
    pub fn note_access_unit(&mut self) {
        if matches!(self.held, Held::Last { .. }) {
            self.last_wait += 1;
        }
    }

    /// Nothing may be held.
    pub fn send(&mut self, buffer: gst::Buffer, actions: &mut Actions) {
        self.has_sent_buffer = true;
        actions.push_back(Action::Buffer(buffer));
    }

    /// Puts a buffer or an event behind the first ones. No last buffer may be held.
    pub fn hold_first(&mut self, action: Action, reason: &str) {
        if let Held::First(first) = &mut self.held {
            first.push(action);
        } else {
            debug!(self.logger, "Holding the segment's first buffers back, since {reason}");
            self.held = Held::First(vec![action]);
        }
    }

    /// Nothing may be held. `waited_for` is the number of access units that it has waited for.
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
        self.held = Held::Last { buffer, picture_duration };
        self.last_wait = waited_for;
    }

    /// Sends all that waits. `reason` is for the log.
    pub fn release(&mut self, reason: &str, actions: &mut Actions) {
        match std::mem::take(&mut self.held) {
            Held::Nothing => {}
            Held::First(first) => {
                debug!(self.logger, "Releasing the segment's first buffers, since {reason}");
                self.has_sent_buffer = true;
                actions.extend(first);
            }
            Held::Last { buffer, .. } => {
                log!(
                    self.logger,
                    "Releasing the buffer at {}, since {reason}",
                    buffer.pts().display()
                );
                self.send(buffer, actions);
            }
        }
    }

    pub fn release_last(&mut self, reason: &str, actions: &mut Actions) {
        if matches!(self.held, Held::Last { .. }) {
            self.release(reason, actions);
        }
    }

    /// Drops the buffers that wait. Returns the events among them.
    pub fn discard(&mut self) -> Vec<gst::Event> {
        self.last_wait = 0;
        let mut events = Vec::new();
        if let Held::First(first) = std::mem::take(&mut self.held) {
            for action in first {
                if let Action::Event(event) = action {
                    events.push(event);
                }
            }
        }
        events
    }

    /// Gives a last buffer that is held the latest DTS that is of any use. Past the PTS, a parser
    /// would move the PTS too.
    pub fn delay_last_dts(&mut self, end_of_track: ClockTime) {
        let Held::Last { buffer, picture_duration } = &mut self.held else { return };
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

// SPDX-License-Identifier: MPL-2.0

//! How long packets wait for each other before they are written.

use super::queue::Queue;
use super::request::Request;
use super::span::Span;
use crate::time::EARLIEST;
use hevcthin_core::host::Time;

/// Containers let their tracks run apart by less than this.
const MAX_INTERLEAVE: Time = Time::from_millis(1500);

#[derive(Clone, Copy)]
pub enum Pace {
    /// The tracks are put in order of time.
    File,
    /// A picture is written as soon as it is decided. Other packets wait only for pictures that may
    /// still be chosen.
    Relay {
        /// How long after its time a picture may be chosen.
        patience: Time,
        /// Whether the pictures leave the core later than the sound that came with them.
        looks_ahead: bool,
        /// Whether the next picture may come later than the source's.
        thins: bool,
    },
}

impl Pace {
    pub fn of(request: &Request) -> Self {
        if !request.is_relay {
            return Self::File;
        }
        let tolerance = request.plan.tolerance_at(request.options.controls.output_framerate);
        Self::Relay {
            patience: tolerance * 2,
            looks_ahead: request.plan.lookahead > 0,
            thins: request.can_thin(),
        }
    }

    /// Whether no picture is still to come that is shown before the first so far.
    pub fn knows_start(self, span: &Span) -> bool {
        span.first_shown.is_some_and(|first| match self {
            Self::File => first.pts < span.progress - MAX_INTERLEAVE,
            Self::Relay { .. } => first.pts <= span.progress,
        })
    }

    /// The time up to which packets wait no longer. The first tracks of `queue` are those of `spans`.
    pub fn due(self, spans: &[Span], queue: &Queue) -> Time {
        let progress = spans.iter().map(|span| span.progress).fold(Time::MAX, Time::min);
        let Self::Relay { patience, looks_ahead, .. } = self else {
            return progress - MAX_INTERLEAVE;
        };
        let newest_of = |tracks: usize| {
            let reaches = queue.reaches[..tracks].iter().flatten();
            reaches.map(|reach| reach.dts).fold(EARLIEST, Time::max)
        };
        // The sound goes on if the camera's video stops.
        let now = if looks_ahead { progress } else { progress.max(newest_of(queue.reaches.len())) };
        newest_of(spans.len()).max(now - patience)
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Says when GAP and still-frame events are due.
//!
//! A muxer or a sink waits for video unless a GAP event says that none is coming, and the sound
//! beside it then fills its queue. Where repeats fill the holes, no silence is long enough for that.
//!
//! A decoder holds pictures back. A still-frame event drains it, but also makes it forget its
//! references, so that event is sent only when no later picture needs them. Until then a GAP event
//! must not harm the pictures in it:
//!
//! - Before GStreamer 1.26.11, and in 1.28.0, the event overtakes them. The sink waits for the start
//!   of the gap, and then drops earlier pictures as late.
//! - Later versions keep the event behind them. So one that the sink needs to preroll goes first.

mod decoder_model;
#[cfg(test)]
mod tests;
mod timeline;

pub use decoder_model::Picture;

use crate::element::log::{Logger, debug};
use decoder_model::DecoderModel;
use gst::ClockTime;
use hevcthin_core::host::Consumers;
use smallvec::SmallVec;
use timeline::{Timeline, Verdict};

/// The silence before a GAP event, where that can make no picture late. A longer one would not do
/// for a preroll: the `qtdemux` of GStreamer 1.28 interleaves by PTS, so with a deep pyramid only
/// half a second of video may come before a second of sound has filled its `queue`.
const SHORT_TIMEOUT: ClockTime = ClockTime::from_mseconds(300);
/// The silence before a GAP event, where a decoder may hold pictures. This outlasts a pyramid of 16
/// pictures at 25 fps.
const LONG_TIMEOUT: ClockTime = ClockTime::from_mseconds(650);
/// The length of each further GAP event. A muxer moves on only to the start of a gap, so its other
/// streams wait for a timeout and this interval together. That must fit the second that a `queue`
/// holds.
const GAP_INTERVAL: ClockTime = ClockTime::from_mseconds(150);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum State {
    /// The sink has had nothing in this segment, and may need a GAP event first. Buffers wait.
    #[default]
    Prerolling,
    /// Buffers leave, and a decoder may hold some of their pictures.
    Flowing,
    /// A still-frame event has emptied the decoder, and nothing has followed.
    Drained,
    /// GAP events follow one another, until the next buffer.
    Covering,
}

/// What becomes of an access unit.
#[derive(Debug, Clone, Copy)]
pub enum Step {
    /// `picture` is `None` without a PTS.
    Shown {
        picture: Option<Picture>,
        reorder_depth: usize,
    },
    Hidden,
    /// It is removed, or held in the backlog.
    Withheld,
}

/// The decoding times that an access unit takes up.
#[derive(Debug, Clone, Copy)]
pub struct Span {
    pub start: ClockTime,
    pub end: ClockTime,
}

/// How the properties thin, as far as that matters to a sink.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Thinning {
    /// Pictures are shown at the source's pace, or the input has no timestamps and so no sound.
    Harmless,
    /// Shown pictures may be far apart.
    Sparse,
    /// No picture is wanted, so none will push out those that a decoder holds.
    Stopped,
}

/// What holds at an access unit.
#[derive(Debug, Clone, Copy)]
pub struct Conditions {
    pub consumers: Consumers,
    pub thinning: Thinning,
    /// The playback rate, or `None` if no GAP event may be sent.
    pub gap_rate: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    Gap { start: ClockTime, duration: ClockTime },
    StillFrame { in_still: bool },
}

pub type Signals = SmallVec<[Signal; 2]>;

#[derive(Default)]
pub struct Gaps {
    logger: Logger,
    state: State,
    /// Whether a still frame has been started and not yet ended. This outlasts the segment.
    is_in_still_frame: bool,
    /// Nothing before this time is shown.
    segment_start: ClockTime,
    timeline: Timeline,
    decoder: DecoderModel,
    /// PTS up to which shown pictures and GAP events have covered the output.
    covered_until: Option<ClockTime>,
    /// DTS at which the last buffer, or the last GAP event that covers a silence, ended.
    silent_since: Option<ClockTime>,
    /// DTS at which the sink behind a decoder last got a frame or a GAP event.
    last_sink_activity: Option<ClockTime>,
    /// Whether that sink has had a GAP event in this segment, and so the segment too.
    sink_has_had_gap: bool,
}

/// Whether `timeout` of running time lies between two timestamps, at this playback rate.
fn has_timed_out(since: ClockTime, now: ClockTime, timeout: ClockTime, rate: f64) -> bool {
    now.saturating_sub(since).nseconds() as f64 >= timeout.nseconds() as f64 * rate
}

impl Conditions {
    /// Whether the sink behind a decoder can go without frames for longer than with `identity`.
    fn may_starve_sink(&self) -> bool {
        self.consumers.decoder && self.thinning != Thinning::Harmless
    }
}

impl Gaps {
    pub fn new(logger: Logger) -> Self {
        Self { logger, ..Self::default() }
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn start_segment(&mut self, segment_start: ClockTime) {
        *self = Self {
            segment_start,
            is_in_still_frame: self.is_in_still_frame,
            ..Self::new(self.logger.clone())
        };
    }

    fn enter(&mut self, state: State, reason: &str) {
        if state != self.state {
            debug!(self.logger, "Going from {:?} to {state:?}, since {reason}", self.state);
            self.state = state;
        }
    }

    /// Takes the next access unit. Returns the events that go before its buffer, if it has one.
    pub fn step(&mut self, step: Step, span: Option<Span>, conditions: Conditions) -> Signals {
        let span = self.trusted(span);
        let mut signals = Signals::new();
        match step {
            Step::Shown { picture, reorder_depth } => {
                signals.extend(self.note_buffer(span, conditions));
                self.note_picture(picture, reorder_depth, span);
            }
            Step::Hidden => {
                signals.extend(self.note_buffer(span, conditions));
                signals.extend(self.feed_starved_sink(span, conditions));
            }
            Step::Withheld => {
                signals.extend(self.cover_silence(span, conditions));
                // A picture that still lasts is no gap, once the sink has prerolled.
                let is_covered = self.covered_until >= span.map(|span| span.end);
                if signals.is_empty() && (!is_covered || self.state == State::Prerolling) {
                    signals.extend(self.feed_starved_sink(span, conditions));
                }
            }
        }
        signals
    }

    /// For when no later picture predicts from those that were sent.
    pub fn drain(&mut self) -> Option<Signal> {
        if !self.decoder.has_had_buffers() {
            return None;
        }
        self.enter(State::Drained, "no later picture predicts from those sent");
        self.decoder.drain();
        self.is_in_still_frame = true;
        Some(Signal::StillFrame { in_still: true })
    }

    /// For when the buffers that waited for a GAP event have had to leave without one.
    pub fn stop_prerolling(&mut self) {
        if self.state == State::Prerolling {
            self.enter(State::Flowing, "the first buffers have left");
        }
    }

    /// `span`, unless it may be wild. It starts the timers that do not run yet.
    fn trusted(&mut self, span: Option<Span>) -> Option<Span> {
        let span = span?;
        match self.timeline.judge(span.start) {
            Verdict::Trusted => {}
            Verdict::Doubted => {
                debug!(
                    self.logger,
                    "The DTS {} counts for nothing, since it is a jump", span.start
                );
                return None;
            }
            Verdict::Restarted => {
                debug!(self.logger, "Timing gaps anew, since the DTS is back at {}", span.start);
                self.covered_until = None;
                self.silent_since = None;
                self.last_sink_activity = None;
            }
        }
        let span = Span { end: Timeline::plausible_end(span.start, span.end), ..span };
        self.covered_until.get_or_insert(span.start);
        self.silent_since.get_or_insert(span.end);
        self.last_sink_activity.get_or_insert(span.end);
        Some(span)
    }

    fn note_buffer(&mut self, span: Option<Span>, conditions: Conditions) -> Option<Signal> {
        let may_need_gap_first = conditions.may_starve_sink() && conditions.gap_rate.is_some();
        if self.state != State::Prerolling || !may_need_gap_first {
            self.enter(State::Flowing, "a buffer leaves");
        }
        self.decoder.add_buffer();
        if let Some(span) = span {
            self.silent_since = Some(span.end);
        }
        let was_in_still_frame = std::mem::take(&mut self.is_in_still_frame);
        was_in_still_frame.then_some(Signal::StillFrame { in_still: false })
    }

    fn note_picture(&mut self, picture: Option<Picture>, reorder_depth: usize, span: Option<Span>) {
        let Some(picture) = picture else {
            self.enter(State::Flowing, "a picture without a time is shown at once");
            return;
        };
        let output = self.decoder.add_picture(picture, reorder_depth);
        let reaches_sink = output.is_some_and(|output| output.end > self.segment_start);
        if reaches_sink {
            self.enter(State::Flowing, "a decoder outputs a picture");
        }
        let Some(span) = span else { return };
        self.covered_until = self.covered_until.max(Some(picture.end));
        if reaches_sink {
            self.last_sink_activity = Some(span.end);
        }
    }

    /// A GAP event up to the end of `span`, if nothing has left for too long.
    fn cover_silence(&mut self, span: Option<Span>, conditions: Conditions) -> Option<Signal> {
        let end = span?.end;
        let silent_since = self.silent_since?.max(self.segment_start);
        let timeout = self.silence_timeout(conditions)?;
        if !has_timed_out(silent_since, end, timeout, conditions.gap_rate?) {
            return None;
        }
        let covered_until = self.covered_until?;
        let gap = if covered_until < end {
            self.gap(covered_until, end, "no buffer has left for too long")
        } else if conditions.consumers.need_flow() {
            self.gap(silent_since, end, "a muxer waits, though the last shown picture still lasts")
        } else {
            return None;
        };
        self.enter(State::Covering, "a GAP event covers a silence");
        self.silent_since = Some(end);
        Some(gap)
    }

    /// How long the output may be silent. `None` while a GAP event would make pictures late.
    fn silence_timeout(&self, conditions: Conditions) -> Option<ClockTime> {
        let Conditions { consumers, thinning, .. } = conditions;
        let holds_pictures = consumers.decoder && self.decoder.earliest_held().is_some();
        match self.state {
            State::Covering => Some(GAP_INTERVAL),
            State::Drained => Some(SHORT_TIMEOUT),
            State::Prerolling if holds_pictures => None,
            State::Prerolling => Some(SHORT_TIMEOUT),
            State::Flowing if consumers.need_flow() && !consumers.decoder => Some(SHORT_TIMEOUT),
            // A muxer that waits stops the pipeline, which is worse than a late picture.
            State::Flowing if consumers.need_flow() => Some(LONG_TIMEOUT),
            State::Flowing if holds_pictures && thinning != Thinning::Stopped => None,
            State::Flowing => Some(LONG_TIMEOUT),
        }
    }

    /// A GAP event that makes no picture late, if the sink behind a decoder has had nothing for too
    /// long. Without one it cannot preroll, at the start or for a pause.
    fn feed_starved_sink(&mut self, span: Option<Span>, conditions: Conditions) -> Option<Signal> {
        if !conditions.may_starve_sink() || matches!(self.state, State::Drained | State::Covering) {
            return None;
        }
        let now = span?.start;
        let earliest_held = self.decoder.earliest_held();
        let is_prerolling = self.state == State::Prerolling;
        let timeout = if is_prerolling { SHORT_TIMEOUT } else { LONG_TIMEOUT };
        let starved_since = self.last_sink_activity?.max(self.segment_start);
        if !has_timed_out(starved_since, now, timeout, conditions.gap_rate?) {
            return None;
        }

        let sink_gets_segment = is_prerolling || self.sink_has_had_gap || self.decoder.has_output();
        let gap = if earliest_held.is_some() && !sink_gets_segment {
            // The segment stays with the first picture. A sink without one takes a timestamp for
            // running time, and would wait as long as the position of a seek.
            debug!(self.logger, "A GAP event is due at 0, since it may overtake the segment");
            Signal::Gap { start: ClockTime::ZERO, duration: ClockTime::ZERO }
        } else if let Some(earliest) = earliest_held {
            self.gap(earliest, earliest, "the sink is starved while a decoder holds a picture")
        } else {
            // A muxer would wait for a gap that starts after the buffers that follow it.
            self.gap(self.covered_until?.min(now), now, "the sink is starved of shown pictures")
        };
        self.enter(State::Flowing, "a GAP event lets the sink preroll");
        self.last_sink_activity = Some(now);
        Some(gap)
    }

    /// Covers the output up to `end`. `reason` is for the log.
    fn gap(&mut self, start: ClockTime, end: ClockTime, reason: &str) -> Signal {
        let start = start.max(self.segment_start);
        let duration = end.saturating_sub(start);
        debug!(self.logger, "A GAP event of {duration} is due at {start}, since {reason}");
        self.covered_until = self.covered_until.max(Some(end));
        self.last_sink_activity = self.last_sink_activity.max(Some(end));
        self.sink_has_had_gap = true;
        Signal::Gap { start, duration }
    }
}

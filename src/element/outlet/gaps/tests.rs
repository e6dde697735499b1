// SPDX-License-Identifier: MPL-2.0

//! The table of the state machine.

use super::State::{Covering, Drained, Flowing, Prerolling};
use super::*;

const PLAIN_SINK: Consumers = Consumers::NONE;
const MUXER: Consumers = Consumers { recorder: true, ..PLAIN_SINK };
const DECODER: Consumers = Consumers { decoder: true, ..PLAIN_SINK };
const BOTH: Consumers = Consumers { decoder: true, ..MUXER };

/// The time from one access unit to the next, in milliseconds.
const PACE: u64 = 100;
const HOUR: u64 = 3_600_000;

#[derive(Clone, Copy)]
struct Setup {
    conditions: Conditions,
    reorder_depth: usize,
    segment_start: u64,
}

fn before(consumers: Consumers) -> Setup {
    let conditions = Conditions { consumers, thinning: Thinning::Sparse, gap_rate: Some(1.0) };
    Setup { conditions, reorder_depth: 0, segment_start: 0 }
}

impl Setup {
    fn reordering(self, reorder_depth: usize) -> Self {
        Self { reorder_depth, ..self }
    }

    fn starting_at(self, segment_start: u64) -> Self {
        Self { segment_start, ..self }
    }

    fn thinning(self, thinning: Thinning) -> Self {
        Self { conditions: Conditions { thinning, ..self.conditions }, ..self }
    }

    fn gap_rate(self, gap_rate: Option<f64>) -> Self {
        Self { conditions: Conditions { gap_rate, ..self.conditions }, ..self }
    }
}

fn describe(signal: Signal) -> String {
    match signal {
        Signal::Gap { start, duration } => format!("{}+{}", start.mseconds(), duration.mseconds()),
        Signal::StillFrame { in_still: true } => "still".into(),
        Signal::StillFrame { in_still: false } => "moving".into(),
    }
}

/// Runs a script from the time `first`. Returns the events, and the last state.
///
/// `S`, `h` and `.` are a shown, a hidden and a withheld access unit. `|` is a drain, and `/` a new
/// segment. `!` lets the first buffers leave. `>` and `<` move the time by an hour.
fn run(setup: Setup, first: u64, script: &str) -> (String, State) {
    let segment_start = ClockTime::from_mseconds(setup.segment_start);
    let mut gaps = Gaps::default();
    gaps.start_segment(segment_start);
    let mut signals = Vec::new();
    let mut now = first;
    for symbol in script.chars() {
        let start = ClockTime::from_mseconds(now);
        let end = ClockTime::from_mseconds(now + PACE);
        let picture = Some(Picture { pts: start, end });
        match symbol {
            '|' => signals.extend(gaps.drain()),
            '/' => gaps.start_segment(start),
            '!' => gaps.stop_prerolling(),
            '>' => now += HOUR,
            '<' => now -= HOUR,
            _ => {
                let step = match symbol {
                    'S' => Step::Shown { picture, reorder_depth: setup.reorder_depth },
                    'h' => Step::Hidden,
                    _ => Step::Withheld,
                };
                signals.extend(gaps.step(step, Some(Span { start, end }), setup.conditions));
                now += PACE;
            }
        }
    }
    (Vec::from_iter(signals.into_iter().map(describe)).join(" "), gaps.state())
}

/// Each row has a setup, a script, the events with gaps as `start+duration` in milliseconds, and the
/// last state.
#[track_caller]
fn assert_table(first: u64, rows: &[(Setup, &str, &str, State)]) {
    for (row, &(setup, script, events, state)) in rows.iter().enumerate() {
        assert_eq!(run(setup, first, script), (events.into(), state), "row {row}: {script}");
    }
}

#[test]
fn a_silence_is_covered_after_its_timeout() {
    assert_table(
        0,
        &[
            (before(MUXER), "S..S..S..", "", Flowing),
            (before(MUXER), "S...", "100+300", Covering),
            (before(MUXER), "S.......", "100+300 400+200 600+200", Covering),
            (before(MUXER), "S...S..", "100+300", Flowing),
            (before(MUXER), "Shhhhhhhhhh", "", Flowing),
            (before(MUXER).gap_rate(Some(2.0)), "S......", "100+600", Covering),
            (before(MUXER).gap_rate(None), "S..........", "", Flowing),
            (before(PLAIN_SINK), "S......", "", Flowing),
            (before(PLAIN_SINK), "S.......", "100+700", Covering),
            (before(PLAIN_SINK), "...", "", Prerolling),
            (before(PLAIN_SINK), "....", "0+400", Covering),
            (before(PLAIN_SINK).starting_at(1000), ".............", "1000+300", Covering),
        ],
    );
}

#[test]
fn a_still_frame_lasts_from_a_drain_to_the_next_buffer() {
    assert_table(
        0,
        &[
            (before(DECODER), "|", "", Prerolling),
            (before(DECODER), "S|.|.|", "still", Drained),
            (before(DECODER), "S|..S", "still moving", Flowing),
            (before(DECODER), "S|/|S", "still moving", Flowing),
            (before(DECODER).reordering(2), "S|.....", "still 100+300 400+200", Covering),
            (before(DECODER).gap_rate(None), "S|.....", "still", Drained),
        ],
    );
}

#[test]
fn the_first_buffers_wait_until_the_sink_is_sure_to_preroll() {
    let reordering = before(DECODER).reordering(2);
    assert_table(
        0,
        &[
            (before(DECODER), "S", "", Flowing),
            (before(DECODER), "hhh", "", Prerolling),
            (before(DECODER), "hhhhh", "0+400", Flowing),
            (before(DECODER).starting_at(500), "SSSSS", "", Prerolling),
            (before(DECODER).starting_at(500), "SSSSSS", "", Flowing),
            (reordering, "S.S.", "", Prerolling),
            (reordering, "S.S.S", "", Flowing),
            (reordering, "S.S..", "0+0", Flowing),
            (reordering, "ShShh", "0+0", Flowing),
            (reordering.thinning(Thinning::Harmless), "S", "", Flowing),
            (reordering.gap_rate(None), "S", "", Flowing),
            (before(MUXER).reordering(2), "h", "", Flowing),
        ],
    );
}

#[test]
fn no_gap_starts_after_a_picture_that_a_decoder_may_hold() {
    let hidden = |count| "h".repeat(count);
    let through_threads = format!("S{}", hidden(22));
    let one_more = format!("S|S{}", ".".repeat(15));
    assert_table(
        5000,
        &[
            // Until the first picture is out, the segment may not have reached the sink.
            (before(DECODER), "S........", "0+0", Flowing),
            (before(DECODER), &through_threads, "0+0 0+0 5100+2100", Flowing),
            (before(DECODER), "h!hhhhhhhh", "5000+800", Flowing),
            (before(DECODER), &one_more, "still moving 5100+0 5100+0", Flowing),
            (before(DECODER).thinning(Thinning::Stopped), "S.......", "5100+700", Covering),
            (before(BOTH), "S.......", "5100+700", Covering),
        ],
    );
}

#[test]
fn a_wild_timestamp_changes_nothing_and_a_true_jump_is_followed() {
    assert_table(
        HOUR,
        &[
            (before(MUXER), "S>.<S..S", "", Flowing),
            (before(MUXER), "S<.>S..S", "", Flowing),
            (before(MUXER), "S>S<..", "3600100+300", Covering),
            (before(MUXER), "S<S>..", "3600100+300", Covering),
            (before(MUXER), ">S<SS...", "3600300+300", Covering),
            (before(MUXER), "S<SS...", "300+300", Covering),
            (before(MUXER), "S>....", "3600100+3600200 7200300+200", Covering),
        ],
    );
}

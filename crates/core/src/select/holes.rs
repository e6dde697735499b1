// SPDX-License-Identifier: MPL-2.0

//! Says, for `fill=auto`, when a removed picture needs a repeat to keep the output flowing.

use crate::options::{Consumers, Plan};
use crate::picture::AccessUnit;
use crate::time::Time;

/// Well inside the second of sound that a default `queue` holds while a muxer waits for video.
pub const LONGEST_PAUSE: Time = Time::from_millis(300);
/// What two pauses, and all else that puts the video behind the sound, may take of that second.
/// `mp4mux` holds the last picture, and stays with one track for 0.25 s.
const LONGEST_LAG: Time = Time::from_millis(700);
/// The `qtdemux` of GStreamer 1.28 interleaves by PTS, so its sound is ahead by a run of B frames and the
/// picture that ends it. This much of that fits the second beside `LONGEST_LAG`.
const HARMLESS_LEAD: Time = Time::from_millis(110);
/// Without DTS, as from Matroska, the video's `queue` measures by PTS. While `matroskamux` waits for sound,
/// that queue can span two runs of B frames. Longer runs fit only if every picture has a stand-in, as
/// the muxer then blocks at the same picture as behind `identity`.
const LONGEST_RUN_WITHOUT_DTS: Time = Time::from_millis(500);
/// Where the video starts late, as after a join, the sound has nearly filled its queue. `mp4mux` takes
/// none of it until it has had 0.25 s of video and two more pictures. So for this long, pauses are short.
const LATE_START: Time = Time::from_millis(500);
const PAUSE_IN_LATE_START: Time = Time::from_millis(100);
/// A picture's place in output order is known about this many access units after its run of B frames.
const REORDER_DEPTH: i64 = 2;

/// How badly the output needs a picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    None,
    /// The next picture would be too late.
    Due,
    /// No repeat could be made in time. One is now worth more than the references of the input.
    Overdue,
}

/// What puts the output behind the input, and what waits for it.
#[derive(Clone, Copy, Default)]
struct Waits {
    lookahead: i64,
    /// Under `output-pictures`, a picture waits for its place in output order.
    for_place: bool,
    /// The element holds a picture that may be the last of a file, until its run of B frames has passed
    /// or the next buffer comes.
    as_last: bool,
    consumers: Consumers,
}

#[derive(Default)]
pub struct Holes {
    waits: Waits,
    /// The paced time at which the last picture or repeat was output.
    last_output: Option<Time>,
    /// The paced time at which a late start is over.
    late_start_until: Time,
    /// The latest presentation time of the output, and of the input.
    latest_output: Time,
    latest_input: Time,
    /// Whether the last output is shown before the latest, by more pictures than may be reordered.
    is_last_output_deep: bool,
    /// The number of B frames in a row: the input's pictures since `latest_input` last rose.
    reordered_run: u32,
    longest_reordered_run: u32,
    /// How long the run of B frames that has just begun will last, by the timestamps. During the first
    /// run, `longest_reordered_run` is still too low.
    coming_run: Time,
    /// How many more pictures a decoder needs before it shows the last kept one.
    awaited_by_decoder: u8,
}

impl Holes {
    pub fn new(plan: &Plan) -> Self {
        let waits = Waits {
            lookahead: plan.lookahead as i64,
            for_place: plan.listed_pictures.is_some(),
            ..Waits::default()
        };
        Self { waits, ..Self::default() }
    }

    pub fn set_consumers(&mut self, consumers: Consumers, has_chooser: bool) {
        self.waits.as_last = has_chooser || consumers.has_parser_before_mp4;
        self.waits.consumers = consumers;
    }

    /// For a seek.
    pub fn restart(&mut self) {
        *self = Self { waits: self.waits, ..Self::default() };
    }

    /// Shorter pauses make up for the time by which the output is behind the sound anyway.
    fn longest_pause(&self, unit: &AccessUnit) -> Time {
        let consumers = self.waits.consumers;
        if !consumers.interleaves {
            return LONGEST_PAUSE;
        }
        if unit.time.paced < self.late_start_until {
            return PAUSE_IN_LATE_START;
        }
        // Such a lookahead needs a longer queue for the sound, whatever the pauses are.
        if unit.pace() * self.waits.lookahead >= LONGEST_LAG {
            return LONGEST_PAUSE;
        }
        let run = self.coming_run.max(unit.pace() * i64::from(self.longest_reordered_run));
        let lacks_dts = unit.stamps.is_given && unit.stamps.is_dts_derived;
        if consumers.recorder && lacks_dts && run + unit.pace() > LONGEST_RUN_WITHOUT_DTS {
            return Time::ZERO;
        }
        let wait_for_place =
            if self.waits.for_place { run + unit.pace() * REORDER_DEPTH } else { Time::ZERO };
        let wait = wait_for_place.max(unit.pace() * self.waits.lookahead);
        let lead_of_sound = (run + unit.pace()).since(HARMLESS_LEAD);
        let room = LONGEST_LAG.since(wait + lead_of_sound);
        // `mpegtsmux` holds no picture, so it waits for one pause only.
        if !consumers.recorder && !consumers.splits {
            return LONGEST_PAUSE.min(room);
        }
        // The wait of a last picture takes a run of that room, or a third pause if that is less.
        let wait_as_last = if self.waits.as_last { run } else { Time::ZERO };
        LONGEST_PAUSE.min((room.since(wait_as_last) / 2).max(room / 3))
    }

    /// To be called for each picture in its turn.
    pub fn note_input(&mut self, unit: &AccessUnit) {
        if unit.shown_at() > self.latest_input {
            // B frames will fill the time that this PTS skips. A hole in the input skips time too, but
            // then the PTS is not ahead of the DTS.
            let skipped = unit.shown_at().since(self.latest_input + unit.pace());
            self.coming_run = skipped.min(unit.stamps.output_delay().unwrap_or_default());
            self.latest_input = unit.shown_at();
            self.reordered_run = 0;
        } else {
            self.reordered_run = self.reordered_run.saturating_add(1);
            self.longest_reordered_run = self.longest_reordered_run.max(self.reordered_run);
        }
    }

    /// The time since the last picture or repeat, for an access unit that is output `delay` late.
    pub fn pause_before(&self, unit: &AccessUnit, delay: Time) -> Time {
        self.last_output.map_or(unit.time.step, |last| (unit.time.paced + delay).since(last))
    }

    /// How long the pause gets if nothing is output for this access unit.
    fn pause_without(&self, unit: &AccessUnit, delay: Time) -> Time {
        // A picture from the backlog has lost its own duration. It stands in for the one in turn.
        let until_next = if delay > Time::ZERO { unit.time.step * 3 / 2 } else { unit.pace() };
        self.pause_before(unit, delay) + until_next
    }

    /// Whether the pause exceeds `LONGEST_PAUSE` if nothing is output for this access unit.
    pub fn must_not_skip(&self, unit: &AccessUnit, delay: Time) -> bool {
        self.pause_without(unit, delay) > LONGEST_PAUSE
    }

    /// By decoding times, which are what a muxer waits for.
    pub fn urgency(&self, unit: &AccessUnit, delay: Time) -> Urgency {
        let pause = self.pause_before(unit, delay);
        if pause > LONGEST_PAUSE * 2 {
            Urgency::Overdue
        } else if self.last_output.is_none() {
            // A server answers, and a muxer starts, only once the video has begun.
            Urgency::Due
        } else if pause > Time::ZERO && self.pause_without(unit, delay) > self.longest_pause(unit) {
            Urgency::Due
        } else {
            Urgency::None
        }
    }

    /// Whether the presentation times would get a long hole, for a picture in its turn. Among B
    /// frames, only the picture that ends a run of them is sure to be later than all repeats.
    pub fn is_last_chance_in_output_order(&self, unit: &AccessUnit) -> bool {
        let until_next = unit.pace() * (i64::from(self.longest_reordered_run) + 1);
        let hole = unit.shown_at().since(self.latest_output) + until_next;
        self.reordered_run == 0 && self.longest_reordered_run > 0 && hole > LONGEST_PAUSE
    }

    /// Whether a decoder holds the last kept picture back, until it gets further ones to show.
    pub fn is_picture_held_back(&self) -> bool {
        self.awaited_by_decoder > 0
    }

    /// Before a recorder, to be called in front of `note_output`.
    pub fn watch_start(&mut self, unit: &AccessUnit, segment_start: Time) {
        let is_late = unit.stamps.dts.is_some_and(|dts| dts.since(segment_start) > LONGEST_LAG);
        if self.last_output.is_none() && is_late {
            self.late_start_until = unit.time.paced + LATE_START;
        }
    }

    /// For a picture or a repeat that is output `delay` late.
    pub fn note_output(&mut self, unit: &AccessUnit, delay: Time) {
        self.last_output = Some(unit.time.paced + delay);
        self.latest_output = self.latest_output.max(unit.shown_at());
        let behind_latest = self.latest_output.since(unit.shown_at());
        self.is_last_output_deep = unit.picture.as_ref().is_some_and(|picture| {
            let reordering = unit.pace() * i64::from(picture.sps().max_num_reorder_pics());
            behind_latest > reordering + unit.pace() / 2
        });
    }

    pub fn is_last_output_deep(&self) -> bool {
        self.is_last_output_deep
    }

    /// For a kept picture that is shown, and that a decoder holds back for `reorder_depth` more.
    pub fn note_shown_picture(&mut self, reorder_depth: u8) {
        self.awaited_by_decoder = reorder_depth;
    }

    pub fn note_shown_repeat(&mut self) {
        self.awaited_by_decoder = self.awaited_by_decoder.saturating_sub(1);
    }

    /// A new sequence makes a decoder show all that it holds.
    pub fn note_blank(&mut self) {
        self.awaited_by_decoder = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parser::parse_bundled;

    /// The access units that get a repeat if only the first is kept. The streams have 30 fps.
    fn filled(stream: &str) -> Vec<u64> {
        let mut holes = Holes::default();
        let mut filled = Vec::new();
        for unit in &parse_bundled(stream)[..30] {
            holes.note_input(unit);
            let is_due = holes.urgency(unit, Time::ZERO) > Urgency::None;
            if is_due || holes.is_last_chance_in_output_order(unit) {
                holes.note_output(unit, Time::ZERO);
                filled.push(unit.index);
            }
        }
        filled
    }

    #[test]
    fn a_p_chain_gets_the_last_picture_that_is_in_time() {
        assert_eq!(filled("x265-camera-p-only"), [0, 9, 18, 27]);
    }

    #[test]
    fn a_pyramid_gets_the_pictures_that_are_the_latest_so_far() {
        assert_eq!(filled("hm-4-layers-open-gop"), [0, 9, 17, 25]);
    }
}

// SPDX-License-Identifier: MPL-2.0

//! A clock that only moves forward, made from timestamps that may not.

use crate::picture::StreamTime;
use crate::time::SECOND;

/// A step back by more than this starts a new timeline.
pub const JUMP: u64 = SECOND / 2;
/// After this many timestamps in a row that do not advance, they count as missing.
const STUCK_AFTER: u32 = 16;
/// Irregular steps count as jitter for one to two of these.
const JITTER_EPOCH: u64 = 4 * SECOND;

#[derive(Default)]
pub struct Clock {
    now: u64,
    latest: Option<u64>,
    stuck: u32,
    usual_step: Option<u64>,
    last_jump: u64,
    /// The shortest and the longest step, in this epoch and the one before.
    extremes: [Option<(u64, u64)>; 2],
    epoch_start: u64,
    /// Whether the GOPs come in falling order, each in its own rising order.
    pub runs_backwards: bool,
    /// The first timestamp of the timeline, and `now` at it.
    origin: (u64, u64),
}

impl Clock {
    /// The next timestamp has nothing to do with the last.
    pub fn restart(&mut self) {
        self.latest = None;
    }

    /// `nominal` is the duration of a picture, for when the timestamps give none.
    pub fn advance(&mut self, timestamp: u64, nominal: u64, trusted: bool) -> StreamTime {
        let usual = self.usual_step.unwrap_or(nominal);
        let (elapsed, step) = match self.latest {
            Some(latest) if timestamp > latest => {
                self.stuck = 0;
                (timestamp - latest, self.plausible(timestamp - latest, usual))
            }
            Some(latest) if timestamp < latest && self.runs_backwards => {
                // A whole GOP has counted its own time. A keyframe alone has not.
                let played = self.origin.0.saturating_sub(timestamp);
                let elapsed = played.saturating_sub(self.now - self.origin.1).max(usual);
                (elapsed, elapsed)
            }
            Some(latest) if latest - timestamp <= JUMP && self.stuck < STUCK_AFTER => {
                self.stuck += 1;
                (0, 0)
            }
            _ => (usual, usual),
        };
        if self.latest.is_none() {
            self.origin = (timestamp, self.now.saturating_add(elapsed));
        }
        if elapsed > 0 {
            if self.latest.is_some_and(|latest| timestamp > latest) {
                self.usual_step =
                    Some(self.usual_step.map_or(step, |usual| usual - usual / 8 + step / 8));
            }
            self.latest = Some(timestamp);
        }
        self.now = self.now.saturating_add(elapsed);
        let trusted = trusted && self.stuck < STUCK_AFTER;
        StreamTime { now: self.now, step, jitter: self.jitter(elapsed), trusted }
    }

    /// Long steps are believed once they recur, as in a time lapse.
    fn plausible(&mut self, step: u64, usual: u64) -> u64 {
        if step <= JUMP.max(usual.saturating_mul(8)) {
            self.last_jump /= 2;
            return step;
        }
        let recurs = step / 4 <= std::mem::replace(&mut self.last_jump, step);
        if recurs { step } else { usual }
    }

    fn jitter(&mut self, elapsed: u64) -> u64 {
        if self.usual_step.is_none() {
            return 0;
        }
        if self.now - self.epoch_start > JITTER_EPOCH {
            (self.extremes, self.epoch_start) = ([None, self.extremes[0]], self.now);
        }
        let widen = |range: Option<(u64, u64)>, (low, high): (u64, u64)| {
            range.map_or((low, high), |(least, most)| (least.min(low), most.max(high)))
        };
        let current = widen(self.extremes[0], (elapsed, elapsed));
        self.extremes[0] = Some(current);
        let (least, most) = widen(self.extremes[1], current);
        most - least
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The steps between pictures of 40 ms with these timestamps, all in milliseconds.
    fn steps(timestamps: &[u64]) -> Vec<u64> {
        let mut clock = Clock::default();
        let step = |&ms: &u64| clock.advance(ms * 1_000_000, 40_000_000, true).step / 1_000_000;
        timestamps.iter().map(step).skip(1).collect()
    }

    #[test]
    fn a_lone_jump_either_way_counts_as_one_picture() {
        assert_eq!(steps(&[0, 40, 60_000, 60_040, 80, 120]), [40; 5]);
    }

    #[test]
    fn the_long_steps_of_a_time_lapse_count_from_the_second() {
        assert_eq!(steps(&[0, 5000, 10_000, 15_000]), [40, 5000, 5000]);
    }

    #[test]
    fn timestamps_that_stand_still_count_as_missing_after_a_while() {
        assert_eq!(steps(&[7; 19]), [&[0; 16][..], &[40; 2]].concat());
    }
}

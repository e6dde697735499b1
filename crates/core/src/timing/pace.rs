// SPDX-License-Identifier: MPL-2.0

//! Takes the jitter out of timestamps.
//!
//! Pictures are expected at an even pace along their order count. One that comes less than a
//! picture's time from there counts as punctual. Any other moves the expectation to itself, so a
//! variable frame rate is followed, and no error adds up.

/// In pictures. Under one, so that a frame which the camera has skipped is no jitter.
const TOLERANCE: f64 = 0.9;
/// In pictures. An error that grows from less than this in one step is a jump, not a new pace.
const PUNCTUAL: f64 = 0.25;
/// A measured pace within this share of a likely one is taken for that one.
const LIKENESS: f64 = 0.04;

/// Times are in seconds, and places are order counts that run on through new sequences.
#[derive(Clone)]
pub struct Pace {
    /// From one place to the next, as the caps or the stream declare it.
    declared: Option<f64>,
    per_place: f64,
    /// The picture from which the expectation runs.
    anchor: (i64, f64),
    /// An earlier one, since when the pace seems not to have changed. It is measured from there.
    base: (i64, f64),
    /// The highest place so far, and the error there.
    front: (i64, f64),
}

impl Pace {
    pub fn new(place: i64, time: f64, declared: Option<f64>) -> Self {
        Self {
            declared,
            per_place: declared.unwrap_or(0.0),
            anchor: (place, time),
            base: (place, time),
            front: (place, 0.0),
        }
    }

    /// 0 while it is not known.
    pub fn per_place(&self) -> f64 {
        self.per_place
    }

    /// The time that the picture would have without jitter. Neighbours are `stride` places apart,
    /// and `period` is that of the grid.
    pub fn smooth(&mut self, place: i64, time: f64, stride: i64, period: f64) -> f64 {
        let (spacing, places) = (self.per_place * stride as f64, (place - self.anchor.0) as f64);
        let expected = self.anchor.1 + places * self.per_place;
        let is_punctual = (time - expected).abs() <= TOLERANCE * spacing;
        if place <= self.front.0 {
            return if is_punctual { expected } else { time };
        }
        let (front, front_error) = std::mem::replace(&mut self.front, (place, time - expected));
        if is_punctual {
            return expected;
        }
        let is_jump = front > self.anchor.0 && front_error.abs() < PUNCTUAL * spacing;
        let since = |(start, start_time): (i64, f64)| (time - start_time) / (place - start) as f64;
        let finer_spacing = spacing.min(since(self.anchor) * stride as f64);
        if (since(self.base) - since(self.anchor)).abs() * places > TOLERANCE * finer_spacing {
            self.base = self.anchor;
        }
        let measured = since(self.base);
        if !is_jump && measured > 0.0 {
            let whole_steps =
                period / (period / (measured * stride as f64)).round() / stride as f64;
            let mut likely = self.declared.into_iter().chain([whole_steps]);
            let is_like = |pace: &f64| (pace - measured).abs() <= LIKENESS * measured;
            self.per_place = likely.find(is_like).unwrap_or(measured);
        }
        (self.anchor, self.front) = ((place, time), (place, 0.0));
        time
    }
}

// SPDX-License-Identifier: MPL-2.0

//! `qos`, against a simulated consumer whose sink reports as GStreamer's do.

use hevcthin_core::host::{HostThinner, LoadReport, Time};
use hevcthin_core::*;
use hevcthin_testing::clips::{B_FRAMES, P_ONLY, encoded};
use hevcthin_testing::core::{Feed, Kept, Thinned};
use hevcthin_testing::judges::assert_promise;
use hevcthin_testing::{TempPath, nals};
use std::collections::VecDeque;

const FRAME: f64 = 1.0 / 30.0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Source {
    File,
    /// A queue behind the element holds this many pictures.
    QueuedFile(usize),
    /// Each picture comes at its time, so the consumer cannot work ahead. The latency covers the
    /// reordering, but none of the work.
    Live,
}

impl Source {
    fn queue_len(self) -> usize {
        if let Self::QueuedFile(len) = self { len } else { 0 }
    }
}

/// What takes the time.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Slow {
    Decoder,
    Filter,
    /// The decoder drops what it expects to be late, and is this many pictures ahead of the filter.
    FilterBehindDropper(usize),
}

/// A decoder, a filter and a sink in one thread. Times are in seconds.
struct Consumer {
    slow: Slow,
    /// The decoder holds back this many pictures.
    reordering: usize,
    now: f64,
    held: Vec<u64>,
    /// When the sink was done with its last picture.
    last_left: f64,
    proportion: f64,
    /// The PTS and the lateness of each picture that has reached the sink.
    shown: Vec<(f64, f64)>,
}

impl Consumer {
    fn take(&mut self, unit: &Kept, cost: f64) -> Option<LoadReport> {
        if self.slow == Slow::Decoder {
            self.now += cost;
        }
        self.held.push(unit.pts);
        self.held.sort_unstable();
        if self.held.len() <= self.reordering {
            return None;
        }
        let pts = Time::from_unsigned(self.held.remove(0));
        if let Slow::FilterBehindDropper(ahead) = self.slow
            && let Some(&(reported, lateness)) = self.shown.iter().rev().nth(ahead)
            && pts.seconds() < reported + 2.0 * lateness + FRAME
            && lateness > 0.0
        {
            return None;
        }
        if self.slow != Slow::Decoder {
            self.now += cost;
        }
        let lateness = self.now - pts.seconds();
        self.proportion += ((self.now - self.last_left) / FRAME - self.proportion) / 8.0;
        self.now = self.now.max(pts.seconds());
        self.last_left = self.now;
        self.shown.push((pts.seconds(), lateness));
        let lateness = Time::from_nanos((lateness * 1e9) as i64);
        Some(LoadReport { pts: Some(pts), lateness, proportion: self.proportion })
    }
}

struct Clip {
    file: TempPath,
    bytes: Vec<u8>,
    reordering: usize,
}

impl Clip {
    /// One GOP, repeated to this many pictures.
    fn new(structure: &str, gop: u32, pictures: u32) -> Self {
        let options = format!("{structure}:keyint={gop}:open-gop=0:aud=1");
        let bytes = std::fs::read(&encoded("128x64", 30, gop, &options, "h265").0).unwrap();
        let bytes = bytes.repeat((pictures / gop) as usize);
        let reordering = if structure == P_ONLY { 0 } else { 2 };
        Self { file: TempPath::holding(&bytes), bytes, reordering }
    }

    /// `speed` gives the pictures a second that the consumer manages, at a time.
    fn play(&self, source: Source, slow: Slow, speed: impl Fn(f64) -> f64) -> (Thinned, Consumer) {
        let mut thinner = Thinner::new(&Config::default());
        let mut run = Thinned::default();
        let mut consumer = Consumer {
            slow,
            reordering: self.reordering,
            now: 0.0,
            held: Vec::new(),
            last_left: 0.0,
            proportion: 1.0,
            shown: Vec::new(),
        };
        // The pictures of a pyramid of four wait for each other, here and in the decoder.
        let latency = if self.reordering > 0 { 6.0 * FRAME } else { 0.0 };
        let mut queue = VecDeque::new();
        for (au, (bytes, info)) in (0..).zip(Feed::aligned(nals::access_units(&self.bytes)).blocks)
        {
            let sent = run.units.len();
            thinner.push(bytes, info);
            run.collect(&mut thinner).unwrap();
            queue.extend(sent..run.units.len());
            if source == Source::Live {
                consumer.now = consumer.now.max(f64::from(au) * FRAME - latency);
            }
            for at in queue.drain(..queue.len().saturating_sub(source.queue_len())) {
                if let Some(report) = consumer.take(&run.units[at], 1.0 / speed(consumer.now)) {
                    thinner.report_load(report);
                }
            }
        }
        thinner.finish();
        run.collect(&mut thinner).unwrap();
        (run, consumer)
    }
}

#[test]
fn a_slow_consumer_gets_most_of_what_fits_and_falls_behind_by_less_than_a_gop() {
    let mut failures = Vec::new();
    for (structure, gop) in
        [(P_ONLY, 15), (P_ONLY, 30), (P_ONLY, 60), (P_ONLY, 150), (B_FRAMES, 30), (B_FRAMES, 150)]
    {
        let clip = Clip::new(structure, gop, 900);
        for source in [Source::File, Source::QueuedFile(30), Source::Live] {
            for slow in [Slow::Decoder, Slow::Filter] {
                for speed in [5.0, 14.0, 25.0] {
                    let (run, consumer) = clip.play(source, slow, |_| speed);
                    let used = run.units.len() as f64 / (speed * 30.0);
                    // What has filled a queue before the first report takes long to work off.
                    let settled_from = if source.queue_len() > 0 { 25.0 } else { 20.0 };
                    let settled = consumer.shown.iter().filter(|(pts, _)| *pts > settled_from);
                    let latest = settled.map(|&(_, lateness)| lateness).fold(0.0, f64::max);
                    let what = format!(
                        "{structure}, {gop}, {source:?}, {slow:?} at {speed}: {used:.2}, {latest:.2} s"
                    );
                    if used < 0.7
                        || latest > (gop as usize + source.queue_len()) as f64 * FRAME + 0.5
                    {
                        failures.push(what);
                    }
                }
            }
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn a_decoder_that_drops_late_pictures_by_itself_still_shows_most_of_what_fits() {
    for gop in [30, 60, 150] {
        let clip = Clip::new(P_ONLY, gop, 300);
        for ahead in [0, 1, 4] {
            for speed in [5.0, 14.0, 25.0] {
                let (_, consumer) =
                    clip.play(Source::File, Slow::FilterBehindDropper(ahead), |_| speed);
                let used = consumer.shown.len() as f64 / (speed * 10.0);
                assert!(used >= 0.7, "{gop}, {ahead} ahead, at {speed}: {used}");
            }
        }
    }
}

#[test]
fn all_pictures_are_right_and_all_come_again_once_the_consumer_speeds_up() {
    for structure in [P_ONLY, B_FRAMES] {
        let clip = Clip::new(structure, 30, 300);
        for source in [Source::File, Source::Live] {
            let speed = |time| if time < 5.0 { 14.0 } else { 100.0 };
            let (run, _) = clip.play(source, Slow::Filter, speed);
            let what = format!("{structure}, {source:?}: {:?}", run.kept());
            let count =
                |aus: std::ops::Range<u64>| aus.filter(|au| run.kept().contains(au)).count();
            assert!(count(0..150) < 90 && count(210..300) == 90, "{what}");
            assert_promise(&clip.file.0, &run.bytes, run.units.len(), &what);
        }
    }
}

#[test]
fn one_hiccup_of_a_fast_consumer_costs_no_picture() {
    let clip = Clip::new(P_ONLY, 30, 300);
    let speed = |time| if (3.3..3.33).contains(&time) { 5.0 } else { 100.0 };
    let (run, consumer) = clip.play(Source::File, Slow::Filter, speed);
    assert!(consumer.shown.iter().any(|&(_, lateness)| lateness > 0.1));
    assert_eq!(run.units.len(), 300);
}

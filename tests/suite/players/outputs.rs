// SPDX-License-Identifier: MPL-2.0

//! Each kind of output, and what a player has to show of it.

use super::numbered::{self, FPS, PICTURES};
use crate::support::command::thin_into;
use hevcthin_testing::TempPath;
use hevcthin_testing::clips::{self, B_FRAMES};
use std::ops::Range;
use std::sync::Mutex;

/// In seconds. Matroska rounds times to milliseconds.
const ROUNDING: f64 = 0.002;
/// In seconds. Without an edit list, B frames and sound start a little before the first picture.
const MAX_LEAD: f64 = 0.2;
/// In seconds. Sound ends with a whole packet.
const SOUND_PACKET: f64 = 0.03;

struct Kind {
    flags: &'static str,
    cut: Range<u32>,
    /// Every so many pictures of the source are shown. `None` where the choice is the command's.
    step: Option<usize>,
    /// The first picture that is shown.
    first: u32,
    speed: f64,
    /// Whether leading pictures are shown, or repeats of them.
    shows_leading: bool,
}

impl Kind {
    fn whole(flags: &'static str, step: Option<usize>) -> Self {
        Self { flags, cut: 0..PICTURES, step, first: 0, speed: 1.0, shows_leading: true }
    }

    fn cut(flags: &'static str, cut: Range<u32>, step: Option<usize>) -> Self {
        Self { flags, first: cut.start, cut, step, speed: 1.0, shows_leading: true }
    }

    fn without_leading(self) -> Self {
        Self { shows_leading: false, ..self }
    }
}

fn kinds() -> Vec<Kind> {
    let late_repeats = "--start 0.5 --end 2.9 --keep keyframes --fill repeat";
    vec![
        Kind::whole("", Some(1)),
        Kind::cut("--start 1.5 --end 3.2", 45..96, Some(1)),
        // Among B frames, it starts with a leading picture, and ends with one.
        Kind::cut("--start 0.9667 --end 3", 29..90, Some(1)),
        Kind::cut("--start 1.5 --output-framerate 2", 45..PICTURES, Some(15)).without_leading(),
        Kind::whole("--output-framerate 2", Some(15)).without_leading(),
        Kind::whole("--output-framerate 10", Some(3)).without_leading(),
        Kind::whole("--keep keyframes", Some(30)).without_leading(),
        Kind::whole("--max-framerate 5", None).without_leading(),
        Kind::whole("--keep keyframes --fill repeat", Some(30)),
        Kind::whole("--output-framerate 2 --fill repeat", None),
        Kind { first: 30, ..Kind::cut(late_repeats, 15..87, Some(30)) },
        Kind {
            speed: 6.0,
            ..Kind::whole("--output-framerate 5 --speed 6", Some(6)).without_leading()
        },
    ]
}

/// What a player has shown of a file.
#[derive(Debug)]
pub struct Seen {
    /// In seconds.
    pub length: f64,
    /// The picture after each of `Output::seeks`.
    pub sought: Vec<u32>,
    /// The pictures from the start to the end.
    pub played: Vec<u32>,
}

pub struct Output {
    pub name: String,
    pub format: &'static str,
    pub file: TempPath,
    pub has_sound: bool,
    pub has_b_frames: bool,
    /// The number of each picture or repeat, and its time in the file.
    pub pictures: Vec<(u32, f64)>,
    /// The times in the file at which the cut starts and ends.
    pub times: Range<f64>,
}

impl Output {
    /// Writes the file, and has FFmpeg confirm that it has the right pictures at the right times.
    fn new(source: &TempPath, has_sound: bool, kind: &Kind, format: &'static str) -> Self {
        let structure = if has_sound { "B frames" } else { "P chain" };
        let name = format!("{structure}, {format}, {}", kind.flags);
        let file = thin_into(&source.0, format, kind.flags).0;
        let pictures = numbered::decode(&file.0);
        let mut numbers = Vec::from_iter(pictures.iter().map(|&(number, _)| number));
        numbers.dedup();
        let is_inside = numbers.iter().all(|number| kind.cut.contains(number));
        assert!(
            is_inside && numbers.is_sorted() && numbers[0] == kind.first,
            "{name}: {numbers:?}"
        );
        if let Some(step) = kind.step {
            assert_eq!(numbers, Vec::from_iter((kind.first..kind.cut.end).step_by(step)), "{name}");
        }

        // Without sound, nothing precedes the first picture.
        let zero = if has_sound { kind.cut.start } else { kind.first };
        let time_of = |number: u32| f64::from(number - zero) / FPS / kind.speed;
        let has_repeats = kind.flags.contains("repeat");
        // A repeat can show a keyframe early, but the last picture is always at the end.
        let start = if has_repeats {
            pictures[pictures.len() - 1].1 - time_of(kind.cut.end - 1)
        } else {
            pictures[0].1 - time_of(kind.first)
        };
        for (index, &(number, time)) in (0..).zip(&pictures) {
            let place =
                if has_repeats { kind.cut.end - pictures.len() as u32 + index } else { number };
            // Sparse repeats lie between the pictures.
            let is_new = index == 0 || pictures[index as usize - 1].0 != number;
            let is_on_time = (time - start - time_of(place)).abs() < ROUNDING;
            assert!(is_on_time || !is_new, "{name}: {pictures:?}");
        }
        let may_add = has_repeats || (format == "pipe.mp4" && has_sound && kind.step.is_none());
        assert!(may_add || pictures.len() == numbers.len(), "{name}: {pictures:?}");
        assert!(format == "ts" || (-ROUNDING..MAX_LEAD).contains(&start), "{name}: {start} s");
        let times = start..start + time_of(kind.cut.end);
        let has_b_frames = has_sound;
        let has_sound = has_sound && kind.speed == 1.0;
        Self { name, format, file, has_sound, has_b_frames, pictures, times }
    }

    /// Each kind in each format: of a silent P chain, and of B frames with sound. Those have open
    /// GOPs, unless leading pictures are shown and the format is one that `needs_idr`.
    pub fn all(formats: &[&'static str], needs_idr: &[&str]) -> Vec<Self> {
        let chain = numbered::film("bframes=0:open-gop=0");
        let [closed_gops, open_gops] = [0, 1].map(|is_open| {
            clips::with_audio(&numbered::film(&format!("{B_FRAMES}:open-gop={is_open}")))
        });
        let outputs = Mutex::new(Vec::new());
        hevcthin_testing::concurrently(formats, |format| {
            for kind in kinds() {
                let is_closed = kind.shows_leading && needs_idr.contains(format);
                let b_frames = if is_closed { &closed_gops } else { &open_gops };
                let pair = [
                    Self::new(&chain, false, &kind, format),
                    Self::new(b_frames, true, &kind, format),
                ];
                outputs.lock().unwrap().extend(pair);
            }
        });
        outputs.into_inner().unwrap()
    }

    pub fn numbers(&self) -> Vec<u32> {
        self.pictures.iter().map(|&(number, _)| number).collect()
    }

    /// Where to seek, backwards and forwards: each a picture, and the times for which it is up.
    pub fn seeks(&self) -> Vec<(u32, Range<f64>)> {
        let count = self.pictures.len();
        let stay = |index: usize| {
            let (number, from) = self.pictures[index];
            let until = self.pictures.get(index + 1).map_or(self.times.end, |&(_, time)| time);
            (number, from..until)
        };
        [count * 2 / 3, 0, count / 3, count - 1].map(stay).into()
    }

    /// As `fault_in`, for a player that drops no picture and seeks exactly.
    pub fn fault_in_every_picture(&self, seen: &Seen) -> Option<String> {
        if seen.played != self.numbers() {
            return Some(format!("it does not show each picture: {seen:?}"));
        }
        self.fault_in(seen, 0)
    }

    /// What is wrong with what a player has shown. It may have dropped pictures while it played, and
    /// a seek may land `early` by so many pictures of the source.
    pub fn fault_in(&self, seen: &Seen, early: u32) -> Option<String> {
        let numbers = self.numbers();
        let sought = Vec::from_iter(self.seeks().into_iter().map(|(number, _)| number));
        let slack = if self.has_sound { SOUND_PACKET } else { ROUNDING };
        // MPEG-TS has no durations, so a player has to guess how long the last picture lasts.
        let last_time = self.pictures[self.pictures.len() - 1].1;
        let earliest_end = if self.format == "ts" { last_time } else { self.times.end };
        let is_near = |(found, due): (&u32, &u32)| (*found..=found + early).contains(due);
        let fault = if seen.played.first() != numbers.first() {
            "it starts with a wrong picture".into()
        } else if !seen.played.is_sorted() || seen.played.iter().any(|it| !numbers.contains(it)) {
            "it shows a wrong picture".into()
        } else if !(earliest_end - slack..self.times.end + slack).contains(&seen.length) {
            format!("its length is not {:.3} s", self.times.end)
        } else if seen.sought.len() != sought.len() || !seen.sought.iter().zip(&sought).all(is_near)
        {
            format!("its seeks do not show {sought:?}")
        } else {
            return None;
        };
        Some(format!("{fault}: {seen:?}"))
    }
}

/// Fails with the faults of all files.
pub fn assert_no_faults<'a>(verdicts: impl Iterator<Item = (&'a Output, Option<String>)>) {
    let named =
        |(output, fault): (&Output, Option<String>)| Some(format!("{}: {}", output.name, fault?));
    let faults = Vec::from_iter(verdicts.filter_map(named));
    assert!(faults.is_empty(), "{} files have faults:\n{}", faults.len(), faults.join("\n"));
}

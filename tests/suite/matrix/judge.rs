// SPDX-License-Identifier: MPL-2.0

//! Compares the outcome of a cell with its source, and with the outcome under `identity`.

use super::cell::{Cell, Consumer};
use super::outcome::{Fault, Outcome, Sent, Shown};
use super::source::{FRAMERATE, Picture, Source};
use super::ways::{Choice, IDENTITY, Want};

/// How often `identity` has to work again before a failure counts against the element.
const CONTROL_RUNS: usize = 5;
/// In seconds, as are the next four.
const FRAME: f64 = 1.0 / FRAMERATE as f64;
/// Matroska counts milliseconds.
const ROUNDING: f64 = 0.002;
const LONGEST_PAUSE: f64 = 0.3;
const LONGEST_DELAY: f64 = 1.0;
/// A repeat in the place of a leading picture shows the keyframe, up to three pictures early.
const EARLIEST_COPY: f64 = 3.0 * FRAME;
/// `splitmuxsink`, which is in `hlssink2` too, hangs in about one run in ten with `identity`.
const TRIES_OF_SPLITMUXSINK: usize = 5;

pub enum Verdict {
    Passes,
    Fails(Fault),
    /// The pipeline does not work with `identity` either.
    Void(Fault),
}

pub fn verdict(cell: &Cell) -> Verdict {
    let control = match cell.layout.control.get_or_init(|| control(cell)) {
        Ok(control) => control,
        Err(fault) => return Verdict::Void(fault.clone()),
    };
    let attempt = || run(cell).and_then(|outcome| compare(cell, &outcome, control));
    let mut result = attempt();
    // A thread that waits for a lock of another pipeline looks idle, so the player's clock can move
    // too early. That makes a picture late, and never puts a late one right.
    if cell.layout.consumer == Consumer::Player && matches!(result, Err(Fault::Showing(_))) {
        println!("AGAIN {}: a picture is missing or late", cell.name());
        result = attempt();
    }
    let Err(fault) = result else { return Verdict::Passes };
    // With 1.28, `avdec_h265` gets B frames from mid-GOP wrong behind `identity` in most runs, not all.
    (0..CONTROL_RUNS)
        .find_map(|_| self::control(cell).err())
        .map_or(Verdict::Fails(fault), Verdict::Void)
}

fn run(cell: &Cell) -> Result<Outcome, Fault> {
    let mut result = cell.run();
    if matches!(cell.layout.consumer, Consumer::SplitMux | Consumer::Hls) {
        for _ in 1..TRIES_OF_SPLITMUXSINK {
            if matches!(result, Err(Fault::Hang)) {
                println!("AGAIN {}: the pipeline hangs", cell.name());
                result = cell.run();
            }
        }
    }
    result
}

/// A pipeline works with `identity` if it loses no more than a few packets, as at its ends.
fn control(cell: &Cell) -> Result<Outcome, Fault> {
    let source = cell.layout.source;
    let outcome = run(&Cell { way: &IDENTITY, ..*cell })?;
    let shown = Viewing::of(&outcome, source, Choice::Everything)?.stills.len();
    let heard = outcome.heard.len();
    if shown + 8 < source.pictures.len() || heard + 4 < source.sound.len() {
        return Err(format!("only {shown} pictures and {heard} packets of sound arrive").into());
    }
    Ok(outcome)
}

fn compare(cell: &Cell, outcome: &Outcome, control: &Outcome) -> Result<(), Fault> {
    let source = cell.layout.source;
    let choice = cell.way.choice;
    let viewing = Viewing::of(outcome, source, choice)?;
    let control = Viewing::of(control, source, Choice::Everything)?;
    check_sound(outcome, control.outcome, source)?;
    check_choice(choice, &viewing, &control).map_err(Fault::Showing)?;
    check_repeats(cell, &viewing, &control).map_err(Fault::Showing)?;
    check_sync(&viewing, &control).map_err(Fault::Showing)?;
    check_delay(&viewing, &control)?;
    if let Choice::BitLimit(limit) = choice {
        check_bitrate(&outcome.sent, limit)?;
    }
    if cell.layout.consumer != Consumer::Player {
        check_pauses(choice, &outcome.sent, &control.outcome.sent)?;
    }
    Ok(())
}

/// A picture of the source, for as long as it is on screen.
struct Still<'a> {
    picture: &'a Picture,
    /// The picture and its repeats.
    copies: &'a [Shown],
}

/// An outcome in terms of its source.
struct Viewing<'a> {
    outcome: &'a Outcome,
    source: &'a Source,
    stills: Vec<Still<'a>>,
}

impl<'a> Viewing<'a> {
    /// Fails unless the pictures have the source's pixels and order.
    fn of(outcome: &'a Outcome, source: &'a Source, choice: Choice) -> Result<Self, String> {
        let mut stills = Vec::<Still>::new();
        for copies in outcome.shown.chunk_by(|a, b| a.hash == b.hash) {
            let Shown { hash, time, .. } = &copies[0];
            let Some(picture) = source.pictures.iter().find(|picture| picture.hash == *hash) else {
                if stills.is_empty() && choice.passes_undecodable() {
                    continue;
                }
                return Err(format!("the picture at {time:.3} s is none of the source's"));
            };
            if stills.last().is_some_and(|last| last.picture.number > picture.number) {
                return Err(format!("picture {} is out of order", picture.number));
            }
            stills.push(Still { picture, copies });
        }
        Ok(Self { outcome, source, stills })
    }

    fn still(&self, picture: &Picture) -> Option<&Still<'a>> {
        self.stills.iter().find(|still| still.picture.number == picture.number)
    }

    /// How much later than in the source each packet of sound is, from the least to the most.
    fn sound_shifts(&self) -> Vec<f64> {
        let mut shifts = Vec::new();
        for heard in &self.outcome.heard {
            let packet = self.source.sound.iter().find(|packet| packet.tail == heard.tail);
            shifts.extend(packet.map(|packet| heard.time - packet.time));
        }
        shifts.sort_by(f64::total_cmp);
        shifts
    }

    /// How far the sound strays from an even pace.
    fn sound_drift(&self) -> f64 {
        let shifts = self.sound_shifts();
        shifts[shifts.len() - 1] - shifts[0]
    }

    /// The number of each picture, and how late it is against the sound.
    fn lateness(&self) -> Vec<(usize, f64)> {
        let shifts = self.sound_shifts();
        let shift = shifts[shifts.len() / 2];
        let of_still = |still: &Still| {
            let lateness = |copy: &Shown| copy.time - shift - still.picture.time;
            let first = lateness(&still.copies[0]);
            let lasts_until_due = lateness(&still.copies[still.copies.len() - 1]) > -FRAME;
            let is_leading_copy = first < 0.0 && lasts_until_due;
            let excused = if is_leading_copy { EARLIEST_COPY.min(-first) } else { 0.0 };
            (still.picture.number, first + excused)
        };
        self.stills.iter().map(of_still).collect()
    }
}

/// What `identity` loses too is not missed.
fn check_sound(outcome: &Outcome, control: &Outcome, source: &Source) -> Result<(), String> {
    let mut heard = outcome.heard.iter();
    for packet in &source.sound {
        let is_due = control.heard.iter().any(|heard| heard.tail == packet.tail);
        if is_due && !heard.any(|heard| heard.tail == packet.tail) {
            let counts = format!("{} of {} arrive", outcome.heard.len(), control.heard.len());
            return Err(format!("the packet of sound at {:.3} s is lost: {counts}", packet.time));
        }
    }
    Ok(())
}

/// What `identity` loses too is not missed.
fn check_choice(choice: Choice, viewing: &Viewing, control: &Viewing) -> Result<(), String> {
    let source = viewing.source;
    let mut missing = Vec::new();
    let mut unwanted = Vec::new();
    for picture in &source.pictures {
        let is_kept = |sent: &Sent| sent.tail == picture.tail && !sent.is_hidden;
        let is_shown = viewing.still(picture).is_some();
        let is_due = match choice.want(picture, source) {
            Want::Shown => true,
            Want::Either => viewing.outcome.sent.iter().any(is_kept),
            Want::NotShown => false,
        };
        if is_shown && !is_due {
            unwanted.push(picture.number);
        }
        if is_due && !is_shown && control.still(picture).is_some() {
            missing.push(picture.number);
        }
    }
    if !missing.is_empty() || !unwanted.is_empty() {
        return Err(format!("pictures {missing:?} are missing, and {unwanted:?} are unwanted"));
    }
    let range = choice.fewest(source)..=choice.most(source);
    if !range.contains(&viewing.stills.len()) {
        return Err(format!("{} pictures are shown, and not {range:?}", viewing.stills.len()));
    }
    Ok(())
}

fn check_repeats(cell: &Cell, viewing: &Viewing, control: &Viewing) -> Result<(), String> {
    let frames: usize = viewing.stills.iter().map(|still| still.copies.len()).sum();
    if cell.way.repeats_in_every_slot() {
        let range = control.stills.len()..=viewing.source.pictures.len();
        if !range.contains(&frames) {
            return Err(format!("{frames} pictures and repeats are shown, and not {range:?}"));
        }
    } else if cell.way.choice.hides_filling() || cell.layout.consumer == Consumer::Player {
        let repeats = frames - viewing.stills.len();
        if repeats > 0 {
            return Err(format!("{repeats} repeats are shown"));
        }
    }
    Ok(())
}

/// Sound and pictures may be one frame further off than with `identity`.
fn check_sync(viewing: &Viewing, control: &Viewing) -> Result<(), String> {
    let drift = viewing.sound_drift();
    if drift > control.sound_drift() + FRAME {
        return Err(format!("the sound strays by {drift:.3} s"));
    }
    let usual = control.lateness().iter().map(|(_, late)| late.abs()).fold(0.0, f64::max);
    for (number, late) in viewing.lateness() {
        if late.abs() > usual + FRAME + ROUNDING {
            return Err(format!("picture {number} is {late:+.3} s off the sound, not {usual:.3}"));
        }
    }
    Ok(())
}

fn check_delay(viewing: &Viewing, control: &Viewing) -> Result<(), String> {
    for still in &viewing.stills {
        let usual = control.still(still.picture).and_then(|still| still.copies[0].decoded_at);
        if let (Some(time), Some(usual)) = (still.copies[0].decoded_at, usual)
            && time - usual > LONGEST_DELAY + ROUNDING
        {
            let number = still.picture.number;
            return Err(format!("the receiver has picture {number} {:.3} s later", time - usual));
        }
    }
    Ok(())
}

/// One `rate-window` and one AU may come on top of the limit.
fn check_bitrate(sent: &[Sent], limit: usize) -> Result<(), String> {
    let largest = sent.iter().map(|sent| sent.size).max().unwrap_or(0);
    for (at, first) in sent.iter().enumerate() {
        let mut bytes = 0;
        for last in &sent[at..] {
            bytes += last.size;
            let seconds = last.dts - first.dts;
            if (8 * bytes.saturating_sub(largest)) as f64 > limit as f64 * (seconds + 1.0) {
                return Err(format!("{bytes} bytes leave in {seconds:.3} s from {:.3}", first.dts));
            }
        }
    }
    Ok(())
}

/// The video has to flow from the first AU of the input to the last.
fn check_pauses(choice: Choice, sent: &[Sent], input: &[Sent]) -> Result<(), String> {
    let mut times = vec![input[0].dts];
    times.extend(sent.iter().map(|sent| sent.dts));
    // `output-pictures` ends the stream after its last.
    if !matches!(choice, Choice::Numbers(_)) {
        times.push(input[input.len() - 1].dts);
    }
    match times.windows(2).find(|pair| pair[1] - pair[0] > LONGEST_PAUSE + ROUNDING) {
        Some(pair) => Err(format!("the video pauses from {:.3} to {:.3} s", pair[0], pair[1])),
        None => Ok(()),
    }
}

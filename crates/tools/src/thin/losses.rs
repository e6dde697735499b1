// SPDX-License-Identifier: MPL-2.0

//! Names what the output's format cannot hold, each with a format that could.

use super::facts;
use super::format::Format;
use super::muxer::Style;
use super::notes::Notes;
use super::plan::Plan;
use super::trial;
use crate::contents::{Contents, Track};
use crate::input::Input;
use crate::mp4::{Atom, Name};
use crate::{Outcome, av};
use ffmpeg_next::media::Type;
use std::collections::BTreeMap;

/// In the order in which they are suggested.
const SUGGESTED: [Format; 4] =
    [Format::Matroska, Format::Mp4, Format::QuickTime, Format::Transport];
/// Boxes of a sample entry that libavformat may not know of.
const NAMED_BOXES: [(&Name, &str); 3] = [
    (b"lhvC", "the multiview box"),
    (b"amve", "the HDR viewing environment"),
    (b"clap", "the clean aperture"),
];

fn advice(is_held_by: impl Fn(Format) -> bool) -> String {
    let format = SUGGESTED.into_iter().find(|&format| is_held_by(format));
    format.map_or("no format that is written could".into(), |format| {
        format!("{} could", format.name())
    })
}

/// Warns of the metadata that the plan would lose. Returns its style, which for MP4 has free tags
/// if less is lost with those.
pub fn settle_style(input: &Input, plan: &Plan, notes: &mut Notes) -> Outcome<Style> {
    let lost = |style: Style| lost_metadata(input, &plan.contents, plan.entry.as_ref(), style);
    let (mut style, mut missing) = (plan.style, lost(plan.style));
    if missing.is_empty() {
        return Ok(style);
    }
    let free = Style { has_free_tags: true, ..style };
    if style.format.is_mp4() && !plan.contents.tracks.iter().any(Track::is_cover) {
        let still_missing = lost(free);
        if still_missing.len() < missing.len() {
            (style, missing) = (free, still_missing);
        }
    }
    let elsewhere =
        SUGGESTED.map(|format| (format, lost(Style { format, is_pipe: false, ..free })));
    let mut by_advice: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for name in missing {
        let is_held_by = |format: Format| {
            elsewhere.iter().any(|(own, lost)| *own == format && !lost.contains(&name))
        };
        by_advice.entry(advice(is_held_by)).or_default().push(name);
    }
    for (advice, names) in by_advice {
        notes.lose(&format!("{} cannot hold {}; {advice}", style.name(), names.join(", ")))?;
    }
    Ok(style)
}

/// The sentence on a track that is not carried.
pub fn left_out(track: &Track, style: Style, input: &Input) -> String {
    let (name, samples) = (track.name(), &input.opening.samples);
    let is_unknown = |known: &Track| {
        known.codec.medium() == Type::Audio && av::fields(&known.codec).sample_rate == 0
    };
    match input.contents.tracks.iter().find(|known| known.index == track.index) {
        Some(known) if is_unknown(known) => {
            format!("{name} cannot be made out at the start of the file, and is left out")
        }
        Some(_) => {
            let is_held_by = |format: Format| {
                format.is_mp4() && &track.tag() == b"tmcd"
                    || trial::carry(track, format, samples, input.source.has_boxes()).is_some()
            };
            format!(
                "{name} cannot be carried into {}, and is left out; {} hold it",
                style.name(),
                advice(is_held_by)
            )
        }
        None => format!("{name} is of another programme, or starts too late, and is left out"),
    }
}

/// The names of what `contents` and `entry` say, and a file of this style would not.
fn lost_metadata(
    input: &Input,
    contents: &Contents,
    entry: Option<&Atom>,
    style: Style,
) -> Vec<String> {
    let (mut written, samples) = (contents.clone(), &input.opening.samples);
    // They were made fit for another format. One that this refuses leaves a blank in its place.
    if trial::round_trip(style, &written, samples).is_none() {
        for track in &mut written.tracks[1..] {
            let source = input.contents.tracks.iter().find(|source| source.index == track.index);
            let carried =
                source.and_then(|source| trial::carry(source, style.format, samples, false));
            *track = carried.map_or_else(trial::plain_video, |carried| carried.track);
        }
    }
    let found = trial::round_trip(style, &written, samples).unwrap_or_default();
    let is_plain = |track: &&Track| !track.is_cover() && track.codec.medium() != Type::Attachment;
    let others = contents.tracks[1..].iter().filter(is_plain).map(Track::name);
    let names = Vec::from_iter(["the video".into()].into_iter().chain(others));
    let kept = facts::of_file(&found, &names);
    let is_kept = |(name, text): &facts::Fact| {
        kept.iter().any(|(own, back)| own == name && back.contains(text))
    };
    let mut lost = Vec::from_iter(
        facts::of_file(contents, &names)
            .into_iter()
            .filter(|fact| !is_kept(fact))
            .map(|(name, _)| name),
    );

    // The boxes of one MP4 file are copied whole into another.
    if entry.is_none() || !style.has_edit_list() {
        let in_stream = input
            .opening
            .summary
            .description
            .into_iter()
            .flat_map(|stream| facts::of_stream(stream, &contents.tracks[0]));
        let kept = Vec::from_iter(
            found.tracks.first().into_iter().flat_map(facts::of_pictures).chain(in_stream),
        );
        let has_box = |wanted: &Name| {
            entry.is_some_and(|entry| entry.children.iter().any(|atom| &atom.name == wanted))
        };
        let boxes =
            NAMED_BOXES.into_iter().filter(|(name, _)| has_box(name)).map(|(_, words)| words);
        let own =
            facts::of_pictures(&contents.tracks[0]).into_iter().filter(|name| !kept.contains(name));
        lost.extend(own.chain(boxes).map(String::from));
    }
    lost
}

// SPDX-License-Identifier: MPL-2.0

//! Settles what goes into the output beside the pictures, and names what does not.

use super::arguments::Arguments;
use super::carried::{Carried, Change};
use super::facts;
use super::format::Format;
use super::muxer::Style;
use super::notes::Notes;
use super::trial;
use crate::Outcome;
use crate::av::{self, SideKind};
use crate::contents::{Contents, Track};
use crate::input::{Container, Input};
use crate::mp4::{self, Atom, Name};
use ffmpeg_next::Rational;
use ffmpeg_next::codec::Id;
use ffmpeg_next::media::Type;
use hevcthin_core::Config;
use std::collections::{BTreeMap, BTreeSet};

/// In the order in which they are suggested.
const SUGGESTED: [Format; 4] =
    [Format::Matroska, Format::Mp4, Format::QuickTime, Format::Transport];
/// Boxes of a sample entry that the muxer has to write anew.
const RENEWED: [&Name; 3] = [b"hvcC", b"btrt", b"sinf"];
/// Those that are false of the base layer alone, and those that are false of a tile set too.
const OF_LAYERS: [&Name; 3] = [b"lhvC", b"vexu", b"almo"];
const OF_WHOLE_PICTURE: [&Name; 4] = [b"clap", b"st3d", b"sv3d", b"hfov"];
/// Those that libavformat may not know of.
const NAMED_BOXES: [(&Name, &str); 3] = [
    (b"lhvC", "the multiview box"),
    (b"amve", "the HDR viewing environment"),
    (b"clap", "the clean aperture"),
];

pub struct Plan {
    pub style: Style,
    /// The video comes first. Its size and its record are left to the first picture.
    pub contents: Contents,
    /// The other tracks that are carried, in the same order.
    pub carried: Vec<Carried>,
    /// The streams that the user does not want, or that are written in another way.
    pub ignored: BTreeSet<usize>,
    /// The video's sample entry in an MP4 input, with the boxes that are to be copied.
    pub entry: Option<Atom>,
    /// The index of that input.
    pub movie: Option<Atom>,
}

fn advice(is_held_by: impl Fn(Format) -> bool) -> String {
    let format = SUGGESTED.into_iter().find(|&format| is_held_by(format));
    format.map_or("no format that is written could".into(), |format| {
        format!("{} could", format.name())
    })
}

fn has_boxes(input: &Input) -> bool {
    input.source.len.is_some() && input.source.container == Container::Mp4
}

fn sample_entry(movie: &mut Atom, input: &Input, config: &Config) -> Option<Atom> {
    let mut entry = movie.trak(input.video.id)?.h265_entry()?.clone();
    let is_part = config.extracted_tile_set().is_some();
    entry.children.retain(|Atom { name, .. }| {
        let is_outdated = OF_LAYERS.contains(&name) && (is_part || config.max_layer_id == 0)
            || OF_WHOLE_PICTURE.contains(&name) && is_part;
        !RENEWED.contains(&name) && !is_outdated
    });
    Some(entry)
}

fn video_track(input: &Input, arguments: &Arguments, config: &Config) -> Track {
    let mut video = Track { index: usize::MAX, ..input.video.clone() };
    av::set_tag(&mut video.codec, 0);
    video.side_data.retain(|(kind, _)| {
        config.extracted_tile_set().is_none()
            || !matches!(kind, SideKind::AV_PKT_DATA_STEREO3D | SideKind::AV_PKT_DATA_SPHERICAL)
    });
    // The clock of an MP4 input holds its times exactly. The muxer wants 10 kHz at least.
    let Rational(_, rate) = video.time_base;
    let is_usable = input.source.container == Container::Mp4
        && (1..=120_000).contains(&rate)
        && !arguments.changes_speed();
    video.time_base = Rational(1, if is_usable { rate * (1 + 9999 / rate) } else { 90_000 });
    video
}

impl Plan {
    pub fn new(
        input: &Input,
        arguments: &Arguments,
        config: &Config,
        mut style: Style,
        notes: &mut Notes,
    ) -> Outcome<Self> {
        let (mut carried, mut ignored) = (Vec::new(), BTreeSet::new());
        let mut contents = Contents {
            tracks: vec![video_track(input, arguments, config)],
            ..input.contents.clone()
        };
        let copies_boxes = has_boxes(input) && style.has_edit_list();
        let moves_times = arguments.start.is_some() || arguments.changes_speed();
        for (index, sentence) in &input.further_tracks {
            notes.lose(sentence)?;
            ignored.insert(*index);
        }
        for track in &input.contents.tracks {
            let (medium, id) = (track.codec.medium(), track.codec.id());
            let drops_sound =
                medium == Type::Audio && (arguments.no_audio || arguments.changes_speed());
            if drops_sound && !arguments.no_audio {
                notes.warn("with --speed, the sound is left out");
            }
            // The muxer makes a timecode track anew from the video's tag.
            if drops_sound || &track.tag() == b"tmcd" && (style.format.is_mp4() || moves_times) {
                ignored.insert(track.index);
            } else if medium == Type::Video && !track.is_cover() && arguments.cuts() {
                notes.lose(&format!("{} cannot be cut, and is left out", track.name()))?;
                ignored.insert(track.index);
            } else if let Some(one) =
                trial::carry(track, style.format, &input.opening.samples, copies_boxes)
            {
                if id == Id::ASS && matches!(one.change, Change::Translate(_)) {
                    notes.lose(&format!(
                        "{} cannot hold the placing and effects of {}; Matroska could",
                        style.name(),
                        track.name()
                    ))?;
                }
                contents.tracks.push(one.track.clone());
                carried.push(one);
            } else if medium == Type::Attachment {
                notes.lose(&left_out(track, style, input))?;
                ignored.insert(track.index);
            }
        }
        if moves_times
            && input.video.tags.get("timecode").or(contents.tags.get("timecode")).is_some()
        {
            notes.lose("the timecode would be wrong after --start or --speed, and is left out")?;
            let tracks = contents.tracks.iter_mut().map(|track| &mut track.tags);
            tracks
                .chain([&mut contents.tags])
                .for_each(|tags| tags.0.retain(|(key, _)| !key.eq_ignore_ascii_case("timecode")));
        }
        let movie = has_boxes(input).then(|| mp4::find(&input.source.file, 0, b"moov").ok()?);
        let mut movie = movie.flatten().map(|(movie, _)| movie);
        let entry = movie.as_mut().and_then(|movie| sample_entry(movie, input, config));
        let lost = |style: Style| losses(input, &contents, entry.as_ref(), style);
        let free = Style { has_free_tags: true, ..style };
        let mut missing = lost(style);
        if style.format.is_mp4()
            && !missing.is_empty()
            && !contents.tracks.iter().any(Track::is_cover)
            && lost(free).len() < missing.len()
        {
            (style, missing) = (free, lost(free));
        }
        let elsewhere = (!missing.is_empty()).then(|| {
            SUGGESTED.map(|format| (format, lost(Style { format, is_pipe: false, ..free })))
        });
        let mut by_advice: BTreeMap<String, Vec<String>> = BTreeMap::new();
        for name in missing {
            let is_held_by = |format: Format| {
                elsewhere
                    .iter()
                    .flatten()
                    .any(|(own, lost)| *own == format && !lost.contains(&name))
            };
            by_advice.entry(advice(is_held_by)).or_default().push(name);
        }
        for (advice, names) in by_advice {
            notes.lose(&format!("{} cannot hold {}; {advice}", style.name(), names.join(", ")))?;
        }
        Ok(Self { style, contents, carried, ignored, entry, movie })
    }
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
                    || trial::carry(track, format, samples, has_boxes(input)).is_some()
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
fn losses(input: &Input, contents: &Contents, entry: Option<&Atom>, style: Style) -> Vec<String> {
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

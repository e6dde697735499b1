// SPDX-License-Identifier: MPL-2.0

//! Settles what goes into the output beside the pictures.

use super::arguments::Arguments;
use super::carried::{Carried, Change};
use super::format::FileFormat;
use super::losses::{self, Fact};
use super::muxer::Style;
use super::notes::Notes;
use super::own_boxes::OwnBoxes;
use super::request::Request;
use super::trial;
use crate::Outcome;
use crate::av::{self, SideKind};
use crate::contents::{Contents, Track};
use crate::input::{Container, Input, Video};
use crate::mp4::{Atom, Name};
use ffmpeg_next::Rational;
use ffmpeg_next::codec::Id;
use ffmpeg_next::media::Type;
use hevcthin_core::host::{Plan, Time};
use std::collections::BTreeSet;

/// Boxes of a sample entry that the muxer has to write anew.
const RENEWED: [&Name; 3] = [b"hvcC", b"btrt", b"sinf"];
/// Boxes that are false of the base layer alone.
const OF_LAYERS: [&Name; 3] = [b"lhvC", b"vexu", b"almo"];
/// Boxes that are false of a tile set.
const OF_WHOLE_PICTURE: [&Name; 4] = [b"clap", b"st3d", b"sv3d", b"hfov"];

pub struct Layout {
    pub style: Style,
    /// The videos come first. The writer takes the size and the hvcC of each from its first picture.
    pub contents: Contents,
    /// The other tracks that are carried, in the same order.
    pub carried: Vec<Carried>,
    /// The streams that the user does not want, or that are written in another way.
    pub ignored: BTreeSet<usize>,
    /// For each video: its sample entry in an MP4 input, with the boxes that are to be copied.
    pub entries: Vec<Option<Atom>>,
    /// The rest of what is to be copied from an MP4 input.
    pub boxes: Option<OwnBoxes>,
}

/// Whether the output has the alpha or the second view of this video.
pub fn keeps_layers(video: &Video, plan: &Plan) -> bool {
    let stream = video.opening.summary.description;
    plan.max_layer_id > 0 && stream.is_some_and(|stream| stream.has_higher_layers)
}

fn sample_entry(video: &Video, input: &Input, plan: &Plan) -> Option<Atom> {
    let mut entry = input.movie.clone()?.trak(video.track.id)?.h265_entry()?.clone();
    // From 7.1 on, libavformat leaves the higher layers out of the hvcC that it writes.
    let keeps_hvcc = keeps_layers(video, plan) && video.opening.summary.schedules.is_empty();
    entry.children.retain(|Atom { name, .. }| {
        let is_renewed = RENEWED.contains(&name) && !(keeps_hvcc && name == b"hvcC");
        let is_of_removed_layers = OF_LAYERS.contains(&name) && plan.max_layer_id == 0;
        let is_of_removed_tiles = OF_WHOLE_PICTURE.contains(&name) && plan.tile_set.is_some();
        !is_renewed && !is_of_removed_layers && !is_of_removed_tiles
    });
    Some(entry)
}

fn video_track(source: &Video, input: &Input, request: &Request) -> Track {
    let mut video = source.track.clone();
    av::set_tag(&mut video.codec, 0);
    if request.plan.tile_set.is_some() {
        video.side_data.retain(|side| {
            !matches!(side.kind, SideKind::AV_PKT_DATA_STEREO3D | SideKind::AV_PKT_DATA_SPHERICAL)
        });
    }
    // The timescale of an MP4 input holds its times exactly, and so does that of an even frame rate.
    let exact_timescale = match source.even_rate() {
        Some(rate) => rate.numerator(),
        None if input.source.container == Container::Mp4 => video.time_base.denominator(),
        None => 0,
    };
    let is_usable = (1..=120_000).contains(&exact_timescale) && !request.arguments.changes_speed();
    // The muxer wants 10 kHz at least.
    let timescale = if is_usable { exact_timescale * (1 + 9999 / exact_timescale) } else { 90_000 };
    video.time_base = Rational(1, timescale);
    video
}

/// Whoever asks for raw H.265 expects to lose the other tracks, and a cover is only a tag.
pub fn lose_track(loss: &str, track: &Track, style: Style, notes: &mut Notes) -> Outcome<()> {
    if style.format == FileFormat::Raw || track.is_cover() {
        return notes.lose(loss);
    }
    notes.lose_track(loss, track.codec.medium())
}

impl Layout {
    pub fn new(input: &Input, request: &Request, style: Style, notes: &mut Notes) -> Outcome<Self> {
        let arguments = &request.arguments;
        let videos = input.videos.iter();
        let tracks = videos.clone().map(|video| video_track(video, input, request)).collect();
        let mut layout = Self {
            style,
            contents: Contents { tracks, ..input.contents.clone() },
            carried: Vec::new(),
            ignored: BTreeSet::new(),
            entries: videos.map(|video| sample_entry(video, input, &request.plan)).collect(),
            boxes: None,
        };
        for further in &input.further_tracks {
            if arguments.track.is_some() {
                notes.warn(&further.hint());
            } else if style.format == FileFormat::Raw {
                notes.lose(&further.hint())?;
            } else {
                notes.lose_track(
                    &format!("{}, in another programme", further.hint()),
                    Type::Video,
                )?;
            }
            layout.ignored.insert(further.track.index);
        }
        for track in &input.contents.tracks {
            layout.add_track(track, input, arguments, notes)?;
        }
        let first_tags = &input.videos[0].track.tags;
        let timecode = first_tags.get("timecode").or(input.contents.tags.get("timecode"));
        if arguments.moves_times() && timecode.is_some() {
            notes.lose("the timecode would be wrong after --start or --speed, and is left out")?;
            layout.contents.remove_tag("timecode");
        }
        layout.style.has_free_tags =
            style.format.is_mp4() && losses::needs_free_tags(&layout.contents);
        let track_ids = Vec::from_iter(layout.contents.tracks.iter().map(|track| track.id));
        let cut = arguments.start.unwrap_or(Time::ZERO)..arguments.end.unwrap_or(Time::MAX);
        layout.boxes = OwnBoxes::find(input, &track_ids, &layout.carried, cut);
        for sentence in layout.lost_metadata(input) {
            notes.lose(&sentence)?;
        }
        Ok(layout)
    }

    /// Whether the input's own hvcC, with the parameter sets of all layers, reaches the output.
    pub fn copies_hvcc(&self, video: usize) -> bool {
        let mut boxes = self.entries[video].iter().flat_map(|entry| &entry.children);
        self.style.has_edit_list() && boxes.any(|atom| &atom.name == b"hvcC")
    }

    /// Sentences on the tags, flags and boxes that the output cannot hold.
    fn lost_metadata(&self, input: &Input) -> Vec<String> {
        let mut facts = losses::of_file(&self.contents);
        let mut boxes = Vec::new();
        for ((video, track), entry) in
            input.videos.iter().zip(&self.contents.tracks).zip(&self.entries)
        {
            // The boxes of one MP4 file are copied whole into another.
            if entry.is_none() || !self.style.has_edit_list() {
                facts.extend(losses::of_pictures(track, video.opening.summary.description));
            }
            boxes.extend(entry.iter().flat_map(losses::of_entry));
        }
        let list = |names: &BTreeSet<String>| Vec::from_iter(names.iter().cloned()).join(", ");
        let mut sentences = Vec::new();
        if let Some(own) = &self.boxes {
            if !own.copied.is_empty() {
                boxes.push(Fact::of_boxes(format!(
                    "the camera's own boxes ({})",
                    list(&own.copied)
                )));
            }
            if !own.refused.is_empty() {
                let names = list(&own.refused);
                sentences.push(format!("boxes that point into the file are left out: {names}"));
            }
        }
        sentences.extend(losses::sentences(facts, boxes, self.style));
        sentences
    }

    /// A track that is neither carried nor ignored gets its warning with its first packet.
    fn add_track(
        &mut self,
        track: &Track,
        input: &Input,
        arguments: &Arguments,
        notes: &mut Notes,
    ) -> Outcome<()> {
        let style = self.style;
        let medium = track.codec.medium();
        let copies_boxes = input.source.has_boxes() && style.has_edit_list();
        let drops_sound = medium == Type::Audio && arguments.drops_sound();
        if drops_sound && !arguments.no_audio {
            notes.warn("with --speed, the sound is left out");
        }
        // The muxer makes a timecode track anew from the video's tag.
        let drops_timecode =
            &track.tag() == b"tmcd" && (style.format.is_mp4() || arguments.moves_times());
        if drops_sound || drops_timecode {
            self.ignored.insert(track.index);
        } else if medium == Type::Video && !track.is_cover() && arguments.cuts() {
            lose_track(&format!("{} cannot be cut", track.name()), track, style, notes)?;
            self.ignored.insert(track.index);
        } else if let Some(carried) =
            trial::carry(track, style.format, input.opening().sample(track.index), copies_boxes)
        {
            if track.codec.id() == Id::ASS && matches!(carried.change, Change::Translate(_)) {
                let format = style.name();
                let name = track.name();
                notes.lose(&format!(
                    "{format} cannot hold the placing and effects of {name}; Matroska could"
                ))?;
            }
            self.contents.tracks.push(carried.track.clone());
            self.carried.push(carried);
        } else if medium == Type::Attachment {
            notes.lose(&losses::left_out(track, style, input))?;
            self.ignored.insert(track.index);
        }
        Ok(())
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Names what the output's format cannot hold, each with a format that could.

use super::format::FileFormat::{self, Matroska, Mp4, QuickTime, Transport};
use super::muxer::Style;
use super::trial;
use crate::av::{self, SideKind};
use crate::contents::{Contents, Tags, Track};
use crate::input::Input;
use crate::mp4::{Atom, Name};
use ffmpeg_next::Rational;
use ffmpeg_next::format::stream::Disposition;
use ffmpeg_next::media::Type;
use hevcthin_core::Description;

/// The formats that hold something. The first is the one to suggest.
type Holders = &'static [FileFormat];

const ANY_CONTAINER: Holders = &[Matroska, Mp4, QuickTime, Transport];
const MATROSKA_OR_MP4: Holders = &[Matroska, Mp4, QuickTime];
const MATROSKA: Holders = &[Matroska];
const MP4: Holders = &[Mp4, QuickTime];
const ROTATION: Holders = if cfg!(ffmpeg_6_1) { MATROSKA_OR_MP4 } else { MP4 };

/// Tags that each muxer writes for itself.
const OWN_TAGS: [&str; 6] =
    ["handler_name", "vendor_id", "service_name", "service_provider", "filename", "mimetype"];
/// The tags of a file that MP4 and MOV both have a box for. Any other needs `Style::has_free_tags`.
const MP4_TAGS: [&str; 11] = [
    "title",
    "artist",
    "album",
    "date",
    "comment",
    "genre",
    "copyright",
    "keywords",
    "location",
    "creation_time",
    "timecode",
];
/// Boxes of a sample entry that only a copy of them keeps.
const NAMED_BOXES: [(&Name, &str); 3] = [
    (b"lhvC", "the multiview box"),
    (b"amve", "the HDR viewing environment"),
    (b"clap", "the clean aperture"),
];
/// The dispositions for players. The higher bits only repeat what the stream is.
const PLAYER_FLAGS: Disposition = Disposition::from_bits_retain((1 << 20) - 1);
const UNSPECIFIED_COLOUR: i32 = 2;

/// Something that a file says beside its packets.
pub struct Fact {
    /// As a warning words it.
    name: String,
    holders: Holders,
}

impl Fact {
    fn new(name: impl Into<String>, holders: Holders) -> Self {
        Self { name: name.into(), holders }
    }

    /// For boxes that only go from one MP4 file into another.
    pub fn of_boxes(name: impl Into<String>) -> Self {
        Self::new(name, MP4)
    }
}

fn advice(format: Option<FileFormat>) -> String {
    format!("{} could", format.map_or("no format that is written", FileFormat::name))
}

/// Sentences on the `facts` that a file of `style` loses. It keeps all `boxes` or none.
pub fn sentences(mut facts: Vec<Fact>, boxes: Vec<Fact>, style: Style) -> Vec<String> {
    let format = if style.format.is_transport() { Transport } else { style.format };
    facts.retain(|fact| !fact.holders.contains(&format));
    if !style.has_edit_list() {
        facts.extend(boxes);
    }
    let holder = |fact: &Fact| fact.holders.first().copied();
    facts.sort_by_key(|fact| holder(fact).map(FileFormat::name));
    let sentence = |alike: &[Fact]| {
        let names = Vec::from_iter(alike.iter().map(|fact| &fact.name[..])).join(", ");
        format!("{} cannot hold {names}; {}", style.name(), advice(holder(&alike[0])))
    };
    facts.chunk_by(|one, other| holder(one) == holder(other)).map(sentence).collect()
}

/// The lower-case keys of the tags that a muxer does not write anew.
fn keys(tags: &Tags) -> impl Iterator<Item = String> {
    let tags = tags.0.iter().filter(|tag| !matches!(&tag.text[..], "" | "und"));
    let keys = tags.map(|tag| tag.key.to_lowercase());
    keys.filter(|key| !key.is_empty() && !OWN_TAGS.contains(&&key[..]))
}

fn has_mp4_box(key: &str) -> bool {
    // A suffix names the language.
    MP4_TAGS.contains(&key.split('-').next().unwrap_or(key))
}

/// Whether an MP4 file of `contents` loses less with free tags. It can then have no cover.
pub fn needs_free_tags(contents: &Contents) -> bool {
    !contents.tracks.iter().any(Track::is_cover)
        && keys(&contents.tags).any(|key| !has_mp4_box(&key))
}

/// The chapters, tags and flags of `contents`.
pub fn of_file(contents: &Contents) -> Vec<Fact> {
    let mut facts = Vec::new();
    if !contents.chapters.is_empty() {
        facts.push(Fact::new("the chapters", MATROSKA_OR_MP4));
    }
    for key in keys(&contents.tags) {
        let suits_mp4 = has_mp4_box(&key) || needs_free_tags(contents);
        let holders = if suits_mp4 { MATROSKA_OR_MP4 } else { MATROSKA };
        facts.push(Fact::new(format!("the tag {key}"), holders));
    }
    for (at, track) in contents.tracks.iter().enumerate().filter(|(_, track)| track.is_timed()) {
        let medium = track.codec.medium();
        let name = if at == 0 { "the video".into() } else { track.name() };
        for key in keys(&track.tags) {
            let holders = match &key[..] {
                "creation_time" => continue,
                "language" if medium != Type::Video => ANY_CONTAINER,
                "language" | "timecode" => MATROSKA_OR_MP4,
                _ => MATROSKA,
            };
            facts.push(Fact::new(format!("the tag {key} of {name}"), holders));
        }
        let mut flags = track.disposition & PLAYER_FLAGS;
        // Players take the first video and the first sound anyway, unless only a later is the default.
        let first = contents.tracks.iter().find(|other| other.codec.medium() == medium);
        let is_first_default =
            first.is_some_and(|it| it.disposition.contains(Disposition::DEFAULT));
        if medium == Type::Data || (medium != Type::Subtitle && is_first_default) {
            flags.remove(Disposition::DEFAULT);
        }
        for (flag_name, flag) in flags.iter_names() {
            let holders = match flag {
                Disposition::DEFAULT => MATROSKA_OR_MP4,
                Disposition::FORCED | Disposition::COMMENT | Disposition::DUB => &[Matroska, Mp4],
                Disposition::HEARING_IMPAIRED | Disposition::VISUAL_IMPAIRED => MATROSKA,
                Disposition::ORIGINAL => MATROSKA,
                _ => &[],
            };
            facts.push(Fact::new(
                format!("the {} flag of {name}", flag_name.to_lowercase()),
                holders,
            ));
        }
    }
    facts
}

/// What the container says of a video's pictures, and the H.265 `stream` does not say itself.
pub fn of_pictures(video: &Track, stream: Option<Description>) -> Vec<Fact> {
    let mut facts = Vec::new();
    let codec = av::fields(&video.codec);
    let given = [codec.color_primaries as i32, codec.color_trc as i32, codec.color_space as i32];
    let in_stream = stream.and_then(|stream| stream.colour).map_or([UNSPECIFIED_COLOUR; 3], |it| {
        [it.primaries, it.transfer, it.matrix].map(i32::from)
    });
    if given.iter().zip(in_stream).any(|(&given, own)| given != own && given != UNSPECIFIED_COLOUR)
    {
        facts.push(Fact::new("the colour description", MATROSKA_OR_MP4));
    }
    let Rational(width, height) = video.aspect_ratio;
    let (own_width, own_height) = stream.and_then(|it| it.sample_aspect_ratio).unwrap_or((1, 1));
    // Matroska has only a rounded display size.
    let error = f64::from(own_width) / f64::from(own_height) / f64::from(video.aspect_ratio) - 1.0;
    if width > 0 && width != height && error.abs() >= 0.01 {
        facts.push(Fact::new("the sample aspect ratio", MATROSKA_OR_MP4));
    }
    let hdr = stream.map(|stream| stream.hdr).unwrap_or_default();
    for side in &video.side_data {
        let (name, holders): (&str, Holders) = match side.kind {
            SideKind::AV_PKT_DATA_DISPLAYMATRIX => ("the rotation", ROTATION),
            SideKind::AV_PKT_DATA_DOVI_CONF => ("the Dolby Vision box", &[Matroska, Mp4]),
            SideKind::AV_PKT_DATA_MASTERING_DISPLAY_METADATA
                if hdr.mastering_luminance.is_none() =>
            {
                ("the HDR mastering display", MATROSKA_OR_MP4)
            }
            SideKind::AV_PKT_DATA_CONTENT_LIGHT_LEVEL if hdr.light_levels.is_none() => {
                ("the HDR light level", MATROSKA_OR_MP4)
            }
            SideKind::AV_PKT_DATA_STEREO3D => ("the stereo layout", &[Matroska, Mp4]),
            SideKind::AV_PKT_DATA_SPHERICAL => ("the spherical projection", &[Matroska, Mp4]),
            SideKind::AV_PKT_DATA_ICC_PROFILE => ("the ICC profile", &[]),
            _ => continue,
        };
        facts.push(Fact::new(name, holders));
    }
    facts
}

/// The boxes of a sample `entry` that libavformat may not know of.
pub fn of_entry(entry: &Atom) -> impl Iterator<Item = Fact> {
    let is_there =
        |(name, _): &(&Name, &str)| entry.children.iter().any(|atom| &atom.name == *name);
    NAMED_BOXES.into_iter().filter(is_there).map(|(_, words)| Fact::of_boxes(words))
}

/// The sentence on a track that is not carried.
pub fn left_out(track: &Track, style: Style, input: &Input) -> String {
    let name = track.name();
    match input.contents.tracks.iter().find(|known| known.index == track.index) {
        Some(known) if known.is_unrecognised_sound() => {
            format!("{name} starts too late, or cannot be made out at the start of the file")
        }
        Some(_) => {
            let sample = input.opening().sample(track.index);
            let is_held_by = |&format: &FileFormat| {
                format.is_mp4() && &track.tag() == b"tmcd"
                    || trial::carry(track, format, sample, input.source.has_boxes()).is_some()
            };
            let advice = advice(ANY_CONTAINER.iter().copied().find(is_held_by));
            format!("{name} cannot be carried into {}; {advice} hold it", style.name())
        }
        None => format!("{name} is of another programme, or starts too late to be carried"),
    }
}

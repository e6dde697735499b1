// SPDX-License-Identifier: MPL-2.0

//! Lists what a container says beside its packets, such as tags and flags. Comparing the lists of
//! input and output shows what a format loses.

use crate::av::{self, SideKind};
use crate::contents::{Contents, Tags, Track};
use ffmpeg_next::Rational;
use ffmpeg_next::format::stream::Disposition;
use ffmpeg_next::media::Type;
use hevcthin_core::Description;

/// The higher ones only repeat what the stream is, and no format stores them.
const PLAYER_FLAGS: Disposition = Disposition::from_bits_retain((1 << 20) - 1);
const UNSPECIFIED: i32 = 2;
const COLOUR: &str = "the colour description";
const ASPECT_RATIO: &str = "the sample aspect ratio";
const MASTERING: &str = "the HDR mastering display";
const LIGHT_LEVEL: &str = "the HDR light level";

/// Something that a file says, as a description and a value.
pub type Fact = (String, String);

/// Tags that each muxer writes for itself.
const OWN_TAGS: [&str; 6] =
    ["handler_name", "vendor_id", "service_name", "service_provider", "filename", "mimetype"];

fn side_data_name(kind: SideKind) -> Option<&'static str> {
    Some(match kind {
        SideKind::AV_PKT_DATA_DISPLAYMATRIX => "the rotation",
        SideKind::AV_PKT_DATA_DOVI_CONF => "the Dolby Vision box",
        SideKind::AV_PKT_DATA_MASTERING_DISPLAY_METADATA => MASTERING,
        SideKind::AV_PKT_DATA_CONTENT_LIGHT_LEVEL => LIGHT_LEVEL,
        SideKind::AV_PKT_DATA_STEREO3D => "the stereo layout",
        SideKind::AV_PKT_DATA_SPHERICAL => "the spherical projection",
        SideKind::AV_PKT_DATA_ICC_PROFILE => "the ICC profile",
        _ => return None,
    })
}

fn colours(video: &Track) -> [i32; 3] {
    let codec = av::fields(&video.codec);
    [codec.color_primaries as i32, codec.color_trc as i32, codec.color_space as i32]
}

/// Those of the video's pictures. Only their presence is compared.
pub fn of_pictures(video: &Track) -> Vec<&'static str> {
    let Rational(wide, high) = video.aspect_ratio;
    let own =
        [(COLOUR, colours(video) != [UNSPECIFIED; 3]), (ASPECT_RATIO, wide > 0 && wide != high)];
    let own = own.into_iter().filter_map(|(name, is_there)| is_there.then_some(name));
    own.chain(video.side_data.iter().filter_map(|&(kind, _)| side_data_name(kind))).collect()
}

/// The chapters, the tags and the flags. `names` are those of the tracks.
pub fn of_file(contents: &Contents, names: &[String]) -> Vec<Fact> {
    let mut facts =
        Vec::from_iter(contents.chapters.first().map(|_| ("the chapters".into(), String::new())));
    let mut add_tags = |tags: &Tags, owner: &str, ignored: &str| {
        let tags = tags.0.iter().map(|(key, text)| (key.to_lowercase(), text));
        let tags = tags.filter(|(key, text)| {
            !OWN_TAGS.contains(&&key[..]) && key != ignored && !matches!(&text[..], "" | "und")
        });
        // MP4 stores a place as numbers, which come back in another spelling.
        let value = |key: &str, text: &String| {
            if key.starts_with("location") { String::new() } else { text.clone() }
        };
        facts.extend(tags.map(|(key, text)| (format!("the tag {key}{owner}"), value(&key, text))));
    };
    add_tags(&contents.tags, "", "");
    let tracks = || {
        contents
            .tracks
            .iter()
            .filter(|track| !track.is_cover() && track.codec.medium() != Type::Attachment)
            .zip(names)
    };
    tracks()
        .for_each(|(track, name)| add_tags(&track.tags, &format!(" of {name}"), "creation_time"));
    for (track, name) in tracks() {
        // Players take the first video and the first sound anyway.
        let first = tracks().find(|(other, _)| other.codec.medium() == track.codec.medium());
        let is_usual = track.codec.medium() == Type::Data
            || track.codec.medium() != Type::Subtitle
                && first.is_some_and(|(_, first)| first == name);
        let flags = (track.disposition & PLAYER_FLAGS)
            - if is_usual { Disposition::DEFAULT } else { Disposition::empty() };
        facts.extend(flags.iter_names().map(|(flag, _)| {
            (format!("the {} flag of {name}", flag.to_lowercase()), String::new())
        }));
    }
    facts
}

/// Those of [`of_pictures`] that the H.265 stream says itself, and so keeps in any format.
pub fn of_stream(stream: Description, video: &Track) -> Vec<&'static str> {
    let own = stream.colour.map_or([UNSPECIFIED; 3], |colour| {
        [colour.primaries, colour.transfer, colour.matrix].map(i32::from)
    });
    let ratio = stream.sample_aspect_ratio.map(|(wide, high)| f64::from(wide) / f64::from(high));
    let all = [
        (
            COLOUR,
            colours(video)
                .into_iter()
                .zip(own)
                .all(|(given, own)| given == own || given == UNSPECIFIED),
        ),
        // Matroska has only a rounded display size.
        (
            ASPECT_RATIO,
            ratio.is_some_and(|ratio| (ratio / f64::from(video.aspect_ratio) - 1.0).abs() < 0.01),
        ),
        (MASTERING, stream.hdr.mastering_luminance.is_some()),
        (LIGHT_LEVEL, stream.hdr.light_levels.is_some()),
    ];
    all.into_iter().filter_map(|(name, is_there)| is_there.then_some(name)).collect()
}

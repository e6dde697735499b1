// SPDX-License-Identifier: MPL-2.0

//! What a container holds beside its packets, whether it is read or about to be written.

use crate::av::{self, SideData};
use crate::time::from_ticks;
use ffmpeg_next::codec::{Id, Parameters};
use ffmpeg_next::format::context::Input;
use ffmpeg_next::format::stream::Disposition;
use ffmpeg_next::media::Type;
use ffmpeg_next::{DictionaryRef, Discard, Rational, Stream};
use hevcthin_core::host::Time;
use std::ops::Range;

/// Tags that describe the old file, and would be false of a new one.
const STALE_TAGS: [&str; 8] = [
    "major_brand",
    "minor_version",
    "compatible_brands",
    "encoder",
    "duration",
    "bps",
    "number_of_",
    "_statistics_",
];

#[derive(Clone)]
pub struct Tag {
    pub key: String,
    pub text: String,
}

#[derive(Clone, Default)]
pub struct Tags(pub Vec<Tag>);

/// libavformat passes on the bytes of old files as they are, and those are mostly Latin-1.
fn valid_text(text: &str) -> String {
    String::from_utf8(text.as_bytes().into())
        .unwrap_or_else(|_| text.bytes().map(char::from).collect())
}

impl Tags {
    pub fn read(dictionary: &DictionaryRef) -> Self {
        let mut tags = Vec::new();
        for (key, text) in dictionary.iter() {
            let key = valid_text(key);
            if !STALE_TAGS.iter().any(|stale| key.to_lowercase().starts_with(stale)) {
                tags.push(Tag { key, text: valid_text(text) });
            }
        }
        Self(tags)
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|tag| tag.key.eq_ignore_ascii_case(key)).map(|tag| &tag.text[..])
    }
}

#[derive(Clone)]
pub struct Track {
    /// The track's index among the streams of the input.
    pub index: usize,
    /// The track's number in the file.
    pub id: i32,
    pub codec: Parameters,
    pub time_base: Rational,
    /// 0 if it is not known.
    pub frame_rate: Rational,
    /// The sample aspect ratio, or 0 if it is not known.
    pub aspect_ratio: Rational,
    pub disposition: Disposition,
    pub tags: Tags,
    pub side_data: Vec<SideData>,
}

impl Track {
    pub fn new(medium: Type, id: Id) -> Self {
        let unknown = Rational(0, 1);
        let mut codec = Parameters::new();
        codec.set_medium(medium);
        codec.set_id(id);
        Self {
            index: 0,
            id: 0,
            codec,
            time_base: unknown,
            frame_rate: unknown,
            aspect_ratio: unknown,
            disposition: Disposition::empty(),
            tags: Tags::default(),
            side_data: Vec::new(),
        }
    }

    pub fn read(stream: &Stream) -> Self {
        let codec = stream.parameters().clone();
        let mut aspect_ratio = av::aspect_ratio(stream);
        if aspect_ratio.numerator() <= 0 {
            aspect_ratio = av::fields(&codec).sample_aspect_ratio.into();
        }
        Self {
            index: stream.index(),
            id: stream.id(),
            time_base: stream.time_base(),
            frame_rate: stream.avg_frame_rate(),
            aspect_ratio,
            disposition: stream.disposition(),
            tags: Tags::read(&stream.metadata()),
            side_data: av::side_data(stream),
            codec,
        }
    }

    /// The codec's four-character code.
    pub fn tag(&self) -> [u8; 4] {
        av::fields(&self.codec).codec_tag.to_le_bytes()
    }

    pub fn is_cover(&self) -> bool {
        self.disposition.contains(Disposition::ATTACHED_PIC)
    }

    pub fn is_h265(&self) -> bool {
        self.codec.id() == Id::HEVC && !self.is_cover()
    }

    /// Whether libavformat takes the track for sound, but could not read a frame of it.
    pub fn is_unrecognised_sound(&self) -> bool {
        self.codec.medium() == Type::Audio && av::fields(&self.codec).sample_rate <= 0
    }

    /// Whether the track runs along the video, unlike a cover or an attachment.
    pub fn is_timed(&self) -> bool {
        !self.is_cover() && self.codec.medium() != Type::Attachment
    }

    /// The codec and the medium, as in "aac audio".
    pub fn kind(&self) -> String {
        let tag = self.tag();
        let codec = match self.codec.id() {
            Id::H264 => "H.264",
            Id::HEVC => "H.265",
            Id::None | Id::BIN_DATA if tag.iter().all(u8::is_ascii_graphic) => {
                str::from_utf8(&tag).unwrap_or_default()
            }
            Id::None => "unknown",
            id => id.name(),
        };
        if self.is_cover() {
            return format!("{codec} cover picture");
        }
        let medium = match self.codec.medium() {
            Type::Attachment => {
                return format!("attachment {}", self.tags.get("filename").unwrap_or(codec));
            }
            Type::Video => "video",
            Type::Audio => "audio",
            Type::Subtitle => "subtitles",
            _ => "data",
        };
        format!("{codec} {medium}")
    }

    pub fn name(&self) -> String {
        format!("stream {} ({})", self.index, self.kind())
    }
}

#[derive(Clone)]
pub struct Chapter {
    pub times: Range<Time>,
    pub tags: Tags,
}

#[derive(Clone, Default)]
pub struct Contents {
    pub tracks: Vec<Track>,
    pub chapters: Vec<Chapter>,
    pub tags: Tags,
}

impl Contents {
    pub fn has_sound(&self) -> bool {
        self.tracks.iter().any(|track| track.codec.medium() == Type::Audio)
    }

    /// Removes a tag from the file and from all its tracks.
    pub fn remove_tag(&mut self, key: &str) {
        for tags in self.tracks.iter_mut().map(|track| &mut track.tags).chain([&mut self.tags]) {
            tags.0.retain(|tag| !tag.key.eq_ignore_ascii_case(key));
        }
    }

    pub fn read(file: &Input) -> Self {
        let chapter = |chapter: ffmpeg_next::Chapter| {
            let convert = |ticks: i64| from_ticks(ticks, chapter.time_base());
            let times = convert(chapter.start())..convert(chapter.end());
            Chapter { times, tags: Tags::read(&chapter.metadata()) }
        };
        // The MP4 demuxer discards the track that holds the chapters.
        let streams = file.streams().filter(|stream| stream.discard() != Discard::All);
        Self {
            tracks: streams.map(|stream| Track::read(&stream)).collect(),
            chapters: file.chapters().map(chapter).collect(),
            tags: Tags::read(&file.metadata()),
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Makes a track other than the video fit for a format. Only its wrapping changes, not its content.

use super::format::FileFormat;
use crate::av::{self, Translator};
use crate::contents::{Tag, Tags, Track};
use ffmpeg_next::Packet;
use ffmpeg_next::codec::Id;
use ffmpeg_next::media::Type;

/// The tag of GoPro's GPS data, which is the only data that the MP4 muxer takes.
pub const GPMD: [u8; 4] = *b"gpmd";
/// More bad packets in a row than this mean that the codec has changed. Fewer are damage: a capture can
/// start inside a frame, and after a lost packet a parser takes any likely bytes for a header.
const MAX_BROKEN_PACKETS: u32 = 12;
/// The same in bytes: three false frames of AAC, or the longest frame of E-AC-3. The AC-3 parser of
/// FFmpeg 5.1 joins all that follows a change of codec to the last frame.
const MAX_BROKEN_LEN: usize = 25_000;

/// The packets in a row that have not been of the track's kind.
#[derive(Clone, Copy, Default)]
struct Misses {
    packets: u32,
    len: usize,
}

impl Misses {
    fn with_packet(self, packet: &Packet) -> Self {
        Self {
            packets: self.packets.saturating_add(1),
            len: self.len.saturating_add(packet.size()),
        }
    }

    /// Whether they are too many for damage.
    fn exceed_damage(self) -> bool {
        self.packets > MAX_BROKEN_PACKETS || self.len > MAX_BROKEN_LEN
    }
}

/// Why a packet cannot be written.
#[derive(Clone, Copy)]
pub enum Misfit {
    /// The track goes on after it. The words complete "without its".
    Broken(&'static str),
    /// The track has turned into something that its header does not describe. The words complete a
    /// sentence about the track.
    Changed(&'static str),
}

const OTHER_CODEC: Misfit =
    Misfit::Changed("changes its codec on the way, which no format that is written could hold");
const OTHER_CONFIGURATION: Misfit =
    Misfit::Changed("changes its rate or its channels on the way; MPEG-TS could hold that");

pub enum Change {
    None,
    /// Each frame of AAC loses its ADTS header, as the container has this `AudioSpecificConfig`.
    Unwrap([u8; 2]),
    /// Frames start with the bits of `sync` under `mask`, until a transport stream changes its codec.
    Watch {
        mask: u16,
        sync: u16,
    },
    Translate(Translator),
    /// Data goes into MP4 under the tag `gpmd`, and gets its own description back afterwards.
    Disguise,
}

/// A track of the input as it is to be written.
pub struct Carried {
    pub track: Track,
    pub change: Change,
    misses: Misses,
}

/// A frame of AAC in ADTS.
struct AdtsFrame<'a> {
    /// The `AudioSpecificConfig` that the frame's header amounts to.
    configuration: [u8; 2],
    payload: &'a [u8],
}

impl<'a> AdtsFrame<'a> {
    fn parse(frame: &'a [u8]) -> Option<Self> {
        let &[0xff, second @ 0xf0..=0xff, third, fourth, ..] = frame else { return None };
        let has_crc = second & 1 == 0;
        let object_type = (third >> 6) + 1;
        let frequency_index = third >> 2 & 0xf;
        let channels = (third & 1) << 2 | fourth >> 6;
        let payload = frame.get(if has_crc { 9 } else { 7 }..)?;
        if payload.is_empty() || channels == 0 {
            return None;
        }
        let configuration =
            [object_type << 3 | frequency_index >> 1, frequency_index << 7 | channels << 3];
        Some(Self { configuration, payload })
    }
}

/// Matroska holds a cover as an attachment. `image` is the cover's one packet.
fn cover_as_attachment(cover: &Track, image: &[u8]) -> Track {
    let extension = if cover.codec.id() == Id::PNG { "png" } else { "jpeg" };
    let mut tags = vec![
        Tag { key: "filename".into(), text: format!("cover.{extension}") },
        Tag { key: "mimetype".into(), text: format!("image/{extension}") },
    ];
    tags.extend_from_slice(&cover.tags.0);
    let mut attachment = Track::new(Type::Attachment, Id::None);
    attachment.index = cover.index;
    attachment.tags = Tags(tags);
    av::set_extradata(&mut attachment.codec, image);
    attachment
}

/// Makes `track` a track of subtitles in the codec `to`.
fn translate(track: &mut Track, to: Id) -> Option<Change> {
    let translator = Translator::new(&track.codec, to)?;
    track.codec = (&translator.encoder).into();
    Some(Change::Translate(translator))
}

impl Carried {
    /// `sample` is the first packet of `source`. With `copies_boxes`, an MP4 input's boxes reach
    /// the output.
    pub fn new(
        source: &Track,
        format: FileFormat,
        sample: Option<&Packet>,
        copies_boxes: bool,
    ) -> Option<Self> {
        let bytes = sample.and_then(Packet::data).unwrap_or_default();
        let mut track = source.clone();
        av::set_tag(&mut track.codec, 0);
        if source.is_cover() {
            if format == FileFormat::Matroska && matches!(source.codec.id(), Id::PNG | Id::MJPEG) {
                track = cover_as_attachment(source, bytes);
            } else {
                // The muxer asks for a size, which only decoding would tell, and does not store it.
                av::set_size(&mut track.codec, (1, 1));
            }
            return Some(Self { track, change: Change::None, misses: Misses::default() });
        }
        let is_data = source.codec.medium() == Type::Data && &source.tag() != b"tmcd";
        let can_disguise = is_data && format.is_mp4() && (copies_boxes || source.tag() == GPMD);
        let watch = |mask: u16, sync: u16| Change::Watch { mask, sync };
        let change = match source.codec.id() {
            Id::MOV_TEXT if format == FileFormat::Matroska => translate(&mut track, Id::SUBRIP)?,
            Id::SUBRIP | Id::ASS | Id::WEBVTT | Id::TEXT if format.is_mp4() => {
                translate(&mut track, Id::MOV_TEXT)?
            }
            Id::AAC => match AdtsFrame::parse(bytes) {
                Some(frame) if format.has_hvcc() => {
                    av::set_extradata(&mut track.codec, &frame.configuration);
                    Change::Unwrap(frame.configuration)
                }
                Some(_) => watch(0xfff6, 0xfff0),
                None => Change::None,
            },
            Id::AC3 | Id::EAC3 => watch(0xffff, 0x0b77),
            Id::MP2 | Id::MP3 => watch(0xffe0, 0xffe0),
            _ if can_disguise => {
                track.codec.set_id(Id::BIN_DATA);
                av::set_tag(&mut track.codec, u32::from_le_bytes(GPMD));
                Change::Disguise
            }
            _ => Change::None,
        };
        Some(Self { track, change, misses: Misses::default() })
    }

    /// The packet as it is written, which for a blank subtitle is none.
    pub fn convert(&mut self, packet: Packet) -> Result<Option<Packet>, Misfit> {
        let misses = std::mem::take(&mut self.misses).with_packet(&packet);
        let bytes = match &mut self.change {
            Change::None | Change::Disguise => return Ok(Some(packet)),
            Change::Watch { mask, sync } => {
                let start = packet.data().and_then(<[u8]>::first_chunk);
                if start.is_none_or(|&start| u16::from_be_bytes(start) & *mask != *sync) {
                    self.misses = misses;
                }
                let has_changed = self.misses.exceed_damage() || packet.size() > MAX_BROKEN_LEN;
                return if has_changed { Err(OTHER_CODEC) } else { Ok(Some(packet)) };
            }
            Change::Translate(translator) => {
                translator.translate(&packet).map_err(|_| Misfit::Broken("broken cues"))?
            }
            Change::Unwrap(known) => match packet.data().and_then(AdtsFrame::parse) {
                Some(frame) if frame.configuration == *known => frame.payload.into(),
                frame => {
                    self.misses = misses;
                    return Err(match frame {
                        _ if !misses.exceed_damage() => Misfit::Broken("broken frames"),
                        Some(_) => OTHER_CONFIGURATION,
                        None => OTHER_CODEC,
                    });
                }
            },
        };
        Ok((!bytes.is_empty()).then(|| Packet::copy(&bytes)))
    }
}

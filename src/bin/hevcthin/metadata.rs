// SPDX-License-Identifier: MPL-2.0

//! Rotation, colour, HDR and creation time, as far as GStreamer's muxers do not see to them.

use crate::format::Format;
use crate::shared::boxes::{Atom, Movie, Trak};
use crate::shared::input::{Input, pid_key};
use crate::shared::source::Container;
use crate::shared::tracks::Kind;
use gst::prelude::*;
use std::fs::File;
use std::io::{Seek, SeekFrom, Write};

/// MP4 counts seconds from 1904.
const SECONDS_BEFORE_1970: i64 = 2_082_844_800;
/// The boxes of a sample entry that stay true of thinned video.
const COPIED: [&[u8; 4]; 5] = [b"colr", b"mdcv", b"clli", b"amve", b"pasp"];
/// Those that do too, unless it is a tile set.
const GEOMETRY: [&[u8; 4]; 3] = [b"clap", b"st3d", b"sv3d"];
/// The matrix stands in front of the width and height that end `tkhd`.
const MATRIX_FROM_END: usize = 44;
const MATRIX_LEN: usize = 36;

/// A box of numbers that is also a field of the caps, where colons part them.
struct HdrBox {
    name: &'static [u8; 4],
    field: &'static str,
    /// For each number of the field: its offset and its length in the box.
    numbers: &'static [(usize, usize)],
}

const HDR_BOXES: [HdrBox; 2] = [
    // The box has green, blue, red, and the field red, green, blue.
    HdrBox {
        name: b"mdcv",
        field: "mastering-display-info",
        numbers: &[
            (8, 2),
            (10, 2),
            (0, 2),
            (2, 2),
            (4, 2),
            (6, 2),
            (12, 2),
            (14, 2),
            (16, 4),
            (20, 4),
        ],
    },
    HdrBox { name: b"clli", field: "content-light-level", numbers: &[(0, 2), (2, 2)] },
];

fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

impl HdrBox {
    fn to_field(&self, body: &[u8]) -> Option<String> {
        let number =
            |&(at, len): &(usize, usize)| Some(big_endian(body.get(at..at + len)?).to_string());
        Some(self.numbers.iter().map(number).collect::<Option<Vec<_>>>()?.join(":"))
    }

    fn to_body(&self, field: &str) -> Option<Vec<u8>> {
        let mut body = vec![0; self.numbers.iter().map(|(_, len)| len).sum()];
        for (&(at, len), number) in self.numbers.iter().zip(field.split(':')) {
            body[at..at + len]
                .copy_from_slice(&number.parse::<u32>().ok()?.to_be_bytes()[4 - len..]);
        }
        Some(body)
    }
}

/// The index of an MP4 input, and the video track in it.
fn video_trak(input: &Input) -> Option<(&Movie, Trak)> {
    let Container::Mp4(movie) = &input.source.container else { return None };
    Some((movie, movie.traks().into_iter().filter(Trak::is_h265).nth(input.video_index)?))
}

/// The names and bodies of the boxes that describe the input's pictures, or would in MP4.
fn descriptions(input: &Input) -> Vec<([u8; 4], Vec<u8>)> {
    if let Some((movie, trak)) = video_trak(input) {
        return movie
            .descriptions(&trak)
            .map(|atom| (atom.name, movie.body(&atom).into()))
            .collect();
    }
    let from_caps = |hdr: &HdrBox| {
        Some((*hdr.name, hdr.to_body(input.video.caps.structure(0)?.get(hdr.field).ok()?)?))
    };
    HDR_BOXES.iter().filter_map(from_caps).collect()
}

pub fn has_edit_list(input: &Input) -> bool {
    video_trak(input).is_some_and(|(movie, trak)| movie.child(&trak.path[1], b"edts").is_some())
}

/// The bytes of the creation time in `mvhd`, `tkhd` or `mdhd`.
fn time_field(movie: &Movie, header: &Atom) -> Option<std::ops::Range<usize>> {
    let len = if *movie.body(header).first()? == 1 { 8 } else { 4 };
    Some(header.body.start + 4..header.body.start + 4 + len)
        .filter(|field| field.end <= header.body.end)
}

pub fn creation_time(input: &Input) -> Option<glib::DateTime> {
    let Container::Mp4(movie) = &input.source.container else {
        return input.video.tags.get::<gst::tags::DateTime>()?.get().to_g_date_time().ok();
    };
    let field = time_field(movie, &movie.child(&movie.moov()?, b"mvhd")?)?;
    let seconds =
        i64::try_from(big_endian(&movie.bytes[field])).ok().filter(|&seconds| seconds > 0)?;
    glib::DateTime::from_unix_utc(seconds - SECONDS_BEFORE_1970).ok()
}

/// Gives the caps on `pad` the HDR information of the input's container.
pub fn add_to_caps(input: &Input, pad: &gst::Pad) {
    let known = descriptions(input);
    let fields = Vec::from_iter(HDR_BOXES.iter().filter_map(|hdr| {
        Some((hdr.field, hdr.to_field(&known.iter().find(|(name, _)| name == hdr.name)?.1)?))
    }));
    pad.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
        if let Some(gst::EventView::Caps(event)) = info.event().map(|event| event.view()) {
            let mut caps = event.caps_owned();
            fields.iter().for_each(|(name, value)| caps.make_mut().set(*name, value));
            info.data = Some(gst::PadProbeData::Event(gst::event::Caps::new(&caps)));
        }
        gst::PadProbeReturn::Ok
    });
}

/// What the output will lack, beside tracks that the demuxer offers.
pub fn losses(input: &Input, format: Format, keeps_layers: bool) -> Vec<String> {
    let (known, into) = (descriptions(input), format.name());
    let has = |names: &[&[u8; 4]]| known.iter().any(|(name, _)| names.contains(&name));
    let orientation = input.video.tags.get::<gst::tags::ImageOrientation>();
    let keeps_rotation = format.is_mp4() && video_trak(input).is_some();
    let losses = [
        (has(&[b"dvcC", b"dvvC", b"dvwC"]), "the box that announces Dolby Vision"),
        (
            keeps_layers && has(&[b"lhvC", b"vexu", b"almo"]),
            "the boxes that announce multiview or alpha layers",
        ),
        (
            !keeps_rotation && orientation.is_some_and(|turn| turn.get() != "rotate-0"),
            "the rotation",
        ),
        (format.has_start_codes() && has(&[b"mdcv", b"clli"]), "the container's HDR information"),
        (format.has_start_codes() && creation_time(input).is_some(), "the creation time"),
    ];
    let mut losses = Vec::from_iter(
        losses.iter().filter(|(is_lost, _)| *is_lost).map(|(_, what)| what.to_string()),
    );
    let offered = |kind: Kind| input.others.iter().filter(move |track| track.kind == kind);
    match &input.source.container {
        Container::Mp4(movie) => {
            let is_offered = |trak: &Trak| match &trak.handler {
                b"vide" | b"soun" | b"clcp" => true,
                b"meta" => offered(Kind::Sparse).any(|track| track.key.starts_with("meta")),
                _ => {
                    offered(Kind::Sparse).next().is_some()
                        && matches!(&trak.handler, b"sbtl" | b"text" | b"subt" | b"subp")
                }
            };
            let unknown = (1..).zip(movie.traks()).filter(|(_, trak)| !is_offered(trak));
            losses.extend(unknown.map(|(at, trak)| {
                format!("track {at} ({} data)", trak.entry().name.escape_ascii())
            }));
        }
        Container::Transport(_, programmes) => {
            let keys =
                Vec::from_iter(input.others.iter().chain([&input.video]).map(|track| &track.key));
            let streams = programmes[0].streams.iter().map(|(pid, kind)| (pid_key(*pid), kind));
            let unknown = streams.filter(|(key, _)| !keys.contains(&key));
            losses.extend(
                unknown.map(|(key, kind)| format!("the track {key} (stream type {kind:#04x})")),
            );
            losses
                .extend(programmes[1..].iter().map(|other| format!("programme {}", other.number)));
        }
        _ => {}
    }
    losses.into_iter().map(|what| format!("{what} cannot be carried into {into}")).collect()
}

/// Amends the index of a finished file. It is the last box, so it can grow.
/// Boxes on the geometry are copied only with `keeps_picture`.
pub fn complete_mp4(input: &Input, mut file: &File, keeps_picture: bool) -> std::io::Result<()> {
    let movie = Movie::read(file)?;
    let (mut bytes, traks) = (movie.bytes.clone(), movie.traks());
    let video = traks.iter().find(|trak| trak.is_h265());
    let video = video.ok_or(std::io::Error::other("the muxer has written no video track"))?;

    let created = creation_time(input).map_or(0, |time| time.to_unix() + SECONDS_BEFORE_1970);
    let headers = traks.iter().flat_map(|trak| trak.path.iter().zip([b"mvhd", b"tkhd", b"mdhd"]));
    for field in
        headers.filter_map(|(parent, name)| time_field(&movie, &movie.child(parent, name)?))
    {
        bytes[field.clone()].copy_from_slice(&created.to_be_bytes()[8 - field.len()..]);
    }
    let matrix = |movie: &Movie, trak: &Trak| {
        let header =
            movie.child(&trak.path[1], b"tkhd").filter(|tkhd| tkhd.body.len() > MATRIX_FROM_END)?;
        Some(header.body.end - MATRIX_FROM_END..header.body.end - MATRIX_FROM_END + MATRIX_LEN)
    };
    if let Some((source, trak)) = video_trak(input)
        && let Some((from, to)) = matrix(source, &trak).zip(matrix(&movie, video))
    {
        bytes[to].copy_from_slice(&source.bytes[from]);
    }

    let mut added = Vec::new();
    for (name, body) in descriptions(input)
        .iter()
        .filter(|(name, _)| COPIED.contains(&name) || keeps_picture && GEOMETRY.contains(&name))
    {
        for own in movie.descriptions(video).filter(|own| own.name == *name) {
            bytes[own.start + 4..own.start + 8].copy_from_slice(b"free");
        }
        added.extend([&(8 + body.len() as u32).to_be_bytes()[..], name, body].concat());
    }
    for atom in &video.path {
        let len = (atom.body.end - atom.start + added.len()) as u32;
        bytes[atom.start..atom.start + 4].copy_from_slice(&len.to_be_bytes());
    }
    let end = movie.descriptions(video).last().map_or(video.entry().body.end, |last| last.body.end);
    bytes.splice(end..end, added);
    // `mp4mux` may have put metadata behind the index.
    file.seek(SeekFrom::Start(movie.offset + movie.bytes.len() as u64))?;
    std::io::Read::read_to_end(&mut file, &mut bytes)?;
    file.seek(SeekFrom::Start(movie.offset))?;
    file.write_all(&bytes)
}

// SPDX-License-Identifier: MPL-2.0

//! Tells from the lengths in a container whether its file is cut short.

use super::ebml::Vint;
use super::source::{Container, Source};
use crate::bytes::big_endian;
use std::os::unix::fs::FileExt;

/// The lengths of an MPEG-TS packet, with and without a timestamp or an error-correcting code.
const TRANSPORT_PACKET_LENS: [u64; 3] = [188, 192, 204];
/// No header of a Matroska element, or of a pack or packet of MPEG-PS, is longer.
const MAX_HEADER_LEN: usize = 14;
/// The longest id of a Matroska element.
const MAX_ID_LEN: usize = 4;

/// The header of a Matroska element.
struct Element {
    header_len: u64,
    /// `None` if the writer did not know it, as in a live stream or a file that was never closed.
    content_len: Option<u64>,
}

impl Element {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let id = Vint::parse(bytes).filter(|id| id.len <= MAX_ID_LEN)?;
        let size = Vint::parse(&bytes[id.len..])?;
        Some(Self { header_len: (id.len + size.len) as u64, content_len: size.known_size() })
    }

    /// From its start to the next element. That is its first child, if its length is unknown.
    fn step(bytes: &[u8]) -> Option<u64> {
        let element = Self::parse(bytes)?;
        Some(element.header_len + element.content_len.unwrap_or(0))
    }
}

/// The length of the pack header, the end code or the packet that `bytes` of MPEG-PS start with.
fn programme_step(bytes: &[u8]) -> Option<u64> {
    match *bytes.strip_prefix(&[0, 0, 1])? {
        [0xb9, ..] => Some(4),
        [0xba, 0x40..=0x7f, .., stuffing] => Some(14 + u64::from(stuffing & 7)),
        // The pack header of MPEG-1.
        [0xba, ..] => Some(12),
        [0xbb..=0xff, high, low, ..] => Some(6 + big_endian(&[high, low])),
        _ => None,
    }
}

/// Goes from header to header, and says whether the last reaches past the end of the file. Bytes that
/// are no header, such as a recorder's padding, show nothing.
fn steps_past_end(source: &Source, start: u64, step: fn(&[u8]) -> Option<u64>) -> bool {
    let Some(len) = source.len else { return false };
    let mut position = start;
    while position < len {
        let mut header = [0; MAX_HEADER_LEN];
        let is_read = source.file.read_at(&mut header, position).is_ok();
        match step(&header) {
            Some(step) if is_read => position += step,
            _ => return false,
        }
    }
    position > len
}

/// The least length that the header announces: to the end of Matroska's second element, the
/// segment, or of AVI's first chunk.
fn announced_len(source: &Source) -> Option<u64> {
    let head = &source.head;
    match source.container {
        Container::Matroska => {
            let start = Element::step(head)?;
            let segment = Element::parse(head.get(usize::try_from(start).ok()?..)?)?;
            Some(start + segment.header_len + segment.content_len?)
        }
        Container::Avi => {
            let size = u32::from_le_bytes(*head.get(4..)?.first_chunk()?);
            // A writer that cannot seek leaves all bits set.
            (size != u32::MAX).then_some(8 + u64::from(size))
        }
        _ => None,
    }
}

/// Whether the source ends before its header says. A pipe shows that only at its end.
pub fn is_shorter_than_announced(source: &Source) -> bool {
    announced_len(source).zip(source.final_len()).is_some_and(|(announced, len)| announced > len)
}

/// Whether the source ends inside a packet or an element. `last_position` is where a packet that was
/// read starts.
pub fn ends_inside_packet(source: &Source, last_position: u64) -> bool {
    match source.container {
        Container::Transport => source.final_len().is_some_and(|len| {
            // In a relay the position can be the greater, since it counts the packets that
            // `PictureStarts` adds.
            let distance = len.abs_diff(last_position);
            !TRANSPORT_PACKET_LENS.iter().any(|&packet_len| distance.is_multiple_of(packet_len))
        }),
        Container::Programme => steps_past_end(source, last_position, programme_step),
        Container::Matroska if announced_len(source).is_none() => {
            steps_past_end(source, 0, Element::step)
        }
        _ => false,
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Has libavformat see at once that a picture of live MPEG-TS has begun.
//!
//! The PES packets of video mostly have no length, so the demuxer holds each until the next begins.
//! Its parser then holds that picture until it gets the start of the next. Together that is a delay of
//! two pictures. Here each such PES packet is split after its first transport packet, so that the
//! parser gets the start of a picture as soon as that has come. No byte of the video changes.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};

const PACKET_LEN: usize = 188;
const HEADER_LEN: usize = 4;
const SYNC_BYTE: u8 = 0x47;
// Bits of the header's second byte, and of its fourth.
const PAYLOAD_UNIT_START: u8 = 0x40;
const HAS_ADAPTATION_FIELD: u8 = 0x20;
const HAS_PAYLOAD: u8 = 0x10;
/// In an adaptation field. It lets a packet repeat the continuity counter of the one before.
const DISCONTINUITY_INDICATOR: u8 = 0x80;

type Packet = [u8; PACKET_LEN];

/// The stream id, if `packet` starts a PES packet of video that has no length, and holds its header.
fn unbounded_video_start(packet: &Packet) -> Option<u8> {
    if packet[1] & PAYLOAD_UNIT_START == 0 || packet[3] & HAS_PAYLOAD == 0 {
        return None;
    }
    let has_adaptation_field = packet[3] & HAS_ADAPTATION_FIELD != 0;
    let adaptation_len = if has_adaptation_field { 1 + usize::from(packet[HEADER_LEN]) } else { 0 };
    match packet.get(HEADER_LEN + adaptation_len..)? {
        &[0, 0, 1, stream_id @ 0xe0..=0xef, 0, 0, _, _, header_data_len, ref rest @ ..] => {
            (rest.len() > header_data_len.into()).then_some(stream_id)
        }
        _ => None,
    }
}

/// A packet to follow `first`, which starts a PES packet without a timestamp or any data.
fn continuation_of(first: &Packet, stream_id: u8) -> Packet {
    let pes_header = [0, 0, 1, stream_id, 0, 0, 0x80, 0, 0];
    let payload_start = PACKET_LEN - pes_header.len();
    let mut packet = [0xff; PACKET_LEN];
    packet[..HEADER_LEN].copy_from_slice(&first[..HEADER_LEN]);
    packet[3] |= HAS_ADAPTATION_FIELD;
    packet[HEADER_LEN] = (payload_start - HEADER_LEN - 1) as u8;
    packet[HEADER_LEN + 1] = DISCONTINUITY_INDICATOR;
    packet[payload_start..].copy_from_slice(&pes_header);
    packet
}

/// Reads a transport stream, with its pictures split as above. Any other bytes pass as they are.
pub struct PictureStarts<R> {
    input: BufReader<R>,
    /// The bytes of a packet that has not come whole.
    partial: Vec<u8>,
    /// Whether a whole packet directly precedes them. In a stream of longer packets none does.
    follows_packet: bool,
    ready: VecDeque<u8>,
}

impl<R: Read> PictureStarts<R> {
    pub fn new(input: R) -> Self {
        Self {
            input: BufReader::new(input),
            partial: Vec::new(),
            follows_packet: false,
            ready: VecDeque::new(),
        }
    }

    /// Passes on the bytes up to the end of a packet, as far as they have come. Returns how many.
    fn advance(&mut self) -> io::Result<usize> {
        let come = self.input.fill_buf()?;
        let is_stray = self.partial.is_empty() && come.first() != Some(&SYNC_BYTE);
        let wanted = if is_stray { 1 } else { PACKET_LEN - self.partial.len() };
        let bytes = &come[..wanted.min(come.len())];
        self.ready.extend(bytes);
        if is_stray {
            self.follows_packet = false;
        } else {
            self.partial.extend_from_slice(bytes);
        }
        let count = bytes.len();
        self.input.consume(count);

        if let Some(packet) = self.partial.first_chunk() {
            if self.follows_packet
                && let Some(stream_id) = unbounded_video_start(packet)
            {
                self.ready.extend(continuation_of(packet, stream_id));
            }
            self.partial.clear();
            self.follows_packet = true;
        }
        Ok(count)
    }
}

impl<R: Read> Read for PictureStarts<R> {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        if self.ready.is_empty() {
            while self.advance()? > 0 && !self.input.buffer().is_empty() {}
        }
        self.ready.read(room)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A packet that starts a PES packet with a PTS.
    fn start(stream_id: u8, pes_len: u8) -> Vec<u8> {
        let mut packet =
            vec![SYNC_BYTE, 0x41, 0, 0x15, 0, 0, 1, stream_id, 0, pes_len, 0x80, 0x80, 5];
        packet.resize(PACKET_LEN, 1);
        packet
    }

    fn read_all(input: impl Read) -> Vec<u8> {
        let mut output = Vec::new();
        PictureStarts::new(input).read_to_end(&mut output).unwrap();
        output
    }

    #[test]
    fn only_video_without_a_length_is_split_wherever_a_read_ends() {
        let [sound, bounded, video] = [start(0xc0, 0), start(0xe0, 200), start(0xe0, 0)];
        let input = [&[7, 7], &sound[..], &bounded, &video, &sound[..100]].concat();
        let added = continuation_of(video.first_chunk().unwrap(), 0xe0);
        let expected = [&[7, 7], &sound[..], &bounded, &video, &added, &sound[..100]].concat();
        for at in 0..input.len() {
            assert!(read_all(input[..at].chain(&input[at..])) == expected, "{at}");
        }
    }

    #[test]
    fn packets_with_a_timestamp_in_front_pass_unchanged() {
        let input = [&[0, 1, 2, 3], &start(0xe0, 0)[..]].concat().repeat(5);
        assert!(read_all(&input[..]) == input);
    }
}

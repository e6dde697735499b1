// SPDX-License-Identifier: MPL-2.0

//! The text subtitles of MP4.

use ffmpeg_next::Packet;
use ffmpeg_next::codec::Id;

/// A sample starts with the length of its text.
pub const BLANK_CUE: [u8; 2] = [0, 0];

pub fn is_cue_with_text(codec: Id, packet: &Packet) -> bool {
    codec == Id::MOV_TEXT && packet.size() > BLANK_CUE.len()
}

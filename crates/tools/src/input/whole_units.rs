// SPDX-License-Identifier: MPL-2.0

//! Spares a relay the core's wait for the next picture, where libavformat has waited for it already.
//!
//! In MPEG-TS and MPEG-PS, a parser cuts the video into packets. That of FFmpeg 5.1 has two faults
//! which matter once each packet is taken for a whole access unit:
//!
//! - It leaves the `zero_byte` of a start code with the picture before.
//! - It makes a packet of each layer of a picture.

use ffmpeg_next::Packet;
use hevcthin_core::host;

/// Follows the packets of one video with start codes.
#[derive(Default)]
pub struct WholeUnits {
    has_layers: bool,
    /// Whether the last packet had the first byte of the next.
    owes_zero_byte: bool,
}

impl WholeUnits {
    /// Moves a zero byte from the end of a packet to the start of the next. Returns whether the packet
    /// is sure to end an access unit.
    pub fn complete(&mut self, packet: &mut Packet) -> bool {
        let bytes = packet.data().unwrap_or_default();
        self.has_layers = host::announces_layers(bytes).unwrap_or(self.has_layers);
        // No NAL unit ends with a zero.
        let own = bytes.strip_suffix(&[0]).unwrap_or(bytes);
        let is_owed = std::mem::replace(&mut self.owes_zero_byte, own.len() < bytes.len());
        if is_owed {
            *packet = Packet::copy(&[&[0], own].concat());
        } else if self.owes_zero_byte {
            packet.shrink(own.len());
        }
        !self.has_layers
    }
}

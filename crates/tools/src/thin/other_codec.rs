// SPDX-License-Identifier: MPL-2.0

//! Leaves out video of another codec. MPEG-TS and MPEG-PS can change the codec of a track, as when a
//! camera is set to H.264, and libavformat goes on calling it H.265.

use crate::input::Block;
use ffmpeg_next::Packet;
use hevcthin_core::host;

/// Follows the packets of one video.
#[derive(Default)]
pub struct OtherCodec {
    /// Whether the last packet has ended in another codec.
    pub is_running: bool,
}

impl OtherCodec {
    /// The part of a packet that is H.265, if any is. H.265 resumes with its parameter sets.
    pub fn h265_part(&mut self, block: Block) -> Option<Block> {
        let bytes = block.as_ref();
        if let Some(start) = host::start_of_other_codec(bytes) {
            let was_running = std::mem::replace(&mut self.is_running, true);
            // The first start code of the other codec may have a further zero.
            let own = bytes[..start].strip_suffix(&[0]).unwrap_or(&bytes[..start]);
            return (!was_running && !own.is_empty()).then(|| Block(Packet::copy(own).into()));
        }
        if self.is_running && host::has_vps_or_sps(bytes) {
            self.is_running = false;
        }
        (!self.is_running).then_some(block)
    }
}

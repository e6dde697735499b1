// SPDX-License-Identifier: MPL-2.0

//! What reading a file gives, one packet or block at a time.

use ffmpeg_next::Packet;
use hevcthin_core::Format;
use hevcthin_core::host::BlockDetails;
use std::sync::Arc;

/// About what an item takes beside its bytes.
const ITEM_OVERHEAD: usize = 256;

#[derive(Clone)]
pub struct Block(pub Arc<Packet>);

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        self.0.data().unwrap_or_default()
    }
}

#[derive(Clone)]
pub enum Item {
    /// How the video that follows is packed. The number is the track's place in `Input::videos`.
    Format(usize, Format),
    Video(usize, Block, BlockDetails),
    /// A packet of another track, with times on the video's clock.
    Other(Arc<Packet>),
}

impl Item {
    /// The place in `Input::videos` of the track that the item belongs to, if it is one of those.
    pub fn video(&self) -> Option<usize> {
        match self {
            Self::Format(video, _) | Self::Video(video, ..) => Some(*video),
            Self::Other(_) => None,
        }
    }

    pub fn packet_size(&self) -> usize {
        match self {
            Self::Video(_, Block(packet), _) | Self::Other(packet) => packet.size(),
            Self::Format(..) => 0,
        }
    }

    pub fn size_in_memory(&self) -> usize {
        ITEM_OVERHEAD + self.packet_size()
    }

    pub fn is_shown_before_decoded(&self) -> bool {
        let Self::Video(_, _, details) = self else { return false };
        !details.trimmed && details.pts.is_some() && details.pts < details.dts
    }
}

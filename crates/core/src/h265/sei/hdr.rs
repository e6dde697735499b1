// SPDX-License-Identifier: MPL-2.0

//! The messages that describe high dynamic range (HDR) video.

use super::{Message, REGISTERED_USER_DATA};

const MASTERING_DISPLAY: usize = 137;
const CONTENT_LIGHT_LEVEL: usize = 144;
const ALTERNATIVE_TRANSFER: usize = 147;
/// The colour primaries and the white point stand before the luminance.
const MAX_LUMINANCE_AT: usize = 16;

/// What a stream says of its dynamic range. Luminances are in cd/m².
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Hdr {
    /// The peak of the display that it was mastered on.
    pub mastering_luminance: Option<u32>,
    /// Its brightest sample, and its brightest picture on average.
    pub light_levels: Option<(u16, u16)>,
    /// The transfer characteristics for displays that know them, as with HLG.
    pub preferred_transfer: Option<u8>,
    /// Whether it has the dynamic metadata of HDR10+.
    pub has_hdr10_plus: bool,
    /// Whether it has that of Dolby Vision.
    pub has_dolby_vision: bool,
}

impl Hdr {
    pub(crate) fn add(&mut self, Message { payload_type, payload }: Message) {
        match (payload_type, payload) {
            (MASTERING_DISPLAY, _) => {
                let field = payload.get(MAX_LUMINANCE_AT..).and_then(<[u8]>::first_chunk);
                self.mastering_luminance = field.map(|&field| u32::from_be_bytes(field) / 10_000);
            }
            (CONTENT_LIGHT_LEVEL, &[a, b, c, d, ..]) => {
                self.light_levels = Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])));
            }
            (ALTERNATIVE_TRANSFER, &[transfer, ..]) => self.preferred_transfer = Some(transfer),
            (REGISTERED_USER_DATA, [0xb5, 0, 0x3c, 0, 1, 4, ..]) => self.has_hdr10_plus = true,
            _ => {}
        }
    }
}

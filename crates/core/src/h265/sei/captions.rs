// SPDX-License-Identifier: MPL-2.0

//! Closed captions, as ATSC A/53 carries them in registered user data.

use super::{Message, REGISTERED_USER_DATA};

/// The country and the provider, `user_identifier`, and the `user_data_type_code` of `cc_data`.
const SIGNATURE: &[u8] = b"\xb5\x00\x31GA94\x03";
const PROCESS_CC_DATA_FLAG: u8 = 0x40;
/// The largest `cc_count`, and so the mask of its five bits.
const MAX_TRIPLETS: usize = 31;
const MARKER: u8 = 0xff;

/// A byte with `cc_valid` and `cc_type`, and two bytes of CEA-608 or CEA-708 data.
pub type Triplet = [u8; 3];

fn is_padding(&[flags, first, second]: &Triplet) -> bool {
    let is_valid = flags & 4 != 0;
    let is_cea_608 = flags & 2 == 0;
    // CEA-608 pads with two null characters, whose top bits are their parity.
    !is_valid || (is_cea_608 && (first | second) & 0x7f == 0)
}

impl Message<'_> {
    pub fn is_captions(&self) -> bool {
        self.payload_type == REGISTERED_USER_DATA && self.payload.starts_with(SIGNATURE)
    }

    /// The triplets of a caption message, without padding.
    pub fn triplets(&self) -> impl Iterator<Item = Triplet> {
        let (count, bytes) = match self.payload.strip_prefix(SIGNATURE) {
            Some([flags, _em_data, bytes @ ..]) if flags & PROCESS_CC_DATA_FLAG != 0 => {
                (usize::from(*flags) & MAX_TRIPLETS, bytes)
            }
            _ => (0, &[][..]),
        };
        bytes.as_chunks().0.iter().copied().take(count).filter(|triplet| !is_padding(triplet))
    }
}

/// Appends as few messages as hold the `triplets`.
pub fn write(triplets: &[Triplet], rbsp: &mut Vec<u8>) {
    for chunk in triplets.chunks(MAX_TRIPLETS) {
        // The top bit is reserved, or `process_em_data_flag` in earlier editions, and is 1 in both.
        let flags = 0x80 | PROCESS_CC_DATA_FLAG | chunk.len() as u8;
        let payload = [SIGNATURE, &[flags, MARKER], chunk.as_flattened(), &[MARKER]].concat();
        Message { payload_type: REGISTERED_USER_DATA, payload: &payload }.write(rbsp);
    }
}

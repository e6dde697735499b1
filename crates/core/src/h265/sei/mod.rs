// SPDX-License-Identifier: MPL-2.0

//! Supplemental enhancement information (SEI): the messages beside the pictures, such as timing,
//! captions and HDR metadata (7.3.5).

pub mod buffering_period;
pub mod captions;
pub mod decoding_unit;
pub mod hdr;
pub mod nesting;
pub mod persistence;
pub mod pic_timing;
pub mod tile_sets;

use super::bits::Result;
use super::error::SyntaxError;
use super::rbsp::{escaped, unescape};

/// Longer SEI NAL units are user data, and are not looked into.
pub const MAX_SEI_LEN: usize = 1 << 20;

pub const BUFFERING_PERIOD: usize = 0;
pub const PIC_TIMING: usize = 1;
pub const PAN_SCAN: usize = 2;
pub const FILLER_PAYLOAD: usize = 3;
pub const REGISTERED_USER_DATA: usize = 4;
pub const UNREGISTERED_USER_DATA: usize = 5;
pub const RECOVERY_POINT: usize = 6;
pub const FRAME_PACKING: usize = 45;
pub const ACTIVE_PARAMETER_SETS: usize = 129;
pub const DECODING_UNIT_INFO: usize = 130;
pub const DECODED_PICTURE_HASH: usize = 132;
pub const SCALABLE_NESTING: usize = 133;
pub const SEGMENTED_FRAME_PACKING: usize = 138;
pub const TILE_SETS: usize = 139;
pub const OMNIDIRECTIONAL: std::ops::RangeInclusive<usize> = 150..=159;

pub const RBSP_TRAILING_BITS: u8 = 0x80;

#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    pub payload_type: usize,
    pub payload: &'a [u8],
}

impl Message<'_> {
    pub fn is_timing(&self) -> bool {
        matches!(self.payload_type, BUFFERING_PERIOD | PIC_TIMING | DECODING_UNIT_INFO)
    }

    /// x265 writes no recovery points, so intra refresh shows only in its list of encoder settings.
    pub fn announces_intra_refresh(&self) -> bool {
        self.payload_type == UNREGISTERED_USER_DATA
            && memchr::memmem::find(self.payload, b" intra-refresh ").is_some()
    }

    pub fn write(&self, rbsp: &mut Vec<u8>) {
        for value in [self.payload_type, self.payload.len()] {
            rbsp.extend(std::iter::repeat_n(0xff, value / 255));
            rbsp.push((value % 255) as u8);
        }
        rbsp.extend_from_slice(self.payload);
    }
}

/// The messages in `rbsp`. The iterator ends after the first error.
pub fn messages(mut rbsp: &[u8]) -> impl Iterator<Item = Result<Message<'_>>> {
    std::iter::from_fn(move || {
        // A message has two bytes at least, so what is left is the trailing bits.
        if rbsp.len() < 2 {
            return None;
        }
        let parsed = split_message(rbsp);
        rbsp = parsed.map_or(&[], |(_, rest)| rest);
        Some(parsed.map(|(message, _)| message))
    })
}

/// Writes `rbsp` without the messages that `is_gone` picks to `rest`, which stays empty if no other
/// message is there. Returns whether any message was removed. Bytes that cannot be read are an
/// error before the first removed message, and are dropped after it.
pub fn without(
    rbsp: &[u8],
    is_gone: impl Fn(&Message) -> bool,
    rest: &mut Vec<u8>,
) -> Result<bool> {
    rest.clear();
    let mut has_gone = false;
    for message in messages(rbsp) {
        match message {
            Ok(message) if is_gone(&message) => has_gone = true,
            Ok(message) => message.write(rest),
            Err(error) if !has_gone => return Err(error),
            Err(_) => {}
        }
    }
    if !rest.is_empty() {
        rest.push(RBSP_TRAILING_BITS);
    }
    Ok(has_gone)
}

/// Like `without`, from one escaped payload to another. `None` if no message is left.
pub fn payload_without(payload: &[u8], is_gone: impl Fn(&Message) -> bool) -> Option<Vec<u8>> {
    let mut rest = Vec::new();
    match without(unescape(payload, &mut Vec::new()), is_gone, &mut rest) {
        Ok(true) => (!rest.is_empty()).then(|| escaped(&rest)),
        _ => Some(payload.into()),
    }
}

fn split_message(rbsp: &[u8]) -> Result<(Message<'_>, &[u8])> {
    let (payload_type, rest) = split_number(rbsp, "payloadType")?;
    let (size, rest) = split_number(rest, "payloadSize")?;
    let (payload, rest) =
        rest.split_at_checked(size).ok_or(SyntaxError::Truncated("sei_payload"))?;
    Ok((Message { payload_type, payload }, rest))
}

fn split_number<'a>(bytes: &'a [u8], name: &'static str) -> Result<(usize, &'a [u8])> {
    let last = bytes.iter().position(|&byte| byte != 0xff).ok_or(SyntaxError::Truncated(name))?;
    Ok((last.saturating_mul(255).saturating_add(bytes[last].into()), &bytes[last + 1..]))
}

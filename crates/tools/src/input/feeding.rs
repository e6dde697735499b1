// SPDX-License-Identifier: MPL-2.0

//! Pushes items into the core, and makes packets of the access units that come out.

use super::item::{Block, Item};
use crate::{Outcome, av};
use ffmpeg_next::Packet;
use hevcthin_core::host::HostThinner;
use hevcthin_core::{Error, Output, Piece, Thinner, Unit};

/// Gives `thinner` an item, or the end of the input, and gives `take` all that comes of it.
/// For a new format, returns the hvcC of the output.
pub fn feed(
    thinner: &mut Thinner<Block>,
    item: Option<&Item>,
    mut take: impl FnMut(Output<Block>) -> Outcome<()>,
) -> Outcome<Option<Vec<u8>>> {
    let explain = |error: Error| match error {
        // The core's advice is for those who write pipelines.
        Error::NotH265 { looks_like, .. } => {
            format!("it is not an H.265 stream but looks like {looks_like}")
        }
        other => other.to_string(),
    };
    match item {
        Some(Item::Other(_)) => return Ok(None),
        Some(Item::Video(_, block, details)) => thinner.push_detailed(block.clone(), *details),
        Some(Item::Format(..)) => thinner.drain(),
        None => thinner.finish(),
    }
    while let Some(output) = thinner.poll().map_err(explain)? {
        take(output)?;
    }
    match item {
        Some(Item::Format(_, format)) => thinner.set_format(format).map_err(explain),
        _ => Ok(None),
    }
}

/// The input's own packet, if `unit` is output exactly as it came.
fn unchanged_packet(unit: &Unit<Block>) -> Option<Packet> {
    let Piece::Input(Block(source), range) = unit.pieces().next()? else { return None };
    let is_whole = range.len() == source.size() && unit.size() == source.size();
    if is_whole && source.side_data().next().is_none() { av::share(source) } else { None }
}

/// The bytes that are output of `unit`, behind `prefix`.
pub fn gather(prefix: &[u8], unit: &Unit<Block>) -> Packet {
    if prefix.is_empty()
        && let Some(shared) = unchanged_packet(unit)
    {
        return shared;
    }
    let mut packet = Packet::new(prefix.len() + unit.size());
    let mut unfilled = packet.data_mut().unwrap_or_default();
    let mut append = |bytes: &[u8]| {
        if let Some(target) = unfilled.split_off_mut(..bytes.len()) {
            target.copy_from_slice(bytes);
        }
    };
    append(prefix);
    for piece in unit.pieces() {
        append(piece.bytes());
    }
    packet
}

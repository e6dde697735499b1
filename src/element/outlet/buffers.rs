// SPDX-License-Identifier: MPL-2.0

//! Makes the buffer for an access unit that is output.

use super::shift::Shift;
use crate::element::block::Block;
use crate::element::caps::Alignment;
use gst::{BufferCopyFlags, BufferFlags, ClockTime};
use hevcthin_core::host::HostUnit;
use hevcthin_core::{Piece, Unit};
use smallvec::SmallVec;
use std::ops::Range;

/// A new slice header fits inline, so its memory takes one allocation.
type NewBytes = SmallVec<[u8; 64]>;

/// The fields of an output buffer that the element sets.
#[derive(PartialEq)]
struct Metadata {
    flags: BufferFlags,
    pts: Option<ClockTime>,
    dts: Option<ClockTime>,
    duration: Option<ClockTime>,
}

impl Metadata {
    fn of(buffer: &gst::BufferRef) -> Self {
        Self {
            flags: buffer.flags(),
            pts: buffer.pts(),
            dts: buffer.dts(),
            duration: buffer.duration(),
        }
    }

    fn write_to(&self, buffer: &mut gst::BufferRef) {
        buffer.unset_flags(!self.flags);
        buffer.set_flags(self.flags);
        buffer.set_pts(self.pts);
        buffer.set_dts(self.dts);
        buffer.set_duration(self.duration);
    }
}

/// The buffer for an access unit that is kept.
pub fn assemble(
    unit: &Unit<Block>,
    alignment: Alignment,
    shift: &Shift,
    duration: Option<ClockTime>,
    is_discont: bool,
    max_memories: usize,
) -> Result<gst::Buffer, glib::BoolError> {
    let mut buffer = buffer_with_bytes(unit, max_memories)?;
    let metadata = Metadata {
        flags: output_flags(unit, buffer.flags(), alignment, is_discont),
        pts: shift.apply_signed(unit.signed_pts()),
        dts: shift.apply_signed(unit.signed_dts()),
        duration,
    };
    // `make_mut` copies an input buffer, so an unchanged one is left alone.
    if metadata != Metadata::of(&buffer) {
        metadata.write_to(buffer.make_mut());
    }
    Ok(buffer)
}

/// A buffer with the bytes of `unit`, and the flags and metas of its own input buffer, if it has
/// one. Where the bytes are just those of an input buffer, that buffer is returned.
fn buffer_with_bytes(
    unit: &Unit<Block>,
    max_memories: usize,
) -> Result<gst::Buffer, glib::BoolError> {
    let own_block = unit.block();
    let single_range = single_input_range(unit);
    if let Some((block, range)) = &single_range
        && range.len() == block.as_ref().len()
        && own_block.is_some()
    {
        return Ok(block.buffer_owned());
    }

    let mut buffer = gst::Buffer::new();
    let output = buffer.make_mut();
    if let Some(block) = own_block {
        block.buffer().copy_into(output, BufferCopyFlags::FLAGS | BufferCopyFlags::META, ..)?;
    }
    match single_range {
        Some((block, range)) => block.share(range, output)?,
        None => append_pieces(unit, max_memories, output)?,
    }
    Ok(buffer)
}

/// The block and the range, if all of `unit` is one range of the input.
fn single_input_range<'a>(unit: &Unit<'a, Block>) -> Option<(&'a Block, Range<usize>)> {
    let mut pieces = unit.pieces();
    let Piece::Input(block, range) = pieces.next()? else { return None };
    if pieces.next().is_some() {
        return None;
    }
    Some((block, range))
}

/// Shares the input's memory, unless the pieces are more than `max_memories`.
fn append_pieces(
    unit: &Unit<Block>,
    max_memories: usize,
    output: &mut gst::BufferRef,
) -> Result<(), glib::BoolError> {
    let pieces: SmallVec<[_; 4]> = unit.pieces().take(max_memories + 1).collect();
    if pieces.len() > max_memories {
        let mut bytes = Vec::with_capacity(unit.size());
        for piece in unit.pieces() {
            bytes.extend_from_slice(piece.bytes());
        }
        output.append_memory(gst::Memory::from_mut_slice(bytes));
        return Ok(());
    }
    for piece in pieces {
        match piece {
            Piece::Input(block, range) => block.share(range, output)?,
            Piece::New(bytes) => {
                output.append_memory(gst::Memory::from_mut_slice(NewBytes::from_slice(bytes)));
            }
        }
    }
    Ok(())
}

/// `input_flags` come from the access unit's own input buffer, and are empty if it has none.
fn output_flags(
    unit: &Unit<Block>,
    input_flags: BufferFlags,
    alignment: Alignment,
    is_discont: bool,
) -> BufferFlags {
    let mut flags = input_flags;
    flags.set(BufferFlags::DISCONT, is_discont);
    // Only a buffer that was made for this access unit has flags that describe it, and even then
    // a container may have failed to mark a keyframe.
    let input_describes_unit = alignment == Alignment::Au
        && !unit.is_repeat()
        && unit.has_given_time()
        && unit.block().is_some();
    if unit.is_keyframe() {
        flags.remove(BufferFlags::DELTA_UNIT);
    } else if !input_describes_unit {
        flags.insert(BufferFlags::DELTA_UNIT);
    }
    if alignment != Alignment::Au {
        flags.remove(BufferFlags::HEADER | BufferFlags::DECODE_ONLY | BufferFlags::DROPPABLE);
    }
    if unit.treatment().repeats() {
        flags.remove(BufferFlags::DROPPABLE);
    }
    if unit.is_repeat() {
        flags.remove(BufferFlags::HEADER | BufferFlags::CORRUPTED);
    }
    if unit.is_decode_only() {
        flags.insert(BufferFlags::DECODE_ONLY);
    }
    flags
}

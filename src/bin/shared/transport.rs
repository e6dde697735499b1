// SPDX-License-Identifier: MPL-2.0

//! Finds the packets and the programmes of a transport stream. `tsdemux` opens only one programme,
//! and discards what comes before its tables, so it has to be told and fed both.

use std::collections::HashMap;

const SYNC: u8 = 0x47;
const PACKET_LEN: usize = 188;
/// So many sync bytes in step are no accident.
const ENOUGH_PACKETS: usize = 12;
const H265: u8 = 0x24;
const PID_BITS: u32 = 13;
/// Flags in the second, the fourth and the sixth byte of a packet.
const STARTS_SECTION: u8 = 0x40;
const HAS_ADAPTATION: u8 = 0x20;
const HAS_CLOCK: u8 = 0x10;
/// The ids of the programme association table and of a programme map table.
const PAT: u8 = 0;
const PMT: u8 = 2;

#[derive(Clone, Copy)]
pub struct Packing {
    /// Where the first whole unit starts.
    pub start: usize,
    /// A packet, with the timestamp of M2TS in front or the error correction of DVB behind.
    pub unit_len: usize,
    sync_at: usize,
}

impl Packing {
    pub fn find(head: &[u8]) -> Option<Self> {
        let packings = (0..head.len().min(16 * PACKET_LEN)).flat_map(|start| {
            [(188, 0), (192, 4), (204, 0)].map(|(unit_len, sync_at)| Self {
                start,
                unit_len,
                sync_at,
            })
        });
        packings.into_iter().find(|packing| {
            let least = if packing.start == 0 { 3 } else { ENOUGH_PACKETS };
            let mut units = packing.units(head).take(ENOUGH_PACKETS);
            units.len() >= least && units.all(|unit| unit[packing.sync_at] == SYNC)
        })
    }

    fn units(self, head: &[u8]) -> std::slice::ChunksExact<'_, u8> {
        head[self.start..].chunks_exact(self.unit_len)
    }
}

/// A table, and the units that carried it.
#[derive(Default)]
struct Section {
    bytes: Vec<u8>,
    units: Vec<u8>,
}

impl Section {
    /// What lies between the common header and the checksum, once all of it has come.
    fn body(&self) -> Option<&[u8]> {
        let len = usize::from(low_bits(self.bytes.get(1..)?, 12)?);
        self.bytes.get(8..(3 + len).checked_sub(4)?)
    }
}

fn low_bits(bytes: &[u8], count: u32) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.first_chunk()?) & u16::MAX >> (16 - count))
}

/// The first whole section of each programme association and programme map table, by PID and by
/// the programme's number.
fn sections(head: &[u8], packing: Packing) -> HashMap<(u16, u16), Section> {
    let (mut open, mut whole) = (HashMap::<u16, Section>::new(), HashMap::new());
    for unit in packing.units(head).filter(|unit| unit[packing.sync_at] == SYNC) {
        let packet = &unit[packing.sync_at..][..PACKET_LEN];
        let pid = low_bits(&packet[1..], PID_BITS).unwrap_or_default();
        let adaptation_len =
            if packet[3] & HAS_ADAPTATION != 0 { 1 + usize::from(packet[4]) } else { 0 };
        let mut payload = packet.get(4 + adaptation_len..).unwrap_or_default();
        if packet[1] & STARTS_SECTION != 0 {
            let pointer = payload.first().map_or(0, |&pointer| usize::from(pointer));
            payload = payload.get(1 + pointer..).unwrap_or_default();
            match payload.first() == Some(if pid == 0 { &PAT } else { &PMT }) {
                true => open.insert(pid, Section::default()),
                false => open.remove(&pid),
            };
        }
        let Some(section) = open.get_mut(&pid) else { continue };
        section.bytes.extend_from_slice(payload);
        section.units.extend_from_slice(unit);
        if section.body().is_some()
            && let Some(section) = open.remove(&pid)
        {
            let number = low_bits(&section.bytes[3..], 16).filter(|_| pid > 0).unwrap_or(0);
            whole.entry((pid, number)).or_insert(section);
        }
    }
    whole
}

/// Whether the clock references on `pid` come as often as they should, several times a second.
fn has_steady_clock(head: &[u8], packing: Packing, pid: u16) -> bool {
    /// In cycles of 45 kHz, the first 32 bits of a reference.
    const LONGEST_STEP: u32 = 18_000;
    let reference = |unit: &[u8]| {
        let packet = &unit[packing.sync_at..];
        let has_one =
            packet[3] & HAS_ADAPTATION != 0 && packet[4] >= 7 && packet[5] & HAS_CLOCK != 0;
        let is_ours = has_one && packet[0] == SYNC && low_bits(&packet[1..], PID_BITS) == Some(pid);
        Some(u32::from_be_bytes(*packet[6..].first_chunk().filter(|_| is_ours)?))
    };
    let times: Vec<u32> = packing.units(head).filter_map(reference).collect();
    let long_steps = times.windows(2).filter(|pair| pair[1].wrapping_sub(pair[0]) > LONGEST_STEP);
    // One in many is a splice.
    20 * long_steps.count() + 1 < times.len()
}

#[derive(Clone)]
pub struct Programme {
    pub has_steady_clock: bool,
    pub number: u16,
    /// Each PID with its `stream_type`.
    pub streams: Vec<(u16, u8)>,
    /// The units of the two tables that lead to it.
    pub tables: Vec<u8>,
}

impl Programme {
    pub fn h265_pids(&self) -> impl Iterator<Item = u16> {
        self.streams.iter().filter(|(_, stream_type)| *stream_type == H265).map(|(pid, _)| *pid)
    }
}

/// Those whose tables are in `head`, and whether that is all of them.
pub fn programmes(head: &[u8], packing: Packing) -> (Vec<Programme>, bool) {
    let sections = sections(head, packing);
    let Some(association) = sections.get(&(0, 0)) else { return (Vec::new(), false) };
    let entries = association.body().unwrap_or_default().chunks_exact(4);
    // Number 0 names the network's table.
    let entries = entries.filter(|entry| entry[..2] != [0, 0]);
    let read = |entry: &[u8]| {
        let number = low_bits(entry, 16)?;
        let map = sections.get(&(low_bits(&entry[2..], PID_BITS)?, number))?;
        let body = map.body()?;
        let mut rest = body.get(4 + usize::from(low_bits(body.get(2..)?, 12)?)..)?;
        let streams = std::iter::from_fn(|| {
            let stream = (low_bits(rest.get(1..)?, PID_BITS)?, rest[0]);
            rest = rest.get(5 + usize::from(low_bits(rest.get(3..)?, 12)?)..)?;
            Some(stream)
        });
        let tables = [&association.units[..], &map.units].concat();
        let has_steady_clock = has_steady_clock(head, packing, low_bits(body, PID_BITS)?);
        Some(Programme { has_steady_clock, number, streams: streams.collect(), tables })
    };
    let found: Vec<Programme> = entries.clone().filter_map(read).collect();
    let is_all = found.len() == entries.count();
    (found, is_all)
}

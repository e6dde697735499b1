// SPDX-License-Identifier: MPL-2.0

//! Puts the packets of all tracks into one order, by decoding time.
//!
//! Pictures come out of the core later than the sound that was read beside them, so packets have to
//! wait for each other.

use super::times::Times;
use crate::time::EARLIEST;
use ffmpeg_next::Packet;
use hevcthin_core::host::Time;
use std::collections::BTreeMap;

const MAX_QUEUED_BYTES: usize = 64 << 20;

pub struct Queued {
    pub packet: Packet,
    pub track: usize,
    /// On the input's clock.
    pub times: Times,
    /// False if the packet is there only for the decoder's sake.
    pub is_played: bool,
}

impl Queued {
    fn size(&self) -> usize {
        self.packet.size() + size_of::<Self>()
    }
}

/// How far a track has got.
#[derive(Clone, Copy)]
pub struct Reach {
    /// The highest DTS of its packets so far.
    pub dts: Time,
    /// The DTS that would follow its last packet.
    pub next_dts: Time,
}

/// Packets are sorted by decoding time, and then in the order in which they came.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    dts: Time,
    arrival: u64,
}

pub struct Queue {
    packets: BTreeMap<Turn, Queued>,
    arrivals: u64,
    bytes: usize,
    /// By track. `None` until a track has had a packet.
    pub reaches: Vec<Option<Reach>>,
}

impl Queue {
    pub fn new(tracks: usize) -> Self {
        Self { packets: BTreeMap::new(), arrivals: 0, bytes: 0, reaches: vec![None; tracks] }
    }

    /// A packet never overtakes an earlier one of its track.
    pub fn push(&mut self, queued: Queued) {
        let times = queued.times;
        let reach = &mut self.reaches[queued.track];
        let dts = reach.map_or(times.dts, |reach| reach.dts.max(times.dts));
        *reach = Some(Reach { dts, next_dts: times.dts + times.duration });
        self.arrivals += 1;
        self.bytes += queued.size();
        self.packets.insert(Turn { dts, arrival: self.arrivals }, queued);
    }

    pub fn has_had(&self, track: usize) -> bool {
        self.reaches[track].is_some()
    }

    pub fn is_full(&self) -> bool {
        self.bytes > MAX_QUEUED_BYTES
    }

    /// The first packet, if every track has passed it or it is older than `overdue`.
    pub fn first_ready(&self, overdue: Time) -> Option<&Queued> {
        let passed =
            self.reaches.iter().map(|reach| reach.map_or(EARLIEST, |reach| reach.dts)).min()?;
        let (turn, first) = self.packets.first_key_value()?;
        (turn.dts < passed.max(overdue)).then_some(first)
    }

    /// The first packet, unless it is later than `due`.
    pub fn first_due(&self, due: Time) -> Option<&Queued> {
        let (turn, first) = self.packets.first_key_value()?;
        (turn.dts <= due).then_some(first)
    }

    pub fn pop(&mut self) -> Option<Queued> {
        let (_, queued) = self.packets.pop_first()?;
        self.bytes -= queued.size();
        Some(queued)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Queued> {
        self.packets.values()
    }
}

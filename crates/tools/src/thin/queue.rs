// SPDX-License-Identifier: MPL-2.0

//! Puts the packets of all tracks into one order, by decoding time.
//!
//! Pictures come out of the core later than the sound that was read beside them, so packets have to
//! wait for each other.

use super::times::Times;
use ffmpeg_next::Packet;
use std::collections::BTreeMap;

/// The video is the first track of the output.
pub const VIDEO: usize = 0;
const MAX_BYTES: usize = 64 << 20;

pub struct Queued {
    pub packet: Packet,
    pub track: usize,
    /// On the input's clock.
    pub times: Times,
    /// False if it is there only for the decoder's sake.
    pub is_played: bool,
}

impl Queued {
    fn size(&self) -> usize {
        self.packet.size() + size_of::<Self>()
    }
}

/// How far a track has got.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Reach {
    /// The highest DTS of its packets so far.
    pub dts: i64,
    /// The DTS that would follow its last packet.
    pub next_dts: i64,
}

pub struct Queue {
    /// By decoding time, and then in the order in which they came.
    packets: BTreeMap<(i64, u64), Queued>,
    count: u64,
    bytes: usize,
    /// By track.
    pub reaches: Vec<Reach>,
}

impl Queue {
    pub fn new(tracks: usize) -> Self {
        let reaches = vec![Reach::default(); tracks];
        Self { packets: BTreeMap::new(), count: 0, bytes: 0, reaches }
    }

    /// A packet never overtakes an earlier one of its track.
    pub fn push(&mut self, queued: Queued) {
        let Times { dts, duration, .. } = queued.times;
        let reach = &mut self.reaches[queued.track];
        *reach = Reach { dts: dts.max(reach.dts), next_dts: dts + duration };
        self.count += 1;
        self.bytes += queued.size();
        self.packets.insert((reach.dts, self.count), queued);
    }

    pub fn has_had_video(&self) -> bool {
        self.reaches[VIDEO] != Reach::default()
    }

    pub fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    /// The first packet, if every track has passed it or it is older than `overdue`. A lone packet
    /// stays, since the duration of a picture depends on the next.
    pub fn pop_ready(&mut self, overdue: i64) -> Option<Queued> {
        let passed = self.reaches.iter().map(|reach| reach.dts).min()?;
        let &(dts, _) = self.packets.keys().next().filter(|_| self.packets.len() > 1)?;
        if dts < passed.max(overdue) || self.is_full() { self.pop() } else { None }
    }

    pub fn pop(&mut self) -> Option<Queued> {
        let (_, queued) = self.packets.pop_first()?;
        self.bytes -= queued.size();
        Some(queued)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Queued> {
        self.packets.values()
    }

    pub fn pictures(&mut self) -> impl Iterator<Item = &mut Queued> {
        self.packets.values_mut().filter(|queued| queued.track == VIDEO)
    }
}

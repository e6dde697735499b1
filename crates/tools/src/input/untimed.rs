// SPDX-License-Identifier: MPL-2.0

//! Gives each data packet without a timestamp, such as KLV, the times of the picture behind it.
//!
//! libavformat hands out a picture of MPEG-TS only once the next has begun, and so after data that is
//! stored behind it. Their places in the file tell the true order.

use super::item::Item;
use ffmpeg_next::Packet;
use std::collections::VecDeque;

/// More packets than this between two pictures do not wait for the second.
const MAX_WAITING: usize = 1024;

#[derive(Default)]
pub struct UntimedPackets {
    waiting: VecDeque<Packet>,
    /// The PTS and the DTS of the last picture.
    last_times: (Option<i64>, Option<i64>),
}

impl UntimedPackets {
    pub fn add(&mut self, packet: Packet, items: &mut VecDeque<Item>) {
        self.waiting.push_back(packet);
        if self.waiting.len() > MAX_WAITING {
            self.release_oldest(items);
        }
    }

    /// Lets out the packets that are stored in front of `picture`.
    pub fn release_before(&mut self, picture: &Packet, items: &mut VecDeque<Item>) {
        self.last_times = (picture.pts(), picture.dts());
        // A position of -1 is not known.
        let precedes = |packet: &Packet| packet.position() < picture.position().max(0);
        while self.waiting.front().is_some_and(precedes) {
            self.release_oldest(items);
        }
    }

    /// For the end of the file. Returns whether any packet was waiting.
    pub fn release_all(&mut self, items: &mut VecDeque<Item>) -> bool {
        let had_any = !self.waiting.is_empty();
        while !self.waiting.is_empty() {
            self.release_oldest(items);
        }
        had_any
    }

    fn release_oldest(&mut self, items: &mut VecDeque<Item>) {
        let Some(mut packet) = self.waiting.pop_front() else { return };
        packet.set_pts(self.last_times.0);
        packet.set_dts(self.last_times.1);
        items.push_back(Item::Other(packet.into()));
    }
}

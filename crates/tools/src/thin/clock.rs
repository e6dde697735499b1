// SPDX-License-Identifier: MPL-2.0

//! Adds clock references (PCRs) to a transport stream. libavformat writes them only with pictures,
//! and players lose their clock if those are more than 0.1 s apart.

use std::io::{Result, Write};

const PACKET_LEN: usize = 188;
const STAMP_LEN: usize = 4;
/// In microseconds: how long before its decoding time a packet is sent.
pub const DELAY: u64 = 700_000;
/// On the 90 kHz clock, which wraps at 33 bits.
const INTERVAL: u64 = 7200;
const CLOCK_MASK: u64 = (1 << 33) - 1;
/// Flags in the second, the fourth and the sixth byte of a packet.
const STARTS_UNIT: u8 = 0x40;
const HAS_ADAPTATION: u8 = 0x20;
const HAS_CLOCK: u8 = 0x10;

pub struct Clocked<W> {
    out: W,
    /// The bytes of arrival time in front of each packet that comes.
    stamp_len: usize,
    writes_stamps: bool,
    /// That of the video, and the continuity counter of its last packet.
    pid: [u8; 2],
    counter: u8,
    clock: Option<u64>,
    pending: Vec<u8>,
    done: Vec<u8>,
}

/// The DTS, or else the PTS, of a PES packet that starts in this one.
fn decoding_time(packet: &[u8]) -> Option<u64> {
    let adaptation_len =
        if packet[3] & HAS_ADAPTATION != 0 { 1 + usize::from(packet[4]) } else { 0 };
    let payload = packet.get(4 + adaptation_len..).filter(|_| packet[1] & STARTS_UNIT != 0)?;
    let &[0, 0, 1, _, _, _, _, flags @ 0x80..=0xff, ..] = payload else { return None };
    let [a, b, c, d, e] =
        payload.get(if flags >= 0xc0 { 14 } else { 9 }..)?.first_chunk()?.map(u64::from);
    Some((a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1)
}

impl<W: Write> Clocked<W> {
    /// In its mode for Blu-ray, libavformat writes arrival times and has another PID for video.
    pub fn new(out: W, is_blu_ray: bool, writes_stamps: bool) -> Self {
        Self {
            out,
            stamp_len: if is_blu_ray { STAMP_LEN } else { 0 },
            writes_stamps,
            pid: if is_blu_ray { [0x10, 0x11] } else { [1, 0] },
            counter: 0xf,
            clock: None,
            pending: Vec::new(),
            done: Vec::new(),
        }
    }

    fn emit(&mut self, packet: &[u8]) {
        let clock = self.clock.unwrap_or(0);
        if self.writes_stamps {
            self.done.extend(((clock * 300) as u32 & 0x3fff_ffff).to_be_bytes());
        }
        let at = self.done.len();
        self.done.extend_from_slice(packet);
        if packet[3] & HAS_ADAPTATION != 0 && packet[4] >= 7 && packet[5] & HAS_CLOCK != 0 {
            self.done[at + 6..at + 12].copy_from_slice(&(clock << 15 | 0x7e00).to_be_bytes()[2..]);
        }
    }

    /// A packet without a payload does not advance the counter.
    fn tick(&mut self, clock: u64) {
        let mut packet = [0xff; PACKET_LEN];
        packet[..6].copy_from_slice(&[
            0x47,
            self.pid[0],
            self.pid[1],
            HAS_ADAPTATION | self.counter,
            183,
            HAS_CLOCK,
        ]);
        self.clock = Some(clock & CLOCK_MASK);
        self.emit(&packet);
    }

    fn pass(&mut self, packet: &[u8]) {
        let is_video = [packet[1] & 0x1f, packet[2]] == self.pid;
        if let Some(due) =
            decoding_time(packet).map(|time| time.wrapping_sub(DELAY * 9 / 100) & CLOCK_MASK)
        {
            let last = self.clock.unwrap_or(due.wrapping_sub(INTERVAL + 1) & CLOCK_MASK);
            // The clock never steps back for a packet that is late.
            let lead = Some(due.wrapping_sub(last) & CLOCK_MASK)
                .filter(|&lead| lead < CLOCK_MASK / 2)
                .unwrap_or(0);
            (INTERVAL..lead).step_by(INTERVAL as usize).for_each(|step| self.tick(last + step));
            if is_video {
                self.clock = Some((last + lead) & CLOCK_MASK);
            }
        }
        if is_video {
            self.counter = packet[3] & 0xf;
        }
        self.emit(packet);
    }
}

impl<W: Write> Write for Clocked<W> {
    fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        let stamp_len = self.stamp_len;
        let mut pending = std::mem::take(&mut self.pending);
        pending.extend_from_slice(bytes);
        pending.chunks_exact(stamp_len + PACKET_LEN).for_each(|unit| self.pass(&unit[stamp_len..]));
        pending.drain(..pending.len() - pending.len() % (stamp_len + PACKET_LEN));
        self.pending = pending;
        self.out.write_all(self.done.drain(..).as_slice()).map(|()| bytes.len())
    }

    fn flush(&mut self) -> Result<()> {
        self.out.flush()
    }
}

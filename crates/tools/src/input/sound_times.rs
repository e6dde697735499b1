// SPDX-License-Identifier: MPL-2.0

//! Gives frames of sound the times that libavformat could not.
//!
//! MPEG-TS has one timestamp for several frames. libavformat counts on from it, but only once it knows
//! the sample rate. It reads the start of a file again for that, which it cannot do in a pipe.

use crate::av;
use crate::time::{PacketTimes, from_ticks};
use ffmpeg_next::codec::Parameters;
use ffmpeg_next::{Packet, Rational};
use hevcthin_core::host::Time;
use std::collections::HashMap;

/// The last frame of a track.
#[derive(Clone, Copy)]
struct Frame {
    /// The PTS that libavformat gave it.
    given: Option<Time>,
    end: Time,
}

#[derive(Default)]
pub struct SoundTimes {
    tracks: HashMap<usize, Frame>,
}

impl SoundTimes {
    /// For each packet of sound, once its times are in nanoseconds.
    pub fn complete(&mut self, packet: &mut Packet, codec: &Parameters) {
        let fields = av::fields(codec);
        if packet.duration() == 0 && fields.sample_rate > 0 {
            let duration = from_ticks(fields.frame_size.into(), Rational(1, fields.sample_rate));
            packet.set_duration(duration.nanos());
        }
        let given = packet.pts_time();
        if let Some(last) = self.tracks.get(&packet.stream())
            && (given.is_none() || given == last.given)
        {
            packet.set_pts(Some(last.end.nanos()));
            packet.set_dts(Some(last.end.nanos()));
        }
        if let Some(pts) = packet.pts_time() {
            self.tracks.insert(packet.stream(), Frame { given, end: pts + packet.duration_time() });
        }
    }
}

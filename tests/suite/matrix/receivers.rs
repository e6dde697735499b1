// SPDX-License-Identifier: MPL-2.0

//! Receivers of RTP. They get the packets and the caps, and no event or flag.

use super::cell::Cell;
use super::outcome::{Fault, Heard, Outcome, Sent, Shown, running_time, tail};
use super::run::Run;
use super::ways::CHANGE_AT;
use crate::support::rtsp::RtspServer;
use crate::support::screen::hash;
use gst::prelude::*;
use std::sync::{Arc, Mutex};

/// Added to the times of packets, which can be below zero.
const TIME_BIAS: f64 = 10.0;

/// What has reached the sink of one RTP stream.
#[derive(Default)]
struct Stream {
    caps: Option<gst::Caps>,
    /// Each with its running time.
    packets: Vec<(gst::Buffer, f64)>,
}

impl Stream {
    fn at(run: &Run, sink: &str) -> Arc<Mutex<Self>> {
        let shared = Arc::new(Mutex::new(Self::default()));
        let stream = shared.clone();
        let data = gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST;
        run.pad(sink, "sink").add_probe(data, move |pad, info| {
            let mut stream = stream.lock().unwrap();
            stream.caps = stream.caps.take().or(pad.current_caps());
            let list = info.buffer_list().into_iter().flat_map(|list| list.iter_owned());
            for packet in list.chain(info.buffer().cloned()) {
                let time = running_time(pad, &packet).unwrap();
                stream.packets.push((packet, time));
            }
            gst::PadProbeReturn::Ok
        });
        shared
    }

    /// A packet of AAC ends with its frame.
    fn heard(&self) -> Vec<Heard> {
        self.packets
            .iter()
            .map(|(packet, time)| Heard { tail: tail(packet), time: *time })
            .collect()
    }

    fn sequence_number(&self) -> Option<u16> {
        let header = self.packets.last()?.0.map_readable().unwrap();
        Some(u16::from_be_bytes([header[2], header[3]]))
    }

    fn access_units(&self) -> Vec<&[(gst::Buffer, f64)]> {
        let has_marker = |packet: &gst::Buffer| packet.map_readable().unwrap()[1] & 0x80 != 0;
        self.packets.split_inclusive(|(packet, _)| has_marker(packet)).collect()
    }

    /// Decodes one AU after another. `sent` says when a live sender would have sent each.
    fn shown(&self, sent: &[Sent]) -> Result<Vec<Shown>, String> {
        let units = self.access_units();
        if units.len() != sent.len() {
            return Err(format!("{} of {} AUs arrive", units.len(), sent.len()));
        }
        let Some(caps) = self.caps.clone() else { return Ok(Vec::new()) };
        let mut receiver = gst_check::Harness::new_parse("rtph265depay ! avdec_h265");
        receiver.set_src_caps(caps);
        let mut shown = Vec::new();
        let mut now = 0.0;
        for (unit, sent) in units.iter().zip(sent) {
            now = sent.dts.max(sent.input_dts).max(now);
            for (packet, time) in *unit {
                let mut bare = gst::Buffer::from_slice(packet.map_readable().unwrap().to_vec());
                bare.make_mut().set_pts(gst::ClockTime::from_seconds_f64(time + TIME_BIAS));
                receiver.push(bare).map_err(|flow| format!("the receiver returns {flow:?}"))?;
            }
            shown.extend(decoded(&mut receiver, now));
        }
        receiver.push_event(gst::event::Eos::new());
        shown.extend(decoded(&mut receiver, now));
        Ok(shown)
    }
}

fn decoded(receiver: &mut gst_check::Harness, now: f64) -> Vec<Shown> {
    let mut shown = Vec::new();
    while let Some(picture) = receiver.try_pull() {
        let caps = receiver.sinkpad().unwrap().current_caps().unwrap();
        let time = picture.pts().map_or(f64::MAX, |pts| pts.seconds_f64() - TIME_BIAS);
        shown.push(Shown { hash: hash(&picture, &caps), time, decoded_at: Some(now) });
    }
    shown
}

fn outcome(run: &Run, sent: Vec<Sent>, streams: [Arc<Mutex<Stream>>; 2]) -> Result<Outcome, Fault> {
    let [video, sound] = streams;
    let shown = video.lock().unwrap().shown(&sent)?;
    let heard = sound.lock().unwrap().heard();
    run.complaints.check()?;
    Ok(Outcome { sent, shown, heard })
}

pub fn behind_payloader(cell: &Cell) -> Result<Outcome, Fault> {
    let run = Run::new(&cell.description());
    let trace = run.trace(cell.way);
    let streams = ["video", "sound"].map(|sink| Stream::at(&run, sink));
    run.play_to_end()?;
    let sent = std::mem::take(&mut trace.lock().unwrap().sent);
    outcome(&run, sent, streams)
}

pub fn of_rtsp_server(cell: &Cell) -> Result<Outcome, Fault> {
    let change = cell.way.change.map(|(name, value)| format!("{CHANGE_AT} {name} {value}"));
    let server = RtspServer::thinning(&cell.description(), change);
    // `buffer-mode=none` leaves the times alone, however busy the machine is.
    let run = Run::new(&format!(
        "rtspsrc name=in location={} buffer-mode=none \
         in. ! application/x-rtp,media=video ! fakesink name=video async=false \
         in. ! application/x-rtp,media=audio ! fakesink name=sound async=false",
        server.url
    ));
    let streams = ["video", "sound"].map(|sink| Stream::at(&run, sink));
    let has_arrived = |track: usize| {
        let last = server.report(&format!("end{track}")).pop();
        let newest = streams[track].lock().unwrap().sequence_number();
        last.is_some_and(|last| last.parse().ok() == newest)
    };
    let played = run.play(|| {
        run.has_ended(gst::ClockTime::from_mseconds(200))?;
        Ok(has_arrived(0) && has_arrived(1))
    });
    if let Some(complaint) = server.complaint() {
        return Err(format!("the server logs: {complaint}").into());
    }
    played?;
    let sent = server.report("sent").iter().map(|line| parse_sent(line)).collect();
    outcome(&run, sent, streams)
}

fn parse_sent(line: &str) -> Sent {
    let (dts, input_dts, size, is_hidden, tail) = serde_json::from_str(line).unwrap();
    Sent { dts, input_dts, size, is_hidden, tail }
}

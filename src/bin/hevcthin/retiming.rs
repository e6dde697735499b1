// SPDX-License-Identifier: MPL-2.0

//! Puts all tracks on one timeline that holds every buffer.
//!
//! Muxers discard what lies outside the segment. In a cut or trimmed file, pictures inside it
//! predict from such buffers, so the segment gives way to one without limits.

use crate::format::Format;
use crate::shared::locked;
use crate::shared::source::Source;
use crate::shared::tracks::running_time;
use crate::tally::Tally;
use gst::prelude::*;
use gst::{ClockTime, PadProbeData, PadProbeReturn, PadProbeType};
use std::sync::{Arc, Mutex};

/// The timestamp of running time zero. Decoding times lie before that, and cannot be negative.
const ORIGIN: ClockTime = ClockTime::from_seconds(3600);

#[derive(Default)]
pub struct Retiming {
    /// Added to the running time.
    shift: i64,
    has_true_segments: bool,
    segment: Option<gst::Segment>,
    has_stream: bool,
    /// When the last buffer is decoded, and for how long.
    last: Option<(i64, i64)>,
    opens_segment: bool,
    /// The buffers outside their segments.
    pub outside: u64,
    /// Whether a later segment had to move, because it reached back into the one before.
    pub has_slipped: bool,
}

impl Retiming {
    /// `start` is the earliest running time of all tracks.
    pub fn watch(pad: &gst::Pad, source: &Source, start: i64) -> Arc<Mutex<Self>> {
        let has_true_segments = source.has_true_segments();
        let retiming = Self { shift: -start, has_true_segments, ..Self::default() };
        let retiming = Arc::new(Mutex::new(retiming));
        let shared = retiming.clone();
        pad.add_probe(PadProbeType::DATA_DOWNSTREAM, move |_, info| match &mut info.data {
            Some(PadProbeData::Event(event)) => locked(&shared).pass_event(event),
            Some(PadProbeData::Buffer(buffer)) => locked(&shared).pass_buffer(buffer.make_mut()),
            _ => PadProbeReturn::Ok,
        });
        retiming
    }

    fn pass_event(&mut self, event: &mut gst::Event) -> PadProbeReturn {
        *event = match event.view() {
            // Without the flag for sparse tracks, a muxer waits for this one's own reader.
            gst::EventView::StreamStart(start)
                if !std::mem::replace(&mut self.has_stream, true) =>
            {
                gst::event::StreamStart::builder(start.stream_id())
                    .group_id_if_some(start.group_id())
                    .build()
            }
            gst::EventView::Segment(own) => {
                self.opens_segment = self.has_true_segments;
                if self.segment.replace(own.segment().clone()).is_some() {
                    return PadProbeReturn::Handled;
                }
                let mut segment = gst::FormattedSegment::<ClockTime>::new();
                segment.set_start(ORIGIN);
                segment.set_position(ORIGIN);
                gst::event::Segment::new(&segment)
            }
            gst::EventView::StreamStart(_) | gst::EventView::Gap(_) => {
                return PadProbeReturn::Handled;
            }
            _ => return PadProbeReturn::Ok,
        };
        PadProbeReturn::Ok
    }

    fn pass_buffer(&mut self, buffer: &mut gst::BufferRef) -> PadProbeReturn {
        let Some(segment) = &self.segment else { return PadProbeReturn::Ok };
        if let Some((segment, pts)) = segment.downcast_ref::<ClockTime>().zip(buffer.pts()) {
            let is_inside =
                Some(pts) >= segment.start() && segment.stop().is_none_or(|stop| pts < stop);
            self.outside += u64::from(!is_inside);
        }
        let segment = Some(segment).filter(|_| self.has_true_segments);
        let [pts, dts] = [buffer.pts(), buffer.dts()].map(|time| running_time(segment, time));
        if let Some(decoded) = dts.or(pts) {
            let earlier = self.last.filter(|_| std::mem::take(&mut self.opens_segment));
            if let Some((last, duration)) = earlier.filter(|&(last, _)| decoded <= last) {
                self.shift = self.shift.saturating_add((last - decoded).saturating_add(duration));
                self.has_slipped = true;
            }
            self.opens_segment = false;
            self.last = Some((decoded, buffer.duration().map_or(1, |own| own.nseconds() as i64)));
        }
        let moved = |time: Option<i64>| {
            let time = ORIGIN.nseconds().saturating_add_signed(time?.saturating_add(self.shift));
            Some(ClockTime::from_nseconds(time))
        };
        buffer.set_pts(moved(pts).map(|pts| pts.max(ORIGIN)));
        buffer.set_dts(moved(dts));
        buffer.unset_flags(gst::BufferFlags::DECODE_ONLY);
        PadProbeReturn::Ok
    }
}

/// Opens a subtitle track with an empty cue, as is usual in MP4. Behind an edit list for its start,
/// FFmpeg would take the last cue to have no length.
pub fn open_with_blank(pad: &gst::Pad) {
    pad.add_probe(PadProbeType::BUFFER, |pad, info| {
        let first = info.buffer().and_then(|buffer| buffer.pts()).filter(|&pts| pts > ORIGIN);
        if let Some((first, muxer)) = first.zip(pad.peer()) {
            let mut blank = gst::Buffer::from_slice([0]);
            blank.make_mut().set_pts(ORIGIN);
            blank.make_mut().set_duration(first - ORIGIN);
            let _ = muxer.chain(blank);
        }
        PadProbeReturn::Remove
    });
}

/// Gives audio without durations that of the packet before, or MP4 would end before the last one.
pub fn supply_durations(pad: &gst::Pad) {
    let last_pts = Mutex::new(None);
    pad.add_probe(PadProbeType::BUFFER, move |_, info| {
        if let Some(buffer) = info.buffer_mut() {
            let earlier: Option<ClockTime> =
                std::mem::replace(&mut *locked(&last_pts), buffer.pts());
            if buffer.duration().is_none() {
                let step = buffer.pts().opt_checked_sub(earlier).ok().flatten();
                buffer.make_mut().set_duration(step);
            }
        }
        PadProbeReturn::Ok
    });
}

/// Holds the newest picture back, so that the last can be made to last until the source's end.
#[derive(Default)]
pub struct Ending {
    held: Option<gst::Buffer>,
    first_dts: Option<ClockTime>,
    earliest_pts: Option<ClockTime>,
}

impl Ending {
    pub fn watch(pad: &gst::Pad, format: Format, tally: Arc<Mutex<Tally>>) {
        let ending = Mutex::new(Self::default());
        pad.add_probe(PadProbeType::DATA_DOWNSTREAM, move |pad, info| {
            let mut ending = locked(&ending);
            if let Some(buffer) = info.take_buffer() {
                let Some(earlier) = ending.hold(buffer, format) else {
                    return PadProbeReturn::Handled;
                };
                info.data = Some(PadProbeData::Buffer(earlier));
            } else if let Some(kind @ (gst::EventType::Caps | gst::EventType::Eos)) =
                info.event().map(|event| event.type_())
            {
                let end = locked(&tally).end().filter(|_| kind == gst::EventType::Eos);
                if let Some((buffer, muxer)) = ending.release(end, format).zip(pad.peer()) {
                    let _ = muxer.chain(buffer);
                }
            }
            PadProbeReturn::Ok
        });
    }

    /// Returns the buffer before.
    fn hold(&mut self, mut buffer: gst::Buffer, format: Format) -> Option<gst::Buffer> {
        self.first_dts = self.first_dts.or(buffer.dts());
        self.earliest_pts = self.earliest_pts.into_iter().chain(buffer.pts()).min();
        // The element lengthens buffers for the sake of MP4, and Matroska would take that as it is.
        if format == Format::Matroska {
            buffer.make_mut().set_duration(None);
        }
        // `matroskamux` would mark it as invisible, which makes players skip its decoding.
        buffer.make_mut().unset_flags(gst::BufferFlags::DECODE_ONLY);
        self.held.replace(buffer)
    }

    fn release(&mut self, end: Option<ClockTime>, format: Format) -> Option<gst::Buffer> {
        let mut buffer = self.held.take()?;
        // MP4 measures a track in decoding times.
        let start = match (buffer.dts(), self.first_dts, self.earliest_pts) {
            (Some(dts), Some(first), Some(shown)) if format.is_mp4() => {
                (dts + shown).checked_sub(first)
            }
            _ => buffer.pts(),
        };
        if let Some(duration) = end.opt_checked_sub(start).ok().flatten() {
            buffer.make_mut().set_duration(duration);
        }
        Some(buffer)
    }
}

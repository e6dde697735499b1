// SPDX-License-Identifier: MPL-2.0

//! Keeps a keyframe inside the edit list of the file that it starts, as in `splitmuxsink`.
//!
//! `mp4mux` counts time in hundredths of the frame that the caps state. Once the element has changed
//! that frame rate, the source's times lie between two ticks. The muxer rounds the first PTS and DTS
//! for the sample, and their difference for the edit list. If the difference is rounded up, the edit
//! can start one tick after the keyframe, which players then skip. GStreamer 1.22 and 1.28 both do so.

use gst::ClockTime;

const TICKS_PER_FRAME: u64 = 100;
/// The tick under caps without a frame rate.
const DEFAULT_TICK: ClockTime = ClockTime::from_useconds(100);

/// The DTS, less than a tick later, at which the delay to the PTS is rounded down.
fn fitted_dts(pts: ClockTime, dts: ClockTime, tick: ClockTime) -> Option<ClockTime> {
    let excess = pts.checked_sub(dts)?.checked_rem(tick.nseconds())?;
    // A delay that misses a whole tick only by rounded nanoseconds is as good as whole.
    let is_rounded_up = excess >= tick / 2 && tick - excess > ClockTime::USECOND;
    is_rounded_up.then(|| dts + excess - tick / 4)
}

/// `frame` is that of the caps.
pub fn fit_delay_to_ticks(keyframe: &mut gst::Buffer, frame: Option<ClockTime>) {
    let tick = frame.map_or(DEFAULT_TICK, |frame| frame / TICKS_PER_FRAME);
    if let Some(pts) = keyframe.pts()
        && let Some(dts) = keyframe.dts()
        && let Some(dts) = fitted_dts(pts, dts, tick)
    {
        keyframe.make_mut().set_dts(dts);
    }
}

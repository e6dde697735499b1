//! Keeps a muxed track long enough to show every picture.
//!
//! MP4 measures a track from its first decoding time to the end of its last buffer, and players
//! cut off what is shown later. With the last pictures in decoding order gone, that is too soon.

use gst::ClockTime;

/// Follows the times of the kept buffers, in nanoseconds.
#[derive(Default)]
pub struct Span {
    /// The first decoding time, and the earliest and the latest presentation time.
    extremes: Option<(u64, u64, u64)>,
}

impl Span {
    #[inline]
    pub fn add(&mut self, pts: u64, dts: u64) {
        let (first_dts, earliest, latest) = self.extremes.unwrap_or((dts, pts, pts));
        self.extremes = Some((first_dts, earliest.min(pts), latest.max(pts)));
    }

    pub fn latest_pts(&self) -> Option<u64> {
        self.extremes.map(|(.., latest)| latest)
    }

    /// The decoding time at which a track has room for all pictures so far.
    fn end(&self, picture_duration: u64) -> Option<u64> {
        let (first_dts, earliest, latest) = self.extremes?;
        Some(first_dts.saturating_add(latest - earliest).saturating_add(picture_duration))
    }

    /// A longer duration than `own`, if the buffer that was added last needs one to end the track.
    #[inline]
    pub fn duration(&self, dts: u64, own: u64) -> Option<u64> {
        // Rounded timestamps are no reason to change a duration.
        self.end(own)?.checked_sub(dts).filter(|duration| duration / 3 > own / 2)
    }

    /// Gives the last buffer of a stream the latest decoding time that is of any use.
    pub fn delay_last(&self, buffer: &mut gst::Buffer, picture_duration: u64) {
        let Some((pts, dts)) = buffer.pts().zip(buffer.dts()) else { return };
        let end = self
            .end(picture_duration)
            .map_or(dts, |end| ClockTime::from_nseconds(end.min(pts.nseconds())));
        if let Some(delay) = end.checked_sub(dts) {
            let buffer = buffer.make_mut();
            buffer.set_dts(end);
            buffer.set_duration(buffer.duration().map(|old| {
                old.saturating_sub(delay).max(ClockTime::from_nseconds(picture_duration))
            }));
        }
    }
}

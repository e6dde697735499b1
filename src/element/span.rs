// SPDX-License-Identifier: MPL-2.0

//! Keeps a muxed track long enough to show every picture.
//!
//! MP4 measures a track from its first decoding time to the end of its last buffer, and players
//! cut off what is shown later. With the last pictures in decoding order gone, that is too soon.

use crate::h265::MAX_DPB_SIZE;
use crate::sorted::insert_falling;
use gst::ClockTime;

/// Follows the times of the kept buffers, in nanoseconds.
#[derive(Default)]
pub struct Span {
    /// When the last picture so far is no longer shown.
    shown_until: u64,
    /// The first decoding time, and the earliest and the latest presentation time.
    extremes: Option<(u64, u64, u64)>,
    /// The presentation times that decoding has not passed, falling, and the last that it has.
    unsettled: Vec<u64>,
    /// Between pictures that are shown one after the other.
    longest_gap: Option<u64>,
    /// How much later than it should be the first decoding time is, since none is below zero.
    shortfall: u64,
}

impl Span {
    #[inline]
    pub fn add(&mut self, pts: u64, dts: u64, dts_shortfall: u64, duration: u64) {
        self.shown_until = self.shown_until.max(pts.saturating_add(duration));
        self.shortfall = self.shortfall.max(dts_shortfall);
        let (first_dts, earliest, latest) = self.extremes.unwrap_or((dts, pts, pts));
        self.extremes = Some((first_dts, earliest.min(pts), latest.max(pts)));
        insert_falling(&mut self.unsettled, pts, |&pts| pts);
        while let [.., second, first] = self.unsettled[..]
            && (second <= dts || self.unsettled.len() > MAX_DPB_SIZE + 1)
        {
            self.longest_gap = self.longest_gap.max(Some(second - first));
            self.unsettled.pop();
        }
    }

    pub fn latest_pts(&self) -> Option<u64> {
        self.extremes.map(|(.., latest)| latest)
    }

    /// The decoding time at which a track has room for all pictures so far.
    fn end(&self) -> Option<u64> {
        let (first_dts, earliest, _) = self.extremes?;
        Some(first_dts.saturating_add(self.shown_until - earliest))
    }

    /// A longer duration than `own`, if the buffer that was added last needs one to end the track.
    ///
    /// Matroska adds it to the presentation time, which makes the file too long if more buffers
    /// follow. With `is_regular` thinning, a wider gap than any before means that some do.
    #[inline]
    pub fn duration(&self, pts: u64, dts: u64, own: u64, is_regular: bool) -> Option<u64> {
        let gap = self.longest_gap.filter(|_| is_regular).unwrap_or(u64::MAX);
        let most = gap.saturating_add(self.latest_pts()? - pts).saturating_add(self.shortfall);
        // Rounded timestamps are no reason to change a duration.
        Some(self.end()?.checked_sub(dts)?.min(most)).filter(|duration| duration / 3 > own / 2)
    }

    /// Gives the last buffer of a stream the latest decoding time that is of any use.
    pub fn delay_last(&self, buffer: &mut gst::Buffer, picture_duration: u64) {
        let Some((pts, dts)) = buffer.pts().zip(buffer.dts()) else { return };
        let end = self.end().map_or(dts, |end| ClockTime::from_nseconds(end.min(pts.nseconds())));
        if let Some(delay) = end.checked_sub(dts) {
            let buffer = buffer.make_mut();
            buffer.set_dts(end);
            buffer.set_duration(buffer.duration().map(|old| {
                old.saturating_sub(delay).max(ClockTime::from_nseconds(picture_duration))
            }));
        }
    }
}

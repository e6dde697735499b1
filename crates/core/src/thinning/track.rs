// SPDX-License-Identifier: MPL-2.0

//! Lengthens the durations of reordered pictures. A muxer ends its track at the last decoding time
//! plus a duration, which would cut off pictures that are shown later.

use super::unit::Unit;
use crate::h265::MAX_DPB_SIZE;
use crate::sorted::insert_falling;

/// Follows the times of the kept units of one segment, to give them durations that suit a container.
///
/// MP4 measures a track from its first decoding time to the end of its last sample, and players cut
/// off what is shown later. With the last pictures in decoding order gone, that is too soon.
#[derive(Default)]
pub struct Track {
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

impl Track {
    /// Takes a kept unit that lasts `duration`. Returns the longer duration that it needs, if any,
    /// in case it is the last.
    pub fn add<B: AsRef<[u8]> + Clone>(&mut self, unit: &Unit<B>, duration: u64) -> Option<u64> {
        let (pts, dts, _) = (unit.pts()?, unit.dts()?, unit.index()?);
        self.shown_until = self.shown_until.max(pts.saturating_add(duration));
        self.shortfall = self.shortfall.max(unit.input().stamps.dts_shortfall);
        let (first_dts, earliest, latest) = self.extremes.unwrap_or((dts, pts, pts));
        self.extremes = Some((first_dts, earliest.min(pts), latest.max(pts)));
        insert_falling(&mut self.unsettled, pts, |&pts| pts);
        while let [.., second, first] = self.unsettled[..]
            && (second <= dts || self.unsettled.len() > MAX_DPB_SIZE + 1)
        {
            self.longest_gap = self.longest_gap.max(Some(second - first));
            self.unsettled.pop();
        }
        let is_regular = unit.controls().is_regular() && !unit.config.chooses();
        self.duration(pts, dts, duration, is_regular)
    }

    /// The latest presentation time so far.
    pub fn latest_pts(&self) -> Option<u64> {
        self.extremes.map(|(.., latest)| latest)
    }

    /// The decoding time at which a track has room for all pictures so far.
    pub fn end(&self) -> Option<u64> {
        let (first_dts, earliest, _) = self.extremes?;
        Some(first_dts.saturating_add(self.shown_until - earliest))
    }

    /// Matroska adds a duration to the presentation time, which makes the file too long if more
    /// units follow. With `is_regular` thinning, a wider gap than any before means that some do.
    fn duration(&self, pts: u64, dts: u64, own: u64, is_regular: bool) -> Option<u64> {
        let gap = self.longest_gap.filter(|_| is_regular).unwrap_or(u64::MAX);
        let most = gap.saturating_add(self.latest_pts()? - pts).saturating_add(self.shortfall);
        // Rounded timestamps are no reason to change a duration.
        Some(self.end()?.checked_sub(dts)?.min(most)).filter(|duration| duration / 3 > own / 2)
    }
}

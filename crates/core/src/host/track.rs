// SPDX-License-Identifier: MPL-2.0

//! Lengthens the durations of reordered pictures. A muxer ends its track at the last decoding time
//! plus a duration, which would cut off pictures that are shown later.

use crate::h265::MAX_DPB_SIZE;
use crate::thinner::host_unit::HostUnit;
use crate::thinner::unit::Unit;
use crate::time::Time;

/// Follows the times of the kept units of one segment, to give them durations that suit a container.
/// Times are in nanoseconds, as the muxer gets them.
///
/// MP4 measures a track from its first decoding time to the end of its last sample, and players cut
/// off what is shown later. With the last pictures in decoding order gone, that is too soon.
#[derive(Debug, Default)]
pub struct Track {
    /// When the last picture so far is no longer shown.
    shown_until: u64,
    extent: Option<Extent>,
    /// The presentation times that decoding has not passed, and the last that it has. The latest
    /// comes first.
    unsettled: Vec<u64>,
    /// The longest time between two pictures that are shown one after the other.
    longest_gap: Option<u64>,
    /// The lowest decoding time, if that is below zero.
    negative_dts: Time,
    /// Whether the muxer gets that time. If not, it gets zero in its place.
    keeps_negative_dts: bool,
}

#[derive(Debug, Clone, Copy)]
struct Extent {
    first_dts: u64,
    earliest_pts: u64,
    latest_pts: u64,
}

impl Track {
    /// Takes a kept unit that lasts `duration`. Returns the longer duration that it needs, if any,
    /// in case it is the last.
    pub fn add<B: AsRef<[u8]> + Clone>(&mut self, unit: &Unit<B>, duration: u64) -> Option<u64> {
        unit.index()?;
        let pts = unit.pts()?;
        let dts = unit.dts()?;
        self.shown_until = self.shown_until.max(pts.saturating_add(duration));
        self.negative_dts = self.negative_dts.min(unit.signed_dts()?);
        let extent = self.extent.get_or_insert(Extent {
            first_dts: dts,
            earliest_pts: pts,
            latest_pts: pts,
        });
        extent.earliest_pts = extent.earliest_pts.min(pts);
        extent.latest_pts = extent.latest_pts.max(pts);
        self.measure_gaps(pts, dts);
        self.longer_duration(pts, dts, duration, unit.is_thinned_regularly())
    }

    /// For a program that shifts all times, so that the muxer gets the ones below zero too.
    pub fn keep_negative_dts(&mut self) {
        self.keeps_negative_dts = true;
    }

    /// The latest presentation time so far.
    pub fn latest_pts(&self) -> Option<u64> {
        self.extent.map(|extent| extent.latest_pts)
    }

    /// The decoding time at which a track has room for all pictures so far.
    pub fn end(&self) -> Option<u64> {
        let Extent { first_dts, earliest_pts, .. } = self.extent?;
        let head_start = if self.keeps_negative_dts { self.negative_dts.abs() } else { Time::ZERO };
        let end = first_dts.saturating_add(self.shown_until - earliest_pts);
        Some(end.saturating_sub(head_start.unsigned()))
    }

    fn measure_gaps(&mut self, pts: u64, dts: u64) {
        self.unsettled.insert(self.unsettled.partition_point(|&later| later > pts), pts);
        while let [.., second, first] = self.unsettled[..]
            && (second <= dts || self.unsettled.len() > MAX_DPB_SIZE + 1)
        {
            self.longest_gap = self.longest_gap.max(Some(second - first));
            self.unsettled.pop();
        }
    }

    /// Matroska adds a duration to the presentation time, which makes the file too long if more
    /// units follow. With `is_regular` thinning, a wider gap than any before means that some do.
    fn longer_duration(&self, pts: u64, dts: u64, own: u64, is_regular: bool) -> Option<u64> {
        let mut duration = self.end()?.checked_sub(dts)?;
        if is_regular && let Some(gap) = self.longest_gap {
            let to_latest = self.latest_pts()? - pts;
            let below_zero = self.negative_dts.abs().unsigned();
            duration = duration.min(gap.saturating_add(to_latest).saturating_add(below_zero));
        }
        // Rounded timestamps are no reason to change a duration.
        (duration / 3 > own / 2).then_some(duration)
    }
}

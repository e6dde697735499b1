// SPDX-License-Identifier: MPL-2.0

//! What the live options add up to.

use super::choices::Keep;
use super::table::Controls;
use crate::time::FrameRate;

impl Keep {
    /// Whether the output rests between single pictures.
    pub(crate) fn is_idle(self) -> bool {
        matches!(self, Self::None | Self::Keyframes)
    }
}

impl Controls {
    /// Whether these controls can remove pictures from a stream with this highest sub-layer.
    pub(crate) fn can_thin(&self, highest_temporal_id: u8) -> bool {
        self.can_thin_intact(highest_temporal_id) || self.drop_undecodable
    }

    /// `can_thin` for a stream without loss, from which `drop-undecodable` removes nothing.
    pub(crate) fn can_thin_intact(&self, highest_temporal_id: u8) -> bool {
        self.max_temporal_id < highest_temporal_id
            || self.keep != Keep::All
            || !self.drop_aus.is_empty()
            || self.has_rate_limit()
    }

    /// Whether any rate limit of `earlier` has been raised or lifted.
    pub(crate) fn allow_more_than(&self, earlier: &Self) -> bool {
        let bit_rate = |controls: &Self| match controls.max_bitrate {
            0 => u32::MAX,
            limit => limit,
        };
        let frame_rate =
            |controls: &Self| controls.max_framerate.map_or(f64::MAX, FrameRate::per_second);
        bit_rate(self) > bit_rate(earlier)
            || frame_rate(self) > frame_rate(earlier)
            || self.rate_window > earlier.rate_window
    }

    pub(crate) fn has_rate_limit(&self) -> bool {
        self.max_bitrate > 0 || self.max_framerate.is_some()
    }

    /// Whether a picture's fate depends only on its place in the encoder's pattern.
    pub(crate) fn is_regular(&self) -> bool {
        self.drop_aus.is_empty() && !self.drop_undecodable && !self.has_rate_limit()
    }
}

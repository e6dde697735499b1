// SPDX-License-Identifier: MPL-2.0

//! Works out when a picture leaves the model decoder's input buffer, from counters in the timing
//! messages that wrap around (D.3.3 and JCTVC-N0094).

use crate::h265::sei::buffering_period::IrapOffsets;
use crate::h265::{HrdCommon, NalHeader, NalType};
use crate::options::HrdModel;
use crate::picture::sei::TimingSei;

/// When an access unit is due to leave the CPB.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Removal {
    /// It starts the model, so its initial delay says when.
    First,
    /// `ticks` count from the start of the buffering period, and `elapsed` from the unit before.
    InPeriod { ticks: i64, elapsed: i64 },
    /// At least this many ticks after the last anchor.
    Concatenated(i64),
}

/// The offsets that apply if the picture's RASL pictures are gone.
pub fn irap_offsets(header: NalHeader, sei: &TimingSei) -> Option<IrapOffsets> {
    let offsets = sei.period.as_ref()?.irap_offsets?;
    match header.nal_type {
        NalType::CRA | NalType::BLA_W_LP => Some(offsets).filter(|offsets| offsets.apply(false)),
        // The type itself says that they are gone.
        nal_type if nal_type.is_bla() => Some(IrapOffsets { use_alt_cpb_params: None, ..offsets }),
        _ => None,
    }
}

#[derive(Clone, Copy)]
struct Anchor {
    field: u32,
    msb: i64,
    has_period: bool,
}

#[derive(Clone, Default)]
pub struct RemovalDelays {
    /// `None` until a buffering period starts the model.
    anchor: Option<Anchor>,
    cpb_delay_offset: u32,
    /// The last keyframe's offsets for the case that its RASL pictures are gone. The next picture
    /// shows whether they are.
    offered: Option<IrapOffsets>,
    last_ticks: i64,
}

impl RemovalDelays {
    /// `None` before the first buffering period, and from a missing message to the next period.
    pub fn next(
        &mut self,
        header: NalHeader,
        sei: &TimingSei,
        hrd: &HrdCommon,
        model: HrdModel,
    ) -> Option<Removal> {
        let Some(delays) = sei.delays.filter(|_| self.anchor.is_some() || sei.period.is_some())
        else {
            *self = Self::default();
            return None;
        };
        if let Some(offsets) = self.offered.take().filter(|o| o.apply(header.nal_type.is_rasl())) {
            self.cpb_delay_offset = offsets.cpb_delay_offset;
        }
        let (field, has_period) = (delays.au_cpb_removal_delay_minus1, sei.period.is_some());
        let msb = match self.anchor {
            Some(anchor)
                if !has_period && (!anchor.has_period || model == HrdModel::H265Of2013) =>
            {
                let wraps = i64::from(field <= anchor.field) << hrd.au_cpb_removal_delay_length;
                (anchor.msb + wraps).min(i64::MAX / 4)
            }
            _ => 0,
        };
        let ticks = msb + i64::from(field) + 1 - i64::from(self.cpb_delay_offset);
        let removal = match &sei.period {
            _ if self.anchor.is_none() => Removal::First,
            Some(period) if period.concatenation => {
                Removal::Concatenated(i64::from(period.au_cpb_removal_delay_delta_minus1) + 1)
            }
            _ => Removal::InPeriod { ticks, elapsed: ticks - self.last_ticks },
        };
        self.last_ticks = ticks;
        if has_period {
            (self.last_ticks, self.cpb_delay_offset) = (0, 0);
            self.offered = irap_offsets(header, sei);
        }
        if has_period || header.is_anchor() {
            self.anchor = Some(Anchor { field, msb, has_period });
        }
        Some(removal)
    }
}

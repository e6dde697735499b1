// SPDX-License-Identifier: MPL-2.0

//! A PPS for hidden repeats in a stream whose own PPS has no `output_flag_present_flag`.
//!
//! The stream's PPS stays as it is, since a muxer may have stored it long before the first hole.

use crate::h265::rbsp::{escaped, unescape};
use crate::h265::{ActiveParameterSets, Pps};
use std::sync::Arc;

#[derive(Default)]
pub struct HidingPps {
    /// The parameter sets that were asked for last, and the answer.
    last: Option<(Arc<ActiveParameterSets>, Arc<ActiveParameterSets>)>,
}

impl HidingPps {
    /// `active`, but with a copy of its PPS that has the flag and a free id.
    pub fn beside(&mut self, active: &Arc<ActiveParameterSets>) -> &Arc<ActiveParameterSets> {
        self.last.take_if(|(known, _)| !Arc::ptr_eq(known, active));
        let (_, copy) = self.last.get_or_insert_with(|| (active.clone(), with_copied_pps(active)));
        copy
    }
}

fn with_copied_pps(active: &ActiveParameterSets) -> Arc<ActiveParameterSets> {
    let id = active.free_pps_id.unwrap_or(active.pps.id);
    let pps = Pps { id, output_flag_present: true, ..Pps::clone(&active.pps) };
    let mut scratch = Vec::new();
    let mut rbsp = Vec::new();
    active.pps.write(unescape(&active.pps_payload, &mut scratch), &pps, &mut rbsp);
    Arc::new(ActiveParameterSets {
        pps: Arc::new(pps),
        pps_payload: escaped(&rbsp).into(),
        ..active.clone()
    })
}

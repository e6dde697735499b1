// SPDX-License-Identifier: MPL-2.0

//! What repeats need of an SPS.

use super::levels::{LEVELS, LevelClaim};
use crate::h265::sps::Sps;
use crate::h265::{MAX_DPB_SIZE, MAX_SUB_LAYERS};

/// Twice the largest picture of any level. It bounds the work of coding a repeat.
const MAX_LUMA_SAMPLES: u64 = 2 * LEVELS[LEVELS.len() - 1].max_luma_ps;

/// Why pictures of this SPS cannot be repeated, even if their slice headers can be rewritten.
#[inline]
pub fn obstacle(sps: &Sps) -> Option<&'static str> {
    match sps.profile_levels[MAX_SUB_LAYERS - 1].profile {
        profile if profile.is_intra_only() => Some("an intra-only profile"),
        _ if sps.luma_samples() > MAX_LUMA_SAMPLES => Some("pictures far beyond the highest level"),
        _ => None,
    }
}

/// One more than the source's, for the picture that was shown last, if the level allows it.
pub fn dpb_size(sps: &Sps) -> u8 {
    larger_dpb(sps, MAX_SUB_LAYERS - 1, 1)
}

/// The DPB of a sub-layer with so many `more` pictures, or as many as its level allows.
pub fn larger_dpb(sps: &Sps, sub_layer: usize, more: u8) -> u8 {
    let own = sps.ordering[sub_layer].max_dec_pic_buffering;
    let level = LevelClaim::of(&sps.profile_levels[sub_layer]).index;
    let most = level.map_or(MAX_DPB_SIZE as u64, |at| LEVELS[at].max_dpb_size(sps.luma_samples()));
    (own + more).min(most as u8).max(own)
}

/// The bits of the POC in slice headers, beside repeats. All pictures are then in sub-layer 0,
/// where each POC is derived from the picture before. Those steps need two more bits.
pub fn log2_max_poc_lsb(sps: &Sps) -> u8 {
    (sps.log2_max_pic_order_cnt_lsb + 2).min(16)
}

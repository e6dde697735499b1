// SPDX-License-Identifier: MPL-2.0

//! Gives times to the first pictures of a stream whose timestamps begin a little late.
//!
//! Times that count from the start of the segment would leave a hole before the first real one.
//! So these pictures wait for it, and are counted back from there in output order.

use super::AccessUnit;
use crate::options::FrameRate;

/// With no timestamp among this many access units, none is expected any more.
const PATIENCE: usize = 16;
/// The wait for their places in output order ends here.
const MAX_HELD: usize = 4 * PATIENCE;

/// Fills in the times of `units`, which start a timeline. Returns false if more are needed first,
/// but never with `must_decide`. The step is from `caps_rate`, else the first timed buffer's
/// duration, else the stream's rate, else `fallback`.
pub fn join_up(
    units: &mut [&mut AccessUnit],
    caps_rate: Option<FrameRate>,
    fallback: FrameRate,
    must_decide: bool,
) -> bool {
    let must_decide = must_decide || units.len() >= MAX_HELD;
    let mut pictures: Vec<usize> = (0..units.len()).filter(|&at| units[at].counts()).collect();
    let Some(untimed) = pictures.iter().position(|&at| units[at].stamps.pts.is_some()) else {
        return must_decide || units.len() >= PATIENCE;
    };
    if untimed == 0 {
        return true;
    }
    let (first_timed, decoding_order) = (pictures[untimed], pictures.clone());
    let Some(picture) = &units[first_timed].picture else { return true };
    let (given, reorder) = (units[first_timed].stamps, picture.sps().max_num_reorder_pics());
    let rate = caps_rate.or(picture.sets.frame_rate.filter(|_| given.duration.is_none()));
    let span = |count: usize| match (rate, given.duration) {
        (None, Some(duration)) => duration.saturating_mul(count as u64),
        (rate, _) => rate.unwrap_or(fallback).duration_of(count as u64),
    };

    pictures.sort_by_key(|&at| units[at].picture.as_ref().map(|p| (p.sequence, p.poc)));
    let rank = |at: usize| pictures.iter().position(|&other| other == at).unwrap_or(0);
    // A picture yet to come can still be shown before the last `reorder` ones.
    let settled = pictures.len().saturating_sub(reorder.into());
    if !must_decide && decoding_order[..=untimed].iter().any(|&at| rank(at) >= settled) {
        return false;
    }
    let (anchor, time) = (rank(first_timed), given.pts.unwrap_or(0));
    for (position, &at) in decoding_order[..untimed].iter().enumerate() {
        let (own, stamps) = (rank(at), &mut units[at].stamps);
        stamps.pts = Some(match own.checked_sub(anchor) {
            Some(later) => time.saturating_add(span(later)),
            None => time.saturating_sub(span(anchor - own)),
        });
        let dts = given.dts.map(|dts| dts.saturating_sub(span(untimed - position)));
        (stamps.dts, stamps.duration) = (stamps.dts.or(dts), stamps.duration.or(Some(span(1))));
    }
    true
}

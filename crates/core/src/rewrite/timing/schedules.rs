// SPDX-License-Identifier: MPL-2.0

//! The rates and buffer sizes of rewritten HRD parameters.

use crate::h265::{
    BIT_RATE_SHIFT, CPB_SIZE_SHIFT, Hrd, LEVELS, LevelClaim, MAX_PICTURE_RATE, Point, ProfileLevel,
    Schedule, Tick,
};

/// What one access unit can gain on top of the usual: longer parameter sets, a buffering period.
const OCCASIONAL_BYTES: f64 = 128.0;
/// Up to this, a rate or size still fits its field at the finest scale once it is doubled.
const LARGEST: u64 = 1 << 34;

/// The highest rate and the largest buffer of a level.
fn limits(level: &ProfileLevel, point: Point) -> (u64, u64) {
    let claim = LevelClaim::of(level);
    claim.factors.zip(claim.index).map_or((u64::MAX, u64::MAX), |(factors, at)| {
        (factors.bit_rate(&LEVELS[at], point), factors.cpb_size(&LEVELS[at], point))
    })
}

/// Gives every schedule of a sub-layer the rate and size that `change` makes of it, rounded down.
fn retune(hrd: &mut Hrd, sub_layer: u8, scales: (u8, u8), change: impl Fn(Schedule) -> (u64, u64)) {
    let changed: Vec<(u64, u64)> = hrd.schedules(sub_layer).map(change).collect();
    let coded = hrd.sub_layers[usize::from(sub_layer)].schedules.iter_mut().flatten();
    let minus1 = |amount: u64, shift: u8| ((amount >> shift).max(1) - 1) as u32;
    for (coded, (bit_rate, cpb_size)) in coded.zip(changed) {
        coded.bit_rate_value_minus1 = minus1(bit_rate, BIT_RATE_SHIFT + scales.0);
        coded.cpb_size_value_minus1 = minus1(cpb_size, CPB_SIZE_SHIFT + scales.1);
    }
}

/// Makes room for access units that are longer by `growth` bytes, as far as `level` allows.
///
/// Rate and buffer grow by the same factor, so the time to fill the buffer, and with it the longest
/// initial delay, is no shorter than it was.
pub fn add_headroom(hrd: &mut Hrd, tick: Tick, growth: u64, level: &ProfileLevel) {
    if hrd.schedules(0).any(|schedule| schedule.bit_rate.max(schedule.cpb_size) > LARGEST) {
        return;
    }
    let ticks_per_second = f64::from(tick.time_scale) / f64::from(tick.num_units_in_tick.max(1));
    let extra_rate = 8.0 * growth as f64 * ticks_per_second.min(MAX_PICTURE_RATE);
    let (rate_step, size_step) = (1_u64 << BIT_RATE_SHIFT, 1_u64 << CPB_SIZE_SHIFT);
    let grow = |schedule: Schedule| {
        let (rate, size) = (schedule.bit_rate as f64, schedule.cpb_size as f64);
        let (most_rate, most_size) = limits(level, schedule.point);
        let wanted = 1.0 + (extra_rate / rate + 8.0 * OCCASIONAL_BYTES / size).min(1.0);
        // The size is rounded up below, and a schedule that is past the level anyway gains nothing.
        let factor =
            wanted.min(most_rate as f64 / rate).min((most_size as f64 - size_step as f64) / size);
        let bit_rate = ((rate * factor) as u64 & !(rate_step - 1)).max(schedule.bit_rate);
        let size = u128::from(schedule.cpb_size) * u128::from(bit_rate);
        (bit_rate, (size.div_ceil(schedule.bit_rate.into()) as u64).next_multiple_of(size_step))
    };
    for sub_layer in 0..hrd.sub_layers.len() as u8 {
        retune(hrd, sub_layer, (0, 0), grow);
    }
    (hrd.common.bit_rate_scale, hrd.common.cpb_size_scale) = (0, 0);
}

/// Cuts down to what its level allows the schedules of each sub-layer with a lower level than the
/// stream's. With `is_part`, the schedules are those of a larger picture, so all are cut down.
pub fn fit_sub_layers(hrd: &mut Hrd, levels: &[ProfileLevel], is_part: bool) {
    let scales = (hrd.common.bit_rate_scale, hrd.common.cpb_size_scale);
    let all = (0..).zip(levels).take(hrd.sub_layers.len());
    for (sub_layer, level) in all.filter(|(_, level)| is_part || Some(*level) != levels.last()) {
        retune(hrd, sub_layer, scales, |Schedule { point, index, bit_rate, cpb_size, .. }| {
            let (most_rate, most_size) = limits(level, point);
            // Rates have to rise from one schedule to the next, and one within the level is enough.
            (if index == 0 { bit_rate.min(most_rate) } else { bit_rate }, cpb_size.min(most_size))
        });
    }
}

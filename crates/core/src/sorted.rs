// SPDX-License-Identifier: MPL-2.0

//! The short lists that hold pictures until it is their turn in output order.

/// Puts `item` into a list that falls by `key`, before any equal one, and returns its place.
///
/// `Vec::insert` would call `memmove`, which costs more than moving two or three items.
pub fn insert_falling<T: Copy, K: Ord>(list: &mut Vec<T>, item: T, key: impl Fn(&T) -> K) -> usize {
    let mut at = list.len();
    list.push(item);
    while at > 0 && key(&list[at - 1]) <= key(&item) {
        list[at] = list[at - 1];
        at -= 1;
    }
    list[at] = item;
    at
}

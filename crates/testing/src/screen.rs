// SPDX-License-Identifier: MPL-2.0

//! What a viewer sees of an output that mixes shown, hidden and repeated pictures.

use super::core::{Feed, Kept, Thinned};
use super::judges::viewings;
use super::streams::Stream;
use std::collections::{BTreeMap, BTreeSet};

/// The access units that are shown as themselves, in decoding order.
pub fn new_pictures(run: &Thinned) -> Vec<u64> {
    let originals = run.units.iter().filter(|unit| unit.is_shown && !unit.is_repeat);
    originals.map(|unit| unit.au).collect()
}

/// The place in output order of each access unit that a decoder of the source shows.
pub fn places(source: &Stream) -> BTreeMap<u64, usize> {
    let mut order = Feed::of(source).run().units;
    order.retain(|unit| unit.is_shown);
    order.sort_by_key(|unit| unit.pts);
    order.iter().enumerate().map(|(place, unit)| (unit.au, place)).collect()
}

/// Every judge shows one picture for each unit that is to be shown: its own, or for a repeat a
/// neighbouring one, and never an earlier one after a later. The run was given the source from
/// access unit `first` on, and the source has no end of sequence.
#[track_caller]
pub fn assert_screen(source: &Stream, first: u64, run: &Thinned, what: &str) {
    let what = format!("{source:?}, {what}");
    let places = places(source);
    let mut shown: Vec<&Kept> = run.units.iter().filter(|unit| unit.is_shown).collect();
    let place_of = |unit: &Kept| places[&(first + unit.au)];
    shown.sort_by_key(|unit| place_of(unit));
    let own_place = |unit: &&Kept| (!unit.is_repeat).then(|| place_of(unit));
    for viewing in viewings(&source.path, None, &run.bytes) {
        let what = format!("{what}, in {:?}", viewing.judge);
        assert_eq!(viewing.new_warnings, BTreeSet::new(), "{what}");
        assert_eq!(viewing.shown.len(), shown.len(), "{what}");
        let mut latest = 0;
        for (at, hash) in viewing.shown.iter().enumerate() {
            let before = shown[..=at].iter().rev().find_map(own_place);
            let after = shown[at..].iter().find_map(own_place);
            let fits = |&place: &usize| place >= latest && viewing.source[place] == *hash;
            latest = [before, after].into_iter().flatten().find(fits).unwrap_or_else(|| {
                let found = viewing.source.iter().position(|known| known == hash);
                panic!("{what}: picture {at} shows {found:?}, not {before:?} or {after:?}")
            });
        }
    }
    run.assert_in_order(source, &what);
}

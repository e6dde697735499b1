// SPDX-License-Identifier: MPL-2.0

//! What Main, Main 10 and Main Still Picture ask of the parameter sets (A.3).

use crate::conformance::findings::Findings;
use crate::h265::{ActiveSets, MAX_SUB_LAYERS, TileGrid};
use crate::report::{Check, Rule, Violation};

const CHROMA_FORMAT: &str = "chroma format (chroma_format_idc, 1 for 4:2:0)";

/// What is limited, its value, the limit, and whether that is the least.
type Excess = (&'static str, u64, u64, bool);

/// In luma samples, with blocks at the picture's edge counted in full.
fn smallest_tile(sets: &ActiveSets) -> Option<(u64, u64)> {
    let grid = TileGrid::new(sets).ok().filter(|grid| grid.tile_count() > 1)?;
    let tiles = || (0..grid.tile_count()).map(|tile| grid.ctbs_of(tile));
    let samples = |ctbs: usize| (ctbs as u64) << sets.sps.log2_ctb_size;
    let width = tiles().map(|(columns, _)| samples(columns.len())).min()?;
    Some((width, tiles().map(|(_, rows)| samples(rows.len())).min()?))
}

fn excesses(sets: &ActiveSets, max_bit_depth: u64) -> [Option<Excess>; 5] {
    let (sps, tile) = (&sets.sps, smallest_tile(sets));
    let (bit_depth, chroma) =
        (sps.bit_depths[0].max(sps.bit_depths[1]).into(), sps.chroma_format_idc.into());
    let at_least = |what: &'static str, value: Option<u64>, least: u64| {
        value.filter(|&value| value < least).map(|value| (what, value, least, true))
    };
    [
        (bit_depth > max_bit_depth).then_some(("bit depth", bit_depth, max_bit_depth, false)),
        (chroma != 1).then_some((CHROMA_FORMAT, chroma, 1, chroma < 1)),
        at_least("CTB size", Some(1 << sps.log2_ctb_size), 16),
        at_least("width of the smallest tile", tile.map(|(width, _)| width), 256),
        at_least("height of the smallest tile", tile.map(|(_, height)| height), 64),
    ]
}

#[derive(Default)]
pub struct ProfileCheck {
    /// A fault that stays is one violation.
    known: [Option<Excess>; 5],
}

impl ProfileCheck {
    pub fn inspect(&mut self, sets: &ActiveSets, findings: &mut Findings) {
        let profile = sets.sps.profile_levels[MAX_SUB_LAYERS - 1].profile;
        let found = match profile.profile_idc {
            1 | 3 => excesses(sets, 8),
            2 => excesses(sets, 10),
            _ => Default::default(),
        };
        let known = std::mem::replace(&mut self.known, found);
        let new = found
            .into_iter()
            .zip(known)
            .filter_map(|(found, known)| found.filter(|_| known.is_none()));
        for (what, value, limit, is_least) in new {
            let violation = Violation::new(Check::Level, Rule::Profile, findings.place);
            findings.violate(violation.measured(value, limit), || {
                format!(
                    "The {what} is {value}, but the {} profile allows {limit} at {}; signal another \
                     profile, or change the encoder's settings.",
                    profile.name(),
                    if is_least { "least" } else { "most" }
                )
            });
        }
    }
}

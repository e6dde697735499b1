// SPDX-License-Identifier: MPL-2.0

//! The ways of thinning that are tried on the file, for the table of what each would leave.

use super::viewing::Viewing;
use crate::input::Block;
use hevcthin_core::{Config, Controls, FrameRate, Inspect, Keep, Output, Summary, TimingInfo};

/// Far enough ahead to see whether any picture of a B pyramid is still referenced.
const PYRAMID_LOOKAHEAD: u32 = 64;
/// Past the keyframe distance that x265 has by default.
const GOP_LOOKAHEAD: u32 = 300;
/// Each tile set that is tried costs a pass over the slice headers.
const MAX_TRIED_TILE_SETS: usize = 16;

/// A way of thinning, and what has come of it.
#[derive(Default)]
pub struct Trial {
    /// The settings as the table shows them. `None` for the checks, if the user's settings make
    /// their stream another than any in the table.
    pub properties: Option<String>,
    /// Set for a trial that only limits the sub-layers.
    pub max_temporal_id: Option<u8>,
    pub config: Config,
    pub controls: Controls,
    pub summary: Summary,
    /// The input's pictures by sub-layer, from the first keyframe on.
    pub pictures: Vec<u64>,
    /// The pictures that are output but not shown, also where the input hides them already.
    pub hidden: u64,
    /// Only for the whole stream.
    pub viewing: Option<Viewing>,
}

impl Trial {
    /// A trial that removes nothing, and runs no checks.
    fn new(properties: String, checker: &Config) -> Self {
        let mut trial = Self { properties: Some(properties), ..Self::default() };
        trial.config.checks.clear();
        trial.config.hrd_model = checker.hrd_model;
        trial
    }

    pub fn note(&mut self, output: &Output<Block>) {
        let Output::Unit(unit) = output else { return };
        if unit.index().is_none() {
            return;
        }
        if unit.is_kept() && !unit.is_shown() {
            self.hidden += 1;
        }
        if let Some(viewing) = &mut self.viewing {
            viewing.add(unit);
        }
    }

    pub fn count_input_picture(&mut self, temporal_id: u8) {
        let sub_layer = usize::from(temporal_id);
        if self.pictures.len() <= sub_layer {
            self.pictures.resize(sub_layer + 1, 0);
        }
        self.pictures[sub_layer] += 1;
    }
}

/// The sub-stream up to `temporal_id`, which is also checked.
fn sub_layer_trial(temporal_id: u8, highest: u8, checker: &Config) -> Trial {
    let mut trial = Trial::new(format!("max-temporal-id={temporal_id}"), checker);
    trial.max_temporal_id = Some(temporal_id);
    // The verdict is on the file's own timing, not on one that is rewritten to fit.
    trial.config.timing_info = TimingInfo::Keep;
    trial.config.checks.clone_from(&checker.checks);
    if checker.inspect == Inspect::AllHeaders {
        trial.config.inspect = checker.inspect;
    }
    if temporal_id < highest {
        trial.controls.max_temporal_id = temporal_id;
    }
    trial
}

/// The trials for a stream that opens like this. The whole stream comes first, and fills in
/// `viewing`.
pub fn ways(opening: &Summary, checker: &Config, viewing: Viewing) -> Vec<Trial> {
    let highest = opening.description.map_or(0, |stream| stream.signalled_sub_layers - 1);
    let mut trials =
        Vec::from_iter((0..=highest).rev().map(|id| sub_layer_trial(id, highest, checker)));
    trials[0].viewing = Some(viewing);

    let mut referenced =
        Trial::new(format!("keep=referenced lookahead={PYRAMID_LOOKAHEAD}"), checker);
    referenced.controls.keep = Keep::Referenced;
    referenced.config.lookahead = PYRAMID_LOOKAHEAD;
    trials.push(referenced);

    let mut keyframes = Trial::new("keep=keyframes".into(), checker);
    keyframes.controls.keep = Keep::Keyframes;
    trials.push(keyframes);

    for rate in [5, 1] {
        let mut grid =
            Trial::new(format!("output-framerate={rate}/1 lookahead={GOP_LOOKAHEAD}"), checker);
        grid.config.output_framerate = FrameRate::new(rate, 1);
        grid.config.lookahead = GOP_LOOKAHEAD;
        trials.push(grid);
    }
    if opening.description.is_some_and(|stream| stream.has_higher_layers) {
        let mut base_layer = Trial::new("max-layer-id=0".into(), checker);
        base_layer.config.max_layer_id = 0;
        trials.push(base_layer);
    }
    for &id in opening.tile_set_ids.iter().take(MAX_TRIED_TILE_SETS) {
        let mut tile_set = Trial::new(format!("tile-set={id}"), checker);
        tile_set.config.tile_set = Some(id);
        trials.push(tile_set);
    }
    trials
}

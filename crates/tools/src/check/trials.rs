// SPDX-License-Identifier: MPL-2.0

//! The ways of thinning that are tried on the file, for the table of what each would leave.

use crate::input::Block;
use hevcthin_core::{Config, Controls, FrameRate, Inspect, Keep, Output, Summary};

/// Far enough ahead to see whether any picture of a B pyramid is still referenced.
const PYRAMID_LOOKAHEAD: u32 = 64;
/// Past the keyframe distance that x265 has by default.
const GOP_LOOKAHEAD: u32 = 300;
/// Each costs a pass over the slice headers.
const MAX_TILE_SETS: usize = 16;

/// A way of thinning, and what has come of it.
#[derive(Default)]
pub struct Trial {
    /// Empty for the checks, where settings make them another stream than any in the table.
    pub properties: String,
    /// Set for a trial that only limits the sub-layers.
    pub max_temporal_id: Option<u8>,
    pub config: Config,
    pub controls: Controls,
    pub summary: Summary,
    /// The input's pictures by sub-layer, from the first keyframe on.
    pub pictures: Vec<u64>,
    /// Those that are output but not shown, also where the input hides them already.
    pub hidden: u64,
}

impl Trial {
    fn new(properties: String, choose: impl FnOnce(&mut Config, &mut Controls)) -> Self {
        let mut trial = Self { properties, ..Self::default() };
        trial.config.checks.clear();
        choose(&mut trial.config, &mut trial.controls);
        trial
    }

    pub fn note(&mut self, output: &Output<Block>) {
        if let Output::Unit(unit) = output {
            self.hidden += u64::from(unit.index().is_some() && unit.is_kept() && !unit.is_shown());
        }
    }

    pub fn extracts(&self) -> bool {
        self.config.tile_set.is_some() || self.config.max_layer_id == 0
    }
}

/// The whole stream comes first. The sub-streams of the sub-layers are also checked.
pub fn ways(opening: &Summary, checker: &Config) -> Vec<Trial> {
    let highest = opening.description.map_or(0, |stream| stream.signalled_sub_layers - 1);
    let mut trials = Vec::from_iter((0..=highest).rev().map(|id| Trial {
        max_temporal_id: Some(id),
        ..Trial::new(format!("max-temporal-id={id}"), |config, controls| {
            config.checks.clone_from(&checker.checks);
            if checker.inspect == Inspect::AllHeaders {
                config.inspect = checker.inspect;
            }
            controls.max_temporal_id = if id < highest { id } else { controls.max_temporal_id };
        })
    }));
    trials.push(Trial::new(
        format!("keep=referenced lookahead={PYRAMID_LOOKAHEAD}"),
        |config, controls| {
            (config.lookahead, controls.keep) = (PYRAMID_LOOKAHEAD, Keep::Referenced);
        },
    ));
    trials.push(Trial::new("keep=keyframes".into(), |_, controls| controls.keep = Keep::Keyframes));
    trials.extend([5, 1].map(|rate| {
        Trial::new(format!("output-framerate={rate}/1 lookahead={GOP_LOOKAHEAD}"), |config, _| {
            (config.output_framerate, config.lookahead) = (FrameRate::new(rate, 1), GOP_LOOKAHEAD);
        })
    }));
    if opening.description.is_some_and(|stream| stream.has_higher_layers) {
        trials.push(Trial::new("max-layer-id=0".into(), |config, _| config.max_layer_id = 0));
    }
    let tile_set =
        |&id: &u32| Trial::new(format!("tile-set={id}"), |config, _| config.tile_set = Some(id));
    trials.extend(opening.tile_set_ids.iter().take(MAX_TILE_SETS).map(tile_set));
    trials.iter_mut().for_each(|trial| trial.config.hrd_model = checker.hrd_model);
    trials
}

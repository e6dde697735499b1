// SPDX-License-Identifier: MPL-2.0

//! Keeps the tile sets message that is in force, so that a repeated one costs a comparison.

use crate::h265::sei::tile_sets::TileSets;
use crate::h265::{ActiveSets, TileGrid, TileLayout};
use std::sync::Arc;

#[derive(Default)]
pub struct TileLayouts {
    payload: Vec<u8>,
    has_message: bool,
    current: Option<(Arc<ActiveSets>, Arc<TileLayout>)>,
}

impl TileLayouts {
    pub fn end_sequence(&mut self) {
        self.has_message = false;
    }

    pub fn set_message(&mut self, payload: &[u8]) {
        self.has_message = true;
        if self.payload != payload {
            payload.clone_into(&mut self.payload);
            self.current = None;
        }
    }

    pub fn in_force(&mut self, sets: &Arc<ActiveSets>) -> Option<Arc<TileLayout>> {
        self.has_message.then(|| self.layout_for(sets))
    }

    fn layout_for(&mut self, sets: &Arc<ActiveSets>) -> Arc<TileLayout> {
        let layout = match self.current.take() {
            Some((known, layout))
                if Arc::ptr_eq(&known, sets) || layout.grid == TileGrid::new(sets) =>
            {
                layout
            }
            _ => Arc::new(TileLayout {
                message: TileSets::parse(&self.payload),
                grid: TileGrid::new(sets),
            }),
        };
        self.current = Some((sets.clone(), layout.clone()));
        layout
    }
}

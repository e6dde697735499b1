// SPDX-License-Identifier: MPL-2.0

//! Keeps emptied vectors for reuse, so that repeated parameter sets need no new memory.

#[derive(Default)]
pub struct Pool(Vec<Vec<u8>>);

/// A copy starts empty, since spare room is no part of its owner's state.
impl Clone for Pool {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl Pool {
    pub fn copy_of(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut copy = self.0.pop().unwrap_or_default();
        bytes.clone_into(&mut copy);
        copy
    }

    pub fn take_back(&mut self, used: impl Iterator<Item = Vec<u8>>) {
        self.0.extend(used);
    }
}

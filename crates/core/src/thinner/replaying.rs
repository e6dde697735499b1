// SPDX-License-Identifier: MPL-2.0

//! Says when a GOP is sent again, hidden, in front of the picture whose turn it is.

use super::Thinner;
use super::entry::Entry;
use crate::picture::AccessUnit;
use crate::picture::references::Slots;

impl<B: AsRef<[u8]> + Clone> Thinner<B> {
    /// For the newest held access unit, which the backlog has just admitted.
    pub(super) fn needs_replay(&mut self) -> bool {
        let Some(entry) = self.window.newest_held() else { return false };
        let root = self
            .missing_root(entry)
            .or_else(|| self.backlog.expiring_root(&self.window))
            .or_else(|| self.root_for_new_sequence(entry));
        let Some(root) = root else { return false };
        let candidate = entry.candidate();
        if !self.history.can_replay(&self.window, root, candidate.controls) {
            return false;
        }
        let is_in_burst = |unit: &&AccessUnit| {
            let may_be_needed =
                !unit.role.sub_layer_non_reference || unit.index == candidate.unit.index;
            unit.header.is_some() && unit.index >= root && may_be_needed
        };
        let in_hand = self.window.sent().chain(self.window.held()).map(Entry::unit);
        self.selector.can_afford(candidate, in_hand.filter(is_in_burst))
    }

    /// The root to start at, if only a new sequence can make a decoder show what it holds.
    fn root_for_new_sequence(&self, entry: &Entry<B>) -> Option<u64> {
        let picture = entry.unit().picture.as_ref()?;
        let is_due = self.selector.announcer.is_order_regained(entry.candidate())
            && !entry.unit().role.irap
            && self.decoder.is_latest(picture);
        is_due.then(|| self.backlog.earliest_root())
    }

    /// The root of a wanted picture that only a replay could have shown.
    fn missing_root(&self, entry: &Entry<B>) -> Option<u64> {
        let root = self.backlog.wanted_root()?;
        let picture = entry.unit().picture.as_ref()?;
        let used = picture.references.used;
        let lacks_reference = if self.plan.chooser().is_some() && entry.treatment.repeats() {
            // What an earlier listed picture needs can be sent only in front of this one.
            let needed = if entry.overtakes_listed { Slots::MAX } else { used };
            needed & picture.references.surviving & self.decoder.lacking() != 0
        } else {
            // While other pictures still flow, one that lacks a reference is not worth a whole GOP.
            let is_frozen = self.decoder.held() == 0 && (used != 0 || entry.unit().role.irap);
            is_frozen || (used != 0 && self.backlog.has_skipped(root))
        };
        let is_blocked =
            lacks_reference || self.selector.announcer.is_order_outdated(entry.candidate());
        // The keyframe makes a decoder show all that it holds, so the picture has to be later.
        (is_blocked && self.decoder.is_latest(picture)).then_some(root)
    }
}

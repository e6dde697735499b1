// SPDX-License-Identifier: MPL-2.0

//! Whether anything that is output predicts from a picture.

use super::{Ahead, Candidate};
use crate::picture::{AccessUnit, Anchor, Picture};

/// `highest` is the highest sub-layer that is output, and `anchor` the last anchor that was.
pub fn is_unreferenced<'a>(
    unit: &AccessUnit,
    highest: u8,
    anchor: Anchor,
    ahead: &Ahead<impl Iterator<Item = Candidate<'a>> + Clone>,
) -> bool {
    if unit.role.sub_layer_non_reference && unit.role.temporal_id >= highest {
        return true;
    }
    let (Some(header), Some(picture)) = (unit.header, &unit.picture) else { return false };
    if header.nal_type.is_irap() || unit.role.layered {
        return false;
    }
    let later = ahead.pictures.clone().map(|candidate| candidate.unit);
    is_retired_unused(picture, highest, later.clone()).unwrap_or(ahead.reaches_end)
        && (!header.is_anchor()
            || anchor.poc.is_some()
                && pocs_survive(anchor, highest, later).unwrap_or(ahead.reaches_end))
}

/// `None` if the pictures that follow leave it open.
fn is_retired_unused<'a>(
    picture: &Picture,
    highest: u8,
    mut later: impl Iterator<Item = &'a AccessUnit>,
) -> Option<bool> {
    let own = picture.references.own;
    later.find_map(|unit| match unit.picture.as_ref().map(|next| &next.references) {
        None => Some(false),
        Some(references) if references.surviving & own == 0 => Some(true),
        Some(references) if references.used & own != 0 && unit.role.temporal_id <= highest => {
            Some(false)
        }
        Some(_) => None,
    })
}

/// Whether the pictures through the next anchor derive their POC from the earlier anchor too.
fn pocs_survive<'a>(
    anchor: Anchor,
    highest: u8,
    later: impl Iterator<Item = &'a AccessUnit>,
) -> Option<bool> {
    later.filter(|unit| unit.role.temporal_id <= highest).find_map(|unit| {
        match (&unit.picture, unit.header) {
            (Some(next), _) if next.starts_sequence => Some(true),
            (Some(next), Some(header)) if next.poc_follows_from(anchor) => {
                header.is_anchor().then_some(true)
            }
            _ => Some(false),
        }
    })
}

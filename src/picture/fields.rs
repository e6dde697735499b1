// SPDX-License-Identifier: MPL-2.0

//! Pairs the fields of interlaced video, which H.265 codes as separate pictures.

use super::Picture;
use crate::h265::MAX_DPB_SIZE;
use crate::h265::sei::pic_timing::FieldInfo;
use std::collections::VecDeque;

/// A field's place in its pair, in decoding order. The one that is shown second can come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    Opens {
        is_shown_first: bool,
    },
    /// With the index of its partner's access unit.
    Closes(u64),
}

struct Unpaired {
    index: u64,
    poc: i64,
    partner_poc: i64,
}

#[derive(Default)]
pub struct FieldPairs {
    /// Other pictures can come between two fields, as leading pictures do after a CRA picture.
    unpaired: VecDeque<Unpaired>,
    /// Where the stream does not say which fields belong together, its first one starts a frame.
    top_is_first: Option<bool>,
}

impl FieldPairs {
    #[inline]
    pub fn pair(
        &mut self,
        index: u64,
        picture: &Picture,
        info: Option<FieldInfo>,
    ) -> Option<Field> {
        // Table D.2.
        let is_shown_first = match info?.pic_struct() {
            parity @ (1 | 2) => *self.top_is_first.get_or_insert(parity == 1) == (parity == 1),
            9 | 10 => false,
            11 | 12 => true,
            _ => return None,
        };
        if picture.starts_sequence {
            self.unpaired.clear();
        }
        let (poc, partner_poc) = (picture.poc, picture.poc + if is_shown_first { 1 } else { -1 });
        let is_partner = |other: &Unpaired| (other.partner_poc, other.poc) == (poc, partner_poc);
        let partner = self.unpaired.iter().position(is_partner);
        if let Some(partner) = partner.and_then(|at| self.unpaired.remove(at)) {
            return Some(Field::Closes(partner.index));
        }
        self.unpaired.truncate(MAX_DPB_SIZE - 1);
        self.unpaired.push_front(Unpaired { index, poc, partner_poc });
        Some(Field::Opens { is_shown_first })
    }
}

/// What is known of the fields whose partners have not come yet.
pub struct OpenPairs<T>(VecDeque<(u64, T)>);

impl<T> Default for OpenPairs<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> OpenPairs<T> {
    /// A partner that has not come after this many access units never will.
    const PATIENCE: u64 = 2 * MAX_DPB_SIZE as u64;

    /// To be called for each picture. Returns what is known of the partner that it follows.
    #[inline]
    pub fn close(&mut self, index: u64, field: Option<Field>) -> Option<T> {
        while self.0.front().is_some_and(|(opened, _)| opened + Self::PATIENCE < index) {
            self.0.pop_front();
        }
        let Some(Field::Closes(partner)) = field else { return None };
        let at = self.0.iter().position(|&(opened, _)| opened == partner)?;
        self.0.remove(at).map(|(_, known)| known)
    }

    #[inline]
    pub fn open(&mut self, index: u64, field: Option<Field>, known: T) {
        if matches!(field, Some(Field::Opens { .. })) {
            self.0.push_back((index, known));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, known)| known)
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Finds the fields that make a frame.

use crate::h265::MAX_DPB_SIZE;
use crate::h265::sei::pic_timing::FieldInfo;
use crate::picture::{Field, Picture};
use std::collections::VecDeque;

struct Unpaired {
    index: u64,
    poc: i64,
    partner_poc: i64,
}

#[derive(Default)]
pub struct FieldPairs {
    /// Other pictures can come between two fields, as leading pictures do after a CRA picture.
    unpaired: VecDeque<Unpaired>,
    /// Where the stream does not say which fields belong together, a frame starts at an even POC, as
    /// after an IDR picture. The first field that comes may be either, after a seek or a join.
    top_is_first: Option<bool>,
}

impl FieldPairs {
    pub fn pair(
        &mut self,
        index: u64,
        picture: &Picture,
        info: Option<FieldInfo>,
    ) -> Option<Field> {
        // Table D.2.
        let is_shown_first = match info?.pic_struct() {
            // A top field, or a bottom field.
            pic_struct @ (1 | 2) => {
                let is_top = pic_struct == 1;
                let top_is_first =
                    *self.top_is_first.get_or_insert(is_top == (picture.poc % 2 == 0));
                is_top == top_is_first
            }
            // A field that is paired with the previous field in output order.
            9 | 10 => false,
            // A field that is paired with the next one.
            11 | 12 => true,
            _ => return None,
        };
        if picture.starts_sequence {
            self.unpaired.clear();
        }
        let poc = picture.poc;
        let partner_poc = if is_shown_first { poc + 1 } else { poc - 1 };
        let is_partner = |other: &Unpaired| other.partner_poc == poc && other.poc == partner_poc;
        if let Some(at) = self.unpaired.iter().position(is_partner)
            && let Some(partner) = self.unpaired.remove(at)
        {
            return Some(Field::Closes(partner.index));
        }
        self.unpaired.truncate(MAX_DPB_SIZE - 1);
        self.unpaired.push_front(Unpaired { index, poc, partner_poc });
        Some(Field::Opens { is_shown_first })
    }
}

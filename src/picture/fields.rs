//! Pairs the fields of interlaced video, which H.265 codes as separate pictures.

use super::Picture;
use crate::h265::MAX_DPB_SIZE;
use crate::h265::sei::pic_timing::FieldInfo;
use std::collections::VecDeque;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Field {
    First,
    /// With the index of the first field's access unit.
    Second(u64),
}

struct Unpaired {
    index: u64,
    poc: i64,
    is_top: bool,
}

#[derive(Default)]
pub struct FieldPairs {
    /// Other pictures can come between two fields, as leading pictures do after a CRA picture.
    unpaired: VecDeque<Unpaired>,
}

impl FieldPairs {
    #[inline]
    pub fn pair(
        &mut self,
        index: u64,
        picture: &Picture,
        info: Option<FieldInfo>,
    ) -> Option<Field> {
        // Table D.2. The last two are paired with the next field in output order.
        let (is_top, can_be_second) = match info?.pic_struct() {
            1 | 9 => (true, true),
            2 | 10 => (false, true),
            11 => (true, false),
            12 => (false, false),
            _ => return None,
        };
        if picture.starts_sequence {
            self.unpaired.clear();
        }
        let first = (self.unpaired.iter()).position(|first| {
            can_be_second && first.poc + 1 == picture.poc && first.is_top != is_top
        });
        if let Some(first) = first.and_then(|at| self.unpaired.remove(at)) {
            return Some(Field::Second(first.index));
        }
        self.unpaired.truncate(MAX_DPB_SIZE - 1);
        self.unpaired.push_front(Unpaired { index, poc: picture.poc, is_top });
        Some(Field::First)
    }
}

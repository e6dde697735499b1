// SPDX-License-Identifier: MPL-2.0

//! Lists of access units or pictures, as a user writes them.

use std::str::FromStr;
use std::sync::Arc;

/// Access units by index, parsed from text such as `5,17-20,900-`.
#[derive(Debug, Clone, Eq, Default)]
pub struct AuSet {
    /// First and last index. Sorted and disjoint.
    ranges: Arc<[(u64, u64)]>,
    /// As it was written, for reading the option back.
    pub(super) text: Arc<str>,
}

impl PartialEq for AuSet {
    fn eq(&self, other: &Self) -> bool {
        self.ranges == other.ranges
    }
}

/// The part of an [`AuSet`] that is neither an index nor a range.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("\"{0}\" is not an index or a rising range, as in 5,17-20,900-")]
pub struct AuSetError(String);

impl AuSet {
    pub(crate) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    /// A set that also has the first `count` indices.
    #[doc(hidden)]
    pub fn with_first(&self, count: u64) -> Self {
        let Some(mut last) = count.checked_sub(1) else { return self.clone() };
        let text = format!("0-{last},{}", self.text).into();
        let (overlapping, later) =
            self.ranges.split_at(self.ranges.partition_point(|&(first, _)| first <= last));
        if let Some(&(_, end)) = overlapping.last() {
            last = last.max(end);
        }
        Self { ranges: [&[(0, last)], later].concat().into(), text }
    }

    pub(crate) fn last(&self) -> Option<u64> {
        self.ranges.last().map(|&(_, last)| last)
    }

    /// The least difference between two indices. `u64::MAX` if there is only one.
    pub(crate) fn least_distance(&self) -> u64 {
        if self.ranges.iter().any(|&(first, last)| first < last) {
            return 1;
        }
        self.ranges.windows(2).map(|pair| pair[1].0 - pair[0].0).min().unwrap_or(u64::MAX)
    }

    /// The greatest difference between two indices in a row. `u64::MAX` if there is only one.
    pub(crate) fn greatest_distance(&self) -> u64 {
        let distances = self.ranges.windows(2).map(|pair| pair[1].0 - pair[0].1);
        distances.max().unwrap_or(self.least_distance())
    }

    pub(crate) fn contains(&self, index: u64) -> bool {
        let after = self.ranges.partition_point(|&(first, _)| first <= index);
        self.ranges[..after].last().is_some_and(|&(_, last)| index <= last)
    }
}

/// As it was written.
impl std::fmt::Display for AuSet {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.text)
    }
}

impl FromStr for AuSet {
    type Err = AuSetError;

    fn from_str(text: &str) -> Result<Self, AuSetError> {
        let parse = |item: &str| -> Option<(u64, u64)> {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let first: u64 = first.trim().parse().ok()?;
            let last = if last.is_empty() { u64::MAX } else { last.trim().parse().ok()? };
            (first <= last).then_some((first, last))
        };
        let mut ranges = (text.split(',').map(str::trim).filter(|item| !item.is_empty()))
            .map(|item| parse(item).ok_or_else(|| AuSetError(item.into())))
            .collect::<Result<Vec<_>, _>>()?;
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let overlaps = next.0 <= kept.1;
            if overlaps {
                kept.1 = kept.1.max(next.1);
            }
            overlaps
        });
        Ok(Self { ranges: ranges.into(), text: text.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_take_indices_and_ranges_in_any_order() {
        let set: AuSet = " 12-, 5,7-9,8 ,".parse().unwrap();
        let members: Vec<u64> = (0..14).filter(|&index| set.contains(index)).collect();
        assert_eq!(members, [5, 7, 8, 9, 12, 13]);
        for bad in ["x", "9-7", "-3", "1-2-3", "99999999999999999999"] {
            assert_eq!(format!("1,{bad}").parse::<AuSet>(), Err(AuSetError(bad.into())));
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! The rule `truncated`, whose breach only the reader of a container can see.

use crate::report::{Check, Rule, Summary, Verdict, Violation};
use crate::time::Time;

/// Counts in `summary` that its file is cut short. The violation is charged to the last access
/// unit, which has the time `pts`.
pub fn add_truncation(summary: &mut Summary, pts: Option<Time>) -> Violation {
    let check = Check::OutputOrder;
    summary.violations += 1;
    summary.verdicts[check as usize] = Some(Verdict::Fail);
    Violation {
        check,
        rule: Rule::Truncated,
        au: summary.aus_in.saturating_sub(1),
        poc: None,
        pts: pts.map(Time::unsigned),
        signed_pts: pts,
        value_and_limit: None,
        text: "The container shows that the file is cut short; copy it again, or look for a \
               recorder that stopped while writing."
            .into(),
        schedule: None,
        tile_set: None,
    }
}

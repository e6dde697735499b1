// SPDX-License-Identifier: MPL-2.0

//! Tells the user, once, of what cannot be written as the properties ask.

use crate::options::{Config, DelimiterPoc, Fill, TimingInfo};
use crate::picture::AccessUnit;
use crate::report::{GivenWarnings, Report, Warning};
use std::collections::VecDeque;

pub fn of_conflicts(config: &Config, reports: &mut VecDeque<Report>) {
    let mut warn = |warning: Warning| reports.push_back(Report::Warning(warning));
    if !config.reads_slices() {
        if config.timing_info != TimingInfo::Keep {
            warn(Warning::NeedsSliceHeaders("timing-info"));
        }
        if config.max_layer_id == 0 {
            warn(Warning::NeedsSliceHeaders("max-layer-id"));
        }
        if config.tile_set.is_some() {
            warn(Warning::Conflict { ignored: "tile-set", holds: "inspect=nal-headers" });
        }
        if config.delimiter_poc == DelimiterPoc::Insert {
            warn(Warning::NeedsSliceHeaders("delimiter-poc=insert"));
        }
    }
    let chooser = config.chooser().map(|reason| reason.name());
    let holds = chooser.filter(|_| config.hides()).unwrap_or("inspect=nal-headers");
    let ignored = [
        chooser.filter(|_| !config.hides()),
        (config.fill != Fill::None && !config.fills()).then_some("fill"),
    ];
    ignored.into_iter().flatten().for_each(|ignored| warn(Warning::Conflict { ignored, holds }));
}

#[inline]
pub fn of_unshown(unit: &AccessUnit, given: &mut GivenWarnings, reports: &mut VecDeque<Report>) {
    if unit.sei.has_captions {
        given.once(Warning::CaptionsLost, reports);
    }
}

#[inline(never)]
pub fn of_hidden(unit: &AccessUnit, given: &mut GivenWarnings, reports: &mut VecDeque<Report>) {
    of_unshown(unit, given, reports);
    if let Some(obstacle) = unit.picture.as_ref().and_then(|p| p.sets.obstacle_to_rewriting()) {
        given.once(Warning::CannotHide(obstacle), reports);
    }
}

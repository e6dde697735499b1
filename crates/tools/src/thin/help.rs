// SPDX-License-Identifier: MPL-2.0

//! What `--help` says of the options of the core, whose own words are for pipelines.

use crate::figures::seconds;
use hevcthin_core::{Measure, OptionKind, OptionSpec, OptionValue, Options};

/// The option's line, where the core's speaks of pipelines, bare nanoseconds or a value for "off".
fn meaning(spec: &OptionSpec) -> &'static str {
    match spec.name {
        "tile-set" => "Keep only this motion-constrained tile set, as a stream of its own",
        "output-tolerance" => {
            "Time by which a picture may miss its point of --output-framerate, to save decoding"
        }
        "fallback-framerate" => "Frame rate to assume if IN gives neither a rate nor timestamps",
        "check" => {
            "Checks to run on the video of OUT: output-order, output-timing, level, tile-sets"
        }
        "hrd-bitrate" => "Rate in bit/s of a schedule to test in place of the stream's",
        "hrd-cpb-size" => "Buffer of the schedule of --hrd-bitrate, in bits",
        "hrd-initial-delay" => "First removal time of the schedule of --hrd-bitrate",
        "drop-undecodable" => {
            "Also remove pictures that are corrupted, or whose references IN lacks"
        }
        "max-bitrate" => "Limit on the video of OUT in bit/s",
        "max-framerate" => "Limit on the video of OUT in pictures per second",
        "output-framerate" => "Show pictures evenly at this rate, and hide those that they need",
        "rate-window" => "Time for which --max-bitrate and --max-framerate may save up allowance",
        "fail-on-violation" => "Fail at the first violation that the checks find",
        _ => spec.help,
    }
}

/// The core's default, as a user would type it.
fn default_value(spec: &OptionSpec) -> String {
    match (spec.kind, spec.get(&Options::default())) {
        (OptionKind::Number { measure: Measure::Nanoseconds, .. }, OptionValue::Number(time)) => {
            format!("{}s", seconds(time))
        }
        (OptionKind::OneOf { choices, .. }, OptionValue::OneOf(at)) => choices[at].name.into(),
        (OptionKind::AnyOf { choices }, OptionValue::AnyOf(bits))
            if bits.count_ones() as usize == choices.len() =>
        {
            "all".into()
        }
        (_, OptionValue::Switch(is_on)) => is_on.to_string(),
        (_, OptionValue::Number(number)) => number.to_string(),
        (_, OptionValue::Rate(Some(rate))) => rate.per_second().to_string(),
        _ => "none".into(),
    }
}

/// What happens without the flag, where the core's value would not tell.
fn default_in_words(spec: &OptionSpec) -> Option<&'static str> {
    Some(match spec.name {
        "output-pictures" | "max-layer-id" | "max-temporal-id" => "all",
        "tile-set" => "the whole picture",
        "lookahead" => "as many as the other flags need, but 0 if IN is a pipe",
        "backlog" => "0, but 1000 if IN is a pipe",
        "timing-info" => "auto, which rewrites it if pictures can be removed",
        "hrd-bitrate" => "the stream's own schedules",
        "hrd-cpb-size" => "one second of its rate",
        "hrd-initial-delay" => "when its buffer is full",
        "max-bitrate" | "max-framerate" => "no limit",
        "output-framerate" => "the rate of IN",
        _ => return None,
    })
}

/// The option's meaning and its default.
pub fn of(spec: &OptionSpec) -> String {
    let default = default_in_words(spec).map_or_else(|| default_value(spec), String::from);
    format!("{} [default: {default}]", meaning(spec))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_default_that_is_given_as_a_value_can_be_typed_and_changes_nothing() {
        for spec in Options::TABLE.iter().filter(|spec| default_in_words(spec).is_none()) {
            let text = default_value(spec);
            let typed = if spec.kind == OptionKind::List && text == "none" { "" } else { &text };
            assert_eq!(spec.kind.parse(typed), Ok(spec.get(&Options::default())), "{}", spec.name);
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Words a warning for the options that are set, so that it advises none that is set already or
//! could not take effect.

use crate::options::{Controls, Keep, Plan};
use crate::report::Warning;

/// The options in force, as far as advice depends on them.
#[derive(Debug, Clone, Copy)]
pub struct Adviser<'a> {
    /// The options that are not live.
    pub plan: &'a Plan,
    /// The live options.
    pub controls: &'a Controls,
    /// Whether there may be an encoder to ask for keyframes, and `request-keyframes` is off.
    pub could_request_keyframes: bool,
}

impl<'a> Adviser<'a> {
    /// For a program that reads a file, and so has no encoder to ask.
    pub fn of_file(plan: &'a Plan, controls: &'a Controls) -> Self {
        Self { plan, controls, could_request_keyframes: false }
    }

    /// The warning's text, with the advice that fits.
    pub fn word(&self, warning: Warning) -> String {
        let advice = match warning {
            Warning::CaptionsLost if self.could_repeat() => {
                "set fill=repeat to keep them all".into()
            }
            Warning::Stalled => self.against_stall(),
            Warning::NoEffect { option, why, instead } => {
                return self.word_no_effect(option, why, instead);
            }
            _ => return warning.to_string(),
        };
        format!("{warning}; {advice}")
    }

    /// Whether `fill=repeat` is not set, and the other options allow it.
    pub fn could_repeat(&self) -> bool {
        self.plan.reads_slices() && !self.plan.treatment.repeats()
    }

    fn against_stall(&self) -> String {
        let controls = self.controls;
        let mut advice = String::new();
        if self.could_request_keyframes {
            advice.push_str("set request-keyframes, or ");
        }
        // The protection is only against limits. Nothing mends a picture that is listed or lost.
        if controls.has_rate_limit() && !controls.protect_base_layer {
            advice.push_str("set protect-base-layer, or ");
        }
        advice.push_str("have the encoder send keyframes more often");
        if controls.max_framerate.is_some() && self.could_set("output-framerate") {
            advice.push_str(
                ". For an even frame rate, use output-framerate in place of max-framerate",
            );
        }
        advice
    }

    /// `instead` is a list in words, such as "a, b or c".
    fn word_no_effect(&self, option: &str, why: &str, instead: &str) -> String {
        let mut text = format!("{option} can remove nothing from this stream, since {why}");
        let listed = instead.split(", ").flat_map(|part| part.split(" or "));
        let fitting = Vec::from_iter(listed.filter(|other| self.could_set(other)));
        match fitting.split_last() {
            None => {}
            Some((only, [])) => text += &format!("; use {only}"),
            Some((last, others)) => text += &format!("; use {} or {last}", others.join(", ")),
        }
        text
    }

    /// Whether the option that `advice` names is not set, and could take effect.
    fn could_set(&self, advice: &str) -> bool {
        let unset = Controls::default();
        match advice {
            "output-framerate" => self.plan.reads_slices() && !self.plan.has_grid,
            "a lookahead" => self.plan.reads_slices() && self.plan.lookahead == 0,
            "max-framerate" => self.controls.max_framerate.is_none(),
            "keep" => self.controls.keep == Keep::All,
            "keep=keyframes" => self.controls.keep != Keep::Keyframes,
            "max-temporal-id for temporal sub-layers" => {
                self.controls.max_temporal_id == unset.max_temporal_id
            }
            _ => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::{Config, Fill, Inspect};
    use crate::time::FrameRate;

    fn worded(warning: Warning, set: impl FnOnce(&mut Config, &mut Controls)) -> String {
        let mut config = Config::default();
        let mut controls = Controls::default();
        set(&mut config, &mut controls);
        let plan = Plan::new(&config);
        Adviser::of_file(&plan, &controls).word(warning)
    }

    #[test]
    fn a_stall_gets_advice_on_limits_only_where_they_are_set() {
        let names = |text: String| {
            ["protect-base-layer", "output-framerate"].map(|name| text.contains(name))
        };
        let stalled = |set: fn(&mut Config, &mut Controls)| names(worded(Warning::Stalled, set));
        assert_eq!(stalled(|_, c| c.drop_undecodable = true), [false, false]);
        assert_eq!(stalled(|_, c| c.max_bitrate = 1000), [true, false]);
        assert_eq!(stalled(|_, c| c.max_framerate = FrameRate::new(5, 1)), [true, true]);
        let with_both = stalled(|config, controls| {
            config.output_framerate = FrameRate::new(2, 1);
            controls.max_framerate = FrameRate::new(5, 1);
            controls.protect_base_layer = true;
        });
        assert_eq!(with_both, [false, false]);
    }

    #[test]
    fn repeats_are_advised_only_where_they_are_off_and_possible() {
        let advises = |set: fn(&mut Config)| {
            worded(Warning::CaptionsLost, |config, _| set(config)).contains("fill=repeat")
        };
        assert!(advises(|_| {}));
        assert!(!advises(|config| config.fill = Fill::Repeat));
        assert!(!advises(|config| config.inspect = Inspect::NalHeaders));
    }

    #[test]
    fn an_option_without_effect_is_replaced_only_by_those_that_are_not_set() {
        let instead = "output-framerate, max-framerate or keep";
        let warning = Warning::NoEffect { option: "max-temporal-id", why: "it is so", instead };
        assert_eq!(worded(warning, |_, _| {}), warning.to_string());
        let beside_keep = worded(warning, |_, controls| controls.keep = Keep::Keyframes);
        assert!(beside_keep.ends_with("; use output-framerate or max-framerate"));
        let beside_all = worded(warning, |config, controls| {
            config.inspect = Inspect::NalHeaders;
            controls.keep = Keep::Keyframes;
            controls.max_framerate = FrameRate::new(5, 1);
        });
        assert!(beside_all.ends_with("since it is so"));
    }
}

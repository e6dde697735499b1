// SPDX-License-Identifier: MPL-2.0

//! Sets options from text of the form `PROPERTY=VALUE`.

use crate::{Outcome, text};
use hevcthin_core::{AuSet, FrameRate, OptionSpec, OptionValue, Options};

/// The options that only make sense in a pipeline. They are accepted, and do nothing.
pub const FOR_PIPELINES: [&str; 5] =
    ["request-keyframes", "send-gaps", "qos", "post-aus", "post-hrd"];

/// Whether the user has set each option for which `hevcthin` otherwise has a choice of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Given {
    pub lookahead: bool,
    pub fallback_framerate: bool,
}

impl Given {
    /// An option is given if its value does not depend on its default.
    pub fn of(settings: &[String]) -> Outcome<Self> {
        let config_from = |lookahead: u32, framerate: FrameRate| {
            let mut defaults = Options::default();
            defaults.config.lookahead = lookahead;
            defaults.config.fallback_framerate = framerate;
            apply(settings, defaults).map(|options| options.config)
        };
        let one = config_from(1, const { FrameRate::new(1, 1).unwrap() })?;
        let other = config_from(2, const { FrameRate::new(2, 1).unwrap() })?;
        Ok(Self {
            lookahead: one.lookahead == other.lookahead,
            fallback_framerate: one.fallback_framerate == other.fallback_framerate,
        })
    }
}

/// For a bad list or a rate of zero, the core's error says that the value is ignored, as the
/// element would. A command stops instead, so it words those two itself.
fn set(spec: &OptionSpec, value_text: &str, options: &mut Options) -> Outcome<()> {
    let value = spec.kind.parse(value_text).map_err(text)?;
    if let OptionValue::List(list) = &value {
        list.parse::<AuSet>().map_err(text)?;
    }
    spec.set(options, &value).map_err(|error| match value {
        OptionValue::Rate(None) => "0/1 is no frame rate".into(),
        _ => error.to_string(),
    })
}

/// Of two settings for a property, the later holds.
pub fn apply(settings: &[String], mut options: Options) -> Outcome<Options> {
    let mut unused = Options::default();
    for setting in settings {
        let Some((name, value_text)) = setting.split_once('=') else {
            return Err(format!("--set takes PROPERTY=VALUE, not \"{setting}\""));
        };
        let Some(spec) = OptionSpec::find(&name.replace('_', "-")) else {
            return Err(format!("there is no property \"{name}\""));
        };
        let target = if FOR_PIPELINES.contains(&spec.name) { &mut unused } else { &mut options };
        set(spec, value_text, target).map_err(|cause| format!("{}: {cause}", spec.name))?;
    }
    options.config = options.config_at_start();
    Ok(options)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_that_is_set_to_its_default_counts_as_given() {
        let given = Given::of(&["lookahead=0".into(), "timing_info=keep".into()]);
        assert_eq!(given, Ok(Given { lookahead: true, fallback_framerate: false }));
    }

    #[test]
    fn the_options_for_pipelines_exist() {
        for name in FOR_PIPELINES {
            assert!(OptionSpec::find(name).is_some(), "{name}");
        }
    }

    #[test]
    fn the_opening_is_dropped_beside_the_listed_access_units() {
        let set = |text: &str| text.parse::<AuSet>().unwrap();
        assert_eq!(set("1,3-6,9").with_first(4), set("0-6,9"));
        assert_eq!(set("").with_first(1), set("0"));
        assert_eq!(set("5").with_first(0), set("5"));
    }
}

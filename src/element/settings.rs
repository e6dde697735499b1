// SPDX-License-Identifier: MPL-2.0

//! The values of the properties.

use super::caps::{fraction, frame_rate};
use super::enums::{Checks, DelimiterPoc, Fill, HrdModel, Inspect, Keep, TimingInfo};
use crate::options::{AuSet, Config, Controls};
use glib::Value;
use gst::prelude::*;

/// What the element does with what the core gives it.
#[derive(Debug, Clone, Copy)]
pub struct Conduct {
    pub request_keyframes: bool,
    pub fail_on_violation: bool,
    pub post_aus: bool,
    pub send_gaps: bool,
}

impl Default for Conduct {
    fn default() -> Self {
        Self {
            request_keyframes: false,
            fail_on_violation: false,
            post_aus: false,
            send_gaps: true,
        }
    }
}

#[derive(Debug, Default)]
pub struct Settings {
    pub config: Config,
    pub controls: Controls,
    pub conduct: Conduct,
    /// A warning on a bad value, kept until there is a bus to post it on.
    pub unheard_warning: Option<String>,
    /// The two lists as the user wrote them, for reading back.
    drop_aus: String,
    output_pictures: String,
}

/// A bad value leaves `set` and `written` as they are.
fn parse_set(value: &Value, set: &mut AuSet, written: &mut String) -> Result<(), String> {
    let text = typed::<Option<String>>(value).unwrap_or_default();
    *set = text.parse().map_err(|error| format!("{error}, so \"{text}\" is ignored"))?;
    *written = text;
    Ok(())
}

fn typed<'a, T: glib::value::FromValue<'a>>(value: &'a Value) -> T {
    value.get().expect("GObject has checked the type")
}

impl Settings {
    /// A bad value changes nothing, and the error says what is wrong with it.
    pub fn set(&mut self, name: &str, value: &Value) -> Result<(), String> {
        let Self { config, controls, conduct, drop_aus, output_pictures, .. } = self;
        match name {
            "max-temporal-id" => controls.max_temporal_id = typed::<u32>(value) as u8,
            "keep" => controls.keep = typed::<Keep>(value).into(),
            "drop-aus" => parse_set(value, &mut controls.drop_aus, drop_aus)?,
            "output-pictures" => parse_set(value, &mut config.output_pictures, output_pictures)?,
            "output-framerate" => {
                controls.output_framerate = frame_rate(typed(value));
                config.output_framerate = controls.output_framerate;
            }
            "drop-undecodable" => controls.drop_undecodable = typed(value),
            "max-bitrate" => controls.max_bitrate = typed(value),
            "max-framerate" => controls.max_framerate = frame_rate(typed(value)),
            "rate-window" => controls.rate_window = typed(value),
            "protect-base-layer" => controls.protect_base_layer = typed(value),
            "lookahead" => config.lookahead = typed(value),
            "request-keyframes" => conduct.request_keyframes = typed(value),
            "send-gaps" => conduct.send_gaps = typed(value),
            "fill" => config.fill = typed::<Fill>(value).into(),
            "max-layer-id" => config.max_layer_id = typed::<u32>(value) as u8,
            "tile-set" => config.tile_set = typed::<i32>(value).try_into().ok(),
            "inspect" => config.inspect = typed::<Inspect>(value).into(),
            "delimiter-poc" => config.delimiter_poc = typed::<DelimiterPoc>(value).into(),
            "timing-info" => config.timing_info = typed::<TimingInfo>(value).into(),
            "fallback-framerate" => {
                config.fallback_framerate =
                    frame_rate(typed(value)).ok_or("0/1 is no frame rate, so it is ignored")?;
            }
            "check" => config.checks = typed::<Checks>(value).to_vec(),
            "hrd-bitrate" => config.hrd_bitrate = typed(value),
            "hrd-cpb-size" => config.hrd_cpb_size = typed(value),
            "hrd-initial-delay" => config.hrd_initial_delay = typed(value),
            "hrd-model" => config.hrd_model = typed::<HrdModel>(value).into(),
            "post-hrd" => controls.post_hrd = typed(value),
            "post-aus" => conduct.post_aus = typed(value),
            "fail-on-violation" => conduct.fail_on_violation = typed(value),
            _ => unreachable!("{name} is not writable"),
        }
        Ok(())
    }

    pub fn get(&self, name: &str) -> Value {
        let Self { config, controls, conduct, drop_aus, output_pictures, .. } = self;
        match name {
            "max-temporal-id" => u32::from(controls.max_temporal_id).to_value(),
            "keep" => Keep::from(controls.keep).to_value(),
            "drop-aus" => drop_aus.to_value(),
            "output-pictures" => output_pictures.to_value(),
            "output-framerate" => fraction(controls.output_framerate).to_value(),
            "drop-undecodable" => controls.drop_undecodable.to_value(),
            "max-bitrate" => controls.max_bitrate.to_value(),
            "max-framerate" => fraction(controls.max_framerate).to_value(),
            "rate-window" => controls.rate_window.to_value(),
            "protect-base-layer" => controls.protect_base_layer.to_value(),
            "lookahead" => config.lookahead.to_value(),
            "request-keyframes" => conduct.request_keyframes.to_value(),
            "send-gaps" => conduct.send_gaps.to_value(),
            "fill" => Fill::from(config.fill).to_value(),
            "max-layer-id" => u32::from(config.max_layer_id).to_value(),
            "tile-set" => config.tile_set.map_or(-1, u32::cast_signed).to_value(),
            "inspect" => Inspect::from(config.inspect).to_value(),
            "delimiter-poc" => DelimiterPoc::from(config.delimiter_poc).to_value(),
            "timing-info" => TimingInfo::from(config.timing_info).to_value(),
            "fallback-framerate" => fraction(Some(config.fallback_framerate)).to_value(),
            "check" => Checks::of(&config.checks).to_value(),
            "hrd-bitrate" => config.hrd_bitrate.to_value(),
            "hrd-cpb-size" => config.hrd_cpb_size.to_value(),
            "hrd-initial-delay" => config.hrd_initial_delay.to_value(),
            "hrd-model" => HrdModel::from(config.hrd_model).to_value(),
            "post-hrd" => controls.post_hrd.to_value(),
            "post-aus" => conduct.post_aus.to_value(),
            "fail-on-violation" => conduct.fail_on_violation.to_value(),
            _ => unreachable!("{name} is not a setting"),
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! The one list of all options. A macro makes the structs, their defaults and the descriptions for
//! properties and flags of it.

use super::au_set::AuSet;
use super::choices::{DelimiterPoc, Fill, HrdModel, Inspect, Keep, TimingInfo};
use super::file::{Packaging, Trim};
use super::value::{Measure, OptionError, OptionKind, OptionValue, Typed};
use crate::h265::{MAX_LAYER_ID, MAX_TEMPORAL_ID};
use crate::report::Check;
use crate::time::FrameRate;

/// The most access units that `lookahead` or `backlog` may hold.
pub const MAX_HELD: u32 = 10_000;

/// Defines a struct for each group of options, `Options` with all groups, and `Options::TABLE`.
/// The fields after `+` have no entries of their own.
macro_rules! table {
    ($(
        $(#[$group_doc:meta])*
        $group:ident: $struct:ident, is_live: $is_live:literal {$(
            #[doc = $help:literal]
            $name:literal, $label:literal, $field:ident: $type:ty = $default:expr $(, max $max:expr)? $(, in $measure:ident)?;
        )*} $(+ {$(#[$extra_doc:meta] $extra:ident: $extra_type:ty;)*})?
    )*) => {
        $(
            $(#[$group_doc])*
            #[derive(Debug, Clone, PartialEq, Eq)]
            #[non_exhaustive]
            pub struct $struct {
                $(#[doc = $help] pub $field: $type,)*
                $($(#[$extra_doc] pub $extra: $extra_type,)*)?
            }

            impl Default for $struct {
                fn default() -> Self {
                    Self { $($field: $default,)* $($($extra: Default::default(),)*)? }
                }
            }
        )*

        /// All options, for programs that set them by name.
        #[derive(Debug, Clone, PartialEq, Eq, Default)]
        #[non_exhaustive]
        pub struct Options { $($(#[$group_doc])* pub $group: $struct,)* }

        impl Options {
            /// Describes each option. The element has a property for each.
            pub const TABLE: &[OptionSpec] = &[$($(OptionSpec {
                name: $name,
                label: $label,
                help: $help.trim_ascii(),
                kind: <$type>::KIND $(.up_to($max as u64))? $(.counting(Measure::$measure))?,
                is_live: $is_live,
                get: |options| options.$group.$field.to_value(),
                set: |options, value| Typed::from_value(value).map(|new| options.$group.$field = new),
            },)*)*];
        }
    };
}

table! {
    /// Options that hold for a whole stream.
    config: Config, is_live: false {
        /// Show only these pictures, counted from 0 in output order: 0,250-260,900-
        "output-pictures", "Output pictures", output_pictures: AuSet = AuSet::default();
        /// What takes a removed picture's place
        "fill", "Fill", fill: Fill = Fill::Auto;
        /// Highest layer of a multiview, alpha or scalable stream to keep
        "max-layer-id", "Maximum layer id", max_layer_id: u8 = MAX_LAYER_ID, max MAX_LAYER_ID;
        /// Send only this motion-constrained tile set, as a stream of its own (-1 = off)
        "tile-set", "Tile set", tile_set: Option<u32> = None;
        /// Access units to hold back, to choose better
        "lookahead", "Lookahead", lookahead: u32 = 0, max MAX_HELD;
        /// Access units since the last keyframe to hold ready for a picture that may need them
        "backlog", "Backlog", backlog: u32 = 0, max MAX_HELD;
        /// Nanoseconds by which a picture may miss its point of output-framerate, to save decoding
        "output-tolerance", "Output tolerance", output_tolerance: u64 = 0, in Nanoseconds;
        /// How far access units are read
        "inspect", "Inspect", inspect: Inspect = Inspect::SliceHeaders;
        /// Put the picture order count into access unit delimiters, or take it out
        "delimiter-poc", "POC in delimiters", delimiter_poc: DelimiterPoc = DelimiterPoc::Keep;
        /// What becomes of HRD timing, which thinning makes stale
        "timing-info", "Timing information", timing_info: TimingInfo = TimingInfo::Auto;
        /// For missing timestamps, when neither caps nor stream give a rate
        "fallback-framerate", "Fallback frame rate", fallback_framerate: FrameRate = FrameRate::FALLBACK;
        /// Checks to run on the stream as it leaves
        "check", "Checks", checks: Vec<Check> = Check::ALL.to_vec();
        /// Rate in bit/s of a schedule to test in place of the stream's (0 = none)
        "hrd-bitrate", "HRD bit rate", hrd_bitrate: u64 = 0, in Bits;
        /// Buffer of that schedule in bits (0 = one second of its rate)
        "hrd-cpb-size", "HRD buffer size", hrd_cpb_size: u64 = 0, in Bits;
        /// First removal time of that schedule in nanoseconds (0 = when its buffer is full)
        "hrd-initial-delay", "HRD initial delay", hrd_initial_delay: u64 = 0, in Nanoseconds;
        /// How CPB removal delays are read
        "hrd-model", "HRD model", hrd_model: HrdModel = HrdModel::H265;
    } + {
        /// Turns on [`Controls::output_framerate`], and is its first value
        output_framerate: Option<FrameRate>;
        /// The part of the stream that is to be shown, if not all
        trim: Option<Trim>;
        /// What the container needs of the output
        packaging: Packaging;
        /// Whether violations are also reported after the tenth of their rule
        reports_all: bool;
    }

    /// Options that may change between any two access units.
    controls: Controls, is_live: true {
        /// Highest temporal sub-layer to keep
        "max-temporal-id", "Maximum temporal id", max_temporal_id: u8 = MAX_TEMPORAL_ID, max MAX_TEMPORAL_ID;
        /// Which kinds of picture to keep
        "keep", "Keep", keep: Keep = Keep::All;
        /// Access units to remove with their dependents, counted from 0: 5,17-20,900-
        "drop-aus", "Drop access units", drop_aus: AuSet = AuSet::default();
        /// Also remove pictures that are corrupted, or whose references never arrived
        "drop-undecodable", "Drop undecodable pictures", drop_undecodable: bool = false;
        /// Limit on the output in bit/s (0 = none)
        "max-bitrate", "Maximum bit rate", max_bitrate: u32 = 0, in Bits;
        /// Limit on the output in pictures per second (0/1 = none)
        "max-framerate", "Maximum frame rate", max_framerate: Option<FrameRate> = None;
        /// Show pictures evenly at this rate, and hide those that they need (0/1 = off)
        "output-framerate", "Output frame rate", output_framerate: Option<FrameRate> = None;
        /// How many nanoseconds of unused allowance the two limits may save up
        "rate-window", "Rate window", rate_window: u64 = 1_000_000_000, in Nanoseconds;
        /// Exceed the limits rather than remove a picture that sub-layer 0 predicts from
        "protect-base-layer", "Protect the base layer", protect_base_layer: bool = false;
        /// Post hevcthin-hrd for every access unit and schedule
        "post-hrd", "Post HRD state", post_hrd: bool = false;
    }

    /// Options for the program around a [`Thinner`](crate::Thinner), which itself ignores them.
    host: HostOptions, is_live: true {
        /// Ask upstream for a keyframe when only that can restart the output
        "request-keyframes", "Request keyframes", request_keyframes: bool = true;
        /// Cover stretches without output with GAP events, as muxers with audio need
        "send-gaps", "Send gaps", send_gaps: bool = true;
        /// Thin further while downstream reports that pictures are late
        "qos", "QoS", qos: bool = false;
        /// Post hevcthin-au for every access unit, kept or removed
        "post-aus", "Post access units", post_aus: bool = false;
        /// Make the first violation a stream error too
        "fail-on-violation", "Fail on violation", fail_on_violation: bool = false;
    }
}

impl Options {
    /// The [`Config`] for a stream that starts now. If the live option `output-framerate` has a
    /// rate, that turns it on.
    pub fn config_at_start(&self) -> Config {
        let output_framerate = self.controls.output_framerate.or(self.config.output_framerate);
        Config { output_framerate, ..self.config.clone() }
    }
}

/// An entry of [`Options::TABLE`].
#[derive(Debug)]
pub struct OptionSpec {
    /// The name of the property, and of the flag.
    pub name: &'static str,
    /// A few words to show beside it.
    pub label: &'static str,
    /// One line on what it does.
    pub help: &'static str,
    /// Its type and range.
    pub kind: OptionKind,
    /// Whether it can change in mid-stream.
    pub is_live: bool,
    get: fn(&Options) -> OptionValue,
    set: fn(&mut Options, &OptionValue) -> Option<()>,
}

impl OptionSpec {
    /// The option with this name.
    pub fn find(name: &str) -> Option<&'static Self> {
        Options::TABLE.iter().find(|spec| spec.name == name)
    }

    /// Its value in `options`. In `Options::default()`, that is its default.
    pub fn get(&self, options: &Options) -> OptionValue {
        (self.get)(options)
    }

    /// A value of the wrong type, or out of range, changes nothing.
    pub fn set(&self, options: &mut Options, value: &OptionValue) -> Result<(), OptionError> {
        self.kind.check(value)?;
        (self.set)(options, value).ok_or_else(|| match (self.kind, value) {
            (OptionKind::Rate, OptionValue::Rate(_)) => {
                OptionError("0/1 is no frame rate, so it is ignored".into())
            }
            _ => OptionError(format!("{value:?} is no value of this option's type")),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(options: &mut Options, name: &str, text: &str) -> Result<(), OptionError> {
        let spec = OptionSpec::find(name).unwrap();
        spec.set(options, &spec.kind.parse(text)?)
    }

    #[test]
    fn text_reaches_the_field_of_each_kind() {
        let mut options = Options::default();
        let mut expected = Options::default();
        let settings = "lookahead=8 tile-set=2 check=level+tile-sets output-framerate=5/2 keep=keyframes drop-aus=3- send-gaps=false";
        for (name, text) in settings.split(' ').filter_map(|setting| setting.split_once('=')) {
            set(&mut options, name, text).unwrap();
        }
        let Options { config, controls, host } = &mut expected;
        config.lookahead = 8;
        config.tile_set = Some(2);
        config.checks = vec![Check::Level, Check::TileSets];
        controls.output_framerate = FrameRate::new(5, 2);
        controls.keep = Keep::Keyframes;
        controls.drop_aus = "3-".parse().unwrap();
        host.send_gaps = false;
        assert_eq!(options, expected);
        assert_eq!(options.config_at_start().output_framerate, FrameRate::new(5, 2));
    }

    #[test]
    fn a_bad_value_changes_nothing() {
        let mut options = Options::default();
        let settings = "max-temporal-id=7 max-bitrate=4294967297 fallback-framerate=0/1 keep=some drop-aus=9-7 max-framerate=1/0";
        for (name, text) in settings.split(' ').filter_map(|setting| setting.split_once('=')) {
            assert!(set(&mut options, name, text).is_err(), "{name}");
        }
        assert_eq!(options, Options::default());
    }
}

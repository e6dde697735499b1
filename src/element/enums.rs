// SPDX-License-Identifier: MPL-2.0

//! The choices of the core, as GObject types.

use crate::options;
use crate::report::Check;
use gst::prelude::*;

/// Defines the twin of an enum in `options`, and the conversions both ways.
macro_rules! twin_enum {
    ($name:ident as $type_name:literal { $($variant:ident = $nick:literal, $blurb:literal;)* }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, glib::Enum)]
        #[enum_type(name = $type_name)]
        pub enum $name {
            $(#[enum_value(name = $blurb, nick = $nick)] $variant,)*
        }

        impl From<$name> for options::$name {
            fn from(twin: $name) -> Self {
                match twin { $($name::$variant => Self::$variant,)* }
            }
        }

        impl From<options::$name> for $name {
            fn from(choice: options::$name) -> Self {
                match choice { $(options::$name::$variant => Self::$variant,)* }
            }
        }
    };
}

twin_enum!(Keep as "GstHevcThinKeep" {
    All = "all", "Every picture";
    Referenced = "referenced", "Pictures that others predict from";
    Keyframes = "keyframes", "IRAP pictures";
});

twin_enum!(Fill as "GstHevcThinFill" {
    None = "none", "Nothing";
    Repeat = "repeat", "A picture of a few bytes that shows the last kept one again";
});

twin_enum!(Inspect as "GstHevcThinInspect" {
    SliceHeaders = "slice-headers", "Parameter sets, SEI and slice headers";
    NalHeaders = "nal-headers", "NAL unit headers and delimiters alone";
});

twin_enum!(DelimiterPoc as "GstHevcThinDelimiterPoc" {
    Keep = "keep", "Leave delimiters as they are";
    Insert = "insert", "Write the POC into a delimiter (not standard)";
    Strip = "strip", "Make delimiters standard";
});

twin_enum!(TimingInfo as "GstHevcThinTimingInfo" {
    Keep = "keep", "Leave it, even where it is stale";
    Strip = "strip", "Remove it";
    Rewrite = "rewrite", "Make it true for the output";
});

twin_enum!(HrdModel as "GstHevcThinHrdModel" {
    H265 = "h265", "With the correction of JCTVC-N0094";
    H265Of2013 = "h265-2013", "As in the first edition";
    N0094 = "n0094", "With the length field that JCTVC-N0094 proposes";
});

/// In the order of `Check`.
#[glib::flags(name = "GstHevcThinCheck")]
pub enum Checks {
    #[flags_value(name = "References, DPB size and output order", nick = "output-order")]
    OUTPUT_ORDER = 1 << 0,
    #[flags_value(name = "HRD timing", nick = "output-timing")]
    OUTPUT_TIMING = 1 << 1,
    #[flags_value(name = "The stream's level", nick = "level")]
    LEVEL = 1 << 2,
    #[flags_value(name = "The levels of tile sets", nick = "tile-sets")]
    TILE_SETS = 1 << 3,
}

/// Has GStreamer's documentation list these types with the element.
pub fn mark_as_plugin_api() {
    let types = [
        Keep::static_type(),
        Fill::static_type(),
        Inspect::static_type(),
        DelimiterPoc::static_type(),
        TimingInfo::static_type(),
        HrdModel::static_type(),
        Checks::static_type(),
    ];
    types.into_iter().for_each(|type_| type_.mark_as_plugin_api(gst::PluginAPIFlags::empty()));
}

impl Checks {
    fn flag(check: Check) -> Self {
        Self::from_bits_truncate(1 << check as u32)
    }

    pub fn of(checks: &[Check]) -> Self {
        checks.iter().copied().map(Self::flag).collect()
    }

    pub fn to_vec(self) -> Vec<Check> {
        Check::ALL.iter().copied().filter(|&check| self.contains(Self::flag(check))).collect()
    }
}

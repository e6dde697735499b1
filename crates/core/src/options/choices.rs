// SPDX-License-Identifier: MPL-2.0

//! The named values that options can take.

use super::value::{Choice, OptionKind, OptionValue, Typed};
use crate::report::Check;

/// Calls the macro `$define` with every list of named values, for bindings that need a type of
/// their own for each. The first value of a list is its default.
///
/// Its argument is `enums { $(Type: "help" { $(Variant = "name", "help";)* })* }`, and then
/// `set Check { $(Variant = "name", "help";)* }`.
#[doc(hidden)]
#[macro_export]
macro_rules! with_choices {
    ($define:ident) => {
        $define! {
            enums {
                Keep: "Which kinds of picture to keep" {
                    All = "all", "Every picture";
                    Referenced = "referenced", "Pictures that others predict from";
                    Keyframes = "keyframes", "IRAP pictures";
                    None = "none", "No picture";
                }
                Fill: "What takes a removed picture's place" {
                    None = "none", "Nothing";
                    Repeat = "repeat", "A picture of a few bytes that shows the last kept one again";
                    Auto = "auto", "Repeats in long holes before a muxer or payloader, and else nothing";
                }
                Inspect: "How far access units are read" {
                    SliceHeaders = "slice-headers", "Parameter sets, SEI and slice headers";
                    NalHeaders = "nal-headers", "NAL unit headers and delimiters alone";
                    AllHeaders = "all-headers", "Every header to its end, with the range of each value";
                }
                DelimiterPoc: "Whether access unit delimiters carry the POC" {
                    Keep = "keep", "Leave delimiters as they are";
                    Insert = "insert", "Write the POC into a delimiter (not standard)";
                    Strip = "strip", "Make delimiters standard";
                }
                TimingInfo: "What becomes of HRD timing" {
                    Keep = "keep", "Leave it, even where it is stale";
                    Strip = "strip", "Remove it";
                    Rewrite = "rewrite", "Make it true for the output";
                    Auto = "auto", "Rewrite it once pictures can be removed, and leave it until then";
                }
                HrdModel: "How CPB removal delays are read" {
                    H265 = "h265", "With the correction of JCTVC-N0094";
                    H265Of2013 = "h265-2013", "As in the first edition";
                    N0094 = "n0094", "With the length field that JCTVC-N0094 proposes";
                }
            }
            set Check {
                OutputOrder = "output-order", "References, DPB size and output order";
                OutputTiming = "output-timing", "HRD timing";
                Level = "level", "The stream's level";
                TileSets = "tile-sets", "The levels of tile sets";
            }
        }
    };
}

macro_rules! define_types {
    (
        enums { $($type:ident: $doc:literal { $($variant:ident = $name:literal, $help:literal;)* })* }
        set Check { $($check:ident = $check_name:literal, $check_help:literal;)* }
    ) => {
        $(
            #[doc = $doc]
            #[derive(Debug, Clone, Copy, PartialEq, Eq)]
            #[non_exhaustive]
            pub enum $type { $(#[doc = $help] $variant,)* }

            impl Default for $type {
                fn default() -> Self {
                    [$(Self::$variant),*][0]
                }
            }

            impl Typed for $type {
                const KIND: OptionKind = OptionKind::OneOf {
                    type_name: stringify!($type),
                    choices: &[$(Choice { name: $name, help: $help }),*],
                };

                fn to_value(&self) -> OptionValue {
                    OptionValue::OneOf(*self as usize)
                }

                fn from_value(value: &OptionValue) -> Option<Self> {
                    [$(Self::$variant),*].into_iter().find(|choice| choice.to_value() == *value)
                }
            }
        )*

        const CHECKS: &[Choice] = &[$(Choice { name: $check_name, help: $check_help }),*];
    };
}

with_choices!(define_types);

impl Typed for Vec<Check> {
    const KIND: OptionKind = OptionKind::AnyOf { choices: CHECKS };

    fn to_value(&self) -> OptionValue {
        let mut bits = 0;
        for &check in self {
            bits |= 1 << check as u32;
        }
        OptionValue::AnyOf(bits)
    }

    fn from_value(value: &OptionValue) -> Option<Self> {
        let &OptionValue::AnyOf(bits) = value else { return None };
        Some(Check::ALL.iter().copied().filter(|&check| bits >> check as u32 & 1 == 1).collect())
    }
}

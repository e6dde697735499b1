// SPDX-License-Identifier: MPL-2.0

//! The types of options, and their values apart from any struct.

use super::au_set::AuSet;
use crate::time::FrameRate;

/// One of the named values of an option.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Choice {
    /// As a user writes it.
    pub name: &'static str,
    /// One line on what it does.
    pub help: &'static str,
}

/// What a number counts, and so which units it may be written with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Measure {
    /// Things, or their indices.
    Count,
    /// Bits, or bits per second.
    Bits,
    /// Time.
    Nanoseconds,
}

/// The type and the range of an option.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum OptionKind {
    /// `true` or `false`.
    Switch,
    /// A whole number from 0.
    Number {
        /// The highest.
        max: u64,
        /// What it counts.
        measure: Measure,
    },
    /// A whole number from 0, or -1 for none.
    Index,
    /// Pictures per second, as in `25` or `30000/1001`. Where there can be none, that is `0/1`.
    Rate,
    /// Indices and ranges, as in `5,17-20,900-`.
    List,
    /// The name of one choice.
    OneOf {
        /// That of the Rust enum.
        type_name: &'static str,
        /// In the order of its variants.
        choices: &'static [Choice],
    },
    /// The names of any choices, joined by `+`.
    AnyOf {
        /// In the order of their bits.
        choices: &'static [Choice],
    },
}

/// A value of the [`OptionKind`] of the same name.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum OptionValue {
    /// On or off.
    Switch(bool),
    /// A number.
    Number(u64),
    /// An index, or none.
    Index(Option<u32>),
    /// A rate, or none.
    Rate(Option<FrameRate>),
    /// The list as it is written.
    List(String),
    /// The index of the choice.
    OneOf(usize),
    /// One bit for each choice, from the lowest.
    AnyOf(u32),
}

/// Why an option does not take a value. The text says what is wrong with it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct OptionError(pub(super) String);

impl OptionKind {
    /// The same with a lower maximum, if it is a number.
    pub(super) const fn up_to(self, max: u64) -> Self {
        if let Self::Number { measure, .. } = self { Self::Number { max, measure } } else { self }
    }

    /// The same with another measure, if it is a number.
    pub(super) const fn counting(self, measure: Measure) -> Self {
        if let Self::Number { max, .. } = self { Self::Number { max, measure } } else { self }
    }

    /// Whether `value` is in range. Its type is left to `Typed::from_value`.
    pub(super) fn check(self, value: &OptionValue) -> Result<(), OptionError> {
        let text = match (self, value) {
            (Self::Number { max, .. }, &OptionValue::Number(number)) if number > max => {
                format!("{number} is more than {max}")
            }
            (_, OptionValue::List(text)) => match text.parse::<AuSet>() {
                Ok(_) => return Ok(()),
                Err(error) => format!("{error}, so \"{text}\" is ignored"),
            },
            _ => return Ok(()),
        };
        Err(OptionError(text))
    }
}

/// The Rust type of an option.
pub trait Typed: Sized {
    const KIND: OptionKind;

    fn to_value(&self) -> OptionValue;

    fn from_value(value: &OptionValue) -> Option<Self>;
}

/// Each line has a type, its kind, and the conversions to and from that kind's value.
macro_rules! typed {
    ($($type:ty: $kind:ident $fields:tt, $to:expr, $from:expr;)*) => {$(
        impl Typed for $type {
            const KIND: OptionKind = OptionKind::$kind $fields;

            fn to_value(&self) -> OptionValue {
                let convert: fn(&Self) -> _ = $to;
                OptionValue::$kind(convert(self))
            }

            fn from_value(value: &OptionValue) -> Option<Self> {
                let OptionValue::$kind(inner) = value else { return None };
                Some(inner).and_then($from)
            }
        }
    )*};
}

typed! {
    bool: Switch {}, |&on| on, |&on| Some(on);
    u8: Number { max: u8::MAX as u64, measure: Measure::Count }, |&n| n.into(), |&n| n.try_into().ok();
    u32: Number { max: u32::MAX as u64, measure: Measure::Count }, |&n| n.into(), |&n| n.try_into().ok();
    u64: Number { max: u64::MAX, measure: Measure::Count }, |&n| n, |&n| Some(n);
    Option<u32>: Index {}, |&index| index, |&index| Some(index);
    Option<FrameRate>: Rate {}, |&rate| rate, |&rate| Some(rate);
    FrameRate: Rate {}, |&rate| Some(rate), |&rate| rate;
    AuSet: List {}, |set| set.text.to_string(), |text| text.parse().ok();
}

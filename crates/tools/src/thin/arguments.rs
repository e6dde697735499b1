// SPDX-License-Identifier: MPL-2.0

//! The command line. The options of the core are flags too.

use super::format::FileFormat;
use crate::settings::FOR_PIPELINES;
use crate::time::LATEST;
use clap::{Arg, ArgAction, ArgMatches, CommandFactory, FromArgMatches, Parser};
use hevcthin_core::host::{Time, parse_time};
use hevcthin_core::{Measure, OptionKind, OptionSpec, Options};
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

/// Thins and cuts the H.265 video of a file without decoding it, and copies the rest.
#[derive(Parser)]
#[command(
    name = "hevcthin",
    version,
    after_help = "Exit status: 0 done, 2 the input or the usage is bad, a track would be lost, or OUT cannot be written."
)]
pub struct Arguments {
    /// Raw H.265, MP4, MOV, Matroska, MPEG-TS, MPEG-PS, AVI or FLV; - is standard input
    #[arg(value_name = "IN")]
    pub input: PathBuf,
    /// Its extension chooses the format; - is standard output
    #[arg(value_name = "OUT")]
    pub output: PathBuf,
    /// The format of OUT [default: that of its extension]
    #[arg(long, value_name = "NAME", ignore_case = true)]
    pub format: Option<FileFormat>,
    /// Show pictures from this time on, counted from the first: 90.5, 40ms, 00:01:30.5 [default: the start]
    #[arg(long, value_name = "TIME", value_parser = time, allow_negative_numbers = true)]
    pub start: Option<Time>,
    /// Show pictures before this time [default: the end]
    #[arg(long, value_name = "TIME", value_parser = time, allow_negative_numbers = true)]
    pub end: Option<Time>,
    /// Divide all times by this, and leave the sound out
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = factor, allow_negative_numbers = true)]
    pub speed: f64,
    /// Leave the sound out [default: off]
    #[arg(long)]
    pub no_audio: bool,
    /// Write OUT even if it cannot hold a video, sound or subtitle track [default: off]
    #[arg(long, conflicts_with = "strict")]
    pub allow_loss: bool,
    /// Also fail if tags or data are lost, or IN is cut short [default: off]
    #[arg(long)]
    pub strict: bool,
    /// Print the closing figures as one JSON object [default: off]
    #[arg(long)]
    pub json: bool,
    /// Replace OUT if it exists [default: off]
    #[arg(long)]
    pub overwrite: bool,
    /// Keep only this H.265 track, from 1 [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub track: Option<u32>,
    /// The same as --PROPERTY VALUE [default: none]
    #[arg(long = "set", value_name = "PROPERTY=VALUE")]
    pub settings: Vec<String>,
}

fn time(text: &str) -> Result<Time, &'static str> {
    let time = parse_time(text).map(Time::from_unsigned);
    time.filter(|&time| time < LATEST).ok_or("it is not a time such as 90.5, 40ms or 00:01:30.5")
}

fn factor(text: &str) -> Result<f64, &'static str> {
    let factor = text.trim_end_matches('x').parse().ok();
    factor
        .filter(|factor| (0.01..=1e6).contains(factor))
        .ok_or("it is not a number from 0.01 to 1000000")
}

fn flag(spec: &OptionSpec) -> Arg {
    let value_name = match spec.kind {
        OptionKind::Switch => "true|false".into(),
        OptionKind::OneOf { choices, .. } => {
            Vec::from_iter(choices.iter().map(|choice| choice.name)).join("|")
        }
        OptionKind::Rate => "RATE".into(),
        OptionKind::List | OptionKind::AnyOf { .. } => "LIST".into(),
        OptionKind::Number { measure: Measure::Nanoseconds, .. } => "TIME".into(),
        _ => String::from("N"),
    };
    let flag = Arg::new(spec.name)
        .long(spec.name)
        .value_name(value_name)
        .help(super::help::of(spec))
        .help_heading("Properties, with values such as 2M, 500k, 2s, 40ms or 29.97")
        .hide(FOR_PIPELINES.contains(&spec.name))
        // The options that thin are nearly all live, and come first.
        .display_order(if spec.is_live { 0 } else { 1 })
        .action(ArgAction::Append);
    match spec.kind {
        OptionKind::Switch => {
            flag.num_args(0..=1).require_equals(true).default_missing_value("true")
        }
        _ => flag.allow_negative_numbers(true),
    }
}

/// Whether `flag` is a switch of the core, and `word` a truth value.
fn is_switch_with_value(flag: &OsStr, word: &OsStr) -> bool {
    let spec = flag.to_str().and_then(|flag| OptionSpec::find(flag.strip_prefix("--")?));
    spec.is_some_and(|spec| {
        spec.kind == OptionKind::Switch && spec.kind.parse(&word.to_string_lossy()).is_ok()
    })
}

/// A switch may stand alone in front of a file name, so it takes the next word only if that is a
/// truth value.
fn join_switches() -> Vec<OsString> {
    let mut words: Vec<OsString> = Vec::new();
    for word in std::env::args_os() {
        if let Some(last) = words.last_mut()
            && is_switch_with_value(last, &word)
        {
            last.push("=");
            last.push(word);
        } else {
            words.push(word);
        }
    }
    words
}

/// Each value of an argument, with its position on the command line.
fn values_of<'a>(matches: &'a ArgMatches, id: &str) -> impl Iterator<Item = (usize, &'a String)> {
    let positions = matches.indices_of(id).into_iter().flatten();
    positions.zip(matches.get_many::<String>(id).into_iter().flatten())
}

/// Flags and `--set` alike, in the order in which they were given.
fn settings_of(matches: &ArgMatches) -> Vec<String> {
    let mut by_position = BTreeMap::new();
    for spec in Options::TABLE {
        for (position, value) in values_of(matches, spec.name) {
            by_position.insert(position, format!("{}={value}", spec.name));
        }
    }
    for (position, setting) in values_of(matches, "settings") {
        by_position.insert(position, setting.clone());
    }
    by_position.into_values().collect()
}

impl Arguments {
    /// Wrong usage ends the program.
    pub fn read() -> Self {
        let command = Self::command().args(Options::TABLE.iter().map(flag));
        let matches = command.get_matches_from(join_switches());
        let mut arguments = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        if arguments.start == Some(Time::ZERO) {
            arguments.start = None;
        }
        arguments.settings = settings_of(&matches);
        arguments
    }

    /// The names of the properties that are set.
    pub fn property_names(&self) -> impl Iterator<Item = String> {
        let names = self.settings.iter().filter_map(|setting| setting.split_once('='));
        names.map(|(name, _)| name.replace('_', "-"))
    }

    pub fn cuts(&self) -> bool {
        self.start.or(self.end).is_some()
    }

    pub fn moves_times(&self) -> bool {
        self.start.is_some() || self.changes_speed()
    }

    pub fn drops_sound(&self) -> bool {
        self.no_audio || self.changes_speed()
    }

    pub fn changes_speed(&self) -> bool {
        self.speed != 1.0
    }
}

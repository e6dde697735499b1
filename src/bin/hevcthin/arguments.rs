// SPDX-License-Identifier: MPL-2.0

//! The command line. Its flags are made from the element's properties.

use crate::shared::{Outcome, make, settings};
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use gst::prelude::*;
use std::ffi::OsString;
use std::path::PathBuf;

pub struct Arguments {
    pub input: PathBuf,
    pub output: PathBuf,
    pub overwrite: bool,
    pub track: u32,
    /// Each is `PROPERTY=VALUE`.
    pub settings: Vec<String>,
    /// Whether those leave the whole picture, and the layers above the base.
    pub keeps_picture: bool,
    pub keeps_layers: bool,
}

fn is_switch(spec: &glib::ParamSpec) -> bool {
    spec.value_type() == bool::static_type()
}

fn flag(spec: &glib::ParamSpec) -> Arg {
    let class = glib::EnumClass::with_type(spec.value_type());
    let nicks =
        class.map(|class| Vec::from_iter(class.values().iter().map(|v| v.nick())).join("|"));
    let value_name = match spec.value_type() {
        _ if is_switch(spec) => "true|false",
        kind if kind == gst::Fraction::static_type() => "RATE",
        kind if kind == String::static_type() || kind.is_a(glib::Type::FLAGS) => "LIST",
        _ => nicks.as_deref().unwrap_or("N"),
    };
    let flag = Arg::new(spec.name())
        .long(spec.name())
        .value_name(value_name.to_owned())
        .help(spec.blurb().unwrap_or_default().to_owned())
        .help_heading("Properties of the element")
        .action(ArgAction::Append);
    match is_switch(spec) {
        true => flag.num_args(0..=1).require_equals(true).default_missing_value("true"),
        false => flag.allow_negative_numbers(true),
    }
}

fn command(specs: &[&glib::ParamSpec]) -> Command {
    let path =
        |name: &'static str| Arg::new(name).required(true).value_parser(value_parser!(PathBuf));
    Command::new("hevcthin")
        .version(env!("CARGO_PKG_VERSION"))
        .about("Thins the H.265 video of a file without decoding it, and copies its sound and subtitles")
        .after_help("Exit status: 0 done, 2 the input or the usage is bad, or OUT cannot be written.")
        .arg(path("IN").help("Raw H.265, MP4, MOV, Matroska or MPEG-TS"))
        .arg(path("OUT").help("The extension chooses the format: mp4, mov, mkv, ts or h265"))
        .arg(clap::arg!(--overwrite "Replace OUT if it exists"))
        .arg(
            clap::arg!(--track <N> "The H.265 track to thin, from 1")
                .value_parser(value_parser!(u32).range(1..))
                .default_value("1"),
        )
        .arg(
            Arg::new("set")
                .long("set")
                .value_name("PROPERTY=VALUE")
                .help("The same as --PROPERTY VALUE")
                .action(ArgAction::Append),
        )
        .args(specs.iter().map(|spec| flag(spec)))
}

/// A switch may stand alone in front of a file name, so it takes the next word only if that is a
/// truth value.
fn join_switches(specs: &[&glib::ParamSpec]) -> Vec<OsString> {
    let mut words: Vec<OsString> = Vec::new();
    for word in std::env::args_os() {
        let takes_it = |last: &&mut OsString| {
            ["true", "false", "yes", "no", "1", "0"].iter().any(|truth| word == *truth)
                && specs
                    .iter()
                    .any(|spec| is_switch(spec) && **last == *format!("--{}", spec.name()))
        };
        match words.last_mut().filter(takes_it) {
            Some(last) => last.extend(["=".into(), word]),
            None => words.push(word),
        }
    }
    words
}

/// In the order in which they were given.
fn settings_of(matches: &ArgMatches, specs: &[&glib::ParamSpec]) -> Vec<String> {
    let mut settings = Vec::new();
    for name in specs.iter().map(|spec| spec.name()).chain(["set"]) {
        let values = matches.get_many::<String>(name).into_iter().flatten();
        let values = values
            .map(|value| if name == "set" { value.clone() } else { format!("{name}={value}") });
        settings.extend(matches.indices_of(name).into_iter().flatten().zip(values));
    }
    settings.sort();
    settings.into_iter().map(|(_, setting)| setting).collect()
}

impl Arguments {
    /// Wrong usage ends the program.
    pub fn parse() -> Outcome<Self> {
        let properties = make("hevcthin")?.list_properties();
        let specs = Vec::from_iter(properties.iter().filter(|spec| settings::is_settable(spec)));
        let matches = command(&specs).get_matches_from(join_switches(&specs));
        let settings = settings_of(&matches, &specs);
        // A bad value is named before any file is touched.
        let chosen = settings::element(&settings)?;
        let keeps_picture = chosen.property::<i32>("tile-set") < 0;
        let path = |name: &str| matches.get_one::<PathBuf>(name).cloned().unwrap_or_default();
        Ok(Self {
            input: path("IN"),
            output: path("OUT"),
            overwrite: matches.get_flag("overwrite"),
            track: matches.get_one("track").copied().unwrap_or(1),
            settings,
            keeps_picture,
            keeps_layers: keeps_picture && chosen.property::<u32>("max-layer-id") > 0,
        })
    }
}

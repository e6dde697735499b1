// SPDX-License-Identifier: MPL-2.0

//! The command line of `hevcthin-check`.

use clap::Parser;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use hevcthin_core::Rule;
use std::path::PathBuf;

/// Checks an H.265 stream for conformance, and shows what thinning would leave of it.
#[derive(Parser)]
#[command(
    name = "hevcthin-check",
    version,
    after_help = "Exit status: 0 it conforms, 1 a track has violations that are not allowed, 2 it cannot be read or the usage is wrong."
)]
pub struct Arguments {
    /// Raw H.265, MP4, MOV, Matroska, MPEG-TS, MPEG-PS, AVI or FLV; - is standard input
    pub file: PathBuf,
    /// Print one JSON object in place of the report [default: off]
    #[arg(long)]
    pub json: bool,
    /// Also write a page with the GOP structure and plots of the buffers [default: none]
    #[arg(long, value_name = "PAGE")]
    pub html: Option<PathBuf>,
    /// Also write a table with a row for each access unit of the first track [default: none]
    #[arg(long, value_name = "FILE")]
    pub csv: Option<PathBuf>,
    /// List violations of this rule, such as truncated, but do not fail for them [default: none]
    #[arg(long, value_name = "RULE", value_parser = rule_parser(), value_delimiter = ',', hide_possible_values = true)]
    pub allow: Vec<Rule>,
    /// Set a property of hevcthin, such as max-temporal-id=1, and check what is left [default: inspect=all-headers, and no thinning]
    #[arg(long = "set", value_name = "PROPERTY=VALUE")]
    pub settings: Vec<String>,
    /// Check only this H.265 track, from 1 [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub track: Option<u32>,
}

fn rule_parser() -> impl TypedValueParser<Value = Rule> {
    let find = |name: String| {
        Rule::ALL.iter().copied().find(|rule| rule.name() == name).ok_or("no such rule")
    };
    PossibleValuesParser::new(Rule::ALL.iter().map(|rule| rule.name())).try_map(find)
}

// SPDX-License-Identifier: MPL-2.0

//! Writes figures for people, and the core's fields for programs.

use hevcthin_core::host::{Field, Fields};
use serde_json::{Map, Value};

const PREFIXES: [(f64, &str); 3] = [(1e9, "G"), (1e6, "M"), (1e3, "k")];

/// As in "1.5 Mbit/s".
pub fn with_prefix(value: f64, unit: &str) -> String {
    let larger = PREFIXES.into_iter().find(|&(scale, _)| value >= scale);
    let (scale, prefix) = larger.unwrap_or((1.0, ""));
    format!("{} {prefix}{unit}", (value / scale * 10.0).round() / 10.0)
}

/// As in "1 picture" and "2 pictures".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn seconds(nanoseconds: u64) -> f64 {
    nanoseconds as f64 / 1e9
}

/// A time in the form that `--start` takes.
pub fn clock_time(nanoseconds: u64) -> String {
    let milliseconds = (nanoseconds + 500_000) / 1_000_000;
    let minutes = milliseconds / 60_000;
    let seconds = (milliseconds % 60_000) as f64 / 1e3;
    format!("{:02}:{:02}:{seconds:06.3}", minutes / 60, minutes % 60)
}

/// Rows with their columns lined up.
pub fn table(rows: &[Vec<String>]) -> String {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate().map(|(at, cell)| format!("  {cell:0$}", width(at)));
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn object(fields: Fields) -> Map<String, Value> {
    let convert = |value: Field| match value {
        Field::Number(number) => number.into(),
        Field::Signed(number) => number.into(),
        Field::Switch(on) => on.into(),
        Field::Text(text) => text.into(),
        Field::Group(fields) => Value::Object(object(fields)),
    };
    fields.0.into_iter().map(|(name, value)| (name.into(), convert(value))).collect()
}

/// One object with the fields of all `objects`, in their order.
pub fn merged(objects: &[Value]) -> Value {
    Value::Object(objects.iter().filter_map(Value::as_object).flat_map(Map::clone).collect())
}

/// The text of `merged`.
pub fn json_report(objects: &[Value]) -> String {
    format!("{:#}\n", merged(objects))
}

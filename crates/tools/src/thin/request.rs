// SPDX-License-Identifier: MPL-2.0

//! What the user asks of `hevcthin`, resolved once.

use super::arguments::Arguments;
use super::format::FileFormat;
use crate::Outcome;
use crate::paths::{is_piped, is_streamed};
use crate::settings::{self, FOR_PIPELINES, Given};
use hevcthin_core::host::{Adviser, Plan};
use hevcthin_core::{Inspect, Options};

pub struct Request {
    pub arguments: Arguments,
    pub format: FileFormat,
    /// As the user has set them, without the command's own choices.
    pub options: Options,
    /// Which of `options` take effect.
    pub plan: Plan,
    pub given: Given,
    /// Whether IN and OUT are both pipes, so that each packet is to be passed on at once.
    pub is_relay: bool,
    /// A sentence on each flag that has no effect.
    pub idle_flags: Vec<String>,
}

/// Whether some pictures are needed only if a later one is shown, which a backlog can wait for.
pub fn can_use_backlog(arguments: &Arguments, plan: &Plan) -> bool {
    plan.chooser().is_some() || arguments.start.is_some()
}

/// Why the property `name` has no effect, if it has none. The core warns of further cases.
fn why_idle(name: &str, arguments: &Arguments, options: &Options) -> Option<&'static str> {
    let has_limit = options.controls.max_bitrate > 0 || options.controls.max_framerate.is_some();
    match name {
        _ if FOR_PIPELINES.contains(&name) => Some("outside a GStreamer pipeline"),
        "rate-window" | "protect-base-layer" if !has_limit => {
            Some("without --max-bitrate or --max-framerate")
        }
        "backlog" if !can_use_backlog(arguments, &Plan::of(options)) => {
            Some("without --output-framerate, --output-pictures or --start")
        }
        _ => None,
    }
}

fn idle_flags(arguments: &Arguments, options: &Options) -> Vec<String> {
    let mut notes = Vec::new();
    for name in arguments.property_names() {
        if let Some(why) = why_idle(&name, arguments, options) {
            notes.push(format!("--{name} has no effect {why}"));
        }
    }
    if arguments.overwrite && is_streamed(&arguments.output) {
        notes.push("--overwrite has no effect on a pipe".into());
    }
    notes
}

impl Request {
    /// Names bad usage, before any file is touched.
    pub fn new(arguments: Arguments) -> Outcome<Self> {
        let options = settings::apply(&arguments.settings, Options::default())?;
        let given = Given::of(&arguments.settings)?;
        let plan = Plan::of(&options);
        let format = match arguments.format {
            Some(format) => format,
            None => FileFormat::of(&arguments.output)?,
        };
        if arguments.end.is_some_and(|end| end <= arguments.start.unwrap_or_default()) {
            return Err("--end must be later than --start, and than 0".into());
        }
        if arguments.cuts() && plan.inspect == Inspect::NalHeaders {
            return Err(
                "--start and --end need slice headers, which inspect=nal-headers does not read"
                    .into(),
            );
        }
        let is_relay = is_piped(&arguments.input) && is_streamed(&arguments.output);
        let idle_flags = idle_flags(&arguments, &options);
        Ok(Self { arguments, format, options, plan, given, is_relay, idle_flags })
    }

    /// Whether the user's options can remove, hide or replace pictures, a cut aside.
    pub fn can_thin(&self) -> bool {
        self.plan.treatment.can_thin_under(&self.options.controls)
    }

    pub fn adviser(&self) -> Adviser<'_> {
        Adviser::of_file(&self.plan, &self.options.controls)
    }
}

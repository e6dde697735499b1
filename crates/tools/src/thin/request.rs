// SPDX-License-Identifier: MPL-2.0

//! What the user asks of `hevcthin`, resolved once.

use super::arguments::Arguments;
use super::format::FileFormat;
use crate::Outcome;
use crate::settings::{self, Given};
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
        Ok(Self { arguments, format, options, plan, given })
    }

    pub fn adviser(&self) -> Adviser<'_> {
        Adviser::of_file(&self.plan, &self.options.controls)
    }
}

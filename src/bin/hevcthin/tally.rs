// SPDX-License-Identifier: MPL-2.0

//! What the element has said of the pictures, and the report that is made of it.

use crate::format::Format;
use crate::shared::fields::{number, with_prefix};
use crate::shared::freeze::Showings;
use crate::shared::input::Input;
use crate::shared::table;

#[derive(Default)]
pub struct Tally {
    before: Showings,
    /// Repeats aside.
    after: Showings,
    summary: Option<gst::Structure>,
    pub warnings: Vec<String>,
}

impl Tally {
    pub fn note(&mut self, message: &gst::Message) {
        match (message.view(), message.structure()) {
            (gst::MessageView::Warning(warning), _) => {
                let text = warning.error().to_string();
                // Its advice is for live pipelines, and the report gives the longest freeze.
                let is_stall = text == gsthevcthin::Warning::Stalled.to_string();
                if !is_stall && !self.warnings.contains(&text) {
                    self.warnings.push(text);
                }
            }
            (_, Some(fields)) if fields.has_name("hevcthin-au") => {
                let Some(pts) = number(fields, "pts") else { return };
                self.before.add(pts);
                if fields.get("shown") == Ok(true) && fields.get("repeated") == Ok(false) {
                    self.after.add(pts);
                }
            }
            (_, Some(fields)) if fields.has_name("hevcthin-summary") => {
                self.summary = Some(fields.to_owned());
            }
            _ => {}
        }
    }

    pub fn count(&self, name: &str) -> u64 {
        self.summary.as_ref().and_then(|summary| number(summary, name)).unwrap_or(0)
    }

    /// When the source's last picture is no longer shown.
    pub fn end(&self) -> Option<gst::ClockTime> {
        let (_, last) = self.before.clone().span()?;
        let step = self.count("duration").checked_div(self.count("aus-in"))?;
        Some(gst::ClockTime::from_nseconds(last.saturating_add(step)))
    }

    fn shown(&self) -> u64 {
        self.count("aus-out") - self.count("aus-hidden")
    }

    pub fn warnings(&self, input: &Input, format: Format) -> Vec<String> {
        let mut warnings = self.warnings.clone();
        if format == Format::Raw && self.shown() + input.skipped < self.count("aus-in") {
            warnings.push(
                "raw H.265 has no timestamps, so with pictures missing it will play fast; \
                 set fill=repeat (--fill repeat), or write a container"
                    .into(),
            );
        }
        if let count @ 1.. = self.count("violations") {
            warnings.push(format!(
                "the video breaks rules of H.265 ({count} times); hevcthin-check names them"
            ));
        }
        warnings
    }

    pub fn report(&self, len_before: u64, len_after: u64) -> String {
        let row = |name: &str, [before, after]: [String; 2]| vec![name.into(), before, after];
        let bytes = |count: u64| format!("{count} ({})", with_prefix(count as f64, "B"));
        let freeze =
            |of: &Showings| format!("{:.2} s", of.clone().longest_freeze(self.before.clone()));
        let pictures = match (self.count("aus-hidden"), self.count("aus-repeated")) {
            (0, 0) => self.shown().to_string(),
            (0, repeated) => format!("{}, of which {repeated} are repeats", self.shown()),
            (hidden, _) => format!("{}, and {hidden} hidden", self.shown()),
        };
        table(&[
            row("", ["before".into(), "after".into()]),
            row("pictures", [self.count("aus-in").to_string(), pictures]),
            row("bytes", [len_before, len_after].map(bytes)),
            row("longest freeze", [&self.before, &self.after].map(freeze)),
        ])
    }
}

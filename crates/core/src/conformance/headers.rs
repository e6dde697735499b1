// SPDX-License-Identifier: MPL-2.0

//! Turns what the parser has found wrong with an access unit into violations and notes.

use super::findings::{Debounce, Findings, Place};
use super::notes::Note;
use crate::h265::{Flaw, SyntaxError};
use crate::report::{Check, Rule, Violation};
use crate::rewrite::written::Written;
use std::collections::BTreeMap;

const LOSS_REMEDY: &str = "look for loss or corruption upstream, or set drop-undecodable";
const UNMENDED: SyntaxError = SyntaxError::Malformed("a slice header is broken past its start");

#[derive(Default)]
pub struct HeaderCheck {
    /// One for each kind of fault that an encoder makes again and again, by its name.
    debounces: BTreeMap<&'static str, Debounce>,
    /// A picture that lacks its end, with the rule and the text. It is no violation if it is the last.
    unfinished: Option<(Place, Rule, String)>,
}

fn violate(rule: Rule, place: Place, findings: &mut Findings, text: impl FnOnce() -> String) {
    findings.violate(Violation::new(Check::OutputOrder, rule, place), text);
}

fn lack_of_slices(au: u64, proof: &str) -> String {
    format!("Part of the picture in access unit {au} is absent, since {proof}; {LOSS_REMEDY}.")
}

impl HeaderCheck {
    #[inline]
    pub fn inspect(&mut self, written: &Written, findings: &mut Findings) {
        let unit = written.unit;
        if self.unfinished.is_some()
            || unit.fault.is_some()
            || written.is_unmended
            || !unit.flaws.is_empty()
        {
            self.report(written, findings);
        }
    }

    pub fn conclude(self, findings: &mut Findings) {
        self.unfinished.inspect(|_| findings.note(Note::CutOff));
    }

    #[cold]
    fn report(&mut self, written: &Written, findings: &mut Findings) {
        let unit = written.unit;
        // Further slices of that picture may come as an access unit of their own.
        if let Some((place, rule, text)) = self.unfinished.take().filter(|_| !unit.continues) {
            violate(rule, place, findings, || text);
        }
        // A whole header says best what is wrong, and one fault in it is one violation.
        let is_explained =
            unit.flaws.iter().any(|flaw| matches!(flaw, Flaw::Syntax(..) | Flaw::MissingEnd));
        if let Some(fault) =
            unit.fault.or((written.is_unmended && !is_explained).then_some(UNMENDED))
        {
            self.report_fault(fault, written, findings);
        }
        for &flaw in &unit.flaws {
            let is_of_slices = matches!(
                flaw,
                Flaw::MissingSlice | Flaw::MissingEnd | Flaw::Syntax("slice header", _)
            );
            // The fault says these already: a broken picture, or a VPS that came but cannot be read.
            let is_reported = (is_of_slices && (unit.damaged || unit.header.is_none()))
                || matches!(flaw, Flaw::MissingVps(_));
            if !(is_reported && unit.fault.is_some()) {
                self.report_flaw(flaw, findings);
            }
        }
    }

    fn admits(&mut self, kind: &'static str, place: Place) -> bool {
        self.debounces.entry(kind).or_default().admits(place)
    }

    fn report_fault(&mut self, fault: SyntaxError, written: &Written, findings: &mut Findings) {
        let (unit, place) = (written.unit, findings.place);
        let is_whole = !unit.damaged && !written.is_unmended && unit.picture.is_some();
        let (remedy, kind) = match fault {
            SyntaxError::SlicesDisagree(what) => {
                return violate(Rule::ReferenceStructure, place, findings, || {
                    format!(
                        "The slices of access unit {} differ in their {what}; look for loss \
                         upstream, which can join two pictures, or have the encoder correct them.",
                        unit.index
                    )
                });
            }
            SyntaxError::MissingFirstSlice => {
                return violate(Rule::MissingSlice, place, findings, || {
                    lack_of_slices(unit.index, &fault.to_string())
                });
            }
            SyntaxError::MissingParameterSet(..) => {
                ("have the sender repeat its parameter sets, or set drop-undecodable", Some("sets"))
            }
            // Nothing was lost, so the encoder writes some message wrongly, again and again.
            _ if is_whole => (
                "the picture is whole, but have the encoder correct its headers and SEI",
                Some("messages"),
            ),
            _ => (LOSS_REMEDY, None),
        };
        let part = if is_whole { "Part of access unit" } else { "Access unit" };
        let text = || format!("{part} {} cannot be read, because {fault}; {remedy}.", unit.index);
        let lacks_end =
            matches!(fault, SyntaxError::Truncated(_)) && unit.flaws.contains(&Flaw::MissingEnd);
        if lacks_end && unit.index > 0 {
            self.unfinished = Some((place, Rule::Syntax, text()));
        } else if kind.is_none_or(|kind| self.admits(kind, place)) {
            violate(Rule::Syntax, place, findings, text);
        }
    }

    fn report_flaw(&mut self, flaw: Flaw, findings: &mut Findings) {
        let (place, au) = (findings.place, findings.place.au);
        let by_entry_points =
            || lack_of_slices(au, "its entry points announce rows or tiles that have not come");
        match flaw {
            Flaw::LowSubLayer => findings.note(Note::LowSubLayer),
            Flaw::Reserved(name) => findings.note(Note::Reserved(name)),
            Flaw::MissingEnd => {
                self.unfinished = Some((place, Rule::MissingSlice, by_entry_points()))
            }
            Flaw::MissingSlice => violate(Rule::MissingSlice, place, findings, by_entry_points),
            Flaw::Syntax(header, error) => {
                let (kind, measure) = match error {
                    SyntaxError::OutOfRange { name, value, max, .. } => {
                        (name, (value > max.into()).then_some((value as u64, max.into())))
                    }
                    _ => (header, None),
                };
                if self.admits(kind, place) {
                    let violation = Violation {
                        value_and_limit: measure,
                        ..Violation::new(Check::OutputOrder, Rule::Syntax, place)
                    };
                    findings.violate(violation, || format!("In the {header} of access unit {au}, {error}; look for corruption, or have the encoder correct it."));
                }
            }
            Flaw::MissingVps(id) if self.admits("VPS id", place) => {
                violate(Rule::MissingParameterSet, place, findings, || {
                    format!(
                        "The SPS refers to VPS {id}, which has not arrived; have the sender send it, in band or in codec_data."
                    )
                })
            }
            Flaw::Misplaced(what) if self.admits(what, place) => {
                violate(Rule::ReferenceStructure, place, findings, || {
                    format!(
                        "Access unit {au} has {what}; have the encoder or the muxer correct that, since tools that go by NAL unit headers rely on it."
                    )
                })
            }
            _ => {}
        }
    }
}

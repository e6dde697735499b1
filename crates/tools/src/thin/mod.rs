// SPDX-License-Identifier: MPL-2.0

//! `hevcthin IN OUT`: thins and cuts the H.265 video of a file, and copies the rest.
//!
//! The `request` is what the user asks for. `layout` settles what the output's format can hold,
//! `losses` names the rest, and `choices` sets the options that were not given. A `pass` then takes
//! the video through the core, and all packets through the `writer`.

mod arguments;
mod carried;
mod choices;
mod clock;
mod closing;
mod destination;
mod format;
mod help;
mod in_band;
mod index;
mod layout;
mod losses;
mod muxer;
mod notes;
mod other_codec;
mod own_boxes;
mod pace;
mod pass;
mod queue;
mod request;
mod signals;
mod silence;
mod span;
mod tally;
mod times;
mod timetable;
mod trial;
mod writer;

use crate::input::{Input, Purpose};
use crate::paths::is_standard_output;
use crate::{Outcome, TROUBLE, print, say, text};
use arguments::Arguments;
use destination::Destination;
use format::FileFormat;
use hevcthin_core::{AuSet, Packaging};
use layout::Layout;
use muxer::Style;
use notes::{Notes, Tolerance};
use pass::{Ending, Pass};
use request::Request;
use span::Span;
use std::process::ExitCode;
use tally::{Figures, Tally};

fn thin(
    request: &Request,
    input: &mut Input,
    output: &Destination,
    notes: &mut Notes,
) -> Outcome<Vec<Tally>> {
    if input.opening().summary.description.is_none() {
        return Err("none of its pictures can be decoded, for want of parameter sets".into());
    }
    if request.format.is_mp4() {
        input.even_out_times();
    }
    let style = Style { format: request.format, is_pipe: output.is_pipe(), has_free_tags: false };
    let mut layout = Layout::new(input, request, style, notes)?;
    let cut = Span::new(input, &request.arguments).cut;
    // `drop-aus` counts from the start of the file.
    let drops_aus = request.options.controls.drop_aus != AuSet::default();
    let seeks = request.arguments.start.is_some() && !drops_aus;
    let entry = if seeks { input.find_entry_point(&cut)? } else { None };
    let mut config = choices::complete(request, &layout, cut, input, entry.as_ref())?;
    loop {
        if let Some(entry) = &entry {
            input.seek(entry)?;
        }
        let pass = Pass::new(request, &config, &mut layout, input, output, notes)?;
        match pass.run(input)? {
            Ending::Written(tallies) => {
                closing::warn(request, input, &tallies, notes)?;
                return Ok(tallies);
            }
            Ending::SetsChange => config.packaging = Packaging::SetsAtKeyframes,
            Ending::ClockOverflows if input.source.len.is_some() && !output.is_pipe() => {}
            Ending::ClockOverflows => {
                return Err("two of its pictures are hours apart, which MP4 can hold only from a \
                            file into a file; Matroska can in a pipe too"
                    .into());
            }
        }
        input.rewind()?;
    }
}

fn run(arguments: Arguments) -> Outcome<()> {
    let request = Request::new(arguments)?;
    let arguments = &request.arguments;
    let name = arguments.input.display();
    // Raw H.265 has room for one video.
    let track = arguments.track.or((request.format == FileFormat::Raw).then_some(1));
    let purpose = if request.is_relay { Purpose::Relaying } else { Purpose::Playing };
    signals::catch().map_err(text)?;
    let mut input = Input::open(&arguments.input, track, purpose)
        .map_err(|cause| format!("cannot read {name}: {cause}"))?;
    let output = Destination::create(arguments)?;
    let tolerance = if arguments.strict {
        Tolerance::Nothing
    } else if arguments.allow_loss {
        Tolerance::Tracks
    } else {
        Tolerance::Metadata
    };
    let mut notes = Notes { tolerance, printed: Vec::new() };
    for note in &request.idle_flags {
        notes.warn(note);
    }
    let tallies = match thin(&request, &mut input, &output, &mut notes) {
        Ok(tallies) => tallies,
        // A relay has no end of its own, so losing its reader is no error.
        Err(_) if request.is_relay && output.has_lost_reader() => return Ok(()),
        Err(cause) => return Err(format!("cannot thin {name}: {cause}")),
    };

    let figures = Figures {
        videos: input.videos.iter().map(|video| video.number).zip(tallies).collect(),
        file_bytes_in: input.source.len.unwrap_or(input.bytes_read),
        file_bytes_out: output.commit()?,
    };
    let report = if arguments.json {
        figures.json(&notes.printed)
    } else {
        figures.text(arguments.speed, arguments.cuts())
    };
    if is_standard_output(&arguments.output) {
        say(report.trim_end());
        return Ok(());
    }
    print(&report)
}

/// The whole command.
pub fn main() -> ExitCode {
    match run(Arguments::read()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            say(format!("hevcthin: {cause}"));
            ExitCode::from(TROUBLE)
        }
    }
}

// SPDX-License-Identifier: MPL-2.0

//! One pass from the input through the core into the output.

use super::destination::{Destination, Handle};
use super::format::FileFormat;
use super::layout::Layout;
use super::losses;
use super::muxer::Style;
use super::notes::Notes;
use super::request::Request;
use super::span::Span;
use super::tally::Tally;
use super::times::Times;
use super::writer::Writer;
use crate::Outcome;
use crate::contents::Track;
use crate::input::{self, Block, Input, Item};
use crate::time::PacketTimes;
use ffmpeg_next::Packet;
use ffmpeg_next::media::Type;
use hevcthin_core::host::{EMPTY_HVCC, HeaderSets, HostThinner, HostUnit, Time};
use hevcthin_core::{Config, Output, Packaging, Report, Thinner, Unit, Warning};
use std::collections::BTreeSet;
use std::io::{BufWriter, Write};
use std::sync::Arc;

/// This long after the end of the cut, the other tracks have all passed that end too.
const OVERRUN: Time = Time::from_secs(2);
/// An MP4 index is rarely more than its file's length divided by this, unless the file is small
/// anyway.
const INDEX_SHARE: u64 = 1024;
/// Writing is faster in whole pages.
const PAGE_LEN: u64 = 4096;
const RAW_BUFFER_LEN: usize = 1 << 16;

enum Sink<'a> {
    Raw(BufWriter<Handle>),
    Muxed(Box<Writer<'a>>),
}

pub struct Pass<'a> {
    request: &'a Request,
    /// The user's options with the command's choices.
    config: &'a Config,
    output: &'a Destination,
    style: Style,
    ignored: BTreeSet<usize>,
    /// Whether parameter sets that the file's header has are taken out of the stream.
    strips_sets: bool,
    /// Whether a picture has been written, so that the header's parameter sets are fixed.
    has_started: bool,
    notes: &'a mut Notes,
    sink: Sink<'a>,
    span: Span,
    tally: Tally,
    /// Whether the core wants no more input.
    has_ended: bool,
}

/// The bytes to leave free in front for an MP4 index, so that the samples need not be moved.
fn room_for_index(request: &Request, style: Style, input: &Input) -> u64 {
    match input.source.len {
        Some(len) if style.has_edit_list() && !request.arguments.cuts() => {
            len / INDEX_SHARE / PAGE_LEN * PAGE_LEN
        }
        _ => 0,
    }
}

impl<'a> Pass<'a> {
    pub fn new(
        request: &'a Request,
        config: &'a Config,
        layout: &'a mut Layout,
        input: &Input,
        output: &'a Destination,
        notes: &'a mut Notes,
    ) -> Outcome<Self> {
        let style = layout.style;
        let ignored = layout.ignored.clone();
        let sink = if style.format == FileFormat::Raw {
            let handle = output.start(0).map_err(|error| output.failure(error))?;
            Sink::Raw(BufWriter::with_capacity(RAW_BUFFER_LEN, handle))
        } else {
            Sink::Muxed(Writer::new(layout, output, room_for_index(request, style, input)).into())
        };
        let is_streamed = input.source.len.is_none() || output.is_pipe();
        let stays_hvc1 = is_streamed && &input.video.tag() == b"hvc1";
        Ok(Self {
            request,
            config,
            output,
            style,
            ignored,
            strips_sets: config.packaging == Packaging::AsInput || stays_hvc1,
            has_started: false,
            notes,
            sink,
            span: Span::new(input, &request.arguments),
            tally: Tally::default(),
            has_ended: false,
        })
    }

    /// Takes the hvcC of the output's video, whenever the core gives one. Video with start codes
    /// has none.
    fn set_hvcc(&mut self, hvcc: Option<Vec<u8>>) {
        let Sink::Muxed(writer) = &mut self.sink else { return };
        if !self.style.format.has_hvcc() {
            return;
        }
        if self.has_started
            && let Some(header_sets) = &mut writer.header_sets
        {
            if let Some(hvcc) = hvcc {
                header_sets.note_later_hvcc(&hvcc);
            }
        } else {
            writer.header_sets = Some(HeaderSets::new(hvcc, self.strips_sets));
        }
    }

    fn have_sets_changed(&self) -> bool {
        let Sink::Muxed(writer) = &self.sink else { return false };
        writer.header_sets.as_ref().is_some_and(HeaderSets::has_changed)
    }

    fn take_unit(&mut self, unit: &Unit<Block>) -> Outcome<()> {
        let times = Times::of(unit);
        if let Some(times) = times {
            self.span.add(unit, times);
            self.tally.add(unit, times.dts);
        }
        if !unit.is_kept() {
            return Ok(());
        }
        let can_hide = unit.treatment().rewrites_all();
        let must_hide =
            unit.is_trimmed() && self.config.trim.as_ref().is_some_and(|trim| trim.hides);
        if must_hide && !can_hide {
            let advice =
                if self.style.has_edit_list() { "" } else { "; an MP4 file could hide them" };
            self.notes.lose(&format!("pictures outside the cut are needed and cannot be hidden in this stream, so they are shown{advice}"))?;
        }
        if times.is_some() {
            self.has_started = true;
        }
        match &mut self.sink {
            Sink::Raw(file) => unit
                .pieces()
                .try_for_each(|piece| file.write_all(piece.bytes()))
                .map_err(|error| self.output.failure(error)),
            Sink::Muxed(writer) => {
                writer.add_video(unit, times, self.request.arguments.speed);
                writer.advance(&mut self.span, false)
            }
        }
    }

    fn take(&mut self, output: Output<Block>) -> Outcome<()> {
        match output {
            Output::Unit(unit) => {
                if let Some(hvcc) = unit.codec_data() {
                    self.set_hvcc(Some(hvcc.to_vec()));
                }
                self.take_unit(&unit)?;
            }
            Output::Report(report) => self.take_report(report)?,
            Output::End => self.has_ended = true,
            _ => {}
        }
        Ok(())
    }

    fn take_report(&mut self, report: Report) -> Outcome<()> {
        match report {
            Report::Violation(violation) if self.request.options.host.fail_on_violation => {
                let rule = violation.rule.name();
                return Err(format!(
                    "AU {} breaks the rule {rule}: {}",
                    violation.au, violation.text
                ));
            }
            // This warning's advice is for live pipelines, and the figures give the longest freeze.
            Report::Warning(Warning::Stalled) => {}
            // Only a cut hides pictures then, and `take_unit` has a warning of its own for that.
            Report::Warning(Warning::CannotHide(_)) if self.request.plan.chooser().is_none() => {}
            Report::Warning(warning) => self.notes.warn(&warning.to_string()),
            _ => {}
        }
        Ok(())
    }

    /// Returns `None` if the parameter sets turn out to change, while `Packaging::AsInput` counts
    /// on the header to have them all.
    pub fn run(mut self, input: &mut Input) -> Outcome<Option<Tally>> {
        let mut thinner = Thinner::new(self.config);
        thinner.set_controls(input.skip_opening(&self.request.options.controls));
        thinner.fix_controls(self.request.arguments.changes_speed());
        let trusts_header = self.config.packaging == Packaging::AsInput;
        let mut seen = BTreeSet::new();
        self.set_hvcc(None);
        loop {
            let item = input.next()?.filter(|item| !self.is_past_end(item, input));
            if let Some(Item::Other(packet)) = item {
                let is_first = seen.insert(packet.stream());
                self.take_other(packet, is_first, input)?;
                continue;
            }
            let hvcc = input::feed(&mut thinner, item.as_ref(), |output| self.take(output))?;
            if let Some(Item::Format(format)) = &item {
                if format.length_prefixed {
                    self.set_hvcc(Some(hvcc.unwrap_or_else(|| EMPTY_HVCC.into())));
                } else {
                    self.set_hvcc(None);
                }
            }
            if trusts_header && self.have_sets_changed() {
                return Ok(None);
            }
            if item.is_none() {
                break;
            }
        }
        self.tally.summary = thinner.summary();
        let is_empty_sound =
            |track: &&Track| track.codec.medium() == Type::Audio && !seen.contains(&track.index);
        if !self.request.arguments.cuts() {
            for track in input.contents.tracks.iter().filter(is_empty_sound) {
                self.notes.warn(&format!("{} is empty", track.name()));
            }
        }
        self.finish().map(Some)
    }

    fn is_past_end(&self, item: &Item, input: &Input) -> bool {
        let Item::Video(block, _) = item else { return false };
        let time = block.0.dts_time().or(block.0.pts_time());
        let have_others_ended =
            input.contents.tracks.is_empty() || time > Some(self.span.cut.end + OVERRUN);
        self.has_ended && have_others_ended
    }

    fn take_other(&mut self, packet: Arc<Packet>, is_first: bool, input: &Input) -> Outcome<()> {
        let index = packet.stream();
        if let Sink::Muxed(writer) = &mut self.sink
            && writer.add_other(Arc::unwrap_or_clone(packet), &self.span)
        {
            return writer.advance(&mut self.span, false);
        }
        if is_first
            && !self.ignored.contains(&index)
            && let Some(track) = input.track(index)
        {
            self.notes.lose(&losses::left_out(&track, self.style, input))?;
        }
        Ok(())
    }

    fn finish(mut self) -> Outcome<Tally> {
        if self.tally.pictures == 0 && self.request.arguments.cuts() {
            return Err("it has no picture between --start and --end".into());
        }
        if self.tally.shown == 0 {
            return Err("these settings leave no picture".into());
        }
        if self.span.opens_with_repeat && self.config.trim.is_some() {
            self.notes.warn("OUT opens with repeats of a picture from before the cut; without --fill repeat it would start with the first that is kept");
        }
        match self.sink {
            Sink::Raw(mut file) => file.flush().map_err(|error| self.output.failure(error))?,
            Sink::Muxed(mut writer) => {
                writer.advance(&mut self.span, true)?;
                for loss in &writer.losses {
                    self.notes.lose(loss)?;
                }
                writer.finish(&self.span)?;
            }
        }
        Ok(self.tally)
    }
}

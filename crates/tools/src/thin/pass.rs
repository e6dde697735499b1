// SPDX-License-Identifier: MPL-2.0

//! One pass from the input through the core into the output. Each video has a thinner of its own.

use super::destination::{Destination, Handle};
use super::format::FileFormat;
use super::layout::{Layout, keeps_layers, lose_track};
use super::losses;
use super::muxer::Style;
use super::notes::Notes;
use super::other_codec::OtherCodec;
use super::pace::Pace;
use super::request::Request;
use super::span::Span;
use super::tally::Tally;
use super::times::Times;
use super::writer::Writer;
use crate::Outcome;
use crate::contents::Track;
use crate::input::{self, Block, Container, Edits, Input, Item, LONGEST_INTERLEAVE, Video};
use crate::time::{EARLIEST, PacketTimes};
use ffmpeg_next::Packet;
use ffmpeg_next::media::Type;
use hevcthin_core::host::{EMPTY_HVCC, FillNeed, HeaderSets, HostThinner, Time};
use hevcthin_core::{Config, Output, Packaging, Report, Thinner, Unit, Warning};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufWriter, Write};
use std::sync::Arc;

/// This long after the end of the cut, subtitles and data have passed that end too.
const OVERRUN: Time = Time::from_secs(2);
/// An MP4 index is rarely more than its file's length divided by this, unless the file is small
/// anyway.
const INDEX_SHARE: u64 = 1024;
/// Writing is faster in whole pages.
const PAGE_LEN: u64 = 4096;
const RAW_BUFFER_LEN: usize = 1 << 16;

pub enum Ending {
    /// With a tally for each video.
    Written(Vec<Tally>),
    /// The parameter sets change, while `Packaging::AsInput` counts on the header to have them all.
    SetsChange,
    /// Two pictures are too far apart for the clock of their track. The layout now has a coarser one.
    ClockOverflows,
}

enum Sink<'a> {
    Raw(BufWriter<Handle>),
    Muxed(Box<Writer<'a>>),
}

/// How far one video has come.
#[derive(Default)]
struct VideoState {
    /// Whether parameter sets that the file's header has are taken out of the stream.
    strips_sets: bool,
    /// Whether a picture has been written, so that the header's parameter sets are fixed.
    has_started: bool,
    /// Whether its thinner wants no more input.
    has_ended: bool,
    other_codec: OtherCodec,
    tally: Tally,
}

pub struct Pass<'a> {
    request: &'a Request,
    /// The user's options with the command's choices.
    config: &'a Config,
    output: &'a Destination,
    style: Style,
    /// Whether OUT's edit list leaves out all that lies outside the cut.
    is_cut_by_edit_list: bool,
    ignored: BTreeSet<usize>,
    notes: &'a mut Notes,
    sink: Sink<'a>,
    /// These two are in the order of `Input::videos`.
    videos: Vec<VideoState>,
    spans: Vec<Span>,
    /// The time of the last packet of each other track that has had one, by its index.
    others: BTreeMap<usize, Time>,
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
            let room = room_for_index(request, style, input);
            Sink::Muxed(Writer::new(layout, output, room, Pace::of(request)).into())
        };
        let is_streamed = input.source.len.is_none() || output.is_pipe();
        let state_of = |video: &Video| {
            // Under the tag `hvc1`, FFmpeg 9 strips the parameter sets of higher layers too.
            let stays_hvc1 =
                is_streamed && &video.track.tag() == b"hvc1" && !keeps_layers(video, &request.plan);
            let strips_sets = config.packaging == Packaging::AsInput || stays_hvc1;
            VideoState { strips_sets, ..VideoState::default() }
        };
        Ok(Self {
            request,
            config,
            output,
            style,
            is_cut_by_edit_list: style.has_edit_list() && input.edits() != Edits::CutsInside,
            ignored,
            notes,
            sink,
            videos: input.videos.iter().map(state_of).collect(),
            spans: input.videos.iter().map(|_| Span::new(input, &request.arguments)).collect(),
            others: BTreeMap::new(),
        })
    }

    /// Takes the hvcC of a video of the output, whenever the core gives one. Video with start codes
    /// has none.
    fn set_hvcc(&mut self, video: usize, hvcc: Option<Vec<u8>>) {
        let Sink::Muxed(writer) = &mut self.sink else { return };
        if !self.style.format.has_hvcc() {
            return;
        }
        let state = &self.videos[video];
        let lane = &mut writer.videos[video];
        if state.has_started
            && let Some(header_sets) = &mut lane.header_sets
        {
            if let Some(hvcc) = hvcc {
                header_sets.note_later_hvcc(&hvcc);
            }
        } else {
            lane.header_sets = Some(HeaderSets::new(hvcc, state.strips_sets));
        }
    }

    /// Why the pass cannot go on, if it cannot.
    fn early_ending(&self) -> Option<Ending> {
        let Sink::Muxed(writer) = &self.sink else { return None };
        let mut headers = writer.videos.iter().flat_map(|lane| &lane.header_sets);
        if self.config.packaging == Packaging::AsInput && headers.any(HeaderSets::has_changed) {
            return Some(Ending::SetsChange);
        }
        writer.has_overflowed.then_some(Ending::ClockOverflows)
    }

    fn take_unit(&mut self, video: usize, unit: &Unit<Block>) -> Outcome<()> {
        let times = Times::of(unit);
        if let Some(times) = times {
            self.spans[video].add(unit, times);
            self.videos[video].tally.add(unit, times);
        }
        if !unit.is_kept() {
            return Ok(());
        }
        if unit.is_trimmed() && !unit.is_hidden() {
            let cause = "pictures outside the cut are needed and cannot be hidden in this stream";
            if self.is_cut_by_edit_list {
                self.notes
                    .warn(&format!("{cause}, so players that ignore the edit list show them"));
            } else {
                let advice =
                    if self.style.has_edit_list() { "" } else { "; an MP4 file could hide them" };
                self.notes.lose(&format!("{cause}, so they are shown{advice}"))?;
            }
        }
        if times.is_some() {
            self.videos[video].has_started = true;
        }
        match &mut self.sink {
            Sink::Raw(file) => unit
                .pieces()
                .try_for_each(|piece| file.write_all(piece.bytes()))
                .map_err(|error| self.output.failure(error)),
            Sink::Muxed(writer) => {
                writer.add_video(video, unit, times, self.request.arguments.speed);
                Ok(())
            }
        }
    }

    /// Writes what is due, after an item of the input.
    fn advance(&mut self) -> Outcome<()> {
        match &mut self.sink {
            Sink::Raw(file) if self.request.is_relay => {
                file.flush().map_err(|error| self.output.failure(error))
            }
            Sink::Raw(_) => Ok(()),
            Sink::Muxed(writer) => writer.advance(&mut self.spans, false, self.notes),
        }
    }

    fn take(&mut self, video: usize, output: Output<Block>) -> Outcome<()> {
        match output {
            Output::Unit(unit) => {
                if let Some(hvcc) = unit.codec_data() {
                    self.set_hvcc(video, Some(hvcc.to_vec()));
                }
                self.take_unit(video, &unit)?;
            }
            Output::Held(unit) => {
                if let Some(times) = Times::of(&unit) {
                    self.spans[video].note_held(&unit, times);
                    self.videos[video].tally.note_input(&unit, times.dts);
                }
            }
            Output::Report(report) => self.take_report(report)?,
            Output::End => self.videos[video].has_ended = true,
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
            Report::Warning(warning) => self.notes.warn(&self.request.adviser().word(warning)),
            _ => {}
        }
        Ok(())
    }

    fn thinner_for(&self, video: &Video) -> Thinner<Block> {
        let mut thinner = Thinner::new(self.config);
        thinner.set_controls(video.skip_opening(&self.request.options.controls));
        thinner.fix_controls(self.request.arguments.changes_speed());
        // In Matroska, Firefox 153 can start at no other keyframe. And after a seek to a CRA picture,
        // FFmpeg 8.1 with frame threads can get the pictures among hidden ones wrong.
        if self.style.format.has_hvcc() {
            thinner.prefer_idr_pictures();
        }
        // These formats do not say where a picture ends.
        if self.request.is_relay && !self.style.format.has_hvcc() {
            thinner.expect_lagging_reader();
        }
        // Media Source Extensions stall at a hole between two fragments. A relay writes each sample
        // before it knows how long that lasts, so no pause may be longer than it reckons with.
        if self.style.is_fragmented() {
            let is_relay = self.request.is_relay;
            thinner.set_fill_need(if is_relay {
                FillNeed::AlwaysUnseen
            } else {
                FillNeed::IfReordered
            });
        }
        thinner
    }

    /// Gives the thinner of a video an item, or the end of the input.
    fn feed(
        &mut self,
        video: usize,
        thinner: &mut Thinner<Block>,
        item: Option<&Item>,
    ) -> Outcome<()> {
        let hvcc = input::feed(thinner, item, |output| self.take(video, output))?;
        if let Some(Item::Format(_, format)) = item {
            let hvcc = format.length_prefixed.then(|| hvcc.unwrap_or_else(|| EMPTY_HVCC.into()));
            self.set_hvcc(video, hvcc);
        }
        Ok(())
    }

    pub fn run(mut self, input: &mut Input) -> Outcome<Ending> {
        let mut thinners = Vec::from_iter(input.videos.iter().map(|video| self.thinner_for(video)));
        for video in 0..thinners.len() {
            self.set_hvcc(video, None);
        }
        let may_change_codec =
            matches!(input.source.container, Container::Transport | Container::Programme);
        while let Some(item) = input.next()?
            && !self.is_past_end(&item, input)
        {
            match item {
                Item::Other(packet) => self.take_other(packet, input)?,
                Item::Video(video, block, details) if may_change_codec => {
                    if let Some(block) = self.h265_part(video, block, input)? {
                        let item = Item::Video(video, block, details);
                        self.feed(video, &mut thinners[video], Some(&item))?;
                    }
                }
                Item::Format(video, _) | Item::Video(video, ..) => {
                    self.feed(video, &mut thinners[video], Some(&item))?;
                }
            }
            if let Some(ending) = self.early_ending() {
                return Ok(ending);
            }
            self.advance()?;
        }
        for (video, thinner) in thinners.iter_mut().enumerate() {
            self.feed(video, thinner, None)?;
            self.videos[video].tally.summary = thinner.summary();
        }
        if let Some(ending) = self.early_ending() {
            return Ok(ending);
        }
        self.warn_of_empty_sound(input);
        self.finish()
    }

    /// Video of another codec counts as a lost track, unless it lies outside the cut.
    fn h265_part(&mut self, video: usize, block: Block, input: &Input) -> Outcome<Option<Block>> {
        let is_inside = block.0.pts_time().is_some_and(|pts| self.spans[video].cut.contains(&pts));
        let other_codec = &mut self.videos[video].other_codec;
        let part = other_codec.h265_part(block);
        if other_codec.is_running && is_inside {
            let name = input.videos[video].track.name();
            let loss =
                format!("{name} changes to another codec on the way, which cannot be thinned");
            self.notes.lose_track(&loss, Type::Video)?;
        }
        Ok(part)
    }

    fn warn_of_empty_sound(&mut self, input: &Input) {
        let is_empty_sound = |track: &&Track| {
            track.codec.medium() == Type::Audio && !self.others.contains_key(&track.index)
        };
        if !self.request.arguments.cuts() {
            for track in input.contents.tracks.iter().filter(is_empty_sound) {
                self.notes.warn(&format!("{} is empty", track.name()));
            }
        }
    }

    /// Whether `item` shows that nothing more is to come that lies inside the cut.
    fn is_past_end(&self, item: &Item, input: &Input) -> bool {
        let Item::Video(_, block, _) = item else { return false };
        if !self.videos.iter().all(|video| video.has_ended) {
            return false;
        }
        let end = self.spans[0].cut.end;
        let time = block.0.dts_time().or(block.0.pts_time());
        let has_passed_end = |track: &Track| {
            if track.codec.medium() != Type::Audio {
                return time > Some(end + OVERRUN);
            }
            // A file may store its sound seconds behind its video.
            self.others.get(&track.index) >= Some(&end) || time > Some(end + LONGEST_INTERLEAVE)
        };
        input.contents.tracks.iter().all(has_passed_end)
    }

    fn take_other(&mut self, packet: Arc<Packet>, input: &Input) -> Outcome<()> {
        let index = packet.stream();
        let is_first = self.others.insert(index, packet.pts_time().unwrap_or(EARLIEST)).is_none();
        if let Sink::Muxed(writer) = &mut self.sink
            && writer.add_other(Arc::unwrap_or_clone(packet), &self.spans[0], self.notes)?
        {
            return Ok(());
        }
        if !is_first || self.ignored.contains(&index) {
            return Ok(());
        }
        let Some(track) = input.track(index) else { return Ok(()) };
        let arguments = &self.request.arguments;
        if track.codec.medium() == Type::Audio && arguments.drops_sound() {
            return Ok(());
        }
        let loss = losses::left_out(&track, self.style, input);
        // To pick a video is to pick its programme.
        if arguments.track.is_some() && input.is_of_other_programme(&track) {
            self.notes.warn(&loss);
            return Ok(());
        }
        lose_track(&loss, &track, self.style, self.notes)
    }

    fn finish(mut self) -> Outcome<Ending> {
        let tallies = Vec::from_iter(self.videos.into_iter().map(|video| video.tally));
        if tallies.iter().all(|tally| tally.pictures == 0) && self.request.arguments.cuts() {
            return Err("it has no picture between --start and --end".into());
        }
        if tallies.iter().all(|tally| tally.shown == 0) {
            return Err("these settings leave no picture".into());
        }
        match self.sink {
            Sink::Raw(mut file) => file.flush().map_err(|error| self.output.failure(error))?,
            Sink::Muxed(mut writer) => {
                writer.advance(&mut self.spans, true, self.notes)?;
                if writer.has_overflowed {
                    return Ok(Ending::ClockOverflows);
                }
                writer.finish(&self.spans)?;
            }
        }
        Ok(Ending::Written(tallies))
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Bytes in, pictures out.
//!
//! `intake` finds the access units in the blocks. Each then goes through the stages `extract`,
//! `picture` and `timing`, and is handed on in decoding order. Its place in output order, and a PTS
//! that is derived from that, may only come with a later one.

mod block_info;
mod format;
mod intake;
mod parsed;
mod recognition;

pub use block_info::{BlockDetails, BlockInfo};
pub use format::{Format, Playback};
pub use parsed::Parsed;

use crate::extract::Extractor;
use crate::h265::{CodecData, Delimiting, Framed, MAX_TEMPORAL_ID, Nal, Source, Spans};
use crate::options::{Controls, Plan};
use crate::picture::{AccessUnit, LossTracker, Reader};
use crate::report::{Error, Reports};
use crate::time::Time;
use crate::timing::{Placed, Stamper, opening};
use intake::{Intake, MAX_ACCESS_UNIT_LEN, Taken};
use std::collections::VecDeque;
use std::sync::Arc;

/// What hev1 input without `codec_data` is taken to have.
const USUAL_LENGTH_SIZE: u8 = 4;

pub struct Parser<B> {
    intake: Intake<B>,
    extractor: Option<Box<Extractor>>,
    reader: Reader,
    losses: LossTracker,
    stamper: Stamper,
    controls: Arc<Controls>,
    playback: Playback,
    has_format: bool,
    /// The last `codec_data` that the reader was given.
    codec_data: Option<CodecData>,
    /// Whether a decoder starts afresh at the next picture, provided that it is a keyframe.
    may_restart: bool,
    /// Whether access units wait for the first timestamp, to be counted back from it.
    awaits_first_timestamp: bool,
    /// The access units whose headers are read, and whose times are not filled in yet.
    unstamped: VecDeque<Parsed<B>>,
    /// The pictures whose turn in output order has come since `take_placed`.
    placed: Vec<Placed>,
}

impl<B: AsRef<[u8]> + Clone> Parser<B> {
    pub fn new(plan: &Plan) -> Self {
        Self {
            intake: Intake::new(Delimiting::default()),
            extractor: Extractor::new(plan),
            reader: Reader::new(plan),
            losses: LossTracker::default(),
            stamper: Stamper::new(plan.fallback_framerate),
            controls: Arc::default(),
            playback: Playback::default(),
            has_format: false,
            codec_data: None,
            may_restart: false,
            awaits_first_timestamp: false,
            unstamped: VecDeque::new(),
            placed: Vec::new(),
        }
    }

    /// Returns how the NAL units are told apart, and the `codec_data` of the pictures it gives.
    pub fn set_format(
        &mut self,
        format: &Format,
    ) -> Result<(Delimiting, Option<CodecData>), Error> {
        let mut delimiting = Delimiting::StartCodes;
        let mut codec_data = None;
        if format.length_prefixed {
            let parsed = format.codec_data.as_deref().map(CodecData::parse).transpose();
            codec_data = parsed.map_err(|error| Error::CodecData(error.to_string()))?;
            let length_size =
                codec_data.as_ref().map_or(USUAL_LENGTH_SIZE, |data| data.length_size);
            delimiting = Delimiting::Lengths(length_size);
            self.intake.trust();
        }
        self.has_format = true;
        self.stamper.set_format_rate(format.frame_rate);
        self.intake.set_delimiting(delimiting);
        if let Some(extractor) = &mut self.extractor {
            codec_data = extractor.set_format(delimiting, codec_data);
        }
        if let Some(new) = &codec_data
            && codec_data != self.codec_data
        {
            self.reader.read_codec_data(new);
            self.codec_data = Some(new.clone());
        }
        Ok((delimiting, codec_data))
    }

    /// For the access units that it reads from here on.
    pub fn set_controls(&mut self, controls: &Arc<Controls>) {
        self.intake.set_joins_sei_to_picture(controls.can_thin(MAX_TEMPORAL_ID));
        self.controls = controls.clone();
    }

    pub fn set_playback(&mut self, playback: Playback) {
        self.playback = playback;
        self.stamper.set_direction(playback.rate < 0.0);
    }

    pub fn start_stream(&mut self) {
        self.may_restart = true;
    }

    /// Input without timestamps starts at `origin`.
    pub fn start_segment(&mut self, origin: Time, expects_timestamps: bool) {
        self.stamper.restart(origin);
        self.awaits_first_timestamp = expects_timestamps;
    }

    /// For input that a decoder takes up afresh.
    pub fn restart_decoder(&mut self) {
        if let Some(extractor) = &mut self.extractor {
            extractor.restart();
        }
        self.reader.restart();
        self.losses = LossTracker::default();
        self.stamper.restart_decoder();
    }

    pub fn push(&mut self, block: B, details: BlockDetails) {
        self.intake.push(block, details);
    }

    /// In place of `read` and `pop`: a copy of an access unit that another parser has read.
    pub fn adopt(&mut self, other: &Parsed<B>) -> Parsed<B> {
        self.stamper.follow(&other.unit, &mut self.placed);
        self.intake.trust();
        other.copy_with(self.controls.clone())
    }

    /// Takes an access unit out of the input, for `pop` to give. Returns false if none is complete.
    /// With `drains`, the end of the input completes one.
    pub fn read(&mut self, drains: bool, reports: &mut Reports) -> Result<bool, Error> {
        let is_partial = |bytes: &dyn Source, nals: &[Nal]| self.reader.is_partial(bytes, nals);
        let Some(len) = self.intake.next_len(drains, is_partial)? else { return Ok(false) };
        let Taken { unit, bytes, own_block_at } = self.intake.take(len);
        let mut parsed = Parsed {
            restarts_decoder: self.restarts_at(&unit),
            unit,
            bytes,
            unextracted: None,
            codec_data: None,
            controls: self.controls.clone(),
            own_block_at,
            awaited_next: false,
        };
        if parsed.restarts_decoder {
            self.restart_decoder();
        }
        self.extract(&mut parsed, reports)?;
        self.read_headers(&mut parsed);
        self.unstamped.push_back(parsed);
        Ok(true)
    }

    /// Whether a decoder starts afresh at this access unit, as in trick play or with a new stream.
    fn restarts_at(&mut self, unit: &AccessUnit) -> bool {
        let starts_gop_in_reverse = self.playback.rate < 0.0 && unit.discont;
        self.may_restart |= self.playback.key_units || starts_gop_in_reverse;
        if !self.may_restart {
            return false;
        }
        let Some(slice) = unit.nals.iter().find(|nal| nal.header.is_base_slice()) else {
            return false;
        };
        self.may_restart = false;
        slice.header.nal_type.is_irap()
    }

    fn extract(&mut self, parsed: &mut Parsed<B>, reports: &mut Reports) -> Result<(), Error> {
        let Some(extractor) = &mut self.extractor else { return Ok(()) };
        let Parsed { unit, bytes, unextracted, codec_data, .. } = parsed;
        let nals = std::mem::take(&mut unit.nals);
        let mut framed = Framed { nals, damaged: unit.damaged, is_void: false };
        let mut arrived = Spans::default();
        *codec_data = extractor.apply(&mut framed, bytes, &mut arrived, reports)?.map(Box::new);
        if arrived.len() > 0 {
            *unextracted = Some(Box::new(arrived));
        }
        unit.nals = framed.nals;
        unit.damaged = framed.damaged;
        unit.is_void = framed.is_void;
        Ok(())
    }

    fn read_headers(&mut self, parsed: &mut Parsed<B>) {
        let Parsed { unit, bytes, codec_data, controls, .. } = parsed;
        if let Some(codec_data) = codec_data {
            self.reader.read_codec_data(codec_data);
        }
        self.reader.read(bytes, bytes.len(), controls.drop_undecodable, unit);
        self.stamper.inspect(unit);
        self.losses.follow(unit);
        self.intake.observe(unit);
        parsed.awaited_next = self.intake.ignores_end_claims();
    }

    /// The next access unit that is ready to go on, with its times filled in. With `must_decide`,
    /// those times wait for no later picture.
    pub fn pop(&mut self, must_decide: bool) -> Option<Parsed<B>> {
        if self.unstamped.is_empty() {
            return None;
        }
        if self.awaits_first_timestamp {
            let must_decide = must_decide || self.holds_too_much();
            let mut units =
                Vec::from_iter(self.unstamped.iter_mut().map(|parsed| &mut *parsed.unit));
            if !opening::count_back(&mut units, must_decide) {
                return None;
            }
            self.awaits_first_timestamp = false;
        }
        if self.awaits_first_dts() {
            let units = self.unstamped.iter().map(|parsed| &*parsed.unit);
            let earliest = opening::earliest_pts(units, must_decide || self.holds_too_much())?;
            self.stamper.expect_pts(earliest);
        }
        let mut parsed = self.unstamped.pop_front()?;
        self.stamper.stamp(&mut parsed.unit, &mut self.placed);
        Some(parsed)
    }

    /// Whether the next access unit gets the first of a series of derived decoding times. Input
    /// that skips from keyframe to keyframe has no reordered pictures to wait for.
    fn awaits_first_dts(&self) -> bool {
        let next = self.unstamped.front();
        !self.playback.key_units
            && next.is_some_and(|parsed| self.stamper.starts_deriving_dts(&parsed.unit))
    }

    fn holds_too_much(&self) -> bool {
        let bytes: usize = self.unstamped.iter().map(|parsed| parsed.arrived().len()).sum();
        bytes > MAX_ACCESS_UNIT_LEN
    }

    /// How many access units it has read and not handed on.
    pub fn held(&self) -> usize {
        self.unstamped.len()
    }

    /// Whether it has bytes that it has not read.
    pub fn has_bytes(&self) -> bool {
        !self.intake.is_empty()
    }

    /// Gives every picture that it has handed on its turn in output order, for `take_placed`.
    pub fn flush_order(&mut self) {
        self.stamper.flush(&mut self.placed);
    }

    /// The pictures whose turn in output order has come since the last call.
    pub fn take_placed(&mut self) -> impl Iterator<Item = Placed> {
        self.placed.drain(..)
    }

    /// Discards the bytes that it has not read, and gives up the access units that it has.
    pub fn discard(&mut self) -> VecDeque<Parsed<B>> {
        self.intake.clear();
        std::mem::take(&mut self.unstamped)
    }

    /// Fails unless what has come is H.265.
    pub fn check_recognised(&self) -> Result<(), Error> {
        self.intake.check_end(true)
    }

    /// The same, but a stream whose format was given may also be empty.
    pub fn check_at_end(&self) -> Result<(), Error> {
        self.intake.check_end(!self.has_format)
    }
}

/// The access units of a bundled stream at 30 fps, for the unit tests of later stages.
#[cfg(test)]
pub fn parse_bundled(name: &str) -> Vec<AccessUnit> {
    let bytes = std::fs::read(format!("../../tests/streams/{name}.h265")).unwrap();
    let mut parser = Parser::new(&Plan::default());
    let mut units = Vec::new();
    parser.stamper.set_format_rate(crate::time::FrameRate::new(30, 1));
    parser.push(&bytes[..], BlockDetails::default());
    while parser.read(true, &mut Reports::default()).unwrap() {
        units.push(*parser.pop(true).unwrap().unit);
    }
    parser.flush_order();
    for Placed { index, derived_pts } in parser.take_placed() {
        units[index as usize].stamps.pts = derived_pts;
    }
    units
}

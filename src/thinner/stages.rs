// SPDX-License-Identifier: MPL-2.0

//! The one way that each access unit takes: extract, read, stamp, select, rewrite, check.

use super::Format;
use super::queue::{Queue, Record};
use crate::conformance::Checks;
use crate::extract::Extractor;
use crate::h265::MAX_TEMPORAL_ID;
use crate::h265::codec_data::CodecData;
use crate::h265::nal::Delimiting;
use crate::options::{Config, Controls};
use crate::picture::Reader;
use crate::picture::portrait::Portrait;
use crate::picture::timestamps::Stamper;
use crate::report::{Error, Report, Summary};
use crate::rewrite::{Rewriter, Subject};
use crate::select::{Ahead, Cause, Chooser, Decision, Recoding, Selector};
use std::collections::VecDeque;

const LONG_START_CODE: usize = 4;

pub struct Stages {
    extractor: Option<Box<Extractor>>,
    pub reader: Reader,
    pub stamper: Stamper,
    pub chooser: Option<Chooser>,
    pub selector: Selector,
    pub rewriter: Rewriter,
    pub checks: Checks,
    pub reports: VecDeque<Report>,
    codec_data: Option<CodecData>,
    /// The last record of extraction, as it leaves.
    pub extracted_record: Vec<u8>,
    counts: Summary,
    portrait: Portrait,
}

impl Stages {
    pub fn new(config: &Config) -> Self {
        let mut reports = VecDeque::new();
        Self {
            extractor: Extractor::new(config),
            extracted_record: Vec::new(),
            reader: Reader::new(config),
            stamper: Stamper::new(config.fallback_framerate),
            chooser: Chooser::new(config),
            selector: Selector::new(config),
            rewriter: Rewriter::new(config, &mut reports),
            checks: Checks::new(config),
            reports,
            codec_data: None,
            portrait: Portrait::default(),
            counts: Summary { duration: Some(0), ..Summary::default() },
        }
    }

    /// Returns `codec_data` as it leaves.
    pub fn set_format(
        &mut self,
        format: &Format,
        delimiting: Delimiting,
        mut codec_data: Option<CodecData>,
    ) -> Option<Vec<u8>> {
        self.stamper.caps_rate = format.frame_rate;
        self.chooser.iter_mut().for_each(|chooser| chooser.caps_rate = format.frame_rate);
        self.rewriter.set_frame_rate(format.frame_rate);
        self.rewriter.set_delimiting(delimiting);
        if let Some(extractor) = &mut self.extractor {
            codec_data = extractor.set_format(delimiting, codec_data);
        }
        self.checks.set_out_of_band_size(0);
        let codec_data = codec_data?;
        if self.codec_data.as_ref() != Some(&codec_data) {
            self.reader.read_codec_data(&codec_data);
        }
        Some(self.leave_with(&codec_data))
    }

    /// Makes `codec_data` that of the access units that are decided from here on.
    #[cold]
    fn leave_with(&mut self, codec_data: &CodecData) -> Vec<u8> {
        let sizes = codec_data.nals().map(|(_, bytes)| (LONG_START_CODE + bytes.len()) as u64);
        self.checks.set_out_of_band_size(sizes.sum());
        // A decoder starts over only with a new record, which outdates the sets before it.
        if self.codec_data.replace(codec_data.clone()).as_ref() != Some(codec_data) {
            self.rewriter.read_codec_data(codec_data);
        }
        self.rewriter.edit_codec_data(codec_data)
    }

    #[inline]
    pub fn extract<B: AsRef<[u8]> + Clone>(&mut self, record: &mut Record<B>) -> Result<(), Error> {
        let Some(extractor) = &mut self.extractor else { return Ok(()) };
        let Record { candidate, bytes, source, codec_data, .. } = record;
        *codec_data =
            extractor.apply(&mut candidate.unit, bytes, source, &mut self.reports)?.map(Box::new);
        codec_data.iter().for_each(|new| self.reader.read_codec_data(new));
        Ok(())
    }

    /// For input that a decoder takes up afresh.
    pub fn restart_input(&mut self) {
        self.extractor.iter_mut().for_each(|extractor| extractor.restart());
        self.reader.restart();
    }

    /// For a decoder that starts afresh. The reader, which is ahead, is told on its own.
    pub fn restart_output(&mut self) {
        self.checks.conclude(&mut self.reports);
        self.selector.restart_decoder();
        self.rewriter.restart();
    }

    /// For a seek, or the end of the stream.
    pub fn restart(&mut self) {
        self.restart_output();
        self.restart_input();
        self.chooser.iter_mut().for_each(Chooser::restart);
        self.selector.restart();
    }

    #[inline]
    pub fn read<B: AsRef<[u8]> + Clone>(&mut self, record: &mut Record<B>) {
        let unit = &mut record.candidate.unit;
        record.was_stamped = unit.stamps.pts.or(unit.stamps.dts).is_some();
        self.reader.read(&record.bytes, record.bytes.len(), record.controls.drop_undecodable, unit);
    }

    #[inline]
    pub fn stamp<B: AsRef<[u8]> + Clone>(&mut self, record: &mut Record<B>) {
        self.stamper.stamp(&mut record.candidate.unit);
        self.enter(record);
    }

    /// Tells the later stages of an access unit that is read and stamped.
    #[inline]
    pub fn enter<B: AsRef<[u8]> + Clone>(&mut self, record: &mut Record<B>) {
        self.counts.bytes_in += record.arrived().len() as u64;
        let unit = &record.candidate.unit;
        record.waited_for = self.rewriter.needs_next_picture(unit).into();
        record.candidate.class = self.selector.classify(unit);

        self.portrait.add(unit);
        if unit.counts() {
            self.counts.aus_in += 1;
            let duration = self.counts.duration.filter(|_| unit.time.trusted);
            self.counts.duration = duration.map(|duration| duration.saturating_add(unit.time.step));
        }
        if let Some(chooser) = &mut self.chooser {
            record.candidate.wish = chooser.enter(&record.candidate);
        }
    }

    /// `ends` says that nothing follows those in `queue`.
    #[inline]
    pub fn decide<B: AsRef<[u8]> + Clone>(
        &mut self,
        record: &Record<B>,
        controls: &Controls,
        queue: &Queue<B>,
        lookahead: usize,
        ends: bool,
    ) -> Decision {
        if record.starts_anew {
            self.restart_output();
        }
        if let Some(codec_data) = &record.codec_data {
            self.extracted_record = self.leave_with(codec_data);
        }
        let (unit, later) = (&record.candidate.unit, queue.records());
        let candidates = || later.iter().map(|record| &record.candidate);
        let ahead = Ahead {
            pictures: candidates()
                .take(lookahead)
                .filter(|candidate| candidate.unit.header.is_some()),
            reaches_end: ends && later.len() < lookahead,
        };
        let growth = |recoding: &Recoding| self.rewriter.growth_bound(unit, recoding);
        let decision =
            self.selector.decide(&record.candidate, controls, &ahead, growth, &mut self.reports);
        let subject = Subject {
            unit,
            bytes: &record.bytes,
            max_temporal_id: match decision.recoding.is_flattened {
                true => MAX_TEMPORAL_ID,
                false => controls.max_temporal_id,
            },
            rasl_follows: candidates().next().is_some_and(|next| next.unit.role.rasl),
        };
        if !decision.leaves() {
            self.rewriter.skip(&subject, &mut self.reports);
            self.checks.skip(unit);
            return decision;
        }
        let spares = self.selector.spares();
        let leaving = self.rewriter.rewrite(&subject, &decision, spares, &mut self.reports);
        self.checks.inspect(&leaving, controls.post_hrd, &mut self.reports);
        self.selector.charge(unit, &decision, leaving.size.total, &mut self.reports);
        self.counts.aus_repeated += u64::from(decision.is_repeated);
        self.counts.aus_out += u64::from(unit.counts());
        self.counts.aus_hidden += u64::from(decision.recoding.is_hidden);
        self.counts.bytes_out += leaving.size.total;
        // A buffer of timing messages alone has nothing left once they are stripped.
        match leaving.size.total {
            0 => Decision { removal: Some(Cause::Dependency), is_repeated: false, ..decision },
            _ => decision,
        }
    }

    pub fn summary(&self) -> Summary {
        let mut summary =
            Summary { description: self.portrait.description(), ..self.counts.clone() };
        summary.tile_set_ids = self.portrait.tile_set_ids();
        summary.duration.take_if(|duration| *duration == 0);
        self.checks.summarise(&mut summary);
        summary
    }
}

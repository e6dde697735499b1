//! Makes of each kept access unit what a decoder needs, now that others are gone.

mod carry;
mod editor;
mod layout;
mod persistent;
mod references;
mod sets;
mod slices;
mod timing;

pub use layout::{Layout, Part};

use crate::h265::MAX_TEMPORAL_ID;
use crate::h265::codec_data::CodecData;
use crate::h265::delimiter::{ANY_SLICE_TYPE, Delimiter};
use crate::h265::nal::{Delimiting, HEADER_LEN, NalHeader};
use crate::h265::spans::Source;
use crate::options::{Config, DelimiterPoc, FrameRate, HrdModel, TimingInfo};
use crate::picture::AccessUnit;
use crate::picture::leaving::{Claim, Coded, Leaving};
use crate::picture::parameter_sets::ActiveSets;
use crate::picture::removal::irap_offsets;
use crate::report::{Report, Warning};
use crate::select::{Decision, Recoding};
use editor::{Editor, Edits};
use references::ReferenceWriter;
use sets::SetEditor;
use slices::SliceEdit;
use std::collections::VecDeque;
use std::sync::Arc;
use timing::TimingWriter;
use timing::claims::Claims;
use timing::parameters::TickSource;
use timing::source_times::Reading;

/// The most bytes of a delimiter with a POC.
const DELIMITER_BOUND: u64 = 13;
/// The most bytes of a picture timing message, or of a buffering period's fixed part.
const TIMING_BOUND: u64 = 24;
/// The most bytes that one schedule takes in a buffering period or an SPS, with its escapes.
const SCHEDULE_BOUND: u64 = 27;

/// An access unit, and its circumstances.
pub struct Subject<'a> {
    pub unit: &'a AccessUnit,
    pub bytes: &'a dyn Source,
    pub max_temporal_id: u8,
    pub rasl_follows: bool,
}

pub struct Rewriter {
    delimiter_poc: DelimiterPoc,
    timing_info: TimingInfo,
    model: HrdModel,
    caps_rate: Option<FrameRate>,
    editor: Editor,
    references: ReferenceWriter,
    claims: Claims,
    timing: TimingWriter,
    timing_rbsp: Vec<u8>,
    payload: Vec<u8>,
    /// The parameter sets of the last picture, as they left.
    sets: Option<Arc<ActiveSets>>,
    warned_of_captions: bool,
    warned_of_hiding: bool,
    warned_of_delay: bool,
}

impl Rewriter {
    pub fn new(config: &Config, reports: &mut VecDeque<Report>) -> Self {
        let mut warn = |property: &'static str| {
            reports.push_back(Report::Warning(Warning::NeedsSliceHeaders(property)))
        };
        let mut timing_info = config.timing_info;
        if !config.reads_slices() && std::mem::take(&mut timing_info) != TimingInfo::Keep {
            warn("timing-info");
        }
        if !config.reads_slices() && config.delimiter_poc == DelimiterPoc::Insert {
            warn("delimiter-poc=insert");
        }
        if let Some(chooser) = config.chooser().filter(|_| !config.hides()) {
            let (ignored, holds) = (chooser.name(), "inspect=nal-headers");
            reports.push_back(Report::Warning(Warning::Conflict { ignored, holds }));
        }
        Self {
            delimiter_poc: config.delimiter_poc,
            timing_info,
            model: config.hrd_model,
            caps_rate: None,
            editor: Editor::new(SetEditor::new(config, timing_info)),
            references: ReferenceWriter::default(),
            claims: Claims::default(),
            timing: TimingWriter::new(config.external_schedule()),
            timing_rbsp: Vec::new(),
            payload: Vec::new(),
            sets: None,
            warned_of_captions: false,
            warned_of_hiding: false,
            warned_of_delay: false,
        }
    }

    pub fn restart(&mut self) {
        self.claims = Claims::default();
        self.timing.restart();
    }

    /// For a new record, which outdates the sets before it.
    pub fn read_codec_data(&mut self, codec_data: &CodecData) {
        self.editor.carry.forget_sets();
        self.editor.persistent.read_codec_data(codec_data);
    }

    /// Keeps what later pictures need of an access unit that does not leave.
    #[inline]
    pub fn salvage(&mut self, unit: &AccessUnit, bytes: &dyn Source) {
        self.editor.carry.collect(unit, bytes, &mut self.editor.scratch);
        self.editor.persistent.observe(unit, bytes, &mut self.editor.scratch, false);
    }

    pub fn set_frame_rate(&mut self, rate: Option<FrameRate>) {
        self.caps_rate = rate;
    }

    pub fn set_delimiting(&mut self, delimiting: Delimiting) {
        self.editor.layout.delimiting = delimiting;
    }

    /// The record as it leaves.
    pub fn edit_codec_data(&mut self, codec_data: &CodecData) -> Vec<u8> {
        self.settle_tick_source(None);
        codec_data.rewritten(|header, bytes| {
            let (head, payload) = bytes.split_at(HEADER_LEN);
            Some([head, self.editor.sets.edit(header, payload)?].concat())
        })
    }

    fn settle_tick_source(&mut self, derived: Option<FrameRate>) {
        let derived =
            derived.map(|rate| self.caps_rate.map_or(TickSource::Derived(rate), TickSource::Caps));
        self.editor
            .sets
            .hrd
            .tick_source
            .get_or_insert(derived.unwrap_or(TickSource::Timestamps(self.caps_rate)));
    }

    pub fn layout(&self) -> &Layout {
        &self.editor.layout
    }

    /// Whether the times of `unit` depend on the picture after it.
    #[inline]
    pub fn needs_next_picture(&self, unit: &AccessUnit) -> bool {
        self.timing_info == TimingInfo::Rewrite
            && unit.header.is_some_and(|header| irap_offsets(header, &unit.sei.timing).is_some())
    }

    /// The most bytes that `rewrite` adds.
    #[inline]
    pub fn growth_bound(&self, unit: &AccessUnit, recoding: &Recoding) -> u64 {
        let mut bound = self.editor.persistent.bound(recoding.may_start_afresh);
        if self.delimiter_for(unit, recoding).is_some() {
            bound += DELIMITER_BOUND;
        }
        let may_edit_slices = *recoding != Recoding::default() || self.editor.sets.edits_any();
        if let Some(picture) = unit.picture.as_ref().filter(|_| may_edit_slices) {
            bound += u64::from(picture.slice_segments) * slices::growth_bound(&unit.ref_pic_set);
        }
        let mut set_growth = 0;
        if self.timing_info == TimingInfo::Rewrite {
            let hrd = unit.picture.as_ref().and_then(|picture| picture.sets.hrd.as_ref());
            let schedules = hrd.map_or(1, |hrd| hrd.hrd.schedules(MAX_TEMPORAL_ID).count() as u64);
            let sub_layers = unit
                .picture
                .as_ref()
                .map_or(MAX_TEMPORAL_ID, |picture| picture.sps().max_sub_layers_minus1);
            set_growth = TIMING_BOUND + schedules * SCHEDULE_BOUND * u64::from(sub_layers + 1);
            bound += TIMING_BOUND + set_growth * unit.parameter_sets.len() as u64;
            if unit.header.is_some_and(NalHeader::is_anchor) {
                bound += schedules * SCHEDULE_BOUND;
            }
        } else if self.timing_info == TimingInfo::Strip && unit.sei.field_info.is_some() {
            bound += TIMING_BOUND;
        }
        bound += self.editor.carry.bound(set_growth);
        // An edited access unit gains the zero byte that its start code may have lacked.
        bound + u64::from(unit.nals.first().is_some_and(|first| first.prefix_len == 3))
    }

    fn has_start_codes(&self) -> bool {
        self.editor.layout.delimiting == Delimiting::StartCodes
    }

    fn reading(&self, subject: &Subject) -> Reading {
        Reading {
            model: self.model,
            has_start_codes: self.has_start_codes(),
            rasl_follows: subject.rasl_follows,
        }
    }

    /// Takes note of an access unit that is removed.
    #[inline]
    pub fn skip(&mut self, subject: &Subject, reports: &mut VecDeque<Report>) {
        let unit = subject.unit;
        self.salvage(unit, subject.bytes);
        self.note_unshown(unit, reports);
        if self.timing_info == TimingInfo::Rewrite && unit.counts() {
            self.timing.skip(unit, subject.max_temporal_id, self.reading(subject));
        } else if unit.counts() {
            self.claims.note_removed(unit);
        }
    }

    #[inline]
    fn note_unshown(&mut self, unit: &AccessUnit, reports: &mut VecDeque<Report>) {
        if unit.sei.has_captions && !std::mem::replace(&mut self.warned_of_captions, true) {
            reports.push_back(Report::Warning(Warning::CaptionsLost));
        }
    }

    fn note_hidden(&mut self, unit: &AccessUnit, reports: &mut VecDeque<Report>) {
        self.note_unshown(unit, reports);
        if let Some(picture) = unit.picture.as_ref().filter(|picture| !picture.sets.is_rewritable())
            && !std::mem::replace(&mut self.warned_of_hiding, true)
        {
            let has_layers = picture.sets.has_higher_layers;
            let obstacle = if has_layers { "several layers" } else { "screen content coding" };
            reports.push_back(Report::Warning(Warning::CannotHide(obstacle)));
        }
    }

    /// Lays out an access unit that is kept.
    #[inline]
    pub fn rewrite<'a>(
        &'a mut self,
        subject: &Subject<'a>,
        decision: &Decision,
        reports: &mut VecDeque<Report>,
    ) -> Leaving<'a> {
        let (unit, has_start_codes) = (subject.unit, self.has_start_codes());
        let (edits_timing, recoding) = (self.timing_info != TimingInfo::Keep, &decision.recoding);
        let header = (unit.header).map(|header| NalHeader {
            nal_type: recoding.nal_type.unwrap_or(header.nal_type),
            ..header
        });
        if edits_timing {
            self.write_timing(subject, header, reports);
        }
        if recoding.is_hidden {
            self.note_hidden(unit, reports);
        }
        let delimiter = self.delimiter_for(unit, recoding);
        let Editor { carry, persistent, scratch, .. } = &mut self.editor;
        carry.drop_superseded(unit, subject.bytes, scratch);
        persistent.observe(unit, subject.bytes, scratch, true);
        if recoding.may_start_afresh {
            persistent.start_afresh(unit.index);
        }
        let takes_carried = header.is_some() && (!carry.is_empty() || persistent.is_owed());

        let source = Coded::of(unit);
        let (mut coded, mut slices) = (source, None);
        if let (Some(coded), Some(picture), Some(header)) = (&mut coded, &unit.picture, header) {
            let has_new_set = self.references.recode(&unit.ref_pic_set, picture, recoding)
                && unit.can_be_rewritten();
            let poc_lsb = ((picture.poc - recoding.poc_shift) & (picture.max_poc_lsb() - 1)) as u32;
            let is_changed = has_new_set || (header, poc_lsb) != (coded.header, coded.poc_lsb);
            (coded.header, coded.poc_lsb) = (header, poc_lsb);
            coded.no_output_of_prior_pics &= !recoding.keeps_prior_pictures;
            if has_new_set {
                coded.ref_pic_set = &self.references.set;
            }
            let sets = self.editor.sets.leaving_sets(&picture.sets);
            let has_new_sets = !Arc::ptr_eq(sets, &picture.sets);
            if has_new_sets {
                self.sets.take_if(|known| !Arc::ptr_eq(known, sets));
                coded.sets = self.sets.get_or_insert_with(|| sets.clone());
            }
            let hides = recoding.is_hidden && coded.pic_output && picture.sets.is_rewritable();
            coded.pic_output &= !hides;
            if has_new_sets || hides || is_changed && unit.can_be_rewritten() {
                slices = Some(SliceEdit { source: &picture.sets, coded: *coded });
            }
        }
        let edits = Edits {
            delimiter,
            slices,
            irap_patch: header
                .filter(|_| recoding.keeps_prior_pictures)
                .map(|header| header.nal_type),
            loses_filler: decision.loses_filler && unit.size.filler > 0,
            // What cannot be read goes on unchanged.
            loses_timing: edits_timing
                && unit.sei.has_timing
                && (unit.picture.is_some() || !unit.counts()),
            edits_sets: self.editor.sets.edits_any() && !unit.parameter_sets.is_empty(),
            takes_carried,
            timing: &self.timing_rbsp,
        };
        if edits.is_empty() {
            self.editor.layout.set_unchanged(unit.size);
        } else {
            self.editor.apply(unit, subject.bytes, &edits);
            coded = if self.editor.has_failed { source } else { coded };
        }
        let size = self.editor.layout.size;
        let claim = match (self.timing_info, &unit.picture) {
            (TimingInfo::Keep, Some(picture)) => {
                self.claims.claim(unit, picture, subject.max_temporal_id, edits.loses_filler)
            }
            (TimingInfo::Rewrite, Some(_)) => {
                self.timing.deliver(size, has_start_codes);
                let sei = &self.timing.sei;
                self.timing.hrd().map_or(Claim::Nothing, |hrd| Claim::Timing {
                    hrd,
                    sub_layer: MAX_TEMPORAL_ID,
                    sei,
                })
            }
            _ => Claim::Nothing,
        };
        Leaving {
            unit,
            picture: coded,
            size,
            has_start_codes,
            is_edited: size != unit.size,
            max_temporal_id: subject.max_temporal_id,
            claim,
        }
    }

    /// The delimiter to write, if it differs from the one that is there.
    #[inline]
    fn delimiter_for(&self, unit: &AccessUnit, recoding: &Recoding) -> Option<Delimiter> {
        let poc = || Some((unit.picture.as_ref()?.poc - recoding.poc_shift) as i32);
        let pic_order_cnt = match self.delimiter_poc {
            DelimiterPoc::Keep if recoding.poc_shift == 0 => return None,
            DelimiterPoc::Keep => Some(unit.delimiter?.pic_order_cnt.and(poc())?),
            DelimiterPoc::Insert => Some(poc()?),
            DelimiterPoc::Strip => unit.delimiter.map(|_| None)?,
        };
        let pic_type = unit.delimiter.map_or(ANY_SLICE_TYPE, |delimiter| delimiter.pic_type);
        Some(Delimiter { pic_type, pic_order_cnt }).filter(|&new| unit.delimiter != Some(new))
    }

    /// `header` is that of the picture as it leaves.
    fn write_timing(
        &mut self,
        subject: &Subject,
        header: Option<NalHeader>,
        reports: &mut VecDeque<Report>,
    ) {
        let unit = subject.unit;
        self.settle_tick_source(unit.stamps.derived.map(|(rate, _)| rate));
        self.timing_rbsp.clear();
        let (Some(header), Some(picture)) = (header, &unit.picture) else { return };
        let mut timing = None;
        if self.timing_info == TimingInfo::Rewrite {
            let reading = self.reading(subject);
            self.timing.plan(
                unit,
                header,
                picture,
                subject.max_temporal_id,
                reading,
                &self.editor.sets.hrd,
            );
            timing = self.timing.hrd().map(|hrd| (&hrd.hrd.common, &self.timing.sei));
            if self.timing.overflowed && !std::mem::replace(&mut self.warned_of_delay, true) {
                reports.push_back(Report::Warning(Warning::DelayTooLong));
            }
        }
        timing::messages::write_timing(
            picture.sps(),
            unit.sei.field_info,
            timing,
            &mut self.payload,
            &mut self.timing_rbsp,
        );
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Runs the steps that turn an access unit of the input into one of the output.

use super::captions::{CaptionEdit, Captions};
use super::delimiter::new_delimiter;
use super::editor::{AccessUnitEditor, Changes};
use super::headers::{HeaderRecoder, output_header};
use super::input::Input;
use super::parameter_sets::ParameterSetEditor;
use super::state::State;
use super::timing::parameters::TickSource;
use super::timing::source_times::TimingContext;
use super::timing::{TimingWriter, claims::Claims, messages};
use super::written::{Coded, Written};
use crate::h265::{CodecData, Delimiting, Layout, NalHeader, NalType, Source};
use crate::options::{DelimiterPoc, HrdModel, Packaging, Plan, TimingInfo};
use crate::picture::{AccessUnit, SequenceEnds};
use crate::report::{Reports, Warning};
use crate::select::{Announcement, Decision, Edit, Prior, SpareReferences};
use crate::time::FrameRate;
use crate::timing::hrd::removal::irap_offsets;

#[derive(Default)]
pub struct Rewriter {
    delimiter_poc: DelimiterPoc,
    model: HrdModel,
    packaging: Packaging,
    /// The frame rate in the caps or the container.
    format_rate: Option<FrameRate>,
    /// Whether the delimiters or the packaging may change any access unit.
    edits_all: bool,
    state: State,
    /// `rewrite` only reads these, so that `measure` need not copy them.
    pub captions: Captions,
    /// The RBSP of the SEI NAL unit with the captions that the current access unit takes along.
    caption_rbsp: Vec<u8>,
    /// The `codec_data` in force: as it came, and as it is output.
    input_codec_data: Option<CodecData>,
    output_codec_data: Vec<u8>,
    editor: AccessUnitEditor,
    headers: HeaderRecoder,
    /// The RBSP of the SEI NAL unit with the current access unit's new timing messages.
    timing_rbsp: Vec<u8>,
    /// Scratch space for writing one SEI message.
    sei_scratch: Vec<u8>,
}

impl Rewriter {
    pub fn new(plan: &Plan) -> Self {
        let parameter_sets = ParameterSetEditor::new(plan);
        let state = State { timing: TimingWriter::new(plan.external_schedule), ..State::default() };
        let mut rewriter = Self {
            edits_all: plan.delimiter_poc != DelimiterPoc::Keep,
            packaging: plan.packaging,
            delimiter_poc: plan.delimiter_poc,
            model: plan.hrd_model,
            editor: AccessUnitEditor::new(parameter_sets),
            state,
            ..Self::default()
        };
        rewriter.set_format(Delimiting::default(), None);
        rewriter
    }

    pub fn restart(&mut self) {
        self.state.claims = Claims::default();
        self.state.timing.restart();
    }

    /// For a keyframe that is sent again.
    pub fn start_replay(&mut self) {
        self.state.claims = Claims::default();
        self.state.timing.start_replay();
    }

    /// What becomes of HRD timing at present. Never `Auto`.
    fn timing_info(&self) -> TimingInfo {
        self.editor.parameter_sets.hrd.action()
    }

    pub fn has_codec_data(&self, codec_data: &CodecData) -> bool {
        self.input_codec_data.as_ref() == Some(codec_data)
    }

    /// Sets the `codec_data` of the access units from here on.
    /// It `announces` one thing, while a keyframe may have put another `in_force` since.
    pub fn set_codec_data(
        &mut self,
        codec_data: &CodecData,
        announces: Announcement,
        in_force: Announcement,
    ) {
        // A decoder starts over only with different `codec_data`.
        if !self.has_codec_data(codec_data) {
            self.replace_parameter_sets(codec_data);
            self.input_codec_data = Some(codec_data.clone());
        }
        let editor = &mut self.editor.parameter_sets;
        editor.hrd.tick_source.get_or_insert(TickSource::Timestamps(self.format_rate));
        editor.set_announcement(announces);
        self.renew_codec_data();
        self.announce(in_force);
    }

    /// Has the output's `codec_data` announce what was announced last.
    pub fn renew_codec_data(&mut self) {
        let Some(codec_data) = &self.input_codec_data else { return };
        let editor = &mut self.editor.parameter_sets;
        let edit = |header: NalHeader, payload: &[u8]| {
            Some(editor.edit(header, payload).unwrap_or(payload).to_vec())
        };
        self.output_codec_data = codec_data.edited(edit).into_bytes();
    }

    fn announce(&mut self, announcement: Announcement) {
        self.state.announcement = announcement;
        self.editor.parameter_sets.set_announcement(announcement);
    }

    /// What `set_codec_data` was given last, as it is output.
    pub fn output_codec_data(&self) -> &[u8] {
        &self.output_codec_data
    }

    fn replace_parameter_sets(&mut self, codec_data: &CodecData) {
        let repeats_parameter_sets = self.repeats_parameter_sets();
        self.state.undelivered.messages.read_codec_data(codec_data);
        let syntax = self.editor.parameter_sets.syntax;
        for store in self.state.parameter_set_stores() {
            store.clear();
        }
        self.state.in_force.collect_codec_data(codec_data, syntax);
        if repeats_parameter_sets {
            self.state.undelivered.parameter_sets.collect_codec_data(codec_data, syntax);
        }
    }

    /// Whether every keyframe is output with all parameter sets in front of it.
    fn repeats_parameter_sets(&self) -> bool {
        self.editor.layout.converts
            || matches!(self.packaging, Packaging::SetsAtKeyframes | Packaging::Transport)
    }

    /// Keeps what later pictures need of an access unit that is not output.
    pub fn carry_over(&mut self, unit: &AccessUnit, bytes: &dyn Source) {
        if !unit.parameter_sets.is_empty() {
            for store in self.state.parameter_set_stores() {
                store.collect(unit, bytes, &mut self.editor.scratch);
            }
        }
        self.state.undelivered.messages.observe(unit, bytes, &mut self.editor.scratch, false);
    }

    pub fn set_format(&mut self, delimiting: Delimiting, frame_rate: Option<FrameRate>) {
        let layout = &mut self.editor.layout;
        layout.converts = delimiting != Delimiting::StartCodes
            && matches!(self.packaging, Packaging::ByteStream | Packaging::Transport);
        layout.delimiting = if layout.converts { Delimiting::StartCodes } else { delimiting };
        self.format_rate = frame_rate;
        if self.repeats_parameter_sets() {
            self.edits_all = true;
        }
    }

    pub fn format_rate(&self) -> Option<FrameRate> {
        self.format_rate
    }

    pub fn layout(&self) -> &Layout {
        &self.editor.layout
    }

    /// Whether the times of `unit` depend on the picture after it.
    pub fn needs_next_picture(&self, unit: &AccessUnit) -> bool {
        self.timing_info() == TimingInfo::Rewrite
            && unit.header.is_some_and(|header| irap_offsets(header, &unit.sei.timing).is_some())
    }

    /// Whether neither the decision nor the properties ask for a change to the access unit.
    fn asks_no_edit(&self, decision: &Decision) -> bool {
        decision.edit == Edit::default()
            && !self.edits_all
            && !self.editor.parameter_sets.edits_any()
    }

    /// The size that `rewrite` would give the access unit. It runs `rewrite`, and then puts a copy
    /// of the earlier state back.
    pub fn measure(
        &mut self,
        input: &Input,
        decision: &Decision,
        spare_references: &SpareReferences,
    ) -> u64 {
        let keeps_captions = self.captions.edit_for(input, decision) == CaptionEdit::Keep;
        if self.asks_no_edit(decision) && self.state.undelivered.is_empty() && keeps_captions {
            return input.unit.size.total;
        }
        // The rest that `rewrite` changes are caches, and buffers that its next call fills anew.
        let saved = self.state.clone();
        let size =
            self.rewrite(input, decision, spare_references, &mut Reports::default()).size.total;
        self.state = saved;
        self.announce(self.state.announcement);
        size
    }

    /// With a backlog: the NAL units from before the last keyframe that a decoder needs to start
    /// there.
    pub fn preamble(&mut self, keyframe: u64) -> Vec<u8> {
        let mut parameter_sets = self.state.in_force.clone();
        let mut layout = Layout::default();
        layout.delimiting = self.editor.layout.delimiting;
        for nal_type in [NalType::VPS, NalType::SPS, NalType::PPS] {
            parameter_sets.deliver(nal_type, 0, &mut self.editor.parameter_sets, &mut layout);
        }
        let mut messages = self.state.undelivered.messages.clone();
        messages.start_afresh(keyframe);
        messages.deliver(0, &mut self.sei_scratch, &mut layout);
        layout.new_bytes
    }

    fn writes_start_codes(&self) -> bool {
        self.editor.layout.delimiting == Delimiting::StartCodes
    }

    fn timing_context(&self, input: &Input) -> TimingContext {
        TimingContext {
            model: self.model,
            // The source's timing counts the bytes as they came.
            has_start_codes: self.writes_start_codes() && !self.editor.layout.converts,
            rasl_follows: input.rasl_follows,
        }
    }

    /// Takes note of an access unit that is removed.
    pub fn skip(&mut self, input: &Input) {
        let unit = input.unit;
        self.carry_over(unit, input.bytes);
        if !unit.counts() {
            return;
        }
        if self.timing_info() == TimingInfo::Rewrite {
            self.state.timing.skip(unit, input.max_temporal_id, self.timing_context(input));
        } else {
            self.state.claims.note_removed(unit);
        }
    }

    /// Lays out an access unit that is kept, or its repeat.
    pub fn rewrite<'a>(
        &'a mut self,
        input: &Input<'a>,
        decision: &Decision,
        spare_references: &SpareReferences,
        reports: &mut Reports,
    ) -> Written<'a> {
        let unit = input.unit;
        let has_start_codes = self.writes_start_codes();
        if unit.header.is_some() {
            self.state.treatment = input.treatment;
        }
        if let Some(announcement) = decision.edit.announcement {
            self.announce(announcement);
        }
        if self.timing_info() != TimingInfo::Keep {
            self.write_timing(input, &decision.edit, reports);
        }
        let takes_undelivered = self.update_undelivered(input, &decision.edit);

        let mut picture = Coded::of(unit);
        let mut is_unmended = false;
        self.editor.layout.set_unchanged(unit.size);
        let caption_edit = self.captions.edit_for(input, decision);
        if self.asks_no_edit(decision) && !takes_undelivered && caption_edit == CaptionEdit::Keep {
            self.headers.keep(unit);
        } else {
            let mut changes = self.changes_around_slices(input, decision, takes_undelivered);
            let recoded =
                self.headers.recode(input, decision, spare_references, &self.editor.parameter_sets);
            changes.slices = recoded.and_then(|recoded| recoded.slice_edit());
            changes.hiding_pps = recoded.and_then(|recoded| recoded.hiding_pps);
            changes.timing = &self.timing_rbsp;
            self.captions.write(caption_edit, &mut self.caption_rbsp);
            changes.strips_captions = caption_edit != CaptionEdit::Keep && unit.sei.has_captions;
            changes.captions = &self.caption_rbsp;
            // A slice whose header cannot be rewritten goes on as it came, and the checks report it.
            is_unmended =
                !self.editor.apply(unit, input.bytes, &changes, &mut self.state.undelivered);
            if !is_unmended && !unit.continues {
                picture = recoded.map(|recoded| recoded.coded);
            }
        }

        let size = self.editor.layout.size;
        // Among repeats, the editor takes ends of sequence out.
        let has_lost_ends = self.state.is_flattened() || decision.fate.is_repeated();
        let ends = if has_lost_ends { SequenceEnds::default() } else { unit.sequence_ends };
        let timing_info = self.editor.parameter_sets.hrd.action();
        let claim = self.state.advance_timing(timing_info, input, decision, size, has_start_codes);
        Written {
            unit,
            picture,
            size,
            has_start_codes,
            is_resized: size != unit.size,
            is_repeat: decision.fate.is_repeated(),
            is_unmended,
            sequence_ends: ends,
            max_temporal_id: input.max_temporal_id,
            claim,
        }
    }

    /// Fills `timing_rbsp` with the timing messages that the access unit is output with.
    fn write_timing(&mut self, input: &Input, edit: &Edit, reports: &mut Reports) {
        let unit = input.unit;
        let tick_source = match unit.stamps.derived_lag {
            Some(_) => TickSource::Derived(unit.rate),
            None => TickSource::Timestamps(self.format_rate),
        };
        self.editor.parameter_sets.hrd.tick_source.get_or_insert(tick_source);
        self.timing_rbsp.clear();
        let Some(header) = output_header_of(input, edit) else { return };
        let Some(picture) = &unit.picture else { return };
        let mut timing = None;
        if self.timing_info() == TimingInfo::Rewrite {
            let context = self.timing_context(input);
            let hrd_editor = &self.editor.parameter_sets.hrd;
            let writer = &mut self.state.timing;
            writer.plan(unit, header, picture, input.max_temporal_id, context, hrd_editor);
            if writer.overflowed {
                reports.warn_once(Warning::DelayTooLong);
            }
            timing = writer.hrd().map(|clocked| (&clocked.hrd.common, &writer.sei));
        }
        messages::write_timing(
            picture.sps(),
            unit.sei.field_info,
            timing,
            &mut self.sei_scratch,
            &mut self.timing_rbsp,
        );
    }

    /// Updates the parameter sets and SEI messages that a decoder of the output lacks. Returns
    /// whether this access unit takes any of them along.
    fn update_undelivered(&mut self, input: &Input, edit: &Edit) -> bool {
        let unit = input.unit;
        let is_keyframe = unit.role.irap || edit.starts_sequence();
        let needs_all =
            (is_keyframe && self.repeats_parameter_sets()) || edit.announcement.is_some();
        let resends_all = needs_all && !unit.continues;
        let may_start_afresh = edit.may_start_afresh && !unit.continues;
        let scratch = &mut self.editor.scratch;
        let undelivered = &mut self.state.undelivered;
        self.state.in_force.collect(unit, input.bytes, scratch);
        if resends_all {
            undelivered.parameter_sets.clone_from(&self.state.in_force);
        }
        undelivered.parameter_sets.drop_superseded(unit, input.bytes, scratch);
        undelivered.messages.observe(unit, input.bytes, scratch, true);
        if may_start_afresh || resends_all {
            undelivered.messages.start_afresh(unit.index);
        }
        unit.header.is_some() && !undelivered.is_empty()
    }

    /// All changes to the access unit but for new slice headers, timing messages and captions.
    fn changes_around_slices(
        &self,
        input: &Input,
        decision: &Decision,
        takes_undelivered: bool,
    ) -> Changes<'static> {
        let unit = input.unit;
        let edit = &decision.edit;
        let irap_patch = if edit.prior_pictures == Some(Prior::Output) {
            output_header_of(input, edit).map(|header| header.nal_type)
        } else {
            None
        };
        // A picture that cannot be read keeps its timing messages.
        let is_unreadable = unit.counts() && unit.picture.is_none();
        let edits_timing = self.timing_info() != TimingInfo::Keep;
        Changes {
            delimiter: new_delimiter(unit, decision, self.delimiter_poc, self.packaging),
            slices: None,
            irap_patch,
            is_repeat: decision.fate.is_repeated(),
            is_flattened: self.state.is_flattened() || edit.flattens,
            strips_filler: edit.strips_filler,
            strips_timing: edits_timing && unit.sei.has_timing && !is_unreadable,
            edits_parameter_sets: self.editor.parameter_sets.edits_any()
                && !unit.parameter_sets.is_empty(),
            takes_undelivered,
            hiding_pps: None,
            timing: &[],
            strips_captions: false,
            captions: &[],
        }
    }
}

/// The NAL unit header that the slices of `input` are output with, if it has a picture.
fn output_header_of(input: &Input, edit: &Edit) -> Option<NalHeader> {
    Some(output_header(input.picture_of.header?, edit, input.treatment))
}

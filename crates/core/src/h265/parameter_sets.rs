// SPDX-License-Identifier: MPL-2.0

//! The parameter sets of the base layer that have arrived.

use super::bits::Result;
use super::codec_data::CodecData;
use super::error::SyntaxError;
use super::flaw::Flaw;
use super::hrd::{Hrd, HrdSyntax, Tick, TimingInfo};
use super::nal::{HEADER_LEN, NalType};
use super::obstacle::Obstacle;
use super::pps::{MAX_PPS_ID, Pps};
use super::rbsp::{forbidden_bytes, unescape};
use super::sps::Sps;
use super::vps::Vps;
use crate::time::FrameRate;
use std::sync::Arc;

/// The longest NAL unit that `codec_data` can hold. This limit bounds the memory of stored and
/// carried parameter sets.
pub const MAX_PARAMETER_SET_LEN: usize = u16::MAX as usize;

/// Any number of parameter sets may come before the picture that reports their flaws.
const MAX_FLAWS: usize = 16;

/// A parameter set in an access unit.
#[derive(Debug, Clone, Copy)]
pub struct ParameterSetArrival {
    /// Index among the NAL units.
    pub nal: usize,
    /// `None` for a parameter set that is not read.
    pub id: Option<u8>,
    pub novelty: Novelty,
}

/// What a parameter set means to a decoder that has had all earlier ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Novelty {
    /// Only a new parameter set has to be carried on. An unread parameter set counts as new.
    New,
    Repeat,
    Broken,
}

/// HRD parameters with at least one schedule, and their clock.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ClockedHrd {
    pub tick: Tick,
    pub hrd: Hrd,
}

impl ClockedHrd {
    fn new(timing: Option<&TimingInfo>, hrd: Option<&Hrd>) -> Option<Self> {
        let hrd = hrd.filter(|hrd| hrd.common.has_schedules())?;
        Some(Self { tick: timing?.valid_tick()?, hrd: hrd.clone() })
    }
}

/// The parameter sets that a picture activates.
#[derive(Debug, Clone)]
pub struct ActiveParameterSets {
    pub sps: Arc<Sps>,
    pub pps: Arc<Pps>,
    /// With emulation prevention.
    pub pps_payload: Arc<[u8]>,
    /// The highest id that no PPS of the stream has had, if there is one.
    pub free_pps_id: Option<u8>,
    pub hrd: Option<Arc<ClockedHrd>>,
    /// From the VUI or the VPS.
    pub frame_rate: Option<FrameRate>,
    /// Whether the VPS announces layers above the base.
    pub has_higher_layers: bool,
    pub obstacle: Option<Obstacle>,
}

impl ActiveParameterSets {
    fn new(vps: Option<&Vps>, sps: Arc<Sps>, pps: &Stored<Pps>, free_pps_id: Option<u8>) -> Self {
        let vui_timing = sps.vui.timing.as_ref();
        let vui_hrd = sps.vui.hrd.as_ref();
        let vps_timing = vps.and_then(|vps| vps.timing.as_ref());
        let vps_hrd = vps.and_then(Vps::base_hrd);
        let hrd = ClockedHrd::new(vui_timing, vui_hrd)
            .or_else(|| ClockedHrd::new(vps_timing, vps_hrd))
            .map(Arc::new);
        let frame_rate = vui_timing
            .and_then(|timing| frame_rate(timing, vui_hrd))
            .or_else(|| frame_rate(vps_timing?, vps_hrd));
        let has_higher_layers = vps.is_some_and(|vps| vps.has_higher_layers);
        let obstacle = Obstacle::of(&sps, has_higher_layers);
        Self {
            sps,
            pps: pps.parsed.clone(),
            pps_payload: pps.payload.clone(),
            free_pps_id,
            hrd,
            frame_rate,
            has_higher_layers,
            obstacle,
        }
    }

    /// Whether the PPS lets a picture be hidden, or there is an id for one that does.
    pub fn can_hide_a_repeat(&self) -> bool {
        self.pps.output_flag_present || self.free_pps_id.is_some()
    }
}

pub fn frame_rate(timing: &TimingInfo, hrd: Option<&Hrd>) -> Option<FrameRate> {
    let ticks_minus1 = hrd.and_then(|hrd| hrd.sub_layers.last()?.elemental_duration_in_tc_minus1);
    let units = timing.tick.num_units_in_tick.checked_mul(ticks_minus1.unwrap_or(0) + 1)?;
    // A faster clock counts milliseconds or less, not pictures.
    FrameRate::new(timing.tick.time_scale, units).filter(|rate| rate.per_second() < 1000.0)
}

#[derive(Clone)]
struct Stored<T> {
    id: u8,
    payload: Arc<[u8]>,
    parsed: Arc<T>,
    /// Decoders forget an SPS when a VPS changes, and a PPS when an SPS does, so they need the next
    /// copy.
    forgotten: bool,
}

/// What storing needs of a VPS, an SPS and a PPS alike.
trait ParameterSet {
    fn id(&self) -> u8;
    fn flaw(&self) -> Option<SyntaxError>;
}

impl ParameterSet for Vps {
    fn id(&self) -> u8 {
        self.id
    }

    fn flaw(&self) -> Option<SyntaxError> {
        self.flaw
    }
}

impl ParameterSet for Sps {
    fn id(&self) -> u8 {
        self.id
    }

    fn flaw(&self) -> Option<SyntaxError> {
        self.flaw
    }
}

impl ParameterSet for Pps {
    fn id(&self) -> u8 {
        self.id
    }

    fn flaw(&self) -> Option<SyntaxError> {
        self.flaw
    }
}

/// The parameter sets of one NAL unit type.
#[derive(Clone)]
struct Table<T>(Vec<Stored<T>>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: ParameterSet> Table<T> {
    fn find(&self, id: u8) -> Option<&Stored<T>> {
        self.0.iter().find(|stored| stored.id == id)
    }

    fn get(&self, id: u8) -> Option<&Arc<T>> {
        self.find(id).map(|stored| &stored.parsed)
    }

    /// `parse` is called only for a new payload. Returns the id, and what has changed.
    fn store(&mut self, payload: &[u8], parse: impl FnOnce() -> Result<T>) -> Result<(u8, Change)> {
        if let Some(stored) = self.0.iter_mut().find(|stored| *stored.payload == *payload) {
            let change = if stored.forgotten { Change::Resent } else { Change::Repeat };
            stored.forgotten = false;
            return Ok((stored.id, change));
        }
        let parsed = Arc::new(parse()?);
        let id = parsed.id();
        let flaw = parsed.flaw();
        self.0.retain(|stored| stored.id != id);
        self.0.push(Stored { id, payload: payload.into(), parsed, forgotten: false });
        Ok((id, Change::New { flaw }))
    }

    fn payloads(&self, nal_type: NalType) -> impl Iterator<Item = (NalType, &[u8])> {
        self.0.iter().map(move |stored| (nal_type, &stored.payload[..]))
    }

    fn forget(&mut self) {
        for stored in &mut self.0 {
            stored.forgotten = true;
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    New {
        flaw: Option<SyntaxError>,
    },
    /// The same payload as before, which decoders have forgotten.
    Resent,
    Repeat,
}

#[derive(Clone, Default)]
pub struct ParameterSets {
    syntax: HrdSyntax,
    vps: Table<Vps>,
    sps: Table<Sps>,
    pps: Table<Pps>,
    /// By PPS id, until any parameter set changes.
    activated: Vec<(u8, Arc<ActiveParameterSets>)>,
    rbsp: Vec<u8>,
    /// An error in a new parameter set that is usable all the same. Kept until it is reported.
    pub flaw: Option<SyntaxError>,
    /// Flaws that have no bearing on thinning. Kept until they are reported.
    pub flaws: Vec<Flaw>,
    /// Whether `flaws` gets the values that are out of range, too.
    pub checks_ranges: bool,
}

impl ParameterSets {
    pub fn new(syntax: HrdSyntax) -> Self {
        Self { syntax, ..Self::default() }
    }

    /// What a picture with the first PPS of `codec_data` would activate.
    pub fn first_in(codec_data: &CodecData, syntax: HrdSyntax) -> Option<Arc<ActiveParameterSets>> {
        let mut sets = Self::new(syntax);
        for (header, bytes) in codec_data.nals() {
            if header.nal_type.is_parameter_set() && header.layer_id == 0 {
                sets.store(header.nal_type, &bytes[HEADER_LEN..]).ok()?;
            }
        }
        let pps_id = sets.pps.0.first()?.id;
        sets.activate(pps_id).ok().cloned()
    }

    /// Returns the parameter set's id, and what it changes.
    pub fn store(&mut self, nal_type: NalType, payload: &[u8]) -> Result<(u8, Novelty)> {
        let syntax = self.syntax;
        let scratch = &mut self.rbsp;
        let (id, change) = match nal_type {
            NalType::VPS => {
                self.vps.store(payload, || Vps::parse(unescape(payload, scratch), syntax))
            }
            NalType::SPS => {
                self.sps.store(payload, || Sps::parse(unescape(payload, scratch), syntax))
            }
            _ => self.pps.store(payload, || Pps::parse(unescape(payload, scratch))),
        }?;
        if let Change::New { flaw } = change {
            self.flaw = self.flaw.or(flaw);
            self.collect_remarks(nal_type, id, payload);
            self.activated.clear();
            if nal_type == NalType::VPS {
                self.sps.forget();
            }
            if nal_type != NalType::PPS {
                self.pps.forget();
            }
        }
        let novelty = if change == Change::Repeat { Novelty::Repeat } else { Novelty::New };
        Ok((id, novelty))
    }

    fn collect_remarks(&mut self, nal_type: NalType, id: u8, payload: &[u8]) {
        if !self.checks_ranges || self.flaws.len() >= MAX_FLAWS {
            return;
        }
        let (name, remarks) = match nal_type {
            NalType::VPS => ("VPS", self.vps.get(id).map(|vps| &vps.remarks)),
            NalType::SPS => ("SPS", self.sps.get(id).map(|sps| &sps.remarks)),
            _ => ("PPS", self.pps.get(id).map(|pps| &pps.remarks)),
        };
        if let Some(error) = forbidden_bytes(payload) {
            self.flaws.push(Flaw::Syntax(name, error));
        }
        if let Some(remarks) = remarks {
            self.flaws.extend(remarks);
        }
    }

    /// All stored parameter sets, each type before the types that refer to it.
    pub fn payloads(&self) -> impl Iterator<Item = (NalType, &[u8])> {
        let vps = self.vps.payloads(NalType::VPS);
        let sps = self.sps.payloads(NalType::SPS);
        let pps = self.pps.payloads(NalType::PPS);
        vps.chain(sps).chain(pps)
    }

    /// For when parameter sets that were read may never have reached the decoder.
    pub fn forget_delivery(&mut self) {
        self.vps.forget();
        self.sps.forget();
        self.pps.forget();
    }

    pub fn activate(&mut self, pps_id: u8) -> Result<&Arc<ActiveParameterSets>> {
        let known = self.activated.iter().position(|&(id, _)| id == pps_id);
        let at = match known {
            Some(at) => at,
            None => self.link(pps_id)?,
        };
        Ok(&self.activated[at].1)
    }

    /// Finds the SPS and the VPS of a PPS. Returns the index of the new entry in `activated`.
    fn link(&mut self, pps_id: u8) -> Result<usize> {
        let stored =
            self.pps.find(pps_id).ok_or(SyntaxError::MissingParameterSet("PPS", pps_id))?;
        let pps = &stored.parsed;
        let sps =
            self.sps.get(pps.sps_id).ok_or(SyntaxError::MissingParameterSet("SPS", pps.sps_id))?;
        let vps = self.vps.get(sps.vps_id).map(Arc::as_ref);
        if let Some(flaw) = flaw_against_vps(sps, vps, self.checks_ranges) {
            self.flaws.push(flaw);
        }
        // Only now are the ranges known that depend on the SPS.
        if self.checks_ranges
            && pps.remarks.is_empty()
            && let Ok(checked) =
                Pps::parse_for(unescape(&stored.payload, &mut self.rbsp), Some(sps))
        {
            self.flaws.extend(checked.remarks);
        }
        self.flaws.truncate(MAX_FLAWS);
        let free_pps_id = (0..=MAX_PPS_ID).rfind(|&id| self.pps.find(id).is_none());
        let active = ActiveParameterSets::new(vps, sps.clone(), stored, free_pps_id);
        self.activated.push((pps_id, Arc::new(active)));
        Ok(self.activated.len() - 1)
    }
}

/// The first way in which an SPS contradicts its VPS.
fn flaw_against_vps(sps: &Sps, vps: Option<&Vps>, checks_ranges: bool) -> Option<Flaw> {
    let Some(vps) = vps else {
        return Some(Flaw::MissingVps(sps.vps_id));
    };
    let error = if sps.max_sub_layers_minus1 > vps.max_sub_layers_minus1 {
        let range = 0..=vps.max_sub_layers_minus1.into();
        SyntaxError::out_of_range("sps_max_sub_layers_minus1", sps.max_sub_layers_minus1, range)
    } else if checks_ranges && vps.temporal_id_nesting && !sps.temporal_id_nesting {
        SyntaxError::out_of_range("sps_temporal_id_nesting_flag", 0, 1..=1)
    } else if checks_ranges {
        timing_against_vps(sps.vui.timing?, vps.timing?)?
    } else {
        return None;
    };
    Some(Flaw::Syntax("SPS", error))
}

/// The first element of the VUI's timing that does not repeat the VPS's (E.3.1). The same rate in
/// other numbers will not do.
fn timing_against_vps(vui: TimingInfo, vps: TimingInfo) -> Option<SyntaxError> {
    let compare = |name: &'static str, value: u32, in_vps: u32| {
        (value != in_vps).then_some(SyntaxError::UnlikeVps { name, value, in_vps })
    };
    // Only the VUI may be alone in saying that POCs are proportional to times.
    let compare_poc_ticks = || {
        let in_vps = vps.num_ticks_poc_diff_one_minus1?;
        match vui.num_ticks_poc_diff_one_minus1 {
            Some(ticks) => compare("vui_num_ticks_poc_diff_one_minus1", ticks, in_vps),
            None => compare("vui_poc_proportional_to_timing_flag", 0, 1),
        }
    };
    compare("vui_num_units_in_tick", vui.tick.num_units_in_tick, vps.tick.num_units_in_tick)
        .or(compare("vui_time_scale", vui.tick.time_scale, vps.tick.time_scale))
        .or_else(compare_poc_ticks)
}

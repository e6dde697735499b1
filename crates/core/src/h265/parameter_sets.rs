// SPDX-License-Identifier: MPL-2.0

//! The parameter sets of the base layer that have arrived.

use super::MAX_SUB_LAYERS;
use super::bits::{Result, SyntaxError};
use super::flaw::Flaw;
use super::hrd::{Hrd, HrdSyntax, Tick, TimingInfo};
use super::levels::LEVELS;
use super::nal::NalType;
use super::pps::Pps;
use super::rbsp::unescape;
use super::sps::Sps;
use super::vps::Vps;
use crate::time::FrameRate;
use std::ops::RangeInclusive;
use std::sync::Arc;

/// What `codec_data` can hold. It bounds the memory of stored and carried sets.
pub const MAX_PARAMETER_SET_LEN: usize = u16::MAX as usize;

/// Any number of sets may come before the picture that reports their flaws.
const MAX_FLAWS: usize = 16;

/// A parameter set in an access unit.
#[derive(Debug, Clone, Copy)]
pub struct SetArrival {
    /// Index among the NAL units.
    pub nal: usize,
    /// `None` for one that is not read.
    pub id: Option<u8>,
    pub novelty: Novelty,
}

/// What a parameter set means to a decoder that has had all earlier ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Novelty {
    /// Only such a set has to be carried on. One that is not read is taken for new.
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

/// What keeps a coded video sequence from having repeats, or hidden pictures too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// Its slice headers have a syntax that is not read.
    ScreenContent,
    /// The higher layers share the PPS, and their slice headers cannot be made to suit a new one.
    Layers,
    IntraProfile,
    /// Over twice the largest picture of any level. It bounds the work of coding a repeat.
    HugePictures,
}

impl Obstacle {
    /// The most restrictive one. `has_higher_layers` is from the VPS.
    pub fn of(sps: &Sps, has_higher_layers: bool) -> Option<Self> {
        let is_huge = sps.luma_samples() > 2 * LEVELS[LEVELS.len() - 1].max_luma_ps;
        match sps.profile_levels[MAX_SUB_LAYERS - 1].profile {
            _ if sps.has_screen_content() => Some(Self::ScreenContent),
            _ if has_higher_layers => Some(Self::Layers),
            profile if profile.is_intra_only() => Some(Self::IntraProfile),
            _ => is_huge.then_some(Self::HugePictures),
        }
    }

    pub fn bars_hiding(self) -> bool {
        matches!(self, Self::ScreenContent | Self::Layers)
    }

    /// Completes "a stream with".
    pub fn name(self) -> &'static str {
        match self {
            Self::ScreenContent => "screen content coding",
            Self::Layers => "several layers",
            Self::IntraProfile => "an intra-only profile",
            Self::HugePictures => "pictures far beyond the highest level",
        }
    }
}

/// The sets that a picture activates.
#[derive(Debug, Clone)]
pub struct ActiveSets {
    pub sps: Arc<Sps>,
    pub pps: Arc<Pps>,
    pub hrd: Option<Arc<ClockedHrd>>,
    /// From the VUI or the VPS.
    pub frame_rate: Option<FrameRate>,
    /// Whether the VPS announces layers above the base.
    pub has_higher_layers: bool,
    pub obstacle: Option<Obstacle>,
}

impl ActiveSets {
    fn new(vps: Option<&Vps>, sps: Arc<Sps>, pps: Arc<Pps>) -> Self {
        let from_vui = (sps.vui.timing.as_ref(), sps.vui.hrd.as_ref());
        let from_vps = (vps.and_then(|vps| vps.timing.as_ref()), vps.and_then(Vps::base_hrd));
        let sources = [from_vui, from_vps];
        let hrd = sources.iter().find_map(|&(timing, hrd)| {
            let hrd = hrd.filter(|hrd| hrd.common.has_schedules())?;
            Some(Arc::new(ClockedHrd { tick: timing?.valid_tick()?, hrd: hrd.clone() }))
        });
        let frame_rate = sources.iter().find_map(|&(timing, hrd)| frame_rate(timing?, hrd));
        let has_higher_layers = vps.is_some_and(|vps| vps.has_higher_layers);
        let obstacle = Obstacle::of(&sps, has_higher_layers);
        Self { sps, pps, hrd, frame_rate, has_higher_layers, obstacle }
    }
}

pub fn frame_rate(timing: &TimingInfo, hrd: Option<&Hrd>) -> Option<FrameRate> {
    let fixed = hrd.and_then(|hrd| hrd.sub_layers.last()?.elemental_duration_in_tc_minus1);
    let units = timing.tick.num_units_in_tick.checked_mul(fixed.unwrap_or(0) + 1)?;
    // A faster clock counts milliseconds or less, not pictures.
    FrameRate::new(timing.tick.time_scale, units).filter(|rate| rate.per_second() < 1000.0)
}

#[derive(Clone)]
struct Stored<T> {
    id: u8,
    payload: Vec<u8>,
    parsed: Arc<T>,
    /// Decoders forget a set when one that it refers to changes, so its next copy is needed.
    forgotten: bool,
}

#[derive(Clone)]
struct Table<T>(Vec<Stored<T>>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Table<T> {
    fn get(&self, id: u8) -> Option<&Arc<T>> {
        self.0.iter().find(|stored| stored.id == id).map(|stored| &stored.parsed)
    }

    /// `parse` is called only for a new payload. It gives the id, the flaw and the set.
    fn store(
        &mut self,
        payload: &[u8],
        parse: impl FnOnce() -> Result<(u8, Option<SyntaxError>, T)>,
    ) -> Result<(u8, Change)> {
        if let Some(stored) = self.0.iter_mut().find(|stored| stored.payload == payload) {
            let forgotten = std::mem::take(&mut stored.forgotten);
            return Ok((stored.id, if forgotten { Change::Resent } else { Change::Repeat }));
        }
        let (id, flaw, parsed) = parse()?;
        let (payload, parsed) = (payload.to_vec(), Arc::new(parsed));
        self.0.retain(|stored| stored.id != id);
        self.0.push(Stored { id, payload, parsed, forgotten: false });
        Ok((id, Change::New { flaw }))
    }

    fn payloads(&self, nal_type: NalType) -> impl Iterator<Item = (NalType, &[u8])> {
        self.0.iter().map(move |stored| (nal_type, &stored.payload[..]))
    }

    fn forget(&mut self) {
        self.0.iter_mut().for_each(|stored| stored.forgotten = true);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    New {
        flaw: Option<SyntaxError>,
    },
    /// The same as before, but decoders have forgotten it.
    Resent,
    Repeat,
}

#[derive(Clone, Default)]
pub struct ParameterSets {
    syntax: HrdSyntax,
    vps: Table<Vps>,
    sps: Table<Sps>,
    pps: Table<Pps>,
    /// By PPS id, until any set changes.
    activated: Vec<(u8, Arc<ActiveSets>)>,
    rbsp: Vec<u8>,
    /// What is wrong with a new set that is of use all the same, until it has been reported.
    pub flaw: Option<SyntaxError>,
    /// The same for what has no bearing on thinning.
    pub flaws: Vec<Flaw>,
    /// Whether `flaws` gets the values that are out of range, too.
    pub checks_ranges: bool,
}

impl ParameterSets {
    pub fn new(syntax: HrdSyntax) -> Self {
        Self { syntax, ..Self::default() }
    }

    /// Returns the set's id, and what it changes.
    pub fn store(&mut self, nal_type: NalType, payload: &[u8]) -> Result<(u8, Novelty)> {
        let (syntax, scratch) = (self.syntax, &mut self.rbsp);
        let (id, change) = match nal_type {
            NalType::VPS => self.vps.store(payload, || {
                Vps::parse(unescape(payload, scratch), syntax).map(|vps| (vps.id, vps.flaw, vps))
            }),
            NalType::SPS => self.sps.store(payload, || {
                Sps::parse(unescape(payload, scratch), syntax).map(|sps| (sps.id, sps.flaw, sps))
            }),
            _ => self.pps.store(payload, || {
                Pps::parse(unescape(payload, scratch)).map(|pps| (pps.id, pps.flaw, pps))
            }),
        }?;
        if let Change::New { flaw } = change {
            self.flaw = self.flaw.or(flaw);
            let remarks = match nal_type {
                NalType::VPS => self.vps.get(id).map(|vps| &vps.remarks),
                NalType::SPS => self.sps.get(id).map(|sps| &sps.remarks),
                _ => self.pps.get(id).map(|pps| &pps.remarks),
            };
            let remarks = remarks.filter(|_| self.checks_ranges && self.flaws.len() < MAX_FLAWS);
            self.flaws.extend(remarks.into_iter().flatten());
            self.activated.clear();
            if nal_type == NalType::VPS {
                self.sps.forget();
            }
            if nal_type != NalType::PPS {
                self.pps.forget();
            }
        }
        Ok((id, if change == Change::Repeat { Novelty::Repeat } else { Novelty::New }))
    }

    /// All that are stored, each kind before those that refer to it.
    pub fn payloads(&self) -> impl Iterator<Item = (NalType, &[u8])> {
        let (vps, sps) = (self.vps.payloads(NalType::VPS), self.sps.payloads(NalType::SPS));
        vps.chain(sps).chain(self.pps.payloads(NalType::PPS))
    }

    /// For when sets that were read may never have reached the decoder.
    pub fn forget_delivery(&mut self) {
        self.vps.forget();
        self.sps.forget();
        self.pps.forget();
    }

    #[inline]
    pub fn activate(&mut self, pps_id: u8) -> Result<&Arc<ActiveSets>> {
        let known = self.activated.iter().position(|&(id, _)| id == pps_id);
        let at = known.map_or_else(|| self.link(pps_id), Ok)?;
        Ok(&self.activated[at].1)
    }

    #[cold]
    fn link(&mut self, pps_id: u8) -> Result<usize> {
        let pps = self.pps.get(pps_id).ok_or(SyntaxError::MissingParameterSet("PPS", pps_id))?;
        let sps =
            self.sps.get(pps.sps_id).ok_or(SyntaxError::MissingParameterSet("SPS", pps.sps_id))?;
        let vps = self.vps.get(sps.vps_id).map(Arc::as_ref);
        let expect = |name: &'static str, value: u8, range: RangeInclusive<i64>| {
            (!range.contains(&value.into()))
                .then(|| Flaw::Syntax("SPS", SyntaxError::out_of_range(name, value, range)))
        };
        self.flaws.extend(vps.map_or(Some(Flaw::MissingVps(sps.vps_id)), |vps| {
            let nesting = || {
                expect(
                    "sps_temporal_id_nesting_flag",
                    sps.temporal_id_nesting.into(),
                    vps.temporal_id_nesting.into()..=1,
                )
            };
            expect(
                "sps_max_sub_layers_minus1",
                sps.max_sub_layers_minus1,
                0..=vps.max_sub_layers_minus1.into(),
            )
            .or_else(|| nesting().filter(|_| self.checks_ranges))
        }));
        // Only now are the ranges known that depend on the SPS.
        if self.checks_ranges
            && pps.remarks.is_empty()
            && let Some(stored) = self.pps.0.iter().find(|stored| stored.id == pps_id)
        {
            self.flaws.extend(
                Pps::parse_for(unescape(&stored.payload, &mut self.rbsp), Some(sps))
                    .into_iter()
                    .flat_map(|pps| pps.remarks),
            );
        }
        self.flaws.truncate(MAX_FLAWS);
        self.activated.push((pps_id, Arc::new(ActiveSets::new(vps, sps.clone(), pps.clone()))));
        Ok(self.activated.len() - 1)
    }
}

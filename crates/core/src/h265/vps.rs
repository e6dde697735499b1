// SPDX-License-Identifier: MPL-2.0

//! The video parameter set (7.3.2.1).

use super::bits::{BitReader, BitWriter, Result, stop_bit};
use super::error::SyntaxError;
use super::flaw::{Flaw, Remarks};
use super::hrd::{Hrd, HrdCommon, HrdSyntax, TimingInfo};
use super::maxima::{MAX_SUB_LAYERS, MAX_TEMPORAL_ID};
use super::ordering::{SubLayerOrdering, parse_sub_layer_ordering, parse_temporal_id_nesting};
use super::profile::{ProfileLevel, parse_profile_tier_level, write_general_level};
use super::splice::Splice;
use std::ops::Range;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LayerSetHrd {
    pub hrd_layer_set_idx: u32,
    pub cprms_present: bool,
    pub hrd: Hrd,
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Vps {
    pub id: u8,
    pub has_higher_layers: bool,
    pub max_sub_layers_minus1: u8,
    pub temporal_id_nesting: bool,
    pub profile_levels: [ProfileLevel; MAX_SUB_LAYERS],
    profile_bits: Range<usize>,
    pub ordering: [SubLayerOrdering; MAX_SUB_LAYERS],
    ordering_bits: Range<usize>,
    pub timing: Option<TimingInfo>,
    pub hrds: Vec<LayerSetHrd>,
    /// The bits that `timing` and `hrds` were read from.
    timing_bits: Range<usize>,
    has_extension: bool,
    /// An error in the trailing bits.
    pub flaw: Option<SyntaxError>,
    /// Flaws that only `inspect=all-headers` reports.
    pub remarks: Vec<Flaw>,
}

impl Vps {
    pub fn parse(rbsp: &[u8], syntax: HrdSyntax) -> Result<Self> {
        let remarks = Remarks::default();
        let r = &mut BitReader::new(rbsp).with_remarks(&remarks);
        let mut vps = Self { id: r.u8(4, "vps_video_parameter_set_id")?, ..Self::default() };
        let is_internal = r.flag("vps_base_layer_internal_flag")?;
        r.skip(1, "vps_base_layer_available_flag")?;
        // With an external base layer, `vps_max_layers_minus1` and `hrd_layer_set_idx` cannot be 0.
        let least_index = if is_internal { 0 } else { 1 };
        vps.has_higher_layers = r.u_in(6, least_index..=62, "vps_max_layers_minus1")? > 0;
        let highest = r.u_max(3, MAX_TEMPORAL_ID.into(), "vps_max_sub_layers_minus1")? as u8;
        vps.max_sub_layers_minus1 = highest;
        vps.temporal_id_nesting =
            parse_temporal_id_nesting(r, highest, "vps_temporal_id_nesting_flag")?;
        let reserved = r.u(16, "vps_reserved_0xffff_16bits")?;
        r.note_reserved(reserved != 0xffff, "vps_reserved_0xffff_16bits");
        (vps.profile_levels, vps.profile_bits) =
            r.located(|r| parse_profile_tier_level(r, highest))?;
        (vps.ordering, vps.ordering_bits) = r.located(|r| parse_sub_layer_ordering(r, highest))?;
        let max_layer_id = r.u_in(6, 0..=62, "vps_max_layer_id")?;
        let num_layer_sets_minus1 = r.ue_max(1023, "vps_num_layer_sets_minus1")?;
        r.skip((num_layer_sets_minus1 * (max_layer_id + 1)) as usize, "layer_id_included_flag")?;

        let timing_start = r.position();
        if r.flag("vps_timing_info_present_flag")? {
            vps.timing = Some(TimingInfo::parse(r)?);
            for _ in 0..r.ue_max(num_layer_sets_minus1 + 1, "vps_num_hrd_parameters")? {
                let hrd_layer_set_idx = r.ue_max(1023, "hrd_layer_set_idx")?;
                r.expect(
                    hrd_layer_set_idx,
                    least_index..=num_layer_sets_minus1.into(),
                    "hrd_layer_set_idx",
                );
                if vps.hrds.iter().any(|entry| entry.hrd_layer_set_idx == hrd_layer_set_idx) {
                    let error = SyntaxError::Malformed("two hrd_layer_set_idx are equal");
                    remarks.note_out_of_range(error);
                }
                let cprms_present = vps.hrds.is_empty() || r.flag("cprms_present_flag")?;
                let common = match vps.hrds.last() {
                    Some(previous) if !cprms_present => previous.hrd.common,
                    _ => HrdCommon::parse(r, syntax)?,
                };
                let hrd = Hrd::parse(r, common, highest)?;
                vps.hrds.push(LayerSetHrd { hrd_layer_set_idx, cprms_present, hrd });
            }
        }
        vps.timing_bits = timing_start..r.position();
        vps.has_extension = r.flag("vps_extension_flag")?;
        vps.flaw = r.end("VPS", vps.has_extension).err();
        vps.remarks = remarks.flaws("VPS").collect();
        Ok(vps)
    }

    /// The HRD parameters for the base layer alone.
    pub fn base_hrd(&self) -> Option<&Hrd> {
        self.hrds.iter().find(|entry| entry.hrd_layer_set_idx == 0).map(|entry| &entry.hrd)
    }

    /// Replaces the HRD parameters of all layer sets.
    pub fn set_base_hrd(&mut self, hrd: Option<Hrd>) {
        self.hrds.clear();
        if let Some(hrd) = hrd {
            self.hrds.push(LayerSetHrd { hrd_layer_set_idx: 0, cprms_present: true, hrd });
        }
    }

    /// Writes `original`, from which this was parsed, with the changes that `written` has. New
    /// levels are the same for all sub-layers.
    pub fn write(&self, original: &[u8], written: &Self, rbsp: &mut Vec<u8>) {
        let mut splice = Splice::new(original, rbsp);
        if written.profile_levels != self.profile_levels {
            write_general_level(&mut splice, &self.profile_bits, written.profile_levels[0]);
        }
        if written.ordering != self.ordering {
            let w = splice.replace(&self.ordering_bits);
            SubLayerOrdering::write_all(&written.ordering, w, self.max_sub_layers_minus1);
        }
        let rest = self.timing_bits.end + 1;
        let w = splice.replace(&(self.timing_bits.start..rest));
        written.write_timing(w);
        w.flag(self.has_extension);
        // The extension starts on a byte boundary, wherever the timing now ends.
        let extension_start = rest.next_multiple_of(8);
        let has_shifted = w.position_in_byte() != rest % 8;
        if self.has_extension && has_shifted && extension_start <= stop_bit(original) {
            let w = splice.replace(&(rest..extension_start));
            while !w.is_aligned() {
                w.flag(true);
            }
        }
        splice.finish();
    }

    /// Writes `original`, from which this was parsed, as a VPS that knows only the base layer.
    pub fn write_base_layer(&self, original: &[u8], rbsp: &mut Vec<u8>) {
        const MAX_LAYERS_MINUS1: Range<usize> = 6..12;
        let mut splice = Splice::new(original, rbsp);
        splice.replace(&MAX_LAYERS_MINUS1).u(6, 0_u8);
        let w = splice.replace(&(self.ordering_bits.end..usize::MAX));
        w.u(6, 0_u8); // vps_max_layer_id
        w.ue(0_u8); // vps_num_layer_sets_minus1
        let mut base = self.clone();
        base.set_base_hrd(self.base_hrd().cloned());
        base.write_timing(w);
        w.flag(false); // vps_extension_flag
        splice.finish();
    }

    fn write_timing(&self, w: &mut BitWriter) {
        w.flag(self.timing.is_some());
        let Some(timing) = &self.timing else { return };
        timing.write(w);
        w.ue(self.hrds.len() as u32);
        for (i, entry) in self.hrds.iter().enumerate() {
            w.ue(entry.hrd_layer_set_idx);
            if i > 0 {
                w.flag(entry.cprms_present);
            }
            if entry.cprms_present {
                entry.hrd.common.write(w);
            }
            entry.hrd.write_sub_layers(w);
        }
    }
}

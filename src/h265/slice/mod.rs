//! The slice segment header of the base layer (7.3.6.1), read in steps, only as far as needed.

mod entry_points;

pub use entry_points::parse_entry_points;

use super::MAX_DPB_SIZE;
use super::bits::{BitReader, Result, SyntaxError};
use super::nal::NalType;
use super::pps::Pps;
use super::rps::ShortTermRps;
use super::sps::Sps;
use smallvec::SmallVec;

/// `no_output_of_prior_pics_flag`, in the first byte of an IRAP slice segment header.
pub const NO_OUTPUT_OF_PRIOR_PICS_MASK: u8 = 0x40;

/// What can be read without a parameter set.
#[derive(Debug, Clone, Copy)]
pub struct SliceStart {
    pub first_slice_segment_in_pic: bool,
    pub no_output_of_prior_pics: bool,
    pub pps_id: u8,
}

impl SliceStart {
    #[inline]
    pub fn parse(r: &mut BitReader, nal_type: NalType) -> Result<Self> {
        Ok(Self {
            first_slice_segment_in_pic: r.flag("first_slice_segment_in_pic_flag")?,
            no_output_of_prior_pics: nal_type.is_irap()
                && r.flag("no_output_of_prior_pics_flag")?,
            pps_id: r.ue_max(63, "slice_pic_parameter_set_id")? as u8,
        })
    }

    /// Reads on through the POC.
    #[inline]
    pub fn parse_segment(
        &self,
        r: &mut BitReader,
        nal_type: NalType,
        sps: &Sps,
        pps: &Pps,
    ) -> Result<Segment> {
        let mut address = 0;
        if !self.first_slice_segment_in_pic {
            let dependent =
                pps.dependent_slice_segments_enabled && r.flag("dependent_slice_segment_flag")?;
            let ctbs = sps.width_in_ctbs() * sps.height_in_ctbs();
            address = r.index(ctbs as usize, "slice_segment_address")? as u32;
            if dependent {
                return Ok(Segment { address, slice: None });
            }
        }
        r.skip(pps.num_extra_slice_header_bits.into(), "slice_reserved_flag")?;
        let slice_type =
            [SliceType::B, SliceType::P, SliceType::I][r.ue_max(2, "slice_type")? as usize];
        let pic_output = !pps.output_flag_present || r.flag("pic_output_flag")?;
        if sps.separate_colour_plane {
            r.skip(2, "colour_plane_id")?;
        }
        let lsb_bits = if nal_type.is_idr() { 0 } else { sps.log2_max_pic_order_cnt_lsb };
        let pic_order_cnt_lsb = r.u(lsb_bits, "slice_pic_order_cnt_lsb")?;
        Ok(Segment { address, slice: Some(Slice { slice_type, pic_output, pic_order_cnt_lsb }) })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SliceType {
    B,
    P,
    I,
}

#[derive(Debug, Clone, Copy)]
pub struct Slice {
    pub slice_type: SliceType,
    pub pic_output: bool,
    pub pic_order_cnt_lsb: u32,
}

#[derive(Debug, Clone, Copy)]
pub struct Segment {
    /// The first CTB, in raster order of the picture.
    pub address: u32,
    /// `None` in a dependent segment.
    pub slice: Option<Slice>,
}

#[derive(Debug, Clone, Copy)]
pub struct LongTermRef {
    pub poc_lsb: u32,
    pub used: bool,
    /// `DeltaPocMsbCycleLt`, when the high bits are given.
    pub delta_msb_cycle: Option<u32>,
}

#[derive(Debug, Default)]
pub struct RefPicSet {
    pub short_term: ShortTermRps,
    pub long_term: SmallVec<[LongTermRef; MAX_DPB_SIZE]>,
}

impl RefPicSet {
    /// Reads what follows the POC in an independent segment, in place of the set held so far.
    #[inline]
    pub fn read(&mut self, r: &mut BitReader, nal_type: NalType, sps: &Sps) -> Result<()> {
        self.long_term.clear();
        if nal_type.is_idr() {
            self.short_term = ShortTermRps::default();
            return Ok(());
        }
        let sets = &sps.short_term_ref_pic_sets;
        self.short_term = if r.flag("short_term_ref_pic_set_sps_flag")? {
            sets[r.index(sets.len(), "short_term_ref_pic_set_idx")?]
        } else {
            ShortTermRps::parse(r, sets, true)?
        };
        match &sps.long_term_ref_pics {
            Some(candidates) => self.read_long_term(r, candidates, sps.log2_max_pic_order_cnt_lsb),
            None => Ok(()),
        }
    }

    fn read_long_term(
        &mut self,
        r: &mut BitReader,
        candidates: &[(u32, bool)],
        lsb_bits: u8,
    ) -> Result<()> {
        let room = (MAX_DPB_SIZE - self.short_term.len()) as u32;
        let from_sps = match candidates.len() as u32 {
            0 => 0,
            count => r.ue_max(count.min(room), "num_long_term_sps")?,
        };
        let explicit = r.ue_max(room - from_sps, "num_long_term_pics")?;
        let mut cycle: u32 = 0;
        for i in 0..from_sps + explicit {
            let (poc_lsb, used) = if i < from_sps {
                candidates[r.index(candidates.len(), "lt_idx_sps")?]
            } else {
                (r.u(lsb_bits, "poc_lsb_lt")?, r.flag("used_by_curr_pic_lt_flag")?)
            };
            if i == from_sps {
                cycle = 0;
            }
            let has_msb = r.flag("delta_poc_msb_present_flag")?;
            if has_msb {
                cycle = (cycle.checked_add(r.ue("delta_poc_msb_cycle_lt")?))
                    .ok_or(SyntaxError::OutOfRange("delta_poc_msb_cycle_lt", u32::MAX.into()))?;
            }
            self.long_term.push(LongTermRef {
                poc_lsb,
                used,
                delta_msb_cycle: has_msb.then_some(cycle),
            });
        }
        Ok(())
    }

    /// `NumPicTotalCurr`.
    pub fn used_count(&self) -> u32 {
        let short_term = self.short_term.entries().filter(|&(_, used)| used).count();
        (short_term + self.long_term.iter().filter(|entry| entry.used).count()) as u32
    }
}

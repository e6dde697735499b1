// SPDX-License-Identifier: MPL-2.0

//! The one writer of slice headers. Every feature says what it wants changed in a `SliceEdit`.
//!
//! A header ends in a byte that is not zero. So the slice data behind a new one keeps its bytes,
//! its emulation prevention and its entry points, and is never copied.

use super::layout::Layout;
use crate::h265::nal::{Nal, NalHeader, NalType};
use crate::h265::rbsp::append_escaped;
use crate::h265::slice::{NO_OUTPUT_OF_PRIOR_PICS_MASK, RefPicSet, SliceHeader};
use crate::h265::spans::Source;
use crate::picture::Scratch;
use crate::picture::leaving::Coded;
use crate::picture::parameter_sets::ActiveSets;

/// What the headers of a picture are to say, and the parameter sets that they are read with.
#[derive(Clone, Copy)]
pub struct SliceEdit<'a> {
    pub source: &'a ActiveSets,
    pub coded: Coded<'a>,
}

#[derive(Default)]
pub struct SliceWriter {
    header: SliceHeader,
    rbsp: Vec<u8>,
    head: Vec<u8>,
}

/// The most bytes by which a new reference picture set can lengthen a header.
pub fn growth_bound(set: &RefPicSet, spares: usize) -> u64 {
    // With their longest codes, and with room for emulation prevention.
    (5 + 6 * (set.short_term.len() + spares) + 15 * set.long_term.len()) as u64
}

impl SliceWriter {
    /// Lays out the segment, up to `end`, with a new header. Fails if the old one cannot be read.
    pub fn rewrite(
        &mut self,
        (nal, end): (&Nal, usize),
        bytes: &dyn Source,
        edit: &SliceEdit,
        scratch: &mut Scratch,
        layout: &mut Layout,
    ) -> bool {
        let (header, coded) = (&mut self.header, &edit.coded);
        let Ok(old_len) =
            scratch.read_header(bytes, nal, (&edit.source.sps, &edit.source.pps), header)
        else {
            return false;
        };
        header.start.no_output_of_prior_pics = coded.no_output_of_prior_pics;
        if let Some(slice) = &mut header.segment.slice {
            (slice.pic_order_cnt_lsb, slice.pic_output) = (coded.poc_lsb, coded.pic_output);
            // A slice that disagrees with its picture is damaged, and another count would misread it.
            if header.ref_pic_set().used_count() != coded.ref_pic_set.used_count() {
                return false;
            }
            let [old, new] = [&edit.source.sps, &coded.sets.sps]
                .map(|sps| sps.long_term_ref_pics.as_ref().map(|list| (list, sps.max_poc_lsb())));
            header.set_ref_pic_set(coded.ref_pic_set, old != new);
        }
        self.rbsp.clear();
        header.write(coded.header.nal_type, &coded.sets.sps, &coded.sets.pps, &mut self.rbsp);
        self.head.clear();
        append_escaped(&self.rbsp, &mut self.head);
        layout.keep_with_head(nal, end, old_len, coded.header, &self.head)
    }
}

/// Lays out an IRAP slice segment as `nal_type`, with `no_output_of_prior_pics_flag` cleared.
/// That flag needs no parameter set, so this works where a header cannot be read.
pub fn patch_irap(nal: &Nal, end: usize, nal_type: NalType, layout: &mut Layout) -> bool {
    let (header, first_byte) = (NalHeader { nal_type, ..nal.header }, nal.payload().start + 1);
    let head = [nal.first_byte & !NO_OUTPUT_OF_PRIOR_PICS_MASK];
    first_byte <= nal.end && layout.keep_with_head(nal, end, first_byte - nal.start, header, &head)
}

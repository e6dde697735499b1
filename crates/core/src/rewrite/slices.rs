// SPDX-License-Identifier: MPL-2.0

//! Gives the slice segments of a picture new headers.

use super::written::Coded;
use crate::h265::{
    ActiveParameterSets, Layout, NO_OUTPUT_OF_PRIOR_PICS_MASK, Nal, NalHeader, NalType, Scratch,
    SliceWriter, Source, Sps,
};

/// What the headers of a picture are to say, and the parameter sets that they are read with.
#[derive(Clone, Copy)]
pub struct SliceEdit<'a> {
    pub source: &'a ActiveParameterSets,
    /// `NumPicTotalCurr` in the input.
    pub source_used_count: u32,
    pub coded: Coded<'a>,
}

/// Lays out the segment, up to `end`, with a new header. Fails if the old one cannot be read.
pub fn rewrite(
    writer: &mut SliceWriter,
    nal: &Nal,
    end: usize,
    bytes: &dyn Source,
    edit: &SliceEdit,
    scratch: &mut Scratch,
    layout: &mut Layout,
) -> bool {
    let header = &mut writer.header;
    let coded = &edit.coded;
    let Ok(old_len) = scratch.read_header(bytes, nal, (&edit.source.sps, &edit.source.pps), header)
    else {
        return false;
    };
    header.start.no_output_of_prior_pics = coded.no_output_of_prior_pics;
    if let Some(slice) = &mut header.segment.slice {
        slice.pic_order_cnt_lsb = coded.poc_lsb;
        slice.pic_output = coded.pic_output;
        // A slice that disagrees with its picture is damaged, and another count would misread it.
        if header.ref_pic_set().used_count() != edit.source_used_count {
            return false;
        }
        let is_new_syntax = long_term_syntax_differs(&edit.source.sps, &coded.parameter_sets.sps);
        header.set_ref_pic_set(coded.ref_pic_set, is_new_syntax);
    }
    let head = writer.write(
        coded.header.nal_type,
        &coded.parameter_sets.sps,
        &coded.parameter_sets.pps,
        &[],
    );
    layout.keep_with_head(nal, end, old_len, coded.header, head)
}

/// Whether the same long-term references take other bits in a slice header under `new`.
fn long_term_syntax_differs(old: &Sps, new: &Sps) -> bool {
    let has_long_term = old.long_term_ref_pics.is_some();
    let poc_length_differs = old.max_poc_lsb() != new.max_poc_lsb();
    old.long_term_ref_pics != new.long_term_ref_pics || (has_long_term && poc_length_differs)
}

/// Lays out an IRAP slice segment as `nal_type`, with `no_output_of_prior_pics_flag` cleared.
/// That flag needs no parameter set, so this works where a header cannot be read.
pub fn patch_irap(nal: &Nal, end: usize, nal_type: NalType, layout: &mut Layout) -> bool {
    let first_byte_end = nal.payload().start + 1;
    if first_byte_end > nal.end {
        return false;
    }
    let header = NalHeader { nal_type, ..nal.header };
    let head = [nal.first_byte & !NO_OUTPUT_OF_PRIOR_PICS_MASK];
    layout.keep_with_head(nal, end, first_byte_end - nal.start, header, &head)
}

// SPDX-License-Identifier: MPL-2.0

//! Gives the slice segments of a picture new headers.

use crate::h265::{
    ActiveSets, Layout, NO_OUTPUT_OF_PRIOR_PICS_MASK, Nal, NalHeader, NalType, Scratch,
    SliceWriter, Source,
};
use crate::rewrite::written::Coded;

/// What the headers of a picture are to say, and the parameter sets that they are read with.
#[derive(Clone, Copy)]
pub struct SliceEdit<'a> {
    pub source: &'a ActiveSets,
    pub coded: Coded<'a>,
}

/// Lays out the segment, up to `end`, with a new header. Fails if the old one cannot be read.
pub fn rewrite(
    writer: &mut SliceWriter,
    (nal, end): (&Nal, usize),
    bytes: &dyn Source,
    edit: &SliceEdit,
    scratch: &mut Scratch,
    layout: &mut Layout,
) -> bool {
    let (header, coded) = (&mut writer.header, &edit.coded);
    let Ok(old_len) = scratch.read_header(bytes, nal, (&edit.source.sps, &edit.source.pps), header)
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
    let head = writer.write(coded.header.nal_type, &coded.sets.sps, &coded.sets.pps, &[]);
    layout.keep_with_head(nal, end, old_len, coded.header, head)
}

/// Lays out an IRAP slice segment as `nal_type`, with `no_output_of_prior_pics_flag` cleared.
/// That flag needs no parameter set, so this works where a header cannot be read.
pub fn patch_irap(nal: &Nal, end: usize, nal_type: NalType, layout: &mut Layout) -> bool {
    let (header, first_byte) = (NalHeader { nal_type, ..nal.header }, nal.payload().start + 1);
    let head = [nal.first_byte & !NO_OUTPUT_OF_PRIOR_PICS_MASK];
    first_byte <= nal.end && layout.keep_with_head(nal, end, first_byte - nal.start, header, &head)
}

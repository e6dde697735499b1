// SPDX-License-Identifier: MPL-2.0

//! Judges POCs and reference picture sets by FFmpeg's reading of the headers.

use super::ffmpeg::Trace;
use super::{TempPath, nals};

#[derive(Debug, Default)]
struct Header {
    nal_type: i64,
    temporal_id: i64,
    poc_range: i64,
    poc_lsb: i64,
    /// The POC distance to each picture of the reference picture set.
    deltas: Vec<i64>,
}

/// The first slice segment header of each picture. The sets have to be written out in them.
fn headers(bytes: &[u8]) -> Vec<Header> {
    let trace = Trace::of(&TempPath::holding(bytes).0);
    let mut headers: Vec<Header> = Vec::new();
    let (mut nal_type, mut temporal_id, mut poc_range, mut is_first) = (0, 0, 0, false);
    for (name, value) in trace.fields() {
        match (name, headers.last_mut().filter(|_| is_first)) {
            ("nal_unit_type", _) => (nal_type, is_first) = (value, false),
            ("nuh_temporal_id_plus1", _) => temporal_id = value - 1,
            ("log2_max_pic_order_cnt_lsb_minus4", _) => poc_range = 16 << value,
            ("first_slice_segment_in_pic_flag", _) if value == 1 => {
                headers.push(Header { nal_type, temporal_id, poc_range, ..Header::default() });
                is_first = true;
            }
            ("slice_pic_order_cnt_lsb", Some(header)) => header.poc_lsb = value,
            ("delta_poc_s0_minus1", Some(Header { deltas, .. })) => {
                deltas.push(deltas.last().unwrap_or(&0) - value - 1);
            }
            ("delta_poc_s1_minus1", Some(Header { deltas, .. })) => {
                deltas.push(*deltas.last().unwrap_or(&0).max(&0) + value + 1);
            }
            (
                "short_term_ref_pic_set_sps_flag"
                | "inter_ref_pic_set_prediction_flag"
                | "long_term_ref_pics_present_flag",
                _,
            ) => assert_eq!(value, 0, "this judge cannot follow {name}"),
            _ => {}
        }
    }
    headers
}

/// For each picture, whether an end of sequence or of bitstream comes before it.
fn follows_an_end(bytes: &[u8]) -> Vec<bool> {
    let pictures = |sequence| nals::access_units(sequence).len();
    let sequences = nals::sequences(bytes).into_iter().enumerate();
    sequences.flat_map(|(at, part)| (0..pictures(part)).map(move |n| at > 0 && n == 0)).collect()
}

/// Every POC step is under half the range, no POC comes twice in a sequence, and every reference
/// picture set names only pictures that a decoder holds.
#[track_caller]
pub fn assert_safe_order(bytes: &[u8], what: &str) {
    let (headers, ends) = (headers(bytes), follows_an_end(bytes));
    assert_eq!(headers.len(), ends.len(), "{what}: pictures");
    // The standard's anchor is never a sub-layer non-reference picture, but Chromium's may be.
    let (mut anchor, mut loose_anchor) = (0, 0);
    let (mut held, mut seen) = (Vec::new(), Vec::new());
    for (at, (header, follows_an_end)) in headers.iter().zip(ends).enumerate() {
        let what = format!("{what}, picture {at}, {header:?}");
        let half = header.poc_range / 2;
        let mut poc = header.poc_lsb;
        if at == 0 || follows_an_end || (16..=20).contains(&header.nal_type) {
            (held, seen) = (Vec::new(), Vec::new());
        } else {
            poc = anchor + (poc - anchor + half).rem_euclid(header.poc_range) - half;
            for from in [anchor, loose_anchor] {
                assert!((poc - from).abs() < half, "{what}: a step from POC {from} to {poc}");
            }
        }
        assert!(!seen.contains(&poc), "{what}: POC {poc} comes twice");
        seen.push(poc);

        let named: Vec<i64> = header.deltas.iter().map(|delta| poc + delta).collect();
        // What a picture names across the source's end of sequence is missing in the source too.
        let is_whole = follows_an_end || named.iter().all(|poc| held.contains(poc));
        assert!(is_whole, "{what}: it names {named:?}, and a decoder holds {held:?}");
        held = [named, vec![poc]].concat();

        if header.temporal_id == 0 && !(6..=9).contains(&header.nal_type) {
            loose_anchor = poc;
            if header.nal_type >= 16 || header.nal_type % 2 == 1 {
                anchor = poc;
            }
        }
    }
}

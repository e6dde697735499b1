// SPDX-License-Identifier: MPL-2.0

//! Recognises input that is not an H.265 byte stream.

/// How much of the input's start is looked at.
pub const SNIFF_LEN: usize = 1024;

/// What the input looks like, and what to do about it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Foreign {
    pub looks_like: &'static str,
    pub remedy: &'static str,
    demuxer: Option<&'static str>,
}

const fn foreign(looks_like: &'static str, remedy: &'static str) -> Foreign {
    Foreign { looks_like, remedy, demuxer: None }
}

macro_rules! container {
    ($name:literal, $demuxer:literal) => {
        Foreign {
            demuxer: Some($demuxer),
            ..foreign($name, concat!("put ", $demuxer, " in front"))
        }
    };
}

/// Recognises a format by its signature. Containers can hold H.265 start codes, so call this before
/// framing.
pub fn other_format(head: &[u8]) -> Option<Foreign> {
    let has = |at: usize, magic: &[u8]| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    let has_ts_packets = |first: usize, size: usize| {
        head.len() > first + 2 * size
            && head[first..].iter().step_by(size).all(|&byte| byte == 0x47)
    };
    let boxes: [&[u8]; 7] = [b"ftyp", b"styp", b"moov", b"moof", b"mdat", b"free", b"wide"];

    Some(if boxes.iter().any(|name| has(4, name)) {
        container!("MP4 or QuickTime", "qtdemux")
    } else if has(0, &[0x1a, 0x45, 0xdf, 0xa3]) {
        container!("Matroska", "matroskademux")
    } else if has_ts_packets(0, 188) || has_ts_packets(4, 192) {
        container!("MPEG-TS", "tsdemux")
    } else if has(0, &[0, 0, 1, 0xba]) {
        container!("MPEG-PS", "mpegpsdemux")
    } else if has(0, b"RIFF") && has(8, b"AVI ") {
        container!("AVI", "avidemux")
    } else if has(0, b"FLV\x01") {
        container!("FLV", "flvdemux")
    } else if is_h264(head) {
        foreign("H.264", "transcode it first, with h264parse ! avdec_h264 ! x265enc in front")
    } else {
        return None;
    })
}

/// The GStreamer element that opens a container, given the first kilobyte of the file.
pub fn demuxer_for(head: &[u8]) -> Option<&'static str> {
    other_format(head)?.demuxer
}

/// Names input in which no H.265 was found.
pub fn describe(head: &[u8]) -> Foreign {
    const REMEDY: &str = "give it an H.265 stream, with parsebin in front if it is in a container";
    let is_text = |byte: &u8| byte.is_ascii_whitespace() || *byte >= b' ';
    if head.is_empty() {
        foreign("nothing at all", "it is empty, so check the source in front")
    } else if head.iter().all(is_text) && head.utf8_chunks().count() <= 2 {
        foreign("text", REMEDY)
    } else {
        foreign("data with no H.265 start code", REMEDY)
    }
}

/// Where H.264, MPEG-2 or MPEG-4 video starts in a byte stream. Their delimiters and sequence headers
/// have a `forbidden_zero_bit` of 1 as NAL units of H.265, or a layer of 32 or more.
pub fn start_of_other_codec(bytes: &[u8]) -> Option<usize> {
    const H264_PROFILES: [u8; 7] = [66, 77, 88, 100, 110, 122, 244];
    memchr::memmem::find_iter(bytes, &[0, 0, 1]).find(|&at| match bytes[at + 3..] {
        [0x09, primary_pic_type, ..] => primary_pic_type & 0x1f == 0x10,
        [0x27 | 0x47 | 0x67, profile_idc, ..] => H264_PROFILES.contains(&profile_idc),
        [0xb0 | 0xb3, ..] => true,
        _ => false,
    })
}

/// In H.265 the first byte of a NAL unit is even below layer 32. In H.264 the first byte of an SPS,
/// a delimiter or a slice is odd.
fn is_h264(head: &[u8]) -> bool {
    let mut h264 = 0;
    let mut h265 = 0;
    for at in memchr::memmem::find_iter(head, &[0, 0, 1]) {
        match head[at + 3..] {
            [first, ..] if first < 0x80 && matches!(first & 0x1f, 1 | 5 | 7 | 9) => h264 += 1,
            [first, 1..=7, ..] if first < 0x80 && first != 0x06 => h265 += 1,
            _ => {}
        }
    }
    h264 > h265
}

// SPDX-License-Identifier: MPL-2.0

//! A plain reading of closed captions, which shares nothing with the product.

use super::ffmpeg::run;
use super::nals;
use std::path::Path;

pub type Triplet = [u8; 3];

/// Leaves out the triplets that are not valid, and the null pairs of CEA-608.
pub fn without_padding(bytes: &[u8]) -> Vec<Triplet> {
    let is_data = |triplet: &Triplet| match triplet[0] & 7 {
        0..4 => false,
        4 | 5 => triplet[1..] != [0x80, 0x80],
        _ => true,
    };
    bytes.as_chunks().0.iter().copied().filter(is_data).collect()
}

/// The triplets of each caption message in a piece of a byte stream.
pub fn messages(bytes: &[u8]) -> Vec<Vec<Triplet>> {
    let mut messages = Vec::new();
    for nal in nals::split(bytes).into_iter().filter(|nal| nals::nal_type(nal) == 39) {
        let is_escape = |at: usize| at >= 2 && nal[at - 2..=at] == [0, 0, 3];
        let rbsp = Vec::from_iter((0..nal.len()).filter(|&at| !is_escape(at)).map(|at| nal[at]));
        for at in (0..rbsp.len()).filter(|&at| rbsp[at..].starts_with(b"GA94\x03")) {
            let count = usize::from(rbsp[at + 5] & 31);
            messages.push(without_padding(&rbsp[at + 7..][..3 * count]));
        }
    }
    messages
}

/// The lines of text that FFmpeg decodes from a file, without repetitions.
pub fn lines(path: &Path) -> Vec<String> {
    let graph = format!("movie={}[out0+subcc]", path.display());
    let output =
        run("ffmpeg", "-nostdin -v error -f lavfi -i", Path::new(&graph), "-map 0:s -f srt -");
    let subtitles = String::from_utf8(output.stdout).unwrap();
    // Each row is wrapped in tags for its font and its place.
    let text_of = |row: &str| {
        let text = row.rsplit('}').next().unwrap().trim_end_matches("</font>");
        text.contains(char::is_alphabetic).then(|| text.to_string())
    };
    let mut lines = Vec::from_iter(subtitles.lines().filter_map(text_of));
    lines.dedup();
    lines
}

// SPDX-License-Identifier: MPL-2.0

//! Finds a keyframe from which a given picture can be decoded, without reading all before it.

use super::demuxer::Demuxer;
use super::{Input, Item, RECORD_HEAD_LEN, Reader};
use crate::{Outcome, SECOND};
use ffmpeg_next::media::Type;
use hevcthin_core::{Config, Inspect, Output, Thinner};
use std::collections::VecDeque;

/// A subtitle that came up so long before the picture may still be on screen.
pub const LONGEST_CUE: i64 = 10 * SECOND;

/// Containers also flag pictures at which decoding only recovers in time.
fn is_keyframe(demuxer: &Demuxer, video: &Item) -> bool {
    let mut config = Config::default();
    config.inspect = Inspect::NalHeaders;
    let (mut thinner, mut is_keyframe) = (Thinner::new(&config), false);
    for item in [Some(&Item::Format(demuxer.format.clone())), Some(video), None] {
        let _ = super::feed(&mut thinner, item, |output| {
            is_keyframe |= matches!(output, Output::Unit(unit) if unit.is_keyframe());
            Ok(())
        });
    }
    is_keyframe
}

/// Reads on to the next keyframe. If it is shown by `time`, returns it behind the packets of
/// other tracks that reach that far.
fn read_to_keyframe(demuxer: &mut Demuxer, time: i64) -> Outcome<Option<VecDeque<Item>>> {
    let (mut kept, mut items) = (VecDeque::new(), VecDeque::new());
    while demuxer.read(&mut items)? {
        for item in items.drain(..) {
            match &item {
                Item::Other(packet)
                    if packet
                        .pts()
                        .is_none_or(|pts| pts + packet.duration() > time - LONGEST_CUE) =>
                {
                    kept.push_back(item)
                }
                Item::Video(block, info) => {
                    // Without a PTS, a picture is taken to be reordered by a second.
                    let shown =
                        info.pts.or(info.dts.map(|dts| dts + SECOND as u64)).map(u64::cast_signed);
                    if shown > Some(time) {
                        return Ok(None);
                    } else if shown.is_some() && block.0.is_key() && is_keyframe(demuxer, &item) {
                        kept.push_back(item);
                        return Ok(Some(kept));
                    }
                }
                _ => {}
            }
        }
    }
    Ok(None)
}

impl Input {
    /// Goes on at a keyframe that is shown by `time`, or else at the start.
    pub fn seek(&mut self, time: i64) -> Outcome<()> {
        let has_cues =
            self.contents.tracks.iter().any(|track| track.codec.medium() == Type::Subtitle);
        let (Reader::Demuxed(demuxer), Some(_), Some(first)) =
            (&mut self.reader, self.source.len, self.opening.first_shown)
        else {
            return Ok(());
        };
        let (mut lead, has_one_clock) =
            (if has_cues { LONGEST_CUE } else { SECOND }, demuxer.has_one_clock());
        while has_one_clock && time - lead > first && demuxer.seek(time - lead) {
            if let Some(items) = read_to_keyframe(demuxer, time)? {
                let format = demuxer.format.clone();
                let has_sets =
                    format.codec_data.as_ref().is_some_and(|record| record.len() > RECORD_HEAD_LEN);
                // It is outside the cut, so the core takes its parameter sets and removes the rest.
                let first_keyframe = self.opening.keyframe.clone().filter(|_| !has_sets);
                self.items =
                    [Item::Format(format)].into_iter().chain(first_keyframe).chain(items).collect();
                self.opening.skipped = 0;
                return Ok(());
            }
            lead = lead.saturating_mul(3);
        }
        self.rewind()
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Turns the packets of one H.265 track into items for the core.

use super::file::Purpose;
use super::item::{Block, Item};
use super::source::Container;
use super::whole_units::WholeUnits;
use crate::av::{self, SideKind};
use crate::contents::Track;
use crate::time::PacketTimes;
use ffmpeg_next::{Packet, Stream};
use hevcthin_core::host::{self, BlockDetails, Extradata, Time};
use hevcthin_core::{Format, FrameRate};
use std::collections::VecDeque;

pub struct VideoStream {
    /// The track's index among the streams of the file.
    pub index: usize,
    /// Its place in `Input::videos`.
    place: usize,
    container: Container,
    pub format: Format,
    /// The DTS of the last packet.
    pub last_dts: Option<Time>,
    /// Parameter sets with start codes, which go into the next packet unless it has its own.
    pending_sets: Vec<u8>,
    /// Only in a relay.
    whole_units: Option<WholeUnits>,
}

fn frame_rate(stream: &Stream, container: Container) -> Option<FrameRate> {
    let rate = match container {
        Container::Mp4 | Container::Matroska => stream.avg_frame_rate(),
        // The rate in an AVI header also counts empty frames.
        Container::Avi => stream.rate(),
        _ => return None,
    };
    FrameRate::new(rate.numerator().try_into().ok()?, rate.denominator().try_into().ok()?)
}

impl VideoStream {
    /// The first item, which says how the video is packed, goes to `items`.
    pub fn new(
        place: usize,
        track: &Track,
        stream: &Stream,
        container: Container,
        purpose: Purpose,
        items: &mut VecDeque<Item>,
    ) -> Self {
        let mut format = Format::default();
        format.frame_rate = frame_rate(stream, container);
        let mut video = Self {
            index: track.index,
            place,
            container,
            format,
            last_dts: None,
            pending_sets: Vec::new(),
            whole_units: (purpose == Purpose::Relaying).then(WholeUnits::default),
        };
        video.set_extradata(av::extradata(&track.codec), items);
        video
    }

    /// For a seek.
    pub fn restart(&mut self) {
        self.last_dts = None;
        // The header has the first picture's parameter sets, which may since have been replaced.
        self.pending_sets.clear();
    }

    fn set_extradata(&mut self, extradata: &[u8], items: &mut VecDeque<Item>) {
        let kind = Extradata::of(extradata);
        self.format.length_prefixed = match kind {
            Extradata::Hvcc => true,
            Extradata::ByteStream => false,
            Extradata::Missing => self.container.lists_tracks(),
        };
        self.format.codec_data = (kind == Extradata::Hvcc).then(|| extradata.into());
        items.push_back(Item::Format(self.place, self.format.clone()));
        // In MPEG-TS and MPEG-PS, libavformat has only copied the extradata out of the stream.
        let is_in_band = matches!(self.container, Container::Transport | Container::Programme);
        if kind == Extradata::ByteStream && !is_in_band {
            self.pending_sets = extradata.into();
        }
    }

    pub fn add(&mut self, mut packet: Packet, items: &mut VecDeque<Item>) {
        if let Some(extradata) = av::packet_side_data(&packet, SideKind::AV_PKT_DATA_NEW_EXTRADATA)
            && self.format.codec_data.as_deref() != Some(extradata)
        {
            self.set_extradata(extradata, items);
        }
        let steps_back = packet.dts_time() < self.last_dts;
        self.last_dts = packet.dts_time();
        let is_spliced =
            steps_back && self.container == Container::Mp4 && self.format.length_prefixed;
        if is_spliced {
            // An edit list has jumped, so a decoder has to be told to start afresh.
            host::break_link(packet.data_mut().unwrap_or_default(), &self.format);
        }
        let has_duration = packet.duration() > 0 && packet.pts().is_some();
        let mut details = BlockDetails {
            pts: packet.pts_time(),
            dts: packet.dts_time(),
            duration: has_duration.then(|| packet.duration_time()),
            trimmed: av::is_edited_out(&packet),
            spliced: is_spliced,
            ..BlockDetails::default()
        };
        if !self.pending_sets.is_empty() {
            let access_unit = packet.data().unwrap_or_default();
            if let Some(completed) = host::with_parameter_sets(access_unit, &self.pending_sets) {
                packet = Packet::copy(&completed);
            }
            self.pending_sets.clear();
        }
        if let Some(whole_units) = &mut self.whole_units
            && !self.format.length_prefixed
        {
            details.ends_access_unit = whole_units.complete(&mut packet);
        }
        items.push_back(Item::Video(self.place, Block(packet.into()), details));
    }
}

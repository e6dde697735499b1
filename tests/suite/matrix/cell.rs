// SPDX-License-Identifier: MPL-2.0

//! The pipeline of each cell.

use super::outcome::{Fault, Outcome};
use super::source::Source;
use super::ways::Way;
use super::{player, receivers, recorders};
use std::sync::OnceLock;

/// What lies between the element and the consumer.
#[derive(Clone, Copy)]
pub enum Link {
    Direct,
    Bin,
    Tee,
    Multiqueue,
}

impl Link {
    pub const ALL: [Self; 4] = [Self::Direct, Self::Bin, Self::Tee, Self::Multiqueue];

    fn name(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::Bin => "bin",
            Self::Tee => "tee",
            Self::Multiqueue => "multiqueue",
        }
    }

    fn video(self) -> &'static str {
        match self {
            Self::Direct => "",
            Self::Bin => "inner. bin.( identity name=inner ) inner. !",
            Self::Tee => "tee ! queue !",
            Self::Multiqueue => "both.sink_0 multiqueue name=both both.src_0 !",
        }
    }

    fn sound(self) -> &'static str {
        match self {
            Self::Multiqueue => "both.sink_1 both.src_1 !",
            Self::Direct | Self::Bin | Self::Tee => "",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Consumer {
    Mp4,
    FragmentedMp4,
    Matroska,
    MpegTs,
    SplitMux,
    Hls,
    Payloader,
    RtspServer,
    Player,
}

impl Consumer {
    pub const ALL: [Self; 9] = [
        Self::Mp4,
        Self::FragmentedMp4,
        Self::Matroska,
        Self::MpegTs,
        Self::SplitMux,
        Self::Hls,
        Self::Payloader,
        Self::RtspServer,
        Self::Player,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::Mp4 => "plain-mp4",
            Self::FragmentedMp4 => "fragmented-mp4",
            Self::Matroska => "matroskamux",
            Self::MpegTs => "mpegtsmux",
            Self::SplitMux => "splitmuxsink",
            Self::Hls => "hlssink2",
            Self::Payloader => "payloader",
            Self::RtspServer => "rtsp-server",
            Self::Player => "player",
        }
    }

    /// The end of the video branch. A recorder writes into `FOLDER`.
    fn video(self) -> &'static str {
        match self {
            Self::Mp4 => "mux.video_0 mp4mux name=mux ! filesink location=FOLDER/out.mp4",
            Self::FragmentedMp4 => {
                "mux.video_0 mp4mux name=mux fragment-duration=1000 ! filesink location=FOLDER/out.mp4"
            }
            Self::Matroska => "mux.video_0 matroskamux name=mux ! filesink location=FOLDER/out.mkv",
            Self::MpegTs => "h265parse ! mpegtsmux name=mux ! filesink location=FOLDER/out.ts",
            Self::SplitMux => {
                "mux.video splitmuxsink name=mux max-size-time=2000000000 location=FOLDER/%02d.mp4"
            }
            Self::Hls => {
                "h265parse config-interval=-1 ! mux.video hlssink2 name=mux target-duration=2 \
                 location=FOLDER/%02d.ts playlist-location=FOLDER/list.m3u8"
            }
            Self::Payloader => "rtph265pay config-interval=-1 ! fakesink name=video",
            Self::RtspServer => "rtph265pay name=pay0 pt=96",
            Self::Player => "avdec_h265 name=decoder ! videoconvert ! fakevideosink name=screen",
        }
    }

    fn sound(self) -> &'static str {
        match self {
            Self::Mp4 | Self::FragmentedMp4 | Self::Matroska | Self::SplitMux => "mux.audio_0",
            Self::MpegTs => "mux.",
            Self::Hls => "mux.audio",
            Self::Payloader => "rtpmp4gpay ! fakesink name=sound",
            Self::RtspServer => "rtpmp4gpay name=pay1 pt=97",
            Self::Player => "fakesink name=sound sync=true",
        }
    }
}

/// A cell without its way of thinning.
pub struct Layout<'a> {
    pub source: &'a Source,
    pub link: Link,
    pub consumer: Consumer,
    /// The outcome with `identity`, once a cell has needed it.
    pub control: OnceLock<Result<Outcome, Fault>>,
}

impl<'a> Layout<'a> {
    pub fn new(source: &'a Source, link: Link, consumer: Consumer) -> Self {
        Self { source, link, consumer, control: OnceLock::new() }
    }
}

#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub way: &'a Way,
    pub layout: &'a Layout<'a>,
}

impl Cell<'_> {
    pub fn name(&self) -> String {
        let Layout { source, link, consumer, .. } = self.layout;
        format!("{}:{}:{}:{}", self.way.name(), source.name, link.name(), consumer.name())
    }

    pub fn description(&self) -> String {
        let Layout { source, link, consumer, .. } = self.layout;
        format!(
            "filesrc location={} ! qtdemux name=in in.video_0 ! queue ! {} name=thin ! {} {} \
             in.audio_0 ! queue ! aacparse ! {} {}",
            source.file,
            self.way.element,
            link.video(),
            consumer.video(),
            link.sound(),
            consumer.sound()
        )
    }

    pub fn run(&self) -> Result<Outcome, Fault> {
        match self.layout.consumer {
            Consumer::Payloader => receivers::behind_payloader(self),
            Consumer::RtspServer => receivers::of_rtsp_server(self),
            Consumer::Player => player::play(self),
            _ => recorders::record(self),
        }
    }
}

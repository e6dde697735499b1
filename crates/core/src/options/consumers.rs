// SPDX-License-Identifier: MPL-2.0

//! What takes the output, as far as the program can tell.

/// The kinds of element that the output reaches as H.265, on any branch. A plain sink is none of
/// them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Consumers {
    /// A decoder.
    pub decoder: bool,
    /// A payloader, or a muxer that takes a byte stream, such as that of MPEG-TS. Its receiver may be
    /// watching live, and gets no events.
    pub sender: bool,
    /// A muxer that describes the video once, in a header, such as those of MP4 and Matroska.
    pub recorder: bool,
    /// Whether a parser stands before any of them.
    pub has_parser: bool,
    /// Whether a parser stands before a recorder of MP4, whose edit list ends by the last duration.
    /// `h265parse` replaces the durations of buffers, in GStreamer 1.22 and 1.28.
    pub has_parser_before_mp4: bool,
    /// Whether a muxer may start a new file at any keyframe, as in `splitmuxsink` and `hlssink2`.
    pub splits: bool,
    /// Whether a muxer has further inputs, which queue up while it waits for the video.
    pub interleaves: bool,
}

impl Consumers {
    /// A plain sink, or nothing.
    pub const NONE: Self = Self {
        decoder: false,
        sender: false,
        recorder: false,
        has_parser: false,
        has_parser_before_mp4: false,
        splits: false,
        interleaves: false,
    };

    /// Whether a long pause in the output stops the pipeline, or a receiver.
    pub fn need_flow(self) -> bool {
        self.sender || self.recorder
    }

    /// Whether a parser, or a receiver's depayloader, makes caps of the parameter sets in the stream.
    pub fn rebuild_caps(self) -> bool {
        self.sender || self.has_parser
    }

    /// Whether the output is watched as it is made, and may have a new SPS at any keyframe.
    pub fn watch_live(self) -> bool {
        (self.decoder || self.sender) && !self.recorder
    }
}

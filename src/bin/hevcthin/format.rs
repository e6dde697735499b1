// SPDX-License-Identifier: MPL-2.0

//! The formats that can be written, and their muxers.

use crate::shared::tracks::Kind;
use crate::shared::{Outcome, make};
use gst::prelude::*;
use std::path::Path;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Mp4,
    QuickTime,
    Matroska,
    Transport,
    /// A transport stream with a timestamp in front of each packet.
    M2ts,
    Raw,
}

impl Format {
    pub fn of(path: &Path) -> Outcome<Self> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        Ok(match &*extension {
            "mp4" | "m4v" => Self::Mp4,
            "mov" => Self::QuickTime,
            "mkv" => Self::Matroska,
            "ts" => Self::Transport,
            "m2ts" | "mts" => Self::M2ts,
            "h265" | "265" | "hevc" => Self::Raw,
            _ => {
                let path = path.display();
                return Err(format!("the extension of {path} must be mp4, mov, mkv, ts or h265"));
            }
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Mp4 => "MP4",
            Self::QuickTime => "MOV",
            Self::Matroska => "Matroska",
            Self::Transport | Self::M2ts => "MPEG-TS",
            Self::Raw => "raw H.265",
        }
    }

    pub fn is_mp4(self) -> bool {
        matches!(self, Self::Mp4 | Self::QuickTime)
    }

    pub fn has_start_codes(self) -> bool {
        matches!(self, Self::Transport | Self::M2ts | Self::Raw)
    }

    pub fn muxer(self) -> Outcome<Option<gst::Element>> {
        let muxer = make(match self {
            Self::Mp4 => "mp4mux",
            Self::QuickTime => "qtmux",
            Self::Matroska => "matroskamux",
            Self::Transport | Self::M2ts => "mpegtsmux",
            Self::Raw => return Ok(None),
        })?;
        if self == Self::M2ts {
            muxer.set_property("m2ts-mode", true);
        }
        Ok(Some(muxer))
    }

    /// The name of the muxer's pad template for a kind of track.
    pub fn template(self, kind: Kind) -> &'static str {
        match kind {
            _ if self.has_start_codes() => "sink_%d",
            Kind::Video => "video_%u",
            Kind::Audio => "audio_%u",
            Kind::Sparse => "subtitle_%u",
        }
    }
}

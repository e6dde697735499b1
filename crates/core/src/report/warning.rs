// SPDX-License-Identifier: MPL-2.0

//! The warnings, with their texts. Advice that depends on other options is in `host/advice.rs`.

use super::names::Reason;
use std::time::Duration;

/// A side effect of thinning, or a choice that cannot be honoured.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Warning {
    /// No shown picture came in time to take the captions of others along.
    #[error("Some closed captions are lost, since no picture was shown for too long after them")]
    CaptionsLost,
    /// Nothing can be output until a keyframe comes.
    #[error("The output has stalled for want of a keyframe")]
    Stalled,
    /// The protected base layer alone exceeds a limit.
    #[error("{} is out of reach, because protect-base-layer keeps more than it allows", .0.name())]
    LimitOutOfReach(Reason),
    /// The named property does nothing without slice headers.
    #[error("{0} cannot take full effect with inspect=nal-headers; use inspect=slice-headers")]
    NeedsSliceHeaders(&'static str),
    /// The two properties do not combine.
    #[error("{ignored} does not combine with {holds}, so {holds} holds and {ignored} is ignored")]
    Conflict {
        /// The property without effect.
        ignored: &'static str,
        /// The property in effect.
        holds: &'static str,
    },
    /// Slice headers of this stream cannot be rewritten, so its pictures cannot be hidden.
    #[error(
        "Pictures of a stream with {0} cannot be hidden; those that are needed are only flagged as \
         decode-only, and most decoders show them"
    )]
    CannotHide(&'static str),
    /// Rewritten removal times could not stay as they were.
    #[error("Kept pictures are too far apart for a CPB removal delay, so the rewritten times move")]
    DelayTooLong,
    /// The stream has no place for a picture that copies another.
    #[error("A stream with {0} cannot have repeats, so pictures are removed without any")]
    CannotRepeat(&'static str),
    /// The bit rate limit is too low even if no picture is kept.
    #[error(
        "max-bitrate is out of reach, because the repeats alone exceed it; the \
         picture stands still until the limit is raised"
    )]
    RepeatsExceedLimit,
    /// A tile is extracted that no message declares independent.
    #[error(
        "The stream has no tile sets message, so tile-set is taken as a tile's raster index, and \
         nothing promises that this tile is independent of the others; its pixels are right only \
         if the encoder constrained its motion"
    )]
    NoTileSets,
    /// The named option does nothing without another.
    #[error("{option} has no effect without {needs}")]
    NeedsOption {
        /// The option that is set.
        option: &'static str,
        /// The option that is needed and not set.
        needs: &'static str,
    },
    /// Pictures of this stream cannot be hidden, so none is held back.
    #[error("Pictures of a stream with {0} cannot be hidden, so backlog is ignored")]
    CannotHold(&'static str),
    /// An option is set that finds nothing to remove.
    #[error("{option} can remove nothing from this stream, since {why}; use {instead}")]
    NoEffect {
        /// The name of the option.
        option: &'static str,
        /// Why the stream gives the option nothing to remove.
        why: &'static str,
        /// The options that can remove something from this stream.
        instead: &'static str,
    },
    /// A muxer or payloader gets a long pause, which nothing can fill.
    #[error(
        "With {why}, nothing can fill the holes in the video, so a muxer with other streams may \
         stop the pipeline; {remedy}"
    )]
    CannotFill {
        /// What rules out repeats and hidden pictures.
        why: &'static str,
        /// What the user can do about it.
        remedy: &'static str,
    },
    /// A limit removes pictures, and yet less than half of it is used.
    #[error(
        "Less than half of {} is used, since a GOP that it cuts stays frozen for longer than \
         rate-window can save up; set rate-window={rate_window} (--rate-window {}s) to use it",
        .limit.name(),
        Duration::from_nanos(*.rate_window).as_secs()
    )]
    LimitUnderused {
        /// The limit that removes pictures.
        limit: Reason,
        /// The `rate-window` with which the limit would be used, in nanoseconds.
        rate_window: u64,
    },
}

// SPDX-License-Identifier: MPL-2.0

//! The enums whose variants have names in bus messages.

/// Defines an enum whose variants have the names that bus messages use.
macro_rules! named_enum {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name {
            $(#[doc = concat!("`", $text, "`")] $variant,)*
        }

        impl $name {
            /// Every variant.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in bus messages.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

named_enum! {
    /// A group of rules with one verdict.
    Check {
        OutputOrder = "output-order",
        OutputTiming = "output-timing",
        Level = "level",
        TileSets = "tile-sets",
    }
}

named_enum! {
    /// A condition that a conforming stream meets.
    Rule {
        Syntax = "syntax",
        MissingReference = "missing-reference",
        DpbOverflow = "dpb-overflow",
        OutputOrder = "output-order",
        AuExceedsCpb = "au-exceeds-cpb",
        InitialDelay = "initial-delay",
        CpbOverflow = "cpb-overflow",
        CpbUnderflow = "cpb-underflow",
        RemovalInterval = "removal-interval",
        OutputInterval = "output-interval",
        PictureSize = "picture-size",
        PictureDimension = "picture-dimension",
        TileColumns = "tile-columns",
        TileRows = "tile-rows",
        SliceSegments = "slice-segments",
        SampleRate = "sample-rate",
        BitRate = "bit-rate",
        CpbSize = "cpb-size",
        DpbSize = "dpb-size",
        CompressionRatio = "compression-ratio",
        ReferenceStructure = "reference-structure",
        DuplicatePoc = "duplicate-poc",
        FixedRate = "fixed-rate",
        Tier = "tier",
        CtbSize = "ctb-size",
        Profile = "profile",
        MissingParameterSet = "missing-parameter-set",
        MissingSlice = "missing-slice",
        UnknownLevel = "unknown-level",
        Truncated = "truncated",
    }
}

named_enum! {
    /// The outcome of a check. A check never passes for lack of evidence.
    Verdict {
        Unchecked = "unchecked",
        Pass = "pass",
        Fail = "fail",
    }
}

named_enum! {
    /// The property that removes pictures, or `cut` for those outside a [`Trim`](crate::Trim).
    Reason {
        MaxTemporalId = "max-temporal-id",
        Keep = "keep",
        DropAus = "drop-aus",
        DropUndecodable = "drop-undecodable",
        MaxBitrate = "max-bitrate",
        MaxFramerate = "max-framerate",
        Qos = "qos",
        OutputFramerate = "output-framerate",
        OutputPictures = "output-pictures",
        Fill = "fill",
        TileSet = "tile-set",
        MaxLayerId = "max-layer-id",
        Cut = "cut",
    }
}

named_enum! {
    /// Whether fewer pictures are output after a [`Switch`](crate::Switch), or more.
    Direction {
        Down = "down",
        Up = "up",
    }
}

named_enum! {
    /// How the pictures of a stream predict from each other.
    Structure {
        IntraOnly = "intra only",
        PChain = "P chain",
        Pyramid = "pyramid",
        IntraRefresh = "intra refresh",
    }
}

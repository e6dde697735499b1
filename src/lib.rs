// SPDX-License-Identifier: MPL-2.0

//! Thins H.265 video without decoding it, and checks that what is left conforms.
//!
//! Every picture that is shown has the source's pixels, and comes in the source's order.
//!
//! An application that links this crate calls [`plugin_register_static`] after `gst::init`, and
//! then makes the element `hevcthin` like any other. [`Thinner`] does the same work without a
//! pipeline.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod conformance;
mod element;
mod extract;
mod h265;
mod options;
mod picture;
mod report;
mod rewrite;
mod select;
mod sorted;
mod thinner;

pub use h265::hrd::Point;
pub use h265::sniff::demuxer_for;
pub use h265::spans::Piece;
pub use options::{
    AuSet, AuSetError, Config, Controls, DelimiterPoc, Fill, FrameRate, HrdModel, Inspect, Keep,
    TimingInfo,
};
pub use report::{
    Check, Description, Error, HrdState, Level, Reason, Report, Rule, Structure, Summary, Switch,
    TileSetUsage, Verdict, Violation, Warning,
};
pub use thinner::{BlockInfo, Format, Output, Thinner, Unit};

/// Makes the element `hevcthin` known to this process, with no plugin file installed.
pub fn plugin_register_static() -> Result<(), glib::BoolError> {
    plugin::plugin_register_static()
}

mod plugin {
    use crate::element::register;

    gst::plugin_define!(
        hevcthin,
        env!("CARGO_PKG_DESCRIPTION"),
        register,
        concat!(env!("CARGO_PKG_VERSION"), "-", env!("COMMIT_ID")),
        "MPL-2.0",
        env!("CARGO_PKG_NAME"),
        env!("CARGO_PKG_NAME"),
        "Unknown package origin",
        env!("BUILD_REL_DATE")
    );
}

// SPDX-License-Identifier: MPL-2.0

//! What only the tests of the plugin need. The rest is in `crates/testing`.

pub mod clock;
#[cfg(feature = "cli")]
pub mod command;
pub mod decoder;
pub mod pipeline;
pub mod recipes;
pub mod rtsp;
pub mod screen;

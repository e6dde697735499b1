// SPDX-License-Identifier: MPL-2.0

//! Streams, judges and helpers for the tests of the core and of the plugin. It links no GStreamer.

pub mod captions;
mod cases;
pub mod clips;
pub mod core;
mod decoded;
pub mod extraction;
pub mod ffmpeg;
pub mod judges;
pub mod nals;
pub mod order;
mod paths;
pub mod programs;
pub mod rewriting;
pub mod screen;
pub mod showing;
pub mod streams;
pub mod synthetic;
pub mod watchdog;
pub mod workers;

pub use self::core::SECOND;
pub use cases::{concurrently, seeded};
pub use paths::{TempPath, in_project};

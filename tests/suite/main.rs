// SPDX-License-Identifier: MPL-2.0

//! Real pipelines judge the element and the commands.

mod support;

mod backlog;
mod bad_input;
mod cameras;
#[cfg(feature = "cli")]
mod captions;
#[cfg(feature = "cli")]
mod checked_files;
#[cfg(feature = "cli")]
mod command;
mod contract;
#[cfg(feature = "cli")]
mod cutting;
mod decoders;
mod drains;
mod element;
mod events;
mod extraction;
mod flowing;
mod leaks;
mod levels;
mod linking;
#[cfg(feature = "cli")]
mod live_pipe;
mod loss;
#[cfg(feature = "cli")]
mod losses;
mod manual;
mod matrix;
mod muxing;
#[cfg(feature = "cli")]
mod players;
mod playing;
mod random_runs;
mod recipes;
mod recording;
mod relay;
mod removal;
#[cfg(feature = "cli")]
mod remuxing;
mod repeats_in_pipelines;
mod rewriting;
mod seeking;
mod showing;
mod sub_layers;
#[cfg(feature = "cli")]
mod thinning_command;
mod trick_play;
mod verdicts;

// SPDX-License-Identifier: MPL-2.0

//! FFmpeg judges the thinning, and real pipelines judge the element.

mod support;

mod bad_input;
#[cfg(feature = "cli")]
mod command;
mod contract;
mod decoders;
mod element;
mod extraction;
mod fields;
mod following;
mod leaks;
mod levels;
mod linking;
mod loss;
mod manual;
mod muxing;
mod order_rules;
mod playing;
mod rates;
mod recipes;
mod relay;
mod removal;
mod repeats;
mod repeats_in_pipelines;
mod rewriting;
mod second_reading;
mod showing;
mod structure_rules;
mod sub_layers;
#[cfg(feature = "cli")]
mod thinning_command;
mod timing_rules;
mod trick_play;
mod verdicts;

// SPDX-License-Identifier: MPL-2.0

//! FFmpeg and the tables of the streams judge `Thinner`, with no GStreamer.

mod backlog;
mod bad_input;
mod cameras;
mod captions;
mod catching_up;
mod decoders;
mod extraction;
mod fields;
mod following;
mod header_rules;
mod holes;
mod levels;
mod loss;
mod monitoring;
mod order_rules;
mod plain_intra;
mod qos;
mod rates;
mod relay;
mod removal;
mod reordering;
mod repeats;
mod rewriting;
mod second_reading;
mod showing;
mod structure_rules;
mod sub_layers;
mod syntax_rules;
mod timing_rules;
mod verdicts;

// SPDX-License-Identifier: MPL-2.0

//! What the caps of the source pad should say, and what downstream has been told.

use super::Context;
use crate::element::block::Block;
use crate::element::caps::{Input, StatedRate, StreamInfo};
use crate::element::log::{Logger, debug};
use hevcthin_core::Unit;
use hevcthin_core::host::{Cadence, HostUnit, Plan};

#[derive(Default)]
enum State {
    #[default]
    Unsent,
    Current(gst::Caps),
    /// The input, the `codec_data` or the `info` has been set since, so other caps may be due.
    Stale(gst::Caps),
}

#[derive(Default)]
pub struct SrcCaps {
    logger: Logger,
    state: State,
    input: Input,
    /// The `codec_data` of the output.
    codec_data: Option<Vec<u8>>,
    info: StreamInfo,
    /// Whether a picture has had its say on the cadence.
    has_seen_picture: bool,
}

impl SrcCaps {
    pub fn new(logger: Logger, input: Input) -> Self {
        Self { logger, input, ..Self::default() }
    }

    pub fn input(&self) -> &Input {
        &self.input
    }

    pub fn info(&self) -> &StreamInfo {
        &self.info
    }

    pub fn sent(&self) -> Option<&gst::Caps> {
        match &self.state {
            State::Unsent => None,
            State::Current(caps) | State::Stale(caps) => Some(caps),
        }
    }

    /// The duration of a frame, by the caps that were sent. `None` under 0/1.
    pub fn frame(&self) -> Option<gst::ClockTime> {
        let rate: gst::Fraction = self.sent()?.structure(0)?.get("framerate").ok()?;
        let seconds = gst::ClockTime::SECOND * u64::try_from(rate.denom()).ok()?;
        seconds.checked_div(u64::try_from(rate.numer()).ok()?)
    }

    pub fn is_current(&self) -> bool {
        matches!(self.state, State::Current(_))
    }

    fn mark_stale(&mut self) {
        if let State::Current(caps) = &self.state {
            self.state = State::Stale(caps.clone());
        }
    }

    /// For caps that have not reached downstream. They go again before the next buffer.
    pub fn forget(&mut self) {
        debug!(self.logger, "The caps have not reached downstream, and will be sent again");
        self.state = State::Unsent;
    }

    pub fn set_input(&mut self, input: Input, codec_data: Option<Vec<u8>>, plan: &Plan) {
        self.info.follow_plan(plan);
        self.input = input;
        self.codec_data = codec_data;
        self.mark_stale();
    }

    pub fn set_codec_data(&mut self, codec_data: &[u8]) {
        self.codec_data = Some(codec_data.into());
        self.mark_stale();
    }

    /// The cadence to announce while no picture has been seen.
    pub fn expect_cadence(&mut self, cadence: Cadence) {
        if !self.has_seen_picture {
            self.info.cadence = cadence;
        }
    }

    /// Takes from `unit` what belongs in the caps. `has_given_times` says whether any access unit
    /// has come with a timestamp.
    pub fn update(&mut self, unit: &Unit<Block>, context: Context, has_given_times: bool) {
        if !unit.is_keyframe() && self.info.video.is_some() && self.is_current() {
            return;
        }
        let before = self.info;
        if unit.index().is_some() && !self.has_seen_picture {
            self.has_seen_picture = true;
            // Caps that were announced before the sub-layers were known need not be sent again.
            let cadence = unit.cadence();
            if cadence != Cadence::Source {
                self.info.cadence = cadence;
            }
            if let Some(video) = unit.video() {
                self.info.stated_rate = StatedRate::of(context.downstream, video);
            }
        }
        // One timestamp that is filled in among given ones does not make a frame rate.
        let has_derived_times = unit.derived_start().is_some() && !has_given_times;
        if has_derived_times && let Some(rate) = unit.frame_rate() {
            self.info.derived_rate = Some(rate);
        }
        self.info.frame_rate = unit.frame_rate();
        if let Some(video) = unit.video() {
            self.info.video = Some(video);
        }
        self.info.follow_plan(context.plan);
        if self.info != before {
            debug!(self.logger, "An AU tells more of the size, the profile or the frame rate");
            self.mark_stale();
        }
    }

    /// The caps to send, unless downstream has the same ones. `reason` is for the log.
    pub fn take_due(&mut self, reason: &str) -> Option<gst::Caps> {
        let caps = self.input.output_caps(self.codec_data.as_deref(), &self.info);
        let is_new = self.sent() != Some(&caps);
        self.state = State::Current(caps.clone());
        if is_new {
            debug!(self.logger, "Caps are due, since {reason}: {caps}");
            Some(caps)
        } else {
            debug!(self.logger, "The output caps stay the same, though {reason}");
            None
        }
    }
}

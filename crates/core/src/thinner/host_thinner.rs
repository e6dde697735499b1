// SPDX-License-Identifier: MPL-2.0

//! What only the element and the commands ask of a `Thinner`.

use super::Thinner;
use super::progress::{Demand, Ending};
use super::unit::Unit;
use crate::options::{Consumers, Plan};
use crate::parser::{BlockDetails, Playback};
use crate::select::{FillNeed, LoadReport, Outlook};
use crate::time::Time;

/// The methods of a [`Thinner`] for a pipeline or a container.
pub trait HostThinner<B> {
    /// What its [`Config`](crate::Config) comes to.
    fn plan(&self) -> &Plan;

    /// `output-tolerance`, as the present `output-framerate` cuts it.
    fn tolerance(&self) -> Time;

    /// Like [`Thinner::push`], with signed times and further flags.
    fn push_detailed(&mut self, block: B, details: BlockDetails);

    /// Takes the next access unit from another thinner, kept or not, in place of a block.
    ///
    /// Many ways of thinning one stream then share the reading. Give both the same format,
    /// `inspect`, `hrd_model` and `max_layer_id`, and reset them together. The other alone extracts,
    /// derives timestamps and looks for damage. Tile sets are checked here only if they are checked
    /// there, and its `output_pictures` can end the stream. It must have no backlog.
    fn follow(&mut self, unit: &Unit<B>);

    /// Has `poll` say when all that is pushed so far is out. Call it when polling is done.
    fn mark(&mut self);

    /// Like [`Thinner::drain`], but the backlog stays, and so does an access unit that may not be
    /// complete.
    fn release(&mut self);

    /// The limits count in running time, and in trick play a decoder starts afresh at keyframes.
    fn set_playback(&mut self, playback: Playback);

    /// Starts a new timeline, once all is drained. Nothing before `start` is to be shown, and input
    /// without timestamps begins there. With `expects_timestamps`, the first pictures wait a little
    /// for one, and are counted back from it.
    fn start_segment(&mut self, start: Time, expects_timestamps: bool);

    /// Another stream or another pass of a loop follows, once all is drained. That drains a decoder
    /// too, as for [`note_decoder_drain`](Self::note_decoder_drain). Unless the input opens with a
    /// keyframe, it continues the last stream.
    fn start_stream(&mut self);

    /// A decoder of the output shows all that it holds, and forgets its references, behind the last
    /// unit that was polled. Call it only between polls that gave no unit.
    ///
    /// While any option thins, no later picture then predicts from an earlier one, and none is
    /// shown that is earlier than the latest so far. [`Unit::ends_prediction`] needs no such call.
    fn note_decoder_drain(&mut self);

    /// Whether a [`Thinner::snapshot`] still waits for its picture.
    fn wants_snapshot(&self) -> bool;

    /// Thins further while pictures come late downstream. Pass on every report, late or not.
    fn report_load(&mut self, report: LoadReport);

    /// Ends at once the thinning that [`report_load`](Self::report_load) has caused.
    fn forget_load(&mut self);

    /// Says what takes the output, from the next unit that is polled. `fill=auto` goes by that.
    fn set_consumers(&mut self, consumers: Consumers);

    /// Says when `fill=auto` is to fill holes, in place of [`set_consumers`](Self::set_consumers).
    fn set_fill_need(&mut self, need: FillNeed);

    /// Has a thinned or cut stream get IDR pictures for its CRA pictures, where that costs no picture.
    fn prefer_idr_pictures(&mut self);

    /// Has a backlog let one hidden picture follow each chosen one, for a reader that gets a picture
    /// only once the next has begun.
    fn expect_lagging_reader(&mut self);

    /// Promises that the controls stay as they are, and that no snapshot is asked for. The parameter
    /// sets can then describe what is left. Call it before the format is set. If the program
    /// `changes_times`, they give no new frame rate.
    fn fix_controls(&mut self, changes_times: bool);

    /// The encoder has been asked for a keyframe, so the limits keep room for one.
    fn expect_keyframe(&mut self);
}

impl<B: AsRef<[u8]> + Clone> HostThinner<B> for Thinner<B> {
    fn plan(&self) -> &Plan {
        &self.plan
    }

    fn tolerance(&self) -> Time {
        self.plan.tolerance_at(self.controls.output_framerate)
    }

    fn push_detailed(&mut self, block: B, details: BlockDetails) {
        self.take_block(block, details);
    }

    fn follow(&mut self, unit: &Unit<B>) {
        if self.ending == Ending::NotReached {
            let parsed = self.parser.adopt(&unit.entry.parsed);
            self.enter(parsed);
            self.demand.raise_to(Demand::Work);
            self.watch_ending();
        }
    }

    fn mark(&mut self) {
        let unread = if self.parser.has_bytes() { 1 } else { 0 };
        self.marks.add(unread + self.parser.held() + self.window.waiting_len());
    }

    fn release(&mut self) {
        self.demand.raise_to(Demand::Release);
    }

    fn set_playback(&mut self, playback: Playback) {
        self.parser.set_playback(playback);
        self.selector.set_speed(playback.rate.abs());
        self.lookahead.set_playback(playback);
    }

    fn start_segment(&mut self, start: Time, expects_timestamps: bool) {
        self.restart_timeline(Some(start), expects_timestamps);
    }

    fn start_stream(&mut self) {
        self.parser.start_stream();
        self.note_decoder_drain();
    }

    fn note_decoder_drain(&mut self) {
        if self.may_thin() {
            self.decoder.drain();
        }
    }

    fn wants_snapshot(&self) -> bool {
        self.selector.wants_snapshot()
    }

    fn report_load(&mut self, report: LoadReport) {
        self.selector.report_load(report);
    }

    fn forget_load(&mut self) {
        self.selector.forget_load();
    }

    fn set_consumers(&mut self, consumers: Consumers) {
        self.has_consumers = consumers != Consumers::NONE;
        self.backlog.set_recorded(consumers.recorder);
        self.lookahead.set_consumers(consumers);
        self.selector.set_consumers(consumers);
    }

    fn set_fill_need(&mut self, need: FillNeed) {
        self.selector.set_fill_need(need);
    }

    fn prefer_idr_pictures(&mut self) {
        self.selector.prefer_idr_pictures();
    }

    fn expect_lagging_reader(&mut self) {
        self.selector.expect_lagging_reader();
    }

    fn fix_controls(&mut self, changes_times: bool) {
        let outlook = if changes_times { Outlook::FixedAndRetimed } else { Outlook::Fixed };
        self.selector.announcer.set_outlook(outlook);
    }

    fn expect_keyframe(&mut self) {
        self.selector.expect_keyframe();
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Rules the held range of the window, where unwanted pictures stay until it is plain whether a
//! wanted one needs them.
//!
//! Decoding order cannot change, so a held picture can only be output before the next one that is.
//! When a wanted picture has its turn, all that are held are decided first: those that it or a
//! later picture may need go out hidden, just in front of it, and the rest are removed. They are
//! removed sooner once a new keyframe, or a loss, has made them useless.
//!
//! Without the option `backlog`, each access unit is due in its own turn.

use super::entry::Entry;
use super::roots::Roots;
use crate::decoder::Decoder;
use crate::options::{Controls, Plan};
use crate::picture::{AccessUnit, Stamps};
use crate::select::{Holding, Request, Route};
use crate::time::Time;
use crate::window::{HoldsInput, Window};
use std::sync::Arc;

/// The pictures that are output late get times within this span before the one that needs them.
pub const CATCH_UP: Time = Time::from_millis(100);
/// They are this far apart where there is room, which Matroska can still tell apart.
const SPACING: Time = Time::from_millis(1);

/// The access unit that had its turn last. Held ones are decided as of that moment.
#[derive(Default)]
struct Turn {
    stamps: Stamps,
    paced_time: Time,
    /// The latest PTS of the earlier turns.
    latest_earlier_pts: Option<Time>,
    controls: Arc<Controls>,
    request: Request,
    /// If it is to be shown: the index of the keyframe that it, or its leading pictures, go back to.
    wanted_root: Option<u64>,
}

impl Turn {
    /// Whether `keep` is `none` or `keyframes`, so that the output rests between single pictures.
    fn is_idle(&self) -> bool {
        self.controls.keep.is_idle()
    }
}

/// How much may be held.
struct Room {
    entries: usize,
    bytes: usize,
}

#[derive(Default)]
pub struct Backlog {
    limit: usize,
    has_chooser: bool,
    /// Whether a muxer takes the output.
    is_recorded: bool,
    /// `held[..due]` are to be decided now.
    due: usize,
    turn: Turn,
    roots: Roots,
    /// The index of the last plain I picture that was shown without the held pictures before it. A
    /// later picture may still reach past it, and then has them sent again.
    skipped_until: u64,
    /// The DTS of the last access unit that has been output.
    output_dts: Time,
}

impl Backlog {
    pub fn new(plan: &Plan) -> Self {
        Self { limit: plan.backlog, has_chooser: plan.chooser().is_some(), ..Self::default() }
    }

    pub fn set_recorded(&mut self, is_recorded: bool) {
        self.is_recorded = is_recorded;
    }

    pub fn note_output(&mut self, unit: &AccessUnit) {
        self.output_dts = unit.stamps.dts.unwrap_or_default();
    }

    /// For when the held access units have been discarded.
    pub fn clear(&mut self) {
        self.due = 0;
        self.turn.stamps = Stamps::default();
        self.turn.latest_earlier_pts = None;
    }

    pub fn has_due(&self) -> bool {
        self.due > 0
    }

    /// Whether a picture to come may need the access unit.
    pub fn may_need(&self, unit: &AccessUnit) -> bool {
        self.roots.may_need(unit.index)
    }

    /// Whether the access unit has been held in vain.
    pub fn is_useless<B>(&self, entry: &Entry<B>) -> bool {
        let unit = entry.unit();
        let is_skipped = entry.route == Route::Held && unit.index < self.skipped_until;
        is_skipped || (entry.route != Route::InTurn && !self.may_need(unit))
    }

    /// Whether the selector may look at the whole window, to see if a held picture is needed.
    pub fn shows_whole_window(&self) -> bool {
        self.limit > 0 || self.due > 0
    }

    /// As `Turn::wanted_root`, for the picture that had its turn last.
    pub fn wanted_root(&self) -> Option<u64> {
        self.turn.wanted_root
    }

    /// The index of the earliest keyframe that a picture to come may go back to.
    pub fn earliest_root(&self) -> u64 {
        self.roots.earliest()
    }

    /// Whether a decoder lacks pictures from this `root` on, since a plain I picture went without
    /// them.
    pub fn has_skipped(&self, root: u64) -> bool {
        root < self.skipped_until
    }

    /// The root of skipped pictures that have to be sent now or never, since the window is full and a
    /// picture to come may need them.
    pub fn expiring_root<B: AsRef<[u8]> + Clone>(&self, window: &Window<Entry<B>>) -> Option<u64> {
        let root = self.roots.earliest();
        let is_full = window.sent_len() + window.held_len() > self.limit;
        (is_full && self.has_skipped(root) && !self.turn.is_idle()).then_some(root)
    }

    /// Holds the sent access units again, to be output in front of the one whose turn it is.
    pub fn replay<B: AsRef<[u8]> + Clone>(&mut self, window: &mut Window<Entry<B>>) {
        for entry in window.take_back_sent() {
            entry.set_aside(Route::Replay);
        }
        self.skipped_until = 0;
        self.turn.request.is_catch_up = true;
        if let Some(entry) = window.newest_held_mut() {
            entry.request = self.turn.request;
        }
        self.due = window.held_len();
    }

    /// Makes the newest held access unit due, where none is held or sent again.
    pub fn pass(&mut self) {
        self.due = 1;
        self.turn.wanted_root = None;
    }

    /// Takes the newest held access unit, whose turn it is. Returns whether it stays held. If not,
    /// it is due, and so are all before it.
    pub fn admit<B: AsRef<[u8]> + Clone>(
        &mut self,
        window: &mut Window<Entry<B>>,
        decoder: &Decoder,
        holding: Holding,
    ) -> bool {
        let is_alone = window.held_len() == 1;
        // The decoder is then up to date, and what it lacks cannot be sent again.
        if is_alone && window.sent_len() == 0 {
            self.roots.lose(decoder.lacking());
        }
        let Some(entry) = window.newest_held_mut() else { return false };
        self.enter_turn(entry);
        let is_wanted = self.turn.wanted_root.is_some();
        let skips_held = is_wanted && self.is_shown_alone(entry);
        let index = entry.unit().index;
        let may_hold = self.limit > 0 && holding != Holding::Barred;
        if is_wanted || !may_hold || !self.can_hold(entry, is_alone) {
            self.due = window.held_len();
            if skips_held && !is_alone && self.has_all_in_hand(window) {
                self.skipped_until = index;
            }
            return false;
        }
        entry.set_aside(Route::Held);
        // What was fetched for a late join stays until the first picture has come.
        if !entry.unit().is_preroll {
            self.make_room(window);
        }
        if holding == Holding::InPlaceOfOldest {
            // A picture that decoders skip would not be output.
            let is_skipped = |entry: &&Entry<B>| {
                entry.unit().picture.as_ref().is_none_or(|picture| picture.skipped)
            };
            let skipped = window.held().skip(self.due).take_while(is_skipped).count();
            self.due = window.held_len().min(self.due + skipped + 1);
        }
        true
    }

    /// Whether a wanted picture needs none of the held ones, and the next is unlikely to be wanted.
    fn is_shown_alone<B>(&self, entry: &Entry<B>) -> bool {
        entry.unit().is_plain_intra() && (self.has_chooser || self.turn.is_idle())
    }

    /// Whether all that a picture to come may need could be sent again.
    fn has_all_in_hand<B: AsRef<[u8]> + Clone>(&self, window: &Window<Entry<B>>) -> bool {
        let oldest = window.sent().chain(window.held()).next();
        oldest.is_some_and(|oldest| oldest.unit().index <= self.roots.earliest())
            && window.sent_len() + window.held_len() <= self.limit
    }

    /// Moves `turn` and `roots` on to the access unit.
    fn enter_turn<B>(&mut self, entry: &Entry<B>) {
        let unit = entry.unit();
        let root = self.roots.follow(entry.candidate());
        self.turn = Turn {
            stamps: unit.stamps,
            paced_time: self.turn.paced_time.max(unit.time.paced),
            latest_earlier_pts: self.turn.latest_earlier_pts.max(self.turn.stamps.pts),
            controls: entry.parsed.controls.clone(),
            request: entry.request,
            wanted_root: if entry.candidate().is_to_be_shown() { root } else { None },
        };
        if self.turn.wanted_root.is_none() || !unit.role.irap {
            return;
        }
        if self.turn.is_idle() {
            // The output rests after this keyframe, so its leading pictures come too late.
            self.roots.give_up_before(unit.index);
        }
        // What they need of the GOP before can be sent only in front of the keyframe.
        self.turn.wanted_root = Some(self.roots.earliest());
    }

    /// A picture is held only if it can be hidden later. Other buffers stay behind held pictures.
    fn can_hold<B>(&self, entry: &Entry<B>, is_alone: bool) -> bool {
        let unit = entry.unit();
        let can_wait = match unit.picture {
            Some(_) => entry.treatment.hides() && unit.can_be_rewritten(),
            None => !is_alone,
        };
        can_wait && !entry.request.is_join && self.may_need(unit)
    }

    fn room(&self) -> Room {
        let mut room = Room { entries: self.limit, bytes: usize::MAX };
        if self.turn.is_idle() {
            return room;
        }
        // A catch-up is a burst, which has to fit the savings of the rate limits. The planner keeps
        // those at half of what `rate-window` allows.
        let controls = &self.turn.controls;
        let half_window = Time::from_unsigned(controls.rate_window).seconds() / 2.0;
        if let Some(rate) = controls.max_framerate {
            room.entries = room.entries.min((rate.per_second() * half_window) as usize);
        }
        if controls.max_bitrate > 0 {
            room.bytes = (f64::from(controls.max_bitrate) * half_window / 8.0) as usize;
        }
        room
    }

    /// Makes the oldest access units due, as far as they are useless or too many.
    fn make_room<B: AsRef<[u8]> + Clone>(&mut self, window: &Window<Entry<B>>) {
        let room = self.room();
        let mut bytes = window.held_bytes();
        self.due = 0;
        for entry in window.held() {
            if self.may_need(entry.unit()) {
                if window.held_len() - self.due <= room.entries && bytes <= room.bytes {
                    break;
                }
                if self.turn.is_idle() {
                    self.roots.give_up_all();
                }
            }
            self.due += 1;
            bytes -= entry.input_bytes();
        }
    }

    /// Makes the oldest held access unit due, since the window is overfull. An idle output lets none
    /// out unasked, so it gives up the GOP.
    pub fn yield_oldest<B: AsRef<[u8]> + Clone>(&mut self, window: &Window<Entry<B>>) {
        self.due = 1;
        if self.turn.is_idle() {
            self.roots.give_up_all();
            self.due = window.held_len();
        }
    }

    /// Makes all due. Those that a picture may yet need go out hidden. None does if the stream
    /// `ends`, or if the output is idle and so sends nothing unasked.
    pub fn flush<B: AsRef<[u8]> + Clone>(&mut self, window: &Window<Entry<B>>, ends: bool) {
        self.due = window.held_len();
        if ends || self.turn.is_idle() {
            self.roots.give_up_all();
        }
    }

    /// Moves the oldest held access unit into the sent range, for it to be decided. If it is late, it
    /// gets the times, the controls and the request of the last turn.
    pub fn release_oldest<B: AsRef<[u8]> + Clone>(&mut self, window: &mut Window<Entry<B>>) {
        let remaining = self.due;
        let Some(entry) = window.send_next() else { return };
        self.due = self.due.saturating_sub(1);
        if entry.route != Route::InTurn && !self.is_useless(entry) {
            entry.parsed.controls = self.turn.controls.clone();
            entry.request = self.turn.request;
            entry.delay = self.turn.paced_time.since(entry.unit().time.paced);
            self.catch_up(entry, remaining as i64);
        }
    }

    /// Moves the times of a late access unit close to those of the last turn. The span before that is
    /// shared out evenly among the `remaining` due ones, of which this is the first.
    fn catch_up<B>(&self, entry: &mut Entry<B>, remaining: i64) {
        let may_start_file = self.is_recorded && entry.unit().can_start_decoder();
        // A recorder may start a file at a keyframe, and then hides all that is shown before it. B
        // frames may follow that are shown before the picture in turn. An earlier start than this
        // would make `mp4mux` end the file's edit list too soon.
        let latest_pts = match self.turn.latest_earlier_pts {
            Some(pts) if may_start_file => pts + entry.unit().pace() * 3 / 4,
            _ => Time::MAX,
        };
        let stamps = &mut entry.parsed.unit.stamps;
        let own_dts = stamps.dts.unwrap_or_default();
        let Some(turn_dts) = self.turn.stamps.dts.filter(|&dts| dts > own_dts) else { return };
        // Decoding times must rise, so the span starts after the last one that was output. Where time
        // has stepped back since, it starts no earlier than zero, which GStreamer cannot go below.
        let earliest =
            if self.output_dts < turn_dts { self.output_dts } else { own_dts.min(Time::ZERO) };
        let start = (turn_dts - CATCH_UP.min(SPACING * remaining)).max(earliest);
        // The wanted picture is usually among the remaining, and has the last step for itself. With
        // three and a DTS of 500 ms, the others get 498 and 499 ms. One alone must still precede it.
        let step = (turn_dts - start) / remaining.max(2);
        let dts = (start + step).max(own_dts);
        let lead = turn_dts - dts;
        stamps.pts = self.turn.stamps.pts.map(|pts| (pts - lead).min(latest_pts).max(dts));
        stamps.dts = Some(dts);
        stamps.duration = Some(step);
        entry.delay = entry.delay.since(lead);
    }
}

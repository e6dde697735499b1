// SPDX-License-Identifier: MPL-2.0

//! Rules the sent range of the window.
//!
//! A decoder lacks the references that were removed or replaced, and forgets all when it is drained.
//! So with a backlog, the access units from the oldest keyframe that is needed stay, to be output
//! once more in front of the next wanted picture. Between polls, the range is empty or starts with
//! such a keyframe.

use super::backlog::Backlog;
use super::entry::Entry;
use crate::h265::{NalType, Novelty, ParameterSetArrival};
use crate::options::{Controls, Plan};
use crate::picture::AccessUnit;
use crate::report::Reason;
use crate::select::{Fate, Route, Wanted};
use crate::window::Window;
use std::sync::Arc;

/// The `limit` where only the SPS of the output needs a history. It covers half a minute at 30 fps.
const LIMIT_WITHOUT_BACKLOG: usize = 1000;

/// Whether sending the GOP again could end a freeze.
#[derive(Default)]
enum Replay {
    #[default]
    Helps,
    /// The rate limits in these controls have caused the freeze, and would only cause another.
    NeedsHigherLimit(Arc<Controls>),
    /// A picture that the GOP needs would be removed again.
    Futile,
}

pub struct History {
    /// How many access units the sent and the held range may have together.
    limit: usize,
    backlog: usize,
    replay: Replay,
    /// The headers of the last picture that has left the window, in case more of its slices follow.
    last_gone_picture: Option<Box<AccessUnit>>,
}

impl History {
    pub fn new(plan: &Plan) -> Self {
        let backlog = plan.backlog;
        Self { limit: backlog, backlog, replay: Replay::Helps, last_gone_picture: None }
    }

    /// Says whether a history `is_needed` even without a backlog. Returns whether there is one.
    pub fn require(&mut self, is_needed: bool) -> bool {
        self.limit = self.backlog;
        if is_needed && self.backlog == 0 {
            self.limit = LIMIT_WITHOUT_BACKLOG;
        }
        self.limit > 0
    }

    /// Takes note of the fate of a picture, which is removed for `reason` if at all. It
    /// `starts_freeze` if a decoder has had references until now, and has none any more.
    pub fn note_decided<B>(
        &mut self,
        entry: &Entry<B>,
        fate: Fate,
        reason: Option<Reason>,
        starts_freeze: bool,
    ) {
        let is_new_keyframe = entry.unit().can_start_decoder() && entry.route != Route::Replay;
        let ends_catch_up =
            entry.request.is_catch_up && entry.route == Route::InTurn && entry.wanted != Wanted::No;
        if is_new_keyframe || fate == Fate::Shown {
            self.replay = Replay::Helps;
        }
        if !(starts_freeze || is_new_keyframe || ends_catch_up) {
            return;
        }
        match reason {
            Some(Reason::MaxBitrate | Reason::MaxFramerate | Reason::Qos) => {
                self.replay = Replay::NeedsHigherLimit(entry.parsed.controls.clone());
            }
            Some(Reason::DropAus | Reason::DropUndecodable) => self.replay = Replay::Futile,
            Some(_) if ends_catch_up => self.replay = Replay::Futile,
            Some(_) | None => {}
        }
    }

    /// Whether the picture with the index `root` is in the sent range, and worth sending again
    /// under these `controls`.
    pub fn can_replay<B: AsRef<[u8]> + Clone>(
        &self,
        window: &Window<Entry<B>>,
        root: u64,
        controls: &Controls,
    ) -> bool {
        let helps = match &self.replay {
            Replay::Helps => true,
            Replay::NeedsHigherLimit(earlier) => controls.allow_more_than(earlier),
            Replay::Futile => false,
        };
        let is_root = |entry: &Entry<B>| entry.unit().index == root && opens_gop(entry);
        helps && window.sent().any(is_root)
    }

    /// The last picture that has been decided.
    pub fn last_picture<'a, B: AsRef<[u8]> + Clone>(
        &'a self,
        window: &'a Window<Entry<B>>,
    ) -> Option<&'a AccessUnit> {
        let in_window = window.sent().map(Entry::unit).rfind(|unit| unit.header.is_some());
        in_window.or(self.last_gone_picture.as_deref())
    }

    /// To be called when an access unit has joined the sent range. Forgets those before it, unless
    /// they can be sent again together with it.
    pub fn follow<B: AsRef<[u8]> + Clone>(&mut self, window: &mut Window<Entry<B>>) {
        if window.sent_len() > 1 && !continues_gop(window) {
            while window.sent_len() > 1 {
                self.forget_oldest(window);
            }
        }
    }

    /// Forgets what cannot be sent again or is not needed. To be called once the program is done
    /// with the newest sent access unit.
    pub fn tidy<B: AsRef<[u8]> + Clone>(
        &mut self,
        window: &mut Window<Entry<B>>,
        backlog: &Backlog,
    ) {
        while let Some(oldest) = window.oldest_sent() {
            let fits = window.sent_len() + window.held_len() <= self.limit && !window.is_overfull();
            if fits && opens_gop(oldest) && backlog.may_need(oldest.unit()) {
                break;
            }
            self.forget_oldest(window);
        }
    }

    pub fn clear<B: AsRef<[u8]> + Clone>(&mut self, window: &mut Window<Entry<B>>) {
        while window.sent_len() > 0 {
            self.forget_oldest(window);
        }
    }

    fn forget_oldest<B: AsRef<[u8]> + Clone>(&mut self, window: &mut Window<Entry<B>>) {
        if let Some(entry) = window.forget_oldest()
            && entry.unit().header.is_some()
        {
            self.last_gone_picture = Some(entry.parsed.unit);
        }
    }
}

/// Whether a decoder can start at it, and it can be output again without being shown again.
fn opens_gop<B>(entry: &Entry<B>) -> bool {
    entry.unit().can_start_decoder() && entry.treatment.hides()
}

/// Whether the newest sent access unit can be sent again behind those before it. That includes a
/// CRA picture, whose RASL pictures need the GOP before it too.
fn continues_gop<B: AsRef<[u8]> + Clone>(window: &Window<Entry<B>>) -> bool {
    let mut sent = window.sent();
    let Some(newest) = sent.next_back() else { return false };
    let unit = newest.unit();
    let starts_sequence = unit.picture.as_ref().is_some_and(|picture| picture.starts_sequence);
    if starts_sequence || unit.role.irap && !opens_gop(newest) {
        return false;
    }
    let mut keyframes = sent.map(Entry::unit).filter(|earlier| earlier.can_start_decoder());
    unit.parameter_sets.is_empty()
        || keyframes.all(|keyframe| restores_parameter_sets(keyframe, unit))
}

/// Whether `keyframe` brings along every parameter set that `later` replaces. Otherwise it would be
/// decoded with the wrong one the second time.
fn restores_parameter_sets(keyframe: &AccessUnit, later: &AccessUnit) -> bool {
    let name = |unit: &AccessUnit, set: &ParameterSetArrival| -> (NalType, Option<u8>) {
        (unit.nals[set.nal].header.nal_type, set.id)
    };
    let mut replaced = later.parameter_sets.iter().filter(|set| set.novelty == Novelty::New);
    replaced.all(|set| {
        keyframe.parameter_sets.iter().any(|own| name(keyframe, own) == name(later, set))
    })
}

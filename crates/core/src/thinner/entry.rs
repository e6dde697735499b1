// SPDX-License-Identifier: MPL-2.0

//! An access unit in the window, with all that has been found out about it there.

use crate::options::Treatment;
use crate::parser::Parsed;
use crate::picture::AccessUnit;
use crate::select::{Candidate, Class, Listing, Request, Route, Wanted};
use crate::time::Time;
use crate::window::HoldsInput;

pub struct Entry<B> {
    pub parsed: Parsed<B>,
    pub class: Class,
    pub treatment: Treatment,
    pub wanted: Wanted,
    /// As in `Listing`.
    pub overtakes_listed: bool,
    /// It is made in the entry's turn.
    pub request: Request,
    pub route: Route,
    /// How much later than its own time it is output, after a wait in the backlog.
    pub delay: Time,
    /// How many later access units had to arrive before it could have its turn, `lookahead` aside.
    pub awaited_units: usize,
}

impl<B> Entry<B> {
    pub fn new(parsed: Parsed<B>, class: Class, treatment: Treatment) -> Self {
        Self {
            parsed,
            class,
            treatment,
            wanted: Wanted::Yes,
            overtakes_listed: false,
            request: Request::default(),
            route: Route::InTurn,
            delay: Time::ZERO,
            awaited_units: 0,
        }
    }

    pub fn unit(&self) -> &AccessUnit {
        &self.parsed.unit
    }

    pub fn candidate(&self) -> Candidate<'_> {
        Candidate {
            unit: &self.parsed.unit,
            controls: &self.parsed.controls,
            request: self.request,
            class: self.class,
            wanted: self.wanted,
            overtakes_listed: self.overtakes_listed,
            treatment: self.treatment,
            route: self.route,
            delay: self.delay,
        }
    }

    /// Ends its wait for a place in output order.
    pub fn set_listing(&mut self, listing: Listing) {
        self.wanted = if listing.is_listed { Wanted::Listed } else { Wanted::AwaitsTime };
        self.overtakes_listed = listing.overtakes_listed;
    }

    /// From here on, it is output only if another picture needs it.
    pub fn set_aside(&mut self, route: Route) {
        self.route = route;
        self.wanted = Wanted::No;
    }
}

impl<B: AsRef<[u8]> + Clone> HoldsInput for Entry<B> {
    fn input_bytes(&self) -> usize {
        self.parsed.arrived().len()
    }
}

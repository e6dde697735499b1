// SPDX-License-Identifier: MPL-2.0

//! Answers the queries on both pads.

use super::{HevcThin, lock};
use crate::element::gop_cache;
use crate::element::log::CAT;
use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::prelude::*;
use hevcthin_core::host::HostThinner;

impl HevcThin {
    pub(super) fn answer(&self, direction: gst::PadDirection, query: &mut gst::QueryRef) -> bool {
        match query.view_mut() {
            gst::QueryViewMut::Latency(latency) if direction == gst::PadDirection::Src => {
                self.answer_latency(latency)
            }
            gst::QueryViewMut::Caps(_) if direction == gst::PadDirection::Sink => {
                self.answer_sink_caps(query)
            }
            gst::QueryViewMut::Allocation(allocation) => {
                direction == gst::PadDirection::Sink && self.answer_allocation(allocation)
            }
            gst::QueryViewMut::Drain(_) if direction == gst::PadDirection::Sink => {
                self.answer_drain(query)
            }
            // The query is not passed on, since only the nearest element has made the buffers that
            // the asker gets.
            gst::QueryViewMut::Custom(custom) if gop_cache::is_query(custom) => {
                let fields = custom.structure_mut();
                self.with_stream(|stream| stream.outlet.answer_late_join(fields)).unwrap_or(false)
            }
            // Push mode only: `pull_range` would bypass our AU parsing.
            gst::QueryViewMut::Scheduling(scheduling) => {
                scheduling.add_scheduling_modes([gst::PadMode::Push]);
                true
            }
            _ => BaseTransformImplExt::parent_query(self, direction, query),
        }
    }

    /// Fixed caps stay fixed, or a caps filter behind `filesrc` could not give a frame rate.
    fn answer_sink_caps(&self, query: &mut gst::QueryRef) -> bool {
        let is_answered = BaseTransformImplExt::parent_query(self, gst::PadDirection::Sink, query);
        if let gst::QueryViewMut::Caps(query) = query.view_mut()
            && query.result().is_some_and(|result| !result.is_empty())
            && let Some(offer) = query.filter_owned()
            && offer.is_fixed()
        {
            query.set_result(&offer);
        }
        is_answered
    }

    /// The base class would take this query as its cue to negotiate, and send caps of its own (seen
    /// in GStreamer 1.22; no later version is known to differ).
    fn answer_allocation(&self, query: &mut gst::query::Allocation) -> bool {
        let guard = lock(&self.stream);
        let Some(stream) = guard.as_ref() else { return false };
        let has_caps = stream.outlet.caps.is_current();
        let held = stream.held_buffers();
        drop(guard);

        // The output shares the input's memory, so downstream's wishes hold for the input too.
        let is_answered = has_caps && self.obj().src_pad().peer_query(query.query_mut());
        let (query_caps, _) = query.get();
        if held == 0 || query_caps.is_none() {
            return is_answered;
        }
        gst::debug!(CAT, imp = self, "Asking for {held} more buffers in the pool");
        let pools: Vec<_> = query.allocation_pools().collect();
        for (index, (pool, size, min, max)) in (0..).zip(&pools) {
            let min = min.saturating_add(held);
            let is_unlimited = *max == 0;
            let max = if is_unlimited { 0 } else { min.max(*max) };
            query.set_nth_allocation_pool(index, pool.as_ref(), *size, min, max);
        }
        if pools.is_empty() && has_caps {
            query.add_allocation_pool(None::<&gst::BufferPool>, 0, held, 0);
        }
        true
    }

    fn answer_drain(&self, query: &mut gst::QueryRef) -> bool {
        gst::debug!(CAT, imp = self, "Letting out what is held, for a drain query");
        let _ = self.pump(|stream| stream.thinner.release());
        let _ = self.pump(|stream| stream.release_buffers("upstream asks for a drain"));
        self.obj().src_pad().peer_query(query);
        true
    }

    fn answer_latency(&self, query: &mut gst::query::Latency) -> bool {
        let mut upstream = gst::query::Latency::new();
        if !self.obj().sink_pad().peer_query(&mut upstream) {
            return false;
        }
        let (is_live, min, max) = upstream.result();
        let own = self.with_stream(|stream| stream.latency()).flatten().unwrap_or_default();
        query.set(is_live, min.saturating_add(own), max.map(|max| max.saturating_add(own)));
        true
    }
}

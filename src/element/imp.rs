// SPDX-License-Identifier: MPL-2.0

//! The `BaseTransform` subclass: it takes GStreamer's buffers, events and queries, and pushes what
//! comes of them.

use super::action::Action;
use super::block::Block;
use super::downstream::{AnswerExpiry, Downstream};
use super::log::{CAT, Logger};
use super::stream::{Change, Flow, Stream};
use super::{caps, gop_cache, messages, properties, qos};
use glib::subclass::Signal;
use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::base_transform::GenerateOutputSuccess;
use gst_base::subclass::prelude::*;
use hevcthin_core::host::HostThinner;
use hevcthin_core::{OptionSpec, Options};
use once_cell::sync::Lazy;
use std::sync::{Mutex, MutexGuard, PoisonError};

glib::wrapper! {
    /// The GObject, of which `HevcThin` is the private data.
    pub struct HevcThinElement(ObjectSubclass<HevcThin>)
        @extends gst_base::BaseTransform, gst::Element, gst::Object;
}

#[derive(Default)]
struct Settings {
    options: Options,
    /// A warning on a bad value, kept until there is a bus to post it on.
    pending_warning: Option<String>,
    /// Whether a snapshot was asked for while no stream ran.
    wants_snapshot: bool,
}

/// Lock `settings` before `stream`, and hold neither while pushing or posting.
#[derive(Default)]
pub struct HevcThin {
    settings: Mutex<Settings>,
    /// The `Stream` is kept in READY too, so that `stats` can be read after the pipeline has stopped.
    stream: Mutex<Option<Stream>>,
    downstream_expiry: AnswerExpiry,
}

/// What `pump` has to do next.
enum Step {
    Perform(Action),
    Return(Flow),
}

/// Whether downstream takes no more data. A pad that is not linked may be linked at any time.
fn is_refusal(flow: Flow) -> bool {
    !matches!(flow, Ok(_) | Err(gst::FlowError::NotLinked))
}

/// The warning for a property that is set too late.
fn deferred_change_text(option: &OptionSpec) -> String {
    let name = option.name;
    let change = if option.is_live { "be turned on or off" } else { "change" };
    format!(
        "{name} can {change} only before the first buffer, \
         so its new value applies to the next stream: \
         after the state READY, or after EOS"
    )
}

fn pad_template(name: &str, direction: gst::PadDirection) -> gst::PadTemplate {
    gst::PadTemplate::new(name, direction, gst::PadPresence::Always, &caps::template(direction))
        .expect("the name and the caps are valid")
}

/// After a panic the element only answers with errors, so what the lock guards no longer matters.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl HevcThin {
    /// `None` if the element has never started.
    fn with_stream<T>(&self, work: impl FnOnce(&mut Stream) -> T) -> Option<T> {
        lock(&self.stream).as_mut().map(work)
    }

    /// Runs `work`, and then carries out all that the stream has to do.
    fn pump(&self, work: impl FnOnce(&mut Stream)) -> Flow {
        let element = self.obj();
        let mut work = Some(work);
        // What downstream has last returned during this call.
        let mut flow: Option<Flow> = None;
        loop {
            let step = self.with_stream(|stream| {
                if let Some(work) = work.take() {
                    work(stream);
                }
                if let Some(flow) = flow {
                    stream.flow = flow;
                }
                match stream.next_action() {
                    Some(action) => Step::Perform(action),
                    None => Step::Return(stream.final_flow()),
                }
            });
            let action = match step {
                Some(Step::Perform(action)) => action,
                Some(Step::Return(final_flow)) => return final_flow,
                None => return Err(gst::FlowError::Flushing),
            };
            // The input is worked off even when downstream refuses it, so that none piles up.
            let is_refused = flow.is_some_and(is_refusal);
            match action {
                Action::Buffer(_) if is_refused => {
                    gst::log!(CAT, imp = self, "Dropping a buffer, since the flow is {flow:?}");
                }
                Action::Caps(_) if is_refused => {
                    self.with_stream(|stream| stream.outlet.forget_caps());
                }
                Action::Buffer(buffer) => flow = Some(element.src_pad().push(buffer)),
                Action::Caps(caps) => flow = Some(self.send_caps(&caps)),
                action => self.perform(action),
            }
        }
    }

    /// A pad stores a caps event and reports success even if its peer refuses it, so ask first.
    fn send_caps(&self, caps: &gst::Caps) -> Flow {
        let element = self.obj();
        if element.src_pad().peer_query_accept_caps(caps) {
            self.send_event_downstream(gst::event::Caps::new(caps));
            return Ok(gst::FlowSuccess::Ok);
        }
        self.with_stream(|stream| stream.outlet.forget_caps());
        if self.is_flushing() {
            return Err(gst::FlowError::Flushing);
        }
        gst::element_imp_error!(
            self,
            gst::CoreError::Negotiation,
            ("Downstream refuses these caps; put h265parse behind hevcthin to convert the stream format and complete them"),
            ["{caps} is no part of {}", element.src_pad().peer_query_caps(None)]
        );
        Err(gst::FlowError::NotNegotiated)
    }

    fn is_flushing(&self) -> bool {
        self.obj().src_pad().pad_flags().contains(gst::PadFlags::FLUSHING)
    }

    fn look_downstream(&self) {
        let downstream = Downstream::of(self.obj().src_pad());
        self.with_stream(|stream| stream.configure_for_downstream(downstream));
    }

    fn perform(&self, action: Action) {
        let element = self.obj();
        match action {
            Action::Buffer(_) | Action::Caps(_) => unreachable!("`pump` sends buffers and caps"),
            Action::PostQos(dropped) => {
                let event = element.src_pad().sticky_event::<gst::event::Segment>(0);
                let segment = event.as_ref().map(|event| event.segment());
                self.post(qos::message(element.upcast_ref(), segment, *dropped));
            }
            Action::Event(event) => self.send_event_downstream(event),
            Action::Post(structure) => {
                gst::debug!(CAT, imp = self, "{structure}");
                self.post(gst::message::Element::builder(structure).src(&*element).build());
            }
            Action::Warn(warning) => {
                gst::element_imp_warning!(self, gst::StreamError::Failed, ("{warning}"))
            }
            Action::RequestKeyframe => {
                gst::debug!(CAT, imp = self, "Asking upstream for a keyframe");
                let request =
                    gst_video::UpstreamForceKeyUnitEvent::builder().all_headers(true).build();
                self.with_stream(|stream| stream.thinner.expect_keyframe());
                element.sink_pad().push_event(request);
            }
            Action::AnnounceLatency => {
                gst::debug!(CAT, imp = self, "The latency has changed");
                self.post(gst::message::Latency::builder().src(&*element).build())
            }
            Action::SyncValues(time) => self.sync_values(element.src_pad(), time),
            Action::Fail(failure) => {
                gst::element_imp_error!(self, failure.code, ("{}", failure.text))
            }
        }
    }

    fn send_event_downstream(&self, event: gst::Event) {
        gst::debug!(CAT, imp = self, "Sending {event:?}");
        let is_accepted = self.obj().src_pad().push_event(event.clone());
        // A sticky event that the peer refuses stays on the pad, and fails the next buffer. A
        // flushing pad stores no event.
        if !is_accepted && self.is_flushing() {
            self.with_stream(|stream| stream.take_back(event));
        }
    }

    /// Has controlled properties take their values at `time`, a timestamp in the segment of `pad`.
    fn sync_values(&self, pad: &gst::Pad, time: gst::ClockTime) {
        let event = pad.sticky_event::<gst::event::Segment>(0);
        let segment =
            event.as_ref().and_then(|event| event.segment().downcast_ref::<gst::ClockTime>());
        // A segment of bytes starts at zero, and so does what is decoded before a segment's start.
        let stream_time =
            segment.and_then(|segment| segment.to_stream_time(time).or(segment.time()));
        // Syncing fails only where a control source has no value yet.
        let _ = self.obj().sync_values(stream_time.unwrap_or_default());
    }

    fn snapshot(&self) {
        let mut settings = lock(&self.settings);
        match lock(&self.stream).as_mut() {
            Some(stream) if !stream.is_stopped() => stream.thinner.snapshot(),
            _ => settings.wants_snapshot = true,
        }
    }

    fn warn_of_setting(&self, text: String) {
        if self.obj().bus().is_some() {
            gst::element_imp_warning!(self, gst::LibraryError::Settings, ("{text}"));
        } else {
            // As in gst-launch-1.0, which sets properties before there is a pipeline.
            lock(&self.settings).pending_warning = Some(text);
        }
    }

    /// The buffers that an element upstream has output between the last keyframe and `first`.
    fn fetch_gop_start(&self, first: &gst::Buffer) -> Option<gst::BufferList> {
        let buffers = gop_cache::fetch(self.obj().sink_pad(), first);
        match &buffers {
            Some(buffers) => gst::debug!(
                CAT,
                imp = self,
                "Joining with {} buffers from upstream: a preamble and the start of the GOP",
                buffers.len()
            ),
            None => gst::debug!(
                CAT,
                imp = self,
                "Upstream has no earlier buffers, so the output starts at a keyframe"
            ),
        }
        buffers
    }

    /// An element without a bus has nobody to tell.
    fn post(&self, message: gst::Message) {
        let _ = self.obj().post_message(message);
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
        let has_caps = stream.outlet.has_current_caps();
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

    /// Returns false only for caps that cannot be used.
    fn handle_serialized_event(&self, event: gst::Event) -> bool {
        let is_caps = event.type_() == gst::EventType::Caps;
        let _ = self.pump(|stream| stream.prepare_for(&event));
        let flow = self.pump(|stream| stream.handle(event));
        let has_failed = matches!(flow, Err(gst::FlowError::Error | gst::FlowError::NotNegotiated));
        !(is_caps && has_failed)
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

#[glib::object_subclass]
impl ObjectSubclass for HevcThin {
    const NAME: &'static str = "GstHevcThin";
    type Type = HevcThinElement;
    type ParentType = gst_base::BaseTransform;
}

impl ObjectImpl for HevcThin {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: Lazy<Vec<glib::ParamSpec>> = Lazy::new(properties::all);
        &PROPERTIES
    }

    fn signals() -> &'static [Signal] {
        static SIGNALS: Lazy<[Signal; 1]> = Lazy::new(|| {
            let handler = |arguments: &[glib::Value]| {
                let element: HevcThinElement = arguments.first()?.get().ok()?;
                element.imp().snapshot();
                None
            };
            [Signal::builder("snapshot").action().class_handler(handler).build()]
        });
        &*SIGNALS
    }

    fn set_property(&self, _id: usize, value: &glib::Value, pspec: &glib::ParamSpec) {
        gst::info!(CAT, imp = self, "Setting {} to {value:?}", pspec.name());
        let option = OptionSpec::find(pspec.name()).expect("each writable property is an option");
        let value = properties::from_gvalue(option.kind, value).expect("GObject checks the type");
        let mut settings = lock(&self.settings);
        let before = settings.options.config_at_start();
        let outcome = option.set(&mut settings.options, &value);
        let change = self.with_stream(|stream| stream.apply_options(&settings.options, &before));
        drop(settings);

        let name = option.name;
        if let Err(cause) = outcome {
            self.warn_of_setting(format!("Bad value for {name}: {cause}"));
        } else if change == Some(Change::Deferred) {
            gst::debug!(CAT, imp = self, "Deferring {name}, since the first buffer has come");
            self.warn_of_setting(deferred_change_text(option));
        }
    }

    fn property(&self, _id: usize, pspec: &glib::ParamSpec) -> glib::Value {
        if let Some(option) = OptionSpec::find(pspec.name()) {
            let value = option.get(&lock(&self.settings).options);
            return properties::to_gvalue(value, pspec.value_type())
                .expect("the property was made for this option");
        }
        let summary = self.with_stream(|stream| stream.thinner.summary()).unwrap_or_default();
        let mut stats = messages::summary(&summary);
        stats.set("aus-held", summary.aus_held);
        stats.into()
    }
}

impl GstObjectImpl for HevcThin {}

impl ElementImpl for HevcThin {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: Lazy<gst::subclass::ElementMetadata> = Lazy::new(|| {
            gst::subclass::ElementMetadata::new(
                "H.265 thinner",
                // As a parser, it is plugged by playbin3 and its kin once a program raises its rank.
                "Codec/Parser/Filter/Analyzer/Video",
                "Lowers the frame rate and bit rate of H.265 without decoding, and checks conformance",
                "The hevcthin project",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: Lazy<[gst::PadTemplate; 2]> = Lazy::new(|| {
            [
                pad_template("sink", gst::PadDirection::Sink),
                pad_template("src", gst::PadDirection::Src),
            ]
        });
        &*TEMPLATES
    }
}

impl BaseTransformImpl for HevcThin {
    const MODE: gst_base::subclass::BaseTransformMode =
        gst_base::subclass::BaseTransformMode::NeverInPlace;
    const PASSTHROUGH_ON_SAME_CAPS: bool = false;
    const TRANSFORM_IP_ON_PASSTHROUGH: bool = false;

    fn start(&self) -> Result<(), gst::ErrorMessage> {
        let mut settings = lock(&self.settings);
        let mut stream = Stream::new(&settings.options, Logger::new(self.obj().upcast_ref()));
        if settings.wants_snapshot {
            settings.wants_snapshot = false;
            stream.thinner.snapshot();
        }
        *lock(&self.stream) = Some(stream);
        self.downstream_expiry.expire();
        let warning = settings.pending_warning.take();
        drop(settings);
        if let Some(text) = warning {
            gst::element_imp_warning!(self, gst::LibraryError::Settings, ("{text}"));
        }
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        self.with_stream(Stream::stop);
        Ok(())
    }

    fn transform_caps(
        &self,
        direction: gst::PadDirection,
        caps: &gst::Caps,
        filter: Option<&gst::Caps>,
    ) -> Option<gst::Caps> {
        let other = caps::transform(direction, caps, &lock(&self.settings).options);
        match filter {
            Some(filter) => Some(filter.intersect_with_mode(&other, gst::CapsIntersectMode::First)),
            None => Some(other),
        }
    }

    /// Events must go between the buffers, so all output is pushed from here, and
    /// `generate_output` has none.
    fn submit_input_buffer(&self, _is_discont: bool, buffer: gst::Buffer) -> Flow {
        let element = self.obj();
        let is_controlled = element.has_active_control_bindings();
        if is_controlled
            && let Some(Some(time)) = self.with_stream(|stream| stream.control_time(buffer.pts()))
        {
            self.sync_values(element.sink_pad(), time);
        }

        let mut holds_input_long = false;
        let mut may_join_late = false;
        if let Some(stream) = lock(&self.stream).as_ref() {
            holds_input_long = stream.holds_input_long();
            may_join_late = stream.may_join_late();
        }
        let gop_start = if may_join_late { self.fetch_gop_start(&buffer) } else { None };
        if self.downstream_expiry.count_buffer() {
            self.look_downstream();
        }

        let block = if holds_input_long { Block::map_unpooled(buffer) } else { Block::map(buffer) };
        let Some(block) = block else {
            gst::element_imp_error!(
                self,
                gst::ResourceError::Read,
                ("An input buffer cannot be mapped")
            );
            return Err(gst::FlowError::Error);
        };
        self.pump(|stream| {
            stream.control_clock.is_active = is_controlled;
            stream.push(block, gop_start);
        })
    }

    fn generate_output(&self) -> Result<GenerateOutputSuccess, gst::FlowError> {
        Ok(GenerateOutputSuccess::NoOutput)
    }

    fn sink_event(&self, event: gst::Event) -> bool {
        gst::debug!(CAT, imp = self, "Received {event:?}");
        match event.view() {
            gst::EventView::FlushStop(_) => {
                self.with_stream(Stream::flush);
            }
            // What is downstream decides on the `codec_data` that goes out with the caps.
            gst::EventView::Caps(_) => {
                self.look_downstream();
                return self.handle_serialized_event(event);
            }
            gst::EventView::InstantRateChange(change) => {
                self.with_stream(|stream| stream.handle_instant_rate_change(change));
            }
            _ => {
                if event.is_serialized() {
                    return self.handle_serialized_event(event);
                }
            }
        }
        self.parent_sink_event(event)
    }

    fn src_event(&self, event: gst::Event) -> bool {
        gst::log!(CAT, imp = self, "Received {event:?}");
        match event.view() {
            gst::EventView::Qos(qos) => {
                self.with_stream(|stream| stream.handle_qos(qos));
            }
            gst::EventView::Reconfigure(_) => {
                self.downstream_expiry.expire();
                // A new peer has not refused anything.
                self.with_stream(|stream| stream.flow = Ok(gst::FlowSuccess::Ok));
            }
            _ => {
                if gst_video::ForceKeyUnitEvent::is(&event) {
                    self.with_stream(|stream| stream.thinner.expect_keyframe());
                }
            }
        }
        self.parent_src_event(event)
    }

    fn query(&self, direction: gst::PadDirection, query: &mut gst::QueryRef) -> bool {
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
}

//! The element's behaviour towards GStreamer.

use super::buffers::{Block, clock_time};
use super::settings::Settings;
use super::stream::{Action, Stream};
use super::{caps, downstream, messages, properties};
use crate::report::Summary;
use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::base_transform::GenerateOutputSuccess;
use gst_base::subclass::prelude::*;
use once_cell::sync::Lazy;
use std::sync::{Mutex, MutexGuard, PoisonError};

static CAT: Lazy<gst::DebugCategory> = Lazy::new(|| {
    gst::DebugCategory::new("hevcthin", gst::DebugColorFlags::empty(), Some("H.265 thinning"))
});

type Flow = Result<gst::FlowSuccess, gst::FlowError>;

/// Lock `settings` before `stream`, and hold neither while pushing or posting.
#[derive(Default)]
pub struct HevcThin {
    settings: Mutex<Settings>,
    /// It outlasts the stream, so that `stats` can be read after the pipeline has stopped.
    stream: Mutex<Option<Stream>>,
}

/// After a panic the element only answers with errors, so what the lock guards no longer matters.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl HevcThin {
    #[inline]
    fn with_stream<T>(&self, work: impl FnOnce(&mut Stream) -> T) -> Option<T> {
        lock(&self.stream).as_mut().map(work)
    }

    /// Runs `work`, and then carries out all that the stream has to do.
    #[inline]
    fn pump(&self, work: impl FnOnce(&mut Stream)) -> Flow {
        let mut flow = Ok(gst::FlowSuccess::Ok);
        let mut work = Some(work);
        loop {
            let next = self.with_stream(|stream| {
                if let Some(work) = work.take() {
                    work(stream);
                }
                stream.next_action().ok_or(stream.has_failed)
            });
            match next {
                None => return Err(gst::FlowError::Flushing),
                Some(Err(true)) => return Err(gst::FlowError::Error),
                Some(Err(false)) => return flow,
                // The input is worked off even when downstream refuses it, so that none piles up.
                Some(Ok(Action::Buffer(buffer))) => {
                    if matches!(flow, Ok(_) | Err(gst::FlowError::NotLinked)) {
                        flow = self.obj().src_pad().push(buffer);
                    }
                }
                Some(Ok(action)) => self.perform(action),
            }
        }
    }

    fn perform(&self, action: Action) {
        let element = self.obj();
        match action {
            Action::Buffer(_) => unreachable!("buffers have a flow to return"),
            Action::Caps(caps) => {
                let pad = element.src_pad();
                let only_rate_changes = pad
                    .current_caps()
                    .is_some_and(|old| caps::without_rate(&old) == caps::without_rate(&caps));
                if !(only_rate_changes && downstream::refuses_new_frame_rate(pad)) {
                    self.perform(Action::Event(gst::event::Caps::new(&caps)));
                }
            }
            Action::Event(event) => {
                gst::log!(CAT, imp = self, "Sending {event:?}");
                // A refused event stays on the pad if it matters, and fails the next buffer.
                element.src_pad().push_event(event);
            }
            Action::Post(structure) => {
                gst::debug!(CAT, imp = self, "{structure}");
                self.post(gst::message::Element::builder(structure).src(&*element).build());
            }
            Action::Warn(warning) => {
                gst::element_imp_warning!(self, gst::StreamError::Failed, ("{warning}"))
            }
            Action::RequestKeyframe => {
                let request =
                    gst_video::UpstreamForceKeyUnitEvent::builder().all_headers(true).build();
                element.sink_pad().push_event(request);
            }
            Action::AnnounceLatency => {
                self.post(gst::message::Latency::builder().src(&*element).build())
            }
            Action::Fail(code, text) => gst::element_imp_error!(self, code, ("{text}")),
        }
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
            && let Some(offer) = query.filter_owned().filter(|offer| offer.is_fixed())
        {
            query.set_result(&offer);
        }
        is_answered
    }

    fn answer_latency(&self, query: &mut gst::query::Latency) -> bool {
        let mut upstream = gst::query::Latency::new();
        if !self.obj().sink_pad().peer_query(&mut upstream) {
            return false;
        }
        let (is_live, min, max) = upstream.result();
        let own = clock_time(self.with_stream(|stream| stream.latency())).unwrap_or_default();
        query.set(is_live, min.saturating_add(own), max.map(|max| max.saturating_add(own)));
        true
    }
}

#[glib::object_subclass]
impl ObjectSubclass for HevcThin {
    const NAME: &'static str = "GstHevcThin";
    type Type = super::HevcThin;
    type ParentType = gst_base::BaseTransform;
}

impl ObjectImpl for HevcThin {
    fn properties() -> &'static [glib::ParamSpec] {
        static PROPERTIES: Lazy<Vec<glib::ParamSpec>> = Lazy::new(properties::all);
        &PROPERTIES
    }

    fn set_property(&self, _id: usize, value: &glib::Value, pspec: &glib::ParamSpec) {
        let mut settings = lock(&self.settings);
        let outcome = settings.set(pspec.name(), value);
        self.with_stream(|stream| stream.apply(&settings));
        drop(settings);
        if let Err(cause) = outcome {
            let text = format!("Bad value for {}: {cause}", pspec.name());
            match self.obj().bus() {
                Some(_) => gst::element_imp_warning!(self, gst::LibraryError::Settings, ("{text}")),
                // As in gst-launch-1.0, which sets properties before there is a pipeline.
                None => lock(&self.settings).unheard_warning = Some(text),
            }
        }
    }

    fn property(&self, _id: usize, pspec: &glib::ParamSpec) -> glib::Value {
        if pspec.name() != properties::STATS {
            return lock(&self.settings).get(pspec.name());
        }
        let summary: Summary =
            self.with_stream(|stream| stream.thinner.summary()).unwrap_or_default();
        messages::summary(&summary).to_value()
    }
}

impl GstObjectImpl for HevcThin {}

impl ElementImpl for HevcThin {
    fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
        static METADATA: Lazy<gst::subclass::ElementMetadata> = Lazy::new(|| {
            gst::subclass::ElementMetadata::new(
                "H.265 thinner",
                "Filter/Analyzer/Video",
                "Lowers the frame rate and bit rate of H.265 without decoding, and checks conformance",
                "The hevcthin project",
            )
        });
        Some(&METADATA)
    }

    fn pad_templates() -> &'static [gst::PadTemplate] {
        static TEMPLATES: Lazy<[gst::PadTemplate; 2]> = Lazy::new(|| {
            [("sink", gst::PadDirection::Sink), ("src", gst::PadDirection::Src)].map(
                |(name, direction)| {
                    gst::PadTemplate::new(
                        name,
                        direction,
                        gst::PadPresence::Always,
                        &caps::template(direction),
                    )
                    .expect("the names and caps are valid")
                },
            )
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
        *lock(&self.stream) = Some(Stream::new(&settings));
        let warning = settings.unheard_warning.take();
        drop(settings);
        if let Some(text) = warning {
            gst::element_imp_warning!(self, gst::LibraryError::Settings, ("{text}"));
        }
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        self.with_stream(Stream::flush);
        Ok(())
    }

    fn transform_caps(
        &self,
        direction: gst::PadDirection,
        caps: &gst::Caps,
        filter: Option<&gst::Caps>,
    ) -> Option<gst::Caps> {
        let other = caps::across(direction, caps);
        Some(filter.map_or_else(
            || other.clone(),
            |filter| filter.intersect_with_mode(&other, gst::CapsIntersectMode::First),
        ))
    }

    /// Events must go between the buffers, so all is pushed from here and none is generated.
    fn submit_input_buffer(&self, _is_discont: bool, buffer: gst::Buffer) -> Flow {
        let Some(block) = Block::map(buffer) else {
            gst::element_imp_error!(
                self,
                gst::ResourceError::Read,
                ("An input buffer cannot be mapped")
            );
            return Err(gst::FlowError::Error);
        };
        self.pump(|stream| {
            if stream.sheds_load && !self.obj().is_qos() {
                stream.sheds_load = false;
                stream.thinner.stop_shedding_load();
            }
            if !stream.has_failed {
                stream.push(block);
            }
        })
    }

    fn generate_output(&self) -> Result<GenerateOutputSuccess, gst::FlowError> {
        Ok(GenerateOutputSuccess::NoOutput)
    }

    fn sink_event(&self, event: gst::Event) -> bool {
        if event.type_() == gst::EventType::FlushStop {
            self.with_stream(Stream::flush);
        }
        if !event.is_serialized() || event.type_() == gst::EventType::FlushStop {
            return self.parent_sink_event(event);
        }
        let type_ = event.type_();
        let drained = self.pump(|stream| stream.prepare_for(&event));
        if type_ == gst::EventType::Eos && drained == Err(gst::FlowError::NotNegotiated) {
            gst::element_imp_error!(
                self,
                gst::CoreError::Negotiation,
                ("Downstream refuses this stream format; put h265parse behind hevcthin to convert it")
            );
        }
        self.pump(|stream| stream.handle(event)).is_ok() || type_ != gst::EventType::Caps
    }

    fn src_event(&self, event: gst::Event) -> bool {
        if let gst::EventView::Qos(qos) = event.view()
            && self.obj().is_qos()
        {
            let (type_, proportion, lateness, _) = qos.get();
            self.with_stream(|stream| {
                stream.sheds_load = true;
                stream
                    .thinner
                    .report_load(proportion, lateness > 0 && type_ != gst::QOSType::Throttle);
            });
            return true;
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
            // Pulling would pass the framing by.
            gst::QueryViewMut::Scheduling(scheduling) => {
                scheduling.add_scheduling_modes([gst::PadMode::Push]);
                true
            }
            _ => BaseTransformImplExt::parent_query(self, direction, query),
        }
    }
}

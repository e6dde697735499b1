// SPDX-License-Identifier: MPL-2.0

//! The `BaseTransform` subclass: it takes GStreamer's properties, buffers and events.
//!
//! `pump` pushes what comes of them, and `queries` answers queries.

mod pump;
mod queries;

use super::block::Block;
use super::downstream::{AnswerExpiry, Downstream};
use super::log::{CAT, Logger};
use super::stream::{Change, Flow, Stream};
use super::{caps, gop_cache, messages, properties};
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

    fn look_downstream(&self) {
        let downstream = Downstream::of(self.obj().src_pad());
        self.with_stream(|stream| stream.configure_for_downstream(downstream));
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

    /// Returns false only for caps that cannot be used.
    fn handle_serialized_event(&self, event: gst::Event) -> bool {
        let is_caps = event.type_() == gst::EventType::Caps;
        let _ = self.pump(|stream| stream.prepare_for(&event));
        let flow = self.pump(|stream| stream.handle(event));
        let has_failed = matches!(flow, Err(gst::FlowError::Error | gst::FlowError::NotNegotiated));
        !(is_caps && has_failed)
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
        self.answer(direction, query)
    }
}

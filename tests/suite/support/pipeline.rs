// SPDX-License-Identifier: MPL-2.0

//! Runs the element in real pipelines, and in a harness.

use gst::prelude::*;
use hevcthin_testing::TempPath;
use hevcthin_testing::core::frame_time;
use hevcthin_testing::watchdog::{PATIENCE, Watchdog};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Once};
use std::time::Instant;

pub const ALIGNED: &str = "video/x-h265,stream-format=byte-stream,alignment=au,framerate=30/1";
pub const RAW_30_FPS: &str = "video/x-h265,framerate=30/1";
pub const BYTE_STREAM: &str = "h265parse ! video/x-h265,stream-format=byte-stream";

/// The prefix of the GStreamer that `scripts/test-newest.sh` puts in the place of the system's.
pub fn other_gstreamer() -> Option<PathBuf> {
    std::env::var_os("HEVCTHIN_GSTREAMER").map(Into::into)
}

pub fn init() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        gst::init().unwrap();
        gsthevcthin::plugin_register_static().unwrap();
        if let Some(prefix) = other_gstreamer() {
            let plugin = gst::Registry::get().find_plugin("libav").unwrap();
            assert!(plugin.filename().unwrap().starts_with(prefix));
            println!("The tests run on {}, gst-libav {}", gst::version_string(), plugin.version());
        }
    });
}

/// What an element has said on the bus.
#[derive(Debug, Default)]
pub struct Said {
    pub messages: Vec<gst::Structure>,
    pub warnings: Vec<String>,
    pub error: Option<String>,
}

impl Said {
    /// Returns whether the stream is over.
    fn note(&mut self, message: &gst::Message) -> bool {
        match message.view() {
            gst::MessageView::Element(element) => {
                self.messages.extend(element.structure().map(ToOwned::to_owned))
            }
            gst::MessageView::Warning(warning) => self.warnings.push(warning.error().to_string()),
            gst::MessageView::Error(error) => {
                _ = self.error.get_or_insert(error.error().to_string())
            }
            _ => {}
        }
        matches!(message.type_(), gst::MessageType::Eos | gst::MessageType::Error)
    }

    pub fn until_end(pipeline: &Watched) -> Self {
        let (mut said, start) = (Self::default(), Instant::now());
        let next = || {
            let left = gst::ClockTime::try_from(PATIENCE.checked_sub(start.elapsed())?).unwrap();
            pipeline.bus().unwrap().timed_pop(left)
        };
        let hang = || panic!("this does not end: {}", pipeline.description);
        while !said.note(&next().unwrap_or_else(hang)) {}
        said
    }

    pub fn named(&self, name: &str) -> Vec<&gst::Structure> {
        self.messages
            .iter()
            .filter(|message| message.has_name(&format!("hevcthin-{name}")))
            .collect()
    }

    pub fn summary(&self) -> &gst::Structure {
        self.named("summary").last().unwrap_or_else(|| panic!("no summary: {self:?}"))
    }

    pub fn count(&self, field: &str) -> usize {
        self.summary().get::<u64>(field).unwrap() as usize
    }

    /// Checks that `decoded` has a picture for each access unit that is not hidden, and that those
    /// which are no repeats are the source's, in order.
    #[track_caller]
    pub fn assert_shows_in_order(&self, source: &[String], decoded: &[String], what: &str) {
        assert_eq!(decoded.len(), self.count("aus-out") - self.count("aus-hidden"), "{what}");
        let mut distinct = decoded.to_vec();
        if self.count("aus-repeated") > 0 {
            distinct.dedup();
        }
        let count = decoded.len() - self.count("aus-repeated");
        hevcthin_testing::ffmpeg::assert_in_order(source, &distinct, count, what);
    }

    pub fn text(&self, field: &str) -> &str {
        self.summary().get(field).unwrap()
    }
}

/// What has passed a pad.
#[derive(Debug, Default)]
pub struct Passed {
    pub buffers: Vec<gst::Buffer>,
    /// Each with the number of buffers before it.
    pub events: Vec<(usize, gst::Event)>,
}

impl Passed {
    pub fn watch(pad: &gst::Pad) -> Arc<Mutex<Self>> {
        let passed = Arc::new(Mutex::new(Self::default()));
        let record = passed.clone();
        pad.add_probe(gst::PadProbeType::DATA_DOWNSTREAM, move |_, info| {
            let mut passed = record.lock().unwrap();
            let before = passed.buffers.len();
            passed.buffers.extend(info.buffer().cloned());
            passed.events.extend(info.event().map(|event| (before, event.clone())));
            gst::PadProbeReturn::Ok
        });
        passed
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.buffers.iter().flat_map(|buffer| buffer.map_readable().unwrap().to_vec()).collect()
    }

    pub fn caps(&self) -> Vec<gst::Structure> {
        let structure = |event: &gst::Event| match event.view() {
            gst::EventView::Caps(caps) => caps.caps().structure(0).map(ToOwned::to_owned),
            _ => None,
        };
        self.events.iter().filter_map(|(_, event)| structure(event)).collect()
    }
}

/// A pipeline under a watchdog, which bounds every call on it, a seek or a state change too.
pub struct Watched {
    pipeline: gst::Pipeline,
    description: String,
    pub watchdog: Watchdog,
}

impl Watched {
    /// Waits for a state change, or the preroll after a seek, to complete.
    #[track_caller]
    pub fn settle(&self) {
        let outcome = self.state(gst::ClockTime::try_from(PATIENCE).unwrap()).0;
        assert_eq!(outcome, Ok(gst::StateChangeSuccess::Success), "no preroll");
    }
}

impl Drop for Watched {
    /// A failed test leaves its pipeline running. To dispose of that is a CRITICAL, which would take
    /// the other tests with it where CRITICALs are fatal.
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::mem::forget(self.pipeline.clone());
        }
    }
}

impl std::ops::Deref for Watched {
    type Target = gst::Pipeline;

    fn deref(&self) -> &gst::Pipeline {
        &self.pipeline
    }
}

pub fn try_parse(description: &str) -> Result<Watched, glib::Error> {
    init();
    let watchdog = Watchdog::new(description);
    let pipeline = gst::parse::launch(description)?.downcast().unwrap();
    Ok(Watched { pipeline, description: description.into(), watchdog })
}

pub fn parse(description: &str) -> Watched {
    try_parse(description).unwrap()
}

/// Plays to the end. What leaves an element named `thin` is recorded.
pub fn try_launch(description: &str) -> (Said, Passed) {
    let pipeline = parse(description);
    let passed =
        pipeline.by_name("thin").map(|thin| Passed::watch(&thin.static_pad("src").unwrap()));
    let _ = pipeline.set_state(gst::State::Playing);
    let said = Said::until_end(&pipeline);
    pipeline.set_state(gst::State::Null).unwrap();
    (said, passed.map(|passed| std::mem::take(&mut *passed.lock().unwrap())).unwrap_or_default())
}

#[track_caller]
pub fn launch(description: &str) -> (Said, Passed) {
    let (said, passed) = try_launch(description);
    assert_eq!(said.error, None, "{description}");
    (said, passed)
}

/// The start of a pipeline that gives the file's H.265.
pub fn source(path: &Path) -> String {
    let demuxer = match path.extension().unwrap().to_str().unwrap() {
        "mp4" | "mov" => "! qtdemux ! video/x-h265",
        "mkv" => "! matroskademux",
        "ts" => "! tsdemux ! video/x-h265",
        _ => "",
    };
    format!("filesrc location=\"{}\" {demuxer}", path.display())
}

#[track_caller]
pub fn thin(path: &Path, properties: &str) -> (Said, Passed) {
    launch(&format!("{} ! hevcthin name=thin {properties} ! fakesink", source(path)))
}

/// A raw stream in a container, at 30 fps.
pub fn muxed(raw: &Path, extension: &str, muxer: &str) -> TempPath {
    let file = TempPath::new(extension);
    launch(&format!(
        "{} ! {RAW_30_FPS} ! hevcthin ! h265parse ! {muxer} ! filesink location={file}",
        source(raw)
    ));
    file
}

/// The element in a harness, with a bus.
pub struct Rig {
    pub harness: gst_check::Harness,
    pub element: gst::Element,
    passed: Arc<Mutex<Passed>>,
    bus: gst::Bus,
    /// The last field, so that it outlasts the harness's stop.
    _watchdog: Watchdog,
}

impl Rig {
    pub fn new(properties: &str) -> Self {
        Self::with_caps(properties, ALIGNED)
    }

    pub fn with_caps(properties: &str, caps: &str) -> Self {
        init();
        let _watchdog = Watchdog::new(&format!("a harness with hevcthin {properties}"));
        let (element, bus) =
            (gst::parse::launch(&format!("hevcthin {properties}")).unwrap(), gst::Bus::new());
        element.set_bus(Some(&bus));
        let passed = Passed::watch(&element.static_pad("src").unwrap());
        let mut harness = gst_check::Harness::with_element(&element, Some("sink"), Some("src"));
        harness.set_src_caps_str(caps);
        Self { harness, element, passed, bus, _watchdog }
    }

    pub fn push(&mut self, au: u64, bytes: &[u8]) {
        self.harness.push(stamped(au, bytes, gst::BufferFlags::empty())).unwrap();
    }

    /// As a flushing seek to the start does.
    pub fn flush(&mut self) {
        self.harness.push_event(gst::event::FlushStart::new());
        self.harness.push_event(gst::event::FlushStop::new(true));
        let segment = gst::FormattedSegment::<gst::ClockTime>::new();
        self.harness.push_event(gst::event::Segment::new(&segment));
    }

    pub fn passed(&self) -> std::sync::MutexGuard<'_, Passed> {
        self.passed.lock().unwrap()
    }

    /// The access units that have left, by the times that `stamped` gave them.
    pub fn kept(&self) -> Vec<u64> {
        self.passed()
            .buffers
            .iter()
            .map(|buffer| {
                (buffer.dts().unwrap().nseconds() * 30).div_ceil(hevcthin_testing::SECOND)
            })
            .collect()
    }

    pub fn said(&self) -> Said {
        let mut said = Said::default();
        self.bus.iter().for_each(|message| _ = said.note(&message));
        said
    }

    pub fn end(&mut self) -> Said {
        self.harness.push_event(gst::event::Eos::new());
        self.said()
    }
}

/// At 30 fps, as if there were no reordering.
pub fn stamped(au: u64, bytes: &[u8], flags: gst::BufferFlags) -> gst::Buffer {
    let mut buffer = gst::Buffer::from_slice(bytes.to_vec());
    let (writable, time) = (buffer.get_mut().unwrap(), frame_time(au).nseconds());
    writable.set_pts(time);
    writable.set_dts(time);
    writable.set_duration(frame_time(1).nseconds());
    writable.set_flags(flags);
    buffer
}

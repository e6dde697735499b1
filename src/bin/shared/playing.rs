// SPDX-License-Identifier: MPL-2.0

//! Runs a pipeline to its end, and never for ever.

use super::{Outcome, locked};
use gst::prelude::*;
use indicatif::{ProgressBar, ProgressStyle};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

const POLL: gst::ClockTime = gst::ClockTime::from_mseconds(50);
/// A pipeline that reads nothing for this long is stuck, even on a slow disk.
const PATIENCE: Duration = Duration::from_secs(60);

/// Set by a signal handler to stop whatever plays.
pub static INTERRUPTED: std::sync::LazyLock<Arc<AtomicBool>> =
    std::sync::LazyLock::new(Arc::default);

/// Why a pipeline did not reach its end.
pub struct Failure {
    pub element: Option<gst::Object>,
    pub cause: String,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self { element: None, cause }
    }
}

#[derive(Default)]
pub struct Player {
    pub pipeline: gst::Pipeline,
    /// By all readers together.
    pub bytes_read: Arc<AtomicU64>,
    /// The place in the file of the first reader.
    pub position: Arc<AtomicU64>,
    pub readers: usize,
    /// Demuxers of a file that is cut short, whose errors only mean that it ends.
    pub excused: Vec<gst::Element>,
    pub bar: Option<ProgressBar>,
}

/// Ends the playing of the pipeline that `element` is in, as a success.
pub fn stop(element: &impl IsA<gst::Element>) {
    let _ = element.post_message(gst::message::Application::new(gst::Structure::new_empty("stop")));
}

fn cause(error: &gst::message::Error) -> String {
    let (said, detail) = (error.error(), error.debug().unwrap_or_default());
    // The element's advice is for those who write pipelines.
    if said.matches(gst::StreamError::WrongType)
        && let Some((what, _)) = said.message().split_once(": ")
    {
        return what.replace("The input is", "it is");
    }
    let (said, detail) = (said.message().trim_end_matches('.'), detail.lines().nth(1));
    detail.map_or_else(|| said.into(), |detail| format!("{said} ({detail})"))
}

impl Player {
    pub fn add(&self, elements: &[&gst::Element]) -> Outcome<()> {
        self.pipeline.add_many(elements).map_err(super::text)
    }

    /// Adds the elements, each linked to the next.
    pub fn add_chain(&self, elements: &[&gst::Element]) -> Outcome<()> {
        self.add(elements)?;
        elements.windows(2).try_for_each(|pair| pair[0].link(pair[1])).map_err(super::text)
    }

    /// It shows only on a terminal.
    pub fn show_progress(&mut self, file_len: u64) {
        let bar = self.bar.insert(ProgressBar::new(file_len));
        if let Ok(style) = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}") {
            bar.set_style(style);
        }
    }

    /// `note` takes each message as it is posted, or those of a long film would pile up. It returns
    /// whether to go on.
    pub fn play<T: Send + 'static>(
        &self,
        notes: &Arc<Mutex<T>>,
        note: impl Fn(&mut T, &gst::Message) -> bool + Send + Sync + 'static,
    ) -> Result<(), Failure> {
        let (bus, notes) = (self.pipeline.bus().ok_or(String::from("no bus"))?, notes.clone());
        // Whatever is on the bus from here on ends the playing.
        while bus.pop().is_some() {}
        bus.set_sync_handler(move |_, message| match message.type_() {
            gst::MessageType::Eos | gst::MessageType::Error | gst::MessageType::Application => {
                gst::BusSyncReply::Pass
            }
            _ if note(&mut locked(&notes), message) => gst::BusSyncReply::Drop,
            _ => gst::BusSyncReply::Pass,
        });
        let has_started = self.pipeline.set_state(gst::State::Playing).is_ok();
        let outcome = self.wait(&bus, has_started);
        let _ = self.pipeline.set_state(gst::State::Null);
        bus.unset_sync_handler();
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
        outcome
    }

    fn wait(&self, bus: &gst::Bus, has_started: bool) -> Result<(), Failure> {
        let mut last_progress = (0, Instant::now());
        while !INTERRUPTED.load(Relaxed) {
            match bus.timed_pop(POLL).as_ref().map(|message| message.view()) {
                Some(gst::MessageView::Error(error)) if self.ends_early(error) => {}
                Some(gst::MessageView::Error(error)) => {
                    return Err(Failure { element: error.src().cloned(), cause: cause(error) });
                }
                Some(_) => return Ok(()),
                None if !has_started => return Err(String::from("it cannot be played").into()),
                None => {}
            }
            self.bar.iter().for_each(|bar| bar.set_position(self.position.load(Relaxed)));
            match self.bytes_read.load(Relaxed) {
                read if read != last_progress.0 => last_progress = (read, Instant::now()),
                _ if last_progress.1.elapsed() > PATIENCE => {
                    return Err(String::from("reading it has come to a standstill").into());
                }
                _ => {}
            }
        }
        Err(String::from("interrupted").into())
    }

    /// Ends the tracks of an excused demuxer, which it may not do itself.
    fn ends_early(&self, error: &gst::message::Error) -> bool {
        let demuxer = self.excused.iter().find(|demuxer| error.src() == Some(demuxer.upcast_ref()));
        let pads = demuxer.map(ElementExtManual::src_pads).unwrap_or_default();
        let has_tracks = !pads.is_empty();
        for pad in pads {
            // A muxer can hold the event up until the other tracks have caught up.
            std::thread::spawn(move || pad.push_event(gst::event::Eos::new()));
        }
        has_tracks
    }
}

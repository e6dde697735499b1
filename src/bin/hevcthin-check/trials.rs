// SPDX-License-Identifier: MPL-2.0

//! Tries each way of thinning on the buffers that the checker gets.
//!
//! Only counts are wanted, so each trial is the library's core without a pipeline around it. The
//! first reads the stream, and the others follow it. A trial that extracts has another stream to
//! read, and so a thread of its own.

use crate::shared::fields::{number, word};
use crate::shared::freeze::Showings;
use crate::shared::input::Input;
use crate::shared::{locked, settings};
use gst::prelude::*;
use gsthevcthin::*;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

/// Far enough ahead to see whether any picture of a B pyramid is still referenced.
const PYRAMID_LOOKAHEAD: u32 = 64;
/// Past the keyframe distance that x265 has by default.
const GOP_LOOKAHEAD: u32 = 300;
/// Each costs a pass over the slice headers.
const MAX_TILE_SETS: usize = 16;
/// Buffers go to the threads in batches of this size, and so many batches may wait.
const BATCH_BYTES: usize = 1 << 19;
const WAITING_BATCHES: usize = 4;
/// Each trial takes so many access units in a row, which keeps its state in the CPU's caches.
const TURN: usize = 32;

#[derive(Clone)]
struct Block(Arc<gst::MappedBuffer<gst::buffer::Readable>>);

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

enum Item {
    Format(Format),
    Block(Block, BlockInfo),
}

/// A way of thinning, and what has come of it.
#[derive(Default)]
pub struct Trial {
    pub properties: String,
    /// Set for a trial that only limits the sub-layers.
    pub max_temporal_id: Option<u8>,
    config: Config,
    controls: Controls,
    pub summary: Summary,
    pub showings: Showings,
    /// The input's pictures by sub-layer, from the first keyframe on.
    pub pictures: Vec<u64>,
}

impl Trial {
    fn new(properties: String, choose: impl FnOnce(&mut Config, &mut Controls)) -> Self {
        let mut trial = Self { properties, ..Self::default() };
        trial.config.checks.clear();
        choose(&mut trial.config, &mut trial.controls);
        trial
    }

    fn extracts(&self) -> bool {
        self.config.tile_set.is_some() || self.config.max_layer_id == 0
    }
}

/// A trial under way. Each method gives `None` if the stream cannot be thinned this way.
struct Run {
    trial: Trial,
    thinner: Thinner<Block>,
    /// The access units before the first keyframe.
    skipped: u64,
    followers: Vec<Run>,
}

impl Run {
    fn new(mut trial: Trial, skipped: u64) -> Option<Self> {
        let mut thinner = Thinner::new(&trial.config);
        if let Some(last) = skipped.checked_sub(1) {
            trial.controls.drop_aus = format!("0-{last}").parse().ok()?;
        }
        thinner.set_controls(trial.controls.clone());
        Some(Self { trial, thinner, skipped, followers: Vec::new() })
    }

    fn collect(&mut self) -> Option<()> {
        let Trial { pictures, showings, .. } = &mut self.trial;
        let mut followed = 0;
        while let Some(output) = self.thinner.poll().ok()? {
            let Output::Unit(unit) = output else { continue };
            if unit.index() >= Some(self.skipped) {
                let temporal_id = usize::from(unit.temporal_id());
                pictures.resize(pictures.len().max(temporal_id + 1), 0);
                pictures[temporal_id] += 1;
            }
            unit.pts().filter(|_| unit.is_shown()).inspect(|&pts| showings.add(pts));
            self.followers.iter_mut().for_each(|follower| follower.thinner.follow(&unit));
            followed += 1;
            if followed % TURN == 0 {
                self.followers.iter_mut().try_for_each(Self::collect)?;
            }
        }
        self.followers.iter_mut().try_for_each(Self::collect)
    }

    fn set_format(&mut self, format: &Format) -> Option<()> {
        self.thinner.drain();
        self.collect()?;
        self.thinner.set_format(format).ok()?;
        self.followers.iter_mut().try_for_each(|follower| follower.set_format(format))
    }

    fn finish(mut self, done: &mut Vec<Trial>) -> Option<()> {
        self.thinner.finish();
        self.collect()?;
        done.push(Trial { summary: self.thinner.summary(), ..self.trial });
        self.followers.into_iter().try_for_each(|follower| follower.finish(done))
    }

    fn work(mut self, batches: Receiver<Arc<Vec<Item>>>) -> Option<Vec<Trial>> {
        for batch in batches {
            for item in batch.iter() {
                match item {
                    Item::Block(block, info) => self.thinner.push(block.clone(), *info),
                    Item::Format(format) => self.set_format(format)?,
                }
            }
            self.collect()?;
        }
        let mut done = Vec::new();
        self.finish(&mut done).map(|()| done)
    }
}

/// The checks of `checker`, and how it reads the HRD.
fn reading(checker: &gst::Element) -> (Vec<Check>, HrdModel) {
    let checks = checker.property_value("check");
    let on = glib::FlagsValue::from_value(&checks).map(|(_, on)| on).unwrap_or_default();
    let is_on = |check: &Check| on.iter().any(|flag| flag.nick() == check.name());
    let model = match settings::nick(checker, "hrd-model").as_str() {
        "h265-2013" => HrdModel::H265Of2013,
        "n0094" => HrdModel::N0094,
        _ => HrdModel::H265,
    };
    (Check::ALL.iter().copied().filter(is_on).collect(), model)
}

/// The whole stream comes first. The sub-streams of the sub-layers are also checked.
fn ways(input: &Input, checker: &gst::Element) -> Vec<Trial> {
    let highest = number(&input.opening, "signalled-sub-layers").map_or(0, |count| count as u8 - 1);
    let (checks, hrd_model) = reading(checker);
    let mut trials = Vec::from_iter((0..=highest).rev().map(|id| Trial {
        max_temporal_id: Some(id),
        ..Trial::new(format!("max-temporal-id={id}"), |config, controls| {
            config.checks.clone_from(&checks);
            controls.max_temporal_id = if id < highest { id } else { controls.max_temporal_id };
        })
    }));
    trials.push(Trial::new(
        format!("keep=referenced lookahead={PYRAMID_LOOKAHEAD}"),
        |config, controls| {
            (config.lookahead, controls.keep) = (PYRAMID_LOOKAHEAD, Keep::Referenced);
        },
    ));
    trials.push(Trial::new("keep=keyframes".into(), |_, controls| controls.keep = Keep::Keyframes));
    trials.extend([5, 1].map(|rate| {
        Trial::new(format!("output-framerate={rate}/1 lookahead={GOP_LOOKAHEAD}"), |config, _| {
            (config.output_framerate, config.lookahead) = (FrameRate::new(rate, 1), GOP_LOOKAHEAD);
        })
    }));
    if input.opening.get("multi-layer") == Ok(true) {
        trials.push(Trial::new("max-layer-id=0".into(), |config, _| config.max_layer_id = 0));
    }
    let ids = word(&input.opening, "tile-set-ids").unwrap_or_default().split_terminator(',');
    let tile_set = |id: &str| {
        Trial::new(format!("tile-set={id}"), |config, _| config.tile_set = id.parse().ok())
    };
    trials.extend(ids.take(MAX_TILE_SETS).map(tile_set));
    trials.iter_mut().for_each(|trial| trial.config.hrd_model = hrd_model);
    trials
}

#[derive(Default)]
struct Feed {
    threads: Vec<SyncSender<Arc<Vec<Item>>>>,
    batch: Vec<Item>,
    batch_bytes: usize,
    is_aligned: bool,
    /// A source of bytes gives its first buffer a time that says nothing of the pictures.
    has_times: bool,
}

impl Feed {
    fn add_caps(&mut self, fields: &gst::StructureRef) {
        let mut format = Format::default();
        format.length_prefixed = matches!(fields.get("stream-format"), Ok("hvc1" | "hev1"));
        let record = fields.get::<gst::Buffer>("codec_data").ok();
        format.codec_data = record.and_then(|record| Some(record.map_readable().ok()?.to_vec()));
        let rate = fields.get::<gst::Fraction>("framerate").ok();
        format.frame_rate =
            rate.and_then(|rate| FrameRate::new(rate.numer() as u32, rate.denom() as u32));
        self.is_aligned = fields.get("alignment") == Ok("au");
        self.batch.push(Item::Format(format));
    }

    fn add_buffer(&mut self, buffer: &gst::Buffer) {
        let mut info = BlockInfo::default();
        let times = [buffer.pts(), buffer.dts(), buffer.duration()];
        [info.pts, info.dts, info.duration] =
            times.map(|time| time.filter(|_| self.has_times).map(|time| time.nseconds()));
        info.discont = buffer.flags().contains(gst::BufferFlags::DISCONT);
        info.corrupted = buffer.flags().contains(gst::BufferFlags::CORRUPTED);
        info.ends_access_unit = self.is_aligned;
        let mapped = buffer.clone().into_mapped_buffer_readable();
        self.batch.extend(mapped.map(|mapped| Item::Block(Block(mapped.into()), info)));
        self.batch_bytes += buffer.size();
        if self.batch_bytes >= BATCH_BYTES {
            self.send();
        }
    }

    fn send(&mut self) {
        let batch = Arc::new(std::mem::take(&mut self.batch));
        self.batch_bytes = 0;
        self.threads.retain(|thread| thread.send(batch.clone()).is_ok());
    }
}

pub struct Trials {
    feed: Arc<Mutex<Feed>>,
    threads: Vec<JoinHandle<Option<Vec<Trial>>>>,
}

impl Trials {
    pub fn start(input: &Input, checker: &gst::Element) -> Self {
        let (skipped, has_times) = (input.skipped, input.source.has_times());
        let mut runs: Vec<Run> = Vec::new();
        for run in ways(input, checker).into_iter().filter_map(|trial| Run::new(trial, skipped)) {
            match runs.first_mut() {
                Some(whole) if !run.trial.extracts() => whole.followers.push(run),
                _ => runs.push(run),
            }
        }
        let (senders, threads) = (runs.into_iter())
            .map(|run| {
                let (sender, batches) = sync_channel(WAITING_BATCHES);
                (sender, std::thread::spawn(move || run.work(batches)))
            })
            .unzip();
        let feed = Arc::new(Mutex::new(Feed { threads: senders, has_times, ..Feed::default() }));
        for pad in checker.sink_pads() {
            let feed = feed.clone();
            pad.add_probe(gst::PadProbeType::DATA_DOWNSTREAM, move |_, info| {
                if let Some(buffer) = info.buffer() {
                    locked(&feed).add_buffer(buffer);
                } else if let Some(gst::EventView::Caps(event)) =
                    info.event().map(|event| event.view())
                {
                    event.caps().iter().for_each(|fields| locked(&feed).add_caps(fields));
                }
                gst::PadProbeReturn::Ok
            });
        }
        Self { feed, threads }
    }

    /// Those that have worked.
    pub fn finish(self) -> Vec<Trial> {
        std::mem::take(&mut *locked(&self.feed)).send();
        let threads = self.threads.into_iter();
        threads.filter_map(|thread| thread.join().ok().flatten()).flatten().collect()
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Tries each way of thinning on the buffers that the checker gets.
//!
//! Only counts are wanted, so each trial is the library's core without a pipeline around it. They
//! share the buffers, and each has a thread.

use crate::shared::fields::{number, word};
use crate::shared::freeze::Showings;
use crate::shared::input::Input;
use crate::shared::source::Container;
use crate::shared::{locked, settings};
use gst::prelude::*;
use gsthevcthin::*;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

/// Enough to see every picture of a pyramid retired.
const PYRAMID_LOOKAHEAD: u32 = 64;
/// Past the keyframe distance that x265 has by default.
const GOP_LOOKAHEAD: u32 = 300;
/// Each costs a pass over the slice headers.
const MAX_TILE_SETS: usize = 16;
/// Buffers go to the threads in batches of this size, and so many batches may wait.
const BATCH_BYTES: usize = 1 << 19;
const WAITING_BATCHES: usize = 4;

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
    /// Where that is all it does.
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

    fn collect(&mut self, thinner: &mut Thinner<Block>, skipped: u64) -> Option<()> {
        while let Some(output) = thinner.poll().ok()? {
            let Output::Unit(unit) = output else { continue };
            if unit.index() >= Some(skipped) {
                let temporal_id = usize::from(unit.temporal_id());
                self.pictures.resize(self.pictures.len().max(temporal_id + 1), 0);
                self.pictures[temporal_id] += 1;
            }
            unit.pts().filter(|_| unit.is_shown()).inspect(|&pts| self.showings.add(pts));
        }
        Some(())
    }

    /// `None` if the stream cannot be thinned this way.
    fn run(mut self, batches: Receiver<Arc<Vec<Item>>>, skipped: u64) -> Option<Self> {
        let mut thinner = Thinner::new(&self.config);
        if let Some(last) = skipped.checked_sub(1) {
            self.controls.drop_aus = format!("0-{last}").parse().ok()?;
        }
        thinner.set_controls(self.controls.clone());
        for batch in batches {
            for item in batch.iter() {
                match item {
                    Item::Block(block, info) => thinner.push(block.clone(), *info),
                    Item::Format(format) => {
                        thinner.drain();
                        self.collect(&mut thinner, skipped)?;
                        thinner.set_format(format).ok()?;
                    }
                }
            }
            self.collect(&mut thinner, skipped)?;
        }
        thinner.finish();
        self.collect(&mut thinner, skipped)?;
        Some(Self { summary: thinner.summary(), ..self })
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
    let mut trials = Vec::from_iter((0..=highest).rev().map(|id| Trial {
        max_temporal_id: Some(id),
        ..Trial::new(format!("max-temporal-id={id}"), |config, controls| {
            (config.checks, config.hrd_model) = reading(checker);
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
    threads: Vec<JoinHandle<Option<Trial>>>,
}

impl Trials {
    pub fn start(input: &Input, checker: &gst::Element) -> Self {
        let (skipped, has_times) =
            (input.skipped, !matches!(input.source.container, Container::Raw));
        let (senders, threads) = (ways(input, checker).into_iter())
            .map(|trial| {
                let (sender, batches) = sync_channel(WAITING_BATCHES);
                (sender, std::thread::spawn(move || trial.run(batches, skipped)))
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
        self.threads.into_iter().filter_map(|thread| thread.join().ok().flatten()).collect()
    }
}

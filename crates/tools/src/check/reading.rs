// SPDX-License-Identifier: MPL-2.0

//! Reads the file once, both for the checks and for the trials: the ways of thinning in the
//! report's table.
//!
//! One thread reads, and for each track another parses for the checks. The track's trials share a
//! parser: that one, or for a stream of small pictures a second on a thread of its own. A trial that
//! extracts a tile set or a layer has another stream to parse, and so always its own thread.

use super::findings::Findings;
use super::trials::{self, Trial};
use super::viewing::Viewing;
use crate::Outcome;
use crate::input::{self, Block, Input, Item, Video};
use hevcthin_core::host::HostThinner;
use hevcthin_core::{Options, Output, Thinner};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

/// Items go to the threads in batches of this size.
const BATCH_BYTES: usize = 1 << 20;
const WAITING_BATCHES: usize = 3;
/// Each follower takes this many access units in a row, which keeps its state in the CPU's caches.
const TURN: u64 = 32;
/// From this mean size of an access unit on, reading and parsing are most of the work. Below
/// that size, only the trials without a lookahead follow the first parser.
const LARGE_UNIT: u64 = 8 << 10;

type Batch = Arc<Vec<Item>>;

/// A trial under way, with its place in the table.
struct RunningTrial {
    place: usize,
    trial: Trial,
    thinner: Thinner<Block>,
}

impl RunningTrial {
    fn new(place: usize, trial: Trial, video: &Video) -> Self {
        let mut thinner = Thinner::new(&trial.config);
        thinner.set_controls(video.skip_opening(&trial.controls));
        Self { place, trial, thinner }
    }

    /// Whether the trial extracts a tile set or the base layer.
    fn extracts(&self) -> bool {
        self.thinner.plan().max_layer_id == 0
    }

    /// Counts what the trial has ready. A follower parses nothing, and so cannot fail.
    fn catch_up(&mut self) {
        while let Ok(Some(output)) = self.thinner.poll() {
            self.trial.note(&output);
        }
    }
}

/// The work of one thread.
struct Worker<'a> {
    /// The track's place in `Input::videos`.
    video: usize,
    leader: RunningTrial,
    followers: Vec<RunningTrial>,
    findings: Option<&'a mut Findings>,
    /// The access units before the first keyframe.
    skipped: u64,
}

impl Worker<'_> {
    fn take(&mut self, item: Option<&Item>) -> Outcome<()> {
        let Self {
            leader: RunningTrial { trial, thinner, .. }, followers, findings, skipped, ..
        } = self;
        input::feed(thinner, item, |output| {
            trial.note(&output);
            if let Output::Unit(unit) = &output {
                if unit.index() >= Some(*skipped) {
                    trial.count_input_picture(unit.temporal_id());
                }
                let ends_turn = unit.index().is_none_or(|index| index % TURN == 0);
                for follower in followers.iter_mut() {
                    follower.thinner.follow(unit);
                    if ends_turn {
                        follower.catch_up();
                    }
                }
            }
            if let Some(findings) = findings {
                findings.note(&output)?;
            }
            Ok(())
        })?;
        if !matches!(item, Some(Item::Video(..))) {
            for RunningTrial { trial, thinner, .. } in followers {
                input::feed(thinner, item, |output| {
                    trial.note(&output);
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// Returns the leader first.
    fn work(mut self, batches: Receiver<Batch>) -> Outcome<Vec<RunningTrial>> {
        for batch in batches {
            for item in batch.iter() {
                if item.video() == Some(self.video) {
                    self.take(Some(item))?;
                }
            }
        }
        self.take(None)?;
        let mut runs = self.followers;
        for follower in &mut runs {
            follower.trial.pictures.clone_from(&self.leader.trial.pictures);
        }
        runs.insert(0, self.leader);
        for run in &mut runs {
            run.trial.summary = run.thinner.summary();
        }
        Ok(runs)
    }
}

/// The workers for the video at `place` in the input. The first runs the checks.
fn workers<'a>(
    place: usize,
    video: &Video,
    options: &Options,
    viewing: Viewing,
    findings: &'a mut Findings,
) -> Vec<Worker<'a>> {
    let skipped = video.opening.skipped;
    let worker = |leader: RunningTrial, findings: Option<&'a mut Findings>| Worker {
        video: place,
        leader,
        followers: Vec::new(),
        findings,
        skipped,
    };
    let opening = &video.opening.summary;
    let mut ways = trials::ways(opening, &options.config, viewing).into_iter();
    // Settings may change what the checks' parser passes on. Without any, the checks are the first
    // trial themselves.
    let has_settings = !findings.settings.is_empty();
    let mut checks = if has_settings { Trial::default() } else { ways.next().unwrap_or_default() };
    checks.config = options.config.clone();
    checks.controls = options.controls.clone();
    let mut workers = vec![worker(RunningTrial::new(0, checks, video), Some(findings))];

    let has_large_units = opening.bytes_in >= LARGE_UNIT * opening.aus_in;
    for (place, trial) in (1..).zip(ways) {
        let run = RunningTrial::new(place, trial, video);
        let joins_checks = !has_settings && (run.thinner.plan().lookahead == 0 || has_large_units);
        match workers.get_mut(if joins_checks { 0 } else { 1 }) {
            Some(worker) if !run.extracts() => worker.followers.push(run),
            _ => workers.push(worker(run, None)),
        }
    }
    workers
}

/// The way to a worker's thread.
struct Inbox {
    sender: SyncSender<Batch>,
    runs_checks: bool,
}

/// Sends the videos to all workers, until the file ends or the checks cannot read one.
fn distribute(input: &mut Input, inboxes: Vec<Inbox>) -> Outcome<()> {
    loop {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while bytes < BATCH_BYTES
            && let Some(item) = input.next()?
        {
            if !matches!(item, Item::Other(_)) {
                bytes += item.size_in_memory();
                batch.push(item);
            }
        }
        let batch = Arc::new(batch);
        for inbox in &inboxes {
            // A worker that has failed takes no more.
            let has_failed = inbox.sender.send(batch.clone()).is_err();
            if has_failed && inbox.runs_checks {
                return Ok(());
            }
        }
        if bytes < BATCH_BYTES {
            return Ok(());
        }
    }
}

/// Returns the finished trials of each video.
fn run_workers(input: &mut Input, workers: Vec<Worker>) -> Outcome<Vec<Vec<RunningTrial>>> {
    std::thread::scope(|scope| {
        let mut inboxes = Vec::new();
        let mut threads = Vec::new();
        for worker in workers {
            let (sender, batches) = sync_channel(WAITING_BATCHES);
            let runs_checks = worker.findings.is_some();
            inboxes.push(Inbox { sender, runs_checks });
            threads.push((worker.video, runs_checks, scope.spawn(|| worker.work(batches))));
        }
        distribute(input, inboxes)?;
        let mut runs = Vec::from_iter(input.videos.iter().map(|_| Vec::new()));
        for (video, runs_checks, thread) in threads {
            match thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
                Ok(finished) => runs[video].extend(finished),
                // A trial that fails is a way in which this stream cannot be thinned.
                Err(_) if !runs_checks => {}
                Err(cause) if runs.len() == 1 => return Err(cause),
                Err(cause) => return Err(format!("track {}: {cause}", input.videos[video].number)),
            }
        }
        Ok(runs)
    })
}

/// `tracks` are in the order of the input's videos.
pub fn examine(mut input: Input, options: &Options, tracks: &mut [Findings]) -> Outcome<()> {
    let mut all_workers = Vec::new();
    let viewings = Viewing::of_each(&input)?;
    for (place, (findings, viewing)) in tracks.iter_mut().zip(viewings).enumerate() {
        all_workers.extend(workers(place, &input.videos[place], options, viewing, findings));
    }
    let all_runs = run_workers(&mut input, all_workers)?;
    for ((findings, video), mut runs) in tracks.iter_mut().zip(&input.videos).zip(all_runs) {
        runs.sort_by_key(|run| run.place);
        let summary = runs[0].trial.summary.clone();
        let trials =
            runs.into_iter().map(|run| run.trial).filter(|trial| trial.properties.is_some());
        findings.conclude(summary, &input, video, &options.config, trials.collect());
    }
    Ok(())
}

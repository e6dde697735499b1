// SPDX-License-Identifier: MPL-2.0

//! Reads the file once, both for the checks and for the trials: the ways of thinning in the
//! report's table.
//!
//! One thread reads, and another parses for the checks. The trials share a parser: that one, or for
//! a stream of small pictures a second on a thread of its own. A trial that extracts a tile set or
//! a layer has another stream to parse, and so always its own thread.

use super::findings::Findings;
use super::trials::{self, Trial};
use crate::Outcome;
use crate::input::{self, Block, Input, Item};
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
    fn new(place: usize, trial: Trial, input: &Input) -> Self {
        let mut thinner = Thinner::new(&trial.config);
        thinner.set_controls(input.videos[0].skip_opening(&trial.controls));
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
    leader: RunningTrial,
    followers: Vec<RunningTrial>,
    findings: Option<&'a mut Findings>,
    /// The access units before the first keyframe.
    skipped: u64,
}

impl Worker<'_> {
    fn take(&mut self, item: Option<&Item>) -> Outcome<()> {
        let Self { leader: RunningTrial { trial, thinner, .. }, followers, findings, skipped } =
            self;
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
                self.take(Some(item))?;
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

/// The first worker runs the checks.
fn workers<'a>(input: &Input, options: &Options, findings: &'a mut Findings) -> Vec<Worker<'a>> {
    let skipped = input.opening().skipped;
    let worker = |leader: RunningTrial, findings: Option<&'a mut Findings>| Worker {
        leader,
        followers: Vec::new(),
        findings,
        skipped,
    };
    let opening = &input.opening().summary;
    let mut ways = trials::ways(opening, &options.config).into_iter();
    // Settings may change what the checks' parser passes on. Without any, the checks are the first
    // trial themselves.
    let has_settings = !findings.settings.is_empty();
    let mut checks = if has_settings { Trial::default() } else { ways.next().unwrap_or_default() };
    checks.config = options.config.clone();
    checks.controls = options.controls.clone();
    let mut workers = vec![worker(RunningTrial::new(0, checks, input), Some(findings))];

    let has_large_units = opening.bytes_in >= LARGE_UNIT * opening.aus_in;
    for (place, trial) in (1..).zip(ways) {
        let run = RunningTrial::new(place, trial, input);
        let joins_checks = !has_settings && (run.thinner.plan().lookahead == 0 || has_large_units);
        match workers.get_mut(if joins_checks { 0 } else { 1 }) {
            Some(worker) if !run.extracts() => worker.followers.push(run),
            _ => workers.push(worker(run, None)),
        }
    }
    workers
}

/// Sends the video to all workers, until it ends or the checks have failed.
fn distribute(input: &mut Input, senders: Vec<SyncSender<Batch>>) -> Outcome<()> {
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
        let have_checks_failed = senders[0].send(batch.clone()).is_err();
        for sender in &senders[1..] {
            // A trial that has failed takes no more.
            let _ = sender.send(batch.clone());
        }
        if bytes < BATCH_BYTES || have_checks_failed {
            return Ok(());
        }
    }
}

fn run_workers(input: &mut Input, workers: Vec<Worker>) -> Outcome<Vec<RunningTrial>> {
    std::thread::scope(|scope| {
        let mut senders = Vec::new();
        let mut threads = Vec::new();
        for worker in workers {
            let (sender, batches) = sync_channel(WAITING_BATCHES);
            senders.push(sender);
            threads.push(scope.spawn(|| worker.work(batches)));
        }
        distribute(input, senders)?;
        let mut runs = Vec::new();
        for (number, thread) in threads.into_iter().enumerate() {
            match thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
                Ok(finished) => runs.extend(finished),
                Err(cause) if number == 0 => return Err(cause),
                // A trial that fails is a way in which this stream cannot be thinned.
                Err(_) => {}
            }
        }
        Ok(runs)
    })
}

pub fn examine(mut input: Input, options: &Options, findings: &mut Findings) -> Outcome<()> {
    let workers = workers(&input, options, findings);
    let mut runs = run_workers(&mut input, workers)?;
    runs.sort_by_key(|run| run.place);
    let summary = runs[0].trial.summary.clone();
    let trials = runs.into_iter().map(|run| run.trial).filter(|trial| trial.properties.is_some());
    findings.conclude(summary, &input, options.config.fallback_framerate, trials.collect());
    Ok(())
}

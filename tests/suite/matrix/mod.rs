// SPDX-License-Identifier: MPL-2.0

//! Wherever a pipeline works with `identity`, it works with `hevcthin` and any one property.
//!
//! A cell is one way of thinning, one source, one link and one consumer, on default queues. Its
//! name is like `keep=keyframes:b-frames-joined:tee:matroskamux`.
//!
//! | Variable | Runs |
//! |---|---|
//! | None | A seeded share of the cells |
//! | `HEVCTHIN_WHOLE_MATRIX=1` | All cells |
//! | `HEVCTHIN_CELLS="WORD..."` | The cells whose names hold every word, and prints their pipelines |

mod cell;
mod complaints;
mod judge;
mod outcome;
mod player;
mod receivers;
mod recorders;
mod run;
mod source;
mod threads;
mod ways;

use cell::{Cell, Consumer, Layout, Link};
use judge::Verdict;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use source::Source;
use std::sync::Mutex;
use std::thread;

/// For cells that run as fast as they can. A few more than processors, since a hang only waits.
const BUSY_WORKERS: usize = 4;
/// For cells that run in real time, and mostly wait.
const WAITING_WORKERS: usize = 24;

fn layouts(sources: &[Source]) -> Vec<Layout<'_>> {
    let mut layouts = Vec::new();
    for consumer in Consumer::ALL {
        for source in sources {
            for link in Link::ALL {
                layouts.push(Layout::new(source, link, consumer));
            }
        }
    }
    layouts
}

/// Each way of thinning with each consumer, from a source and through a link that the seed picks.
fn seeded_share<'a>(cells: &[Cell<'a>]) -> Vec<Cell<'a>> {
    let mut runner = TestRunner::new(hevcthin_testing::seeded(1));
    let is_same_pair =
        |a: &Cell, b: &Cell| a.way.name() == b.way.name() && a.layout.consumer == b.layout.consumer;
    let mut pick =
        |cells: &[Cell<'a>]| cells[(0..cells.len()).new_tree(&mut runner).unwrap().current()];
    cells.chunk_by(is_same_pair).map(&mut pick).collect()
}

fn selected(mut cells: Vec<Cell>) -> Vec<Cell> {
    if let Ok(words) = std::env::var("HEVCTHIN_CELLS") {
        cells.retain(|cell| words.split_whitespace().all(|word| cell.name().contains(word)));
        for cell in &cells {
            println!("{}\n    {}", cell.name(), cell.description());
        }
        cells
    } else if std::env::var_os("HEVCTHIN_WHOLE_MATRIX").is_some() {
        cells
    } else {
        seeded_share(&cells)
    }
}

/// Prints each cell that does not pass, as soon as that is known.
fn verdicts(cells: Vec<Cell>) -> Vec<Verdict> {
    let (waiting, busy): (Vec<_>, Vec<_>) =
        cells.into_iter().partition(|cell| cell.layout.consumer == Consumer::RtspServer);
    let pools = [(Mutex::new(waiting), WAITING_WORKERS), (Mutex::new(busy), BUSY_WORKERS)];
    let verdicts = Mutex::new(Vec::new());
    let work = |cells: &Mutex<Vec<Cell>>| {
        let next = || cells.lock().unwrap().pop();
        while let Some(cell) = next() {
            let verdict = judge::verdict(&cell);
            match &verdict {
                Verdict::Passes => {}
                Verdict::Fails(fault) => println!("FAILS {}: {fault}", cell.name()),
                Verdict::Void(fault) => println!("VOID {}: with identity, {fault}", cell.name()),
            }
            verdicts.lock().unwrap().push(verdict);
        }
    };
    thread::scope(|scope| {
        for (cells, workers) in &pools {
            for _ in 0..*workers {
                // A watchdog knows the test by the name of its thread.
                let builder = thread::Builder::new().name(thread::current().name().unwrap().into());
                builder.spawn_scoped(scope, || work(cells)).unwrap();
            }
        }
    });
    verdicts.into_inner().unwrap()
}

#[test]
#[ignore = "takes long"]
fn what_works_with_identity_works_with_any_one_property() {
    let sources = Source::all();
    let layouts = layouts(&sources);
    let mut cells = Vec::new();
    for way in ways::ALL {
        cells.extend(layouts.iter().map(|layout| Cell { way, layout }));
    }

    let verdicts = verdicts(selected(cells));
    let passed = verdicts.iter().filter(|verdict| matches!(verdict, Verdict::Passes)).count();
    let failed = verdicts.iter().filter(|verdict| matches!(verdict, Verdict::Fails(_))).count();
    let void = verdicts.len() - passed - failed;
    let count = format!(
        "The matrix on {}: {passed} cells pass, {failed} fail, and {void} do not work with identity",
        gst::version_string()
    );
    println!("{count}");
    assert!(failed == 0 && passed > 10 * void, "{count}");
}

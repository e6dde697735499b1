// SPDX-License-Identifier: MPL-2.0

//! mpv plays MP4, Matroska and MPEG-TS, and writes each picture that it shows into a folder.

use super::numbered;
use super::outputs::{Output, Seen, assert_no_faults};
use hevcthin_testing::{TempPath, concurrently, programs};
use std::process::Command;

const PLAYERS: usize = 4;
const OPTIONS: [&str; 8] = [
    "--no-config",
    "--load-scripts=no",
    "--vo=image",
    "--vo-image-format=png",
    "--ao=null",
    "--speed=20",
    "--framedrop=no",
    "--term-playing-msg=times ${=demuxer-start-time} ${=duration}",
];

fn watch(output: &Output) -> Seen {
    let folder = TempPath::folder();
    let mut mpv = Command::new("mpv");
    mpv.args(OPTIONS).arg("--rebase-start-time=no").arg(format!("--vo-image-outdir={folder}"));
    // In any MPEG-TS file, libavformat seeks to a packet and not to a keyframe.
    if output.format == "ts" {
        mpv.arg("--hr-seek-demuxer-offset=2.5");
    }
    let seeks = output.seeks();
    // After a seek, mpv shows the first picture that starts no earlier.
    for (_, stay) in &seeks {
        let start = format!("--start={:.4}", stay.start.max(0.0));
        mpv.args(["--{", &start, "--frames=1"]).arg(&output.file.0).arg("--}");
    }
    let run = programs::output(mpv.arg(&output.file.0)).unwrap();
    let said = String::from_utf8_lossy(&run.stdout);
    let times = said.lines().rev().find_map(|line| line.strip_prefix("times ")).expect(&said);
    let (start, duration) = times.split_once(' ').unwrap();
    let [start, duration] = [start, duration].map(|text| text.parse::<f64>().unwrap());

    let shown = numbered::decode(&folder.0.join("%08d.png"));
    let mut sought = Vec::from_iter(shown.into_iter().map(|(number, _)| number));
    let played = sought.split_off(seeks.len().min(sought.len()));
    // Only the length of MPEG-TS counts from the first packet.
    let length = if output.format == "ts" { start + duration } else { duration };
    Seen { length, played, sought }
}

#[test]
#[ignore = "needs mpv"]
fn each_kind_of_output_plays_in_mpv() {
    let outputs = Output::all(&["mp4", "mkv", "ts"], &[]);
    concurrently(0..PLAYERS, |&player| {
        let share = outputs.iter().skip(player).step_by(PLAYERS);
        assert_no_faults(
            share.map(|output| (output, output.fault_in_every_picture(&watch(output)))),
        );
    });
}

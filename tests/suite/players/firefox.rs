// SPDX-License-Identifier: MPL-2.0

//! Firefox plays MP4 and Matroska as files, and fragmented MP4 through Media Source Extensions.

use super::numbered;
use super::outputs::{Output, Seen, assert_no_faults};
use crate::support::command::thin_into;
use hevcthin_testing::TempPath;
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY};
use hevcthin_testing::programs::{python, tool};
use serde_json::{Value, json};
use std::process::Command;

fn stream_type(has_sound: bool) -> String {
    let sound = if has_sound { ",mp4a.40.2" } else { "" };
    format!("video/mp4; codecs=\"hvc1.1.6.L30.90{sound}\"")
}

fn job(output: &Output) -> Value {
    let middles = output.seeks().into_iter().map(|(_, stay)| stay.start.midpoint(stay.end));
    json!({
        "path": output.file.0,
        "stream-type": (output.format == "pipe.mp4").then(|| stream_type(output.has_sound)),
        "seeks": Vec::from_iter(middles),
    })
}

/// What Firefox has shown of each job.
fn play(jobs: Vec<Value>) -> Vec<Value> {
    let count = jobs.len();
    // No watchdog: the script has a timeout of its own, and then ends Firefox.
    let mut script = Command::new(python());
    let run = script.arg(tool("firefox.py")).arg(Value::from(jobs).to_string()).output().unwrap();
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
    let results: Vec<Value> = serde_json::from_slice(&run.stdout).unwrap();
    assert_eq!(results.len(), count);
    results
}

fn fault_in(output: &Output, result: &Value) -> Option<String> {
    if let Some(error) = result.get("error") {
        return Some(error.to_string());
    }
    let numbers = |name: &str| serde_json::from_value::<Vec<u32>>(result[name].clone()).unwrap();
    let mut played = numbers("played");
    played.dedup();
    let length = result["length"].as_f64().unwrap_or(f64::INFINITY);
    // In any Matroska file, Firefox 153 has a picture last until the PTS of the next block. That
    // can be up to the end of the next run of B frames.
    let early = if output.format == "mkv" && output.has_b_frames { 7 } else { 0 };
    output.fault_in(&Seen { length, played, sought: numbers("sought") }, early)
}

#[test]
#[ignore = "needs firefox-esr"]
fn each_kind_of_output_plays_in_firefox() {
    // In any Matroska file, Firefox 153 can seek only to IDR pictures.
    let outputs = Output::all(&["mp4", "mkv", "pipe.mp4"], &["mkv"]);
    let results = play(outputs.iter().map(job).collect());
    let verdicts = outputs.iter().zip(&results);
    assert_no_faults(verdicts.map(|(output, result)| (output, fault_in(output, result))));
}

#[test]
#[ignore = "needs firefox-esr"]
fn the_fragments_of_a_relay_have_no_hole_that_would_stall_firefox() {
    let mut relayed = Vec::new();
    for structure in [P_ONLY, B_FRAMES] {
        let film = clips::with_audio(&numbered::film(structure));
        for flags in ["--keep keyframes", "--output-framerate 1", "--max-framerate 5"] {
            relayed.push((structure, flags, thin_into(&film.0, "relay.mp4", flags).0));
        }
    }
    let job =
        |file: &TempPath| json!({ "path": file.0, "stream-type": stream_type(true), "seeks": [] });
    let results = play(relayed.iter().map(|(_, _, file)| job(file)).collect());
    for ((structure, flags, file), result) in relayed.iter().zip(results) {
        assert_eq!(result.get("error"), None, "{structure} {flags}");
        let numbers = Vec::from_iter(numbered::decode(&file.0).into_iter().map(|(it, _)| it));
        let played: Vec<u32> = serde_json::from_value(result["played"].clone()).unwrap();
        let is_right = played.is_sorted() && played.iter().all(|it| numbers.contains(it));
        assert!(is_right && played.last() == numbers.last(), "{structure} {flags}: {played:?}");
    }
}

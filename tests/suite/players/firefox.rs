// SPDX-License-Identifier: MPL-2.0

//! Firefox plays MP4 and Matroska as files, and fragmented MP4 through Media Source Extensions.

use super::outputs::{Output, Seen, assert_no_faults};
use hevcthin_testing::programs::{python, tool};
use serde_json::{Value, json};
use std::process::Command;

fn job(output: &Output) -> Value {
    let sound = if output.has_sound { ",mp4a.40.2" } else { "" };
    let stream_type = format!("video/mp4; codecs=\"hvc1.1.6.L30.90{sound}\"");
    let middles = output.seeks().into_iter().map(|(_, stay)| stay.start.midpoint(stay.end));
    json!({
        "path": output.file.0,
        "stream-type": (output.format == "pipe.mp4").then_some(stream_type),
        "seeks": Vec::from_iter(middles),
    })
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
    let jobs = Value::from_iter(outputs.iter().map(job)).to_string();
    // No watchdog: the script has a timeout of its own, and then ends Firefox.
    let run = Command::new(python()).arg(tool("firefox.py")).arg(jobs).output().unwrap();
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
    let results: Vec<Value> = serde_json::from_slice(&run.stdout).unwrap();
    assert_eq!(results.len(), outputs.len());
    let verdicts = outputs.iter().zip(&results);
    assert_no_faults(verdicts.map(|(output, result)| (output, fault_in(output, result))));
}

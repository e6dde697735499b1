// SPDX-License-Identifier: MPL-2.0

//! Plays the file once, through the element that checks it and past the trials.

use crate::findings::{Findings, SubLayer, Thinning};
use crate::shared::input::Input;
use crate::shared::playing::Player;
use crate::shared::source::Container;
use crate::shared::{Outcome, locked, make};
use crate::trials::{Trial, Trials};
use gst::prelude::*;
use std::sync::{Arc, Mutex};

fn add_trials(findings: &mut Findings, input: &Input, mut trials: Vec<Trial>) {
    let Some(whole) = trials.first() else { return };
    let (pictures, mut shown) = (whole.pictures.clone(), whole.showings.clone());
    let lost = |trial: &Trial| {
        let offered =
            pictures.iter().take(trial.max_temporal_id.map_or(0, |id| usize::from(id) + 1));
        offered.sum::<u64>().saturating_sub(trial.summary.aus_out)
    };
    let lost_anyway = lost(whole);
    // Matroska has no decoding times, and the element's own make the stream a little too short.
    if let (Container::Other(_), Some((first, last)), count @ 2..) =
        (&input.source.container, shown.span(), findings.count("aus-in"))
        && last > first
        && input.skipped == 0
    {
        findings.seconds = (last - first) as f64 / 1e9 * count as f64 / (count - 1) as f64;
    }
    // Limits above the highest sub-layer all leave the whole stream.
    trials.retain(|trial| trial.max_temporal_id.is_none_or(|id| usize::from(id) < pictures.len()));
    findings.sub_layers = Vec::from_iter(trials.iter().rev().filter_map(|trial| {
        Some(SubLayer::new(trial.max_temporal_id?, &trial.summary, lost(trial) > lost_anyway))
    }));
    let seconds = findings.seconds;
    findings.thinnings = Vec::from_iter(trials.into_iter().map(|trial| {
        let freeze = trial.showings.longest_freeze(shown.clone());
        Thinning::new(trial.properties, &trial.summary, seconds, freeze)
    }));
}

pub fn examine(input: &Input, settings: &[String], with_plots: bool) -> Outcome<Findings> {
    let own = ["post-aus", "post-hrd"].map(|name| format!("{name}={with_plots}"));
    let chosen = settings.iter().chain(&own).map(String::as_str);
    let (checker, sink) =
        (input.element(chosen.chain(["fail-on-violation=false"]))?, make("fakesink")?);
    let (mut player, trials) = (Player::default(), Trials::start(input, &checker));
    player.add_chain(&[&checker, &sink])?;
    input.source.feed(&mut player, vec![(input.video.key.clone(), checker.clone())])?;

    player.show_progress(input.source.len);
    let findings = Arc::new(Mutex::new(Findings::new(input, settings)));
    let source = checker.clone().upcast::<gst::Object>();
    let played = player.play(&findings, move |findings, message| {
        if message.src() == Some(&source) {
            findings.note(message);
        }
        true
    });
    played.map_err(|failure| {
        format!("cannot read {}: {}", input.source.path.display(), failure.cause)
    })?;
    let mut findings = std::mem::take(&mut *locked(&findings));
    findings.settle_duration(checker.property("fallback-framerate"));
    add_trials(&mut findings, input, trials.finish());
    Ok(findings)
}

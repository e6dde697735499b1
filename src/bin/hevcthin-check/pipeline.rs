//! Plays the file once, through the element that checks it and those that try each way to thin it.

use crate::findings::{Findings, SubLayer, Thinning};
use crate::shared::fields::{number, word};
use crate::shared::freeze::Showings;
use crate::shared::input::Input;
use crate::shared::playing::Player;
use crate::shared::source::Container;
use crate::shared::{Outcome, locked, make, text};
use gst::prelude::*;
use std::sync::{Arc, Mutex};

/// Enough to see every picture of a pyramid retired.
const REFERENCED: &str = "keep=referenced lookahead=64";

/// The lookahead reaches past the keyframe distance that x265 has by default.
const EVEN: [&str; 2] =
    ["output-framerate=5/1 lookahead=300", "output-framerate=1/1 lookahead=300"];

/// Each costs a pass over the slice headers.
const MAX_TILE_SETS: usize = 16;

/// One way of thinning, at work.
struct Trial {
    properties: String,
    /// Where that is all it does.
    max_temporal_id: Option<u64>,
    element: gst::Element,
    showings: Arc<Mutex<Showings>>,
}

impl Trial {
    fn stats(&self) -> gst::Structure {
        self.element.property("stats")
    }
}

/// Adds `tee ! hevcthin ! fakesink`. The branches share the streaming thread.
fn add_branch(player: &Player, tee: &gst::Element, element: &gst::Element) -> Outcome<()> {
    let sink = make("fakesink")?;
    sink.set_property("async", false);
    player.add_chain(&[element, &sink])?;
    tee.link(element).map_err(text)
}

/// Keeps an error of `element` from ending the other branches.
fn let_fail(player: &mut Player, element: &gst::Element) {
    player.excused.push(element.clone());
    for pad in element.sink_pads().iter().filter_map(gst::Pad::peer) {
        pad.add_probe(gst::PadProbeType::BUFFER, |pad, info| {
            let _ = info.take_buffer().zip(pad.peer()).map(|(buffer, input)| input.chain(buffer));
            gst::PadProbeReturn::Handled
        });
    }
}

/// The whole stream comes first. Sub-layers are also checked, with the user's `check` and `hrd-model`.
fn trials(input: &Input, settings: &[String]) -> Outcome<Vec<Trial>> {
    let sub_layers = number(&input.opening, "signalled-sub-layers").unwrap_or(1);
    let by_sub_layer = (0..sub_layers).rev().map(|id| (format!("max-temporal-id={id}"), Some(id)));
    let others = [REFERENCED, "keep=keyframes"].into_iter().chain(EVEN).map(String::from);
    let base_layer =
        (input.opening.get("multi-layer") == Ok(true)).then(|| "max-layer-id=0".into());
    let ids = word(&input.opening, "tile-set-ids").unwrap_or_default().split_terminator(',');
    let tile_sets = ids.take(MAX_TILE_SETS).map(|id| format!("tile-set={id}"));
    let others = others.chain(base_layer).chain(tile_sets).map(|way| (way, None));
    let reading = settings.iter();
    let reading = reading
        .filter(|setting| setting.starts_with("check=") || setting.starts_with("hrd-model="));
    let trial = |(properties, max_temporal_id): (String, Option<u64>)| {
        let is_whole = max_temporal_id == Some(sub_layers - 1);
        let own = properties.split(' ').filter(|_| !is_whole);
        let unchecked = max_temporal_id.is_none().then_some("check=0");
        let element = input.element(reading.clone().map(|s| &**s).chain(own).chain(unchecked))?;
        let showings = Showings::watch(&element);
        Ok(Trial { properties, max_temporal_id, element, showings })
    };
    by_sub_layer.chain(others).map(trial).collect()
}

pub fn examine(input: &Input, settings: &[String], with_plots: bool) -> Outcome<Findings> {
    let (mut player, tee) = (Player::default(), make("tee")?);
    let own = ["post-aus=true", if with_plots { "post-hrd=true" } else { "post-hrd=false" }];
    let chosen = settings.iter().map(String::as_str);
    let checker = input.element(chosen.chain(own).chain(["fail-on-violation=false"]))?;
    let mut trials = trials(input, settings)?;
    player.add(&[&tee])?;
    add_branch(&player, &tee, &checker)?;
    trials.iter().try_for_each(|trial| add_branch(&player, &tee, &trial.element))?;
    for trial in trials.iter().filter(|trial| trial.properties.starts_with("tile-set")) {
        let_fail(&mut player, &trial.element);
    }
    input.source.feed(&mut player, vec![(input.video.key.clone(), tee)])?;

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

    // Limits above the highest sub-layer all leave the whole stream.
    let highest = findings.highest_temporal_id();
    trials.retain(|trial| trial.max_temporal_id <= Some(highest));
    // A tile set that cannot be extracted has stopped early.
    let bytes_in = Some(findings.count("bytes-in"));
    let has_ended = |trial: &Trial| number(&trial.stats(), "bytes-in") >= bytes_in;
    trials.retain(|trial| !trial.properties.starts_with("tile-set") || has_ended(trial));
    findings.settle_duration(checker.property("fallback-framerate"));
    let seen = |trial: &Trial| locked(&trial.showings).clone();
    // Matroska has no decoding times, and the element's own make the stream a little too short.
    if let (Container::Other(_), Some((first, last)), count @ 2..) =
        (&input.source.container, seen(&trials[0]).span(), findings.count("aus-in"))
        && last > first
        && input.skipped == 0
    {
        findings.seconds = (last - first) as f64 / 1e9 * count as f64 / (count - 1) as f64;
    }
    findings.thinnings = Vec::from_iter(trials.iter().map(|trial| {
        let freeze = seen(trial).longest_freeze(seen(&trials[0]));
        Thinning::new(trial.properties.clone(), &trial.stats(), findings.seconds, freeze)
    }));
    let lost = |trial: &Trial, id: u64| {
        findings.pictures_up_to(id).saturating_sub(number(&trial.stats(), "aus-out").unwrap_or(0))
    };
    let sub_layers = trials.iter().rev().filter_map(|trial| {
        let id = trial.max_temporal_id?;
        Some(SubLayer::new(id, &trial.stats(), lost(trial, id) > lost(&trials[0], highest)))
    });
    findings.sub_layers = sub_layers.collect();
    Ok(findings)
}

//! Plays the file once, through the element that checks it and those that try each way to thin it.

use crate::findings::{Findings, Thinning};
use crate::freeze::Showings;
use gst::prelude::*;
use indicatif::{ProgressBar, ProgressStyle};
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex};

const BLOCK_SIZE: u32 = 1 << 20;
const SUB_LAYERS: u8 = 7;
/// Enough to see every picture of a pyramid retired.
const REFERENCED: &str = "keep=referenced lookahead=64";

/// The lookahead reaches past the keyframe distance that x265 has by default.
const EVEN: [&str; 2] =
    ["output-framerate=5/1 lookahead=300", "output-framerate=1/1 lookahead=300"];

fn make(factory: &str) -> Result<gst::Element, String> {
    (gst::ElementFactory::make(factory).build())
        .map_err(|_| format!("the GStreamer element {factory} is not installed"))
}

/// The name of a file says nothing, so its first bytes choose the demuxer.
fn open(path: &Path) -> std::io::Result<(File, Option<&'static str>)> {
    if !path.metadata()?.is_file() {
        return Err(std::io::Error::other("it is not a regular file"));
    }
    let (file, mut head) = (File::open(path)?, Vec::new());
    (&file).take(1024).read_to_end(&mut head)?;
    Ok((file, gsthevcthin::demuxer_for(&head)))
}

/// `filesrc` takes only names in UTF-8.
#[cfg_attr(not(unix), expect(unused_variables))]
fn location(path: &Path, file: &File) -> String {
    #[cfg(unix)]
    if path.to_str().is_none() {
        return format!("/dev/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file));
    }
    path.display().to_string()
}

fn set(element: &gst::Element, setting: &str) -> Result<(), String> {
    let (name, text) =
        setting.split_once('=').ok_or(format!("--set takes PROPERTY=VALUE, not \"{setting}\""))?;
    let is_settable = |spec: &glib::ParamSpec| {
        spec.flags().contains(glib::ParamFlags::WRITABLE)
            && spec.owner_type() != gst::Object::static_type()
    };
    let spec = element
        .find_property(name)
        .filter(is_settable)
        .ok_or(format!("hevcthin has no property \"{name}\" to set"))?;
    let bad_value =
        || format!("\"{text}\" is no value for {name} ({})", spec.blurb().unwrap_or_default());
    let value = glib::Value::deserialize_with_pspec(text, &spec).map_err(|_| bad_value())?;
    let is_in_range = match spec.downcast_ref::<glib::ParamSpecUInt>() {
        Some(range) => value.get::<u32>().is_ok_and(|number| number <= range.maximum()),
        None => value.get::<gst::Fraction>().map_or(true, |rate| rate.numer() >= 0),
    };
    if !is_in_range || text.starts_with('-') {
        return Err(bad_value());
    }
    element.set_property_from_value(name, &value);
    // The element keeps the old value in place of one that it refuses.
    let is_taken = element.property_value(name).serialize().ok() == value.serialize().ok();
    is_taken.then_some(()).ok_or_else(bad_value)
}

/// Adds `tee ! hevcthin ! fakesink`. The branches share the streaming thread.
fn add_branch<'a>(
    pipeline: &gst::Pipeline,
    tee: &gst::Element,
    settings: impl IntoIterator<Item = &'a str>,
) -> Result<gst::Element, String> {
    let (thin, sink) = (make("hevcthin")?, make("fakesink")?);
    settings.into_iter().try_for_each(|setting| set(&thin, setting))?;
    sink.set_property("async", false);
    let linked = pipeline
        .add_many([&thin, &sink])
        .and_then(|()| gst::Element::link_many([tee, &thin, &sink]));
    linked.map(|()| thin).map_err(|error| error.to_string())
}

/// Links the first H.265 stream. A demuxer gets no others, and says so if it has none.
fn link_video(demuxer: &gst::Element, tee: &gst::Element) {
    let Some(input) = tee.static_pad("sink") else { return };
    demuxer.connect_pad_added(move |_, pad| {
        let caps = pad.current_caps().unwrap_or_else(|| pad.query_caps(None));
        if caps.structure(0).is_some_and(|fields| fields.has_name("video/x-h265")) {
            let _ = pad.link(&input);
        }
    });
}

fn progress_bar(source: &gst::Element, path: &Path) -> ProgressBar {
    let bar = ProgressBar::new(path.metadata().map_or(0, |metadata| metadata.len()));
    if let Ok(style) = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}") {
        bar.set_style(style);
    }
    if let Some(pad) = source.static_pad("src").filter(|_| !bar.is_hidden()) {
        let bar = bar.clone();
        pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            bar.set_position(info.buffer().map_or(0, |buffer| buffer.offset()));
            gst::PadProbeReturn::Ok
        });
    }
    bar
}

/// The messages of `checker` are taken as they are posted, or those of a long film would pile up.
fn play(
    pipeline: &gst::Pipeline,
    checker: &gst::Element,
    findings: Findings,
) -> Result<Findings, String> {
    let bus = pipeline.bus().ok_or("the pipeline has no bus")?;
    let shared = Arc::new(Mutex::new(findings));
    let (findings, checker) = (shared.clone(), checker.clone().upcast::<gst::Object>());
    bus.set_sync_handler(move |_, message| {
        if let Some(mut findings) = findings.lock().ok().filter(|_| message.src() == Some(&checker))
        {
            findings.note(message);
        }
        let ends = matches!(message.type_(), gst::MessageType::Eos | gst::MessageType::Error);
        if ends { gst::BusSyncReply::Pass } else { gst::BusSyncReply::Drop }
    });
    let patience = pipeline.set_state(gst::State::Playing).err().map(|_| gst::ClockTime::ZERO);
    let end = bus.timed_pop(patience);
    let _ = pipeline.set_state(gst::State::Null);
    bus.unset_sync_handler();
    match end.as_ref().map(|message| message.view()) {
        Some(gst::MessageView::Eos(_)) => {
            Ok(std::mem::take(&mut *shared.lock().map_err(|error| error.to_string())?))
        }
        Some(gst::MessageView::Error(error)) => Err(error.error().to_string()),
        _ => Err("the pipeline does not start".into()),
    }
}

pub fn examine(path: &Path, settings: &[String], with_plots: bool) -> Result<Findings, String> {
    let unreadable = |cause: String| format!("cannot read {}: {cause}", path.display());
    let (pipeline, source, tee) = (gst::Pipeline::new(), make("filesrc")?, make("tee")?);
    let own = ["post-aus=true", if with_plots { "post-hrd=true" } else { "post-hrd=false" }];
    pipeline.add_many([&source, &tee]).map_err(|error| error.to_string())?;
    let chosen = settings.iter().map(String::as_str);
    let checker =
        add_branch(&pipeline, &tee, chosen.chain(own).chain(["fail-on-violation=false"]))?;

    let mut ways: Vec<String> =
        (0..SUB_LAYERS).rev().map(|limit| format!("max-temporal-id={limit}")).collect();
    ways.extend([REFERENCED, "keep=keyframes"].into_iter().chain(EVEN).map(String::from));
    let trials =
        (ways.iter().map(|way| add_branch(&pipeline, &tee, way.split(' ').chain(["check=0"]))))
            .collect::<Result<Vec<_>, _>>()?;

    let pads = trials.iter().filter_map(|trial| trial.static_pad("src"));
    let showings: Vec<_> = pads.map(|pad| Showings::watch(&pad)).collect();

    let (file, demuxer) = open(path).map_err(|error| unreadable(error.to_string()))?;
    let demuxer = demuxer.map(make).transpose()?;
    source.set_property("location", location(path, &file));
    source.set_property("blocksize", BLOCK_SIZE);
    if let Some(demuxer) = &demuxer {
        pipeline.add(demuxer).map_err(|error| error.to_string())?;
        link_video(demuxer, &tee);
    }
    source.link(demuxer.as_ref().unwrap_or(&tee)).map_err(|error| error.to_string())?;

    let bar = progress_bar(&source, path);
    let played = play(&pipeline, &checker, Findings::new(path, settings));
    bar.finish_and_clear();
    let stats = |element: &gst::Element| element.property::<gst::Structure>("stats");
    let has_video = stats(&checker).get::<u64>("aus-in").is_ok_and(|count| count > 0);
    let mut findings = match played {
        Ok(findings) if has_video => findings,
        Err(cause) if has_video || demuxer.is_none() => return Err(unreadable(cause)),
        Ok(_) => return Err(unreadable("it holds no H.265 picture".into())),
        Err(cause) => return Err(unreadable(format!("no H.265 video was found in it ({cause})"))),
    };
    // Limits above the highest sub-layer all leave the whole stream.
    let skipped = usize::from(SUB_LAYERS - 1).saturating_sub(findings.highest_temporal_id as usize);
    let (duration, is_guess) = findings.duration(checker.property("fallback-framerate"));
    findings.is_rate_a_guess = is_guess;
    let seen = |at: usize| showings[at].lock().map(|showings| showings.clone()).unwrap_or_default();
    findings.thinnings = (ways.into_iter().zip(&trials).enumerate().skip(skipped))
        .map(|(at, (way, trial))| {
            Thinning::new(way, &stats(trial), duration, seen(at).longest_freeze(seen(0)))
        })
        .collect();
    Ok(findings)
}

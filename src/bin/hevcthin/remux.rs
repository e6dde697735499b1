// SPDX-License-Identifier: MPL-2.0

//! Builds and runs the pipeline.
//!
//! A muxer waits for the track that is behind. With one demuxer, the others then pile up in their
//! queues, or stop it. So the video, each audio track and the subtitles have readers of their own,
//! which simply wait, however long a track pauses.

use crate::carrying::{chain_for, unescape_subtitles};
use crate::format::Format;
use crate::metadata;
use crate::output::Output;
use crate::retiming::{Ending, Retiming, open_with_blank, supply_durations};
use crate::shared::input::{Input, find_keyframes};
use crate::shared::playing::Player;
use crate::shared::tracks::{Kind, Track, codec_name};
use crate::shared::{Outcome, locked, make, settings, text};
use crate::tally::Tally;
use gst::prelude::*;
use std::sync::{Arc, Mutex};

/// A keyframe's leading pictures follow it by at most so many.
const LEADING: u64 = 64;
/// The planner of the rate limits looks at no more pictures than this.
const PLANNED: u64 = 96;
/// The usual clock of video. It holds most frame rates exactly.
const VIDEO_TIMESCALE: u32 = 90_000;

/// The shortest lookahead that gives the best result, since more costs memory and time.
fn choose_lookahead(input: &Input, element: &gst::Element) -> Outcome<u32> {
    let differs = |name: &str| {
        let default = element.find_property(name).map(|spec| spec.default_value().serialize().ok());
        default != Some(element.property_value(name).serialize().ok())
    };
    let keeps_referenced = settings::nick(element, "keep") == "referenced";
    let wanted = if keeps_referenced
        || ["output-framerate", "output-pictures", "protect-base-layer"].into_iter().any(differs)
    {
        PLANNED.max(find_keyframes(&input.source, &input.video, true)?.0.longest_distance + LEADING)
    } else if ["max-framerate", "max-bitrate"].into_iter().any(differs) {
        PLANNED
    } else {
        0
    };
    let spec = element.find_property("lookahead");
    let spec = spec.as_ref().and_then(|spec| spec.downcast_ref::<glib::ParamSpecUInt>());
    Ok(wanted.min(spec.map_or(0, |spec| spec.maximum()).into()) as u32)
}

fn pad(element: &gst::Element, name: &str) -> Outcome<gst::Pad> {
    element.static_pad(name).ok_or(format!("{} has no pad {name}", element.name()))
}

struct Remux<'a> {
    input: &'a Input,
    format: Format,
    player: Player,
    muxer: Option<gst::Element>,
    sink: gst::Element,
    tally: Arc<Mutex<Tally>>,
}

impl Remux<'_> {
    /// Returns the pad that `last` now feeds.
    fn link_to_muxer(&self, last: &gst::Element, kind: Kind) -> Outcome<gst::Pad> {
        let input = match &self.muxer {
            Some(muxer) => muxer.request_pad_simple(self.format.template(kind)),
            None => self.sink.static_pad("sink"),
        };
        let input = input.ok_or("the muxer takes no further track")?;
        pad(last, "src")?.link(&input).map_err(text)?;
        crate::pacing::pace(&input);
        Ok(input)
    }

    fn add_video(&mut self, thinner: &gst::Element) -> Outcome<()> {
        let packing =
            self.input.video.caps.structure(0).and_then(|f| f.get::<&str>("stream-format").ok());
        let has_start_codes = packing.is_none_or(|packing| packing == "byte-stream");
        let mut chain = vec![thinner.clone()];
        if has_start_codes != self.format.has_start_codes() {
            let (parser, filter) = (make("h265parse")?, make("capsfilter")?);
            let packing = if has_start_codes { "hvc1" } else { "byte-stream" };
            let caps = gst::Caps::builder("video/x-h265").field("stream-format", packing);
            filter.set_property("caps", caps.field("alignment", "au").build());
            chain.extend([parser, filter]);
        }
        self.player.add_chain(&Vec::from_iter(&chain))?;
        let last = &chain[chain.len() - 1];
        let input = self.link_to_muxer(last, Kind::Video)?;
        if self.format.is_mp4() {
            input.set_property("trak-timescale", VIDEO_TIMESCALE);
        }
        if !self.format.has_start_codes() {
            metadata::add_to_caps(self.input, &pad(last, "src")?);
            Ending::watch(&pad(last, "src")?, self.format, self.tally.clone());
        }
        self.input
            .source
            .feed(&mut self.player, vec![(self.input.video.key.clone(), thinner.clone())])
    }

    /// The tracks that can be carried, each with the element that it goes into.
    fn choose_others(&self) -> Outcome<Vec<(Track, gst::Element)>> {
        let mut carried = Vec::new();
        // Further H.265 tracks have their notes.
        for track in self.input.others.iter().filter(|track| !track.is_h265()) {
            let muxer = self.muxer.as_ref();
            match muxer.map(|muxer| chain_for(track, muxer, self.format)).transpose()?.flatten() {
                Some(element) => carried.push((track.clone(), element)),
                None => crate::warn(&format!(
                    "the track {} ({}) cannot be carried into {}, and is left out",
                    track.key,
                    codec_name(&track.caps),
                    self.format.name()
                )),
            }
        }
        Ok(carried)
    }

    fn add_others(&mut self, carried: Vec<(Track, gst::Element)>, start: i64) -> Outcome<()> {
        let mut sparse = Vec::new();
        for (track, element) in carried {
            self.player.add(&[&element])?;
            let input = self.link_to_muxer(&element, track.kind)?;
            Retiming::watch(&pad(&element, "sink")?, &self.input.source, start);
            if track.caps.structure(0).is_some_and(|f| f.get("format") == Ok("pango-markup")) {
                unescape_subtitles(&pad(&element, "sink")?, self.format);
            }
            if track.kind == Kind::Sparse {
                if self.format.is_mp4() {
                    open_with_blank(&pad(&element, "src")?);
                }
                sparse.push((track.key, element));
                continue;
            }
            supply_durations(&pad(&element, "src")?);
            // A transport stream's clock has to tick on between pictures that are far apart.
            if let Some(muxer) = self.muxer.as_ref().filter(|_| self.format.has_start_codes()) {
                let clock = gst::Structure::builder("map").field("PCR_1", input.name().as_str());
                muxer.set_property("prog-map", clock.build());
            }
            self.input.source.feed(&mut self.player, vec![(track.key, element)])?;
        }
        if sparse.is_empty() { Ok(()) } else { self.input.source.feed(&mut self.player, sparse) }
    }
}

pub fn run(input: &Input, settings: &[String], format: Format, output: &Output) -> Outcome<Tally> {
    let unreadable =
        |cause: String| format!("cannot thin {}: {cause}", input.source.path.display());
    let own = ["send-gaps=false", "post-aus=true"];
    let thinner = input.element(settings.iter().map(String::as_str).chain(own))?;
    if !settings.iter().any(|setting| setting.starts_with("lookahead=")) {
        thinner.set_property("lookahead", choose_lookahead(input, &thinner).map_err(unreadable)?);
    }
    let (muxer, sink, tally) = (format.muxer()?, make("filesink")?, Arc::default());
    sink.set_property("location", output.location());
    sink.set_property("async", false);
    if let Some(muxer) = muxer.as_ref().filter(|_| format == Format::Matroska) {
        muxer.set_property("creation-time", metadata::creation_time(input));
    }
    let mut remux = Remux { input, format, player: Player::default(), muxer, sink, tally };
    remux.player.add_chain(&Vec::from_iter(remux.muxer.iter().chain([&remux.sink])))?;

    let carried = remux.choose_others()?;
    let tracks = carried.iter().map(|(track, _)| track).chain([&input.video]);
    let start = tracks.filter_map(|track| track.start).min().unwrap_or(0);
    let has_times = input.source.has_times();
    let video_input = pad(&thinner, "sink")?;
    let retiming = has_times.then(|| Retiming::watch(&video_input, &input.source, start));
    remux.add_video(&thinner)?;
    remux.add_others(carried, start)?;

    remux.player.show_progress(input.source.len);
    let thinner = thinner.upcast::<gst::Object>();
    let played = remux.player.play(&remux.tally, move |tally, message| {
        if message.src() == Some(&thinner) {
            tally.note(message);
        }
        true
    });
    played.map_err(|failure| match failure.element.as_ref() == Some(remux.sink.upcast_ref()) {
        true => output.failure(failure.cause),
        false => unreadable(failure.cause),
    })?;
    let mut tally = std::mem::take(&mut *locked(&remux.tally));
    if tally.count("aus-out") == 0 {
        return Err(unreadable("these settings leave no picture".into()));
    }
    if let Some(retiming) =
        retiming.as_deref().map(locked).filter(|_| metadata::has_edit_list(input))
    {
        if let count @ 1.. = retiming.outside {
            tally.warnings.push(format!(
                "{count} pictures that the edit list hid become visible where they are kept, since others may predict from them"
            ));
        }
        if retiming.has_slipped {
            tally
                .warnings
                .push("the edit list has several cuts, after which the sound may be early".into());
        }
    }
    Ok(tally)
}

// SPDX-License-Identifier: MPL-2.0

//! A file with the H.265 track that is chosen, and all that is known before the work starts.

use super::fields::number;
use super::playing::Player;
use super::source::{Container, Source};
use super::tracks::{self, Track, codec_name};
use super::{Outcome, locked, make, settings};
use gst::prelude::*;
use std::path::Path;
use std::sync::{Arc, Mutex};

pub struct Input {
    pub source: Source,
    pub video: Track,
    /// Its place among the H.265 tracks, from 0.
    pub video_index: usize,
    /// The other tracks. In a transport stream, those of its programme.
    pub others: Vec<Track>,
    /// The access units in front of the first keyframe that can be decoded.
    pub skipped: u64,
    /// The element's figures, up to that keyframe.
    pub opening: gst::Structure,
    pub notes: Vec<String>,
}

/// Where the keyframes are, by the index of their access units.
#[derive(Default)]
pub struct Keyframes {
    pub first: Option<u64>,
    last: u64,
    /// The end of the stream counts as one.
    pub longest_distance: u64,
}

/// Plays the track through the element, to the first keyframe or `to_the_end`.
pub fn find_keyframes(
    source: &Source,
    video: &Track,
    to_the_end: bool,
) -> Outcome<(Keyframes, gst::Structure)> {
    let (mut player, keyframes) = (Player::default(), Arc::new(Mutex::new(Keyframes::default())));
    let (element, sink) =
        (settings::element(["check=tile-sets", "post-aus=true"])?, make("fakesink")?);
    player.add_chain(&[&element, &sink])?;
    source.feed(&mut player, vec![(video.key.clone(), element.clone())])?;
    let played = player.play(&keyframes, move |keyframes, message| {
        let fields = message.structure().filter(|fields| fields.has_name("hevcthin-au"));
        let Some((fields, au)) = fields.and_then(|f| Some((f, number(f, "au")?))) else {
            return true;
        };
        keyframes.longest_distance = keyframes.longest_distance.max(au - keyframes.last);
        // Without its parameter sets it has no POC.
        if fields.get("keyframe") == Ok(true) && fields.has_field("poc") {
            keyframes.first.get_or_insert(au);
            keyframes.last = au;
        }
        to_the_end || keyframes.first.is_none()
    });
    let stats = element.property::<gst::Structure>("stats");
    match played {
        Err(failure) => Err(failure.cause),
        Ok(()) if number(&stats, "aus-in") == Some(0) => Err("it holds no H.265 picture".into()),
        Ok(()) => Ok((std::mem::take(&mut locked(&keyframes)), stats)),
    }
}

pub fn pid_key(pid: u16) -> String {
    format!("PID 0x{pid:04x}")
}

/// Puts the programme with H.265 track `index` in front. Returns the key and a name of each such track.
fn choose_programme(source: &mut Source, index: usize) -> Option<Vec<(String, String)>> {
    let Container::Transport(_, programmes) = &mut source.container else { return None };
    let places: Vec<(usize, u16)> = (programmes.iter().enumerate())
        .flat_map(|(at, programme)| programme.h265_pids().map(move |pid| (at, pid)))
        .collect();
    let name =
        |at: usize, pid: u16| format!("programme {}, {}", programmes[at].number, pid_key(pid));
    let named = places.iter().map(|&(at, pid)| (pid_key(pid), name(at, pid))).collect();
    programmes.swap(0, places.get(index).map_or(0, |&(at, _)| at));
    Some(named)
}

/// In a Blu-ray programme, `tsdemux` takes plain AC-3 for E-AC-3, which few muxers accept.
fn name_ac3(source: &Source, tracks: &mut [Track]) {
    const AC3: u8 = 0x81;
    let Container::Transport(_, programmes) = &source.container else { return };
    for (pid, _) in programmes[0].streams.iter().filter(|(_, stream_type)| *stream_type == AC3) {
        for track in tracks.iter_mut().filter(|track| track.key == pid_key(*pid)) {
            track.caps = gst::Caps::new_empty_simple("audio/x-ac3");
        }
    }
}

fn size_of(track: &Track) -> String {
    let side = |name: &str| track.caps.structure(0)?.get::<i32>(name).ok();
    side("width").zip(side("height")).map_or("H.265".into(), |(w, h)| format!("{w}x{h}"))
}

impl Input {
    /// `track` counts the H.265 tracks from 1.
    pub fn open(path: &Path, track: u32) -> Outcome<Self> {
        Self::survey(path, track as usize - 1)
            .map_err(|cause| format!("cannot read {}: {cause}", path.display()))
    }

    fn survey(path: &Path, video_index: usize) -> Outcome<Self> {
        let mut source = Source::open(path)?;
        let from_tables = choose_programme(&mut source, video_index);
        let mut others = tracks::list(&source)?;
        name_ac3(&source, &mut others);
        let choices = from_tables.unwrap_or_else(|| {
            let h265 = others.iter().filter(|track| track.is_h265());
            h265.map(|track| (track.key.clone(), size_of(track))).collect()
        });
        if choices.is_empty() {
            let found: Vec<String> = others.iter().map(|track| codec_name(&track.caps)).collect();
            let found = if found.is_empty() { "nothing known".into() } else { found.join(" and ") };
            let kind = source.kind();
            return Err(format!(
                "no H.265 video was found in it; it is {kind} that seems to hold {found}"
            ));
        }
        let (key, _) = choices.get(video_index).ok_or_else(|| {
            format!("--track {} is too high: it has {} with H.265", video_index + 1, choices.len())
        })?;
        let at = others.iter().position(|track| track.key == *key);
        let video =
            others.remove(at.ok_or(format!("its H.265 track ({key}) is empty or scrambled"))?);

        let further = (1..).zip(&choices).filter(|(number, _)| *number != video_index + 1);
        let mut notes = Vec::from_iter(further.map(|(number, (_, name))| {
            format!(
                "the file has a further H.265 track {number} ({name}), which --track {number} picks"
            )
        }));
        if source.is_cut_short {
            notes.push("the file is cut short, and is read as far as it goes".into());
        }
        let (keyframes, opening) = find_keyframes(&source, &video, false)?;
        let skipped = keyframes.first.unwrap_or(0);
        if skipped > 0 {
            notes.push(format!(
                "the {skipped} access units before the first keyframe cannot be decoded, and are skipped"
            ));
        }
        Ok(Self { source, video, video_index, others, skipped, opening, notes })
    }

    /// Makes an element for the video, which also removes what comes before the first keyframe.
    pub fn element<S: AsRef<str>>(
        &self,
        chosen: impl IntoIterator<Item = S>,
    ) -> Outcome<gst::Element> {
        let element = settings::element(chosen)?;
        if let Some(last) = self.skipped.checked_sub(1) {
            let own = element.property::<String>("drop-aus");
            element.set_property("drop-aus", format!("0-{last},{own}"));
        }
        Ok(element)
    }
}

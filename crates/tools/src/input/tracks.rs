// SPDX-License-Identifier: MPL-2.0

//! Chooses the H.265 tracks of a file, and the other tracks that belong with them.

use super::source::Container;
use crate::contents::{Contents, Tags, Track};
use crate::{Outcome, av};
use ffmpeg_next::format::context::Input;

/// An H.265 track, with its number among those of its file, from 1.
pub struct NumberedTrack {
    pub number: u32,
    pub track: Track,
}

impl NumberedTrack {
    /// Tells the user how to choose a track that is not chosen.
    pub fn hint(&self) -> String {
        let number = self.number;
        let codec = av::fields(&self.track.codec);
        format!(
            "the file has a further H.265 track {number} ({}x{}), which --track {number} picks",
            codec.width, codec.height
        )
    }
}

fn no_video_error(contents: &Contents, container: Container) -> String {
    // libavformat may take any bytes for sound.
    let is_certain = |track: &&Track| !track.is_unrecognised_sound();
    let kinds = Vec::from_iter(contents.tracks.iter().filter(is_certain).map(Track::kind));
    let found = if kinds.is_empty() { "nothing known".into() } else { kinds.join(" and ") };
    let hint = if container == Container::Flv && !cfg!(ffmpeg_6_1) {
        ". H.265 in FLV needs FFmpeg 6.1 or later"
    } else {
        ""
    };
    let name = container.name();
    format!("no H.265 video was found in it; it is {name} that seems to hold {found}{hint}")
}

/// Takes all H.265 tracks out of `contents`. There is one at least, and `number` is among them.
pub fn take_videos(
    contents: &mut Contents,
    number: Option<u32>,
    container: Container,
) -> Outcome<Vec<NumberedTrack>> {
    let tracks = (1..).zip(contents.tracks.extract_if(.., |track| track.is_h265()));
    let videos = Vec::from_iter(tracks.map(|(number, track)| NumberedTrack { number, track }));
    if videos.is_empty() {
        return Err(no_video_error(contents, container));
    }
    if let Some(number) = number
        && number as usize > videos.len()
    {
        return Err(format!("--track {number} is too high: it has {} with H.265", videos.len()));
    }
    Ok(videos)
}

/// Whether two tracks belong together. Only a transport stream has several programmes.
pub fn share_programme(one: &Track, other: &Track, context: &Input) -> bool {
    let programmes = av::programmes(context);
    let programme = programmes.iter().find(|programme| programme.has(one.index));
    programme.is_none_or(|programme| programme.has(other.index))
}

/// Leaves out the tracks of a transport stream's other programmes.
pub fn keep_programme_of(video: &Track, context: &Input, contents: &mut Contents) {
    let programmes = av::programmes(context);
    if let Some(programme) = programmes.iter().find(|programme| programme.has(video.index)) {
        contents.tracks.retain(|track| programme.has(track.index));
        contents.tags.0.extend(Tags::read(&programme.tags).0);
    }
}

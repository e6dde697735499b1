// SPDX-License-Identifier: MPL-2.0

//! The four films, and what is in them.

use super::outcome::{Heard, Tail, running_time, tail};
use crate::support::pipeline::{Said, parse};
use gst::prelude::*;
use hevcthin_testing::TempPath;
use hevcthin_testing::clips::{self, B_FRAMES, P_ONLY};
use hevcthin_testing::ffmpeg::hashes;
use std::sync::{Arc, Mutex};

pub const FRAMERATE: usize = 30;
pub const SECONDS: usize = 7;
/// So a hole between keyframes, and that after the last, outlasts two default queues.
const KEYFRAME_DISTANCE: usize = 75;
/// The number of AUs that a joined film lacks. No later picture is shown before the next, which
/// would put it outside the file's edit list.
const MISSED: usize = 20;

pub struct Picture {
    /// Its place in the input's decoding order.
    pub au: usize,
    /// Its place in the input's output order.
    pub number: usize,
    pub time: f64,
    pub hash: String,
    pub tail: Tail,
    pub nal_type: u8,
    pub temporal_id: u8,
}

impl Picture {
    pub fn is_keyframe(&self) -> bool {
        (16..=23).contains(&self.nal_type)
    }

    fn is_rasl(&self) -> bool {
        matches!(self.nal_type, 8 | 9)
    }

    pub fn is_typed_as_referenced(&self) -> bool {
        self.is_keyframe() || self.nal_type % 2 == 1
    }
}

pub struct Source {
    pub name: String,
    pub file: TempPath,
    /// The pictures that can be decoded, in output order.
    pub pictures: Vec<Picture>,
    pub sound: Vec<Heard>,
}

impl Source {
    pub fn all() -> Vec<Self> {
        let b_frames = format!("{B_FRAMES}:temporal-layers=1");
        let mut sources = Vec::new();
        for (name, structure) in [("p-chain", P_ONLY), ("b-frames", &b_frames)] {
            let video = video(structure);
            let hashes = hashes(&video.0);
            for (start, missed) in [("whole", 0), ("joined", MISSED)] {
                let file = film(&video, missed);
                sources.push(Self::read(format!("{name}-{start}"), file, &hashes[missed..]));
            }
        }
        sources
    }

    /// `hashes` has one entry for each picture of `file`, in output order. Those before the first
    /// keyframe do not matter.
    fn read(name: String, file: TempPath, hashes: &[String]) -> Self {
        let mut video = Vec::from_iter(demuxed(&file, "video_0").into_iter().enumerate());
        assert_eq!(video.len(), hashes.len(), "{name}");
        video.sort_by_key(|(_, (buffer, _))| buffer.pts());
        let mut pictures = Vec::new();
        for (number, (au, (buffer, time))) in video.into_iter().enumerate() {
            // The first NAL unit is a slice, behind four bytes of length.
            let bytes = buffer.map_readable().unwrap();
            pictures.push(Picture {
                au,
                number,
                time,
                hash: hashes[number].clone(),
                tail: tail(&buffer),
                nal_type: bytes[4] >> 1,
                temporal_id: (bytes[5] & 7) - 1,
            });
        }
        let first_keyframe = pictures.iter().position(Picture::is_keyframe).unwrap();
        // The RASL pictures of the first keyframe are not output, so they have no number.
        let skipped = pictures.drain(..first_keyframe).filter(Picture::is_rasl).count();
        for picture in &mut pictures {
            picture.number -= skipped;
        }
        let heard = |(buffer, time): (gst::Buffer, f64)| Heard { tail: tail(&buffer), time };
        let sound = demuxed(&file, "audio_0").into_iter().map(heard).collect();
        Self { name, file, pictures, sound }
    }
}

fn video(structure: &str) -> TempPath {
    let options = format!("{structure}:keyint={KEYFRAME_DISTANCE}:min-keyint={KEYFRAME_DISTANCE}");
    clips::encoded("96x64", FRAMERATE as u32, (SECONDS * FRAMERATE) as u32, &options, "mp4")
}

/// `video` without its first pictures, and with sound of which no two packets are alike.
fn film(video: &TempPath, missed: usize) -> TempPath {
    let seconds = SECONDS as f64 - missed as f64 / FRAMERATE as f64;
    let noise = format!("anoisesrc=seed=1:duration={seconds}");
    let cut = format!("noise=drop=lt(n\\,{missed}),setts=pts=PTS-STARTPTS:dts=DTS-STARTPTS");
    let options = format!("-c:v copy -copyinkf -bsf:v {cut} -c:a aac");
    clips::make(&format!("-i {video} -f lavfi -i {noise}"), &options, "mp4")
}

/// The buffers of a track, each with its running time.
fn demuxed(file: &TempPath, track: &str) -> Vec<(gst::Buffer, f64)> {
    let pipeline =
        parse(&format!("filesrc location={file} ! qtdemux name=in in.{track} ! fakesink name=out"));
    let buffers = Arc::new(Mutex::new(Vec::new()));
    let record = buffers.clone();
    let pad = pipeline.by_name("out").unwrap().static_pad("sink").unwrap();
    pad.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
        let buffer = info.buffer().unwrap();
        record.lock().unwrap().push((buffer.clone(), running_time(pad, buffer).unwrap()));
        gst::PadProbeReturn::Ok
    });
    pipeline.set_state(gst::State::Playing).unwrap();
    assert_eq!(Said::until_end(&pipeline).error, None);
    pipeline.set_state(gst::State::Null).unwrap();
    std::mem::take(&mut *buffers.lock().unwrap())
}

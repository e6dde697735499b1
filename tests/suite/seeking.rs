// SPDX-License-Identifier: MPL-2.0

//! Seeks to any place, at any rate, in each mode. The same seek without the element is the measure.

use crate::support::decoder::decoded;
use crate::support::pipeline::{Passed, Said, parse, source};
use gst::SeekFlags;
use gst::prelude::*;
use hevcthin_testing::clips::{B_FRAMES, P_ONLY, encoded};
use hevcthin_testing::{TempPath, seeded};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRunner;

const PICTURES: usize = 100;
const GOP: usize = 30;
/// The second list names nothing near the start, and its last picture never comes.
const LISTS: [&[usize]; 2] = [&[0, 7, 30, 44, 45, 60, 71, 95], &[40, 59, 500]];

#[derive(Debug, Clone, Copy)]
enum Mode {
    Keyframes,
    Subset(&'static str),
    EverySixth,
    Listed(&'static [usize]),
    Filled(&'static str),
}

const MODES: [Mode; 10] = [
    Mode::Keyframes,
    Mode::Subset("keep=referenced"),
    Mode::Subset("max-framerate=10/1"),
    Mode::Subset("max-bitrate=40000"),
    Mode::EverySixth,
    Mode::Listed(LISTS[0]),
    Mode::Listed(LISTS[1]),
    Mode::Filled("keep=keyframes"),
    Mode::Filled("keep=referenced"),
    Mode::Filled("max-framerate=10/1"),
];

impl Mode {
    fn properties(self) -> String {
        match self {
            Self::Keyframes => "keep=keyframes".into(),
            Self::Subset(properties) => properties.into(),
            Self::EverySixth => "output-framerate=5/1".into(),
            Self::Listed(list) => format!(
                "output-pictures={}",
                Vec::from_iter(list.iter().map(usize::to_string)).join(",")
            ),
            Self::Filled(properties) => format!("{properties} fill=repeat"),
        }
    }
}

#[derive(Debug, Clone, Copy)]
struct Seek {
    milliseconds: u64,
    rate: f64,
    flags: SeekFlags,
}

fn any_seek() -> impl Strategy<Value = Seek> {
    let end = PICTURES as u64 * 1000 / 30;
    let key_units = SeekFlags::TRICKMODE | SeekFlags::TRICKMODE_KEY_UNITS;
    (
        prop_oneof![2 => 0..=end, 1 => end - 200..=end],
        select(&[1.0, 1.0, 0.5, 4.0, -1.0, -3.0]),
        select(vec![SeekFlags::empty(), SeekFlags::ACCURATE, SeekFlags::KEY_UNIT, key_units]),
    )
        .prop_map(|(milliseconds, rate, flags)| Seek { milliseconds, rate, flags })
}

struct Clip {
    file: TempPath,
    pictures: Vec<String>,
}

impl Clip {
    fn new(structure: &str) -> Self {
        let file = encoded("128x64", 30, PICTURES as u32, structure, "mp4");
        Self { pictures: decoded(&source(&file.0)), file }
    }

    /// For each picture after the seek, in the source's order: the place in the source that its
    /// time has, and that which its pixels have.
    fn shown(&self, filter: &str, seek: Seek) -> Vec<(usize, usize)> {
        // With threads, gst-libav 1.28 loses pictures of any stream after a seek to a CRA picture.
        let pipeline = parse(&format!(
            "{} ! {filter} ! avdec_h265 max-threads=1 ! fakesink name=sink",
            source(&self.file.0)
        ));
        pipeline.set_state(gst::State::Paused).unwrap();
        pipeline.settle();
        let pad = pipeline.by_name("sink").unwrap().static_pad("sink").unwrap();
        let passed = Passed::watch(&pad);
        let (set, target) = (gst::SeekType::Set, Some(seek.milliseconds.mseconds()));
        let (start, stop) =
            if seek.rate > 0.0 { (target, None) } else { (Some(0.seconds()), target) };
        pipeline.seek(seek.rate, seek.flags | SeekFlags::FLUSH, set, start, set, stop).unwrap();
        pipeline.set_state(gst::State::Playing).unwrap();
        let said = Said::until_end(&pipeline);
        let event = pad.sticky_event::<gst::event::Segment>(0);
        pipeline.set_state(gst::State::Null).unwrap();
        assert_eq!(said.error, None);

        let passed = passed.lock().unwrap();
        let places = |(buffer, sum): (&gst::Buffer, String)| {
            let segment = event.as_ref().unwrap().segment().downcast_ref::<gst::ClockTime>();
            let time = segment.unwrap().to_stream_time(buffer.pts()).unwrap();
            let pixels = self.pictures.iter().position(|known| *known == sum);
            (
                (time.seconds_f64() * 30.0 + 0.005) as usize,
                pixels.unwrap_or_else(|| panic!("{filter} gives a corrupt picture at {time}")),
            )
        };
        let mut shown = Vec::from_iter(passed.buffers.iter().zip(passed.sums()).map(places));
        if seek.rate < 0.0 {
            shown.reverse();
        }
        shown
    }

    fn assert_seeks(&self, mode: Mode, lookahead: u32, seek: Seek) {
        let all = self.shown("identity", seek);
        let shown =
            self.shown(&format!("hevcthin {} lookahead={lookahead}", mode.properties()), seek);
        let only = |is_wanted: &dyn Fn(usize) -> bool| {
            Vec::from_iter(all.iter().copied().filter(|&(_, pixels)| is_wanted(pixels)))
        };
        let is_part = shown == only(&|at| shown.iter().any(|&(_, pixels)| pixels == at));
        let what = format!("{shown:?} of {all:?}");
        let (target, thousandths) =
            (seek.milliseconds as usize * 30 / 1000, seek.milliseconds * 30 % 1000);
        match mode {
            Mode::Keyframes => {
                // The keyframe before the target stands in for it, if the demuxer starts there.
                let (stand_in, keyframes) =
                    ((target, target - target % GOP), only(&|at| at % GOP == 0));
                let has_stand_in = target % GOP > 0 && shown.first() == Some(&stand_in);
                assert_eq!(shown[has_stand_in.into()..], keyframes);
                assert!(has_stand_in || all.first() == keyframes.first(), "{what}");
            }
            Mode::Subset(properties) => {
                let has = |keyframe| shown.contains(keyframe);
                // The bit rate limit is too low for some keyframes.
                let is_affordable = seek.rate.abs() <= 1.0 && !properties.contains("bitrate");
                assert!(is_part, "{what}");
                assert!(!is_affordable || only(&|at| at % GOP == 0).iter().all(has), "{what}");
            }
            Mode::EverySixth => {
                // In reverse the grid starts anew with each GOP.
                let starts = if seek.rate < 0.0 { only(&|at| at % GOP == 0).len() } else { 1 };
                let is_near = |&(at, _): &(usize, usize)| {
                    // The grid passes over a picture of which less than a tenth is left.
                    at == target && thousandths >= 900
                        || shown.iter().any(|&(time, _)| (time..time + 6).contains(&at))
                };
                assert!(is_part && all.iter().all(is_near), "{what}");
                let is_sparse = seek.flags.contains(SeekFlags::TRICKMODE_KEY_UNITS);
                assert!(is_sparse || shown.len() <= all.len() / 6 + starts, "{what}");
            }
            Mode::Listed(list) => assert_eq!(shown, only(&|at| list.contains(&at))),
            Mode::Filled(_) => {
                let times =
                    |pictures: &[(usize, usize)]| Vec::from_iter(pictures.iter().map(|p| p.0));
                assert_eq!(times(&shown), times(&all));
                assert!(shown.iter().all(|&(time, pixels)| pixels <= time), "{what}");
            }
        }
    }
}

#[test]
fn any_seek_in_any_mode_shows_the_right_pictures() {
    let clips = [P_ONLY, B_FRAMES, &format!("{B_FRAMES}:open-gop=0")].map(Clip::new);
    let cases = (0..clips.len(), select(&MODES), select(&[0, 8, 40]), any_seek());
    let outcome = TestRunner::new(seeded(300)).run(&cases, |(clip, mode, lookahead, seek)| {
        clips[clip].assert_seeks(mode, lookahead, seek);
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn hidden_pictures_reach_a_payloader_after_a_seek() {
    let file = encoded("128x64", 30, 90, P_ONLY, "mp4");
    let pipeline = parse(&format!(
        "{} ! hevcthin name=thin keep=none ! rtph265pay ! fakesink",
        source(&file.0)
    ));
    pipeline.set_state(gst::State::Paused).unwrap();
    pipeline.settle();
    let passed = Passed::watch(&pipeline.by_name("thin").unwrap().static_pad("src").unwrap());
    pipeline.seek_simple(SeekFlags::FLUSH, 1.seconds()).unwrap();
    pipeline.set_state(gst::State::Playing).unwrap();
    assert_eq!(Said::until_end(&pipeline).error, None);
    pipeline.set_state(gst::State::Null).unwrap();
    let count = passed.lock().unwrap().buffers.len();
    assert!(count >= 6, "{count} buffers in two seconds");
}

// SPDX-License-Identifier: MPL-2.0

//! Judges the recipes that follow the long camera: analytics, a recorder, a server and a pipe.
//!
//! Each event is tied to a picture's number, so that the load of the machine cannot move it.

use super::{FRAMERATE, LONG_SECONDS, Trial, displayed, number, setting, succeeded};
use crate::support::rtsp::python_with_plugin;
use hevcthin_testing::ffmpeg::{assert_in_order, audio_packets, duration, hashes, source_hashes};
use hevcthin_testing::programs::{Running, wait_until};
use hevcthin_testing::watchdog::PATIENCE;
use std::net::{TcpListener, TcpStream};
use std::path::Path;

/// The pictures of one second, which is also the keyframe distance.
const SECOND: usize = FRAMERATE as usize;
const PICTURES: usize = LONG_SECONDS as usize * SECOND;
/// A run of B frames and the picture that ends it. A change takes effect within one such run.
const REORDERED: usize = 4;

/// Prints the hash of each frame, and sees something in the fourth.
const DETECTOR: &str = "
import hashlib, itertools
frames = itertools.count(1)
def sees_something(sample):
    buffer = sample.get_buffer()
    print(hashlib.md5(buffer.extract_dup(0, buffer.get_size())).hexdigest())
    return next(frames) == 4
";

/// Rings once, when it is asked for the AU `EVENT_AU`, and prints the seconds since the start.
const ALARM: &str = "
import itertools, time
aus = itertools.count()
start = time.monotonic()
def is_ringing():
    if next(aus) != EVENT_AU:
        return False
    print(time.monotonic() - start)
    return True
";

impl Trial<'_> {
    /// The place in the source of each picture, without repeats.
    fn places(&self, mut pictures: Vec<String>) -> Vec<usize> {
        let source = source_hashes(&self.inputs.long_mp4.0);
        pictures.dedup();
        assert_in_order(&source, &pictures, pictures.len(), "the long camera");
        let place = |hash| source.iter().position(|known| known == hash).unwrap();
        pictures.iter().map(place).collect()
    }

    /// The sound is unchanged and has no hole. The start and the end of a session may cost packets.
    fn assert_has_sound(&self, file: &Path) {
        let source = audio_packets(&self.inputs.long_mp4.0);
        let kept = audio_packets(file);
        let what = format!("{} packets of sound, of {}", kept.len(), source.len());
        assert!(kept.len() >= source.len() * 95 / 100, "{what}");
        assert!(source.windows(kept.len()).any(|run| run == kept), "the sound differs: {what}");
    }

    /// A track that was moved against the other would make the file longer.
    fn assert_tracks_stay_together(&self, file: &Path) {
        let seconds = duration(file);
        assert!((seconds - f64::from(LONG_SECONDS)).abs() < 0.5, "it lasts {seconds} s");
    }

    pub fn analytics(&self, program: &str) {
        std::fs::write(self.folder.0.join("detector.py"), DETECTOR).unwrap();
        let places = self.places(displayed(&succeeded(self.python(program)).stdout()));
        let seen = 3 * SECOND;
        let asleep = seen + 2 * SECOND;
        assert_eq!(places[..4], [0, SECOND, 2 * SECOND, seen]);
        assert!((seen + REORDERED..asleep).all(|place| places.contains(&place)), "{places:?}");

        // The detector sees a picture only once the decoder has taken the next run of B frames.
        let is_idle = |place: &&usize| **place > asleep + 3 * REORDERED;
        let idle = Vec::from_iter(places.iter().filter(is_idle));
        assert_eq!(idle.len(), 4, "{places:?}");
        assert!(idle.windows(2).all(|pair| pair[1] - pair[0] == SECOND), "{places:?}");
    }

    pub fn event_recorder(&self, program: &str) {
        const EVENT_AU: usize = 45;
        let alarm = ALARM.replace("EVENT_AU", &EVENT_AU.to_string());
        std::fs::write(self.folder.0.join("alarm.py"), alarm).unwrap();
        let event_time = number(succeeded(self.python(program)).stdout().trim());
        let age = event_time - EVENT_AU as f64 / FRAMERATE;
        assert!(age >= 5.0, "the full rate starts only {age} s before the event");

        let file = self.folder.0.join("out.mp4");
        let places = self.places(hashes(&file));
        let end = EVENT_AU + (5 + 2) * SECOND;
        for place in 0..PICTURES {
            let is_kept = places.contains(&place);
            if (EVENT_AU + REORDERED..end - REORDERED).contains(&place) {
                assert!(is_kept, "{place} is missing: {places:?}");
            } else if !(EVENT_AU - REORDERED..end + 2 * REORDERED).contains(&place) {
                assert_eq!(is_kept, place % SECOND == 0, "{place} while idle: {places:?}");
            }
        }
        self.assert_has_sound(&file);
        self.assert_tracks_stay_together(&file);
    }

    pub fn rtsp_relay(&self, program: &str) {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let printed_address = r#"address="0.0.0.0", service="8554""#;
        assert!(program.contains(printed_address), "no stand-in for the server's address");
        let own_address = format!(r#"address="127.0.0.1", service="{}""#, address.port());
        let server = Running::start(
            python_with_plugin()
                .args(["-c", &self.localised(program).replace(printed_address, &own_address)])
                .env("GST_PLUGIN_PATH", &self.inputs.plugins.0)
                .env("GST_REGISTRY", self.inputs.plugins.0.join("registry.bin")),
        );
        let listens = wait_until(PATIENCE.as_secs(), || TcpStream::connect(address).is_ok());
        assert!(listens, "{}", server.stderr());
        let viewer = format!(
            "-v error -rtsp_transport tcp -i rtsp://{address}/thin \
             -map 0:v -c copy out.h265 -map 0:a -c copy out.m4a"
        );
        succeeded(self.start(Path::new("ffmpeg"), &Vec::from_iter(viewer.split(' '))));

        let video = self.folder.0.join("out.h265");
        let places = self.places(hashes(&video));
        assert!((PICTURES / 4..PICTURES * 9 / 10).contains(&places.len()), "{places:?}");
        assert!(places[0] == 0 && places[places.len() - 1] >= PICTURES - 2 * SECOND, "{places:?}");
        // One `rate-window` and one picture may come on top.
        let limit = number(&setting(program, "max-bitrate").unwrap());
        let seconds_used = video.metadata().unwrap().len() as f64 * 8.0 / limit;
        let seconds = f64::from(LONG_SECONDS);
        assert!((seconds * 0.7..seconds + 1.25).contains(&seconds_used), "{seconds_used} s");
        self.assert_has_sound(&self.folder.0.join("out.m4a"));
    }

    pub fn live_pipe(&self, line: &str) {
        // FFmpeg lacks the scheme that asks for TCP, and the recipe has a flag for that.
        let line = self.localised(line).replace("rtspt://", "rtsp://");
        succeeded(self.start(Path::new("bash"), &["-o", "pipefail", "-c", &line]));
        let file = self.folder.0.join("out.mkv");
        let pictures = hashes(&file);
        assert_eq!(pictures.len(), LONG_SECONDS as usize - 1);
        // `-ss` skips the first keyframe.
        assert_eq!(self.places(pictures), Vec::from_iter((SECOND..PICTURES).step_by(SECOND)));
        self.assert_has_sound(&file);
        self.assert_tracks_stay_together(&file);
    }
}

// SPDX-License-Identifier: MPL-2.0

//! `hevcthin` between two pipes, and as a recorder of one.
//!
//! A camera is played by writing a part of a file and keeping the pipe open. What has come out by
//! then gives the delay in pictures, with no clock.

use crate::support::command::{Played, printed, program, shell, shown, thin, with_noise};
use hevcthin_testing::clips::{self, B_FRAMES, SMALL};
use hevcthin_testing::programs::{Running, wait_until};
use hevcthin_testing::streams::{fault, stream};
use hevcthin_testing::{TempPath, concurrently};
use std::fs::{File, read};
use std::io::Write;
use std::path::Path;
use std::process::Command;

const P_CHAIN: &str = "bframes=0:keyint=60:scenecut=0";

/// 4 s at 30 fps, with sound, in MPEG-TS.
fn camera(structure: &str) -> TempPath {
    let video = clips::encoded(SMALL, 30, 120, structure, "mp4");
    with_noise(&video, 4, "-c:a aac -pes_payload_size 0", "ts")
}

/// The bytes of `file` up to the start of the picture with this number in decoding order. They end
/// with its first packet, which shows that the picture before is whole.
fn up_to_picture(file: &Path, number: usize) -> Vec<u8> {
    let places = printed(
        "ffprobe",
        "-select_streams v -show_entries packet=pos -of default=nw=1:nk=1",
        file,
        "",
    );
    let start: usize = places.lines().nth(number).unwrap().parse().unwrap();
    read(file).unwrap()[..start + 188].to_vec()
}

fn named_pipe() -> TempPath {
    let pipe = TempPath::new("pipe");
    assert_eq!(shell(&format!("mkfifo {pipe}")).0, 0);
    pipe
}

/// The command, with a pipe as its input that stays open until this is dropped.
struct Live {
    run: Running,
    input: File,
}

impl Live {
    /// In the line of `sh`, `$0` is the command and `$1` the named pipe.
    fn start(line: &str) -> Self {
        let pipe = named_pipe();
        let run = Running::start(Command::new("sh").args(["-c", line, &program()]).arg(&pipe.0));
        Self { run, input: File::options().write(true).open(&pipe.0).unwrap() }
    }

    fn send(&mut self, bytes: &[u8]) {
        self.input.write_all(bytes).unwrap();
    }

    /// Ends the input. Returns the exit status.
    fn close(mut self) -> Option<i32> {
        drop(self.input);
        self.run.finish().code()
    }
}

/// The number of packets of this kind, `v` or `a`, in a file that is still being written.
fn packet_count(file: &TempPath, kind: &str) -> usize {
    let line = format!(
        "ffprobe -v quiet -select_streams {kind} -show_entries packet=size -of default=nw=1:nk=1 {file} >&2"
    );
    shell(&line).1.lines().filter(|line| line.parse::<u64>().is_ok()).count()
}

fn assert_reaches(file: &TempPath, kind: &str, count: usize, what: &str) {
    let has_reached = wait_until(20, || packet_count(file, kind) >= count);
    assert!(has_reached, "{what}: {} packets of {count}", packet_count(file, kind));
}

#[test]
fn a_relay_starts_soon_and_passes_each_packet_on_at_once() {
    concurrently([P_CHAIN, B_FRAMES], |structure| {
        let input = camera(structure);
        let source = Played::of(&input.0, true);
        concurrently(["ts", "mkv", "mp4", "h265"], |format| {
            let output = TempPath::new(format);
            let mut live = Live::start(&format!("exec $0 - - --format {format} <$1 >{output}"));
            let mut sent = 0;
            for picture in [24, 50] {
                let bytes = up_to_picture(&input.0, picture);
                live.send(&bytes[sent..]);
                sent = bytes.len();
                assert_reaches(&output, "v", picture, format);
            }
            live.send(&read(&input.0).unwrap()[sent..]);
            assert_eq!(live.close(), Some(0));
            let played = Played::of(&output.0, true);
            assert!(played.hashes(0) == source.hashes(0), "{format}");
            if *format != "h265" {
                played.assert_in_sync_with(&source);
            }
        });
    });
}

#[test]
fn a_relay_writes_the_same_samples_as_a_file_gives() {
    let inputs = [
        camera(B_FRAMES),
        thin(&fault("alpha.mp4"), "ts", "").0,
        thin(&stream("timing-cbr-exact").path, "ts", "").0,
    ];
    let samples = |file: &TempPath| {
        let entries = "-select_streams v -show_data_hash md5 -show_entries packet=data_hash";
        printed("ffprobe", entries, &file.0, "")
    };
    concurrently(&inputs, |input| {
        for flags in ["--fail-on-violation", "--keep keyframes"] {
            let [relayed, recorded] = [(); 2].map(|()| TempPath::new("mkv"));
            let line = format!(
                "cat {input} | $0 - - --format mkv {flags} >{relayed} && \
                 cat {input} | $0 - {recorded} --overwrite {flags}"
            );
            let (status, said) = shell(&line);
            assert_eq!(status, 0, "{said}");
            assert!(samples(&relayed) == samples(&recorded), "{flags}");
        }
    });
}

#[test]
fn a_relay_keeps_uneven_times_in_fragments() {
    let even = camera(B_FRAMES);
    let jitter = "-c copy -bsf:v setts=pts=PTS-mod(N\\,3)*400:dts=DTS-mod(N\\,3)*400";
    let (input, output) = (clips::make(&format!("-i {even}"), jitter, "ts"), TempPath::new("mp4"));
    assert_eq!(shell(&format!("cat {input} | $0 - - --format mp4 >{output}")).0, 0);
    let [source, played] = [input, output].map(|file| Played::of(&file.0, true));
    assert!(played.hashes(0) == source.hashes(0));
    played.assert_in_sync_with(&source);
}

#[test]
fn sound_does_not_wait_for_pictures_that_are_held_or_removed() {
    let input = camera(P_CHAIN);
    let source = Played::of(&input.0, true);
    let sent = up_to_picture(&input.0, 58);
    // 0.2 s of sound are ten packets.
    let sound_due = packet_count(&TempPath::holding(&sent), "a") - 10;
    let cases = [("--output-framerate 1", 4, 31), ("--keep keyframes", 2, 1)];
    concurrently(cases, |&(flags, shown, pictures_due)| {
        concurrently(["ts", "mkv", "mp4"], |format| {
            let output = TempPath::new(format);
            let mut live =
                Live::start(&format!("exec $0 $1 - --format {format} {flags} >{output}"));
            live.send(&sent);
            assert_reaches(&output, "v", pictures_due, format);
            assert_reaches(&output, "a", sound_due, format);
            live.send(&read(&input.0).unwrap()[sent.len()..]);
            assert_eq!(live.close(), Some(0));
            let played = Played::of(&output.0, true);
            let mut pictures = played.hashes(0);
            pictures.dedup();
            assert!(pictures.iter().eq(source.hashes(0).iter().step_by(120 / shown)), "{format}");
            // A repeat has the hash of an earlier picture, and another time.
            if played.hashes(0).len() == shown {
                played.assert_in_sync_with(&source);
            }
        });
    });
}

#[test]
fn in_a_transport_stream_one_hidden_picture_ends_each_shown_one() {
    concurrently([P_CHAIN, B_FRAMES], |structure| {
        let (input, output) = (camera(structure), TempPath::new("ts"));
        let flags = "--format ts --output-framerate 1 --output-tolerance 500ms";
        assert_eq!(shell(&format!("cat {input} | $0 - - {flags} >{output}")).0, 0);
        let (from_file, _) = thin(&input.0, "ts", flags);
        let [shown, expected] =
            [&output, &from_file].map(|file| Played::of(&file.0, true).hashes(0));
        let added = packet_count(&output, "v") - packet_count(&from_file, "v");
        assert!(shown == expected && (1..=shown.len()).contains(&added), "{added} more");
    });
}

#[test]
fn a_pipe_looks_back_and_saves_the_decoder_as_much_as_a_file() {
    let input = camera(P_CHAIN);
    for flags in
        ["--output-framerate 1", "--output-framerate 1 --output-tolerance 500ms", "--start 2.5"]
    {
        let (from_file, _) = thin(&input.0, "ts", flags);
        let (by_backlog, warnings) = thin(&input.0, "ts", &format!("{flags} --backlog 100"));
        let piped = TempPath::new("mkv");
        assert_eq!(shell(&format!("cat {input} | $0 - - --format mkv {flags} >{piped}")).0, 0);
        assert_eq!(warnings, "");
        for output in [&by_backlog, &piped] {
            assert!(packet_count(output, "v") <= packet_count(&from_file, "v"), "{flags}");
            let [shown, expected] =
                [output, &from_file].map(|file| Played::of(&file.0, true).hashes(0));
            assert!(shown == expected, "{flags}: {} of {}", shown.len(), expected.len());
        }
    }
}

#[test]
fn the_freezes_of_a_pipe_are_those_of_its_file() {
    let (input, output) = (camera(P_CHAIN), TempPath::new("mkv"));
    for flags in ["--output-framerate 1", "--start 2.5 --end 3.5"] {
        let [piped, from_file] =
            [format!("cat {input} | $0 -"), format!("$0 {input}")].map(|start| {
                let report = shell(&format!("{start} {output} --overwrite --json {flags} >&2")).1;
                let report: serde_json::Value = serde_json::from_str(&report).unwrap();
                ["longest-freeze-in", "longest-freeze"].map(|field| report[field].as_u64().unwrap())
            });
        assert_eq!(piped, from_file, "{flags}");
    }
}

#[test]
fn a_named_pipe_as_output_works_as_standard_output_does() {
    let (input, pipe, output) = (camera(P_CHAIN), named_pipe(), TempPath::new("mp4"));
    let (status, said) =
        shell(&format!("cat {pipe} >{output} & $0 {input} {pipe} --format mp4 && wait"));
    assert_eq!(status, 0, "{said}");
    Played::of(&output.0, true).assert_in_sync_with(&Played::of(&input.0, true));
}

#[test]
fn a_relay_ends_quietly_when_its_reader_goes_away() {
    let input = camera(P_CHAIN);
    concurrently(["ts", "mkv", "mp4", "h265"], |format| {
        let endless = format!("while cat {input}; do :; done 2>/dev/null");
        let relay = format!("{{ $0 - - --format {format} --no-audio; echo status $? >&2; }}");
        let (_, said) = shell(&format!("{endless} | {relay} | head -c 1000 >/dev/null"));
        assert_eq!(said, "status 0\n");
    });
}

#[test]
fn a_flag_without_effect_gets_a_note() {
    let input = stream("x265-2-layers").path;
    for flag in ["--qos", "--backlog=9", "--rate-window=2s", "--output-tolerance=1s"] {
        let (_, warnings) = thin(&input, "mkv", flag);
        assert!(warnings.contains(flag[2..].split('=').next().unwrap()), "{flag}: {warnings}");
    }
}

fn has_begun(folder: &TempPath) -> bool {
    folder.0.read_dir().unwrap().next().is_some()
}

#[test]
fn a_signal_finishes_the_recording_of_a_pipe() {
    let input = camera(B_FRAMES);
    let source = Played::of(&input.0, true);
    concurrently([("INT", "mp4"), ("TERM", "mkv"), ("HUP", "ts")], |(signal, format)| {
        let folder = TempPath::folder();
        let mut live =
            Live::start(&format!("exec env --default-signal $0 $1 {folder}/out.{format}"));
        live.send(&read(&input.0).unwrap());
        assert!(wait_until(20, || has_begun(&folder)));
        live.run.signal(signal);
        assert_eq!(live.run.finish().code(), Some(0), "{}", live.run.stderr());
        let played = Played::of(&folder.0.join(format!("out.{format}")), true);
        assert!(played.hashes(0) == source.hashes(0));
        played.assert_in_sync_with(&source);
    });
}

#[test]
fn a_signal_inside_a_sample_does_not_make_the_input_cut_short() {
    let fragments = "-c copy -an -movflags frag_keyframe+empty_moov";
    let camera = camera(P_CHAIN);
    let input = clips::make(&format!("-i {camera}"), fragments, "mp4");
    let (bytes, folder) = (read(&input.0).unwrap(), TempPath::folder());
    let mut live = Live::start(&format!("exec $0 $1 {folder}/out.mp4 --strict"));
    live.send(&bytes[..bytes.len() * 3 / 4]);
    assert!(wait_until(20, || has_begun(&folder)));
    live.run.signal("TERM");
    assert_eq!(live.run.finish().code(), Some(0), "{}", live.run.stderr());
    let recorded = shown(&folder.0.join("out.mp4"));
    assert!(recorded.len() >= 60 && shown(&input.0).starts_with(&recorded));
}

#[test]
fn a_second_signal_stops_at_once() {
    // Nothing opens the output, so the first signal cannot finish it.
    let output = named_pipe();
    let mut live = Live::start(&format!("exec $0 $1 {output} --format ts"));
    live.send(&up_to_picture(&camera(P_CHAIN).0, 5));
    live.run.signal("TERM");
    assert!(!wait_until(1, || live.run.has_ended()));
    live.run.signal("TERM");
    assert_eq!(live.run.finish().code(), Some(130));
}

#[test]
fn a_signal_that_was_ignored_stays_ignored() {
    let (input, folder) = (camera(P_CHAIN), TempPath::folder());
    let (bytes, sent) = (read(&input.0).unwrap(), up_to_picture(&input.0, 60));
    let mut live = Live::start(&format!("exec nohup $0 $1 {folder}/out.mkv"));
    live.send(&sent);
    assert!(wait_until(20, || has_begun(&folder)));
    live.run.signal("HUP");
    assert!(!wait_until(1, || live.run.has_ended()));
    live.send(&bytes[sent.len()..]);
    assert_eq!(live.close(), Some(0));
    assert_eq!(Played::of(&folder.0.join("out.mkv"), true).hashes(0).len(), 120);
}

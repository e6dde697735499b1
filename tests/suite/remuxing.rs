// SPDX-License-Identifier: MPL-2.0

//! Without thinning, `hevcthin IN OUT` loses nothing: inputs against outputs, judged by decoding.

use crate::support::command::{
    Played, SYNC, printed, probed, shell, shown, thin, thin_into, video, with_noise,
};
use hevcthin_testing::clips::{self, B_FRAMES, SMALL, make};
use hevcthin_testing::ffmpeg::{self, hashes_of};
use hevcthin_testing::streams::{extra_files, fault, stream};
use hevcthin_testing::{TempPath, concurrently, nals};
use std::path::Path;

const FORMATS: [&str; 7] = ["mp4", "mov", "mkv", "ts", "m2ts", "h265", "pipe.mp4"];

fn read(file: &TempPath) -> Vec<u8> {
    std::fs::read(&file.0).unwrap()
}

fn place_of(bytes: &[u8], name: &[u8]) -> Option<usize> {
    bytes.windows(name.len()).position(|found| found == name)
}

fn assert_same_pictures(input: &Path, count: Option<usize>) {
    let source = shown(input);
    assert_eq!(source.len(), count.unwrap_or(source.len().max(1)), "{input:?}");
    concurrently(FORMATS, |into| {
        let found = shown(&thin_into(input, into, "").0.0);
        assert!(found == source, "{input:?}: {} pictures of {}", found.len(), source.len());
    });
}

#[test]
fn a_player_shows_the_same_pictures_in_every_format() {
    for (name, count) in [
        ("two-sizes.ts", 120),
        ("mute-audio.ts", 60),
        ("recorder.mp4", 25),
        ("camera.avi", 30),
        ("no-frame-rate.h265", 30),
        ("cut-by-ffmpeg.mp4", 51),
        ("trimmed-end.mp4", 28),
    ] {
        assert_same_pictures(&fault(name), Some(count));
    }
    // The first picture that is shown is not the first that is decoded.
    let closed_gops = stream("hm-5-layers-closed-gop");
    let second = closed_gops.indices(|row| row.is_irap())[1] as usize;
    let sets = nals::join(nals::without_slices(closed_gops.access_units()[0]));
    assert_same_pictures(
        &TempPath::holding(&[sets, closed_gops.access_units()[second..].concat()].concat()).0,
        None,
    );
    for path in extra_files(&["mov", "ts"]) {
        assert_same_pictures(&path, None);
    }
}

/// Gives the video of a file from FFmpeg, whose index is at its end, these edits: each a start and
/// a length in pictures.
fn with_edits(file: &TempPath, edits: &[[u32; 2]]) -> TempPath {
    let mut bytes = read(file);
    let last =
        |bytes: &[u8], name: &[u8]| bytes.windows(4).rposition(|found| found == name).unwrap();
    let number = |bytes: &[u8], at: usize| u32::from_be_bytes(*bytes[at..].first_chunk().unwrap());
    let list = last(&bytes, b"elst");
    let delay = number(&bytes, list + 16);
    let entries =
        edits.iter().flat_map(|[start, len]| [len * 1000 / 30, delay + start * 512, 1 << 16]);
    bytes.splice(
        list + 8..list + 24,
        [edits.len() as u32].into_iter().chain(entries).flat_map(u32::to_be_bytes),
    );
    for name in [b"moov", b"trak", b"edts", b"elst"] {
        let at = last(&bytes, name) - 4;
        let len = number(&bytes, at) + 12 * (edits.len() as u32 - 1);
        bytes[at..at + 4].copy_from_slice(&len.to_be_bytes());
    }
    let edited = TempPath::new("mp4");
    std::fs::write(&edited.0, bytes).unwrap();
    edited
}

#[test]
fn an_edit_list_with_several_cuts_is_followed() {
    let whole = video();
    let (all, edited) = (shown(&whole.0), with_edits(&whole, &[[6, 9], [72, 12], [36, 6]]));
    let wanted = [&all[6..15], &all[72..84], &all[36..42]].concat();
    concurrently(FORMATS, |into| {
        let played = Played::of(&thin_into(&edited.0, into, "").0.0, false);
        assert!(
            played.hashes(0) == wanted,
            "{:?}",
            played.0[0]
                .iter()
                .map(|(hash, _)| all.iter().position(|own| own == hash))
                .collect::<Vec<_>>()
        );
        let seconds = played.0[0][26].1 - played.0[0][0].1;
        assert!(*into == "h265" || (seconds - 26.0 / 30.0).abs() < SYNC, "{seconds}");
    });
}

#[test]
fn recordings_that_were_joined_play_on_in_sync() {
    let parts = ["160x96", "128x64"].map(|size| {
        with_noise(&clips::encoded(size, 30, 60, B_FRAMES, "mp4"), 2, "-c:a aac", "ts")
    });
    let joined = TempPath::holding(&[read(&parts[0]), read(&parts[1])].concat());
    let wanted = parts.each_ref().map(|part| Played::of(&part.0, true));
    concurrently(["mp4", "mkv", "ts"], |into| {
        let Played([pictures, sound]) = Played::of(&thin(&joined.0, into, "").0.0, true);
        let sounds = wanted[0].0[1].len();
        for (part, pictures, sound) in
            [(0, &pictures[..60], &sound[..sounds]), (1, &pictures[60..], &sound[sounds..])]
        {
            let played = Played([pictures.into(), sound.into()]);
            assert!(played.hashes(0) == wanted[part].hashes(0));
            played.assert_in_sync_with(&wanted[part]);
        }
        assert!((pictures[60].1 - pictures[0].1 - 2.0).abs() < 0.1);
        let cut = Played::of(&thin(&joined.0, into, "--start 3.5").0.0, true).hashes(0);
        assert!(
            wanted[1].hashes(0).ends_with(&cut) && cut.len().abs_diff(16) <= 1,
            "{}",
            cut.len()
        );
    });
}

/// The samples of the sound, and when the first is heard, from the first picture on.
fn sound(file: &Path) -> (Vec<u8>, f64) {
    let samples = ffmpeg::run("ffmpeg", "-nostdin -v error -i", file, "-map 0:a -f s16le -").stdout;
    let first = |kind: &str| {
        let times = printed(
            "ffprobe",
            &format!(
                "-select_streams {kind} -show_entries frame=best_effort_timestamp_time -of default=nw=1:nk=1"
            ),
            file,
            "",
        );
        times.lines().next().unwrap().parse::<f64>().unwrap()
    };
    (samples, first("a") - first("v"))
}

#[test]
fn each_kind_of_sound_is_heard_at_its_time_or_is_named() {
    let video = clips::encoded(SMALL, 30, 30, B_FRAMES, "mp4");
    let cases = [
        ("aac", "mp4", "mp4 mov mkv ts m2ts pipe.mp4"),
        ("libopus", "mkv", "mp4 mkv"),
        ("eac3", "ts", "mp4 mkv ts pipe.mp4"),
        ("flac", "mkv", "mp4 mkv"),
        ("pcm_s16le", "mov", "mov mkv !ts"),
        ("pcm_alaw", "avi", "mov mkv !mp4"),
        ("aac -mpegts_flags latm", "ts", "mkv ts !mp4"),
    ];
    for (codec, from, formats) in cases {
        let input = with_noise(
            &video,
            1,
            &format!(
                "-c:a {codec} {}",
                if from == "avi" { "-tag:v H265 -bsf:v hevc_mp4toannexb" } else { "" }
            ),
            from,
        );
        let (source, start) = sound(&input.0);
        concurrently(formats.split(' '), |into| {
            let flags = if into.starts_with('!') { "--allow-loss" } else { "" };
            let (output, warnings) = thin_into(&input.0, into.trim_start_matches('!'), flags);
            if into.starts_with('!') {
                return assert!(
                    warnings.contains("audio") && warnings.contains("Matroska could"),
                    "{warnings}"
                );
            }
            // A format without edit lists also plays the samples that prime the decoder.
            let (samples, own_start) = sound(&output.0);
            let primed =
                place_of(&samples, &source[40_000..40_064]).expect(codec) as f64 - 40_000.0;
            let lateness = own_start + primed / 2.0 / 48_000.0 - start;
            assert!(
                samples.len() as f64 - primed >= source.len() as f64 - 100.0,
                "{codec}: it ends early"
            );
            assert!(from == "avi" || lateness.abs() < 0.002, "{codec}: late by {lateness} s");
        });
    }
}

#[test]
fn a_gap_in_pcm_sound_stays_a_gap_in_mov() {
    let video = video();
    concurrently(["pcm_alaw", "pcm_mulaw", "pcm_u8", "pcm_s24le -ac 2"], |codec| {
        let options = format!("-af aselect=gt(abs(t-1.2)\\,0.7) -c:a {codec}");
        let input = with_noise(&video, 3, &options, "mkv");
        let [source, samples] = [&input, &thin(&input.0, "mov", "--strict").0].map(|file| {
            ffmpeg::run("ffmpeg", "-v error -i", &file.0, "-map 0:a -ac 1 -f s16le -").stdout
        });
        let (seconds, middle) = (samples.len() as f64 / 96_000.0, &samples[96_000..106_000]);
        assert!(
            (seconds - 3.0).abs() < SYNC && samples.ends_with(&source[source.len() - 90_000..]),
            "{seconds} s"
        );
        assert!(middle.chunks(2).all(|pair| i16::from_le_bytes([pair[0], pair[1]]).abs() <= 8));
    });
}

#[test]
fn g711_in_mpeg_ps_needs_no_recorders_header() {
    let recorded = std::fs::read(fault("recorder.mp4")).unwrap();
    let [pack, map, video] =
        [0xba, 0xbc, 0xe0].map(|id| place_of(&recorded, &[0, 0, 1, id]).unwrap());
    let (samples, time) =
        (Vec::from_iter((0..=255).cycle().take(4000)), &recorded[video + 9..][..5]);
    concurrently([(0x90, "pcm_alaw"), (0x91, "pcm_mulaw")], |&(stream_type, codec)| {
        let streams = [
            0,
            0,
            1,
            0xbc,
            0,
            18,
            0xe0,
            0xff,
            0,
            0,
            0,
            8,
            0x24,
            0xe0,
            0,
            0,
            stream_type,
            0xc0,
            0,
            0,
            0,
            0,
            0,
            0,
        ];
        let [high, low] = (8 + samples.len() as u16).to_be_bytes();
        let sound = [&[0, 0, 1, 0xc0, high, low, 0x80, 0x80, 5], time, &samples].concat();
        let input = TempPath::holding(
            &[&recorded[pack..map], &streams, &sound, &recorded[video..]].concat(),
        );
        let piped = TempPath::new("mkv");
        assert_eq!(shell(&format!("cat {input} | $0 - {piped}")).0, 0);
        for output in [thin(&input.0, "mkv", "--strict").0, piped] {
            let copied =
                ffmpeg::run("ffmpeg", "-i", &output.0, "-map 0:a -c copy -f data -").stdout;
            assert_eq!(probed(&output.0, "stream=codec_name"), format!("hevc\n{codec}\n"));
            assert!(copied == samples && shown(&output.0).len() == 25);
        }
    });
}

#[test]
fn chapters_attachments_covers_tags_and_flags_stay() {
    let entries = "format_tags=title,shot_by:chapter=start_time,end_time:chapter_tags=title:stream_tags=filename:stream_disposition=default,forced,attached_pic";
    let (annotated, cover) =
        (fault("annotated.mkv"), make("-f lavfi -i color=size=16x16", "-frames:v 1", "png"));
    let (output, _) = thin(&annotated, "mkv", "--strict");
    assert_eq!(probed(&output.0, entries), probed(&annotated, entries));
    let (output, warnings) = thin(&annotated, "mp4", "");
    let own = "format_tags=title:chapter_tags=title";
    assert!(
        probed(&output.0, own) == probed(&annotated, own) && warnings.lines().count() == 1,
        "{warnings}"
    );

    let video = video();
    let tagged = make(&format!("-i {video}"), "-c copy -metadata shot_by=Ann", "mkv");
    assert_eq!(probed(&thin(&tagged.0, "mp4", "--strict").0.0, "format_tags=shot_by"), "Ann\n");
    let covered = make(
        &format!("-i {video} -i {cover}"),
        "-map 0 -map 1 -c copy -disposition:1 attached_pic",
        "mp4",
    );
    concurrently(["mp4", "mkv"], |into| {
        assert_eq!(
            probed(
                &thin(&covered.0, into, "--strict --start 2").0.0,
                "stream_disposition=attached_pic"
            ),
            "0\n1\n"
        );
    });
}

#[test]
fn data_tracks_and_boxes_go_from_one_mp4_file_into_another() {
    let (video, fixes) = (video(), TempPath::holding(b"N 59 20 E 18 04"));
    let gps = make(
        &format!("-i {video} -f data -i {fixes}"),
        "-map 0 -map 1 -c copy -tag:d gpmd -bsf:d setts=ts=0:duration=90000",
        "mov",
    );
    let mut bytes = read(&gps);
    let at = place_of(&bytes, b"pasp").unwrap();
    bytes[at..at + 4].copy_from_slice(b"dvvC");
    for tag in ["gpmd", "camm"] {
        let at = bytes.windows(4).rposition(|found| found == b"gpmd").unwrap();
        bytes[at..at + 4].copy_from_slice(tag.as_bytes());
        concurrently(["mp4", "mov"], |into| {
            let (output, _) = thin(&TempPath::holding(&bytes).0, into, "--strict --keep keyframes");
            assert_eq!(probed(&output.0, "stream=codec_tag_string"), format!("hvc1\n{tag}\n"));
            assert_eq!(
                printed("ffmpeg", "-i", &output.0, "-map 0:1 -c copy -f data -"),
                "N 59 20 E 18 04"
            );
            assert!(place_of(&read(&output), b"dvvC").is_some());
        });
    }
}

#[test]
fn mp4_has_its_index_in_front_and_is_hvc1_unless_the_sets_change() {
    let noisy = make(
        "-f lavfi -i nullsrc=size=640x360:duration=0.3,noise=alls=99:allf=t",
        "-c:v libx265 -preset ultrafast -x265-params lossless=1:log-level=error",
        "mkv",
    );
    let cases =
        [(fault("e-ac-3.ts"), "hvc1"), (noisy.0.clone(), "hvc1"), (fault("two-sizes.ts"), "hev1")];
    concurrently(cases, |(input, tag)| {
        let (output, piped) = (thin(input, "mp4", "").0, TempPath::new("mp4"));
        assert_eq!(shell(&format!("cat {} | $0 - {piped}", input.display())).0, 0);
        for file in [&output, &piped] {
            let bytes = read(file);
            assert!(
                place_of(&bytes, b"moov") < place_of(&bytes, b"mdat")
                    && probed(&file.0, "stream=codec_tag_string").starts_with(tag)
            );
            assert!(ffmpeg::hashes(&file.0) == ffmpeg::hashes(input));
        }
        let samples = ffmpeg::run("ffmpeg", "-i", &output.0, "-map 0:v -c copy -f data -").stdout;
        assert_eq!(
            samples[4] == 0x40 || place_of(&samples[..200], &[0x40, 1, 0x0c]).is_some(),
            *tag == "hev1"
        );
    });
}

#[test]
fn a_new_record_in_mid_file_reaches_every_format() {
    // GStreamer gives an MP4 file a second sample entry. In 1.22 that starts a picture too early.
    let (first, second) = (video(), clips::encoded("128x64", 30, 30, B_FRAMES, "mp4"));
    let joined = TempPath::new("mp4");
    let line = format!(
        "gst-launch-1.0 -q concat name=all ! video/x-h265 ! qtmux ! filesink location={joined} \
         filesrc location={first} ! qtdemux ! queue ! all.sink_0 filesrc location={second} ! qtdemux ! queue ! all.sink_1"
    );
    assert_eq!(shell(&line), (0, String::new()));
    let wanted = shown(&joined.0);
    assert!(wanted.starts_with(&shown(&first.0)[..80]) && wanted.ends_with(&shown(&second.0)));
    concurrently(FORMATS, |into| assert!(shown(&thin_into(&joined.0, into, "").0.0) == wanted));
}

#[test]
fn a_transport_stream_has_delimiters_sets_messages_and_a_steady_clock() {
    let hdr = "keyint=90:max-cll=1000,400:repeat-headers=0";
    let silent = clips::encoded(SMALL, 30, 200, hdr, "mp4");
    concurrently(
        [with_noise(&silent, 7, "-c:a aac", "mp4"), clips::remuxed(&silent, "mkv")],
        |input| {
            let (output, _) = thin(&input.0, "ts", "--keep keyframes");
            let (bytes, raw) =
                (read(&output), ffmpeg::run("ffmpeg", "-i", &output.0, "-c copy -f hevc -").stdout);
            for unit in nals::access_units(&raw) {
                assert_eq!(
                    (&nals::types(unit)[..4], hashes_of(unit).len()),
                    (&[35, 32, 33, 34][..], 1)
                );
            }
            let frames = ffmpeg::display_metadata(&output.0);
            assert_eq!(
                frames.iter().filter(|frame| frame.to_string().contains("max_content")).count(),
                3
            );
            let has_clock =
                |packet: &&[u8]| packet[3] & 0x20 != 0 && packet[4] > 0 && packet[5] & 0x10 != 0;
            let clock = |packet: &[u8]| {
                f64::from(u32::from_be_bytes(*packet[6..].first_chunk().unwrap())) / 45_000.0
            };
            let times = Vec::from_iter(bytes.chunks(188).filter(has_clock).map(clock));
            assert!(
                times.windows(2).all(|pair| (0.0..=0.1).contains(&(pair[1] - pair[0]))),
                "{times:?}"
            );
            assert!(times[times.len() - 1] - times[0] > 5.8);
            assert!(
                !String::from_utf8_lossy(
                    &ffmpeg::run("ffmpeg", "-v debug -i", &output.0, "-f null -").stderr
                )
                .contains("Continuity")
            );
        },
    );
}

#[test]
fn pipes_carry_each_format_in_and_out() {
    let input = with_noise(&video(), 3, "-c:a aac -movflags faststart", "mp4");
    let source = Played::of(&input.0, true);
    concurrently(["mp4", "mkv", "ts", "h265"], |format| {
        let output = TempPath::new("mkv");
        let line =
            format!("cat {input} | $0 - - --format {format} | $0 - {output} --output-framerate 10");
        let (status, said) = shell(&line);
        let played = Played::of(&output.0, true);
        assert!(
            status == 0 && played.hashes(0).iter().eq(source.hashes(0).iter().step_by(3)),
            "{said}"
        );
        if *format != "h265" {
            played.assert_in_sync_with(&source);
        }
    });
    assert_eq!(shell(&format!("cat {input} | $0-check -")).0, 0);
    let (film, output) = (clips::encoded(SMALL, 30, 600, "crf=5", "mp4"), TempPath::new("mkv"));
    let (status, said) = shell(&format!("cat {film} | $0 - {output}"));
    assert!(status == 2 && said.contains("index") && !output.0.exists(), "{said}");
}

#[test]
fn an_assumed_frame_rate_gets_a_warning() {
    let input = fault("no-frame-rate.h265");
    assert!(thin(&input, "mp4", "").1.contains("25 fps is assumed"));
    let (output, warnings) = thin(&input, "mp4", "--fallback-framerate 10");
    assert!(!warnings.contains("assumed") && ffmpeg::duration(&output.0) == 3.0, "{warnings}");
}

#[test]
fn a_broken_parameter_set_in_front_spoils_no_output() {
    let source = stream("x265-camera-p-only");
    let sps = nals::split(&source.bytes).into_iter().find(|nal| nals::nal_type(nal) == 33).unwrap();
    let input = TempPath::holding(&[nals::join([&sps[..9]]), source.bytes.clone()].concat());
    for into in ["mp4", "mkv", "ts"] {
        assert!(shown(&thin_into(&input.0, into, "").0.0) == shown(&source.path), "{into}");
    }
}

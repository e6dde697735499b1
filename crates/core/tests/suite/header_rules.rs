// SPDX-License-Identifier: MPL-2.0

//! `inspect=all-headers`, and the rules on parameter sets, slices and other NAL units.

use hevcthin_core::{Check, Inspect, Rule};
use hevcthin_testing::core::{Feed, Thinned, check};
use hevcthin_testing::streams::{self, fault, stream};
use hevcthin_testing::{TempPath, concurrently, ffmpeg, nals};
use std::sync::Mutex;

fn strictly(bytes: &[u8]) -> Option<Thinned> {
    Feed::raw(bytes, 1 << 16).config(|config| config.inspect = Inspect::AllHeaders).try_run().ok()
}

fn broken(run: &Thinned) -> Vec<(Rule, u64)> {
    run.violations().iter().map(|violation| (violation.rule, violation.au)).collect()
}

fn has_note(run: &Thinned, words: &str) -> bool {
    run.summary.notes.iter().any(|note| note.contains(words))
}

/// The first complaint of FFmpeg's strict reader about each stream, if any.
fn second_opinions(streams: &[Vec<u8>]) -> Vec<Option<String>> {
    let opinion = |bytes: &Vec<u8>| {
        let output = ffmpeg::run(
            "ffmpeg",
            "-nostdin -v error -f hevc -i",
            &TempPath::holding(bytes).0,
            "-c copy -copyinkf -bsf:v trace_headers -f null -",
        );
        String::from_utf8_lossy(&output.stderr)
            .lines()
            .find(|line| line.contains("[trace_headers"))
            .map(String::from)
    };
    streams.iter().map(opinion).collect()
}

/// The first pictures of a stream without SEI, and the bits at the start of each NAL unit.
fn opening(name: &str) -> (Vec<u8>, Vec<usize>) {
    let whole = stream(name).access_units()[..9].concat();
    let (mut bytes, mut bits) = (Vec::new(), Vec::new());
    for nal in nals::split(&whole).into_iter().filter(|nal| nals::nal_type(nal) < 35) {
        bytes.extend([0, 0, 0, 1]);
        let len = if nals::nal_type(nal) < 32 { nal.len().min(9) } else { nal.len() };
        bits.extend(8 * (bytes.len() + 2)..8 * (bytes.len() + len));
        bytes.extend(nal);
    }
    (bytes, bits)
}

#[test]
fn a_flipped_bit_that_ffmpeg_rejects_rarely_passes() {
    let names = ["x265-hrd-vbr", "hm-tiles-one-slice", "hm-4-layers-open-gop", "kvazaar-no-layers"];
    let (rejected, passed) = (Mutex::new(0), Mutex::new(Vec::new()));
    concurrently(names, |name| {
        let ((bytes, bits), mut seed) = (opening(name), 265_u64);
        let flip = |_| {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let (bit, mut flipped) = (bits[(seed >> 33) as usize % bits.len()], bytes.clone());
            flipped[bit / 8] ^= 0x80 >> (bit % 8);
            flipped
        };
        let flipped = Vec::from_iter((0..hevcthin_testing::seeded(70).cases).map(flip));
        for (bytes, complaint) in flipped.iter().zip(second_opinions(&flipped)) {
            let (Some(complaint), Some(run)) = (complaint, strictly(bytes)) else { continue };
            if complaint.contains("reserved") {
                assert!(run.summary.violations > 0 || has_note(&run, "reserved"), "{complaint}");
                continue;
            }
            *rejected.lock().unwrap() += 1;
            passed.lock().unwrap().extend((run.summary.violations == 0).then_some(complaint));
        }
    });
    let (rejected, passed) = (rejected.into_inner().unwrap(), passed.into_inner().unwrap());
    println!("{} of {rejected} pass: {passed:#?}", passed.len());
    assert!(rejected >= 50 && passed.len() * 50 <= rejected);
}

#[test]
fn no_stream_gains_a_violation_from_a_strict_reading() {
    for stream in
        streams::bundled().into_iter().chain(streams::raw_faults()).chain(streams::extra())
    {
        assert_eq!(
            broken(&strictly(&stream.bytes).unwrap()),
            broken(&check(&stream.bytes)),
            "{stream:?}"
        );
    }
}

#[test]
fn the_text_names_the_element_its_value_and_its_range() {
    let (bytes, bits) = opening("x265-camera-p-only");
    let texts = Vec::from_iter(bits.into_iter().filter_map(|bit| {
        let mut flipped = bytes.clone();
        flipped[bit / 8] ^= 0x80 >> (bit % 8);
        let (strict, usual) = (strictly(&flipped)?, Feed::raw(&flipped, 1 << 16).try_run().ok()?);
        assert!(strict.bytes == flipped);
        let first =
            strict.violations().into_iter().find(|violation| violation.rule == Rule::Syntax)?;
        (usual.summary.violations == 0).then(|| first.text.clone())
    }));
    for words in [
        "five_minus_max_num_merge_cand is 5, outside its range of 0 to 4",
        "alignment_bit_equal_to_zero is 1",
        "In the SPS of access unit 0",
        "slice_qp_delta is",
    ] {
        assert!(texts.iter().any(|text| text.contains(words)), "{words}");
    }
}

#[test]
fn each_fault_breaks_its_rule_at_its_access_unit() {
    let cases = [
        ("delay-too-long", Rule::InitialDelay, 0),
        ("no-vps", Rule::MissingParameterSet, 0),
        ("level-0", Rule::UnknownLevel, 0),
        ("lost-slice", Rule::MissingSlice, 7),
    ];
    for (name, rule, au) in cases {
        assert_eq!(
            broken(&check(&std::fs::read(fault(&format!("{name}.h265"))).unwrap())),
            [(rule, au)],
            "{name}"
        );
    }
}

#[test]
fn any_lost_slice_is_found_and_a_picture_that_the_end_cuts_off_is_a_note() {
    let wavefronts = std::fs::read(fault("three-slices.h265")).unwrap();
    for bytes in [wavefronts, stream("hm-tiles-each-a-set").bytes] {
        let units = nals::access_units(&bytes);
        let (before, own, after) =
            (units[..3].concat(), nals::split(units[3]), units[4..6].concat());
        let slices = Vec::from_iter((0..own.len()).filter(|&at| nals::nal_type(own[at]) < 32));
        for &lost in &slices[1..] {
            let rest = nals::join([&own[..lost], &own[lost + 1..]].concat());
            assert_eq!(
                broken(&strictly(&[&before[..], &rest, &after].concat()).unwrap()),
                [(Rule::MissingSlice, 3)]
            );
            let cut = strictly(&[before.clone(), nals::join(&own[..lost])].concat()).unwrap();
            assert!(cut.summary.violations == 0 && has_note(&cut, "cut off"));
        }
        let in_header =
            strictly(&[&before[..], &[0, 0, 1], &own[slices[0]][..4]].concat()).unwrap();
        assert!(in_header.summary.violations == 0 && has_note(&in_header, "cut off"));
        let mut all = nals::split(&before);
        all.remove(all.iter().position(|nal| nals::nal_type(nal) < 32).unwrap());
        assert_eq!(broken(&strictly(&nals::join(all)).unwrap())[0], (Rule::MissingSlice, 0));
    }
}

#[test]
fn other_nal_units_have_their_places_and_sub_layers() {
    let source = stream("hm-4-layers-open-gop");
    let units = source.access_units();
    let set = |nal_type: u8, temporal_id: u8| {
        let mut set = nals::split(units[0])
            .into_iter()
            .find(|nal| nals::nal_type(nal) == nal_type)
            .unwrap()
            .to_vec();
        set[1] = temporal_id + 1;
        set
    };
    let (delimiter, filler) = (vec![0x46, 1, 0x50], vec![0x4c, 1, 0xff, 0x80]);
    // Access unit 1 is in sub-layer 0, and 2 in sub-layer 1.
    let cases = [
        (1, vec![delimiter.clone(), set(34, 0)], ""),
        (1, vec![set(34, 0), delimiter], "not its first"),
        (1, vec![set(34, 0), filler], "before its first slice"),
        (1, vec![vec![0x46, 2, 0x50]], "higher sub-layer"),
        (1, vec![set(32, 1)], "VPS or an SPS"),
        (2, vec![set(33, 0)], "VPS or an SPS"),
        (2, vec![set(34, 1)], ""),
        (2, vec![set(34, 0)], "PPS in a lower"),
    ];
    for (au, added, words) in cases {
        let run =
            strictly(&[units[..au].concat(), nals::join(added), units[au..9].concat()].concat())
                .unwrap();
        let wanted =
            Vec::from_iter((!words.is_empty()).then_some((Rule::ReferenceStructure, au as u64)));
        assert_eq!(run.broken(Check::OutputOrder), wanted, "{words}");
        assert!(run.violations().iter().all(|violation| violation.text.contains(words)));
    }
    assert!(has_note(&strictly(&stream("x265-2-layers").bytes).unwrap(), "lower sub-layer"));
}

#[test]
fn a_picture_has_to_suit_the_units_before_it() {
    let chain = stream("x265-camera-p-only");
    let sliced = std::fs::read(fault("three-slices.h265")).unwrap();
    let [plain, sliced] = [&chain.bytes, &sliced].map(|bytes| nals::access_units(bytes));
    let (own, slices) = (nals::split(plain[3]), nals::split(sliced[3]));
    let &[.., first, second, third] =
        &Vec::from_iter(slices.into_iter().filter(|nal| nals::nal_type(nal) < 32))[..]
    else {
        panic!()
    };
    let slice = own.into_iter().find(|nal| nals::nal_type(nal) < 32).unwrap();
    let mut sps =
        nals::split(plain[0]).into_iter().find(|nal| nals::nal_type(nal) == 33).unwrap().to_vec();
    // One of its compatibility flags.
    sps[4] ^= 0x20;
    let raised = [&[0, 3], &slice[2..]].concat();
    let (end, delimiter) = (&[0x48, 1][..], &[0x46, 1, 0x50][..]);
    let cases = [
        (&plain, vec![end, slice], "follows an end of sequence"),
        (&plain, vec![&sps, slice], "another SPS"),
        (&plain, vec![&raised], "than its SPS allows"),
        (&sliced, vec![first, delimiter, second, third], "between two slices"),
        (&sliced, vec![first, second, second, third], "repeated or out of order"),
        (&sliced, vec![first, third, second], "repeated or out of order"),
    ];
    for (units, last, words) in cases {
        let run = strictly(&[units[..3].concat(), nals::join(last)].concat()).unwrap();
        let found = run.violations();
        assert!(
            found.len() == 1
                && found[0].rule == Rule::ReferenceStructure
                && found[0].text.contains(words),
            "{words}: {found:?}"
        );
    }
}

#[test]
fn an_sps_may_have_no_more_sub_layers_than_its_vps() {
    let [few, many] = ["x265-camera-p-only", "hm-4-layers-open-gop"].map(|name| stream(name).bytes);
    let vps = nals::split(&few).into_iter().filter(|nal| nals::nal_type(nal) == 32).take(1);
    let run = check(&nals::join(
        vps.chain(nals::split(&many).into_iter().filter(|nal| nals::nal_type(nal) != 32)),
    ));
    assert!(
        run.violations()[0]
            .text
            .contains("sps_max_sub_layers_minus1 is 3, outside its range of 0 to 0")
    );
}

#[test]
fn a_message_that_the_end_cuts_off_is_a_note_and_elsewhere_a_violation() {
    let source = stream("x265-hrd-vbr");
    let units = source.access_units();
    let sei = nals::split(units[3]).into_iter().find(|nal| nals::nal_type(nal) == 39).unwrap();
    let cut = [units[..3].concat(), nals::join([&sei[..5]])].concat();
    let at_end = strictly(&cut).unwrap();
    assert!(at_end.summary.violations == 0 && has_note(&at_end, "cut off"));
    let inside = strictly(&[cut, units[3..6].concat()].concat()).unwrap();
    assert_eq!(inside.broken(Check::OutputOrder), [(Rule::Syntax, 3)]);
}

// SPDX-License-Identifier: MPL-2.0

//! Forbidden bytes, and flags and clocks that must agree: each just met and just broken.

use hevcthin_core::{Check, FrameRate, Inspect, Rule, TimingInfo};
use hevcthin_testing::core::{Feed, Thinned, check, frame_time};
use hevcthin_testing::nals;
use hevcthin_testing::synthetic::{Clock, Hrd, Picture, Sequence, message, nal};

const PROGRESSIVE: u8 = 0b1000;
const INTERLACED: u8 = 0b0100;
const FRAME_ONLY: u8 = 0b0001;
const CLOCK: Clock = Clock { num_units_in_tick: 1, time_scale: 30, poc_ticks: None };

fn strictly(bytes: &[u8]) -> Thinned {
    Feed::raw(bytes, 1 << 16).config(|config| config.inspect = Inspect::AllHeaders).run()
}

#[track_caller]
fn assert_passes(bytes: &[u8]) {
    assert_eq!(strictly(bytes).broken(Check::OutputOrder), []);
}

/// Only a strict reading finds the fault, and it leaves the stream as it is.
#[track_caller]
fn assert_breaks_syntax(bytes: &[u8], words: &str) {
    let run = strictly(bytes);
    assert_eq!(run.broken(Check::OutputOrder), [(Rule::Syntax, 0)], "{words}");
    let violations = run.violations();
    assert!(violations.iter().any(|violation| violation.text.contains(words)), "{violations:?}");
    assert!(run.bytes == bytes);
    assert_eq!(check(bytes).broken(Check::OutputOrder), []);
}

/// A chain of pictures with some slice data, which a strict reading asks for.
fn chain(count: i32) -> Vec<Picture> {
    let with_data = |picture| Picture { slices: vec![(0, 20)], ..picture };
    Picture::chain(count).into_iter().map(with_data).collect()
}

fn stream(sequence: Sequence) -> Vec<u8> {
    sequence.stream(&chain(3))
}

/// Replaces the first `old` in the first NAL unit of this type.
fn replaced(bytes: &[u8], nal_type: u8, old: &[u8], new: &[u8]) -> Vec<u8> {
    let mut units = Vec::from_iter(nals::split(bytes).into_iter().map(<[u8]>::to_vec));
    let unit = units.iter_mut().find(|unit| nals::nal_type(unit) == nal_type).unwrap();
    let at = unit.windows(old.len()).position(|bytes| bytes == old).unwrap();
    unit.splice(at..at + old.len(), new.iter().copied());
    nals::join(units)
}

#[test]
fn a_parameter_set_and_a_slice_header_need_their_emulation_prevention() {
    // Four entry points of one byte each are 32 zero bits.
    let picture =
        Picture { entry_points: vec![1; 4], slices: vec![(0, 40)], ..Picture::new(19, 0, &[]) };
    let bytes = Sequence { tiles: (5, 1), ..Sequence::default() }.stream(&[picture]);
    assert_passes(&bytes);
    for (nal_type, name) in [(32, "VPS"), (33, "SPS"), (19, "slice header")] {
        let unescaped = replaced(&bytes, nal_type, &[0, 0, 3, 0], &[0, 0, 0]);
        let words = format!("In the {name} of access unit 0, the bytes 00 00 00 lack");
        assert_breaks_syntax(&unescaped, &words);
    }
    let with_slice_data = |data: &[u8]| replaced(&bytes, 19, &[0xaa; 3], data);
    assert_passes(&with_slice_data(&[0, 0, 2]));
}

#[test]
fn a_message_escapes_two_zeros_before_a_byte_up_to_3_and_before_no_other() {
    for nal_type in [39, 40] {
        let ending_in = |byte: u8| {
            let user_data = [&[0x55; 16][..], &[0, 0, byte]].concat();
            let sei = nal(nal_type, 0, &[message(5, &user_data), vec![0x80]].concat());
            let mut pictures = chain(1);
            if nal_type == 39 {
                pictures[0].prefix = sei;
                return Sequence::default().stream(&pictures);
            }
            [Sequence::default().stream(&pictures), sei].concat()
        };
        for byte in [2, 3, 4] {
            assert_passes(&ending_in(byte));
        }
        let unescaped = replaced(&ending_in(2), nal_type, &[0, 0, 3, 2], &[0, 0, 2]);
        assert_breaks_syntax(&unescaped, "In the SEI of access unit 0, the bytes 00 00 02");
        let overdone = replaced(&ending_in(4), nal_type, &[0, 0, 4], &[0, 0, 3, 4]);
        assert_breaks_syntax(&overdone, "00 00 03 04");
    }
}

#[test]
fn the_clock_of_the_vui_equals_that_of_the_vps() {
    let with =
        |vps_clock, vui_clock| stream(Sequence { vps_clock, vui_clock, ..Sequence::default() });
    let proportional = |ticks| Clock { poc_ticks: Some(ticks), ..CLOCK };
    assert_passes(&with(Some(CLOCK), None));
    assert_passes(&with(None, Some(CLOCK)));
    for (vps, vui) in [(CLOCK, CLOCK), (CLOCK, proportional(1)), (proportional(1), proportional(1))]
    {
        assert_passes(&with(Some(vps), Some(vui)));
    }
    let cases = [
        (CLOCK, Clock { time_scale: 31, ..CLOCK }, "vui_time_scale is 31, but has to equal the 30"),
        (CLOCK, Clock { num_units_in_tick: 2, time_scale: 60, ..CLOCK }, "vui_num_units_in_tick"),
        (proportional(1), CLOCK, "vui_poc_proportional_to_timing_flag is 0"),
        (proportional(1), proportional(2), "vui_num_ticks_poc_diff_one_minus1 is 1"),
    ];
    for (vps, vui, words) in cases {
        assert_breaks_syntax(&with(Some(vps), Some(vui)), words);
    }
}

#[test]
fn a_layer_set_has_one_hrd_at_most() {
    let schedules = vec![(64_000, 64_000, false)];
    let hrd = Some(Hrd { schedules, time_scale: 10, in_vps: true, ..Hrd::default() });
    let with = |hrd_layer_sets| {
        stream(Sequence { hrd: hrd.clone(), hrd_layer_sets, ..Sequence::default() })
    };
    assert_passes(&with(vec![0, 1]));
    assert_breaks_syntax(&with(vec![0, 0]), "hrd_layer_set_idx");
    assert_breaks_syntax(&with(vec![1, 0, 1]), "hrd_layer_set_idx");
}

#[test]
fn the_flags_on_fields_agree() {
    let with = |source_flags, field_seq, has_pic_struct| {
        let vui_clock = Some(CLOCK);
        stream(Sequence {
            source_flags,
            field_seq,
            has_pic_struct,
            vui_clock,
            ..Sequence::default()
        })
    };
    assert_passes(&with(INTERLACED, true, true));
    assert_breaks_syntax(&with(INTERLACED, true, false), "though field_seq_flag is 1");

    assert_passes(&with(PROGRESSIVE, false, false));
    assert_passes(&with(INTERLACED, false, false));
    assert_passes(&with(PROGRESSIVE | INTERLACED, false, true));
    assert_breaks_syntax(&with(PROGRESSIVE | INTERLACED, false, false), "are both 1");
    // Without a VUI, the flag is inferred.
    assert_passes(&stream(Sequence {
        source_flags: PROGRESSIVE | INTERLACED,
        ..Sequence::default()
    }));

    assert_passes(&with(INTERLACED | FRAME_ONLY, false, true));
    assert_breaks_syntax(&with(INTERLACED | FRAME_ONLY, true, true), "general_frame_only");
}

#[test]
fn timing_that_is_written_anew_keeps_these_rules() {
    let sequences = [
        Sequence { vps_clock: Some(CLOCK), ..Sequence::default() },
        Sequence { vps_clock: Some(CLOCK), vui_clock: Some(CLOCK), ..Sequence::default() },
        Sequence { source_flags: PROGRESSIVE | INTERLACED, ..Sequence::default() },
    ];
    for sequence in sequences {
        let units = Vec::from_iter(chain(30).iter().map(|it| sequence.access_unit(it)));
        let feed = || Feed::aligned(&units).fps(30, 1).stamped(|au| Some(frame_time(au)));
        let scheduled = feed().config(|config| {
            config.timing_info = TimingInfo::Rewrite;
            config.hrd_bitrate = 1_000_000;
        });
        let run = strictly(&scheduled.run().bytes);
        assert!(!run.summary.schedules.is_empty());
        assert!(run.violations().is_empty(), "{:?}", run.violations());

        let slowed = feed().config(|config| config.output_framerate = FrameRate::new(5, 1));
        assert_passes(&slowed.watched().run().bytes);
    }
}

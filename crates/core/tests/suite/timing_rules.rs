// SPDX-License-Identifier: MPL-2.0

//! Each rule of `output-timing`, just met and just broken.

use hevcthin_core::*;
use hevcthin_testing::SECOND;
use hevcthin_testing::clips::{SMALL, encoded};
use hevcthin_testing::core::{Feed, check};
use hevcthin_testing::synthetic::{Bits, Hrd, Period, Picture, Sequence, nal, sei, timed};

/// Ten ticks a second, in each of which 800 bytes arrive.
pub fn sequence(cpb_size: u64, cbr: bool) -> Sequence {
    let hrd = Hrd { schedules: vec![(64_000, cpb_size, cbr)], time_scale: 10, ..Hrd::default() };
    Sequence { hrd: Some(hrd), ..Sequence::default() }
}

fn changed(mut sequence: Sequence, change: impl FnOnce(&mut Hrd)) -> Sequence {
    change(sequence.hrd.as_mut().unwrap());
    sequence
}

/// Each fills one tick, and the first leaves after half a second.
pub fn steady(count: i32) -> Vec<Picture> {
    timed(Picture::chain(count), 45_000)
        .into_iter()
        .map(|picture| Picture { size: Some(800), ..picture })
        .collect()
}

#[track_caller]
fn broken(sequence: &Sequence, pictures: &[Picture]) -> Vec<(Rule, u64)> {
    let run = check(&sequence.stream(pictures));
    assert_ne!(run.summary.verdict(Check::OutputTiming), Verdict::Unchecked);
    run.broken(Check::OutputTiming)
}

fn removals(bytes: &[u8]) -> Vec<u64> {
    check(bytes).hrd_states().iter().map(|state| state.removal / 1_000_000).collect()
}

#[test]
fn cpb_overflow() {
    let mut pictures = steady(20);
    assert_eq!(broken(&sequence(32_000, true), &pictures), []);
    pictures[3].size = Some(799);
    assert_eq!(broken(&sequence(32_000, true), &pictures), [(Rule::CpbOverflow, 4)]);
    assert_eq!(broken(&sequence(32_000, false), &pictures), []);
}

#[test]
fn cpb_underflow_at_each_schedule_and_with_low_delay() {
    let mut pictures = steady(12);
    pictures[6].size = Some(4000);
    assert_eq!(broken(&sequence(32_000, true), &pictures), []);
    pictures[6].size = Some(4001);
    assert_eq!(broken(&sequence(40_000, true), &pictures), [(Rule::CpbUnderflow, 6)]);

    let two = changed(sequence(40_000, false), |hrd| {
        (hrd.in_vps, _) = (true, hrd.schedules.insert(0, (128_000, 64_000, false)))
    });
    let schedules: Vec<_> =
        check(&two.stream(&pictures)).violations().iter().map(|v| v.schedule).collect();
    assert_eq!(schedules, [Some((Point::Nal, 1))]);

    let low_delay = changed(sequence(40_000, false), |hrd| hrd.low_delay = true);
    assert_eq!(broken(&low_delay, &pictures), []);
    assert_eq!(removals(&low_delay.stream(&pictures))[5..7], [1000, 1200]);
}

#[test]
fn initial_delay() {
    let with_delay = |cbr, delay| {
        let mut pictures = steady(4);
        pictures[3].period = Some(Period { delay, ..Period::default() });
        broken(&sequence(64_000, cbr), &pictures)
    };
    let fault = [(Rule::InitialDelay, 3)];
    assert_eq!(
        [with_delay(true, 45_000), with_delay(false, 45_000), with_delay(false, 44_999)],
        [[]; 3]
    );
    assert_eq!(
        [with_delay(true, 45_001), with_delay(false, 45_001), with_delay(true, 44_999)],
        [fault; 3]
    );
}

/// Pictures of level 2 that need 1/60 s each, on a clock of 6000 Hz.
fn at_ticks(delays: &[(u32, u32)]) -> Vec<(Rule, u64)> {
    let sequence = Sequence {
        levels: vec![60],
        dpb_size: 3,
        ..changed(sequence(64_000, false), |hrd| hrd.time_scale = 6000)
    };
    let mut pictures = timed(Picture::chain(delays.len() as i32), 45_000);
    pictures.iter_mut().zip(delays).for_each(|(picture, &delays)| picture.delays = Some(delays));
    broken(&sequence, &pictures)
}

#[test]
fn removal_interval() {
    assert_eq!(at_ticks(&[(0, 0), (100, 1)]), []);
    assert_eq!(at_ticks(&[(0, 0), (99, 1)]), [(Rule::RemovalInterval, 1)]);
}

#[test]
fn output_interval() {
    assert_eq!(at_ticks(&[(0, 50), (150, 0)]), []);
    assert_eq!(at_ticks(&[(0, 51), (150, 0)]), [(Rule::OutputInterval, 1)]);
}

#[test]
fn output_order() {
    assert_eq!(at_ticks(&[(0, 100), (100, 100)]), []);
    assert_eq!(at_ticks(&[(0, 201), (100, 100)]), [(Rule::OutputOrder, 1)]);
}

#[test]
fn dpb_overflow() {
    assert_eq!(at_ticks(&[0, 100, 200, 300].map(|removal| (removal, 300))), []);
    assert_eq!(
        at_ticks(&[0, 100, 200, 300].map(|removal| (removal, 301))),
        [(Rule::DpbOverflow, 3)]
    );
}

#[test]
fn a_keyframe_can_discard_the_pictures_that_wait() {
    let with_flag = |discards_prior| {
        let mut pictures = timed([Picture::chain(3), Picture::chain(1)].concat(), 45_000);
        pictures[..3].iter_mut().for_each(|picture| picture.delays.as_mut().unwrap().1 = 4);
        pictures[3].discards_prior = discards_prior;
        broken(&sequence(64_000, false), &pictures)
    };
    assert_eq!(with_flag(true), []);
    assert_eq!(with_flag(false), [(Rule::OutputOrder, 3)]);
}

#[test]
fn concatenation_and_new_parameters() {
    let first = sequence(64_000, false).stream(&steady(3));
    let second = |delta, delay| {
        let mut pictures = steady(2);
        pictures[0].period =
            Some(Period { delay, concatenation_delta: Some(delta), ..Period::default() });
        changed(sequence(96_000, false), |hrd| (hrd.time_scale, hrd.schedules[0].0) = (20, 70_400))
            .stream(&pictures)
    };
    assert_eq!(removals(&[first.clone(), second(4, 9000)].concat()), [500, 600, 700, 900, 950]);
    // The buffer needs a second to fill, from the end of the arrival at 0.3 s.
    let refilled = [first, second(4, 90_000)].concat();
    assert_eq!(removals(&refilled), [500, 600, 700, 1300, 1350]);
    assert_eq!(check(&refilled).broken(Check::OutputTiming), []);
}

#[test]
fn alternative_delays_apply_when_the_rasl_pictures_are_gone() {
    let mut pictures = timed(
        vec![Picture::new(21, 4, &[]), Picture::new(8, 3, &[4]), Picture::new(1, 5, &[4])],
        45_000,
    );
    pictures[0].period.as_mut().unwrap().alternative = Some((54_000, 1));
    let sequence = sequence(64_000, false);
    assert_eq!(removals(&sequence.stream(&pictures)), [500, 600, 700]);
    pictures.remove(1);
    assert_eq!(removals(&sequence.stream(&pictures)), [600, 700]);
}

#[test]
fn decoding_units_must_each_be_in_time() {
    let with_first_slice = |size| {
        let mut pictures = timed(Picture::chain(2), 9000);
        pictures[1].sub_ticks = 2;
        pictures[1].slices = vec![(0, size), (20, 0)];
        pictures[0].size = Some(800);
        let sequence = changed(sequence(64_000, true), |hrd| hrd.sub_pic = true);
        let headers =
            sequence.access_unit(&Picture { slices: vec![(0, 100)], ..pictures[1].clone() }).len()
                - 100;
        pictures[1].slices[0].1 -= headers;
        broken(&sequence, &pictures)
    };
    assert_eq!(with_first_slice(640), []);
    assert_eq!(with_first_slice(641), [(Rule::CpbUnderflow, 1)]);
}

/// Two sub-layers. Nested messages time the lower one alone, with a delay of its own.
pub fn nested_stream(nested_delay: u32) -> Vec<u8> {
    let sequence = Sequence { levels: vec![93; 2], ..sequence(64_000, false) };
    let mut pictures = steady(12);
    for picture in &mut pictures[1..] {
        picture.temporal_id = picture.poc as u8 % 2;
        picture.nal_type = 1 - picture.temporal_id;
        picture.refs = vec![(picture.poc - 1) & !1];
    }
    for picture in pictures.iter_mut().step_by(2) {
        let period =
            picture.period.as_ref().map(|_| Period { delay: nested_delay, ..Period::default() });
        let header = Bits::default().u(3, 0b111).ue(0).u(4, 0).payload();
        picture.prefix = sei(
            133,
            &[header, sequence.timing(&Picture { period, ..picture.clone() }, 0)].concat(),
        );
    }
    sequence.stream(&pictures)
}

#[test]
fn a_sub_stream_is_held_to_its_nested_timing() {
    let thinned = |delay| {
        Feed::raw(&nested_stream(delay), 4096)
            .keeping_timing()
            .with(|c| c.max_temporal_id = 0)
            .run()
    };
    assert_eq!(thinned(9000).summary.verdict(Check::OutputTiming), Verdict::Pass);
    assert_eq!(thinned(8999).broken(Check::OutputTiming), [(Rule::CpbUnderflow, 0)]);
    assert_eq!(check(&nested_stream(8999)).summary.verdict(Check::OutputTiming), Verdict::Pass);
}

#[test]
fn a_year_leaves_no_drift() {
    const TICKS: u32 = 16_000_001;
    let sequence = changed(sequence(64_000, false), |hrd| hrd.time_scale = 7);
    let mut pictures = timed(Picture::chain(16), 45_000);
    for picture in &mut pictures[1..] {
        (picture.delays, picture.period) =
            (Some((TICKS, 0)), Some(Period { delay: 45_000, ..Period::default() }));
    }
    let run = check(&[sequence.stream(&pictures), nal(37, 0, &[])].concat());
    assert_eq!(run.summary.verdict(Check::OutputTiming), Verdict::Pass);
    assert_eq!(run.hrd_states()[14].removal, SECOND / 2 + 2 * u64::from(TICKS) * SECOND);
}

#[test]
fn use_alt_cpb_params_flag_overrules_what_follows() {
    let first_removal = |nal_type, flag, has_rasl: bool| {
        let mut pictures = timed(
            vec![
                Picture::new(nal_type, 4, &[]),
                Picture::new(8, 3, &[4]),
                Picture::new(1, 5, &[4]),
            ],
            45_000,
        );
        let period = pictures[0].period.as_mut().unwrap();
        (period.alternative, period.use_alt_cpb_params) = (Some((54_000, 1)), flag);
        pictures.retain(|picture| has_rasl || picture.nal_type != 8);
        removals(&sequence(64_000, false).stream(&pictures))[0]
    };
    for nal_type in [16, 21] {
        for (flag, expected) in
            [(None, [500, 600]), (Some(false), [500; 2]), (Some(true), [600; 2])]
        {
            let found = [true, false].map(|has_rasl| first_removal(nal_type, flag, has_rasl));
            assert_eq!(found, expected, "type {nal_type}, {flag:?}");
        }
    }
    // The type BLA_W_RADL says itself that the RASL pictures are gone.
    assert_eq!(first_removal(17, Some(false), false), 600);
}

/// Fields or frames of two ticks.
fn at_fixed_rate(spans_sequences: bool) -> Sequence {
    changed(sequence(64_000, false), |hrd| hrd.fixed_rate = Some((2, spans_sequences)))
}

/// Each is shown as it is decoded.
fn shown_at(pictures: Vec<Picture>, ticks: &[u32]) -> Vec<Picture> {
    let mut pictures = timed(pictures, 45_000);
    pictures.iter_mut().zip(ticks).for_each(|(picture, &at)| picture.delays = Some((at, 0)));
    pictures
}

#[test]
fn a_fixed_rate_counts_what_each_pic_struct_shows() {
    for (pic_struct, periods) in (0..).zip([1, 1, 1, 2, 2, 3, 3, 2, 3, 1, 1, 1, 1]) {
        let field_seq = matches!(pic_struct, 1 | 2 | 9..);
        let sequence = Sequence { has_pic_struct: true, field_seq, ..at_fixed_rate(true) };
        let lasting = |ticks| {
            let mut pictures = shown_at(Picture::chain(2), &[0, ticks]);
            pictures[0].pic_struct = pic_struct;
            broken(&sequence, &pictures)
        };
        assert_eq!(lasting(2 * periods), [], "pic_struct {pic_struct}");
        for ticks in [2 * periods - 1, 2 * periods + 1] {
            assert_eq!(lasting(ticks), [(Rule::FixedRate, 1)], "pic_struct {pic_struct}");
        }
    }
}

#[test]
fn a_fixed_rate_spans_sequences_only_if_it_says_so() {
    let pictures = |last| shown_at([Picture::chain(2), Picture::chain(1)].concat(), &[0, 2, last]);
    assert_eq!(broken(&at_fixed_rate(true), &pictures(4)), []);
    assert_eq!(broken(&at_fixed_rate(true), &pictures(5)), [(Rule::FixedRate, 2)]);
    assert_eq!(broken(&at_fixed_rate(false), &pictures(5)), []);
    let within = shown_at(Picture::chain(3), &[0, 2, 5]);
    assert_eq!(broken(&at_fixed_rate(false), &within), [(Rule::FixedRate, 2)]);
    assert_eq!(broken(&sequence(64_000, false), &within), []);
}

#[test]
fn the_later_of_two_sequences_says_whether_a_fixed_rate_spans_them() {
    let joined = |earlier_spans, later_spans, last| {
        let pictures = shown_at([Picture::chain(2), Picture::chain(1)].concat(), &[0, 2, last]);
        let earlier = at_fixed_rate(earlier_spans).stream(&pictures[..2]);
        let later = at_fixed_rate(later_spans).stream(&pictures[2..]);
        check(&[earlier, later].concat()).broken(Check::OutputTiming)
    };
    assert_eq!(joined(false, true, 4), []);
    assert_eq!(joined(false, true, 5), [(Rule::FixedRate, 2)]);
    assert_eq!(joined(true, false, 5), []);
}

#[test]
fn a_fixed_rate_holds_for_pictures_shown_after_the_last_removal() {
    let with_delay = |delay| {
        let mut pictures = timed(Picture::chain(2), 45_000);
        (pictures[0].delays, pictures[1].delays) = (Some((0, 2)), Some((2, delay)));
        broken(&at_fixed_rate(true), &pictures)
    };
    assert_eq!(with_delay(2), []);
    assert_eq!(with_delay(3), [(Rule::FixedRate, 1)]);
}

#[test]
fn x265_doubles_frames_but_not_their_delays() {
    let rules = |pic_struct| {
        let options = format!("hrd=1:vbv-maxrate=500:vbv-bufsize=500:pic-struct={pic_struct}");
        let run = check(&std::fs::read(&encoded(SMALL, 30, 12, &options, "h265").0).unwrap());
        assert_ne!(run.summary.verdict(Check::OutputTiming), Verdict::Unchecked);
        run.violations().iter().map(|violation| violation.rule).collect::<Vec<_>>()
    };
    assert_eq!(rules(0), []);
    assert_eq!(rules(7), [Rule::FixedRate]);
}

#[test]
fn a_limit_that_removes_nothing_leaves_the_timing_checked() {
    let verdict = |last_size, last_sub_layer| {
        let mut pictures = steady(8);
        (pictures[7].size, pictures[7].temporal_id) = (Some(last_size), last_sub_layer);
        pictures.push(Picture { delays: Some((20, 0)), ..Picture::new(1, 8, &[6]) });
        let bytes = Sequence { levels: vec![93; 2], ..sequence(64_000, false) }.stream(&pictures);
        let run = Feed::raw(&bytes, 4096).keeping_timing().with(|c| c.max_temporal_id = 0).run();
        run.summary.verdict(Check::OutputTiming)
    };
    assert_eq!(verdict(4000, 0), Verdict::Pass);
    assert_eq!(verdict(4001, 0), Verdict::Fail);
    assert_eq!(verdict(4000, 1), Verdict::Unchecked);
}

// SPDX-License-Identifier: MPL-2.0

//! Each rule of `output-order`, just met and just broken.

use hevcthin_core::{Check, Rule};
use hevcthin_testing::core::check;
use hevcthin_testing::nals;
use hevcthin_testing::streams::fault;
use hevcthin_testing::synthetic::{Hrd, Picture, Sequence, nal};

fn broken(sequence: Sequence, pictures: &[Picture]) -> Vec<(Rule, u64)> {
    check(&sequence.stream(pictures)).broken(Check::OutputOrder)
}

fn idr() -> Picture {
    Picture::new(19, 0, &[])
}

#[test]
fn missing_reference() {
    let third_uses = |poc| {
        broken(Sequence::default(), &[idr(), Picture::new(1, 2, &[0]), Picture::new(1, 3, &[poc])])
    };
    assert_eq!(third_uses(2), []);
    assert_eq!(third_uses(1), [(Rule::MissingReference, 2)]);
}

#[test]
fn dpb_overflow() {
    let pictures = [
        idr(),
        Picture::new(1, 1, &[0]),
        Picture::new(1, 2, &[0, 1]),
        Picture::new(1, 3, &[0, 1, 2]),
    ];
    let with_size = |dpb_size| broken(Sequence { dpb_size, ..Sequence::default() }, &pictures);
    assert_eq!(with_size(4), []);
    assert_eq!(with_size(3), [(Rule::DpbOverflow, 3)]);
}

#[test]
fn output_order() {
    let mut pictures = [
        idr(),
        Picture::new(1, 4, &[0]),
        Picture::new(1, 2, &[0, 4]),
        Picture::new(0, 1, &[0, 2, 4]),
    ];
    let with_reorder = |reorder, pictures: &[Picture]| {
        broken(Sequence { reorder, ..Sequence::default() }, pictures)
    };
    assert_eq!(with_reorder(2, &pictures), []);
    assert_eq!(with_reorder(1, &pictures), [(Rule::OutputOrder, 3)]);
    pictures[1].is_output = false;
    assert_eq!(with_reorder(1, &pictures), []);
}

#[test]
fn a_cra_picture_starts_afresh_only_after_an_end_of_sequence() {
    let sequence = Sequence { reorder: 1, ..Sequence::default() };
    let second = sequence.stream(&[Picture::new(21, 2, &[]), Picture::new(8, 1, &[2, -4])]);
    let joined_by = |glue: Vec<u8>| {
        check(&[sequence.stream(&Picture::chain(9)), glue, second.clone()].concat())
            .broken(Check::OutputOrder)
    };
    assert_eq!(joined_by(nal(36, 0, &[])), []);
    assert_eq!(joined_by(Vec::new()), [(Rule::OutputOrder, 9), (Rule::MissingReference, 10)]);
}

#[test]
fn au_exceeds_cpb() {
    let hrd = Hrd { schedules: vec![(64_000, 16_000, false)], time_scale: 30, ..Hrd::default() };
    let signalled = |size| {
        broken(
            Sequence { hrd: Some(hrd.clone()), ..Sequence::default() },
            &[Picture { size: Some(size), ..idr() }],
        )
    };
    assert_eq!(signalled(2000), []);
    assert_eq!(signalled(2001), [(Rule::AuExceedsCpb, 0)]);

    let by_level = |size| {
        broken(
            Sequence { levels: vec![30], ..Sequence::default() },
            &[Picture { slices: vec![(0, size)], ..idr() }],
        )
    };
    assert_eq!(by_level(350_000 / 8), []);
    assert_eq!(by_level(350_000 / 8 + 1), [(Rule::AuExceedsCpb, 0)]);
}

#[test]
fn syntax() {
    let sequence = Sequence::default();
    let slice = sequence.access_unit(&Picture::new(1, 1, &[0]));
    let ending_with = |tail: &[u8]| {
        check(&[&sequence.access_unit(&idr()), tail].concat()).broken(Check::OutputOrder)
    };
    assert_eq!(ending_with(&slice), []);
    assert_eq!(ending_with(&slice[..7]), [(Rule::Syntax, 1)]);
}

#[test]
fn a_parameter_set_ends_with_its_trailing_bits() {
    let hrd = Hrd { schedules: vec![(64_000, 64_000, false)], time_scale: 30, ..Hrd::default() };
    let with_vui = Sequence { hrd: Some(hrd), ..Sequence::default() };
    let flaws: [fn(&mut Vec<u8>); 3] = [
        |set| set.last_mut().into_iter().for_each(|last| *last &= *last - 1),
        |set| _ = set.pop(),
        |set| set.push(0x80),
    ];
    for sequence in [Sequence::default(), with_vui] {
        let bytes = sequence.stream(&Picture::chain(1));
        assert_eq!(check(&bytes).broken(Check::OutputOrder), []);
        for set in 0..3 {
            for (at, flaw) in flaws.iter().enumerate() {
                let mut units: Vec<_> = nals::split(&bytes).into_iter().map(Vec::from).collect();
                flaw(&mut units[set]);
                // An intact stream follows, since one without any picture is an error.
                let run = check(&[nals::join(units), bytes.clone()].concat());
                assert_eq!(
                    run.broken(Check::OutputOrder),
                    [(Rule::Syntax, 0)],
                    "set {set}, flaw {at}"
                );
            }
        }
    }
    let run = check(&std::fs::read(fault("sps-cut-short.h265")).unwrap());
    assert_eq!(run.broken(Check::OutputOrder).first(), Some(&(Rule::Syntax, 0)));
}

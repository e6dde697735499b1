// SPDX-License-Identifier: MPL-2.0

//! Each constraint of `reference-structure` and `duplicate-poc`, just met and just broken.

use hevcthin_core::{Check, Rule, Verdict};
use hevcthin_testing::clips::make;
use hevcthin_testing::concurrently;
use hevcthin_testing::core::{Feed, Thinned, check};
use hevcthin_testing::streams::fault;
use hevcthin_testing::synthetic::{Picture, Sequence};

const TRAIL_N: u8 = 0;
const TRAIL: u8 = 1;
const TSA: u8 = 3;
const STSA: u8 = 5;
const RADL: u8 = 7;
const RASL: u8 = 9;
const BLA_W_LP: u8 = 16;
const BLA_W_RADL: u8 = 17;
const BLA_N_LP: u8 = 18;
const IDR_W_RADL: u8 = 19;
const IDR_N_LP: u8 = 20;
const CRA: u8 = 21;

/// Roomy enough for no other rule to apply.
fn sequence() -> Sequence {
    Sequence {
        levels: vec![93; 3],
        dpb_size: 8,
        reorder: 5,
        temporal_nesting: false,
        ..Sequence::default()
    }
}

fn base(nal_type: u8, poc: i32, refs: &[i32]) -> Picture {
    Picture::new(nal_type, poc, refs)
}

fn upper(temporal_id: u8, nal_type: u8, poc: i32, refs: &[i32]) -> Picture {
    Picture { temporal_id, ..base(nal_type, poc, refs) }
}

fn keeping(kept: &[i32], picture: Picture) -> Picture {
    Picture { kept: kept.into(), ..picture }
}

/// The pictures follow an IDR picture.
fn run_in(sequence: &Sequence, pictures: &[Picture]) -> Thinned {
    check(&sequence.stream(&[&[base(IDR_W_RADL, 0, &[])], pictures].concat()))
}

fn run(pictures: &[Picture]) -> Thinned {
    run_in(&sequence(), pictures)
}

#[track_caller]
fn assert_legal(run: Thinned) {
    assert_eq!(
        (run.summary.verdict(Check::OutputOrder), run.violations()),
        (Verdict::Pass, vec![])
    );
}

/// The last picture breaks `rule`, and nothing else is wrong.
#[track_caller]
fn assert_breaks(run: &Thinned, rule: Rule, words: &str) {
    let last = run.summary.aus_in - 1;
    assert_eq!(run.broken(Check::OutputOrder), [(rule, last)], "{words}: {:?}", run.violations());
    let text = &run.violations()[0].text;
    assert!(text.contains(words), "{text}");
}

#[track_caller]
fn assert_edge(words: &str, [met, broken]: [Thinned; 2]) {
    assert_legal(met);
    assert_breaks(&broken, Rule::ReferenceStructure, words);
}

#[test]
fn no_prediction_from_a_higher_sub_layer() {
    let from = |own| run(&[upper(2, TRAIL, 1, &[0]), upper(own, TRAIL, 2, &[1])]);
    assert_edge("POC 2 predicts from a higher sub-layer (POC 1)", [2, 1].map(from));
    assert_legal(run(&[upper(2, TRAIL, 1, &[0]), keeping(&[1], base(TRAIL, 2, &[0]))]));
}

#[test]
fn a_non_reference_picture_serves_only_higher_sub_layers() {
    let from = |own| run(&[upper(1, TRAIL_N, 1, &[0]), upper(own, TRAIL, 2, &[1])]);
    assert_edge("typed as non-reference (POC 1)", [2, 1].map(from));
    assert_legal(run(&[base(TRAIL_N, 1, &[0]), keeping(&[1], base(TRAIL, 2, &[0]))]));
}

#[test]
fn a_tsa_picture_keeps_only_lower_sub_layers() {
    let keeps = |other| run(&[upper(other, TRAIL, 1, &[0]), keeping(&[1], upper(1, TSA, 2, &[0]))]);
    assert_edge("is a TSA picture, but keeps", [0, 1].map(keeps));
    assert_edge("is a TSA picture, but keeps", [0, 2].map(keeps));
}

#[test]
fn an_stsa_picture_cuts_its_own_sub_layer() {
    let uses = |other| run(&[upper(other, TRAIL, 1, &[0]), upper(1, STSA, 2, &[1])]);
    assert_edge("is an STSA picture, but predicts", [0, 1].map(uses));

    let across = |own| {
        run(&[
            upper(1, TRAIL, 1, &[0]),
            keeping(&[1], upper(1, STSA, 2, &[0])),
            upper(own, TRAIL, 3, &[1, 2]),
        ])
    };
    assert_edge("across an STSA picture of its sub-layer (POC 1)", [2, 1].map(across));
}

#[test]
fn temporal_nesting() {
    let across = |temporal_nesting, between| {
        run_in(
            &Sequence { temporal_nesting, ..sequence() },
            &[
                upper(1, TRAIL, 1, &[0]),
                keeping(&[1], upper(between, TRAIL, 2, &[0])),
                upper(2, TRAIL, 3, &[1]),
            ],
        )
    };
    assert_edge("breaks temporal nesting", [across(true, 1), across(true, 0)]);
    assert_legal(across(false, 0));
}

#[test]
fn a_radl_picture_needs_nothing_from_before_its_keyframe() {
    let uses = |poc| run(&[base(CRA, 8, &[0]), base(RASL, 4, &[0, 8]), base(RADL, 6, &[poc])]);
    assert_edge("is a RADL picture, but predicts", [8, 4].map(uses));
    assert_edge("is a RADL picture, but predicts", [8, 0].map(uses));
    assert_legal(run(&[base(RADL, -2, &[0]), base(RADL, -1, &[-2, 0])]));
}

#[test]
fn a_trailing_picture_keeps_nothing_from_before_its_keyframe() {
    let keeps = |kept: &[i32]| {
        run(&[
            base(CRA, 8, &[0]),
            keeping(&[0], base(RADL, 6, &[8])),
            keeping(kept, base(TRAIL, 9, &[8])),
        ])
    };
    assert_edge("is a trailing picture, but keeps", [keeps(&[]), keeps(&[0])]);
    assert_edge("is a trailing picture, but keeps", [keeps(&[]), keeps(&[6])]);
}

#[test]
fn the_references_of_a_cra_picture() {
    let unused = base(CRA, 8, &[0]);
    let used = Picture { refs: vec![0], kept: vec![], ..unused.clone() };
    assert_edge("marks a reference as used", [run(&[unused]), run(&[used])]);

    let keeps = |poc| run(&[base(CRA, 8, &[0]), base(CRA, 16, &[poc])]);
    assert_edge("from before the previous IRAP picture (POC 0)", [8, 0].map(keeps));
}

#[test]
fn leading_pictures_are_those_shown_before_their_keyframe() {
    let at = |nal_type, poc| run(&[base(CRA, 8, &[]), base(nal_type, poc, &[8])]);
    assert_edge("not typed as leading", [at(TRAIL, 9), at(TRAIL, 7)]);
    for leading in [RADL, RASL] {
        assert_edge("shown after its IRAP picture", [at(leading, 7), at(leading, 9)]);
    }
}

#[test]
fn only_a_second_field_may_come_before_the_leading_pictures() {
    let after = |field_seq, count| {
        let trailing = (1..=count).map(|poc| base(TRAIL, poc, &[0]));
        let pictures: Vec<_> = trailing.chain([base(RADL, -1, &[0])]).collect();
        run_in(&Sequence { field_seq, ..sequence() }, &pictures)
    };
    assert_edge("decoded after a trailing one", [after(false, 0), after(false, 1)]);
    assert_edge("decoded after a trailing one", [after(true, 1), after(true, 2)]);

    let second_field = |picture| {
        run_in(&Sequence { field_seq: true, ..sequence() }, &[base(CRA, 8, &[0]), picture])
    };
    let pictures = [keeping(&[0], base(TRAIL, 9, &[8])), base(TRAIL, 9, &[0, 8])];
    assert_edge("is a trailing picture, but keeps", pictures.map(second_field));
}

#[test]
fn the_type_of_a_keyframe_says_which_leading_pictures_it_has() {
    for (keyframe, allowed) in [
        (CRA, &[RADL, RASL][..]),
        (BLA_W_LP, &[RADL, RASL]),
        (BLA_W_RADL, &[RADL]),
        (IDR_W_RADL, &[RADL]),
        (BLA_N_LP, &[]),
        (IDR_N_LP, &[]),
    ] {
        let poc = if matches!(keyframe, IDR_W_RADL | IDR_N_LP) { 0 } else { 8 };
        for (leading, name) in [(RADL, "RADL"), (RASL, "RASL")] {
            let run = run(&[base(keyframe, poc, &[]), base(leading, poc - 1, &[poc])]);
            let words = format!("{name} picture, which the type of its IRAP picture rules out");
            match allowed.contains(&leading) {
                true => assert_legal(run),
                false => assert_breaks(&run, Rule::ReferenceStructure, &words),
            }
        }
    }
}

#[test]
fn the_output_order_around_a_keyframe() {
    let second = |first, nal_type, poc| {
        run(&[base(CRA, 8, &[]), base(first, 5, &[8]), base(nal_type, poc, &[8])])
    };
    let words = "a RASL picture shown after a RADL picture";
    assert_edge(words, [second(RASL, RADL, 6), second(RASL, RADL, 4)]);
    assert_edge(words, [second(RADL, RASL, 4), second(RADL, RASL, 6)]);

    let rasl = |poc| run(&[base(CRA, 4, &[]), base(CRA, 8, &[]), base(RASL, poc, &[8])]);
    assert_edge("shown before the previous IRAP picture", [5, 3].map(rasl));

    let radl = |poc| run(&[base(TRAIL, 4, &[0]), base(CRA, 8, &[]), base(RADL, poc, &[8])]);
    assert_edge("shown before a picture that precedes its IRAP picture", [5, 3].map(radl));

    let cra =
        |is_output, poc| run(&[Picture { is_output, ..base(TRAIL, 4, &[0]) }, base(CRA, poc, &[])]);
    assert_edge("shown before a picture that was decoded earlier", [cra(true, 5), cra(true, 3)]);
    assert_legal(cra(false, 3));
}

#[test]
fn types_that_belong_to_certain_sub_layers() {
    for nal_type in [TSA, STSA] {
        let at = |temporal_id| run(&[upper(temporal_id, nal_type, 1, &[])]);
        assert_edge("TSA or STSA picture in sub-layer 0", [1, 0].map(at));
    }
    let at = |temporal_id| run(&[upper(temporal_id, CRA, 1, &[])]);
    assert_edge("IRAP picture outside sub-layer 0", [0, 1].map(at));
}

/// The second slice of a picture has the header of `second`. As whole access units, and raw.
fn with_second_slice(second: Picture) -> [Thinned; 2] {
    let units = [
        sequence().stream(&[base(IDR_W_RADL, 0, &[])]),
        sequence().stream(&[base(TRAIL, 1, &[0]), Picture { slices: vec![(20, 0)], ..second }]),
    ];
    [Feed::aligned(&units).run(), check(&units.concat())]
}

#[track_caller]
fn assert_slices_differ(second: Picture, words: &str) {
    for run in with_second_slice(second) {
        assert_breaks(&run, Rule::ReferenceStructure, words);
    }
}

#[test]
fn the_slices_of_a_picture_have_one_poc_and_reference_set() {
    with_second_slice(base(TRAIL, 1, &[0])).into_iter().for_each(assert_legal);
    assert_slices_differ(base(TRAIL, 2, &[1]), "differ in their POC");
    for second in [base(TRAIL, 1, &[]), keeping(&[0], base(TRAIL, 1, &[]))] {
        assert_slices_differ(second, "differ in their reference picture set");
    }
}

#[test]
fn the_slices_of_a_picture_have_one_type_and_sub_layer() {
    for second in [base(TRAIL_N, 1, &[0]), upper(1, TRAIL, 1, &[0])] {
        assert_slices_differ(second, "differ in their NAL unit type or sub-layer");
    }
}

#[test]
fn a_poc_occurs_once_in_a_sequence() {
    let last = |poc| run(&[base(TRAIL, 2, &[0]), base(TRAIL, 4, &[0]), base(TRAIL, poc, &[0])]);
    assert_legal(last(3));
    assert_breaks(&last(2), Rule::DuplicatePoc, "has POC 2 too");
    assert_breaks(&last(4), Rule::DuplicatePoc, "has POC 4 too");
    assert_legal(run(&[base(TRAIL, 1, &[0]), base(IDR_N_LP, 0, &[]), base(TRAIL, 1, &[0])]));
}

#[test]
fn a_poc_step_stays_below_half_the_range() {
    let to = |poc| run(&[base(TRAIL, poc, &[0])]);
    assert_legal(to(127));
    assert_breaks(&to(128), Rule::DuplicatePoc, "a step of 128");
    assert_eq!(to(128).violations()[0].value_and_limit, Some((128, 127)));

    let past = |nal_type| run(&[base(nal_type, 1, &[0]), base(TRAIL, 128, &[])]);
    assert_legal(past(TRAIL));
    assert_breaks(&past(TRAIL_N), Rule::DuplicatePoc, "a step of 128");
}

#[test]
fn edited_files_break_their_rule_and_no_other() {
    for (name, rule, words) in [
        ("reference-in-higher-layer.h265", Rule::ReferenceStructure, "higher sub-layer"),
        ("referenced-typed-n.h265", Rule::ReferenceStructure, "typed as non-reference"),
        ("duplicate-poc.h265", Rule::DuplicatePoc, "has POC"),
    ] {
        let run = check(&std::fs::read(fault(name)).unwrap());
        let found = run.violations();
        assert!(found.iter().any(|v| v.text.contains(words)), "{name}: {found:?}");
        assert!(found.iter().all(|v| v.rule == rule), "{name}: {found:?}");
    }
}

#[test]
fn the_presets_and_tunes_of_x265_raise_no_alarm() {
    let presets = "ultrafast superfast veryfast faster fast medium slow slower veryslow placebo";
    let tunes = "psnr ssim grain zerolatency fastdecode animation";
    let settings = [
        "temporal-layers=1",
        "open-gop=0:radl=2:min-keyint=10",
        "intra-refresh=1",
        "interlace=tff",
    ];
    let cases = (presets.split(' ').map(|preset| (format!("-preset {preset}"), "")))
        .chain(tunes.split(' ').map(|tune| (format!("-tune {tune}"), "")))
        .chain(settings.map(|setting| (String::new(), setting)));
    concurrently(cases, |(option, setting)| {
        let file = make(
            "-f lavfi -i testsrc2=size=64x64:rate=30",
            &format!(
                "-frames:v 24 -pix_fmt yuv420p -c:v libx265 {option} -x265-params keyint=10:log-level=error:{setting}"
            ),
            "h265",
        );
        assert_legal(check(&std::fs::read(&file.0).unwrap()));
    });
}

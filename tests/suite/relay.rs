// SPDX-License-Identifier: MPL-2.0

//! Thinning by NAL unit headers alone, and the POC in delimiters.

use crate::support::pipeline::{launch, source, thin};
use hevcthin_testing::ffmpeg::Trace;
use hevcthin_testing::judges::Panel;
use hevcthin_testing::nals::DELIMITER;
use hevcthin_testing::streams::stream;
use hevcthin_testing::{TempPath, nals};

#[test]
fn insert_writes_the_stored_format() {
    let without_pic_type = |nal: &[u8]| -> Vec<u8> {
        let is_delimiter = nals::nal_type(nal) == DELIMITER;
        let places =
            (0..nal.len()).filter(|&at| !(is_delimiter && nal[..=at].ends_with(&[0, 0, 3])));
        places.map(|at| if is_delimiter && at == 2 { nal[at] & 0x1f } else { nal[at] }).collect()
    };
    let (_, passed) = thin(&stream("hm-4-layers-open-gop").path, "delimiter-poc=insert");
    let [written, stored] = [passed.bytes(), stream("delimiters-with-poc").bytes]
        .map(|bytes| nals::split(&bytes).into_iter().map(without_pic_type).collect::<Vec<_>>());
    assert!(written == stored);
}

#[test]
fn insert_then_a_relay_then_strip_gives_a_standard_stream() {
    for name in [
        "hm-4-layers-open-gop",
        "hm-5-layers-closed-gop",
        "x265-default-open-gop",
        "kvazaar-no-layers",
    ] {
        for properties in
            ["max-temporal-id=1", "drop-aus=2,40", "keep=keyframes", "max-framerate=8/1"]
        {
            let stream = stream(name);
            let (_, passed) = launch(&format!(
                "{} ! hevcthin delimiter-poc=insert ! hevcthin inspect=nal-headers {properties} \
                 ! hevcthin name=thin delimiter-poc=strip fail-on-violation=true ! fakesink",
                source(&stream.path)
            ));
            let bytes = passed.bytes();
            Panel::SystemOnly.assert_promise(
                &stream.path,
                &[&bytes],
                passed.buffers.len(),
                &format!("{name} {properties}"),
            );
            assert_eq!(
                Trace::of(&TempPath::holding(&bytes).0).values("pic_type").len(),
                passed.buffers.len()
            );
            assert!(
                nals::split(&bytes)
                    .iter()
                    .all(|nal| nals::nal_type(nal) != DELIMITER || nal.len() == 3)
            );
        }
    }
}

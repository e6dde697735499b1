// SPDX-License-Identifier: MPL-2.0

//! Thinning by temporal sub-layer.

use crate::support::pipeline::{BYTE_STREAM, launch, source, thin};
use hevcthin_testing::core::Feed;
use hevcthin_testing::judges::{Panel, assert_promise};
use hevcthin_testing::nals;
use hevcthin_testing::streams::{bundled, extra, extra_files, intact, stream};

#[test]
fn default_properties_change_no_byte_at_any_block_size() {
    for stream in bundled().into_iter().chain(extra()).chain([stream("n0094-proposed-syntax")]) {
        for block_size in [1, 2, 3, 187, 4096, 1 << 20]
            .into_iter()
            .filter(|size| size * 70_000 > stream.bytes.len())
        {
            let run = Feed::raw(&stream.bytes, block_size).run();
            assert!(run.bytes == stream.bytes, "{stream:?} in blocks of {block_size}");
            let sizes = run.units.iter().map(|unit| unit.bytes.len());
            assert!(
                stream.rows.is_empty() || sizes.eq(stream.rows.iter().map(|row| row.bytes)),
                "{stream:?}"
            );
        }
        assert!(thin(&stream.path, "").1.bytes() == stream.bytes, "{stream:?}");
    }
}

#[test]
fn pocs_match_the_tables() {
    for stream in bundled().into_iter().chain(extra()) {
        let (said, _) = thin(&stream.path, "post-aus=true");
        let pocs = said.named("au").into_iter().map(|au| au.get::<i64>("poc").unwrap());
        assert!(pocs.eq(stream.rows.iter().map(|row| row.poc)), "{stream:?}");
    }
}

#[test]
fn each_sub_layer_leaves_exactly_its_access_units() {
    for stream in intact().into_iter().chain(extra()) {
        for limit in 0..stream.top() {
            let wanted = stream.indices(|row| row.temporal_id <= limit);
            let units = stream.access_units();
            let (said, passed) =
                thin(&stream.path, &format!("max-temporal-id={limit} timing-info=keep"));
            let bytes = passed.bytes();
            assert_eq!(passed.buffers.len(), wanted.len(), "{stream:?} up to {limit}");
            // Only the header of a slice segment may change, where it names a removed picture.
            for (&au, buffer) in wanted.iter().zip(&passed.buffers) {
                let (before, after) = (units[au as usize], buffer.map_readable().unwrap());
                let what = format!("{stream:?} up to {limit}, access unit {au}");
                assert_eq!(nals::types(before), nals::types(&after), "{what}");
                assert!(nals::without_slices(before) == nals::without_slices(&after), "{what}");
            }
            assert_promise(
                &stream.path,
                &bytes,
                wanted.len(),
                &format!("{stream:?} up to {limit}"),
            );
            assert_eq!(
                (said.count("aus-out"), said.count("bytes-out")),
                (wanted.len(), bytes.len())
            );
            assert_eq!(said.text("output-order"), thin(&stream.path, "").0.text("output-order"));
        }
    }
}

#[test]
fn container_files_pass_and_thin() {
    for path in extra_files(&["mp4", "mov", "ts"]) {
        for properties in [
            "",
            "max-temporal-id=0",
            "keep=referenced lookahead=16",
            "keep=keyframes",
            "drop-aus=2",
        ] {
            let (said, passed) = launch(&format!(
                "{} ! hevcthin {properties} ! {BYTE_STREAM} ! identity name=thin ! fakesink",
                source(&path)
            ));
            // `h265parse` puts SEI before the first parameter sets, where FFmpeg cannot read it.
            let bytes = passed.bytes();
            let bytes = nals::join(
                nals::split(&bytes).into_iter().skip_while(|nal| nals::nal_type(nal) == 39),
            );
            let panel =
                if path.ends_with("multiview.mov") { Panel::SystemOnly } else { Panel::All };
            panel.assert_promise(
                &path,
                &[&bytes],
                said.count("aus-out"),
                &format!("{path:?} {properties}"),
            );
            assert_eq!(said.text("output-order"), "pass");
            assert!(!properties.is_empty() || said.count("bytes-in") == said.count("bytes-out"));
        }
    }
}

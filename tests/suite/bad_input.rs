// SPDX-License-Identifier: MPL-2.0

//! The errors for input that the element cannot take.

use crate::support::pipeline::{Rig, launch, source, try_launch};
use hevcthin_testing::streams::stream;
use hevcthin_testing::{TempPath, ffmpeg};

fn error_for(file: &TempPath) -> String {
    let (said, passed) =
        try_launch(&format!("filesrc location={file} ! hevcthin name=thin ! fakesink"));
    assert!(passed.buffers.is_empty());
    said.error.expect("no error")
}

#[test]
fn other_formats_are_named_with_their_remedy() {
    let input = source(&stream("x265-2-layers").path);
    for (muxer, name, remedy) in [
        ("mp4mux", "MP4", "qtdemux"),
        ("matroskamux", "Matroska", "matroskademux"),
        ("mpegtsmux", "MPEG-TS", "tsdemux"),
    ] {
        let file = TempPath::new("bin");
        launch(&format!("{input} ! hevcthin ! h265parse ! {muxer} ! filesink location={file}"));
        let error = error_for(&file);
        assert!(error.contains(name) && error.contains(remedy), "{error}");
    }
    let h264 = TempPath::new("h264");
    ffmpeg::run(
        "ffmpeg",
        "-nostdin -f lavfi -i testsrc=size=64x64:duration=1 -pix_fmt yuv420p",
        &h264.0,
        "",
    );
    assert!(error_for(&h264).contains("H.264"));
    assert!(error_for(&TempPath::holding("Grüße\n".repeat(3000).as_bytes())).contains("text"));
    assert!(error_for(&TempPath::holding(b"")).contains("empty"));
}

#[test]
fn bad_codec_data_is_an_error() {
    let rig =
        Rig::with_caps("", "video/x-h265,stream-format=hvc1,alignment=au,codec_data=(buffer)0102");
    assert!(rig.said().error.unwrap().contains("codec_data"));
}

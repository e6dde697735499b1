// SPDX-License-Identifier: MPL-2.0

//! Files that FFmpeg makes, so that their timestamps owe nothing to the element.

use super::{TempPath, ffmpeg};

pub const SMALL: &str = "160x96";

/// Options of x265.
pub const P_ONLY: &str = "bframes=0";
pub const B_FRAMES: &str = "bframes=3:b-adapt=0";

pub fn make(inputs: &str, output_options: &str, extension: &str) -> TempPath {
    let file = TempPath::new(extension);
    let output =
        ffmpeg::run("ffmpeg", &format!("-nostdin -v error {inputs} {output_options}"), &file.0, "");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    file
}

/// No two pictures are alike. `options` are x265's, joined by colons. Unless they say otherwise,
/// there is a keyframe every second.
pub fn encoded(
    size: &str,
    framerate: u32,
    pictures: u32,
    options: &str,
    extension: &str,
) -> TempPath {
    encoded_as("yuv420p", size, framerate, pictures, options, extension)
}

pub fn encoded_as(
    pixel_format: &str,
    size: &str,
    framerate: u32,
    pictures: u32,
    options: &str,
    extension: &str,
) -> TempPath {
    make(
        &format!("-f lavfi -i testsrc2=size={size}:rate={framerate}"),
        &format!(
            "-frames:v {pictures} -pix_fmt {pixel_format} -c:v libx265 -preset ultrafast -tag:v hvc1 \
             -x265-params keyint={framerate}:scenecut=0:info=0:log-level=error:{options}"
        ),
        extension,
    )
}

pub fn with_audio(video: &TempPath) -> TempPath {
    let seconds = ffmpeg::duration(&video.0);
    make(&format!("-i {video} -f lavfi -i sine=duration={seconds}"), "-c:v copy -c:a aac", "mp4")
}

pub fn remuxed(video: &TempPath, extension: &str) -> TempPath {
    make(&format!("-i {video}"), "-c copy", extension)
}

pub fn slowed(video: &TempPath, factor: f64) -> TempPath {
    let scaled = format!("setts=pts=PTS*{factor}:dts=DTS*{factor}:duration=DURATION*{factor}");
    make(&format!("-i {video}"), &format!("-c copy -bsf:v {scaled}"), "mp4")
}

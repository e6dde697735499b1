// SPDX-License-Identifier: MPL-2.0

//! Pictures that show their own number, as ten bars with the lowest bit on the left.

use hevcthin_testing::clips::{SMALL, make};
use hevcthin_testing::{TempPath, ffmpeg};
use std::path::Path;

pub const FPS: f64 = 30.0;
pub const PICTURES: u32 = 120;
const WIDTH: usize = 160;
const HEIGHT: usize = 96;
const BAR_WIDTH: usize = 16;

/// An MP4 file with a keyframe each second. `structure` has options of x265.
pub fn film(structure: &str) -> TempPath {
    let bars =
        format!("geq=lum=16+219*mod(floor(N/pow(2\\,floor(X/{BAR_WIDTH})))\\,2):cb=128:cr=128");
    make(
        &format!("-f lavfi -i nullsrc=size={SMALL}:rate={FPS}"),
        &format!(
            "-vf {bars} -frames:v {PICTURES} -pix_fmt yuv420p -c:v libx265 -preset ultrafast \
             -tag:v hvc1 -x265-params keyint=30:scenecut=0:info=0:log-level=error:{structure}"
        ),
        "mp4",
    )
}

/// `picture` starts with its luma, of one byte to a sample.
pub fn number_on(picture: &[u8]) -> u32 {
    let bars = picture[..WIDTH].chunks(BAR_WIDTH).enumerate();
    bars.map(|(bit, bar)| u32::from(bar[BAR_WIDTH / 2] > 128) << bit).sum()
}

/// The number and the time of each picture that FFmpeg decodes.
pub fn decode(input: &Path) -> Vec<(u32, f64)> {
    let after = "-an -vf showinfo=checksum=0 -fps_mode passthrough -pix_fmt gray -f rawvideo -";
    let output = ffmpeg::run("ffmpeg", "-nostdin -threads 1 -copyts -i", input, after);
    let log = String::from_utf8_lossy(&output.stderr);
    let time = |text: &str| text.split_whitespace().next().unwrap().parse::<f64>().unwrap();
    let times = log.split(" pts_time:").skip(1).map(time);
    output.stdout.chunks(WIDTH * HEIGHT).map(number_on).zip(times).collect()
}

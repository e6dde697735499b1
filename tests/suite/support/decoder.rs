//! GStreamer's decoder as a judge, and x265 as a source of streams.

use super::pipeline::{Passed, launch};
use super::{TempPath, ffmpeg};

impl Passed {
    /// One checksum for each buffer.
    pub fn sums(&self) -> Vec<String> {
        let sum = |buffer: &gst::Buffer| {
            let bytes = buffer.map_readable().unwrap();
            glib::compute_checksum_for_data(glib::ChecksumType::Md5, &bytes).unwrap().into()
        };
        self.buffers.iter().map(sum).collect()
    }
}

/// The pictures that `avdec_h265` makes of what the start of a pipeline gives.
pub fn decoded(start: &str) -> Vec<String> {
    launch(&format!("{start} ! h265parse ! avdec_h265 name=thin ! fakesink")).1.sums()
}

/// Pictures at 30 fps that all differ. `options` are x265's, joined by colons.
pub fn encoded(size: &str, pictures: usize, options: &str, extension: &str) -> TempPath {
    let file = TempPath::new(extension);
    let before = format!(
        "-nostdin -v error -f lavfi -i testsrc2=size={size}:rate=30 -frames:v {pictures} \
         -c:v libx265 -preset veryfast -x265-params log-level=error:info=0:{options}"
    );
    let output = ffmpeg::run("ffmpeg", &before, &file.0, "");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    file
}

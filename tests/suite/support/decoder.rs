// SPDX-License-Identifier: MPL-2.0

//! GStreamer's decoder as a judge.

use super::pipeline::{Passed, launch};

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

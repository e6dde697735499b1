// SPDX-License-Identifier: MPL-2.0

//! Says plainly when FFmpeg's libraries are missing, and finds out which interface they have.

const FFMPEG_5_1: &str = "59.27";
const FFMPEG_6_1: &str = "60.16";

fn has_libavformat(version: &str) -> bool {
    let mut search = pkg_config::Config::new();
    search.cargo_metadata(false).atleast_version(version).probe("libavformat").is_ok()
}

fn main() {
    println!("cargo::rustc-check-cfg=cfg(ffmpeg_6_1)");
    if has_libavformat(FFMPEG_6_1) {
        println!("cargo::rustc-cfg=ffmpeg_6_1");
    } else if !has_libavformat(FFMPEG_5_1) {
        println!(
            "cargo::error=The commands need libavformat of FFmpeg 5.1 or later, and libclang. On \
             Debian and Ubuntu, install libavformat-dev and libclang-dev. The plugin needs neither: \
             build it without the feature `cli`."
        );
    }
}

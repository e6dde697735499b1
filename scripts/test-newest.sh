#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Runs some of the tests on GStreamer 1.28 and FFmpeg 9, which micromamba installs from conda-forge.
# Run test.sh first, for what the tests need besides.
set -euo pipefail
cd "$(dirname "$0")/.."

target=$(cargo metadata --no-deps --format-version 1 |
    python3 -c 'import json, sys; print(json.load(sys.stdin)["target_directory"])')
# gst-libav brings an FFmpeg of its own, so the two cannot share a prefix.
gstreamer=$target/conda/gstreamer
ffmpeg=$target/conda/ffmpeg
log=$target/conda/log

# Usage: install PREFIX PACKAGE...
install() {
    # A prefix works only where it was made, and an interrupted one must not pass for whole.
    [[ -f $1/installed && $(<"$1/installed") == "$*" ]] && return
    echo "Installing ${*:2} in $1" >&2
    rm -rf "$1"
    micromamba create --yes --quiet --override-channels --channel conda-forge --prefix "$@"
    echo "$*" >"$1/installed"
}

# Fails unless the last tests have said that they used this version.
expect() {
    grep -qF "$1" "$log" || {
        echo "The tests did not say: $1" >&2
        exit 1
    }
}

run_tests() {
    cargo test --workspace --features cli --no-fail-fast --test suite "$@" 2>&1 | tee "$log"
}

install "$gstreamer" gstreamer=1.28 gst-plugins-{base,good,bad} gst-libav gst-python pygobject
install "$ffmpeg" ffmpeg=9

# Unlike LD_LIBRARY_PATH, this leaves the system's programs their own libraries.
runner="target.'cfg(unix)'.runner=['ld.so', '--library-path', '$gstreamer/lib']"
HEVCTHIN_GSTREAMER=$gstreamer GST_REGISTRY=$gstreamer/registry.bin G_DEBUG=fatal-criticals \
    run_tests --config "$runner" -- --nocapture backlog:: drains:: events:: flowing:: players::gstreamer random_runs:: recipes:: recording:: seeking:: hidden_pictures
expect "The tests run on GStreamer 1.28"
expect "gst-launch-1.0 runs on GStreamer 1.28"
expect "Python runs on GStreamer 1.28"
# The matrix counts a CRITICAL against its cell, and goes on.
HEVCTHIN_GSTREAMER=$gstreamer GST_REGISTRY=$gstreamer/registry.bin run_tests --config "$runner" -- --nocapture --ignored matrix::
expect "The matrix on GStreamer 1.28"

# The commands, built against FFmpeg 9. Only its own libraries are taken from the prefix.
build=$target/ffmpeg-9
mkdir -p "$build/pkgconfig"
ln -sf "$ffmpeg"/lib/pkgconfig/libav*.pc "$build/pkgconfig"
PKG_CONFIG_PATH=$build/pkgconfig cargo build --package hevcthin-tools --target-dir "$build" --config profile.dev.opt-level=0
for command in hevcthin hevcthin-check; do
    # Cargo would build the plugin and GStreamer's bindings again for these few lines.
    rustc --edition 2024 "src/bin/$command.rs" -o "$build/$command" -L "$build/debug/deps" -L "$ffmpeg/lib" \
        --extern hevcthin_tools="$build/debug/libhevcthin_tools.rlib" -C link-arg="-Wl,-rpath,$ffmpeg/lib"
done
ldd "$build/hevcthin" >"$log"
expect "$ffmpeg/lib/libavformat"

"$ffmpeg/bin/ffmpeg" -version | sed -n 1p
PATH=$ffmpeg/bin:$PATH HEVCTHIN_LIBAVCODEC=$ffmpeg/lib/libavcodec.so HEVCTHIN_COMMAND=$build/hevcthin \
    run_tests -- decoders:: backlog:: cutting:: live_pipe:: long_holes losses:: remuxing::
expect "The judge is FFmpeg 9"
# These make their inputs with options that FFmpeg 9 no longer has.
HEVCTHIN_COMMAND=$build/hevcthin run_tests -- thinning_command::

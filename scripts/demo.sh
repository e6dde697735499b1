#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Builds the plugin, and has the element halve the frame rate of a bundled file with sound.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/install-packages.sh plugin
cargo build --release --lib

target=${CARGO_TARGET_DIR:-$PWD/target}
export GST_PLUGIN_PATH=$target/release
pipeline=(filesrc location=examples/sample.mp4 ! qtdemux name=in
    ! queue ! hevcthin output-framerate=15/1 ! mp4mux name=out ! filesink "location=$target/thinned.mp4"
    in.audio_0 ! queue ! out.)
echo "gst-launch-1.0 -m ${pipeline[*]}"
summary=$(gst-launch-1.0 -m "${pipeline[@]}" | grep hevcthin-summary)

field() { sed -E "s/.* $1=\([a-z0-9]+\)\"?([^,\"]*).*/\1/" <<<"$summary"; }
echo
echo "In:  $(field aus-in) pictures, $(field bytes-in) bytes of video"
echo "Out: $(($(field aus-out) - $(field aus-hidden))) pictures, and $(field aus-hidden) hidden that they need, $(field bytes-out) bytes of video"
for check in output-order output-timing level tile-sets; do
    echo "$check: $(field $check)"
done
echo
echo "For your own pipelines: export GST_PLUGIN_PATH=$GST_PLUGIN_PATH"

#!/usr/bin/env bash
# Builds the plugin, thins a bundled sample to a quarter of its frame rate, and prints the counts.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/install-packages.sh build
cargo build --release

target=${CARGO_TARGET_DIR:-$PWD/target}
input=tests/streams/hm-4-layers-open-gop.h265
output=$target/thinned.h265
summary=$(GST_PLUGIN_PATH=$target/release gst-launch-1.0 -m \
    filesrc location="$input" ! hevcthin max-temporal-id=1 ! filesink location="$output" |
    grep hevcthin-summary)

field() { sed -E "s/.* $1=\([a-z0-9]+\)([^,]+),.*/\1/" <<<"$summary"; }
echo "in:  $(field aus-in) pictures, $(field bytes-in) bytes ($input)"
echo "out: $(field aus-out) pictures, $(field bytes-out) bytes ($output)"
echo "output order: $(field output-order), level: $(field level)"
echo "For your own pipelines: export GST_PLUGIN_PATH=$target/release"

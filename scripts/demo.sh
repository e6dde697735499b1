#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Builds the plugin and the commands, and halves the frame rate of a bundled file with sound.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/install-packages.sh build
cargo build --release --features cli

target=${CARGO_TARGET_DIR:-$PWD/target}
command=("$target/release/hevcthin" examples/sample.mp4 "$target/thinned.mp4" --max-framerate 15 --overwrite)
echo "${command[*]}"
"${command[@]}"
echo "For your own pipelines: export GST_PLUGIN_PATH=$target/release"

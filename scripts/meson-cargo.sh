#!/usr/bin/env bash
# Builds the plugin for meson. Usage: meson-cargo.sh CARGO PROFILE SOURCE_DIR OUTPUT
set -euo pipefail

target=${CARGO_TARGET_DIR:-$PWD/cargo}
"$1" build --lib --profile "$2" --manifest-path "$3/Cargo.toml" --target-dir "$target"
cp "$target/${2/dev/debug}/$(basename "$4")" "$4"

#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Builds with cargo for meson. Usage: meson-cargo.sh CARGO PROFILE SOURCE_DIR 'CARGO_ARGUMENTS' OUTPUT...
set -euo pipefail

target=${CARGO_TARGET_DIR:-$PWD/cargo}
read -ra flags <<<"$4"
"$1" "${flags[@]}" --profile "$2" --manifest-path "$3/Cargo.toml" --target-dir "$target"
for output in "${@:5}"; do
    cp "$target/${2/dev/debug}/$(basename "$output")" "$output"
done

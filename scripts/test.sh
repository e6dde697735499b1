#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Runs the tests of every crate. Arguments go to cargo test.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/install-packages.sh test

# The tests run their tools with the first python3 that can import gi, and a wheel fits one Python.
python=
while read -r candidate; do
    if "$candidate" -c 'import gi' 2>/dev/null; then
        python=$candidate
        break
    fi
done < <(type -ap python3)
: "${python:?no python3 can import gi}"
tag=$("$python" -c 'import sys; print(sys.implementation.cache_tag)')
target=$(cargo metadata --no-deps --format-version 1 |
    "$python" -c 'import json, sys; print(json.load(sys.stdin)["target_directory"])')

# These PyAV wheels hold FFmpeg 7.1, 8.0 and 8.1. crates/testing/src/judges.rs names them too.
for version in 14.2.0 16.0.1 18.1.1; do
    folder=$target/pyav/$tag/$version
    [[ -d $folder ]] && continue
    echo "Installing PyAV $version in $folder" >&2
    # An interrupted installation must not pass for a whole one.
    rm -rf "$folder.part"
    PIP_ROOT_USER_ACTION=ignore "$python" -m pip install --quiet --disable-pip-version-check --only-binary :all: \
        --target "$folder.part" "av==$version"
    mv "$folder.part" "$folder"
done

cargo test --workspace --features cli --no-fail-fast "$@"

#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Runs a fuzz target with overflow checks, seeded with the headers of the test streams.
# Usage: fuzz.sh framing|headers|slices|codec_data|core [SECONDS]. It needs cargo-fuzz and Perl.
set -euo pipefail
cd "$(dirname "$0")/.."

corpus=fuzz/corpus/$1
mkdir -p "$corpus"
for stream in tests/streams/*.h265 tests/streams/faults/*.h265; do
    # Slice data is never read, so short slices and messages let more pictures into a seed.
    perl -0777 -ne 'print substr(join("\0\0\1", map { substr($_, 0, ord() < 64 ? 24 : 90) } split /\x00\x00\x01/), 0, 4000)' \
        "$stream" >"$corpus/$(basename "$stream")"
done
# The crate has no unsafe code, so a sanitizer would only slow the search down.
cargo fuzz run --sanitizer none --release --debug-assertions "$1" -- \
    -max_total_time="${2:-600}" -max_len=4096 -timeout=5 -rss_limit_mb=512

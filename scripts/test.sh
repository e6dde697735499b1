#!/usr/bin/env bash
# Runs the tests. Arguments go to cargo test.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/install-packages.sh test
cargo test --features cli "$@"

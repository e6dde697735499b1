#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Tries each way to install the committed project, as a new user would, in a temporary folder.
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
"$project/scripts/install-packages.sh" test

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone -q "$project" source
cp source/tests/streams/hm-4-layers-open-gop.h265 in.h265
# One build folder for all, so that the dependencies are compiled once.
export CARGO_TARGET_DIR=$work/target GST_REGISTRY=$work/registry.bin
unset GST_PLUGIN_PATH

thins_with_plugin_in() {
    GST_PLUGIN_PATH=$1 gst-launch-1.0 -m filesrc location=in.h265 ! hevcthin max-temporal-id=1 ! fakesink |
        grep 'aus-out=(guint64)25,' >/dev/null
}

thins_with_commands_in() {
    "$1/hevcthin" in.h265 out.mp4 --max-temporal-id 1 --overwrite
    "$1/hevcthin-check" out.mp4 | grep -E '^ +pictures +25$'
}

echo "== meson"
(cd source && meson setup build -Dcommands=true && DESTDIR=$work/root meson install -C build)
thins_with_plugin_in "$work/root$(pkg-config --variable=pluginsdir gstreamer-1.0)"
thins_with_commands_in "$work/root/usr/local/bin"
if ldd "$(find "$work/root" -name libgsthevcthin.so)" | grep libav; then
    echo "The plugin links FFmpeg" >&2
    exit 1
fi

echo "== cargo package"
(cd source && cargo package --workspace --exclude hevcthin-testing --no-verify)
for crate in target/package/*.crate; do
    tar xf "$crate"
done
core=$(realpath hevcthin-core-*/)
ls "$core"/{README.md,LICENSE} >/dev/null
tools=$(realpath hevcthin-tools-*/)
# The packaged crates stand in for the published ones.
(cd gst-plugin-hevcthin-*/ && cargo build --release --config "patch.crates-io.hevcthin-core.path='$core'" \
    --config "patch.crates-io.hevcthin-tools.path='$tools'")
thins_with_plugin_in "$work/target/release"

echo "== cargo install"
cargo install --git "file://$work/source" --locked --features cli --root "$work/tools" gst-plugin-hevcthin
thins_with_commands_in tools/bin

echo "== an application"
cargo new -q --vcs none application
cp source/examples/adaptive-rtp.rs application/src/main.rs
cat >>application/Cargo.toml <<TOML
gst = { package = "gstreamer", version = "0.25" }
gst-plugin-hevcthin = { git = "file://$work/source" }
TOML
cp source/Cargo.lock application/
# Nothing has to listen on the port.
(cd application && cargo run --release ../in.h265 5004 50000) | grep 'hevcthin-switch' >/dev/null

echo "== an application without GStreamer"
cargo new -q --vcs none plain
# The program that the core's README prints.
awk '/^```/ { inside = /rust/; next } inside' "$core/README.md" >plain/src/main.rs
echo "hevcthin-core = { git = \"file://$work/source\" }" >>plain/Cargo.toml
cp source/Cargo.lock plain/
mkdir no-libraries
# Its own build folder, where no earlier build has found the libraries.
env -u PKG_CONFIG_PATH PKG_CONFIG_LIBDIR="$work/no-libraries" \
    cargo run --manifest-path plain/Cargo.toml --target-dir plain/target
tools/bin/hevcthin-check out.h265 | grep -E '^ +pictures +25$'

echo "All five work."

#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Times the element beside other ways to read the same streams, and prints ratios from one run.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/benchmark-common.sh
source scripts/benchmark-common.sh

repeat() { for ((i = 0; i < $2; i++)); do cat "$1"; done; }

if [[ ! -s $work/large.mp4 ]]; then
    echo "Making the streams in $work"
    ffmpeg -v error -f lavfi -i 'testsrc2=size=1920x1080:rate=30:duration=4,noise=alls=12:allf=t' -f yuv4mpegpipe - |
        x265 --y4m - --log-level error --no-progress --preset ultrafast --temporal-layers --bframes 3 \
            --level-idc 4.1 --bitrate 20000 --vbv-maxrate 20000 --vbv-bufsize 20000 --keyint 60 -o "$work/clip.h265"
    repeat "$work/clip.h265" 40 >"$work/large.h265"
    repeat tests/streams/x265-2-layers.h265 100 >"$work/tenth.h265"
    repeat "$work/tenth.h265" 10 >"$work/small.h265"
    gst-launch-1.0 -q filesrc location="$work/large.h265" ! hevcthin ! h265parse ! mp4mux ! filesink location="$work/large.mp4"
fi

if [[ ! -s $work/with-sound.mp4 ]]; then
    ffmpeg -v error -i "$work/large.mp4" -f lavfi -i sine=duration=160 -c:v copy -c:a aac "$work/with-sound.mp4"
fi

[[ -s $work/tiles.h265 ]] || {
    repeat tests/streams/hm-tiles-each-a-set.h265 100 >"$work/tenth.h265"
    repeat "$work/tenth.h265" 30 >"$work/tiles.h265"
}

launch() { echo "gst-launch-1.0 -q filesrc location=$work/$1 blocksize=$2 ! $3 ! fakesink"; }

thin='hevcthin max-temporal-id=0'
for stream in large.h265 small.h265; do
    compare "$stream: $(($(stat -c %s "$work/$stream") / 1000000)) MB, blocks of 1 MiB" \
        hevcthin "$(launch $stream 1048576 "$thin")" \
        identity "$(launch $stream 1048576 identity)" \
        "even 5 fps" "$(launch $stream 1048576 'hevcthin output-framerate=5/1')" \
        fill=repeat "$(launch $stream 1048576 "$thin fill=repeat")" \
        hevcthin-check "$target/release/hevcthin-check $work/$stream" \
        h265parse "$(launch $stream 1048576 h265parse)" \
        filter_units "ffmpeg -v error -i $work/$stream -c copy -bsf:v filter_units=remove_types=2 -f null -"
done
compare "large.h265, blocks of 4 KiB" \
    hevcthin "$(launch large.h265 4096 "$thin")" \
    identity "$(launch large.h265 4096 identity)" \
    h265parse "$(launch large.h265 4096 h265parse)"
compare "tiles.h265" \
    "passed through" "$(launch tiles.h265 1048576 hevcthin)" \
    "one tile" "$(launch tiles.h265 1048576 'hevcthin tile-set=4')"
compare "large.mp4" \
    hevcthin "$(launch large.mp4 4096 "qtdemux ! $thin")" \
    identity "$(launch large.mp4 4096 'qtdemux ! identity')"
prepare="rm -f $work/out.mp4" compare "with-sound.mp4 to MP4" \
    "ffmpeg -c copy" "ffmpeg -v error -i $work/with-sound.mp4 -c copy $work/out.mp4" \
    hevcthin "$target/release/hevcthin $work/with-sound.mp4 $work/out.mp4" \
    "at 15 fps" "$target/release/hevcthin $work/with-sound.mp4 $work/out.mp4 --max-framerate 15"

echo "Peak memory of hevcthin, MP4 to MP4"
for seconds in 40 160; do
    ffmpeg -v error -y -i "$work/with-sound.mp4" -t $seconds -c copy "$work/part.mp4"
    env time -f "  $(($(stat -c %s "$work/part.mp4") / 1000000)) MB: %M KiB" \
        "$target/release/hevcthin" "$work/part.mp4" "$work/out.mp4" --overwrite >/dev/null
done

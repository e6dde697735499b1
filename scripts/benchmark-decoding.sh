#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Measures what output-framerate saves a decoder, beside two ways that decode every picture.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/benchmark-common.sh
source scripts/benchmark-common.sh

declare -A structures=(
    [pyramid]='--keyint 60 --bframes 7 --b-adapt 0 --no-scenecut'
    [default]=''
    [p-chain]='--keyint 60 --bframes 0 --no-scenecut'
)
decoder='avdec_h265 max-threads=1'

for name in pyramid default p-chain; do
    file=$work/720p-$name.mp4
    if [[ ! -s $file ]]; then
        # shellcheck disable=SC2086 # The options are several words.
        ffmpeg -v error -f lavfi -i 'testsrc2=size=1280x720:rate=30:duration=25,noise=alls=4:allf=t' -f yuv4mpegpipe - |
            x265 --y4m - --log-level error --no-progress --preset veryfast --bitrate 3000 ${structures[$name]} -o "$work/720p.h265"
        gst-launch-1.0 -q filesrc location="$work/720p.h265" ! hevcthin ! h265parse ! mp4mux ! filesink location="$file"
    fi
    start="gst-launch-1.0 -q filesrc location=$file ! qtdemux"
    for rate in 1 5; do
        thin="hevcthin output-framerate=$rate/1"
        measure=cpu rounds=3 compare "$name, $rate of 30 fps: CPU time" \
            lookahead=300 "$start ! $thin lookahead=300 ! $decoder ! fakesink" \
            lookahead=0 "$start ! $thin ! $decoder ! fakesink" \
            videorate "$start ! $decoder ! videorate ! video/x-raw,framerate=$rate/1 ! fakesink" \
            'ffmpeg -vf fps' "ffmpeg -v error -threads 1 -i $file -vf fps=$rate -f null -"
        for lookahead in 300 0; do
            # shellcheck disable=SC2086 # So is a pipeline.
            ${start/-q/-m} ! $thin lookahead=$lookahead ! fakesink |
                sed -nE "s/.*aus-in=\(guint64\)([0-9]+), aus-out=\(guint64\)([0-9]+).*/  lookahead=$lookahead decodes \2 of \1 pictures/p"
        done
    done
done

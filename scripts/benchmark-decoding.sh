#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Measures what output-framerate saves a decoder, beside decoding every picture, and how soon a
# snapshot or a viewer who joins gets a picture.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/benchmark-common.sh
source scripts/benchmark-common.sh

declare -A structures=(
    [pyramid]='--keyint 60 --bframes 7 --b-adapt 0 --no-scenecut'
    [default]=''
    [p-chain]='--keyint 50 --bframes 0 --no-scenecut'
)
decoder='avdec_h265 max-threads=1'

for name in pyramid default p-chain; do
    file=$work/720p-$name${structures[$name]// /}.mp4
    if [[ ! -s $file ]]; then
        # shellcheck disable=SC2086 # The options are several words.
        ffmpeg -v error -f lavfi -i 'testsrc2=size=1280x720:rate=30:duration=25,noise=alls=4:allf=t' -f yuv4mpegpipe - |
            x265 --y4m - --log-level error --no-progress --preset veryfast --bitrate 3000 ${structures[$name]} -o "$work/720p.h265"
        gst-launch-1.0 -q filesrc location="$work/720p.h265" ! hevcthin ! h265parse ! mp4mux ! filesink location="$file"
    fi
    start="gst-launch-1.0 -q filesrc location=$file ! qtdemux"
    for rate in 1 5; do
        thin="hevcthin output-framerate=$rate/1"
        ways=(lookahead=0 lookahead=300 backlog=300 'backlog=300 output-tolerance=500000000')
        commands=(videorate "$start ! $decoder ! videorate ! video/x-raw,framerate=$rate/1 ! fakesink")
        for way in "${ways[@]}"; do
            commands+=("${way##*output-}" "$start ! $thin $way ! $decoder ! fakesink")
        done
        measure=cpu rounds=3 compare "$name, $rate of 30 fps: CPU time" "${commands[@]}"
        for way in "${ways[@]}"; do
            # shellcheck disable=SC2086 # So is a pipeline.
            ${start/-q/-m} ! $thin $way ! fakesink |
                sed -nE "s/.*aus-in=\(guint64\)([0-9]+), aus-out=\(guint64\)([0-9]+).*/  $way decodes \2 of \1 pictures/p"
        done
    done
done

camera=$work/camera.ts
ffmpeg -v error -y -i "$file" -c copy "$camera"
sender="ffmpeg -v error -i $camera -c copy -f mpegts -"
receiver='ffmpeg -v error -threads 1 -i - -fps_mode passthrough -f null -'
relay="$target/release/hevcthin - - --format ts --output-framerate 1"
measure=cpu rounds=3 compare 'A pipe between two FFmpeg processes, P chain, 1 of 30 fps: CPU time' \
    everything "sh -c '$sender | $receiver'" \
    backlog "sh -c '$sender | $relay | $receiver'" \
    tolerance "sh -c '$sender | $relay --output-tolerance 500ms | $receiver'"
for flags in '' '--output-tolerance 500ms'; do
    # shellcheck disable=SC2086 # The relay and its flags are several words.
    python3 scripts/pipe-delay.py "$camera" $relay $flags
done

echo 'A camera with the P chain: the time to the first picture'
ffmpeg -v error -y -i "$file" -c copy -t 5 "$work/camera.h265"
cargo run --quiet --release --example idle-relay "$work/camera.h265" >/dev/null

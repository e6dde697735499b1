#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Plays ten seconds in real time to a decoder that is too slow, behind qos=true and behind a leaky
# queue, and counts the pictures that come out right and wrong.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/benchmark-common.sh
source scripts/benchmark-common.sh

seconds=10
# Pictures a second that the decoder manages, of 30.
speed=${1:-14}
decoder="identity sleep-time=$((1000000 / speed)) ! avdec_h265 max-threads=1 qos=false"
declare -A ways=(
    ['qos=true']='queue max-size-time=0 ! hevcthin qos=true'
    ['leaky queue']='queue leaky=downstream'
)

for structure in bframes=0:keyint=30 bframes=0:keyint=60 bframes=0:keyint=250 bframes=3:keyint=60; do
    file=$work/qos.mp4
    ffmpeg -v error -y -f lavfi -i "testsrc2=size=320x180:rate=30:duration=$seconds" -pix_fmt yuv420p \
        -c:v libx265 -preset ultrafast -x265-params "log-level=error:scenecut=0:$structure" "$file"
    source="gst-launch-1.0 -q filesrc location=$file ! qtdemux"
    $source ! avdec_h265 ! checksumsink >"$work/qos-source.txt"
    echo "$structure: $((speed * seconds)) of $((30 * seconds)) pictures fit"
    for way in 'qos=true' 'leaky queue'; do
        start=$EPOCHREALTIME
        # shellcheck disable=SC2086 # A pipeline is several words.
        $source ! clocksync ! ${ways[$way]} ! $decoder ! checksumsink sync=true qos=true async=false \
            >"$work/qos-shown.txt" 2>/dev/null
        awk -v way="$way" -v start="$start" -v end="$EPOCHREALTIME" '
            NR == FNR { is_source[$2] = 1; next }
            $2 in is_source { right++; next }
            { wrong++ }
            END { printf "  %-12s %4d right %4d wrong, in %4.1f s\n", way, right, wrong, end - start }
        ' "$work/qos-source.txt" "$work/qos-shown.txt"
    done
done

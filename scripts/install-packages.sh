#!/usr/bin/env bash
# SPDX-License-Identifier: MPL-2.0
# Installs the system packages that are missing, or lists them where there is no apt.
# Usage: install-packages.sh plugin|build|test|players|benchmark
# `plugin` is enough for the element, and `build` for the commands too.
set -euo pipefail

packages=(build-essential pkg-config libgstreamer1.0-dev libgstreamer-plugins-base1.0-dev gstreamer1.0-tools)
packages+=(gstreamer1.0-plugins-{base,good})
if [[ $1 != plugin ]]; then
    packages+=(gstreamer1.0-plugins-bad libavformat-dev libclang-dev)
fi
if [[ $1 == test || $1 == benchmark ]]; then
    packages+=(gstreamer1.0-libav ffmpeg meson ninja-build git)
fi
if [[ $1 == test ]]; then
    packages+=(python3-gi python3-gst-1.0 python3-pip gir1.2-gst-rtsp-server-1.0 shellcheck)
fi
if [[ $1 == players ]]; then
    packages+=(firefox-esr mpv)
fi
if [[ $1 == benchmark ]]; then
    packages+=(x265 hyperfine time)
fi

if ! command -v apt-get >/dev/null; then
    echo "This needs your system's equivalents of: ${packages[*]}" >&2
    exit 0
fi

missing=()
for package in "${packages[@]}"; do
    if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
        missing+=("$package")
    fi
done
((${#missing[@]} > 0)) || exit 0

echo "Installing ${missing[*]}" >&2
apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
((EUID == 0)) || apt=(sudo "${apt[@]}")
"${apt[@]}" update
"${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null

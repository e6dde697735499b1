# SPDX-License-Identifier: MPL-2.0
"""Plays a transport stream in real time into a relay, and prints how late the relay passes it on.

Usage: pipe-delay.py FILE COMMAND...

The video starts with a keyframe and has no B frames. Its delay counts from the moment a picture is
written to the moment the picture with that time is read.
"""

import statistics
import subprocess
import sys
import threading
import time
from typing import IO, Iterator

PACKET_LEN = 188
SECONDS = 10.0


def video_pts(packet: bytes) -> float | None:
    """The PTS, in seconds, of a picture that starts in this packet."""
    has_adaptation = packet[3] & 0x20
    payload = packet[5 + packet[4] :] if has_adaptation else packet[4:]
    if not packet[1] & 0x40 or payload[:4] != b"\0\0\1\xe0":
        return None
    a, b, c, d, e = payload[9:14]
    return ((a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1) / 90_000


def packets(stream: IO[bytes]) -> Iterator[tuple[bytes, float | None]]:
    """Each packet, and the time from the first picture if one starts in it."""
    first = None
    while len(packet := stream.read(PACKET_LEN)) == PACKET_LEN:
        pts = video_pts(packet)
        if first is None:
            first = pts
        yield packet, None if pts is None or first is None else pts - first


def play(path: str, pipe: IO[bytes], start: float) -> None:
    with open(path, "rb") as file, pipe:
        for packet, due in packets(file):
            if due is not None:
                pipe.flush()
                if due > SECONDS:
                    return
                time.sleep(max(0.0, start + due - time.monotonic()))
            pipe.write(packet)


def main() -> None:
    pipe = subprocess.PIPE
    relay = subprocess.Popen(sys.argv[2:], stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
    assert relay.stdin and relay.stdout
    start = time.monotonic()
    threading.Thread(target=play, args=(sys.argv[1], relay.stdin, start)).start()
    arrivals = [(due, time.monotonic() - start) for _, due in packets(relay.stdout) if due is not None]
    running = [arrived - due for due, arrived in arrivals if 2 < due and arrived < SECONDS]
    print(
        f"  {' '.join(sys.argv[7:])}: first picture after {arrivals[0][1]:.2f} s,"
        f" then late by {statistics.median(running):.2f} s, and {max(running):.2f} s at most"
    )


main()

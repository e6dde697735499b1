# SPDX-License-Identifier: MPL-2.0
"""Plays one recording after another with the FFmpeg inside a PyAV wheel. Edit lists count.

Usage: play.py FOLDER_WITH_PYAV

A request on stdin is a line of JSON, the list of the recording's files. The answer is a line of
JSON, {"pictures": [[MD5, seconds], ...], "sound": [[last bytes, seconds], ...]} or {"error": text}.
"""

import contextlib
import hashlib
import json
import sys

sys.path.insert(0, sys.argv[1])
import av

MICROSECONDS = 1_000_000


def picture_hash(frame: av.VideoFrame) -> str:
    """The same as FFmpeg's framemd5, for 8 bits."""
    digest = hashlib.md5()
    for plane in frame.planes:
        samples, width = memoryview(plane), plane.width
        starts = range(0, plane.height * plane.line_size, plane.line_size)
        digest.update(b"".join([samples[start : start + width] for start in starts]))
    return digest.hexdigest()


class Player:
    """Plays each file where the sound of the one before ends, and keeps its decoder if it can."""

    def __init__(self) -> None:
        self.decoder: av.CodecContext | None = None
        self.sound_end = 0.0
        self.pictures: list[tuple[str, float]] = []
        self.sound: list[tuple[str, float]] = []

    def play(self, path: str) -> None:
        with av.open(path) as container:
            packets = [packet for packet in container.demux() if packet.size]
            sound = [packet for packet in packets if packet.stream.type == "audio"]
            video = [packet for packet in packets if packet.stream.type == "video"]
            shift = self.sound_end - (float(sound[0].pts * sound[0].time_base) if sound else 0)
            for packet in sound:
                time = float(packet.pts * packet.time_base) + shift
                self.sound.append((bytes(packet)[-12:].hex(), time))
                self.sound_end = time + 1024 / packet.stream.sample_rate
            if video:
                self.configure(video[0].stream.codec_context.extradata)
            for packet in video:
                if packet.pts is not None:
                    packet.pts = round((float(packet.pts * packet.time_base) + shift) * MICROSECONDS)
                self.decode(packet)

    def configure(self, extradata: bytes | None) -> None:
        if self.decoder and self.decoder.extradata == extradata:
            return
        self.drain()
        self.decoder = av.CodecContext.create("hevc", "r")
        self.decoder.extradata = extradata
        self.decoder.thread_count = 1

    def drain(self) -> None:
        if self.decoder:
            self.decode(None)

    def decode(self, packet: av.Packet | None) -> None:
        """Goes on after an error, as a player does."""
        with contextlib.suppress(av.FFmpegError):
            for frame in self.decoder.decode(packet):
                self.pictures.append((picture_hash(frame), (frame.pts or 0) / MICROSECONDS))


def judge(paths: list[str]) -> dict[str, object]:
    player = Player()
    try:
        for path in paths:
            player.play(path)
    except av.FFmpegError as error:
        return {"error": str(error)}
    player.drain()
    return {"pictures": player.pictures, "sound": player.sound}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(judge(json.loads(line))), flush=True)

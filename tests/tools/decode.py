# SPDX-License-Identifier: MPL-2.0
"""Decodes one stream after another with the FFmpeg inside a PyAV wheel.

Usage: decode.py FOLDER_WITH_PYAV

A request on stdin is a line of JSON, {"size": bytes, "raw": bool, "crop": [x, y, width, height]
or null}, and then the file. The answer is a line of JSON, {"pictures": [...], "warnings": [...]}.
"""

import hashlib
import io
import json
import sys
from collections.abc import Iterator

sys.path.insert(0, sys.argv[1])
import av
import av.logging

Crop = tuple[int, int, int, int]


def picture_hash(frame: av.VideoFrame, crop: Crop | None) -> str:
    """Leaves out the padding behind each row, which holds anything."""
    x, y, width, height = crop or (0, 0, frame.width, frame.height)
    sample_size = (frame.format.components[0].bits + 7) // 8
    digest = hashlib.sha1(f"{frame.format.name} {width}x{height}".encode())
    for plane in frame.planes:
        across, down = frame.width // plane.width, frame.height // plane.height
        samples, stride = memoryview(plane), plane.line_size
        first = y // down * stride + x // across * sample_size
        length = width // across * sample_size
        starts = range(first, first + height // down * stride, stride)
        digest.update(b"".join([samples[start : start + length] for start in starts]))
    return digest.hexdigest()


def decode(
    decoder: av.CodecContext, packets: list[av.Packet], warnings: list[str]
) -> Iterator[av.VideoFrame]:
    """Goes on after an error, as a player does."""
    decoder.thread_count = 1
    for packet in [*packets, None]:
        try:
            yield from decoder.decode(packet)
        except av.FFmpegError as error:
            warnings.append(str(error.strerror))


def frames(data: bytes, is_raw: bool, warnings: list[str]) -> Iterator[av.VideoFrame]:
    if is_raw:
        decoder = av.CodecContext.create("hevc", "r")
        yield from decode(decoder, decoder.parse(data) + decoder.parse(None), warnings)
        return
    with av.open(io.BytesIO(data), options={"ignore_editlist": "1"}) as container:
        video = container.streams.video[0]
        packets = [packet for packet in container.demux(video) if packet.size]
        yield from decode(video.codec_context, packets, warnings)


def judge(data: bytes, is_raw: bool, crop: Crop | None) -> dict[str, list[str]]:
    warnings: list[str] = []
    with av.logging.Capture() as log:
        pictures = [picture_hash(frame, crop) for frame in frames(data, is_raw, warnings)]
    return {"pictures": pictures, "warnings": warnings + [text for _, _, text in log]}


def serve() -> None:
    av.logging.set_level(av.logging.WARNING)
    # Or a warning would go unseen when the stream before ended with the same one.
    av.logging.set_skip_repeated(False)
    for line in sys.stdin.buffer:
        request = json.loads(line)
        data = sys.stdin.buffer.read(request["size"])
        print(json.dumps(judge(data, request["raw"], request["crop"])), flush=True)


if __name__ == "__main__":
    serve()

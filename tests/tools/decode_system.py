# SPDX-License-Identifier: MPL-2.0
"""Decodes one byte stream after another with the system's libavcodec, or HEVCTHIN_LIBAVCODEC.

It speaks as decode.py does, but takes neither containers nor crops. Its hashes are those of
`ffmpeg -f framemd5`, which takes longer to start than most test streams take to decode.
"""

import ctypes.util
import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from ctypes import CDLL, POINTER, Structure, byref, c_int, c_int64, c_void_p

LOG_WARNING = 24
PADDING = 64
NO_TIME = c_int64(-(2**63))


class Frame(Structure):
    """The start of AVFrame, which is the same in FFmpeg 4 to 9."""

    _fields_ = [
        ("data", c_void_p * 8),
        ("linesize", c_int * 8),
        ("extended_data", c_void_p),
        ("width", c_int),
        ("height", c_int),
        ("nb_samples", c_int),
        ("format", c_int),
    ]


class Packet(Structure):
    """The start of AVPacket, likewise."""

    _fields_ = [
        ("buf", c_void_p),
        ("pts", c_int64),
        ("dts", c_int64),
        ("data", c_void_p),
        ("size", c_int),
    ]


# It brings libavutil's functions along.
av = CDLL(os.environ.get("HEVCTHIN_LIBAVCODEC") or ctypes.util.find_library("avcodec"))
av.avcodec_find_decoder_by_name.restype = POINTER(c_int)
av.avcodec_descriptor_get_by_name.restype = POINTER(c_int)
av.avcodec_alloc_context3.restype = POINTER(c_int)
av.av_version_info.restype = ctypes.c_char_p
av.av_parser_init.restype = POINTER(c_int)
av.av_packet_alloc.restype = POINTER(Packet)
av.av_frame_alloc.restype = POINTER(Frame)


def picture_hash(frame: Frame) -> str:
    shape = (frame.format, frame.width, frame.height, 1)
    samples = ctypes.create_string_buffer(av.av_image_get_buffer_size(*shape))
    av.av_image_copy_to_buffer(samples, len(samples), frame.data, frame.linesize, *shape)
    return hashlib.md5(samples).hexdigest()


def pictures(data: bytes) -> Iterator[str]:
    codec = av.avcodec_find_decoder_by_name(b"hevc")
    decoder = av.avcodec_alloc_context3(codec)
    # The parser writes to its context, so it gets one of its own.
    context = av.avcodec_alloc_context3(codec)
    parser = av.av_parser_init(av.avcodec_descriptor_get_by_name(b"hevc")[0])
    packet, frame = av.av_packet_alloc(), av.av_frame_alloc()
    assert av.avcodec_open2(decoder, codec, None) == 0

    def decode(sent: object) -> Iterator[str]:
        if av.avcodec_send_packet(decoder, sent) < 0:
            print("A packet cannot be decoded", file=sys.stderr, flush=True)
        while av.avcodec_receive_frame(decoder, frame) == 0:
            yield picture_hash(frame.contents)

    stream = ctypes.create_string_buffer(data, len(data) + PADDING)
    found, size, at = c_void_p(), c_int(), 0
    while True:
        # With nothing left, this call gives up the last packet.
        left = len(data) - at
        rest = (byref(stream, at), left, NO_TIME, NO_TIME, c_int64(0))
        at += av.av_parser_parse2(parser, context, byref(found), byref(size), *rest)
        if size.value:
            packet.contents.data, packet.contents.size = found.value, size.value
            yield from decode(packet)
        elif not left:
            break
    yield from decode(None)

    av.av_parser_close(parser)
    av.avcodec_free_context(byref(context))
    av.avcodec_free_context(byref(decoder))
    av.av_packet_free(byref(packet))
    av.av_frame_free(byref(frame))


def judge(data: bytes) -> dict[str, list[str]]:
    """FFmpeg logs to stderr, which is a file meanwhile."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        stderr = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            hashes = list(pictures(data))
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
        log.seek(0)
        return {"pictures": hashes, "warnings": [line.split("] ", 1)[-1] for line in log]}


def serve() -> None:
    av.av_log_set_level(LOG_WARNING)
    if "HEVCTHIN_LIBAVCODEC" in os.environ:
        print(f"The judge is FFmpeg {av.av_version_info().decode()}", file=sys.stderr, flush=True)
    for line in sys.stdin.buffer:
        data = sys.stdin.buffer.read(json.loads(line)["size"])
        print(json.dumps(judge(data)), flush=True)


if __name__ == "__main__":
    serve()

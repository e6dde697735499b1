# SPDX-License-Identifier: MPL-2.0
"""Serves a pipeline at /stream on 127.0.0.1, over TCP.

Usage: rtsp_server.py PIPELINE [AU PROPERTY VALUE]

Prints the port that the system chose, and serves until standard input closes. The variable
HEVCTHIN_PLUGIN names a plugin to load.

If the pipeline has an element named `thin`, its PROPERTY is set before that AU, and these lines follow:
    sent [DTS, DTS of the newest input, size, is hidden, last bytes]    for each buffer that leaves it
    endN LAST_SEQUENCE_NUMBER                                           when payloader N has ended
"""

import itertools
import json
import os
import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer


def report(line: str) -> None:
    """In one write, since several threads report."""
    os.write(sys.stdout.fileno(), f"{line}\n".encode())


def refuse_length(_pad: Gst.Pad, info: Gst.PadProbeInfo) -> Gst.PadProbeReturn:
    refused = (Gst.QueryType.DURATION, Gst.QueryType.SEGMENT, Gst.QueryType.SEEKING)
    return Gst.PadProbeReturn.DROP if info.get_query().type in refused else Gst.PadProbeReturn.OK


def trace(thin: Gst.Element, change: list[str]) -> None:
    aus = itertools.count()
    input_dts = 0

    def on_input(_pad: Gst.Pad, info: Gst.PadProbeInfo) -> Gst.PadProbeReturn:
        nonlocal input_dts
        input_dts = info.get_buffer().dts
        if change and next(aus) == int(change[0]):
            Gst.util_set_object_arg(thin, change[1], change[2])
        return Gst.PadProbeReturn.OK

    def on_output(_pad: Gst.Pad, info: Gst.PadProbeInfo) -> Gst.PadProbeReturn:
        buffer = info.get_buffer()
        data = buffer.extract_dup(0, buffer.get_size())
        is_hidden = buffer.has_flags(Gst.BufferFlags.DECODE_ONLY)
        fields = [buffer.dts / Gst.SECOND, input_dts / Gst.SECOND, len(data), is_hidden, data[-12:].hex()]
        report(f"sent {json.dumps(fields)}")
        return Gst.PadProbeReturn.OK

    thin.get_static_pad("sink").add_probe(Gst.PadProbeType.BUFFER, on_input)
    thin.get_static_pad("src").add_probe(Gst.PadProbeType.BUFFER, on_output)


def report_end(pad: Gst.Pad, info: Gst.PadProbeInfo, track: int) -> Gst.PadProbeReturn:
    """The end of a session can overtake its last packets, so the client learns which is the last instead."""
    if info.get_event().type != Gst.EventType.EOS:
        return Gst.PadProbeReturn.OK
    report(f"end{track} {pad.get_parent_element().props.seqnum}")
    return Gst.PadProbeReturn.DROP


def configure(_factory: GstRtspServer.RTSPMediaFactory, media: GstRtspServer.RTSPMedia, change: list[str]) -> None:
    pipeline = media.get_element()
    thin = pipeline.get_by_name("thin")
    if thin:
        trace(thin, change)
    for track in range(media.n_streams()):
        payloader = pipeline.get_by_name(f"pay{track}")
        # A camera announces no end. Told of one, rtspsrc 1.22 often hangs there, and gives no EOS.
        queries = Gst.PadProbeType.QUERY_UPSTREAM | Gst.PadProbeType.PUSH
        payloader.get_static_pad("sink").add_probe(queries, refuse_length)
        if thin:
            payloader.get_static_pad("src").add_probe(Gst.PadProbeType.EVENT_DOWNSTREAM, report_end, track)


def serve(pipeline: str, change: list[str]) -> None:
    Gst.init(None)
    if plugin := os.environ.get("HEVCTHIN_PLUGIN"):
        Gst.Plugin.load_file(plugin)
    factory = GstRtspServer.RTSPMediaFactory()
    factory.set_launch(f"( {pipeline} )")
    factory.set_protocols(GstRtsp.RTSPLowerTrans.TCP)
    factory.connect("media-configure", configure, change)
    server = GstRtspServer.RTSPServer(address="127.0.0.1", service="0")
    server.get_mount_points().add_factory("/stream", factory)
    server.attach(None)
    report(str(server.get_bound_port()))

    loop = GLib.MainLoop()
    GLib.io_add_watch(sys.stdin.fileno(), GLib.PRIORITY_DEFAULT, GLib.IO_HUP, lambda *_: loop.quit())
    loop.run()


if __name__ == "__main__":
    serve(sys.argv[1], sys.argv[2:])

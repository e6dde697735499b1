# SPDX-License-Identifier: MPL-2.0
"""Serves tracks of an MP4 file at /stream on 127.0.0.1, over TCP.

Usage: rtsp_server.py FILE.mp4 PAYLOADER...

Prints the port that the system chose, and serves until standard input closes.
"""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer


def refuse_length(_pad: Gst.Pad, info: Gst.PadProbeInfo) -> Gst.PadProbeReturn:
    refused = (Gst.QueryType.DURATION, Gst.QueryType.SEGMENT, Gst.QueryType.SEEKING)
    return Gst.PadProbeReturn.DROP if info.get_query().type in refused else Gst.PadProbeReturn.OK


def act_as_camera(_factory: GstRtspServer.RTSPMediaFactory, media: GstRtspServer.RTSPMedia) -> None:
    """A camera announces no end. Told of one, rtspsrc 1.22 often hangs there, and gives no EOS."""
    for index in range(media.n_streams()):
        pad = media.get_element().get_by_name(f"pay{index}").get_static_pad("sink")
        pad.add_probe(Gst.PadProbeType.QUERY_UPSTREAM | Gst.PadProbeType.PUSH, refuse_length)


def serve(path: str, payloaders: list[str]) -> None:
    Gst.init(None)
    factory = GstRtspServer.RTSPMediaFactory()
    tracks = [f"file. ! queue ! {name} name=pay{at} pt={96 + at}" for at, name in enumerate(payloaders)]
    factory.set_launch(f'( filesrc location="{path}" ! qtdemux name=file {" ".join(tracks)} )')
    factory.set_protocols(GstRtsp.RTSPLowerTrans.TCP)
    factory.connect("media-configure", act_as_camera)
    server = GstRtspServer.RTSPServer(address="127.0.0.1", service="0")
    server.get_mount_points().add_factory("/stream", factory)
    server.attach(None)
    print(server.get_bound_port(), flush=True)

    loop = GLib.MainLoop()
    GLib.io_add_watch(sys.stdin.fileno(), GLib.PRIORITY_DEFAULT, GLib.IO_HUP, lambda *_: loop.quit())
    loop.run()


if __name__ == "__main__":
    serve(sys.argv[1], sys.argv[2:])

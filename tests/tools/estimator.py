# SPDX-License-Identifier: MPL-2.0
"""Gives a snippet of the manual its `estimator` and `thin`, then thins in.h265 to out.h265.

Usage: estimator.py SNIPPET BITRATE
"""

import sys

import gi

gi.require_version("Gst", "1.0")
from gi.repository import GObject, Gst


class Estimator(GObject.Object):
    """Stands in for rtpgccbwe, whose property has this name and type."""

    estimated_bitrate = GObject.Property(type=GObject.TYPE_UINT)


def run(snippet: str, bitrate: int) -> None:
    Gst.init(None)
    pipeline = Gst.parse_launch(
        "filesrc location=in.h265 ! hevcthin name=thin ! filesink location=out.h265"
    )
    estimator = Estimator()
    exec(snippet, {"estimator": estimator, "thin": pipeline.get_by_name("thin")})
    estimator.props.estimated_bitrate = bitrate
    pipeline.set_state(Gst.State.PLAYING)
    ends = Gst.MessageType.EOS | Gst.MessageType.ERROR
    pipeline.get_bus().timed_pop_filtered(Gst.CLOCK_TIME_NONE, ends)
    pipeline.set_state(Gst.State.NULL)


if __name__ == "__main__":
    run(sys.argv[1], int(sys.argv[2]))

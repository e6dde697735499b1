// SPDX-License-Identifier: MPL-2.0

//! The GStreamer element around the core.
//!
//! `imp` meets GStreamer's calls. Under its lock, `stream` feeds the core and queues what is to be
//! done as `action`s, which `imp` carries out without the lock. So a bus handler or a probe may set
//! properties at any time. `outlet` puts caps, segments and gaps around the buffers, and
//! `downstream` finds out what takes them.

/**
 * SECTION:element-hevcthin
 * @title: hevcthin
 * @see_also: h265parse, videorate
 *
 * Lowers the frame rate and the bit rate of H.265 video without decoding it. Every picture that is
 * shown has the source's pixels, and comes in the source's order, but for synthetic film grain and a
 * tile set that its encoder did not keep independent. It also checks the stream that is output,
 * and posts `hevcthin-violation` and `hevcthin-summary` messages on the bus.
 *
 * ## Example pipelines
 *
 * Show five pictures a second, and decode only what they need:
 *
 * ```sh
 * gst-launch-1.0 filesrc location=in.mp4 ! qtdemux ! hevcthin output-framerate=5/1 ! avdec_h265 ! videoconvert ! autovideosink
 * ```
 *
 * Keep only the keyframes, at the source's frame rate:
 *
 * ```sh
 * gst-launch-1.0 filesrc location=in.mp4 ! qtdemux ! hevcthin keep=keyframes fill=repeat ! mp4mux ! filesink location=out.mp4
 * ```
 *
 * Since: 0.1
 */
use gst::prelude::*;

mod action;
mod block;
mod caps;
mod control_clock;
mod downstream;
mod enums;
mod fate_log;
mod gop_cache;
mod imp;
mod latency;
mod log;
mod messages;
mod outlet;
mod properties;
mod qos;
mod stream;
mod time;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    enums::mark_as_plugin_api();
    let element_type = imp::HevcThinElement::static_type();
    gst::Element::register(Some(plugin), "hevcthin", gst::Rank::NONE, element_type)
}

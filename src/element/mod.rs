//! The GStreamer element `hevcthin`. `docs/reference.md` lists its properties and messages.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=in.mp4 ! qtdemux ! hevcthin max-temporal-id=0 \
//!     ! mp4mux ! filesink location=out.mp4
//! ```

mod action;
mod buffers;
mod caps;
mod enums;
mod gaps;
mod imp;
mod latency;
mod log;
mod messages;
mod outlet;
mod properties;
mod qos;
mod settings;
mod span;
mod stream;

use gst::prelude::*;

glib::wrapper! {
    pub struct HevcThin(ObjectSubclass<imp::HevcThin>)
        @extends gst_base::BaseTransform, gst::Element, gst::Object;
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(Some(plugin), "hevcthin", gst::Rank::NONE, HevcThin::static_type())
}

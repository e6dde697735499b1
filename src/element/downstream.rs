// SPDX-License-Identifier: MPL-2.0

//! What the elements downstream need, where no query says so.

use gst::prelude::*;

/// So many elements in a row are searched.
const MAX_CHAIN: usize = 16;

/// What matters to a backlog.
#[derive(Clone, Copy, Default)]
pub struct Downstream {
    pub has_muxer: bool,
    pub has_tee: bool,
    pub longest_pause: Option<u64>,
}

impl Downstream {
    pub fn of(pad: &gst::Pad) -> Self {
        Self {
            has_muxer: muxer(pad).is_some(),
            has_tee: chain(pad).any(|element| element.type_().name() == "GstTee"),
            longest_pause: longest_pause(pad),
        }
    }
}

/// Whether a GAP event may precede the first buffer. It makes `h265parse` invent caps, and an MP4
/// or Matroska muxer write its header before it knows the video, which ruins the file.
/// Such a muxer shows in the caps query: it asks for a size, and takes no byte stream.
pub fn takes_early_gap(pad: &gst::Pad) -> bool {
    let bytes =
        gst::Structure::builder("video/x-h265").field("stream-format", "byte-stream").build();
    let writes_header =
        |wanted: &gst::StructureRef| wanted.has_field("width") && !wanted.can_intersect(&bytes);
    !pad.peer_query_caps(None).iter().any(writes_header) || feeds_plain_mp4(pad)
}

/// The elements from the one of `pad` on, up to the first that branches or ends the line.
fn chain(pad: &gst::Pad) -> impl Iterator<Item = gst::Element> {
    let next = |element: &gst::Element| element.static_pad("src")?.peer()?.parent_element();
    std::iter::successors(pad.parent_element(), next).take(MAX_CHAIN)
}

fn muxer(pad: &gst::Pad) -> Option<gst::Element> {
    let is_a = |element: &gst::Element, kind: &str| {
        element.factory().is_some_and(|factory| factory.klass().contains(kind))
    };
    chain(pad)
        .take_while(|element| !is_a(element, "Decoder"))
        .find(|element| is_a(element, "Muxer"))
}

/// For how many nanoseconds the video can pause, if not for ever. MP4 and Matroska muxers wait for
/// the next picture in spite of GAP events, and the source stops once the sound has filled its
/// queue.
fn longest_pause(pad: &gst::Pad) -> Option<u64> {
    let muxer = muxer(pad).filter(|muxer| !muxer.type_().name().contains("TsMux"))?;
    let own = Vec::from_iter(chain(pad));
    let feeders = muxer.sink_pads().into_iter().filter_map(|pad| pad.peer()?.parent_element());
    let room = feeders.filter(|feeder| !own.contains(feeder)).filter_map(queued_at_most).min()?;
    // The other half is for sound that a container stores ahead of its video.
    Some(room / 2)
}

/// The time that the queues in front of an element hold, or `None` if they have no limit.
fn queued_at_most(last: gst::Element) -> Option<u64> {
    let previous = |element: &gst::Element| element.static_pad("sink")?.peer()?.parent_element();
    let feeders = std::iter::successors(Some(last), previous).take(MAX_CHAIN);
    let queues = feeders
        .filter(|element| element.has_property_with_type("max-size-time", u64::static_type()));
    let mut limits =
        queues.map(|queue| Some(queue.property("max-size-time")).filter(|&time: &u64| time > 0));
    let total = limits.try_fold(0, |sum: u64, limit| Some(sum.saturating_add(limit?)))?;
    // Where none is in sight, there may be a default one further up.
    Some(if total == 0 { gst::ClockTime::SECOND.nseconds() } else { total })
}

/// An MP4 muxer that makes no fragments describes the video only at the end, and a GAP event lets
/// it take the sound meanwhile.
fn feeds_plain_mp4(pad: &gst::Pad) -> bool {
    let muxer = chain(pad)
        .find(|element| element.has_property_with_type("fragment-duration", u32::static_type()));
    muxer.is_some_and(|muxer| muxer.property::<u32>("fragment-duration") == 0)
}

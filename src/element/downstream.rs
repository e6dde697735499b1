//! What the element has to know of those behind it.

use gst::prelude::*;

/// Further than any recording branch, and an end to a pipeline with a loop.
const MAX_PADS: usize = 256;

/// `matroskamux` ends the stream with an error when the frame rate in its caps changes.
pub fn refuses_new_frame_rate(source: &gst::Pad) -> bool {
    let mut sources = vec![source.clone()];
    for _ in 0..MAX_PADS {
        let Some(source) = sources.pop() else { break };
        let Some(sink) = source.peer().filter(|sink| sink.parent().is_some()) else { continue };
        let factory = sink.parent_element().and_then(|element| element.factory());
        if factory.is_some_and(|factory| factory.name() == "matroskamux") {
            return true;
        }
        sources.extend(sink.iterate_internal_links().into_iter().map_while(Result::ok));
    }
    false
}

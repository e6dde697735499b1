// SPDX-License-Identifier: MPL-2.0

//! Whether a muxer can take a track as it is coded, and what has to stand in front for that.

use crate::format::Format;
use crate::shared::tracks::{Kind, Track};
use crate::shared::{Outcome, make};
use gst::prelude::*;

/// The elements in front of the muxer, or `None` if it cannot take the track.
pub fn chain_for(
    track: &Track,
    muxer: &gst::Element,
    format: Format,
) -> Outcome<Option<gst::Element>> {
    let template = muxer.pad_template(format.template(track.kind));
    let (Some(template), Some(fields)) = (template, track.caps.structure(0)) else {
        return Ok(None);
    };
    let mut fields = fields.to_owned();
    let is_framed = ["framed", "parsed"].iter().any(|name| fields.get(*name) == Ok(true));
    // A parser mends these, and repacks AAC.
    fields.remove_fields(["framed", "parsed"]);
    if fields.get("stream-format") == Ok("adts") {
        fields.remove_fields(["stream-format", "mpegversion"]);
    }
    if fields.has_name("text/x-raw") {
        fields.set("format", "utf8");
    }
    if track.kind == Kind::Video || !template.caps().can_intersect(&gst::Caps::from(fields.clone()))
    {
        return Ok(None);
    }
    let fits = is_framed && template.caps().can_intersect(&track.caps);
    let parser =
        match (fields.name().as_str(), track.caps.structure(0).map(|own| own.get("mpegversion"))) {
            ("audio/x-flac", _) => Some("flacparse"),
            _ if fits => None,
            ("audio/mpeg", Some(Ok(1))) => Some("mpegaudioparse"),
            ("audio/mpeg", _) => Some("aacparse"),
            ("audio/x-ac3" | "audio/x-eac3", _) => Some("ac3parse"),
            ("audio/x-dts", _) => Some("dcaparse"),
            ("audio/x-opus", _) if !fields.has_field("streamheader") => Some("opusparse"),
            _ => None,
        };
    match (parser, track.kind) {
        (Some(parser), _) => make(parser),
        (None, Kind::Sparse) => unlimited_queue(),
        (None, _) => make("identity"),
    }
    .map(Some)
}

/// Sparse tracks share a reader, so the wait for one must not hold up another.
fn unlimited_queue() -> Outcome<gst::Element> {
    let queue = make("queue")?;
    for limit in ["max-size-buffers", "max-size-bytes", "max-size-time"] {
        queue.set_property_from_str(limit, "0");
    }
    Ok(queue)
}

/// `matroskademux` escapes subtitles as markup, which no muxer takes. This undoes that.
/// MP4 would show the tags of SubRip as text, so there they go.
pub fn unescape_subtitles(pad: &gst::Pad, format: Format) {
    let has_warned = std::sync::Once::new();
    pad.add_probe(gst::PadProbeType::DATA_DOWNSTREAM, move |_, info| {
        if info.event().is_some_and(|event| event.type_() == gst::EventType::Caps) {
            let caps = gst::Caps::builder("text/x-raw").field("format", "utf8").build();
            info.data = Some(gst::PadProbeData::Event(gst::event::Caps::new(&caps)));
        } else if let Some(buffer) = info.buffer_mut() {
            let read = |bytes: gst::BufferMap<_>| String::from_utf8_lossy(&bytes).into_owned();
            let mut text = buffer.map_readable().map(read).unwrap_or_default();
            let entities = ["&lt;", "&gt;", "&quot;", "&apos;", "&#39;", "&amp;"];
            for (entity, plain) in entities.into_iter().zip(["<", ">", "\"", "'", "'", "&"]) {
                text = text.replace(entity, plain);
            }
            for tag in ["<i>", "</i>", "<b>", "</b>", "<u>", "</u>"] {
                if format.is_mp4() && text.contains(tag) {
                    text = text.replace(tag, "");
                    has_warned
                        .call_once(|| crate::warn("the styling of subtitles cannot be carried"));
                }
            }
            buffer.make_mut().replace_all_memory(gst::Memory::from_mut_slice(text.into_bytes()));
        }
        gst::PadProbeReturn::Ok
    });
}

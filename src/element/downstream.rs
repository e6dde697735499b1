// SPDX-License-Identifier: MPL-2.0

//! Finds out whether a decoder, a muxer or a payloader takes the stream downstream.
//!
//! No query answers it, so the links are followed, and each element is known by its klass and its
//! pad templates.

use gst::prelude::*;
use hevcthin_core::host::Consumers;
use std::collections::HashSet;
use std::sync::atomic::{AtomicU32, Ordering};

/// A new link sends a RECONFIGURE event upstream, but an unlinking sends nothing. So an answer
/// holds for only this many input buffers.
const BUFFERS_PER_ANSWER: u32 = 32;

/// What the stream reaches as H.265, on any branch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Downstream {
    pub consumers: Consumers,
    /// Whether a GAP event before the first buffer would do harm.
    ///
    /// It makes a payloader send its events out of order, and gst-rtsp-server answer DESCRIBE with
    /// 503. It makes `h265parse` invent caps, from which a recorder writes a header that ruins the
    /// file. GStreamer 1.22 and 1.28 both have these faults.
    pub needs_buffer_first: bool,
    pub has_mp4_muxer: bool,
    pub has_matroska_muxer: bool,
    /// Whether an element on the way gives source pads on request, as a `tee` does.
    pub can_branch: bool,
}

/// An element that is the last of its branch to see H.265.
enum Consumer {
    Decoder,
    Payloader,
    ByteStreamMuxer,
    HeaderMuxer,
}

impl Downstream {
    /// Internal links lead through bins, tees, multiqueues and parsers.
    pub fn of(src_pad: &gst::Pad) -> Self {
        let mut downstream = Self::default();
        let mut src_pads = vec![src_pad.clone()];
        // A pipeline may have a loop.
        let mut visited = HashSet::new();
        let mut has_parser = false;
        while let Some(pad) = src_pads.pop() {
            let Some(sink_pad) = pad.peer() else {
                // Such a bin plugs its decoder only once data has come.
                downstream.consumers.decoder |= is_in_decoding_bin(&pad);
                continue;
            };
            if !visited.insert(sink_pad.clone()) {
                continue;
            }
            // The inner side of a ghost pad has no element.
            if let Some(element) = sink_pad.parent_element() {
                if let Some(consumer) = Consumer::of(&element, &sink_pad) {
                    downstream.add(consumer);
                    downstream.consumers.interleaves |= element.num_sink_pads() > 1;
                    downstream.has_mp4_muxer |= writes(&element, "video/quicktime");
                    downstream.has_matroska_muxer |= writes(&element, "video/x-matroska");
                    continue;
                }
                // Only a bin that muxes, such as `splitmuxsink`, gets here with that klass.
                downstream.consumers.splits |= has_klass(&element, "Muxer");
                has_parser |= has_klass(&element, "Parser");
                downstream.can_branch |= has_request_src_pads(&element);
            }
            // This visits the internal links until it gets `true`. Unlike their iterator, it also
            // takes a pad that has no parent.
            sink_pad.forward(|linked| {
                src_pads.push(linked.clone());
                false
            });
        }
        downstream.consumers.has_parser = has_parser && downstream.consumers != Consumers::NONE;
        downstream.consumers.has_parser_before_mp4 = has_parser && downstream.has_mp4_muxer;
        downstream.needs_buffer_first |= has_parser && downstream.consumers.recorder;
        downstream
    }

    fn add(&mut self, consumer: Consumer) {
        match consumer {
            Consumer::Decoder => self.consumers.decoder = true,
            Consumer::Payloader => {
                self.consumers.sender = true;
                self.needs_buffer_first = true;
            }
            Consumer::ByteStreamMuxer => self.consumers.sender = true,
            Consumer::HeaderMuxer => self.consumers.recorder = true,
        }
    }
}

impl Consumer {
    fn of(element: &gst::Element, sink_pad: &gst::Pad) -> Option<Self> {
        if has_klass(element, "Decoder") {
            Some(Self::Decoder)
        } else if element.is::<gst::Bin>() {
            // A bin that muxes, such as `splitmuxsink`, takes any caps. The muxer in it tells more.
            None
        } else if has_klass(element, "Payloader") {
            Some(Self::Payloader)
        } else if !has_klass(element, "Muxer") {
            None
        } else if takes_byte_stream(sink_pad) {
            Some(Self::ByteStreamMuxer)
        } else {
            Some(Self::HeaderMuxer)
        }
    }
}

fn has_klass(element: &gst::Element, word: &str) -> bool {
    let klass = element.metadata(gst::ELEMENT_METADATA_KLASS).unwrap_or_default();
    klass.split('/').any(|part| part == word)
}

fn takes_byte_stream(sink_pad: &gst::Pad) -> bool {
    let caps = gst::Caps::builder("video/x-h265").field("stream-format", "byte-stream").build();
    sink_pad.pad_template_caps().can_intersect(&caps)
}

fn writes(element: &gst::Element, media_type: &str) -> bool {
    let caps = gst::Caps::new_empty_simple(media_type);
    element.src_pads().iter().any(|pad| pad.pad_template_caps().can_intersect(&caps))
}

fn has_request_src_pads(element: &gst::Element) -> bool {
    element.pad_template_list().iter().any(|template| {
        template.direction() == gst::PadDirection::Src
            && template.presence() == gst::PadPresence::Request
    })
}

fn is_in_decoding_bin(pad: &gst::Pad) -> bool {
    std::iter::successors(pad.parent(), |object| object.parent())
        .any(|object| object.downcast_ref().is_some_and(|bin| has_klass(bin, "Decoder")))
}

/// Says when the question is to be asked again.
#[derive(Default)]
pub struct AnswerExpiry {
    buffers_left: AtomicU32,
}

impl AnswerExpiry {
    /// For a change of the graph. Any thread may call it.
    pub fn expire(&self) {
        self.buffers_left.store(0, Ordering::Relaxed);
    }

    /// Counts an input buffer. Returns whether to ask before it goes in.
    pub fn count_buffer(&self) -> bool {
        let count_down = |left: u32| Some(left.checked_sub(1).unwrap_or(BUFFERS_PER_ANSWER - 1));
        self.buffers_left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, count_down) == Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NONE: Consumers = Consumers::NONE;
    const DECODER: Consumers = Consumers { decoder: true, ..NONE };
    const SENDER: Consumers = Consumers { sender: true, ..NONE };
    const SEGMENTER: Consumers = Consumers { splits: true, ..SENDER };
    const RECORDER: Consumers = Consumers { recorder: true, ..NONE };

    fn behind(rest: &str) -> Downstream {
        gst::init().unwrap();
        let description = format!("capsfilter name=first caps=video/x-h265 ! {rest}");
        let pipeline: gst::Bin = gst::parse::launch(&description).unwrap().downcast().unwrap();
        Downstream::of(&pipeline.by_name("first").unwrap().static_pad("src").unwrap())
    }

    #[test]
    fn each_branch_ends_at_its_first_consumer() {
        let rows = [
            ("queue ! fakesink", NONE),
            ("queue", NONE),
            ("avdec_h265 ! jpegenc ! matroskamux", DECODER),
            ("queue ! decodebin", DECODER),
            (
                "h265parse ! mp4mux ! rtpgstpay",
                Consumers { has_parser: true, has_parser_before_mp4: true, ..RECORDER },
            ),
            ("multiqueue ! h265parse ! matroskamux", Consumers { has_parser: true, ..RECORDER }),
            ("h265parse ! fakesink", NONE),
            ("mpegtsmux", SENDER),
            ("h265parse ! mpegtsmux", Consumers { has_parser: true, ..SENDER }),
            (
                "out.video_0 mp4mux name=out fakesrc ! out.audio_0",
                Consumers { interleaves: true, ..RECORDER },
            ),
            (
                "sink.video splitmuxsink name=sink fakesrc ! sink.audio_0",
                Consumers { splits: true, interleaves: true, ..RECORDER },
            ),
            ("inner. bin.( identity name=inner ) inner. ! rtph265pay", SENDER),
            ("sink.video splitmuxsink name=sink", Consumers { splits: true, ..RECORDER }),
            ("sink.video splitmuxsink name=sink muxer=mpegtsmux", SEGMENTER),
            ("sink.video hlssink2 name=sink", SEGMENTER),
            ("funnel name=loop ! queue ! loop.", NONE),
            (
                "tee name=t ! queue ! avdec_h265 t. ! queue ! mp4mux",
                Consumers { decoder: true, ..RECORDER },
            ),
        ];
        for (rest, consumers) in rows {
            assert_eq!(behind(rest).consumers, consumers, "{rest}");
        }
    }

    #[test]
    fn a_payloader_and_a_recorder_behind_a_parser_need_a_buffer_first() {
        let rows = [
            ("rtph265pay", true),
            ("h265parse ! matroskamux", true),
            ("queue ! matroskamux", false),
            ("h265parse ! mpegtsmux", false),
            ("h265parse ! avdec_h265", false),
        ];
        for (rest, needs_buffer_first) in rows {
            assert_eq!(behind(rest).needs_buffer_first, needs_buffer_first, "{rest}");
        }
    }

    #[test]
    fn an_answer_expires_after_some_buffers_or_at_a_change() {
        let expiry = AnswerExpiry::default();
        let asked = Vec::from_iter((0..70).filter(|_| expiry.count_buffer()));
        assert_eq!(asked, [0, 32, 64]);
        expiry.expire();
        assert!(expiry.count_buffer());
    }
}

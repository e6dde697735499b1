// SPDX-License-Identifier: MPL-2.0

//! Tells a file's container by its bytes, and builds the elements that read it.

use super::boxes::Movie;
use super::playing::Player;
use super::tracks::{codec_name, key_of};
use super::transport::{self, Packing, Programme};
use super::{Outcome, make, text};
use gst::prelude::*;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

const BLOCK_SIZE: u32 = 1 << 18;
const HEAD_LEN: u64 = 1 << 16;
/// Tables repeat twice a second at least, so this holds them at any broadcast rate.
const TABLES_WITHIN: u64 = 16 << 20;

pub enum Container {
    Raw,
    Mp4(Movie),
    /// The programme that is read comes first.
    Transport(Packing, Vec<Programme>),
    /// With its demuxer.
    Other(&'static str),
}

pub struct Source {
    pub path: PathBuf,
    file: File,
    pub len: u64,
    pub container: Container,
    pub is_cut_short: bool,
}

fn head(mut file: &File, len: u64) -> Outcome<Vec<u8>> {
    let mut head = Vec::new();
    file.rewind().and_then(|()| file.take(len).read_to_end(&mut head)).map_err(text)?;
    Ok(head)
}

fn open_mp4(file: &File) -> Outcome<Movie> {
    let movie = Movie::read(file).map_err(text)?;
    let traks = movie.traks();
    let is_encrypted = traks.iter().any(|trak| &trak.entry().name == b"encv");
    Err(match movie.bytes.is_empty() {
        true if movie.has_items => "it seems to be a HEIF image, not a video",
        true if movie.is_cut_short => "it is an MP4 file that is cut short before its index",
        true => "it seems to be a part of an MP4 file, with no index (moov box)",
        false if is_encrypted && !traks.iter().any(|trak| trak.is_h265()) => {
            "it is an MP4 file whose video is encrypted; decrypt it first"
        }
        false => return Ok(movie),
    }
    .into())
}

fn open_transport(file: &File, packing: Packing) -> Outcome<Vec<Programme>> {
    let programmes = match transport::programmes(&head(file, TABLES_WITHIN / 8)?, packing) {
        (all, true) => all,
        _ => transport::programmes(&head(file, TABLES_WITHIN)?, packing).0,
    };
    let no_tables = "it is a transport stream without programme tables";
    Some(programmes).filter(|found| !found.is_empty()).ok_or(no_tables.into())
}

/// The length that a Matroska file gives itself: the end of its second element, the segment.
fn matroska_len(head: &[u8]) -> Option<u64> {
    let element_end = |start: u64| {
        let size = head.get(usize::try_from(start).ok()? + 4..)?;
        let len = u64::from(size.first()?.leading_zeros() + 1).min(8);
        let bytes = size.get(..len as usize)?.iter();
        let unknown = (1 << (7 * len)) - 1;
        let size = bytes.fold(0, |size, &byte| size << 8 | u64::from(byte)) & unknown;
        (size != unknown).then_some(start + 4 + len + size)
    };
    element_end(element_end(0)?)
}

/// Raw H.265 has no signature, so it is whatever does not clearly have another.
fn refuse_other_formats(head: &[u8]) -> Outcome<()> {
    if head.starts_with(&[0, 0]) {
        return Ok(());
    }
    match gst_base::type_find_helper_for_data(gst::Object::NONE, head) {
        Ok((caps, certainty)) if certainty >= gst::TypeFindProbability::NearlyCertain => {
            match codec_name(&caps).as_str() {
                "H.265" => Ok(()),
                name => Err(format!("it seems to be {name}, not H.265 video")),
            }
        }
        _ => Ok(()),
    }
}

impl Source {
    /// Raw H.265 has no timestamps.
    pub fn has_times(&self) -> bool {
        !matches!(self.container, Container::Raw)
    }

    pub fn open(path: &Path) -> Outcome<Self> {
        let metadata = path.metadata().map_err(text)?;
        if !metadata.is_file() {
            return Err("it is not a regular file".into());
        }
        let (file, len) = (File::open(path).map_err(text)?, metadata.len());
        let head = head(&file, HEAD_LEN)?;
        let demuxer = gsthevcthin::demuxer_for(&head[..head.len().min(1024)]);
        let (container, is_cut_short) = match (demuxer, Packing::find(&head)) {
            (Some("qtdemux"), _) => {
                let movie = open_mp4(&file)?;
                let is_cut_short = movie.is_cut_short;
                (Container::Mp4(movie), is_cut_short)
            }
            (None | Some("tsdemux"), Some(packing)) => {
                let rest = (len - packing.start as u64) % packing.unit_len as u64;
                (Container::Transport(packing, open_transport(&file, packing)?), rest > 0)
            }
            (Some(demuxer), _) => {
                let own_len = matroska_len(&head).filter(|_| demuxer == "matroskademux");
                (Container::Other(demuxer), own_len > Some(len))
            }
            (None, None) => refuse_other_formats(&head).map(|()| (Container::Raw, false))?,
        };
        Ok(Self { path: path.into(), file, len, container, is_cut_short })
    }

    /// With its article.
    pub fn kind(&self) -> &'static str {
        match self.container {
            Container::Raw => "a raw stream",
            Container::Mp4(_) => "an MP4 or QuickTime file",
            Container::Transport(..) => "a transport stream",
            Container::Other("matroskademux") => "a Matroska file",
            Container::Other("mpegpsdemux") => "an MPEG-PS file",
            Container::Other("avidemux") => "an AVI file",
            Container::Other("flvdemux") => "an FLV file",
            Container::Other(_) => "a container",
        }
    }

    /// Whether its demuxer's segments place the tracks. `matroskademux` moves them wrongly at
    /// reordered pictures, and like the rest, its timestamps are right as they are.
    pub fn has_true_segments(&self) -> bool {
        matches!(self.container, Container::Mp4(_) | Container::Transport(..))
    }

    fn file_source(&self) -> Outcome<gst::Element> {
        let source = make("filesrc")?;
        source.set_property("location", location(&self.path, &self.file));
        source.set_property("blocksize", BLOCK_SIZE);
        Ok(source)
    }

    /// Gives the programme's tables, and then the file from its first whole packet.
    fn packet_source(&self, packing: Packing, programme: &Programme) -> Outcome<gst::Element> {
        let mut file = File::open(&self.path).map_err(text)?;
        file.seek(SeekFrom::Start(packing.start as u64)).map_err(text)?;
        let (mut bytes, mut offset) =
            (std::io::Cursor::new(programme.tables.clone()).chain(file), 0);
        // `tsdemux` ignores the clock references only if it gets a time to start from.
        let mut start = Some(gst::ClockTime::ZERO).filter(|_| !programme.has_steady_clock);
        let format = if start.is_some() { gst::Format::Time } else { gst::Format::Bytes };
        let give = move |source: &gst_app::AppSrc, _: u32| {
            let mut block = Vec::with_capacity(BLOCK_SIZE as usize);
            match (&mut bytes).take(BLOCK_SIZE.into()).read_to_end(&mut block) {
                Ok(0) => _ = source.end_of_stream(),
                Ok(len) => {
                    let mut buffer = gst::Buffer::from_mut_slice(block);
                    buffer.make_mut().set_offset(offset);
                    buffer.make_mut().set_dts(start.take());
                    offset += len as u64;
                    _ = source.push_buffer(buffer);
                }
                Err(error) => gst::element_error!(source, gst::ResourceError::Read, ("{error}")),
            }
        };
        let callbacks = gst_app::AppSrcCallbacks::builder().need_data(give).build();
        Ok(gst_app::AppSrc::builder().format(format).callbacks(callbacks).build().upcast())
    }

    /// Adds a source and, unless the file is raw, a demuxer. Returns the last of them.
    pub fn add_reader(&self, player: &mut Player) -> Outcome<gst::Element> {
        let (source, demuxer) = match &self.container {
            Container::Raw => (self.file_source()?, None),
            Container::Mp4(movie) => {
                (without_duration(self.file_source()?, movie), Some(make("qtdemux")?))
            }
            Container::Other(demuxer) => (self.file_source()?, Some(make(demuxer)?)),
            Container::Transport(packing, programmes) => {
                let demuxer = make("tsdemux")?;
                demuxer.set_property("program-number", i32::from(programmes[0].number));
                // It would take each long step of the clock for a splice, and shorten it.
                demuxer.set_property("ignore-pcr", !programmes[0].has_steady_clock);
                (self.packet_source(*packing, &programmes[0])?, Some(demuxer))
            }
        };
        let (bytes_read, position) = (player.bytes_read.clone(), player.position.clone());
        let is_first = player.readers == 0;
        player.readers += 1;
        for pad in source.src_pads() {
            let (bytes_read, position) = (bytes_read.clone(), position.clone());
            pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                if let Some(buffer) = info.buffer() {
                    bytes_read.fetch_add(buffer.size() as u64, Relaxed);
                    if is_first {
                        position.store(buffer.offset(), Relaxed);
                    }
                }
                gst::PadProbeReturn::Ok
            });
        }
        player.add_chain(&Vec::from_iter([&source].into_iter().chain(&demuxer)))?;
        player.excused.extend(demuxer.clone().filter(|_| self.is_cut_short));
        Ok(demuxer.unwrap_or(source))
    }

    /// Adds a reader that feeds each element with the track of its key, and reads no other.
    pub fn feed(&self, player: &mut Player, targets: Vec<(String, gst::Element)>) -> Outcome<()> {
        let reader = self.add_reader(player)?;
        if let (Container::Raw, [(_, target)]) = (&self.container, &targets[..]) {
            return reader.link(target).map_err(text);
        }
        let can_skip = matches!(self.container, Container::Mp4(_));
        reader.connect_pad_added(move |_, pad| {
            let target = targets.iter().find(|(key, _)| *key == key_of(pad));
            if let Some(input) = target.and_then(|(_, element)| element.static_pad("sink")) {
                // A transport stream's tracks get new pads when its tables change.
                input.peer().map(|old| old.unlink(&input));
                let _ = pad.link_full(&input, gst::PadLinkCheck::empty());
            } else if can_skip {
                // `qtdemux` does not read the samples of a track that has had enough.
                pad.add_probe(gst::PadProbeType::BUFFER, |_, info| {
                    info.flow_res = Err(gst::FlowError::Eos);
                    gst::PadProbeReturn::Handled
                });
            }
        });
        Ok(())
    }
}

/// Blanks the movie's duration in what `source` reads. `qtdemux` of 1.22 holds it against media
/// times, and so drops as much from the end of a track as an edit list hides of its start.
fn without_duration(source: gst::Element, movie: &Movie) -> gst::Element {
    let Some((field, pad)) = movie.duration_field().zip(source.static_pad("src")) else {
        return source;
    };
    let (index_offset, zeros) = (movie.offset, vec![0; field.len()]);
    pad.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        let is_index = |buffer: &&mut gst::Buffer| {
            buffer.offset() == index_offset && buffer.size() >= field.end
        };
        if let Some(buffer) = info.buffer_mut().filter(is_index) {
            let _ = buffer.make_mut().copy_from_slice(field.start, &zeros);
        }
        gst::PadProbeReturn::Ok
    });
    source
}

/// GStreamer takes only names in UTF-8.
#[cfg_attr(not(unix), expect(unused_variables))]
pub fn location(path: &Path, file: &File) -> String {
    #[cfg(unix)]
    if path.to_str().is_none() {
        return format!("/dev/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file));
    }
    path.display().to_string()
}

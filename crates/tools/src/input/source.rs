// SPDX-License-Identifier: MPL-2.0

//! Opens a file or standard input, and tells its container by its bytes.
//!
//! libavformat is told the container, and only those that are listed here. So it follows no
//! playlist or script, and opens no address.

use super::file::Purpose;
use super::picture_starts::PictureStarts;
use super::pipe::Pipe;
use crate::paths::{is_named_pipe, is_standard_stream, name_of_input};
use crate::{Outcome, av, text};
use ffmpeg_next::format::context::{Input, StreamIo};
use ffmpeg_next::{Dictionary, format};
use hevcthin_core::host;
use std::fs::File;
use std::io::{Cursor, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The head of the file is read up to the first length, and doubled until its format is certain.
const FIRST_HEAD_LEN: u64 = 1 << 12;
const MAX_HEAD_LEN: u64 = 1 << 20;
/// Above this score, of 100, libavformat itself takes a guess for certain.
const CERTAIN_SCORE: i32 = 25;
/// In a transport stream, a track may start this many bytes or microseconds late.
const PATIENCE: &str = "30000000";
/// How long a relay waits for a track that is announced. FFmpeg collects 0.35 s of sound in a packet.
const RELAY_PATIENCE: Duration = Duration::from_millis(700);
/// Older libavformat knows G.711 in MPEG-PS only behind this header. Put in
/// place of the first start code, it costs no packet.
const RECORDER_MARK: &[u8] = b"IMKH";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Container {
    Raw,
    Mp4,
    Matroska,
    Transport,
    Programme,
    Avi,
    Flv,
}

impl Container {
    fn of(demuxer: &format::Input) -> Option<Self> {
        Some(match demuxer.name().split(',').next()? {
            "hevc" => Self::Raw,
            "mov" => Self::Mp4,
            "matroska" => Self::Matroska,
            "mpegts" => Self::Transport,
            "mpeg" => Self::Programme,
            "avi" => Self::Avi,
            "flv" | "live_flv" => Self::Flv,
            _ => return None,
        })
    }

    /// The container's name, with its article.
    pub fn name(self) -> &'static str {
        match self {
            Self::Raw => "a raw stream",
            Self::Mp4 => "an MP4 or QuickTime file",
            Self::Matroska => "a Matroska file",
            Self::Transport => "a transport stream",
            Self::Programme => "an MPEG-PS file",
            Self::Avi => "an AVI file",
            Self::Flv => "an FLV file",
        }
    }

    /// Whether the header says all about its tracks. Else they are found by reading ahead.
    pub fn lists_tracks(self) -> bool {
        matches!(self, Self::Mp4 | Self::Matroska)
    }
}

pub struct Source {
    path: PathBuf,
    pub file: File,
    /// The same, unless that is a regular file.
    pub pipe: Option<Pipe>,
    /// `None` for a pipe, which can be read only once.
    pub len: Option<u64>,
    pub head: Vec<u8>,
    pub container: Container,
    demuxer: Option<format::Input>,
}

/// Whether MPEG-PS names G.711 in the map of its streams.
fn announces_g711(head: &[u8]) -> bool {
    let map = memchr::memmem::find(head, &[0, 0, 1, 0xbc]).and_then(|at| {
        let (&len, rest) = head[at + 4..].split_first_chunk()?;
        rest.get(..u16::from_be_bytes(len).into())
    });
    map.is_some_and(|map| map.windows(2).any(|entry| matches!(entry, [0x90 | 0x91, 0xc0])))
}

/// A file that reads as if it began with `RECORDER_MARK`.
struct Marked(File);

impl Read for Marked {
    fn read(&mut self, room: &mut [u8]) -> std::io::Result<usize> {
        let mark = RECORDER_MARK.get(self.0.stream_position()? as usize..).unwrap_or_default();
        let len = self.0.read(room)?;
        for (byte, &mark_byte) in room.iter_mut().zip(mark) {
            *byte = mark_byte;
        }
        Ok(len)
    }
}

impl Seek for Marked {
    fn seek(&mut self, place: SeekFrom) -> std::io::Result<u64> {
        self.0.seek(place)
    }
}

fn open_file(path: &Path) -> Outcome<File> {
    if is_standard_stream(path) {
        std::io::stdin().as_fd().try_clone_to_owned().map(File::from).map_err(text)
    } else if path.metadata().map_err(text)?.is_file() || is_named_pipe(path) {
        File::open(path).map_err(text)
    } else {
        Err("it is not a regular file or a named pipe; give - to read standard input".into())
    }
}

/// Raw H.265 has no signature, so a file is raw unless it clearly has another. If it is not H.265
/// after all, the core says so.
fn recognise(mut file: impl Read, head: &mut Vec<u8>) -> Outcome<Option<format::Input>> {
    let mut guess = None;
    for len in (FIRST_HEAD_LEN.ilog2()..=MAX_HEAD_LEN.ilog2()).map(|exponent| 1 << exponent) {
        file.by_ref().take(len - head.len() as u64).read_to_end(head).map_err(text)?;
        if host::starts_as_byte_stream(head) && host::demuxer_for(head).is_none() {
            return Ok(None);
        }
        guess = av::probe(head);
        if guess.as_ref().is_some_and(|guess| guess.score > CERTAIN_SCORE) {
            break;
        }
    }
    if matches!(head.get(4..12), Some(b"ftypheic" | b"ftypheix" | b"ftypmif1")) {
        return Err("it seems to be a HEIF image, not a video".into());
    }
    match guess {
        Some(guess) if Container::of(&guess.demuxer).is_some() => Ok(Some(guess.demuxer)),
        Some(guess) if guess.score > CERTAIN_SCORE => {
            let name = guess.demuxer.description().replace("Audio", "audio");
            Err(format!("it seems to be {name}, not H.265 video in a format that is read"))
        }
        _ => Ok(None),
    }
}

impl Source {
    pub fn open(path: &Path) -> Outcome<Self> {
        let mut file = open_file(path)?;
        let mut head = Vec::new();
        let metadata = file.metadata().map_err(text)?;
        let is_seekable = metadata.is_file() && file.stream_position().is_ok_and(|at| at == 0);
        let pipe = (!metadata.is_file()).then(|| Pipe::new(file.try_clone()?));
        let pipe = pipe.transpose().map_err(text)?;
        let demuxer = match &pipe {
            Some(pipe) => recognise(pipe.clone(), &mut head)?,
            None => recognise(&file, &mut head)?,
        };
        let container = demuxer.as_ref().and_then(Container::of).unwrap_or(Container::Raw);
        let demuxer = if container == Container::Raw { None } else { demuxer };
        if container == Container::Programme && announces_g711(&head) {
            head[..RECORDER_MARK.len()].copy_from_slice(RECORDER_MARK);
        }
        Ok(Self {
            path: name_of_input(path).into(),
            file,
            pipe,
            len: is_seekable.then_some(metadata.len()),
            head,
            container,
            demuxer,
        })
    }

    /// Whether the source is an MP4 file whose boxes can be looked up.
    pub fn has_boxes(&self) -> bool {
        self.len.is_some() && self.container == Container::Mp4
    }

    /// All bytes, from the start.
    pub fn bytes(&self) -> Outcome<Box<dyn Read + Send>> {
        let head = Cursor::new(self.head.clone());
        if let Some(pipe) = &self.pipe {
            return Ok(Box::new(head.chain(pipe.clone())));
        }
        let mut file = self.file.try_clone().map_err(text)?;
        if self.len.is_some() {
            file.seek(SeekFrom::Start(self.head.len() as u64)).map_err(text)?;
        }
        Ok(Box::new(head.chain(file)))
    }

    /// Opens a demuxer at the start, unless the source is raw. An edit list is always heeded for
    /// where a track starts, and for its cuts too unless the file is checked.
    pub fn demux(&self, purpose: Purpose) -> Outcome<Option<Input>> {
        let Some(demuxer) = &self.demuxer else { return Ok(None) };
        let mut options = Dictionary::new();
        options.set("protocol_whitelist", "file");
        options.set("advanced_editlist", if purpose == Purpose::Checking { "0" } else { "1" });
        if purpose == Purpose::Relaying {
            // Else libavformat waits for 20 pictures to guess a frame rate.
            options.set("fpsprobesize", "0");
        }
        if self.container == Container::Transport {
            options.set("probesize", PATIENCE);
            options.set("analyzeduration", PATIENCE);
        }
        let name = self.container.name();
        let opened = if self.len.is_none() {
            let mut bytes = self.bytes()?;
            if purpose == Purpose::Relaying && self.container == Container::Transport {
                bytes = Box::new(PictureStarts::new(bytes));
            }
            av::open(StreamIo::from_read(bytes).map_err(text)?, demuxer, options)
        } else {
            // Some systems share the position with whoever opens standard input by name.
            (&self.file).rewind().map_err(text)?;
            if self.head.starts_with(RECORDER_MARK) {
                let file = Marked(self.file.try_clone().map_err(text)?);
                av::open(StreamIo::from_read_seek(file).map_err(text)?, demuxer, options)
            } else {
                av::open_file(&self.path, demuxer, options)
            }
        };
        let mut input = opened.map_err(|error| match self.container {
            Container::Mp4 => {
                format!("it is {name} whose index (moov box) is missing or broken")
            }
            _ => format!("it seems to be {name}, but its header is broken ({error})"),
        })?;
        if !self.container.lists_tracks() {
            let waited = || self.pipe.as_ref().map_or(Duration::ZERO, Pipe::waited);
            let limit = waited() + RELAY_PATIENCE;
            let gives_up = || purpose == Purpose::Relaying && waited() > limit;
            // The streams that are found before a failure, or before it gives up, still count.
            let _ = av::find_streams(&mut input, gives_up);
        }
        Ok(Some(input))
    }

    /// The length of the file, or of a pipe that has been read to its end.
    pub fn final_len(&self) -> Option<u64> {
        self.len.or_else(|| self.pipe.as_ref()?.final_len())
    }
}

// SPDX-License-Identifier: MPL-2.0

//! What the safe interface of `ffmpeg-next` lacks.

use ffmpeg_next::codec::{self, Parameters};
use ffmpeg_next::format::context::{Input, Output, StreamIo};
use ffmpeg_next::packet::{Mut, Ref};
use ffmpeg_next::{
    Dictionary, DictionaryRef, Error, Packet, Rational, Stream, StreamMut, ffi, format,
};
use std::ffi::{CStr, CString, c_int, c_void};
use std::path::Path;
use std::ptr::{null, null_mut};

pub use ffi::AVPacketSideDataType as SideKind;

/// A fact about a stream or a packet, such as its rotation, in libavformat's own layout.
#[derive(Clone)]
pub struct SideData {
    pub kind: SideKind,
    bytes: Vec<u8>,
}

/// Parsers may read this far past the end of their data.
const PADDING: usize = ffi::AV_INPUT_BUFFER_PADDING_SIZE as usize;

fn checked(code: c_int) -> Result<usize, Error> {
    code.try_into().map_err(|_| Error::from(code))
}

/// # Safety
/// Unless it is null, `start` points to `len` items that stay unchanged for `'a`.
unsafe fn slice<'a, T>(start: *const T, len: impl TryInto<usize>) -> &'a [T] {
    match len.try_into() {
        // SAFETY: the caller guarantees this function's contract.
        Ok(len) if !start.is_null() => unsafe { std::slice::from_raw_parts(start, len) },
        _ => &[],
    }
}

pub fn init() -> Result<(), Error> {
    // Each packet is allocated anew. glibc would give the packets' memory back to the system and
    // fetch it again all the time, which takes a quarter of a run.
    #[cfg(target_env = "gnu")]
    for (setting, bytes) in [(libc::M_TRIM_THRESHOLD, 64 << 20), (libc::M_MMAP_THRESHOLD, 16 << 20)]
    {
        // SAFETY: the call only tunes the allocator, which takes its own lock for that.
        unsafe { libc::mallopt(setting, bytes) };
    }
    ffmpeg_next::log::set_level(ffmpeg_next::log::Level::Quiet);
    ffmpeg_next::init()
}

/// What libavformat takes a file for.
pub struct Guess {
    pub demuxer: format::Input,
    /// How certain the guess is, up to 100.
    pub score: i32,
}

/// Guesses the format of a file that starts with `head`.
pub fn probe(head: &[u8]) -> Option<Guess> {
    let mut padded = [head, &[0; PADDING]].concat();
    let data = ffi::AVProbeData {
        filename: c"".as_ptr(),
        buf: padded.as_mut_ptr(),
        buf_size: head.len().try_into().ok()?,
        mime_type: null(),
    };
    let mut score = 0;
    // SAFETY: the buffer has the padding that is asked for, and formats are static.
    unsafe {
        let format = ffi::av_probe_input_format3(&data, 1, &mut score);
        (!format.is_null())
            .then(|| Guess { demuxer: format::Input::wrap(format.cast_mut()), score })
    }
}

pub fn demuxer_for(name: &str) -> Option<format::Input> {
    let name = CString::new(name).ok()?;
    // SAFETY: the name ends with a zero, and formats are static.
    unsafe {
        let format = ffi::av_find_input_format(name.as_ptr());
        (!format.is_null()).then(|| format::Input::wrap(format.cast_mut()))
    }
}

/// Reads the header. Unlike the function of `ffmpeg-next`, this decodes nothing.
pub fn open(mut io: StreamIo, format: &format::Input, options: Dictionary) -> Result<Input, Error> {
    // SAFETY: `io` outlives the context, which owns it afterwards. On failure libavformat frees the
    // context but not `io`. What is left of the options is owned again.
    unsafe {
        let mut context = ffi::avformat_alloc_context();
        let mut options = options.disown();
        context.as_mut().ok_or(Error::Bug)?.pb = io.as_mut_ptr();
        let code = ffi::avformat_open_input(&mut context, null(), format.as_ptr(), &mut options);
        drop(Dictionary::own(options));
        checked(code).map(|_| Input::wrap_with_custom_io(context, io))
    }
}

/// Reads the header of a file, which libavformat opens itself to save a copy. The name is never
/// taken for an address.
pub fn open_file(path: &Path, format: &format::Input, options: Dictionary) -> Result<Input, Error> {
    let name = CString::new([b"file:", path.as_os_str().as_encoded_bytes()].concat())
        .map_err(|_| Error::InvalidData)?;
    // SAFETY: the name ends with a zero. What is left of the options is owned again.
    unsafe {
        let mut context = null_mut();
        let mut options = options.disown();
        let code =
            ffi::avformat_open_input(&mut context, name.as_ptr(), format.as_ptr(), &mut options);
        drop(Dictionary::own(options));
        checked(code).map(|_| Input::wrap(context))
    }
}

/// Reads ahead to find the streams of a format that has no list of them. Between packets it asks
/// whether the caller `gives_up`.
pub fn find_streams<F: Fn() -> bool>(input: &mut Input, gives_up: F) -> Result<(), Error> {
    unsafe extern "C" fn ask<F: Fn() -> bool>(gives_up: *mut c_void) -> c_int {
        // SAFETY: the pointer is the one that is set below.
        unsafe { (*gives_up.cast::<F>())() }.into()
    }
    let opaque = (&raw const gives_up).cast_mut().cast();
    // SAFETY: the context is open, and borrowed by nothing else. The callback is taken out again while
    // `gives_up` lives.
    unsafe {
        let context = input.as_mut_ptr();
        (*context).interrupt_callback = ffi::AVIOInterruptCB { callback: Some(ask::<F>), opaque };
        let code = ffi::avformat_find_stream_info(context, null_mut());
        (*context).interrupt_callback.callback = None;
        checked(code).map(drop)
    }
}

/// `flags` are those of `av_seek_frame`.
pub fn seek(input: &mut Input, stream: usize, target: i64, flags: c_int) -> bool {
    // SAFETY: the context is open, and has that stream.
    stream < input.nb_streams() as usize
        && unsafe { ffi::av_seek_frame(input.as_mut_ptr(), stream as c_int, target, flags) >= 0 }
}

/// Goes to the end of an MP4 file without reading a sample, which enters all fragments in the
/// index.
pub fn skip_to_end(input: &mut Input) {
    for index in 0..input.nb_streams() as usize {
        if let Some(mut stream) = input.stream_mut(index) {
            // SAFETY: the stream is borrowed mutably, and the field is the caller's to set.
            unsafe { (*stream.as_mut_ptr()).discard = ffi::AVDiscard::AVDISCARD_ALL };
        }
    }
    while Packet::empty().read(input).is_ok() {}
}

/// A programme of a transport stream.
pub struct Programme<'a> {
    stream_indexes: &'a [u32],
    pub tags: DictionaryRef<'a>,
}

impl Programme<'_> {
    pub fn has(&self, stream_index: usize) -> bool {
        self.stream_indexes.contains(&(stream_index as u32))
    }
}

pub fn programmes(input: &Input) -> Vec<Programme<'_>> {
    // SAFETY: each list has its length beside it, and changes only while the context is read.
    unsafe {
        let context = &*input.as_ptr();
        let mut programmes = Vec::new();
        for &program in slice(context.programs, context.nb_programs) {
            let program = &*program;
            programmes.push(Programme {
                stream_indexes: slice(program.stream_index, program.nb_stream_indexes),
                tags: DictionaryRef::wrap(program.metadata),
            });
        }
        programmes
    }
}

/// The samples of a stream, as far as its file lists them.
pub fn index<'a>(stream: &'a Stream) -> impl Iterator<Item = ffi::AVIndexEntry> + 'a {
    // SAFETY: the call changes nothing, and gives null past the end. Each entry is copied at once.
    (0..).map_while(|at| unsafe {
        ffi::avformat_index_get_entry(stream.as_ptr().cast_mut(), at).as_ref().copied()
    })
}

pub fn aspect_ratio(stream: &Stream) -> Rational {
    // SAFETY: the stream is borrowed.
    unsafe { (*stream.as_ptr()).sample_aspect_ratio.into() }
}

pub fn side_data(stream: &Stream) -> Vec<SideData> {
    // SAFETY: the stream is borrowed, and each list has its length beside it.
    unsafe {
        let stream = &*stream.as_ptr();
        #[cfg(ffmpeg_6_1)]
        let all = slice((*stream.codecpar).coded_side_data, (*stream.codecpar).nb_coded_side_data);
        #[cfg(not(ffmpeg_6_1))]
        let all = slice(stream.side_data, stream.nb_side_data);
        all.iter()
            .map(|side| SideData { kind: side.type_, bytes: slice(side.data, side.size).to_vec() })
            .collect()
    }
}

/// Another packet with the same bytes, which `clone` would copy. Neither may be written to.
pub fn share(packet: &Packet) -> Option<Packet> {
    let mut shared = Packet::empty();
    // SAFETY: both are valid packets, and the bytes have a reference count.
    checked(unsafe { ffi::av_packet_ref(shared.as_mut_ptr(), packet.as_ptr()) }).ok()?;
    Some(shared)
}

/// Whether an edit list leaves the packet out. `Packet::flags` does not know that flag.
pub fn is_edited_out(packet: &Packet) -> bool {
    // SAFETY: the packet is borrowed.
    unsafe { (*packet.as_ptr()).flags & ffi::AV_PKT_FLAG_DISCARD != 0 }
}

pub fn packet_side_data(packet: &Packet, kind: SideKind) -> Option<&[u8]> {
    let mut len = 0;
    // SAFETY: the data belongs to the packet, which is borrowed.
    unsafe {
        let data = ffi::av_packet_get_side_data(packet.as_ptr(), kind, &mut len);
        (!data.is_null()).then(|| slice(data, len))
    }
}

/// Sets what `StreamMut` has no methods for.
pub fn describe(
    stream: &mut StreamMut,
    disposition: c_int,
    aspect_ratio: Rational,
    side_data: &[SideData],
) {
    // SAFETY: the stream is borrowed mutably. Each entry is allocated with the length that is
    // copied.
    unsafe {
        let stream = &mut *stream.as_mut_ptr();
        let codec = &mut *stream.codecpar;
        stream.disposition = disposition;
        stream.sample_aspect_ratio = aspect_ratio.into();
        codec.sample_aspect_ratio = aspect_ratio.into();
        // FFmpeg 6.1 has moved the side data from the stream to its codec parameters.
        #[cfg(ffmpeg_6_1)]
        let list = &raw mut codec.coded_side_data;
        #[cfg(ffmpeg_6_1)]
        let count = &raw mut codec.nb_coded_side_data;
        #[cfg(ffmpeg_6_1)]
        ffi::av_packet_side_data_free(list, count);
        for SideData { kind, bytes } in side_data {
            #[cfg(ffmpeg_6_1)]
            let room = ffi::av_packet_side_data_new(list, count, *kind, bytes.len(), 0)
                .as_ref()
                .map_or(null_mut(), |side| side.data);
            #[cfg(not(ffmpeg_6_1))]
            let room = ffi::av_stream_new_side_data(stream, *kind, bytes.len());
            if !room.is_null() {
                room.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            }
        }
    }
}

/// Changes an option of a muxer that has written its header.
pub fn set_muxer_option(output: &mut Output, name: &CStr, value: &CStr) -> Result<(), Error> {
    // SAFETY: the context is open, and both strings end with a zero.
    let code = unsafe {
        let context = output.as_mut_ptr().cast();
        ffi::av_opt_set(context, name.as_ptr(), value.as_ptr(), ffi::AV_OPT_SEARCH_CHILDREN)
    };
    checked(code).map(drop)
}

/// `Packet::write` refuses an empty packet.
pub fn write_empty_packet(output: &mut Output, stream: usize, time: i64) -> Result<(), Error> {
    let mut packet = Packet::new(0);
    packet.set_stream(stream);
    packet.set_dts(Some(time));
    packet.set_pts(Some(time));
    // SAFETY: the context is open, and libavformat checks the stream's index.
    checked(unsafe { ffi::av_write_frame(output.as_mut_ptr(), packet.as_mut_ptr()) }).map(drop)
}

/// Ends a fragment of an MP4 file, or a cluster of Matroska.
pub fn end_fragment(output: &mut Output) -> Result<(), Error> {
    // SAFETY: a null packet is the documented way to ask for that.
    checked(unsafe { ffi::av_write_frame(output.as_mut_ptr(), null_mut()) }).map(drop)
}

pub fn fields(codec: &Parameters) -> &ffi::AVCodecParameters {
    // SAFETY: the parameters are borrowed.
    unsafe { &*codec.as_ptr() }
}

pub fn extradata(codec: &Parameters) -> &[u8] {
    // SAFETY: the length stands beside the data, which belongs to the parameters.
    unsafe { slice(fields(codec).extradata, fields(codec).extradata_size) }
}

pub fn set_extradata(codec: &mut Parameters, bytes: &[u8]) {
    let padded = [bytes, &[0; PADDING]].concat();
    // SAFETY: the old and the new data are from libavutil's allocator, and the new has its padding.
    unsafe {
        let fields = &mut *codec.as_mut_ptr();
        ffi::av_free(fields.extradata.cast());
        fields.extradata = ffi::av_memdup(padded.as_ptr().cast(), padded.len()).cast();
        fields.extradata_size = if fields.extradata.is_null() { 0 } else { bytes.len() as c_int };
    }
}

/// A tag of 0 leaves the choice to the muxer.
pub fn set_tag(codec: &mut Parameters, tag: u32) {
    // SAFETY: the parameters are borrowed mutably, and the tag is a plain number.
    unsafe { (*codec.as_mut_ptr()).codec_tag = tag }
}

pub fn set_size(codec: &mut Parameters, (width, height): (u32, u32)) {
    // SAFETY: the parameters are borrowed mutably, and only plain numbers are set.
    let fields = unsafe { &mut *codec.as_mut_ptr() };
    fields.width = width as c_int;
    fields.height = height as c_int;
}

/// Translates text subtitles, with their styles, into the codec that a format takes.
pub struct Translator {
    decoder: codec::decoder::Subtitle,
    pub encoder: codec::encoder::subtitle::Encoder,
}

impl Translator {
    pub fn new(from: &Parameters, to: codec::Id) -> Option<Self> {
        let decoder =
            codec::Context::from_parameters(from.clone()).ok()?.decoder().subtitle().ok()?;
        let mut context = codec::Context::new_with_codec(codec::encoder::find(to)?);
        context.set_time_base((1, 1000));
        // SAFETY: the encoder gets its own copy of the styles, which libavcodec ends with a zero.
        unsafe {
            let from = &*decoder.as_ptr();
            let to = &mut *context.as_mut_ptr();
            to.subtitle_header = ffi::av_strdup(from.subtitle_header.cast()).cast();
            if to.subtitle_header.is_null() {
                return None;
            }
            to.subtitle_header_size = from.subtitle_header_size;
        }
        Some(Self { decoder, encoder: context.encoder().subtitle().ok()?.open().ok()? })
    }

    /// The result is empty for a cue without text.
    pub fn translate(&mut self, packet: &Packet) -> Result<Vec<u8>, Error> {
        let mut cue = ffmpeg_next::Subtitle::new();
        if !self.decoder.decode(packet, &mut cue)? {
            return Ok(Vec::new());
        }
        let mut bytes = vec![0; 8 * packet.size() + 4096];
        // SAFETY: `bytes` has the given length. The cue is freed once, as its type does not do
        // that.
        let len = unsafe {
            let len = ffi::avcodec_encode_subtitle(
                self.encoder.as_mut_ptr(),
                bytes.as_mut_ptr(),
                bytes.len() as c_int,
                cue.as_ptr(),
            );
            ffi::avsubtitle_free(cue.as_mut_ptr());
            len
        };
        bytes.truncate(checked(len)?);
        Ok(bytes)
    }
}

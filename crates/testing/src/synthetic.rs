// SPDX-License-Identifier: MPL-2.0

//! Builds streams whose headers are valid and whose slice data is padding, to reach exact limits.

#[derive(Default)]
pub struct Bits(Vec<bool>);

impl Bits {
    pub fn u(&mut self, count: u32, value: impl TryInto<u64>) -> &mut Self {
        let value = value.try_into().ok().unwrap();
        self.0.extend((0..count).rev().map(|bit| value >> bit & 1 == 1));
        self
    }

    pub fn ue(&mut self, value: impl TryInto<u64>) -> &mut Self {
        let code = value.try_into().ok().unwrap() + 1;
        self.u(code.ilog2(), 0).u(code.ilog2() + 1, code)
    }

    /// The bytes, with `rbsp_trailing_bits`.
    pub fn bytes(&mut self) -> Vec<u8> {
        self.0.push(true);
        self.0
            .chunks(8)
            .map(|bits| (0..).zip(bits).map(|(at, &bit)| u8::from(bit) << (7 - at)).sum())
            .collect()
    }

    /// The bytes of an SEI payload, which has trailing bits only where it is not byte-aligned.
    pub fn payload(&mut self) -> Vec<u8> {
        let len = self.0.len().div_ceil(8);
        self.bytes()[..len].to_vec()
    }
}

/// A NAL unit, with emulation prevention and a start code of four bytes.
pub fn nal(nal_type: u8, temporal_id: u8, rbsp: &[u8]) -> Vec<u8> {
    let mut nal = vec![0, 0, 0, 1, nal_type << 1, temporal_id + 1];
    for &byte in rbsp {
        if byte <= 3 && nal.ends_with(&[0, 0]) {
            nal.push(3);
        }
        nal.push(byte);
    }
    nal
}

pub fn message(payload_type: u8, payload: &[u8]) -> Vec<u8> {
    [&[payload_type, payload.len().try_into().unwrap()], payload].concat()
}

pub fn sei(payload_type: u8, payload: &[u8]) -> Vec<u8> {
    nal(39, 0, &[message(payload_type, payload), vec![0x80]].concat())
}

/// The timing information of a VPS or a VUI.
#[derive(Clone, Copy)]
pub struct Clock {
    pub num_units_in_tick: u32,
    pub time_scale: u32,
    /// The ticks from one POC to the next, if POCs are proportional to times.
    pub poc_ticks: Option<u32>,
}

impl Clock {
    fn write(&self, w: &mut Bits) {
        w.u(32, self.num_units_in_tick).u(32, self.time_scale).u(1, self.poc_ticks.is_some());
        if let Some(ticks) = self.poc_ticks {
            w.ue(ticks - 1);
        }
    }
}

/// Schedules are bit/s, bits, and whether the rate is constant. They are at the NAL point.
#[derive(Clone, Default)]
pub struct Hrd {
    pub schedules: Vec<(u64, u64, bool)>,
    pub time_scale: u32,
    pub low_delay: bool,
    pub in_vps: bool,
    /// Decoding units, with a tenth of a tick for a sub-tick.
    pub sub_pic: bool,
    /// The ticks of a field or frame, and whether that holds across sequences.
    pub fixed_rate: Option<(u32, bool)>,
}

impl Hrd {
    fn clock(&self) -> Clock {
        Clock { num_units_in_tick: 1, time_scale: self.time_scale, poc_ticks: None }
    }

    fn write(&self, w: &mut Bits, sub_layers: usize) {
        w.u(2, 0b10).u(1, self.sub_pic);
        if self.sub_pic {
            w.u(8, 8).u(5, 15).u(1, 1).u(5, 15).u(4, 0);
        }
        w.u(8, 0).u(5, 23).u(5, 23).u(5, 23);
        for _ in 0..sub_layers {
            match self.fixed_rate {
                Some((ticks, true)) => w.u(1, 1).ue(ticks - 1),
                Some((ticks, false)) => w.u(2, 1).ue(ticks - 1),
                None => w.u(2, 0).u(1, self.low_delay),
            };
            if !self.low_delay {
                w.ue(self.schedules.len() - 1);
            }
            for &(rate, size, cbr) in &self.schedules {
                assert!(rate % 64 == 0 && size % 16 == 0);
                w.ue(rate / 64 - 1).ue(size / 16 - 1);
                if self.sub_pic {
                    w.ue(size / 16 - 1).ue(rate / 64 - 1);
                }
                w.u(1, cbr);
            }
        }
    }
}

#[derive(Clone, Default)]
pub struct Period {
    /// For every schedule, on the 90 kHz clock.
    pub delay: u32,
    pub offset: u32,
    pub concatenation_delta: Option<u32>,
    /// The initial delay and `cpb_delay_offset` without the RASL pictures.
    pub alternative: Option<(u32, u32)>,
    pub use_alt_cpb_params: Option<bool>,
}

impl Period {
    /// The payload of the buffering period SEI message.
    fn payload(&self, hrd: &Hrd) -> Vec<u8> {
        let w = &mut Bits::default();
        w.ue(0);
        if !hrd.sub_pic {
            w.u(1, self.alternative.is_some()); // irap_cpb_params_present_flag
        }
        if let Some((_, cpb_delay_offset)) = self.alternative {
            w.u(24, cpb_delay_offset).u(24, 0);
        }
        w.u(1, self.concatenation_delta.is_some()).u(24, self.concatenation_delta.unwrap_or(1) - 1);
        for _ in &hrd.schedules {
            w.u(24, self.delay).u(24, self.offset);
            if let Some((alternative_delay, _)) = self.alternative {
                w.u(24, alternative_delay).u(24, self.offset);
            } else if hrd.sub_pic {
                w.u(24, self.delay).u(24, self.offset);
            }
        }
        match self.use_alt_cpb_params {
            Some(flag) => w.u(1, flag).bytes(),
            None => w.payload(),
        }
    }
}

#[derive(Clone)]
pub struct Picture {
    pub nal_type: u8,
    pub temporal_id: u8,
    pub poc: i32,
    pub refs: Vec<i32>,
    /// In the reference picture set, but only for later pictures.
    pub kept: Vec<i32>,
    /// Whether it has P slices. I slices need no picture, whatever `refs` names.
    pub is_predicted: bool,
    pub pic_struct: u8,
    pub is_output: bool,
    pub discards_prior: bool,
    /// The first CTB of each slice, and the least size of its NAL unit.
    pub slices: Vec<(u32, usize)>,
    /// For each slice, the sizes of its substreams but the last.
    pub entry_points: Vec<u32>,
    /// If it is set, the last slice is padded until the access unit has this size.
    pub size: Option<usize>,
    pub period: Option<Period>,
    /// Removal and output delay, in ticks.
    pub delays: Option<(u32, u32)>,
    /// Each slice is a decoding unit, this many sub-ticks before the next.
    pub sub_ticks: u32,
    /// Whole NAL units in front of the slices.
    pub prefix: Vec<u8>,
}

impl Picture {
    pub fn predicted(nal_type: u8, poc: i32, refs: &[i32]) -> Self {
        Self { is_predicted: true, ..Self::new(nal_type, poc, refs) }
    }

    /// An IRAP picture only keeps its `refs`.
    pub fn new(nal_type: u8, poc: i32, refs: &[i32]) -> Self {
        let is_irap = nal_type >= 16;
        Self {
            nal_type,
            temporal_id: 0,
            poc,
            refs: if is_irap { Vec::new() } else { refs.into() },
            kept: if is_irap { refs.into() } else { Vec::new() },
            is_predicted: false,
            pic_struct: 0,
            is_output: true,
            discards_prior: false,
            slices: vec![(0, 0)],
            entry_points: Vec::new(),
            size: None,
            period: None,
            delays: None,
            sub_ticks: 1,
            prefix: Vec::new(),
        }
    }

    fn write_st_ref_pic_set(&self, w: &mut Bits) {
        let mut deltas: Vec<i32> =
            self.refs.iter().chain(&self.kept).map(|poc| poc - self.poc).collect();
        deltas.sort_by_key(|delta| delta.abs());
        let (past, future): (Vec<i32>, Vec<i32>) = deltas.iter().partition(|&&delta| delta < 0);
        w.ue(past.len()).ue(future.len());
        for side in [past, future] {
            let mut last_distance = 0;
            for delta in side {
                w.ue(delta.abs() - last_distance - 1).u(1, self.refs.contains(&(self.poc + delta)));
                last_distance = delta.abs();
            }
        }
    }

    /// An IDR picture, and then each predicts from the one before.
    pub fn chain(count: i32) -> Vec<Self> {
        (0..count)
            .map(|poc| if poc == 0 { Self::new(19, 0, &[]) } else { Self::new(1, poc, &[poc - 1]) })
            .collect()
    }
}

#[derive(Clone)]
pub struct Sequence {
    pub size: (u32, u32),
    pub ctb_size: u32,
    /// The bit depths of luma and chroma.
    pub bit_depths: (u32, u32),
    pub chroma_format_idc: u32,
    pub temporal_nesting: bool,
    pub field_seq: bool,
    pub has_pic_struct: bool,
    pub profile_idc: u8,
    /// From `general_progressive_source_flag` to `general_frame_only_constraint_flag`.
    pub source_flags: u8,
    /// From `general_max_12bit_constraint_flag` to `general_lower_bit_rate_constraint_flag`.
    pub constraints: u16,
    pub high_tier: bool,
    /// `level_idc`, by sub-layer.
    pub levels: Vec<u8>,
    pub dpb_size: u32,
    pub reorder: u32,
    pub tiles: (u32, u32),
    /// Column widths, then row heights, in CTBs and without the last of each. Empty
    /// for uniform spacing.
    pub tile_sizes: Vec<u32>,
    pub wavefronts: bool,
    pub hrd: Option<Hrd>,
    /// Each `hrd_layer_set_idx`, if `hrd` is in the VPS, which has a layer set for each.
    pub hrd_layer_sets: Vec<u32>,
    /// These two are for a parameter set that does not have `hrd`.
    pub vps_clock: Option<Clock>,
    pub vui_clock: Option<Clock>,
}

impl Default for Sequence {
    fn default() -> Self {
        Self {
            size: (320, 192),
            ctb_size: 16,
            bit_depths: (8, 8),
            chroma_format_idc: 1,
            temporal_nesting: true,
            field_seq: false,
            has_pic_struct: false,
            profile_idc: 1,
            source_flags: 0b1001,
            constraints: 0,
            high_tier: false,
            levels: vec![93],
            dpb_size: 4,
            reorder: 0,
            tiles: (1, 1),
            tile_sizes: Vec::new(),
            wavefronts: false,
            hrd: None,
            hrd_layer_sets: vec![0],
            vps_clock: None,
            vui_clock: None,
        }
    }
}

impl Sequence {
    fn write_levels(&self, w: &mut Bits) {
        let (general, lower) = self.levels.split_last().unwrap();
        w.u(2, 0)
            .u(1, self.high_tier)
            .u(5, self.profile_idc)
            .u(32, 1u32 << (31 - self.profile_idc));
        w.u(4, self.source_flags).u(9, self.constraints).u(35, 0).u(8, *general);
        if !lower.is_empty() {
            // sub_layer_level_present_flag, and the reserved bits up to eight sub-layers.
            for at in 0..8 {
                w.u(2, at < lower.len());
            }
        }
        for &level in lower {
            w.u(8, level);
        }
    }

    fn write_ordering(&self, w: &mut Bits) {
        w.u(1, 0).ue(self.dpb_size - 1).ue(self.reorder).ue(0);
    }

    fn vps(&self) -> Vec<u8> {
        let w = &mut Bits::default();
        self.write_levels(
            w.u(12, 0b11 << 6)
                .u(3, self.levels.len() - 1)
                .u(1, self.temporal_nesting)
                .u(16, 0xffff),
        );
        self.write_ordering(w);
        let hrd = self.hrd.as_ref().filter(|hrd| hrd.in_vps);
        let clock = hrd.map(Hrd::clock).or(self.vps_clock);
        w.u(6, 0).ue(self.hrd_layer_sets.len() - 1);
        for _ in &self.hrd_layer_sets[1..] {
            w.u(1, 1); // layer_id_included_flag
        }
        w.u(1, clock.is_some());
        if let Some(clock) = clock {
            clock.write(w);
            w.ue(if hrd.is_some() { self.hrd_layer_sets.len() } else { 0 });
        }
        if let Some(hrd) = hrd {
            for (at, &layer_set) in self.hrd_layer_sets.iter().enumerate() {
                w.ue(layer_set);
                if at > 0 {
                    w.u(1, 1); // cprms_present_flag
                }
                hrd.write(w, self.levels.len());
            }
        }
        nal(32, 0, &w.u(1, 0).bytes())
    }

    fn sps(&self) -> Vec<u8> {
        let w = &mut Bits::default();
        self.write_levels(w.u(4, 0).u(3, self.levels.len() - 1).u(1, self.temporal_nesting));
        w.ue(0).ue(self.chroma_format_idc);
        if self.chroma_format_idc == 3 {
            w.u(1, 0); // separate_colour_plane_flag
        }
        w.ue(self.size.0).ue(self.size.1).u(1, 0);
        self.write_ordering(w.ue(self.bit_depths.0 - 8).ue(self.bit_depths.1 - 8).ue(4));
        let log2_ctb_size = self.ctb_size.ilog2();
        w.ue(0)
            .ue(log2_ctb_size - 3)
            .ue(0)
            .ue(log2_ctb_size.min(4) - 2)
            .ue(0)
            .ue(0)
            .u(4, 0)
            .ue(0)
            .u(3, 0);
        let hrd = self.hrd.as_ref().filter(|hrd| !hrd.in_vps);
        let clock = hrd.map(Hrd::clock).or(self.vui_clock);
        let has_vui = clock.is_some() || self.field_seq || self.has_pic_struct;
        w.u(1, has_vui);
        if has_vui {
            w.u(6, self.field_seq).u(1, self.has_pic_struct).u(2, clock.is_some());
            if let Some(clock) = clock {
                clock.write(w);
                w.u(1, hrd.is_some());
            }
            if let Some(hrd) = hrd {
                hrd.write(w, self.levels.len());
            }
            w.u(1, 0);
        }
        nal(33, 0, &w.u(1, 0).bytes())
    }

    fn pps(&self) -> Vec<u8> {
        let w = &mut Bits::default();
        w.ue(0)
            .ue(0)
            .u(7, 1 << 5)
            .ue(0)
            .ue(0)
            .ue(0)
            .u(3, 0)
            .ue(0)
            .ue(0)
            .u(4, 0)
            .u(1, self.tiles != (1, 1))
            .u(1, self.wavefronts);
        if self.tiles != (1, 1) {
            w.ue(self.tiles.0 - 1).ue(self.tiles.1 - 1).u(1, self.tile_sizes.is_empty());
            for size in &self.tile_sizes {
                w.ue(size - 1);
            }
            w.u(1, 0);
        }
        nal(34, 0, &w.u(4, 0).ue(0).u(2, 0).bytes())
    }

    pub fn parameter_sets(&self) -> Vec<u8> {
        [self.vps(), self.sps(), self.pps()].concat()
    }

    fn slice(&self, picture: &Picture, address: u32) -> Vec<u8> {
        let w = &mut Bits::default();
        w.u(1, address == 0);
        if picture.nal_type >= 16 {
            w.u(1, picture.discards_prior);
        }
        w.ue(0); // slice_pic_parameter_set_id
        if address != 0 {
            let ctbs = self.size.0.div_ceil(self.ctb_size) * self.size.1.div_ceil(self.ctb_size);
            w.u(ctbs.next_power_of_two().ilog2(), address);
        }
        w.ue(if picture.is_predicted { 1 } else { 2 }).u(1, picture.is_output);
        if !matches!(picture.nal_type, 19 | 20) {
            w.u(8, picture.poc & 255).u(1, 0);
            picture.write_st_ref_pic_set(w);
        }
        if picture.is_predicted {
            w.u(1, 0).ue(0); // num_ref_idx_active_override_flag, five_minus_max_num_merge_cand
        }
        w.ue(0);
        if self.tiles != (1, 1) {
            w.ue(picture.entry_points.len());
        }
        if !picture.entry_points.is_empty() {
            w.ue(7); // offset_len_minus1
            for size in &picture.entry_points {
                w.u(8, size - 1);
            }
        }
        nal(picture.nal_type, picture.temporal_id, &w.bytes())
    }

    /// The buffering period and picture timing messages.
    pub fn timing(&self, picture: &Picture, nals_before: usize) -> Vec<u8> {
        let (Some(hrd), Some((removal, output))) = (&self.hrd, picture.delays) else {
            return Vec::new();
        };
        let mut messages = Vec::new();
        if let Some(period) = &picture.period {
            messages = message(0, &period.payload(hrd));
        }
        let w = &mut Bits::default();
        if self.has_pic_struct {
            w.u(4, picture.pic_struct).u(3, 0b100);
        }
        w.u(24, removal.max(1) - 1).u(24, output);
        if hrd.sub_pic {
            w.u(16, 0)
                .ue(picture.slices.len() - 1)
                .u(1, 1)
                .u(16, picture.sub_ticks - 1)
                .ue(nals_before + 1);
            for _ in &picture.slices[1..] {
                w.ue(0);
            }
        }
        [messages, message(1, &w.payload())].concat()
    }

    /// IRAP pictures get the parameter sets.
    pub fn access_unit(&self, picture: &Picture) -> Vec<u8> {
        let mut bytes = if picture.nal_type >= 16 { self.parameter_sets() } else { Vec::new() };
        let timing = self.timing(picture, super::nals::split(&bytes).len());
        if !timing.is_empty() {
            bytes.extend(nal(39, picture.temporal_id, &[timing, vec![0x80]].concat()));
        }
        bytes.extend(&picture.prefix);
        for &(address, least) in &picture.slices {
            let mut slice = self.slice(picture, address);
            slice.resize(slice.len().max(4 + least), 0xaa);
            bytes.extend(slice);
        }
        assert!(picture.size.is_none_or(|size| size >= bytes.len()));
        bytes.resize(picture.size.unwrap_or(bytes.len()), 0xaa);
        bytes
    }

    pub fn stream(&self, pictures: &[Picture]) -> Vec<u8> {
        pictures.iter().flat_map(|picture| self.access_unit(picture)).collect()
    }
}

/// One tick from each removal to the next, in one buffering period, and no output delay.
pub fn timed(mut pictures: Vec<Picture>, delay: u32) -> Vec<Picture> {
    for (ticks, picture) in (0..).zip(&mut pictures) {
        picture.delays = Some((ticks, 0));
    }
    pictures[0].period = Some(Period { delay, ..Period::default() });
    pictures
}

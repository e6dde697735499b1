// SPDX-License-Identifier: MPL-2.0

//! The arithmetic encoder of slice data (CABAC, 9.3). It codes only flags, which is all that a
//! repeat or a blank picture needs.

use super::bits::BitWriter;

/// `rangeTabLps`, by probability state and quarter of the range.
#[rustfmt::skip]
const RANGE_LPS: [[u8; 4]; 63] = [
    [128, 176, 208, 240], [128, 167, 197, 227], [128, 158, 187, 216], [123, 150, 178, 205],
    [116, 142, 169, 195], [111, 135, 160, 185], [105, 128, 152, 175], [100, 122, 144, 166],
    [95, 116, 137, 158], [90, 110, 130, 150], [85, 104, 123, 142], [81, 99, 117, 135],
    [77, 94, 111, 128], [73, 89, 105, 122], [69, 85, 100, 116], [66, 80, 95, 110],
    [62, 76, 90, 104], [59, 72, 86, 99], [56, 69, 81, 94], [53, 65, 77, 89],
    [51, 62, 73, 85], [48, 59, 69, 80], [46, 56, 66, 76], [43, 53, 63, 72],
    [41, 50, 59, 69], [39, 48, 56, 65], [37, 45, 54, 62], [35, 43, 51, 59],
    [33, 41, 48, 56], [32, 39, 46, 53], [30, 37, 43, 50], [29, 35, 41, 48],
    [27, 33, 39, 45], [26, 31, 37, 43], [24, 30, 35, 41], [23, 28, 33, 39],
    [22, 27, 32, 37], [21, 26, 30, 35], [20, 24, 29, 33], [19, 23, 27, 31],
    [18, 22, 26, 30], [17, 21, 25, 28], [16, 20, 23, 27], [15, 19, 22, 25],
    [14, 18, 21, 24], [14, 17, 20, 23], [13, 16, 19, 22], [12, 15, 18, 21],
    [12, 14, 17, 20], [11, 14, 16, 19], [11, 13, 15, 18], [10, 12, 15, 17],
    [10, 12, 14, 16], [9, 11, 13, 15], [9, 11, 12, 14], [8, 10, 12, 14],
    [8, 9, 11, 13], [7, 9, 11, 12], [7, 9, 10, 12], [7, 8, 10, 11],
    [6, 8, 9, 11], [6, 7, 9, 10], [6, 7, 8, 9],
];

/// `transIdxLps`: the state after the less probable value.
const NEXT_STATE_LPS: [u8; 63] = [
    0, 0, 1, 2, 2, 4, 4, 5, 6, 7, 8, 9, 9, 11, 11, 12, 13, 13, 15, 15, 16, 16, 18, 18, 19, 19, 21,
    21, 22, 22, 23, 24, 24, 25, 26, 26, 27, 27, 28, 29, 29, 30, 30, 30, 31, 32, 32, 33, 33, 33, 34,
    34, 35, 35, 35, 36, 36, 36, 37, 37, 37, 38, 38,
];

/// A context variable: `pStateIdx` and `valMps` of one flag.
#[derive(Clone, Copy)]
pub struct Context {
    state: u8,
    most_probable: bool,
}

impl Context {
    pub fn new(init_value: i32, slice_qp: i32) -> Self {
        let slope = (init_value >> 4) * 5 - 45;
        let offset = ((init_value & 15) << 3) - 16;
        let pre_ctx_state = (((slope * slice_qp) >> 4) + offset).clamp(1, 126) as u8;
        let most_probable = pre_ctx_state > 63;
        let state = if most_probable { pre_ctx_state - 64 } else { 63 - pre_ctx_state };
        Self { state, most_probable }
    }
}

/// Codes one substream.
pub struct Encoder<'a> {
    writer: BitWriter<'a>,
    low: u32,
    range: u32,
    /// Bits that a later carry may still flip.
    outstanding: u32,
    /// `firstBitFlag`: the first bit is not written.
    is_first_bit: bool,
}

impl<'a> Encoder<'a> {
    pub fn new(bytes: &'a mut Vec<u8>) -> Self {
        Self {
            writer: BitWriter::new(bytes),
            low: 0,
            range: 510,
            outstanding: 0,
            is_first_bit: true,
        }
    }

    pub fn flag(&mut self, context: &mut Context, value: bool) {
        let state = usize::from(context.state);
        let range_lps = u32::from(RANGE_LPS[state][self.range as usize >> 6 & 3]);
        self.range -= range_lps;
        if value == context.most_probable {
            context.state = (context.state + 1).min(62);
        } else {
            self.low += self.range;
            self.range = range_lps;
            if state == 0 {
                context.most_probable = !context.most_probable;
            }
            context.state = NEXT_STATE_LPS[state];
        }
        self.renormalise();
    }

    /// A bin of 0 that has no context.
    pub fn bypass_zero(&mut self) {
        self.low <<= 1;
        match self.low {
            ..512 => self.put(false),
            512..1024 => {
                self.low -= 512;
                self.outstanding += 1;
            }
            1024.. => {
                self.low -= 1024;
                self.put(true);
            }
        }
    }

    /// An `end_of_slice_segment_flag` or a `pcm_flag` of 0.
    pub fn go_on(&mut self) {
        self.range -= 2;
        self.renormalise();
    }

    /// An `end_of_slice_segment_flag` or `end_of_subset_one_bit` of 1, and the alignment bits.
    pub fn end(mut self) {
        self.low += self.range - 2;
        self.range = 2;
        self.renormalise();
        self.put(self.low >> 9 & 1 == 1);
        self.writer.flag(self.low >> 8 & 1 == 1);
        self.writer.trailing_bits();
    }

    fn renormalise(&mut self) {
        while self.range < 256 {
            match self.low {
                ..256 => self.put(false),
                256..512 => {
                    self.low -= 256;
                    self.outstanding += 1;
                }
                512.. => {
                    self.low -= 512;
                    self.put(true);
                }
            }
            self.low <<= 1;
            self.range <<= 1;
        }
    }

    fn put(&mut self, bit: bool) {
        if !self.is_first_bit {
            self.writer.flag(bit);
        }
        self.is_first_bit = false;
        for _ in 0..self.outstanding {
            self.writer.flag(!bit);
        }
        self.outstanding = 0;
    }
}

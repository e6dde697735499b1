// SPDX-License-Identifier: MPL-2.0

//! Reads and writes the payload of a NAL unit bit by bit, and checks each value's range as it is
//! read.

use super::flaw::Remarks;
use std::ops::{Range, RangeInclusive};

/// Why a header cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SyntaxError {
    #[error("the data ends inside {0}")]
    Truncated(&'static str),
    #[error("{name} is {value}, outside its range of {min} to {max}")]
    OutOfRange { name: &'static str, value: i64, min: i32, max: u32 },
    #[error("{0} does not fit 32 bits")]
    Overlong(&'static str),
    #[error("{0} {1} has not arrived")]
    MissingParameterSet(&'static str, u8),
    #[error("{0}")]
    Malformed(&'static str),
    #[error("the {0} does not end in its rbsp_trailing_bits")]
    NoTrailingBits(&'static str),
    #[error("its first slice segment is missing")]
    MissingFirstSlice,
    #[error("its slices differ in their {0}")]
    SlicesDisagree(&'static str),
}

impl SyntaxError {
    #[cold]
    pub fn out_of_range(
        name: &'static str,
        value: impl Into<i64>,
        range: RangeInclusive<i64>,
    ) -> Self {
        let (min, max) = range.into_inner();
        let (min, max) = (
            min.clamp(i32::MIN.into(), i32::MAX.into()) as i32,
            max.clamp(0, u32::MAX.into()) as u32,
        );
        Self::OutOfRange { name, value: value.into(), min, max }
    }
}

/// The range of an element that may have any value of 32 bits but 0.
pub const POSITIVE: RangeInclusive<i64> = 1..=u32::MAX as i64;

pub type Result<T> = std::result::Result<T, SyntaxError>;

/// Bits needed for an index below `count`: Ceil(Log2(count)).
pub fn index_bits(count: u32) -> u8 {
    (u32::BITS - count.saturating_sub(1).leading_zeros()) as u8
}

/// Position of `rbsp_stop_one_bit`.
pub fn stop_bit(rbsp: &[u8]) -> usize {
    rbsp.iter()
        .rposition(|&byte| byte != 0)
        .map_or(0, |at| at * 8 + 7 - rbsp[at].trailing_zeros() as usize)
}

/// Every read names its syntax element, so that an error explains itself.
///
/// A bound that the reading itself needs is an error, as in `ue_max`. Other ranges, as in `ue_in`,
/// only lead to remarks, since decoders play many such streams.
#[derive(Clone)]
pub struct BitReader<'a> {
    rbsp: &'a [u8],
    /// The next `cached` bits, left-aligned.
    cache: u64,
    cached: u32,
    /// The position of the bit after those.
    cache_end: usize,
    remarks: Option<&'a Remarks>,
}

impl<'a> BitReader<'a> {
    pub fn new(rbsp: &'a [u8]) -> Self {
        Self { rbsp, cache: 0, cached: 0, cache_end: 0, remarks: None }
    }

    pub fn with_remarks(self, remarks: &'a Remarks) -> Self {
        Self { remarks: Some(remarks), ..self }
    }

    /// Makes a remark unless `value` is in its range.
    pub fn expect(&self, value: impl Into<i64>, range: RangeInclusive<i64>, name: &'static str) {
        let value = value.into();
        if let Some(Remarks { out_of_range, .. }) = self.remarks.filter(|_| !range.contains(&value))
        {
            out_of_range
                .set(out_of_range.get().or(Some(SyntaxError::out_of_range(name, value, range))));
        }
    }

    /// Makes a remark if reserved bits `are_set`, which for a few means that they are not all ones.
    pub fn note_reserved(&self, are_set: bool, name: &'static str) {
        if let Some(Remarks { reserved, .. }) = self.remarks.filter(|_| are_set) {
            reserved.set(reserved.get().or(Some(name)));
        }
    }

    /// Reads up to 32 bits that should be zero.
    pub fn reserved(&mut self, count: u8, name: &'static str) -> Result<()> {
        self.u(count, name).map(|bits| self.note_reserved(bits != 0, name))
    }

    pub fn u_in(
        &mut self,
        count: u8,
        range: RangeInclusive<i64>,
        name: &'static str,
    ) -> Result<u32> {
        self.u(count, name).inspect(|&value| self.expect(value, range, name))
    }

    pub fn ue_in(&mut self, range: RangeInclusive<i64>, name: &'static str) -> Result<i64> {
        self.ue(name).map(i64::from).inspect(|&value| self.expect(value, range, name))
    }

    pub fn se_in(&mut self, range: RangeInclusive<i64>, name: &'static str) -> Result<i32> {
        let signed = |code: u32| code.div_ceil(2) as i32 * if code % 2 == 1 { 1 } else { -1 };
        self.ue(name).map(signed).inspect(|&value| self.expect(value, range, name))
    }

    pub fn position(&self) -> usize {
        self.cache_end - self.cached as usize
    }

    /// Through the byte that holds the last bit that was read.
    pub fn bytes_read(&self) -> &'a [u8] {
        &self.rbsp[..self.position().div_ceil(8)]
    }

    /// Caches 49 bits or more, or all that are left.
    #[inline(always)]
    fn refill(&mut self) {
        let position = self.position();
        let rest = &self.rbsp[position / 8..];
        self.cache = first_word(rest) << (position % 8);
        self.cached = (rest.len().min(7) * 8 - position % 8) as u32;
        self.cache_end = position + self.cached as usize;
    }

    /// `count` bits must be cached.
    #[inline(always)]
    fn take(&mut self, count: u32) -> u64 {
        let value = self.cache >> 1 >> (63 - count);
        (self.cache, self.cached) = (self.cache << count, self.cached - count);
        value
    }

    #[inline(always)]
    pub fn skip(&mut self, count: usize, name: &'static str) -> Result<()> {
        if count <= self.cached as usize {
            self.take(count as u32);
        } else if count <= self.rbsp.len() * 8 - self.position() {
            (self.cache_end, self.cached) = (self.position() + count, 0);
        } else {
            return Err(SyntaxError::Truncated(name));
        }
        Ok(())
    }

    /// u(n), for n up to 32.
    #[inline(always)]
    pub fn u(&mut self, count: u8, name: &'static str) -> Result<u32> {
        if u32::from(count) > self.cached {
            self.refill();
            if u32::from(count) > self.cached {
                return Err(SyntaxError::Truncated(name));
            }
        }
        Ok(self.take(count.into()) as u32)
    }

    /// u(n), for n up to 8.
    #[inline(always)]
    pub fn u8(&mut self, count: u8, name: &'static str) -> Result<u8> {
        Ok(self.u(count, name)? as u8)
    }

    /// u(n), refused above `max`.
    pub fn u_max(&mut self, count: u8, max: u32, name: &'static str) -> Result<u32> {
        at_most(self.u(count, name)?, max, name)
    }

    /// A u(v) that picks one of `count` things.
    #[inline(always)]
    pub fn index(&mut self, count: usize, name: &'static str) -> Result<usize> {
        let index = self.u(index_bits(count as u32), name)? as usize;
        if index >= count {
            return Err(SyntaxError::out_of_range(name, index as i64, 0..=count as i64 - 1));
        }
        Ok(index)
    }

    #[inline(always)]
    pub fn flag(&mut self, name: &'static str) -> Result<bool> {
        Ok(self.u(1, name)? == 1)
    }

    #[inline(always)]
    pub fn ue(&mut self, name: &'static str) -> Result<u32> {
        match 2 * self.cache.leading_zeros() + 1 {
            len if len <= self.cached => Ok(self.take(len) as u32 - 1),
            _ => self.out_of_line(|r| r.uncached_ue(name)),
        }
    }

    /// Lends a copy to code that is not inlined, so that this one can stay in registers.
    #[inline(always)]
    pub fn out_of_line<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        let mut copy = self.clone();
        let outcome = read(&mut copy);
        *self = copy;
        outcome
    }

    #[cold]
    fn uncached_ue(&mut self, name: &'static str) -> Result<u32> {
        self.refill();
        let zeros = self.cache.leading_zeros().min(32) as u8;
        self.skip(zeros.into(), name)?;
        if zeros == 32 {
            return Err(SyntaxError::Overlong(name));
        }
        Ok(self.u(zeros + 1, name)? - 1)
    }

    /// ue(v), refused above `max`.
    #[inline(always)]
    pub fn ue_max(&mut self, max: u32, name: &'static str) -> Result<u32> {
        at_most(self.ue(name)?, max, name)
    }

    /// Checks that the trailing bits come next or, after `extension_data`, anywhere ahead.
    pub fn end(&self, set: &'static str, extension_data: bool) -> Result<()> {
        match self.position().cmp(&stop_bit(self.rbsp)) {
            std::cmp::Ordering::Greater => Err(SyntaxError::Truncated("rbsp_trailing_bits")),
            std::cmp::Ordering::Less if !extension_data => Err(SyntaxError::NoTrailingBits(set)),
            _ => Ok(()),
        }
    }

    /// What `read` gives, and the bits that it took.
    pub fn located<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Range<usize>)> {
        let start = self.position();
        Ok((read(self)?, start..self.position()))
    }

    /// Passes over ue(v) or se(v) elements whose values do not matter here.
    pub fn skip_golomb(&mut self, names: &[&'static str]) -> Result<()> {
        names.iter().try_for_each(|name| self.ue(name).map(drop))
    }
}

/// The first eight bytes, or those that there are and then zeros.
#[inline(never)]
fn first_word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(&word) => u64::from_be_bytes(word),
        None => (bytes.iter().zip((0..8).rev()))
            .fold(0, |word, (&byte, place)| word | u64::from(byte) << (place * 8)),
    }
}

fn at_most(value: u32, max: u32, name: &'static str) -> Result<u32> {
    if value > max {
        return Err(SyntaxError::out_of_range(name, value, 0..=max.into()));
    }
    Ok(value)
}

#[inline(never)]
fn append_word(bytes: &mut Vec<u8>, word: u32) {
    bytes.extend_from_slice(&word.to_be_bytes());
}

/// Appends bits to a byte vector, which is complete once the writer is dropped.
pub struct BitWriter<'a> {
    bytes: &'a mut Vec<u8>,
    /// Its low `held` bits, fewer than 32, are not in `bytes` yet.
    cache: u64,
    held: u8,
}

impl Drop for BitWriter<'_> {
    /// Fills the last byte with zeros.
    fn drop(&mut self) {
        let len = self.bytes.len() + usize::from(self.held.div_ceil(8));
        self.bytes.extend_from_slice(&((self.cache << (32 - self.held)) as u32).to_be_bytes());
        self.bytes.truncate(len);
    }
}

impl<'a> BitWriter<'a> {
    pub fn new(bytes: &'a mut Vec<u8>) -> Self {
        Self { bytes, cache: 0, held: 0 }
    }

    pub fn position_in_byte(&self) -> usize {
        usize::from(self.held % 8)
    }

    pub fn is_aligned(&self) -> bool {
        self.position_in_byte() == 0
    }

    #[inline(always)]
    pub fn flag(&mut self, value: bool) {
        self.put(1, value.into());
    }

    /// The low `count` bits of `value`.
    #[inline(always)]
    pub fn u(&mut self, count: u8, value: impl Into<u64>) {
        match count {
            0..=32 => self.put(count, value.into() & ((1 << count) - 1)),
            _ => self.put_long(count, value.into()),
        }
    }

    /// `value` must fit `count` bits, which are 32 at most.
    #[inline(always)]
    fn put(&mut self, count: u8, value: u64) {
        (self.cache, self.held) = (self.cache << count | value, self.held + count);
        if self.held >= 32 {
            self.held -= 32;
            append_word(self.bytes, (self.cache >> self.held) as u32);
        }
    }

    #[cold]
    fn put_long(&mut self, count: u8, value: u64) {
        (0..count).rev().for_each(|bit| self.put(1, value.unbounded_shr(bit.into()) & 1));
    }

    #[inline(always)]
    pub fn ue(&mut self, value: impl Into<u64>) {
        let code = value.into() + 1;
        match code.ilog2() as u8 * 2 + 1 {
            count @ 0..=32 => self.put(count, code),
            count => self.put_long(count, code),
        }
    }

    pub fn copy(&mut self, source: &[u8], bits: Range<usize>) {
        for at in bits.clone().step_by(32) {
            let count = (bits.end - at).min(32);
            self.put(count as u8, first_word(&source[at / 8..]) << (at % 8) >> (64 - count));
        }
    }

    /// A one, then zeros to the end of the byte.
    pub fn trailing_bits(mut self) {
        self.flag(true);
    }

    /// An SEI payload has trailing bits only when it ends inside a byte.
    pub fn end_payload(self) {
        if !self.is_aligned() {
            self.trailing_bits();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn golomb_codes_survive_writing_and_reading() {
        let values = [0, 1, 2, 254, 255, 65_535, 1 << 31, u32::MAX - 1];
        let mut bytes = Vec::new();
        let mut writer = BitWriter::new(&mut bytes);
        values.iter().for_each(|&value| writer.ue(value));
        writer.trailing_bits();

        let mut reader = BitReader::new(&bytes);
        assert_eq!(values.map(|_| reader.ue("x").unwrap()), values);
        assert_eq!(reader.position(), stop_bit(&bytes));
    }

    #[test]
    fn errors_name_the_element() {
        let read = |bytes| BitReader::new(bytes).ue_max(2, "count").unwrap_err();
        assert_eq!(read(&[0x00]), SyntaxError::Truncated("count"));
        assert_eq!(read(&[0x20]).to_string(), "count is 3, outside its range of 0 to 2");
        assert_eq!(read(&[0; 9]), SyntaxError::Overlong("count"));
    }
}

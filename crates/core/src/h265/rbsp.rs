// SPDX-License-Identifier: MPL-2.0

//! Adds and removes emulation prevention: the bytes that keep the payload of a NAL unit from
//! looking like a start code. The payload without them is its RBSP.

/// Offsets of the emulation prevention bytes.
fn escapes(escaped: &[u8]) -> impl Iterator<Item = usize> + '_ {
    memchr::memchr_iter(3, escaped).filter(|&at| escaped[..at].ends_with(&[0, 0]))
}

/// The RBSP of `escaped`. It is copied to `scratch` if it differs, and else `scratch` is left empty.
pub fn unescape<'a>(escaped: &'a [u8], scratch: &'a mut Vec<u8>) -> &'a [u8] {
    scratch.clear();
    // Nearly every head of a slice passes this test, which the compiler does in one step.
    let has_zero = |head: &[u8; 32]| head.iter().fold(false, |found, &byte| found | (byte == 0));
    if escaped.len() < 3 || escaped.try_into().is_ok_and(|head| !has_zero(head)) {
        return escaped;
    }
    without_escapes(escaped, scratch)
}

#[inline(never)]
fn without_escapes<'a>(escaped: &'a [u8], scratch: &'a mut Vec<u8>) -> &'a [u8] {
    let mut from = 0;
    for at in escapes(escaped) {
        scratch.extend_from_slice(&escaped[from..at]);
        from = at + 1;
    }
    if from == 0 {
        return escaped;
    }
    scratch.extend_from_slice(&escaped[from..]);
    scratch
}

/// How many bytes of `escaped` hold the first `rbsp_len` bytes of its RBSP.
pub fn escaped_len(escaped: &[u8], rbsp_len: usize) -> usize {
    escapes(escaped).fold(rbsp_len, |len, at| len + usize::from(at < len))
}

fn has_two_zeros(bytes: &[u8]) -> bool {
    bytes.windows(2).any(|pair| pair == [0, 0])
}

pub fn append_escaped(rbsp: &[u8], out: &mut Vec<u8>) {
    if !has_two_zeros(rbsp) {
        return out.extend_from_slice(rbsp);
    }
    let mut zeros = 0;
    for &byte in rbsp {
        if zeros >= 2 && byte <= 3 {
            out.push(3);
            zeros = 0;
        }
        out.push(byte);
        zeros = if byte == 0 { zeros + 1 } else { 0 };
    }
}

pub fn escaped(rbsp: &[u8]) -> Vec<u8> {
    let mut payload = Vec::new();
    append_escaped(rbsp, &mut payload);
    payload
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_is_undone() {
        let rbsp = [0, 0, 0, 0, 3, 0, 0, 1, 3, 0, 0, 4];
        let mut escaped = Vec::new();
        append_escaped(&rbsp, &mut escaped);
        assert_eq!(escaped, [0, 0, 3, 0, 0, 3, 3, 0, 0, 3, 1, 3, 0, 0, 4]);
        assert_eq!(unescape(&escaped, &mut Vec::new()), rbsp);
        assert_eq!(escaped_len(&escaped, 2), 2);
        assert_eq!(escaped_len(&escaped, 5), 7);
    }
}

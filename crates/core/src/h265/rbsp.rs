// SPDX-License-Identifier: MPL-2.0

//! Adds and removes emulation prevention: the bytes that keep the payload of a NAL unit from
//! looking like a start code. The payload without them is its RBSP.

use super::error::SyntaxError;

/// Offsets of the emulation prevention bytes.
fn escapes(escaped: &[u8]) -> impl Iterator<Item = usize> + '_ {
    memchr::memchr_iter(3, escaped).filter(|&at| escaped[..at].ends_with(&[0, 0]))
}

/// The RBSP of `escaped`. `scratch` holds the RBSP if the two differ, and is left empty otherwise.
pub fn unescape<'a>(escaped: &'a [u8], scratch: &'a mut Vec<u8>) -> &'a [u8] {
    scratch.clear();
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
    let mut len = rbsp_len;
    for at in escapes(escaped) {
        if at < len {
            len += 1;
        }
    }
    len
}

/// The first byte sequence in `escaped` that 7.4.2 forbids inside a NAL unit. Zero bytes at the end
/// are padding, which muxers carry over from a byte stream.
pub fn forbidden_bytes(escaped: &[u8]) -> Option<SyntaxError> {
    let escaped = &escaped[..=escaped.iter().rposition(|&byte| byte != 0)?];
    memchr::memchr_iter(0, escaped).find_map(|at| match escaped[at..] {
        [0, 0, byte @ 0..=2, ..] => Some(SyntaxError::Unescaped(byte)),
        [0, 0, 3, byte @ 4..=u8::MAX, ..] => Some(SyntaxError::NeedlessEscape(byte)),
        _ => None,
    })
}

pub fn append_escaped(rbsp: &[u8], out: &mut Vec<u8>) {
    out.reserve(rbsp.len());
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
        assert_eq!(forbidden_bytes(&escaped), None);
    }

    #[test]
    fn zeros_are_forbidden_only_inside_a_payload() {
        assert_eq!(forbidden_bytes(&[1, 0, 0, 0, 0x80]), Some(SyntaxError::Unescaped(0)));
        assert_eq!(forbidden_bytes(&[1, 0x80, 0, 0, 0]), None);
        assert_eq!(forbidden_bytes(&[1, 0x80, 0, 0, 3]), None);
        assert_eq!(forbidden_bytes(&[0, 0, 0]), None);
    }
}

// SPDX-License-Identifier: MPL-2.0

//! Looks for parameter sets in an access unit with start codes, and puts them in.

use super::nal_units::{nal_units, next_non_vcl, split_header, type_and_layer};
use crate::h265::rbsp::unescape;
use crate::h265::{Delimiting, HrdSyntax, NalHeader, NalType, Vps};

/// A standard access unit delimiter with its start code. It allows any slice type.
pub const DELIMITER: [u8; 7] = [0, 0, 0, 1, NalType::AUD.0 << 1, 1, 0x50];

/// Whether the base layer has a NAL unit of this type in sub-layer 0.
fn has_nal(block: &[u8], nal_type: NalType) -> bool {
    let header = NalHeader::base_layer(nal_type, 0).to_bytes();
    nal_units(block, Delimiting::StartCodes).any(|nal| nal.starts_with(&header))
}

/// Whether `access_unit` has a VPS or an SPS.
pub fn has_vps_or_sps(access_unit: &[u8]) -> bool {
    has_nal(access_unit, NalType::VPS) || has_nal(access_unit, NalType::SPS)
}

/// Whether a VPS in front of the slices of `access_unit` announces several layers. `None` without one.
pub fn announces_layers(access_unit: &[u8]) -> Option<bool> {
    let mut from = 0;
    loop {
        let nal = next_non_vcl(access_unit, from, Delimiting::StartCodes)?;
        from = nal.end;
        let (header, payload) = split_header(&access_unit[nal])?;
        if header.nal_type == NalType::VPS {
            let vps = Vps::parse(unescape(payload, &mut Vec::new()), HrdSyntax::default()).ok()?;
            return Some(vps.has_higher_layers);
        }
    }
}

/// The length of the delimiter that `access_unit` starts with. It is longer if it carries a POC.
fn delimiter_len(access_unit: &[u8]) -> Option<usize> {
    let first = next_non_vcl(access_unit, 0, Delimiting::StartCodes)?;
    let header = type_and_layer(&access_unit[first.clone()])?;
    (header.nal_type == NalType::AUD).then_some(first.end)
}

/// A copy of `access_unit` with `parameter_sets` behind its delimiter, or `None` if it has an SPS
/// of its own.
pub fn with_parameter_sets(access_unit: &[u8], parameter_sets: &[u8]) -> Option<Vec<u8>> {
    if has_nal(access_unit, NalType::SPS) {
        return None;
    }
    let (delimiter, rest) = access_unit.split_at(delimiter_len(access_unit).unwrap_or(0));
    Some([delimiter, parameter_sets, rest].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPS: &[u8] = &[0, 0, 1, 0x42, 1, 7];
    const SLICE: &[u8] = &[0, 0, 1, 0x26, 1, 0x80];

    #[test]
    fn parameter_sets_go_behind_the_delimiter_unless_there_is_an_sps() {
        let completed = [&DELIMITER, SPS, SLICE].concat();
        assert_eq!(
            with_parameter_sets(&[&DELIMITER, SLICE].concat(), SPS),
            Some(completed.clone())
        );
        let with_poc: &[u8] = &[0, 0, 1, 0x46, 1, 0x40, 0x12, 0x34, 0x80];
        assert_eq!(
            with_parameter_sets(&[with_poc, SLICE].concat(), SPS),
            Some([with_poc, SPS, SLICE].concat())
        );
        assert_eq!(with_parameter_sets(SLICE, SPS), Some([SPS, SLICE].concat()));
        assert_eq!(with_parameter_sets(&completed, SPS), None);
    }
}

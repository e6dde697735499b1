//! Keeps what later pictures need of the access units that are removed.

use super::layout::Layout;
use super::timing::parameters::SetEditor;
use crate::h265::nal::{NalHeader, NalType};
use crate::h265::sei::{self, Message, RBSP_TRAILING_BITS};
use crate::h265::spans::Source;
use crate::picture::parameter_sets::{MAX_PARAMETER_SET_LEN, SetArrival};
use crate::picture::sei::MAX_SEI_LEN;
use crate::picture::{AccessUnit, Scratch};

/// All ids of all three kinds, for two layers. Only sets told apart by their bytes can exceed it.
const MAX_SETS: usize = 192;
/// The start code or length, and the header.
const NAL_OVERHEAD: u64 = 6;

struct CarriedSet {
    header: NalHeader,
    id: Option<u8>,
    payload: Vec<u8>,
}

impl CarriedSet {
    fn is_replaced_by(&self, header: NalHeader, id: Option<u8>, payload: &[u8]) -> bool {
        (self.header.nal_type, self.header.layer_id) == (header.nal_type, header.layer_id)
            && (id.is_some() && id == self.id || payload == self.payload)
    }
}

#[derive(Default)]
pub struct Carry {
    sets: Vec<CarriedSet>,
    /// Payload types and payloads.
    messages: Vec<(usize, Vec<u8>)>,
    end_of_sequence: bool,
    /// Emptied vectors, so that a stream that keeps repeating its sets allocates nothing.
    spare: Vec<Vec<u8>>,
}

impl Carry {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.sets.is_empty() && self.messages.is_empty() && !self.end_of_sequence
    }

    /// The most bytes that it adds to an access unit.
    pub fn bound(&self, set_growth: u64) -> u64 {
        let sets = self.sets.iter().map(|set| NAL_OVERHEAD + set.payload.len() as u64 + set_growth);
        let messages =
            self.messages.iter().map(|(_, payload)| 2 * (NAL_OVERHEAD + payload.len() as u64));
        sets.chain(messages).sum::<u64>() + u64::from(self.end_of_sequence) * NAL_OVERHEAD
    }

    /// A decoder that starts afresh still has its parameter sets, but no sequence to end.
    pub fn restart(&mut self) {
        self.end_of_sequence = false;
    }

    pub fn forget_sets(&mut self) {
        self.sets.clear();
    }

    fn copy(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut copy = self.spare.pop().unwrap_or_default();
        bytes.clone_into(&mut copy);
        copy
    }

    #[inline]
    pub fn collect(&mut self, unit: &AccessUnit, bytes: &dyn Source, scratch: &mut Scratch) {
        self.end_of_sequence |= unit.nals.iter().any(|nal| nal.header.is_base(NalType::EOS));
        self.drop_superseded(unit, bytes, scratch, false);
        for arrival in unit.parameter_sets.iter().filter(|arrival| !arrival.is_repeat) {
            let nal = &unit.nals[arrival.nal];
            let payload = self.copy(scratch.payload(bytes, nal, MAX_PARAMETER_SET_LEN));
            self.forget_set(nal.header, arrival.id, &payload);
            if self.sets.len() == MAX_SETS {
                let oldest_pps =
                    self.sets.iter().position(|set| set.header.nal_type == NalType::PPS);
                self.sets.remove(oldest_pps.unwrap_or(0));
            }
            self.sets.push(CarriedSet { header: nal.header, id: arrival.id, payload });
        }
        for_persistent_messages(unit, bytes, scratch, |message| {
            self.forget_message(message.payload_type);
            let payload = self.copy(message.payload);
            self.messages.push((message.payload_type, payload));
        });
    }

    /// Forgets what `unit` makes obsolete, and with `leaves` also what it brings along itself.
    #[inline]
    pub fn drop_superseded(
        &mut self,
        unit: &AccessUnit,
        bytes: &dyn Source,
        scratch: &mut Scratch,
        leaves: bool,
    ) {
        if unit.picture.as_ref().is_some_and(|picture| picture.starts_sequence) {
            self.forget_message(sei::TILE_SETS);
        }
        if !leaves || self.is_empty() {
            return;
        }
        for &SetArrival { nal, id, .. } in &unit.parameter_sets {
            let nal = &unit.nals[nal];
            self.forget_set(nal.header, id, scratch.payload(bytes, nal, MAX_PARAMETER_SET_LEN));
        }
        for_persistent_messages(unit, bytes, scratch, |message| {
            self.forget_message(message.payload_type)
        });
    }

    fn forget_set(&mut self, header: NalHeader, id: Option<u8>, payload: &[u8]) {
        let replaced = self.sets.extract_if(.., |set| set.is_replaced_by(header, id, payload));
        self.spare.extend(replaced.map(|set| set.payload));
    }

    fn forget_message(&mut self, payload_type: usize) {
        let replaced = self.messages.extract_if(.., |&mut (other, _)| other == payload_type);
        self.spare.extend(replaced.map(|(_, payload)| payload));
    }

    pub fn deliver_end_of_sequence(&mut self, layout: &mut Layout) {
        if std::mem::take(&mut self.end_of_sequence) {
            layout.add(NalHeader::base_layer(NalType::EOS, 0), &[]);
        }
    }

    /// A VPS or SPS may only stand in sub-layer 0, and no unit below its access unit's sub-layer.
    /// So a PPS that has to be raised is sent again, where a later thinner cannot remove it.
    pub fn deliver_sets(
        &mut self,
        nal_type: NalType,
        temporal_id: u8,
        editor: &mut SetEditor,
        layout: &mut Layout,
    ) {
        let delivered = self.sets.extract_if(.., |set| {
            if set.header.nal_type != nal_type || nal_type != NalType::PPS && temporal_id > 0 {
                return false;
            }
            let header =
                NalHeader { temporal_id: set.header.temporal_id.max(temporal_id), ..set.header };
            layout.add(header, editor.edit(header, &set.payload).unwrap_or(&set.payload));
            header == set.header
        });
        self.spare.extend(delivered.map(|set| set.payload));
    }

    pub fn deliver_messages(&mut self, temporal_id: u8, rbsp: &mut Vec<u8>, layout: &mut Layout) {
        for (payload_type, payload) in self.messages.drain(..) {
            rbsp.clear();
            Message { payload_type, payload: &payload }.write(rbsp);
            rbsp.push(RBSP_TRAILING_BITS);
            layout.add_rbsp(NalHeader::base_layer(NalType::PREFIX_SEI, temporal_id), rbsp);
            self.spare.push(payload);
        }
    }
}

#[inline]
fn for_persistent_messages(
    unit: &AccessUnit,
    bytes: &dyn Source,
    scratch: &mut Scratch,
    mut visit: impl FnMut(Message),
) {
    if !unit.sei.has_persistent {
        return;
    }
    for nal in unit.nals.iter().filter(|nal| nal.header.is_base(NalType::PREFIX_SEI)) {
        sei::messages(scratch.rbsp(bytes, nal, MAX_SEI_LEN))
            .flatten()
            .filter(Message::persists)
            .for_each(&mut visit);
    }
}

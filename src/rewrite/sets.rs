//! The parameter sets as they leave, in band and in `codec_data`.

use super::timing::parameters::HrdEditor;
use crate::h265::bits::Result;
use crate::h265::hrd::HrdSyntax;
use crate::h265::nal::{NalHeader, NalType};
use crate::h265::pps::Pps;
use crate::h265::rbsp::{append_escaped, unescape};
use crate::h265::sps::Sps;
use crate::h265::vps::Vps;
use crate::options::{Config, TimingInfo};
use crate::picture::parameter_sets::ActiveSets;
use std::collections::VecDeque;
use std::sync::Arc;

/// More than a stream has in use at once.
const CACHED_SETS: usize = 32;

pub struct SetEditor {
    pub hrd: HrdEditor,
    syntax: HrdSyntax,
    hides: bool,
    /// Whether the last VPS, and the last SPS, rule out rewriting the slice headers.
    obstacles: [bool; 2],
    /// Payloads before and after, the latter if it differs, and what it makes of `obstacles`.
    cache: VecDeque<Cached>,
    /// The sets of the last picture, in the input and as they leave.
    active: Option<(Arc<ActiveSets>, Arc<ActiveSets>)>,
}

struct Cached {
    before: Vec<u8>,
    after: Option<Vec<u8>>,
    is_obstacle: bool,
}

impl SetEditor {
    pub fn new(config: &Config, timing_info: TimingInfo) -> Self {
        Self {
            hrd: HrdEditor::new(config, timing_info),
            syntax: config.hrd_model.syntax(),
            hides: config.hides(),
            obstacles: [false; 2],
            cache: VecDeque::new(),
            active: None,
        }
    }

    #[inline]
    pub fn edits_any(&self) -> bool {
        self.hides || self.hrd.edits_any()
    }

    /// The escaped payload that leaves in place of `payload`, if it differs.
    pub fn edit(&mut self, header: NalHeader, payload: &[u8]) -> Option<&[u8]> {
        let is_pps = header.nal_type == NalType::PPS;
        if !self.edits_any()
            || header.layer_id > 0
            || !header.nal_type.is_parameter_set()
            || is_pps && (!self.hides || self.obstacles.contains(&true))
        {
            return None;
        }
        let at =
            self.cache.iter().position(|cached| cached.before == payload).unwrap_or_else(|| {
                let (after, is_obstacle) =
                    self.rewritten(header.nal_type, payload).unwrap_or_default();
                self.cache.truncate(CACHED_SETS - 1);
                self.cache.push_front(Cached { before: payload.to_vec(), after, is_obstacle });
                0
            });
        if !is_pps {
            self.obstacles[usize::from(header.nal_type == NalType::SPS)] =
                self.cache[at].is_obstacle;
        }
        self.cache[at].after.as_deref()
    }

    fn rewritten(&self, nal_type: NalType, payload: &[u8]) -> Result<(Option<Vec<u8>>, bool)> {
        let (mut scratch, mut rbsp, mut escaped) = (Vec::new(), Vec::new(), Vec::new());
        let original = unescape(payload, &mut scratch);
        let is_obstacle = match nal_type {
            NalType::VPS => {
                let mut vps = Vps::parse(original, self.syntax)?;
                self.hrd.edit_vps(&mut vps);
                vps.write(original, &mut rbsp);
                vps.has_higher_layers
            }
            NalType::SPS => {
                let sps = Sps::parse(original, self.syntax)?;
                sps.write(original, &self.hrd.leaving_vui(&sps), &mut rbsp);
                sps.has_screen_content()
            }
            _ => {
                let pps = Pps::parse(original)?;
                Pps { output_flag_present: true, ..pps }.write(original, &mut rbsp);
                false
            }
        };
        append_escaped(&rbsp, &mut escaped);
        Ok(((escaped != payload).then_some(escaped), is_obstacle))
    }

    /// What a picture's slice headers are written with.
    #[inline]
    pub fn leaving_sets<'a>(&'a mut self, source: &'a Arc<ActiveSets>) -> &'a Arc<ActiveSets> {
        if !self.hides || !source.is_rewritable() || source.pps.output_flag_present {
            return source;
        }
        self.active.take_if(|(known, _)| !Arc::ptr_eq(known, source));
        let (_, leaving) = self.active.get_or_insert_with(|| {
            let pps = Arc::new(Pps { output_flag_present: true, ..Pps::clone(&source.pps) });
            (source.clone(), Arc::new(ActiveSets { pps, ..ActiveSets::clone(source) }))
        });
        leaving
    }
}

//! Signs of loss that no single header shows.

use super::{AccessUnit, Picture};
use crate::h265::{MAX_DPB_SIZE, MAX_TEMPORAL_ID};

/// After this many pictures that are sliced alike, fewer slices mean lost ones.
const STABLE_AFTER: u32 = 8;
/// How many pictures' worth of time may pass unexplained at a discontinuity.
const TOLERATED_PICTURES: f64 = 6.0;

#[derive(Clone, Copy, PartialEq, Eq, Default)]
struct Slicing {
    segments: u32,
    address_digest: u64,
}

#[derive(Clone, Copy)]
struct Moment {
    sequence: u64,
    poc: i64,
    pts: u64,
}

#[derive(Default)]
pub struct DamageDetector {
    usual: Slicing,
    usual_for: u32,
    /// Some encoders slice keyframes in their own way.
    last_irap: Slicing,
    /// The sequences and POCs of the last pictures, in a ring.
    recent: [Option<(u64, i64)>; MAX_DPB_SIZE],
    count: usize,
    previous: Option<Moment>,
    /// The last advance in time and in POC between two pictures.
    pace: Option<(i64, i64)>,
}

impl DamageDetector {
    #[inline]
    pub fn inspect(&mut self, unit: &mut AccessUnit, address_digest: u64) {
        let Some(picture) = &unit.picture else { return };
        let slicing = Slicing { segments: picture.slice_segments, address_digest };
        let moment =
            unit.stamps.pts.map(|pts| Moment { sequence: picture.sequence, poc: picture.poc, pts });
        unit.damaged |=
            picture.references.repeats_poc() | self.lacks_slices(slicing, unit.role.irap);
        unit.follows_hidden_loss =
            self.time_outruns_poc(moment, unit.discont) | self.poc_has_wrapped(picture);
    }

    #[inline]
    fn lacks_slices(&mut self, slicing: Slicing, is_irap: bool) -> bool {
        let comparable = !is_irap || std::mem::replace(&mut self.last_irap, slicing) == self.usual;
        if slicing == self.usual {
            self.usual_for = self.usual_for.saturating_add(1);
            return false;
        }
        let lacks =
            comparable && self.usual_for >= STABLE_AFTER && slicing.segments < self.usual.segments;
        // A lasting change must become the usual slicing, but one loss must not hide the next.
        match lacks {
            true => self.usual_for = self.usual_for.min(STABLE_AFTER + 2) - 1,
            false if is_irap && self.usual_for > 0 => {}
            false => (self.usual, self.usual_for) = (slicing, 1),
        }
        lacks
    }

    /// A loss of over half the POC's range looks like a step back that no reordering explains.
    #[inline]
    fn poc_has_wrapped(&mut self, picture: &Picture) -> bool {
        let is_later =
            |&&(sequence, poc): &&(u64, i64)| sequence == picture.sequence && poc > picture.poc;
        let reorder = picture.sps().ordering[usize::from(MAX_TEMPORAL_ID)].max_num_reorder_pics;
        let has_wrapped = picture.references.absent != 0
            && self.recent.iter().flatten().filter(is_later).count() > usize::from(reorder);
        if has_wrapped {
            self.recent = Default::default();
        }
        self.recent[self.count % MAX_DPB_SIZE] = Some((picture.sequence, picture.poc));
        self.count += 1;
        has_wrapped
    }

    /// When a whole GOP, or a whole cycle of the POC, is lost, references seem to be there.
    #[inline]
    fn time_outruns_poc(&mut self, moment: Option<Moment>, discont: bool) -> bool {
        let (Some(before), Some(now)) = (std::mem::replace(&mut self.previous, moment), moment)
        else {
            return false;
        };
        if before.sequence != now.sequence || before.poc == now.poc {
            return false;
        }
        let (time, pocs) = (now.pts.wrapping_sub(before.pts) as i64, now.poc - before.poc);
        if !discont {
            self.pace = Some((time, pocs));
            return false;
        }
        self.pace.is_some_and(|(usual_time, usual_pocs)| {
            let per_poc = usual_time as f64 / usual_pocs as f64;
            per_poc > 0.0
                && (time as f64 / per_poc - pocs as f64).abs()
                    > TOLERATED_PICTURES + pocs.abs() as f64
        })
    }
}
